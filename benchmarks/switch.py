"""Look for a size at which ``auto`` loses: to the textbook, or to another checkout of tuckerlab.

    python benchmarks/switch.py [CHECKOUT]

The sizes run from the small sums of a solver to those that are too large for the compiled kernel.
"""

import importlib.util
import itertools
import math
import sys
from functools import partial
from pathlib import Path
from types import ModuleType

import pandas as pd

import tuckerlab
from tuckerlab import paper
from tuckerlab.experiments.measure import median_times
from tuckerlab.problems.synthetic import cancelling_sum, decaying_sum, unrelated_sum

TOL = 1e-6


def cancelling(d: int, *, n: int, order: int, rank: int, rng: int) -> list[tuckerlab.Tucker]:
    """Return Figure 2's kind of sum, with the next even number of terms."""
    return cancelling_sum(d + d % 2, n=n, order=order, noise_rank=rank, rng=rng)[0]


KINDS = {
    "low rank": partial(decaying_sum, decay=1.0, directions=8),
    "decaying": partial(decaying_sum, decay=0.4, directions=30),
    "unrelated": unrelated_sum,
    "cancelling": cancelling,
}
ORDERS, TERMS, SIZES, RANKS = (2, 3, 4, 5), (1, 3, 10, 30, 100), (30, 200, 2000), (1, 4, 12)
LARGEST_CORE, LARGEST_RANK = 2**21, 400  # past these, a sum or a block core takes seconds a call


def other_checkout(folder: str) -> ModuleType:
    """Import the package in `folder` beside the installed one."""
    spec = importlib.util.spec_from_file_location("other", Path(folder, "tuckerlab/__init__.py"))
    sys.modules["other"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def measure(kind: str, order: int, d: int, n: int, rank: int, other: ModuleType | None) -> dict:
    """Return the time of ``auto``, and each rival's over it."""
    terms = KINDS[kind](d, n=n, order=order, rank=rank, rng=0)
    pairs = [(x.core, x.factors) for x in terms]
    runs = {"auto": partial(tuckerlab.round_sum, terms, tol=TOL, rng=0)}
    stacked = sum(x.ranks[0] for x in terms)
    if stacked**order <= LARGEST_CORE and stacked <= LARGEST_RANK:
        runs["textbook"] = partial(paper.lazy_sum, pairs, TOL)
    if other:
        runs["other"] = partial(other.round_sum, [other.Tucker(*p) for p in pairs], tol=TOL, rng=0)
    ran = runs["auto"]().info.method
    times = median_times(runs, 7, 0.2)
    ours = times.pop("auto")
    return {"ran": ran, "ms": 1e3 * ours} | {name: own / ours for name, own in times.items()}


def main() -> None:
    other = other_checkout(sys.argv[1]) if len(sys.argv) > 1 else None
    rows = []
    for kind, order, d, n, rank in itertools.product(KINDS, ORDERS, TERMS, SIZES, RANKS):
        most = {"low rank": 8, "decaying": 16, "unrelated": math.inf, "cancelling": 5}[kind]
        result = min(d * rank, n, most)
        if result <= LARGEST_RANK and max(result**order, d * rank**order) <= LARGEST_CORE:
            case = {"kind": kind, "order": order, "d": d, "n": n, "rank": rank}
            rows.append(case | measure(**case, other=other))
    table = pd.DataFrame(rows)
    for rival in table.columns.intersection(["textbook", "other"]):
        own = table[rival].dropna()
        print(f"\n{rival} / auto in {len(own)} cases: median {own.median():.2f}")
        print(f"below 1 in {(own < 1).sum()}, and below 0.9 in {(own < 0.9).sum()}. The lowest:")
        print(table.nsmallest(10, rival).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
