"""The paper's two sketched sums, as published: nothing here checks the result."""

from __future__ import annotations

import numpy as np

from ..kernels.bases import economy_basis, extend_basis
from ..kernels.multilinear import CHUNK, EPS, Array, multi_ttm, norms
from .finish import Rounded, project, truncate
from .job import Job
from .stacked import StackedTerms, gaussian_tests
from .subranks import effective_ranks, kronecker_subranks, kronecker_widths
from .switches import TRIMMED_SKETCH

_ADVICE = 'Use a larger tol, or method="adaptive", which sizes its core by the sum itself.'


def krp_sum(terms: StackedTerms, job: Job) -> Rounded:
    """KRPSum-Tucker (Smith et al. 2026, Algorithm 5)."""
    with job.stage("ranks"):
        sizes = effective_ranks(terms, job).max(axis=1) + job.options.oversampling
    with job.stage("sketch"):
        job.require(terms, "A sketch", (sum(terms.shape), sizes.max()), _ADVICE)
        sketches = terms.sketch(job.seed(), int(sizes.max()))
        for sketch in sketches:
            sketch[~_first(sizes)] = 0
    with job.stage("bases"):
        orthonormalise = _numerical_range if TRIMMED_SKETCH.get() else _economy_basis
        bases = [orthonormalise(sketch) for sketch in sketches]
    result = truncate(terms, project(terms, bases, job, _ADVICE), bases, job, "krp")
    per_mode = [[size] * len(terms.shape) for size in sizes.tolist()]
    return Rounded(result.tensors, "krp", sketch_sizes=per_mode)


def kron_sum(terms: StackedTerms, job: Job) -> Rounded:
    """KronSum-Tucker (Smith et al. 2026, Algorithm 4)."""
    with job.stage("ranks"):
        targets = effective_ranks(terms, job) + job.options.oversampling
        sizes = np.array([kronecker_subranks(row) for row in targets.tolist()])
    with job.stage("sketch"):
        sketches = _kronecker_sketch(terms, sizes, job)
    with job.stage("bases"):
        bases = [_economy_basis(sketch) for sketch in sketches]
    result = truncate(terms, project(terms, bases, job, _ADVICE), bases, job, "kron")
    return Rounded(result.tensors, "kron", sketch_sizes=sizes.tolist())


def _numerical_range(sketch: Array) -> Array:
    """Economy QR, less the directions that are only the roundoff of the sketch's columns.

    Independent columns become dependent only once they span the sum, so nothing else is lost.
    """
    lengths = norms(sketch.reshape(-1, sketch.shape[2])).reshape(sketch.shape[:2])
    return extend_basis(sketch[:, :0], sketch, 16 * EPS * lengths)


def _economy_basis(sketch: Array) -> Array:
    """Economy QR in full: a Kronecker sketch can lose rank and still miss part of the sum."""
    own = sketch.any(axis=2)  # the other columns are a batch's padding
    if own.all():
        return economy_basis(sketch)
    basis = economy_basis(np.take_along_axis(sketch, np.argsort(~own, stable=True)[..., None], 1))
    return np.asarray(basis * (np.arange(basis.shape[1]) < own.sum(axis=1)[:, None])[..., None])


def _first(sizes: Array) -> Array:
    """Mask the columns of a batch's shared test matrix that each sum would have drawn alone."""
    return np.asarray(np.arange(sizes.max()) < sizes[:, None])


def _kronecker_sketch(terms: StackedTerms, sizes: Array, job: Job) -> list[Array]:
    top = sizes.max(axis=0).tolist()
    widths = kronecker_widths(top)
    job.require(terms, "A sketch", (sum(terms.shape), max(widths)), _ADVICE)
    tests = gaussian_tests(job.seed(), terms.shape, top)
    tests = [_first(own)[..., None] * test for own, test in zip(sizes.T, tests, strict=True)]
    sketches = [np.zeros((terms.count, *s), terms.dtype) for s in zip(widths, terms.shape)]
    for block in terms.blocks():
        cores = block.cores.reshape(-1, *block.cores.shape[2:])
        small = [block.times(mode, test) for mode, test in enumerate(tests)]
        for mode, (sketch, rows) in enumerate(zip(sketches, block.rows, strict=True)):
            others, first = small[:mode] + small[mode + 1 :], np.moveaxis(cores, mode + 1, -1)
            # A single sum's block may hold very many terms: bound their sketched cores too.
            rank = first.shape[-1]
            step = len(cores) if terms.count > 1 else max(1, CHUNK // (rank * widths[mode]))
            for at in range(0, len(cores), step):
                mix = multi_ttm(first[at : at + step], [m[at : at + step] for m in others])
                mix = mix.reshape(terms.count, -1, widths[mode])
                sketch += mix.mT @ rows[:, at * rank : (at + step) * rank]
    return sketches
