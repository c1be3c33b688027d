"""The benchmark of solver-sized work: small sums, norms, inner products, and long chains of +."""

from __future__ import annotations

import statistics
from functools import partial
from typing import Any

import pandas as pd

from .._support.threads import on_one_blas_thread
from ..problems.synthetic import decaying_sum, unrelated_sum
from ..rounding import relative_error, round_sum
from ..tucker import Tucker, TuckerSum
from . import textbook
from .racing import Call, race
from .speed import Target, targets_table

TOL = 1e-5
# Terms, mode size and rank, all at order 3.
SIZES = ((1, 44, 4), (2, 44, 4), (2, 100, 8), (4, 64, 4), (7, 44, 4), (9, 100, 3), (3, 200, 12))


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
    case, ratio = race(f"d = {d}, n = {n}, rank {rank}", theirs, ours, trials)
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
        case, ratio = race("n = 44, rank 4", theirs, ours, trials)
        rows.append((case, f"textbook / {name}", "≥", 3, ratio))
    return rows


def _long_sums(trials: int, seed: int) -> list[Target]:
    terms = unrelated_sum(8000, n=44, rank=4, rng=seed)

    def chain(some: list[Any]) -> Any:
        total: Any = sum(some)
        return total.terms  # asking for the terms includes the work that + puts off

    long, short = partial(chain, terms), partial(chain, terms[:500])
    chains, growth = race("8,000 and 500 terms", long, short, trials)
    s, t = TuckerSum(terms[:1000]), TuckerSum(terms[1000:2000])
    sums, cost = race("1,000 terms, n = 44, rank 4", partial(s.inner, t), s.norm, trials)
    return [
        (chains, "sum(terms), long / short, per term", "≤", 1.5, growth / 16),
        (sums, "s.inner(t) / s.norm()", "≤", 3, cost),
    ]
