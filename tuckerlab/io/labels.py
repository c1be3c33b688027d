"""Which row of a table belongs to which file: by name, by position, or not for certain."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import pairwise, zip_longest
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

from .tensors import READABLE
from .text import parse_number

NAME_HEADING = re.compile(r"(.*[ _.-])?(file|(file|f)?(name|path)|stem|input)s?", re.IGNORECASE)
INDEX_HEADING = re.compile(r"|index|unnamed: 0", re.IGNORECASE)
_WORDS = re.compile(r"[^\W\d_]+|[0-9]+(?:\.[0-9]+)?")
_MOST_WORDS = 16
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
    if any(_is_headed_as_names(column) for column in named):  # these overrule an index
        named = [c for c in named if _is_headed_as_names(c) or not _is_numeric(c)]
    matches = [rows for column in named if (rows := _rows_by_name(column, files)) is not None]
    if any(rows != matches[0] for rows in matches):
        raise ValueError(f"{table}: two columns name the files, in different orders; keep one")
    if matches:
        return Matching(matches[0], [])
    notes = []
    for column in columns:
        if _means_files(column, files):
            raise ValueError(f"{table}: {_mismatch(column, files)}")
        if _suggests_another_order(column, files):
            raise ValueError(
                f"{table}: the column {column.heading!r} suggests another order than that of the "
                f"files; {_ADVICE}, or remove it"
            )
        if not _is_numeric(column) and not _resemblances(column, files):
            notes.append(
                f"{table}: {column.heading!r} names no file, so the weights go by position"
            )
    return Matching(None, notes)


def _rows_by_name(column: Column, files: Sequence[Path]) -> list[int] | None:
    """Return each file's row, if the column names each exactly once."""
    names = [PureWindowsPath(cell).name for cell in column.cells]
    if len(names) != len(files):
        return None
    places: dict[Any, int] = {os.path.abspath(cell): row for row, cell in enumerate(column.cells)}
    rows = [places.get(os.path.abspath(file), -1) for file in files]
    if sorted(rows) == list(range(len(files))):
        return rows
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
    return NAME_HEADING.fullmatch(column.heading) is not None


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


def _suggests_another_order(column: Column, files: Sequence[Path]) -> bool:
    """Tell whether the cells resemble files out of turn, or are a shuffled index."""
    if found := _resemblances(column, files):
        return all(any(row != file for row, file in pairs.items()) for pairs in found)
    numbers = [number.real for number in map(parse_number, column.cells) if number is not None]
    is_index = INDEX_HEADING.fullmatch(column.heading) is not None
    return is_index and numbers != sorted(numbers)


def _resemblances(column: Column, files: Sequence[Path]) -> list[dict[int, int]]:
    """Per word that tells the files apart, as in t1 and t2, map rows to the file with their word.

    Most rows must find a file; all of them if they are only counted, since counts start anywhere.
    """
    least = len(files) if _is_running_index(column) else len(files) // 2 + 1
    stems, folders = [file.stem for file in files], [file.parent.name for file in files]
    in_cells, found = _by_place(column.cells), []
    for words in _by_place(stems) + _by_place(folders):
        owners = {word: at for at, word in enumerate(words) if word is not None}
        for own in in_cells if len(owners) == len(files) else []:
            pairs = {row: owners[word] for row, word in enumerate(own) if word in owners}
            if len(set(pairs.values())) >= least:
                found.append(pairs)
    return found


def _by_place(names: Sequence[str]) -> list[tuple[Any, ...]]:
    """Return the first words or numbers of all names, then the second ones, and so on."""
    words = [map(_numerically, _WORDS.findall(name)[:_MOST_WORDS]) for name in names]
    return list(zip_longest(*words))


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
