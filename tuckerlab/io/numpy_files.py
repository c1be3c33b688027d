"""NumPy's .npy files and .npz archives, and our own format, which is such an archive.

No pickle is ever loaded, and each array's header is checked against the limits before its data
are read. docs/reference/files.md describes our format.
"""

from __future__ import annotations

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple

import numpy as np

from .._support import Array
from .._support.checks import numeric_array
from ..summation.terms import term_from_rows
from ..tucker import Tucker, TuckerSum, tensor_of
from .limits import Limits, check_modes
from .variables import Fields, Unread, require_array

VERSION = 1  # of our own format

_PICKLE = Unread(
    "pickled",
    may_be_tensor=True,
    advice="save plain arrays, such as core, factor_0, factor_1 and so on",
)


class Header(NamedTuple):
    """What an .npy file, or a member of an archive, declares about its array."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]


def _read_header(stream: IO[bytes], available: int, limits: Limits) -> Header:
    """Read a header, and check its array against the limits and the stream's `available` bytes."""
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    check_modes(len(shape))
    if dtype.hasobject:
        return Header(shape, dtype)
    limits.add_data(math.prod(shape) * max(dtype.itemsize, 8))  # It will become double precision.
    size = stream.tell() + math.prod(shape) * dtype.itemsize
    if size > available:
        raise ValueError(f"it is cut short: it declares {size:,} bytes; copy it again")
    if size < available:
        raise ValueError("more data follow an array; write one array a file, or use numpy.savez")
    return Header(shape, dtype)


def _read_value(stream: IO[bytes], header: Header) -> Array | Unread:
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
        return _read_value(stream, _read_header(stream, limits.file_bytes, limits))


class Archive:
    """An open .npz file, all of whose `headers` have been checked."""

    def __init__(self, file: zipfile.ZipFile, limits: Limits) -> None:
        self._file, self.limits = file, limits
        self.headers: dict[str, Header] = {}
        limits.add_arrays(len(file.infolist()))
        for entry in file.infolist():
            name = entry.filename.removesuffix(".npy")
            if name == entry.filename or name.startswith("__MACOSX/"):  # This is not an array.
                continue
            # With bzip2 or LZMA, zipfile may inflate without bound, however little is read.
            if name in self.headers or entry.compress_type not in (0, zipfile.ZIP_DEFLATED):
                raise ValueError(f"{name} is not stored as numpy.savez would; write it again")
            with file.open(entry) as stream:
                self.headers[name] = _read_header(stream, entry.file_size, limits)

    def require(self, *names: str) -> None:
        """Refuse an archive that lacks one of these arrays."""
        for name in names:
            if name not in self.headers:
                raise ValueError(f"the array {name!r} is missing; write the file again with save")

    def read(self, name: str) -> Array:
        """Return one array of numbers."""
        return np.asarray(require_array(self._read_member(name), repr(name)))

    def read_all(self) -> Fields:
        """Return all arrays by name."""
        if {"format", "shape", "data"} <= self.headers.keys():
            raise ValueError(
                "it holds a SciPy sparse matrix; use Tucker.from_dense(scipy.sparse.load_npz(path))"
            )
        return {name: self._read_member(name) for name in self.headers}

    def _read_member(self, name: str) -> Array | Unread:
        with self._file.open(f"{name}.npy") as stream:
            return _read_value(stream, self.headers[name])


@contextmanager
def open_archive(path: Path, limits: Limits) -> Iterator[Archive]:
    """Open an .npz file."""
    with zipfile.ZipFile(path) as file:
        if any(entry.header_offset < 0 for entry in file.infolist()):
            raise zipfile.BadZipFile("its start is missing")
        yield Archive(file, limits)


# Our own format


def write_npz(stream: BinaryIO, x: Tucker | TuckerSum) -> None:
    """Write a tensor, or a sum with its weights."""
    terms = x.terms if isinstance(x, TuckerSum) else (x,)
    dtype = np.result_type(*{term.dtype for term in terms})
    arrays: dict[str, Any] = {"tuckerlab_version": VERSION, "shape": x.shape}
    arrays["ranks"] = [term.ranks for term in terms]
    arrays["cores"] = np.concatenate([term.core for term in terms], axis=None, dtype=dtype)
    for mode, factors in enumerate(zip(*[term.factors for term in terms], strict=True)):
        arrays[f"factors_{mode}"] = np.concatenate([f.T for f in factors], dtype=dtype).T
    if isinstance(x, TuckerSum):
        arrays["weights"] = x.weights
    np.savez(stream, **arrays)


def is_ours(archive: Archive) -> bool:
    """Tell whether an archive is in our format, and does not hold a user's own arrays."""
    return "tuckerlab_version" in archive.headers or {"cores", "ranks"} <= archive.headers.keys()


def describe_npz(archive: Archive) -> tuple[tuple[int, ...], Array, np.dtype[Any]]:
    """Return the shape, the ranks summed over the terms, and the dtype, without the data."""
    shape, ranks = _read_sizes(archive)
    dtypes = [
        numeric_array(np.zeros(0, archive.headers[name].dtype), repr(name)).dtype
        for name in _data_names(len(shape))
    ]
    if "weights" in archive.headers and archive.headers["weights"].dtype.kind == "c":
        dtypes.append(np.dtype(np.complex64))  # Weights make a sum complex, but never wider.
    return shape, ranks.sum(axis=0), np.result_type(*dtypes)


def read_npz(archive: Archive) -> Tucker | TuckerSum:
    """Read what `write_npz` wrote."""
    shape, ranks = _read_sizes(archive)
    names = _data_names(len(shape))
    cores, *factors = (numeric_array(archive.read(name), repr(name)) for name in names)
    weights = archive.read("weights") if "weights" in archive.headers else None
    sizes = [math.prod(own) for own in ranks.tolist()]
    expected = [(sum(sizes),), *zip(shape, ranks.sum(axis=0).tolist(), strict=True)]
    for name, array, wanted in zip(names, [cores, *factors], expected, strict=True):
        if array.shape != wanted:
            raise ValueError(f"{name!r} has shape {array.shape}, but its ranks need {wanted}")
    dtype = np.result_type(cores, *factors)
    # Cut the cores and each mode's factors into a piece per term. A term holds columns as rows.
    pieces = [
        np.split(np.ascontiguousarray(array, dtype), np.cumsum(counts)[:-1])
        for array, counts in zip([cores, *(f.T for f in factors)], [sizes, *ranks.T], strict=True)
    ]
    terms = [
        tensor_of(term_from_rows(core.reshape(own), rows))
        for own, core, *rows in zip(ranks, *pieces)
    ]
    if weights is None and len(terms) == 1:
        return terms[0]
    return TuckerSum(terms, weights)


def _read_sizes(archive: Archive) -> tuple[tuple[int, ...], Array]:
    """Return the shape and the terms' ranks, once the version is known to be readable."""
    archive.require("tuckerlab_version")
    if archive.headers["tuckerlab_version"].shape != ():
        raise ValueError("its format version is not a number; write the file again with save")
    version = archive.read("tuckerlab_version").item()
    if version != VERSION:
        raise ValueError(
            f"its format version is {version}, and this tuckerlab reads version {VERSION}; "
            "a newer file needs an upgrade of tuckerlab"
        )
    archive.require("shape", "ranks")
    order = math.prod(archive.headers["shape"].shape)
    check_modes(order)
    archive.limits.add_terms(math.prod(archive.headers["ranks"].shape) // max(order, 1))
    shape, ranks = archive.read("shape"), archive.read("ranks")
    are_counts = all(a.dtype.kind in "iu" and a.size and a.min() > 0 for a in (shape, ranks))
    if not are_counts or shape.ndim != 1 or ranks.shape[1:] != shape.shape:
        raise ValueError("its arrays 'shape' and 'ranks' do not fit each other; write it again")
    archive.require(*_data_names(order))
    return tuple(shape.tolist()), ranks.astype(np.int64)


def _data_names(order: int) -> list[str]:
    return ["cores", *(f"factors_{mode}" for mode in range(order))]
