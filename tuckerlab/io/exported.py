"""The text files that ``export_data`` of Tensor Toolbox and of pyttb writes."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from .._support import Array
from .limits import MOST_MODES
from .text import Table, read_lines, without_comments

EXPORTED = (".tns", ".ktns", ".sptns")  # the usual endings; the first line decides
_KINDS = ("tensor", "sptensor", "ktensor", "matrix")


def read_exported(path: Path) -> Any:
    """Return the file's array, or the fields that a .mat file would hold for its tensor."""
    with open(path, "rb") as stream:
        start = stream.read(256).replace(b"\0", b"").lower()  # in any encoding
    if path.suffix.lower() not in EXPORTED and b"tensor" not in start and b"matrix" not in start:
        raise ValueError(
            "the name must end in .npz, .mat or .npy, unless it is a text file from export_data"
        )
    lines = read_lines(path)
    reader = _Reader(Table(path, without_comments(lines)))
    kind = reader.word(
        _KINDS,
        "; a bare list of entries needs four lines above it: sptensor, the order, the sizes, and "
        "the number of entries",
    )
    shape = reader.shape()
    if kind == "sptensor":
        value: Any = _sparse(reader, shape)
    elif kind == "ktensor":
        value = _cp(reader, shape)
    else:
        # MATLAB lists a matrix by columns and pyttb by rows. Only MATLAB ends sizes with a space.
        by_columns = kind == "tensor" or lines[reader.line - 1].endswith(" ")
        values = reader.rows(math.prod(shape), 1)
        value = values.reshape(shape, order="F" if by_columns else "C")
    if (extra := reader.peek()) is not None:
        raise reader.table.error(extra, "the tensor has ended, but the file goes on")
    return value


def _sparse(reader: _Reader, shape: list[int]) -> dict[str, Array]:
    (count,) = reader.counts(1, least=0)
    above = reader.line
    entries = reader.rows(count, len(shape) + 1)
    subscripts = entries[:, :-1].real
    is_valid = (subscripts >= 1) & (subscripts <= shape) & (entries[:, :-1] == subscripts // 1)
    problem = f"subscripts must count from 1 up to the sizes {tuple(shape)}"
    reader.table.below(above).require(is_valid, problem)
    return {"subs": subscripts, "vals": entries[:, -1], "size": np.array(shape)}


def _cp(reader: _Reader, shape: list[int]) -> dict[str, Any]:
    (rank,) = reader.counts(1)
    weights, factors = reader.rows(1, rank), []
    for size in shape:
        reader.word(("matrix",))
        if reader.shape() != [size, rank]:
            raise reader.table.error(reader.line, f"this factor must have the sizes {size} {rank}")
        factors.append(reader.rows(size, rank))
    return {"lambda": weights, "u": factors}


class _Reader:
    """Takes a table's rows in turn."""

    def __init__(self, table: Table) -> None:
        self.table, self.line = table, 0  # the last line taken
        self._filled = np.flatnonzero([bool(text) for text in table.lines]) + 1
        self._taken = 0

    def peek(self) -> int | None:
        """Return the number of the next line, if there is one."""
        return int(self._filled[self._taken]) if self._taken < len(self._filled) else None

    def word(self, choices: tuple[str, ...], advice: str = "") -> str:
        (text,) = filter(None, self._take(1).lines)
        if text.lower() not in choices:
            problem = f"expected {' or '.join(choices)}, but found {text[:40]!r}{advice}"
            raise self.table.error(self.line, problem)
        return text.lower()

    def shape(self) -> list[int]:
        (order,) = self.counts(1)
        if order > MOST_MODES:
            raise self.table.error(self.line, f"the limit is {MOST_MODES} modes, not {order}")
        return self.counts(order)

    def counts(self, width: int, least: int = 1) -> list[int]:
        values = self.rows(1, width)[0]
        if (
            values.dtype.kind == "c"
            or ((values < least) | (values > 2**53) | (values % 1 > 0)).any()
        ):
            raise self.table.error(self.line, f"expected whole numbers of at least {least}")
        return [int(value) for value in values]

    def rows(self, count: int, width: int) -> Array:
        values = self._take(count).numbers(width, f"{width} number{'s' * (width > 1)}")
        if len(values) != count:
            raise self.table.error(self.line, "a line up to here has no number")
        return values

    def _take(self, count: int) -> Table:
        if self._taken + count > len(self._filled):
            problem = f"the file is cut short: {count:,} more lines must follow; export it again"
            raise self.table.error(max(self.line, 1), problem)
        self._taken += count
        above, self.line = self.line, int(self._filled[self._taken - 1])
        return self.table.below(above, self.line - above)
