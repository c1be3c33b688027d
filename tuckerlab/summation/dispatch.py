"""The way into the methods: plain sums and options in, results out."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._support import Array
from .._support.memory import TooLargeError
from .._support.threads import on_one_blas_thread
from ..kernels.compiled import NARROW
from ..kernels.multilinear import CHUNK
from .adaptive import IncompressibleError, adaptive_sum
from .conservation import enforce_max_rank, restore_invariants, span_for
from .deterministic import direct_sum, full_matrix_sum, lazy_sum, numerical_ranges
from .options import WORK_COPIES, Job, Options
from .probes import probe_count
from .sketching import kron_sum, krp_sum
from .small import COMPILED_SUMS, round_small, round_small_batch
from .stacked import StackedTerms, similar_ranks, term_ranks
from .terms import Result, Sum, Term
from .truncation import Rounded, unstack

_COMPILED = ("auto", "direct")  # the paper's methods all run on the same NumPy kernels
_MERGING = ("auto", "adaptive", "direct")  # the paper's methods take their terms as they come
# Below these entries in a sum's terms and in its core, a second BLAS thread only adds overhead.
_THREADED_TERMS, _THREADED_CORE = 2**19, 2**20

_LARGEST_DIRECT_CORE = 2**30  # bytes; past this, a sketch is worth trying whatever it costs
# A typical adaptive run: three rounds of three products, with 16 candidates and the probes.
_PRODUCTS, _CANDIDATES = 9, 16
_OVERHEAD_PER_MODE = 6e6  # the flops that would fit into Python's share of such a run

_BATCH_ENTRIES = 2 * CHUNK
_BYTES_PER_ENTRY = 16 * WORK_COPIES  # complex, with work space
_TYPICAL_COLUMNS = 64  # of a sketch or a stacked factor
_TYPICAL_SAVING = 16  # of a core in reduced bases over its worst case


def round_one(total: Sum, options: Options) -> Result:
    """Round one sum. Warning of roundoff is left to the caller."""
    if options.method in _MERGING:
        total = total.merged()
    result = round_small(total, options) if _is_compiled(options) else None
    return enforce_max_rank(result or _round_with_numpy([total], options)[0], options)


def round_all(sums: Sequence[Sum], options: Options) -> list[Result]:
    """Round each of `sums`. Warning of roundoff is left to the caller."""
    if options.method in _MERGING:
        sums = [total.merged() for total in sums]
    results: list[Result | None] = [None] * len(sums)
    if _is_compiled(options):
        results = round_small_batch(sums, options)
    left = [total for total, result in zip(sums, results, strict=True) if result is None]
    others = iter(_round_with_numpy(left, options))
    return [enforce_max_rank(result or next(others), options) for result in results]


def _is_compiled(options: Options) -> bool:
    return options.method in _COMPILED and COMPILED_SUMS.get()


def _round_with_numpy(sums: Sequence[Sum], options: Options) -> list[Result]:
    conserving = [
        at for at, total in enumerate(sums) if span_for(options, total.shape, total.dtype)
    ]
    results: dict[int, Result] = {}
    for indices, ranks in batches(sums, options):
        results.update(zip(indices, _round_batch([sums[at] for at in indices], options, ranks)))
    for at in conserving:
        job = Job(options, sums[at].dtype, len(sums[at].shape))
        results[at] = restore_invariants(results[at], StackedTerms([sums[at]]), job)
    return [results[index] for index in range(len(sums))]


def _round_batch(batch: list[Sum], options: Options, ranks: Array | None = None) -> list[Result]:
    job = Job(options, batch[0].dtype, len(batch[0].shape))
    if options.method == "eager":
        return _eager_sums(batch, job)
    try:
        return unstack(_run(options.method, StackedTerms(batch, ranks), job), job)
    except OneAtATimeError:
        return [_round_batch([total], options)[0] for total in batch]
    except TooLargeError:
        if options.method != "direct" or options.max_rank is None:
            raise
    # Only a sketch can find a few leading vectors without the core. The seed keeps it repeatable.
    sketched = replace(options, method="adaptive", rng=0)
    return [_round_batch([total], sketched)[0] for total in batch]


def _run(method: str, terms: StackedTerms, job: Job) -> Rounded:
    largest_core = math.prod(terms.rank_bounds.max(axis=0).tolist())
    small_core = largest_core < _THREADED_CORE or method in ("auto", "adaptive")
    small_terms = terms.entries / terms.count < _THREADED_TERMS
    return on_one_blas_thread(lambda: _FUNCTIONS[method](terms, job), small_terms and small_core)


def _eager_sums(sums: Sequence[Sum], job: Job) -> list[Result]:
    """TuckerRounding after each TuckerAxby."""
    work = np.result_type(job.dtype, np.float64)  # complex weights keep every pair complex
    partial: list[list[Term]] = [[] for _ in sums]
    for at in range(len(sums[0].terms)):
        pairs = [
            Sum([*old, total.terms[at]], np.array([1] * len(old) + [total.weights[at]], work))
            for old, total in zip(partial, sums, strict=True)
        ]
        tensors = _run("lazy", StackedTerms(pairs), job).tensors
        results = unstack(Rounded(tensors, "eager"), job)
        partial = [[result.term] for result in results]
    return results


class OneAtATimeError(Exception):
    """The sums of a batch are better sketched, which `adaptive` does one sum at a time."""


def auto_sum(terms: StackedTerms, job: Job) -> Rounded:
    """Choose a method from the sizes, and run it.

    `direct` wins where the stacked factors are narrow and their numerical ranks give a small
    core. It also takes over if the first sketches find a sum that does not compress, since a
    sketch then only adds work.
    """
    sizes, bases = terms.rank_bounds.max(axis=0).tolist(), None
    if max(sizes) <= NARROW:
        with job.stage("bases"):
            bases = numerical_ranges(terms)
        sizes = [basis.shape[1] for basis in bases]
    entries = terms.count * math.prod(sizes)
    room = min(_LARGEST_DIRECT_CORE, (job.options.max_bytes or math.inf) / WORK_COPIES)
    fits = entries * terms.dtype.itemsize <= room
    if bases is None or not fits or entries * sum(sizes) > _sketching_flops(terms):
        try:
            return _sketch(terms, job, give_up=fits and job.max_rank is None)
        except IncompressibleError:
            if len(sizes) == 2 and bases is None:
                with suppress(TooLargeError):
                    return full_matrix_sum(terms, job)
    with suppress(TooLargeError):
        return direct_sum(terms, job, bases)
    return _sketch(terms, job, give_up=False)  # whose core may be smaller


def _sketching_flops(terms: StackedTerms) -> float:
    order = len(terms.shape)
    products = _PRODUCTS * (_CANDIDATES + probe_count(order)) * terms.entries
    return products + _OVERHEAD_PER_MODE * order * terms.count


def _sketch(terms: StackedTerms, job: Job, give_up: bool) -> Rounded:
    if terms.count > 1:
        raise OneAtATimeError
    return adaptive_sum(terms, job, give_up)


def batches(sums: Sequence[Sum], options: Options) -> Iterator[tuple[list[int], Array]]:
    """Yield the indices and the term ranks of sums that can be rounded together."""
    if len(sums) == 1 or options.method == "adaptive":
        for index, total in enumerate(sums):
            yield [index], term_ranks([total])
        return
    kinds = defaultdict(list)
    for index, total in enumerate(sums):
        kinds[total.shape, total.dtype, len(total.terms)].append(index)
    room: float = _BATCH_ENTRIES
    if options.max_bytes is not None:
        room = max(1, min(room, options.max_bytes / _BYTES_PER_ENTRY))
    for (shape, _, _), members in kinds.items():
        ranks = term_ranks([sums[index] for index in members])
        # The square root lets sums of quite different ranks share a batch.
        for group in similar_ranks(ranks.sum(axis=1) ** 0.5, shape, _TYPICAL_COLUMNS):
            stacked = ranks[group].max(axis=0).sum(axis=0)
            core = np.minimum(stacked, shape).prod(dtype=float)
            if options.method != "lazy":  # which alone is sure to need its worst case
                core /= _TYPICAL_SAVING
            each = max(core, float(np.maximum(stacked, _TYPICAL_COLUMNS) @ shape))
            parts = min(len(group), math.ceil(len(group) * each / room))
            for part in np.array_split(group, parts):
                yield [members[at] for at in part], ranks[part]


_FUNCTIONS: dict[str, Callable[[StackedTerms, Job], Rounded]] = {
    "auto": auto_sum,
    "adaptive": adaptive_sum,
    "direct": direct_sum,
    "lazy": lazy_sum,
    "kron": kron_sum,
    "krp": krp_sum,
}
