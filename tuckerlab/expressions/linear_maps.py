"""What can stand for a matrix along a mode: arrays, operators, LU factors and linear functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, SuperLU

from .._support import Array
from .._support.checks import PRECISION, floating_array, numeric_array
from .._support.threads import on_one_blas_thread
from ..kernels.multilinear import divide, frobenius
from ..summation.terms import Sum, in_double
from .entries import bound_entries, evaluate_block

# A function may be this far from linear, as an iterative solver is, relative to what it changes.
_NONLINEAR = 1e-4
_ROUNDINGS = 100  # Applying a function may cost this many ε.
_GIVEN_MATMAT = "_CustomLinearOperator__matmat_impl"


def check_matrix(matrix: Any, expression: Sum, mode: int) -> Any:
    """Return an array, an operator or a function of columns as a matrix that fits a mode."""
    size = expression.shape[mode]
    if not hasattr(matrix, "shape"):
        if callable(matrix):
            return _ColumnFunction(matrix, expression, mode)
        if not np.ndim(matrix):
            raise ValueError(
                f"ttm takes matrices, operators or functions, not a {type(matrix).__name__}"
            )
    if isinstance(matrix, SuperLU):
        matrix = inverse_operator(matrix)
    elif np.ma.isMaskedArray(matrix) or not (hasattr(matrix, "__matmul__") or is_operator(matrix)):
        matrix = floating_array(matrix, f"the matrix of mode {mode}")
    if len(matrix.shape) != 2 or matrix.shape[1] != size:
        raise ValueError(
            f"mode {mode} has size {size}, so the matrix needs that many columns; "
            f"its shape is {matrix.shape}"
        )
    return matrix


class _ColumnFunction:
    """A linear function of columns as a matrix. A trial finds its `shape` and its `dtype`.

    The function is applied to factors and not to fibres. So one that is not linear, or that works
    along the rows, as SciPy's transforms do by default, would give a wrong tensor of the right
    shape. The trial catches these, on random columns and on fibres of the tensor.
    """

    def __init__(self, function: Callable[[Array], Any], expression: Sum, mode: int) -> None:
        self.function = function
        self._trial_dtype = dtype = expression.dtype
        mix = np.array([0.6, -1.3j if dtype.kind == "c" else -1.3])
        trial = _trial_columns(expression, mode, mix).astype(dtype)
        image = numeric_array(self._call(trial), "the function's result for random columns")
        if image.ndim != 2 or image.shape[1] != trial.shape[1] or not image.size:
            raise ValueError(
                f"the function turned a trial of shape {trial.shape} into shape {image.shape}; it "
                "must map each column to a column, so give a transform axis=0"
            )
        self.shape, self.dtype = (len(image), len(trial)), image.dtype

        # Try again beyond the largest entry, and with the other sign. A power of two is exact.
        exponent = math.frexp(bound_entries(expression))[1] + 2
        limit = np.finfo(dtype).maxexp * 3 // 4
        scale = -(2.0 ** min(max(exponent, -limit), limit))
        with np.errstate(all="ignore"):
            rescaled = self._call(scale * trial) / scale
            is_linear = _is_linear(trial, image, rescaled, mix)
        if not is_linear:
            message = (
                f"the function is not linear on each column of a {dtype} array. Give a transform "
                "axis=0, leave boundary values out, and give an iterative solver a tight "
                "tolerance. For a function of entries, use elementwise"
            )
            if dtype.kind == "c":
                message += ". irfft is linear only over the reals: use fft and ifft, then .real"
            raise ValueError(message)

    def __matmul__(self, columns: Array) -> Array:
        """Apply the function at the scale of the trial, whatever the scale of the factor."""
        scales = _column_scales(columns)
        try:
            return self._call(divide(columns, scales)) * scales
        except TypeError:  # An LU solve in single precision refuses double vectors.
            return self._call(divide(columns, scales).astype(self._trial_dtype)) * scales

    def _call(self, columns: Array) -> Array:
        """The function may work in place or reuse its output, so both are copied."""
        return floating_array(self.function(columns.copy("K")), "the function's result").copy("K")


def _trial_columns(expression: Sum, mode: int, mix: Array) -> Array:
    """Return two random columns and their `mix`, the same for two fibres, and a column of zeros."""
    rng, shape = np.random.default_rng(0), expression.shape
    points = rng.integers(shape, size=(2, len(shape))).tolist()
    keys = [(*point[:mode], slice(None), *point[mode + 1 :]) for point in points]
    fibres = np.transpose([evaluate_block(expression, key) for key in keys])
    pairs = rng.standard_normal(fibres.shape), divide(fibres, _column_scales(fibres))
    triples = [np.column_stack([pair, pair @ mix]) for pair in pairs]
    return np.column_stack([*triples, np.zeros(len(fibres))])


def _is_linear(trial: Array, image: Array, rescaled: Array, mix: Array) -> bool:
    """Tell whether the `image` of the `_trial_columns` mixes to their image at another scale."""
    eps = max(PRECISION[trial.dtype], PRECISION[image.dtype])
    image = image.astype(in_double(image.dtype))
    roundoff = _ROUNDINGS * eps * frobenius(image)
    for triple in slice(3), slice(3, 6):
        before, after = trial[:, triple], image[:, triple]
        change = frobenius(after)
        if after.shape == before.shape:  # A small time step is mostly the identity.
            change = min(change, frobenius(after - before))
        defect = frobenius(after[:, :2] @ mix - rescaled[:, triple][:, 2])
        if not defect <= _NONLINEAR * change + roundoff:
            return False
    return not image[:, -1].any()


def _column_scales(columns: Array) -> Array:
    """Return the power of two that is just below each column's largest entry."""
    peaks = abs(columns).max(axis=0)
    return np.ldexp(np.ones_like(peaks), np.frexp(peaks)[1] - 1)


def inverse_operator(factors: SuperLU) -> LinearOperator:
    """Return the operator that solves with LU factors."""

    def solve(columns: Any) -> Any:
        # SuperLU works on blocks that are too small to gain from threads.
        return on_one_blas_thread(lambda: factors.solve(columns))

    # A trial solve shows the dtype. Asking `factors.U` for it would copy that whole factor.
    dtype = solve(np.zeros(factors.shape[0], np.float32)).dtype
    return LinearOperator(factors.shape, solve, matmat=solve, dtype=dtype)


def is_operator(value: Any) -> bool:
    """Tell whether `value` is a `LinearOperator`, or has what SciPy needs to make one."""
    return hasattr(value, "matvec") and hasattr(value, "shape")


def may_work_in_single(matrix: Any) -> bool:
    """Tell whether it is an operator or a function of single precision, whose digits are few."""
    is_opaque = is_operator(matrix) or isinstance(matrix, _ColumnFunction)
    return is_opaque and np.dtype(getattr(matrix, "dtype", None)).char in "fF"


def apply_matrix(matrix: Any, factor: Array) -> Any:
    """Return ``matrix @ factor``, and leave `factor` as it is."""
    if not is_operator(matrix):
        return matrix @ factor
    dtype = np.dtype(getattr(matrix, "dtype", None))
    if dtype.kind == "c":
        factor = factor.astype(np.result_type(factor, np.complex64))
    elif factor.dtype.kind == "c":  # A real operator, such as an LU solve, may refuse these.
        return apply_matrix(matrix, factor.real) + 1j * apply_matrix(matrix, factor.imag)
    try:
        return _apply_operator(matrix, factor)
    except TypeError:  # An LU solve in single precision refuses double vectors.
        if dtype.kind not in "fc" or dtype == factor.dtype:
            raise
        return _apply_operator(matrix, factor.astype(dtype))


def _apply_operator(operator: Any, factor: Array) -> Array:
    """An operator may work in place or reuse its output, so both are copied."""
    if _has_own_matmat(operator):
        product = np.array(operator.matmat(factor.copy("K")))
    else:
        product = np.array([np.array(operator.matvec(c.copy())).ravel() for c in factor.T]).T
    if product.shape != (operator.shape[0], factor.shape[1]):
        raise ValueError(
            f"an operator of shape {operator.shape} turned {factor.shape[1]} vectors into an "
            f"array of shape {product.shape}; correct its shape, matvec or matmat"
        )
    return product


def _has_own_matmat(operator: Any) -> bool:
    """Tell whether an operator was given a `matmat`, and not only SciPy's stand-in for one.

    The stand-in passes (n, 1) arrays to `matvec`, and a `matvec` that was written for 1-D vectors
    can be silently wrong on those. SciPy has no public way to ask. So this reads its attribute if
    that is there, and otherwise the operator is applied column by column, which is always right.
    """
    if not isinstance(operator, LinearOperator):
        return False
    if type(operator).__module__.startswith("scipy"):
        wraps_matrix = type(operator).__name__ == "MatrixLinearOperator"
        return wraps_matrix or getattr(operator, _GIVEN_MATMAT, None) is not None
    # SciPy documents `_matmat` as the method that a subclass overrides.
    return type(operator)._matmat is not LinearOperator._matmat
