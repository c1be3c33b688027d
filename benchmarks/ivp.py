"""`solve_ivp`: its true errors, and its time beside explicit steps and a dense integrator."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
from ivp_cases import Problem, dense_solution, problems, rotation

from tuckerlab import KroneckerOperator, Tucker, solve_ivp
from tuckerlab.experiments.measure import format_seconds, median_times, timed

GOAL = 1e-5  # the relative error at which the methods are compared
TOLERANCES = [digit / 10**power for power in range(3, 10) for digit in (7, 5, 3, 2, 1)]


def accuracy() -> pd.DataFrame:
    """Give each problem's largest error at two times, over `rtol`, and the calls of f."""
    rows = []
    for name, problem in problems(24).items():
        times, row = np.array([0.4, 1]) * problem.final_time, {"problem": name}
        expected = dense_solution(problem, times)
        for rtol in 1e-3, 1e-5, 1e-8:
            result = _solve(problem, rtol, times)
            error = max(
                _error(y.to_dense(), own) for y, own in zip(result.y, expected, strict=True)
            )
            row[f"rtol = {rtol:.0e}"] = f"{error / rtol:.3f} ({result.nfev:,})"
        rows.append(row)
    return pd.DataFrame(rows)


def _solve(problem: Problem, rtol: float, times: Any = None) -> Any:
    options = {"linear": problem.linear, "rtol": rtol, "t_eval": times, "rng": 0}
    return solve_ivp(problem.on_tensors, (0, problem.final_time), problem.y0, **options)


def _error(found: Any, expected: Any) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def ssp_rk3(problem: Problem, tol: float) -> Tucker:
    """Take the longest stable steps of SSP-RK3, which is stable on the real axis down to −2.51."""
    (matrix, *_), y = problem.linear, problem.y0
    diffusion = KroneckerOperator(
        [[matrix, None, None], [None, matrix, None], [None, None, matrix]]
    )
    steps = math.ceil(problem.final_time * 3 * abs(matrix).sum(axis=1).max() / 2.51)
    h = problem.final_time / steps
    for _ in range(steps):
        old = y
        for keep in 0, 3 / 4, 1 / 3:
            euler = y + h * (diffusion @ y + problem.f(0, y))
            y = (keep * old + (1 - keep) * euler if keep else euler).round(tol, rng=0)
    return y


def dense_lawson(problem: Problem, y: Any, steps: int) -> Any:
    """Take classical Runge-Kutta steps with an integrating factor, on a full array."""
    h, f = problem.final_time / steps, partial(problem.f, 0)
    exponential = scipy.linalg.expm(h / 2 * problem.linear[0].toarray())

    def half(u: Any) -> Any:
        """Each product acts on the first axis, and moves it to the end."""
        shape = u.shape
        for size in shape:
            u = u.reshape(size, -1).T @ (exponential.T if size > 1 else np.eye(1))
        return u.reshape(shape)

    for _ in range(steps):
        middle, k1 = half(y), half(f(y))
        k2 = f(middle + h / 2 * k1)
        k3 = f(middle + h / 2 * k2)
        k4 = f(half(middle + h * k3))
        y = half(middle + h / 6 * (k1 + 2 * (k2 + k3))) + h / 6 * k4
    return y


def _cheapest(settings: Iterable[Any], error: Callable[[Any], float]) -> Any:
    return next(own for own in settings if error(own) <= GOAL)


def speed() -> pd.DataFrame:
    """Time each method at its loosest setting that reaches the `GOAL`, on the rotation at 256³."""
    problem = rotation(256)
    # The solution is a function of x and y times one of z, so a single plane gives the reference.
    *across, z = problem.y0.factors
    plane = problem._replace(y0=Tucker([[[1]]], [*across, [[1]]]), linear=problem.linear[:2])
    (slab,) = dense_solution(plane, [problem.final_time])
    expected = slab * (scipy.linalg.expm(problem.linear[2].toarray()) @ z).ravel()

    rtol = _cheapest(TOLERANCES, lambda own: _error(_solve(problem, own).y[0].to_dense(), expected))
    tol = _cheapest(TOLERANCES, lambda own: _error(ssp_rk3(problem, own).to_dense(), expected))
    start = plane.y0.to_dense()
    steps = _cheapest(range(1, 100), lambda own: _error(dense_lawson(plane, start, own), slab))
    calls = {
        f"`solve_ivp` at `rtol={rtol:.0e}`": lambda: _solve(problem, rtol).y[0],
        f"SSP-RK3, rounded at `tol={tol:.0e}`": partial(ssp_rk3, problem, tol),
    }
    times = median_times(calls, 21, seconds_each=10)
    errors = {name: _error(call().to_dense(), expected) for name, call in calls.items()}
    name = f"dense exponential integrator, {steps} steps"
    found, times[name] = timed(partial(dense_lawson, problem, problem.y0.to_dense(), steps))
    errors[name], ours = _error(found, expected), next(iter(times.values()))
    return pd.DataFrame(
        {"method": name, "error": f"{errors[name]:.1e}", "time": format_seconds(seconds)}
        | {"over that of `solve_ivp`": f"{seconds / ours:,.1f}"}
        for name, seconds in times.items()
    )
