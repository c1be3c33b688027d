"""Text files: tables of numbers, and the tensors that ``export_data`` writes.

Tables are read as programs, people and spreadsheets save them, with any usual encoding,
delimiter and decimal mark. A number is read whole, or refused with its file and line.
"""

from __future__ import annotations

import cmath
import codecs
import csv
import itertools
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._support import Array
from .._support.memory import format_bytes, require_memory
from .limits import MOST_MODES, MOST_TEXT_BYTES

# The usual endings for export_data. Its files are read under any name, by their first line.
EXPORTED = (".tns", ".ktns", ".sptns")
_EXPORTED_KINDS = ("tensor", "sptensor", "ktensor", "matrix")

# Marks for a missing value. They must be refused, and not skipped as a heading or a comment.
_SHEET_ERROR = r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)"
_MISSING = re.compile(rf"n/?a|<na>|null|none|missing|{_SHEET_ERROR}", re.IGNORECASE)
# A % that ends a cell, as in "50 %", is no comment: it stays, and the cell is refused.
_COMMENT = re.compile(rf"""^%.*|(^|\s)((?!{_SHEET_ERROR})#|//|%(?!\s*($|[,;"]))).*""")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,234 may mean 1234 or 1.234.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")
_IMAGINARY = re.compile(r"(.*[ _.])?im(ag|aginary)?([ _.(].*)?", re.IGNORECASE)
_SEPARATORS = re.compile(r'[\s,;|"]+')
_TEXT_COPIES = 12  # Memory per byte of a file, for its text, its lines and their numbers.

Row = tuple[int, list[str]]  # a line's number, and its cells


class LineError(ValueError):
    """A fault in a text file, whose message already names the file."""


@dataclass(frozen=True)
class Table:
    """Some lines of a text file, without comments, as rows of cells."""

    path: Path
    lines: list[str]  # Empty lines are kept, so that errors give the right line number.
    first_line: int = 1
    delimiter: str | None = None  # None for spaces
    header: list[str] = field(default_factory=list)  # the last row above these lines
    header_line: int = 0  # 0 if there is no header, or if it is a comment

    def error(self, line: int, problem: str) -> LineError:
        """Return an error that names the file and the line."""
        return LineError(f"{self.path}, line {line}: {problem}")

    def rows(self) -> Iterator[Row]:
        """Yield the lines that are not empty."""
        for line, text in enumerate(self.lines, self.first_line):
            if text.strip(",;\t\"' "):
                yield line, self._cells(line, text)

    def row(self, index: int) -> Row:
        """Return the row at this index among those that are not empty."""
        return next(itertools.islice(self.rows(), index, None))

    def require(self, is_valid: Array, problem: str) -> None:
        """Refuse the first row in which something is not valid; `is_valid` has a row for each."""
        if not is_valid.all():
            line, _ = self.row(int(np.argwhere(~is_valid)[0, 0]))
            raise self.error(line, problem)

    def below(self, line: int, count: int | None = None) -> Table:
        """Return the lines after this one, or `count` of them."""
        start = line + 1 - self.first_line
        lines = self.lines[start : None if count is None else start + count]
        return Table(self.path, lines, line + 1, self.delimiter)

    def number(self, line: int, cell: str) -> float | complex:
        """Read a finite number, or say why the cell is none."""
        value = parse_number(cell)
        if value is None or not cmath.isfinite(value):
            raise self.error(line, f"{cell[:40]!r} is not a finite number; write it like -1.5e-3")
        if self._has_decimal_commas and "." in cell:
            raise self.error(line, f"{cell!r} has a point, but other numbers have decimal commas")
        if not self._has_decimal_commas and "," in cell:
            raise self.error(line, f"the comma in {cell!r} is ambiguous; write numbers like 1234.5")
        return value

    def numbers(self, width: int, expected: str) -> Array:
        """Return rows of `width` finite numbers; `expected` describes such a row."""
        plain = self._read_quickly()
        if plain is not None and plain.shape[1] == width and np.isfinite(plain).all():
            return plain
        values = []
        for line, cells in self.rows():
            if len(cells) != width:
                found = " ".join(cells)[:40]
                raise self.error(line, f"expected {expected}, but found {found!r}")
            values += [self.number(line, cell) for cell in cells]
        return np.array(values).reshape(-1, width)

    def check_real(self, line: int, heading: str, cell: str) -> None:
        """Refuse a cell that would be passed over, though it is headed as an imaginary part."""
        if _IMAGINARY.fullmatch(heading) and parse_number(cell):
            raise self.error(line, f"{heading!r} is not read; write complex values like 1+2j")

    def _read_quickly(self) -> Array | None:
        """Let NumPy read a plain table in one call. None means that each cell needs a look."""
        text = "\n".join(self.lines).replace("D", "e").replace("d", "e")
        if self.delimiter != "," and self._has_decimal_commas and "." not in text:
            text = text.replace(",", ".")
        lines = [line.rstrip(self.delimiter) for line in text.split("\n")]
        if any(lines) and '"' not in text:
            with suppress(ValueError):
                return np.loadtxt(lines, delimiter=self.delimiter, comments=None, ndmin=2)
        return None

    @cached_property
    def _has_decimal_commas(self) -> bool:
        """Whether any number has a comma that can only be a decimal mark."""
        # Only a line with this mark can have a comma inside a cell.
        mark = '"' if self.delimiter == "," else ","
        lines = enumerate(self.lines, self.first_line)
        cells = (cell for line, text in lines if mark in text for cell in self._cells(line, text))
        return any("," in c and parse_number(c) is not None and not is_grouped(c) for c in cells)

    def _cells(self, line: int, text: str) -> list[str]:
        """Split a line, minding quotes, and drop the empty cells at its end."""
        if '"' in text:
            spaced = text if self.delimiter else " ".join(text.split())
            reader = csv.reader([spaced], delimiter=self.delimiter or " ", skipinitialspace=True)
            try:
                found = next(reader)
            except csv.Error as error:
                raise self.error(line, str(error)) from None
        else:
            found = text.split(self.delimiter)
        cells = [cell.strip() for cell in found]
        while cells and not cells[-1]:
            cells.pop()
        return cells


def parse_number(cell: str) -> float | complex | None:
    """Read a number, also with Fortran's D, MATLAB's i or a decimal comma; None if it is none.

    >>> parse_number("1.5D+2"), parse_number("−0,25"), parse_number("1+2i"), parse_number("row")
    (150.0, -0.25, (1+2j), None)
    """
    text = _FORTRAN_EXPONENT.sub("e", cell).replace("−", "-").replace(",", ".")
    if "_" in text or not (re.search(r"\d", text) or text.lower().strip("+-") in ("nan", "inf")):
        return None
    try:
        return complex(re.sub(r"i$", "j", text)) if text.rstrip(")")[-1] in "ij" else float(text)
    except ValueError:
        return None


def is_grouped(cell: str) -> bool:
    """Tell whether a cell's comma may as well group thousands as mark decimals."""
    return _GROUPED.fullmatch(cell) is not None


def read_lines(path: Path, most_bytes: int = MOST_TEXT_BYTES) -> list[str]:
    """Decode a file by its byte-order mark, else as UTF-8, else as Windows-1252."""
    size = path.stat().st_size
    if size > most_bytes:
        raise LineError(
            f"{path}: it has {format_bytes(size)}, and the limit for such a text file is "
            f"{format_bytes(most_bytes)}; check that it is the right file"
        )
    require_memory(size, f"Reading {path}", "Save it as a .mat file.", copies=_TEXT_COPIES)
    with open(path, "rb") as stream:
        text = _decode(stream.read(size))
    if "\0" in text:
        raise LineError(f"{path}: this is not a text file; save it as plain text or CSV, in UTF-8")
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def strip_comments(lines: list[str]) -> list[str]:
    """Strip each line of its comment and of the space around it."""
    return [
        _COMMENT.sub("", line).strip() if "#" in line or "%" in line or "//" in line else line
        for line in map(str.strip, lines)
    ]


def find_table(path: Path, given: list[str]) -> Table:
    """Find the delimiter and the header of a file's lines, and skip any titles above them."""
    lines = strip_comments(given)
    if re.fullmatch(r'"?sep=."?', lines[0], re.IGNORECASE):  # Excel's line that names the delimiter
        lines[0] = ""
    # The last line with a number is the best sample of the data, since titles stand above them.
    last = next((line for line in reversed(lines) if any(_numeric_words(line))), "")
    whole = Table(path, lines, delimiter=_find_delimiter(last))
    model = _numeric_words(last)
    header: list[str] = []
    header_line = 0
    for line, cells in whole.rows():
        if _is_data(lines[line - 1], cells, whole.delimiter is not None, model):
            if not header and line > 1:
                header = _commented_header(given[line - 2], len(cells))
            return Table(path, lines[line - 1 :], line, whole.delimiter, header, header_line)
        header_line, header = line, cells
    raise LineError(f"{path}: there are no numbers in this file")


def _commented_header(text: str, width: int) -> list[str]:
    """Return a comment's words if there is one for each column, as `numpy.savetxt` writes them."""
    words = [word for word in _SEPARATORS.split(text.lstrip("#%/ ")) if word]
    return words if len(words) == width > 1 and not any(_numeric_words(text)) else []


def _numeric_words(line: str) -> list[bool]:
    """Tell which words are numbers, whatever separates them."""
    return [parse_number(word) is not None for word in _SEPARATORS.split(line) if word]


def _find_delimiter(line: str) -> str | None:
    """Return what separates the cells of a line of data; None for spaces."""
    unquoted = re.sub(r'"[^"]*"', "", line)
    delimiter = next((mark for mark in ";\t|" if mark in unquoted), None)
    # Commas separate cells, unless spaces already do: "1 2 0,5".
    if delimiter is None and "," in unquoted and not re.search(r"\d +[-+\d]", unquoted):
        return ","
    return delimiter


def _is_data(text: str, cells: list[str], delimited: bool, model: list[bool]) -> bool:
    """Tell whether a row is data, even if mistyped, and not a title or a header.

    Bad data must count, so that they are refused and not skipped. `model` tells which words of the
    file's last row of data are numbers.
    """
    if len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]:
        return False  # This is pandas' header for columns that have no names.
    numeric = [parse_number(cell) is not None for cell in cells]
    words = _numeric_words(text)
    is_mistyped = len(cells) == 1 and re.fullmatch(r"[-+−.$(]*\d\S*|[-?]", cells[0]) is not None
    is_like_data = any(words) and (all(words) or words == model)
    lacks_value = any(map(_MISSING.fullmatch, cells[-1:]))
    # Between spaces, a lone number after a word may be a title such as "Run 7". It is data if that
    # word is quoted, or looks like a file's name.
    has_label = text.startswith('"') or (len(cells) == 2 and "." in cells[0])
    has_number = any(numeric if delimited or has_label else numeric[:1]) or sum(numeric) > 1
    return is_mistyped or is_like_data or lacks_value or has_number


# The files that export_data of Tensor Toolbox and of pyttb writes


def read_exported(path: Path) -> Any:
    """Return the file's array, or the fields that a .mat file would hold for its tensor."""
    with open(path, "rb") as stream:
        start = stream.read(256).replace(b"\0", b"").lower()  # UTF-16 and UTF-32 add the zeros.
    if path.suffix.lower() not in EXPORTED and b"tensor" not in start and b"matrix" not in start:
        raise ValueError(
            "the name must end in .npz, .mat or .npy, unless it is a text file from export_data"
        )
    lines = read_lines(path)
    reader = _ExportReader(Table(path, strip_comments(lines)))
    kind = reader.read_word(
        _EXPORTED_KINDS,
        "; a bare list of entries needs four lines above it: sptensor, the order, the sizes, and "
        "the number of entries",
    )
    shape = reader.read_shape()
    if kind == "sptensor":
        value: Any = _read_sptensor(reader, shape)
    elif kind == "ktensor":
        value = _read_ktensor(reader, shape)
    else:
        # MATLAB lists a matrix by columns and pyttb by rows. Only MATLAB ends sizes with a space.
        by_columns = kind == "tensor" or lines[reader.line - 1].endswith(" ")
        values = reader.read_rows(math.prod(shape), 1)
        value = values.reshape(shape, order="F" if by_columns else "C")
    if (extra := reader.peek()) is not None:
        raise reader.table.error(extra, "the tensor has ended, but the file goes on")
    return value


def _read_sptensor(reader: _ExportReader, shape: list[int]) -> dict[str, Array]:
    (count,) = reader.read_counts(1, least=0)
    above = reader.line
    entries = reader.read_rows(count, len(shape) + 1)
    subscripts = entries[:, :-1].real
    is_valid = (subscripts >= 1) & (subscripts <= shape) & (entries[:, :-1] == subscripts // 1)
    problem = f"subscripts must count from 1 up to the sizes {tuple(shape)}"
    reader.table.below(above).require(is_valid, problem)
    return {"subs": subscripts, "vals": entries[:, -1], "size": np.array(shape)}


def _read_ktensor(reader: _ExportReader, shape: list[int]) -> dict[str, Any]:
    (rank,) = reader.read_counts(1)
    weights, factors = reader.read_rows(1, rank), []
    for size in shape:
        reader.read_word(("matrix",))
        if reader.read_shape() != [size, rank]:
            raise reader.table.error(reader.line, f"this factor must have the sizes {size} {rank}")
        factors.append(reader.read_rows(size, rank))
    return {"lambda": weights, "u": factors}


class _ExportReader:
    """Reads the lines of an exported tensor in turn, skipping empty ones."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.line = 0  # the number of the last line that was read
        self._filled = np.flatnonzero([bool(text) for text in table.lines]) + 1
        self._taken = 0  # how many of the filled lines have been read

    def peek(self) -> int | None:
        """Return the number of the next line, if there is one."""
        return int(self._filled[self._taken]) if self._taken < len(self._filled) else None

    def read_word(self, choices: tuple[str, ...], advice: str = "") -> str:
        """Read a line that holds one of `choices`."""
        (text,) = filter(None, self._take(1).lines)
        if text.lower() not in choices:
            problem = f"expected {' or '.join(choices)}, but found {text[:40]!r}{advice}"
            raise self.table.error(self.line, problem)
        return text.lower()

    def read_shape(self) -> list[int]:
        """Read a line with the order, and a line with the sizes."""
        (order,) = self.read_counts(1)
        if order > MOST_MODES:
            raise self.table.error(self.line, f"the limit is {MOST_MODES} modes, not {order}")
        return self.read_counts(order)

    def read_counts(self, width: int, least: int = 1) -> list[int]:
        """Read a line of `width` whole numbers."""
        values = self.read_rows(1, width)[0]
        if (
            values.dtype.kind == "c"
            or ((values < least) | (values > 2**53) | (values % 1 > 0)).any()
        ):
            raise self.table.error(self.line, f"expected whole numbers of at least {least}")
        return [int(value) for value in values]

    def read_rows(self, count: int, width: int) -> Array:
        """Read `count` lines of `width` numbers."""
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
