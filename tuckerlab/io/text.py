"""Tables of numbers in text files, as programs, people and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from .._support import Array
from .._support.memory import format_bytes, require_memory
from .limits import MOST_TEXT_BYTES

# What stands in a cell that has no value. It is never a heading or a comment.
_SHEET_ERROR = r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)"
_MISSING = re.compile(rf"n/?a|<na>|null|none|missing|{_SHEET_ERROR}", re.IGNORECASE)
# A % that ends a cell, as in "50 %", is no comment: it stays, and the cell is refused.
_COMMENT = re.compile(rf"""^%.*|(^|\s)((?!{_SHEET_ERROR})#|//|%(?!\s*($|[,;"]))).*""")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,234: a thousand, or one and a bit?
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")
_IMAGINARY = re.compile(r"(.*[ _.])?im(ag|aginary)?([ _.(].*)?", re.IGNORECASE)
_SEPARATORS = re.compile(r'[\s,;|"]+')
_TEXT_COPIES = 12  # the bytes, the text, its lines as Python objects, and their numbers

Row = tuple[int, list[str]]  # a line's number, and its cells


class LineError(ValueError):
    """A fault in a text file, whose message already names the file."""


@dataclass(frozen=True)
class Table:
    """Some lines of a text file, without comments, as rows of cells."""

    path: Path
    lines: list[str]  # empty ones too, so that they can be counted
    first_line: int = 1
    delimiter: str | None = None  # None for spaces
    header: list[str] = field(default_factory=list)  # the last row above these lines
    header_line: int = 0  # 0 if there is none, or if it is a comment

    def error(self, line: int, problem: str) -> LineError:
        """Return an error that names the file and the line."""
        return LineError(f"{self.path}, line {line}: {problem}")

    def rows(self) -> Iterator[Row]:
        """Yield the lines that are not empty."""
        for line, text in enumerate(self.lines, self.first_line):
            if text.strip(",;\t\"' "):
                yield line, self._cells(line, text)

    def row(self, index: int) -> Row:
        """Return one of the `rows`, to name it in an error."""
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
        if value is None or value - value != 0:
            raise self.error(line, f"{cell[:40]!r} is not a finite number; write it like -1.5e-3")
        if self._decimal_comma and "." in cell:
            raise self.error(line, f"{cell!r} has a point, but other numbers have decimal commas")
        if not self._decimal_comma and "," in cell:
            raise self.error(line, f"the comma in {cell!r} is ambiguous; write numbers like 1234.5")
        return value

    def numbers(self, width: int, expected: str) -> Array:
        """Return rows of `width` finite numbers; `expected` describes such a row."""
        plain = self._plain_numbers()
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

    def _plain_numbers(self) -> Array | None:
        """Let NumPy read the usual kinds of table, in one call; it takes only whole cells."""
        text = "\n".join(self.lines).replace("D", "e").replace("d", "e")
        if self.delimiter != "," and self._decimal_comma and "." not in text:
            text = text.replace(",", ".")
        lines = [line.rstrip(self.delimiter) for line in text.split("\n")]
        if any(lines) and '"' not in text:
            with suppress(ValueError):
                return np.loadtxt(lines, delimiter=self.delimiter, comments=None, ndmin=2)
        return None

    @cached_property
    def _decimal_comma(self) -> bool:
        mark = '"' if self.delimiter == "," else ","  # without which no cell holds a comma
        lines = enumerate(self.lines, self.first_line)
        cells = (cell for line, text in lines if mark in text for cell in self._cells(line, text))
        return any("," in c and parse_number(c) is not None and not is_grouped(c) for c in cells)

    def _cells(self, line: int, text: str) -> list[str]:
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
        text = _decoded(stream.read(size))
    if "\0" in text:
        raise LineError(f"{path}: this is not a text file; save it as plain text or CSV, in UTF-8")
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def without_comments(lines: list[str]) -> list[str]:
    """Strip each line of its comment and of the space around it."""
    return [
        _COMMENT.sub("", line).strip() if "#" in line or "%" in line or "//" in line else line
        for line in map(str.strip, lines)
    ]


def table_in(path: Path, given: list[str]) -> Table:
    """Find the delimiter and the header of a file's lines, and skip any titles above them."""
    lines = without_comments(given)
    if re.fullmatch(r'"?sep=."?', lines[0], re.IGNORECASE):  # Excel's hint
        lines[0] = ""
    # Judge by the last line with a number: titles come first, and rubbish may come last.
    last = next((line for line in reversed(lines) if any(_numeric_words(line))), "")
    whole, model = Table(path, lines, delimiter=_delimiter(last)), _numeric_words(last)
    header: list[str] = []
    header_line = 0
    for line, cells in whole.rows():
        if _starts_the_numbers(lines[line - 1], cells, whole.delimiter is not None, model):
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


def _delimiter(line: str) -> str | None:
    last = re.sub(r'"[^"]*"', "", line)
    delimiter = next((mark for mark in ";\t|" if mark in last), None)
    # Commas separate cells, unless spaces already do: "1 2 0,5".
    if delimiter is None and "," in last and not re.search(r"\d +[-+\d]", last):
        return ","
    return delimiter


def _starts_the_numbers(text: str, cells: list[str], delimited: bool, model: list[bool]) -> bool:
    """Tell a first row of data, even a mistyped one, from a title or a header.

    `model` tells which words of the last row are numbers.
    """
    if len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]:
        return False  # pandas' header for columns that have no names
    numeric = [parse_number(cell) is not None for cell in cells]
    mistyped = len(cells) == 1 and re.fullmatch(r"[-+−.$(]*\d\S*|[-?]", cells[0]) is not None
    has_name = text.startswith('"') or (len(cells) == 2 and "." in cells[0])
    words = _numeric_words(text)
    return (
        mistyped
        or (any(words) and (all(words) or words == model))
        or any(map(_MISSING.fullmatch, cells[-1:]))
        or any(numeric if delimited or has_name else numeric[:1])
        or sum(numeric) > 1
    )
