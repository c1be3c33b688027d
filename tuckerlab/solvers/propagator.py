"""The exponential of a Kronecker sum, which is the Kronecker product of its modes' exponentials."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._support import Array, checks, in_double
from .._support.memory import require_memory
from ..kernels.multilinear import EPS
from ..tensors.matrices import ColumnMap, as_matrix, is_operator
from .operators import DROP_PENALTIES, per_mode, require_fit

_WORST_BASIS = 1e3  # Eigenvectors with a larger condition number would cost too many digits.
_REMEMBERED = 16  # matrix exponentials, for a matrix without a good basis of eigenvectors
_LIFETIMES = 10  # After this many of its time constants, a decaying mode no longer counts.


class Propagator:
    """``propagator(y, time)`` is exp(time·L) y, for the matrices `linear` of a user.

    A matrix is refused if roundoff in its eigenvalues would cost more than `accuracy` over `span`.
    """

    def __init__(self, linear: Any, shape: tuple[int, ...], span: float, accuracy: float) -> None:
        given = [None] * len(shape) if linear is None else per_mode(linear, "linear")
        if len(given) != len(shape):
            raise ValueError(
                f"linear has {len(given)} entries, but y0 has {len(shape)} axes; give None for an "
                "axis with no matrix, such as axis 0 of a TuckerArray, which runs over the cells"
            )
        matrices = {k: _check_matrix(own, k) for k, own in enumerate(given) if own is not None}
        sizes = [(len(matrices[k]),) * 2 if k in matrices else None for k in range(len(shape))]
        require_fit("linear part", sizes, shape)
        distinct = {id(given[mode]): matrix for mode, matrix in matrices.items()}
        found = {key: _exponential(matrix) for key, matrix in distinct.items()}
        self._modes = {mode: found[id(given[mode])] for mode in matrices}
        decay = max(-self.growth(span) / _LIFETIMES, 1)
        for mode, matrix in matrices.items():
            doubt = EPS * abs(self._modes[mode][0]).max() * abs(span) / decay
            if matrix.ndim == 2 and doubt > accuracy:
                raise ValueError(
                    f"linear[{mode}] is so stiff that roundoff in its eigenvalues may cause an "
                    f"error of {doubt:.0e}. Raise rtol. {DROP_PENALTIES}; or pass a diagonal "
                    "matrix, after a sine or Fourier transform by ttm"
                )

    def __call__(self, y: Any, time: float) -> Any:
        """Return exp(time·L) y, which has the ranks of y."""
        if not (self._modes and time):
            return y
        return y.ttm([exponential(time) for _, exponential in self._modes.values()], [*self._modes])

    def growth(self, time: float) -> float:
        """Return the logarithm of the factor by which the strongest mode grows in this time."""
        return float(sum((time * values.real).max() for values, _ in self._modes.values()))


def _check_matrix(value: Any, mode: int) -> Array:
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


def _exponential(a: Array) -> tuple[Array, Callable[[float], Any]]:
    """Return the eigenvalues, and the function from t to exp(t·a). It uses them if that is safe."""
    if a.ndim == 1:
        return a, lru_cache(_REMEMBERED)(lambda t: scipy.sparse.diags_array(np.exp(t * a)).tocsr())
    for unit in 1, 1j:  # Diffusion is Hermitian, and waves are skew-Hermitian.
        if np.array_equal(scaled := a / unit, scaled.conj().T):
            values, vectors = np.linalg.eigh(scaled if scaled.imag.any() else scaled.real)
            return unit * values, partial(_in_basis, unit * values, vectors, vectors.conj().T, a)
    values, vectors = np.linalg.eig(a)
    if np.linalg.cond(vectors) < _WORST_BASIS:
        return values, partial(_in_basis, values, vectors, np.linalg.inv(vectors), a)
    return values, lru_cache(_REMEMBERED)(lambda t: scipy.linalg.expm(t * a))


def _in_basis(values: Array, vectors: Array, inverse: Array, a: Array, time: float) -> ColumnMap:
    def apply(columns: Array) -> Array:
        image = vectors @ (np.exp(time * values)[:, None] * (inverse @ columns))
        return image if a.dtype.kind == "c" else image.real  # A real operator gets real columns.

    return ColumnMap(apply, a.shape, a.dtype, a.dtype)
