"""The one way from an expression to a flat sum that stands for it, for every call but `round`.

Multiplying out is as accurate as dense arithmetic, entry by entry. Rounding an operand is not: it
leaves noise in the operand's tails, which a large weight there, such as 1/M, blows up. So what
that rounding can have cost is checked against the size of the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._support import Array
from .._support.messages import warn_roundoff
from ..kernels.multilinear import frobenius, unfold
from ..summation.terms import Sum, Term, in_double, term_from_fibres, term_from_rows
from .entries import at_points, evaluate_block
from .entrywise import scale_along_each
from .expansion import expansions_to_roundoff
from .flat import Flat, FlatTerms, as_pair, formed_sum
from .nodes import Expression

_ACCURACY = 1e-11  # the most that rounded operands may cost, by a bound that is seldom near
_MOST_DENSE = 2**22  # entries of a grid on which the full array is the way out
_PROBES = 4  # random vectors, which give a norm's order of magnitude
_SAMPLES = 256  # entries, which do that for a sum of absolute values

LinearMap = Callable[[Expression], Expression]


def flatten(expression: Expression, then: LinearMap | None = None) -> Flat:
    """Return a flat sum within `_ACCURACY` of the expression, relative to its terms; or warn.

    If a linear map will be applied to the sum, pass it as `then`: the accuracy holds for the image.
    """
    for flat in expansions_to_roundoff(expression):
        doubt = _relative_slack(flat, then) if flat.slack else 0.0
        if doubt <= _ACCURACY:
            return flat
        if math.prod(expression.shape) <= _MOST_DENSE:
            return Flat({_exact_term(evaluate_block(expression, ...)): 1.0}, expression.dtype)
    warn_roundoff(
        f"This value may be off by {min(doubt, 1):.0e} of its size, at worst. An operand of a "
        "product had to be rounded, and another may be far larger where that one is small, as 1/M "
        "is in the tails of f. Share such a weight evenly among the factors, as in (f * w)**3 with "
        "w its cube root; or round the inner products yourself, to accept this."
    )
    return flat


def without_products(expression: Expression) -> Sum:
    """Return the same sum in Tucker terms, with products formed in double precision."""
    return Sum(*expression) if expression.is_plain else formed_sum(flatten(expression))


def as_expression(flat: Flat) -> Expression:
    """Return a flat sum's terms and pairs. Its weights are complex if the sum is."""
    leaves = [x if isinstance(x, Term) else as_pair(x, flat.dtype) for x in flat.items]
    return Expression(leaves, np.array(list(flat.items.values()), in_double(flat.dtype)))


def is_accurate(left: Expression, right: Expression, product: complex, doubt: float) -> bool:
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


def _relative_slack(flat: Flat, then: LinearMap | None) -> float:
    """Return the slack over the size of the terms, after the map `then` if there is one."""
    rng, slack = np.random.default_rng(0), flat.slack
    value = as_expression(flat._replace(dtype=in_double(flat.dtype)))
    if then is not None:
        # Roundoff is noise, so a map magnifies it as it does random tensors.
        probes = [[rng.standard_normal(n) for n in value.shape] for _ in range(_PROBES)]
        slack *= max(_size_of_terms(then(_unit_outer(vectors)), rng) for vectors in probes)
        # The map must not cancel the terms either, as a derivative would if they are smooth.
        value = then(scale_along_each(value, dict(enumerate(probes[0]))))
    size = _size_of_terms(value, rng)
    return slack / size if size else math.inf if slack else 0.0


def _unit_outer(vectors: list[Array]) -> Expression:
    rows = [vector[None] / frobenius(vector) for vector in vectors]
    return Expression([term_from_rows(np.ones((1,) * len(rows)), rows)])


def _size_of_terms(value: Expression, rng: np.random.Generator) -> float:
    """Estimate from a sketch the norm that `value` would have if its terms did not cancel."""
    weights = _disturb_weights(value, rng).weights.tolist()
    terms = FlatTerms(Flat(dict(zip(value.terms, weights)), value.dtype))
    sketches = terms.sketch(0, _PROBES)
    return min(map(frobenius, sketches)) / math.sqrt(_PROBES)


def _disturb_weights(value: Expression, rng: np.random.Generator) -> Expression:
    return Expression(value.terms, value.weights * rng.uniform(0, 2, len(value.weights)))
