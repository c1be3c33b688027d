"""Time `auto` on one product beside its three ways: sketched, formed, and as a full array."""

import itertools
import math
import statistics
from unittest import mock

from product_cases import smooth

from tuckerlab import Tucker
from tuckerlab.experiments.measure import time_in_turns
from tuckerlab.expressions import flat
from tuckerlab.problems.synthetic import unrelated_sum

TOL, MOST_ENTRIES = 1e-6, 2e6
RANKS = {  # by order and mode size
    (2, 64): (6, 12, 24),
    (2, 1000): (4, 8, 16),
    (3, 20): (4, 7, 10, 15),
    (3, 44): (5, 7, 8, 12, 24),
    (3, 100): (5, 7, 8, 12, 24),
    (3, 2000): (3, 5, 7, 9),
    (4, 20): (3, 4, 5, 8, 12),
    (6, 8): (2, 3, 5),
}


def ways(x: Tucker, y: Tucker) -> dict:
    def dense() -> Tucker:
        with mock.patch.multiple(flat, SMALL_ENTRIES=0, ALWAYS_FORMED=0, _PER_DENSE_ENTRY=0):
            return (x * y).round(TOL)

    runs = {name: lambda m=name: (x * y).round(TOL, method=m) for name in ("auto", "adaptive")}
    if math.prod((x * y).ranks) < MOST_ENTRIES:
        runs["formed"] = lambda: (x * y).round(TOL, method="direct")
    if math.prod(x.shape) < MOST_ENTRIES:
        runs["dense"] = dense
    return runs


def main() -> None:
    ratios = []
    for ((order, n), ranks), kind in itertools.product(RANKS.items(), ("smooth", "unrelated")):
        for rank in ranks:
            operands = [smooth(n, rank, seed, order) for seed in (0, 1)]
            if kind == "unrelated":
                operands = unrelated_sum(2, n=n, rank=rank, order=order, rng=0)
            times = {k: min(own) for k, own in time_in_turns(ways(*operands), 5, 0.5).items()}
            ratios.append(times["auto"] / min(times.values()))
            cells = "".join(f"{name:>10} {1e3 * time:7.2f} ms" for name, time in times.items())
            print(f"order {order}, n = {n:4}, rank {rank:2}, {kind:9} {ratios[-1]:4.1f}{cells}")
    print(
        f"auto over the fastest, {len(ratios)} cases: median {statistics.median(ratios):.2f}",
        end="",
    )
    print(f", worst {max(ratios):.1f}")


if __name__ == "__main__":
    main()
