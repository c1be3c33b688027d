"""Dense entries of an expression: a block of them, or those at a list of points."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..kernels.kronecker import add_kron_ttm, kron_dots
from ..kernels.multilinear import CHUNK, Array, khatri_rao
from ..summation.dense import expand, require_dense
from ..summation.terms import Term, equilibrated, term_from_rows
from .nodes import Expression, Pair, Product, in_double, weighted
from .pairs import as_matrices, normalised, require_work_space

_MOST_POINTS = 2**14  # at a time


def block(expression: Expression, key: Any) -> Any:
    """Return ``dense[key]``, where lists of indices select independently in each mode."""
    indices = _per_mode(key, len(expression.shape))
    values = _evaluated(expression, indices, _term_block, _pair_block)
    return values.astype(expression.dtype, copy=False)[()]


def at_points(expression: Expression, points: Array) -> Array:
    """Return one entry for each row of indices."""
    values = np.empty(len(points), expression.dtype)
    for at in range(0, len(points), _MOST_POINTS):
        some = slice(at, at + _MOST_POINTS)
        values[some] = _evaluated(expression, points[some], _term_points, _pair_points)
    return values


def _evaluated(
    expression: Expression,
    where: Any,
    of_term: Callable[[Term, Any], Array],
    of_pair: Callable[[Pair, complex, Any], Array],
) -> Array:
    """Add and multiply the leaves' entries at `where`, as NumPy would, in double precision."""
    operands: dict[int, Array] = {}  # those with products of their own, which powers repeat

    def of_operand(operand: Expression) -> Array:
        if operand.is_plain:
            return of_sum(operand)
        if id(operand) not in operands:
            operands[id(operand)] = of_sum(operand)
        return operands[id(operand)]

    def of_sum(total: Expression) -> Array:
        result, work = None, in_double(total.dtype)
        for node, weight in zip(total.terms, total.weights.tolist(), strict=True):
            if isinstance(node, Product):
                left, right = of_operand(node.left), of_operand(node.right)
                require_dense(left.shape, work)
                part = np.asarray(np.multiply(left, right, dtype=work))
                part *= weight
            elif isinstance(node, Pair):
                part = np.asarray(of_pair(node, weight, where), work)
            else:
                part = np.asarray(of_term(weighted(node, weight), where), work)
            result = part if result is None else np.add(result, part, out=result)
        assert result is not None
        return result

    return of_sum(expression)


def _per_mode(key: Any, order: int) -> tuple[Any, ...]:
    key = key if isinstance(key, tuple) else (key,)
    dots = [i for i, index in enumerate(key) if index is Ellipsis]
    if len(dots) > 1 or len(key) - len(dots) > order or any(i is None for i in key):
        raise IndexError(f"give at most one index for each of the {order} modes")
    at = dots[0] if dots else len(key)
    return (*key[:at], *[slice(None)] * (order - len(key) + len(dots)), *key[at + 1 :])


def _picked(matrices: Sequence[Array], indices: Sequence[Any]) -> tuple[list[Array], list[int]]:
    """Return the columns that each index picks of its matrix, and the shape of the block."""
    picked = []
    for mode, (matrix, index) in enumerate(zip(matrices, indices, strict=True)):
        try:
            picked.append(matrix.T[index])
        except IndexError as error:
            raise IndexError(f"mode {mode}: {error}".replace("axis 0 with ", "")) from None
    shape = [size for part in picked for size in part.shape[:-1]]
    return [part.reshape(-1, part.shape[-1]).T for part in picked], shape


def _term_block(term: Term, indices: Sequence[Any]) -> Array:
    rows, shape = _picked(term.rows, indices)
    if 0 in shape:
        return np.zeros(shape, term.dtype)
    return expand(term_from_rows(term.core, rows)).reshape(shape)


def _pair_block(pair: Pair, weight: complex, indices: Sequence[Any]) -> Array:
    unit, weight = normalised(pair, weight)
    places, shape = _picked([np.arange(size)[None] for size in pair.shape], indices)
    sizes, work = [own.size for own in places], np.result_type(in_double(pair.dtype), weight)
    require_dense(sizes, work)
    require_work_space(pair, max(sizes))
    out = np.zeros(sizes, work)
    if out.size:
        left, right = unit.cores
        add_kron_ttm(out, weight * left, right, _matrices_at(unit, [own[0] for own in places]))
    return out.reshape(shape)


def _matrices_at(pair: Pair, places: Sequence[Array] | Array) -> list[Array]:
    return [
        as_matrices(pair, mode, khatri_rao([matrix[:, own] for matrix in matrices]).T)
        for mode, (matrices, own) in enumerate(zip(pair.rows, places, strict=True))
    ]


def _pair_points(pair: Pair, weight: complex, points: Array) -> Array:
    unit, weight = normalised(pair, weight)
    step = max(1, CHUNK // sum(pair.ranks))
    require_work_space(pair, step)
    parts = [points[at : at + step].T for at in range(0, len(points), step)]
    return weight * np.concatenate([kron_dots(*unit.cores, _matrices_at(unit, p)) for p in parts])


def _term_points(term: Term, points: Array) -> Array:
    (core,), stacks = equilibrated(term)
    step, values = max(1, CHUNK // math.prod(core.shape[1:])), []
    for at in range(0, len(points), step):
        first, *others = (stack[0].T[own] for stack, own in zip(stacks, points[at : at + step].T))
        partial = first @ core.reshape(len(core), -1)
        for rows in others:
            partial = (rows[:, None] @ partial.reshape(*rows.shape, -1))[:, 0]
        values.append(partial[:, 0])
    return np.concatenate(values)
