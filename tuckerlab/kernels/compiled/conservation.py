"""Give a small rounded sum back what it has lost of some inner products.

`summation/conservation.py` explains the method, and does the same for sums of any size.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..._support import Array
from ..budget import negligible_leak, negligible_residual
from .factorisations import KEPT_LENGTH
from .loops import (
    buffer,
    compiled,
    conjugate_dots,
    contract,
    dot,
    inlined,
    length,
    padded_matrix,
    scale_into,
    subtract_combination,
)
from .sums import count_entries

register_jitable(negligible_leak)
register_jitable(negligible_residual)


class _Work(NamedTuple):
    """Room for a core on its way from one set of ranks to another, and for one mode's matrix."""

    tensor: Array
    spare: Array
    matrix: Array


class _Span(NamedTuple):
    """The tensors whose inner products with a sum are to be kept."""

    cores: Array  # orthonormal, and end to end
    vectors: Array  # per mode the orthonormal basis that they share, end to end
    ranks: Array  # the sizes of these bases


def restore(
    all_cores: Array, all_columns: Array, sizes: Array, weights: Array,
    core: Array, columns: Array, ranks: Array,
    span_cores: Array, span_vectors: Array, span_ranks: Array, storage: float, room: int,
) -> tuple[Array, Array, Array, bool]:  # fmt: skip
    """Take the packed terms of one sum, its rounded result, and the fields of a `_Span`.

    Returns the corrected core, columns and ranks, and False if the work was declined.
    """
    span, shape = _Span(span_cores, span_vectors, span_ranks), sizes[0, 0]
    entries, height, width = _work_sizes(sizes, ranks, span.ranks)
    if entries > room:
        return core, columns, ranks, False
    work = _Work(
        buffer(int(entries), core.dtype),
        buffer(int(entries), core.dtype),
        padded_matrix(height, width, core.dtype),
    )
    count = 1
    for rank in span.ranks:
        count *= rank
    error, size = padded_matrix(1, count, core.dtype)[0, :count], 0.0
    for term in range(len(weights)):
        own_ranks = sizes[term, 1]
        in_core, in_columns = count_entries(sizes[term])
        size += _add_in_span(
            error, weights[term], all_cores[:in_core], all_columns, own_ranks, shape, span, work
        )
        all_cores, all_columns = all_cores[in_core:], all_columns[in_columns:]
    # The weight -1 is written so that it has the type of the others, which spares a compilation.
    _add_in_span(error, 0 * core[0] - 1, core, columns, ranks, shape, span, work)

    leak = work.tensor[:count]
    scale_into(leak, 0.0, error)
    for start in range(0, len(span.cores), count):
        functional = span.cores[start : start + count]
        amount = dot(functional, error)
        for at in range(count):
            leak[at] += amount * functional[at]
    norm, lost = length(core), length(leak)
    if not lost > negligible_leak(norm, size, storage):
        return core, columns, ranks, math.isfinite(lost)
    negligible = negligible_residual(norm, lost)
    new_core, new_columns, new_ranks = _add_leak(
        core, columns, ranks, shape, span, work, count, negligible
    )
    return new_core, new_columns, new_ranks, True


@inlined
def _work_sizes(sizes: Array, ranks: Array, added: Array) -> tuple[float, int, int]:
    """Return the entries of the largest core on the way, the largest rank, and the span's."""
    entries, height, width = 1.0, 1, 1
    for mode in range(len(ranks)):
        entries *= ranks[mode] + added[mode]
        height, width = max(height, ranks[mode]), max(width, added[mode])
    for term in range(len(sizes)):
        own = 1.0
        for mode in range(len(ranks)):
            own *= max(sizes[term, 1, mode], added[mode])
            height = max(height, sizes[term, 1, mode])
        entries = max(entries, own)
    return entries, height, width


@compiled
def _add_in_span(
    out: Array, weight: Any, core: Array, columns: Array, ranks: Array, shape: Array,
    span: _Span, work: _Work,
) -> float:  # fmt: skip
    """Add a weighted term's core in the span's bases to `out`, and return that core's norm."""
    tensor, spare, overlaps = work
    count, vectors = len(core), span.vectors
    scale_into(tensor, weight, core)
    for mode, size in enumerate(shape):
        for column in range(ranks[mode]):
            conjugate_dots(columns[:size], vectors, span.ranks[mode], overlaps[column])
            columns = columns[size:]
        vectors = vectors[span.ranks[mode] * size :]
        count = contract(tensor[:count], overlaps[: ranks[mode]], span.ranks[mode], spare)
        tensor, spare = spare, tensor
    for at in range(count):
        out[at] += tensor[at]
    return length(tensor[:count])


@inlined
def _add_leak(
    core: Array, columns: Array, ranks: Array, shape: Array, span: _Span, work: _Work,
    count: int, negligible: float,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Extend the factors by the span's bases, and add the leak, which `work` holds, to the core."""
    tensor, spare, vectors = work.tensor, work.spare, span.vectors
    grown, filled = buffer(len(columns) + len(vectors), core.dtype), 0
    new_ranks = np.empty(len(ranks), np.int64)
    for mode, size in enumerate(shape):
        rank, added = ranks[mode], span.ranks[mode]
        basis = padded_matrix(rank + added, size, core.dtype)
        for row in range(rank):
            scale_into(basis[row], 1.0, columns[row * size : (row + 1) * size])
        columns = columns[rank * size :]
        coordinates = padded_matrix(added, rank + added, core.dtype)
        for row in range(added):
            scale_into(basis[rank], 1.0, vectors[:size])
            vectors = vectors[size:]
            left = _orthogonalise(basis, rank, coordinates[row], spare)
            if left > negligible and rank < size:
                scale_into(basis[rank], 1 / left, basis[rank])
                coordinates[row, rank] = left
                rank += 1
        for row in range(rank):
            scale_into(grown[filled:], 1.0, basis[row, :size])
            filled += size
        count = contract(tensor[:count], coordinates, rank, spare)
        tensor, spare = spare, tensor
        new_ranks[mode] = rank
    new_core = buffer(count, core.dtype)
    scale_into(new_core, 1.0, tensor[:count])
    _add_to_corner(new_core, new_ranks, core, ranks)
    return new_core, grown[:filled], new_ranks


@inlined
def _orthogonalise(basis: Array, rank: int, coordinates: Array, amounts: Array) -> float:
    """Take the rows before it out of ``basis[rank]``; return its length, or 0 for roundoff."""
    vector, before, left = basis[rank], 1.0, 1.0
    for _ in range(2):
        conjugate_dots(vector, basis, rank, amounts)
        subtract_combination(vector, amounts, basis[:rank])
        for row in range(rank):
            coordinates[row] += amounts[row]
        before, left = left, length(vector)
    return left if left > KEPT_LENGTH * before else 0.0


@inlined
def _add_to_corner(large: Array, large_ranks: Array, small: Array, ranks: Array) -> None:
    """Add one flat core to the leading entries of another."""
    last = len(ranks) - 1
    for fibre in range(len(small) // ranks[last]):
        place, stride, rest = 0, large_ranks[last], fibre
        for mode in range(last - 1, -1, -1):
            place += rest % ranks[mode] * stride
            rest //= ranks[mode]
            stride *= large_ranks[mode]
        for at in range(ranks[last]):
            large[place + at] += small[fibre * ranks[last] + at]
