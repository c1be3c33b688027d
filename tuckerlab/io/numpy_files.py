"""Read NumPy's .npy files and .npz archives, with no pickle, and within `Limits`."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .._support import Array
from .limits import Limits, check_modes
from .variables import Unread, Variables, numbers

_PICKLE = Unread(
    "pickled",
    may_be_tensor=True,
    advice="save plain arrays, such as core, factor_0, factor_1 and so on",
)


class Header(NamedTuple):
    """What an array declares."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]


def _header(stream: IO[bytes], available: int, limits: Limits) -> Header:
    """Read and book a header, if the stream's `available` bytes are what it declares."""
    first = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    check_modes(len(shape))
    if dtype.hasobject:
        return Header(shape, dtype)
    limits.add_data(math.prod(shape) * max(dtype.itemsize, 8))  # as double precision
    size = stream.tell() + math.prod(shape) * dtype.itemsize
    if size > available:
        raise ValueError(f"it is cut short: it declares {size:,} bytes; copy it again")
    if size < available:
        raise ValueError("more data follow an array; write one array a file, or use numpy.savez")
    return Header(shape, dtype)


def _value(stream: IO[bytes], header: Header) -> Array | Unread:
    if header.dtype.hasobject:
        return _PICKLE
    if header.dtype.kind not in "biufc":
        return Unread(f"of dtype {header.dtype}", advice="save an array of numbers")
    stream.seek(0)
    return np.asarray(np.lib.format.read_array(stream, allow_pickle=False))


def read_npy(path: Path, limits: Limits) -> Array | Unread:
    """Return the array of an .npy file."""
    with open(path, "rb") as stream:
        if stream.read(6) != b"\x93NUMPY":
            raise ValueError("not a NumPy array file; write it with numpy.save")
        stream.seek(0)
        return _value(stream, _header(stream, limits.file_bytes, limits))


class Archive:
    """An open .npz file, all of whose `headers` have been checked."""

    def __init__(self, file: zipfile.ZipFile, limits: Limits) -> None:
        self._file, self.limits = file, limits
        self.headers: dict[str, Header] = {}
        limits.add_arrays(len(file.infolist()))
        for entry in file.infolist():
            name = entry.filename.removesuffix(".npy")
            if name == entry.filename or name.startswith("__MACOSX/"):  # not an array
                continue
            # Other compression methods inflate without bound, however little is read.
            if name in self.headers or entry.compress_type not in (0, zipfile.ZIP_DEFLATED):
                raise ValueError(f"{name} is not stored as numpy.savez would; write it again")
            with file.open(entry) as stream:
                self.headers[name] = _header(stream, entry.file_size, limits)

    def require(self, *names: str) -> None:
        """Refuse an archive that lacks one of these arrays."""
        for name in names:
            if name not in self.headers:
                raise ValueError(f"the array {name!r} is missing; write the file again with save")

    def read(self, name: str) -> Array:
        """Return one array of numbers."""
        return np.asarray(numbers(self._member(name), repr(name)))

    def variables(self) -> Variables:
        """Return all arrays."""
        if {"format", "shape", "data"} <= self.headers.keys():
            raise ValueError(
                "it holds a SciPy sparse matrix; use Tucker.from_dense(scipy.sparse.load_npz(path))"
            )
        return Variables({name: self._member(name) for name in self.headers}, from_numpy=True)

    def _member(self, name: str) -> Array | Unread:
        with self._file.open(f"{name}.npy") as stream:
            return _value(stream, self.headers[name])


@contextmanager
def open_archive(path: Path, limits: Limits) -> Iterator[Archive]:
    """Open an .npz file."""
    with zipfile.ZipFile(path) as file:
        if any(entry.header_offset < 0 for entry in file.infolist()):
            raise zipfile.BadZipFile("its start is missing")
        yield Archive(file, limits)
