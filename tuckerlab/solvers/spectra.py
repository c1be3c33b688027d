"""The eigenvalues of a Kronecker sum, from those of its matrices; and which sums are refused."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import SuperLU

from .. import _checks
from .._matvec import is_operator
from .._resources import require_memory
from ..kernels.multilinear import EPS, Array
from .operators import KroneckerOperator

_EIGH_COPIES = 6  # the matrix, its Hermitian part, the vectors, and LAPACK's work space
_ASSEMBLY_ERROR = 1e-12  # of the largest entry; asymmetry below this is taken for roundoff
_ROUNDINGS = 16  # a computed eigenvalue or entry is off by at most so many ε, of the largest

_FOR_GMRES = "and give the result to gmres as the preconditioner of the true operator"


class Spectrum(NamedTuple):
    """A Hermitian matrix as ``vectors @ diag(values) @ vectorsᴴ``, with rising values."""

    values: Array
    vectors: Array
    doubt: float  # how far roundoff may have moved a value


def spectra_of(matrices: Any) -> list[Spectrum | None]:
    """Diagonalise each mode's matrix, and a matrix that recurs only once. None stays None."""
    is_one_matrix = len(getattr(matrices, "shape", ())) == 2
    if is_one_matrix or isinstance(matrices, KroneckerOperator):
        raise TypeError(
            "give a list with one matrix per mode, such as [A, A, A], "
            f"not a {type(matrices).__name__}"
        )
    given = _checks.in_order(matrices, "matrices")
    if not given:
        raise ValueError("the list of matrices is empty; give one per mode")
    known: dict[int, Spectrum | None] = {id(None): None}
    for mode, matrix in enumerate(given):
        if id(matrix) not in known:
            known[id(matrix)] = _spectrum(matrix, f"the matrix of mode {mode}")
    return [known[id(matrix)] for matrix in given]


def extremes(spectra: list[Spectrum | None], shift: float) -> tuple[float, float]:
    """Return the least and the largest eigenvalue of the shifted sum, if both are positive."""
    present = [own for own in spectra if own is not None]
    least = shift + sum(float(own.values[0]) for own in present)
    largest = shift + sum(float(own.values[-1]) for own in present)
    doubt = sum(own.doubt for own in present)
    span = f"its eigenvalues run from {least:.3g} to {largest:.3g}"
    if not np.isfinite(largest - least):
        raise ValueError("the sum's eigenvalues are beyond double precision; rescale it")
    if least > doubt:
        return least, largest
    if least >= -doubt:
        raise ValueError(
            f"the sum is singular to working precision: {span}. Periodic and Neumann Laplacians "
            f"need a shift. Pass a shift above {shift:g}, such as the least eigenvalue that is "
            f"not zero, {_FOR_GMRES}"
        )
    if largest <= doubt:
        raise ValueError(
            f"the sum is negative, not positive definite: {span}. Pass -A for each matrix A, "
            "negate the shift, and negate the right-hand side too"
        )
    raise ValueError(
        f"the sum is indefinite, not positive definite: {span}. If a matrix has the wrong sign, "
        f"pass -A for it. Otherwise pass a shift above {shift - least:.3g}, {_FOR_GMRES}"
    )


def _spectrum(value: Any, name: str) -> Spectrum:
    if is_operator(value) or isinstance(value, SuperLU):
        raise TypeError(
            f"{name} is an operator, but its entries are needed; "
            "pass the array or the sparse matrix itself"
        )
    matrix = value if hasattr(value, "shape") else _checks.numeric_array(value, name)
    shape = tuple(matrix.shape)
    if len(shape) != 2 or shape[0] != shape[1] or 0 in shape:
        raise ValueError(f"{name} has shape {shape}; give a square matrix per mode, or None")
    require_memory(
        shape[0] ** 2 * (16 if np.iscomplexobj(matrix) else 8),
        f"Diagonalising {name}",
        "If the other modes hold parameters and no derivatives, precondition with "
        "KroneckerOperator([[splu(A), None, ...]]).",
        copies=_EIGH_COPIES,
    )
    matrix = _checks.numeric_array(matrix, name)
    precision = _checks.PRECISION[matrix.dtype]
    half = matrix.astype(np.result_type(matrix, np.float64)) / 2
    _require_hermitian(half, precision, name)
    values, vectors = np.linalg.eigh(half + half.conj().T)
    return Spectrum(values, vectors, max(precision, _ROUNDINGS * EPS) * float(abs(values).max()))


def _require_hermitian(matrix: Array, precision: float, name: str) -> None:
    asymmetry, largest = abs(matrix - matrix.conj().T).max(), abs(matrix).max()
    if asymmetry <= max(_ASSEMBLY_ERROR, _ROUNDINGS * precision) * largest:
        return
    advice = (
        "Pass its Hermitian part, (A + A.conj().T) / 2, or a symmetric discretisation of its "
        f"diffusion alone, {_FOR_GMRES}"
    )
    # A row with no neighbour sets a boundary value, and makes the Hermitian part indefinite.
    start = "1" if not matrix[0, 1:].any() and np.triu(matrix, 1).any() else ""
    end = "-1" if not matrix[-1, :-1].any() and np.tril(matrix, -1).any() else ""
    if start or end:
        advice = (
            "Drop the rows that set boundary values, and their columns: pass "
            f"A[{start}:{end}, {start}:{end}], and solve for the other points"
        )
    raise ValueError(
        f"{name} is not Hermitian: A − Aᴴ reaches {asymmetry / largest:.1e} of its largest entry. "
        f"{advice}"
    )
