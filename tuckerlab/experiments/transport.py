"""Figure 5, and the transport solution over time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from .._support import Array
from .._support.checks import non_negative
from ..problems.transport import State, Transport, maxwellian
from ..summation.options import check_method
from .environment import resume_or_measure
from .measure import Row

_PIXELS = 128  # across a picture of the phase space


def transport_convergence(
    degrees: Sequence[int] = (0, 1, 2),
    cells: Sequence[int] = (4, 8, 16, 32),
    methods: Sequence[str] = ("lazy", "kron", "krp", "auto"),
    *,
    velocities: int = 32,
    xi_max: float = 6.0,
    final_time: float = 1.0,
    tol: float = 1e-6,
    stepper: str = "euler",
    seed: int = 0,
    workers: int = 1,
    cache: Path | None = None,
    compared_steps: float = math.inf,
) -> pd.DataFrame:
    """Measure Figure 5: the L1 error of the rank-1 problem under refinement.

    The step is the paper's, ``0.1 Δx^(k+1) / ((2k + 3) Ξ)``. Nothing is timed, so cases may run
    in several `workers`; finished ones are saved in `cache`. A mesh that takes more than
    `compared_steps` time steps is solved by the last of `methods` alone, so list the fastest last.

    Returns
    -------
    DataFrame
        A row per ``degree``, ``cells`` and ``method``, with ``l1_error``, ``order`` (against the
        next coarser mesh; NaN on the coarsest), ``steps`` and ``max_rank``.

    Examples
    --------
    >>> runs = transport_convergence(degrees=[0], cells=[4, 8], methods=["krp"])
    >>> runs.l1_error.round(4).tolist(), runs.order.round(2).tolist()
    ([0.8246, 0.4955], [nan, 0.73])
    """
    shared = {"final_time": final_time, "tol": tol, "stepper": stepper, "seed": seed}
    cases, steps = [], []
    for degree, count in itertools.product(degrees, sorted(set(cells))):
        scheme = Transport(degree, count, velocities, xi_max)
        needed = math.ceil(non_negative(final_time, "final_time") / _time_step(scheme))
        for method in methods if needed <= compared_steps else methods[-1:]:
            cases.append({"scheme": scheme, "method": check_method(method), **shared})
            steps.append(needed)
    if not cases:
        raise ValueError("give at least one degree, one number of cells and one method")
    if workers == 1:
        rows = [_saved_case(cache, case) for case in cases]
    else:
        with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
            longest_first = np.argsort(steps)[::-1]
            done = pool.map(partial(_saved_case, cache), [cases[at] for at in longest_first])
            rows = [row for _, row in sorted(zip(longest_first, done))]
    runs = pd.DataFrame(rows)
    logs = np.log(runs[["l1_error", "cells"]]).groupby([runs["degree"], runs["method"]]).diff()
    runs.insert(4, "order", -logs["l1_error"] / logs["cells"])
    problem = {"velocities": velocities, "xi_max": xi_max, "final_time": final_time}
    return runs.assign(**problem, tol=tol, stepper=stepper)


def _time_step(scheme: Transport) -> float:
    k = int(scheme.degree)
    return float(0.1 * scheme.dx ** (k + 1) / ((2 * k + 3) * scheme.xi_max))


def _saved_case(cache: Path | None, case: dict[str, Any]) -> Row:
    return resume_or_measure(cache, case, lambda: [_convergence_case(**case)])[0]


def _convergence_case(
    scheme: Transport, method: str, final_time: float, seed: int, **options: Any
) -> Row:
    dt = _time_step(scheme)
    end = scheme.solve(
        scheme.initial(maxwellian), final_time, dt, method=method, rng=seed, **options
    )
    return {
        "degree": int(scheme.degree),
        "cells": int(scheme.cells),
        "method": method,
        "l1_error": scheme.l1_distance(end, scheme.initial(partial(maxwellian, time=final_time))),
        "steps": math.ceil(final_time / dt),
        "max_rank": max(max(f.ranks) for f in end),
    }


def transport_history(
    scheme: Transport, state: State, final_time: float, dt: float, frames: int, **options: Any
) -> Iterator[tuple[Row, State]]:
    """Yield `frames` evenly spaced states, each with its time, largest ranks and time per step.

    ``step_seconds`` is the mean since the frame before, and ``seconds`` the total of all ``steps``.
    """
    steps = scheme.steps(state, final_time, dt, **options)
    frame, last_framed, seconds, start = 0, 0, [], perf_counter()
    for time, state in steps:
        seconds.append(perf_counter() - start)
        if time * frames >= final_time * (frame + 1 - 1e-9):
            ranks = np.max([f.ranks for f in state], axis=0).tolist()
            row = {"time": time, "step_seconds": float(np.mean(seconds[last_framed:]))}
            row |= {"seconds": sum(seconds), "steps": len(seconds)}
            yield row | {f"rank_{mode}": rank for mode, rank in enumerate(ranks)}, state
            frame, last_framed = frame + 1, len(seconds)
        start = perf_counter()


def phase_space(scheme: Transport, state: State, time: float) -> pd.DataFrame:
    """Return f(x, ξ_x), integrated over ξ_y and ξ_z, as a row per node and velocity."""
    x, xi = (axis.ravel() for axis in np.meshgrid(scheme.x, scheme.xi, indexing="ij"))
    return pd.DataFrame({"time": time, "x": x, "xi": xi, "f": scheme.marginal(state).ravel()})


def phase_pixels(nodes: Array, marginal: Array) -> tuple[Array, Array]:
    """Interpolate f(x, ξ_x) from the uneven nodes: return even x, and f with a row per velocity."""
    x = (np.arange(_PIXELS) + 0.5) * 2 * np.pi / _PIXELS
    return x, make_interp_spline(nodes, marginal, 1)(x).T


def transport_snapshots(final_time: float = 4.5, frames: int = 3, seed: int = 0) -> pd.DataFrame:
    """Return `phase_space` of the rank-1 problem at the start and at `frames` later times."""
    scheme = Transport(degree=2, cells=12, velocities=48, xi_max=4)
    start = scheme.initial(maxwellian)
    history = transport_history(
        scheme, start, final_time, 0.025, frames, stepper="ssprk3", rng=seed
    )
    later = [phase_space(scheme, state, row["time"]) for row, state in history]
    return pd.concat([phase_space(scheme, start, 0.0), *later]).round(5)
