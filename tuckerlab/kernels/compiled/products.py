"""Read a flat sum from Python's buffers and form its products.

The leaves arrive end to end in one `stream`, each as its ranks, its core, and its factors' columns.
A `plan` gives for each sum its number of monomials, and then the weight and the number of leaves of
each. Both are arrays of the sum's number type, which spares Python the making of further arrays.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._support import Array
from . import loops
from .loops import compiled
from .simd import borrowed, memory

# If the scales of all leaves of a product span less than this, what underflows is negligible.
_WIDEST_SPAN = 1e140


class Terms(NamedTuple):
    """The formed terms of a sum. A product that may have left the range has a weight of NaN."""

    cores: Array  # flat, end to end
    columns: Array  # the same
    weights: Array
    ranks: Array  # (terms, N)
    starts: Array  # (terms + 1, 2): where each term begins in `cores` and in `columns`


@compiled
def read_sum(shape: Array, stream: Array, plan: Array) -> tuple[Terms, int]:
    """Return the first sum of a plan, and how much of the stream it takes."""
    count, order, at = int(plan[0].real), len(shape), 0
    ranks, starts = np.empty((count, order), np.int64), np.zeros((count + 1, 2), np.int64)
    for term in range(count):
        for leaf in range(int(plan[2 * term + 2].real)):
            in_core, in_columns = count_entries(shape, stream[at:])
            for mode in range(order):
                ranks[term, mode] = int(stream[at + mode].real) * (ranks[term, mode] if leaf else 1)
            at += order + in_core + in_columns
        in_core, in_columns = count_entries(shape, ranks[term])
        starts[term + 1, 0] = starts[term, 0] + in_core
        starts[term + 1, 1] = starts[term, 1] + in_columns
    cores, columns = np.empty(starts[-1, 0], plan.dtype), np.empty(starts[-1, 1], plan.dtype)
    owner = Terms(cores, columns, np.empty(count, plan.dtype), ranks, starts)
    terms, at = borrowed(owner), 0
    for term in range(count):
        core, own = terms.cores[starts[term, 0] :], terms.columns[starts[term, 1] :]
        leaves = int(plan[2 * term + 2].real)
        used, span = _multiply(shape, stream[at:], leaves, terms.ranks[term], core, own)
        terms.weights[term] = plan[2 * term + 1] if span < _WIDEST_SPAN else math.nan
        at += used
    return owner, at


@compiled
def count_entries(shape: Array, ranks: Array) -> tuple[int, int]:
    """Return the entries of a core and of its factors."""
    in_core, in_columns = 1, 0
    for mode, size in enumerate(shape):
        in_core *= int(ranks[mode].real)
        in_columns += int(ranks[mode].real) * size
    return in_core, in_columns


@compiled
def new_leaf(ranks: Array, factor: float, core: Array, columns: Array) -> Array:
    """Return `factor` times a tensor, as a stream of one leaf."""
    leaf = np.empty(len(ranks) + len(core) + len(columns), core.dtype)
    for mode, rank in enumerate(ranks):
        leaf[mode] = rank
    loops.scale_into(leaf[len(ranks) :], factor, core)
    loops.scale_into(leaf[len(ranks) + len(core) :], 1.0, columns)
    return leaf


@compiled
def open_leaf(shape: Array, stream: Array) -> tuple[Array, Array, Array]:
    """Return the ranks, the core and the columns of a stream's first leaf."""
    ranks = np.empty(len(shape), np.int64)
    for mode in range(len(shape)):
        ranks[mode] = int(stream[mode].real)
    in_core, in_columns = count_entries(shape, ranks)
    return ranks, stream[len(shape) :][:in_core], stream[len(shape) + in_core :][:in_columns]


@loops.inlined
def _multiply(
    shape: Array, stream: Array, leaves: int, ranks: Array, core: Array, columns: Array
) -> tuple[int, float]:
    """Write the product of the first `leaves`; return what they take, and their scales' span."""
    order = len(shape)
    if leaves == 1:
        in_core, in_columns = count_entries(shape, ranks)
        loops.scale_into(core, 1.0, stream[order : order + in_core])
        loops.scale_into(columns, 1.0, stream[order + in_core : order + in_core + in_columns])
        return order + in_core + in_columns, 1.0
    most = count_entries(shape, ranks)[0]
    values = np.empty(most, core.dtype)
    places, shifts = np.empty(most, np.int64), np.empty(most, np.int64)
    so_far = np.ones(order, np.int64)  # the ranks of the product so far
    values[0], places[0], entries, span, at = 1, 0, 1, 1.0, 0
    # Each leaf multiplies the entries and the columns so far. Its own indices run slowest.
    for leaf in range(leaves):
        own, filled, stride = stream[at : at + order], 1, 1
        shifts[0] = 0  # These say where its entries go.
        for mode in range(order - 1, -1, -1):
            for index in range(filled, filled * int(own[mode].real)):
                shifts[index] = shifts[index - filled] + stride * so_far[mode]
            filled, stride = filled * int(own[mode].real), stride * ranks[mode]
        given = stream[at + order : at + order + filled]
        for index in range(filled - 1, -1, -1):
            value, shift, start = given[index], shifts[index], index * entries
            for old in range(entries):
                if leaf == leaves - 1:
                    core[np.uint64(places[old] + shift)] = value * values[old]
                else:
                    values[start + old] = value * values[old]
                    places[start + old] = places[old] + shift
        span, at, entries, start = span * _span(given), at + order + filled, entries * filled, 0
        for mode, size in enumerate(shape):
            factor = stream[at : at + int(own[mode].real) * size]
            span *= _multiply_columns(columns[start:], so_far[mode] if leaf else 0, factor, size)
            so_far[mode] *= int(own[mode].real)
            at, start = at + len(factor), start + ranks[mode] * size
    return at, span


@compiled
def _multiply_columns(out: Array, height: int, factor: Array, size: int) -> float:
    """Multiply `height` columns by each of a factor's, or copy those; return their widest span."""
    span = 1.0
    for at in range(len(factor) // size - 1, -1, -1):
        column = factor[at * size : (at + 1) * size]
        span = max(span, _span(column))
        if height == 0:
            loops.scale_into(out[at * size :], 1.0, column)
        for old in range(height):
            loops.multiply_into(out[(at * height + old) * size :], out[old * size :], column)
    return span


@compiled
def _span(values: Array) -> float:
    """Return the factor by which their norm is above or below 1."""
    norm = loops.length(values)
    return max(norm, 1 / norm) if norm else 1.0


def form_products(shape: Array, stream: Array, plan: Array) -> tuple[Any, Any, Any]:
    """Return the `memory` of the cores, the columns and the weights of one sum's formed terms."""
    terms, _ = read_sum(shape, stream, plan)
    return memory(terms.cores), memory(terms.columns), memory(terms.weights)


def copy_pieces(bounds: Array, source: Array, out: Array, picks: Array, places: Array) -> None:
    """Copy the pieces `picks` of a source to their `places`, and move each place past its piece.

    Piece i is ``source[bounds[i] : bounds[i + 1]]``.
    """
    source, out = borrowed((source, out))
    for at, pick in enumerate(picks):
        loops.scale_into(out[places[at] :], 1.0, source[bounds[pick] : bounds[pick + 1]])
        places[at] += bounds[pick + 1] - bounds[pick]
