"""Roundings, norms, moments, entries and products of all cells.

Each gives the small cells to a compiled kernel. A cell that is too large, or that the kernel
declines, takes the *general way*: it becomes a tensor like any other.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._support import Array, in_double
from .._support.memory import require_memory
from ..evaluation.conservation import round_conserving
from ..evaluation.invariants import span_of
from ..evaluation.rounding import round_quietly, warn_if_unreliable
from ..kernels import compiled
from ..kernels.budget import NOISE
from ..summation.norms import CANCELLED
from ..summation.options import Options
from ..summation.small import SMALL_ENTRIES, is_taken, norm_settings, rounding_settings
from ..tensors.tucker import Tucker, widen
from .chunks import Chunk, in_chunks, in_type, stream_of, unzip
from .pools import Pool, join_pools, piece_lengths
from .table import (
    Table,
    add_tables,
    entries_of,
    formed_terms,
    leaves_range,
    reweigh,
    table_of,
    table_of_pool,
)

_LARGEST_WEIGHT = 1e30  # A larger core of a moment's tensor could magnify an underflow.


def round_cells(table: Table, options: Options, conserve: list[Any]) -> tuple[Table, Array]:
    """Round each cell as `round_sums` would. Also return their estimated errors."""
    count, shape, dtype = table.shape[0], table.shape[1:], table.dtype
    work = in_double(dtype)
    span = span_of(conserve, [shape], work, options.max_rank)
    settings = rounding_settings(options, shape, dtype, span.packed if span else None)
    errors, is_doubtful = np.full(count, np.nan), np.zeros(count, bool)

    @np.errstate(all="ignore")
    def round_chunk(chunk: Chunk) -> Pool:
        leaves, ranks, *numbers, _ = zip(*chunk.kernels.round_sums(*chunk.packed, *settings))
        norms, estimates, _, _, is_doubtful[chunk.cells] = np.array(numbers)
        sizes = np.frombuffer(b"".join(ranks), np.int64).reshape(len(leaves), -1)
        stream = np.frombuffer(b"".join(leaves), work)
        needed = int(stream.nbytes / chunk.share)  # if the other cells are like these
        require_memory(needed, "The rounded array", "Raise tol, or set max_rank.", copies=2)
        pieces = unzip(chunk.kernels, stream, piece_lengths(shape, sizes))
        pool = Pool(shape, sizes, [own.astype(dtype, copy=False) for own in pieces], estimates)
        (taken,) = is_taken(norms, dtype).nonzero()
        errors[chunk.cells[taken]] = estimates[taken]
        return pool.take(taken)

    def round_all(sums: list[Any]) -> list[Tucker]:
        return round_conserving(sums, options, conserve, round_quietly)

    tables, places = [], []
    if options.is_compiled and (pools := in_chunks(table, work, round_chunk)):
        tables.append(table_of_pool(join_pools(pools), shape, dtype))
        places.append(np.flatnonzero(~np.isnan(errors)))
    if len(left := np.isnan(errors).nonzero()[0]):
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

    def measure(chunk: Chunk) -> None:
        outcomes = chunk.kernels.round_sums(*chunk.packed, *norm_settings(work))
        _, _, norms, _, _, noise, *_ = zip(*outcomes)
        found[:, chunk.cells] = norms, np.divide(noise, NOISE)

    in_chunks(table, work, measure)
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

    @np.errstate(all="ignore")
    def project(chunk: Chunk) -> None:
        cores = np.zeros((len(chunk.cells), width), work)
        chunk.kernels.project(*chunk.packed, counts.ravel(), joined, cores.ravel())
        out[chunk.cells] = finish(cores)

    in_chunks(table, work, project, width)


@np.errstate(all="ignore")
def multiply(left: Table, right: Table) -> Table:
    """Return the elementwise product. Small cells are multiplied out and formed."""
    count, dtype = left.shape[0], np.promote_types(left.dtype, right.dtype)
    shape, work = left.shape[1:], in_double(dtype)
    theirs, ours = entries_of(right, left.places[0])  # a pair of entries for each monomial
    cells, weights = left.places[0, ours], left.weights[ours] * right.weights[theirs]
    ranks, lengths, errors = (
        np.array([left.per_entry(field)[ours], right.per_entry(field)[theirs]])
        for field in ("ranks", "entries", "errors")
    )
    entries = piece_lengths(shape, ranks.prod(axis=0, dtype=float)).sum(axis=1)
    is_general = np.bincount(cells, np.maximum(entries, lengths.max(axis=0)), count) > SMALL_ENTRIES
    kernels = compiled.load(work.kind == "c")
    is_general |= kernels is None or _both_cancel(left, right)
    is_general[cells[leaves_range(weights)]] = True

    tables, places = [], []
    if kernels and len(pairs := np.flatnonzero(~is_general[cells])):
        advice = "Round the operands first, or multiply fewer cells at a time."
        require_memory(int(entries[pairs].sum()) * work.itemsize, "The product", advice, copies=3)
        terms = np.stack([left.places[1:, ours[pairs]], right.places[1:, theirs[pairs]]], axis=2)
        terms[0, :, 1] += len(left.pools)
        pools = in_type([*left.pools, *right.pools], work)
        stream = stream_of(kernels, pools, terms.reshape(2, -1), lengths[:, pairs].T.ravel(), work)
        plan = np.concatenate([[len(pairs)], np.tile([1, 2], len(pairs))], dtype=work)
        formed = kernels.form_products(np.array(shape), stream, plan)
        cores, columns, ones = (np.frombuffer(memory, work) for memory in formed)
        sizes = ranks[0, pairs] * ranks[1, pairs]
        pieces = [sizes, cores, *unzip(kernels, columns, sizes * shape)]
        is_general[cells[pairs[np.isnan(ones)]]] = True  # These have left the range.
        kept = np.flatnonzero(~is_general[cells[pairs]])
        pool = Pool(shape, sizes, pieces, errors.sum(axis=0)[pairs]).take(kept)
        tables.append(table_of_pool(pool, shape, dtype)._replace(weights=weights[pairs[kept]]))
        places.append(cells[pairs[kept]])
    if len(rest := np.flatnonzero(is_general)):
        tables.append(table_of([left.cell(at) * right.cell(at) for at in rest]))
        places.append(rest)
    return add_tables(tables, places, count) if tables else reweigh(left, 0.0, dtype)


def _both_cancel(left: Table, right: Table) -> Array:
    """Tell in which cells multiplying out would square a loss of digits."""
    found = (np.diff(left.starts) > 1) & (np.diff(right.starts) > 1)
    for table in left, right:
        if found.any():
            norms, sizes = _small_norms(table)
            found &= ~(norms >= CANCELLED * sizes)
    return found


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
