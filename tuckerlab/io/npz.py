"""Our own format: a versioned .npz with no pickle. docs/files.md describes it."""

from __future__ import annotations

import math
from typing import Any, BinaryIO

import numpy as np

from .._support import Array
from .._support.checks import numeric_array
from ..summation.terms import term_from_rows
from ..tucker import Tucker, TuckerSum, tensor_of
from .limits import check_modes
from .numpy_files import Archive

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


def is_ours(archive: Archive) -> bool:
    """Tell our format from a user's own arrays."""
    return "tuckerlab_version" in archive.headers or {"cores", "ranks"} <= archive.headers.keys()


def _layout(archive: Archive) -> tuple[tuple[int, ...], Array]:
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
    whole = all(a.dtype.kind in "iu" and a.size and a.min() > 0 for a in (shape, ranks))
    if not whole or shape.ndim != 1 or ranks.shape[1:] != shape.shape:
        raise ValueError("its arrays 'shape' and 'ranks' do not fit each other; write it again")
    archive.require(*_data_names(order))
    return tuple(shape.tolist()), ranks.astype(np.int64)


def _data_names(order: int) -> list[str]:
    return ["cores", *(f"factors_{mode}" for mode in range(order))]


def describe_npz(archive: Archive) -> tuple[tuple[int, ...], Array, np.dtype[Any]]:
    """Return the shape, the stacked ranks and the dtype, without reading the factors."""
    shape, ranks = _layout(archive)
    dtypes = [
        numeric_array(np.zeros(0, archive.headers[name].dtype), repr(name)).dtype
        for name in _data_names(len(shape))
    ]
    if "weights" in archive.headers and archive.headers["weights"].dtype.kind == "c":
        dtypes.append(np.dtype(np.complex64))  # weights make a sum complex, but never wider
    return shape, ranks.sum(axis=0), np.result_type(*dtypes)


def read_npz(archive: Archive) -> Tucker | TuckerSum:
    """Read what `write_npz` wrote."""
    shape, ranks = _layout(archive)
    names = _data_names(len(shape))
    cores, *factors = (numeric_array(archive.read(name), repr(name)) for name in names)
    weights = archive.read("weights") if "weights" in archive.headers else None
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
