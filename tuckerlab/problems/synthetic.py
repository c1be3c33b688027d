"""The synthetic sums of Figures 1 and 2, and of the benchmarks."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import Tucker
from . import Array

# In `parametric_sum`, the last modes stand for space, and each earlier one for a parameter.
_SPATIAL_MODES, _PARAMETER_RANK = 3, 2
TARGET_RANK = 5  # of the sum in `cancelling_sum`


def orthonormal_columns(rng: np.random.Generator, size: int, count: int) -> Array:
    """Return a random matrix with ``min(size, count)`` orthonormal columns."""
    return np.asarray(np.linalg.qr(rng.standard_normal((size, count)))[0])


def _diagonal(values: Any, order: int) -> Array:
    core = np.zeros((len(values),) * order)
    core[(np.arange(len(values)),) * order] = values
    return core


def _in_subspaces(
    rng: np.random.Generator, bases: list[Array], d: int, ranks: list[int]
) -> list[Tucker]:
    """Return `d` Gaussian terms, whose factors are random mixtures of the columns of `bases`."""
    return [
        Tucker(
            rng.standard_normal(ranks),
            [basis @ rng.standard_normal((basis.shape[1], r)) for basis, r in zip(bases, ranks)],
        )
        for _ in range(d)
    ]


def _decaying_bases(
    rng: np.random.Generator, n: int, count: int, decay: float, directions: int
) -> list[Array]:
    scales = decay ** np.arange(min(n, directions))
    return [orthonormal_columns(rng, n, directions) * scales for _ in range(count)]


def low_rank_sum(
    d: int = 100, *, n: int = 4000, order: int = 4, rank: int = 10, rng: Any = None
) -> list[Tucker]:
    """Return the terms of Figure 1: `d` of rank 1, in one subspace of dimension `rank` per mode.

    >>> low_rank_sum(3, n=50, rng=0)[0]
    Tucker(shape=(50, 50, 50, 50), ranks=(1, 1, 1, 1), dtype=float64)
    """
    rng = np.random.default_rng(rng)
    bases = [orthonormal_columns(rng, n, rank) for _ in range(order)]
    return _in_subspaces(rng, bases, d, [1] * order)


def decaying_sum(
    d: int = 40,
    *,
    n: int = 1000,
    order: int = 3,
    rank: int = 8,
    decay: float = 0.7,
    directions: int = 60,
    rng: Any = None,
) -> list[Tucker]:
    """Return `d` Gaussian terms whose factors mix `directions` vectors of norm ``decay**j``."""
    rng = np.random.default_rng(rng)
    bases = _decaying_bases(rng, n, order, decay, directions)
    return _in_subspaces(rng, bases, d, [rank] * order)


def parametric_sum(
    d: int, *, n: int, order: int, rank: int, decay: float, directions: int, rng: Any
) -> list[Tucker]:
    """Return `d` Gaussian terms whose sum has a small core at any order.

    Up to order 3 they are those of `decaying_sum`. Further modes go in front and span two
    directions each, as for a parameter that enters linearly.

    >>> terms = parametric_sum(9, n=30, order=5, rank=3, decay=0.5, directions=4, rng=0)
    >>> sum(terms[1:], terms[0]).round(1e-12).ranks
    (2, 2, 4, 4, 4)
    """
    rng = np.random.default_rng(rng)
    spatial = min(order, _SPATIAL_MODES)
    bases = [orthonormal_columns(rng, n, _PARAMETER_RANK) for _ in range(order - spatial)]
    bases += _decaying_bases(rng, n, spatial, decay, directions)
    ranks = [min(rank, _PARAMETER_RANK)] * (order - spatial) + [rank] * spatial
    return _in_subspaces(rng, bases, d, ranks)


def unrelated_sum(
    d: int = 9, *, n: int = 100, order: int = 3, rank: int = 3, rng: Any = None
) -> list[Tucker]:
    """Return `d` independent Gaussian terms: a sum that does not compress."""
    rng = np.random.default_rng(rng)
    return [
        Tucker(rng.standard_normal((rank,) * order), rng.standard_normal((order, n, rank)))
        for _ in range(d)
    ]


def cancelling_sum(
    d: int = 60, *, n: int = 200, order: int = 3, noise_rank: int = 12, rng: Any = None
) -> tuple[list[Tucker], Tucker]:
    """Return the terms of Figure 2, and their exact sum: a target of rank 5 and norm √2.

    Each term is the target over `d`, plus noise with singular values from 1e6 down to 1e-5.
    The second half of the terms subtracts the noise that the first half added.
    """
    least = max(TARGET_RANK, noise_rank)
    if d < 2 or d % 2 or n < least:
        raise ValueError(f"d must be even and n at least {least}, not {d} and {n}")
    rng = np.random.default_rng(rng)
    signal, noise = np.array([1, 0.8, 0.6, 2e-6, 1e-6]), np.logspace(6, -5, noise_rank)
    shared = [orthonormal_columns(rng, n, TARGET_RANK) for _ in range(order)]
    factors = [
        [np.hstack([basis, orthonormal_columns(rng, n, noise_rank)]) for basis in shared]
        for _ in range(d // 2)
    ]
    terms = [
        Tucker(_diagonal([*signal / d, *sign * noise], order), own)
        for sign in (1, -1)
        for own in factors
    ]
    return terms, Tucker(_diagonal(signal, order), shared)
