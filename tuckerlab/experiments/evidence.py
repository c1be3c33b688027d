"""The ways in which a claim takes one number from a table of runs."""

from __future__ import annotations

import math
from collections.abc import Callable

import pandas as pd

from .growth import fitted_exponent

Measured = tuple[float, str]  # a value, and the case that it was taken from


def _ratio(
    runs: pd.DataFrame,
    method: str,
    over: str,
    column: str = "seconds",
    by: str | None = None,
    pick: str = "largest",
) -> Measured:
    """The median of `column` for `over`, divided by that for `method`.

    Among the values of `by`, `pick` takes the "largest" ratio, the "smallest", the "last", their
    "median", or their "growth": the last over the first.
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
    return float(runs[runs[by] == runs[by].max()][column].median()), f"{by} = {runs[by].max()}"


def _spread(runs: pd.DataFrame, column: str, by: list[str], pick: str = "max") -> Measured:
    """The relative difference between methods on one case: its "max" or "median" over cases."""
    values = runs.pivot_table(column, by, "method", "median")
    spread = (values.max(axis=1) / values.min(axis=1) - 1).agg(pick)
    return float(spread) if values.shape[1] > 1 else math.nan, ""


MEASURES: dict[str, Callable[..., Measured]] = {
    "ratio": _ratio,
    "largest": _largest,
    "median": _median,
    "finest": _finest,
    "spread": _spread,
    "exponent": fitted_exponent,
}
