"""The compiled kernels for small sums. Only loading them imports Numba, and the modules here.

A kernel *declines* work that is too large for it or out of range, and NumPy then does it.
"""

import logging
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from ..._support.memory import reuse_freed_memory

NARROW = 64  # Up to this rank, a pivoted QR of the factors costs no more than a sketch.


class Kernels(NamedTuple):
    """The entry points for one number type. All of them release the GIL."""

    round_sums: Callable[..., Any]
    inner: Callable[..., Any]
    project: Callable[..., Any]
    form_products: Callable[..., Any]
    copy_pieces: Callable[..., Any]
    threads: int  # the cores that this process may use, or NUMBA_NUM_THREADS


_loaded: dict[bool, Kernels | None] = {}
_lock = threading.RLock()


def load(is_complex: bool = False) -> Kernels | None:
    """Return the kernels, from Numba's cache or newly compiled; None where Numba cannot serve."""
    return _loaded.get(is_complex) or _load_once(is_complex)


def _load_once(is_complex: bool) -> Kernels | None:
    """Load in another thread, which Ctrl-C does not reach: it would leave Numba half imported."""

    def work() -> None:
        with _lock:
            if is_complex not in _loaded:
                _loaded[is_complex] = _build(is_complex)

    if is_complex not in _loaded:
        reuse_freed_memory()
        _hold_forks_while_loading()
        loader = threading.Thread(target=work, name="tuckerlab kernels", daemon=True)
        with suppress(RuntimeError):  # No thread can start while Python exits.
            loader.start()
            loader.join()
        work()
    return _loaded[is_complex]


@cache
def _hold_forks_while_loading() -> None:
    """A child process that was forked while Numba compiles would inherit locks that are held."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
        )


def _build(is_complex: bool) -> Kernels | None:
    try:
        import numba
    except (ImportError, OSError):  # Numba is absent, or does not suit this NumPy or this system.
        return None
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return None
    try:
        from .build import build

        return build(is_complex)
    except Exception as error:  # NumPy can still do the sum, so a broken compiler must not stop it.
        logging.getLogger("tuckerlab").warning(
            "tuckerlab: Numba %s failed, so small sums use NumPy, which is slower (%s)",
            numba.__version__,
            repr(error)[:200],
        )
        return None
