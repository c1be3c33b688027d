"""What ``method="auto"`` runs, and on how many threads."""

from __future__ import annotations

import math

from .probes import probe_count
from .stacked import StackedTerms


def choose_method(terms: StackedTerms) -> str:
    """Return ``"direct"`` or ``"adaptive"``, from the sizes alone.

    The sizes cannot tell how well a sum compresses. So `direct` is taken where its worst case,
    a sum that does not compress, costs no more than a few rounds of sketching would.
    """
    bounds = terms.rank_bounds.max(axis=0).tolist()
    order = len(bounds)
    worst_case = math.prod(bounds) * sum(bounds) + sum(
        2 * n * m * bound for n, m, bound in zip(terms.shape, terms.stacked_ranks, bounds)
    )
    columns = 16 + probe_count(order)
    sketching = 3 * columns * terms.entries / terms.count + 2e6 * order / terms.count
    return "direct" if worst_case <= 3 * sketching else "adaptive"


def is_small(terms: StackedTerms, method: str) -> bool:
    """Tell whether the matrices are so small that more BLAS threads only add overhead."""
    core = math.prod(terms.rank_bounds.max(axis=0).tolist()) if method == "lazy" else 0
    return max(terms.entries / terms.count, core) < 2**20
