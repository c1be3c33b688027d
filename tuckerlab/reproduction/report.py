"""Write ``report.html``: one file with the answer, the claims, the figures and their provenance."""

from __future__ import annotations

import base64
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from .._support.files import bundled, write_file
from ..experiments import summaries
from ..experiments.claims import Tables, claims_table
from ..experiments.contention import was_busy
from ..experiments.verdicts import BEST_FIRST, RULES
from .exhibits import EXHIBITS
from .findings import findings
from .results import keep_pictures, read_provenance, read_tables
from .words import as_html, words


def write_report(source: Path, out: Path, recorded: bool = False) -> None:
    """Report on the results in `source`; with `recorded`, say on the page that they are ours."""
    tables = read_tables(source)
    out.mkdir(parents=True, exist_ok=True)
    facts = report_facts(source, tables, recorded)
    for section in facts["sections"]:
        section["shown"] = _exhibits(section.get("exhibits", []), tables, out)
    write_file(
        out / "report.html", template(Path(__file__).with_name("report.html.j2")).render(facts)
    )


def report_facts(source: Path, tables: Tables, recorded: bool) -> dict[str, Any]:
    """Return what a template needs: the words, the verdicts by section, and the provenance."""
    text, claims = words(), _claims(tables, recorded)
    sections = [
        section
        | {"claims": claims[claims["source"] == section["name"]].to_dict("records")}
        | {"counts": _counts(claims[claims["source"] == section["name"]])}
        for section in text["section"]
    ]
    return {
        "recorded": recorded,
        "text": text,
        "counts": _counts(claims),
        "busy": [name for name, table in tables.items() if was_busy(table)],
        "findings": findings(tables),
        "sections": sections,
        "rules": RULES,
        "runs": read_provenance(source),
    }


def template(path: Path) -> jinja2.Template:
    """Return a template that escapes its values, and may use the report's parts and styles."""
    loader = jinja2.FileSystemLoader([path.parent, Path(__file__).parent])
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["prose"] = as_html  # it escapes, so the page marks its result as safe
    environment.filters["slug"] = lambda name: name.lower().replace(" ", "-")
    return environment.get_template(path.name)


def show_recorded(out: Path) -> Path:
    """Write the report of the full-size run that ships with the package, and return its path."""
    if read_provenance(out):
        raise ValueError(f"{out} holds results of your own; choose another --out for the recorded")
    source = bundled("data/recorded")
    out.mkdir(parents=True, exist_ok=True)
    for path in source.iterdir():  # the pictures ship too, since drawing them takes a while
        if path.suffix in (".csv", ".png", ".pdf"):
            write_file(out / path.name, path.read_bytes())
    write_report(source, out, recorded=True)
    return out / "report.html"


def _claims(tables: Tables, is_recorded: bool) -> pd.DataFrame:
    """Return the formatted claims, each with the recorded verdict if this run could give none."""
    judged = claims_table(tables)
    full = judged if is_recorded else claims_table(read_tables(bundled("data/recorded")))
    verdicts = full["verdict"].where(judged["measured"].isna(), "")
    return summaries.claims(judged).assign(recorded=verdicts)


def _counts(claims: pd.DataFrame) -> dict[str, int]:
    counts = claims["verdict"].value_counts()
    return {verdict: int(counts[verdict]) for verdict in BEST_FIRST if verdict in counts}


def _exhibits(names: list[str], tables: Tables, out: Path) -> list[dict[str, Any]]:
    shown = []
    for name in names:
        exhibit, picture = EXHIBITS[name], None
        if not exhibit.is_in(tables):
            continue
        if exhibit.plot:
            if not all((out / f"{name}.{kind}").exists() for kind in ("png", "pdf")):
                keep_pictures(out, name, exhibit.draw(tables))
            picture = base64.b64encode((out / f"{name}.png").read_bytes()).decode()
        summary = exhibit.summarise(tables)
        shown.append({"name": name, "exhibit": exhibit, "png": picture, "summary": summary})
    return shown
