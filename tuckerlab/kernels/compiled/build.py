"""Compile the entry points for one number type, through Numba's cache where it can be written."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from pickle import UnpicklingError
from types import FunctionType
from typing import Any

import numba
from numba import types
from numba.core import event

from . import Kernels, inner, product, small_sum

_HERE = Path(__file__).parent
_SOURCES = [*sorted(_HERE.glob("*.py")), _HERE.parent / "budget.py"]
_keep: list[Any] = []  # the owners of code that is called directly


class _Notice(event.Listener):
    """Says once that compiling has begun. A kernel that comes from the cache raises no event."""

    message: str | None = None

    def on_start(self, _: Any) -> None:
        if self.message:
            logging.getLogger("tuckerlab").warning(self.message)
        self.message = None

    def on_end(self, _: Any) -> None:
        pass


def build(is_complex: bool) -> Kernels:
    """Return the kernels for real or for complex numbers."""
    notice = _Notice()
    kind = "complex" if is_complex else "real"
    start = f"tuckerlab: compiling the kernels for small {kind} sums, which takes some seconds"
    with event.install_listener("numba:compile", notice):
        try:
            notice.message = f"{start}, once for this install"
            return _compile_all(is_complex, cache=True)
        except (RuntimeError, OSError):  # no folder for the cache, or no room in it
            notice.message = f"{start}; set NUMBA_CACHE_DIR to a writable folder to keep them"
            return _compile_all(is_complex, cache=False)


def _compile_all(is_complex: bool, cache: bool) -> Kernels:
    number = types.complex128 if is_complex else types.float64
    numbers = types.Array(number, 1, "C")
    integers = types.Array(types.int64, 1, "C")
    terms = (numbers, numbers, types.Array(types.int64, 3, "C"))
    # Numba notices an edit only in the entry point's own file, so the name covers the others.
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]

    def entry(function: Callable[..., Any], *arguments: Any) -> Any:
        named = FunctionType(function.__code__, function.__globals__)
        named.__qualname__ = f"{function.__name__}_{number}_{digest}"
        options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        kernel = numba.njit(cache=cache, **options)(named)  # type: ignore[call-overload]
        try:
            kernel.compile(arguments)
        except (EOFError, UnpicklingError):  # a cache file was cut short
            kernel.recompile()  # which empties the cache
            kernel.compile(arguments)
        kernel.disable_compile()
        return kernel

    sums = (*terms, numbers, integers, integers)
    settings = (
        integers,
        types.float64,
        types.float64,
        types.float64,
        types.int64,
        types.boolean,
        types.boolean,
    )
    span = (numbers, integers, numbers)

    def unchecked(function: Callable[..., Any], *arguments: Any) -> Any:
        """Numba's look at the argument types would take an eighth of the time; callers check."""
        _keep.append(kernel := entry(function, *arguments))
        return kernel.get_overload(arguments)

    return Kernels(
        round_sums=entry(small_sum.round_sums, *sums, *settings, *span),
        inner=unchecked(inner.inner, *terms, *terms),
        form_product=unchecked(product.form_product, *terms, *terms, numbers, numbers),
        threads=numba.config.NUMBA_NUM_THREADS,  # type: ignore[attr-defined]
    )
