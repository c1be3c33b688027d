"""Write ``report.html``: one file with the answer, the claims, the figures and their provenance."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from .._support.files import bundled, write_file
from ..experiments import summaries
from ..experiments.claims import BEST_FIRST, Tables, claims_table
from ..experiments.environment import was_busy
from ..experiments.settings import describe_other_sizes
from ..experiments.summaries import number, seconds
from .exhibits import EXHIBITS, prose_html, read_report_text
from .folder import REPORT, require_only_our_files, writing
from .results import keep_pictures, read_provenance, read_tables


def write_report(source: Path, out: Path, recorded: bool = False) -> None:
    """Report on the results in `source`; with `recorded`, say on the page that they are ours."""
    tables = read_tables(source)
    out.mkdir(parents=True, exist_ok=True)
    facts = report_facts(source, tables, recorded)
    for section in facts["sections"]:
        section["shown"] = _render_exhibits(section.get("exhibits", []), tables, out)
    write_file(
        out / REPORT, load_template(Path(__file__).with_name("report.html.j2")).render(facts)
    )


def report_facts(source: Path, tables: Tables, recorded: bool) -> dict[str, Any]:
    """Return what a template needs: the text, the verdicts by section, and the provenance."""
    text, claims = read_report_text(), _judge_claims(tables, recorded)
    sections = [
        section
        | {"claims": claims[claims["source"] == section["name"]].to_dict("records")}
        | {"counts": _count_verdicts(claims[claims["source"] == section["name"]])}
        for section in text["section"]
    ]
    return {
        "recorded": recorded,
        "text": text,
        "counts": _count_verdicts(claims),
        "busy": [name for name, table in tables.items() if was_busy(table)],
        "findings": _findings(tables),
        "sections": sections,
        "rules": text["rules"],
        "runs": read_provenance(source),
    }


def load_template(path: Path, to_exhibit: str = "#") -> jinja2.Template:
    """Return a template that escapes its values, and may use the report's parts and styles.

    A link to an exhibit leads to `to_exhibit`, followed by its name.
    """
    loader = jinja2.FileSystemLoader([path.parent, Path(__file__).parent])
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.globals["to_exhibit"] = to_exhibit
    # This filter escapes its input, so its result is safe.
    environment.filters["prose"] = partial(prose_html, to_exhibit=to_exhibit)
    environment.filters["slug"] = lambda name: name.lower().replace(" ", "-")
    return environment.get_template(path.name)


def write_recorded_report(out: Path) -> Path:
    """Write the report of the full-size run that ships with the package, and return its path."""
    if read_provenance(out):
        raise ValueError(f"{out} holds results of your own; choose another --out for the recorded")
    require_only_our_files(out)
    source = bundled("data/recorded")
    # The pictures are copied too, since drawing them is slow.
    names = {path.name for path in source.iterdir() if path.suffix in (".csv", ".png", ".pdf")}
    with writing(out, {REPORT, *names}):
        for name in names:
            write_file(out / name, (source / name).read_bytes())
        write_report(source, out, recorded=True)
    return out / REPORT


def _judge_claims(tables: Tables, is_recorded: bool) -> pd.DataFrame:
    """Return the formatted claims, each with the recorded verdict if this run could give none."""
    judged = claims_table(tables)
    full = judged if is_recorded else claims_table(read_tables(bundled("data/recorded")))
    verdicts = full["verdict"].where(judged["measured"].isna(), "")
    return summaries.claims(judged).assign(recorded=verdicts)


def _count_verdicts(claims: pd.DataFrame) -> dict[str, int]:
    counts = claims["verdict"].value_counts()
    return {verdict: int(counts[verdict]) for verdict in BEST_FIRST if verdict in counts}


def _render_exhibits(names: list[str], tables: Tables, out: Path) -> list[dict[str, Any]]:
    """Return the picture and summary of each exhibit that has data. Draw any missing picture."""
    shown = []
    for name in names:
        exhibit, picture = EXHIBITS[name], None
        if not exhibit.is_in(tables):
            continue
        if exhibit.plot:
            if not all((out / f"{name}.{kind}").exists() for kind in ("png", "pdf")):
                keep_pictures(out, name, exhibit.draw(tables))
            picture = base64.b64encode((out / f"{name}.png").read_bytes()).decode()
        sizes = describe_other_sizes(exhibit.tables[-1], tables[exhibit.tables[-1]])
        item = {"name": name, "exhibit": exhibit, "png": picture, "sizes": sizes}
        shown.append(item | {"summary": exhibit.summarise(tables)})
    return shown


class Finding(NamedTuple):
    """A statement, what this run measured for it, and the exhibit that shows it."""

    statement: str
    evidence: str
    exhibit: str


def _findings(tables: Mapping[str, pd.DataFrame]) -> list[Finding]:
    """Return what we found beyond the paper. Evidence is empty if its notebook has not run."""
    return [
        Finding(
            "Figure 1's gain needs no randomness: a QR that stops at the numerical rank "
            "(`direct`) avoids the large core too.",
            _describe_direct_time(tables["figure1"]) if "figure1" in tables else "",
            "figure1_more",
        ),
        Finding(
            "On hard sums, the sketches can miss their tolerance with no warning.",
            _describe_misses(tables["reliability"]) if "reliability" in tables else "",
            "reliability",
        ),
    ]


def _describe_direct_time(runs: pd.DataFrame) -> str:
    d = runs["d"].max()
    done = runs[(runs["d"] == d) & (runs["status"] == "ok")]
    if not {"direct", "krp", "lazy"} <= set(done["method"]):
        return ""
    times = done.groupby("method")["seconds"].median().map(seconds)
    return f"At d = {d} it takes {times['direct']}, KRP {times['krp']} and lazy {times['lazy']}."


def _describe_misses(runs: pd.DataFrame) -> str:
    def count(own: pd.DataFrame) -> str:
        return f"{(own['ratio'] > 1).sum()} of {len(own):,}"

    sketched = runs[runs["method"].isin(["kron", "krp"])]
    worst = number(float(f"{sketched['ratio'].max():.2g}"))
    return (
        f"They missed in {count(sketched)} trials, by a factor of up to {worst}; our checked "
        f"sketch, `adaptive`, in {count(runs[runs['method'] == 'adaptive'])}."
    )
