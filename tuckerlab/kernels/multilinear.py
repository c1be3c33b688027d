"""Array kernels of multilinear algebra.

The batched kernels take a stack of cores, ``(count, r_1, ..., r_N)``, and per mode a stack of
matrices, ``(count, r_k, columns)``. One matmul then serves all terms.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._support import Array

EPS = float(np.finfo(np.float64).eps)
TINY = float(np.finfo(np.float64).tiny)  # the least number with all of its digits
CHUNK = 2**21  # An intermediate array may hold this many entries: 16 MiB of float64.


def unfold(tensor: Array, mode: int) -> Array:
    """Return the matrix whose columns are the fibres along `mode`, in C order.

    >>> unfold(np.zeros((2, 3, 4)), 1).shape
    (3, 8)
    """
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def ttm(tensor: Array, matrix: Array, mode: int) -> Array:
    """Multiply every fibre of `tensor` along `mode` by `matrix`.

    >>> ttm(np.ones((2, 3)), np.ones((5, 3)), 1).shape
    (2, 5)
    """
    return np.moveaxis(np.tensordot(matrix, tensor, (1, mode)), 0, mode)


def khatri_rao(matrices: Sequence[Array]) -> Array:
    """Return the column-wise Kronecker product; the last matrix's row index runs fastest.

    >>> khatri_rao([np.array([[1], [2]]), np.array([[3], [4]])]).ravel()
    array([3, 4, 6, 8])
    """
    product = matrices[0]
    for matrix in matrices[1:]:
        product = product[..., :, None, :] * matrix[..., None, :, :]
        product = product.reshape(*product.shape[:-3], -1, product.shape[-1])
    return product


def multi_ttm(cores: Array, matrices: Sequence[Array | None]) -> Array:
    """Contract the leading modes of stacked cores, each with the rows of its matrix.

    Each step moves its mode to the back, which needs no copy. So the result has the modes
    without a matrix first, then the contracted ones in order. None only moves its mode.
    """
    for matrix in matrices:
        count, rank, *rest = cores.shape
        cores = cores.reshape(count, rank, -1).mT
        if matrix is not None:
            cores = cores @ matrix
        cores = cores.reshape(count, *rest, -1)
    return cores


def add_multi_ttm(out: Array, cores: Array, matrices: Sequence[Array]) -> None:
    """Add ``Σ_i cores[i] ×_k matrices[k][i]`` to `out`, in slabs of bounded size.

    `out` is a stack too, and each of its tensors gets an equal run of the cores.
    """
    *leading, last = matrices
    # Slabs may be as large as the cores, which each of them has to read again.
    limit = max(CHUNK, cores.size)
    partial = len(cores) * last.shape[1] * math.prod(matrix.shape[2] for matrix in leading)
    if max(partial, out.size) > limit:
        for mode, matrix in enumerate(leading):
            if (size := matrix.shape[2]) > 1:
                for part in (slice(size // 2), slice(size // 2, size)):
                    halved = [*matrices[:mode], matrix[..., part], *matrices[mode + 1 :]]
                    add_multi_ttm(out[(slice(None),) * (mode + 1) + (part,)], cores, halved)
                return
    # Contracting the last mode also adds the terms up, in one large product.
    last = last.reshape(len(out), -1, last.shape[2])
    expanded = multi_ttm(cores, leading).reshape(*last.shape[:2], -1)
    out += (expanded.mT @ last).reshape(out.shape)


def all_mttkrp(cores: Array, matrices: Sequence[Array]) -> list[Array]:
    """Per mode, multiply the cores' unfolding by the Khatri-Rao product of the other matrices.

    The modes are halved recursively, so two products with the cores serve all modes.
    """
    count, _, columns = matrices[0].shape
    if len(matrices) == 1:
        return [np.repeat(cores[..., None], columns, axis=-1)]
    half = len(matrices) // 2
    left, right = matrices[:half], matrices[half:]
    flat = cores.reshape(count, math.prod(cores.shape[1 : half + 1]), -1)
    for_left, for_right = flat @ khatri_rao(right), flat.mT @ khatri_rao(left)
    return _finish_mttkrp(for_left, left) + _finish_mttkrp(for_right, right)


def _finish_mttkrp(partial: Array, matrices: Sequence[Array]) -> list[Array]:
    """Go on from a product in which only the modes of these `matrices` are left."""
    if len(matrices) == 1:
        return [partial]
    half = len(matrices) // 2
    left, right = khatri_rao(matrices[:half]), khatri_rao(matrices[half:])
    partial = partial.reshape(len(partial), left.shape[1], right.shape[1], -1)
    for_left = np.einsum("tlrs,trs->tls", partial, right)
    for_right = np.einsum("tlrs,tls->trs", partial, left)
    return _finish_mttkrp(for_left, matrices[:half]) + _finish_mttkrp(for_right, matrices[half:])


def divide(array: Array, positive: Array) -> Array:
    """Return ``array / positive``, also where NumPy's complex division would overflow."""
    if array.dtype.kind == "c" and positive.min() < TINY:
        return np.asarray(array.real / positive + 1j * (array.imag / positive))
    return np.asarray(array / positive)


def squared_norms(rows: Array) -> Array:
    """Return the squared 2-norms along the last axis."""
    return np.asarray(np.vecdot(rows, rows).real)


@np.errstate(all="ignore")
def norms(stack: Array) -> Array:
    """Return the Frobenius norm of each ``stack[i]``, with no overflow or underflow.

    >>> norms(np.array([[3e200, 4e200], [0.0, 0.0]]))
    array([5.e+200, 0.e+000])
    """
    flat = stack.reshape(len(stack), -1)
    result = np.sqrt(squared_norms(flat))
    if not (result.min() > 1e-140 and result.max() < 1e140):
        peak = np.abs(flat).max(axis=1, initial=1e-300)
        result = peak * np.sqrt(squared_norms(flat / peak[:, None]))
    return result


def frobenius(array: Array) -> float:
    """Return the Frobenius norm of one array, as safely as `norms`."""
    return float(norms(array[None])[0])
