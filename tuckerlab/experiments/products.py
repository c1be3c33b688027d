"""Elementwise products and conservation: their reliability, and their speed."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._support.memory import TooLargeError
from .._support.threads import on_one_blas_thread
from ..problems.products import FAMILIES, ORDERS, hard_product, inverse_powers, moments, smooth
from ..problems.synthetic import decaying_sum
from ..rounding import relative_error, round_sum
from ..tucker import Tucker
from . import textbook
from .hard_sums import TOLERANCES, checked_rounding, excess_rank, expanded
from .measure import interleaved, peak_bytes
from .peers import PRODUCT_PEERS, installed_peers
from .racing import Call, race
from .small_sums import SIZES
from .small_sums import TOL as SMALL_TOL
from .speed import Target, targets_table
from .summaries import seconds

TOL, FLUX_TOL = 1e-8, 1e-3
_SECONDS_EACH = 4.0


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
        dense = formula(*map(expanded, operands))
        reference = Tucker.from_dense(dense, tol / 2).ranks
        for method in methods:
            z, row = checked_rounding(formula(*operands), dense, method, tol, rng=[seed, trial, 1])
            rows.append({"family": family, "trial": trial, **row} | excess_rank(z, reference))
    return pd.DataFrame(rows)


def product_benchmark(trials: int = 21, seed: int = 0) -> pd.DataFrame:
    """Hold products and `conserve` against their targets. The rivals take minutes.

    The rivals are `textbook`, the peers that are installed, and our own ``method="direct"``. All of
    them form the product. Small cases run on one thread.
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
    rivals |= {name: peer for name, peer in PRODUCT_PEERS.items() if name in installed_peers()}
    errors = {}
    for name, rival in rivals.items():
        with suppress(TooLargeError):
            run, convert = rival(operands, TOL, ours.ranks)
            errors[name], runs[name] = relative_error(exact, convert(run())), run
    times = interleaved(runs, trials, _SECONDS_EACH)
    medians = {name: statistics.median(own) for name, own in times.items()}
    return [
        (
            f"{case} ({seconds(medians[name])} / {seconds(medians['auto'])})",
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
    case, ratio = race(name, _ours(large), _ours(middle), trials)
    return [
        (case, "auto / auto at r = 20", "≤", 25, ratio),
        (name, "peak memory of arrays, MB", "≤", 500, peak_bytes(_ours(large)) / 1e6),
    ]


def _flux(rng: np.random.Generator, trials: int) -> Target:
    a, b, w, v = (smooth(44, rank, rng) for rank in (4, 4, 4, 2))
    pa, pb, pw, pv = ((x.core, x.factors) for x in (a, b, w, v))

    def theirs() -> textbook.Pair:
        mean = textbook.product(textbook.added([pa, pb]), pv)
        jump = textbook.product(textbook.added([(-pa[0], pa[1]), pb]), pw)
        return textbook.round_sum([mean, jump], FLUX_TOL)

    def ours() -> Any:
        return ((a + b) * v - (a - b) * w).round(FLUX_TOL)

    for z in ours(), Tucker(*theirs()):
        _require_within((a + b) * v - (a - b) * w, z, FLUX_TOL)
    case, ratio = race("flux", theirs, ours, trials)
    return case, "textbook / auto", "≥", 15, ratio


def _conserving(seed: int, trials: int) -> list[Target]:
    rows: list[Target] = []
    for d, n, rank in SIZES:
        terms = decaying_sum(d, n=n, rank=rank, decay=0.4, directions=30, rng=seed)
        plain = partial(round_sum, terms, tol=SMALL_TOL)
        case, ratio = race(
            f"d = {d}, n = {n}, rank {rank}", partial(plain, conserve=moments(n)), plain, trials
        )
        rows.append((case, "with five moments / without", "≤", 2, ratio))
    return rows
