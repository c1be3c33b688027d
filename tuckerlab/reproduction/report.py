"""Write ``report.html``: one file with the claims, the figures and their provenance."""

from __future__ import annotations

import base64
from pathlib import Path

import jinja2

from .._files import write_file
from ..experiments.claims import RULES, claims_table
from ..plots import png
from .exhibits import EXHIBITS
from .results import read_provenance, read_tables


def write_report(source: Path, out: Path, recorded: bool = False) -> None:
    """Report on the results in `source`; with `recorded`, redraw them and say so on the page."""
    tables, figures = read_tables(source), []
    out.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        exhibit, path = EXHIBITS[name], out / f"{name}.png"
        if exhibit.plot and (recorded or not path.exists()):
            write_file(path, png(exhibit.plot(table)))
        summary = exhibit.summary(table) if exhibit.summary else None
        picture = base64.b64encode(path.read_bytes()).decode() if exhibit.plot else None
        figures.append({"exhibit": exhibit, "name": name, "png": picture, "summary": summary})
    template = Path(__file__).with_name("report.html.j2").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True)
        .from_string(template)
        .render(
            recorded=recorded,
            claims=claims_table(tables).to_dict("records"),
            rules=RULES,
            figures=figures,
            runs=read_provenance(source),
        )
    )
    write_file(out / "report.html", page)
