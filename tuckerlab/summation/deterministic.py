"""The deterministic methods: lazy and eager rounding, and one that cuts the factors first."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._support import Array, in_double
from ..kernels.bases import ROW_ROUNDOFF, economy_basis, extend_basis
from ..kernels.hosvd import truncated_svd
from ..kernels.multilinear import EPS, squared_norms
from ..tensors.tucker import Tucker, amend
from .options import Job
from .stacked import Block, StackedTerms
from .terms import Flat
from .truncation import project, truncate, without_estimate

_ADVICE = 'Use method="adaptive", whose core has about the ranks of the result.'


def lazy_sum(terms: StackedTerms, job: Job) -> list[Tucker]:
    """TuckerAxby over all terms, then TuckerRounding (Smith et al. 2026, Algorithms 1 and 2).

    The block core is never formed: each block goes straight into a core of size
    ``min(n_k, Σ r_k)`` per mode.
    """
    bases = _full_ranges(terms, job)
    return truncate(terms, project(terms, bases, job, _ADVICE), bases, job, "lazy")


def eager_sum(sums: Sequence[Flat], lazy: Callable[[list[Flat]], list[Tucker]]) -> list[Tucker]:
    """TuckerRounding after each TuckerAxby; `lazy` does the two for one pair of terms per sum."""
    work = in_double(sums[0].dtype)
    results: list[Any] = [None] * len(sums)
    for at in range(len(sums[0].weights)):
        first = 0 if at else 1  # The first term has nothing to be added to.
        pairs = [
            Flat([(z,), total.monomials[at]][first:], [1.0, total.weights[at]][first:], work)
            for z, total in zip(results, sums)
        ]
        results = lazy(pairs)
    return [amend(without_estimate(z), method="eager") for z in results]


def full_matrix_sum(terms: StackedTerms, job: Job) -> list[Tucker]:
    """Round a sum of order 2 that has about full rank: no pivoting can pay, and one SVD will do."""
    bases = _full_ranges(terms, job)
    core = project(terms, bases, job, _ADVICE)
    return truncate(terms, core, bases, job, "direct", cut=truncated_svd)


def _full_ranges(terms: StackedTerms, job: Job) -> list[Array]:
    """Return per mode the Q of an economy QR of all factors side by side."""
    job.require(terms, "A core", list(map(min, terms.shape, terms.stacked_ranks)), _ADVICE)
    with job.stage("bases"):
        bases = []
        for mode, size in enumerate(terms.shape):
            job.require(terms, "A stacked factor", (size, terms.stacked_ranks[mode]), _ADVICE)
            rows = [block.rows[mode][:, block.unpadded_rows(mode)] for block in terms.blocks()]
            bases.append(economy_basis(np.concatenate(rows, axis=1)))
    return bases


def direct_sum(terms: StackedTerms, job: Job, bases: list[Array] | None = None) -> list[Tucker]:
    """Round as `lazy_sum` does, in bases that have only the factors' numerical ranks."""
    with job.stage("bases"):
        if bases is None:
            for bases in _growing_ranges(terms):
                job.require(terms, "A core", [basis.shape[1] for basis in bases], _ADVICE)
    assert bases is not None
    return truncate(terms, project(terms, bases, job, _ADVICE), bases, job, "direct")


def numerical_ranges(terms: StackedTerms, largest_core: float = math.inf) -> list[Array]:
    """Return per mode a basis that holds every factor column, up to roundoff, in one pass.

    Once the core in these bases would exceed `largest_core` entries, they are left incomplete.
    """
    for bases in _growing_ranges(terms):
        if math.prod(basis.shape[1] for basis in bases) > largest_core:
            break
    return bases


def _growing_ranges(terms: StackedTerms) -> Iterator[list[Array]]:
    """Yield the bases after each block of terms."""
    bases = [np.zeros((terms.count, 0, n), terms.dtype) for n in terms.shape]
    for block in terms.blocks():
        for mode, threshold in enumerate(_negligible(block)):
            bases[mode] = extend_basis(bases[mode], block.rows[mode], threshold)
        yield bases


def _negligible(block: Block) -> list[Array]:
    """Return, per mode and row, how much of the row may be lost.

    That is the row's own roundoff, or more if it carries so little of the core that the loss
    stays below the roundoff of the block's terms.
    """
    count, order = len(block.cores), len(block.rows)
    total = block.scales.term_norms.sum(axis=1)
    energy = block.cores / np.where(total > 0, total, 1).reshape(-1, *[1] * (order + 1))
    for mode, column in enumerate(block.scales.column_lengths):
        energy *= column.reshape(*column.shape[:2], *[1] * mode, -1, *[1] * (order - mode - 1))
    energy = squared_norms(energy[..., None])
    thresholds = []
    for mode, column in enumerate(block.scales.column_lengths):
        others = tuple(axis for axis in range(2, order + 2) if axis != mode + 2)
        share = np.sqrt(energy.sum(axis=others)).reshape(count, -1)
        allowed = np.maximum(ROW_ROUNDOFF, EPS / np.maximum(share * share.shape[1], 1e-30))
        thresholds.append(allowed * column.reshape(count, -1))
    return thresholds
