"""The speed of the transport solver: Figure 6, slower baselines for it, and a dense solver."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import Tucker, TuckerSum, paper, relative_error, round_sum, round_sums
from .._support import Array
from .._support.memory import require_memory
from ..problems.transport import STEPPERS, State, Transport, six_maxwellians
from ..tensors.tucker import from_rows
from .environment import mark_busy, resume_or_measure
from .measure import Call, Row, format_sizes, median_times, peak_bytes, time_in_turns, timed
from .speed import targets_table
from .variants import LITERAL, literal_sum, variant, weighted_pairs

XI_MAX = 12.0  # the half-width of the velocity box in Figure 6
_SLOW = (LITERAL, "block core")  # these get one trial, and forward Euler only
_BLOCK_CORES_AT_A_TIME = 16  # those of all nodes together would take too much memory

_CUBIC_CELLS = 32
_CUBIC_SECONDS_EACH = 5.0
_COPIES_OF_THE_GRID = 6  # that an SVD of the full velocity grid holds at once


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
    starts: Sequence[str] = ("rank 6", "rounded"),
    ssprk3: bool = True,
) -> pd.DataFrame:
    """Measure Figure 6: a row per panel, case, start, method and trial.

    The ``panel`` "degree" has N_ξ = 100, "velocities" has degree 1, and "ssprk3", if asked for,
    repeats the first with that stepper. Each ``start`` in `starts` is the initial condition stored
    at "rank 6", as in the paper, or "rounded" beforehand. ``seconds`` is the whole run;
    ``first_seconds`` is its first step and ``later_seconds`` the median of the others. ``error`` is
    the relative distance from the same scheme at a tolerance of 1e-12.

    The library's methods round all nodes as one batch. The variant "literal" takes a node at a
    time, by Algorithms 1 and 2 with a dense block core. "block core" lies between the two: it forms
    those cores, and then rounds them in batches by `lazy`.
    """
    if unknown := set(starts) - {"rank 6", "rounded"}:
        raise ValueError(f'unknown start {unknown.pop()!r}; choose from "rank 6" and "rounded"')
    cases = [("degree", k, 100) for k in degrees] + [("velocities", 1, n) for n in velocities]
    rows = []
    for (panel, degree, size), start in [
        *itertools.product(cases, starts),
        *[(("ssprk3", k, 100), "rounded") for k in degrees if ssprk3],
    ]:
        case: Row = {"scheme": Transport(degree, cells, size, XI_MAX), "start": start}
        case |= {"stepper": "ssprk3" if panel == "ssprk3" else "euler", "methods": list(methods)}
        case |= {"final_time": final_time, "tol": tol, "trials": trials, "seed": seed}
        labels = {"panel": panel, "degree": degree, "velocities": size, "start": start}
        labels["cells"] = cells
        rows += [
            labels | row for row in resume_or_measure(cache, case, partial(_time_steps, **case))
        ]
    return pd.DataFrame(rows).assign(final_time=final_time, tol=tol)


def paper_step(scheme: Transport) -> float:
    """Return the time step of Figure 6."""
    return 0.1 * scheme.dx / ((2 * scheme.degree + 1) * scheme.xi_max)


@mark_busy
def _time_steps(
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
    return round_sums(sums, tol=tol, method=variant(name), rng=rng)


def _block_core(total: TuckerSum) -> Tucker:
    """Return the sum as one tensor with a dense block core, as Algorithm 1 makes it."""
    core, factors = paper.formal_sum(weighted_pairs(total))
    rows = [np.ascontiguousarray(factor.T) for factor in factors]
    return from_rows(core, rows)  # Tucker() would slow it by a copy and a check


def cubic_baselines(
    velocities: Sequence[int] = (16, 32, 64, 100, 128, 256),
    *,
    tol: float = 1e-6,
    trials: int = 5,
    seed: int = 0,
) -> pd.DataFrame:
    """Time the first update of one node of Figure 6 (b) by `krp` and four baselines, in turns.

    This asks whether a baseline with work of order N_ξ³ could explain the paper's steep curve.
    Besides "lazy" and "literal", there are two that the paper does not describe: "complete QR" is
    its Algorithm 2 with square Q factors, and "dense" adds the terms on the full grid. Whole runs
    with them would take too long, and we do not extrapolate to one.

    Returns
    -------
    DataFrame
        A row per ``velocities``, ``method`` and trial, with ``seconds`` and ``error``.
    """
    grid_bytes = 8 * max(velocities) ** 3
    require_memory(grid_bytes, "The full grid", "Use fewer velocities.", copies=_COPIES_OF_THE_GRID)
    return pd.DataFrame(
        row for size in velocities for row in _time_one_node(size, tol, trials, seed)
    )


@mark_busy
def _time_one_node(size: int, tol: float, trials: int, seed: int) -> list[Row]:
    scheme = Transport(1, _CUBIC_CELLS, size, XI_MAX)
    start = scheme.initial(six_maxwellians)
    total = scheme.stage_sums(start, paper_step(scheme), start)[0]
    calls: dict[str, Call] = {
        "krp": partial(round_sum, total, tol=tol, method="krp", rng=seed),
        "lazy": partial(round_sum, total, tol=tol, method="lazy"),
        "literal": partial(literal_sum, total, tol),
        "complete QR": partial(_by_complete_qr, total, tol),
        "dense": partial(_on_the_full_grid, total, tol),
    }
    errors = {name: relative_error(total, call()) for name, call in calls.items()}  # a warm-up
    rows = []
    for name, times in time_in_turns(calls, trials, _CUBIC_SECONDS_EACH).items():
        case = {"velocities": size, "method": name, "status": "ok", "error": errors[name]}
        rows += [case | {"trial": at, "seconds": seconds} for at, seconds in enumerate(times)]
    return rows


def _by_complete_qr(total: TuckerSum, tol: float) -> Tucker:
    """Round by Algorithms 1 and 2, but with square Q factors, so that the core fills the grid."""
    core, factors = paper.formal_sum(weighted_pairs(total))
    bases = []
    for mode, factor in enumerate(factors):
        q, r = np.linalg.qr(factor, "complete")
        core = paper.ttm(core, r, mode)
        bases.append(q)
    return Tucker(*paper.st_hosvd((core, bases), tol))


def _on_the_full_grid(total: TuckerSum, tol: float) -> Tucker:
    identities = [np.eye(size) for size in total.shape]
    return Tucker(*paper.st_hosvd((total.to_dense(), identities), tol))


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
    """Time batched sums beside a loop and a dense step, at N_x = 32 and degree 3. Needs 2 GB."""
    scheme, fine = (Transport(3, 32, size, XI_MAX) for size in (100, 1024))
    dt = paper_step(scheme)
    state = scheme.solve(scheme.initial(six_maxwellians), 10 * dt, dt, rng=seed)
    sums = scheme.stage_sums(state, dt, state)
    dense = np.stack([f.to_dense() for f in state], axis=1).reshape(100, 32, 4, -1)
    runs: dict[str, Call] = {
        "batch": lambda: round_sums(sums, rng=seed),
        "loop": lambda: [round_sum(total, rng=seed) for total in sums],
        "step": lambda: round_sums(scheme.stage_sums(state, dt, state), rng=seed),
        "dense": partial(dense_step, scheme, dense, dt, dense.copy()),
    }
    median = median_times(runs, 11, 30)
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
