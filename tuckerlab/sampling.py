"""A user's function as an array for `cross`: the checks of its arguments, values and result."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ._support import Array, checks, indexing
from ._support.memory import TooLargeError
from ._support.messages import warn_caller
from .cross import Indices, cross
from .expressions.entries import at_indices
from .expressions.entrywise import cast
from .summation.terms import Result, Sum, in_double

_MOST_VERIFIED = 2**32  # Comparing this many entries takes minutes.
_LARGEST_NORM = 1e290  # A larger array would overflow in the weights of the fit.
# How NumPy words the errors of a function that was written for numbers, and the way out of each.
_VECTORISE = "use NumPy's functions, such as np.exp and np.where"
_WRITTEN_FOR_NUMBERS = {
    "can be converted to": _VECTORISE,
    "truth value of an array": _VECTORISE,
    "inhomogeneous shape": "call np.broadcast_arrays before you stack them",
}


def sample_grids(f: Any, grids: Any, **options: Any) -> Result:
    """Do the work of `Tucker.from_function`."""
    axes = [_check_grid(grid, mode) for mode, grid in enumerate(checks.in_order(grids, "grids"))]
    if not axes:
        raise ValueError("the list of grids is empty; give one per mode")
    check_function(f, len(axes))
    is_single = all(map(_is_single, (axis.dtype for axis in axes)))
    axes = [
        axis.astype(in_double(axis.dtype)) if axis.dtype.kind in "fc" else axis for axis in axes
    ]

    def coordinates(indices: Indices) -> list[Array]:
        return [axis[at] for axis, at in zip(axes, indices)]

    advice = "Move the grid off a singularity, as cell centres do, or give f a value there."
    return _approximate(f, coordinates, tuple(map(len, axes)), is_single, advice, **options)


def sample_tensors(f: Any, operands: Sequence[Sum], **options: Any) -> Result:
    """Do the work of `elementwise`, on expressions of one shape."""
    is_single = all(map(_is_single, (x.dtype for x in operands)))
    operands = [cast(x, in_double(x.dtype)) if _is_single(x.dtype) else x for x in operands]

    def entries(indices: Indices) -> list[Array]:
        return [at_indices(x, indices) for x in operands]

    advice = (
        "The small entries of a rounded tensor are noise of either sign, so keep them within f's "
        "domain, as in lambda a: np.sqrt(np.maximum(a, 0))."
    )
    return _approximate(f, entries, operands[0].shape, is_single, advice, **options)


def check_function(f: Any, count: int) -> None:
    """Refuse what cannot be a function of `count` arguments."""
    if not callable(f):
        raise TypeError(f"the first argument must be a function, not {type(f).__name__}")
    if isinstance(f, np.ufunc) and f.nin != count:  # It would take one more for its output.
        raise TypeError(f"{f.__name__} takes {f.nin} arguments, but would get {count}")


def _is_single(dtype: np.dtype[Any]) -> bool:
    return dtype in (np.float32, np.complex64)


def _check_grid(grid: Any, mode: int) -> Array:
    """Return a finite vector. Integers stay integers, so that `f` can use them as indices."""
    name = f"the grid of mode {mode}"
    numbers = checks.numeric_array(grid, name)
    if numbers.ndim != 1 or not numbers.size:
        raise ValueError(
            f"{name} has shape {numbers.shape}; give a list with a non-empty 1-D array per mode, "
            "such as [x, y, z], and no meshgrid"
        )
    given = np.asarray(grid)
    return given.astype(np.int64) if given.dtype.kind in "iu" else numbers


def _approximate(
    f: Any,
    arguments: Callable[[Indices], list[Array]],
    shape: tuple[int, ...],
    is_single: bool,
    advice: str,
    *,
    tol: float,
    max_rank: int | Sequence[int] | None,
    points: Any,
    verify: bool,
    rng: Any,
) -> Result:
    """Approximate ``f(*arguments(indices))``, and warn if that fails. `advice` is for a NaN."""
    tol = checks.tolerance(tol, np.dtype(np.float32 if is_single else np.float64))
    limits = checks.rank_limits(max_rank, len(shape))
    places = indexing.points_within([] if points is None else points, shape).astype(int) % shape
    generator = np.random.default_rng(checks.random_state(rng))
    size = math.prod(shape)
    if verify and size > _MOST_VERIFIED:
        raise TooLargeError(
            f"verify=True would compare {size:.1e} entries, and the limit is {_MOST_VERIFIED:.1e}. "
            "Verify on a coarser grid, and name the places that matter in points."
        )

    def sample(indices: Indices) -> Array:
        values = _call(f, arguments(indices))
        if is_single:  # Rounding only now keeps f from magnifying the roundoff of its arguments.
            with np.errstate(over="ignore", under="ignore"):
                values = values.astype(np.complex64 if values.dtype.kind == "c" else np.float32)
        is_usable = abs(values) <= np.float64(_LARGEST_NORM / math.sqrt(size))
        if not is_usable.all():
            first = is_usable.argmin()
            index, given = (
                tuple(np.broadcast_to(own, values.shape).flat[first].item() for own in arrays)
                for arrays in (indices, arguments(indices))
            )
            value = values.flat[first]
            way_out = "That is too large; rescale f." if np.isfinite(value) else advice
            raise ValueError(
                f"f({', '.join(map(str, given))}) is {value}, at index {index}. {way_out}"
            )
        return values

    result = cross(sample, shape, tol, limits, places, bool(verify), generator)
    _warn_of_failure(result, tol, limits, verify)
    return result


def _call(f: Callable[..., Any], arguments: list[Array]) -> Array:
    """Return ``f(*arguments)`` as an array of their common shape."""
    shape = tuple(map(max, zip(*[own.shape for own in arguments])))
    try:
        answer = f(*arguments)
    except (TypeError, ValueError) as error:
        for symptom, way_out in _WRITTEN_FOR_NUMBERS.items():
            if symptom in str(error):
                raise TypeError(
                    f"f seems to take only scalars ({error}). It is given arrays that broadcast "
                    f"against each other: {way_out}, or pass np.vectorize(f, otypes=[float])"
                ) from error
        raise
    values = checks.floating_array(answer, "the result of f")
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"f returned shape {values.shape} for arguments that broadcast to {shape}. It must "
            "return one number per point; for several components, make a tensor of each"
        ) from None


def _warn_of_failure(
    result: Result, tol: float, limits: Sequence[int] | None, verify: bool
) -> None:
    if not result.term.core.any() and not verify:
        warn_caller(
            "f was zero at every point that was sampled, so the result is zero. If that is wrong, "
            "name a place where it is not in points; verify=True looks at every entry.",
            UserWarning,
        )
    elif 0 < tol < (result.error or 0):
        way_out = "The values of f may be noisy at that level; raise tol."
        if limits is not None:
            way_out = "Raise max_rank or tol, or pass tol=0 to ask only for the best at max_rank."
        warn_caller(
            f"The cross approximation did not reach tol={tol:g}: at ranks {result.term.ranks} its "
            f"error is about {result.error:.1e}. {way_out}",
            UserWarning,
        )
