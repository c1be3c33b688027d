"""The compiled kernels for small sums. Only loading them imports Numba, and the modules here."""

from __future__ import annotations

import gc
import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from ..._support import Array

NARROW = 64  # up to this rank, a pivoted QR of the factors costs no more than a sketch


class Settings(NamedTuple):
    """How to round."""

    max_rank: Array  # per mode, or empty
    tol: float
    atol: float
    storage: float  # the relative error of storing the result
    room: int  # the most entries of a core
    may_cut: bool  # whether large bases may stop short of roundoff
    norm_only: bool  # stop before ST-HOSVD


class FlatSpan(NamedTuple):
    """The tensors whose inner products with a sum are to be kept."""

    cores: Array  # orthonormal, and end to end
    vectors: Array  # per mode the orthonormal basis that they share, end to end
    ranks: Array  # the sizes of these bases


class Kernels(NamedTuple):
    """The entry points for one number type. All of them release the GIL."""

    round_sums: Callable[..., Any]
    inner: Callable[..., Any]
    threads: int  # the cores that this process may use, or NUMBA_NUM_THREADS


class Arithmetic(NamedTuple):
    """The entry points for products and conservation, which a plain sum need not wait for."""

    form_product: Callable[..., bool]
    restore: Callable[..., Any]


_loaded: dict[tuple[str, bool], Any] = {}
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child forked in mid-compilation would inherit held locks
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def load(is_complex: bool = False) -> Kernels | None:
    """Return the kernels, from Numba's cache or newly compiled; None where Numba cannot serve."""
    return _loaded.get(("sums", is_complex)) or _load_once("sums", is_complex)


def load_arithmetic(is_complex: bool = False) -> Arithmetic | None:
    """Do the same for the second group of kernels."""
    if load(is_complex) is None:
        return None
    return _loaded.get(("products", is_complex)) or _load_once("products", is_complex)


def _load_once(group: str, is_complex: bool) -> Any:
    """Load in another thread, which Ctrl-C does not reach: it would leave Numba half imported."""

    def work() -> None:
        with _lock:
            if (group, is_complex) not in _loaded:
                with _collector_paused():
                    _loaded[group, is_complex] = _build(group, is_complex)

    if (group, is_complex) not in _loaded:
        loader = threading.Thread(target=work, name="tuckerlab kernels", daemon=True)
        with suppress(RuntimeError):  # no thread may start, as at exit
            loader.start()
            loader.join()
        work()
    return _loaded[group, is_complex]


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Numba makes so many objects as it loads that collecting would take a fifth of the time."""
    was_enabled = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if was_enabled:
            gc.enable()


def _build(group: str, is_complex: bool) -> Kernels | Arithmetic | None:
    try:
        import numba
    except (ImportError, OSError):  # absent, or at odds with this NumPy or this system
        return None
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return None
    try:
        from .build import build

        return build(group, is_complex)
    except Exception as error:  # a sum can still be done, so a broken compiler must not stop it
        logging.getLogger("tuckerlab").warning(
            "tuckerlab: Numba %s failed, so small sums use NumPy, which is slower (%s)",
            numba.__version__,
            repr(error)[:200],
        )
        return None
