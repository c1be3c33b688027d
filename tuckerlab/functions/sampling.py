"""`elementwise` and the work of `from_function`: a user's function as an array for `cross`."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array, DType, checks, in_double, indexing
from .._support.memory import TooLargeError
from .._support.messages import warn_caller
from ..kernels.multilinear import all_mttkrp, frobenius, multi_ttm, unfold
from ..kernels.scaling import balance
from ..tensors.conversion import as_tensors
from ..tensors.entries import at_indices
from ..tensors.entrywise import leaves
from ..tensors.tree import Pair, TensorLike, arrays_of
from ..tensors.tucker import Tucker
from .cross import Indices, cross, pivots

_MOST_VERIFIED = 2**32  # Comparing this many entries takes minutes.
_LARGEST_NORM = 1e290  # A larger array would overflow in the weights of the fit.
# How NumPy words the errors of a function that was written for numbers.
_WRITTEN_FOR_NUMBERS = ("can be converted to", "truth value of an array")
_VECTORISE = "pass np.vectorize(f, otypes=[float])"
_NOT_POINTWISE = (
    "f must work point by point, but what it does at a point depends on the other points of the "
    "call. Compute a sum or a mean beforehand, as in total = x.sum(), and apply a difference or a "
    f"cumsum with x.ttm. If f takes only scalars, {_VECTORISE}"
)
_PROBES, _GROUPS = 64, 4  # So many points of a call are evaluated again, in so many groups.


def sample_grids(f: Any, grids: Any, *options: Any) -> Tucker:
    """Do the work of `Tucker.from_function`."""
    axes = [_check_grid(grid, mode) for mode, grid in enumerate(checks.in_order(grids, "grids"))]
    if not axes:
        raise ValueError("the list of grids is empty; give one per mode")
    _check_function(f, len(axes))
    is_single = all(map(_is_single, (axis.dtype for axis in axes)))
    axes = [
        axis.astype(in_double(axis.dtype)) if axis.dtype.kind in "fc" else axis for axis in axes
    ]

    def coordinates(indices: Indices) -> list[Array]:
        return [axis[at] for axis, at in zip(axes, indices)]

    advice = "Move the grid off a singularity, as cell centres do, or give f a value there."
    return _approximate(f, coordinates, tuple(map(len, axes)), [], is_single, advice, *options)


def elementwise(
    f: Callable[..., Any],
    *tensors: TensorLike,
    tol: float = 1e-6,
    max_rank: int | Sequence[int] | None = None,
    points: ArrayLike | None = None,
    verify: bool | None = None,
    rng: Any = None,
) -> Tucker:
    """Approximate ``f(x, y, ...)``, entry by entry, from samples of the tensors.

    The promise, the options, the warnings and the errors are those of `Tucker.from_function`.
    `tol` is relative to `f` of the tensors as they are, with any error that they already have.
    The samples always include the peaks and dips that the tensors' factors show.

    Parameters
    ----------
    f : callable
        Gets an array of entries per tensor, in double precision, and returns their results.
        It must work entry by entry.
    *tensors
        Tensors or expressions of one shape. An expression is not rounded first.
    tol, max_rank, points, verify, rng
        See `Tucker.from_function`.

    Examples
    --------
    >>> import numpy as np
    >>> x = Tucker.outer([np.linspace(0, 1, 1000)] * 3)
    >>> z = elementwise(np.sqrt, 1 + x * x, tol=1e-8, rng=0)
    >>> round(float(z[-1, -1, -1]), 5)
    1.41421
    """
    if not tensors:
        raise TypeError("give a function and one or more tensors, as in elementwise(np.exp, x)")
    if any(isinstance(x, Number) for x in tensors):
        raise TypeError(
            "the arguments after f must be tensors. Put a constant into f, as in "
            "lambda a: np.maximum(a, 0), and give a tolerance as tol=..."
        )
    _check_function(f, len(tensors))
    operands = as_tensors(tensors, "tensors")
    shapes = list(dict.fromkeys(x.shape for x in operands))
    if len(shapes) > 1:
        raise ValueError(f"elementwise needs equal shapes, not {shapes[0]} and {shapes[1]}")
    is_single = all(map(_is_single, (x.dtype for x in operands)))

    def entries(indices: Indices) -> list[Array]:
        return [at_indices(x, indices) for x in operands]

    advice = (
        "The small entries of a rounded tensor are noise of either sign, so keep them within f's "
        "domain, as in lambda a: np.sqrt(np.maximum(a, 0))."
    )
    peaks = []
    for core, rows in _factored_parts(operands):
        # A low peak on a slope is no extreme of the tensor, but one of its second differences.
        bends = [np.diff(own, 2, prepend=own[:, :1], append=own[:, -1:]) for own in rows]
        peaks += [_peaks(core, rows), _peaks(core, bends)]
    options = tol, max_rank, points, verify, rng
    return _approximate(f, entries, shapes[0], peaks, is_single, advice, *options)


def _factored_parts(operands: Sequence[Any]) -> Iterator[tuple[Array, list[Array]]]:
    """Yield the core and the transposed factors of each tensor that the operands are made of."""
    for node in dict.fromkeys(leaf for x in operands for leaf in leaves(x)):
        cores, rows = arrays_of(node)
        for mode, own in enumerate(rows):
            # Where an operator has mixed two factors, their sums stand in for them.
            if isinstance(node, Pair) and len(own) == 1:
                mixed = node.as_matrices(mode, own[0].T)
                rows[mode] = [mixed.sum(axis=2).T, mixed.sum(axis=1).T]
        yield from zip(cores, map(list, zip(*rows)))


def _peaks(core: Array, rows: list[Array]) -> Array:
    """Return points at which a tensor is highest or lowest, a few for each factor column.

    The block at the factors' pivots determines the tensor, so every peak shows in it. Each of its
    slices gives its extremes, and from these a step along the fibres leads to the very tops.
    """
    cores, stacks, _, _ = balance(core[None], [matrix[None] for matrix in rows])
    chosen = [pivots(stack[0]) for stack in stacks]
    (block,) = multi_ttm(cores, [stack[..., at] for stack, at in zip(stacks, chosen)])
    places, found = np.arange(block.size).reshape(block.shape), []
    for sign in (1, -1, 1j, -1j)[: 4 if np.iscomplexobj(block) else 2]:
        heights = (sign * block).real
        tops = [
            unfold(places, mode)[range(size), unfold(heights, mode).argmax(axis=1)]
            for mode, size in enumerate(block.shape)
        ]
        in_block = np.unravel_index(np.unique(np.hstack(tops)), block.shape)
        start = list(map(np.take, chosen, in_block))
        mixes = all_mttkrp(sign * cores, [stack[..., at] for stack, at in zip(stacks, start)])
        found += [start, [(mix.mT @ own)[0].real.argmax(axis=1) for mix, own in zip(mixes, stacks)]]
    return np.hstack(found).T


def _check_function(f: Any, count: int) -> None:
    """Refuse what cannot be a function of `count` arguments."""
    if not callable(f):
        raise TypeError(f"the first argument must be a function, not {type(f).__name__}")
    if isinstance(f, np.ufunc) and f.nin != count:  # It would take one more for its output.
        raise TypeError(f"{f.__name__} takes {f.nin} arguments, but would get {count}")


def _is_single(dtype: DType) -> bool:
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
    peaks: list[Array],
    is_single: bool,
    advice: str,
    tol: float,
    max_rank: int | Sequence[int] | None,
    points: Any,
    verify: bool | None,
    rng: Any,
) -> Tucker:
    """Approximate ``f(*arguments(indices))``, and warn if that fails. `advice` is for a NaN."""
    tol = checks.tolerance(tol, np.dtype(np.float32 if is_single else np.float64))
    limits = checks.rank_limits(max_rank, len(shape))
    places = indexing.points_within([] if points is None else points, shape).astype(int) % shape
    generator = np.random.default_rng(checks.random_state(rng))
    size, verify = math.prod(shape), None if verify is None else bool(verify)
    if verify and size > _MOST_VERIFIED:
        raise TooLargeError(
            f"verify=True would compare {size:.1e} entries, and the limit is {_MOST_VERIFIED:.1e}. "
            "Verify on a coarser grid, and name the places that matter in points."
        )
    largest, most = -1.0, np.float64(_LARGEST_NORM / math.sqrt(size))

    def sample(indices: Indices) -> Array:
        nonlocal largest
        given = arguments(indices)
        values = answer = _call(f, given, len(shape))
        if is_single:  # Rounding only now keeps f from magnifying the roundoff of its arguments.
            with np.errstate(over="ignore", under="ignore"):
                values = values.astype(np.complex64 if values.dtype.kind == "c" else np.float32)
        if not (peak := abs(values).max()) <= most:
            first = (abs(values) <= most).argmin()
            index, point = (
                tuple(np.broadcast_to(own, values.shape).flat[first].item() for own in arrays)
                for arrays in (indices, given)
            )
            value = values.flat[first]
            way_out = "That is too large; rescale f." if np.isfinite(value) else advice
            raise ValueError(
                f"f({', '.join(map(str, point))}) is {value}, at index {index}. {way_out}"
            )
        if peak > 2 * largest:  # The earlier calls may have met nothing that f could mix up.
            _require_pointwise(f, given, answer, len(shape), tol)
            largest = float(peak)
        return values

    z = cross(sample, shape, tol, limits, np.vstack([places, *peaks]), verify, generator)
    _warn_of_failure(z, tol, limits)
    return z


def _call(f: Callable[..., Any], arguments: Sequence[Array], order: int) -> Array:
    """Return `f` of the arguments. It gets copies of one shape with `order` axes, as a meshgrid."""
    shape = tuple(map(max, zip(*[own.shape for own in arguments])))
    full = shape + (1,) * (order - len(shape))
    try:
        answer = f(*[np.full(shape, own).reshape(full) for own in arguments])
    except (TypeError, ValueError) as error:
        if any(symptom in str(error) for symptom in _WRITTEN_FOR_NUMBERS):
            raise TypeError(
                f"f seems to take only scalars ({error}). It is given arrays: use NumPy's "
                f"functions, such as np.exp and np.where, or {_VECTORISE}"
            ) from error
        raise
    values = checks.floating_array(answer, "the result of f")
    if values.size == 1:
        return np.full(shape, values.squeeze())
    if values.squeeze().shape != tuple(n for n in shape if n > 1):  # SciPy's densities squeeze.
        raise ValueError(
            f"f returned shape {values.shape} for arguments of shape {full}. It must "
            "return one number per point; for several components, make a tensor of each"
        )
    return values.reshape(shape)


def _require_pointwise(f: Any, given: list[Array], values: Array, order: int, tol: float) -> None:
    """Refuse an `f` that gives other `values` when the points come in other company."""
    sizes = abs(values).ravel()
    places = np.append(np.linspace(0, sizes.size - 1, _PROBES, dtype=int), sizes.argmax())
    places = places[np.argsort(sizes[places])]  # So the groups differ in mean and in extremes.
    at = np.unravel_index(places, values.shape)
    parts = [np.array_split(np.broadcast_to(own, values.shape)[at], _GROUPS) for own in given]

    def in_groups() -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.hstack([_call(f, group, order) for group in zip(*parts)])
        except (ValueError, IndexError) as error:  # as np.gradient does on a short axis
            raise ValueError(_NOT_POINTWISE) from error

    before, after = values[at].astype(complex), in_groups()
    allowed = max(tol, math.sqrt(checks.PRECISION[values.dtype])) * frobenius(before)
    is_same = frobenius(after - before) <= allowed
    if not is_same and np.array_equal(after, in_groups(), equal_nan=True):  # Else f is random.
        raise ValueError(_NOT_POINTWISE)


def _warn_of_failure(z: Tucker, tol: float, limits: Sequence[int] | None) -> None:
    if not (z.core.any() or z.info.error or z.info.verified):
        warn_caller(
            "f was zero at every point that was sampled, so the result is zero. If that is wrong, "
            "name a place where it is not in points; verify=True looks at every entry.",
            UserWarning,
        )
    elif 0 < tol < (z.info.error or 0):
        way_out = "The values of f may be noisy at that level; raise tol."
        if limits and any(map(operator.ge, z.ranks, limits)):
            way_out = "Raise max_rank or tol, or pass tol=0 to ask only for the best at max_rank."
        warn_caller(
            f"The cross approximation did not reach tol={tol:g}: at ranks {z.ranks} its "
            f"error is about {z.info.error:.1e}. {way_out}",
            UserWarning,
        )
