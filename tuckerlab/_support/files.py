"""Write files atomically, and find the files that ship with the package."""

import hashlib
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


def require_writable(path: str | os.PathLike[str]) -> Path:
    """Return the file that `path` leads to, or say why it cannot be written."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{path}: its folder does not exist; create it first")
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"{path}: this is not a regular file; give a file name")
    if any(own.exists() and not os.access(own, os.W_OK) for own in (target, target.parent)):
        raise PermissionError(f"{path}: it is protected against writing; choose another name")
    return target


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a stream that replaces `path` once it is complete and on disk, with its permissions."""
    target = require_writable(path)
    old = target.stat() if target.exists() else None
    mode = stat.S_IMODE(old.st_mode) if old else 0o666
    with _partial_file(target) as partial:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            if old:
                # Not every system or user may set these. The group comes first, as more users may.
                with suppress(OSError, AttributeError):
                    os.chown(partial, -1, old.st_gid)
                    os.chown(partial, old.st_uid, -1)
                with suppress(OSError):
                    partial.chmod(mode)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)


@contextmanager
def _partial_file(target: Path) -> Iterator[Path]:
    """Yield a hidden name beside `target`, after removing what a killed writer of it has left."""
    # The target's own name may already be as long as the file system allows.
    stem = "." + hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
    # Only this flag tells us to search, since listing a large folder would slow every write.
    flag = target.with_name(f"{stem}.partial")
    for left in target.parent.glob(f"{stem}.*.partial") if flag.exists() else ():
        with suppress(OSError, ValueError):
            writer, start = left.name.split(".")[2:4]
            if _start_of(int(writer)) != start:
                left.unlink()
    pid = os.getpid()
    partial = target.with_name(f"{stem}.{pid}.{_start_of(pid)}.{secrets.token_hex(4)}.partial")
    try:
        with suppress(PermissionError):  # Another user's flag is there already.
            flag.touch()
        yield partial
    finally:
        partial.unlink(missing_ok=True)
        with suppress(OSError):
            flag.unlink()


def _start_of(pid: int) -> str | None:
    """Return when a process started, which tells it from an earlier one with its id."""
    import psutil

    try:
        return f"{psutil.Process(pid).create_time():.0f}"
    except psutil.Error:
        return None


def write_file(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write text, as UTF-8, or bytes atomically."""
    with atomic_write(path) as stream:
        stream.write(content.encode() if isinstance(content, str) else content)


def bundled(name: str) -> Path:
    """Return a top-level folder of the checkout, or a path in it; the wheel has its own copy."""
    package = Path(__file__).parents[1]
    return package / "_bundled" / name if (package / "_bundled").is_dir() else package.parent / name
