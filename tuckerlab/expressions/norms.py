"""Norms, inner products and singular values of expressions. No large product is formed."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from .._support import Array
from ..kernels.bases import left_singular
from ..kernels.budget import NOISE
from ..kernels.multilinear import frobenius, unfold
from ..summation.norms import Judge, inner_of_sums, inner_of_terms, inner_with, norm_of_sum
from ..summation.options import Options
from ..summation.small import SMALL_ENTRIES
from ..summation.terms import ONE, Sum, Term, in_double, ones, outer
from .entrywise import conjugate, scale_along_each
from .expansion import cancels, expand_to_roundoff
from .flat import entries_to_form, form_products, round_flat
from .nodes import Product
from .pairs import OUT_OF_RANGE, FlatTerms
from .values import flatten, is_accurate

# What rounding leaves out is orthogonal to the rest, so this changes a norm by its square.
_NORM_TOL = 1e-8
_SAFETY = 4  # The bound of `_as_one_term` is the usual loss, and this many times it is the worst.


def norm(expression: Sum) -> float:
    """Return the Frobenius norm."""
    if expression.is_plain:
        return norm_of_sum(expression)
    flat = flatten(expression)
    if entries_to_form(flat.terms) <= SMALL_ENTRIES:
        return norm_of_sum(form_products(flat))
    return frobenius(_round_in_double(flat, _NORM_TOL).core)


def inner(left: Sum, right: Sum) -> Any:
    """Return the sum of ``conj(left) * right`` over all entries.

    Term by term, two sums that both cancel lose twice the digits. Adding each up first avoids
    that, but loses the tails. So that value is taken only if it proves the other one wrong.
    """
    accept = partial(is_accurate, left, right)
    are_plain = left.is_plain and right.is_plain
    has_one_term = left.is_one_term or right.is_one_term
    if are_plain and has_one_term:
        return inner_of_sums(left, right, accept)
    sides = expand_to_roundoff(left), expand_to_roundoff(right)
    if are_plain:
        product = inner_of_sums(left, right, accept)
    elif (product := _inner_with_products(*sides, accept)) is None:
        together = Sum([Product(conjugate(left), right)])
        product = contract_all_modes(together, dict(enumerate(map(np.ones, left.shape))))
    if has_one_term or not all(map(cancels, sides)):
        return product
    ours, theirs = map(_as_one_term, sides)
    added_up = inner_of_terms(ours.terms[0], theirs.terms[0])
    doubt = ours.error_bound * norm_of_sum(theirs) + theirs.error_bound * norm_of_sum(ours)
    return added_up if abs(added_up - product) > _SAFETY * doubt else product


def _inner_with_products(ours: Sum, theirs: Sum, accept: Judge) -> Any:
    """Return the inner product of flat sums, or None if rounding may have cost too much.

    The side with less in products is written as Tucker terms, and the other is projected on them.
    """
    our_entries, their_entries = entries_to_form(ours.terms), entries_to_form(theirs.terms)
    if SMALL_ENTRIES < our_entries <= their_entries:
        ours = _as_one_term(ours)
    elif SMALL_ENTRIES < their_entries < our_entries:
        theirs = _as_one_term(theirs)
    product = _inner_of_flats(ours, theirs, accept)
    doubt = 0.0
    for own, other in (ours, theirs), (theirs, ours):
        if own.error_bound:
            doubt += own.error_bound * frobenius(FlatTerms(other).term_norms)
    return product if accept(product, doubt) else None


def add_entries(expression: Sum) -> Any:
    """Return the sum of all entries: an inner product, if it is plain or a term times anything."""
    dtype, node = expression.dtype, expression.terms[0]
    is_product = type(node) is Product and expression.is_single
    if is_product and (node.left.is_one_term or node.right.is_one_term):
        total = inner(conjugate(node.left) if dtype.kind == "c" else node.left, node.right)
        if not cmath.isfinite(total):
            raise ValueError(OUT_OF_RANGE)
        return dtype.type(total)
    if expression.is_plain:
        return dtype.type(inner(_ones(node.shape), expression))
    return dtype.type(contract_all_modes(expression, dict(enumerate(map(np.ones, node.shape)))))


@lru_cache(maxsize=1)
def _ones(shape: tuple[int, ...]) -> Sum:
    return Sum([ones(shape, np.dtype(float))])


def contract_all_modes(expression: Sum, vectors: Mapping[int, Array]) -> Any:
    """Contract every mode with its vector, which gives a number."""
    dtype = np.result_type(expression.dtype, *vectors.values())
    rank_one = Sum([outer([vectors[mode].conj() for mode in sorted(vectors)], dtype)])
    if expression.is_plain:
        return dtype.type(inner(rank_one, expression))
    flat = flatten(expression, then=partial(scale_along_each, vectors=vectors))
    return dtype.type(_inner_of_flats(rank_one, flat, partial(is_accurate, rank_one, expression)))


def singular_values(expression: Sum) -> list[Array]:
    """Return those of each unfolding, as many as its ranks allow; zeros stand for roundoff."""
    core = round_to_roundoff(expression).core
    sizes = list(map(min, expression.ranks, expression.shape))
    spectra = []
    for mode, size in enumerate(sizes):
        values = np.zeros(min(size, math.prod(sizes) // size), np.finfo(expression.dtype).dtype)
        found = left_singular(unfold(core, mode)[None])[1][0, : len(values)]
        values[: len(found)] = found
        spectra.append(values)
    return spectra


def round_to_roundoff(expression: Sum) -> Term:
    """Return one term with orthonormal factors, in double precision, that has lost only noise."""
    return _round_in_double(flatten(expression), 0.0)


def _round_in_double(flat: Sum, tol: float) -> Term:
    flat = flat._replace(result_dtype=in_double(flat.dtype))
    return round_flat(flat, Options(tol=tol, rng=0)).term


def _as_one_term(flat: Sum) -> Sum:
    lost = NOISE * frobenius(FlatTerms(flat).term_norms)
    return Sum([_round_in_double(flat, 0.0)], ONE, flat.dtype, flat.error_bound + lost)


@np.errstate(over="ignore", invalid="ignore")
def _inner_of_flats(left: Sum, right: Sum, accept: Judge) -> Any:
    ours, theirs = entries_to_form(left.terms), entries_to_form(right.terms)
    if max(ours, theirs) <= SMALL_ENTRIES:
        product = inner_of_sums(form_products(left), form_products(right), accept)
    elif ours > theirs:
        return _inner_of_flats(right, left, accept).conjugate()
    else:
        work = in_double(np.promote_types(left.dtype, right.dtype))
        left, right = (side._replace(result_dtype=work) for side in (form_products(left), right))
        product = inner_with(left, FlatTerms(right), accept)
    if not cmath.isfinite(product):
        raise ValueError(OUT_OF_RANGE)
    return product
