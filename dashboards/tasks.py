"""What the dashboard computes. A task runs one method, in the worker, and sends rows as it goes.

A row with ``step`` is an iteration or a frame. Any other adds to the result, which is complete
enough to show once it has a ``status``.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from tuckerlab._support.memory import TooLargeError, format_bytes
from tuckerlab._support.messages import collect_roundoff
from tuckerlab.experiments.cookie import PAPER_SETTINGS, iteration_row
from tuckerlab.experiments.error_check import check_error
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
from tuckerlab.problems.catalogue import example_sum
from tuckerlab.problems.cookie import CookieProblem
from tuckerlab.problems.transport import State, Transport, beams, maxwellian, six_maxwellians
from tuckerlab.summation import METHODS
from tuckerlab.tucker import Tucker

Send = Callable[[Row], None]

MAX_BYTES = 5 * 2**29  # 2.5 GiB, in which the baseline of Figure 1 just fits
MOST_RUNS, REPEAT_SECONDS = 3, 0.5  # a sum is run again until it has reached either
FRAMES = 8
CONDITIONS = {"six beams": beams, "figure 5": maxwellian, "figure 6": six_maxwellians}
REFERENCE_TOL = 1e-12  # Figure 6 has no exact solution, so the same scheme at this stands in
_FIGURE6_END = 0.005


class Setup(NamedTuple):
    """The mesh of the cookie problem, and the options of its solver."""

    mesh_size: float
    options: dict[str, Any]


SETUPS = {
    "quick": Setup(0.08, {"maxiter": 20}),
    "figure 4": Setup(0.05, {k: v for k, v in PAPER_SETTINGS.items() if k != "tol"}),
}

# The methods of one setting follow each other, and share these.
_terms = lru_cache(maxsize=1)(partial(example_sum, max_bytes=MAX_BYTES))
_cookie_problem = lru_cache(maxsize=1)(CookieProblem.assemble)


def shortage(error: MemoryError) -> str:
    """Say what some work needs, beside the limit that this is over."""
    if not isinstance(error, TooLargeError) or error.limit is None:
        return f"needs more memory than the limit of {format_bytes(MAX_BYTES)}"
    needed, total = format_bytes(error.needed), format_bytes(error.needed * error.copies)
    with_work = f", and {total} with work space" if error.copies > 1 else ""
    return f"needs {needed}{with_work}: over the limit of {format_bytes(error.limit)}"


def sums(send: Send, method: str, oversampling: int, **problem: Any) -> None:
    """Time one method on one sum. Its error and memory follow, so that neither can cost it."""
    try:
        terms = _terms(**problem)
    except TooLargeError as refusal:
        return send({"status": f"storing the terms {shortage(refusal)}"})
    options = {"tol": problem["tol"], "oversampling": oversampling, "max_bytes": MAX_BYTES}
    runs: list[Row] = []

    def run() -> Tucker:
        z, seconds = timed(round_by, method, terms, rng=[problem["seed"], 1], **options)
        runs.append({"seconds": seconds, **result_row(z)})
        return z

    def fastest() -> Row:
        return min(runs, key=lambda row: row["seconds"])

    with collect_roundoff():  # the error says more than a warning
        z = run()
        while len(runs) < MOST_RUNS and sum(row["seconds"] for row in runs) < REPEAT_SECONDS:
            run()
        sizes = {"terms": len(terms), "sketch_columns": format_sizes(sketch_columns(z))}
        send({"status": "ok", **sizes, **fastest()})
        error = check_error(terms, z)
        send({"error": error.value, "error_is_estimate": error.is_estimate})
        # Tracing can only slow a run. If this one is faster still, the first had waited for pages.
        peak = peak_bytes(run)
        send({"peak_mib": peak / 2**20, **fastest()})


def cookie(send: Send, samples: int, parameters: int, setup: str, **options: Any) -> None:
    """Solve the cookie problem with one method, and send each iteration and the solution."""
    problem = _cookie_problem(parameters, SETUPS[setup].mesh_size)
    options |= SETUPS[setup].options | {"rng": 0, "max_bytes": MAX_BYTES}
    result, seconds = timed(
        problem.solve, samples, callback=lambda step: send({"step": iteration_row(step)}), **options
    )
    if result.error:
        raise result.error
    send(
        {"status": "ok", "seconds": seconds, "residual": result.residual}
        | {"iterations": len(result.history), "ranks": format_sizes(result.x.ranks)}
        | {"solution": result.x, "problem": problem}
    )


class Course(NamedTuple):
    """A transport scheme, and how it steps to which time."""

    scheme: Transport
    final_time: float
    dt: float
    stepper: str


def transport_course(
    degree: int, cells: int, velocities: int, condition: str, final_time: float
) -> Course:
    """Return SSP-RK3 at a stable step; or for Figure 6, the paper's box, stepper, step and end."""
    if condition == "figure 6":
        scheme = Transport(degree, cells, velocities, XI_MAX)
        return Course(scheme, _FIGURE6_END, paper_step(scheme), "euler")
    scheme = Transport(degree, cells, velocities)
    return Course(
        scheme, final_time, 0.9 * scheme.dx / ((2 * degree + 1) * scheme.xi_max), "ssprk3"
    )


def transport(send: Send, method: str, tol: float, condition: str, **sizes: Any) -> None:
    """Run the transport solver with one method, and send frames with their errors."""
    course = transport_course(condition=condition, **sizes)
    scheme = course.scheme
    for row, state in _history(course, condition, method=method, tol=tol):
        row["error"] = scheme.relative_distance(state, _expected(course, condition, row["time"]))
        ranks = [row[f"rank_{mode}"] for mode in range(3)]
        row |= {"ranks": format_sizes(ranks), "max_rank": max(ranks)}
        _, pixels = phase_pixels(scheme.x, scheme.marginal(state))
        send({"step": row | {"pixels": pixels.astype(np.float32)}})
    send({"status": "ok"} | {key: row[key] for key in ("seconds", "steps", "error", "ranks")})


def _history(course: Course, condition: str, **options: Any) -> Any:
    start = course.scheme.initial(CONDITIONS[condition])
    options |= {"stepper": course.stepper, "rng": 0, "max_bytes": MAX_BYTES}
    return transport_history(course.scheme, start, course.final_time, course.dt, FRAMES, **options)


@lru_cache(maxsize=FRAMES)
def _expected(course: Course, condition: str, time: float) -> State:
    if condition == "figure 6":
        return _reference(course, condition)[time]
    exact: Any = CONDITIONS[condition]
    return course.scheme.initial(partial(exact, time=time))


@lru_cache(maxsize=1)
def _reference(course: Course, condition: str) -> dict[float, State]:
    frames = _history(course, condition, method="direct", tol=REFERENCE_TOL)
    return {row["time"]: state for row, state in frames}


@cache
def warm_up() -> None:
    """Load and compile all that the tasks use, once, so that no time includes it."""

    def ignore(row: Row) -> None:
        pass

    terms = {"problem": "decaying", "d": 4, "order": 3, "n": 20, "rank": 2, "seed": 0}
    for method in (*METHODS, LITERAL):
        sums(ignore, method, oversampling=5, tol=1e-6, **terms)
    cookie(ignore, samples=2, parameters=1, setup="quick", tol=0.1)
    grid = {"degree": 0, "cells": 2, "velocities": 8, "final_time": 0.1}
    transport(ignore, "auto", 0.1, "six beams", **grid)
