"""Turn the arrays of a Tucker, CP or sparse tensor into terms, or say what is wrong with them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ._checks import floating_array, in_order, is_finite, numeric_array
from ._resources import require_memory
from .expressions.rank_one import outer
from .kernels.multilinear import Array
from .summation.dense import compress
from .summation.terms import Layout, Term, layout_of

# In entries. A sparse tensor becomes one term if it, or the part that is not empty, is this small.
_MODERATE_SHAPE, _SMALL_BLOCK = 2**28, 2**20


def checked_term(core: Any, factors: Any) -> Term:
    """Return a copy of the arrays in one dtype, if they are finite and fit each other."""
    array = floating_array(core, "the core")
    matrices, dtype = in_order(factors, "factors, with one matrix per mode,"), array.dtype
    for mode, matrix in enumerate(matrices):
        if type(matrix) is not np.ndarray or matrix.dtype != dtype:
            matrices[mode] = floating_array(matrix, f"the factor of mode {mode}")
            dtype = np.result_type(dtype, matrices[mode])
    layout = _checked_layout(array.shape, tuple([matrix.shape for matrix in matrices]))
    columns = np.concatenate([matrix.ravel("F") for matrix in matrices], dtype=dtype)
    if not (is_finite(array) and is_finite(columns)):  # one look at all modes, then which
        numeric_array(array, "the core")
        for mode, matrix in enumerate(matrices):
            numeric_array(matrix, f"the factor of mode {mode}")
    return Term(array.astype(dtype, "C"), columns, layout)


@lru_cache(maxsize=4096)
def _checked_layout(ranks: tuple[int, ...], shapes: tuple[tuple[int, ...], ...]) -> Layout:
    if len(ranks) != len(shapes) or not shapes:
        raise ValueError(
            f"the core has {len(ranks)} modes and there are {len(shapes)} factors; "
            "give one factor per mode, and at least one mode"
            + ". To compress a dense array, use Tucker.from_dense"
            * (not shapes)
        )
    for mode, (shape, rank) in enumerate(zip(shapes, ranks, strict=True)):
        if len(shape) != 2 or shape[1] != rank or 0 in shape:
            transposed = len(shape) == 2 and shape[0] == rank > 0
            raise ValueError(
                f"the factor of mode {mode} has shape {shape}, but the core of shape "
                f"{ranks} needs a non-empty (n, {rank}) matrix"
                + ("; it looks transposed" if transposed else "")
            )
    return layout_of(tuple(shape[0] for shape in shapes), ranks)


def checked_outer(vectors: Any) -> Term:
    """Return the outer product of finite vectors."""
    given = in_order(vectors, "vectors, with one per mode,")
    arrays = [numeric_array(value, f"the vector of mode {k}") for k, value in enumerate(given)]
    if not arrays:
        raise ValueError("the list of vectors is empty; give one per mode")
    for mode, array in enumerate(arrays):
        if array.ndim != 1 or not array.size:
            raise ValueError(
                f"the vector of mode {mode} has shape {array.shape}; give a list of non-empty 1-D "
                "arrays, one per mode"
            )
    return outer(arrays, np.result_type(*arrays))


def rank_one_terms(weights: Any, factors: Any) -> list[Term]:
    """Return the components of a CP tensor; None stands for weights of 1."""
    given = in_order(factors, "the CP factors")
    matrices = [numeric_array(f, f"the factor of mode {k}") for k, f in enumerate(given)]
    if weights is None and matrices:
        weights = np.ones(matrices[0].shape[1:2], matrices[0].dtype)
    if not matrices or not (scales := numeric_array(weights, "the CP weights")).size:
        raise ValueError("the CP tensor is empty")
    if scales.size not in (1, *scales.shape):
        raise ValueError(f"the CP weights have shape {scales.shape}, but must be a vector")
    for mode, matrix in enumerate(matrices):
        if matrix.ndim != 2 or matrix.shape[1] != scales.size or not matrix.size:
            raise ValueError(
                f"the factor of mode {mode} has shape {matrix.shape}, "
                f"but {scales.size} CP weights need a non-empty (n, {scales.size}) matrix"
            )
    dtype = np.result_type(scales, *matrices)
    cores = scales.astype(dtype).reshape(-1, *[1] * len(matrices))
    columns = np.ascontiguousarray(np.concatenate(matrices, dtype=dtype).T)
    layout = layout_of(tuple(map(len, matrices)), cores.shape[1:])
    return [Term(core, own, layout) for core, own in zip(cores, columns, strict=True)]


def sparse_terms(where: Array, entries: Array, shape: Sequence[int], tol: float = 0) -> list[Term]:
    """Return the terms of a sparse tensor's `checked_entries`.

    That is one term, compressed to `tol`, if the slices that are not empty make a dense array of
    moderate size. Otherwise it is a term per value.
    """
    used, places = zip(*[np.unique(column, return_inverse=True) for column in where.T])
    sizes, in_factors = [len(own) for own in used], len(entries) * sum(shape)
    if math.prod(shape) > _MODERATE_SHAPE and math.prod(sizes) > max(_SMALL_BLOCK, in_factors):
        require_memory(in_factors * entries.itemsize, "The sparse tensor", "Split it up.", copies=3)
        factors = [np.arange(size)[:, None] == column for size, column in zip(shape, where.T)]
        return rank_one_terms(entries, factors)
    small = compress(densify(np.transpose(places), entries, sizes), tol, None).term
    needed = entries.itemsize * sum(size * rank for size, rank in zip(shape, small.core.shape))
    require_memory(needed, "The sparse tensor", "Drop its empty slices.", copies=3)
    factors = [np.zeros(own, entries.dtype) for own in zip(shape, small.core.shape)]
    for factor, rows, own in zip(factors, small.rows, used, strict=True):
        factor[own] = rows.T
    return [checked_term(small.core, factors)]


def checked_entries(subscripts: Any, values: Any, shape: Sequence[int]) -> tuple[Array, Array]:
    """Return a row of zero-based subscripts for each value; an empty tensor gets one zero."""
    entries = numeric_array(values, "the sparse tensor").ravel()
    where = numeric_array(subscripts, "the subscripts")
    if not entries.size and not where.size:
        where, entries = np.zeros((1, len(shape))), np.zeros(1, entries.dtype)
    if where.shape != (len(entries), len(shape)):
        raise ValueError(
            f"a sparse tensor of order {len(shape)} with {len(entries)} values cannot have "
            f"subscripts of shape {where.shape}"
        )
    if not shape or ((where < 0) | (where >= np.array(shape, float)) | (where % 1 != 0)).any():
        raise ValueError(f"a sparse tensor has subscripts outside its shape {tuple(shape)}")
    return where.astype(np.int64), entries


def densify(where: Array, entries: Array, shape: Sequence[int]) -> Array:
    """Return the array of a sparse tensor's `checked_entries`, if it fits in memory."""
    needed = math.prod(shape) * entries.itemsize
    require_memory(needed, "Expanding a sparse tensor", "Use a smaller one.", copies=3)
    dense = np.zeros(shape, entries.dtype)
    np.add.at(dense, tuple(where.T), entries)
    return dense
