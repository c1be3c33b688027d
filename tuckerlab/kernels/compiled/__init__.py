"""The compiled kernels for small sums. Only `load` imports Numba, and the modules beside it."""

from __future__ import annotations

import gc
import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ..multilinear import Array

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
    """The tensors whose inner products with a sum are to be kept. All empty, if there are none."""

    vectors: Array  # per mode an orthonormal basis, end to end
    ranks: Array  # the sizes of these bases
    cores: Array  # orthonormal cores in them, end to end


class Kernels(NamedTuple):
    """The entry points for one number type. All of them release the GIL."""

    round_sums: Callable[..., Any]
    inner: Callable[..., Any]
    form_product: Callable[..., bool]
    threads: int  # the cores that this process may use, or NUMBA_NUM_THREADS


_loaded: dict[bool, Kernels | None] = {}
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child forked in mid-compilation would inherit held locks
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def load(is_complex: bool = False) -> Kernels | None:
    """Return the kernels, from Numba's cache or newly compiled; None where Numba cannot serve."""
    if is_complex not in _loaded:
        with _lock:
            if is_complex not in _loaded:
                with _collector_paused():
                    _loaded[is_complex] = _build(is_complex)
    return _loaded[is_complex]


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


def _build(is_complex: bool) -> Kernels | None:
    try:
        import numba
    except (ImportError, OSError):  # absent, or at odds with this NumPy or this system
        return None
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return None
    try:
        from .build import build

        return build(is_complex)
    except Exception as error:  # a sum can still be done, so a broken compiler must not stop it
        logging.getLogger("tuckerlab").warning(
            "tuckerlab: Numba %s failed, so small sums use NumPy, which is slower (%s)",
            numba.__version__,
            repr(error)[:200],
        )
        return None
