"""NumPy's .npy files and .npz archives, and our own format, which is such an archive.

No pickle is ever loaded, and each array's header is checked against the limits before its data
are read. docs/reference/files.md describes our format.
"""

import math
from pathlib import Path
from typing import IO, Any, BinaryIO
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np

from .._support.checks import PRECISION, numeric_array
from ..arrays.array import TuckerArray, from_table
from ..arrays.pools import Pool, join_pools
from ..arrays.table import new_table
from ..evaluation.values import as_stored
from ..tensors.tree import TuckerSum
from ..tensors.tucker import Tucker
from .limits import Limits, check_modes, damaged

_TENSOR, _ARRAY = 1, 2  # the versions of our own format. The second only adds cells.


def _check_header(stream: IO[bytes], available: int, limits: Limits) -> np.dtype[Any]:
    """Check an array against the limits and the stream's `available` bytes; return its type."""
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    limits.add("data", math.prod(shape) * max(dtype.itemsize, 8))  # in double precision
    size = stream.tell() + math.prod(shape) * dtype.itemsize
    if size != available and not dtype.hasobject:
        raise damaged(f"an array declares {size:,} bytes and has {available:,}")
    return dtype


def read_npy(path: Path, limits: Limits) -> Any:
    """Return the array of an .npy file."""
    with open(path, "rb") as stream:
        dtype = _check_header(stream, limits.file_bytes, limits)
    return "pickled" if dtype.hasobject else np.load(path)


def read_npz(path: Path, limits: Limits) -> dict[str, Any]:
    """Return the variables of an archive."""
    with ZipFile(path) as file:
        limits.add("arrays", len(file.infolist()))
        types = {}
        for entry in file.infolist():
            name = entry.filename.removesuffix(".npy")
            # A comment means a damaged index, which may hide the arrays after it.
            is_damaged = entry.comment or entry.header_offset < 0 or name in types
            # With bzip2 or LZMA, zipfile may inflate without bound, however little is read.
            if is_damaged or entry.compress_type > ZIP_DEFLATED:
                raise damaged(f"{name} is not stored as numpy.savez would")
            with file.open(entry) as stream:  # This also shows a damaged name.
                if name != entry.filename and not name.startswith("__MACOSX/"):
                    types[name] = _check_header(stream, entry.file_size, limits)
    if {"format", "shape", "data"} <= types.keys():
        raise ValueError("it is sparse; use Tucker.from_dense(scipy.sparse.load_npz(path))")
    unread = {name: "pickled" if dtype.hasobject else None for name, dtype in types.items()}
    with np.load(path) as arrays:
        return unread | {own: arrays[f"{own}.npy"] for own in types if types[own].kind in "biufc"}


# Our own format


def write_npz(stream: BinaryIO, x: Tucker | TuckerSum, note: str = "") -> None:
    """Write a tensor, or a sum with its weights. A `note` names an empty first array."""
    terms = x.terms if isinstance(x, TuckerSum) else (x,)
    dtype = np.result_type(*{term.dtype for term in terms})
    arrays: dict[str, Any] = {note: []} if note else {}
    arrays |= {"tuckerlab_version": _TENSOR, "shape": x.shape, "ranks": [t.ranks for t in terms]}
    if isinstance(x, TuckerSum):
        arrays["weights"] = x.weights
    arrays["cores"] = np.concatenate([term.core for term in terms], axis=None, dtype=dtype)
    for mode, factors in enumerate(zip(*[term.factors for term in terms], strict=True)):
        arrays[f"factors_{mode}"] = np.concatenate([f.T for f in factors], dtype=dtype).T
    np.savez(stream, **arrays)


def write_cells(stream: BinaryIO, x: TuckerArray) -> None:
    """Write an array's terms as those of a sum, and then the table of their weights."""
    if not all(isinstance(pool, Pool) for pool in x.table.pools):
        x = TuckerArray([as_stored(TuckerSum(cell)) for cell in x])
    table, pool = x.table, join_pools(x.table.pools)
    _, cores, *rows = pool.pieces
    arrays = {"tuckerlab_version": _ARRAY, "shape": pool.shape, "ranks": pool.ranks, "cores": cores}
    arrays |= {f"factors_{k}": own.reshape(-1, pool.shape[k]).T for k, own in enumerate(rows)}
    arrays |= {"cell_count": len(x), "dtype": np.zeros(0, x.dtype), "weights": table.weights}
    arrays |= {"cells": table.places[0], "terms": table.terms()}
    np.savez(stream, **arrays)


def _read_cells(arrays: dict[str, Any], pool: Pool, limits: Limits) -> TuckerArray:
    names = "cell_count", "cells", "terms", "weights", "dtype"
    count, cells, terms, weights, typed = (np.asarray(arrays.get(name)) for name in names)
    weights = numeric_array(weights, "the array 'weights'") * np.ones(1)
    are_indices = all(own.dtype.kind == "i" and (own >= 0).all() for own in (count, cells, terms))
    are_alike = count.shape == () and cells.shape == terms.shape == weights.shape == (weights.size,)
    dtype = np.promote_types(typed.dtype, np.float32)
    is_real = np.isrealobj(weights) and np.isrealobj(pool.pieces[1])
    is_typed = dtype in PRECISION and (is_real or dtype.kind == "c")
    if not (are_indices and are_alike and is_typed):
        raise damaged(f"its arrays {', '.join(names)} do not fit each other")
    if cells.max(initial=0) >= count or terms.max(initial=0) >= len(pool):
        raise damaged("its table names a cell or a term that it does not have")
    limits.add("data", 8 * int(count))
    places = cells, np.zeros_like(cells), terms
    return from_table(new_table((int(count), *pool.shape), dtype, [pool], places, weights))


def from_own_format(arrays: dict[str, Any], limits: Limits) -> Tucker | TuckerSum | TuckerArray:
    """Return what `write_npz` or `write_cells` wrote."""
    version = np.asarray(arrays.get("tuckerlab_version", "missing")).tolist()
    if version not in (_TENSOR, _ARRAY):
        raise ValueError(f"its format version is {version}, not 1 or 2; upgrade tuckerlab")
    shape, ranks = (np.asarray(arrays.get(name)) for name in ("shape", "ranks"))
    are_counts = all(a.dtype.kind in "iu" and a.size and a.min() > 0 for a in (shape, ranks))
    if not are_counts or shape.ndim != 1 or ranks.shape[1:] != shape.shape:
        raise damaged("its arrays 'shape' and 'ranks' do not fit each other")
    check_modes(len(shape))
    limits.add("terms", len(ranks))
    sizes = [math.prod(own) for own in ranks.tolist()]
    names = ["cores", *(f"factors_{mode}" for mode in range(len(shape)))]
    for name, wanted in zip(names, [(sum(sizes),), *zip(shape.tolist(), ranks.sum(0).tolist())]):
        if np.shape(arrays.get(name, 0)) != wanted:
            raise damaged(f"its ranks need an array {name!r} of shape {wanted}")
    if version == _ARRAY:
        pieces = [numeric_array(arrays[name], f"the array {name!r}").T for name in names]
        ranks, errors = ranks.astype(np.int64), np.zeros(len(ranks))
        pool = Pool(tuple(shape.tolist()), ranks, [ranks, *pieces], errors)
        return _read_cells(arrays, pool, limits)
    cores = np.split(arrays["cores"], np.cumsum(sizes)[:-1])
    by_mode = [np.hsplit(arrays[name], own.cumsum()[:-1]) for name, own in zip(names[1:], ranks.T)]
    terms = [Tucker(core.reshape(own), rest) for own, core, *rest in zip(ranks, cores, *by_mode)]
    is_sum = len(terms) > 1 or "weights" in arrays
    return TuckerSum(terms, arrays.get("weights")) if is_sum else terms[0]
