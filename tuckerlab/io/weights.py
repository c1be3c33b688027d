"""One weight per input file, from a list or from a text or CSV file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from pathlib import Path, PureWindowsPath

from .tensors import READABLE
from .text import Table, parse_number, read_table

_HEADING = re.compile(r"weight|^w$|^coef", re.IGNORECASE)


def parse_list(text: str) -> list[complex] | None:
    """Read numbers separated by commas, semicolons or spaces; None if the text is not that.

    >>> parse_list("[1, -2.5, 1e-3]"), parse_list("0,5; 2"), parse_list("w.csv")
    ([1.0, -2.5, 0.001], [0.5, 2.0], None)
    """
    cells = re.split(r"[;\s]+" if ";" in text else r"[,\s]+", text.strip("[] ,;"))
    numbers = [number for number in map(parse_number, cells) if number is not None]
    return numbers if len(numbers) == len(cells) else None


def read_weights(source: str, files: Sequence[Path]) -> list[complex]:
    """Return the weights of `files`, in their order.

    A file holds one row or one column of numbers, or a table with a column headed "weight".
    If a column holds the files' names, rows are matched by name and not by position.
    """
    if (listed := parse_list(source)) is not None:
        weights = _by_position(listed, files)
    elif Path(source).is_file():
        weights = _from_table(read_table(Path(source)), files)
    else:
        raise ValueError(f"--weights {source}: neither a list of numbers nor a file")
    if len(weights) != len(files):
        raise ValueError(
            f"{source[:200]}: {len(weights)} weights for {len(files)} files; give one per file"
        )
    return weights


def _from_table(table: Table, files: Sequence[Path]) -> list[complex]:
    (first_line, first), *others = table.rows
    headed = [at for at, name in enumerate(table.header) if _HEADING.search(name)]
    has_column = len(headed) == 1 and len(table.header) >= len(first)
    if not others and len(files) > 1 and not has_column:  # one row, perhaps behind a label
        skip = int(len(first) == len(files) + 1 and parse_number(first[0]) is None)
        weights = [table.number(first_line, cell) for cell in first[skip:]]
        labels = [table.header[-len(weights) :]]
    elif any(cell.lower().endswith(READABLE) for cell in table.header):
        raise ValueError(f"{table.path}: the row {table.header} needs a weight, such as -1.5e-3")
    else:
        numeric = [at for at, cell in enumerate(first) if parse_number(cell) is not None]
        column, *more = headed if has_column else numeric or [0]
        if more:
            problem = 'several columns hold numbers; head one "weight", and use decimal points'
            raise table.error(first_line, problem)
        for line, cells in table.rows:
            if not column < len(cells) <= max(len(first), len(table.header)):
                raise table.error(line, "expected one weight, in the column of the other rows")
        weights = [table.number(line, cells[column]) for line, cells in table.rows]
        columns = zip_longest(*[cells for _, cells in table.rows], fillvalue="")
        labels = [list(cells) for at, cells in enumerate(columns) if at not in numeric]
    for names in ([PureWindowsPath(cell).name for cell in cells] for cells in labels):
        if any(n.lower().endswith(READABLE) or n in {file.stem for file in files} for n in names):
            return _by_name(table, names, weights, files)
    return _by_position(weights, files)


def _by_position(weights: list[complex], files: Sequence[Path]) -> list[complex]:
    """Refuse names like t0.2, t0.15, which natural order and decimal order sort differently."""
    for first, second in pairwise(files):
        a, b = (re.fullmatch(r"(.*?)(\d+\.\d+)(\D*)", file.stem) for file in (first, second))
        if a and b and a[1] == b[1] and float(a[2]) > float(b[2]) and _runs_on(a[2], b[2]):
            raise ValueError(
                f"{first.name} is taken before {second.name}, which may not be the order of the "
                "weights; give them in a file with a column of file names"
            )
    return weights


def _runs_on(a: str, b: str) -> bool:
    return [*map(int, a.split("."))] < [*map(int, b.split("."))]


def _by_name(
    table: Table, names: list[str], weights: list[complex], files: Sequence[Path]
) -> list[complex]:
    named = dict(zip(names, weights))
    keys = [file.name if file.name in named else file.stem for file in files]
    for key, file in zip(keys, files, strict=True):
        if key not in named:
            raise ValueError(f"{table.path}: it names files, but has no row for {file.name}")
    if not len(set(keys)) == len(keys) == len(weights):
        raise ValueError(f"{table.path}: it must name each of the {len(files)} files exactly once")
    return [named[key] for key in keys]
