"""The problem and the sizes of each of the paper's figures, and where a table of runs differs."""

from __future__ import annotations

import tomllib
from collections.abc import Iterable
from functools import cache
from typing import Any

import pandas as pd

from .._support.files import bundled


@cache
def read_claims() -> dict[str, Any]:
    """Return the contents of ``data/claims.toml``. All callers share them, so change nothing."""
    return tomllib.loads(bundled("data/claims.toml").read_text("utf-8"))


def paper_setting(table: str) -> dict[str, Any]:
    """Return the ``notebook``, ``fixed`` values and ``swept`` sizes of a table, if it has any."""
    return {"fixed": {}, "swept": {}} | dict(read_claims()["setting"].get(table, {}))


def as_list(value: Any) -> list[Any]:
    """Return a list as it is, and anything else as a list of one."""
    return value if isinstance(value, list) else [value]


def format_values(column: str, values: Iterable[Any], joint: str = ", ") -> str:
    """Write the values of a column.

    >>> format_values("tol", [0.5, 1e-6]), format_values("method", ["krp"])
    ('tol = 0.5, 1e-06', 'method = krp')
    """
    return f"{column} = {joint.join(f'{v:g}' if isinstance(v, float) else str(v) for v in values)}"


def other_problem(table: str, runs: pd.DataFrame) -> dict[str, list[Any]]:
    """Return the paper's values of each fixed parameter for which `runs` has another."""
    return {
        column: as_list(values)
        for column, values in paper_setting(table)["fixed"].items()
        if column in runs and not runs[column].isin(as_list(values)).all()
    }


def describe_other_sizes(table: str, runs: pd.DataFrame) -> str:
    """Name what ran wherever it is not what the paper has, or return an empty string.

    >>> describe_other_sizes("figure1", pd.DataFrame({"d": [12, 16], "n": 4000, "rank": 5}))
    "Not the paper's setting: d = 12, 16; rank = 5"
    """
    swept = paper_setting(table)["swept"]
    columns = [c for c, sizes in swept.items() if c in runs and set(runs[c]) != set(sizes)]
    columns += other_problem(table, runs)
    parts = [format_values(column, sorted(set(runs[column]))) for column in columns]
    if "status" in runs and paper_setting(table)["fixed"] and "lazy" not in set(runs["method"]):
        parts.append("no lazy to compare with")
    return f"Not the paper's setting: {'; '.join(parts)}" if parts else ""
