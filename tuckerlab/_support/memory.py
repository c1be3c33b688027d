"""Refuse work that would not fit in memory, before it starts."""

import ctypes
import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_ALWAYS_FITS = 2**26  # Below this many bytes, asking the system costs more than the work.
_USABLE_SHARE = 0.8  # of the free memory
_LARGEST_RECYCLED = 31 * 2**20  # bytes; glibc takes no notice of a block of 32 MiB or more


class TooLargeError(MemoryError, ValueError):
    """Work was refused, before it started, because it would not fit in memory.

    Attributes
    ----------
    needed : int
        Bytes of the array that was refused.
    copies : float
        The work would take this many times `needed`, with its work space.
    limit : float or None
        The bytes that were allowed, or None if the refusal was not against such a limit.
    """

    __module__ = "tuckerlab"  # Tracebacks and pickles then use the public name.

    needed: int = 0
    copies: float = 1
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
    free = min([psutil.virtual_memory().available, *_rooms_in_groups(own.rss)])
    if sys.platform == "linux":  # Elsewhere these limits are absent, or not enforced.
        import resource

        for kind, used in (resource.RLIMIT_AS, own.vms), (resource.RLIMIT_DATA, own.data):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                free = min(free, limit - used)
    return max(0, int(free))


def _limit(needed: float, max_bytes: float | None) -> float:
    """Return `max_bytes` or, by default, what may be taken of the free memory."""
    if max_bytes is not None:
        return max_bytes
    return math.inf if needed < _ALWAYS_FITS else _USABLE_SHARE * _free_memory()


def fits_in_memory(needed: float, max_bytes: float | None = None) -> bool:
    """Tell whether `needed` bytes are within `max_bytes`, or by default within what is free."""
    return needed <= _limit(needed, max_bytes)


def require_memory(
    needed: int, what: str, advice: str, max_bytes: float | None = None, copies: float = 1
) -> None:
    """Raise `TooLargeError` unless `copies` arrays of `needed` bytes fit."""
    limit = _limit(needed * copies, max_bytes)
    if needed * copies > limit:
        work = f", about {copies:g} times that with work space" if copies > 1 else ""
        error = TooLargeError(
            f"{what} needs {format_bytes(needed)} ({needed:,} bytes{work}), "
            f"and the limit is {format_bytes(limit)}. {advice}"
        )
        error.needed, error.copies, error.limit = needed, copies, limit
        raise error


@cache
def reuse_freed_memory() -> None:
    """Have glibc recycle work arrays; otherwise page faults make a mid-sized sum a fifth slower.

    glibc returns large blocks to the system until it has seen one freed, and then keeps up to
    twice that size (mallopt(3), "dynamic mmap threshold"). So this frees one block, untouched, as
    any program with a large array does. Where that is impossible, it does nothing.
    """
    with suppress(OSError, AttributeError, TypeError):  # There is no C library to call.
        libc = ctypes.CDLL(None)
        libc.malloc.restype = ctypes.c_void_p
        libc.free(ctypes.c_void_p(libc.malloc(ctypes.c_size_t(_LARGEST_RECYCLED))))


# On Linux, control groups confine containers and batch jobs to a part of the machine's memory.


# By version: where their folders are, the files with the limit and the use, and how memory.stat
# begins its lines on cached files, which count as used but give way.
_VERSION_1 = "/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
_VERSION_2 = "/sys/fs/cgroup", "memory.max", "memory.current", ""


def _rooms_in_groups(own_bytes: int) -> Iterator[int]:
    """Yield what each group around this process has left. A container sees its own at the root.

    `own_bytes` stands in for the use of a group that does not show it.
    """
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        root, limit, usage, prefix = _VERSION_1 if controllers else _VERSION_2
        group = Path(path.lstrip("/"))
        for folder in (Path(root, level) for level in (group, *group.parents)):
            with suppress(ValueError):  # This group has no limit.
                counts = dict(map(str.split, _read(folder / "memory.stat").splitlines()))
                cache = sum(int(counts.get(f"{prefix}{on}active_file", 0)) for on in ("", "in"))
                yield int(_read(folder / limit)) - int(_read(folder / usage) or own_bytes) + cache


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
