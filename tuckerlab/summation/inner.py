"""Inner products of terms and of sums."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._resources import on_one_blas_thread
from ..kernels.budget import NOISE
from ..kernels.multilinear import CHUNK, multi_ttm
from .deterministic import numerical_ranges
from .job import Terms
from .small import small_inner
from .stacked import StackedTerms
from .terms import Sum, Term, equilibrated, term_from_rows

_FEW_PAIRS = 1000  # cost no more, one by one, than stacking the terms
_FEW_TERMS = 32  # cost no more, one by one against a stack, than finding their bases
_LARGEST_CORE = 4 * CHUNK  # entries; past this, going term by term takes less memory

# Takes an inner product and a bound on its error, and tells whether that will do.
Judge = Callable[[Any, float], bool]


def inner_of_terms(left: Term, right: Term) -> Any:
    """Return the sum of ``conj(left) * right`` over all entries."""
    if (product := small_inner(left, right)) is not None:
        return product
    (core, rows), (other_core, other_rows) = equilibrated(left), equilibrated(right)
    overlaps = [v @ u.conj().mT for u, v in zip(rows, other_rows, strict=True)]
    return np.vdot(core, multi_ttm(other_core, overlaps))


def inner_of_sums(left: Sum, right: Sum, accept: Judge) -> Any:
    """The same for sums."""
    if len(left.terms) > len(right.terms):
        return inner_of_sums(right, left, accept).conjugate()
    work = np.result_type(left.dtype, right.dtype, np.float64)
    left, right = (Sum(s.terms, s.weights.astype(work)) for s in (left, right))
    if len(left.terms) * len(right.terms) <= _FEW_PAIRS:
        others = _weighted(right)
        return sum(inner_of_terms(term, other) for term in _weighted(left) for other in others)
    return inner_with(left, StackedTerms([right]), accept)


def inner_with(left: Sum, right: Terms, accept: Judge) -> Any:
    """The same for any `right`; linear in the number of terms if `left` has a small core.

    If `left` is a core G times matrices U_k, the product is that of G with `right` projected on
    the U_k. That holds for each of its terms, and for the whole of it in its own bases.
    """
    stacked = StackedTerms([left])

    def add_up() -> Any:
        if len(left.terms) > _FEW_TERMS:
            # Each term on the other side meets either all these entries, or the core and the bases.
            room = min(stacked.entries, _LARGEST_CORE)
            bases = numerical_ranges(stacked, largest_core=room)
            if math.prod(basis.shape[1] for basis in bases) <= room:
                product = np.vdot(stacked.project(bases), right.project(bases))
                # The bases lose tails below roundoff, in which a small product may lie.
                if accept(product, NOISE * spread(stacked) * spread(right)):
                    return product
        pieces = map(equilibrated, _weighted(left))
        return sum(np.vdot(core, right.project(rows)) for core, rows in pieces)

    return on_one_blas_thread(add_up, stacked.entries < CHUNK)


def spread(terms: Terms) -> float:
    """Return the root sum square of the terms' norms."""
    return float(terms.term_norms.spread[0])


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
