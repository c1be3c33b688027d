"""What Linux's control groups, which confine containers and batch jobs, leave of the memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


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
