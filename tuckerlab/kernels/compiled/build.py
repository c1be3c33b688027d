"""Compile the entry points for one number type, through Numba's cache where it can be written."""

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

from . import Kernels, products, projections, rounding

_HERE = Path(__file__).parent
_SOURCES = [*sorted(_HERE.glob("*.py")), _HERE.parent / "budget.py"]
_REAL, _INTEGERS = types.float64, types.Array(types.int64, 1, "C")
_keep: list[Any] = []  # `_entry` bypasses these dispatchers, which own the machine code.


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
    number = types.complex128 if is_complex else types.float64
    with event.install_listener("numba:compile", notice):
        try:
            notice.message = f"{start}, once for this install"
            return _compile(types.Array(number, 1, "C"), cache=True)
        except (RuntimeError, OSError):  # The cache has no folder, or no room in it.
            notice.message = f"{start}; set NUMBA_CACHE_DIR to a writable folder to keep them"
            return _compile(types.Array(number, 1, "C"), cache=False)


def _compile(numbers: Any, cache: bool) -> Kernels:
    packed = term = (_INTEGERS, numbers, numbers)  # the shape, stream and plan; or a term's arrays
    settings = (numbers, _INTEGERS, _REAL, _REAL, _REAL, types.int64, types.boolean, types.boolean)
    return Kernels(
        round_sums=_entry(rounding.round_sums, (*packed, *settings), cache),
        inner=_entry(projections.inner, (_INTEGERS, *term, *term), cache),
        project=_entry(projections.project, (*packed, *term), cache),
        form_products=_entry(products.form_products, packed, cache),
        copy_pieces=_entry(products.copy_pieces, (*term, _INTEGERS, _INTEGERS), cache),
        threads=numba.config.NUMBA_NUM_THREADS,  # type: ignore[attr-defined]
    )


def _entry(function: Callable[..., Any], arguments: tuple[Any, ...], cache: bool) -> Any:
    """Return a kernel that skips Numba's check of argument types, up to an eighth of its time."""
    # Numba notices an edit only in the entry point's own file, so the name covers the others.
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__name__}_{arguments[1].dtype}_{digest}"
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    kernel = numba.njit(cache=cache, **options)(named)  # type: ignore[call-overload]
    try:
        kernel.compile(arguments)
    except (EOFError, UnpicklingError):  # A cache file was cut short.
        kernel.recompile()  # This empties the cache.
        kernel.compile(arguments)
    kernel.disable_compile()
    _keep.append(kernel)
    return kernel.get_overload(arguments)
