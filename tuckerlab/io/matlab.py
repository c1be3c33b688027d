"""MATLAB's .mat files, and the classes of Tensor Toolbox in them."""

from __future__ import annotations

import math
import warnings
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
from scipy.io.matlab import MatlabObject, MatlabOpaque

from .._checks import densify, numeric_array
from .._foreign import rank_one_terms
from .._resources import require_memory
from ..kernels.multilinear import Array
from ..tucker import Tucker, TuckerSum, tensor_of

_COMPRESSED = 15
_FACTOR_FIELDS = ("u", "factors", "factor_matrices")


def read_variables(path: Path) -> dict[str, Any]:
    """Return a .mat file's variables by name, or say why it cannot be read."""
    with open(path, "rb") as stream:
        start = stream.read(128)
        if (
            start.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave"))
            or start[124:] == b"\0\2IM"
        ):
            raise ValueError(
                "the v7.3 (HDF5) and Octave text formats are not read; in MATLAB or Octave, "
                "load the file and save it again with save('name.mat', '-v7')"
            )
        if start[126:] not in (b"IM", b"MI"):
            raise ValueError("not a MATLAB file; save it with save('name.mat', '-v7')")
        _check_length(stream, "little" if start[126:] == b"IM" else "big")
        try:
            with warnings.catch_warnings(action="ignore"):
                content = scipy.io.loadmat(stream)
        except MemoryError:
            raise ValueError("it declares more data than memory holds; it may be damaged") from None
        except Exception as error:  # SciPy raises almost anything on a damaged file
            raise ValueError(f"it is damaged ({error}); save or copy it again") from None
    return {name: value for name, value in content.items() if not name.startswith("__")}


def _check_length(stream: BinaryIO, byte_order: Any) -> None:
    """Walk the variables' tags, to refuse a cut or outsize file before SciPy allocates for it."""
    end, at, inflated = stream.seek(0, 2), 128, 0
    while at < end:
        stream.seek(at)
        tag = stream.read(8)
        at += 8 + int.from_bytes(tag[4:], byte_order)
        if int.from_bytes(tag[:4], byte_order) == _COMPRESSED:  # the real tag is inside
            tag = zlib.decompressobj().decompress(stream.read(1024), 8)
        inflated += int.from_bytes(tag[4:], byte_order)
    if at > end:
        raise ValueError(
            f"it is cut short: it has {end:,} bytes and declares {at:,}; copy it again"
        )
    require_memory(inflated, "The data that it declares", "Split it into several files.", copies=2)
    stream.seek(0)


def _fields(value: Any) -> dict[str, Any]:
    """Return the fields of a single struct or object, by lower-case name."""
    names = value.dtype.names if value.size == 1 and not isinstance(value, MatlabOpaque) else None
    return {name.lower(): value.flat[0][name] for name in names or ()}


def _is_structured(value: Any) -> bool:
    if value.dtype == object or (value.dtype.names and value.size > 1):
        return value.size > 0 and all(map(_is_structured, _items(value)))
    fields = _fields(value)
    return _is_factored(fields) or ("size" in fields and bool(fields.keys() & {"data", "vals"}))


def _items(value: Array) -> list[Any]:
    """Return the entries of a cell array or a struct array, in MATLAB's order."""
    flat = value.ravel(order="F")
    return list(flat) if value.dtype == object else list(flat[:, None])


def read_mat(path: Path, variable: str | None) -> list[tuple[complex, Any]] | Any:
    """Return a Tucker, a TuckerSum or a dense array; for a cell array, weighted ones in a list."""
    variables = read_variables(path)
    lower = {name.lower(): value for name, value in variables.items()}
    if variable is None:
        others = [value for name, value in lower.items() if name != "core"]
        if _is_factored(lower) and not any(map(_is_structured, others)):  # saved side by side
            return _factored(lower)
        variable = _only_tensor(variables)
    if variable not in variables:
        raise ValueError(f"it has no variable {variable!r}, only {', '.join(variables)}")
    value = variables[variable]
    is_list = value.dtype == object or (value.dtype.names and value.size > 1)
    items = _items(value) if is_list else [value]
    if any(_fields(item).keys() & {"weight", "weights"} for item in items):
        raise ValueError("a struct has its own weight; put the weights in a variable named weights")
    if not is_list:
        return _tensor(value)
    weights = numeric_array(lower.get("weights", np.ones(len(items))), "weights")
    if weights.size != len(items) or not items:
        raise ValueError(f"it has {len(items)} terms, but {weights.size} weights; give one each")
    return list(zip(weights.ravel(order="F").tolist(), map(_tensor, items), strict=True))


def _is_factored(fields: dict[str, Any]) -> bool:
    return bool(fields.keys() & {"core", "lambda"} and fields.keys() & set(_FACTOR_FIELDS))


def _only_tensor(variables: dict[str, Any]) -> str:
    """Return the name of the one tensor among the variables, or say how to choose."""
    choose = "choose one with --variable NAME (variable= in Python)"
    how = "save a ttensor, a ktensor, an array, or a struct with the fields core and factors"
    arrays = [
        name
        for name, value in variables.items()
        if value.dtype.kind in "iufc" and math.prod(value.shape) > 1 and name.lower() != "weights"
    ]
    tensors = [n for n, v in variables.items() if _is_structured(v) or (n in arrays and v.ndim > 2)]
    found = tensors or arrays
    if len(found) > 1:
        raise ValueError(f"it holds several tensors: {', '.join(found)}; {choose}")
    if not found:
        opaque = any(isinstance(value, MatlabOpaque) for value in variables.values())
        held = "classdef objects" if opaque else ", ".join(variables) or "a header"
        raise ValueError(f"it holds no tensor, only {held}; {how}")
    # A bare array beside matrices may be a core beside its factors.
    matrices = [n for n, v in variables.items() if n != found[0] and _holds_matrices(v)]
    if matrices and (found[0] in arrays or "size" in _fields(variables[found[0]])):
        raise ValueError(
            f"{found[0]} may be the tensor, or only a core for {', '.join(matrices)}; "
            f"{choose}, or {how}"
        )
    return found[0]


def _holds_matrices(value: Any) -> bool:
    if value.dtype == object:
        return value.size > 0 and all(item.dtype.kind in "iufc" for item in value.flat)
    return bool(value.dtype.kind in "iufc" and value.ndim == 2 and min(value.shape) > 1)


def _tensor(value: Any) -> Any:
    fields = _fields(value)
    if _is_factored(fields):
        return _factored(fields)
    if "size" not in fields or not _is_structured(value):
        return numeric_array(value, "the variable")
    shape = [int(size) for size in fields["size"].ravel()]
    if fields.keys() >= {"subs", "vals"}:
        return densify(fields["subs"].astype(float) - 1, fields["vals"], shape, "the sptensor")
    return _reshaped(numeric_array(fields["data"], "the tensor"), shape, "the tensor's size")


def _factored(fields: dict[str, Any]) -> Tucker | TuckerSum:
    cell = next(fields[name] for name in _FACTOR_FIELDS if name in fields)
    if cell.dtype != object:
        raise ValueError("the factors must be a cell array, with one matrix per mode")
    factors = _items(cell)
    if "core" not in fields:
        return TuckerSum(map(tensor_of, rank_one_terms(fields["lambda"], factors)))
    ranks = [factor.shape[-1] for factor in factors]
    return Tucker(_reshaped(_tensor(fields["core"]), ranks, "the factors' columns"), factors)


def _reshaped(array: Array, shape: list[int], source: str) -> Array:
    """Restore the axes of length 1 that MATLAB drops or adds."""
    if [size for size in array.shape if size != 1] != [size for size in shape if size != 1]:
        raise ValueError(f"an array of shape {array.shape} does not match {source}, {tuple(shape)}")
    return array.reshape(shape)


def write_mat(stream: BinaryIO, x: Tucker | TuckerSum) -> None:
    """Write a ``ttensor`` named T, or a cell array ``terms`` of them with ``weights``."""
    terms = x.terms if isinstance(x, TuckerSum) else (x,)
    if sum(term.nbytes for term in terms) >= 2**31:
        raise ValueError("a v7 .mat file holds at most 2 GiB in a variable; write an .npz")
    objects = [
        _object(
            "ttensor",
            core=_object("tensor", data=term.core, size=np.array([term.ranks], float)),
            u=_cell(term.factors),
        )
        for term in terms
    ]
    content = (
        {"terms": _cell(objects), "weights": x.weights}
        if isinstance(x, TuckerSum)
        else {"T": objects[0]}
    )
    scipy.io.savemat(stream, content, oned_as="column")


def _cell(items: Any) -> Array:
    cell = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        cell[0, index] = item
    return cell


def _object(classname: str, **fields: Any) -> Any:
    record = np.empty((1, 1), [(name, object) for name in fields])
    for name, value in fields.items():
        record[name][0, 0] = value
    return MatlabObject(record, classname)
