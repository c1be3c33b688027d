"""The paper's claims, our measurements, and verdicts computed from the two."""

from __future__ import annotations

import math
import tomllib
from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._support.files import bundled
from .evidence import MEASURES, Measured
from .measure import Row
from .verdicts import NOT_RUN, NOT_TESTED, needs_explaining, verdict

Claim = dict[str, Any]
Tables = Mapping[str, pd.DataFrame]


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
            | _judged(claim, needs, tables)
            | {"kind": claim["kind"]}
        )
    return pd.DataFrame(rows)


def _judged(claim: Claim, needs: Row, tables: Tables) -> Row:
    row: Row = {"measured": math.nan, "case": "", "verdict": NOT_RUN, "explanation": ""}
    row |= {"beside": math.nan, "beside_case": ""}
    lacking = _lacking(tables[claim["table"]], claim, needs) if claim["table"] in tables else []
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
        row["beside"], row["beside_case"] = _measure(_other_view(claim), tables)
    return row


def _other_view(claim: Claim) -> Claim:
    """Return the claim with the table or the baseline that its ``beside`` names."""
    changes = dict(claim["beside"])
    table = changes.pop("table", claim["table"])
    return claim | {"table": table, "of": claim["of"] | changes}


def _lacking(runs: pd.DataFrame, claim: Claim, needs: Row) -> list[str]:
    """Return the needed names that the run lacks, and the needed sizes that it stops short of."""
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
