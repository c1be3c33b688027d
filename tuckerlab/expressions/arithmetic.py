"""The operators that need more than a new node: arrays as operands, powers, and division."""

from __future__ import annotations

import cmath
import math
from typing import Any

import numpy as np

from .._support import Array
from .._support.checks import is_finite
from .._support.indexing import along_one_mode, as_floats
from ..kernels.multilinear import frobenius
from ..summation import terms
from ..summation.terms import Sum, Term, cast_term, drop_unused_ranks, in_double, outer
from .entries import dense_block
from .entrywise import scale_along, take_slices
from .nodes import Product, distinct_leaves
from .values import without_products


def multiply_by_array(expression: Sum, array: Any) -> Sum:
    """Return the product with an array that varies along one mode."""
    return scale_along(*_broadcast(expression, array))


def divide_by_array(expression: Sum, array: Any) -> Sum:
    """Return the quotient by an array that varies along one mode."""
    expression, vector, mode = _broadcast(expression, array)
    if not vector.all():
        raise ZeroDivisionError(f"the array is zero at index {abs(vector).argmin()} of mode {mode}")
    dtype = np.promote_types(vector.dtype, np.finfo(expression.dtype).dtype)
    with np.errstate(all="ignore"):
        inverse = 1 / vector.astype(dtype)
    if not is_finite(inverse):
        raise ValueError(f"the array's reciprocal is beyond the range of {inverse.dtype}")
    return scale_along(expression, inverse, mode)


def broadcast_to_tensor(expression: Sum, array: Any) -> tuple[Sum, Sum]:
    """Return the expression, and an array that varies along one mode as a tensor of its shape."""
    expression, vector, mode = _broadcast(expression, array)
    vectors = [
        vector if k == mode else np.ones(n, vector.dtype) for k, n in enumerate(expression.shape)
    ]
    return expression, Sum([terms.outer(vectors, vector.dtype)])


def _broadcast(expression: Sum, array: Any) -> tuple[Sum, Array, int]:
    """Return the expression, the array as a vector of the same length, and its mode."""
    values = as_floats(array, "the array")
    shape = expression.shape
    mode = along_one_mode(values.shape, shape)
    if values.size == shape[mode]:
        return expression, values.ravel(), mode
    if values.size == 1:
        return expression, values.ravel().repeat(shape[mode]), mode
    return take_slices(expression, np.zeros(values.size, int), mode), values.ravel(), mode


def power(expression: Sum, exponent: int) -> Sum:
    """Return a power that is not negative, by repeated squaring."""
    if exponent == 0:
        return Sum([terms.ones(expression.shape, expression.dtype)])
    result = expression
    for bit in f"{exponent:b}"[1:]:
        result = Sum([Product(result, result)])
        if bit == "1":
            result = Sum([Product(result, expression)])
    return result


def reciprocal(expression: Sum) -> Term:
    """Return ``1 / expression``, which has to be stored at rank 1, as any vector is."""
    work, ranks = in_double(expression.dtype), expression.ranks
    if len(ranks) == 1:
        term, weight = outer([dense_block(expression, ...)], work), 1.0
    elif sorted(ranks)[-2] == 1:
        (term,), weights, *_ = without_products(expression)
        term, weight = drop_unused_ranks(term.astype(work)), weights.item()
    else:
        raise ValueError(
            f"the divisor must have rank 1, but has ranks {ranks}; if it is an outer product, "
            "build it from its vectors with Tucker.outer. Rounding it would turn its small "
            "entries into noise, which the division blows up. For a divisor that stays away from "
            "zero, use elementwise(np.divide, x, y) or elementwise(np.reciprocal, y)"
        )
    if weight == 0 or term.core.item() == 0:
        raise ZeroDivisionError("the divisor is zero")
    inverse = _invert(term, weight)
    if is_finite(inverse.columns) and cmath.isfinite(inverse.core.item()):
        _require_above_error(term, expression)
        return cast_term(inverse, expression.dtype)
    for mode, (vector,) in enumerate(term.rows):
        if not vector.all():
            raise ZeroDivisionError(
                f"the divisor is zero at index {abs(vector).argmin()} of mode {mode}"
            )
    raise ValueError(f"the divisor is so small that its reciprocal is beyond {work}; rescale it")


def _require_above_error(divisor: Term, origin: Sum) -> None:
    """Refuse a divisor of rank 1 if the error of a rounding could make one of its entries zero."""
    error = max([leaf.error for leaf in distinct_leaves(origin)])
    least = error and math.prod(abs(row).min() / frobenius(row) for row in divisor.rows)
    if least < error:
        raise ValueError(
            f"the divisor comes from a rounding with a relative error of up to {error:.0e}, and "
            f"its smallest entry is {least:.0e} of its norm, so that entry may be noise. Build the "
            "divisor from its vectors with Tucker.outer, or round it more tightly"
        )


@np.errstate(all="ignore")
def _invert(term: Term, weight: complex) -> Term:
    inverse = Term(np.reciprocal(term.core), np.reciprocal(term.columns), term.layout)
    return inverse if weight == 1 else inverse.scale(1 / weight)
