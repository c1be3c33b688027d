"""The paper's claims, our measurement of each, and the verdict that follows from the two.

``data/claims.toml`` lists the claims. Each names a table of runs, one of the `MEASURES` that takes
a number from that table, and the kind of `verdict` by which the number is judged.
"""

from __future__ import annotations

import math
import tomllib
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from .._support.files import bundled
from .measure import Row
from .sums import fit_exponent

Claim = dict[str, Any]
Tables = Mapping[str, pd.DataFrame]
Measured = tuple[float, str]  # a value, and the case that it was taken from

REPRODUCED, CONSISTENT, PARTLY = "reproduced", "consistent", "partly"
INCONCLUSIVE, NOT_REPRODUCED = "inconclusive", "not reproduced"
NOT_TESTED, NOT_RUN = "not tested at this size", "not run"
BEST_FIRST = (REPRODUCED, CONSISTENT, PARTLY, INCONCLUSIVE, NOT_REPRODUCED, NOT_TESTED, NOT_RUN)

RULES = (
    "A speed-up is reproduced at two thirds of the paper's or more, and partly at one third; "
    "one of 3 times the paper's or more gets a remark. An error is reproduced at up to 3 times the "
    "paper's, and partly at up to 30 times. A magnitude must be within a factor of 3, or of 30, "
    "and an order or exponent within 0.25. An exponent is consistent with an O(·) bound at up to "
    "0.25 above it. Times are not operation counts, so up to 0.75 above it is inconclusive. Where "
    "the paper has words and no number, the threshold after ≥ or ≤ is our reading of them. "
    "Where an algorithm runs in two forms, the paper has the benefit of the doubt: the form beside "
    "the verdict would give no better one."
)
_FAR_ABOVE = 3  # times the paper's speed-up; from here on, ours needs a remark


def claims_table(tables: Tables) -> pd.DataFrame:
    """Return one row per claim in ``data/claims.toml``, judged on the tables given by name.

    ``measured`` is the value behind the ``verdict``, and ``case`` says where it was taken and
    against which baseline. ``beside`` and ``beside_case`` give the same for another baseline or
    setting. A claim is "not tested at this size" if its table stops short of the paper's sizes,
    and "not run" if its table, method or case is absent; neither has a value.
    """
    listed = tomllib.loads(bundled("data/claims.toml").read_text("utf-8"))
    rows = []
    for claim in listed["claim"]:
        needs = listed["needs"].get(claim["table"], {}) | claim.get("needs", {})
        rows.append(
            {"source": claim["source"], "claim": claim["text"], "paper": claim["paper"]}
            | _judge(claim, needs, tables)
            | {"kind": claim["kind"]}
        )
    return pd.DataFrame(rows)


def _judge(claim: Claim, needs: Row, tables: Tables) -> Row:
    """Return the cells of a claim's row that depend on our runs."""
    row: Row = {"measured": math.nan, "case": "", "verdict": NOT_RUN, "explanation": ""}
    row |= {"beside": math.nan, "beside_case": ""}
    lacking = _unmet_needs(tables[claim["table"]], claim, needs) if claim["table"] in tables else []
    if lacking:
        return row | {"verdict": NOT_TESTED, "explanation": f"It needs {', '.join(lacking)}."}
    value, case = _measure(claim, tables)
    if math.isnan(value):
        return row
    remarks = [claim.get("note")]
    if needs_explaining(claim["kind"], claim["paper"], value):
        remarks.append(claim.get("explanation"))
    row |= {"measured": value, "case": case, "explanation": " ".join(filter(None, remarks))}
    row["verdict"] = verdict(claim["kind"], claim["paper"], value)
    if "beside" in claim:
        row["beside"], row["beside_case"] = _measure(_claim_beside(claim), tables)
    return row


def verdict(kind: str, paper: float, measured: float) -> str:
    """Compare a measurement with the paper's figure by `RULES`.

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
    return is_far_above or verdict(kind, paper, measured) not in (REPRODUCED, CONSISTENT)


def _claim_beside(claim: Claim) -> Claim:
    """Return the claim with the table or the baseline that its ``beside`` names."""
    changes = dict(claim["beside"])
    table = changes.pop("table", claim["table"])
    return claim | {"table": table, "of": claim["of"] | changes}


def _unmet_needs(runs: pd.DataFrame, claim: Claim, needs: Row) -> list[str]:
    """Return what the claim needs and the table lacks: a method, say, or a size that large."""
    if sweep := claim.get("where", {}).get("sweep"):  # each sweep has its own sizes
        runs = runs[runs["sweep"] == sweep]
    lacking = []
    for column, wanted in needs.items():
        if column not in runs:  # the tables of earlier releases have fewer columns
            continue
        values = runs[column]
        is_there = wanted in set(values) if isinstance(wanted, str) else values.max() >= wanted
        if not is_there:
            lacking.append(f"{column} = {wanted}")
    return lacking


def _select(runs: pd.DataFrame, where: Row) -> pd.DataFrame:
    for column, wanted in where.items():
        runs = runs[runs[column].isin(wanted if isinstance(wanted, list) else [wanted])]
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
        return float(ratios.median()), f"{over} / {method}, median over {by}"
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
