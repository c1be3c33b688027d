"""The last two stages, which every method shares: project the terms, and truncate the core."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import Array
from ..kernels.budget import NOISE, allowance, estimated_error
from ..kernels.hosvd import Truncation, st_hosvd
from ..kernels.multilinear import EPS, norms
from .options import Job
from .terms import Result, Terms, drop_unused_ranks, term_from_rows


class Missed(NamedTuple):
    """The norm of the part of a sum that lies outside its bases."""

    estimate: float = 0.0
    bound: float = 0.0


class Rounded(NamedTuple):
    """The results of one batch, still in padded arrays. The lists have an entry per sum."""

    tensors: Truncation
    method: str
    errors: Sequence[float] | None = None  # estimated relative errors
    unreliable: Sequence[bool] | None = None  # where roundoff may have broken the promise
    sketch_sizes: Sequence[Sequence[int]] | None = None


_NOTHING = Missed()

_CLEAR_OF_UNDERFLOW = 1e-290  # terms above this that leave only noise have cancelled

_UNDERFLOW_SHARE = 0.01  # of the budget; the allowance has no share for it


def _check_underflow(norm: float, budget: float, entries: int, dtype: np.dtype[Any]) -> None:
    """Refuse a core whose `entries` are so near to underflow that storing them costs accuracy."""
    precision = np.finfo(dtype)
    lost = math.sqrt(entries) * float(precision.smallest_subnormal)
    if lost > max(_UNDERFLOW_SHARE * budget, float(precision.eps) * norm):
        raise ValueError(
            f"the sum's norm is below the range of {dtype}; rescale it, "
            f"or set atol={float(precision.tiny):.0e} to accept underflow"
        )


def project(terms: Terms, bases: Sequence[Array], job: Job, advice: str) -> Array:
    """Form the sum's core in `bases`, if it fits."""
    job.require(terms, "A core", [basis.shape[1] for basis in bases], advice)
    with job.stage("project"), np.errstate(over="ignore", invalid="ignore"):
        return terms.project(bases)


def truncate(
    terms: Terms,
    core: Array,
    bases: Sequence[Array],
    job: Job,
    method: str,
    missed: Missed = _NOTHING,
    cut: Callable[..., Truncation] = st_hosvd,
) -> Rounded:
    """Spend what is left of each sum's error budget on ST-HOSVD, but never fit roundoff."""
    with job.stage("truncate"):
        if core.size == 0:  # every sum is zero, and some basis is empty
            core = np.zeros((terms.count, *[1] * len(bases)), core.dtype)
            bases = [np.zeros((terms.count, 1, n), core.dtype) for n in terms.shape]
        core_norms, (totals, spreads) = norms(core), terms.term_norms
        precision = np.finfo(job.dtype)
        if not (core_norms.max() < precision.max and totals.max() < np.inf):
            raise ValueError(f"the sum's norm is beyond the range of {job.dtype}; rescale it")
        storage = float(precision.eps) - EPS  # 0 unless the result is in single precision

        allowances = [
            allowance(norm, job.budget(norm), NOISE * total, storage * norm, missed.bound)
            for norm, total in zip(core_norms.tolist(), totals.tolist())
        ]
        for norm, total, own in zip(core_norms.tolist(), totals.tolist(), allowances):
            if total > 0 and not (own.is_noise and total > _CLEAR_OF_UNDERFLOW):
                _check_underflow(norm, job.budget(norm), core[0].size, job.dtype)
        tensors = cut(core, bases, np.array([own.cut for own in allowances]), job.max_rank)

        errors = []
        facts = zip(core_norms.tolist(), tensors.discarded.tolist(), spreads.tolist())
        for index, (norm, discarded, spread) in enumerate(facts):
            if allowances[index].is_noise:
                tensors.cores[index] = 0
                errors.append(float(spread > 0))  # exact only if every term is zero
            else:
                errors.append(
                    estimated_error(norm, discarded, missed.estimate, spread, storage * norm)
                )
        asked = job.options.tol > 0 or job.options.atol > 0
        return Rounded(tensors, method, errors, [asked and own.out_of_reach for own in allowances])


def unstack(rounded: Rounded, job: Job) -> list[Result]:
    """Cut a batch's padded arrays into one result per sum."""
    cores, rows, ranks, _ = rounded.tensors
    count = len(cores)
    for zero in np.flatnonzero(~cores.reshape(count, -1).any(axis=1)):
        ranks[zero] = 1  # a zero tensor still has orthonormal factors
        for matrix in rows:
            matrix[zero, 0] = np.arange(matrix.shape[2]) == 0
    timings = {stage: seconds / count for stage, seconds in job.timings.items()}
    results = []
    for index, own in enumerate(ranks.tolist()):
        core = cores[index][tuple(map(slice, own))].astype(rows[0].dtype)
        term = term_from_rows(core, [matrix[index, :rank] for matrix, rank in zip(rows, own)])
        term = drop_unused_ranks(term).astype(job.dtype)
        error = rounded.errors[index] if rounded.errors else None
        sizes = tuple(rounded.sketch_sizes[index]) if rounded.sketch_sizes else ()
        unreliable = bool(rounded.unreliable and rounded.unreliable[index])
        results.append(Result(term, rounded.method, error, sizes, dict(timings), unreliable))
    return results
