"""Checks of axes, indices and broadcast arrays, by NumPy's rules."""

from __future__ import annotations

import math
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np

from ._checks import in_order, numeric_array
from .kernels.multilinear import Array


def one_mode(axis: Any, order: int, name: str = "axis") -> int:
    """Return a mode from 0 up; a negative one counts from the end."""
    if type(axis) is not int and (isinstance(axis, bool) or not isinstance(axis, Integral)):
        raise TypeError(f"{name} must be an integer, not {axis!r}")
    if not -order <= int(axis) < order:
        raise np.exceptions.AxisError(
            f"{name} {axis} is out of bounds for a tensor with {order} modes, 0 to {order - 1}"
        )
    return int(axis) % order


def distinct_modes(axes: Any, order: int, name: str = "axis") -> list[int]:
    """Return one mode or several, none of them twice; None stands for all."""
    if axes is None:
        return list(range(order))
    given = in_order(axes, name) if np.iterable(axes) else [axes]
    modes = [one_mode(axis, order, name) for axis in given]
    if len(set(modes)) < len(modes):
        raise ValueError(f"{name} is repeated in {tuple(given)}; give each mode once")
    return modes


def integers(values: Any, name: str) -> Array:
    """Return an array of indices."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} is not a rectangular array of integers") from None
    if array.size and array.dtype.kind not in "iu":
        advice = "; np.flatnonzero or np.argwhere converts a mask" * (array.dtype.kind == "b")
        raise TypeError(f"{name} must be integers, not {array.dtype}{advice}")
    return array if array.size else array.astype(np.intp)


def require_within(indices: Array, size: int, mode: int) -> None:
    """Refuse an index that is not in a mode of this size, from either end."""
    for index in (int(indices.min()), int(indices.max())) if indices.size else ():
        if not -size <= index < size:
            raise IndexError(f"index {index} is out of bounds for mode {mode}, of size {size}")


def as_floats(value: Any, name: str) -> Array:
    """Return a finite array; integers get the least precision that NumPy would promote them to."""
    array = numeric_array(value, name)
    if array is not value and isinstance(value, np.ndarray) and value.dtype.kind in "biu":
        return array.astype(np.promote_types(value.dtype, np.float32))
    return array


def vector_for(value: Any, size: int, mode: int) -> Array:
    """Return a finite vector with one entry per slice of a mode."""
    vector = as_floats(value, f"the vector for mode {mode}")
    if vector.shape != (size,):
        raise ValueError(
            f"mode {mode} has size {size}, so its vector needs shape ({size},), not {vector.shape}"
        )
    return vector


def is_array(value: Any) -> bool:
    """Tell whether `value` is meant as an array of numbers. For np.matrix, ``*`` means ``@``."""
    if isinstance(value, (np.ndarray, np.generic)):
        return value.dtype.kind in "biufc" and not isinstance(value, np.matrix)
    return isinstance(value, list | tuple | range)


@lru_cache(maxsize=256)
def along_one_mode(given: tuple[int, ...], shape: tuple[int, ...]) -> int:
    """Return the mode along which an array of the `given` shape varies, when it meets `shape`."""
    missing = len(shape) - len(given)
    if missing < 0:
        raise ValueError(f"an array of shape {given} has more axes than the tensor, {shape}")
    varying = [missing + axis for axis, size in enumerate(given) if size != 1]
    if len(varying) > 1:
        raise ValueError(
            f"an array of shape {given} varies along modes {varying[0]} and {varying[1]}, "
            "but may vary along only one. Use an array per mode, as np.meshgrid(..., sparse=True) "
            "gives, or compress it with Tucker.from_dense"
        )
    mode, size = varying[0] if varying else 0, math.prod(given)
    if not size or (size != shape[mode] and 1 not in (size, shape[mode])):
        raise ValueError(
            f"an array of shape {given} meets mode {mode} of the tensor, of shape {shape}, "
            "and does not match it. As in NumPy, its last axis is the last mode: for another, "
            "add axes, as in a[:, None]"
        )
    return mode
