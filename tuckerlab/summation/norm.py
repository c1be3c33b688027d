"""Norms of sums, good to roundoff.

Expanding ``‖a − b‖² = ‖a‖² − 2⟨a, b⟩ + ‖b‖²`` loses half of the digits, so the difference is
formed in orthonormal bases instead.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._resources import on_one_blas_thread, require_memory
from ..kernels.bases import triangular_factor
from ..kernels.multilinear import CHUNK, Array, frobenius
from .deterministic import numerical_ranges
from .small import small_norm
from .stacked import StackedTerms
from .terms import Sum

_ADVICE = "Compare slices or inner products instead."


def norm_of_sum(total: Sum) -> float:
    """Return the Frobenius norm of an unevaluated sum."""
    total = total.merged()
    if (norm := small_norm(total)) is not None:
        return norm
    terms = StackedTerms([total])
    bases = on_one_blas_thread(lambda: numerical_ranges(terms), terms.entries < CHUNK)
    sizes = [basis.shape[1] for basis in bases]
    if 0 in sizes:
        return 0.0
    entries, half = math.prod(sizes), len(sizes) // 2
    if entries > 4 * CHUNK and half > 1:
        widths = [
            sum(math.prod(term.core.shape[part]) for term in total.terms)
            for part in (slice(half), slice(half, None))
        ]
        if 10 * max(widths) ** 2 < entries:
            return _norm_by_halves(terms, bases)
    require_memory(entries * terms.dtype.itemsize, "The core of this sum", _ADVICE, copies=1.2)
    return frobenius(terms.project(bases))


def _norm_by_halves(terms: StackedTerms, bases: list[Array]) -> float:
    """Take the norm without the core, whose size is exponential in the order.

    As a matrix from one half of the modes to the other, the sum is ``Aᵀ blockdiag(G_i) B``.
    Triangular factors can stand in for A and B, and are built up one mode at a time.
    """
    blocks, half = list(terms.blocks()), len(bases) // 2

    def factor(modes: range) -> list[Array]:
        parts = [np.ones((block.cores.shape[1], 1, 1)) for block in blocks]
        for mode in modes:
            small = [block.times(mode, bases[mode].conj()) for block in blocks]
            heights = [p.shape[0] * p.shape[1] * m.shape[1] for p, m in zip(parts, small)]
            width = parts[0].shape[2] * bases[mode].shape[1]
            needed = sum(heights) * width * terms.dtype.itemsize
            require_memory(needed, "The norm of this sum", _ADVICE, copies=3)
            grown = [np.einsum("tap,tbq->tabpq", p, m) for p, m in zip(parts, small, strict=True)]
            stack = np.concatenate([part.reshape(-1, width) for part in grown])
            pieces = np.split(triangular_factor(stack[None])[0], np.cumsum(heights)[:-1])
            parts = [p.reshape(len(m), -1, p.shape[1]) for p, m in zip(pieces, small, strict=True)]
        return parts

    matrix: Any = 0
    for block, a, b in zip(blocks, factor(range(half)), factor(range(half, len(bases)))):
        right = block.cores.reshape(len(a), a.shape[1], b.shape[1]) @ b
        matrix = matrix + a.reshape(-1, a.shape[2]).T @ right.reshape(-1, b.shape[2])
    return frobenius(matrix)
