"""Recognise other libraries' tensors by their attributes, so that none has to be imported."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from ._checks import in_order, is_from, numeric_array
from ._parts import checked_entries, checked_term, rank_one_terms, sparse_terms
from .summation.dense import compress
from .summation.terms import Term

_FACTORS = ("factor_matrices", "factors")
_SCALES = ("weights", "weight", "scale", "lmbda")


def is_foreign(value: Any) -> bool:
    """Tell whether `value` stands for one tensor: a pair, or another library's object."""
    if isinstance(value, tuple | list) and not hasattr(value, "factors"):
        return _is_pair(value)
    return _is_factored(value) or is_from(value, "pyttb") or is_from(value, "tensorly")


def foreign_terms(value: Any) -> list[Term]:
    """Return terms that add up to a foreign tensor, or say why it is not understood."""
    if _is_factored(value):
        return _factored_terms(value)
    if isinstance(value, tuple | list) and _is_pair(value):
        return _pair_terms(*value)
    if is_from(value, "pyttb", "tensor"):
        return [compress(numeric_array(value.data, "the tensor"), 0.0, None).term]
    if is_from(value, "pyttb", "sptensor"):
        return sparse_terms(*checked_entries(value.subs, value.vals, value.shape), value.shape)
    if is_from(value, "pyttb", "sumtensor") and value.parts:
        return [term for part in value.parts for term in foreign_terms(part)]
    raise TypeError(
        "expected a Tucker, a (core, factors) or (weights, factors) pair, or a TensorLy or pyttb "
        f"tensor that is Tucker, CP or dense, not {type(value).__name__}; {_dense_advice(value)}"
    )


def _dense_advice(value: Any) -> str:
    if hasattr(value, "to_tensor"):
        return "convert it with Tucker.from_dense(x.to_tensor())"
    return "compress a dense array with Tucker.from_dense"


def _is_pair(value: Any) -> bool:
    """Tell a core with its factors from a list of two terms."""
    if len(value) != 2 or not np.iterable(value[1]) or isinstance(value[1], Mapping):
        return False
    first, second = value
    if is_from(first, "pyttb"):  # a term as well as a core
        return not is_from(second, "pyttb") and all(getattr(f, "ndim", 0) == 2 for f in second)
    if isinstance(value, list) and getattr(first, "shape", 0) == getattr(second, "shape", 1):
        return False  # two dense terms
    if not isinstance(first, list | tuple):
        return first is None or hasattr(first, "__array__") or hasattr(first, "toarray")
    try:
        return np.asarray(first).dtype != object
    except ValueError:  # ragged, as a pair is
        return False


def _pair_terms(first: Any, factors: Any) -> list[Term]:
    """A vector, or None, before several factors is the weights of a CP tensor."""
    factors = in_order(factors, "the factors")
    if first is None or (len(factors) > 1 and np.ndim(first) == 1):
        return rank_one_terms(first, factors)
    return [checked_term(first, factors)]


def _is_factored(value: Any) -> bool:
    has_factors = any(hasattr(value, name) for name in _FACTORS)
    return has_factors and (hasattr(value, "core") or hasattr(value, "weights"))


def _factored_terms(value: Any) -> list[Term]:
    middle = "core" if hasattr(value, "core") else "weights"
    name = next(name for name in _FACTORS if hasattr(value, name))
    if others := _other_data(value, {middle, *_FACTORS}):
        advice = f"if that is no part of the tensor, pass (x.{middle}, x.{name})"
        raise TypeError(
            f"{type(value).__name__} has {others[0]} besides {middle} and {name}, so it is not "
            f"known to be a Tucker or CP tensor; "
            + (_dense_advice(value) if hasattr(value, "to_tensor") else advice)
        )
    core, factors = getattr(value, middle), getattr(value, name)
    if is_from(value, "tensorly"):  # whose arrays may be another backend's
        core, *factors = map(sys.modules["tensorly"].to_numpy, [core, *factors])
    return [checked_term(core, factors)] if middle == "core" else rank_one_terms(core, factors)


def _other_data(value: Any, known: set[str]) -> list[str]:
    """Return the names of further scales and matrices, which may change what `value` means."""
    stored = [getattr(value, listing, ()) for listing in ("__dict__", "__slots__", "_fields")]
    found = []
    for name in sorted({name for names in stored for name in names} - known):
        held = getattr(value, name, None)
        arrays = held if isinstance(held, list | tuple) else [held]
        has_matrix = any(getattr(array, "ndim", 0) > 1 for array in arrays)
        if not name.startswith("_") and held is not None and (has_matrix or name in _SCALES):
            found.append(name)
    return found
