"""The summation benchmark: fixed workloads, a yardstick, the peers, and our targets."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._support.memory import TooLargeError
from ..problems.synthetic import cancelling_sum, decaying_sum, low_rank_sum, unrelated_sum
from ..rounding import relative_error, round_sum
from ..tucker import Tucker
from .contention import mark_busy
from .measure import Row, format_sizes, interleaved, peak_bytes, refusal, timed
from .peers import PEERS, installed_peers
from .variants import round_by

Target = tuple[str, str, str, float, float]

TOL = 1e-6
_OURS = ("auto", "adaptive", "direct", "krp", "kron", "lazy")
_ALL = (*_OURS, *PEERS)
_SMALL = (*_OURS, "auto uncompiled", *PEERS)  # where `auto` runs compiled
_TRAINS = ("t3toolbox", "tntorch")
_LONG = tuple(name for name in _ALL if name != "tntorch tree")  # too slow on long modes

# The terms, and who runs on them. Left out are only those that would take many minutes, and
# the textbook on "paper", which Figure 1 times as its literal baseline.
WORKLOADS: dict[str, tuple[Callable[..., list[Tucker]], tuple[str, ...]]] = {
    "paper": (partial(low_rank_sum, 100), tuple(name for name in _LONG if name != "textbook")),
    "many": (partial(low_rank_sum, 4000), tuple(name for name in _LONG if name != "kron")),
    "decaying-40": (partial(decaying_sum, 40), _ALL),
    "decaying-400": (partial(decaying_sum, 400, n=2000), _LONG),
    "cancellation": (lambda rng: cancelling_sum(rng=rng)[0], _ALL),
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
        measured = _measure(make(rng=seed), methods, trials, seconds_each, seed)
        rows += [{"workload": name, **row} for row in measured]
    return pd.DataFrame(rows)


def yardstick(terms: Sequence[Tucker], ranks: Sequence[int]) -> None:
    """Do the bulk of any two-pass sketch: stack each mode's factors, and multiply three times."""
    for mode, rank in enumerate(ranks):
        stack = np.concatenate([term.factors[mode].T for term in terms])
        matrix = np.ones((stack.shape[1], rank + 10))
        for _ in range(3):
            np.matmul(stack, matrix)


@mark_busy
def _measure(
    terms: list[Tucker], methods: Sequence[str], trials: int, seconds_each: float, seed: int
) -> list[Row]:
    ranks = round_sum(terms, tol=TOL, rng=seed).ranks
    calls: dict[str, Callable[[], Any]] = {"yardstick": partial(yardstick, terms, ranks)}
    facts: dict[str, Row] = {"yardstick": {"status": "ok"}}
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
            facts[method], times[method] = {"status": refusal(error)}, [math.nan]
            continue
        z = convert(result) if convert else result
        facts[method] = {"status": "ok", "error": relative_error(terms, z)}
        facts[method]["ranks"] = format_sizes(z.ranks)
        if method == "auto":
            facts[method]["memory_share"] = peak_bytes(call) / sum(x.nbytes for x in terms)
        if seconds > 5:
            times[method] = [seconds]
        else:
            calls[method] = call
    times |= interleaved(calls, trials, seconds_each)
    return [
        {"method": method, "trial": trial, "seconds": seconds, **fact}
        for method, fact in facts.items()
        for trial, seconds in enumerate(times[method])
    ]


def within_tolerance(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of a `benchmark` that ran and did not miss the tolerance."""
    return runs[(runs["status"] == "ok") & ~(runs["error"] > TOL)]


def benchmark_targets(runs: pd.DataFrame) -> pd.DataFrame:
    """Hold a `benchmark` against the targets. A rival counts only if it met the tolerance."""
    valid = within_tolerance(runs)
    times = valid.groupby(["workload", "method"])["seconds"].median().to_dict()

    def best(workload: str, *methods: str) -> float:
        return min(
            (times[workload, m] for m in methods if (workload, m) in times), default=math.nan
        )

    def over(workload: str, slow: str | Sequence[str], fast: str | Sequence[str]) -> float:
        sides = [[side] if isinstance(side, str) else side for side in (slow, fast)]
        return best(workload, *sides[0]) / best(workload, *sides[1])

    share = valid[valid["workload"].isin(["d-1000", "d-10000"])]["memory_share"].max()
    rows = [
        ("paper", "lazy / krp", "≥", 100, over("paper", "lazy", "krp")),
        ("paper", "kron / krp", "≤", 2, over("paper", "kron", "krp")),
        ("paper", "auto / yardstick", "≤", 3, over("paper", "auto", "yardstick")),
        ("paper", "fastest peer / auto", "≥", 30, over("paper", list(PEERS), "auto")),
        ("many", "auto / yardstick", "≤", 1.5, over("many", "auto", "yardstick")),
        ("many", "krp / auto", "≥", 20, over("many", "krp", "auto")),
        ("decaying-40", "fastest peer / auto", "≥", 100, over("decaying-40", list(PEERS), "auto")),
        ("decaying-400", "auto / yardstick", "≤", 2, over("decaying-400", "auto", "yardstick")),
        ("cancellation", "krp / auto", "≥", 20, over("cancellation", "krp", "auto")),
        (
            "d-10000",
            "auto / auto at d-1000",
            "≤",
            12,
            best("d-10000", "auto") / best("d-1000", "auto"),
        ),
        ("d-1000, d-10000", "work space / input", "≤", 0.5, share),
    ]
    for name in ("small", "small-full", "incompressible"):
        rows.append((name, "auto / our fastest", "≤", 1.25, over(name, "auto", _OURS[1:])))
    return targets_table(rows)


def targets_table(rows: Sequence[Target]) -> pd.DataFrame:
    """Tabulate (case, quantity, sign, target, measured), leaving out what was not measured."""
    return pd.DataFrame(
        [
            (
                case,
                quantity,
                f"{sign} {target:g}",
                value,
                bool(value >= target if sign == "≥" else value <= target),
            )
            for case, quantity, sign, target, value in rows
            if not math.isnan(value)
        ],
        columns=["case", "quantity", "target", "measured", "met"],
    )
