"""The paper's sketched sums (Smith et al. 2026, Algorithms 3 to 5), on batches of stacked terms.

`tuckerlab.paper` has the same algorithms as printed. Here `krp_sum` also drops the directions of
its QR that are only roundoff. As in the paper, nothing checks the result.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._support import Array
from ..kernels.bases import ROW_ROUNDOFF, economy_basis, extend_basis
from ..kernels.hosvd import rank_rule
from ..kernels.multilinear import CHUNK, multi_ttm, norms
from ..tensors.tucker import Tucker
from .options import Job
from .stacked import StackedTerms, draw_tests
from .truncation import project, truncate, without_estimate

_ADVICE = 'Use a larger tol, or method="adaptive", which sizes its core by the sum itself.'

RankEstimate = Callable[[StackedTerms, Job], Array]


def krp_sum(
    terms: StackedTerms, job: Job, estimate: RankEstimate | None = None, full_qr: bool = False
) -> list[Tucker]:
    """KRPSum-Tucker (Smith et al. 2026, Algorithm 5). Only experiments pass the last arguments."""
    with job.stage("ranks"):
        sizes = (estimate or effective_ranks)(terms, job).max(axis=1) + job.options.oversampling
    with job.stage("sketch"):
        job.require(terms, "A sketch", (sum(terms.shape), sizes.max()), _ADVICE)
        sketches = terms.sketch(job.seed(), int(sizes.max()))
        for sketch in sketches:
            sketch[~_own_columns(sizes)] = 0
    with job.stage("bases"):
        orthonormalise = _economy_basis if full_qr else _trimmed_basis
        bases = [orthonormalise(sketch) for sketch in sketches]
    results = truncate(terms, project(terms, bases, job, _ADVICE), bases, job, "krp")
    per_mode = [[size] * len(terms.shape) for size in sizes.tolist()]
    return list(map(without_estimate, results, per_mode))


def kron_sum(terms: StackedTerms, job: Job, estimate: RankEstimate | None = None) -> list[Tucker]:
    """KronSum-Tucker (Smith et al. 2026, Algorithm 4)."""
    with job.stage("ranks"):
        targets = (estimate or effective_ranks)(terms, job) + job.options.oversampling
        sizes = np.array([kronecker_subranks(row) for row in targets.tolist()])
    with job.stage("sketch"):
        sketches = _kronecker_sketch(terms, sizes, job)
    with job.stage("bases"):
        bases = [_economy_basis(sketch) for sketch in sketches]
    results = truncate(terms, project(terms, bases, job, _ADVICE), bases, job, "kron")
    return list(map(without_estimate, results, sizes.tolist()))


def _trimmed_basis(sketch: Array) -> Array:
    """Economy QR, less the directions that are only the roundoff of the sketch's columns.

    Independent columns become dependent only once they span the sum, so nothing else is lost.
    """
    lengths = norms(sketch.reshape(-1, sketch.shape[2])).reshape(sketch.shape[:2])
    return extend_basis(sketch[:, :0], sketch, ROW_ROUNDOFF * lengths)


def _economy_basis(sketch: Array) -> Array:
    """Economy QR in full: a Kronecker sketch can lose rank and still miss part of the sum."""
    own = sketch.any(axis=2)  # The other columns are the padding of a batch.
    if own.all():
        return economy_basis(sketch)
    basis = economy_basis(np.take_along_axis(sketch, np.argsort(~own, stable=True)[..., None], 1))
    return np.asarray(basis * (np.arange(basis.shape[1]) < own.sum(axis=1)[:, None])[..., None])


def _own_columns(sizes: Array) -> Array:
    """Mask the columns of a batch's shared test matrix that each sum would have drawn alone."""
    return np.asarray(np.arange(sizes.max()) < sizes[:, None])


def _kronecker_sketch(terms: StackedTerms, sizes: Array, job: Job) -> list[Array]:
    """Return per mode the unfolding times the Kronecker product of the other test matrices."""
    top = sizes.max(axis=0).tolist()
    widths = kronecker_widths(top)
    job.require(terms, "A sketch", (sum(terms.shape), max(widths)), _ADVICE)
    tests = draw_tests(job.seed(), terms.shape, top)
    tests = [_own_columns(own)[..., None] * test for own, test in zip(sizes.T, tests, strict=True)]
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


def effective_ranks(terms: StackedTerms, job: Job) -> Array:
    """Return the ranks, (sums, N), of the stacked factors weighted by their cores' norms.

    They come from Gram matrices, as in the paper, so they are noise below a `tol` of about 1e-8.
    """
    ranks = []
    for mode, size in enumerate(terms.shape):
        advice = 'Use method="adaptive", which needs no rank estimate.'
        job.require(terms, "A stacked factor", (size, terms.stacked_ranks[mode]), advice)
        rows, weights = _rows_and_weights(terms, mode)
        # Both Gram matrices have the same non-zero eigenvalues: take the smaller.
        if rows.shape[1] <= size:
            gram = weights * (rows @ rows.conj().mT) * weights.mT
        else:
            rows = weights * rows
            gram = rows.conj().mT @ rows
        values = np.sqrt(np.maximum(np.linalg.eigvalsh(gram)[:, ::-1], 0))
        allowed = job.options.tol * norms(values) / math.sqrt(len(terms.shape))
        ranks.append(rank_rule(values, allowed)[0])
    return np.minimum(np.stack(ranks, axis=1), terms.rank_bounds)


def _rows_and_weights(terms: StackedTerms, mode: int) -> tuple[Array, Array]:
    """Return ``[U_1, ..., U_d]ᵀ``, and each row's ``‖G_i‖`` relative to the largest."""
    pieces, logs = [], []  # Logarithms keep the weights within range.
    for block in terms.blocks():
        real = block.unpadded_rows(mode)
        logs.append(block.scales.log_weights[mode].reshape(terms.count, -1)[:, real])
        pieces.append(block.rows[mode] if real.all() else block.rows[mode][:, real])
    log = np.concatenate(logs, axis=1)
    rows = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)
    return rows, np.exp2(log - log.max(1, keepdims=True, initial=-1e4))[..., None]


def kronecker_subranks(targets: Sequence[int]) -> list[int]:
    """Return ``s_k = ceil((Π targets)^(1 / (N - 1)) / targets[k])``, in exact arithmetic.

    >>> kronecker_subranks([27, 27, 27, 27]), kronecker_subranks([100, 14, 14, 14])
    ([3, 3, 3, 3], [1, 5, 5, 5])
    """
    power, product = len(targets) - 1, math.prod(targets)
    if power == 0:  # a vector is its own sketch
        return [1]
    sizes = [max(1, int(math.exp(math.log(product) / power) / target)) for target in targets]
    return [
        size if (size * target) ** power >= product else size + 1
        for size, target in zip(sizes, targets, strict=True)
    ]


def kronecker_widths(sizes: Sequence[int]) -> list[int]:
    """Return the columns of each mode's sketch: the product of the other modes' subranks."""
    return [math.prod(sizes) // size for size in sizes]
