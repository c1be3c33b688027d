"""What a computation may take from the machine: memory and threads."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

_ALWAYS_FITS = 2**26  # below this, asking the system costs more than the work


class TooLargeError(MemoryError, ValueError):
    """Work was refused, before it started, because it would not fit in memory.

    Attributes
    ----------
    needed : int
        Bytes of the array that was refused.
    """

    needed: int = 0


def format_bytes(count: float) -> str:
    """Write a byte count with a binary unit.

    >>> format_bytes(8 * 100**6)
    '7.3 TiB'
    """
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB"):
        if count < 1024:
            return f"{count:.0f} bytes" if unit == "bytes" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.3g} EiB"


def _free_memory() -> int:
    """Return the bytes that the machine has free, or fewer inside a container or a batch job."""
    import psutil

    free = psutil.virtual_memory().available
    with suppress(OSError, IndexError):  # control groups, version 2
        group = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].strip())
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # no limit at this level
                limit = int(Path("/sys/fs/cgroup", level, "memory.max").read_text())
                free = min(free, limit - psutil.Process().memory_info().rss)
    return int(free)


def require_memory(
    needed: int, what: str, advice: str, max_bytes: float | None = None, copies: float = 1
) -> None:
    """Raise `TooLargeError` unless `copies` arrays of `needed` bytes fit."""
    if max_bytes is None:
        if needed * copies < _ALWAYS_FITS:
            return
        max_bytes = 0.8 * _free_memory()
    if needed * copies > max_bytes:
        work = f", about {copies:g} times that with work space" if copies > 1 else ""
        error = TooLargeError(
            f"{what} needs {format_bytes(needed)} ({needed:,} bytes{work}), "
            f"and the limit is {format_bytes(max_bytes)}. {advice}"
        )
        error.needed = needed
        raise error


def reuse_freed_memory() -> None:
    """Have the C allocator recycle work arrays, and not fault fresh pages in for each.

    glibc returns large blocks to the system until it has seen one freed, and then keeps up to
    twice that size (mallopt(3), "dynamic mmap threshold"). Page faults otherwise take half the
    time of a mid-sized sum. The block is never touched, and other allocators ignore it.
    """
    np.empty(31 * 2**20, np.uint8)


def run_on_threads(work: Callable[[Any], None], items: Sequence[Any], threads: int) -> None:
    """Call `work` on every item, from up to `threads` threads, this one among them.

    The helpers end with the call, also after an error or Ctrl-C, so a fork inherits no pool.
    """
    pending = deque(items)

    def drain() -> None:
        try:
            while True:
                try:
                    item = pending.popleft()
                except IndexError:
                    return
                work(item)
        finally:
            pending.clear()  # after an error, the others stop too

    helpers = min(threads, len(items)) - 1
    if helpers < 1:
        return drain()
    with ThreadPoolExecutor(helpers) as pool:
        futures: list[Any] = []
        with suppress(RuntimeError):  # no thread may start, as at exit: this one does it all
            futures += (pool.submit(drain) for _ in range(helpers))
        drain()
        for future in futures:
            future.result()


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


_lock = threading.Lock()
_holders = 0
_user_threads: list[int] = []


@contextmanager
def one_blas_thread(when: bool = True) -> Iterator[None]:
    """Run BLAS on one thread, which is faster on small matrices, then restore the setting.

    The setting is global to the process, so holders are counted: calls that overlap in
    several Python threads still leave the user's value behind.
    """
    global _holders
    if not when:
        yield
        return
    with _lock:
        if _holders == 0:
            _user_threads[:] = [library.get_num_threads() for library in _blas_libraries()]
            for library in _blas_libraries():
                library.set_num_threads(1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                for library, count in zip(_blas_libraries(), _user_threads, strict=True):
                    library.set_num_threads(count)
