"""Inner products of sums."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..kernels.multilinear import multi_ttm
from .terms import Sum, equilibrated


def inner_product(left: Sum, right: Sum) -> Any:
    """Return the sum of ``conj(left) * right`` over all entries."""
    total, others = 0.0, [equilibrated(term) for term in right.terms]
    for a, (core, rows) in zip(left.weights, map(equilibrated, left.terms), strict=True):
        for b, (other_core, other_rows) in zip(right.weights, others, strict=True):
            overlaps = [v @ u.conj().mT for u, v in zip(rows, other_rows, strict=True)]
            total += np.vdot(a * core, multi_ttm(b * other_core, overlaps))
    return total
