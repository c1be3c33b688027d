"""MATLAB's .mat files of versions 5 to 7, with the classes of Tensor Toolbox.

SciPy writes them, but the reader is our own. `scipy.io.loadmat` trusts what a file declares: it
allocates for any size, and deep nesting or a wrong type code crashes the interpreter. A check that
ruled this out would have to visit every element, so it may as well keep the values. The tests
compare it with SciPy's reader.

After its header, a file is a series of *elements*. Each is a tag, which gives a type and a length
in bytes, and then that much data. A variable is one element, perhaps compressed, which holds
further elements for its flags, its shape, its name and its content.
"""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabObject

from .._support import Array
from .._support.memory import TooLargeError
from ..tensors.tree import TuckerSum
from ..tensors.tucker import Tucker
from .limits import LIMITS, Limits, check_modes, damaged

_HEADER_BYTES, _TAG_BYTES, _CHUNK_BYTES = 128, 8, 2**16
_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}  # by the end of the header, with the version
_MOST_NESTING = 64  # cells and structs inside each other
# The codes of element types and of array classes, from MathWorks' "MAT-File Format".
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8"}
_BYTE, _MATRIX, _COMPRESSED = 2, 14, 15
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _CLASSDEF = 1, 2, 3, 4, 5, 17
_NUMERIC = range(6, 16)
_CLASS_BITS, _IS_COMPLEX, _IS_LOGICAL = 0xFF, 0x800, 0x200  # in the flags of an array
_TOOLBOX_CLASSES = ("tensor", "sptensor", "ttensor", "ktensor", "sumtensor")


def write_mat(stream: BinaryIO, x: Tucker | TuckerSum, note: str = "") -> None:
    """Write a ``ttensor`` named T, or ``weights`` with a cell array ``terms``, all compressed."""
    terms = x.terms if isinstance(x, TuckerSum) else (x,)
    if (size := sum(term.nbytes for term in terms)) >= 2**31:
        raise ValueError("a v7 .mat file holds at most 2 GiB in a variable; write an .npz")
    objects = [_ttensor(term) for term in terms]
    variables = {"T": objects[0]}
    if isinstance(x, TuckerSum):
        # The weights come first, or a file cut between its variables would load without them.
        variables = {"weights": x.weights, "terms": _cell(objects)}
    # A large sum must not shrink, as the limits grow with the file. Level 0 still has a checksum.
    is_large = size > 2**30 or len(terms) * (x.ndim + 6) > LIMITS["arrays"][0]
    text = f"MATLAB 5.0 MAT-file, written by tuckerlab {note}".ljust(_HEADER_BYTES - 4)
    stream.write(text.encode() + struct.pack("=HH", 0x0100, 0x4D49))  # the version, and "MI"
    for name, value in variables.items():
        scipy.io.savemat(plain := io.BytesIO(), {name: value}, oned_as="column")
        packed = zlib.compress(plain.getbuffer()[_HEADER_BYTES:], 0 if is_large else 1)
        stream.writelines([struct.pack("=II", _COMPRESSED, len(packed)), packed])


def _ttensor(x: Tucker) -> Any:
    # Put the core in Fortran order here. SciPy would do it, but fails beyond 32 axes on NumPy 2.0.
    core = _object("tensor", data=np.asfortranarray(x.core), size=np.array([x.ranks], float))
    return _object("ttensor", core=core, u=_cell(x.factors))


def _cell(items: Any) -> Array:
    return np.fromiter(items, object)[None]


def _object(classname: str, **fields: Any) -> Any:
    record = np.array([[tuple(fields.values())]], [(name, object) for name in fields])
    return MatlabObject(record, classname)


def read_mat(path: Path, limits: Limits) -> tuple[dict[str, Any], bool]:
    """Return a .mat file's variables, and whether SciPy wrote it; or say why it is not read."""
    with open(path, "rb") as file:
        header = file.read(_HEADER_BYTES)
        if (order := _BYTE_ORDERS.get(header[_HEADER_BYTES - 4 :])) is None:
            raise ValueError(
                "it is not a MATLAB file of version 5 to 7; if it is of version 4 or 7.3, or "
                "Octave's text, load it there and save it again with save('name.mat', '-v7')"
            )
        try:
            ahead = Limits(limits.file_bytes)  # All sizes are checked before any variable is read.
            for variable in _list_variables(file, order, limits):
                ahead.add("arrays", 1)
                ahead.add("data", variable.tag()[1])
            found = [variable.read() for variable in _list_variables(file, order, limits)]
        except (ValueError, LookupError, TypeError, struct.error) as error:
            # NumPy and SciPy refuse numbers that do not fit their declared sizes.
            raise error if isinstance(error, TooLargeError) else damaged(error) from None
    if len(variables := dict(found)) < len(found):
        raise ValueError("it has two variables of one name; save it again with one")
    variables.pop("", None)  # MATLAB keeps its own notes under no name.
    # MATLAB and Octave put a comma after "MAT-file", and SciPy does not.
    return variables, header.startswith(b"MATLAB 5.0 MAT-file Platform")


def _list_variables(file: BinaryIO, order: str, limits: Limits) -> Iterator[_Variable]:
    end = _HEADER_BYTES
    while (start := file.seek(end)) < limits.file_bytes:
        kind, size = struct.unpack(f"{order}II", file.read(_TAG_BYTES))
        if (end := start + _TAG_BYTES + size) > limits.file_bytes:
            raise ValueError(f"it has {limits.file_bytes:,} bytes and declares {end:,}")
        file.seek(start + _TAG_BYTES * (kind == _COMPRESSED))
        stream = io.BufferedReader(_Inflated(file)) if kind == _COMPRESSED else file
        yield _Variable(stream, end, order, limits)


class _Inflated(io.RawIOBase):
    """A compressed part of a file, which is inflated only as far as it is read."""

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.inflater = file, zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not (data or self.inflater.eof):
            if not (packed := self.inflater.unconsumed_tail or self.file.read(_CHUNK_BYTES)):
                raise ValueError("a checksum is missing")
            data = self.inflater.decompress(packed, len(buffer))
        buffer[: len(data)] = data
        return len(data)


class _Variable:
    """Reads the elements of one variable in turn, and counts each against the limits first."""

    def __init__(self, stream: Any, end: int, order: str, limits: Limits) -> None:
        self.stream, self.end, self.order, self.limits = stream, end, order, limits

    def read(self) -> tuple[str, Any]:
        """Return the variable's name and its value."""
        name, value = self._array(depth=0)
        # Only padding may be left. Reading a compressed variable to its end tests the checksum.
        is_plain = self.stream.seekable()
        left = self.end - self.stream.tell() if is_plain else len(self.stream.read(_TAG_BYTES))
        if abs(left) >= _TAG_BYTES:
            raise ValueError(f"the length of {name} is not what its sizes say")
        return name, value

    def tag(self) -> tuple[int, ...]:
        """Return the type and the length of the next element."""
        return struct.unpack(f"{self.order}II", self.stream.read(_TAG_BYTES))

    def _array(self, depth: int) -> tuple[str, Any]:
        if depth > _MOST_NESTING:
            raise TooLargeError(f"its nesting passes the limit of {_MOST_NESTING}; flatten it")
        kind, size = self.tag()
        if kind != _MATRIX:
            raise ValueError("an array is missing")
        if size == 0:
            return "", np.zeros((0, 0))
        flags = int(self._numbers()[0])
        if flags & _CLASS_BITS == _CLASSDEF:
            name, _, classname = self._text(), self._text(), self._text()
            self._children(1, depth)
            return name, _unread(classname)
        check_modes(len(sizes := self._numbers()))
        return self._text(), self._value(flags, sizes.astype(np.uint32).tolist(), depth)

    def _value(self, flags: int, shape: list[int], depth: int) -> Any:
        kind, count = flags & _CLASS_BITS, math.prod(shape)
        if kind in _NUMERIC:
            return self._entries(flags).reshape(shape, order="F")
        if kind == _SPARSE:
            return self._sparse(flags, shape)
        if kind == _CELL:
            return self._children(count, depth)
        if kind == _STRUCT:
            return self._structs(count, depth)
        if kind == _OBJECT:
            classname, content = self._text(), self._structs(count, depth)
            return content if classname in _TOOLBOX_CLASSES else _unread(classname)
        if kind == _TEXT:
            self._element()
        else:  # A function holds one array.
            self._children(1, depth)
        return None

    def _children(self, count: int, depth: int) -> list[Any]:
        self.limits.add("arrays", count)
        return [self._array(depth + 1)[1] for _ in range(count)]

    def _structs(self, count: int, depth: int) -> Any:
        """Read the names of the fields, all padded to one width, and then each struct's values."""
        width, packed = self._numbers().item(), self._text()
        if not (count and packed):
            return {}
        starts = range(0, len(packed), max(width, 1))
        values = iter(self._children(count * len(starts), depth))
        names = [packed[at : at + width].partition("\0")[0] for at in starts]
        structs = [{name: next(values) for name in names} for _ in range(count)]
        if len(set(names)) < len(names):
            return "a struct with two fields of one name"
        return structs[0] if count == 1 else structs

    def _sparse(self, flags: int, shape: list[int]) -> Any:
        """Read compressed columns into coordinates, whose indices SciPy checks."""
        rows, starts = (self._numbers().astype(np.int64, casting="same_kind") for _ in range(2))
        if flags & _IS_LOGICAL:
            # MATLAB stores one byte per value, though its tag says double.
            kind, data = self._element()
            values = self._parse(_BYTE if len(data) <= len(rows) else kind, data) != 0
        else:
            values = self._entries(flags)
        if starts[0] or (count := starts[shape[1]]) > len(rows):
            raise ValueError("a sparse matrix has impossible indices")
        columns = np.repeat(np.arange(shape[1]), np.diff(starts[: shape[1] + 1]))
        return scipy.sparse.coo_array((1.0 * values[:count], (rows[:count], columns)), tuple(shape))

    def _entries(self, flags: int) -> Array:
        real = self._numbers()
        return real + 1j * self._numbers().reshape(real.shape) if flags & _IS_COMPLEX else real

    def _numbers(self) -> Array:
        return self._parse(*self._element())

    def _parse(self, kind: int, data: bytes) -> Array:
        name = _NUMBER_TYPES[kind]
        return np.frombuffer(data, self.order + name).astype(name, copy=False)

    def _text(self) -> str:
        return self._element()[1].decode("latin-1")

    def _element(self) -> tuple[int, bytes]:
        """Return the type and the data of the next element, and skip its padding."""
        kind, size = self.tag()
        if kind >> 16:  # The short form packs the type, the length and up to 4 bytes in the tag.
            return kind & 0xFFFF, struct.pack(f"{self.order}I", size)[: kind >> 16]
        # Count 8 bytes a number: MATLAB packs whole numbers into fewer, but they load as doubles.
        self.limits.add("data", 8 * size // np.dtype(_NUMBER_TYPES.get(kind, "f8")).itemsize)
        data = self.stream.read(size)  # A false size is harmless: unfilled pages are never touched.
        self.stream.read(-size % _TAG_BYTES)
        return kind, data


def _unread(classname: str) -> str | None:
    return f"a {classname} object" if "tensor" in classname.lower() else None
