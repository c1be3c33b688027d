"""Dense entries of an expression: a block of them, or those at a list of points."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._support import Array
from .._support.indexing import per_mode
from .._support.memory import require_memory
from ..kernels.kronecker import add_kron_ttm, kron_dots
from ..kernels.multilinear import CHUNK, khatri_rao, multi_ttm
from ..summation.terms import (
    Sum,
    Term,
    equilibrate_term,
    in_double,
)
from .nodes import Leaf, Product, arrays_of, leaf_from, map_leaves
from .pairs import Pair, as_matrices, normalise_pair, require_work_space

_MOST_POINTS = 2**14  # Entries are computed for this many points at a time.


def dense_block(expression: Sum, key: Any) -> Any:
    """Return ``dense[key]``, for a key that selects a block."""
    return evaluate_block(expression, key).astype(expression.dtype, copy=False)[()]


def evaluate_block(expression: Sum, key: Any) -> Array:
    """Return what `dense_block` does, in double precision."""
    indices, shape = per_mode(key, expression.shape)
    if 0 in shape:
        return np.zeros(shape, in_double(expression.dtype))
    return _evaluate(expression, indices, dense_array, _pair_block).reshape(shape)


def at_points(expression: Sum, points: Array) -> Array:
    """Return one entry for each row of indices."""
    values = np.empty(len(points), expression.dtype)
    for at in range(0, len(points), _MOST_POINTS):
        some = slice(at, at + _MOST_POINTS)
        values[some] = _evaluate(expression, points[some].T, _term_points, _pair_points)
    return values


def at_indices(expression: Sum, indices: Sequence[Array]) -> Array:
    """Return NumPy's ``dense[indices]``, for flat arrays of indices or for those of `numpy.ix_`."""
    if indices[0].ndim == 1:
        return at_points(expression, np.transpose(indices))
    return evaluate_block(expression, tuple(indices))


def bound_entries(expression: Sum) -> float:
    """Return a bound on the size of every entry, from the largest entry of each factor column."""

    def largest(leaf: Leaf) -> Leaf:
        cores, rows = arrays_of(leaf)
        peaks = [[abs(matrix).max(axis=1, keepdims=True) for matrix in own] for own in rows]
        return leaf_from(list(map(abs, cores)), peaks, np.dtype(float))

    with np.errstate(over="ignore"):
        return evaluate_block(map_leaves(expression, largest, abs), ...).item()


def _evaluate(
    expression: Sum,
    indices: Any,
    of_term: Callable[[Term], Array],
    of_pair: Callable[[Pair], Array],
) -> Array:
    """Add and multiply the leaves' entries, as NumPy would, in double precision.

    Only the rows at each mode's `indices` are read of a factor.
    """
    operands: dict[int, Array] = {}  # Powers repeat operands, so those with products are kept.

    def of_operand(operand: Sum) -> Array:
        if operand.is_plain:
            return of_sum(operand)
        if id(operand) not in operands:
            operands[id(operand)] = of_sum(operand)
        return operands[id(operand)]

    def of_sum(total: Sum) -> Array:
        result, work = None, in_double(total.dtype)
        for node, weight in zip(total.terms, total.weights.tolist(), strict=True):
            if isinstance(node, Product):
                left, right = of_operand(node.left), of_operand(node.right)
                require_dense(left.shape, work)
                part = np.asarray(np.multiply(left, right, dtype=work))
                part *= weight
            elif isinstance(node, Pair):
                unit, weight = normalise_pair(_pick(node, indices), weight)
                part = np.asarray(of_pair(unit), work)
                part *= weight
            else:
                picked = _pick(node, indices).astype(in_double(node.dtype))
                part = np.asarray(of_term(picked if weight == 1 else picked.scale(weight)), work)
            result = part if result is None else np.add(result, part, out=result)
        assert result is not None
        return result

    return of_sum(expression)


def _pick(leaf: Leaf, indices: Any) -> Any:
    cores, rows = arrays_of(leaf)
    picked = [[matrix[:, own] for matrix in both] for both, own in zip(rows, indices)]
    return leaf_from(cores, picked, leaf.dtype)


def _pair_block(pair: Pair) -> Array:
    require_dense(pair.shape, pair.dtype)
    require_work_space(pair, max(pair.shape))
    out = np.zeros(pair.shape, in_double(pair.dtype))
    left, right = pair.cores
    add_kron_ttm(out, left, right, _matrices_at(pair, slice(None)))
    return out


def _matrices_at(pair: Pair, places: slice) -> list[Array]:
    return [
        as_matrices(pair, mode, khatri_rao([matrix[:, places] for matrix in matrices]).T)
        for mode, matrices in enumerate(pair.rows)
    ]


def _pair_points(pair: Pair) -> Array:
    """Return the entries at (i, i, ..., i) for every i, as `_term_points` does."""
    step = max(1, CHUNK // sum(pair.ranks))
    require_work_space(pair, step)
    parts = [slice(at, at + step) for at in range(0, pair.shape[0], step)]
    left, right = pair.cores
    return np.concatenate([kron_dots(left, right, _matrices_at(pair, part)) for part in parts])


def _term_points(term: Term) -> Array:
    """Return the entries at (i, i, ..., i): the points, once each factor has a row per point."""
    (core,), stacks = equilibrate_term(term)
    step, values = max(1, CHUNK // math.prod(core.shape[1:])), []
    for at in range(0, term.shape[0], step):
        first, *others = (stack[0].T[at : at + step] for stack in stacks)
        partial = first @ core.reshape(len(core), -1)
        for rows in others:
            partial = (rows[:, None] @ partial.reshape(*rows.shape, -1))[:, 0]
        values.append(partial[:, 0])
    return np.concatenate(values)


def require_dense(shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Refuse a dense array that would not fit."""
    require_memory(
        math.prod(shape) * in_double(dtype).itemsize,
        f"A dense array of shape {tuple(shape)}",
        "Take slices such as x[i, :, k], or use norm, inner and relative_error instead.",
        copies=1.5,
    )


def dense_array(term: Term) -> Array:
    """Return the full array, if it fits."""
    shape, dtype = term.shape, term.dtype
    require_dense(shape, dtype)
    core, rows = equilibrate_term(term)
    # Modes that shrink go first, so that no intermediate outgrows the core and the result.
    if any(r > n for r, n in zip(term.core.shape, shape, strict=True)):
        core = multi_ttm(core, [m if m.shape[1] > m.shape[2] else None for m in rows])
    dense = multi_ttm(core, [m if m.shape[1] <= m.shape[2] else None for m in rows])
    return dense[0].astype(dtype, copy=False)
