"""Tensors of rank 1: outer products, constants, and the reciprocals that division needs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import is_finite
from ..kernels.multilinear import Array
from ..summation.terms import Term, layout_of, tightened
from .entries import block
from .nodes import Expression, in_double
from .number_types import stored
from .values import without_products


def outer(vectors: Sequence[Array], dtype: np.dtype[Any]) -> Term:
    """Return the outer product of vectors, which it copies."""
    layout = layout_of(tuple(map(len, vectors)), (1,) * len(vectors))
    return Term(np.ones(layout.ranks, dtype), np.concatenate(vectors, dtype=dtype), layout)


def ones(shape: Sequence[int], dtype: np.dtype[Any]) -> Term:
    """Return the tensor whose entries are all 1."""
    return outer([np.ones(size, dtype) for size in shape], dtype)


def reciprocal(expression: Expression) -> Term:
    """Return ``1 / expression``, which has to be stored at rank 1, as any vector is."""
    work, ranks = in_double(expression.dtype), expression.ranks
    if len(ranks) == 1:
        term, weight = outer([block(expression, ...)], work), 1.0
    elif sorted(ranks)[-2] == 1:
        (term,), (weight,), _ = without_products(expression)
        term = tightened(term.astype(work))
    else:
        raise ValueError(
            f"the divisor must have rank 1, but has ranks {ranks}; if it is an outer product, "
            "build it from its vectors with Tucker.outer. Rounding it would turn its small "
            "entries into noise, which the division blows up"
        )
    if weight == 0 or not term.core.any():
        raise ZeroDivisionError("the divisor is zero")
    for mode, (vector,) in enumerate(term.rows):
        if not vector.all():
            raise ZeroDivisionError(
                f"the divisor is zero at index {abs(vector).argmin()} of mode {mode}"
            )
    with np.errstate(all="ignore"):
        inverse = Term(1 / term.core, 1 / term.columns, term.layout).scaled(1 / weight)
    if not (is_finite(inverse.core) and is_finite(inverse.columns)):
        raise ValueError(
            f"the divisor is so small that its reciprocal is beyond {work}; rescale it"
        )
    return stored(inverse, expression.dtype)
