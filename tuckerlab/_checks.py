"""Checks of users' arguments, with messages that name the cause and the way out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from ._resources import require_memory
from .kernels.multilinear import Array

_KEPT = {np.dtype(name) for name in ("float32", "float64", "complex64", "complex128")}


def numeric_array(value: Any, name: str) -> Array:
    """Return `value` as a finite array of single or double precision; integers become double."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first")
    if hasattr(value, "toarray"):
        require_memory(8 * math.prod(value.shape), f"Expanding {name}", "Lower its rank.", copies=2)
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    if array.dtype not in _KEPT:
        kind, size = array.dtype.kind, array.dtype.itemsize
        if kind in "biu":
            array = array.astype(np.float64)
        elif (kind == "f" and size <= 8) or (kind == "c" and size <= 16):
            array = array.astype(np.result_type(array.dtype, np.float32))
        else:
            raise TypeError(
                f"{name} has dtype {array.dtype}; use integers, or real or complex numbers "
                "of single or double precision"
            )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or inf")
    return array


def core_and_factors(core: Any, factors: Any) -> tuple[Array, list[Array]]:
    """Return the arrays of a Tucker tensor, if they are finite and fit each other."""
    array = numeric_array(core, "the core")
    if not np.iterable(factors):
        raise TypeError("factors must be a list with one matrix per mode")
    matrices = [numeric_array(f, f"the factor of mode {k}") for k, f in enumerate(factors)]
    if array.ndim != len(matrices) or not matrices:
        raise ValueError(
            f"the core has {array.ndim} modes and there are {len(matrices)} factors; "
            "give one factor per mode, and at least one mode"
        )
    for mode, (matrix, rank) in enumerate(zip(matrices, array.shape, strict=True)):
        if matrix.ndim != 2 or matrix.shape[1] != rank or matrix.size == 0:
            transposed = matrix.ndim == 2 and matrix.shape[0] == rank > 0
            raise ValueError(
                f"the factor of mode {mode} has shape {matrix.shape}, but the core of shape "
                f"{array.shape} needs a non-empty (n, {rank}) matrix"
                + ("; it looks transposed" if transposed else "")
            )
    return array, matrices


def same_shapes(shapes: list[tuple[int, ...]]) -> None:
    """Refuse terms that differ in shape, naming the first such term and mode."""
    first = shapes[0]
    if shapes.count(first) == len(shapes):
        return
    index, shape = next((i, shape) for i, shape in enumerate(shapes) if shape != first)
    if len(shape) != len(first):
        raise ValueError(f"term {index} has {len(shape)} modes, but term 0 has {len(first)}")
    mode = next(k for k in range(len(first)) if shape[k] != first[k])
    raise ValueError(
        f"term {index} has size {shape[mode]} in mode {mode}, but term 0 has {first[mode]}; "
        f"all terms need one shape, not {shape} and {first}"
    )


def whole_number(value: Any, name: str, least: int) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def non_negative(value: Any, name: str) -> float:
    """Return `value` as a finite float that is not negative."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}")
    return float(value)


def tolerance(tol: Any, dtype: np.dtype[Any]) -> float:
    """Return a relative tolerance that `dtype` can deliver."""
    value, least = non_negative(tol, "tol"), 4 * float(np.finfo(dtype).eps)
    if value >= 1:
        raise ValueError(f"tol is a relative error and must be below 1, not {tol}")
    if 0 < value < least:
        way_out = "convert the input to double precision" if least > 1e-10 else "use tol=0"
        raise ValueError(
            f"tol={tol:g} is beyond the precision of {dtype}; use tol >= {least:.1e}, or {way_out}"
        )
    return value


def rank_limits(max_rank: Any, order: int) -> tuple[int, ...] | None:
    """Return one rank limit per mode, or None."""
    if max_rank is None:
        return None
    limits = max_rank if np.ndim(max_rank) else [max_rank] * order
    if len(limits) != order:
        raise ValueError(f"max_rank has {len(limits)} entries; give one, or {order}: one per mode")
    return tuple(whole_number(limit, "max_rank", 1) for limit in limits)


def weight_vector(weights: Sequence[complex] | Array | None, count: int) -> Array:
    """Return one finite weight per term, in double precision."""
    if weights is None:
        return np.ones(count)
    if not np.ma.isMaskedArray(weights) and np.iterable(weights):
        weights = list(weights)
        for index, weight in enumerate(weights):
            if isinstance(weight, float | complex) and weight - weight != 0:
                raise ValueError(f"weights: the weight of term {index} is NaN or inf")
    array = numeric_array(weights, "weights")
    if array.shape != (count,):
        raise ValueError(
            f"weights has shape {array.shape}, but there are {count} terms; "
            "give one number per term"
        )
    return array.astype(np.result_type(array, np.float64))


def random_state(rng: Any) -> Any:
    """Return `rng` if it can seed a generator, also where the method will not draw from it."""
    if rng is not None and not (isinstance(rng, int) and rng >= 0):
        try:
            np.random.default_rng(rng)
        except (TypeError, ValueError):
            raise TypeError(
                f"rng must be None, a non-negative integer or a numpy Generator, not {rng!r}"
            ) from None
    return rng


def densify(subscripts: Array, values: Array, shape: Sequence[int], name: str) -> Array:
    """Return the array that has `values` at zero-based `subscripts`, if it fits in memory."""
    entries = numeric_array(values, name).ravel()
    needed = math.prod(map(int, shape)) * entries.itemsize
    require_memory(needed, f"Expanding {name}", "Split it into rank-1 terms.", copies=3)
    dense = np.zeros(shape, entries.dtype)
    if entries.size:
        where = np.asarray(subscripts).reshape(len(entries), -1)
        if (
            where.shape[1] != dense.ndim
            or ((where < 0) | (where >= shape) | (where % 1 != 0)).any()
        ):
            raise ValueError(f"{name} has subscripts outside its shape {dense.shape}")
        np.add.at(dense, tuple(where.astype(int).T), entries)
    return dense
