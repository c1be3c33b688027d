"""Look for sizes at which ``auto`` takes the wrong way. Each case is printed as it is timed."""

import itertools
import math
from functools import partial
from typing import Any
from unittest import mock

import pandas as pd
from product_cases import smooth

from tuckerlab import Tucker, paper, round_sum
from tuckerlab.experiments.measure import Call, median_times
from tuckerlab.problems.synthetic import cancelling_sum, decaying_sum, unrelated_sum
from tuckerlab.summation import products, small

TOL = 1e-6
LARGEST_CORE, LARGEST_RANK = 2**21, 400  # past these, a sum or a block core takes seconds a call


def cancelling(d: int, *, n: int, order: int, rank: int, rng: int) -> list[Tucker]:
    """Return Figure 2's kind of sum, with the next even number of terms."""
    return cancelling_sum(d + d % 2, n=n, order=order, noise_rank=rank, rng=rng)[0]


KINDS = {  # what makes the terms, and the highest rank that their sum has
    "low rank": (partial(decaying_sum, decay=1.0, directions=8), 8),
    "decaying": (partial(decaying_sum, decay=0.4, directions=30), 16),
    "unrelated": (unrelated_sum, math.inf),
    "cancelling": (cancelling, 5),
}
ORDERS, TERMS, SIZES, RANKS = (2, 3, 4, 5), (1, 3, 10, 30, 100), (30, 200, 2000), (1, 4, 12)
OPERAND_RANKS = {  # by order and mode size
    (2, 64): (6, 12, 24),
    (2, 1000): (4, 8, 16),
    (3, 20): (4, 7, 10, 15),
    (3, 44): (5, 7, 8, 12, 24),
    (3, 100): (5, 7, 8, 12, 24),
    (3, 2000): (3, 5, 7, 9),
    (4, 20): (3, 4, 5, 8, 12),
    (6, 8): (2, 3, 5),
}


def of_sums() -> pd.DataFrame:
    """Time ``auto`` beside the textbook, from a solver's sums to those beyond the kernel."""
    rows = []
    for kind, order, d, n, rank in itertools.product(KINDS, ORDERS, TERMS, SIZES, RANKS):
        make, highest = KINDS[kind]
        if min(d * rank, n, highest) ** order > LARGEST_CORE or d * rank**order > LARGEST_CORE:
            continue
        terms = make(d, n=n, order=order, rank=rank, rng=0)
        stacked = sum(x.ranks[0] for x in terms)
        if stacked**order <= LARGEST_CORE and stacked <= LARGEST_RANK:
            ways = {
                "auto": partial(round_sum, terms, tol=TOL, rng=0),
                "textbook": partial(paper.lazy_sum, [(x.core, x.factors) for x in terms], TOL),
            }
            rows.append(_measure(kind, f"order {order}, d = {d}, n = {n}, rank {rank}", ways))
    return _summary(rows, "terms")


def of_products() -> pd.DataFrame:
    """Time ``auto`` on one product beside its three ways: sketched, formed, and as a full array."""
    rows = []
    for kind, (order, n) in itertools.product(("smooth", "unrelated"), OPERAND_RANKS):
        for rank in OPERAND_RANKS[order, n]:
            x, y = (smooth(n, rank, seed, order) for seed in (0, 1))
            if kind == "unrelated":
                x, y = unrelated_sum(2, n=n, rank=rank, order=order, rng=0)
            rows.append(_measure(kind, f"order {order}, n = {n}, rank {rank}", _ways(x * y)))
    return _summary(rows, "operands")


def _ways(product: Any) -> dict[str, Call]:
    def dense() -> Tucker:
        with (
            mock.patch.multiple(small, SMALL_ENTRIES=0, _MOST_NARROW_ENTRIES=0),
            mock.patch.multiple(products, _ALWAYS_FORMED=1, _PER_DENSE_ENTRY=0),
        ):
            return product.round(TOL)

    ways = {name: partial(product.round, TOL, method=name) for name in ("auto", "adaptive")}
    if math.prod(product.ranks) < LARGEST_CORE:
        ways["formed"] = partial(product.round, TOL, method="direct")
    if math.prod(product.shape) < LARGEST_CORE:
        ways["dense"] = dense
    return ways


def _measure(kind: str, case: str, ways: dict[str, Call]) -> tuple[str, float]:
    """Return the `kind`, and the time of ``auto`` over that of the fastest other way."""
    times = median_times(ways, 7, 0.2)
    cells = "".join(f"{name:>10} {1e3 * time:7.2f} ms" for name, time in times.items())
    ratio = times.pop("auto") / min(times.values())
    print(f"{kind:11}{case:36}{ratio:5.2f}{cells}", flush=True)
    return kind, ratio


def _summary(rows: list[tuple[str, float]], heading: str) -> pd.DataFrame:
    ratios = pd.DataFrame(rows, columns=[heading, "ratio"]).groupby(heading, sort=False)["ratio"]
    return ratios.agg(cases="size", median="median", worst="max").round(2).reset_index()
