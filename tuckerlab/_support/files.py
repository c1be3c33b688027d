"""Write files atomically, and find the files that ship with the package."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a stream that replaces `path` only once it is complete and on disk."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{path}: its folder does not exist; create it first")
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"{path}: this is not a regular file; give a file name")
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def write_file(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write text, as UTF-8, or bytes atomically."""
    with atomic_write(path) as stream:
        stream.write(content.encode() if isinstance(content, str) else content)


def bundled(name: str) -> Path:
    """Return a top-level folder of the checkout, or a path in it; the wheel has its own copy."""
    package = Path(__file__).parents[1]
    return package / "_bundled" / name if (package / "_bundled").is_dir() else package.parent / name
