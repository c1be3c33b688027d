"""What NumPy's functions do with a tensor: the same as with its array, or else a TypeError.

Left alone, NumPy would take a tensor for a single object, and answer for an array of one entry.
"""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .._support.checks import is_tensor
from .._support.indexing import distinct_modes
from .concatenation import concatenate


def call_function(function: Any, args: Any, kwargs: dict[str, Any], known: dict[Any, Any]) -> Any:
    """Answer for a NumPy function that has met a tensor among its arguments, if it is `known`."""
    if function not in known:
        raise _refusal(function)
    try:
        bound = inspect.signature(known[function]).bind(*args, **kwargs)
    except TypeError:
        raise _refusal(function, " with these arguments") from None
    answer = known[function](*bound.args, **bound.kwargs)
    if answer is NotImplemented:
        raise _refusal(function, " with these arguments")
    return answer


def call_ufunc(x: Any, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
    """Answer for a ufunc that has `x` among its inputs, as ``array * x`` does."""
    answer: Any = NotImplemented
    if method == "__call__" and not kwargs:
        if ufunc in _UNARY:
            answer = _UNARY[ufunc](x)
        elif ufunc is np.power and inputs[0] is x:
            answer = x.__pow__(inputs[1])
        elif ufunc in _OPERATORS:
            left, right = inputs
            name = f"__{_OPERATORS[ufunc]}__" if left is x else f"__r{_OPERATORS[ufunc]}__"
            answer = getattr(x, name)(right if left is x else left)
    if answer is NotImplemented:
        advice = "To apply a matrix along a mode, use x.ttm(A, mode). " * (ufunc is np.matmul)
        if method == "__call__" and ufunc.signature is None and ufunc.nout == 1:
            advice = "tuckerlab.elementwise(f, x, ...) approximates a function of the entries. "
        raise _refusal(ufunc, " with these arguments" * (ufunc in _OPERATORS), advice)
    return answer


def _refusal(function: Any, how: str = "", advice: str = "") -> TypeError:
    return TypeError(
        f"NumPy's {function.__name__}{how} has no compressed form for a Tucker tensor. {advice}"
        "If the full array fits in memory, pass x.to_dense()."
    )


def _norm(x: Any, ord: Any = None) -> Any:
    is_frobenius = ord is None or (ord, x.ndim) in [("fro", 2), (2, 1)]
    return x.norm() if is_frobenius else NotImplemented


def _vdot(a: Any, b: Any, /) -> Any:
    return a.inner(b) if is_tensor(a) and is_tensor(b) else NotImplemented


def _take(a: Any, indices: Any, axis: int | None = None) -> Any:
    if axis is None and a.ndim > 1:
        return NotImplemented
    return a.take(indices, axis or 0)


def _concatenate(arrays: Any, /, axis: int | None = 0) -> Any:
    is_ours = axis is not None and all(map(is_tensor, arrays))
    return concatenate(arrays, axis or 0) if is_ours else NotImplemented


def _size(a: Any, axis: Any = None) -> int:
    return math.prod(a.shape[mode] for mode in distinct_modes(axis, a.ndim))


def _flip(m: Any, axis: Any = None) -> Any:
    for mode in distinct_modes(axis, m.ndim):
        m = m.take(slice(None, None, -1), mode)
    return m


def _reorder_modes(x: Any, reorder: Any, *axes: Any) -> Any:
    marker = as_strided(np.zeros(1), (1,) * x.ndim, range(x.ndim))  # Each stride names its mode.
    return x.transpose(reorder(marker, *axes).strides)


def _fourier(
    transform: Any, a: Any, s: Any = None, axes: Any = None, norm: str | None = None
) -> Any:
    """Apply a one-dimensional transform to the factors of the modes `axes`."""
    modes = distinct_modes(range(-len(s), 0) if axes is None and s is not None else axes, a.ndim)
    sizes = [-1] * len(modes) if s is None else s
    if len(sizes) != len(modes):
        raise ValueError(f"s has {len(sizes)} sizes for {len(modes)} axes; give one for each")
    along = [partial(transform, n=None if n == -1 else n, axis=0, norm=norm) for n in sizes]
    return a.ttm(along, modes)


# Each takes NumPy's names for the arguments that it supports. The first serve a `TuckerArray` too.
ABOUT_ARRAYS: dict[Any, Callable[..., Any]] = {
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: _size,
    np.iscomplexobj: lambda x: x.dtype.kind == "c",
    np.isrealobj: lambda x: x.dtype.kind != "c",
    np.result_type: lambda *xs: np.result_type(*[x.dtype if is_tensor(x) else x for x in xs]),
    np.linalg.norm: _norm,
}
FUNCTIONS = ABOUT_ARRAYS | {
    np.real: lambda val: val.real,
    np.imag: lambda val: val.imag,
    np.sum: lambda a, axis=None: a.sum(axis),
    np.mean: lambda a, axis=None: a.mean(axis),
    np.vdot: _vdot,
    np.transpose: lambda a, axes=None: a.transpose(axes),
    np.moveaxis: lambda a, source, destination: _reorder_modes(a, np.moveaxis, source, destination),
    np.rollaxis: lambda a, axis, start=0: _reorder_modes(a, np.rollaxis, axis, start),
    np.swapaxes: lambda a, axis1, axis2: _reorder_modes(a, np.swapaxes, axis1, axis2),
    np.take: _take,
    np.concatenate: _concatenate,
    np.flip: _flip,
    np.fft.fftn: partial(_fourier, np.fft.fft),
    np.fft.ifftn: partial(_fourier, np.fft.ifft),
}

_UNARY: dict[Any, Callable[[Any], Any]] = {
    np.negative: lambda x: -x,
    np.conjugate: lambda x: x.conj(),
    np.square: lambda x: x * x,
}
_OPERATORS = {np.add: "add", np.subtract: "sub", np.multiply: "mul", np.divide: "truediv"}
