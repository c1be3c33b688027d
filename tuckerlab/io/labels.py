"""Which row of a table belongs to which file: by name, by position, or not for certain."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

from .tensors import READABLE
from .text import parse_number

NAME_HEADING = re.compile(r"file|name$|path|^stem$|^input$", re.IGNORECASE)
INDEX_HEADING = re.compile(r"|index|unnamed: 0", re.IGNORECASE)
_WORDS = re.compile(r"[^\W\d_]+|[0-9]+")
_EXTENSION = re.compile(r"\.[a-z][a-z0-9]{0,5}$")
_ADVICE = 'put the files\' names in a column headed "file"'


class Column(NamedTuple):
    """Cells beside the weights."""

    heading: str
    cells: Sequence[str]


class Matching(NamedTuple):
    """How a table lines up with the files."""

    rows: list[int] | None  # each file's row; None if they go by position
    notes: list[str]


def match_files(table: Path, columns: Sequence[Column], files: Sequence[Path]) -> Matching:
    """Match by the column that names the files; without one, check that nothing disagrees."""
    named = [column for column in columns if not _is_running_index(column)]
    matches = [rows for column in named if (rows := _rows_by_name(column, files)) is not None]
    if any(rows != matches[0] for rows in matches):
        raise ValueError(f"{table}: two columns name the files, in different orders; keep one")
    if matches:
        return Matching(matches[0], [])
    notes = []
    for column in columns:
        if _means_files(column, files):
            raise ValueError(f"{table}: {_mismatch(column, files)}")
        order = _suggested_order(column, files)
        if order is not None and order != sorted(order):
            raise ValueError(
                f"{table}: the column {column.heading!r} suggests another order than that of the "
                f"files; {_ADVICE}, or remove it"
            )
        if order is None and not _is_numeric(column):
            notes.append(
                f"{table}: {column.heading!r} names no file, so the weights go by position"
            )
    return Matching(None, notes)


def _rows_by_name(column: Column, files: Sequence[Path]) -> list[int] | None:
    """Return each file's row, if the column names each exactly once."""
    names = [PureWindowsPath(cell).name for cell in column.cells]
    if len(names) != len(files):
        return None
    spellings: list[Callable[[str], Any]] = [str, _loosely, _numerically]
    for spell in spellings:
        places = {spell(name): row for row, name in enumerate(names)}
        rows = [places.get(spell(f.name), places.get(spell(f.stem), -1)) for f in files]
        if sorted(rows) == list(range(len(files))):
            return rows
    return None


def _loosely(name: str) -> str:
    """Drop what tables and file systems change: the case, the ending, the form of accents."""
    return _EXTENSION.sub("", unicodedata.normalize("NFC", name).casefold())


def _numerically(name: str) -> Any:
    """A spreadsheet turns the name 007 into 7, and 0.50 into 0.5."""
    number = parse_number(_loosely(name))
    return _loosely(name) if number is None else number


def _is_numeric(column: Column) -> bool:
    return all(not cell or parse_number(cell) is not None for cell in column.cells)


def _is_running_index(column: Column) -> bool:
    numbers, count = list(map(parse_number, column.cells)), len(column.cells)
    is_running = numbers in (list(range(count)), list(range(1, count + 1)))
    return is_running and not _is_headed_as_names(column)


def _is_headed_as_names(column: Column) -> bool:
    return NAME_HEADING.search(column.heading) is not None


def _means_files(column: Column, files: Sequence[Path]) -> bool:
    """Tell whether a column is meant to name the files, though it fails to."""
    if _is_headed_as_names(column):
        return True
    if _is_numeric(column):
        return False
    stems = {_loosely(file.name) for file in files}
    names = [PureWindowsPath(cell).name for cell in column.cells]
    is_file = any(name.lower().endswith(READABLE) or _loosely(name) in stems for name in names)
    return is_file or not column.heading


def _mismatch(column: Column, files: Sequence[Path]) -> str:
    names = {_numerically(PureWindowsPath(cell).name) for cell in column.cells}
    for file in files:
        if _numerically(file.name) not in names:
            return (
                f"it names files, such as {column.cells[0][:80]!r}, but has no row for "
                f"{file.name}; correct the names, or remove their column to go by position"
            )
    return f"it must name each of the {len(files)} files exactly once"


def _suggested_order(column: Column, files: Sequence[Path]) -> list[int] | None:
    """Return per row the file that shares a word or number with it, or its place in an index."""
    words = [_words(file.stem) for file in files]
    uses = Counter(word for own in words for word in own)
    owners = {word: at for at, own in enumerate(words) for word in own if uses[word] == 1}
    found = [{owners[word] for word in _words(cell) if word in owners} for cell in column.cells]
    order = [min(own) for own in found if len(own) == 1]
    if len(found) == len(order) and sorted(order) == list(range(len(files))):
        return order
    is_index = INDEX_HEADING.fullmatch(column.heading) is not None
    if is_index and all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in column.cells):
        return list(map(int, column.cells))
    return None


def _words(name: str) -> set[str]:
    return {word.lstrip("0") for word in _WORDS.findall(name.casefold())}


def check_positions(files: Sequence[Path]) -> None:
    """Refuse names like t0.2, t0.15, which natural order and decimal order sort differently."""
    for first, second in pairwise(files):
        a, b = (re.fullmatch(r"(.*?)(\d+\.\d+)(\D*)", file.stem) for file in (first, second))
        if a and b and a[1] == b[1] and float(a[2]) > float(b[2]) and _runs_on(a[2], b[2]):
            raise ValueError(
                f"{first.name} is taken before {second.name}, which may not be the order of the "
                "weights; give them in a file with a column of file names"
            )


def _runs_on(a: str, b: str) -> bool:
    return [*map(int, a.split("."))] < [*map(int, b.split("."))]
