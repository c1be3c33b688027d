"""Norms, inner products and singular values of expressions. No large product is formed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._resources import on_one_blas_thread
from ..kernels.bases import left_singular
from ..kernels.multilinear import Array, frobenius, unfold
from ..summation.inner import inner_of_sums, inner_of_terms, pieces
from ..summation.norm import norm_of_sum
from ..summation.options import Options
from ..summation.small import SMALL_ENTRIES
from ..summation.terms import Sum, Term
from .flat import Flat, FlatTerms, entries_to_form, formed_sum
from .nodes import ONE, Expression, in_double
from .pairs import OUT_OF_RANGE
from .rounding import expand_to_roundoff, round_flat

# What rounding leaves out is orthogonal to the rest, so this changes a norm by its square.
_NORM_TOL = 1e-8


def norm(expression: Expression) -> float:
    """Return the Frobenius norm."""
    if expression.is_plain:
        return norm_of_sum(Sum(*expression))
    flat = expand_to_roundoff(expression)
    if _entries(flat) <= SMALL_ENTRIES:
        return norm_of_sum(formed_sum(flat))
    return frobenius(_as_term(flat, _NORM_TOL).core)


def inner(left: Expression, right: Expression) -> Any:
    """Return the sum of ``conj(left) * right`` over all entries.

    The side with less in products is written as Tucker terms, and the other is projected on them.
    """
    if left.is_plain and right.is_plain:
        if left.is_lone and right.is_lone:
            return inner_of_terms(left.terms[0], right.terms[0])
        return inner_of_sums(Sum(*left), Sum(*right))
    work = in_double(np.promote_types(left.dtype, right.dtype))
    ours, theirs = (expand_to_roundoff(side)._replace(dtype=work) for side in (left, right))
    is_swapped = _entries(ours) > _entries(theirs)
    with np.errstate(over="ignore", invalid="ignore"):
        product = _inner(theirs, ours).conjugate() if is_swapped else _inner(ours, theirs)
    if not np.isfinite(product):
        raise ValueError(OUT_OF_RANGE)
    return product


def singular_values(expression: Expression) -> list[Array]:
    """Return those of each unfolding, as many as its ranks allow; zeros stand for roundoff."""
    core = to_roundoff(expression).core
    sizes = list(map(min, expression.ranks, expression.shape))
    spectra = []
    for mode, size in enumerate(sizes):
        values = np.zeros(min(size, math.prod(sizes) // size), np.finfo(expression.dtype).dtype)
        found = left_singular(unfold(core, mode)[None])[1][0, : len(values)]
        values[: len(found)] = found
        spectra.append(values)
    return spectra


def to_roundoff(expression: Expression) -> Term:
    """Return one term with orthonormal factors, in double precision, that has lost only noise."""
    return _as_term(expand_to_roundoff(expression), 0.0)


def _as_term(flat: Flat, tol: float) -> Term:
    return round_flat(flat._replace(dtype=in_double(flat.dtype)), Options(tol=tol, rng=0)).term


def _entries(flat: Flat) -> int:
    return sum(map(entries_to_form, flat.items))


def _inner(smaller: Flat, larger: Flat) -> Any:
    if _entries(smaller) <= SMALL_ENTRIES:
        plain = formed_sum(smaller)
    else:
        plain = Sum([_as_term(smaller, 0.0)], ONE.astype(smaller.dtype))
    if _entries(larger) <= SMALL_ENTRIES:
        return inner_of_sums(plain, formed_sum(larger))
    terms = FlatTerms(larger)

    def add_up() -> Any:
        return sum(np.vdot(core, terms.project(rows)) for core, rows in pieces(plain))

    return on_one_blas_thread(add_up, max(term.layout.widest for term in plain.terms) == 1)
