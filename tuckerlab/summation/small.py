"""Hand small sums to the compiled kernels. Where a function returns None, NumPy has to serve."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from .._support import Array, checks
from .._support.threads import run_on_threads
from ..kernels import compiled
from ..kernels.compiled import NARROW, Settings
from ..kernels.multilinear import EPS
from .conservation import Span, span_for
from .options import WORK_COPIES, Options
from .terms import Result, Sum, Term, drop_unused_ranks, layout_of, product_layout

# Past these sizes, sketches and BLAS's blocked products win. benchmarks/switch.py checks them.
SMALL_ENTRIES = 2**17  # in a sum's terms
_MOST_NARROW_ENTRIES = 2**22  # the same, if no basis can have more than NARROW vectors ...
_MOST_NARROW_CORE_ENTRIES = 2**18  # ... of which so many in the terms' cores ...
_MOST_COLUMNS = 2**12  # ... and in so many columns a mode, which then stay in the cache
_MOST_CORE_ENTRIES = 2**20  # before truncation
_MOST_AUTO_CORE_ENTRIES = 2**18  # the same where a sketch is allowed, whose core may be far smaller
_MOST_PAIR_WORK = 2**21  # of an inner product: each term's entries times the other's rank

_CHUNK_ENTRIES = 2**17  # of a batch per call: a millisecond or so, which pays for a thread
_REAL, _COMPLEX = np.dtype(np.float64), np.dtype(np.complex128)
_LARGEST_SINGLE = float(np.finfo(np.float32).max)
_LEAST_SINGLE = 1e-30  # of a norm; nearer to underflow, the NumPy methods judge it
_INTEGER = np.dtype(np.int64)
_NO_LIMITS = np.zeros(0, _INTEGER)
_NORM_ONLY = Settings(_NO_LIMITS, 0.0, 0.0, 0.0, _MOST_CORE_ENTRIES, may_cut=False, norm_only=True)

# `auto` and `direct` give small sums to the compiled kernel.
COMPILED_SUMS = ContextVar("compiled_sums", default=True)


def round_small(total: Sum, options: Options) -> Result | None:
    """Round one sum as `direct` does."""
    if not _small_entries(total):
        return None
    picks, ends = _one_sum(len(total.terms))
    return _round_packed(total.terms, total.weights, picks, ends, total.dtype, options)[0]


def round_small_batch(sums: Sequence[Sum], options: Options) -> list[Result | None]:
    """Round each sum as `round_small` does, to the bit, on all cores."""
    results: list[Result | None] = [None] * len(sums)

    def round_chunk(chunk: _Chunk) -> None:
        rounded = _round_chunk([sums[index] for index in chunk.indices], chunk.dtype, options)
        for index, result in zip(chunk.indices, rounded, strict=True):
            results[index] = result

    chunks = _chunks(sums)
    kernels = compiled.load(chunks[0].dtype.kind == "c") if len(chunks) > 1 else None
    run_on_threads(round_chunk, chunks, kernels.threads if kernels else 1)
    return results


def small_norm(total: Sum) -> float | None:
    """Return the norm of a sum."""
    if not _small_entries(total):
        return None
    work = _COMPLEX if total.dtype.kind == "c" else _REAL
    if (kernels := compiled.load(work is _COMPLEX)) is None:
        return None
    (outcome,) = kernels.round_sums(
        *_pack(total.terms, total.weights, work), *_one_sum(len(total.terms)), *_NORM_ONLY
    )
    _, _, _, norm, *_ = outcome
    return None if math.isnan(norm) else norm


def small_inner(left: Term, right: Term) -> Any:
    """Return the inner product of two terms."""
    ours, theirs = left.layout, right.layout
    if ours.entries * theirs.widest + theirs.entries * ours.widest > _MOST_PAIR_WORK:
        return None
    left, right, work = _in_double(left, right)
    if (kernels := compiled.load(work.kind == "c")) is None:
        return None
    product = kernels.inner(
        left.flat, left.columns, ours.table, right.flat, right.columns, theirs.table
    )
    return work.type(product) if product == product else None  # NaN has been declined


def small_product(left: Term, right: Term) -> Term | None:
    """Return the elementwise product of two terms as one, in double precision."""
    layout = product_layout(left.layout, right.layout)
    if layout.entries - layout.ends[-1] > _MOST_NARROW_CORE_ENTRIES:
        return None
    left, right, work = _in_double(left, right)
    if (kernels := compiled.load_arithmetic(work.kind == "c")) is None:
        return None
    product = Term(np.empty(layout.ranks, work), np.empty(layout.ends[-1], work), layout)
    is_done = kernels.form_product(
        left.flat, left.columns, left.layout.table,
        right.flat, right.columns, right.layout.table,
        product.flat, product.columns,
    )  # fmt: skip
    return product if is_done else None


def _in_double(left: Term, right: Term) -> tuple[Term, Term, np.dtype[Any]]:
    """Return two terms in one type that the kernels take, and that type."""
    work = left.core.dtype
    if work == right.core.dtype and work in (_REAL, _COMPLEX):
        return left, right, work
    work = np.result_type(work, right.core.dtype, _REAL)
    return left.astype(work), right.astype(work), work


def _small_entries(total: Sum) -> int:
    """Return the entries of a sum's terms if it is small, else 0."""
    entries = sum([term.layout.entries for term in total.terms])
    if entries <= SMALL_ENTRIES:
        return entries
    stacked_rank = sum([term.layout.widest for term in total.terms])
    is_narrow = min(stacked_rank, max(total.shape)) <= NARROW and stacked_rank <= _MOST_COLUMNS
    in_cores = sum([term.flat.size for term in total.terms])
    fits = entries <= _MOST_NARROW_ENTRIES and in_cores <= _MOST_NARROW_CORE_ENTRIES
    return entries if is_narrow and fits else 0


@lru_cache(maxsize=32)  # each has at most 512 kB, since the sum is small
def _one_sum(count: int) -> tuple[Array, Array]:
    """Return the picks and the ends that stand for one sum of all `count` terms."""
    return np.arange(count, dtype=np.int64), np.array([count], np.int64)


@dataclass
class _Chunk:
    """Small sums of one shape and dtype, for one call of the kernel."""

    dtype: np.dtype[Any]
    indices: list[int]
    entries: int = 0


def _chunks(sums: Sequence[Sum]) -> list[_Chunk]:
    chunks: list[_Chunk] = []
    latest: dict[Any, _Chunk] = {}
    for index, total in enumerate(sums):
        if entries := _small_entries(total):
            shape, dtype = total.shape, total.dtype
            chunk = latest.get((shape, dtype))
            if chunk is None or chunk.entries >= _CHUNK_ENTRIES:
                chunk = latest[shape, dtype] = _Chunk(dtype, [])
                chunks.append(chunk)
            chunk.indices.append(index)
            chunk.entries += entries
    return chunks


def _round_chunk(sums: list[Sum], dtype: np.dtype[Any], options: Options) -> list[Result | None]:
    terms = list(itertools.chain.from_iterable([total.terms for total in sums]))
    distinct = list(dict.fromkeys(terms))  # neighbouring sums of a stencil share terms
    places = dict(zip(distinct, itertools.count()))
    picks = np.fromiter(map(places.__getitem__, terms), _INTEGER, len(terms))
    ends = np.fromiter(itertools.accumulate([len(total.terms) for total in sums]), _INTEGER)
    weights = np.concatenate([total.weights for total in sums])
    return _round_packed(distinct, weights, picks, ends, dtype, options)


def _round_packed(
    terms: Sequence[Term], weights: Array, picks: Array, ends: Array, dtype: np.dtype[Any],
    options: Options,
) -> list[Result | None]:  # fmt: skip
    """Round sums of one shape and `dtype`, given as `picks` among `terms` that stop at `ends`."""
    shape, work = terms[0].layout.shape, _COMPLEX if dtype.kind == "c" else _REAL
    tol = checks.tolerance(options.tol, dtype)
    limits = checks.rank_limits(options.max_rank, len(shape))
    if (kernels := compiled.load(work is _COMPLEX)) is None:
        return [None] * len(ends)
    max_rank = np.array(list(map(min, limits, shape)), np.int64) if limits else _NO_LIMITS
    storage = checks.PRECISION[dtype] - EPS
    is_auto = options.method == "auto"
    room = _MOST_AUTO_CORE_ENTRIES if is_auto else _MOST_CORE_ENTRIES
    if options.max_bytes is not None:
        room = int(min(room, options.max_bytes / (WORK_COPIES * work.itemsize)))
    settings = Settings(
        max_rank, tol, options.atol, storage, room, may_cut=is_auto, norm_only=False
    )
    span, packed = span_for(options, shape, dtype), _pack(terms, weights, work)
    outcomes = kernels.round_sums(*packed, picks, ends, *settings)
    if span:
        outcomes = _restore_invariants(outcomes, packed, picks, ends, span, settings)
    asked = tol > 0 or options.atol > 0
    results: list[Result | None] = []
    for core, columns, ranks, norm, error, out_of_reach, bases, project, truncate in outcomes:
        if math.isnan(norm) or (storage and norm and not _LEAST_SINGLE < norm < _LARGEST_SINGLE):
            results.append(None)
            continue
        layout = layout_of(shape, tuple(ranks.tolist()))
        term = Term(core.reshape(layout.ranks), columns, layout)
        if layout.is_lopsided:
            term = drop_unused_ranks(term)
        if storage:
            term = term.astype(dtype)
        timings = {"bases": bases, "project": project, "truncate": truncate}
        results.append(Result(term, "direct", error, (), timings, asked and out_of_reach))
    return results


def _restore_invariants(
    outcomes: list[Any], packed: tuple[Array, ...], picks: Array, ends: Array, span: Span,
    settings: Settings,
) -> list[Any]:  # fmt: skip
    """Add each sum's leak to its outcome; as in the kernel, a norm of NaN declines a sum."""
    *terms, weights = packed
    kernels = compiled.load_arithmetic(weights.dtype.kind == "c")
    limits = settings.storage, settings.room
    restored, start = [], 0
    for outcome, end in zip(outcomes, ends.tolist(), strict=True):
        *result, norm = outcome[:4]
        is_done = False
        if kernels and not math.isnan(norm):
            own = weights[start:end], picks[start:end]
            *result, is_done = kernels.restore(*terms, *own, *result, *span.flat, *limits)
        restored.append((*result, norm if is_done else math.nan, *outcome[4:]))
        start = end
    return restored


def _pack(terms: Sequence[Term], weights: Array, work: np.dtype[Any]) -> tuple[Array, ...]:
    """Return the cores, the columns, the sizes and the weights, each as one array."""
    weights = weights.astype(work)
    terms = [term if term.core.dtype == work else term.astype(work) for term in terms]
    if len(terms) == 1:
        return terms[0].flat, terms[0].columns, terms[0].layout.table, weights
    # Joining bytes takes half the time of np.concatenate, and does not hand the GIL back and forth.
    join: Any = bytearray().join
    cores = np.frombuffer(join([term.flat for term in terms]), work)
    columns = np.frombuffer(join([term.columns for term in terms]), work)
    sizes = np.frombuffer(join([term.layout.table for term in terms]), _INTEGER)
    return cores, columns, sizes.reshape(len(terms), 2, -1), weights
