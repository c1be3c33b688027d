"""The inner product of two small terms, and elementwise products of several."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._support import Array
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
)
from .simd import memory
from .sums import TRUSTED

_LARGEST_CORE = 2**18  # entries of the core on its way from one term's ranks to the other's

# Products of two such numbers are far from both ends of double precision's range.
_LEAST_ENTRY, _LEAST_LENGTH = 1e-150, 1e-50


def inner(
    core: Array, columns: Array, sizes: Array,
    other_core: Array, other_columns: Array, other_sizes: Array,
) -> Any:  # fmt: skip
    """Return the sum of ``conj(one term) * the other``; NaN if too large, or out of range."""
    order, entries = sizes.shape[2], len(core)
    largest, height, width = entries, 1, 1
    for mode in range(order):
        rank, other_rank = sizes[0, 1, mode], other_sizes[0, 1, mode]
        entries = entries // rank * other_rank
        if entries > _LARGEST_CORE:
            return core[0] * math.nan
        largest, height, width = max(largest, entries), max(height, rank), max(width, other_rank)
    overlaps = padded_matrix(height, width, core.dtype)
    work, spare = buffer(largest, core.dtype), buffer(largest, core.dtype)

    # Express the first term through the second one's columns, a mode at a time.
    count, at, other_at = len(core), 0, 0
    scale_into(work, 1.0, core)
    for mode in range(order):
        size, rank, other_rank = sizes[0, 0, mode], sizes[0, 1, mode], other_sizes[0, 1, mode]
        for row in range(rank):
            conjugate_dots(
                columns[at : at + size], other_columns[other_at:], other_rank, overlaps[row]
            )
            at += size
        other_at += other_rank * size
        count = contract(work[:count], overlaps[:rank], other_rank, spare)
        work, spare = spare, work
    product = dot(work[:count], other_core)

    # How far the other numbers could have magnified a product that underflowed.
    reach = max(length(core), 1.0) * max(length(other_core), 1.0)
    per_mode = max(length(columns), 1.0) * max(length(other_columns), 1.0)
    for _ in range(order):
        reach *= per_mode
    return product if TRUSTED * reach <= abs(product) < math.inf else product * math.nan


def form_products(
    cores: Array, columns: Array, table: Array, counts: Array
) -> tuple[Any, Any, Any]:
    """Multiply runs of packed terms, of `counts` terms each; return the packed products' `memory`.

    A product that could overflow or underflow gets a NaN, so that the next kernel declines it.
    """
    sizes = np.empty((len(counts), 2, table.shape[2]), np.int64)
    first = in_cores = in_columns = 0
    for product, count in enumerate(counts):
        for mode in range(table.shape[2]):
            sizes[product, 0, mode], sizes[product, 1, mode] = table[0, 0, mode], 1
        for term in range(first, first + count):
            _multiply_ranks(sizes[product], table[term])
        own_core, own_columns = _count_entries(sizes[product])
        first, in_cores, in_columns = first + count, in_cores + own_core, in_columns + own_columns

    all_cores, all_columns = np.empty(in_cores, cores.dtype), np.empty(in_columns, cores.dtype)
    first = in_cores = in_columns = 0
    for count in counts:
        core, factors, so_far = cores, columns, table[first].copy()
        for term in range(first, first + count):
            own_core, own_columns = _count_entries(table[term])
            if term == first:
                core, factors = cores[:own_core], columns[:own_columns]
            else:
                core, factors = _multiply(
                    core, factors, so_far, cores[:own_core], columns[:own_columns], table[term]
                )
                _multiply_ranks(so_far, table[term])
            cores, columns = cores[own_core:], columns[own_columns:]
        scale_into(all_cores[in_cores:], 1.0, core)
        scale_into(all_columns[in_columns:], 1.0, factors)
        first, in_cores, in_columns = first + count, in_cores + len(core), in_columns + len(factors)
    return memory(all_cores), memory(all_columns), memory(sizes)


@compiled
def _count_entries(sizes: Array) -> tuple[int, int]:
    """Return the entries of a term's core and of its factors, from its row of a `table`."""
    in_core, in_columns = 1, 0
    for mode in range(sizes.shape[1]):
        in_core *= sizes[1, mode]
        in_columns += sizes[1, mode] * sizes[0, mode]
    return in_core, in_columns


@compiled
def _multiply_ranks(sizes: Array, other_sizes: Array) -> None:
    for mode in range(sizes.shape[1]):
        sizes[1, mode] *= other_sizes[1, mode]


@inlined
def _multiply(
    core: Array, columns: Array, sizes: Array,
    other_core: Array, other_columns: Array, other_sizes: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Return the cores' Kronecker product, and the products of all pairs of columns."""
    shape, ranks, other_ranks = sizes[0], sizes[1], other_sizes[1]
    out_core = np.empty(len(core) * len(other_core), core.dtype)
    out_columns = _pair_columns(columns, other_columns, shape, ranks, other_ranks)

    # An entry's place is the sum of a part from each core, so all places come from two tables.
    places, other_places = np.empty(len(core), np.uint64), np.empty(len(other_core), np.uint64)
    places[0] = other_places[0] = 0
    filled, other_filled, stride = 1, 1, 1
    for mode in range(len(shape) - 1, -1, -1):
        _repeat_shifted(other_places, other_filled, other_ranks[mode], stride)
        _repeat_shifted(places, filled, ranks[mode], stride * other_ranks[mode])
        filled *= ranks[mode]
        other_filled *= other_ranks[mode]
        stride *= ranks[mode] * other_ranks[mode]
    for at in range(len(core)):
        entry, place = core[at], places[at]
        for other_at in range(len(other_core)):
            out_core[place + other_places[other_at]] = entry * other_core[other_at]
    is_safe = _is_moderate(core, columns, sizes)
    if not (is_safe and _is_moderate(other_core, other_columns, other_sizes)):
        out_core[0] = math.nan
    return out_core, out_columns


@compiled
def _is_moderate(core: Array, columns: Array, sizes: Array) -> bool:
    for entry in core:
        if entry != 0 and not _LEAST_ENTRY < abs(entry) < 1 / _LEAST_ENTRY:
            return False
    at = 0
    for mode in range(sizes.shape[1]):
        for _ in range(sizes[1, mode]):
            own = length(columns[at : at + sizes[0, mode]])
            if own != 0 and not _LEAST_LENGTH < own < 1 / _LEAST_LENGTH:
                return False
            at += sizes[0, mode]
    return True


@compiled
def _pair_columns(
    columns: Array, other_columns: Array, shape: Array, ranks: Array, other_ranks: Array
) -> Array:
    count = 0
    for mode, size in enumerate(shape):
        count += size * ranks[mode] * other_ranks[mode]
    whole = out = np.empty(count, columns.dtype)
    for mode, size in enumerate(shape):
        for column in range(ranks[mode]):
            ours = columns[column * size :]
            for other_column in range(other_ranks[mode]):
                theirs = other_columns[other_column * size :]
                for at in range(size):
                    out[at] = ours[at] * theirs[at]
                out = out[size:]
        columns = columns[ranks[mode] * size :]
        other_columns = other_columns[other_ranks[mode] * size :]
    return whole


@compiled
def _repeat_shifted(places: Array, filled: int, count: int, step: int) -> None:
    """Make `count` copies of ``places[:filled]`` in a row, each `step` above the last."""
    for copy in range(1, count):
        for at in range(filled):
            places[copy * filled + at] = places[at] + np.uint64(copy * step)
