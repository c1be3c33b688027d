"""The paper's claims, our measurement of each, and the verdict that follows from the two.

``data/claims.toml`` lists the claims. Each names a table of runs, one of the `MEASURES` that takes
a number from that table, and the kind of `verdict` by which the number is judged.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from .measure import Row
from .settings import as_list, format_values, other_problem, paper_setting, read_claims
from .sums import fit_exponent

Claim = dict[str, Any]
Tables = Mapping[str, pd.DataFrame]
Measured = tuple[float, str]  # a value, and the case that it was taken from

REPRODUCED, CONSISTENT, WITH_VARIANT = "reproduced", "consistent", "only with a variant"
PARTLY, INCONCLUSIVE, NOT_REPRODUCED = "partly", "inconclusive", "not reproduced"
NOT_TESTED, NOT_RUN = "not tested at this size", "not run"
HOLDS = (REPRODUCED, CONSISTENT)
BEST_FIRST = (*HOLDS, WITH_VARIANT, PARTLY, INCONCLUSIVE, NOT_REPRODUCED, NOT_TESTED, NOT_RUN)

_FAR_ABOVE = 3  # times the paper's speed-up; from here on, ours needs a remark


def claims_table(tables: Tables) -> pd.DataFrame:
    """Return one row per claim in ``data/claims.toml``, judged on the tables given by name.

    ``measured`` is the value behind the ``verdict``, and ``case`` says where it was taken.
    ``beside`` and ``beside_case`` give the same for the variant that suits the claim best; if the
    claim holds for that alone, its verdict is "only with a variant".

    Only runs of the paper's problem, at its sizes, are judged. A claim is "not tested at this size"
    if its table has another problem, or lacks a size or method that it needs. It is "not run" if
    its table or case is absent. Neither has a value, and ``explanation`` says how to test it.
    """
    return pd.DataFrame(
        {"source": claim["source"], "claim": claim["text"], "paper": claim["paper"]}
        | _judge(claim, tables)
        | {"kind": claim["kind"]}
        for claim in read_claims()["claim"]
    )


def _judge(claim: Claim, tables: Tables) -> Row:
    """Return the cells of a claim's row that depend on our runs."""
    name, setting = claim["table"], paper_setting(claim["table"])
    command = f"tuckerlab reproduce {setting['notebook']}"
    row: Row = {"measured": math.nan, "case": "", "verdict": NOT_RUN, "explanation": ""}
    row |= {"beside": math.nan, "beside_case": ""}
    if name in tables:
        if lacking := _unmet_needs(claim, tables[name]):
            advice = f"It needs {lacking}. To test it, run `{command} --profile paper`."
            return row | {"verdict": NOT_TESTED, "explanation": advice}
        sizes = {column: own for column, own in setting["swept"].items() if column in tables[name]}
        tables = {**tables, name: _select(tables[name], sizes)}
    value, case = _measure(claim, tables)
    if math.isnan(value):
        return row | {"explanation": f"Run `{command}`."}
    judge = partial(verdict, claim["kind"], claim["paper"])
    remarks = [claim.get("note")]
    if needs_explaining(claim["kind"], claim["paper"], value):
        remarks.append(claim.get("explanation"))
    row |= {"measured": value, "case": case, "explanation": " ".join(filter(None, remarks))}
    row["verdict"] = judge(value)

    others = [_measure(other, tables) for other in _variants(claim)]
    if others := [other for other in others if not math.isnan(other[0])]:
        best = min(others, key=lambda other: BEST_FIRST.index(judge(other[0])))
        row["beside"], row["beside_case"] = best
        if judge(value) not in HOLDS and judge(row["beside"]) in HOLDS:
            row["verdict"] = WITH_VARIANT
    return row


def verdict(kind: str, paper: float, measured: float) -> str:
    """Compare a measurement with the paper's figure by the ``rules`` in ``data/report.toml``.

    >>> [verdict("speed-up", 30, ours) for ours in (25, 12, 1.8)]
    ['reproduced', 'partly', 'not reproduced']
    >>> verdict("bound", 4, 2.6)
    'consistent'
    """
    factor = math.inf if min(paper, measured) <= 0 else max(paper / measured, measured / paper)
    tests = {
        "speed-up": {REPRODUCED: measured >= 2 * paper / 3, PARTLY: measured >= paper / 3},
        "error": {REPRODUCED: measured <= 3 * paper, PARTLY: measured <= 30 * paper},
        "magnitude": {REPRODUCED: factor <= 3, PARTLY: factor <= 30},
        "exponent": {REPRODUCED: abs(measured - paper) <= 0.25},
        "bound": {CONSISTENT: measured <= paper + 0.25, INCONCLUSIVE: measured <= paper + 0.75},
        "exact": {REPRODUCED: measured == paper},
        "at least": {REPRODUCED: measured >= paper},
        "at most": {REPRODUCED: measured <= paper},
    }[kind]
    return next((name for name, is_met in tests.items() if is_met), NOT_REPRODUCED)


def needs_explaining(kind: str, paper: float, measured: float) -> bool:
    """Tell whether a measurement falls short of the paper's figure, or lies far above it."""
    is_far_above = kind == "speed-up" and measured >= _FAR_ABOVE * paper
    return is_far_above or verdict(kind, paper, measured) not in HOLDS


def _variants(claim: Claim) -> Iterator[Claim]:
    """Yield the claim with the table, method or baseline of each of its ``variants``."""
    for listed in claim.get("variants", []):
        changes = dict(listed)
        table = changes.pop("table", claim["table"])
        yield claim | {"table": table, "of": claim["of"] | changes}


def _unmet_needs(claim: Claim, runs: pd.DataFrame) -> str:
    """Name what the claim needs and `runs` lacks: the paper's problem, a method, or a size."""
    lacking = [format_values(*own, " or ") for own in other_problem(claim["table"], runs).items()]
    if "status" in runs:  # A case that was refused for lack of memory or time tests nothing.
        runs = runs[runs["status"] == "ok"]
    where, needs = claim.get("where", {}), dict(claim.get("needs", {}))
    if "sweep" in runs:  # Each sweep has its own rows, whose "size" is the variable that it varies.
        runs = runs[runs["sweep"] == where["sweep"]].rename(columns={"size": where["sweep"]})
    named = [claim["of"].get("method"), claim["of"].get("over")]
    named += [*as_list(where.get("method")), *as_list(needs.pop("method", None))]
    by_method = {method: runs[runs["method"] == method] for method in named if method}
    finished = [own for own in by_method.values() if len(own)] or [runs]
    for column, sizes in needs.items():
        if column in runs:  # the tables of earlier releases have fewer columns
            common = set.intersection(*(set(own[column]) for own in finished))
            if missing := [size for size in as_list(sizes) if size not in common]:
                lacking.append(format_values(column, missing, " and "))
    if missing := [method for method, own in by_method.items() if own.empty]:
        lacking.append(format_values("method", missing, " and "))
    return ", ".join(lacking)


def _select(runs: pd.DataFrame, where: Row) -> pd.DataFrame:
    for column, wanted in where.items():
        runs = runs[runs[column].isin(as_list(wanted))]
    return runs


def _measure(claim: Claim, tables: Tables) -> Measured:
    """Take the claim's number from its table; that is NaN if the runs for it are absent."""
    measure = MEASURES[claim["measure"]]
    try:
        runs = _select(tables[claim["table"]], claim.get("where", {}))
        runs = runs[runs["status"] == "ok"] if "status" in runs else runs
        if runs.empty:
            return math.nan, ""
        value, case = measure(runs, **claim["of"])
    except KeyError:
        return math.nan, ""
    if "relax" in runs:
        setting = "relaxed" if runs["relax"].all() else "fixed"
        case = f"{case}, {setting}" if case else setting
    return value, case


def _ratio(
    runs: pd.DataFrame,
    method: str,
    over: str,
    column: str = "seconds",
    by: str | None = None,
    pick: str = "largest",
) -> Measured:
    """Return the median of `column` for the method `over`, divided by that for `method`.

    With `by`, there is a ratio for each value of that column. `pick` then takes the "largest", the
    "smallest", the "last", their "median", or their "growth", which is the last over the first.
    """
    if by is None:
        medians = runs.groupby("method")[column].median()
        return float(medians[over] / medians[method]), f"{over} / {method}"
    medians = runs.pivot_table(column, by, "method", "median")
    ratios = (medians[over] / medians[method]).dropna()
    if len(ratios) < (2 if pick == "growth" else 1):
        return math.nan, ""
    first, last = ratios.index[0], ratios.index[-1]
    if pick == "growth":
        return float(ratios[last] / ratios[first]), f"{over} / {method}, {by} = {first} to {last}"
    if pick == "median":
        return float(ratios.median()), f"{over} / {method}, median over {by} = {first} to {last}"
    at = {"largest": ratios.idxmax(), "smallest": ratios.idxmin(), "last": last}[pick]
    values = f" = {medians[over][at]:g} / {medians[method][at]:g}" if column == "max_rank" else ""
    return float(ratios[at]), f"{over} / {method}{values}, {by} = {at}"


def _largest(runs: pd.DataFrame, column: str) -> Measured:
    return float(runs[column].max()), ""


def _median(runs: pd.DataFrame, column: str) -> Measured:
    return float(runs[column].median()), ""


def _finest(runs: pd.DataFrame, column: str, by: str) -> Measured:
    """Return the median of `column` among the runs with the largest value of `by`."""
    return float(runs[runs[by] == runs[by].max()][column].median()), f"{by} = {runs[by].max()}"


def _spread(runs: pd.DataFrame, column: str, by: list[str], pick: str = "max") -> Measured:
    """Return by how much the methods differ on a case, as the "max" or "median" of all cases."""
    values = runs.pivot_table(column, by, "method", "median")
    spread = (values.max(axis=1) / values.min(axis=1) - 1).agg(pick)
    return float(spread) if values.shape[1] > 1 else math.nan, ""


MEASURES: dict[str, Callable[..., Measured]] = {
    "ratio": _ratio,
    "largest": _largest,
    "median": _median,
    "finest": _finest,
    "spread": _spread,
    "exponent": fit_exponent,
}
