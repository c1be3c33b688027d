"""Norms and inner products of sums, good to roundoff and with no dense tensor."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._support import Array
from .._support.memory import require_memory
from .._support.threads import on_one_blas_thread
from ..kernels.bases import triangular_factor
from ..kernels.budget import NOISE
from ..kernels.multilinear import CHUNK, frobenius, multi_ttm
from .deterministic import numerical_ranges
from .small import small_inner, small_norm
from .stacked import StackedTerms
from .terms import Sum, Term, Terms, equilibrate_term, multiply_within_range

_ADVICE = "Compare slices or inner products instead."

_FEW_PAIRS = 1000  # Up to this many pairs of terms, stacking the terms does not pay.
_FEW_TERMS = 32  # Up to this many terms on one side, finding their common bases does not pay.
_LARGEST_CORE = 4 * CHUNK  # Past this many entries, other ways take less memory than the core.

# Takes an inner product and a bound on its error, and tells whether that will do.
Judge = Callable[[Any, float], bool]


def norm_of_sum(total: Sum) -> float:
    """Return the Frobenius norm of a plain sum, from its core in orthonormal bases.

    Expanding ``‖a − b‖² = ‖a‖² − 2⟨a, b⟩ + ‖b‖²`` instead would lose half of the digits.
    """
    total = total.merge_repeats()
    if (norm := small_norm(total)) is not None:
        return norm
    terms = StackedTerms([total])
    bases = on_one_blas_thread(lambda: numerical_ranges(terms), terms.entries < CHUNK)
    sizes = [basis.shape[1] for basis in bases]
    if 0 in sizes:
        return 0.0
    entries, half = math.prod(sizes), len(sizes) // 2
    if entries > _LARGEST_CORE and half > 1:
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


def inner_of_terms(left: Term, right: Term) -> Any:
    """Return the sum of ``conj(left) * right`` over all entries."""
    if (product := small_inner(left, right)) is not None:
        return product
    (core, rows), (other_core, other_rows) = equilibrate_term(left), equilibrate_term(right)
    overlaps = [v @ u.conj().mT for u, v in zip(rows, other_rows, strict=True)]
    return np.vdot(core, multi_ttm(other_core, overlaps))


def inner_of_sums(left: Sum, right: Sum, accept: Judge) -> Any:
    """Return the inner product of two plain sums; `inner_with` explains `accept`."""
    if left.is_single and right.is_single:
        return inner_of_terms(left.terms[0], right.terms[0])
    if len(left.terms) > len(right.terms):
        return inner_of_sums(right, left, accept).conjugate()
    work = np.result_type(left.dtype, right.dtype, np.float64)
    left, right = (Sum(s.terms, s.weights.astype(work)) for s in (left, right))
    if len(left.terms) * len(right.terms) <= _FEW_PAIRS:
        others = _apply_weights(right)
        return sum(inner_of_terms(term, other) for term in _apply_weights(left) for other in others)
    return inner_with(left, StackedTerms([right]), accept)


def inner_with(left: Sum, right: Terms, accept: Judge) -> Any:
    """Return the inner product of a plain sum with any `Terms`.

    If `left` is a core G times matrices U_k, the product is that of G with `right` projected on
    the U_k. That holds for each of its terms, and for the whole of it in its own bases, which is
    linear in the number of terms but loses more to roundoff. `accept` judges if that will do.
    """
    stacked = StackedTerms([left])

    def add_up() -> Any:
        if len(left.terms) > _FEW_TERMS:
            # Each term on the other side meets either all these entries, or the core and the bases.
            room = min(stacked.entries, _LARGEST_CORE)
            bases = numerical_ranges(stacked, largest_core=room)
            if math.prod(basis.shape[1] for basis in bases) <= room:
                product = np.vdot(stacked.project(bases), right.project(bases))
                # The bases lose tails below roundoff, in which a small product may lie.
                sizes = frobenius(stacked.term_norms) * frobenius(right.term_norms)
                if accept(product, NOISE * sizes):
                    return product
        pieces = map(equilibrate_term, _apply_weights(left))
        return sum(np.vdot(core, right.project(rows)) for core, rows in pieces)

    return on_one_blas_thread(add_up, stacked.entries < CHUNK)


def _apply_weights(total: Sum) -> list[Term]:
    """Return the terms with the weights in their cores, in the weights' type."""
    return [
        multiply_within_range(Term.scale, term, weight)
        for term, weight in zip(total.terms, total.weights, strict=True)
    ]
