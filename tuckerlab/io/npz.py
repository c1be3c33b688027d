"""Our own format: a versioned .npz with no pickle. docs/own-tensors.md describes it."""

from __future__ import annotations

import math
import zipfile
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from .._checks import numeric_array
from .._resources import require_memory
from ..kernels.multilinear import Array
from ..summation.terms import term_from_rows
from ..tucker import Tucker, TuckerSum, tensor_of

VERSION = 1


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


def array_header(stream: IO[bytes], available: int) -> tuple[tuple[int, ...], np.dtype[Any], int]:
    """Return the shape, dtype and bytes that an .npy stream declares, if it can hold them."""
    first = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded; save plain arrays")
    size = math.prod(shape) * dtype.itemsize
    require_memory(size, "The data that it declares", "It is damaged, or too large here.", copies=2)
    if size > available:
        raise ValueError(f"it is cut short: it declares {size:,} bytes; copy it again")
    return shape, dtype, size


def _member(archive: zipfile.ZipFile, name: str) -> Array:
    if f"{name}.npy" not in archive.namelist():
        raise ValueError(f"the array {name!r} is missing; write the file again with save")
    with archive.open(f"{name}.npy") as stream:
        array_header(stream, archive.getinfo(f"{name}.npy").file_size)
        stream.seek(0)
        return np.asarray(np.lib.format.read_array(stream, allow_pickle=False))


def _layout(archive: zipfile.ZipFile) -> tuple[tuple[int, ...], Array]:
    """Return the shape and the terms' ranks, once the version is known to be readable."""
    if "tuckerlab_version.npy" not in archive.namelist():
        found = ", ".join(name.removesuffix(".npy") for name in archive.namelist()[:6])
        raise ValueError(
            f"not a tuckerlab file (it holds {found or 'nothing'}); build a Tucker from its "
            "arrays, and write that with tuckerlab.save"
        )
    version = _member(archive, "tuckerlab_version").tolist()
    if version != VERSION:
        raise ValueError(
            f"its format version is {version}, and this tuckerlab reads version {VERSION}; "
            "a newer file needs an upgrade of tuckerlab"
        )
    shape, ranks = _member(archive, "shape"), _member(archive, "ranks")
    whole = all(a.dtype.kind in "iu" and a.size and a.min() > 0 for a in (shape, ranks))
    if not whole or shape.ndim != 1 or ranks.shape[1:] != shape.shape:
        raise ValueError("its arrays 'shape' and 'ranks' do not fit each other; write it again")
    return tuple(shape.tolist()), ranks.astype(np.int64)


def describe_npz(path: Path) -> tuple[tuple[int, ...], Array, np.dtype[Any]]:
    """Return the shape, the stacked ranks and the dtype, without reading the factors."""
    with zipfile.ZipFile(path) as archive:
        (shape, ranks), dtypes = _layout(archive), []
        for entry in archive.infolist():
            if entry.filename.startswith(("cores", "factors_", "weights")):
                with archive.open(entry) as stream:
                    dtype = numeric_array(
                        np.zeros(0, array_header(stream, entry.file_size)[1]), entry.filename
                    ).dtype
                if entry.filename.startswith("weights"):  # they make it complex, but never wider
                    dtype = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
                dtypes.append(dtype)
    return shape, ranks.sum(axis=0), np.result_type(np.float32, *dtypes)


def read_npz(path: Path) -> Tucker | TuckerSum:
    """Read what `write_npz` wrote."""
    with zipfile.ZipFile(path) as archive:
        shape, ranks = _layout(archive)
        total = sum(entry.file_size for entry in archive.infolist())
        require_memory(total, "The data that it declares", "Split it into several files.", copies=2)
        names = ["cores", *(f"factors_{mode}" for mode in range(len(shape)))]
        cores, *factors = (numeric_array(_member(archive, name), repr(name)) for name in names)
        weights = _member(archive, "weights") if "weights.npy" in archive.namelist() else None
    sizes = [math.prod(own) for own in ranks.tolist()]
    expected = [(sum(sizes),), *zip(shape, ranks.sum(axis=0).tolist(), strict=True)]
    for name, array, wanted in zip(names, [cores, *factors], expected, strict=True):
        if array.shape != wanted:
            raise ValueError(f"{name!r} has shape {array.shape}, but its ranks need {wanted}")
    dtype = np.result_type(cores, *factors)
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
