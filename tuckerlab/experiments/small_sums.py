"""The benchmark of solver-sized work: small sums, norms, inner products, and long chains of +."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from .._resources import on_one_blas_thread
from ..problems.synthetic import decaying_sum, unrelated_sum
from ..rounding import relative_error, round_sum
from ..tucker import Tucker, TuckerSum
from . import textbook
from .measure import interleaved, timed
from .speed import Target, targets_table
from .summaries import seconds

TOL = 1e-5
# Terms, mode size and rank, all at order 3.
SIZES = ((1, 44, 4), (2, 44, 4), (2, 100, 8), (4, 64, 4), (7, 44, 4), (9, 100, 3), (3, 200, 12))
_SHORTEST_TURN = 0.003  # seconds; a quicker call is repeated
_SECONDS_EACH = 3.0

Call = Callable[[], Any]


def small_benchmark(trials: int = 21, seed: int = 0) -> pd.DataFrame:
    """Hold solver-sized calls against their targets, on one thread.

    The rival is `textbook`, plain NumPy with no checks; ours are the public calls with theirs.
    """
    return targets_table(on_one_blas_thread(partial(_all_cases, trials, seed)))


def _all_cases(trials: int, seed: int) -> list[Target]:
    rows = [_small_sum(*size, trials, seed) for size in SIZES]
    mean = statistics.geometric_mean(row[-1] for row in rows)
    rows.append(("all seven, geometric mean", "textbook / round_sum", "≥", 5, mean))
    return [*rows, *_norm_and_inner(trials, seed), *_long_sums(trials, seed)]


def _small_sum(d: int, n: int, rank: int, trials: int, seed: int) -> Target:
    terms = decaying_sum(d, n=n, rank=rank, decay=0.4, directions=30, rng=seed)
    theirs = partial(textbook.round_sum, [(x.core, x.factors) for x in terms], TOL)
    ours = partial(round_sum, terms, tol=TOL)
    if max(relative_error(terms, z) for z in (ours(), Tucker(*theirs()))) > TOL:
        raise ArithmeticError("a sum of the benchmark missed its tolerance")
    case, ratio = _race(f"d = {d}, n = {n}, rank {rank}", theirs, ours, trials)
    return case, "textbook / round_sum", "≥", 3, ratio


def _norm_and_inner(trials: int, seed: int) -> list[Target]:
    x, y = unrelated_sum(2, n=44, rank=4, rng=seed)
    a, b = (x.core, x.factors), (y.core, y.factors)
    rows: list[Target] = []
    rivals: dict[str, tuple[Call, Call]] = {
        "x.norm()": (partial(textbook.norm, a), x.norm),
        "x.inner(y)": (partial(textbook.inner, a, b), partial(x.inner, y)),
    }
    for name, (theirs, ours) in rivals.items():
        case, ratio = _race("n = 44, rank 4", theirs, ours, trials)
        rows.append((case, f"textbook / {name}", "≥", 3, ratio))
    return rows


def _long_sums(trials: int, seed: int) -> list[Target]:
    terms = unrelated_sum(8000, n=44, rank=4, rng=seed)

    def chain(some: list[Any]) -> Any:
        total: Any = sum(some)
        return total.terms  # asking for the terms includes the work that + puts off

    long, short = partial(chain, terms), partial(chain, terms[:500])
    chains, growth = _race("8,000 and 500 terms", long, short, trials)
    s, t = TuckerSum(terms[:1000]), TuckerSum(terms[1000:2000])
    sums, cost = _race("1,000 terms, n = 44, rank 4", partial(s.inner, t), s.norm, trials)
    return [
        (chains, "sum(terms), long / short, per term", "≤", 1.5, growth / 16),
        (sums, "s.inner(t) / s.norm()", "≤", 3, cost),
    ]


def _race(case: str, first: Call, second: Call, trials: int) -> tuple[str, float]:
    """Return the case with the median times of both calls, and the first over the second."""
    runs, counts = {}, {}
    for name, call in (("first", first), ("second", second)):
        call()
        counts[name] = max(1, round(_SHORTEST_TURN / timed(call)[1]))
        runs[name] = partial(_repeat, call, counts[name])
    times = interleaved(runs, trials, _SECONDS_EACH)
    slow, fast = (statistics.median(times[name]) / counts[name] for name in runs)
    return f"{case} ({seconds(slow)} / {seconds(fast)})", slow / fast


def _repeat(call: Call, count: int) -> None:
    for _ in range(count):
        call()
