"""`concatenate`: tensors end to end along one mode."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ._support import Array
from ._support.checks import is_tensor
from ._support.indexing import one_mode
from ._support.memory import require_memory
from .expressions.entries import dense_array
from .expressions.nodes import (
    bytes_of_copy,
    join_sums,
    map_rows,
)
from .expressions.numpy_functions import FUNCTIONS
from .kernels.multilinear import unfold
from .summation.terms import Sum, Term, cast_term, in_double, term_from_fibres, term_from_rows
from .tucker import TuckerSum, check_tensors, expression_of, sum_of

_ALWAYS_PADDED = 2**22  # A result of this many bytes is not worth a search for shared columns.
_ADVICE = "Join fewer tensors at a time, and round each group."


def concatenate(tensors: Iterable[Any], axis: int = 0) -> TuckerSum:
    """Join tensors along an existing mode, exactly, as `numpy.concatenate` would.

    Parameters
    ----------
    tensors : sequence
        Tensors or expressions, whose shapes differ at most in `axis`.
    axis : int

    Returns
    -------
    TuckerSum
        Of the tensors, each padded with zeros. Round it to find the ranks that they share. Where
        the padding would take over 4 MiB, and one term for all tensors takes less, the sum has
        that single term.

    Raises
    ------
    TooLargeError
        Before any work, if the result would not fit in memory.

    Examples
    --------
    >>> from tuckerlab import Tucker
    >>> x = Tucker.outer([[1, 2], [1, 10]])
    >>> z = concatenate([x, -x]).round()
    >>> z.shape, z.ranks
    ((4, 2), (1, 1))
    """
    parts = [expression_of(x) for x in check_tensors(tensors, "tensors")]
    if not parts:
        raise ValueError("the list of tensors is empty")
    first = parts[0].shape
    mode = one_mode(axis, len(first))
    for index, shape in enumerate(part.shape for part in parts):
        if len(shape) != len(first) or _without(shape, mode) != _without(first, mode):
            raise ValueError(
                f"tensor {index} has shape {shape}, but tensor 0 has {first}; they may differ "
                f"only in mode {mode}"
            )
    return sum_of(_concatenate(parts, mode))


def _without(shape: tuple[int, ...], mode: int) -> tuple[int, ...]:
    return shape[:mode] + shape[mode + 1 :]


def _for_numpy(arrays: Any, /, axis: int | None = 0) -> Any:
    if axis is None or not all(map(is_tensor, arrays)):
        return NotImplemented
    return concatenate(arrays, axis)


FUNCTIONS[np.concatenate] = _for_numpy


def _concatenate(pieces: Sequence[Sum], mode: int) -> Sum:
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
            return Sum([cast_term(_as_one_term(pieces, mode, shared, in_double(dtype)), dtype)])
    require_memory(needed, "The concatenation", _ADVICE, copies=1.5)
    padded = [_pad(piece, mode, end, ends[-1]) for piece, end in zip(pieces, ends)]
    return join_sums(padded, np.ones(len(padded)))


def _pad(expression: Sum, mode: int, end: int, size: int) -> Sum:
    def pad(matrix: Array) -> Array:
        wide = np.zeros((len(matrix), size), matrix.dtype)
        wide[:, end - matrix.shape[1] : end] = matrix
        return wide

    return map_rows(expression, mode, pad)


def _shared_columns(pieces: Sequence[Sum], mode: int) -> Array | None:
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
    pieces: Sequence[Sum], mode: int, shared: dict[int, Array | None], work: np.dtype[Any]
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
            slab = slab + weight * dense_array(term_from_rows(term.core.astype(work), rows))
        slabs.append(unfold(slab, mode))
    shape = pieces[0].shape
    others = [np.eye(shape[k]) if own is None else own for k, own in shared.items()]
    return term_from_fibres(np.concatenate(slabs), mode, others)
