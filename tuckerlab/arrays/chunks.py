"""Hand the small cells of a table to the compiled kernels, in chunks and on all cores."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, DType
from .._support.threads import run_on_threads
from ..kernels import compiled
from ..summation.small import SMALL_ENTRIES
from .pools import Pool
from .table import Table, take

_CHUNK = 2**18  # entries of terms. For fewer, starting a thread and waiting for the GIL do not pay.


class Chunk(NamedTuple):
    """Some cells, ready for the `kernels`."""

    kernels: compiled.Kernels
    packed: tuple[Array, Array, Array]  # the shape, the stream and the plan
    cells: Array
    share: float  # of all chunks' size


def in_chunks(table: Table, work: DType, call: Callable[[Chunk], Any], extra: int = 0) -> list[Any]:
    """Call a function on each chunk. It makes `extra` entries per cell, which count as size too."""
    lengths = table.per_entry("entries")
    sizes = np.bincount(table.places[0], lengths, table.shape[0])
    (cells,) = (sizes <= SMALL_ENTRIES).nonzero()
    if not len(cells) or (kernels := compiled.load(work.kind == "c")) is None:
        return []
    if len(cells) < len(sizes):
        table = take(table, cells)
        lengths = table.per_entry("entries")
    pools, starts, shape = in_type(table.pools, work), table.starts, np.array(table.shape[1:])

    plan = np.ones(len(cells) + 2 * len(lengths), work)
    heads = np.arange(len(starts)) + 2 * starts  # where each cell begins in the plan
    plan[heads[:-1]] = starts[1:] - starts[:-1]
    plan[table.places[0] + np.arange(1, 2 * len(lengths), 2)] = table.weights

    totals = np.append(0, sizes[cells] + extra + shape.sum()).cumsum()
    threads = min(kernels.threads, math.ceil(totals[-1] / _CHUNK))
    count = threads * math.ceil(totals[-1] / (threads * _CHUNK))
    cuts = sorted({*totals.searchsorted(np.arange(count) * totals[-1] / count), len(cells)})

    def run(cut: tuple[int, int]) -> Any:
        first, stop = cut
        own = slice(starts[first], starts[stop])
        stream = stream_of(kernels, pools, table.places[1:, own], lengths[own], work)
        packed = shape, stream, plan[heads[first] : heads[stop]]
        share = (totals[stop] - totals[first]) / totals[-1]
        return call(Chunk(kernels, packed, cells[first:stop], share))

    return run_on_threads(run, list(pairwise(cuts)), threads)


def in_type(pools: Sequence[Any], work: DType) -> dict[int, Any]:
    """Return the bounds and the pieces of each `Pool` in this type, by its place among `pools`."""
    return {
        home: list(zip(pool.bounds, [piece.astype(work, copy=False) for piece in pool.pieces]))
        for home, pool in enumerate(pools)
        if isinstance(pool, Pool)
    }


def stream_of(kernels: Any, pools: Any, terms: Array, lengths: Array, work: DType) -> Array:
    """Return terms of these `lengths` as leaves end to end. `terms` has their homes and picks."""
    (homes, picks), lengths = terms, lengths.astype(np.int64)
    stream, starts = np.empty(lengths.sum(), work), lengths.cumsum() - lengths
    for home, pieces in pools.items():
        is_own = homes == home
        own, places = picks[is_own], starts[is_own]
        for bounds, piece in pieces:
            kernels.copy_pieces(bounds, piece, stream, own, places)
    return stream


def unzip(kernels: Any, stream: Array, lengths: Array) -> list[Array]:
    """Sort a stream into pieces. It has a run of each length, row by row; a piece gets a column."""
    bounds, pieces = np.append(0, lengths).cumsum(), []
    for column, own in enumerate(lengths.T):
        ends, picks = own.cumsum(), np.arange(column, lengths.size, lengths.shape[1])
        pieces.append(np.empty(ends[-1], stream.dtype))
        kernels.copy_pieces(bounds, stream, pieces[-1], picks, ends - own)
    return pieces
