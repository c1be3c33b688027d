"""Linear maps along modes: matrices and vectors. These do not pass through a product."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._support import Array, DType
from .._support.checks import numeric_array, require_few_terms
from .._support.memory import require_memory
from ..kernels.kronecker import require_work_space
from ..kernels.multilinear import CHUNK, khatri_rao, ttm
from ..kernels.scaling import balanced, is_moderate, split
from ..summation.norms import cancels
from ..summation.products import ROUND_FIRST, as_pair, form_products
from ..summation.small import formed_sizes
from ..summation.terms import Flat, Monomial, is_term
from ..tensors.entries import as_tucker
from ..tensors.entrywise import cast, like, require_copies
from ..tensors.matrices import apply_matrix, is_operator
from ..tensors.tree import Leaf, Pair, arrays_of, multiply, weighted_sum, with_arrays
from ..tensors.tucker import Tucker, assemble, outer, widen
from .values import flat_value, inner, to_roundoff

_FORMED = 2**15  # A product of this many entries is formed, so that the kernel can round it.
_LARGEST_CORE = 4 * CHUNK  # A contracted product becomes one tensor up to this many entries.
_FACTOR_COPIES = 4  # Applying a matrix to a product's factor takes this many times its memory.

Matrices = Mapping[int, Any]  # by mode: arrays, sparse matrices or operators


def apply_matrices(x: Any, rows: Sequence[Matrices], weights: Sequence[complex] = (1.0,)) -> Any:
    """Apply a weighted sum of Kronecker products. A row has the matrices that are no identity."""
    if isinstance(x, Tucker) and len(rows) == 1:
        return _image(x, rows[0])
    require_few_terms(x.length * (len(rows) - 1))
    matrices = [matrix for row in rows for matrix in row.values()]
    types = [np.dtype(getattr(matrix, "dtype", None)) for matrix in matrices]
    require_copies(x, {k: m.shape[0] for row in rows for k, m in row.items()}, count=len(rows))
    flat = _flat_before(x, rows)
    # Term by term, an operator of single precision would lose a small difference.
    is_coarse = any(is_operator(m) and own.char in "fF" for m, own in zip(matrices, types))
    if is_coarse and cancels(flat):
        flat = Flat.of(to_roundoff(x))
    images = _images(flat, rows)
    images.weights = [own * weight for own in flat.weights for weight in weights]
    # An operator may give complex numbers, whatever type it declares.
    kind = np.complex64 if images.dtype.kind == "c" or np.iscomplexobj(weights) else np.float32
    return _as_expression(x, images, np.result_type(x.dtype, kind, *types))


def contract(x: Any, vectors: Mapping[int, Array], dtype: DType) -> Any:
    """Contract modes with their vectors. That gives a number if no mode is left."""
    if len(vectors) == x.ndim:
        return dtype.type(inner(outer([vectors[mode].conj() for mode in range(x.ndim)]), x))
    rows = [{mode: vector[None] for mode, vector in vectors.items()}]
    flat = _flat_before(x, rows)
    monomials: list[Monomial] = []
    weights = []
    for own, weight in zip(flat.monomials, flat.weights):
        leaves = [_contract_term(own[0], vectors)] if is_term(own) else _contract_pair(own, vectors)
        monomials += zip(leaves)
        weights += [weight] * len(leaves)
    return _as_expression(x, Flat(monomials, weights, dtype), dtype)


def _flat_before(x: Any, rows: Sequence[Matrices]) -> Flat:
    """Return a flat sum whose image will be accurate. Without products, it has the terms of x."""
    return flat_value(x, then=partial(_images, rows=rows)) if x.depth else Flat.of(x)


def _as_expression(x: Any, flat: Flat, dtype: DType) -> Any:
    """Return single leaves as the result of an operation on x."""
    terms = [
        multiply(own, dtype=dtype) if isinstance(own, Pair) else own for (own,) in flat.monomials
    ]
    if list(flat.weights) == [1]:
        return like(x, cast(terms[0], dtype))
    return weighted_sum(terms, flat.weights, dtype)


def _images(flat: Flat, rows: Sequence[Matrices]) -> Flat:
    """Return the image of each monomial under each row, as a leaf in double precision."""
    flat = form_products(flat, lambda own: formed_sizes(own).entries <= _FORMED)
    leaves = [widen(*own) if is_term(own) else as_pair(own) for own in flat.monomials]
    images = [_image(leaf, row) for leaf in leaves for row in rows]
    dtype = np.result_type(flat.dtype, *{image.dtype for image in images})
    return Flat(list(zip(images)), [weight for weight in flat.weights for _ in rows], dtype)


def _image(leaf: Leaf, matrices: Matrices) -> Any:
    if isinstance(leaf, Tucker) and not all(is_moderate(leaf.rows[mode]) for mode in matrices):
        leaf = assemble(leaf.core, leaf.rows, 0, leaf.dtype, leaf.origin)  # This moves the scale.
    cores, rows = arrays_of(leaf)
    for mode, matrix in matrices.items():
        needed = leaf.ranks[mode] * leaf.shape[mode] * leaf.dtype.itemsize
        require_memory(needed, "The factor of a product", ROUND_FIRST, copies=_FACTOR_COPIES)
        image = apply_matrix(matrix, khatri_rao(rows[mode]).T)
        rows[mode] = [numeric_array(image, f"the factor of mode {mode}").T]
    return with_arrays(leaf, cores, rows)


def _contract_term(x: Tucker, vectors: Mapping[int, Array]) -> Tucker:
    core, rows, exponent = balanced(x.core, x.rows)
    for mode in sorted(vectors, reverse=True):
        vector, shift = split(vectors[mode])
        core, exponent = np.tensordot(core, rows.pop(mode) @ vector, (mode, 0)), exponent + shift
    return assemble(core, rows, exponent, core.dtype, x.origin)


def _contract_pair(monomial: Monomial, vectors: Mapping[int, Array]) -> Sequence[Leaf]:
    """The contracted modes now link the two cores: each index of the link is a product.

    They are added up into one core, unless that is large.
    """
    pair = _image(as_pair(monomial), {mode: vector[None] for mode, vector in vectors.items()})
    require_work_space(pair.cores, 1)
    left, right = pair.cores
    for mode in vectors:
        left = ttm(left, pair.as_matrices(mode, pair.rows[mode][0].T)[0].T, mode)
    kept = [mode for mode in range(left.ndim) if mode not in vectors]
    lefts, rights = (
        core.transpose([*vectors, *kept]).reshape(-1, *[core.shape[mode] for mode in kept])
        for core in (left, right)
    )
    rows, ranks = [pair.rows[mode] for mode in kept], [pair.ranks[mode] for mode in kept]
    if math.prod(ranks) > _LARGEST_CORE:
        return [Pair(cores, rows, pair.exponent) for cores in zip(lefts, rights)]
    needed = sum(pair.shape[mode] * pair.ranks[mode] for mode in kept) * left.itemsize
    require_memory(needed, "The factors of a product", ROUND_FIRST, copies=2)
    interleaved = [axis for k in range(len(kept)) for axis in (k, len(kept) + k)]
    core = np.tensordot(lefts, rights, (0, 0)).transpose(interleaved).reshape(ranks)
    factors: list[Any] = list(map(khatri_rao, rows))
    for mode, matrix in enumerate(factors):
        if len(matrix) > matrix.shape[1]:  # No rank need be above its mode's size.
            core, factors[mode] = ttm(core, matrix.T, mode), None
    x = as_tucker(core.astype(pair.dtype, copy=False), factors)
    return [assemble(x.core, x.rows, pair.exponent, pair.dtype)]
