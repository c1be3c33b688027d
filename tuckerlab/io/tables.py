"""The one reader of text tables. A number is read whole, or refused with its line."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .._support import Array
from .._support.memory import format_bytes, require_memory

_COPIES = 32  # bytes of memory for the cells, per byte of a usual file
# A spreadsheet's "#N/A" or "#DIV/0!" is no comment, nor is the end of "50 %" or of "run #2".
_COMMENT_LINE = r"^[ \t]*(?!#(?:N/A|[A-Z/0]+[!?]))[#%].*|^sep=.$"  # Excel may start with "sep=;".
_COMMENT_AT_END = r"[ \t](?:#(?!\d)|% *[^\W\d]).*"
# Fortran's exponent, MATLAB's imaginary unit, a decimal comma, a typeset minus; 1_0 is no number.
_TO_PYTHON = str.maketrans("dDi,−_", "eej.-?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,234 may mean 1234 or 1.234.
_IMAGINARY = re.compile(r"(.*[ _.])?im(ag|aginary)?( part)?", re.IGNORECASE)
_ON_TITLES = "a title or note needs # before it"

# A cell that is meant as a number, even if it is mistyped or missing, must not pass for a heading.
is_meant_as_number = re.compile(r"[-+−.($]*\d|(n/?an?|inf|#\w.*)$", re.IGNORECASE).match


def _parse_numbers(cells: Sequence[str]) -> list[complex]:
    """Read real or complex numbers, with NaN for a cell that is none.

    >>> _parse_numbers(["1.5D+2", "−0,25", "1+2i", "2x"])
    [150.0, -0.25, (1+2j), nan]
    """
    numbers: list[complex] = []
    for text in "\0".join(cells).translate(_TO_PYTHON).split("\0")[: len(cells)]:
        try:
            numbers.append(complex(text) if "j" in text and text.strip("+-j") else float(text))
        except ValueError:
            numbers.append(np.nan)
    return numbers


def parse_list(text: str) -> list[complex] | None:
    """Read numbers separated by commas, semicolons or spaces; None if the text is not that.

    >>> parse_list("[1, -2.5, 1e-3]"), parse_list("0,5; 2"), parse_list("w.csv")
    ([1.0, -2.5, 0.001], [0.5, 2.0], None)
    """
    cells = re.split(r"[;\s]+" if ";" in text else r"[,\s]+", text.strip("[] ,;"))
    numbers = _parse_numbers(cells)
    return numbers if np.isfinite(numbers).all() and not _doubtful_commas(cells) else None


def _doubtful_commas(cells: Sequence[str]) -> list[int]:
    """Return the places of all cells with a comma, unless it is sure to mark decimals."""
    commas = [at for at, cell in enumerate(cells) if "," in cell]
    may_group = all(_GROUPED.fullmatch(cells[at]) for at in commas) or "." in "".join(cells)
    return commas if may_group else []


@dataclass(frozen=True)
class Table:
    """Rows of cells, without comments, empty rows, or empty cells at the end of a row."""

    rows: Sequence[Sequence[str]]
    lines: Sequence[int]  # the number of each row's line in the file
    preamble: str = ""  # the comments above the first row
    separator: str = " "
    is_ended: bool = True  # whether the file's last line has a line end

    def take(self, start: int, count: int, is_last: bool = False) -> Table:
        """Return `count` rows, which must be there, and must end the file if they are its last."""
        if (missing := (stop := start + count) - len(self.rows)) > 0:
            raise self.error(-1, "the file is cut short, with lines missing; write it again")
        if is_last and missing:
            raise self.error(stop, "all that the file declares has ended, but it goes on")
        return replace(self, rows=self.rows[start:stop], lines=self.lines[start:stop])

    def error(self, row: int, problem: str) -> ValueError:
        """Return an error that names a row's line, and shows it."""
        text = self.separator.join(self.rows[row])
        return ValueError(f"line {self.lines[row]}: {problem} (in {text[:60]!r})")

    def require(self, is_valid: Array, problem: str) -> None:
        """Refuse the first row in which something is not valid; `is_valid` has a row for each."""
        if not is_valid.all():
            raise self.error(np.argwhere(~is_valid)[0, 0], problem)

    def split_header(self, is_header: bool = False) -> tuple[list[str], Table]:
        """Return the header, which is a first row with no number, or none; and the other rows."""
        first = list(self.rows[0])
        is_from_pandas = not first[0] and parse_list(" ".join(first)) == [*range(len(first) - 1)]
        if is_header or is_from_pandas or not any(map(is_meant_as_number, first)):
            header, body = first, self.take(1, len(self.rows) - 1)
        else:  # numpy.savetxt writes its header as a comment.
            words = re.findall(r"[^\s,;#%]+", self.preamble.strip().rpartition("\n")[2])
            header, body = words if len(words) == len(first) else [], self
        if not (body.rows and any(map(is_meant_as_number, body.rows[0]))):
            raise (body if body.rows else self).error(0, f"expected a number; {_ON_TITLES}")
        if any(_IMAGINARY.fullmatch(heading) for heading in header):
            raise self.error(0, "imaginary parts are not read from a column; write 1+2j")
        if self.separator == " " and len(body.rows[0]) == len(header) + 1 > 1:
            header.insert(0, "")  # R's write.table has no heading for its index.
        return header, body

    def numbers(self, width: int, columns: Sequence[int] | None = None) -> Array:
        """Return all or some `columns` of finite numbers, from rows of `width` cells."""
        columns = columns or range(width)
        # Between spaces, there is no telling which cell is missing.
        least = width if self.separator == " " else max(columns) + 1
        widths = np.array([len(row) for row in self.rows])
        problem = f"expected {width} cell{'s' * (width > 1)} on each line; {_ON_TITLES}"
        self.require((least <= widths) & (widths <= width), problem)
        cells = [row[at] for row in self.rows for at in columns]
        values = np.array(_parse_numbers(cells))
        for at in [*np.flatnonzero(~np.isfinite(values))[:1], *_doubtful_commas(cells)[:1]]:
            fault = "has a doubtful comma" if np.isfinite(values[at]) else "is not a finite number"
            problem = f"{cells[at][:40]!r} {fault}; write numbers like -1234.5 or 1.5e-3"
            raise self.error(at // len(columns), problem)
        return values.reshape(-1, len(columns))

    def whole(self, numbers: Array, first: int, last: list[int] | None = None) -> Array:
        """Return `numbers`, with a row for each, as integers from `first` up to `last`."""
        is_inside = (numbers.real >= first) & (numbers.real <= (last or 2**53))
        problem = f"expected whole numbers that count from {first}" + f" up to {last}" * bool(last)
        self.require(is_inside & (numbers == numbers.real // 1), problem)
        return numbers.real.astype(np.int64)

    def counts(self, row: int, width: int, least: int = 1) -> list[int]:
        """Return the `width` whole numbers of one row."""
        own = self.take(row, 1)
        return list(own.whole(own.numbers(width), least)[0].tolist())

    def require_last_digits(self) -> None:
        """Refuse a file that stops in a number: it has no line end, and its exponent is missing."""
        has_exponent = [bool(re.search(r"[eEdD][-+]\d\d", row[-1])) for row in self.rows[-2:]]
        if not self.is_ended and has_exponent == [True, False]:
            raise self.error(-1, "the file seems cut short; if this line is whole, add a line end")


def read_table(path: Path, most_bytes: int = 2**31) -> Table:
    """Split a file into cells, at the separator that its first row has."""
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(f"it is over the limit of {format_bytes(most_bytes)} for such a text file")
    require_memory(size, "Reading it", "Save it as a .mat file.", copies=_COPIES)
    text = path.read_text("utf-8-sig", errors="replace")
    if "\0" in text:
        raise ValueError("its encoding is not UTF-8; save it as plain text or CSV in UTF-8")
    texts = re.sub(f'(?m)("[^"]*")|{_COMMENT_LINE}|{_COMMENT_AT_END}', r"\1", text).split("\n")
    start = next((at for at, line in enumerate(texts) if line.strip()), 0)
    separator = _find_separator("\n".join(texts[start : start + 100]))
    texts = [line.expandtabs(1) for line in texts] if separator == " " else texts
    ended = (line.rstrip() + "\n" for line in texts)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)
    rows, lines = [], []
    try:
        for row in reader:
            while row and not row[-1].strip():
                row.pop()
            if row:
                rows.append(tuple(map(str.strip, row)))
                lines.append(reader.line_num)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}; check the quotes") from None
    if not rows:
        raise ValueError("there are no numbers in this file")
    preamble = "\n".join(text.split("\n", start)[:start])
    return Table(rows, lines, preamble, separator, text[-1].isspace())


def _find_separator(top: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "", top).partition("\n")[0]
    if re.search(r"\d\s+[-+.\d]", unquoted):  # In "1 2 0,5", the comma marks decimals.
        return " "
    return next((mark for mark in ";\t|," if mark in unquoted), " ")
