"""Figure 6, and the benchmark of batched sums."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._support import Array
from ..problems.transport import STEPPERS, State, Transport, six_maxwellians
from ..rounding import round_sum, round_sums
from ..summation.terms import term_from_rows
from ..tucker import Tucker, TuckerSum, tensor_of
from . import textbook
from .contention import mark_busy
from .measure import Row, format_sizes, interleaved, peak_bytes, timed
from .resume import resumable
from .speed import targets_table
from .variants import LITERAL, literal_sum, variant, weighted_pairs

XI_MAX = 12.0
_SLOW = (LITERAL, "block core")  # these get one trial, and forward Euler only
_BLOCK_CORES_AT_A_TIME = 16  # they are large


def transport_speedup(
    degrees: Sequence[int] = (0, 1, 2, 3),
    velocities: Sequence[int] = (16, 32, 64, 128, 256),
    methods: Sequence[str] = ("lazy", "kron", "krp", "auto", "block core"),
    *,
    cells: int = 32,
    final_time: float = 0.005,
    tol: float = 1e-6,
    trials: int = 3,
    seed: int = 0,
    cache: Path | None = None,
) -> pd.DataFrame:
    """Measure Figure 6: a row per panel, case, start, method and trial.

    The ``panel`` "degree" has N_ξ = 100, "velocities" has degree 1, and "ssprk3" repeats the
    first with that stepper. The ``start`` is the initial condition stored at "rank 6", or
    "rounded" beforehand. ``seconds`` is the whole run; ``first_seconds`` is its first step and
    ``later_seconds`` the median of the others. ``error`` is the relative distance from the same
    scheme at a tolerance of 1e-12.

    Methods round all nodes as one batch, but for the baseline "literal": Algorithms 1 and 2 with a
    dense block core, a node at a time. "block core" lies between: `lazy`, after forming that core.
    """
    cases = [("degree", k, 100) for k in degrees] + [("velocities", 1, n) for n in velocities]
    rows = []
    for (panel, degree, size), start in [
        *itertools.product(cases, ("rank 6", "rounded")),
        *[(("ssprk3", k, 100), "rounded") for k in degrees],
    ]:
        case: Row = {"scheme": Transport(degree, cells, size, XI_MAX), "start": start}
        case |= {"stepper": "ssprk3" if panel == "ssprk3" else "euler", "methods": list(methods)}
        case |= {"final_time": final_time, "tol": tol, "trials": trials, "seed": seed}
        labels = {"panel": panel, "degree": degree, "velocities": size, "start": start}
        labels["cells"] = cells
        rows += [labels | row for row in resumable(cache, case, partial(_race, **case))]
    return pd.DataFrame(rows)


def paper_step(scheme: Transport) -> float:
    """Return the time step of Figure 6."""
    return 0.1 * scheme.dx / ((2 * scheme.degree + 1) * scheme.xi_max)


@mark_busy
def _race(
    scheme: Transport, start: str, stepper: str, methods: list[str], final_time: float,
    tol: float, trials: int, seed: int,
) -> list[Row]:  # fmt: skip
    count = math.ceil(final_time / paper_step(scheme))
    dt, stored = final_time / count, scheme.initial(six_maxwellians)
    exact = scheme.solve(stored, final_time, dt, stepper=stepper, tol=1e-12, method="direct")
    first = (
        stored if start == "rank 6" else round_sums([[f] for f in stored], tol=tol, method="direct")
    )

    def step(state: State, method: str, rng: Any) -> State:
        old = state
        for keep in STEPPERS[stepper]:
            state = _round_nodes(scheme.stage_sums(state, dt, old, keep), method, tol, rng)
        return state

    rows, warm = [], step(first, "direct", seed)
    for trial, method in itertools.product(range(trials), methods):
        if method in _SLOW and (trial or stepper != "euler"):
            continue
        state, times, rng = first, [], np.random.default_rng([seed, trial])
        if not trial:
            step(warm, method, rng)
        for _ in range(count):
            state, seconds = timed(step, state, method, rng)
            times.append(seconds)
        gaps = round_sums([a - b for a, b in zip(state, exact)], tol=0, method="direct")
        error, norm = (math.hypot(*(np.linalg.norm(f.core) for f in fs)) for fs in (gaps, exact))
        rows.append(
            {"method": method, "trial": trial, "status": "ok", "seconds": sum(times)}
            | {"first_seconds": times[0], "later_seconds": float(np.median(times[1:] or math.nan))}
            | {"steps": count, "error": error / norm}
            | {"ranks": format_sizes(np.max([f.ranks for f in state], axis=0).tolist())}
        )
    return rows


def _round_nodes(sums: list[TuckerSum], name: str, tol: float, rng: Any) -> State:
    if name == LITERAL:
        return [literal_sum(total, tol) for total in sums]
    if name == "block core":
        state = []
        for at in range(0, len(sums), _BLOCK_CORES_AT_A_TIME):
            formed = [[_block_core(total)] for total in sums[at : at + _BLOCK_CORES_AT_A_TIME]]
            state += round_sums(formed, tol=tol, method="lazy")
        return state
    with variant(name) as method:
        return round_sums(sums, tol=tol, method=method, rng=rng)


def _block_core(total: TuckerSum) -> Tucker:
    """Evaluate TuckerAxby with a dense core."""
    core, factors = textbook.added(weighted_pairs(total))
    rows = [np.ascontiguousarray(factor.T) for factor in factors]
    return tensor_of(term_from_rows(core, rows))  # Tucker() would slow it by a copy and a check


def dense_step(scheme: Transport, f: Array, dt: float, out: Array) -> Array:
    """Take a forward Euler step on the full grid, stored as (ξ_x, cell, node, ξ_y and ξ_z).

    Each speed has its own two small matrices, applied to all cells and velocities by matmul.
    """
    left, own_plus, own_minus, right = dt * scheme.stencil
    identity, flux = np.eye(scheme.degree + 1), np.empty_like(f[0])
    for speed, old, new in zip(scheme.xi, f, out, strict=True):
        own, upwind, shift = (own_plus, left, 1) if speed > 0 else (own_minus, right, -1)
        np.matmul(identity + speed * own, old, out=new)
        np.matmul(speed * upwind, old, out=flux)
        new[shift:] += flux[:-shift]
        new[:shift] += flux[-shift:]
    return out


def transport_benchmark(seed: int = 0) -> pd.DataFrame:
    """Hold batched sums against their targets, at N_x = 32 and degree 3. Needs 2 GB."""
    scheme, fine = (Transport(3, 32, size, XI_MAX) for size in (100, 1024))
    dt = paper_step(scheme)
    state = scheme.solve(scheme.initial(six_maxwellians), 10 * dt, dt, rng=seed)
    sums = scheme.stage_sums(state, dt, state)
    dense = np.stack([f.to_dense() for f in state], axis=1).reshape(100, 32, 4, -1)
    runs: dict[str, Any] = {
        "batch": lambda: round_sums(sums, rng=seed),
        "loop": lambda: [round_sum(total, rng=seed) for total in sums],
        "step": lambda: round_sums(scheme.stage_sums(state, dt, state), rng=seed),
        "dense": partial(dense_step, scheme, dense, dt, dense.copy()),
    }
    median = {name: float(np.median(t)) for name, t in interleaved(runs, 11, 30).items()}
    memory = peak_bytes(lambda: fine.solve(fine.initial(six_maxwellians), 0.005, dt, rng=seed))
    case = (
        f"N_ξ = 100 (a step: {median['step'] * 1e3:.1f} ms; dense: {median['dense'] * 1e3:.0f} ms)"
    )
    return targets_table(
        [
            (case, "loop over round_sum / round_sums", "≥", 3, median["loop"] / median["batch"]),
            (case, "dense step / Tucker step", "≥", 40, median["dense"] / median["step"]),
            ("N_ξ = 1024", "peak memory of arrays, MB", "≤", 1000, memory / 1e6),
        ]
    )
