"""The exponential of a Kronecker sum, which is the Kronecker product of its modes' exponentials."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._support import Array, checks, in_double
from .._support.memory import require_memory
from ..tensors.matrices import ColumnMap, as_matrix, is_operator
from .operators import per_mode, require_fit

_WORST_BASIS = 1e3  # Eigenvectors with a larger condition number would cost too many digits.
_NEGLIGIBLE = 100  # exp(−100) of the largest counts as zero, as arithmetic near underflow is slow.
_REMEMBERED = 16  # matrix exponentials, for a matrix without a good basis of eigenvectors


def propagator(linear: Any, shape: tuple[int, ...]) -> Callable[[Any, float], Any]:
    """Return the function ``(y, time) -> exp(time·L) y``, for the matrices `linear` of a user."""
    given = [None] * len(shape) if linear is None else per_mode(linear, "linear")
    matrices = [own if own is None else _check_matrix(own, k) for k, own in enumerate(given)]
    require_fit("linear part", [own if own is None else (len(own),) * 2 for own in matrices], shape)
    distinct = {id(own): matrix for own, matrix in zip(given, matrices) if matrix is not None}
    exponentials = {key: _exponential(matrix) for key, matrix in distinct.items()}
    modes = [mode for mode, own in enumerate(given) if own is not None]

    def propagate(y: Any, time: float) -> Any:
        if not (modes and time):
            return y
        return y.ttm([exponentials[id(given[mode])](time) for mode in modes], modes)

    return propagate


def _check_matrix(value: Any, mode: int) -> Any:
    """Return a square matrix in double precision, or its diagonal if that is all of it."""
    matrix = as_matrix(value, name := f"linear[{mode}]")
    if is_operator(matrix):
        raise TypeError(f"{name} is an operator, but its entries are needed; pass the matrix")
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} has shape {matrix.shape}; give a square matrix, or None")
    if np.array_equal(*matrix.nonzero()):
        matrix = matrix.diagonal()
    else:
        advice = "Pass a diagonal matrix, after a sine or Fourier transform by ttm."
        require_memory(16 * matrix.shape[0] ** 2, f"The exponential of {name}", advice, copies=8)
    matrix = checks.numeric_array(matrix, name)
    return matrix.astype(in_double(matrix.dtype))


def _exponential(a: Array) -> Callable[[float], Any]:
    """Return the function from a time t to exp(t·a). It diagonalises once, where that is safe."""
    if a.ndim == 1:
        identity = scipy.sparse.eye_array(len(a), format="csr")
        return partial(_in_eigenbasis, a, identity, identity, a.dtype)
    for unit in 1, 1j:  # Diffusion is Hermitian, and waves are skew-Hermitian.
        if np.array_equal(scaled := a / unit, scaled.conj().T):
            values, vectors = np.linalg.eigh(scaled if scaled.imag.any() else scaled.real)
            return partial(_in_eigenbasis, unit * values, vectors, vectors.conj().T, a.dtype)
    values, vectors = np.linalg.eig(a)
    if np.linalg.cond(vectors) < _WORST_BASIS:
        return partial(_in_eigenbasis, values, vectors, np.linalg.inv(vectors), a.dtype)
    return lru_cache(_REMEMBERED)(lambda time: scipy.linalg.expm(time * a))


def _in_eigenbasis(values: Array, vectors: Any, inverse: Any, dtype: Any, time: float) -> ColumnMap:
    exponents = time * values
    factors = np.exp(exponents) * (exponents.real > exponents.real.max() - _NEGLIGIBLE)

    def apply(columns: Array) -> Array:
        image = vectors @ (factors[:, None] * (inverse @ columns))
        return image if dtype.kind == "c" else image.real  # A real operator gets real columns.

    return ColumnMap(apply, vectors.shape, dtype, dtype)
