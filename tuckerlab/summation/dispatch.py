"""The way into the methods: plain sums and options in, results out."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._resources import TooLargeError, on_one_blas_thread
from ..kernels.multilinear import Array
from .adaptive import adaptive_sum
from .auto import OneAtATimeError, auto_sum
from .batches import batches
from .conservation import restored, span_for, within_max_rank
from .deterministic import direct_sum, lazy_sum
from .finish import Rounded, unstack
from .job import Job
from .options import Options
from .sketches import kron_sum, krp_sum
from .small import round_small, round_small_batch
from .stacked import StackedTerms
from .switches import COMPILED_SUMS
from .terms import Result, Sum, Term

_FUNCTIONS: dict[str, Callable[[StackedTerms, Job], Rounded]] = {
    "auto": auto_sum,
    "adaptive": adaptive_sum,
    "direct": direct_sum,
    "lazy": lazy_sum,
    "kron": kron_sum,
    "krp": krp_sum,
}
_COMPILED = ("auto", "direct")  # the paper's methods all run on the same NumPy kernels
_MERGING = ("auto", "adaptive", "direct")  # the paper's methods take their terms as they come
# Below these entries in a sum's terms and in its core, a second BLAS thread only adds overhead.
_THREADED_TERMS, _THREADED_CORE = 2**19, 2**20


def round_one(total: Sum, options: Options) -> Result:
    """Round one sum. Warning of roundoff is left to the caller."""
    if options.method in _MERGING:
        total = total.merged()
    result = round_small(total, options) if _is_compiled(options) else None
    return within_max_rank(result or _round_with_numpy([total], options)[0], options)


def round_all(sums: Sequence[Sum], options: Options) -> list[Result]:
    """Round each of `sums`. Warning of roundoff is left to the caller."""
    if options.method in _MERGING:
        sums = [total.merged() for total in sums]
    results: list[Result | None] = [None] * len(sums)
    if _is_compiled(options):
        results = round_small_batch(sums, options)
    left = [total for total, result in zip(sums, results, strict=True) if result is None]
    others = iter(_round_with_numpy(left, options))
    return [within_max_rank(result or next(others), options) for result in results]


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
        results[at] = restored(results[at], StackedTerms([sums[at]]), job)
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
