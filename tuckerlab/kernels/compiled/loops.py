"""The few loops in which the compiled kernels spend their time, their work arrays, and a clock.

A *padded* matrix has rows of a multiple of `WIDTH` entries, filled up with zeros. Loops take four
rows at a time, which keeps the processor's pipelines full. Where fewer are left, the last row
stands in for the missing ones, so that no loop needs a remainder.

Numba compiles a function anew for an argument that is an integer literal. Where that would be
slow, callers pass ``np.int64(0)``.
"""

import math
import time
from typing import Any

import numpy as np
from numba import njit, objmode, types

from ..._support import Array
from .simd import WIDTH, add_products, add_up, axpy, load, peek, store, zeros

# For functions that only compiled code calls.
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
compiled: Any = njit(error_model="numpy", **_NO_WRAPPERS)
# For large functions with one caller. At every level of calls, LLVM compiles all below it again.
inlined: Any = njit(inline="always")

_REMAINDER = WIDTH - 1  # A mask in place of % shows LLVM that a loop is too short to optimise.
_CACHE_LINE = 64  # bytes
_SAFE_SQUARE = 1e-280  # A sum of squares above this has lost nothing to underflow.
_RESCALE = 2.0**600  # This brings any square that overflows or underflows back into range.


@compiled
def padded(size: int) -> int:
    """Round up to a multiple of `WIDTH`."""
    return (size + WIDTH - 1) // WIDTH * WIDTH


@compiled
def buffer(size: int, dtype: Any) -> Array:
    """Return `size` unset entries that start on a cache line, with room behind for `WIDTH`."""
    whole = np.empty(size + 2 * WIDTH, dtype)
    start = -np.int64(whole.ctypes.data) % _CACHE_LINE // whole.itemsize
    return whole[start : start + size]


@compiled
def padded_matrix(height: int, width: int, dtype: Any) -> Array:
    """Return a padded matrix of zeros."""
    flat = buffer(height * padded(width), dtype)
    for at in range(0, len(flat), WIDTH):
        store(flat, at, zeros(flat))
    return flat.reshape(height, padded(width))


@compiled
def squared(number: Any) -> float:
    """Return ``|number|²``."""
    return number.real * number.real + number.imag * number.imag


@compiled
def padded_dot(x: Array, y: Array) -> Any:
    """Return ``vdot(x, y)``, for short padded vectors."""
    total = zeros(x)
    for at in range(0, len(x), WIDTH):
        total = add_products(load(x, at), load(y, at), total)
    return add_up(total)


@compiled
def dot(x: Array, y: Array) -> Any:
    """Return ``vdot(x, y)``, for vectors of any length."""
    at, even, odd = 0, zeros(x), zeros(x)
    while at + 2 * WIDTH <= len(x):
        even = add_products(load(x, at), load(y, at), even)
        odd = add_products(load(x, at + WIDTH), load(y, at + WIDTH), odd)
        at += 2 * WIDTH
    if at + WIDTH <= len(x):
        even = add_products(load(x, at), load(y, at), even)
        at += WIDTH
    result = add_up(axpy(1.0, even, odd))
    for entry in range(len(x) & _REMAINDER):
        result += peek(x, at + entry).conjugate() * peek(y, at + entry)
    return result


@compiled
def length(x: Array) -> float:
    """Return the 2-norm, with no overflow or underflow. It is not finite if an entry is not."""
    square = dot(x, x).real
    if _SAFE_SQUARE < square < math.inf:
        return math.sqrt(square)
    scale = _RESCALE if square <= _SAFE_SQUARE else 1 / _RESCALE
    square = 0.0
    for entry in x:
        square += squared(entry * scale)
    return math.sqrt(square) / scale


@compiled
def scale_into(out: Array, factor: Any, x: Array) -> None:
    """Set the start of `out` to ``factor * x``; the two may be the same."""
    whole = len(x) // WIDTH * WIDTH
    for at in range(0, whole, WIDTH):
        store(out, at, axpy(factor, load(x, at), zeros(x)))
    for entry in range(len(x) & _REMAINDER):
        out[whole + entry] = factor * peek(x, whole + entry)


@compiled
def multiply_into(out: Array, x: Array, y: Array) -> None:
    """Set the start of `out` to `y` times the start of `x`; `out` may be `x`."""
    for at in range(len(y)):
        out[at] = peek(x, at) * peek(y, at)


@compiled
def _four(first: int, count: int, stride: int) -> tuple[int, int, int, int]:
    """Return where four rows start."""
    last = count - 1
    return (
        first * stride,
        min(first + 1, last) * stride,
        min(first + 2, last) * stride,
        min(first + 3, last) * stride,
    )


@compiled
def dots(vector: Array, rows: Array, count: int, out: Array) -> None:
    """Set ``out[i] = vdot(vector, rows[i])``, for `count` rows of the vector's length."""
    size = len(vector)
    whole = size // WIDTH * WIDTH
    for first in range(0, count, 4):
        i0, i1, i2, i3 = _four(first, count, size)
        t0 = t1 = t2 = t3 = zeros(rows)
        for at in range(0, whole, WIDTH):
            x = load(vector, at)
            t0 = add_products(x, load(rows, i0 + at), t0)
            t1 = add_products(x, load(rows, i1 + at), t1)
            t2 = add_products(x, load(rows, i2 + at), t2)
            t3 = add_products(x, load(rows, i3 + at), t3)
        s0, s1, s2, s3 = add_up(t0), add_up(t1), add_up(t2), add_up(t3)
        for extra in range(size & _REMAINDER):
            at = whole + extra
            entry = peek(vector, at).conjugate()
            s0 += entry * peek(rows, i0 + at)
            s1 += entry * peek(rows, i1 + at)
            s2 += entry * peek(rows, i2 + at)
            s3 += entry * peek(rows, i3 + at)
        j0, j1, j2, j3 = _four(first, count, 1)
        out[j0], out[j1], out[j2], out[j3] = s0, s1, s2, s3


@compiled
def conjugate_dots(vector: Array, rows: Array, count: int, out: Array) -> None:
    """Set ``out[i] = vdot(rows[i], vector)``."""
    dots(vector, rows, count, out)
    for row in range(count):
        out[row] = out[row].conjugate()


@compiled
def subtract_multiples(rows: Array, amounts: Array, vector: Array, lengths: Array) -> None:
    """Take ``amounts[i] * vector`` from each padded row, and note the length of what is left."""
    count, size = rows.shape
    for first in range(0, count, 4):
        i0, i1, i2, i3 = _four(first, count, size)
        j0, j1, j2, j3 = _four(first, count, 1)
        a0, a1, a2, a3 = -amounts[j0], -amounts[j1], -amounts[j2], -amounts[j3]
        t0 = t1 = t2 = t3 = zeros(rows)
        for at in range(0, size, WIDTH):
            x = load(vector, at)
            y0 = axpy(a0, x, load(rows, i0 + at))
            y1 = axpy(a1, x, load(rows, i1 + at))
            y2 = axpy(a2, x, load(rows, i2 + at))
            y3 = axpy(a3, x, load(rows, i3 + at))
            store(rows, i0 + at, y0)
            store(rows, i1 + at, y1)
            store(rows, i2 + at, y2)
            store(rows, i3 + at, y3)
            t0, t1 = add_products(y0, y0, t0), add_products(y1, y1, t1)
            t2, t3 = add_products(y2, y2, t2), add_products(y3, y3, t3)
        lengths[j0], lengths[j1] = math.sqrt(add_up(t0).real), math.sqrt(add_up(t1).real)
        lengths[j2], lengths[j3] = math.sqrt(add_up(t2).real), math.sqrt(add_up(t3).real)


@compiled
def subtract_combination(vector: Array, amounts: Array, rows: Array) -> None:
    """Take ``amounts @ rows`` from a padded vector."""
    count, size = rows.shape
    for first in range(0, count, 4):
        i0, i1, i2, i3 = _four(first, count, size)
        a0 = -amounts[first]
        a1 = -amounts[first + 1] if first + 1 < count else 0.0
        a2 = -amounts[first + 2] if first + 2 < count else 0.0
        a3 = -amounts[first + 3] if first + 3 < count else 0.0
        for at in range(0, size, WIDTH):
            x = axpy(a0, load(rows, i0 + at), load(vector, at))
            x = axpy(a1, load(rows, i1 + at), x)
            x = axpy(a2, load(rows, i2 + at), x)
            store(vector, at, axpy(a3, load(rows, i3 + at), x))


@compiled
def contract(tensor: Array, matrix: Array, width: int, out: Array) -> int:
    """Contract a flat tensor's first mode with the rows of a padded matrix of `width` columns.

    The new mode comes last, as in `multi_ttm`. Returns the number of entries that `out` got.
    They are not padded, so the end of each row spills into the next, which is written later,
    and the last row into the room behind a `buffer`.
    """
    rank, stride = matrix.shape
    rest = len(tensor) // rank
    for first in range(0, rest, 4):
        i0, i1, i2, i3 = _four(first, rest, 1)
        for at in range(padded(width) - WIDTH, -1, -WIDTH):
            t0 = t1 = t2 = t3 = zeros(matrix)
            for row in range(rank):
                x = load(matrix, row * stride + at)
                t0 = axpy(peek(tensor, row * rest + i0), x, t0)
                t1 = axpy(peek(tensor, row * rest + i1), x, t1)
                t2 = axpy(peek(tensor, row * rest + i2), x, t2)
                t3 = axpy(peek(tensor, row * rest + i3), x, t3)
            store(out, i0 * width + at, t0)
            store(out, i1 * width + at, t1)
            store(out, i2 * width + at, t2)
            store(out, i3 * width + at, t3)
    return rest * width


@compiled
def rotate(x: Array, y: Array, cosine: float, sine: Any) -> None:
    """Apply a plane rotation to two padded vectors."""
    for at in range(0, len(x), WIDTH):
        old_x, old_y = load(x, at), load(y, at)
        store(x, at, axpy(-sine.conjugate(), old_y, axpy(cosine, old_x, zeros(x))))
        store(y, at, axpy(sine, old_x, axpy(cosine, old_y, zeros(x))))


@compiled
def swap(x: Array, y: Array) -> None:
    """Exchange two padded vectors."""
    for at in range(0, len(x), WIDTH):
        old_x = load(x, at)
        store(x, at, load(y, at))
        store(y, at, old_x)


if hasattr(time, "CLOCK_MONOTONIC"):
    _SIGNATURE = types.intc(types.intc, types.voidptr)
    _clock_gettime: Any = types.ExternalFunction("clock_gettime", _SIGNATURE)
    _MONOTONIC = int(time.CLOCK_MONOTONIC)

    @compiled
    def seconds() -> float:
        """Read the system's clock, with no need for the GIL."""
        whole_and_nano = np.empty(2, np.int64)
        _clock_gettime(_MONOTONIC, whole_and_nano.ctypes.data)
        return whole_and_nano[0] + 1e-9 * whole_and_nano[1]

else:

    @compiled
    def seconds() -> float:
        """Read Python's clock, on systems such as Windows. This takes the GIL for a moment."""
        with objmode(now="float64"):
            now = time.perf_counter()
        return now
