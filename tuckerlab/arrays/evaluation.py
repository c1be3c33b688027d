"""Roundings, norms, moments, entries and products of all cells.

Each gives the small cells to a compiled kernel, in chunks and on all cores. A cell that is too
large, or that the kernel declines, takes the *general way*: it becomes a tensor like any other.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._support import Array, DType, in_double
from .._support.memory import require_memory
from .._support.threads import run_on_threads
from ..evaluation.conservation import round_conserving
from ..evaluation.invariants import span_of
from ..evaluation.rounding import round_quietly, warn_if_unreliable
from ..kernels import compiled
from ..kernels.budget import NOISE
from ..summation.norms import CANCELLED
from ..summation.options import Options
from ..summation.small import SMALL_ENTRIES, is_taken, norm_settings, rounding_settings
from ..tensors.tucker import Tucker, widen
from .pools import Pool, join_pools, piece_lengths
from .table import (
    Table,
    add_tables,
    entries_of,
    formed_terms,
    leaves_range,
    table_of,
    table_of_pool,
    take,
)

_CHUNK = 2**18  # entries of terms. For fewer, starting a thread and waiting for the GIL do not pay.
_LARGEST_WEIGHT = 1e30  # A larger core of a moment's tensor could magnify an underflow.


def round_cells(table: Table, options: Options, conserve: list[Any]) -> tuple[Table, Array]:
    """Round each cell as `round_sums` would. Also return their estimated errors."""
    (count, *_), shape, dtype = table.shape, table.shape[1:], table.dtype
    work = in_double(dtype)
    span = span_of(conserve, [shape], work, options.max_rank)
    settings = rounding_settings(options, shape, dtype, span.packed if span else None)

    def round_chunk(kernels: Any, packed: Any, cells: Array, share: float) -> tuple[Any, ...]:
        leaves, ranks, *numbers, _ = zip(*kernels.round_sums(*packed, *settings))
        norms, errors, _, _, doubts = np.array(numbers)
        sizes = np.frombuffer(b"".join(ranks), np.int64).reshape(len(cells), -1)
        stream = np.frombuffer(b"".join(leaves), work)
        needed = int(stream.nbytes / share)  # if the other cells are like these
        require_memory(needed, "The rounded array", "Raise tol, or set max_rank.", copies=2)
        pieces = _unzip(kernels, stream, piece_lengths(shape, sizes))
        with np.errstate(all="ignore"):
            pool = Pool(shape, sizes, [own.astype(dtype, copy=False) for own in pieces], errors)
        (taken,) = is_taken(norms, dtype).nonzero()
        return pool if len(taken) == len(cells) else pool.take(taken), cells[taken], doubts[taken]

    errors, is_doubtful = np.full(count, np.nan), np.zeros(count, bool)
    tables, places = [], []
    if parts := _in_chunks(table, work, round_chunk) if options.is_compiled else []:
        pools, cells, doubts = zip(*parts)
        tables, places = [table_of_pool(join_pools(pools), shape, dtype)], [np.concatenate(cells)]
        errors[places[0]], is_doubtful[places[0]] = (
            tables[0].pools[0].errors,
            np.concatenate(doubts),
        )
    if len(left := np.isnan(errors).nonzero()[0]):

        def round_all(sums: list[Any]) -> list[Tucker]:
            return round_conserving(sums, options, conserve, round_quietly)

        try:
            results = round_all(list(map(table.cell, left)))
        except ValueError:
            results = _one_by_one(table, left, lambda x: round_all([x])[0])
        errors[left] = [z.info.error for z in results]
        is_doubtful[left] = [z.info.unreliable for z in results]
        tables, places = [*tables, table_of(results)], [*places, left]
    warn_if_unreliable(is_doubtful.tolist(), "cell")
    return tables[0] if len(tables) == 1 else add_tables(tables, places, count), errors


def cell_norms(table: Table) -> Array:
    """Return the norm of each cell."""
    norms = _small_norms(table)[0]
    (left,) = np.isnan(norms).nonzero()
    norms[left] = _one_by_one(table, left, lambda x: x.norm())
    return norms


def _small_norms(table: Table) -> Array:
    """Return the cells' norms and the total size of their terms; NaN for any that is not small."""
    found, work = np.full((2, table.shape[0]), np.nan), in_double(table.dtype)

    def measure(kernels: Any, packed: Any, cells: Array, share: float) -> None:
        _, _, norms, _, _, noise, *_ = zip(*kernels.round_sums(*packed, *norm_settings(work)))
        found[:, cells] = norms, np.divide(noise, NOISE)

    _in_chunks(table, work, measure)
    return found


def moments(table: Table, tensors: list[Any]) -> Array:
    """Return ``c.inner(cell)``, with a row per cell and a column per tensor c."""
    work = in_double(np.result_type(table.dtype, *{c.dtype for c in tensors}))
    found = np.full((table.shape[0], len(tensors)), np.nan, work)
    terms, weights = zip(*map(formed_terms, tensors))
    leaves = [x for own in terms for x in own]
    if all(isinstance(x, Tucker) for x in leaves):
        leaves = [widen(x, work) for x in leaves]
        sizes = [x.sizes.in_core for x in leaves]
        ranks, rows = np.array([x.ranks for x in leaves]), [x.columns for x in leaves]
        starts = np.cumsum([0, *sizes])[np.cumsum([0, *map(len, terms[:-1])])]
        with np.errstate(all="ignore"):
            cores = np.concatenate([x.core for x in leaves], axis=None)
            cores = (cores * np.concatenate(weights).repeat(sizes)).conj()
        if abs(cores).max() < _LARGEST_WEIGHT:
            _project(table, ranks, rows, found, lambda own: np.add.reduceat(own * cores, starts, 1))
    if len(left := (~np.isfinite(found)).any(axis=1).nonzero()[0]):
        found[left] = _one_by_one(table, left, lambda x: [c.inner(x) for c in tensors])
    return found


def dense(table: Table) -> Array:
    """Return the full array. A small cell's entries are its projection on the unit vectors."""
    shape, advice = table.shape[1:], "Take some cells first, or reduce them with ttm or moments."
    require_memory(math.prod(table.shape) * table.dtype.itemsize, "The full array", advice)
    found = np.full((table.shape[0], math.prod(shape)), np.nan, table.dtype)
    if max(math.prod(shape), max(shape) ** 2) <= SMALL_ENTRIES:
        _project(table, np.array([shape]), list(map(np.eye, shape)), found, np.asarray)
    for at in np.isnan(found[:, 0]).nonzero()[0]:
        found[at] = table.cell(at).to_dense().ravel()
    return found.reshape(table.shape)


def _project(
    table: Table, counts: Array, rows: list[Array], out: Array, finish: Callable[[Array], Array]
) -> None:
    """Contract each small cell with several sets of rows, and `finish` that into its row of `out`.

    `counts` has the rows per mode of each set. A cell that the kernel declines gets a NaN.
    """
    work, width = in_double(out.dtype), int(counts.prod(axis=1).sum())
    joined = np.concatenate(rows, axis=None, dtype=work)

    def project(kernels: Any, packed: Any, cells: Array, share: float) -> None:
        cores = np.zeros((len(cells), width), work)
        kernels.project(*packed, counts.ravel(), joined, cores.ravel())
        with np.errstate(all="ignore"):
            out[cells] = finish(cores)

    _in_chunks(table, work, project, width)


@np.errstate(all="ignore")
def multiply(left: Table, right: Table) -> Table:
    """Return the elementwise product. Small cells are multiplied out and formed."""
    count, dtype = left.shape[0], np.promote_types(left.dtype, right.dtype)
    shape, work = left.shape[1:], in_double(dtype)
    theirs, ours = entries_of(right, left.places[0])
    cells, weights = left.places[0, ours], left.weights[ours] * right.weights[theirs]
    sides = (left, ours), (right, theirs)

    def of_sides(name: str) -> Array:
        return np.array([x.per_entry(name)[at] for x, at in sides])

    ranks, lengths = of_sides("ranks").prod(axis=0, dtype=float), of_sides("entries")
    entries = np.maximum(piece_lengths(shape, ranks).sum(axis=1), lengths.max(axis=0))
    is_general = np.bincount(cells, entries, count) > SMALL_ENTRIES
    is_general[cells[leaves_range(weights)]] = True
    # Multiplying out two sums that cancel would square their loss of digits.
    if (are_sums := (np.diff(left.starts) > 1) & (np.diff(right.starts) > 1)).any():
        for norms, sizes in map(_small_norms, (left, right)):
            are_sums &= ~(norms >= CANCELLED * sizes)
        is_general |= are_sums

    tables, places = [], []
    kernels = compiled.load(work.kind == "c")
    while kernels and len(pairs := (~is_general[cells]).nonzero()[0]):
        advice = "Round the operands first, or multiply fewer cells at a time."
        require_memory(int(entries[pairs].sum()) * work.itemsize, "The product", advice, copies=3)
        terms = np.stack([x.places[1:, at[pairs]] for x, at in sides], axis=2)
        terms[0, :, 1] += len(left.pools)
        pools = _in_type([*left.pools, *right.pools], work)
        stream = _stream(kernels, pools, *terms.reshape(2, -1), lengths[:, pairs].T.ravel(), work)
        plan = np.concatenate([[len(pairs)], np.tile([1, 2], len(pairs))], dtype=work)
        formed = kernels.form_products(np.array(shape), stream, plan)
        cores, columns, ones = (np.frombuffer(memory, work) for memory in formed)
        if np.isnan(ones).any():  # These have left the range.
            is_general[cells[pairs[np.isnan(ones)]]] = True
            continue
        sizes = ranks[pairs].astype(np.int64)
        rows = _unzip(kernels, columns, sizes * shape)
        pool = Pool(shape, sizes, [sizes, cores, *rows], of_sides("errors").sum(axis=0)[pairs])
        tables = [table_of_pool(pool, shape, dtype)._replace(weights=weights[pairs])]
        places = [cells[pairs]]
        break
    if len(rest := (is_general | (not tables)).nonzero()[0]):
        tables.append(table_of([left.cell(at) * right.cell(at) for at in rest]))
        places.append(rest)
    return add_tables(tables, places, count)


def _one_by_one(table: Table, cells: Array, work: Callable[[Any], Any]) -> list[Any]:
    """Take the general way for some cells, and name the one that fails."""
    results = []
    for at in cells:
        try:
            results.append(work(table.cell(at)))
        except ValueError as error:
            error.args = (f"cell {at}: {error}",)
            raise
    return results


def _in_chunks(table: Table, work: DType, call: Callable[..., Any], extra: int = 0) -> list[Any]:
    """Call a function on chunks of the small cells, each of which also takes `extra` entries.

    It gets the kernels, the chunk as they read it, its cells, and its share of all chunks' size.
    """
    lengths = table.per_entry("entries")
    sizes = np.bincount(table.places[0], lengths, table.shape[0])
    (cells,) = (sizes <= SMALL_ENTRIES).nonzero()
    if not len(cells) or (kernels := compiled.load(work.kind == "c")) is None:
        return []
    if len(cells) < len(sizes):
        table = take(table, cells)
        lengths = table.per_entry("entries")
    pools, starts, shape = _in_type(table.pools, work), table.starts, np.array(table.shape[1:])
    plan = np.ones(len(cells) + 2 * len(lengths), work)
    heads = np.arange(len(starts)) + 2 * starts  # where each cell begins in the plan
    plan[heads[:-1]] = starts[1:] - starts[:-1]
    plan[table.places[0] + np.arange(1, 2 * len(lengths), 2)] = table.weights
    totals = np.append(0, sizes[cells] + extra + shape.sum()).cumsum()
    threads = min(kernels.threads, math.ceil(totals[-1] / _CHUNK))
    chunks = threads * math.ceil(totals[-1] / (threads * _CHUNK))
    cuts = sorted({*totals.searchsorted(np.arange(chunks) * totals[-1] / chunks), len(cells)})

    def run(cut: tuple[int, int]) -> Any:
        first, stop = cut
        own = slice(starts[first], starts[stop])
        stream = _stream(kernels, pools, *table.places[1:, own], lengths[own], work)
        packed = shape, stream, plan[heads[first] : heads[stop]]
        return call(kernels, packed, cells[first:stop], (totals[stop] - totals[first]) / totals[-1])

    return run_on_threads(run, list(zip(cuts, cuts[1:])), threads)


def _in_type(pools: Sequence[Any], work: DType) -> dict[int, Any]:
    """Return the pieces of each pool in this type, with their bounds, by the pool's place."""
    return {
        home: list(zip(pool.bounds, [piece.astype(work, copy=False) for piece in pool.pieces]))
        for home, pool in enumerate(pools)
        if isinstance(pool, Pool)
    }


def _stream(
    kernels: Any, pools: dict[int, Any], homes: Array, picks: Array, lengths: Array, work: DType
) -> Array:
    """Return some terms of these `lengths` as leaves end to end, as the kernels read them."""
    lengths = lengths.astype(np.int64)
    stream, starts = np.empty(lengths.sum(), work), lengths.cumsum() - lengths
    for home, pieces in pools.items():
        is_own = homes == home
        own, places = picks[is_own], starts[is_own]
        for bounds, piece in pieces:
            kernels.copy_pieces(bounds, piece, stream, own, places)
    return stream


def _unzip(kernels: Any, stream: Array, lengths: Array) -> list[Array]:
    """Sort a stream into pieces. It has a run of each length, row by row; a piece has a column."""
    bounds, pieces = np.append(0, lengths).cumsum(), []
    for column, own in enumerate(lengths.T):
        ends, picks = own.cumsum(), np.arange(column, lengths.size, lengths.shape[1])
        pieces.append(np.empty(ends[-1], stream.dtype))
        kernels.copy_pieces(bounds, stream, pieces[-1], picks, ends - own)
    return pieces
