"""The one way from an expression to a flat sum that stands for it, for every call but `round`.

Multiplying out is as accurate as dense arithmetic, entry by entry. Rounding an operand is not: it
leaves noise in the operand's tails, which a large weight there, such as one over a Gaussian,
blows up. So what that rounding can have cost is checked against the size of the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._support import Array
from .._support.messages import RoundoffWarning, warn_caller
from ..kernels.multilinear import frobenius, unfold
from ..summation.terms import ONE, Sum, Term, cast_term, in_double, term_from_fibres, term_from_rows
from .entries import at_points, evaluate_block
from .entrywise import scale_along_each
from .expansion import cancels, expand_to_roundoff
from .flat import form_products
from .pairs import FlatTerms

_ACCURACY = 1e-11  # Rounded operands may cost this much, by a bound that is seldom near.
_MOST_DENSE = 2**22  # On a grid of up to this many entries, the full array is the way out.
_PROBES = 4  # This many random vectors give a norm's order of magnitude.
_SAMPLES = 256  # This many random entries do the same for a sum of absolute values.

LinearMap = Callable[[Sum], Sum]


def flatten(expression: Sum, then: LinearMap | None = None) -> Sum:
    """Return a flat sum within `_ACCURACY` of the expression, relative to its terms; or warn.

    If a linear map will be applied to the sum, pass it as `then`: the accuracy holds for the image.
    """
    for thorough in False, True:
        flat = expand_to_roundoff(expression, thorough)
        doubt = _relative_error_bound(flat, then) if flat.error_bound else 0.0
        if doubt <= _ACCURACY:
            return flat
        if math.prod(expression.shape) <= _MOST_DENSE:
            return Sum([_exact_term(evaluate_block(expression, ...))], ONE, expression.dtype)
    warn_caller(
        f"This value may be off by {min(doubt, 1):.0e} of its size, at worst. An operand of a "
        "product had to be rounded, and another may be far larger where that one is small, as 1/M "
        "is in the tails of f. Share such a weight evenly among the factors, as in (f * w)**3 with "
        "w its cube root; or round the inner products yourself, to accept this.",
        RoundoffWarning,
    )
    return flat


def without_products(expression: Sum) -> Sum:
    """Return the same sum in Tucker terms, with products formed in double precision."""
    return expression if expression.is_plain else form_products(flatten(expression))


def as_stored(expression: Sum) -> Sum:
    """Return it in Tucker terms of its own precision; in double if that would lose a difference."""
    exact, dtype = without_products(expression), expression.dtype
    if dtype != in_double(dtype) and cancels(exact):
        dtype = in_double(dtype)
    return Sum([cast_term(term, dtype) for term in exact.terms], exact.weights)


def is_accurate(left: Sum, right: Sum, product: complex, doubt: float) -> bool:
    """Tell whether an error of `doubt` in their inner `product` is small beside Σ|left|·|right|.

    That sum is estimated from random entries. It may come out far too low, but seldom too high.
    """
    if doubt <= _ACCURACY * abs(product):
        return True
    rng = np.random.default_rng(0)
    points = rng.integers(left.shape, size=(_SAMPLES, len(left.shape)))
    ours, theirs = (abs(at_points(_disturb_weights(side, rng), points)) for side in (left, right))
    count = math.prod(map(float, left.shape))
    return doubt <= _ACCURACY * count * float(np.mean(ours.astype(float) * theirs))


def _exact_term(array: Array) -> Term:
    """Return an array as a term between identities, but for a mode longer than all others."""
    mode = int(np.argmax(array.shape))
    if array.shape[mode] ** 2 <= array.size:
        return term_from_rows(array, [np.eye(size) for size in array.shape])
    others = [np.eye(size) for k, size in enumerate(array.shape) if k != mode]
    return term_from_fibres(unfold(array, mode), mode, others)


def _relative_error_bound(flat: Sum, then: LinearMap | None) -> float:
    """Return the error bound over the size of the terms, after the map `then` if there is one."""
    rng, bound = np.random.default_rng(0), flat.error_bound
    value = Sum(flat.terms, flat.weights)
    if then is not None:
        # Roundoff is noise, so a map magnifies it as it does random tensors.
        probes = [[rng.standard_normal(n) for n in value.shape] for _ in range(_PROBES)]
        bound *= max(_size_of_terms(then(_unit_outer(vectors)), rng) for vectors in probes)
        # The map must not cancel the terms either, as a derivative would if they are smooth.
        value = then(scale_along_each(value, dict(enumerate(probes[0]))))
    size = _size_of_terms(value, rng)
    return bound / size if size else math.inf if bound else 0.0


def _unit_outer(vectors: list[Array]) -> Sum:
    rows = [vector[None] / frobenius(vector) for vector in vectors]
    return Sum([term_from_rows(np.ones((1,) * len(rows)), rows)])


def _size_of_terms(value: Sum, rng: np.random.Generator) -> float:
    """Estimate from a sketch the norm that `value` would have if its terms did not cancel."""
    sketches = FlatTerms(_disturb_weights(value, rng)).sketch(0, _PROBES)
    return min(map(frobenius, sketches)) / math.sqrt(_PROBES)


def _disturb_weights(value: Sum, rng: np.random.Generator) -> Sum:
    """Multiply the weights by random numbers near 1, so that the terms no longer cancel."""
    return Sum(value.terms, value.weights * rng.uniform(0, 2, len(value.weights)))
