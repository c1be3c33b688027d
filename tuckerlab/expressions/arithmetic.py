"""Arithmetic between an expression and what is not one: arrays, constants and exponents."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import is_finite
from .._indices import along_one_mode, as_floats
from ..kernels.multilinear import Array
from . import rank_one
from .nodes import Expression, Product
from .rearranging import scaled_along, taken


def times_array(expression: Expression, array: Any) -> Expression:
    """Return the product with an array that varies along one mode."""
    return scaled_along(*_broadcast(expression, array))


def over_array(expression: Expression, array: Any) -> Expression:
    """Return the quotient by an array that varies along one mode."""
    expression, vector, mode = _broadcast(expression, array)
    if not vector.all():
        raise ZeroDivisionError(f"the array is zero at index {abs(vector).argmin()} of mode {mode}")
    dtype = np.promote_types(vector.dtype, np.finfo(expression.dtype).dtype)
    with np.errstate(all="ignore"):
        inverse = 1 / vector.astype(dtype)
    if not is_finite(inverse):
        raise ValueError(f"the array's reciprocal is beyond the range of {inverse.dtype}")
    return scaled_along(expression, inverse, mode)


def beside_array(expression: Expression, array: Any) -> tuple[Expression, Expression]:
    """Return the expression, and an array that varies along one mode as a tensor of its shape."""
    expression, vector, mode = _broadcast(expression, array)
    vectors = [
        vector if k == mode else np.ones(n, vector.dtype) for k, n in enumerate(expression.shape)
    ]
    return expression, Expression([rank_one.outer(vectors, vector.dtype)])


def _broadcast(expression: Expression, array: Any) -> tuple[Expression, Array, int]:
    """Return the expression, the array as a vector of the same length, and its mode."""
    values = as_floats(array, "the array")
    shape = expression.shape
    mode = along_one_mode(values.shape, shape)
    if values.size == shape[mode]:
        return expression, values.ravel(), mode
    if values.size == 1:
        return expression, values.ravel().repeat(shape[mode]), mode
    return taken(expression, np.zeros(values.size, int), mode), values.ravel(), mode


def power(expression: Expression, exponent: int) -> Expression:
    """Return a power that is not negative, by repeated squaring."""
    if exponent == 0:
        return Expression([rank_one.ones(expression.shape, expression.dtype)])
    result = expression
    for bit in f"{exponent:b}"[1:]:
        result = Expression([Product(result, result)])
        if bit == "1":
            result = Expression([Product(result, expression)])
    return result
