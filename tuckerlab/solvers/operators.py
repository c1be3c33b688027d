"""Operators that are sums of Kronecker products, and the steps that the solvers share."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, TypeAlias

import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, SuperLU

from .._support import in_double
from .._support.checks import in_order, numeric_array, scalar
from ..evaluation.contraction import apply_matrices
from ..evaluation.rounding import round_quietly
from ..kernels.multilinear import EPS
from ..summation.options import Options
from ..tensors.conversion import as_tensor
from ..tensors.matrices import as_matrix, is_operator
from ..tensors.tree import TensorLike, TuckerSum
from ..tensors.tucker import Tucker

TIGHTEST = 16 * EPS  # No smaller tolerance leaves room for roundoff.
DROP_PENALTIES = "Drop any rows that set boundary values, as by a penalty, and their columns"
HUGE_CORE = 2**18  # A solver warns of a core with more entries, since it has stopped compressing.

Matrix: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix


class KroneckerOperator:
    """The operator ``Σ_t rows[t][0] ⊗ rows[t][1] ⊗ ...``, where entry k acts on mode k.

    ``op @ x`` is exact: a `TuckerSum` with one term per row and term of `x`, at the same ranks.
    The core of a large product in `x` stays unformed. Operators can be added, subtracted, and
    multiplied or divided by a number.

    Parameters
    ----------
    rows : sequence of sequences
        A row per Kronecker term and an entry per mode: None (the identity), an array, a SciPy
        sparse matrix or a `LinearOperator`, real or complex. An operator needs only a `matvec`
        for 1-D vectors; its `matmat` is used if it was given one. The result of SciPy's `splu`
        stands for the inverse of its matrix, as a preconditioner needs it.

    Examples
    --------
    >>> import numpy as np
    >>> from tuckerlab import Tucker
    >>> a = np.array([[2.0, 1.0], [0.0, 3.0]])
    >>> sylvester = KroneckerOperator([[a, None], [None, a]])  # X -> a X + X aᵀ
    >>> (sylvester @ Tucker.from_dense(np.eye(2))).to_dense().round(12)
    array([[4., 1.],
           [1., 6.]])
    """

    __array_ufunc__ = None  # NumPy must not treat an operator as an entry of an array.

    def __init__(self, rows: Sequence[Sequence[Matrix | LinearOperator | SuperLU | None]]) -> None:
        if not isinstance(rows, list | tuple) or not all(isinstance(r, list | tuple) for r in rows):
            raise TypeError("give a list of rows, each a list of matrices: [[A, None], [None, B]]")
        if not rows or not rows[0]:
            raise ValueError("an operator needs at least one row with at least one entry")
        for index, row in enumerate(rows):
            if len(row) != len(rows[0]):
                raise ValueError(
                    f"row {index} has {len(row)} entries, but row 0 has {len(rows[0])}; "
                    "give one per mode, with None for the identity"
                )
        self._rows = [
            [_check_entry(entry, f"row {t}, mode {k}") for k, entry in enumerate(row)]
            for t, row in enumerate(rows)
        ]
        self._shapes = [_mode_shape(column, k) for k, column in enumerate(zip(*self._rows))]
        self._weights: list[complex] = [1.0] * len(rows)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickle of an earlier release has no weights.
        vars(self).update({"_weights": [1.0] * len(state["_rows"])} | state)

    def __add__(self, other: KroneckerOperator) -> KroneckerOperator:
        """``op + other``: the operator with the rows of both."""
        if isinstance(other, int) and other == 0:  # Python's sum() starts with this.
            return self
        if not isinstance(other, KroneckerOperator):
            raise TypeError("add only operators; the identity is one with a single row of None")
        total = KroneckerOperator(self._rows + other._rows)
        total._weights = self._weights + other._weights
        return total

    __radd__ = __add__

    def __mul__(self, number: complex) -> KroneckerOperator:
        """``op * c`` or ``c * op``: the operator times a number. To apply it, write ``op @ x``."""
        if (factor := scalar(number, "scale an operator by {}")) is None:
            raise TypeError("* scales an operator by a number; to apply it, write op @ x")
        scaled = copy.copy(self)
        scaled._weights = [factor * weight for weight in self._weights]
        return scaled

    __rmul__ = __mul__

    def __neg__(self) -> KroneckerOperator:
        """``-op``: the same as ``op * -1``."""
        return self * -1

    def __sub__(self, other: KroneckerOperator) -> KroneckerOperator:
        """``op - other``: the same as ``op + -other``."""
        return self + -other

    def __truediv__(self, number: complex) -> KroneckerOperator:
        """``op / c``: the same as ``op * (1 / c)``."""
        return self * (1 / number)

    def __matmul__(self, x: TensorLike) -> TuckerSum:
        """``op @ x``: the exact result, as an unevaluated `TuckerSum`."""
        total = TuckerSum([x])
        require_fit("operator", self._shapes, total.shape)
        rows = [
            {k: entry for k, entry in enumerate(row) if entry is not None} for row in self._rows
        ]
        return apply_matrices(total, rows, self._weights)

    def __repr__(self) -> str:
        sizes = ", ".join("any" if s is None else f"{s[0]} x {s[1]}" for s in self._shapes)
        return f"KroneckerOperator({len(self._rows)} terms, modes=({sizes}))"


def _check_entry(value: Any, where: str) -> Any:
    """Return an entry of a row as None, a copy of its matrix, or an operator."""
    if value is None or is_operator(value := as_matrix(value, where)):
        return value
    if not scipy.sparse.issparse(value):
        return numeric_array(value, where).copy()
    matrix = scipy.sparse.csr_array(value, copy=True)
    numeric_array(matrix.data, where)
    return matrix


def _mode_shape(column: Sequence[Any], mode: int) -> tuple[int, int] | None:
    """Return the shape that all of a mode's matrices share; None if all are the identity."""
    given = [(row, tuple(entry.shape)) for row, entry in enumerate(column) if entry is not None]
    if not given:
        return None
    first, shape = given[0]
    for row, other in given:
        if other != shape:
            raise ValueError(
                f"row {row}, mode {mode} has shape {other}, but row {first} has {shape}"
            )
    if len(given) < len(column) and shape[0] != shape[1]:
        raise ValueError(f"row {first}, mode {mode} must be square, as another row has None there")
    return shape


def per_mode(matrices: Any, name: str) -> list[Any]:
    """Return the argument `name`, which has a matrix or None for each mode, as a list."""
    is_one_matrix = len(getattr(matrices, "shape", ())) == 2
    if is_one_matrix or isinstance(matrices, KroneckerOperator):
        raise TypeError(
            f"{name}: give a list with one matrix per mode, such as [A, A, A], "
            f"not a {type(matrices).__name__}"
        )
    given = in_order(matrices, name)
    if not given:
        raise ValueError(f"{name}: the list of matrices is empty; give one per mode")
    return given


def require_fit(
    name: str, matrix_shapes: Sequence[tuple[int, ...] | None], shape: tuple[int, ...]
) -> None:
    """Refuse a tensor's `shape` unless each mode's matrices apply to it; None fits any size."""
    if len(shape) != len(matrix_shapes):
        raise ValueError(
            f"the {name} has {len(matrix_shapes)} modes, the tensor {len(shape)}; "
            "give None for a mode with no matrix"
        )
    for mode, (own, size) in enumerate(zip(matrix_shapes, shape, strict=True)):
        if own is not None and own[1] != size:
            raise ValueError(
                f"mode {mode}: the {name}'s matrices are {own[0]} x {own[1]}, "
                f"but the tensor has size {size}"
            )


def as_double_sum(value: TensorLike, name: str, shape: tuple[int, ...] | None = None) -> TuckerSum:
    """Return the argument `name` as a sum in double precision; `shape` is that of b, if known."""
    x = as_tensor(value, name)
    if shape not in (None, x.shape):
        raise ValueError(f"{name} has shape {x.shape}, but b has shape {shape}")
    return TuckerSum([x]).astype(in_double(x.dtype))


def round_one(x: Any, options: Options) -> Tucker:
    """Round with no `RoundoffWarning`: a solver's sums are meant to cancel."""
    return round_quietly([x], options)[0]
