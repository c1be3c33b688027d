"""Inner products of terms and of sums."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._resources import on_one_blas_thread
from ..kernels.multilinear import CHUNK, Array, multi_ttm
from .deterministic import numerical_ranges
from .options import Options
from .small import round_small, small_inner
from .stacked import StackedTerms
from .terms import Sum, Term, equilibrated, term_from_rows

_FEW_PAIRS = 1000  # cost no more, one by one, than stacking the terms
_FEW_TERMS = 32  # cost no more, one by one against a stack, than finding their bases
_LARGEST_CORE = 4 * CHUNK  # entries; past this, going term by term takes less memory
_BYTES_PER_PAIR = 1000  # of work space that the kernel gets through in the time of one pair


def inner_of_terms(left: Term, right: Term) -> Any:
    """Return the sum of ``conj(left) * right`` over all entries."""
    if (product := small_inner(left, right)) is not None:
        return product
    (core, rows), (other_core, other_rows) = equilibrated(left), equilibrated(right)
    overlaps = [v @ u.conj().mT for u, v in zip(rows, other_rows, strict=True)]
    return np.vdot(core, multi_ttm(other_core, overlaps))


def inner_of_sums(left: Sum, right: Sum) -> Any:
    """The same for sums; linear in the number of terms wherever one of them has a small core.

    If `left` is a core G times matrices U_k, the product is that of G with `right` projected on
    the U_k. That holds for each of its terms, and for the whole of it in its own bases.
    """
    if len(left.terms) > len(right.terms):
        return inner_of_sums(right, left).conjugate()
    work = np.result_type(left.dtype, right.dtype, np.float64)
    left, right = (Sum(s.terms, s.weights.astype(work)) for s in (left, right))
    if len(left.terms) > _FEW_TERMS:
        room = _BYTES_PER_PAIR * len(left.terms) * len(right.terms)
        if (one := _as_one(left, room)) and (other := _as_one(right, room)):
            return inner_of_terms(one, other)
    if len(left.terms) * len(right.terms) <= _FEW_PAIRS:
        others = _weighted(right)
        return sum(inner_of_terms(term, other) for term in _weighted(left) for other in others)
    stacked = StackedTerms([right])

    def add_up() -> Any:
        return sum(np.vdot(core, stacked.project(rows)) for core, rows in pieces(left))

    return on_one_blas_thread(add_up, stacked.entries < CHUNK)


def _weighted(total: Sum) -> list[Term]:
    """Return the terms with the weights in their cores, in the weights' type."""
    terms = []
    with np.errstate(over="raise", under="raise"):
        for term, weight in zip(total.terms, total.weights, strict=True):
            try:
                terms.append(term.scaled(weight))
            except FloatingPointError:  # the factors' scale may make up for it
                with np.errstate(all="ignore"):
                    core, rows = equilibrated(term)
                    terms.append(term_from_rows(weight * core[0], [matrix[0] for matrix in rows]))
    return terms


def _as_one(total: Sum, max_bytes: float) -> Term | None:
    """Return a small sum as one term, to roundoff, if its core fits in `max_bytes`."""
    double = Sum([term.astype(total.weights.dtype) for term in total.terms], total.weights)
    result = round_small(double, Options(tol=0.0, method="direct", max_bytes=max_bytes))
    return result.term if result else None


def pieces(total: Sum) -> Iterable[tuple[Array, list[Array]]]:
    """Write a sum as cores with their matrices: as one if that is less work, else term by term."""
    if len(total.terms) > _FEW_TERMS:
        stacked = StackedTerms([total])
        # Each term on the other side meets either all these entries, or the core and the bases.
        room = min(stacked.entries, _LARGEST_CORE)
        bases = numerical_ranges(stacked, largest_core=room)
        if math.prod(basis.shape[1] for basis in bases) <= room:
            return [(stacked.project(bases), bases)]
    return map(equilibrated, _weighted(total))
