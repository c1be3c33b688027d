"""Figures 1 and 2: the paper's synthetic sums."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from ..problems.synthetic import cancelling_sum, low_rank_sum
from ..rounding import round_sum
from .measure import measure_sum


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
        for method in sorted(methods, key=lambda name: name != "lazy"):
            measured = measure_sum(
                terms, method, trials=trials, seed=seed, errors=references, tol=tol,
                oversampling=oversampling,
            )  # fmt: skip
            rows += [{"d": d, "n": n, **row} for row in measured]
            if method == "lazy" and measured[0]["status"] == "ok":
                references["error_vs_lazy"] = [round_sum(terms, tol=tol, method="lazy")]
    return pd.DataFrame(rows)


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
        {"d": d, "n": n, **row}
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
    return pd.DataFrame(rows)
