"""The way into the methods: sums and options in, results out. ``"auto"`` is decided here."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import replace

import numpy as np

from .._support import Array
from .._support.memory import TooLargeError
from .._support.threads import on_one_blas_thread
from ..kernels.compiled import NARROW
from ..kernels.multilinear import CHUNK
from .adaptive import adaptive_sum, adaptive_sum_if_compressible
from .deterministic import direct_sum, eager_sum, full_matrix_sum, lazy_sum, numerical_ranges
from .options import WORK_COPIES, Job, Options
from .sketching import kron_sum, krp_sum
from .small import SMALL_CORE, round_small, round_small_batch
from .stacked import StackedTerms, group_by_ranks, term_ranks
from .terms import Result, Sum

Form = Callable[[Sum], Sum]
MethodFunction = Callable[[StackedTerms, Job], list[Result]]

# An experiment can switch the kernel off in its own thread, to measure what compiling brings.
COMPILED_SUMS = ContextVar("compiled_sums", default=True)
# It can also put a variant in a method's place, to run that variant inside a solver.
STAND_IN: ContextVar[tuple[str, MethodFunction] | None] = ContextVar("stand_in", default=None)

# These add up the weights of a repeated term first. The paper's methods take terms as they come.
_MERGING = ("auto", "adaptive", "direct")
# Below these entries in a sum's terms and in its core, a second BLAS thread only adds overhead.
_THREADED_TERMS, _THREADED_CORE = 2**19, 2**20
_LARGEST_DIRECT_CORE = 2**30  # bytes; "auto" never gives a sketch up for a core beyond this
_TYPICAL_COLUMNS = 64  # of a sketch or a stacked factor, for sizing a batch
_TYPICAL_SAVING = 16  # A core in reduced bases is about this many times below its worst case.


def round_one(total: Sum, options: Options, form: Form | None = None) -> Result:
    """Round one sum: by the compiled kernel if that takes it, and otherwise with NumPy.

    With `form`, the sum may hold small products. If the kernel cannot form them, `form` does.
    """
    if options.method in _MERGING:
        total = total.merge_repeats()
    result = round_small(total, options) if _may_compile(options) else None
    if result is None and form and not total.is_plain:
        return round_one(form(total), options)
    return result or _round_with_numpy([total], options)[0]


def round_all(sums: Sequence[Sum], options: Options, form: Form | None = None) -> list[Result]:
    """Do what `round_one` does for each of `sums`, in batches."""
    if options.method in _MERGING:
        sums = [total.merge_repeats() for total in sums]
    results: Sequence[Result | None] = [None] * len(sums)
    if _may_compile(options):
        results = round_small_batch(sums, options)
    left = [total for total, result in zip(sums, results, strict=True) if result is None]
    if form and not all(total.is_plain for total in left):
        others = iter(round_all(list(map(form, left)), options))
    else:
        others = iter(_round_with_numpy(left, options))
    return [result or next(others) for result in results]


def auto_sum(terms: StackedTerms, job: Job) -> list[Result]:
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


_FUNCTIONS: dict[str, MethodFunction] = {
    "auto": auto_sum,
    "adaptive": adaptive_sum,
    "direct": direct_sum,
    "lazy": lazy_sum,
    "kron": kron_sum,
    "krp": krp_sum,
}


def _may_compile(options: Options) -> bool:
    """The paper's methods never run compiled, so that they are compared on the same kernels."""
    return options.method in ("auto", "direct") and COMPILED_SUMS.get()


def _round_with_numpy(sums: Sequence[Sum], options: Options) -> list[Result]:
    results: dict[int, Result] = {}
    for indices, ranks in batches(sums, options):
        results.update(zip(indices, _round_batch([sums[at] for at in indices], options, ranks)))
    return [results[at] for at in range(len(sums))]


def _round_batch(batch: list[Sum], options: Options, ranks: Array | None = None) -> list[Result]:
    job = Job(options, batch[0].dtype, len(batch[0].shape))
    if options.method == "eager":
        return eager_sum(batch, lambda pairs: _run("lazy", StackedTerms(pairs), job))
    try:
        return _run(options.method, StackedTerms(batch, ranks), job)
    except TooLargeError:
        if options.method != "direct" or options.max_rank is None:
            raise
    # Only a sketch can find a few leading vectors without the core. The seed keeps it repeatable.
    sketched = replace(options, method="adaptive", rng=0)
    return [_round_batch([total], sketched)[0] for total in batch]


def _run(method: str, terms: StackedTerms, job: Job) -> list[Result]:
    """Call a method, with one BLAS thread if its matrices are small."""
    largest_core = math.prod(terms.rank_bounds.max(axis=0).tolist())
    small_core = largest_core < _THREADED_CORE or method in ("auto", "adaptive")
    small_terms = terms.entries / terms.count < _THREADED_TERMS
    stand_in = STAND_IN.get()
    function = stand_in[1] if stand_in and stand_in[0] == method else _FUNCTIONS[method]
    return on_one_blas_thread(lambda: function(terms, job), small_terms and small_core)


def batches(sums: Sequence[Sum], options: Options) -> Iterator[tuple[list[int], Array]]:
    """Yield the indices and the term ranks of sums that can share padded arrays and NumPy calls."""
    if len(sums) == 1 or options.method == "adaptive":
        for index, total in enumerate(sums):
            yield [index], term_ranks([total])
        return
    kinds = defaultdict(list)
    for index, total in enumerate(sums):
        kinds[total.shape, total.dtype, len(total.terms)].append(index)
    room: float = 2 * CHUNK  # entries of a batch's largest array
    if options.max_bytes is not None:
        room = max(1, min(room, options.max_bytes / (WORK_COPIES * np.dtype(complex).itemsize)))
    for (shape, _, _), members in kinds.items():
        ranks = term_ranks([sums[index] for index in members])
        # The square root lets sums of quite different ranks share a batch.
        for group in group_by_ranks(ranks.sum(axis=1) ** 0.5, shape, _TYPICAL_COLUMNS):
            stacked = ranks[group].max(axis=0).sum(axis=0)
            core = np.minimum(stacked, shape).prod(dtype=float)
            if options.method != "lazy":  # Only "lazy" is sure to need the worst case.
                core /= _TYPICAL_SAVING
            each = max(core, float(np.maximum(stacked, _TYPICAL_COLUMNS) @ shape))
            parts = min(len(group), math.ceil(len(group) * each / room))
            for part in np.array_split(group, parts):
                yield [members[at] for at in part], ranks[part]
