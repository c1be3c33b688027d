"""Figures 1 and 2, and the scaling study: the time and memory of synthetic sums."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .. import round_sum
from ..problems.synthetic import cancelling_sum, decaying_sum, low_rank_sum
from .measure import measure_sum

BASE = {"d": 16, "n": 2000, "order": 3, "rank": 2}  # the sizes from which `scaling` varies one


def low_rank_timings(
    summands: Sequence[int] = (20, 40, 60, 80, 100),
    methods: Sequence[str] = ("kron", "krp", "lazy", "direct"),
    *,
    n: int = 4000,
    order: int = 4,
    rank: int = 10,
    tol: float = 1e-6,
    oversampling: int = 2,
    trials: int = 3,
    seed: int = 0,
) -> pd.DataFrame:
    """Measure Figure 1: one row per number of terms ``d``, method and trial.

    ``error`` is taken against the exact sum. ``error_vs_lazy`` is the paper's measure, and is
    present where the baseline is among `methods` and fits in memory.
    """
    rows = []
    for d in summands:
        terms = low_rank_sum(d, n=n, order=order, rank=rank, rng=seed)
        references = {"error": terms}
        # `lazy` goes first, since the others are compared with its result.
        for method in sorted(methods, key=lambda name: name != "lazy"):
            measured = measure_sum(
                terms, method, trials=trials, seed=seed, errors=references, tol=tol,
                oversampling=oversampling,
            )  # fmt: skip
            rows += [{"d": d, "n": n, **row} for row in measured]
            if method == "lazy" and measured[0]["status"] == "ok":
                references["error_vs_lazy"] = [round_sum(terms, tol=tol, method="lazy")]
    return pd.DataFrame(rows).assign(order=order, rank=rank, tol=tol, oversampling=oversampling)


def cancellation_timings(
    methods: Sequence[str] = ("eager", "lazy", "kron", "krp", "direct"),
    *,
    d: int = 60,
    n: int = 200,
    tol: float = 1e-6,
    oversampling: int = 2,
    trials: int = 3,
    seed: int = 0,
) -> pd.DataFrame:
    """Measure Figure 2 (b) and (c): a row per method and trial, errors against the exact sum."""
    terms, target = cancelling_sum(d, n=n, rng=seed)
    options = {"tol": tol, "oversampling": oversampling}
    return pd.DataFrame(
        {"d": d, "n": n, **row, **options}
        for method in methods
        for row in measure_sum(
            terms, method, trials=trials, seed=seed, errors={"error": [target]}, **options
        )
    )


def eager_ranks(*, d: int = 60, n: int = 200, tol: float = 1e-6, seed: int = 0) -> pd.DataFrame:
    """Measure Figure 2 (a): the largest rank and the norm after each step of eager rounding."""
    terms, _ = cancelling_sum(d, n=n, rng=seed)
    partial, rows = terms[:0], []
    for step, term in enumerate(terms, 1):
        partial = [round_sum([*partial, term], tol=tol, method="lazy")]
        rank, norm = max(partial[0].ranks), partial[0].norm()
        rows.append({"step": step, "method": "eager", "max_rank": rank, "norm": norm})
    return pd.DataFrame(rows).assign(d=d, n=n, tol=tol)


def scaling(
    sweeps: Mapping[str, Sequence[int]],
    methods: Sequence[str] = ("lazy", "kron", "krp", "direct", "direct uncompiled", "adaptive"),
    *,
    trials: int = 3,
    max_bytes: float = 2**30,
    seed: int = 0,
) -> pd.DataFrame:
    """Vary one size of `BASE` at a time, on terms that share a subspace of dimension 10.

    Returns a row per ``sweep``, ``size``, method and trial. A case beyond `max_bytes` has a
    ``status`` that says what it needs.
    """
    rows = []
    for sweep, sizes in sweeps.items():
        for size in sizes:
            terms = decaying_sum(**BASE | {sweep: size}, decay=1, directions=10, rng=seed)
            for method in methods:
                measured = measure_sum(
                    terms, method, trials=trials, seed=seed, errors={}, max_bytes=max_bytes
                )
                rows += [{"sweep": sweep, "size": size, **row} for row in measured]
    return pd.DataFrame(rows)


def fit_exponent(runs: pd.DataFrame, column: str) -> tuple[float, str]:
    """Return the log-log slope of `column` over the three largest sizes, and their range."""
    points = runs.groupby("size")[column].median().dropna().tail(3)
    if len(points) < 2:
        return math.nan, ""
    slope = np.polyfit(np.log(points.index), np.log(points), 1)[0]
    return float(slope), f"{runs['sweep'].iloc[0]} = {points.index[0]} to {points.index[-1]}"


def exponents(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the exponents that fit a run of `scaling`, beside the paper's bounds on time.

    Costs are exponential in the order, so that sweep gives the factor for the last added mode.
    """
    order = BASE["order"]
    bounds = {
        "lazy": {"d": order + 1, "n": 1, "rank": order + 1},
        "kron": {"d": 2, "n": 1, "rank": 2},
        "krp": {"d": 2, "n": 1, "rank": order},
    }
    rows = []
    for (sweep, method), own in runs[runs["status"] == "ok"].groupby(["sweep", "method"]):
        row = {"sweep": sweep, "method": method}
        for name, column in (("time", "seconds"), ("memory", "peak_mib")):
            if own["size"].nunique() < 2:
                row[name] = "one size only"
            elif sweep == "order":
                last = own.groupby("size")[column].median().tail(2)
                row[name] = f"{last.iloc[-1] / last.iloc[0]:.1f}× per mode"
            else:
                row[name] = f"{sweep}^{fit_exponent(own, column)[0]:.1f}"
        power = bounds.get(str(method), {}).get(str(sweep))
        rows.append(row | {"paper's bound on time": f"O({sweep}^{power})" if power else ""})
    return pd.DataFrame(rows)
