"""Expressions end to end along one mode."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._resources import require_memory
from ..kernels.multilinear import Array, unfold
from ..summation.dense import expand
from ..summation.terms import Term, term_from_fibres, term_from_rows
from .mapping import bytes_of_copy, leaf_of, mapped, parts_of
from .nodes import Expression, Leaf, in_double, joined
from .number_types import stored

_ALWAYS_PADDED = 2**22  # bytes of a result that is not worth a search for shared columns
_ADVICE = "Join fewer tensors at a time, and round each group."


def concatenated(pieces: Sequence[Expression], mode: int) -> Expression:
    """Return the sum of the pieces, each padded with zeros to its place along `mode`.

    That takes memory quadratic in their number. So many pieces become one term instead, if that is
    smaller: its size is linear in their number, and at most about that of the dense array.
    """
    ends = np.cumsum([piece.shape[mode] for piece in pieces]).tolist()
    needed = sum(bytes_of_copy(piece, {mode: ends[-1]}) for piece in pieces)
    if needed > _ALWAYS_PADDED and all(piece.is_plain for piece in pieces):
        dtype, shape = np.result_type(*{piece.dtype for piece in pieces}), pieces[0].shape
        shared = {k: _shared_columns(pieces, k) for k in range(len(shape)) if k != mode}
        width = math.prod(shape[k] if own is None else len(own) for k, own in shared.items())
        as_one = width * (width + ends[-1]) * in_double(dtype).itemsize
        if as_one < needed:
            require_memory(as_one, "The concatenation", _ADVICE, copies=3)
            return Expression([stored(_as_one_term(pieces, mode, shared, in_double(dtype)), dtype)])
    require_memory(needed, "The concatenation", _ADVICE, copies=1.5)
    padded = [_padded(piece, mode, end, ends[-1]) for piece, end in zip(pieces, ends)]
    return joined(padded, np.ones(len(padded)))


def _padded(expression: Expression, mode: int, end: int, size: int) -> Expression:
    def pad(matrix: Array) -> Array:
        wide = np.zeros((len(matrix), size), matrix.dtype)
        wide[:, end - matrix.shape[1] : end] = matrix
        return wide

    def change(leaf: Leaf) -> Leaf:
        parts = parts_of(leaf)
        return leaf_of(parts.with_rows(mode, list(map(pad, parts.rows[mode]))))

    return mapped(expression, change)


def _shared_columns(pieces: Sequence[Expression], mode: int) -> Array | None:
    """Return the distinct columns of the factors in `mode`; None if the identity has no more.

    An orthonormal basis would often be smaller, but would turn the columns' tails into noise.
    """
    distinct: dict[bytes, Array] = {}
    for term in dict.fromkeys(term for piece in pieces for term in piece.terms):
        distinct.update((column.tobytes(), column) for column in term.rows[mode])
        if len(distinct) >= term.shape[mode]:
            return None
    return np.array(list(distinct.values()))


def _as_one_term(
    pieces: Sequence[Expression], mode: int, shared: dict[int, Array | None], work: np.dtype[Any]
) -> Term:
    """Return a term with the `shared` columns, whose factor in `mode` holds the pieces' cores."""

    def coordinates(rows: Array, columns: Array | None) -> Array:
        if columns is None:
            return rows
        is_same = (rows[:, None] == columns).all(axis=2)
        return np.eye(len(columns))[is_same.argmax(axis=1)]

    slabs = []
    for piece in pieces:
        slab: Any = 0
        for term, weight in zip(piece.terms, piece.weights.tolist(), strict=True):
            rows = [coordinates(own, shared.get(k)) for k, own in enumerate(term.rows)]
            slab = slab + weight * expand(term_from_rows(term.core.astype(work), rows))
        slabs.append(unfold(slab, mode))
    shape = pieces[0].shape
    others = [np.eye(shape[k]) if own is None else own for k, own in shared.items()]
    return term_from_fibres(np.concatenate(slabs), mode, others)
