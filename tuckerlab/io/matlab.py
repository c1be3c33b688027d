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
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabObject

from .._support import Array
from ..tucker import Tucker, TuckerSum
from .limits import MOST_NESTING, Limits, check_modes
from .variables import Fields, Unread

_HEADER_BYTES, _TAG_BYTES, _CHUNK_BYTES = 128, 8, 2**16
# The codes of element types and of array classes, from MathWorks' "MAT-File Format".
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _FUNCTION, _CLASSDEF = 1, 2, 3, 4, 5, 16, 17
_NUMERIC = range(6, 16)
_CLASS_BITS, _IS_COMPLEX, _IS_LOGICAL = 0xFF, 0x800, 0x200  # in the flags of an array

_TOOLBOX_CLASSES = ("tensor", "sptensor", "ttensor", "ktensor", "sumtensor")
_SAVE_AGAIN = "save('name.mat', '-v7')"


def write_mat(stream: BinaryIO, x: Tucker | TuckerSum) -> None:
    """Write a ``ttensor`` named T, or a cell array ``terms`` of them with ``weights``."""
    terms = x.terms if isinstance(x, TuckerSum) else (x,)
    if sum(term.nbytes for term in terms) >= 2**31:
        raise ValueError("a v7 .mat file holds at most 2 GiB in a variable; write an .npz")
    objects = [_ttensor(term) for term in terms]
    content = (
        {"terms": _cell(objects), "weights": x.weights}
        if isinstance(x, TuckerSum)
        else {"T": objects[0]}
    )
    scipy.io.savemat(stream, content, oned_as="column")


def _ttensor(x: Tucker) -> Any:
    # Put the core in Fortran order here. SciPy would do it, but fails beyond 32 axes on NumPy 2.0.
    data = np.asfortranarray(x.core)
    core = _object("tensor", data=data, size=np.array([x.ranks], float))
    return _object("ttensor", core=core, u=_cell(x.factors))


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


def read_mat(path: Path, limits: Limits) -> tuple[Fields, bool]:
    """Return a .mat file's variables, and whether SciPy wrote it; or say why it is not read."""
    with open(path, "rb") as file:
        header = file.read(_HEADER_BYTES)
        order = _byte_order(header)
        extents = _locate_variables(file, order, limits)
        limits.expect_data(sum(extent.inflated for extent in extents))
        fields: Fields = {}
        for extent in extents:
            file.seek(extent.start)
            part = _Part(file, extent.size)
            stream = io.BufferedReader(_Inflated(part) if extent.is_compressed else part)
            name, value = _Elements(stream, order, limits).read_array(depth=0)
            if len(stream.read(_TAG_BYTES)) == _TAG_BYTES:  # Reading to the end tests the checksum.
                raise _damaged(f"{name} is longer than its sizes say")
            if name in fields:
                raise ValueError(f"it has two variables named {name}; save it again with one")
            if name:  # MATLAB keeps its own notes in a variable with no name.
                fields[name] = value
    # MATLAB and Octave put a comma after "MAT-file", and SciPy does not.
    return fields, header.startswith(b"MATLAB 5.0 MAT-file Platform")


def _damaged(problem: str) -> ValueError:
    return ValueError(f"it is damaged ({problem}); save or copy it again")


def _byte_order(header: bytes) -> str:
    """Return "<" or ">" for the header of a version that is read, and refuse any other."""
    is_other = header.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave"))
    if is_other or header[124:] == b"\0\2IM":
        raise ValueError(
            "the v7.3 (HDF5) and Octave text formats are not read; in MATLAB or Octave, "
            f"load the file and save it again with {_SAVE_AGAIN}"
        )
    if _is_version_4(header):
        raise ValueError(
            "MATLAB's format of version 4 is not read; in MATLAB or Octave, load the file and "
            f"save it again with {_SAVE_AGAIN}"
        )
    if header[126:] not in (b"IM", b"MI"):
        raise ValueError(f"not a MATLAB file; save it with {_SAVE_AGAIN}")
    return "<" if header[126:] == b"IM" else ">"


def _is_version_4(header: bytes) -> bool:
    """Look for version 4's five integers: a type, two sizes, a complex flag, a name's length."""
    for order, first_type in ("<", 0), (">", 1000):
        kind, _, _, is_complex, length = struct.unpack_from(f"{order}5I", header.ljust(20, b"\0"))
        if kind - first_type in range(100) and is_complex < 2 and length:
            return True
    return False


class _Extent(NamedTuple):
    """Where a variable lies in the file."""

    start: int
    size: int
    is_compressed: bool
    inflated: int  # its size in bytes without compression


def _locate_variables(file: BinaryIO, order: str, limits: Limits) -> list[_Extent]:
    """Read only the tag of each variable, so that all sizes are known before any is loaded."""
    extents, at = [], _HEADER_BYTES
    while at < limits.file_bytes:
        limits.add_arrays(1)
        file.seek(at)
        kind, size = struct.unpack(f"{order}II", file.read(_TAG_BYTES).ljust(_TAG_BYTES, b"\0"))
        end = at + _TAG_BYTES + size
        if end > limits.file_bytes:
            raise ValueError(
                f"it is cut short: it has {limits.file_bytes:,} bytes and declares {end:,}; "
                "copy it again"
            )
        if kind == _COMPRESSED:  # The variable's own tag starts the compressed data.
            tag = zlib.decompressobj().decompress(file.read(min(size, 1024)), _TAG_BYTES)
            _, inflated = struct.unpack(f"{order}II", tag.ljust(_TAG_BYTES, b"\0"))
            extents.append(_Extent(at + _TAG_BYTES, size, True, inflated))
        else:
            extents.append(_Extent(at, _TAG_BYTES + size, False, size))
        at = end
    return extents


class _Part(io.RawIOBase):
    """The next `size` bytes of a file."""

    def __init__(self, file: Any, size: int) -> None:
        self.file, self.left = file, size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = int(self.file.readinto(memoryview(buffer)[: self.left]))
        self.left -= count
        return count


class _Inflated(io.RawIOBase):
    """A compressed part of a file, which is inflated only as far as it is read."""

    def __init__(self, part: _Part) -> None:
        self.part, self.inflater = part, zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self.inflater.eof:
            packed = self.inflater.unconsumed_tail or self.part.read(_CHUNK_BYTES) or b""
            data = self.inflater.decompress(packed, min(len(buffer), 16 * _CHUNK_BYTES))
            if data or not packed:
                buffer[: len(data)] = data
                return len(data)
        return 0


class _Elements:
    """Reads the elements of one variable in turn, and counts each against the limits first."""

    def __init__(self, stream: io.BufferedReader[Any], order: str, limits: Limits) -> None:
        self.stream, self.order, self.limits = stream, order, limits
        self.pair = struct.Struct(f"{order}II")
        self.types = {code: np.dtype(order + name) for code, name in _NUMBER_TYPES.items()}

    def read_array(self, depth: int) -> tuple[str, Any]:
        """Return the name and the value of the next array, with all that is nested in it."""
        if depth > MOST_NESTING:
            raise ValueError(
                f"its cells and structs are nested deeper than the limit of {MOST_NESTING}; "
                "save the tensor as a variable of its own"
            )
        kind, size = self.pair.unpack(self._take(_TAG_BYTES))
        if kind != _MATRIX:
            raise _damaged("an array is missing")
        if size == 0:
            return "", np.zeros((0, 0))
        flags, _ = self.pair.unpack_from(self._take(2 * _TAG_BYTES), _TAG_BYTES)
        if flags & _CLASS_BITS == _CLASSDEF:
            name, _, classname = self._text(), self._text(), self._text()
            self._children(1, depth)
            return name, Unread(f"a classdef {classname} object", "tensor" in classname.lower())
        sizes = self._numbers()
        check_modes(len(sizes))
        if sizes.dtype.kind == "f" or min(shape := sizes.tolist(), default=-1) < 0:
            raise _damaged("an array has impossible sizes")
        return self._text(), self._value(flags, shape, depth)

    def _value(self, flags: int, shape: list[int], depth: int) -> Any:
        kind, count = flags & _CLASS_BITS, math.prod(shape)
        if kind in _NUMERIC:
            values = self._entries(flags)
            if len(values) != count:
                raise _damaged(f"an array of shape {tuple(shape)} has {len(values)} entries")
            return values.reshape(shape, order="F")
        if kind == _SPARSE:
            return self._sparse(flags, shape)
        if kind == _CELL:
            return self._children(count, depth)
        if kind == _STRUCT:
            return self._structs(count, depth)
        if kind == _OBJECT:
            classname, content = self._text(), self._structs(count, depth)
            if classname in _TOOLBOX_CLASSES:
                return content
            return Unread(f"a {classname} object", "tensor" in classname.lower())
        if kind == _TEXT:
            self._element()
            return Unread("text")
        if kind == _FUNCTION:
            self._children(1, depth)
            return Unread("a function")
        raise _damaged(f"an array has the unknown class {kind}")

    def _children(self, count: int, depth: int) -> list[Any]:
        self.limits.add_arrays(count)
        return [self.read_array(depth + 1)[1] for _ in range(count)]

    def _structs(self, count: int, depth: int) -> Any:
        """Read the names of the fields, all padded to one width, and then each struct's values."""
        widths, (_, packed) = self._numbers().tolist(), self._element()
        if not packed:
            return {}
        if len(widths) != 1 or not isinstance(width := widths[0], int) or width < 1:
            raise _damaged("a struct has impossible names")
        starts = range(0, len(packed), width)
        self.limits.add_arrays(0 if count else len(starts))
        values = iter(self._children(count * len(starts), depth))
        names = [packed[at : at + width].partition(b"\0")[0].decode("latin-1") for at in starts]
        structs = [{name: next(values) for name in names} for _ in range(count)]
        if len(set(names)) < len(names):
            return Unread("a struct with two fields of one name", may_be_tensor=True)
        return structs[0] if count == 1 else structs

    def _sparse(self, flags: int, shape: list[int]) -> Any:
        """Read a matrix in compressed columns, and check its indices, which SciPy would trust."""
        rows, starts = self._numbers(), self._numbers()
        if flags & _IS_LOGICAL:
            kind, data = self._element()
            # MATLAB stores one byte per value, though its tag says double. Other writers store
            # the type that their tag says.
            are_bytes = len(data) <= len(rows)
            values = (np.frombuffer(data, np.uint8) if are_bytes else self._parse(kind, data)) != 0
        else:
            values = self._entries(flags)
        is_whole = "f" not in (rows.dtype.kind, starts.dtype.kind)
        if not (is_whole and len(shape) == 2 and len(starts) > shape[1]):
            raise _damaged("a sparse matrix has impossible sizes")
        starts = starts[: shape[1] + 1].astype(np.int64)
        count = starts[-1]
        rows, values = rows[:count].astype(np.int64), values[:count]
        is_sorted = starts[0] == 0 and (starts[1:] >= starts[:-1]).all()
        is_inside = ((rows >= 0) & (rows < shape[0])).all()
        if not (is_sorted and is_inside and len(rows) == len(values) == count):
            raise _damaged("a sparse matrix has impossible indices")
        values = values if values.dtype.kind in "fc" else values.astype(float)
        return scipy.sparse.csc_array((values, rows, starts), tuple(shape))

    def _entries(self, flags: int) -> Array:
        real = self._numbers()
        if not flags & _IS_COMPLEX:
            return real
        imaginary = self._numbers()
        if len(real) != len(imaginary):
            raise _damaged("the real and imaginary parts differ in length")
        is_single = real.dtype == imaginary.dtype == np.float32
        values = np.empty(len(real), np.complex64 if is_single else np.complex128)
        values.real, values.imag = real, imaginary
        return values

    def _numbers(self) -> Array:
        return self._parse(*self._element())

    def _parse(self, kind: int, data: bytes) -> Array:
        dtype = self.types.get(kind)
        if dtype is None or len(data) % dtype.itemsize:
            raise _damaged("numbers have an impossible type or length")
        values = np.frombuffer(data, dtype)
        return values if dtype.isnative else values.astype(dtype.newbyteorder())

    def _text(self) -> str:
        return self._element()[1].decode("latin-1")

    def _element(self) -> tuple[int, bytes]:
        """Return the type and the data of the next element, and skip its padding."""
        tag = self._take(_TAG_BYTES)
        kind, size = self.pair.unpack(tag)
        if kind >> 16:  # The short form packs the type, the length and up to 4 bytes in the tag.
            return kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        # Count 8 bytes a number: MATLAB packs whole numbers into fewer, but they load as doubles.
        self.limits.add_data(size * 8 // self.types[kind].itemsize if kind in self.types else size)
        data = self._take(size)
        self.stream.read(-size % _TAG_BYTES)
        return kind, data

    def _take(self, size: int) -> bytes:
        data = self.stream.read(size)  # A false size is harmless: unfilled pages are never touched.
        if len(data) < size:
            raise _damaged("a variable ends too soon")
        return data
