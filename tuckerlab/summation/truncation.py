"""The last two stages, which every method shares: project the terms, and truncate the core."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._support import Array, DType
from ..kernels.budget import NOISE, allowance, estimated_error
from ..kernels.hosvd import Truncation, drop_unused_ranks, st_hosvd
from ..kernels.multilinear import EPS, norms
from ..tensors.tucker import SumInfo, Tucker, amend, from_rows, with_info, zero
from .options import Job
from .terms import Terms

_CLEAR_OF_UNDERFLOW = 1e-290  # If terms above this add up to noise, they have cancelled.
_UNDERFLOW_SHARE = 0.01  # Underflow may cost this share of the budget, on top of the other errors.


def project(terms: Terms, bases: Sequence[Array], job: Job, advice: str) -> Array:
    """Form the sum's core in `bases`; if it does not fit, refuse with this `advice`."""
    job.require(terms, "A core", [basis.shape[1] for basis in bases], advice)
    with job.stage("project"):
        return terms.project(bases)


def truncate(
    terms: Terms,
    core: Array,
    bases: Sequence[Array],
    job: Job,
    method: str,
    missed: float = 0.0,
    missed_bound: float = 0.0,
    cut: Callable[..., Truncation] | None = None,
) -> list[Tucker]:
    """Spend what is left of each sum's error budget on ST-HOSVD, and return a result per sum.

    If a part of the sum lies outside the bases, `missed` estimates its norm, and `missed_bound`
    bounds it. Roundoff is always cut, and a core that is all roundoff becomes zero.
    """
    with job.stage("truncate"):
        if core.size == 0:  # A basis is empty, which means that every sum is zero.
            core = np.zeros((terms.count, *[1] * len(bases)), core.dtype)
            bases = [np.zeros((terms.count, 1, n), core.dtype) for n in terms.shape]
        with np.errstate(over="ignore"):
            core_norms, totals = norms(core), terms.term_norms.sum(axis=1)
        precision = np.finfo(job.dtype)
        if not (core_norms.max() < precision.max and totals.max() < np.inf):
            raise ValueError(f"the sum's norm is beyond the range of {job.dtype}; rescale it")
        storage = float(precision.eps) - EPS  # This is 0 unless the result is in single precision.

        allowances = []
        for norm, total in zip(core_norms.tolist(), totals.tolist()):
            allowed = allowance(norm, job.budget(norm), NOISE * total, storage * norm, missed_bound)
            if total > 0 and not (allowed.is_noise and total > _CLEAR_OF_UNDERFLOW):
                _check_underflow(norm, job.budget(norm), core[0].size, job.dtype)
            allowances.append(allowed)
        # Rounding a single tensor is the documented way to its leading vectors.
        cut = cut or partial(st_hosvd, ordered=terms.term_norms.shape[1] == 1)
        batch = cut(core, bases, np.array([own.cut for own in allowances]), job.max_rank)

    has_tolerance = job.options.tol > 0 or job.options.atol > 0
    timings = {stage: seconds / terms.count for stage, seconds in job.timings.items()}
    sizes = np.transpose([core_norms, batch.discarded, norms(terms.term_norms), totals]).tolist()
    results = []
    for index, (allowed, (norm, discarded, spread, total)) in enumerate(zip(allowances, sizes)):
        if allowed.is_noise:
            z, discarded = zero(terms.shape, job.dtype), norm
            error = float(spread > 0)  # Zero is exact only if every term is zero.
        else:
            ranks = batch.ranks[index].tolist()
            rows = [matrix[index, :rank] for matrix, rank in zip(batch.rows, ranks)]
            core, rows = drop_unused_ranks(batch.cores[index][tuple(map(slice, ranks))], rows)
            z = from_rows(core.astype(job.dtype, "C", copy=terms.count > 1), rows)
            error = estimated_error(norm, discarded, missed, spread, storage * norm)
        unreliable = has_tolerance and allowed.out_of_reach
        bound = math.hypot(discarded, missed_bound) + NOISE * total + storage * norm
        info = SumInfo(method, error, (), dict(timings), None, bound, NOISE * total, unreliable)
        results.append(with_info(z, info))
    return results


def without_estimate(z: Tucker, sketch_sizes: Sequence[int] = ()) -> Tucker:
    """Drop the error estimate and the warning, for a method that can lose more than it knows."""
    return amend(z, error=None, unreliable=False, sketch_sizes=tuple(sketch_sizes))


def _check_underflow(norm: float, budget: float, entries: int, dtype: DType) -> None:
    """Refuse a core whose `entries` are so near to underflow that storing them costs accuracy."""
    precision = np.finfo(dtype)
    lost = math.sqrt(entries) * float(precision.smallest_subnormal)
    if lost > max(_UNDERFLOW_SHARE * budget, float(precision.eps) * norm):
        raise ValueError(
            f"the sum's norm is below the range of {dtype}; rescale it, "
            f"or set atol={float(precision.tiny):.0e} to accept underflow"
        )
