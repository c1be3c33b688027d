"""Orthonormal bases and singular vectors for stacks of matrices.

Vectors are rows, so that they are contiguous. The leading axis counts independent problems, and
a basis that is smaller than others in its stack is padded with zero rows.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.linalg import get_lapack_funcs

from .._support import Array
from .._support.memory import require_memory
from .._support.threads import on_one_blas_thread
from .multilinear import EPS, divide, squared_norms

ROW_ROUNDOFF = 16 * EPS  # A row that lies in a span leaves up to this share of itself outside.
# Up to this many flops, LAPACK's complete pivoted QR beats a loop that stops at the rank.
_LAPACK_FLOPS = 1.5e7
_FEWEST_THREADED = 2**11  # On a matrix of fewer entries, BLAS keeps to one thread by itself.


def deflate(rows: Array, basis: Array) -> Array:
    """Return what is left of `rows` outside the span of `basis`."""
    if basis.shape[-2] == 0:
        return rows
    inside = (rows @ basis.conj().mT) @ basis
    return np.asarray(np.subtract(rows, inside, out=inside))


def extend_basis(basis: Array, rows: Array, threshold: Array) -> Array:
    """Add vectors to `basis` until each row lies within its `threshold` of the span.

    This is QR with column pivoting that stops at the numerical rank r: O(m n r) work for m rows
    of length n. `threshold` broadcasts to ``rows.shape[:2]``; 0 or inf means "skip this row".
    """
    count, height, length = rows.shape
    rows = divide(deflate(rows, basis), np.where(threshold > 0, threshold, np.inf)[..., None])
    small = count == 1 and height * length * min(height, length) < _LAPACK_FLOPS
    if small and not basis.size:
        return _pivoted_qr(rows[0], 1)[None]
    left = squared_norms(rows)
    if left.max() <= 1:
        return basis
    if small:  # New directions carry roundoff from the old span, so orthonormalise them twice.
        new = _pivoted_qr(deflate(rows, basis)[0], 1)[None]
        outside = deflate(new, basis)
        is_settled = np.abs(outside - new).sum() < math.sqrt(EPS)  # Its square is what is left.
        new = outside if is_settled else _pivoted_qr(outside[0], 0.5)[None]
        return np.concatenate([basis, new], axis=1)
    return _pivoted_gram_schmidt(basis, rows, left)


def _pivoted_gram_schmidt(basis: Array, rows: Array, left: Array) -> Array:
    """Add the longest row to each basis until none is longer than 1; `left` has their squares."""
    count, height, length = rows.shape
    each, sizes = np.arange(count), basis.any(axis=-1).sum(axis=-1)
    grown = np.zeros((count, min(length, basis.shape[1] + height) + 1, length), rows.dtype)
    grown[:, : basis.shape[1]] = basis
    while left.max() > 1:
        # Norms are downdated, as in LAPACK, and computed afresh once they have lost 12 digits.
        trusted = np.maximum(1, 1e-12 * left.max(axis=1))
        while (live := left.max(axis=1) > trusted).any():
            pivot, known = left.argmax(axis=1), grown[:, : sizes.max()]
            vector = deflate(deflate(rows[each, pivot, None], known), known)[:, 0]
            rows[live, pivot[live]] = left[live, pivot[live]] = 0
            size = np.sqrt(squared_norms(vector))
            live &= (size > 0.9) & (sizes < length)
            vector *= (live / np.maximum(size, 0.9))[:, None]
            grown[each, sizes] = vector
            sizes += live
            left -= np.abs(rows @ vector.conj()[..., None])[..., 0] ** 2
        rows = deflate(rows, grown[:, : sizes.max()])
        left = squared_norms(rows)
    return grown[:, : sizes.max()]


def _in_scipy(work: Callable[[], Array], matrix: Array) -> Array:
    """Run a factorisation. SciPy brings a second BLAS, whose threads would compete with NumPy's."""
    return on_one_blas_thread(work, when=matrix.size >= _FEWEST_THREADED)


def _pivoted_qr(rows: Array, threshold: float) -> Array:
    geqp3, orgqr = get_lapack_funcs(("geqp3", "orgqr"), (rows,))

    def factorise() -> Array:
        work = 64 * (len(rows) + 1)
        packed, _, tau, _, _ = geqp3(rows.T, lwork=work, overwrite_a=True)
        rank = int((np.abs(packed.diagonal()) > threshold).sum())
        if rank == 0:
            return rows[:0]
        return np.asarray(orgqr(packed[:, :rank], tau[:rank], lwork=work, overwrite_a=True)[0].T)

    return _in_scipy(factorise, rows)


def economy_basis(rows: Array) -> Array:
    """Return the Q of an economy QR factorisation, whatever the rank of `rows`."""
    if len(rows) > 1:
        return np.asarray(np.linalg.qr(rows.mT)[0].mT)
    q = _in_scipy(lambda: scipy.linalg.qr(rows[0].T, mode="economic", check_finite=False)[0], rows)
    return q.T[None]


def triangular_factor(rows: Array) -> Array:
    """Return the lower-triangular L of ``rows = L @ Q``, where Q has orthonormal rows."""
    count, height, length = rows.shape
    if length < height or (count > 1 and height * length < 2**11):
        return np.asarray(np.linalg.qr(rows.mT, mode="r")).mT
    return _in_scipy(lambda: _triangular_by_slabs(rows), rows)


def _triangular_by_slabs(rows: Array) -> Array:
    """Update the factor by a slab of columns at a time, which stays in the cache."""
    count, height, length = rows.shape
    (tpqrt,) = get_lapack_funcs(("tpqrt",), (rows,))
    factors, step = np.zeros((count, height, height), rows.dtype), max(512, 2**17 // height)
    panel = min(height, 4 if height < 24 else 8 if height < 64 else 16)
    for factor, matrix in zip(factors, rows):
        for at in range(0, length, step):
            slab = matrix[:, at : at + step].T
            factor.T[:] = tpqrt(0, panel, factor.T, slab, overwrite_a=True)[0]
    return factors


def left_singular(matrices: Array) -> tuple[Array, Array]:
    """Return left singular vectors and singular values, the small ones accurate to roundoff.

    A wide matrix is first reduced by QR. Its Gram matrix would lose half of the digits.
    """
    if matrices.shape[2] > 2 * matrices.shape[1] > 8:
        matrices = triangular_factor(matrices)
    return svd(matrices)[:2]


def svd(matrices: Array) -> tuple[Array, Array, Array]:
    """Return the economy SVD of each matrix, if it fits in memory."""
    require_memory(matrices.nbytes, "The SVD of an unfolding", "Lower the ranks.", copies=7)
    try:
        left, values, right = np.linalg.svd(matrices, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer can fail where QR iteration converges
        parts = [scipy.linalg.svd(m, full_matrices=False, lapack_driver="gesvd") for m in matrices]
        left, values, right = map(np.stack, zip(*parts))
    return left, values, right
