"""The paper's quantitative claims, our measurements, and verdicts computed from the two."""

from __future__ import annotations

import math
import tomllib
from collections.abc import Callable, Mapping

import pandas as pd

from .._files import bundled
from .growth import fitted_exponent

Measured = tuple[float, str]  # a value, and the case that it was taken from

RULES = (
    "A speed-up is reproduced at two thirds of the paper's or more, and partly if the method is "
    "still at least 1.1 times faster. An error is reproduced at up to 3 times the paper's, and "
    "partly at up to 30 times. A magnitude must be within a factor of 3, or of 30; a size "
    "within 25%, or a factor of 2; an order or exponent within 0.25, or 1."
)


def verdict(kind: str, paper: float, measured: float) -> str:
    """Compare a measurement with the paper's figure by `RULES`.

    >>> [verdict("speed-up", 30, ours) for ours in (25, 4, 0.9)]
    ['reproduced', 'partly', 'not reproduced']
    """
    factor = math.inf if min(paper, measured) <= 0 else max(paper / measured, measured / paper)
    fully, partly = {
        "speed-up": (measured >= max(1.1, 2 * paper / 3), measured >= 1.1),
        "error": (measured <= 3 * paper, measured <= 30 * paper),
        "magnitude": (factor <= 3, factor <= 30),
        "size": (factor <= 1.25, factor <= 2),
        "exponent": (abs(measured - paper) <= 0.25, abs(measured - paper) <= 1),
        "exact": (measured == paper, False),
    }[kind]
    return "reproduced" if fully else "partly" if partly else "not reproduced"


def claims_table(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return one row per claim in ``data/claims.toml``, judged on the tables given by name.

    A claim whose table, method or case is absent has the verdict ``"not run"``.
    """
    rows = []
    for claim in tomllib.loads(bundled("data/claims.toml").read_text("utf-8"))["claim"]:
        measure = _MEASURES[claim["measure"]]
        try:
            runs = tables[claim["table"]]
            for column, wanted in claim.get("where", {}).items():
                runs = runs[runs[column].isin(wanted if isinstance(wanted, list) else [wanted])]
            runs = runs[runs["status"] == "ok"] if "status" in runs else runs
            value, case = measure(runs, **claim.get("of", {})) if len(runs) else (math.nan, "")
        except KeyError:
            value, case = math.nan, ""
        found = "not run" if math.isnan(value) else verdict(claim["kind"], claim["paper"], value)
        explained = found in ("partly", "not reproduced")
        rows.append(
            {"source": claim["source"], "claim": claim["text"], "paper": claim["paper"]}
            | {"measured": value, "case": case, "verdict": found}
            | {"explanation": claim.get("explanation", "") if explained else ""}
        )
    return pd.DataFrame(rows)


def _speed_up(
    runs: pd.DataFrame, method: str, over: str, by: str | None = None, column: str = "seconds"
) -> Measured:
    """The ratio of median times; the largest over the values of `by`, as in "up to"."""
    if by is None:
        times = runs.groupby("method")[column].median()
        return float(times[over] / times[method]), ""
    times = runs.pivot_table(column, by, "method", "median")
    ratios = (times[over] / times[method]).dropna()
    return (float(ratios.max()), f"{by} = {ratios.idxmax()}") if len(ratios) else (math.nan, "")


def _largest(runs: pd.DataFrame, column: str) -> Measured:
    return float(runs[column].max()), ""


def _median(runs: pd.DataFrame, column: str) -> Measured:
    return float(runs[column].median()), ""


def _finest(runs: pd.DataFrame, column: str, by: str) -> Measured:
    return float(runs[runs[by] == runs[by].max()][column].median()), f"{by} = {runs[by].max()}"


def _spread(runs: pd.DataFrame, column: str, by: list[str]) -> Measured:
    """The largest relative difference between methods on one case."""
    values = runs.pivot_table(column, by, "method")
    spread = (values.max(axis=1) / values.min(axis=1) - 1).max()
    return float(spread) if values.shape[1] > 1 else math.nan, ""


_MEASURES: dict[str, Callable[..., Measured]] = {
    "speed-up": _speed_up,
    "largest": _largest,
    "median": _median,
    "finest": _finest,
    "spread": _spread,
    "exponent": fitted_exponent,
}
