"""Operations that move, pick or scale slices. They pass through a product to its operands."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._checks import is_finite
from .._resources import require_memory
from ..kernels.multilinear import Array
from ..summation.terms import Term
from .mapping import leaf_of, mapped, parts_of
from .nodes import Expression, Leaf, joined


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

    def change(leaf: Leaf) -> Leaf:
        if isinstance(leaf, Term):
            return term_scaled_along(leaf, vector, mode)
        parts = parts_of(leaf)._replace(dtype=np.promote_types(leaf.dtype, vector.dtype))
        first, *others = parts.rows[mode]
        return leaf_of(parts.with_rows(mode, [_in_range(first, vector), *others]))

    return mapped(expression, change, both_operands=False)


def term_scaled_along(term: Term, vector: Array, mode: int) -> Term:
    """Do that for one term, which shares its core with the result."""
    dtype, layout = np.promote_types(term.dtype, vector.dtype), term.layout
    columns = term.columns.astype(dtype)
    end = layout.ends[mode]
    rows = columns[end - layout.ranks[mode] * len(vector) : end].reshape(-1, len(vector))
    rows[:] = _in_range(rows, vector)
    return Term(term.core.astype(dtype, copy=False), columns, layout)


@np.errstate(over="ignore", invalid="ignore")
def _in_range(rows: Array, vector: Array) -> Array:
    if not is_finite(product := rows * vector):
        raise ValueError(f"a factor times this array is beyond {product.dtype}; rescale them")
    return product
