"""What the dashboard computes. Each task runs in a process of its own, and yields rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from ..experiments.cookie import iteration_row
from ..experiments.measure import Row, format_sizes, measure_sum, timed
from ..experiments.transport import phase_space, transport_history
from ..problems.catalogue import example_sum
from ..problems.cookie import CookieProblem
from ..problems.transport import Transport, beams, maxwellian

Send = Callable[[Row], None]

MAX_BYTES = 2**31
MESH_SIZE = 0.08
FRAMES = 8
CONDITIONS = {"six beams": beams, "figure 5": maxwellian}


def sums(send: Send, method: str, oversampling: int, **problem: Any) -> None:
    """Time one method on one sum."""
    terms = example_sum(**problem, max_bytes=MAX_BYTES / 4)
    options = {"tol": problem["tol"], "oversampling": oversampling, "max_bytes": MAX_BYTES}
    send(measure_sum(terms, method, seed=problem["seed"], **options)[0])


def cookie(send: Send, samples: int, parameters: int, **options: Any) -> None:
    """Solve the cookie problem with one method, and send each iteration and the solution."""
    problem = CookieProblem.assemble(parameters, MESH_SIZE)
    options |= {"rng": 0, "max_bytes": MAX_BYTES}
    problem.solve(4, maxiter=2, **options)  # warm up
    result, seconds = timed(
        problem.solve, samples, maxiter=20, callback=lambda s: send(iteration_row(s)), **options
    )
    if result.error:
        raise result.error
    send(
        {"status": "ok", "seconds": seconds, "residual": result.residual, "solution": result.x}
        | {"iterations": len(result.history), "ranks": format_sizes(result.x.ranks)}
        | {"problem": problem}
    )


def transport_step(scheme: Transport) -> float:
    """Return a step that is stable for SSP-RK3."""
    return 0.9 * scheme.dx / ((2 * scheme.degree + 1) * scheme.xi_max)


def transport(
    send: Send, degree: int, cells: int, velocities: int, condition: str, final_time: int,
    **options: Any,
) -> None:  # fmt: skip
    """Run the transport solver, and send frames with their error against the exact solution."""
    scheme, exact = Transport(degree, cells, velocities), CONDITIONS[condition]
    start, dt = scheme.initial(exact), transport_step(scheme)
    options |= {"stepper": "ssprk3", "rng": 0, "max_bytes": MAX_BYTES}
    scheme.solve(start, dt, dt, **options)  # warm up
    for row, state in transport_history(scheme, start, final_time, dt, FRAMES, **options):
        error = scheme.relative_distance(state, scheme.initial(partial(exact, time=row["time"])))
        send(row | {"error": error, "picture": phase_space(scheme, state, row["time"])})
