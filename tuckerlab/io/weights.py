"""The weights of a sum of files: a list, or a table that may name the files.

A weight on the wrong file would give a wrong sum with no sign of it, so nothing is guessed.
"""

import os
import re
import unicodedata
from collections.abc import Sequence
from itertools import filterfalse, zip_longest
from pathlib import Path, PureWindowsPath
from typing import Any

from .folders import BY_NAME, require_clear_order, sort_by_value
from .limits import reading
from .tables import Table, is_meant_as_number, parse_list, read_table

_WEIGHT = re.compile(r"weights?", re.IGNORECASE).fullmatch
_FILE = re.compile(r"files?|(file[ _]?)?(name|path)s?", re.IGNORECASE).fullmatch
_INDEX = ("", "index", "Unnamed: 0")
_R_ROW = 5  # R's write puts this many numbers on a line.

Column = tuple[str, ...]  # a heading, and the cells below it


def match_weights(weights: Any, inputs: list[Any], files: Sequence[Path]) -> Any:
    """Return weights in the order of `files`: by name, or if the order of `inputs` is clear."""
    is_series, is_by_name = hasattr(weights, "iloc"), False  # pandas' labels are like a table's.
    if is_series and (rows := _match_rows([("index", *map(str, weights.index))], files)):
        return weights.iloc[rows]
    if isinstance(weights, str | os.PathLike):
        weights, is_by_name = read_weights(os.fspath(weights), files)
    if weights is not None and not is_by_name:
        require_clear_order(inputs)
    return weights


def read_weights(source: str, files: Sequence[Path]) -> tuple[list[complex], bool]:
    """Return the weights of `files` in their order, and whether they were matched by name."""
    if (weights := parse_list(source)) is None:
        if not os.path.isfile(source):
            raise ValueError(f"weights {source[:200]}: neither a list such as 1,-2.5 nor a file")
        with reading(Path(source)):
            header, body = _split(read_table(Path(source), most_bytes=2**24), len(files))
            place, others = _find_weights(header, body)
            weights = body.numbers(len(header), [place]).ravel().tolist()
            if rows := _match_rows(others, files, place):
                return [weights[row] for row in rows], True
            if len(weights) < len(files) and header[0] and not (others or _WEIGHT(header[0])):
                raise ValueError(f"a weight is missing, or {header[-1][:40]!r} is a bad first one")
    if len(weights) != len(files):
        advice = "remove the 0 if it is a header" if weights[:1] == [0] else "give one per file"
        raise ValueError(f"{source[:200]}: {len(weights)} weights for {len(files)} files; {advice}")
    return weights, False


def _split(table: Table, count: int) -> tuple[list[str], Table]:
    """Return the header and the body. Weights that stand side by side become a column."""
    is_from_pandas = table.rows[0][1:] == ("0",) and len(table.rows) == count + 1  # "month,0"
    header, body = table.split_header(is_from_pandas or any(map(_WEIGHT, table.rows[0])))
    is_row = len(body.rows) == 1 < count and (len(header) == 1 or not any(map(_WEIGHT, header)))
    if is_row or (not header and {len(row) for row in body.rows[:-1]} == {_R_ROW}):
        lines, cells = zip(*[(n, cell) for n, row in zip(body.lines, body.rows) for cell in row])
        start = int(header[:1] == [""])  # An index has no heading.
        rows = list(zip_longest(header[: len(cells)], cells, fillvalue=""))
        return ["header", "weight"], Table(rows[start:], lines[start:], separator=",")
    in_doubt = (re.fullmatch(r"[-+]?\d+(,\d[-+\deE]*)?", ",".join(row)) for row in body.rows)
    if not header and table.separator == "," and all(in_doubt):
        raise body.error(0, 'the commas may mark decimals or columns; add a header with "weight"')
    return header or [""] * len(body.rows[0]), body


def _find_weights(header: list[str], body: Table) -> tuple[int, list[Column]]:
    """Find the column headed "weight", or else the only one besides an index and names.

    Return its place, and the other columns.
    """
    columns = list(zip_longest(header, *body.rows, fillvalue=""))[: len(header)]
    if not (places := [at for at, heading in enumerate(header) if _WEIGHT(heading)]):
        has_index = len(header) > 1 and _is_index(columns[0])
        places = list(range(has_index, len(header)))
        if len(places) == 2:  # The other one must then name the files.
            names = places.pop(0 if any(map(is_meant_as_number, columns[-1][1:])) else 1)
            columns[names] = ("file", *columns[names][1:])
    if len(places) != 1:
        raise body.error(0, 'several columns could hold the weights; head exactly one "weight"')
    return places[0], [column for at, column in enumerate(columns) if at not in places]


def _is_index(column: Column) -> bool:
    """Tell whether a column only numbers the rows from 0 or from 1, in any order."""
    numbers, count = set(parse_list(" ".join(column[1:])) or ()), len(column)
    return column[0] in _INDEX and numbers in (set(range(count - 1)), set(range(1, count)))


def _match_rows(columns: list[Column], files: Sequence[Path], place: int = 1) -> list[int] | None:
    """Return each file's row if a column names the files, or None if the rows go by position."""
    known = {_loose(name) for file in files for name in (file.name, file.stem)}
    naming = [
        cells
        for heading, *cells in filterfalse(_is_index, columns)
        if not heading or _FILE(heading) or known.intersection(map(_loose, cells))
    ]
    orders = {rows for cells in naming if (rows := _rows_by_name(cells, files))}
    if len(orders) == 1:
        return list(orders.pop())
    if naming:
        named = set(map(_loose, naming[0]))
        faults = [f"no row for {file.name}" for file in files if _loose(file.name) not in named][:1]
        faults += [f"no file {cell[:80]!r}" for cell in naming[0] if _loose(cell) not in known][:1]
        raise ValueError(
            f"there is {' and '.join(faults) or 'no sure match'}; name each file once, in UTF-8 "
            'and with any path from here, or drop the names and head the weights "weight"'
        )
    # Rows are labelled by what stands before the weights' `place`, or by whole numbers like steps.
    for at, (heading, *cells) in enumerate(columns):
        labels = [cell.replace(",", ".") for cell in cells if re.search(r"\d", cell)]
        are_labels = len(set(labels)) == len(cells) and (at < place or "." not in "".join(labels))
        if are_labels and labels != sort_by_value(labels):
            raise ValueError(f"the column {heading or 'index'!r} suggests another order; {BY_NAME}")
    return None


def _rows_by_name(cells: Sequence[str], files: Sequence[Path]) -> tuple[int, ...]:
    """Return each file's row, if the cells name each once: by its path, its name, or loosely."""
    for spell in os.path.abspath, lambda path: PureWindowsPath(path).name, _loose:
        places = {spell(cell): row for row, cell in enumerate(cells)}
        rows = [places.get(spell(f), places.get(spell(f.with_suffix("")), -1)) for f in files]
        if sorted(rows) == list(range(len(cells))):
            return tuple(rows)
    return ()


def _loose(path: str | Path) -> str:
    """Drop what tables change in a name: its case, ending and accents' form, and 007's zeros."""
    name = unicodedata.normalize("NFC", PureWindowsPath(path).name).casefold()
    stem = re.sub(r"\.[a-z][a-z0-9]*$", "", name)
    return repr(float(stem)) if re.fullmatch(r"-?\d{1,15}(\.\d{1,15})?", stem) else stem
