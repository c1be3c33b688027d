"""Recognise other libraries' tensors by their attributes, so that none has to be imported."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import numpy as np

from ._checks import densify, numeric_array
from .summation.terms import Term, layout_of


class Parts(NamedTuple):
    """A Tucker core, or with `is_cp` the weights of a CP tensor, and the factors."""

    core: Any
    factors: Any
    is_cp: bool = False


def parts_of(value: Any) -> Parts | None:
    """Take apart a pair, or a TensorLy or pyttb tensor; return None for anything else."""
    if isinstance(value, tuple | list):
        is_pair = len(value) == 2 and _is_numeric(value[0]) and np.iterable(value[1])
        return Parts(value[0], value[1]) if is_pair else None
    factors = getattr(value, "factor_matrices", getattr(value, "factors", None))
    is_cp = not hasattr(value, "core")
    if factors is None or (is_cp and not hasattr(value, "weights")):
        return None
    core = value.weights if is_cp else value.core
    if type(value).__module__.startswith("tensorly"):  # whose arrays may be another backend's
        core, *factors = map(sys.modules["tensorly"].to_numpy, [core, *factors])
    elif hasattr(core, "subs"):
        core = densify(core.subs, core.vals, core.shape, "the sparse core")
    elif type(core).__module__.startswith("pyttb"):
        core = core.data
    return Parts(core, factors, is_cp)


def _is_numeric(value: Any) -> bool:
    """Tell a core from a term: a list of two terms has the same length as a pair."""
    if not isinstance(value, list | tuple):
        return hasattr(value, "__array__") or hasattr(value, "toarray")
    try:
        return np.asarray(value).dtype != object
    except ValueError:  # ragged, as a pair is
        return False


def rank_one_terms(weights: Any, factors: Any) -> list[Term]:
    """Return the components of a CP tensor."""
    scales = numeric_array(weights, "the CP weights").ravel()
    matrices = [numeric_array(f, f"the factor of mode {k}") for k, f in enumerate(factors)]
    if not matrices or not scales.size:
        raise ValueError("the CP tensor is empty")
    for mode, matrix in enumerate(matrices):
        if matrix.ndim != 2 or matrix.shape[1] != len(scales) or not matrix.size:
            raise ValueError(
                f"the factor of mode {mode} has shape {matrix.shape}, "
                f"but {len(scales)} CP weights need a non-empty (n, {len(scales)}) matrix"
            )
    dtype = np.result_type(scales, *matrices)
    cores = scales.astype(dtype).reshape(-1, *[1] * len(matrices))
    columns = np.ascontiguousarray(np.concatenate(matrices, dtype=dtype).T)
    layout = layout_of(tuple(map(len, matrices)), cores.shape[1:])
    return [Term(core, own, layout) for core, own in zip(cores, columns, strict=True)]
