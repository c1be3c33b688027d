"""Operations that move, pick or scale slices. They pass through a product to its operands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._resources import require_memory
from ..kernels.multilinear import Array, divided
from ..summation.terms import Term
from .mapping import Parts, leaf_of, mapped, parts_of
from .nodes import Expression, Leaf, in_double, joined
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

    def change(leaf: Leaf) -> Leaf:
        parts = parts_of(leaf)
        _require_room(parts.rows[mode], len(indices))
        return leaf_of(parts.with_rows(mode, [m.take(indices, axis=1) for m in parts.rows[mode]]))

    return mapped(expression, change)


def concatenated(expressions: Sequence[Expression], mode: int) -> Expression:
    """Return the sum of the expressions, each padded with zeros to its place along `mode`."""
    ends = np.cumsum([own.shape[mode] for own in expressions]).tolist()
    padded = [_padded(own, mode, end, ends[-1]) for own, end in zip(expressions, ends)]
    return joined(padded, np.ones(len(padded)))


def _padded(expression: Expression, mode: int, end: int, size: int) -> Expression:
    def pad(matrix: Array) -> Array:
        wide = np.zeros((len(matrix), size), matrix.dtype)
        wide[:, end - matrix.shape[1] : end] = matrix
        return wide

    def change(leaf: Leaf) -> Leaf:
        parts = parts_of(leaf)
        _require_room(parts.rows[mode], size)
        return leaf_of(parts.with_rows(mode, list(map(pad, parts.rows[mode]))))

    return mapped(expression, change)


def _require_room(matrices: Sequence[Array], size: int) -> None:
    needed = sum(len(matrix) * size * matrix.itemsize for matrix in matrices)
    require_memory(needed, "A factor of the result", "Use fewer slices.", copies=2)


def scaled_along(expression: Expression, vector: Array, mode: int) -> Expression:
    """Multiply slice i along `mode` by ``vector[i]``."""
    if len(expression.terms) == 1 and type(term := expression.terms[0]) is Term:  # a solver's case
        return Expression([_scaled_term(term, vector, mode)], expression.weights)

    def change(leaf: Leaf) -> Leaf:
        if isinstance(leaf, Term):
            wide = _scaled_term(leaf.astype(in_double(leaf.dtype)), vector, mode)
            return standing_for(wide, np.promote_types(leaf.dtype, vector.dtype))
        (left, right), (first, *others) = leaf.cores, leaf.rows[mode]
        peak = np.array(np.abs(vector).max() or 1, float)  # the scale of a pair stays in its cores
        parts = Parts([left * peak, right], leaf.rows, np.promote_types(leaf.dtype, vector.dtype))
        return leaf_of(parts.with_rows(mode, [first * divided(vector, peak), *others]))

    return mapped(expression, change, both_operands=False)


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
