"""The way into the methods: sums and options in, results out. ``"auto"`` is decided here."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._support.memory import TooLargeError
from .._support.threads import on_one_blas_thread
from ..kernels.compiled import NARROW
from ..kernels.kronecker import largest_partial
from ..kernels.multilinear import CHUNK
from ..tensors.tucker import Tucker
from .adaptive import adaptive_sum, adaptive_sum_if_compressible
from .deterministic import direct_sum, eager_sum, full_matrix_sum, lazy_sum, numerical_ranges
from .options import WORK_COPIES, Job, MethodFunction, Options
from .products import form_for_method, leave_cut_products
from .sketching import kron_sum, krp_sum
from .small import SMALL_CORE, round_small
from .stacked import StackedTerms, group_by_ranks, term_ranks
from .terms import Flat

_THREADED_OPERAND = 2**14  # From this many entries in an operand's core, a second BLAS thread pays.
# Below these entries in a sum's terms and in its core, a second BLAS thread only adds overhead.
_THREADED_TERMS, _THREADED_CORE = 2**19, 2**20
_LARGEST_DIRECT_CORE = 2**30  # bytes; "auto" never gives a sketch up for a core beyond this
_TYPICAL_COLUMNS = 64  # of a sketch or a stacked factor, for sizing a batch
_TYPICAL_SAVING = 16  # A core in reduced bases is about this many times below its worst case.


def round_flats(flats: Sequence[Flat], options: Options) -> list[Tucker]:
    """Round each sum: by the compiled kernel if that takes it, and otherwise with NumPy.

    The paper's methods never round in compiled code, so that they are compared on equal terms.
    """
    results: dict[int, Tucker] = {}
    if options.method == "auto" and options.max_rank is not None:
        flats = [leave_cut_products(flat, options) for flat in flats]
    if options.is_compiled:
        results = round_small(flats, options)
    if len(results) < len(flats):
        left = [at for at in range(len(flats)) if at not in results]
        for batch in batches([flats[at] for at in left], options):
            places = [left[at] for at in batch]
            results.update(zip(places, _round_batch([flats[at] for at in places], options)))
    return [results[at] for at in range(len(flats))]


def auto_sum(terms: StackedTerms, job: Job) -> list[Tucker]:
    """Run ``"direct"`` where it is cheap or the sum does not compress, else ``"adaptive"``."""
    sizes, bases = terms.rank_bounds.max(axis=0).tolist(), None
    if max(sizes) <= NARROW:
        with job.stage("bases"):
            bases = numerical_ranges(terms)
        sizes = [basis.shape[1] for basis in bases]
    room = min(_LARGEST_DIRECT_CORE, (job.options.max_bytes or math.inf) / WORK_COPIES)
    fits = terms.count * math.prod(sizes) * terms.dtype.itemsize <= room
    if bases and fits and math.prod(sizes) <= SMALL_CORE:
        return direct_sum(terms, job, bases)
    if terms.count > 1:  # The adaptive method takes one sum at a time.
        return [_round_batch([total], job.options)[0] for total in terms.sums]
    if fits and job.max_rank is None:
        if results := adaptive_sum_if_compressible(terms, job):
            return results
        with suppress(TooLargeError):
            return full_matrix_sum(terms, job) if len(sizes) == 2 else direct_sum(terms, job, bases)
    return adaptive_sum(terms, job)


_FUNCTIONS: dict[Any, MethodFunction] = {
    "auto": auto_sum,
    "adaptive": adaptive_sum,
    "direct": direct_sum,
    "lazy": lazy_sum,
    "kron": kron_sum,
    "krp": krp_sum,
}


def _round_batch(batch: list[Flat], options: Options) -> list[Tucker]:
    job = Job(options, batch[0].dtype, len(batch[0].shape))
    try:
        if not batch[0].is_plain:
            batch = [form_for_method(batch[0], options)]
            if batch[0].is_plain:
                return round_flats(batch, options)
        if options.method == "eager":
            return eager_sum(batch, lambda pairs: _run(lazy_sum, StackedTerms(pairs), job))
        method = _FUNCTIONS.get(options.method, options.method)
        return _run(method, StackedTerms(batch, options.max_bytes), job)
    except TooLargeError:
        if options.method != "direct" or options.max_rank is None:
            raise
    # Only a sketch can find a few leading vectors without the core. The seed keeps it repeatable.
    return round_flats(batch, replace(options, method="adaptive", rng=0))


def _run(method: MethodFunction, terms: StackedTerms, job: Job) -> list[Tucker]:
    """Call a method, with one BLAS thread if its matrices are small."""
    largest_core = math.prod(terms.rank_bounds.max(axis=0).tolist())
    is_small = largest_core < _THREADED_CORE or method in (auto_sum, adaptive_sum)
    is_small &= terms.entries / terms.count < _THREADED_TERMS
    if cores := [block.pair.cores for block in terms.pairs]:
        # Guess that rank(x·y) is rank(x) + rank(y), as degrees of polynomials add.
        rank_guess = max(max(left.shape) + max(right.shape) for left, right in cores)
        method = partial(adaptive_sum, rank_guess=rank_guess)
        is_small = max(map(largest_partial, cores)) < _THREADED_OPERAND
    return on_one_blas_thread(lambda: method(terms, job), is_small)


def batches(flats: Sequence[Flat], options: Options) -> Iterator[list[int]]:
    """Yield the places of sums that can share padded arrays and NumPy calls."""
    kinds = defaultdict(list)
    for at, flat in enumerate(flats):
        if len(flats) == 1 or options.method == "adaptive" or not flat.is_plain:
            yield [at]
        else:
            kinds[flat.shape, flat.dtype, len(flat.weights)].append(at)
    room: float = 2 * CHUNK  # entries of a batch's largest array
    if options.max_bytes is not None:
        room = max(1, min(room, options.max_bytes / (WORK_COPIES * np.dtype(complex).itemsize)))
    for (shape, _, _), members in kinds.items():
        ranks = term_ranks([flats[at] for at in members])
        # The square root lets sums of quite different ranks share a batch.
        for group in group_by_ranks(ranks.sum(axis=1) ** 0.5, shape, _TYPICAL_COLUMNS):
            stacked = ranks[group].max(axis=0).sum(axis=0)
            core = np.minimum(stacked, shape).prod(dtype=float)
            if options.method != "lazy":  # Only "lazy" is sure to need the worst case.
                core /= _TYPICAL_SAVING
            each = max(core, float(np.maximum(stacked, _TYPICAL_COLUMNS) @ shape))
            parts = min(len(group), math.ceil(len(group) * each / room))
            for part in np.array_split(group, parts):
                yield [members[at] for at in part]
