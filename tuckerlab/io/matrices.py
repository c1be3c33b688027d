"""Read the matrices A_0, ..., A_P and the vector b of a parametric system."""

from __future__ import annotations

import math
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._support import Array
from .._support.checks import numeric_array
from .limits import Limits
from .mat_reader import read_mat
from .matrix_market import banner_line, read_matrix_market
from .tensors import naming
from .text import Row, Table, read_lines, table_in
from .variables import numbers

_NAME = re.compile(r"(?:a_?(\d+)|b)\.(?:txt|csv|tsv|dat|mtx)", re.IGNORECASE)
_HEADINGS = [
    re.compile(own, re.IGNORECASE) for own in (r"row.*|ii?|r", r"col.*|jj?|c", r"val.*|data")
]
_LAYOUT = "expected A0.txt, A1.txt, ... and b.txt (or .csv, .dat, .mtx), or one .mat file"


def read_system(
    path: str | os.PathLike[str], index_base: int | None = None
) -> tuple[list[Any], Array]:
    """Return sparse ``[A_0, ..., A_P]`` and ``b`` from a folder or a .mat file.

    `index_base` says whether text files count from 0 or 1; it is needed only if they do not
    show it. Repeated entries add up, as in finite-element assembly.
    """
    path = Path(path)
    if index_base not in (None, 0, 1):
        raise ValueError(f"index_base must be 0, 1 or None, not {index_base!r}")
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file or folder; {_LAYOUT}")
    if not path.is_dir():
        return _from_mat(path)
    files: dict[int, Path] = {}
    for file in sorted(path.iterdir()):
        if match := _NAME.fullmatch(file.name):
            key = int(match[1] or -1)
            if files.setdefault(key, file) != file:
                raise ValueError(f"{path}: both {files[key].name} and {file.name} exist; keep one")
    if not files and len(found := list(path.glob("*.mat"))) == 1:
        return _from_mat(found[0])
    for key in range(-1, max([1, *files]) + 1):
        if key not in files:
            raise ValueError(f"{path}: {'b' if key < 0 else f'A{key}'} is missing; {_LAYOUT}")
    right_side, *parts = (_read(files[key]) for key in sorted(files))
    with naming(files[-1]):
        b = _vector(right_side, files[-1])
    triplets = {k: _triplets(part) for k, part in enumerate(parts) if isinstance(part, Table)}
    if isinstance(right_side, Table) and right_side.header_line:
        _check_heading(right_side, len(b), parts, triplets)
    if triplets and index_base is None:
        index_base = _index_base(list(triplets.values()), len(b))
    for k, entries in triplets.items():
        parts[k] = _assemble(entries, index_base or 0, len(b))
    return _checked(parts, b, [str(files[k]) for k in range(len(parts))])


class _Triplets(NamedTuple):
    """The entries of a matrix in a text file, with their indices as they are written."""

    table: Table
    indices: Array  # (entries, 2)
    values: Array


def _read(path: Path) -> Any:
    lines = read_lines(path)
    banner = banner_line(lines)
    return table_in(path, lines) if banner is None else read_matrix_market(path, lines, banner)


def _vector(content: Any, path: Path) -> Array:
    if isinstance(content, Table):
        return content.numbers(1, "one number, with a decimal point").ravel()
    if sum(size > 1 for size in content.shape) > 1:
        raise ValueError(f"b has shape {content.shape}, but must be a vector")
    Limits(path.stat().st_size).add_data(8 * math.prod(content.shape))  # it may be sparse
    return numeric_array(content, "b").flatten()


def _triplets(table: Table) -> _Triplets:
    if not table.header and table.lines[0] == "0,1,2":
        problem = "this may be pandas' header; remove it if so, or else write its value as 2.0"
        raise table.error(table.first_line, problem)
    places = _places(table.header)
    if len(table.header) > 3 and places is not None:
        cells = np.array([_headed_entry(table, row, places) for row in table.rows()])
    else:
        cells = table.numbers(3, "row, column and value")[:, places or [0, 1, 2]]
    indices = cells[:, :2].real
    is_whole = (cells[:, :2] == indices // 1) & (indices >= 0) & (indices < 2**62)
    table.require(is_whole, "the row and the column must be whole indices, not negative")
    return _Triplets(table, indices.astype(np.int64), cells[:, 2])


def _places(header: list[str]) -> list[int] | None:
    """Return where the header puts the row, the column and the value, if it shows that."""
    found = [[at for at, name in enumerate(header) if own.fullmatch(name)] for own in _HEADINGS]
    rows, columns, values = found
    if len(others := [at for at, name in enumerate(header) if name]) == 3:  # an index has no name
        values = [at for at in others if at not in rows + columns]
    places = [*rows, *columns, *values]
    return places if len(rows) == len(columns) == len(values) == 1 else None


def _headed_entry(table: Table, row: Row, places: list[int]) -> list[complex]:
    """Read a row that has more columns than the three. They may hold notes, or an index."""
    line, cells = row
    if not max(places) < len(cells) <= len(table.header):
        raise table.error(line, f"expected row, column and value, but found {len(cells)} cells")
    for at, (heading, cell) in enumerate(zip(table.header, cells)):
        if at not in places:
            table.check_real(line, heading, cell)
    return [table.number(line, cells[place]) for place in places]


def _check_heading(b: Table, size: int, parts: list[Any], triplets: dict[int, _Triplets]) -> None:
    """Blame b if it is one entry short, and its first line has been taken for a heading."""
    sizes = [part.shape[0] for part in parts if not isinstance(part, Table)]
    if triplets:
        indices = np.concatenate([entries.indices for entries in triplets.values()])
        sizes.append(indices.max() + (indices.min() == 0))
    if max(sizes) == size + 1:
        raise b.error(
            b.header_line,
            f"{' '.join(b.header)[:40]!r} is not a number, and without it b has only {size} "
            f"entries for matrices of {size + 1} rows",
        )


def _index_base(matrices: list[_Triplets], size: int) -> int:
    """Index 0 proves that the files count from 0, and index `size` that they count from 1."""
    if any(entries.indices.min() == 0 for entries in matrices):
        return 0
    if any(entries.indices.max() >= size for entries in matrices):
        return 1
    table = matrices[0].table
    raise table.error(
        table.first_line,
        f"no index is 0 or {size}, so it is ambiguous whether they count from 0 or 1; "
        "check the length of b, or pass index_base",
    )


def _assemble(entries: _Triplets, base: int, size: int) -> Any:
    table, indices, values = entries
    outside = ((indices < base) | (indices >= size + base)).any(axis=1)
    if outside.any():
        at = int(outside.argmax())
        raise table.error(
            table.row(at)[0],
            f"{tuple(indices[at].tolist())} is out of range: b has {size} entries, and the files "
            f"count from {base}. All of them must count alike",
        )
    if [*indices[0], values[0]] == [size, size, len(values) - 1] and len(values) > 1:
        raise table.error(
            table.first_line,
            "this looks like a line of sizes, not an entry; put the file's Matrix Market banner "
            "above it, or remove it if every entry is listed",
        )
    rows, columns = indices.T - base
    return scipy.sparse.coo_array((values, (rows, columns)), (size, size))


def _from_mat(path: Path) -> tuple[list[Any], Array]:
    if path.suffix.lower() != ".mat":
        raise ValueError(f"{path}: give the folder that holds the files; {_LAYOUT}")
    with naming(path):
        variables = read_mat(path, Limits(path.stat().st_size)).fields
        cells = [name for name, value in variables.items() if isinstance(value, list)]
        cells = ["A"] if "A" in cells else cells
        if len(cells) != 1 or "b" not in variables:
            raise ValueError(
                "expected a cell array A of matrices and a vector b, "
                f"but found {', '.join(variables)[:200] or 'nothing'}"
            )
        if "A0" in variables:
            raise ValueError(f"it has A0 beside {cells[0]}; keep all matrices in {cells[0]} alone")
        parts = variables[cells[0]]
        if len(parts) < 2:
            raise ValueError(f"{cells[0]} needs A_0 and a matrix for each parameter")
        names = [f"{cells[0]}{{{k + 1}}}" for k in range(len(parts))]
        b = _vector(numbers(variables["b"], "b"), path)
        return _checked(list(map(numbers, parts, names)), b, names)


def _checked(parts: list[Any], b: Array, names: list[str]) -> tuple[list[Any], Array]:
    matrices = []
    for part, name in zip(parts, names, strict=True):
        if part.shape != (len(b), len(b)):
            raise ValueError(f"{name} has shape {part.shape}, but b has {len(b)} entries")
        matrix = scipy.sparse.csr_array(
            part if scipy.sparse.issparse(part) else numeric_array(part, name)
        )
        matrix.data = numeric_array(matrix.data, name)
        matrix.eliminate_zeros()
        matrices.append(matrix)
    return matrices, b
