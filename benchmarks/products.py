"""The speed and the reliability of elementwise products."""

import itertools
import math
import operator
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from product_cases import FAMILIES, ORDERS, hard_product, inverse_powers, moments, smooth

from tuckerlab import TooLargeError, Tucker, paper, relative_error, round_sum
from tuckerlab._support.threads import on_one_blas_thread
from tuckerlab.experiments import peers, summaries
from tuckerlab.experiments.hard_sums import TOLERANCES, excess_rank, expand, round_and_check
from tuckerlab.experiments.measure import (
    Call,
    compare_times,
    format_seconds,
    median_times,
    peak_bytes,
)
from tuckerlab.experiments.speed import SMALL_SIZES, SMALL_TOL, Target, targets_table
from tuckerlab.problems.synthetic import decaying_sum

TRIALS = 108  # per family: three at each order and tolerance
TOL, FLUX_TOL = 1e-8, 1e-3
_SECONDS_EACH = 4.0


def textbook_product(x: paper.Tensor, y: paper.Tensor) -> paper.Tensor:
    """Form the Kronecker product of the cores, and the products of all pairs of columns."""
    factors = [(u[:, :, None] * v[:, None]).reshape(len(u), -1) for u, v in zip(x[1], y[1])]
    return np.kron(x[0], y[0]), factors


def _adapt_textbook(operands: Sequence[Tucker], tol: float, ranks: Sequence[int]) -> peers.Adapter:
    x, y = operands
    peers.require_room(math.prod((x * y).ranks))
    theirs = (x.core, x.factors), (y.core, y.factors)
    return lambda: paper.tucker_rounding(textbook_product(*theirs), tol), lambda z: Tucker(*z)


# These multiply two tensors. The other libraries can do that only with dense arrays.
PRODUCT_PEERS: dict[str, peers.Peer] = {
    "textbook": _adapt_textbook,
    "t3toolbox": partial(peers.adapt_t3toolbox, combine=operator.mul),
    "tntorch": partial(peers.adapt_tntorch, combine=operator.mul),
}


def product_reliability(
    methods: Sequence[str] = ("auto", "adaptive"),
    families: Sequence[str] = tuple(FAMILIES),
    *,
    trials: int = 6,
    seed: int = 0,
) -> pd.DataFrame:
    """Round `trials` hard products of each family, and check them against dense arrays.

    The trials cycle through the orders 1 to 6, and through tolerances from 1e-2 to 1e-12. The
    columns are those of `reliability`.
    """
    rows = []
    for family, trial in itertools.product(families, range(trials)):
        usable = [tol for tol in TOLERANCES if family != "float32" or tol >= 1e-6]
        cycle, place = divmod(trial, len(ORDERS))
        tol = usable[(cycle + place) % len(usable)]
        formula, operands = hard_product(
            family, tol, ORDERS[place], [seed, trial, *family.encode()]
        )
        dense = formula(*map(expand, operands))
        reference = Tucker.from_dense(dense, tol / 2).ranks
        for method in methods:
            z, row = round_and_check(formula(*operands), dense, method, tol, rng=[seed, trial, 1])
            rows.append({"family": family, "trial": trial, **row} | excess_rank(z, reference))
    return pd.DataFrame(rows)


def reliability() -> pd.DataFrame:
    """Sum up the trials of every family."""
    return summaries.reliability(product_reliability(trials=TRIALS))


def speed(trials: int = 21, seed: int = 0) -> pd.DataFrame:
    """Hold products and `conserve` against their targets. The rivals take minutes.

    The rivals are plain NumPy, the peers that are installed, and our own ``method="direct"``. All
    of them form the product. Small cases run on one thread.
    """
    rng = np.random.default_rng(seed)
    first = inverse_powers()
    middle, large = ([smooth(n, rank, rng) for _ in "xy"] for n, rank in ((1000, 20), (2000, 40)))
    rows = [
        *_against_peers("ranks 14 and 12, n = 400", first, 25, trials),
        *_against_peers("smooth, r = 20, n = 1,000", middle, 100, trials),
        *_growth(large, middle, trials),
        *on_one_blas_thread(lambda: [_flux(rng, trials), *_conserving(seed, trials)]),
    ]
    return targets_table(rows)


def _ours(operands: Sequence[Tucker], method: str = "auto") -> Call:
    x, y = operands
    return lambda: (x * y).round(TOL, method=method)


def _require_within(exact: Any, z: Tucker, tol: float) -> None:
    if relative_error(exact, z) > tol:
        raise ArithmeticError("a product of the benchmark missed its tolerance")


def _against_peers(case: str, operands: list[Tucker], target: float, trials: int) -> list[Target]:
    exact, runs = operands[0] * operands[1], {"auto": _ours(operands)}
    _require_within(exact, ours := runs["auto"](), TOL)
    rivals: dict[str, Any] = {"direct": lambda *_: (_ours(operands, "direct"), lambda z: z)}
    rivals |= {
        name: peer for name, peer in PRODUCT_PEERS.items() if name in peers.installed_peers()
    }
    errors = {}
    for name, rival in rivals.items():
        with suppress(TooLargeError):
            run, convert = rival(operands, TOL, ours.ranks)
            errors[name], runs[name] = relative_error(exact, convert(run())), run
    medians = median_times(runs, trials, _SECONDS_EACH)
    return [
        (
            f"{case} ({format_seconds(medians[name])} / {format_seconds(medians['auto'])})",
            f"{name}{' (missed tol)' * (error > TOL)} / auto",
            "≥",
            target,
            medians[name] / medians["auto"],
        )
        for name, error in errors.items()
    ]


def _growth(large: list[Tucker], middle: list[Tucker], trials: int) -> list[Target]:
    _require_within(large[0] * large[1], _ours(large)(), TOL)
    name = "smooth, r = 40, n = 2,000"
    case, ratio = compare_times(name, _ours(large), _ours(middle), trials)
    return [
        (case, "auto / auto at r = 20", "≤", 25, ratio),
        (name, "peak memory of arrays, MB", "≤", 500, peak_bytes(_ours(large)) / 1e6),
    ]


def _flux(rng: np.random.Generator, trials: int) -> Target:
    a, b, w, v = (smooth(44, rank, rng) for rank in (4, 4, 4, 2))
    pa, pb, pw, pv = ((x.core, x.factors) for x in (a, b, w, v))

    def theirs() -> paper.Tensor:
        mean = textbook_product(paper.formal_sum([pa, pb]), pv)
        jump = textbook_product(paper.formal_sum([(-pa[0], pa[1]), pb]), pw)
        return paper.lazy_sum([mean, jump], FLUX_TOL)

    def ours() -> Any:
        return ((a + b) * v - (a - b) * w).round(FLUX_TOL)

    for z in ours(), Tucker(*theirs()):
        _require_within((a + b) * v - (a - b) * w, z, FLUX_TOL)
    case, ratio = compare_times("flux", theirs, ours, trials)
    return case, "textbook / auto", "≥", 15, ratio


def _conserving(seed: int, trials: int) -> list[Target]:
    rows: list[Target] = []
    for d, n, rank in SMALL_SIZES:
        terms = decaying_sum(d, n=n, rank=rank, decay=0.4, directions=30, rng=seed)
        plain = partial(round_sum, terms, tol=SMALL_TOL)
        case, ratio = compare_times(
            f"d = {d}, n = {n}, rank {rank}", partial(plain, conserve=moments(n)), plain, trials
        )
        rows.append((case, "with five moments / without", "≤", 2, ratio))
    return rows
