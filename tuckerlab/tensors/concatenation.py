"""`concatenate`: tensors end to end along one mode."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._support import Array, in_double
from .._support.indexing import one_mode
from .._support.memory import require_memory
from .conversion import as_tensors
from .entries import as_tucker, block
from .entrywise import bytes_of_copy, leaves, map_rows
from .tree import TuckerSum, weighted_sum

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
    pieces = as_tensors(tensors, "tensors")
    if not pieces:
        raise ValueError("the list of tensors is empty")
    first = pieces[0].shape
    mode = one_mode(axis, len(first))
    others = [k for k in range(len(first)) if k != mode]
    for index, shape in enumerate(piece.shape for piece in pieces):
        if len(shape) != len(first) or any(shape[k] != first[k] for k in others):
            raise ValueError(
                f"tensor {index} has shape {shape}, but tensor 0 has {first}; they may differ "
                f"only in mode {mode}"
            )
    ends = np.cumsum([piece.shape[mode] for piece in pieces]).tolist()
    dtype = np.result_type(*{piece.dtype for piece in pieces})
    # Padding takes memory quadratic in the number of pieces. One term for all is linear in it.
    needed = sum(bytes_of_copy(piece, {mode: ends[-1]}) for piece in pieces)
    if needed > _ALWAYS_PADDED and not any(piece.depth for piece in pieces):
        shared = [None if k == mode else _shared_rows(pieces, k) for k in range(len(first))]
        width = math.prod(first[k] if (own := shared[k]) is None else len(own) for k in others)
        if (as_one := width * (width + ends[-1]) * in_double(dtype).itemsize) < needed:
            require_memory(as_one, "The concatenation", _ADVICE, copies=3)
            core = np.concatenate([_coordinates(piece, shared) for piece in pieces], mode)
            return weighted_sum([as_tucker(core, shared)], [1.0], dtype)
    require_memory(needed, "The concatenation", _ADVICE, copies=1.5)
    padded = [map_rows(x, mode, partial(_pad, end, ends[-1])) for x, end in zip(pieces, ends)]
    return weighted_sum(padded, [1.0] * len(padded), dtype)


def _pad(end: int, size: int, rows: Array) -> Array:
    wide = np.zeros((len(rows), size), rows.dtype)
    wide[:, end - rows.shape[1] : end] = rows
    return wide


def _shared_rows(pieces: Sequence[Any], mode: int) -> Array | None:
    """Return the distinct columns of the factors in `mode`; None if the identity has no more.

    An orthonormal basis would often be smaller, but would turn the columns' tails into noise.
    """
    distinct: dict[bytes, Array] = {}
    for term in (leaf for piece in pieces for leaf in leaves(piece)):
        distinct.update((row.tobytes(), row) for row in term.rows[mode])
        if len(distinct) >= term.shape[mode]:
            return None
    return np.array(list(distinct.values()))


def _coordinates(piece: Any, shared: Sequence[Array | None]) -> Array:
    """Return the core that a piece has between the `shared` rows, or identities."""

    def among(known: Array, rows: Array) -> Array:
        return np.eye(len(known))[(rows[:, None] == known).all(axis=2).argmax(axis=1)]

    for mode, known in enumerate(shared):
        if known is not None:
            piece = map_rows(piece, mode, partial(among, known))
    return block(piece, ...)
