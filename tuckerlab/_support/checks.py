"""Checks of users' arguments, with messages that name the cause and the way out."""

import cmath
import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Number, Real
from typing import Any

import numpy as np

from . import Array
from .memory import TooLargeError, require_memory

# The types that a tensor may have, and their ε.
PRECISION = {np.dtype(name): float(np.finfo(name).eps) for name in ("f4", "f8", "c8", "c16")}
_MOST_NEW_TERMS = 100_000  # One operation may add this many terms to a sum.


def numeric_array(value: Any, name: str) -> Array:
    """Return `value` as a finite array of single or double precision; integers become double."""
    array = floating_array(value, name)
    if not is_finite(array):
        raise ValueError(f"{name} contains NaN or inf")
    return array


def is_finite(array: Array) -> bool:
    """Tell whether no entry is NaN or inf. On a small array, a search of its bytes beats `all`."""
    return 0 not in np.isfinite(array).tobytes("A")


def floating_array(value: Any, name: str) -> Array:
    """Do what `numeric_array` does, but leave it to the caller to look for NaN and inf."""
    if type(value) is np.ndarray and value.dtype in PRECISION:
        return value
    if type(value) is not list:
        value = _unwrap(value, name)
    try:
        array = np.asanyarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    if np.ma.is_masked(array) or _holds_mask(value):
        raise ValueError(f"{name} has masked entries; fill them first")
    array = np.asarray(array)
    if array.dtype not in PRECISION:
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
    return array


def _holds_mask(value: Any) -> bool:
    """Tell whether a list holds an array with masked entries, whose mask NumPy would drop."""
    if not isinstance(value, list | tuple) or (value and isinstance(value[0], Number)):
        return False
    return any(
        _holds_mask(item)
        if isinstance(item, list | tuple)
        else np.ma.is_masked(np.asanyarray(item))
        for item in value
    )


def _unwrap(value: Any, name: str) -> Any:
    """Expand a sparse or pyttb array, and refuse what NumPy would misread."""
    if is_from(value, "pyttb", "tensor"):
        value = value.data
    elif hasattr(value, "toarray") or (is_from(value, "pyttb") and hasattr(value, "full")):
        needed = 8 * math.prod(map(int, value.shape))
        require_memory(needed, f"Expanding {name}", "Use a smaller one.", copies=2)
        value = value.toarray() if hasattr(value, "toarray") else value.full().data
    elif isinstance(value, Mapping | set | frozenset):  # NumPy would take a mapping's keys.
        raise TypeError(f"{name} must be an array of numbers, not a {type(value).__name__}")
    elif is_tensor(value):
        raise TypeError(f"{name} must be an array, not a compressed tensor; pass x.to_dense()")
    return value


def is_from(value: Any, package: str, name: str | None = None) -> bool:
    """Tell whether `value` is of a class of `package`, or of the one with this `name`."""
    return any(
        kind.__module__.partition(".")[0] == package and name in (None, kind.__name__)
        for kind in type(value).__mro__
    )


def is_tensor(value: Any) -> bool:
    """Tell whether `value` is one of our tensors, sums, products or arrays."""
    return hasattr(value, "to_dense") and is_from(value, "tuckerlab")


def in_order(values: Any, name: str) -> list[Any]:
    """Return the items of a container whose order has a meaning."""
    if type(values) is list:
        return values.copy()
    if isinstance(values, Mapping | set | frozenset | str | bytes | bytearray):
        raise TypeError(f"{name} must be a list in the right order, not a {type(values).__name__}")
    if not np.iterable(values):
        raise TypeError(f"{name} must be a list, not {type(values).__name__}")
    return list(values)


def require_same_shapes(shapes: list[tuple[int, ...]], names: Sequence[Any] = ()) -> None:
    """Refuse terms that differ in shape, naming the first such term and mode."""
    first = shapes[0]
    if shapes.count(first) == len(shapes):
        return
    index, shape = next((i, shape) for i, shape in enumerate(shapes) if shape != first)
    other, model = (names[index], names[0]) if names else (f"term {index}", "term 0")
    if len(shape) != len(first):
        raise ValueError(f"{other} has {len(shape)} modes, but {model} has {len(first)}")
    mode = next(k for k in range(len(first)) if shape[k] != first[k])
    raise ValueError(
        f"{other} has size {shape[mode]} in mode {mode}, but {model} has {first[mode]}; "
        f"all terms need one shape, not {shape} and {first}"
    )


def require_few_terms(added: int) -> None:
    """Stop a loop that multiplies its terms in every step, long before memory runs out."""
    if added > _MOST_NEW_TERMS:
        raise TooLargeError(
            f"This would add {added:,} terms to a sum at once, as when a loop doubles them in "
            "every step. Round in each step, as in u = (u - dt * v).round(tol). To join sums "
            "this long on purpose, write TuckerSum([a, b])."
        )


def whole_number(value: Any, name: str, least: int) -> int:
    """Return `value` as an int of at least `least`."""
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, Integral)):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def non_negative(value: Any, name: str) -> float:
    """Return `value` as a finite float that is not negative."""
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, Real)):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not 0 <= (number := float(value)) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}")
    return number


def scalar(value: Any, action: str = "scale a tensor by {}") -> complex | None:
    """Return a finite Python number, which leaves single precision single; None for no number."""
    if isinstance(value, (float, int)):
        number: complex = float(value)
    elif isinstance(value, Number):
        number = complex(value) if np.iscomplexobj(value) else float(value)  # type: ignore
    else:
        return None
    if not cmath.isfinite(number):
        raise ValueError(f"cannot {action.format(value)}")
    return number


def least_tolerance(dtype: np.dtype[Any]) -> float:
    """Return the tightest relative tolerance, other than 0, for results of this type."""
    return 4 * PRECISION[dtype]


def tolerance(tol: Any, dtype: np.dtype[Any]) -> float:
    """Return a relative tolerance that `dtype` can deliver."""
    value, least = non_negative(tol, "tol"), least_tolerance(dtype)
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


def weight_list(weights: Sequence[complex] | Array | None, count: int) -> list[Any]:
    """Return one finite Python number per term."""
    if weights is None:
        return [1.0] * count
    is_array = hasattr(weights, "__array__") and getattr(weights, "dtype", None) != np.dtype(object)
    if not is_array and np.iterable(weights):
        weights = in_order(weights, "weights")
    array = floating_array(weights, "weights")
    if not array.ndim:
        raise ValueError(
            f"weights needs a list with a number per term; if {weights} is a tolerance for "
            f"rounding, write tol={weights}"
        )
    if array.shape != (count,):
        raise ValueError(
            f"weights has shape {array.shape}, but there are {count} terms; "
            "give one number per term"
        )
    if not is_finite(array):
        index = np.isfinite(array).argmin()
        raise ValueError(f"weights: the weight of term {index} is NaN or inf")
    return array.tolist()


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
