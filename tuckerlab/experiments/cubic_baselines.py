"""A diagnostic for Figure 6 (b): could a baseline with work of order N_ξ³ explain its curve?"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from .._support.memory import require_memory
from ..problems.transport import Transport, six_maxwellians
from ..rounding import relative_error, round_sum
from ..tucker import Tucker, TuckerSum
from . import textbook
from .contention import mark_busy
from .measure import Row, interleaved
from .transport_speed import XI_MAX, paper_step
from .variants import literal_sum, weighted_pairs

_CELLS = 32
_SECONDS_EACH = 5.0
_COPIES_OF_THE_GRID = 6  # in an SVD of its unfolding


def cubic_baselines(
    velocities: Sequence[int] = (16, 32, 64, 100, 128, 256),
    *,
    tol: float = 1e-6,
    trials: int = 5,
    seed: int = 0,
) -> pd.DataFrame:
    """Time the first update of one node of Figure 6 (b) by `krp` and four baselines, in turns.

    Besides "lazy" and "literal", these are two that the paper does not describe: "complete QR" is
    its Algorithm 2 with square Q factors, and "dense" adds the terms on the full grid. Whole runs
    with them would take too long, and no time here is scaled up to one.

    Returns
    -------
    DataFrame
        A row per ``velocities``, ``method`` and trial, with ``seconds`` and ``error``.
    """
    grid_bytes = 8 * max(velocities) ** 3
    require_memory(grid_bytes, "The full grid", "Use fewer velocities.", copies=_COPIES_OF_THE_GRID)
    return pd.DataFrame(row for size in velocities for row in _race(size, tol, trials, seed))


@mark_busy
def _race(size: int, tol: float, trials: int, seed: int) -> list[Row]:
    scheme = Transport(1, _CELLS, size, XI_MAX)
    start = scheme.initial(six_maxwellians)
    total = scheme.stage_sums(start, paper_step(scheme), start)[0]
    calls: dict[str, Callable[[], Tucker]] = {
        "krp": partial(round_sum, total, tol=tol, method="krp", rng=seed),
        "lazy": partial(round_sum, total, tol=tol, method="lazy"),
        "literal": partial(literal_sum, total, tol),
        "complete QR": partial(_by_complete_qr, total, tol),
        "dense": partial(_on_the_full_grid, total, tol),
    }
    errors = {name: relative_error(total, call()) for name, call in calls.items()}  # a warm-up
    rows = []
    for name, times in interleaved(calls, trials, _SECONDS_EACH).items():
        case = {"velocities": size, "method": name, "status": "ok", "error": errors[name]}
        rows += [case | {"trial": at, "seconds": seconds} for at, seconds in enumerate(times)]
    return rows


def _by_complete_qr(total: TuckerSum, tol: float) -> Tucker:
    return Tucker(*textbook.rounded(textbook.added(weighted_pairs(total)), tol, qr="complete"))


def _on_the_full_grid(total: TuckerSum, tol: float) -> Tucker:
    identities = [np.eye(size) for size in total.shape]
    return Tucker(*textbook.truncated((total.to_dense(), identities), tol))
