"""Read ``--weights``: one number per input file, from a list or from a table in a text file.

A table is split into its weights and its other columns. If one of those names the files, it says
which weight is whose. Otherwise the weights go by position, unless a column hints at another
order: a weight on the wrong file would give a wrong sum with no sign of it.
"""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import islice, pairwise, zip_longest
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

from .limits import MOST_WEIGHTS_BYTES
from .tensors import READABLE
from .text import Row, Table, find_table, is_grouped, parse_number, read_lines

# The headings of the weights (the surest first), of the files' names, and of a table's own index.
_WEIGHT_HEADINGS = [
    re.compile(r"^weights?$", re.IGNORECASE),
    re.compile(r"weights?(?![a-z])|^w$|^coef", re.IGNORECASE),
]
_NAME_HEADING = re.compile(r"(.*[ _.-])?(file|(file|f)?(name|path)|stem|input)s?", re.IGNORECASE)
_INDEX_HEADING = re.compile(r"|index|unnamed: 0", re.IGNORECASE)

_EXTENSION = re.compile(r"\.[a-z][a-z0-9]{0,5}$")
_WORDS = re.compile(r"[^\W\d_]+|[0-9]+(?:\.[0-9]+)?")  # runs of letters, and numbers
_MOST_WORDS = 16  # Only this many words of a name are compared.
_SPARE_ROWS = 1000  # This many rows too many are still read, so that the error can count them.
_R_ROW = 5  # R's write puts this many numbers on a line.


class _Column(NamedTuple):
    """A column of the table other than the weights."""

    heading: str
    cells: Sequence[str]


def parse_list(text: str) -> list[complex] | None:
    """Read numbers separated by commas, semicolons or spaces; None if the text is not that.

    >>> parse_list("[1, -2.5, 1e-3]"), parse_list("0,5; 2"), parse_list("w.csv")
    ([1.0, -2.5, 0.001], [0.5, 2.0], None)
    """
    cells = re.split(r"[;\s]+" if ";" in text else r"[,\s]+", text.strip("[] ,;"))
    commas = [cell for cell in cells if "," in cell]
    if commas and all(map(is_grouped, commas)):
        return None
    numbers = [number for number in map(parse_number, cells) if number is not None]
    return numbers if len(numbers) == len(cells) else None


def read_weights(source: str, files: Sequence[Path]) -> tuple[list[complex], list[str]]:
    """Return the weights of `files`, in their order, and notes for the user.

    A file holds one row or one column of numbers, or a table with a column headed "weight".
    If a column holds the files' names, rows are matched by name and not by position.
    """
    rows, notes = None, []
    if (weights := parse_list(source)) is None:
        if not Path(source).is_file():
            raise ValueError(f"--weights {source}: neither a list such as 1,-2.5 nor a file")
        table = find_table(Path(source), read_lines(Path(source), MOST_WEIGHTS_BYTES))
        weights, columns = _split_table(table, len(files))
        rows = _match_rows(table.path, columns, files)
        if rows is None:
            notes = _check_columns(table.path, columns, files)
    if len(weights) != len(files):
        has_zero_on_top = len(weights) == len(files) + 1 and weights[0] == 0
        raise ValueError(
            f"{source[:200]}: {len(weights)} weights for {len(files)} files; give one per file"
            + ", and remove the first 0 if that is a heading" * has_zero_on_top
        )
    if rows is None:
        _check_file_order(files)
        return weights, notes
    return [weights[row] for row in rows], notes


# Which numbers of a table are the weights


def _split_table(table: Table, count: int) -> tuple[list[complex], list[_Column]]:
    """Return the weights of a table that should have `count`, and its other columns."""
    rows = list(islice(table.rows(), count + _SPARE_ROWS + 1))
    if len(rows) > count + _SPARE_ROWS:
        raise table.error(rows[count][0], f"far more rows follow than there are files, {count}")
    header, rows = _mend_header(table, rows, count)
    widths = [len(cells) for _, cells in rows]
    headed = _find_headed_columns(header)
    has_column = len(headed) == 1 and len(header) >= widths[0]
    if len(rows) == 1 and count > 1 and not (has_column and table.header_line):
        return _split_row(table, rows[0], header, count)
    if any(cell.lower().endswith(READABLE) for cell in header):  # It is no header, but a bad row.
        raise table.error(table.header_line, "this row needs a weight, such as -1.5e-3")
    is_from_r = table.delimiter is None and not header and set(widths[:-1]) == {_R_ROW}
    if is_from_r and sum(widths) == count:
        return [table.number(line, cell) for line, cells in rows for cell in cells], []
    column = headed[0] if has_column else _find_numeric_column(table, rows[0], header)
    for line, cells in rows:
        if not column < len(cells) <= max(widths[0], len(header)):
            raise table.error(line, "expected one weight, in the column of the other rows")
        for heading, cell in zip(header, cells):
            table.check_real(line, heading, cell)
    columns = list(zip_longest(*[cells for _, cells in rows], fillvalue=""))
    headings = header if len(header) >= len(columns) else [""] * len(columns)
    others = [_Column(headings[at], cells) for at, cells in enumerate(columns) if at != column]
    return [table.number(line, cells[column]) for line, cells in rows], others


def _mend_header(table: Table, rows: list[Row], count: int) -> tuple[list[str], list[Row]]:
    """Return the header and the rows, mended for two headers that only the rows give away."""
    header, first = table.header, rows[0][1]
    is_spare_row = not header and len(rows) == count + 1
    if is_spare_row and first[1:] == ["0"] and parse_number(first[0]) is None:
        return first, rows[1:]  # pandas heads a Series that has no name with 0, as in "month,0".
    if table.lines[0].startswith('"') and len(header) == len(first) - 1 > 0:
        return ["", *header], rows  # R's write.table has no heading for the row names.
    return header, rows


def _find_headed_columns(header: list[str]) -> list[int]:
    """Return the columns that have the surest heading for weights that occurs."""
    for pattern in _WEIGHT_HEADINGS:
        if found := [at for at, heading in enumerate(header) if pattern.search(heading)]:
            return found
    return []


def _has_index(header: list[str]) -> bool:
    return len(header) > 1 and _INDEX_HEADING.fullmatch(header[0]) is not None


def _split_row(
    table: Table, row: Row, header: list[str], count: int
) -> tuple[list[complex], list[_Column]]:
    """Read weights that stand side by side, perhaps after a label, or under the files' names."""
    line, cells = row
    has_label = parse_number(cells[0]) is None and len(cells) == count + 1
    start = 1 if has_label or _has_index(header) else 0
    weights = [table.number(line, cell) for cell in cells[start:]]
    if not 0 < len(weights) <= len(header):
        return weights, []
    return weights, [_Column("header", header[-len(weights) :])]


def _find_numeric_column(table: Table, row: Row, header: list[str]) -> int:
    """Return the only column of numbers that is no index and no list of names."""
    line, cells = row
    numeric = [at for at, cell in enumerate(cells) if parse_number(cell) is not None]
    if len(header) >= len(cells) and len(header) > 1:
        labels = [at for at, heading in enumerate(header) if _NAME_HEADING.fullmatch(heading)]
        numeric = [
            at for at in numeric if at not in labels and not (at == 0 and _has_index(header))
        ]
    if len(numeric) > 1:
        problem = 'several columns hold numbers; head one "weight", and use decimal points'
        raise table.error(line, problem)
    return numeric[0] if numeric else max(len(cells), len(header)) - 1


# Which weight belongs to which file


def _match_rows(table: Path, columns: Sequence[_Column], files: Sequence[Path]) -> list[int] | None:
    """Return each file's row, if a column names the files."""
    usable = [column for column in columns if not _is_running_index(column)]
    if any(map(_is_headed_as_names, usable)):  # Then other numbers match the names only by chance.
        usable = [c for c in usable if _is_headed_as_names(c) or not _is_numeric(c)]
    matches = [rows for column in usable if (rows := _rows_by_name(column, files)) is not None]
    if any(rows != matches[0] for rows in matches):
        raise ValueError(f"{table}: two columns name the files, in different orders; keep one")
    return matches[0] if matches else None


def _check_columns(table: Path, columns: Sequence[_Column], files: Sequence[Path]) -> list[str]:
    """Refuse a column that speaks against going by position; return notes on unused text."""
    notes = []
    for column in columns:
        if _means_files(column, files):
            raise ValueError(f"{table}: {_describe_mismatch(column, files)}")
        if _suggests_another_order(column, files):
            raise ValueError(
                f"{table}: the column {column.heading!r} suggests another order than that of the "
                'files; put the files\' names in a column headed "file", or remove it'
            )
        if not _is_numeric(column) and not _find_resemblances(column, files):
            notes.append(
                f"{table}: {column.heading!r} names no file, so the weights go by position"
            )
    return notes


def _check_file_order(files: Sequence[Path]) -> None:
    """Refuse names like t0.2, t0.15, which natural order and decimal order sort differently."""
    for first, second in pairwise(files):
        a, b = (re.fullmatch(r"(.*?)(\d+\.\d+)(\D*)", file.stem) for file in (first, second))
        if not (a and b and a[1] == b[1]):
            continue
        rises_naturally = [*map(int, a[2].split("."))] < [*map(int, b[2].split("."))]
        if rises_naturally and float(a[2]) > float(b[2]):
            raise ValueError(
                f"{first.name} is taken before {second.name}, which may not be the order of the "
                "weights; give them in a file with a column of file names"
            )


def _rows_by_name(column: _Column, files: Sequence[Path]) -> list[int] | None:
    """Return each file's row, if the column names each exactly once.

    Whole paths are tried first, then names as they are, and then ever looser spellings of them.
    """
    names = [PureWindowsPath(cell).name for cell in column.cells]
    if len(names) != len(files):
        return None
    places: dict[Any, int] = {os.path.abspath(cell): row for row, cell in enumerate(column.cells)}
    rows = [places.get(os.path.abspath(file), -1) for file in files]
    if sorted(rows) == list(range(len(files))):
        return rows
    spellings: list[Callable[[str], Any]] = [str, _normalise, _normalise_number]
    for spell in spellings:
        places = {spell(name): row for row, name in enumerate(names)}
        rows = [places.get(spell(f.name), places.get(spell(f.stem), -1)) for f in files]
        if sorted(rows) == list(range(len(files))):
            return rows
    return None


def _normalise(name: str) -> str:
    """Drop what tables and file systems change: the case, the ending, the form of accents."""
    return _EXTENSION.sub("", unicodedata.normalize("NFC", name).casefold())


def _normalise_number(name: str) -> Any:
    """Normalise a name, and read it as a number if it is one: spreadsheets turn 007 into 7."""
    number = parse_number(_normalise(name))
    return _normalise(name) if number is None else number


def _is_numeric(column: _Column) -> bool:
    return all(not cell or parse_number(cell) is not None for cell in column.cells)


def _is_running_index(column: _Column) -> bool:
    """Tell whether a column only counts the rows, from 0 or from 1."""
    numbers, count = list(map(parse_number, column.cells)), len(column.cells)
    is_running = numbers in (list(range(count)), list(range(1, count + 1)))
    return is_running and not _is_headed_as_names(column)


def _is_headed_as_names(column: _Column) -> bool:
    return _NAME_HEADING.fullmatch(column.heading) is not None


def _means_files(column: _Column, files: Sequence[Path]) -> bool:
    """Tell whether a column is meant to name the files, though it fails to."""
    if _is_headed_as_names(column):
        return True
    if _is_numeric(column):
        return False
    stems = {_normalise(file.name) for file in files}
    names = [PureWindowsPath(cell).name for cell in column.cells]
    is_file = any(name.lower().endswith(READABLE) or _normalise(name) in stems for name in names)
    return is_file or not column.heading


def _describe_mismatch(column: _Column, files: Sequence[Path]) -> str:
    names = {_normalise_number(PureWindowsPath(cell).name) for cell in column.cells}
    for file in files:
        if _normalise_number(file.name) not in names:
            return (
                f"it names files, such as {column.cells[0][:80]!r}, but has no row for "
                f"{file.name}; correct the names, or remove their column to go by position"
            )
    return f"it must name each of the {len(files)} files exactly once"


def _suggests_another_order(column: _Column, files: Sequence[Path]) -> bool:
    """Tell whether the cells resemble the files in another order, or are a shuffled index."""
    if found := _find_resemblances(column, files):
        return all(any(row != file for row, file in pairs.items()) for pairs in found)
    numbers = [number.real for number in map(parse_number, column.cells) if number is not None]
    is_index = _INDEX_HEADING.fullmatch(column.heading) is not None
    return is_index and numbers != sorted(numbers)


def _find_resemblances(column: _Column, files: Sequence[Path]) -> list[dict[int, int]]:
    """Return each way to pair rows with files by a shared word, as a map from row to file.

    The cells 3, 1, 2 resemble the files t1, t2, t3, whose second words tell them apart. Most rows
    must find a file. For a running index all must, since 0, 1, 2 beside t1, t2, t3 is no hint.
    """
    least = len(files) if _is_running_index(column) else len(files) // 2 + 1
    stems, folders = [file.stem for file in files], [file.parent.name for file in files]
    in_cells, found = _words_by_place(column.cells), []
    for words in _words_by_place(stems) + _words_by_place(folders):
        owners = {word: at for at, word in enumerate(words) if word is not None}
        if len(owners) < len(files):  # The words in this place do not tell the files apart.
            continue
        for own in in_cells:
            pairs = {row: owners[word] for row, word in enumerate(own) if word in owners}
            if len(set(pairs.values())) >= least:
                found.append(pairs)
    return found


def _words_by_place(names: Sequence[str]) -> list[tuple[Any, ...]]:
    """Return the first words or numbers of all names, then the second ones, and so on."""
    words = [map(_normalise_number, _WORDS.findall(name)[:_MOST_WORDS]) for name in names]
    return list(zip_longest(*words))
