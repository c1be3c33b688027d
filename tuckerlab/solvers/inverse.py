"""The inverse of a Kronecker sum, as a sum of exponentials.

Each mode's matrix is diagonalised once. In those eigenbases an exponential only scales the rows
of a tensor's factors, so applying the inverse is one rounded sum with a term per exponential.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import SuperLU

from .._support import Array, checks, in_double
from .._support.memory import TooLargeError, require_memory
from ..kernels.exponentials import reciprocal_as_exponentials
from ..kernels.multilinear import EPS
from ..summation.options import Options
from ..tensors.matrices import is_operator
from ..tensors.tree import TensorLike, TuckerSum
from ..tensors.tucker import Tucker, from_rows
from .operators import (
    DROP_PENALTIES,
    TIGHTEST,
    Matrix,
    as_double_sum,
    per_mode,
    require_fit,
    round_one,
)

_LEAST_TOL, _LARGEST_TOL = 1e-12, 0.5
# These shares of tol go to the sum of exponentials, to rounding x, and to rounding the result.
_EXPONENTIALS_SHARE, _INPUT_SHARE, _OUTPUT_SHARE = 0.5, 0.1, 0.3
_NEGLIGIBLE = 100  # exp(−100) counts as zero, because arithmetic near underflow is slow.

_EIGH_COPIES = 6  # eigh needs the matrix, its Hermitian part, the vectors, and work space.
_RESOLVED = 1e-6  # eigh leaves too few digits in eigenvalues below this share of the largest.
# Asymmetry below the first share of its rows' scale is roundoff; cancellation may cause the second.
_ASSEMBLY_ERROR, _CANCELLATION_ERROR = 1e-12, 1e-8
_ROUNDINGS = 16  # Roundoff moves an eigenvalue or an entry by at most 16 ε times the largest.
_LARGEST_CONDITION = 1e250  # Beyond this, the rates of the exponentials could underflow.

_FOR_GMRES = "and give the result to gmres as the preconditioner of the true operator"


def kronecker_sum_inverse(
    matrices: Sequence[Matrix | None],
    shift: float = 0.0,
    *,
    tol: float = 1e-8,
    mass: Sequence[Matrix | None] | None = None,
) -> KroneckerSumInverse:
    """Approximate the inverse of ``A = shift·I + A_0 ⊕ A_1 ⊕ ...``, where A_k acts on mode k.

    The result is a `preconditioner` for `gmres`, and a direct solver: ``z = inverse @ x`` is a
    rounded `Tucker` in double precision, with

        ``‖z − A⁻¹x‖ ≤ tol·‖A⁻¹x‖``  and  ``‖x − A z‖ ≤ tol·‖x‖``,

    apart from roundoff of the order of ε·κ, where κ is the condition number of A.

    It rests on ``A⁻¹ ≈ Σ_j w_j exp(−t_j A)``, in which each exponential is a Kronecker product.
    The number of terms is at most

        ``1 + (ln κ + 6)·(ln(1 / tol) + 4) / 9``.

    Parameters
    ----------
    matrices : sequence
        Per mode a Hermitian array or SciPy sparse matrix, or None for a mode of any size that
        adds nothing to A. Each may be singular or indefinite, as long as A is positive definite.
        A matrix of size n is diagonalised densely, in about n³ operations; one object that is
        given for several modes, only once. A diagonal matrix needs no such work, and its
        eigenvalues count as exact.
    shift : float
        For an implicit Euler step of ``u' = −(A_0 ⊕ A_1 ⊕ ...) u``, this is ``1 / dt``.
    tol : float
        From 1e-12 to 0.5. A looser one seldom speeds `gmres` up, as its error shows as rank.
    mass : sequence, optional
        Per mode a Hermitian positive definite matrix M_k, or None, which takes the place of that
        mode's identity. With two modes, ``A = shift·M_0 ⊗ M_1 + A_0 ⊗ M_1 + M_0 ⊗ A_1``. Then κ is
        that of M⁻¹A, for M = M_0 ⊗ M_1. The root of M's condition number divides `tol` in the
        number of terms, and multiplies the roundoff.

    Returns
    -------
    KroneckerSumInverse
        Takes a tensor or an expression, as ``inverse @ x`` or ``inverse(x)``. Its ``term_count``
        is the number of terms, and its ``condition`` is κ. ``inverse.with_shift(s)`` is the
        inverse for another shift, with no new diagonalisation.

    Raises
    ------
    ValueError
        If a matrix is not Hermitian, or A is singular or indefinite; it says what to pass instead.
    TooLargeError
        If a mode's eigenvectors would not fit in memory.

    Examples
    --------
    >>> a = 2 * np.eye(50) - np.eye(50, k=1) - np.eye(50, k=-1)
    >>> inverse = kronecker_sum_inverse([a, None, a], shift=0.1, tol=1e-10)
    >>> x = Tucker.outer([np.ones(50), np.arange(7), np.ones(50)])
    >>> z = inverse @ x
    >>> (0.1 * z + z.ttm(a, 0) + z.ttm(a, 2) - x).norm() <= 1e-10 * x.norm()
    True
    """
    shift = _check_shift(shift)
    if not _LEAST_TOL <= checks.non_negative(tol, "tol") <= _LARGEST_TOL:
        raise ValueError(f"tol must lie between {_LEAST_TOL:g} and {_LARGEST_TOL:g}, not {tol}")
    return KroneckerSumInverse(_diagonalise_modes(matrices, mass), shift, float(tol))


def _check_shift(shift: Any) -> float:
    if isinstance(shift, bool) or not isinstance(shift, Real):
        advice = "; pass abs(shift), and give the result to gmres as a preconditioner"
        raise TypeError(
            f"shift must be a real number, not {shift!r}{advice if np.iscomplexobj(shift) else ''}"
        )
    if not math.isfinite(shift):
        raise ValueError(f"shift must be finite, not {shift}")
    return float(shift)


class Spectrum(NamedTuple):
    """A mode's matrix A and mass M: ``Vᴴ A V = diag(values)`` and ``Vᴴ M V = I``."""

    values: Array
    vectors: Any  # V, which is sparse if it is diagonal
    doubt: float  # how far roundoff may have moved the least eigenvalue
    skew: float = 1.0  # the condition number of V, by which it can magnify a relative error


class KroneckerSumInverse:
    """The inverse of a Kronecker sum, applied by ``@`` or a call; see `kronecker_sum_inverse`.

    Attributes
    ----------
    term_count : int
        The number of exponentials.
    condition : float
        The condition number of the Kronecker sum.
    """

    __array_ufunc__ = None  # NumPy must not treat an inverse as an entry of an array.

    def __init__(self, spectra: list[Spectrum | None], shift: float, tol: float) -> None:
        self._spectra, self._tol = spectra, tol
        self._shapes = [None if own is None else own.vectors.shape for own in spectra]
        self._least, largest = _eigenvalue_range(spectra, shift)
        self.condition: float = largest / self._least
        accuracy = max(_EXPONENTIALS_SHARE * tol / self._skew, EPS)
        weights, self._rates = reciprocal_as_exponentials(self.condition, accuracy)
        # Write A / least as I plus a Kronecker sum with no negative eigenvalue. The exponentials
        # of I go into the weights, and those of the rest cannot overflow.
        self._weights = weights * np.exp(-self._rates)
        self.term_count: int = len(weights)

    @property
    def _skew(self) -> float:
        return math.prod(own.skew for own in self._spectra if own is not None)

    def with_shift(self, shift: float) -> KroneckerSumInverse:
        """Return the inverse with `shift` in place of this one's. It shares the eigenvectors."""
        return KroneckerSumInverse(self._spectra, _check_shift(shift), self._tol)

    def __matmul__(self, x: TensorLike) -> Tucker:
        """``inverse @ x`` or ``inverse(x)``: the solution for the right-hand side `x`, rounded."""
        total = as_double_sum(x, "x")
        require_fit("inverse", self._shapes, total.shape)  # Refuse before the work of rounding.
        # An error in x can grow by the condition number, relative to the solution.
        tol = _INPUT_SHARE * self._tol / (self.condition * self._skew**2)
        try:
            rounded = round_one(total, Options(tol=tol if tol > TIGHTEST else 0, rng=0))
            return self.apply(rounded, Options(tol=_OUTPUT_SHARE * self._tol, rng=0))
        except TooLargeError as error:
            replace_advice(
                error,
                "Round the right-hand side, build the inverse with a larger tol, or give the "
                "inverse itself to gmres as the preconditioner, with a limit on the ranks.",
            )
            raise

    __call__ = __matmul__

    def apply(self, x: Tucker, options: Options) -> Tucker:
        """Apply the exponentials to `x`, and round with an error δ of ``‖Aδ‖ ≤ options.tol·‖x‖``.

        This is not public. It lets `gmres` choose that tolerance anew in each step, and pass on
        its `max_rank`, which takes precedence.
        """
        require_fit("inverse", self._shapes, x.shape)
        needed = self.term_count * (x.nbytes - x.core.nbytes)
        require_memory(needed, "A sum of exponentials", "", options.max_bytes, copies=3)
        vectors = [None if own is None else own.vectors for own in self._spectra]
        y = x.conj().ttm([None if own is None else own.T for own in vectors]).conj()
        by_mode = [self._apply_exponentials(u, own) for u, own in zip(y.factors, self._spectra)]
        terms = [from_rows(y.core, rows) for rows in zip(*by_mode)]
        # Rounding in the eigenbases leaves far fewer columns to transform back.
        atol = options.tol * y.norm() / (self.condition * self._skew)
        z = round_one(TuckerSum(terms, self._weights), replace(options, tol=0, atol=atol))
        return z.ttm(vectors) / self._least

    def _apply_exponentials(self, factor: Array, spectrum: Spectrum | None) -> Array:
        """Return each exponential times a factor in the eigenbasis, with axes (term, rank, n)."""
        if spectrum is None:
            return np.broadcast_to(factor.T, (self.term_count, *factor.T.shape))
        gaps = (spectrum.values - spectrum.values.min()) / self._least
        exponents = np.outer(self._rates, gaps)
        decay = np.exp(-exponents, where=exponents < _NEGLIGIBLE, out=np.zeros_like(exponents))
        return np.asarray(decay[:, None] * factor.T)

    def __repr__(self) -> str:
        sizes = ", ".join("any" if own is None else str(own[0]) for own in self._shapes)
        return (
            f"KroneckerSumInverse({self.term_count} terms, modes=({sizes}), "
            f"condition={self.condition:.1e}, tol={self._tol:g})"
        )


def replace_advice(error: TooLargeError, advice: str) -> None:
    """Keep a refusal's first sentence. The rest names options of a rounding, not of a solver."""
    error.args = (f"{str(error).partition('. ')[0]}. {advice}",)


def _diagonalise_modes(matrices: Any, mass: Any) -> list[Spectrum | None]:
    """Diagonalise each mode's matrix, and one that recurs only once. None stays None."""
    given = per_mode(matrices, "matrices")
    masses = [None] * len(given) if mass is None else per_mode(mass, "mass")
    if len(masses) != len(given):
        raise ValueError(
            f"mass has {len(masses)} entries for {len(given)} modes; give one for each"
        )
    known: dict[tuple[int, int], Spectrum | None] = {(id(None), id(None)): None}
    for mode, (a, m) in enumerate(zip(given, masses)):
        if (id(a), id(m)) not in known:
            known[id(a), id(m)] = _diagonalise(a, m, mode)
    return [known[id(a), id(m)] for a, m in zip(given, masses)]


def _diagonalise(matrix: Any, mass: Any, mode: int) -> Spectrum:
    """Return the spectrum of a mode, or say why its matrices do not have one."""
    name, mass_name = f"the matrix of mode {mode}", f"the mass of mode {mode}"
    advice = "Pass its Hermitian part, (M + M.conj().T) / 2"
    m, mass_precision = (None, 0.0) if mass is None else _check_matrix(mass, mass_name, advice)
    if matrix is None and m is not None:
        matrix = scipy.sparse.csr_array(m.shape)
    advice = (
        "Pass its Hermitian part, (A + A.conj().T) / 2, or a symmetric discretisation of its "
        f"diffusion alone, {_FOR_GMRES}"
    )
    a, precision = _check_matrix(matrix, name, advice)
    if m is not None and m.shape != a.shape:
        raise ValueError(f"{mass_name} has shape {m.shape}, but its matrix has {a.shape}")

    skew, weights = 1.0, np.ones(a.shape[0])
    if m is not None:
        weights = m.diagonal().real if scipy.sparse.issparse(m) else np.linalg.eigvalsh(m)
        if weights.min() <= _ROUNDINGS * EPS * abs(weights).max():
            raise ValueError(
                f"{mass_name} is not positive definite to working precision: its eigenvalues run "
                f"from {weights.min():.3g} to {weights.max():.3g}. {DROP_PENALTIES}"
            )
        skew = math.sqrt(weights.max() / weights.min())

    if scipy.sparse.issparse(a) and (m is None or scipy.sparse.issparse(m)):
        values = a.diagonal().real / weights
        vectors = scipy.sparse.diags_array(weights**-0.5, format="csr", dtype=a.dtype)
        # These values are exact, but adding the least to those of other modes is not.
        return Spectrum(values, vectors, _ROUNDINGS * EPS * abs(float(values.min())), skew)
    arrays = [checks.floating_array(own, name) for own in (a, m) if own is not None]
    values, vectors = _eigh(*arrays)
    roundoff = max(precision, mass_precision, _ROUNDINGS * EPS)
    return Spectrum(values, vectors, roundoff * float(abs(values).max()), skew)


def _eigh(a: Array, m: Array | None = None) -> tuple[Array, Array]:
    """Diagonalise so that a few huge entries, such as penalties, spoil no small eigenvalue."""
    values, vectors = np.linalg.eigh(a) if m is None else scipy.linalg.eigh(a, m)
    small = abs(values) < _RESOLVED * abs(values).max()
    if small.any():  # Clear their span of the other vectors, and diagonalise anew within it.
        span, others = vectors[:, small], vectors[:, ~small]
        span -= (others / values[~small]) @ (others.conj().T @ (a @ span))
        values[small], rotation = _eigh(span.conj().T @ a @ span)
        vectors[:, small] = span @ rotation
    return values, vectors


def _check_matrix(value: Any, name: str, advice: str) -> tuple[Any, float]:
    """Return a Hermitian matrix in double precision, sparse if it is diagonal; and its own ε.

    `advice` is for a matrix that is not Hermitian.
    """
    if is_operator(value) or isinstance(value, SuperLU):
        raise TypeError(
            f"{name} is an operator, but its entries are needed; "
            "pass the array or the sparse matrix itself"
        )
    is_sparse = scipy.sparse.issparse(value)
    matrix: Any = value if is_sparse else checks.floating_array(value, name)
    shape = tuple(matrix.shape)
    if len(shape) != 2 or shape[0] != shape[1] or 0 in shape:
        raise ValueError(f"{name} has shape {shape}; give a square matrix per mode, or None")
    if is_sparse:
        matrix = scipy.sparse.csr_array(matrix, copy=True)
    count = matrix.count_nonzero() if is_sparse else np.count_nonzero(matrix)
    is_diagonal = count == np.count_nonzero(matrix.diagonal())
    if is_diagonal:
        matrix = scipy.sparse.diags_array(checks.numeric_array(matrix.diagonal(), name)).tocsr()
    else:
        require_memory(
            shape[0] ** 2 * (16 if np.iscomplexobj(matrix) else 8),
            f"Diagonalising {name}",
            "Pass a diagonal matrix, after a sine or Fourier transform by ttm. If the other modes "
            "hold only parameters, precondition with KroneckerOperator([[splu(A), None, ...]]).",
            copies=_EIGH_COPIES,
        )
        matrix = checks.numeric_array(matrix, name)
    precision = checks.PRECISION[matrix.dtype]
    half = matrix.astype(in_double(matrix.dtype)) / 2
    _require_hermitian(half, precision, name, advice)
    return half + half.conj().T, precision


def _require_hermitian(matrix: Any, precision: float, name: str, advice: str) -> None:
    """Judge each entry's asymmetry by its own two rows, so that a huge row hides no other."""
    scales = scipy.sparse.coo_array(abs(matrix).max(axis=1).reshape(-1, 1)).toarray().ravel()
    asymmetry = scipy.sparse.coo_array(abs(matrix - matrix.conj().T))
    first, second = scales[asymmetry.row], scales[asymmetry.col]
    assembly = max(_ASSEMBLY_ERROR, _ROUNDINGS * precision) * np.sqrt(first) * np.sqrt(second)
    # A change of basis leaves the roundoff of the largest entry in small rows too.
    spread = np.minimum(
        _ROUNDINGS * EPS * scales.max(), _CANCELLATION_ERROR * np.maximum(first, second)
    )
    excess = asymmetry.data - np.maximum(assembly, spread)
    if (excess <= 0).all():
        return
    # A first or last row with only a diagonal entry sets a boundary value. The Hermitian part of
    # such a matrix is indefinite, so it needs other advice.
    rows, columns = matrix.nonzero()
    above, below = rows[columns > rows], rows[columns < rows]
    start = "1" if above.size and above.min() > 0 else ""
    end = "-1" if below.size and below.max() < matrix.shape[0] - 1 else ""
    advice = f"{DROP_PENALTIES}. {advice}"
    if start or end:
        advice = (
            "Drop the rows that set boundary values, and their columns: pass "
            f"A[{start}:{end}, {start}:{end}], and solve for the other points"
        )
    at = excess.argmax()
    i, j = asymmetry.row[at], asymmetry.col[at]
    raise ValueError(
        f"{name} is not Hermitian: see its entries ({i}, {j}) and ({j}, {i}). {advice}"
    )


def _eigenvalue_range(spectra: list[Spectrum | None], shift: float) -> tuple[float, float]:
    """Return the least and the largest eigenvalue of the shifted sum, which must be positive."""
    present = [own for own in spectra if own is not None]
    least = shift + sum(float(own.values.min()) for own in present)
    largest = shift + sum(float(own.values.max()) for own in present)
    doubt = sum(own.doubt for own in present)
    span = f"its eigenvalues run from {least:.3g} to {largest:.3g}"
    if not np.isfinite(largest - least):
        raise ValueError("the sum's eigenvalues are beyond double precision; rescale it")
    doubt = max(doubt, largest / _LARGEST_CONDITION)
    if least > doubt:
        return least, largest
    if least >= -doubt:
        raise ValueError(
            f"the sum is singular to working precision: {span}. {DROP_PENALTIES}, and build the "
            "matrices in double precision. Periodic and Neumann Laplacians need a shift. Pass a "
            f"shift above {shift:g}, but far below the least eigenvalue that is not zero, "
            f"{_FOR_GMRES}"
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
