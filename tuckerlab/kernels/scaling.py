"""The one rule for range: a number is a moderate value times a power of two.

A tensor of moderate size can have a huge core and tiny factors, or the reverse, and its weight can
make up for either. So arithmetic on one part can overflow although the result would not. `balance`
takes all such scales out, exactly, and leaves an integer exponent, which goes back in at the end.
"""

import contextvars
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._support import Array, in_double
from .multilinear import TINY, squared_norms

# A core's norm is moderate within this power of two, and so is a product of a column's length from
# each mode. The square of a product of two such tensors is still within range.
_MODERATE = 100
_VANISHED = -(10**5)  # the exponent of zero
_STRICT = contextvars.Context()  # Entering it takes a fifth of the time of `numpy.errstate`.
_STRICT.run(np.seterr, all="raise")


def strictly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function, but raise `FloatingPointError` as soon as NumPy leaves the range."""
    return _STRICT.copy().run(function, *arguments)


@np.errstate(all="ignore")
def ldexp(values: Any, exponents: Any) -> Array:
    """Return ``values * 2**exponents``, also for complex values."""
    if np.iscomplexobj(values):
        return np.asarray(ldexp(values.real, exponents) + 1j * ldexp(values.imag, exponents))
    return np.asarray(np.ldexp(values, exponents))


def split(values: Any) -> tuple[Array, int]:
    """Return an array or a number as values of at most 1, and the exponent that they lack."""
    exponent = math.frexp(np.abs(values).max())[1]
    return ldexp(values, -exponent), exponent


@np.errstate(all="ignore")
def rescale(values: Any, weights: Any, exponents: Any) -> Array:
    """Return ``values * weights * 2**exponents``, which is out of range only if it must be."""
    if not np.count_nonzero(exponents):
        return values * weights
    shifts = np.frexp(np.abs(weights))[1]
    return ldexp(values * ldexp(weights, -shifts), exponents + shifts)


def scaled_sizes(sizes: Array, weights: Any, exponents: Any, places: Sequence[int] = ()) -> Array:
    """Return the sizes of weighted terms, as the scale of their roundoff; refuse an overflow.

    `places` holds the terms' numbers along the last axis, for the message.
    """
    scaled = rescale(sizes, np.abs(weights), exponents)
    for at in np.flatnonzero(~np.isfinite(scaled)).tolist():
        name = f"term {places[at % len(places)]}" if places else "a product"
        raise ValueError(f"{name} has a norm beyond the range of float64; rescale the terms")
    # Below TINY, roundoff stops shrinking with the term, which may even underflow to zero.
    return np.where((sizes > 0) & (weights != 0), np.maximum(scaled, TINY), 0)


def balance(cores: Array, rows: Sequence[Array]) -> tuple[Array, list[Array], Array, list[Array]]:
    """Write stacked tensors as moderate ones times powers of two. Most are moderate already.

    `rows` holds the transposed factors, ``(count, r_k, n_k)``. Returns the new cores and rows, an
    exponent per tensor, and per mode the exponents that were taken out of the rows.
    """
    count, order = len(cores), len(rows)
    are_moderate = (is_moderate(matrix, _MODERATE / order) for matrix in rows)
    if is_moderate(cores.reshape(count, -1)) and all(are_moderate):
        return cores, list(rows), np.zeros(count, int), [np.zeros(own.shape[:2]) for own in rows]
    shifts = [_exponents(np.abs(matrix).max(axis=2)) for matrix in rows]
    gained = sum(
        shift.reshape(count, *[1] * mode, -1, *[1] * (order - mode - 1))
        for mode, shift in enumerate(shifts)
    )
    exponents = (_exponents(np.abs(cores)) + gained).reshape(count, -1).max(axis=1)
    exponents[exponents < _VANISHED / 2] = 0
    cores = ldexp(cores, gained - exponents.reshape(count, *[1] * order))
    rows = [ldexp(matrix, -shift[..., None]) for matrix, shift in zip(rows, shifts)]
    return cores, rows, exponents, shifts


def balanced(core: Array, rows: Sequence[Array]) -> tuple[Array, list[Array], int]:
    """Do the same for one tensor, in double precision. Returns its core, rows and exponent."""
    core, *rows = (np.asarray(own, in_double(own.dtype))[None] for own in (core, *rows))
    cores, stacks, exponents, _ = balance(core, rows)
    return cores[0], [stack[0] for stack in stacks], int(exponents[0])


def _exponents(sizes: Array) -> Array:
    return np.where(sizes > 0, np.frexp(sizes)[1], _VANISHED)


@np.errstate(all="ignore")
def is_moderate(rows: Array, bits: float = _MODERATE) -> bool:
    """Tell whether each row is zero, or has a length within ``2**±bits``."""
    squares, most = squared_norms(rows), 4.0**bits
    is_small = squares.min() < 1 / most and rows[squares < 1 / most].any()
    return bool(squares.max() < most and not is_small)
