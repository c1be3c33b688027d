"""Norms, inner products and singular values of expressions. No large product is formed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .._support import Array
from ..kernels.bases import left_singular
from ..kernels.budget import NOISE
from ..kernels.multilinear import frobenius, unfold
from ..summation.norms import Judge, inner_of_sums, inner_of_terms, inner_with, norm_of_sum, spread
from ..summation.options import Options
from ..summation.small import SMALL_ENTRIES
from ..summation.terms import Sum, Term, in_double, outer
from .entrywise import conjugate, scale_along_each
from .expansion import expansions_to_roundoff, round_flat
from .flat import Flat, FlatTerms, entries_to_form, formed_sum
from .nodes import Expression, Product
from .pairs import OUT_OF_RANGE
from .values import flatten, is_accurate

# What rounding leaves out is orthogonal to the rest, so this changes a norm by its square.
_NORM_TOL = 1e-8


def norm(expression: Expression) -> float:
    """Return the Frobenius norm."""
    if expression.is_plain:
        return norm_of_sum(Sum(*expression))
    flat = flatten(expression)
    if _entries(flat) <= SMALL_ENTRIES:
        return norm_of_sum(formed_sum(flat))
    return frobenius(_as_term(flat, _NORM_TOL).core)


def inner(left: Expression, right: Expression) -> Any:
    """Return the sum of ``conj(left) * right`` over all entries.

    The side with less in products is written as Tucker terms, and the other is projected on them.
    If rounding on that way may have cost too much, their product is added up as any other.
    """
    if left.is_plain and right.is_plain and left.is_lone and right.is_lone:
        return inner_of_terms(left.terms[0], right.terms[0])
    accept = partial(is_accurate, left, right)
    if left.is_plain and right.is_plain:
        return inner_of_sums(Sum(*left), Sum(*right), accept)
    ours, theirs = (next(expansions_to_roundoff(side)) for side in (left, right))
    if SMALL_ENTRIES < _entries(ours) <= _entries(theirs):
        ours = _rounded(ours)
    elif SMALL_ENTRIES < _entries(theirs) < _entries(ours):
        theirs = _rounded(theirs)
    product = _inner_of_flats(ours, theirs, accept)
    sides = (ours, theirs), (theirs, ours)
    doubt = sum(own.slack * spread(FlatTerms(other)) for own, other in sides if own.slack)
    if accept(product, doubt):
        return product
    together = Expression([Product(conjugate(left), right)])
    return contract_all_modes(together, dict(enumerate(map(np.ones, left.shape))))


def contract_all_modes(expression: Expression, vectors: Mapping[int, Array]) -> Any:
    """Contract every mode with its vector."""
    dtype = np.result_type(expression.dtype, *vectors.values())
    term = outer([vectors[mode].conj() for mode in sorted(vectors)], dtype)
    if expression.is_plain:
        return dtype.type(inner(Expression([term]), expression))
    flat = flatten(expression, then=partial(scale_along_each, vectors=vectors))
    accept = partial(is_accurate, Expression([term]), expression)
    return dtype.type(_inner_of_flats(Flat({term: 1.0}, dtype), flat, accept))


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
    return _as_term(flatten(expression), 0.0)


def _as_term(flat: Flat, tol: float) -> Term:
    return round_flat(flat._replace(dtype=in_double(flat.dtype)), Options(tol=tol, rng=0)).term


def _entries(flat: Flat) -> int:
    return sum(map(entries_to_form, flat.items))


def _rounded(flat: Flat) -> Flat:
    term = _as_term(flat, 0.0)
    return Flat({term: 1.0}, flat.dtype, flat.slack + NOISE * spread(FlatTerms(flat)))


def _inner_of_flats(left: Flat, right: Flat, accept: Judge) -> Any:
    if _entries(left) > _entries(right):
        return _inner_of_flats(right, left, accept).conjugate()
    work = in_double(np.promote_types(left.dtype, right.dtype))
    plain, right = formed_sum(left._replace(dtype=work)), right._replace(dtype=work)
    with np.errstate(over="ignore", invalid="ignore"):
        if _entries(right) <= SMALL_ENTRIES:
            product = inner_of_sums(plain, formed_sum(right), accept)
        else:
            product = inner_with(plain, FlatTerms(right), accept)
    if not np.isfinite(product):
        raise ValueError(OUT_OF_RANGE)
    return product
