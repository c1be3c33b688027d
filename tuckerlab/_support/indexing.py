"""Checks of axes, indices and broadcast arrays, by NumPy's rules."""

import math
from collections.abc import Callable
from functools import lru_cache
from numbers import Integral
from types import EllipsisType
from typing import Any

import numpy as np

from . import Array
from .checks import in_order, is_tensor, numeric_array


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


def require_one_each(given: list[Any], name: str, modes: list[int], named: Any) -> None:
    """Refuse a list that has no item for each mode. `named` is how the user gave the modes."""
    if len(given) != len(modes):
        advice = "give one for each" + (", or name the modes" if named is None else "")
        raise ValueError(f"there are {len(given)} {name} for {len(modes)} modes; {advice}")


def integers(values: Any, name: str) -> Array:
    """Return an array of indices."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} is not a rectangular array of integers") from None
    if array.size and array.dtype.kind not in "iu":
        advice = "; np.flatnonzero or np.argwhere converts a mask" * (array.dtype.kind == "b")
        raise TypeError(f"{name} must be integers that index the tensor, not {array.dtype}{advice}")
    return array if array.size else array.astype(np.intp)


def require_within(indices: Array, size: int, mode: int) -> None:
    """Refuse an index that is not in a mode of this size, from either end."""
    for index in (int(indices.min()), int(indices.max())) if indices.size else ():
        if not -size <= index < size:
            raise IndexError(f"index {index} is out of bounds for mode {mode}, of size {size}")


def points_within(points: Any, shape: tuple[int, ...]) -> Array:
    """Return a row of indices for each of some entries."""
    indices = integers(points, "points")
    if indices.shape == (0,):
        return indices.reshape(0, len(shape))
    if indices.ndim != 2 or indices.shape[1] != len(shape):
        raise ValueError(
            f"points has shape {indices.shape}, but needs (m, {len(shape)}): a row of indices "
            "for each entry"
        )
    for mode, size in enumerate(shape):
        require_within(indices[:, mode], size, mode)
    return indices


def per_mode(key: Any, shape: tuple[int, ...]) -> tuple[list[Any], list[int]]:
    """Return what ``x[key]`` selects in each mode, as a slice or a vector, and the result's shape.

    The shape is NumPy's. A key is refused if NumPy would give no block in the order of the modes.
    """
    key = key if isinstance(key, tuple) else (key,)
    dots = [at for at, index in enumerate(key) if index is Ellipsis]
    missing = len(shape) - len(key) + len(dots)
    if len(dots) > 1 or missing < 0 or any(index is None for index in key):
        raise IndexError(
            f"give at most one index for each of the {len(shape)} modes, and add no axis; for a "
            "function that expects an array, such as a plot, pass x.to_dense()"
        )
    at = dots[0] if dots else len(key)
    given = [*key[:at], *[slice(None)] * missing, *key[at + 1 :]]
    indices = [_index(index, size, mode) for mode, (index, size) in enumerate(zip(given, shape))]
    sliced = [mode for mode, index in enumerate(indices) if isinstance(index, slice)]
    arrays = {mode: index.shape for mode, index in enumerate(indices) if mode not in sliced}

    # NumPy puts the axes of all arrays in their place if they are neighbours, and otherwise first.
    places = [at for at, index in enumerate(key) if not isinstance(index, slice | EllipsisType)]
    before = min(arrays) if places and places[-1] - places[0] < len(places) else 0
    varying = [axis for own in arrays.values() for axis in range(-len(own), 0) if own[axis] != 1]
    is_moved = any(before <= k < mode for k in sliced for mode, own in arrays.items() if own)
    if is_moved or varying != sorted(set(varying)):
        raise IndexError(
            "NumPy would pair these indices up, or move their axis to the front. For entries at a "
            "list of points, use x.entries(points). For a block, use np.ix_, as in "
            "x[np.ix_(rows, range(n), columns)]"
        )
    sizes = [len(range(shape[mode])[indices[mode]]) for mode in sliced]
    sizes[before:before] = np.broadcast_shapes(*arrays.values())
    return [index if isinstance(index, slice) else index.ravel() for index in indices], sizes


def _index(index: Any, size: int, mode: int) -> Any:
    """Return a slice as it is, and anything else as an array of integers."""
    if isinstance(index, slice):
        return index
    array = np.asarray(index, object if is_tensor(index) else None)
    if array.dtype.kind == "b":
        if array.shape != (size,):
            raise IndexError(
                f"mode {mode}: a mask needs shape ({size},), not {array.shape}; for one of the "
                "whole tensor, use x.entries(np.argwhere(mask))"
            )
        return np.flatnonzero(array)
    if array.size and array.dtype.kind not in "iu":
        raise IndexError(f"mode {mode}: give an integer, a slice or a list of integers")
    require_within(array, size, mode)
    return array.astype(np.intp)


def as_floats(value: Any, name: str, convert: Callable[..., Array] = numeric_array) -> Array:
    """Return a finite array; integers get the least precision that NumPy would promote them to."""
    array = convert(value, name)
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
    if hasattr(value, "__array__") and not is_tensor(value):  # such as a pandas Series
        return is_array(np.asarray(value))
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
