"""Figures 3 and 4: the cookie problem."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import Iteration, Solution, TooLargeError, Tucker
from .._support.messages import collect_warnings
from ..problems.cookie import CookieProblem, field_at, mean_and_deviation
from .environment import mark_busy, resume_or_measure
from .measure import Row, format_refusal, format_sizes, median_times, peak_bytes, timed
from .speed import targets_table
from .variants import variant

# The paper's settings, except for `final_tol`. Algorithm 6 rounds the solution at `tol`, but that
# leaves a true residual far above the one that the paper plots.
PAPER_SETTINGS: dict[str, Any] = {"tol": 1e-5, "maxiter": 20, "inner_tol": 1e-7, "final_tol": 1e-7}


class _OverBudgetError(Exception):
    """A solve has taken longer than its case may."""


def cookie_timings(
    problem: CookieProblem,
    samples: Sequence[int] = (8, 16, 32, 64, 128),
    methods: Sequence[str] = ("lazy", "kron", "krp", "direct", "auto"),
    *,
    trials: int = 3,
    budget_seconds: float = 240.0,
    seed: int = 0,
    cache: Path | None = None,
    repeat_seconds: float = math.inf,
    **options: Any,
) -> pd.DataFrame:
    """Measure Figure 4: a row per number of samples, method, trial and iteration.

    Rows hold the iteration's ``estimate`` and ranks (``rank_0``, ...). The last row of a solve
    has ``final`` set, and adds its ``seconds``, true ``residual`` and largest ``ranks``.

    Every method gets `budget_seconds` for a case. A solve that takes longer, or that outgrows the
    memory, says so in ``status`` and has no time. Further trials run while they fit in the budget
    and in `repeat_seconds`. Finished cases are saved in `cache`.
    `options` change `PAPER_SETTINGS`; the column ``relax`` repeats that option of `gmres`.
    """
    options, rows = PAPER_SETTINGS | options, []
    for method in methods:  # warm up
        _solve(problem, 4, method, maxiter=3, rng=seed)
    for count in samples:
        for method in methods:
            case: Row = {"samples": count, "method": method, "trials": trials, "seed": seed}
            case |= {"budget": budget_seconds, "repeat": repeat_seconds, "options": options}
            measure = partial(_time_solves, problem, **case)
            rows += resume_or_measure(cache, case | {"system": _fingerprint(problem)}, measure)
    sizes = {"parameters": problem.parameters, "unknowns": len(problem.b)}
    return pd.DataFrame(rows).assign(relax=options.get("relax", True), **sizes)


def _solve(problem: CookieProblem, samples: int, name: str, **options: Any) -> Solution:
    with collect_warnings(UserWarning):  # The rows give the true residual.
        return problem.solve(samples, method=variant(name), **options)


@mark_busy
def _time_solves(
    problem: CookieProblem, samples: int, method: str, trials: int, seed: int, budget: float,
    repeat: float, options: dict[str, Any],
) -> list[Row]:  # fmt: skip
    def watch(step: Iteration) -> None:
        if step.seconds > budget:
            raise _OverBudgetError(f"over {budget:g} s: at iteration {step.iteration}")

    rows: list[Row] = []
    spent = 0.0
    for trial in range(trials):
        case = {"samples": samples, "method": method, "trial": trial, "status": "ok"}
        try:
            result, seconds = timed(
                _solve, problem, samples, method, rng=[seed, trial], callback=watch, **options
            )
            if isinstance(result.error, TooLargeError):
                raise result.error
            if seconds > budget:
                raise _OverBudgetError(f"over {budget:g} s: after the last iteration")
        except (TooLargeError, _OverBudgetError) as error:
            status = format_refusal(error) if isinstance(error, TooLargeError) else str(error)
            return rows or [case | {"status": status, "final": True}]
        rows += [case | iteration_row(step) | {"final": False} for step in result.history]
        largest = np.max([step.ranks for step in result.history], axis=0).tolist()
        rows[-1] |= {"final": True, "seconds": seconds, "residual": result.residual}
        rows[-1] |= {"iterations": len(result.history), "ranks": format_sizes(largest)}
        rows[-1]["max_rank"] = max(largest)
        spent += seconds
        if spent + seconds > min(budget, repeat):
            break
    return rows


def iteration_row(step: Iteration) -> Row:
    """Return an iteration as a row of a table."""
    ranks = {f"rank_{mode}": rank for mode, rank in enumerate(step.ranks)}
    return {"iteration": step.iteration, "estimate": step.residual, **ranks}


def _fingerprint(problem: CookieProblem) -> str:
    """Return a hash of the system, so that a saved case is reused for the same matrices only."""
    digest = hashlib.sha256(problem.b.tobytes())
    for matrix in problem.matrices:
        for part in (matrix.data, matrix.indices, matrix.indptr):
            digest.update(part.tobytes())
    return digest.hexdigest()


def cookie_mesh(problem: CookieProblem) -> pd.DataFrame:
    """Return Figure 3: the corners of each triangle, and its ``region`` (0 outside the discs)."""
    if problem.mesh is None:
        raise ValueError("loaded matrices come with no mesh; use CookieProblem.assemble")
    corners = problem.mesh.points[problem.mesh.triangles].reshape(-1, 6).round(4)
    table = pd.DataFrame(corners, columns=["x0", "y0", "x1", "y1", "x2", "y2"])
    return table.assign(region=problem.mesh.regions)


def cookie_fields(
    problem: CookieProblem, x: Tucker, points: Sequence[Sequence[float]], statistics: bool = True
) -> pd.DataFrame:
    """Return per mesh node the temperature at each of `points`, and its mean and deviation."""
    if problem.mesh is None:
        raise ValueError("loaded matrices come with no mesh; use CookieProblem.assemble")
    fields = {f"ξ = ({', '.join(f'{v:g}' for v in xi)})": field_at(x, xi) for xi in points}
    if statistics:
        fields["mean"], fields["standard deviation"] = mean_and_deviation(x)
    table = pd.DataFrame(problem.mesh.points, columns=["x", "y"])
    return table.join(pd.DataFrame(fields, index=problem.mesh.interior)).fillna(0.0)


def cookie_benchmark(
    problem: CookieProblem, with_four: CookieProblem, *, seed: int = 0, cache: Path | None = None
) -> pd.DataFrame:
    """Measure the time and memory of the default solver, at a true residual of 1e-5.

    `with_four` is the same problem with P = 4. The cost of solving every parameter point by
    sparse LU is an estimate: the mean of 200 random points, times their number.
    """

    def solve(samples: int, on: CookieProblem = problem) -> float:
        result = on.solve(samples, tol=1e-5, rng=seed)
        return result.residual if result.converged else math.inf

    def measure() -> list[Row]:
        memory = peak_bytes(solve, 128) / 1e6
        times = median_times({str(n): partial(solve, n) for n in (32, 128)}, 5, 30)
        auto = {int(n): seconds for n, seconds in times.items()}
        points = np.random.default_rng(seed).uniform(1, 10, (200, problem.parameters))
        each = timed(lambda: [problem.solve_at(xi) for xi in points])[1] / len(points)
        every = each * 128**problem.parameters
        residual, seconds = timed(solve, 128, on=with_four)
        case = f"N = 128 (auto: {auto[128]:.1f} s)"
        rows = [
            (case, "true residual", "≤", 1e-5, solve(128)),
            (case, "auto / auto at N = 32", "≤", 1.5, auto[128] / auto[32]),
            (case, "peak memory of arrays, MB", "≤", 500, memory),
            (
                case,
                f"sparse LU at every point (estimate: {each * 1e3:.1f} ms each) / auto",
                "≥",
                1000,
                every / auto[128],
            ),
            (f"P = 4, N = 128 (auto: {seconds:.0f} s)", "true residual", "≤", 1e-5, residual),
        ]
        return list(targets_table(rows).to_dict("records"))

    case = {"benchmark": [_fingerprint(problem), _fingerprint(with_four)], "seed": seed}
    return pd.DataFrame(resume_or_measure(cache, case, measure))
