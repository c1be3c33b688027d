"""The benchmarks of the library, and the targets that we hold them against.

`benchmark` times whole sums beside other libraries. `small_benchmark` times the calls that a solver
makes in its inner loop: small sums, norms, inner products, and long chains of ``+``.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import TooLargeError, Tucker, TuckerSum, paper, relative_error, round_sum
from .._support.threads import on_one_blas_thread
from ..problems.synthetic import cancelling_sum, decaying_sum, low_rank_sum, unrelated_sum
from .environment import mark_busy
from .measure import (
    Call,
    Row,
    compare_times,
    format_refusal,
    format_sizes,
    peak_bytes,
    time_in_turns,
    timed,
)
from .peers import PEERS, installed_peers
from .variants import round_by

Target = tuple[str, str, str, float, float]  # case, quantity, "≥" or "≤", target, measured

TOL = 1e-6
SMALL_TOL = 1e-5
# The number of terms, the mode size and the rank of each small sum, all at order 3.
SMALL_SIZES = (
    (1, 44, 4),
    (2, 44, 4),
    (2, 100, 8),
    (4, 64, 4),
    (7, 44, 4),
    (9, 100, 3),
    (3, 200, 12),
)
_CORE_OVER_TERMS = 100  # If the result is this much larger than the terms, writing it is the limit.
_TIMED_ONCE_SECONDS = 5  # a slower call is not repeated

_OURS = ("auto", "adaptive", "direct", "krp", "kron", "lazy")
_ALL = (*_OURS, *PEERS)
_SMALL = (*_OURS, "auto uncompiled", *PEERS)  # for the sums that `auto` runs in compiled code
_TRAINS = ("t3toolbox", "tntorch")  # the libraries that store a core as a tensor train
_LONG = tuple(name for name in _ALL if name != "tntorch tree")  # where the tree takes minutes

# For each workload, what makes its terms and which methods run on it. A method is left out only if
# it would take many minutes; and "textbook" on "paper", since Figure 1 times that as "literal".
WORKLOADS: dict[str, tuple[Callable[..., list[Tucker]], tuple[str, ...]]] = {
    "paper": (partial(low_rank_sum, 100), tuple(name for name in _LONG if name != "textbook")),
    "many": (partial(low_rank_sum, 4000), tuple(name for name in _LONG if name != "kron")),
    "decaying-40": (partial(decaying_sum, 40), _ALL),
    "decaying-400": (partial(decaying_sum, 400, n=2000), _LONG),
    "cancellation": (lambda rng: cancelling_sum(rng=rng)[0], _LONG),
    "d-1000": (partial(low_rank_sum, 1000), ("auto",)),
    "d-10000": (partial(low_rank_sum, 10000), ("auto",)),
    "small": (partial(decaying_sum, 9, n=100, rank=3, directions=5), _SMALL),
    "small-full": (unrelated_sum, _SMALL),
    "incompressible": (partial(unrelated_sum, 20, n=300, rank=5), (*_OURS, *_TRAINS, "textbook")),
    "tiny": (partial(unrelated_sum, 4, n=8), _SMALL),
    "high-order": (partial(unrelated_sum, 24, order=5, rank=1), ("auto", *_TRAINS, "textbook")),
}


def benchmark(
    workloads: Sequence[str] = tuple(WORKLOADS),
    *,
    trials: int = 15,
    seconds_each: float = 3.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Time our methods, the yardstick and the installed peers in turns, at ``tol=1e-6``.

    Returns a row per workload, method and trial. Every call is warmed up, except one that takes
    over 5 s, which is timed once.
    """
    if unknown := set(workloads) - set(WORKLOADS):
        raise ValueError(f"unknown workload {unknown.pop()!r}; choose from {', '.join(WORKLOADS)}")
    rows = []
    for name in workloads:
        make, methods = WORKLOADS[name]
        methods = tuple(m for m in methods if m not in PEERS or m in installed_peers())
        measured = _time_methods(make(rng=seed), methods, trials, seconds_each, seed)
        rows += [{"workload": name, **row} for row in measured]
    return pd.DataFrame(rows)


def yardstick(terms: Sequence[Tucker], ranks: Sequence[int]) -> None:
    """Stack each mode's factors, and multiply them three times by a thin matrix.

    Any sketch that reads the terms twice does this work, so its time shows what is left to gain.
    """
    for mode, rank in enumerate(ranks):
        stack = np.concatenate([term.factors[mode].T for term in terms])
        matrix = np.ones((stack.shape[1], rank + 10))
        for _ in range(3):
            np.matmul(stack, matrix)


@mark_busy
def _time_methods(
    terms: list[Tucker], methods: Sequence[str], trials: int, seconds_each: float, seed: int
) -> list[Row]:
    core = round_sum(terms, tol=TOL, rng=seed).core
    ranks = core.shape
    calls: dict[str, Call] = {"yardstick": partial(yardstick, terms, ranks)}
    if core.nbytes > sum(x.nbytes for x in terms) * _CORE_OVER_TERMS:
        calls["copy of core"] = core.copy
    facts: dict[str, Row] = {name: {"status": "ok"} for name in calls}
    times: dict[str, list[float]] = {}
    calls["yardstick"]()
    for method in methods:
        try:
            if method in PEERS:
                call, convert = PEERS[method](terms, TOL, ranks)
            else:
                call, convert = partial(round_by, method, terms, tol=TOL, rng=seed), None
            result, seconds = timed(call)
        except TooLargeError as error:
            facts[method], times[method] = {"status": format_refusal(error)}, [math.nan]
            continue
        z = convert(result) if convert else result
        facts[method] = {"status": "ok", "error": relative_error(terms, z)}
        facts[method]["ranks"] = format_sizes(z.ranks)
        if method == "auto":
            facts[method]["memory_share"] = peak_bytes(call) / sum(x.nbytes for x in terms)
        if seconds > _TIMED_ONCE_SECONDS:
            times[method] = [seconds]
        else:
            calls[method] = call
    times |= time_in_turns(calls, trials, seconds_each)
    return [
        {"method": method, "trial": trial, "seconds": seconds, **fact}
        for method, fact in facts.items()
        for trial, seconds in enumerate(times[method])
    ]


def within_tolerance(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of a `benchmark` that ran and did not miss the tolerance."""
    return runs[(runs["status"] == "ok") & ~(runs["error"] > TOL)]


def benchmark_targets(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the main ratios of a `benchmark`. A rival counts only if it met the tolerance."""
    valid = within_tolerance(runs)
    times = valid.groupby(["workload", "method"])["seconds"].median().to_dict()

    def best(workload: str, *methods: str) -> float:
        return min(
            (times[workload, m] for m in methods if (workload, m) in times), default=math.nan
        )

    def over(workload: str, slow: str | Sequence[str], fast: str | Sequence[str]) -> float:
        sides = [[side] if isinstance(side, str) else side for side in (slow, fast)]
        return best(workload, *sides[0]) / best(workload, *sides[1])

    growth = best("d-10000", "auto") / best("d-1000", "auto")
    share = valid[valid["workload"].isin(["d-1000", "d-10000"])]["memory_share"].max()
    rows = [
        ("paper", "lazy / krp", "≥", 100, over("paper", "lazy", "krp")),
        ("paper", "kron / krp", "≤", 2, over("paper", "kron", "krp")),
        ("paper", "auto / yardstick", "≤", 1.5, over("paper", "auto", "yardstick")),
        ("paper", "fastest peer / auto", "≥", 100, over("paper", list(PEERS), "auto")),
        ("many", "auto / yardstick", "≤", 1.5, over("many", "auto", "yardstick")),
        ("many", "krp / auto", "≥", 20, over("many", "krp", "auto")),
        ("decaying-40", "fastest peer / auto", "≥", 100, over("decaying-40", list(PEERS), "auto")),
        ("decaying-40", "auto / yardstick", "≤", 3, over("decaying-40", "auto", "yardstick")),
        ("decaying-400", "auto / yardstick", "≤", 1.5, over("decaying-400", "auto", "yardstick")),
        ("cancellation", "krp / auto", "≥", 20, over("cancellation", "krp", "auto")),
        ("high-order", "auto / copy of core", "≤", 6, over("high-order", "auto", "copy of core")),
        ("d-10000", "auto / auto at d-1000", "≤", 12, growth),
        ("d-1000, d-10000", "work space / input", "≤", 0.5, share),
    ]
    for name in ("small", "small-full", "incompressible"):
        rows.append((name, "auto / our fastest", "≤", 1.25, over(name, "auto", _OURS[1:])))
    return targets_table(rows)


def targets_table(rows: Sequence[Target]) -> pd.DataFrame:
    """Tabulate (case, quantity, sign, target, measured), leaving out what was not measured."""
    cells = []
    for case, quantity, sign, target, value in rows:
        if not math.isnan(value):
            is_met = value >= target if sign == "≥" else value <= target
            cells.append((case, quantity, f"{sign} {target:g}", value, bool(is_met)))
    return pd.DataFrame(cells, columns=["case", "quantity", "target", "measured", "met"])


def small_benchmark(trials: int = 21, seed: int = 0) -> pd.DataFrame:
    """Time calls of the size that a solver makes beside plain NumPy, on one thread.

    The rival, "textbook", is the plain NumPy of `tuckerlab.paper`, which checks no argument. Our
    side is the public call, with all of its checks.
    """
    return targets_table(on_one_blas_thread(partial(_time_small_calls, trials, seed)))


def _time_small_calls(trials: int, seed: int) -> list[Target]:
    rows = [_time_small_sum(*size, trials, seed) for size in SMALL_SIZES]
    mean = statistics.geometric_mean(row[-1] for row in rows)
    rows.append(("all seven, geometric mean", "textbook / round_sum", "≥", 5, mean))
    return [*rows, *_time_norm_and_inner(trials, seed), *_time_long_sums(trials, seed)]


def _time_small_sum(d: int, n: int, rank: int, trials: int, seed: int) -> Target:
    terms = decaying_sum(d, n=n, rank=rank, decay=0.4, directions=30, rng=seed)
    theirs = partial(paper.lazy_sum, [(x.core, x.factors) for x in terms], SMALL_TOL)
    ours = partial(round_sum, terms, tol=SMALL_TOL)
    if max(relative_error(terms, z) for z in (ours(), Tucker(*theirs()))) > SMALL_TOL:
        raise ArithmeticError("a sum of the benchmark missed its tolerance")
    case, ratio = compare_times(f"d = {d}, n = {n}, rank {rank}", theirs, ours, trials)
    return case, "textbook / round_sum", "≥", 3, ratio


def _time_norm_and_inner(trials: int, seed: int) -> list[Target]:
    x, y = unrelated_sum(2, n=44, rank=4, rng=seed)
    a, b = (x.core, x.factors), (y.core, y.factors)
    rows: list[Target] = []
    rivals: dict[str, tuple[Call, Call]] = {
        "x.norm()": (partial(paper.norm, a), x.norm),
        "x.inner(y)": (partial(paper.inner, a, b), partial(x.inner, y)),
    }
    for name, (theirs, ours) in rivals.items():
        case, ratio = compare_times("n = 44, rank 4", theirs, ours, trials)
        rows.append((case, f"textbook / {name}", "≥", 3, ratio))
    return rows


def _time_long_sums(trials: int, seed: int) -> list[Target]:
    terms = unrelated_sum(8000, n=44, rank=4, rng=seed)

    def chain(some: list[Any]) -> Any:
        total: Any = sum(some)
        return total.terms  # + only links its operands, so time the listing of the terms too

    long, short = partial(chain, terms), partial(chain, terms[:500])
    chains, growth = compare_times("8,000 and 500 terms", long, short, trials)
    s, t = TuckerSum(terms[:1000]), TuckerSum(terms[1000:2000])
    sums, cost = compare_times("1,000 terms, n = 44, rank 4", partial(s.inner, t), s.norm, trials)
    return [
        (chains, "sum(terms), long / short, per term", "≤", 1.5, growth / 16),
        (sums, "s.inner(t) / s.norm()", "≤", 3, cost),
    ]
