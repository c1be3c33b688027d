"""Linear maps along modes: matrices and vectors. These do not pass through a product."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._support import Array
from .._support.checks import numeric_array, require_few_terms
from .._support.memory import require_memory
from ..kernels.multilinear import CHUNK, khatri_rao, ttm, unfold
from ..summation.terms import (
    Sum,
    Term,
    cast_term,
    equilibrate_term,
    in_double,
    term_from_fibres,
    term_from_rows,
)
from .entrywise import postpone_cast, scale_along_each
from .expansion import cancels
from .flat import entries_to_form, form_products
from .linear_maps import apply_matrix, may_work_in_single
from .nodes import Leaf, arrays_of, require_copies, with_error_of
from .norms import round_to_roundoff
from .pairs import ROUND_FIRST, Pair, PairBlock, require_work_space
from .values import flatten

_FORMED = 2**15  # A product of this many entries is formed, so that the kernel can round it.
_LARGEST_CORE = 4 * CHUNK  # A contracted product becomes one term up to this many entries.
_FACTOR_COPIES = 4  # Applying a matrix to a product's factor takes this many times its memory.
_DOUBLE = np.dtype(np.float64)

Matrices = Mapping[int, Any]  # by mode: arrays, sparse matrices or operators


def apply_matrices(expression: Sum, rows: Sequence[Matrices]) -> Sum:
    """Apply a sum of Kronecker products, each given by its matrices that are not the identity."""
    if len(rows) > 1:
        require_few_terms(len(expression.terms) * (len(rows) - 1))
    is_coarse = any(may_work_in_single(matrix) for row in rows for matrix in row.values())
    if is_coarse and cancels(flatten(expression)):  # Term by term, the difference would be lost.
        expression = Sum([cast_term(round_to_roundoff(expression), expression.dtype)])
    flat = expression
    if not expression.is_plain:
        flat = flatten(expression, then=partial(_images, rows=rows, image=_image_in_double))
        flat = form_products(flat, lambda pair: entries_to_form([pair]) <= _FORMED)
    elif expression.is_one_term or {term.dtype.char for term in expression.terms} <= {"d", "D"}:
        return _images(expression, rows, _term_image)
    return _images(flat, rows, partial(_image_in_double, dtype=flat.dtype))


def _images(leaves: Sum, rows: Sequence[Matrices], image: Callable[[Any, Matrices], Leaf]) -> Sum:
    if len(leaves.terms) > 1:
        sizes = {mode: matrix.shape[0] for row in rows for mode, matrix in row.items()}
        require_copies(leaves, sizes, count=len(rows))
    images = [with_error_of(leaf, image(leaf, row)) for leaf in leaves.terms for row in rows]
    return Sum(images, leaves.weights.repeat(len(rows)) if len(rows) > 1 else leaves.weights)


def _term_image(term: Term, matrices: Matrices) -> Term:
    rows, dtype = list(term.rows), term.dtype
    for mode, matrix in matrices.items():
        rows[mode] = _rows_image(rows[mode], matrix, mode)
        dtype = np.promote_types(dtype, rows[mode].dtype)
    return term_from_rows(term.core.astype(dtype), rows)


def _image_in_double(leaf: Leaf, matrices: Matrices, dtype: np.dtype[Any] = _DOUBLE) -> Leaf:
    """Return an image that stands for `dtype`, or for more if the matrices are wider."""
    dtype = np.result_type(dtype, *[getattr(m, "dtype", None) or float for m in matrices.values()])
    if isinstance(leaf, Term):
        image = _term_image(leaf.astype(in_double(leaf.dtype)), matrices)
        return postpone_cast(image, _complex_if_found(dtype, image.dtype))
    cores, all_rows = arrays_of(leaf)
    for mode, matrix in matrices.items():
        needed = leaf.ranks[mode] * leaf.shape[mode] * in_double(dtype).itemsize
        require_memory(needed, "The factor of a product", ROUND_FIRST, copies=_FACTOR_COPIES)
        rows = _rows_image(khatri_rao(leaf.rows[mode]), matrix, mode)
        all_rows[mode] = [np.ascontiguousarray(rows, in_double(rows.dtype))]
        dtype = _complex_if_found(dtype, rows.dtype)
    return Pair(cores, all_rows, dtype)


def _complex_if_found(dtype: np.dtype[Any], found: np.dtype[Any]) -> np.dtype[Any]:
    """An operator may give complex numbers, whatever type it declares."""
    return np.promote_types(dtype, np.complex64) if found.kind == "c" else dtype


def _rows_image(rows: Array, matrix: Any, mode: int) -> Array:
    image = numeric_array(apply_matrix(matrix, rows.T), f"the factor of mode {mode}")
    if image.ndim != 2 or image.shape[1] != len(rows) or not image.size:
        raise ValueError(f"the matrix of mode {mode} gave a factor of shape {image.shape}")
    return image.T


def contract_modes(expression: Sum, vectors: Mapping[int, Array]) -> Sum:
    """Contract some modes, but not all, with their vectors."""
    dtype = np.result_type(expression.dtype, *vectors.values())
    if expression.is_plain:
        nodes: list[Any] = [with_error_of(x, _contract_term(x, vectors)) for x in expression.terms]
        weights = expression.weights
    else:
        flat = flatten(expression, then=partial(scale_along_each, vectors=vectors))
        nodes, numbers = [], []
        for leaf, weight in zip(flat.terms, flat.weights.tolist(), strict=True):
            if isinstance(leaf, Term):
                own: Sequence[Leaf] = [_contract_term(leaf, vectors)]
            else:
                block = PairBlock(leaf, weight)
                own, weight = _contract_pair(block, vectors, dtype), block.weight
            nodes += own
            numbers += [weight] * len(own)
        weights = np.array(numbers, in_double(flat.dtype))  # Complex terms may have cancelled.
    adopt = cast_term if len(nodes) == 1 else postpone_cast
    leaves = [with_error_of(x, adopt(x, dtype)) if isinstance(x, Term) else x for x in nodes]
    return Sum(leaves, weights)


def _contract_term(term: Term, vectors: Mapping[int, Array]) -> Term:
    (core,), stacks = equilibrate_term(term)
    with np.errstate(all="ignore"):
        for mode in sorted(vectors, reverse=True):
            core = np.tensordot(core, stacks[mode][0] @ vectors[mode], (mode, 0))
    rows = [stack[0] for mode, stack in enumerate(stacks) if mode not in vectors]
    return term_from_rows(numeric_array(core, "the contracted core, which has overflowed,"), rows)


def _contract_pair(
    block: PairBlock, vectors: Mapping[int, Array], dtype: np.dtype[Any]
) -> Sequence[Leaf]:
    """The contracted modes now link the two cores: each index of the link is a product.

    They are added up into one core, unless that is large.
    """
    require_work_space(block.pair, 1)
    left, right = block.pair.cores
    for mode, vector in vectors.items():
        left = ttm(left, block.times(mode, vector[None])[0].T, mode)
    kept = [mode for mode in range(left.ndim) if mode not in vectors]
    lefts, rights = (_by_link(core, kept, list(vectors)) for core in (left, right))
    rows = tuple([block.pair.rows[mode] for mode in kept])
    ranks = [block.pair.ranks[mode] for mode in kept]
    if math.prod(ranks) > _LARGEST_CORE:
        return [Pair(cores, rows, dtype) for cores in zip(lefts, rights)]
    needed = sum(block.pair.shape[k] * block.pair.ranks[k] for k in kept) * left.itemsize
    require_memory(needed, "The factors of a product", ROUND_FIRST, copies=2)
    interleaved = [axis for k in range(len(kept)) for axis in (k, len(kept) + k)]
    core = np.tensordot(lefts, rights, (0, 0)).transpose(interleaved).reshape(ranks)
    return [_smallest_term(core.astype(in_double(dtype)), list(map(khatri_rao, rows)))]


def _by_link(core: Array, kept: list[int], linked: list[int]) -> Array:
    return core.transpose([*linked, *kept]).reshape(-1, *[core.shape[mode] for mode in kept])


def _smallest_term(core: Array, rows: list[Array]) -> Term:
    """Return a term with no rank above its mode's size, or above the product of the others."""
    for mode, matrix in enumerate(rows):
        if len(matrix) > matrix.shape[1]:
            core, rows[mode] = ttm(core, matrix.T, mode), np.eye(matrix.shape[1])
    mode = int(np.argmax(core.shape))
    if core.shape[mode] ** 2 > core.size:  # An SVD would do too, but lose the small entries.
        return term_from_fibres(rows.pop(mode).T @ unfold(core, mode), mode, rows)
    return term_from_rows(core, rows)
