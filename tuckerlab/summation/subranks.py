"""The paper's choice of sketch sizes (Smith et al. 2026, Algorithm 3)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..kernels.hosvd import rank_rule
from ..kernels.multilinear import Array, norms
from .job import Job
from .stacked import StackedTerms


def effective_ranks(terms: StackedTerms, job: Job) -> Array:
    """Return the ranks, (sums, N), of the stacked factors weighted by their cores' norms.

    They come from Gram matrices, as published, so they are noise below a `tol` of about 1e-8.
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
    pieces, logs = [], []
    for block in terms.blocks():
        scales, real = block.scales, block.real_rows(mode)
        shift = scales.shifts[mode] if scales.shifts else np.zeros(scales.columns[mode].shape)
        with np.errstate(divide="ignore"):
            log = np.log2(scales.cores)[..., None] + shift
        logs.append(log.reshape(terms.count, -1)[:, real])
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
