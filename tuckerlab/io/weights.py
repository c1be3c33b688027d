"""One weight per input file, from a list or from a text or CSV file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import islice, zip_longest
from pathlib import Path

from .labels import INDEX_HEADING, NAME_HEADING, Column, Matching, check_positions, match_files
from .limits import MOST_WEIGHTS_BYTES
from .tensors import READABLE
from .text import Row, Table, is_grouped, parse_number, read_lines, table_in

# The surest first.
_HEADINGS = [
    re.compile(own, re.IGNORECASE) for own in (r"^weights?$", r"weights?(?![a-z])|^w$|^coef")
]
_SPARE_ROWS = 1000  # read beyond the number of files, to say how many there are
_R_ROW = 5  # numbers on a line from R's write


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
    matching = Matching(None, [])
    if (weights := parse_list(source)) is None:
        if not Path(source).is_file():
            raise ValueError(f"--weights {source}: neither a list such as 1,-2.5 nor a file")
        table = table_in(Path(source), read_lines(Path(source), MOST_WEIGHTS_BYTES))
        weights, labels = _split(table, len(files))
        matching = match_files(table.path, labels, files)
    if len(weights) != len(files):
        has_zero_on_top = len(weights) == len(files) + 1 and weights[0] == 0
        raise ValueError(
            f"{source[:200]}: {len(weights)} weights for {len(files)} files; give one per file"
            + ", and remove the first 0 if that is a heading" * has_zero_on_top
        )
    if matching.rows is None:
        check_positions(files)
        return weights, matching.notes
    return [weights[row] for row in matching.rows], matching.notes


def _split(table: Table, count: int) -> tuple[list[complex], list[Column]]:
    """Return the weights of a table that should have `count`, and its other columns."""
    rows = list(islice(table.rows(), count + _SPARE_ROWS + 1))
    if len(rows) > count + _SPARE_ROWS:
        raise table.error(rows[count][0], f"far more rows follow than there are files, {count}")
    header, rows = _header_and_rows(table, rows, count)
    widths = [len(cells) for _, cells in rows]
    found = ([at for at, name in enumerate(header) if own.search(name)] for own in _HEADINGS)
    headed = next(filter(None, found), [])
    has_column = len(headed) == 1 and len(header) >= widths[0]
    if len(rows) == 1 and count > 1 and not (has_column and table.header_line):
        return _from_row(table, rows[0], header, count)
    if any(cell.lower().endswith(READABLE) for cell in header):
        raise table.error(table.header_line, "this row needs a weight, such as -1.5e-3")
    is_from_r = table.delimiter is None and not header and set(widths[:-1]) == {_R_ROW}
    if is_from_r and sum(widths) == count:
        return [table.number(line, cell) for line, cells in rows for cell in cells], []
    column = headed[0] if has_column else _numeric_column(table, rows[0], header)
    for line, cells in rows:
        if not column < len(cells) <= max(widths[0], len(header)):
            raise table.error(line, "expected one weight, in the column of the other rows")
        for heading, cell in zip(header, cells):
            table.check_real(line, heading, cell)
    columns = list(zip_longest(*[cells for _, cells in rows], fillvalue=""))
    headings = header if len(header) >= len(columns) else [""] * len(columns)
    labels = [Column(headings[at], cells) for at, cells in enumerate(columns) if at != column]
    return [table.number(line, cells[column]) for line, cells in rows], labels


def _header_and_rows(table: Table, rows: list[Row], count: int) -> tuple[list[str], list[Row]]:
    """Mend the headers of pandas and R, which show only beside the rows."""
    header, first = table.header, rows[0][1]
    is_spare_row = not header and len(rows) == count + 1
    if is_spare_row and first[1:] == ["0"] and parse_number(first[0]) is None:
        return first, rows[1:]  # a Series whose index alone has a name
    if table.lines[0].startswith('"') and len(header) == len(first) - 1 > 0:
        return ["", *header], rows  # R's write.table has no heading for the row names
    return header, rows


def _has_index(header: list[str]) -> bool:
    return len(header) > 1 and INDEX_HEADING.fullmatch(header[0]) is not None


def _from_row(
    table: Table, row: Row, header: list[str], count: int
) -> tuple[list[complex], list[Column]]:
    """Read weights that stand side by side, perhaps behind a label and under their files."""
    line, cells = row
    has_label = parse_number(cells[0]) is None and len(cells) == count + 1
    start = 1 if has_label or _has_index(header) else 0
    weights = [table.number(line, cell) for cell in cells[start:]]
    if not 0 < len(weights) <= len(header):
        return weights, []
    return weights, [Column("header", header[-len(weights) :])]


def _numeric_column(table: Table, row: Row, header: list[str]) -> int:
    """Return the only column of numbers that is no index and no list of names."""
    line, cells = row
    numeric = [at for at, cell in enumerate(cells) if parse_number(cell) is not None]
    if len(header) >= len(cells) and len(header) > 1:
        labels = [at for at, heading in enumerate(header) if NAME_HEADING.fullmatch(heading)]
        numeric = [
            at for at in numeric if at not in labels and not (at == 0 and _has_index(header))
        ]
    if len(numeric) > 1:
        problem = 'several columns hold numbers; head one "weight", and use decimal points'
        raise table.error(line, problem)
    return numeric[0] if numeric else max(len(cells), len(header)) - 1
