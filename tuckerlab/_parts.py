"""Turn a user's core and factors into a term, or say what is wrong with them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._checks import floating_array, is_finite, numeric_array
from .kernels.multilinear import Array
from .summation.terms import Term, term_from_rows


def checked_term(core: Any, factors: Any) -> Term:
    """Return a copy of the arrays in one dtype, if they are finite and fit each other."""
    array = floating_array(core, "the core")
    if not np.iterable(factors):
        raise TypeError("factors must be a list with one matrix per mode")
    matrices = [floating_array(f, f"the factor of mode {k}") for k, f in enumerate(factors)]
    _check_sizes(array, matrices)
    array = np.array(array, np.result_type(array, *matrices), order="C")
    term = term_from_rows(array, [matrix.T for matrix in matrices])
    if not (is_finite(array) and is_finite(term.columns)):  # one look at all modes, then which
        numeric_array(array, "the core")
        for mode, matrix in enumerate(matrices):
            numeric_array(matrix, f"the factor of mode {mode}")
    return term


def _check_sizes(array: Array, matrices: list[Array]) -> None:
    if array.ndim != len(matrices) or not matrices:
        raise ValueError(
            f"the core has {array.ndim} modes and there are {len(matrices)} factors; "
            "give one factor per mode, and at least one mode"
        )
    for mode, (matrix, rank) in enumerate(zip(matrices, array.shape)):
        if matrix.ndim != 2 or matrix.shape[1] != rank or matrix.size == 0:
            transposed = matrix.ndim == 2 and matrix.shape[0] == rank > 0
            raise ValueError(
                f"the factor of mode {mode} has shape {matrix.shape}, but the core of shape "
                f"{array.shape} needs a non-empty (n, {rank}) matrix"
                + ("; it looks transposed" if transposed else "")
            )
