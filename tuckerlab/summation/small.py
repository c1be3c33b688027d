"""Hand small sums, inner products and products to the compiled kernels.

Each function returns None where the kernels do not apply, and the caller then uses NumPy. A sum
here may hold unformed products: objects with a `layout`, whose `terms` are to be multiplied.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support import Array, checks
from .._support.threads import run_on_threads
from ..kernels import compiled
from ..kernels.compiled import NARROW
from ..kernels.multilinear import EPS
from .options import WORK_COPIES, Options
from .terms import (
    Layout,
    Result,
    Sum,
    Term,
    drop_unused_ranks,
    in_double,
    layout_of,
)

# Past these numbers of entries, sketches and BLAS win. benchmarks/switch.py checks them.
SMALL_ENTRIES = 2**17  # in all terms of a sum
SMALL_CORE = 2**18  # in a core that "auto" forms without trying a sketch
_MOST_CORE_ENTRIES = 2**20  # in a core where a sketch is no option: "direct", and norms
_MOST_NARROW_ENTRIES = 2**22  # in all terms, if no basis can have more than NARROW vectors
_MOST_COLUMNS = 2**12  # in a stacked factor of such a sum, which then stays in the cache
_MOST_INNER_WORK = 2**21  # in each term of an inner product, times the other term's rank

_LARGEST_SINGLE = float(np.finfo(np.float32).max)
_LEAST_SINGLE = 1e-30  # A norm nearer to underflow in single precision is left to NumPy to judge.
_INDEX = np.dtype(np.int64)
_NO_LIMITS = np.zeros(0, _INDEX)

Packed = tuple[Array, Array, Array]  # the cores, columns and sizes of terms, each end to end


def round_small(total: Sum, options: Options) -> Result | None:
    """Round one sum as ``"direct"`` does."""
    return _round_together([total], options)[0] if _entries_if_small(total) else None


def round_small_batch(sums: Sequence[Sum], options: Options) -> list[Result | None]:
    """Round each sum as `round_small` does, to the bit, on all cores."""
    results: list[Result | None] = [None] * len(sums)

    def round_chunk(indices: list[int]) -> None:
        chunk = [sums[index] for index in indices]
        for index, result in zip(indices, _round_together(chunk, options)):
            results[index] = result

    chunks = _chunks(sums)
    kernels = compiled.load(sums[chunks[0][0]].dtype.kind == "c") if len(chunks) > 1 else None
    run_on_threads(round_chunk, chunks, kernels.threads if kernels else 1)
    return results


def small_norm(total: Sum) -> float | None:
    """Return the norm of a sum."""
    work = in_double(total.dtype)
    if not _entries_if_small(total) or (kernels := compiled.load(work.kind == "c")) is None:
        return None
    if (packed := _pack([total], work)) is None:
        return None
    tol, atol, storage, may_cut, norm_only = 0.0, 0.0, 0.0, False, True
    settings = _NO_LIMITS, tol, atol, storage, _MOST_CORE_ENTRIES, may_cut, norm_only
    ((_, _, _, norm, *_),) = kernels.round_sums(*packed, *settings)
    return None if math.isnan(norm) else norm


def small_inner(left: Term, right: Term) -> Any:
    """Return the inner product of two terms."""
    ours, theirs = left.layout, right.layout
    if ours.entries * theirs.widest + theirs.entries * ours.widest > _MOST_INNER_WORK:
        return None
    work = left.dtype
    if work != right.dtype or work.char not in "dD":
        work = in_double(np.promote_types(work, right.dtype))
        left, right = left.astype(work), right.astype(work)
    if (kernels := compiled.load(work.kind == "c")) is None:
        return None
    product = kernels.inner(
        left.core_entries, left.columns, ours.table, right.core_entries, right.columns, theirs.table
    )
    return work.type(product) if product == product else None  # The kernel declines with NaN.


def small_product(terms: Sequence[Term], layout: Layout, dtype: np.dtype[Any]) -> Term | None:
    """Return the elementwise product of terms, which has this `layout`, in double precision."""
    if layout.entries - layout.ends[-1] > SMALL_CORE:
        return None
    if (packed := _multiply([terms], in_double(dtype))) is None:
        return None
    core, columns, _ = packed
    return Term(core.reshape(layout.ranks), columns, layout) if core[0] == core[0] else None


def _entries_if_small(total: Sum) -> int:
    """Return the entries of a sum's terms if it is small, else 0."""
    entries = sum([term.layout.entries for term in total.terms])
    if entries <= SMALL_ENTRIES:
        return entries
    stacked_rank = sum([term.layout.widest for term in total.terms])
    is_narrow = min(stacked_rank, max(total.shape)) <= NARROW and stacked_rank <= _MOST_COLUMNS
    in_cores = sum([math.prod(term.ranks) for term in total.terms])
    fits = entries <= _MOST_NARROW_ENTRIES and in_cores <= SMALL_CORE
    return entries if is_narrow and fits else 0


def _chunks(sums: Sequence[Sum]) -> list[list[int]]:
    """Group the small sums by shape and dtype, into about a millisecond's work for a thread."""
    chunks: dict[Any, list[int]] = {}
    entries_by_kind: dict[Any, int] = {}
    for index, total in enumerate(sums):
        if entries := _entries_if_small(total):
            kind = total.shape, total.dtype
            earlier = entries_by_kind.get(kind, 0)
            chunks.setdefault((kind, earlier // SMALL_ENTRIES), []).append(index)
            entries_by_kind[kind] = earlier + entries
    return list(chunks.values())


def _round_together(sums: list[Sum], options: Options) -> list[Result | None]:
    """Round sums of one shape and dtype in one call of the kernel."""
    shape, dtype = sums[0].shape, sums[0].dtype
    work = in_double(dtype)
    tol, max_rank = checks.tolerance(options.tol, dtype), _NO_LIMITS
    if limits := checks.rank_limits(options.max_rank, len(shape)):
        max_rank = np.array(list(map(min, limits, shape)), np.int64)
    kernels = compiled.load(work.kind == "c")
    if kernels is None or (packed := _pack(sums, work)) is None:
        return [None] * len(sums)
    storage = checks.PRECISION[dtype] - EPS  # This is 0 unless the result is in single precision.
    may_cut, norm_only = options.method == "auto", False
    room = SMALL_CORE if may_cut else _MOST_CORE_ENTRIES
    if options.max_bytes is not None:
        room = int(min(room, options.max_bytes / (WORK_COPIES * work.itemsize)))
    outcomes = kernels.round_sums(
        *packed, max_rank, tol, options.atol, storage, room, may_cut, norm_only
    )

    results: list[Result | None] = []
    for core, columns, ranks, norm, error, bound, out_of_reach, *seconds in outcomes:
        is_done = not math.isnan(norm)
        if storage and norm:
            is_done = _LEAST_SINGLE < norm < _LARGEST_SINGLE
        if not is_done:
            results.append(None)
            continue
        layout = layout_of(shape, tuple(memoryview(ranks).cast("q")))
        term = Term(np.ndarray(layout.ranks, work, core), np.frombuffer(columns, work), layout)
        term = drop_unused_ranks(term).astype(dtype)
        timings = dict(zip(("bases", "project", "truncate"), seconds))
        unreliable = out_of_reach and (tol > 0 or options.atol > 0)
        results.append(Result(term, "direct", error, (), timings, unreliable, bound=bound))
    return results


def _pack(sums: Sequence[Sum], work: np.dtype[Any]) -> tuple[Array, ...] | None:
    """Return all cores, columns, sizes and weights, each end to end, and where each sum stops.

    Products are formed on the way, all in one call.
    """
    leaves, weights, ends = sums[0].terms, sums[0].weights, [len(sums[0].terms)]
    if len(sums) > 1:
        leaves = [leaf for total in sums for leaf in total.terms]
        weights = np.concatenate([total.weights for total in sums])
        ends = list(itertools.accumulate([len(total.terms) for total in sums]))
    if Sum(leaves).is_plain:
        packed: Packed | None = _join(leaves, work)
    else:
        packed = _multiply([(leaf,) if type(leaf) is Term else leaf.terms for leaf in leaves], work)
    return packed and (*packed, weights.astype(work), np.array(ends, _INDEX))


def _multiply(runs: Sequence[Sequence[Term]], work: np.dtype[Any]) -> Packed | None:
    """Return the product of each run of terms."""
    if (form_products := compiled.load_products(work.kind == "c")) is None:
        return None
    terms, counts = [term for run in runs for term in run], np.array([*map(len, runs)], _INDEX)
    cores, columns, sizes = form_products(*_join(terms, work), counts)
    table = np.ndarray((len(runs), 2, len(terms[0].shape)), _INDEX, sizes)
    return np.frombuffer(cores, work), np.frombuffer(columns, work), table


def _join(terms: Sequence[Term], work: np.dtype[Any]) -> Packed:
    terms = [term if term.dtype == work else term.astype(work) for term in terms]
    if len(terms) == 1:
        return terms[0].core_entries, terms[0].columns, terms[0].layout.table
    # Joining bytes takes half the time of np.concatenate, and does not hand the GIL back and forth.
    join: Any = bytearray().join
    cores = np.frombuffer(join([term.core_entries for term in terms]), work)
    columns = np.frombuffer(join([term.columns for term in terms]), work)
    sizes = join([term.layout.table for term in terms])
    return cores, columns, np.ndarray((len(terms), 2, len(terms[0].shape)), _INDEX, sizes)
