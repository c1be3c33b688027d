"""Operations that move, pick or scale slices. They pass through a product to its operands."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..kernels.multilinear import Array, divided
from ..summation.terms import Term
from .mapping import Parts, leaf_of, mapped, parts_of, require_copies
from .nodes import Expression, Leaf, in_double
from .number_types import standing_for, stored, with_unit_columns


def transposed(expression: Expression, axes: Sequence[int]) -> Expression:
    """Return the expression whose mode k is the given one's mode ``axes[k]``."""

    def change(leaf: Leaf) -> Leaf:
        parts = parts_of(leaf)
        cores = [core.transpose(axes).copy() for core in parts.cores]
        return leaf_of(parts._replace(cores=cores, rows=tuple([parts.rows[k] for k in axes])))

    return mapped(expression, change)


def taken(expression: Expression, indices: Array, mode: int) -> Expression:
    """Return the slices at `indices` along `mode`."""
    require_copies(expression, {mode: len(indices)})

    def change(leaf: Leaf) -> Leaf:
        parts = parts_of(leaf)
        return leaf_of(parts.with_rows(mode, [m.take(indices, axis=1) for m in parts.rows[mode]]))

    return mapped(expression, change)


def scaled_along(expression: Expression, vector: Array, mode: int) -> Expression:
    """Multiply slice i along `mode` by ``vector[i]``."""
    if len(expression.terms) == 1 and type(term := expression.terms[0]) is Term:  # a solver's case
        return Expression([_scaled_term(term, vector, mode)], expression.weights)
    require_copies(expression, {})

    def change(leaf: Leaf) -> Leaf:
        if isinstance(leaf, Term):
            wide = _scaled_term(leaf.astype(in_double(leaf.dtype)), vector, mode)
            return standing_for(wide, np.promote_types(leaf.dtype, vector.dtype))
        (left, right), (first, *others) = leaf.cores, leaf.rows[mode]
        peak = np.array(np.abs(vector).max() or 1, float)  # the scale of a pair stays in its cores
        parts = Parts([left * peak, right], leaf.rows, np.promote_types(leaf.dtype, vector.dtype))
        return leaf_of(parts.with_rows(mode, [first * divided(vector, peak), *others]))

    return mapped(expression, change, both_operands=False)


def scaled_along_each(expression: Expression, vectors: Mapping[int, Array]) -> Expression:
    """Do that for several modes, each with its vector."""
    for mode, vector in vectors.items():
        expression = scaled_along(expression, vector, mode)
    return expression


def _scaled_term(term: Term, vector: Array, mode: int) -> Term:
    dtype = np.promote_types(term.core.dtype, vector.dtype)
    try:
        with np.errstate(over="raise", under="raise"):
            return _scaled_as_it_is(term, vector, mode, dtype)
    except FloatingPointError:  # the core's scale may make up for the factor's
        with np.errstate(under="ignore"):
            return stored(
                _scaled_as_it_is(with_unit_columns(term), vector, mode, in_double(dtype)), dtype
            )


def _scaled_as_it_is(term: Term, vector: Array, mode: int, dtype: np.dtype[Any]) -> Term:
    columns, end = term.columns.astype(dtype), term.layout.ends[mode]
    rows = columns[end - term.layout.ranks[mode] * len(vector) : end].reshape(-1, len(vector))
    rows *= vector
    return Term(term.core.astype(dtype, copy=False), columns, term.layout)
