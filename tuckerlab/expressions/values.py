"""The one way from an expression to a flat sum that stands for it, for every call but `round`.

Multiplying out is as accurate as dense arithmetic, entry by entry. Rounding an operand is not: it
leaves noise in the operand's tails, which a large weight there, such as 1/M, blows up. So what
that rounding can have cost is checked against the size of the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..kernels.multilinear import frobenius
from ..summation.roundoff import warn
from ..summation.terms import Sum, Term, term_from_rows
from .entries import evaluate_block
from .flat import Flat, FlatTerms, as_pair, formed_sum
from .nodes import Expression, formed_entries, in_double
from .rearranging import scaled_along_each
from .rounding import expansions_to_roundoff

_ACCURACY = 1e-11  # the most that rounded operands may cost, by a bound that is seldom near
_MOST_DENSE = 2**22  # entries of a grid on which the full array is the way out
_SKETCH_COLUMNS = 4  # give a norm's order of magnitude

LinearMap = Callable[[Expression], Expression]


def flatten(expression: Expression, then: LinearMap | None = None) -> Flat:
    """Return a flat sum within `_ACCURACY` of the expression, relative to its terms; or warn.

    If a linear map will be applied to the sum, pass it as `then`: the accuracy holds for the image.
    """
    for flat in expansions_to_roundoff(expression):
        doubt = _relative_slack(flat, then) if flat.slack else 0.0
        if doubt <= _ACCURACY:
            return flat
        if formed_entries(expression.shape, expression.shape) <= _MOST_DENSE:
            dense = evaluate_block(expression, ...)
            identities = [np.eye(size) for size in dense.shape]
            return Flat({term_from_rows(dense, identities): 1.0}, expression.dtype)
    warn(
        f"This value may be off by {min(doubt, 1):.0e} of its size, at worst. An operand of a "
        "product had to be rounded, and another may be far larger where that one is small, as 1/M "
        "is in the tails of f. Apply such a weight first, as in (f / M) * f, or round the inner "
        "products yourself to accept this."
    )
    return flat


def without_products(expression: Expression) -> Sum:
    """Return the same sum in Tucker terms, with products formed in double precision."""
    return Sum(*expression) if expression.is_plain else formed_sum(flatten(expression))


def as_expression(flat: Flat) -> Expression:
    """Return a flat sum's terms and pairs. Its weights are complex if the sum is."""
    leaves = [x if isinstance(x, Term) else as_pair(x, flat.dtype) for x in flat.items]
    return Expression(leaves, np.array(list(flat.items.values()), in_double(flat.dtype)))


def _relative_slack(flat: Flat, then: LinearMap | None) -> float:
    """Return the slack over the size of the terms, after the map `then` if there is one."""
    rng, slack = np.random.default_rng(0), flat.slack
    value = as_expression(flat._replace(dtype=in_double(flat.dtype)))
    if then is not None:
        # Roundoff has random signs, so a map acts on it as on these, and cannot cancel it.
        signs = [rng.choice([-1.0, 1.0], size) for size in value.shape]
        unit = [own[None] / math.sqrt(len(own)) for own in signs]
        noise = Expression([term_from_rows(np.ones((1,) * len(unit)), unit)])
        slack *= _size_of_terms(then(noise), rng)
        value = then(scaled_along_each(value, dict(enumerate(signs))))
    size = _size_of_terms(value, rng)
    return slack / size if size else math.inf if slack else 0.0


def _size_of_terms(value: Expression, rng: np.random.Generator) -> float:
    """Estimate the norm from a sketch, with weights that are disturbed so that no terms cancel."""
    weights = value.weights * rng.uniform(0, 2, len(value.weights))
    terms = FlatTerms(Flat(dict(zip(value.terms, weights.tolist())), value.dtype))
    sketches = terms.sketch(0, _SKETCH_COLUMNS)
    return min(map(frobenius, sketches)) / math.sqrt(_SKETCH_COLUMNS)
