"""Norms and inner products of sums, good to roundoff and with no dense tensor."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._support import Array, in_double
from .._support.memory import require_memory
from .._support.threads import on_one_blas_thread
from ..kernels.bases import triangular_factor
from ..kernels.multilinear import CHUNK, TINY, frobenius
from ..kernels.scaling import balanced, rescale
from ..tensors.tucker import widen
from .deterministic import numerical_ranges
from .products import form_products
from .small import SMALL_ENTRIES, entries_if_small, small_norm, small_projection
from .stacked import StackedTerms
from .terms import Flat

_ADVICE = "Compare slices or inner products instead."
_LARGEST_CORE = 4 * CHUNK  # Past this many entries, another way may take less memory than the core.
_PROBES = 8  # This many random vectors give a norm's order of magnitude.
# Multiplying out two sums squares their cancellation. Below this share of their terms, it shows.
CANCELLED = 1e-2


def estimate_norm(flat: Flat) -> float:
    """Return a sum's norm if it is small, and otherwise its order of magnitude."""
    if entries_if_small(flat) <= SMALL_ENTRIES and (norm := small_norm(flat)) is not None:
        return norm
    sketches = StackedTerms([flat]).sketch(0, _PROBES)
    return float(np.median(list(map(frobenius, sketches)))) / math.sqrt(_PROBES)


def uncancelled(flat: Flat) -> Flat:
    """Multiply the weights by fixed random numbers near 1, so that the terms no longer cancel."""
    factors = np.random.default_rng(0).uniform(0, 2, len(flat.weights))
    return replace(flat, weights=(factors * flat.weights).tolist())


def cancels(flat: Flat) -> bool:
    """Tell whether a sum is far smaller than its terms."""
    if len(flat.weights) == 1:
        return False
    return estimate_norm(flat) < CANCELLED * estimate_norm(uncancelled(flat))


def norm_of_terms(flat: Flat) -> float:
    """Return the norm of a plain sum, from its core in orthonormal bases.

    Expanding ``‖a − b‖² = ‖a‖² − 2⟨a, b⟩ + ‖b‖²`` instead would lose half of the digits.
    """
    terms = StackedTerms([flat])
    bases = on_one_blas_thread(lambda: numerical_ranges(terms), terms.entries < CHUNK)
    sizes = [basis.shape[1] for basis in bases]
    entries, half = math.prod(sizes), len(sizes) // 2
    if entries > _LARGEST_CORE and half > 1:
        widths = [
            sum(math.prod(x.ranks[part]) for (x,) in flat.monomials)
            for part in (slice(half), slice(half, None))
        ]
        if 10 * max(widths) ** 2 < entries:
            return _norm_by_halves(terms, bases)
    require_memory(entries * terms.dtype.itemsize, "The core of this sum", _ADVICE, copies=1.2)
    return frobenius(terms.project(bases)) if entries else 0.0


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


def inner_of_flats(left: Flat, right: Flat) -> Any:
    """Return the sum of ``conj(left) * right``, term by term. The products in `left` are formed.

    For a core G times matrices U_k, the product is that of G with `right` projected on the U_k.
    """
    left, work = form_products(left), in_double(np.promote_types(left.dtype, right.dtype))
    total: Any = 0.0
    for (x,), weight in zip(left.monomials, left.weights):
        projected = small_projection(right, widen(x, work))
        # Only `balanced` can tell a product that is zero or out of range from one that underflowed.
        if projected is None or not TINY <= abs(product := np.vdot(x.core, projected)) < math.inf:
            return inner_by_terms(left, StackedTerms([right]))
        total += weight.conjugate() * product
    return total


def inner_by_terms(left: Flat, right: StackedTerms) -> Any:
    """Return the inner product of a plain sum with any other, in a pass for each of its terms."""

    def of_term(monomial: Any, weight: complex) -> Any:
        core, rows, exponent = balanced(monomial[0].core, monomial[0].rows)
        product = np.vdot(core, right.project([matrix[None] for matrix in rows]))
        return rescale(product, weight.conjugate(), exponent)

    return on_one_blas_thread(
        lambda: sum(map(of_term, left.monomials, left.weights)), right.entries < CHUNK
    )
