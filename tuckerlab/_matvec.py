"""Apply a matrix, or an operator that SciPy's solvers would take, to the columns of a factor."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .kernels.multilinear import Array


def is_operator(value: Any) -> bool:
    """Tell whether `value` is a `LinearOperator`, or has what SciPy needs to make one."""
    return hasattr(value, "matvec") and hasattr(value, "shape")


def applied(matrix: Any, factor: Array) -> Any:
    """Return ``matrix @ factor``, and leave `factor` as it is."""
    if not is_operator(matrix):
        return matrix @ factor
    dtype = np.dtype(getattr(matrix, "dtype", None))
    if dtype.kind == "c":
        factor = factor.astype(np.result_type(factor, np.complex64))
    elif factor.dtype.kind == "c":  # a real operator, such as an LU solve, may refuse these
        return applied(matrix, factor.real) + 1j * applied(matrix, factor.imag)
    try:
        return _product(matrix, factor)
    except TypeError:  # an LU solve in single precision refuses double vectors
        if dtype.kind not in "fc" or dtype == factor.dtype:
            raise
        return _product(matrix, factor.astype(dtype))


def _product(operator: Any, factor: Array) -> Array:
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
    """SciPy's stand-in passes (n, 1) arrays to `matvec`, which its solvers never do.

    A `matvec` written for 1-D vectors can be silently wrong on those. SciPy has no public way to
    ask, so whatever is not recognised here goes column by column.
    """
    if not isinstance(operator, LinearOperator):
        return False
    if type(operator).__module__.startswith("scipy"):
        wraps_matrix = type(operator).__name__ == "MatrixLinearOperator"
        given = getattr(operator, "_CustomLinearOperator__matmat_impl", None)
        return wraps_matrix or given is not None
    return type(operator)._matmat is not LinearOperator._matmat  # the hook for subclasses
