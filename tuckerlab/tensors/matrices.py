"""What can stand for a matrix along a mode, adapted once: to an array or to an operator.

An *operator* has a `shape`, and a `matvec` or a `matmat`. LU factors and functions become one.
"""

import math
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import SuperLU

from .._support import Array, DType, in_double
from .._support.checks import PRECISION, floating_array, numeric_array
from .._support.indexing import distinct_modes, require_one_each
from .._support.threads import on_one_blas_thread
from ..kernels.multilinear import divide, frobenius
from .entries import block, peak

# A function may be this far from linear, as an iterative solver is, relative to what it changes.
_NONLINEAR = 1e-4
_ROUNDINGS = 100  # Applying a function may cost this many ε.


class ColumnMap(NamedTuple):
    """An operator that is given by a function of many columns."""

    matmat: Callable[[Array], Array]
    shape: tuple[int, ...]
    dtype: DType  # of what it returns
    takes: DType


def is_list_of_maps(value: Any) -> bool:
    """Tell a list of matrices or functions from one matrix that is given as a list of rows."""
    if not isinstance(value, list | tuple):
        return len(getattr(value, "shape", ())) == 3
    return not value or any(
        own is None or callable(own) or is_operator(own) or np.ndim(own) > 1 for own in value
    )


def by_mode(value: Any, mode: Any, order: int) -> dict[int, Any]:
    """Return by their modes the maps that the arguments of `ttm` give, as they were given."""
    modes = distinct_modes(mode, order, "mode")
    if isinstance(mode, Integral) or not is_list_of_maps(value):
        return dict.fromkeys(modes, value)
    require_one_each(given := list(value), "matrices", modes, mode)
    return {k: own for k, own in zip(modes, given) if own is not None}


def is_operator(value: Any) -> bool:
    """Tell whether `value` is a `LinearOperator`, has what SciPy needs to make one, or is ours."""
    return isinstance(value, ColumnMap) or (hasattr(value, "matvec") and hasattr(value, "shape"))


def as_matrix(value: Any, name: str) -> Any:
    """Return an array, a sparse matrix or an operator."""
    if isinstance(value, SuperLU):
        # A trial solve shows the dtype. Asking `value.U` for it would copy that whole factor.
        dtype = value.solve(np.zeros(value.shape[0], np.float32)).dtype
        return ColumnMap(partial(_solve, value), value.shape, dtype, dtype)
    is_ready = type(value) is np.ndarray and value.dtype.kind in "biufc"
    if not (is_ready or scipy.sparse.issparse(value) or is_operator(value)):
        value = floating_array(value, name)
    if len(value.shape) != 2 or 0 in value.shape:
        raise ValueError(f"{name} has shape {value.shape}; give a matrix with rows and columns")
    return value


def _solve(factors: SuperLU, columns: Array) -> Array:
    # SuperLU works on blocks that are too small to gain from threads.
    return on_one_blas_thread(lambda: factors.solve(columns))


def matrix_along(value: Any, x: Any, mode: int, word: str = "mode") -> Any:
    """Do what `as_matrix` does for a mode of x, where a function of columns will do too."""
    if not hasattr(value, "shape"):
        if callable(value):
            return _try_function(value, x, mode)
        if not np.ndim(value):
            kind = type(value).__name__
            raise ValueError(f"ttm takes matrices, operators or functions, not a {kind}")
    matrix = as_matrix(value, f"the matrix of {word} {mode}")
    if matrix.shape[1] != x.shape[mode]:
        raise ValueError(
            f"{word} {mode} has size {x.shape[mode]}, so the matrix needs that many columns; "
            f"its shape is {matrix.shape}"
        )
    return matrix


def apply_matrix(matrix: Any, factor: Array) -> Array:
    """Return ``matrix @ factor``, and leave `factor` as it is."""
    if not is_operator(matrix):
        return matrix @ factor
    takes = np.dtype(getattr(matrix, "takes", getattr(matrix, "dtype", None)))
    if takes.kind == "c":
        factor = factor.astype(np.result_type(factor, np.complex64))
    elif factor.dtype.kind == "c":  # A real operator, such as an LU solve, may refuse these.
        return apply_matrix(matrix, factor.real) + 1j * apply_matrix(matrix, factor.imag)
    try:
        return _apply_operator(matrix, factor)
    except TypeError:  # An LU solve in single precision refuses double vectors.
        if takes.kind not in "fc" or takes == factor.dtype:
            raise
        return _apply_operator(matrix, factor.astype(takes))


def _apply_operator(operator: Any, factor: Array) -> Array:
    """An operator may work in place or reuse its output, so both are copied."""
    if isinstance(operator, ColumnMap) or _has_own_matmat(operator, factor[:, :0]):
        product = np.array(operator.matmat(factor.copy("K")))
    else:
        product = np.array([np.array(operator.matvec(c.copy())).ravel() for c in factor.T]).T
    if product.shape != (operator.shape[0], factor.shape[1]):
        raise ValueError(
            f"an operator of shape {operator.shape} turned {factor.shape[1]} vectors into an "
            f"array of shape {product.shape}; correct its shape, matvec or matmat"
        )
    return product


def _has_own_matmat(operator: Any, no_columns: Array) -> bool:
    """Tell whether an operator was given a `matmat`, and not only SciPy's stand-in for one.

    The stand-in can pass (n, 1) arrays to `matvec`, and one that was written for 1-D vectors can be
    silently wrong on those. It stacks its results, so it fails where there are none.
    """
    try:
        return bool(operator.matmat(no_columns.copy()).shape == (operator.shape[0], 0))
    except Exception:  # Going column by column is always right.
        return False


def _try_function(function: Callable[[Array], Any], x: Any, mode: int) -> ColumnMap:
    """Return a linear function of columns as an operator. A trial finds its shape and its dtype.

    The function is applied to factors and not to fibres. So one that is not linear, or that works
    along the rows, as SciPy's transforms do by default, would give a wrong tensor of the right
    shape. The trial catches these, on random columns and on fibres of the tensor.
    """

    def call(columns: Array) -> Array:
        return floating_array(function(columns.copy("K")), "the function's result").copy("K")

    def at_unit_scale(columns: Array) -> Array:
        scales = _column_scales(columns)
        return call(divide(columns, scales)) * scales

    mix = np.array([0.6, -1.3j if x.dtype.kind == "c" else -1.3])
    trial = _trial_columns(x, mode, mix).astype(x.dtype)
    image = numeric_array(call(trial), "the function's result for random columns")
    if image.ndim != 2 or image.shape[1] != trial.shape[1] or not image.size:
        raise ValueError(
            f"the function turned a trial of shape {trial.shape} into shape {image.shape}; it "
            "must map each column to a column, so give a transform axis=0"
        )
    # Try again beyond the largest entry, and with the other sign. A power of two is exact.
    limit = np.finfo(x.dtype).maxexp * 3 // 4
    scale = -(2.0 ** min(max(math.frexp(peak(x))[1] + 2, -limit), limit))
    with np.errstate(all="ignore"):
        if _is_linear(trial, image, call(scale * trial) / scale, mix):
            return ColumnMap(at_unit_scale, (len(image), len(trial)), image.dtype, x.dtype)
    advice = ". irfft is linear only over the reals: use fft and ifft, then .real"
    raise ValueError(
        f"the function is not linear on each column of a {x.dtype} array. Give a transform "
        "axis=0, leave boundary values out, and give an iterative solver a tight tolerance. For "
        f"a function of entries, use elementwise{advice if x.dtype.kind == 'c' else ''}"
    )


def _trial_columns(x: Any, mode: int, mix: Array) -> Array:
    """Return two random columns and their `mix`, the same for two fibres, and a column of zeros."""
    rng = np.random.default_rng(0)
    points = rng.integers(x.shape, size=(2, x.ndim)).tolist()
    fibres = np.transpose([block(x, (*at[:mode], slice(None), *at[mode + 1 :])) for at in points])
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
