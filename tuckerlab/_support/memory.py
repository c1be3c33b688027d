"""Refuse work that would not fit in memory, before it starts."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

_ALWAYS_FITS = 2**26  # below this, asking the system costs more than the work


class TooLargeError(MemoryError, ValueError):
    """Work was refused, before it started, because it would not fit in memory.

    Attributes
    ----------
    needed : int
        Bytes of the array that was refused.
    """

    __module__ = "tuckerlab"  # Tracebacks and pickles then use the public name.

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


class _Names(NamedTuple):
    """Where one version of control groups keeps its figures."""

    root: str
    limit: str
    usage: str
    cache: tuple[str, ...]  # lines of memory.stat: cached files, which count as used but give way


_VERSION_1 = _Names(
    "/sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)

_VERSION_2 = _Names(
    "/sys/fs/cgroup", "memory.max", "memory.current", ("active_file", "inactive_file")
)


def room_in_groups(own_bytes: int) -> float:
    """Return the least that any group around this process has left; inf if none has a limit.

    `own_bytes` stands in for the use of a group that does not show it.
    """
    room = math.inf
    for folder, names in _groups():
        with suppress(OSError, ValueError):  # no limit at this level
            limit = int((folder / names.limit).read_text())
            room = min(room, limit - _used(folder, names, own_bytes))
    return room


def _groups() -> Iterator[tuple[Path, _Names]]:
    """Yield this process's groups and all above them. A container sees its own at the root."""
    try:
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    except (OSError, ValueError):
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            names = _VERSION_1 if controllers else _VERSION_2
            group = Path(path.lstrip("/"))
            for level in (group, *group.parents):
                yield Path(names.root, level), names


def _used(folder: Path, names: _Names, own_bytes: int) -> int:
    used = own_bytes
    with suppress(OSError, ValueError):
        used = int((folder / names.usage).read_text())
        counters = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        used -= sum(int(counters.get(name, 0)) for name in names.cache)
    return used
