"""Turn a user's core and factors into a term, or say what is wrong with them."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ._checks import floating_array, is_finite, numeric_array
from .summation.terms import Layout, Term, layout_of


def checked_term(core: Any, factors: Any) -> Term:
    """Return a copy of the arrays in one dtype, if they are finite and fit each other."""
    array = floating_array(core, "the core")
    if not np.iterable(factors):
        raise TypeError("factors must be a list with one matrix per mode")
    matrices, dtype = list(factors), array.dtype
    for mode, matrix in enumerate(matrices):
        if type(matrix) is not np.ndarray or matrix.dtype is not dtype:
            matrices[mode] = floating_array(matrix, f"the factor of mode {mode}")
            dtype = np.result_type(dtype, matrices[mode])
    layout = _checked_layout(array.shape, tuple([matrix.shape for matrix in matrices]))
    columns = np.concatenate([matrix.ravel("F") for matrix in matrices], dtype=dtype)
    if not (is_finite(array) and is_finite(columns)):  # one look at all modes, then which
        numeric_array(array, "the core")
        for mode, matrix in enumerate(matrices):
            numeric_array(matrix, f"the factor of mode {mode}")
    return Term(array.astype(dtype, "C"), columns, layout)


@lru_cache(maxsize=4096)
def _checked_layout(ranks: tuple[int, ...], shapes: tuple[tuple[int, ...], ...]) -> Layout:
    if len(ranks) != len(shapes) or not shapes:
        raise ValueError(
            f"the core has {len(ranks)} modes and there are {len(shapes)} factors; "
            "give one factor per mode, and at least one mode"
        )
    for mode, (shape, rank) in enumerate(zip(shapes, ranks, strict=True)):
        if len(shape) != 2 or shape[1] != rank or 0 in shape:
            transposed = len(shape) == 2 and shape[0] == rank > 0
            raise ValueError(
                f"the factor of mode {mode} has shape {shape}, but the core of shape "
                f"{ranks} needs a non-empty (n, {rank}) matrix"
                + ("; it looks transposed" if transposed else "")
            )
    return layout_of(tuple(shape[0] for shape in shapes), ranks)
