"""What a computation may take from the machine: memory and threads."""

from __future__ import annotations

import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import numpy as np

from ._cgroups import room_in_groups

T = TypeVar("T")

_ALWAYS_FITS = 2**26  # below this, asking the system costs more than the work


class TooLargeError(MemoryError, ValueError):
    """Work was refused, before it started, because it would not fit in memory.

    Attributes
    ----------
    needed : int
        Bytes of the array that was refused.
    """

    needed: int = 0
    copies: float = 1  # how many times that the work would take, with its work space
    limit: float | None = None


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
    """Return the bytes that the machine has free, or fewer in a container, a job or a ulimit."""
    import psutil

    own = psutil.Process().memory_info()
    free = min(psutil.virtual_memory().available, room_in_groups(own.rss))
    if sys.platform == "linux":  # elsewhere these limits are absent, or not enforced
        import resource

        for kind, used in (resource.RLIMIT_AS, own.vms), (resource.RLIMIT_DATA, own.data):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                free = min(free, limit - used)
    return max(0, int(free))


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
        error.needed, error.copies, error.limit = needed, copies, max_bytes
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


def on_one_blas_thread(work: Callable[[], T], when: bool = True) -> T:
    """Call `work` with BLAS on one thread, which is faster on small matrices, then restore it.

    The setting belongs to the whole process, so only the main thread changes it: two threads
    would each take the other's value for the user's. This is no context manager, because Ctrl-C
    can strike between a manager's own code and its block.
    """
    if not when or threading.current_thread() is not threading.main_thread():
        return work()
    counts = [(library, library.get_num_threads() or 1) for library in _blas_libraries()]
    threaded = [(library, count) for library, count in counts if count > 1]
    if not threaded:
        return work()
    try:
        for library, _ in threaded:
            library.set_num_threads(1)
        return work()
    finally:
        try:
            _restore_threads(threaded)
        finally:  # again, in case Ctrl-C struck during the first time
            _restore_threads(threaded)


def _restore_threads(counts: list[tuple[Any, int]]) -> None:
    for library, count in counts:
        if library.get_num_threads() == 1:  # any other value is the user's
            library.set_num_threads(count)
    for library, _ in counts:
        # Since threadpoolctl 3.8, other threads' limits are ignored until the setter lets go.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()
