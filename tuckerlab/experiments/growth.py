"""How time and memory grow with each size, beside the paper's complexity analysis."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..problems.synthetic import decaying_sum
from .measure import measure_sum

BASE = {"d": 16, "n": 2000, "order": 3, "rank": 2}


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


def fitted_exponent(runs: pd.DataFrame, column: str) -> tuple[float, str]:
    """Return the log-log slope of `column` over the three largest sizes, and their range."""
    points = runs.groupby("size")[column].median().dropna().tail(3)
    if len(points) < 2:
        return math.nan, ""
    slope = np.polyfit(np.log(points.index), np.log(points), 1)[0]
    return float(slope), f"{runs['sweep'].iloc[0]} = {points.index[0]} to {points.index[-1]}"


def exponents(runs: pd.DataFrame) -> pd.DataFrame:
    """Return fitted exponents, and those of the leading term of the paper's operation counts.

    Costs are exponential in the order, so that sweep gives the factor for the last added mode.
    """
    order = BASE["order"]
    paper = {"lazy": {"d": order + 1, "n": 1, "rank": order + 1}, "kron": {"d": 2, "n": 1}}
    paper["kron"]["rank"], paper["krp"] = 2, {"d": 2, "n": 1, "rank": order}
    rows = []
    for (sweep, method), own in runs[runs["status"] == "ok"].groupby(["sweep", "method"]):
        row = {"sweep": sweep, "method": method}
        for name, column in (("time", "seconds"), ("memory", "peak_mib")):
            if sweep == "order":
                last = own.groupby("size")[column].median().tail(2)
                row[name] = f"{last.iloc[-1] / last.iloc[0]:.1f}× per mode"
            else:
                row[name] = f"{sweep}^{fitted_exponent(own, column)[0]:.1f}"
        power = paper.get(str(method), {}).get(str(sweep))
        rows.append(row | {"paper's bound on time": f"O({sweep}^{power})" if power else ""})
    return pd.DataFrame(rows)
