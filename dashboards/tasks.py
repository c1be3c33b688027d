"""What the dashboard computes. A task runs one method, in the worker, and sends rows as it goes.

A row is a dictionary. One with the key ``step`` holds an iteration or a frame. Any other row adds
to the result, which the page shows as soon as it has a ``status``.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import psutil

from tuckerlab import Tucker
from tuckerlab._support.memory import TooLargeError, format_bytes
from tuckerlab._support.messages import RoundoffWarning, collect_warnings
from tuckerlab.experiments.cookie import PAPER_SETTINGS, iteration_row
from tuckerlab.experiments.measure import (
    Row,
    format_sizes,
    peak_bytes,
    result_row,
    sketch_columns,
    timed,
)
from tuckerlab.experiments.transport import phase_pixels, transport_history
from tuckerlab.experiments.transport_speed import XI_MAX, paper_step
from tuckerlab.experiments.variants import LITERAL, round_by
from tuckerlab.problems.catalogue import exact_terms, example_sum
from tuckerlab.problems.cookie import CookieProblem
from tuckerlab.problems.transport import State, Transport, beams, maxwellian, six_maxwellians
from tuckerlab.summation import METHODS

from .error_check import check_error

Send = Callable[[Row], None]

MAX_BYTES = 7 * 2**29  # 3.5 GiB, in which `lazy` fits at order 4 with the default settings
MOST_RUNS, REPEAT_SECONDS = 3, 0.5  # A sum is repeated until it reaches either limit.
_WATCH_SECONDS = 0.02  # between two looks at the size of the process
_LEAST_GROWTH = 2**26  # bytes; less may come from memory that the process already holds
FRAMES = 8
CONDITIONS = {"six beams": beams, "figure 5": maxwellian, "figure 6": six_maxwellians}
# Figure 6 has no exact solution, so errors are taken against a run at this tolerance.
REFERENCE_TOL = 1e-12
_FIGURE6_END = 0.005
_CFL_NUMBER = 0.9


class Setup(NamedTuple):
    """The mesh of the cookie problem, and the options of its solver."""

    mesh_size: float
    options: dict[str, Any]


SETUPS = {
    "quick": Setup(0.08, {"maxiter": 20}),
    "figure 4": Setup(0.05, {k: v for k, v in PAPER_SETTINGS.items() if k != "tol"}),
}

# All methods run on one case before the next case starts, so each input is built only once.
_terms = lru_cache(maxsize=1)(partial(example_sum, max_bytes=MAX_BYTES))
_cookie_problem = lru_cache(maxsize=1)(CookieProblem.assemble)


def describe_shortage(error: MemoryError) -> str:
    """Say how much memory the refused work needs, and what the limit is."""
    if not isinstance(error, TooLargeError) or error.limit is None:
        return f"needs more memory than the limit of {format_bytes(MAX_BYTES)}"
    needed, total = format_bytes(error.needed), format_bytes(error.needed * error.copies)
    with_work = f", and {total} with work space" if error.copies > 1 else ""
    return f"needs {needed}{with_work}: over the limit of {format_bytes(error.limit)}"


def time_sum(send: Send, method: str, oversampling: int, **problem: Any) -> None:
    """Time one method on one sum.

    The time is sent first, so that it stands even if measuring the error or the memory fails.
    """
    try:
        terms = _terms(**problem)
    except TooLargeError as refusal:
        return send({"status": f"storing the terms {describe_shortage(refusal)}"})
    options = {"tol": problem["tol"], "oversampling": oversampling, "max_bytes": MAX_BYTES}
    runs: list[Row] = []

    def run() -> Tucker:
        z, seconds = timed(round_by, method, terms, rng=[problem["seed"], 1], **options)
        runs.append({"seconds": seconds, **result_row(z)})
        return z

    with collect_warnings(RoundoffWarning):  # The table shows the true error.
        z, growth = _with_growth(run)
        is_quick = runs[0]["seconds"] < REPEAT_SECONDS
        while len(runs) < MOST_RUNS and sum(row["seconds"] for row in runs) < REPEAT_SECONDS:
            run()
        sizes = {"terms": len(terms), "sketch_columns": format_sizes(sketch_columns(z))}
        send({"status": "ok", **sizes, **min(runs, key=lambda row: row["seconds"])})
        send(check_error(exact_terms(problem["problem"], terms), z)._asdict())
        if is_quick:  # Tracing is exact, but needs a run of its own, since it can double a time.
            send({"peak_mib": peak_bytes(run) / 2**20, "peak_is_estimate": False})
        elif growth > _LEAST_GROWTH:
            send({"peak_mib": growth / 2**20, "peak_is_estimate": True})


def _with_growth(run: Callable[[], Tucker]) -> tuple[Tucker, int]:
    """Return the result of a call, and the most bytes by which this process grew meanwhile."""
    process, is_over = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not is_over.wait(_WATCH_SECONDS):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        return run(), max(sizes) - sizes[0]
    finally:
        is_over.set()
        watcher.join()


def solve_cookie(send: Send, samples: int, parameters: int, setup: str, **options: Any) -> None:
    """Solve the cookie problem with one method, and send each iteration and the solution."""
    problem = _cookie_problem(parameters, SETUPS[setup].mesh_size)
    options |= SETUPS[setup].options | {"rng": 0, "max_bytes": MAX_BYTES}
    options["callback"] = lambda step: send({"step": iteration_row(step)})
    with collect_warnings(UserWarning):  # The table shows the true residual.
        result, seconds = timed(problem.solve, samples, **options)
    if result.error:
        raise result.error
    send(
        {"status": "ok", "seconds": seconds, "residual": result.residual}
        | {"iterations": len(result.history), "ranks": format_sizes(result.x.ranks)}
        | {"solution": result.x, "problem": problem}
    )


class Stepping(NamedTuple):
    """A transport scheme with its final time, time step and time integrator."""

    scheme: Transport
    final_time: float
    dt: float
    stepper: str


def choose_stepping(
    degree: int, cells: int, velocities: int, condition: str, final_time: float
) -> Stepping:
    """Return SSP-RK3 with a stable time step.

    Figure 6 has the paper's velocity range, Euler steps and final time instead.
    """
    if condition == "figure 6":
        scheme = Transport(degree, cells, velocities, XI_MAX)
        return Stepping(scheme, _FIGURE6_END, paper_step(scheme), "euler")
    scheme = Transport(degree, cells, velocities)
    dt = _CFL_NUMBER * scheme.dx / ((2 * degree + 1) * scheme.xi_max)
    return Stepping(scheme, final_time, dt, "ssprk3")


def solve_transport(send: Send, method: str, tol: float, condition: str, **sizes: Any) -> None:
    """Run the transport solver with one method, and send frames with their errors."""
    stepping = choose_stepping(condition=condition, **sizes)
    scheme = stepping.scheme
    for row, state in _history(stepping, condition, method=method, tol=tol):
        row["error"] = scheme.relative_distance(state, _expected(stepping, condition, row["time"]))
        ranks = [row[f"rank_{mode}"] for mode in range(3)]
        row |= {"ranks": format_sizes(ranks), "max_rank": max(ranks)}
        _, pixels = phase_pixels(scheme.x, scheme.marginal(state))
        send({"step": row | {"pixels": pixels.astype(np.float32)}})
    send({"status": "ok"} | {key: row[key] for key in ("seconds", "steps", "error", "ranks")})


def _history(stepping: Stepping, condition: str, **options: Any) -> Any:
    start = stepping.scheme.initial(CONDITIONS[condition])
    options |= {"stepper": stepping.stepper, "rng": 0, "max_bytes": MAX_BYTES}
    return transport_history(
        stepping.scheme, start, stepping.final_time, stepping.dt, FRAMES, **options
    )


@lru_cache(maxsize=FRAMES)
def _expected(stepping: Stepping, condition: str, time: float) -> State:
    if condition == "figure 6":
        return _reference(stepping, condition)[time]
    exact: Any = CONDITIONS[condition]
    return stepping.scheme.initial(partial(exact, time=time))


@lru_cache(maxsize=1)
def _reference(stepping: Stepping, condition: str) -> dict[float, State]:
    frames = _history(stepping, condition, method="direct", tol=REFERENCE_TOL)
    return {row["time"]: state for row, state in frames}


@cache
def warm_up() -> None:
    """Load and compile all that the tasks use, once, so that no time includes it."""

    def ignore(row: Row) -> None:
        pass

    terms = {"problem": "decaying", "d": 4, "order": 3, "n": 20, "rank": 2, "seed": 0}
    for method in (*METHODS, LITERAL):
        time_sum(ignore, method, oversampling=5, tol=1e-6, **terms)
    solve_cookie(ignore, samples=2, parameters=1, setup="quick", tol=0.1)
    grid = {"degree": 0, "cells": 2, "velocities": 8, "final_time": 0.1}
    solve_transport(ignore, "auto", 0.1, "six beams", **grid)
