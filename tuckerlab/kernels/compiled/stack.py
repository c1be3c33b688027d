"""Read a sum's terms into unit factor columns, and cores that carry all of the scale."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..multilinear import Array
from .gram_schmidt import Factorisation, new_factorisation
from .loops import borrowing, buffer, compiled, length, scale_into, squared

# A column below this length counts as zero, and any product below it may have underflowed.
_VANISHING = 1e-290
# A result this far above what could have been lost in that way has lost nothing.
TRUSTED = 1e-250
_LARGEST = 1e280  # leaves room to add the terms up
MOST_VECTORS = 128  # in a basis; beyond this, blocked algorithms win


class Packed(NamedTuple):
    """Terms of one shape, end to end."""

    cores: Array
    columns: Array  # per term and mode, the factor column by column
    sizes: Array  # (terms, 2, N): the shape and the ranks
    starts: Array  # (terms + 1, 2): where each term begins in `cores` and in `columns`


class Stack(NamedTuple):
    """A sum, as `scale` times terms with unit columns whose cores have a joint norm of 1."""

    modes: list[Factorisation]  # per mode, the stacked columns
    shape: Array
    bounds: Array  # the largest size that each basis could need
    sizes: Array  # of the bases so far
    ranks: Array  # (terms, N)
    first_rows: Array  # (terms + 1, N): where each term begins among the stacked columns
    cores: Array  # flat, end to end
    starts: Array  # (terms + 1,): where each core begins
    scale: float  # NaN if double precision could not hold it, or an entry is not finite


@compiled
def packed(cores: Array, columns: Array, sizes: Array) -> Packed:
    """Find where each term starts."""
    starts = np.empty((len(sizes) + 1, 2), np.int64)
    starts[0, 0] = starts[0, 1] = 0
    for term in range(len(sizes)):
        core_entries, column_entries = 1, 0
        for mode in range(sizes.shape[2]):
            core_entries *= sizes[term, 1, mode]
            column_entries += sizes[term, 0, mode] * sizes[term, 1, mode]
        starts[term + 1, 0] = starts[term, 0] + core_entries
        starts[term + 1, 1] = starts[term, 1] + column_entries
    return Packed(cores, columns, sizes, starts)


@compiled
def stacked(terms: Packed, picks: Array, weights: Array) -> Stack:
    """Read the sum ``Σ weights[i] · terms[picks[i]]``."""
    count, order, dtype = len(picks), terms.sizes.shape[2], terms.cores.dtype
    shape = terms.sizes[picks[0], 0]
    ranks, first_rows = np.empty((count, order), np.int64), np.empty((count + 1, order), np.int64)
    starts = np.empty(count + 1, np.int64)
    _locate(terms, picks, ranks, first_rows, starts)

    modes, bounds, sizes = [], np.empty(order, np.int64), np.empty(order, np.int64)
    for mode in range(order):
        height = first_rows[count, mode]
        bounds[mode], sizes[mode] = min(height, shape[mode]), 0
        most = min(bounds[mode], MOST_VECTORS)
        modes.append(new_factorisation(height, shape[mode], most, dtype))

    cores, magnitudes = buffer(starts[count], dtype), np.empty(starts[count])
    reach = np.empty(count)  # how far a term's other parts could magnify one that vanished
    for term, pick in enumerate(picks):
        given = terms.cores[terms.starts[pick, 0] : terms.starts[pick + 1, 0]]
        reach[term] = _magnification(abs(weights[term])) * _magnification(length(given))
        # The outer product of the columns' lengths, built up from the last mode.
        lengths, end = magnitudes[starts[term] :], terms.starts[pick + 1, 1]
        lengths[0], filled = 1.0, np.int64(1)
        for mode in range(order - 1, -1, -1):
            rank = ranks[term, mode]
            columns = terms.columns[end - rank * shape[mode] : end]
            longest = _read_factor(
                columns, rank, modes[mode], first_rows[term, mode], lengths, filled
            )
            reach[term] *= _magnification(longest)
            end -= len(columns)
            filled *= rank
        core, weight = cores[starts[term] :], weights[term]
        for at in range(filled):
            core[at] = weight * lengths[at] * given[at]

    scale = length(cores)
    if not TRUSTED * length(reach) <= scale < _LARGEST:
        scale = math.nan
    if scale > 0:
        scale_into(cores, 1 / scale, cores)
        for at in range(len(cores)):
            magnitudes[at] = squared(cores[at])
        for mode in range(order):
            _weigh_columns(magnitudes, starts, ranks, mode, modes[mode].importance)
    return Stack(modes, shape, bounds, sizes, ranks, first_rows, cores, starts, scale)


@borrowing
def _locate(terms: Packed, picks: Array, ranks: Array, first_rows: Array, starts: Array) -> None:
    starts[0] = 0
    for mode in range(ranks.shape[1]):
        first_rows[0, mode] = 0
    for term, pick in enumerate(picks):
        starts[term + 1] = starts[term] + terms.starts[pick + 1, 0] - terms.starts[pick, 0]
        for mode in range(ranks.shape[1]):
            ranks[term, mode] = terms.sizes[pick, 1, mode]
            first_rows[term + 1, mode] = first_rows[term, mode] + ranks[term, mode]


@borrowing
def _magnification(size: float) -> float:
    return max(size, 1.0) if size else 0.0


@borrowing
def _read_factor(
    columns: Array, rank: int, state: Factorisation, first: int, lengths: Array, filled: int
) -> float:
    """Stack a factor's columns at length 1 from row `first`, and return the longest's length.

    ``lengths[:filled]`` becomes its Kronecker product with the columns' lengths, from the left.
    """
    size, longest = len(columns) // rank, 0.0
    for column in range(rank - 1, -1, -1):
        given = columns[column * size : (column + 1) * size]
        own = length(given)
        longest = max(longest, own)
        state.lengths[first + column] = 1.0 if own > _VANISHING else 0.0
        scale_into(state.rows[first + column], 1 / own if own > _VANISHING else 0.0, given)
        scale_into(lengths[column * filled :], own, lengths[:filled])
    return longest


@borrowing
def _weigh_columns(
    squares: Array, starts: Array, ranks: Array, mode: int, importance: Array
) -> None:
    """Give each column the norm of the slice of its core that it multiplies.

    `squares` holds the cores' squared entries summed over the modes before `mode`, and then over
    this one too.
    """
    row = 0
    for term in range(len(ranks)):
        run = 1
        for later in range(mode + 1, ranks.shape[1]):
            run *= ranks[term, later]
        first = squares[starts[term] : starts[term] + run]
        for column in range(ranks[term, mode]):
            part = squares[starts[term] + column * run :]
            total = 0.0
            for at in range(run):
                total += part[at]
            importance[row] = math.sqrt(total)
            row += 1
            for at in range(run if column else 0):
                first[at] += part[at]
