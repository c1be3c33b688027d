"""Short, formatted tables of the experiments' results, for notebooks and the report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from .measure import format_seconds
from .peers import PEERS
from .speed import TOL, within_tolerance

seconds = format_seconds  # notebooks use it under this name


def number(value: float) -> str:
    """Write three digits, or a large number in full.

    >>> number(4e-15), number(73.41), number(7434.2)
    ('4e-15', '73.4', '7,434')
    """
    return f"{value:.3g}" if value < 999 else f"{value:,.0f}"


def error(value: float, roundoff: float = 0.0) -> str:
    """Write an error with two digits, or as a bound if it is below `roundoff`.

    The digits of roundoff differ between processors, and so cannot be compared between runs.

    >>> error(3.14e-7, roundoff=1e-12), error(2e-15, roundoff=1e-12)
    ('3.1e-07', '< 1e-12')
    """
    return f"< {roundoff:.0e}" if value < roundoff else f"{value:.1e}"


def ratio(value: float) -> str:
    """Write a ratio of times."""
    return f"{number(value)}×"


def by_method(
    runs: pd.DataFrame,
    by: Sequence[str] = (),
    errors: Sequence[str] = ("error",),
    *,
    roundoff: float = 0.0,
) -> pd.DataFrame:
    """Return one row per case and method: median time, its range, speed-up, ranks, errors.

    The speed-up is over `lazy`. Where a method also ran uncompiled, "from compiling" is the factor
    of its speed that it owes to the compiled kernel. Errors are written by `error`.
    """
    rows = []
    for key, case in runs.groupby(list(by), sort=False) if by else [((), runs)]:
        done = case[case["status"] == "ok"]
        baseline = done[done["method"] == "lazy"]
        for method, trials in case.groupby("method", sort=False):
            row: dict[str, Any] = dict(zip(by, key)) | {"method": method}
            if trials["status"].iloc[0] != "ok":
                rows.append(row | {"time": trials["status"].iloc[0]})
                continue
            times = trials["seconds"]
            row["time"] = seconds(times.median())
            row["range"] = f"{seconds(times.min())} to {seconds(times.max())}"
            if len(baseline):
                row["speed-up"] = ratio(baseline["seconds"].median() / times.median())
            uncompiled = done[done["method"] == f"{method} uncompiled"]
            if len(uncompiled):
                row["from compiling"] = ratio(uncompiled["seconds"].median() / times.median())
            if "peak_mib" in trials:
                row["memory"] = f"{trials['peak_mib'].max():.1f} MiB"
            if "iterations" in trials:
                row["iterations"] = f"{trials['iterations'].median():.0f}"
            row["ranks"] = str(trials["ranks"].iloc[0])
            for name in errors:
                if name in trials and trials[name].notna().any():
                    row[name] = error(trials[name].median(), roundoff)
            rows.append(row)
    return pd.DataFrame(rows).fillna("")


def low_rank(runs: pd.DataFrame, *, roundoff: float = 0.0) -> pd.DataFrame:
    """Return the table of Figure 1."""
    return by_method(runs, ["d"], ["error", "error_vs_lazy"], roundoff=roundoff)


def benchmark(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the median time of each method (columns) on each workload (rows)."""

    def cell(trials: pd.DataFrame) -> str:
        if trials["status"].iloc[0] != "ok":
            return str(trials["status"].iloc[0])
        has_missed = bool(trials["error"].max() > TOL)
        return seconds(trials["seconds"].median()) + " (missed)" * has_missed

    cells = {key: cell(own) for key, own in runs.groupby(["workload", "method"], sort=False)}
    methods = list(dict.fromkeys(runs["method"]))
    return pd.DataFrame(
        {"workload": name, **{method: cells.get((name, method), "") for method in methods}}
        for name in dict.fromkeys(runs["workload"])
    )


def targets(table: pd.DataFrame) -> pd.DataFrame:
    """Format a table of targets."""
    met = ["met" if is_met else "missed" for is_met in table["met"]]
    return table.assign(measured=table["measured"].map(number), met=met)


def measured(table: pd.DataFrame) -> pd.DataFrame:
    """Return what a benchmark measured, without the gains over `lazy`: the figures show those."""
    table = table[~table["quantity"].str.startswith("lazy /")]
    return targets(table)[["case", "quantity", "measured"]]


def peers(runs: pd.DataFrame) -> pd.DataFrame:
    """Return per workload of `benchmark` the default method beside its fastest rival."""
    rows = []
    for workload, own in within_tolerance(runs).groupby("workload", sort=False):
        times = own.groupby("method")["seconds"].median()
        rivals = times[times.index.isin(list(PEERS))]
        if len(rivals) and "auto" in times:
            uncompiled = times.get("auto uncompiled")
            rows.append(
                {"workload": workload, "auto": seconds(times["auto"])}
                | {"uncompiled": "" if uncompiled is None else seconds(uncompiled)}
                | {"fastest peer": rivals.idxmin(), "its time": seconds(rivals.min())}
                | {"speed-up": ratio(rivals.min() / times["auto"])}
            )
    return pd.DataFrame(rows)


def reliability(runs: pd.DataFrame) -> pd.DataFrame:
    """Return per method its misses, worst error, excess rank, and the range of its estimates."""
    rows = []
    for method, own in runs.groupby("method", sort=False):
        estimates = own[own["ratio"] > 0.1]["estimate"].dropna()
        rows.append(
            {
                "method": method,
                "trials": len(own),
                "misses": int((own["ratio"] > 1).sum()),
                "warnings": int(own["warned"].sum()),
                "worst error / tol": f"{own['ratio'].max():.2g}",
                "most excess rank": own["excess_rank"].max(),
                "info.error / error": f"{estimates.min():.1f} to {estimates.max():.1f}"
                * bool(len(estimates)),
            }
        )
    return pd.DataFrame(rows)


def misses(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the number of missed tolerances per family and method."""
    missed = runs.assign(missed=runs["ratio"] > 1)
    counts = missed.pivot_table("missed", "family", "method", "sum", sort=False)
    return counts.rename_axis(columns=None).reset_index()


def cookie(runs: pd.DataFrame, *, bracketed: Sequence[str] = ()) -> pd.DataFrame:
    """Return the table of Figure 4; ``ranks`` are the largest of any Krylov vector.

    For the methods in `bracketed`, the spatial rank and the residual are given between bounds,
    since their digits depend on roundoff and so cannot be compared between runs.
    """
    table = by_method(runs[runs["final"]], ["samples"], ["residual"])
    for at, row in table.iterrows():
        if row["method"] in bracketed and row.get("residual"):  # a refused solve has none
            spatial, *others = row["ranks"].split()
            table.loc[at, "ranks"] = " ".join([_bracket(int(spatial)), *others])
            table.loc[at, "residual"] = _bracket(float(row["residual"]))
    return table


def _bracket(value: float) -> str:
    """Write the round numbers on either side of a positive value.

    >>> _bracket(130), _bracket(7.1e-3)
    ('[100, 200]', '[0.005, 0.01]')
    """
    decade = 10.0 ** math.floor(math.log10(value))
    digit = value / decade
    low, high = (1, 2) if digit < 2 else (2, 5) if digit < 5 else (5, 10)
    return f"[{low * decade:g}, {high * decade:g}]"


def convergence(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the table of Figure 5: the L1 error and its order, a column per method."""
    orders = [f" ({order:.2f})" if pd.notna(order) else "" for order in runs["order"]]
    cells = runs.assign(cell=[f"{e:.4e}{o}" for e, o in zip(runs["l1_error"], orders)])
    table = cells.pivot_table("cell", ["degree", "cells"], "method", "first", sort=False)
    return table.fillna("").rename_axis(columns=None).reset_index()


def transport_speedup(runs: pd.DataFrame) -> pd.DataFrame:
    """Return times, speed-ups and errors for the largest case of each panel of Figure 6."""
    sizes = runs[["degree", "velocities"]]
    largest = runs[(sizes == sizes.groupby(runs["panel"]).transform("max")).all(axis=1)]
    by = ["panel", "degree", "velocities", "start"]
    table = by_method(largest, by).drop(columns="range")
    for name in ("first", "later"):
        steps = by_method(largest.assign(seconds=largest[f"{name}_seconds"]), by)
        table[f"{name} step"] = steps["time"].replace("nan s", "")  # A run may have one step only.
    return table


def claims(table: pd.DataFrame) -> pd.DataFrame:
    """Format `claims_table`."""
    signs = table["kind"].map({"at least": "≥ ", "at most": "≤ ", "bound": "at most "}).fillna("")

    def with_cases(values: pd.Series, cases: pd.Series) -> list[str]:
        return [
            "" if pd.isna(value) else number(value) + (f" ({case})" if case else "")
            for value, case in zip(values, cases, strict=True)
        ]

    return table[["source", "claim"]].assign(
        paper=signs + table["paper"].map(number),
        measured=with_cases(table["measured"], table["case"]),
        beside=with_cases(table["beside"], table["beside_case"]),
        verdict=table["verdict"],
        explanation=table["explanation"],
    )


def cubic_baselines(runs: pd.DataFrame) -> pd.DataFrame:
    """Return per grid the time of `krp`, and how many times as long each baseline takes."""
    times = runs.pivot_table("seconds", "velocities", "method", "median", sort=False)
    table = times.drop(columns="krp").div(times["krp"], axis=0).map(ratio)
    table.insert(0, "time of krp", times["krp"].map(seconds))
    return table.rename_axis(columns=None).reset_index()


def solves(runs: pd.DataFrame) -> pd.DataFrame:
    """Return a row per linear solve, with its time and memory."""
    return runs[["problem", "n", "iterations", "ranks"]].assign(
        residual=runs["residual"].map("{:.0e}".format),
        time=runs["seconds"].map(seconds),
        memory=runs["peak_mib"].map("{:.0f} MiB".format),
    )


def beside_dense(runs: pd.DataFrame) -> pd.DataFrame:
    """Return a row per solver that was timed beside its dense version."""
    return runs[["solver", "size"]].assign(
        dense=runs["dense_seconds"].map(seconds),
        Tucker=runs["seconds"].map(seconds),
        **{"speed-up": (runs["dense_seconds"] / runs["seconds"]).map(ratio)},
    )
