"""Tables of numbers in text files, as programs, people and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import re
from dataclasses import dataclass
from pathlib import Path

# A % that ends a cell, as in "50 %", is no comment: it stays, and the cell is refused.
_COMMENT = re.compile(r"""^\s*%.*|(^|\s)(#|//|%(?!\s*($|[,;"]))).*""")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,234: a thousand, or one and a bit?


@dataclass(frozen=True)
class Table:
    """The rows of a text file below its header, each with its line number."""

    path: Path
    header: list[str]
    rows: list[tuple[int, list[str]]]
    decimal_comma: bool

    def error(self, line: int, problem: str) -> ValueError:
        """Return an error that names the file and the line."""
        return ValueError(f"{self.path}, line {line}: {problem}")

    def number(self, line: int, cell: str) -> float | complex:
        """Read a finite number, or say why the cell is none."""
        if self.decimal_comma and "." in cell:
            raise self.error(line, f"{cell!r} has a point, but other numbers have decimal commas")
        if not self.decimal_comma and "," in cell:
            raise self.error(line, f"the comma in {cell!r} is ambiguous; write numbers like 1234.5")
        value = parse_number(cell)
        if value is None or value - value != 0:
            raise self.error(line, f"{cell[:40]!r} is not a finite number; write it like -1.5e-3")
        return value


def parse_number(cell: str) -> float | complex | None:
    """Read a number, also with Fortran's D, MATLAB's i or a decimal comma; None if it is none.

    >>> parse_number("1.5D+2"), parse_number("−0,25"), parse_number("1+2i"), parse_number("row")
    (150.0, -0.25, (1+2j), None)
    """
    text = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", cell).replace("−", "-").replace(",", ".")
    if "_" in text or not (re.search(r"\d", text) or text.lower().strip("+-") in ("nan", "inf")):
        return None
    try:
        return complex(re.sub(r"i$", "j", text)) if text.rstrip(")")[-1] in "ij" else float(text)
    except ValueError:
        return None


def read_text(path: Path) -> str:
    """Decode a file by its byte-order mark, else as UTF-8, else as Windows-1252."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32", "replace")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise ValueError(f"{path}: this is not a text file; save it as plain text or CSV, in UTF-8")
    return text.rstrip("\x1a")


def read_table(path: Path) -> Table:
    """Split a file into cells, skipping comments, empty rows, and titles above the numbers."""
    lines = [
        (number, stripped)
        for number, line in enumerate(re.split(r"\r\n|\r|\n", read_text(path)), 1)
        if (stripped := _COMMENT.sub("", line).strip()).strip(",;\t\"' ")
        and not re.fullmatch(r'"?sep=."?', stripped, re.IGNORECASE)
    ]
    last = re.sub(r'"[^"]*"', "", lines[-1][1]) if lines else ""
    delimiter = next((mark for mark in ";\t|" if mark in last), None)
    # Commas separate cells, unless spaces already do: "1 2 0,5".
    if delimiter is None and "," in last and not re.search(r"\d +[-+\d]", last):
        delimiter = ","
    header: list[str] = []
    rows: list[tuple[int, list[str]]] = []
    for number, line in lines:
        spaced = line if delimiter else re.sub(r"\s+", " ", line)
        try:
            found = next(csv.reader([spaced], delimiter=delimiter or " ", skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
        cells = [cell.strip() for cell in found]
        while cells and not cells[-1]:
            cells.pop()
        if rows or _starts_the_numbers(cells, delimiter is not None):
            rows.append((number, cells))
        else:
            header = cells
    if not rows:
        raise ValueError(f"{path}: there are no numbers in this file")
    commas = [c for _, cells in rows for c in cells if "," in c and parse_number(c) is not None]
    return Table(path, header, rows, any(not _GROUPED.fullmatch(cell) for cell in commas))


def _starts_the_numbers(cells: list[str], delimited: bool) -> bool:
    """Tell a first row of data, even a mistyped one, from a title or a header."""
    numeric = [parse_number(cell) is not None for cell in cells]
    mistyped = len(cells) == 1 and re.fullmatch(r"[-+−.$(]*\d\S*", cells[0]) is not None
    return (
        mistyped
        or any(numeric if delimited else numeric[:1])
        or sum(numeric) > 1
        or (len(cells) == 2 and numeric[1] and "." in cells[0])
    )
