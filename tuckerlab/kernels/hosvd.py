"""The rank rule and ST-HOSVD (Smith et al. 2026, phase 2 of Algorithm 2)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support import Array
from .bases import left_singular, svd
from .budget import NOISE
from .multilinear import norms, ttm, unfold

# A singular value below this share of a matrix's norm may be the error of a large SVD.
BLURRED = 1e-10
# From this many entries on, a look at every eighth slice may spare a core's SVD.
_LARGE_CORE, _SAMPLE_STEP = 2**19, 8


class Truncation(NamedTuple):
    """A stack of truncated tensors, zero-padded to the largest ranks among them."""

    cores: Array  # (count, r_1, ..., r_N)
    rows: list[Array]  # per mode, transposed orthonormal factors: (count, r_k, n_k)
    ranks: Array  # (count, N)
    discarded: Array  # (count,): the Frobenius norm of what was cut


def rank_rule(values: Array, allowed: Array, limit: int | None = None) -> tuple[Array, Array]:
    """Return the least rank r >= 1 with ``norm(values[r:]) <= allowed``, and that norm.

    >>> rank_rule(np.array([[10.0, 4.0, 3.0]]), np.array([5.0]))
    (array([1]), array([5.]))
    """
    tails = np.zeros((len(values), values.shape[1] + 1))
    tails[:, -2::-1] = np.hypot.accumulate(values[:, ::-1], axis=1)  # hypot cannot overflow.
    ranks = 1 + (tails[:, 1:] > allowed[:, None]).sum(axis=1)
    if limit is not None:
        ranks = np.minimum(ranks, limit)
    return ranks, tails[np.arange(len(values)), ranks]


def st_hosvd(
    cores: Array,
    bases: Sequence[Array] | None,
    allowed: Array,
    max_rank: Sequence[int] | None = None,
    refine: bool = False,
    ordered: bool = True,
) -> Truncation:
    """Truncate each ``cores[i]``, given in orthonormal `bases`, by at most ``allowed[i]``.

    Every mode may discard ``allowed / sqrt(N)``. What the modes discard is mutually orthogonal,
    so `discarded` is the exact error (Vannieuwenhoven, Vandebril and Meerbergen, 2012).
    `refine` does each step twice, for large arrays that are to be cut near roundoff. Unless the
    factors must be `ordered` singular vectors, a mode that loses nothing may keep its basis.
    """
    count, order = len(cores), cores.ndim - 1
    share, discarded = allowed / math.sqrt(order), np.zeros(count)
    rows, ranks = [], np.empty((count, order), int)
    for mode in range(order):
        _, size, *rest = cores.shape
        limit = max_rank[mode] if max_rank else size
        if bases and not ordered and size <= limit and _has_nothing_to_cut(cores, share):
            cores, ranks[:, mode] = np.moveaxis(cores, 1, -1), size
            rows.append(bases[mode])
            continue
        unfolding = cores.reshape(count, size, -1)
        vectors, values = _without_noise(unfolding) if refine else left_singular(unfolding)
        ranks[:, mode], tail = rank_rule(values, share, limit)
        width = ranks[:, mode].max()
        kept = vectors[..., :width] * (np.arange(width) < ranks[:, mode, None, None])
        cores = unfolding.mT @ kept.conj()  # This moves the mode to the back.
        if refine:  # Correct the roundoff of that product, which grows with the mode size.
            cores += (unfolding.mT - cores @ kept.mT) @ kept.conj()
        cores = cores.reshape(count, *rest, width)
        rows.append(kept.mT.copy() if bases is None else kept.mT @ bases[mode])
        discarded = np.hypot(discarded, tail)
    return Truncation(cores, rows, ranks, discarded)


def _has_nothing_to_cut(cores: Array, allowed: Array) -> bool:
    """Tell whether a sample of a large core's first unfolding proves that all of its rank stays.

    Leaving columns out of a wide matrix can only lower its singular values.
    """
    count, size, *rest = cores.shape
    if cores[0].size < _LARGE_CORE or len(rest) < 2:
        return False
    # The last mode stays whole, or the triangular coordinates of a QR would leave too few columns.
    steps = [slice(None, None, _SAMPLE_STEP)] * (len(rest) - 1)
    sample = cores[:, :, *steps].reshape(count, size, -1)
    return sample.shape[2] >= size and bool((left_singular(sample)[1][:, -1] > allowed).all())


def _without_noise(matrices: Array) -> tuple[Array, Array]:
    """Do what `left_singular` does, with zeros for the singular values that are roundoff.

    The error of one SVD grows with the matrix, and looks like rank. In the basis that it finds,
    each row is as small as its singular value, so a second SVD is good to a fraction of ε.
    """
    vectors, values = left_singular(matrices)
    sizes = norms(values)[:, None]
    if (values < BLURRED * sizes).any():
        rotation, values = left_singular(vectors.conj().mT @ matrices)
        vectors = vectors @ rotation
    return vectors, np.where(values > NOISE * sizes, values, 0)


def truncated_svd(
    cores: Array, bases: Sequence[Array], allowed: Array, max_rank: Sequence[int] | None = None
) -> Truncation:
    """Do for a stack of one matrix what `st_hosvd` does, with one SVD for both modes."""
    left, values, right = svd(cores)
    (rank,), discarded = rank_rule(values, allowed, min(max_rank) if max_rank else None)
    rows = [left[..., :rank].mT @ bases[0], right[:, :rank] @ bases[1]]
    return Truncation(np.diag(values[0, :rank])[None], rows, np.array([[rank, rank]]), discarded)


def drop_unused_ranks(core: Array, rows: Sequence[Array]) -> tuple[Array, list[Array]]:
    """Return the same tensor with no rank above the product of the others.

    ST-HOSVD fixes each rank before it cuts the later modes, which can leave it with vectors that
    nothing multiplies. Orthonormal factors stay so.
    """
    mode, rows = core.shape.index(max(core.shape)), list(rows)
    if core.shape[mode] ** 2 > core.size:
        used = left_singular(unfold(core, mode)[None])[0][0]
        core, rows[mode] = ttm(core, used.conj().T, mode), used.T @ rows[mode]
    return core, rows
