"""The inner product of two small terms, and elementwise products of several."""

import math
from typing import Any

import numpy as np

from ..._support import Array
from . import loops
from .simd import borrowed
from .sums import TRUSTED

_LARGEST_CORE = 2**18  # entries of the core on its way from one term's ranks to the other's
# If the scales of all operands together span less than this, what underflows is negligible.
_WIDEST_SPAN = 1e140


def inner(
    shape: Array, core: Array, columns: Array, ranks: Array,
    other_core: Array, other_columns: Array, other_ranks: Array,
) -> Any:  # fmt: skip
    """Return the sum of ``conj(one term) * the other``; NaN if too large, or out of range."""
    largest = entries = len(core)
    height = width = 1
    for rank, other_rank in zip(ranks, other_ranks):
        entries = entries // rank * other_rank
        if entries > _LARGEST_CORE:
            return core[0] * math.nan
        largest, height, width = max(largest, entries), max(height, rank), max(width, other_rank)
    overlaps = loops.padded_matrix(height, width, core.dtype)
    work, spare = loops.buffer(largest, core.dtype), loops.buffer(largest, core.dtype)
    # How far the other numbers could have magnified a product that underflowed.
    reach = max(loops.length(core), 1.0) * max(loops.length(other_core), 1.0)
    per_mode = max(loops.length(columns), 1.0) * max(loops.length(other_columns), 1.0)

    # Express the first term through the second one's columns, a mode at a time.
    columns, other_columns = borrowed((columns, other_columns))
    for size, rank, other_rank in zip(shape, ranks, other_ranks):
        for row in range(rank):
            own = columns[row * size : (row + 1) * size]
            loops.conjugate_dots(own, other_columns, other_rank, overlaps[row])
        columns, other_columns = columns[rank * size :], other_columns[other_rank * size :]
        core = work[: loops.contract(core, overlaps[:rank], other_rank, work)]
        work, spare, reach = spare, work, reach * per_mode
    product = loops.dot(core, other_core)
    return product if TRUSTED * reach <= abs(product) < math.inf else product * math.nan


def form_products(
    shape: Array, cores: Array, columns: Array, ranks: Array, counts: Array,
    new_cores: Array, new_columns: Array, new_ranks: Array,
) -> bool:  # fmt: skip
    """Multiply runs of packed terms, of `counts` terms each, into packed terms of `new_ranks`.

    Returns False if a product could have overflowed or underflowed.
    """
    values, places = np.empty_like(new_cores), np.empty(len(new_cores), np.int64)
    cores, columns, ranks, new_columns = borrowed((cores, columns, ranks, new_columns))
    so_far, widest_span, filled = np.empty(len(shape), np.int64), 1.0, 0
    for product, count in enumerate(counts):
        values[0], places[0], entries, span, used = 1, filled, 1, 1.0, 0
        for mode in range(len(shape)):
            so_far[mode] = 1
        # Each operand multiplies the entries and the columns so far. Its own indices run slowest.
        for term in range(count):
            size = _extend_places(places, entries, ranks[term], so_far, new_ranks[product])
            for at in range(size - 1, -1, -1):
                for earlier in range(entries):
                    values[at * entries + earlier] = cores[at] * values[earlier]
            span *= _span(cores[:size])
            cores, entries, used = cores[size:], entries * size, 0
            for mode, n in enumerate(shape):
                factor, height = columns[: ranks[term, mode] * n], so_far[mode] if term else 0
                span *= _multiply_columns(new_columns[used:], height, factor, n)
                so_far[mode] *= ranks[term, mode]
                columns, used = columns[len(factor) :], used + new_ranks[product, mode] * n
        for at in range(entries):
            new_cores[places[at]] = values[at]
        ranks, new_columns, filled = ranks[count:], new_columns[used:], filled + entries
        widest_span = max(widest_span, span if count > 1 else 1.0)
    return widest_span < _WIDEST_SPAN


@loops.compiled
def _extend_places(places: Array, filled: int, ranks: Array, so_far: Array, wanted: Array) -> int:
    """Repeat ``places[:filled]``, shifted, for each entry of a core; return how many that has."""
    size, stride = 1, 1
    for mode in range(len(ranks) - 1, -1, -1):
        for index in range(1, ranks[mode]):
            for at in range(filled):
                places[index * filled + at] = places[at] + index * stride * so_far[mode]
        filled, size, stride = filled * ranks[mode], size * ranks[mode], stride * wanted[mode]
    return size


@loops.compiled
def _multiply_columns(out: Array, height: int, factor: Array, size: int) -> float:
    """Multiply `height` columns by each of a factor's, or copy those; return their widest span."""
    span = 1.0
    for at in range(len(factor) // size - 1, -1, -1):
        column = factor[at * size : (at + 1) * size]
        span = max(span, _span(column))
        if height == 0:
            loops.scale_into(out[at * size :], 1.0, column)
        for earlier in range(height):
            loops.multiply_into(out[(at * height + earlier) * size :], out[earlier * size :], column)
    return span


@loops.compiled
def _span(values: Array) -> float:
    """Return the factor by which their norm is above or below 1."""
    norm = loops.length(values)
    return max(norm, 1 / norm) if norm else 1.0
