"""Read the matrices A_0, ..., A_P and the vector b of a parametric system.

They come as text with a row, a column and a value on each line, as Matrix Market files, or in one
.mat file. The Matrix Market reader is our own, because SciPy's silently ends a number at the first
character that it does not know, such as Fortran's D or a decimal comma.
"""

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
from .matlab import read_mat
from .tensors import name_in_errors
from .text import Row, Table, find_table, read_lines, strip_comments
from .variables import require_array

_FILE_NAME = re.compile(r"(?:a_?(\d+)|b)\.(?:txt|csv|tsv|dat|mtx)", re.IGNORECASE)
# The headings of the row, the column and the value.
_HEADINGS = [
    re.compile(own, re.IGNORECASE) for own in (r"row.*|ii?|r", r"col.*|jj?|c", r"val.*|data")
]
_EXPECTED = "expected A0.txt, A1.txt, ... and b.txt (or .csv, .dat, .mtx), or one .mat file"

_BANNER = re.compile(r"\s*%*\s*matrixmarket\b", re.IGNORECASE)
# How many numbers make a value, for each field that a Matrix Market banner may name.
_VALUE_CELLS = {
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
    "pattern": 0,
}
# How an entry gives its mirror image across the diagonal.
_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}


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
        raise FileNotFoundError(f"{path}: no such file or folder; {_EXPECTED}")
    if not path.is_dir():
        return _read_mat_system(path)
    files: dict[int, Path] = {}  # A_k under k, and b under -1
    for file in sorted(path.iterdir()):
        if match := _FILE_NAME.fullmatch(file.name):
            key = int(match[1] or -1)
            if files.setdefault(key, file) != file:
                raise ValueError(f"{path}: both {files[key].name} and {file.name} exist; keep one")
    if not files and len(found := list(path.glob("*.mat"))) == 1:
        return _read_mat_system(found[0])
    for key in range(-1, max([1, *files]) + 1):
        if key not in files:
            raise ValueError(f"{path}: {'b' if key < 0 else f'A{key}'} is missing; {_EXPECTED}")
    right_side, *parts = (_read_text(files[key]) for key in sorted(files))
    with name_in_errors(files[-1]):
        b = _as_vector(right_side, files[-1])
    triplets = {k: _read_triplets(part) for k, part in enumerate(parts) if isinstance(part, Table)}
    if isinstance(right_side, Table) and right_side.header_line:
        _check_heading(right_side, len(b), parts, triplets)
    if triplets and index_base is None:
        index_base = _infer_index_base(list(triplets.values()), len(b))
    for k, entries in triplets.items():
        parts[k] = _assemble(entries, index_base or 0, len(b))
    return _check_system(parts, b, [str(files[k]) for k in range(len(parts))])


class _Triplets(NamedTuple):
    """The entries of a matrix in a text file, with their indices as they are written."""

    table: Table
    indices: Array  # (entries, 2)
    values: Array


def _read_text(path: Path) -> Any:
    """Return the sparse matrix of a Matrix Market file, or the `Table` of any other text."""
    lines = read_lines(path)
    banner = _find_banner(lines)
    return find_table(path, lines) if banner is None else _read_matrix_market(path, lines, banner)


def _as_vector(content: Any, path: Path) -> Array:
    if isinstance(content, Table):
        return content.numbers(1, "one number, with a decimal point").ravel()
    if sum(size > 1 for size in content.shape) > 1:
        raise ValueError(f"b has shape {content.shape}, but must be a vector")
    Limits(path.stat().st_size).add_data(8 * math.prod(content.shape))  # A sparse b is made dense.
    return numeric_array(content, "b").flatten()


def _read_triplets(table: Table) -> _Triplets:
    if not table.header and table.lines[0] == "0,1,2":
        problem = "this may be pandas' header; remove it if so, or else write its value as 2.0"
        raise table.error(table.first_line, problem)
    places = _find_columns(table.header)
    if len(table.header) > 3 and places is not None:
        cells = np.array([_read_wide_row(table, row, places) for row in table.rows()])
    else:
        cells = table.numbers(3, "row, column and value")[:, places or [0, 1, 2]]
    indices = cells[:, :2].real
    is_whole = (cells[:, :2] == indices // 1) & (indices >= 0) & (indices < 2**62)
    table.require(is_whole, "the row and the column must be whole indices, not negative")
    return _Triplets(table, indices.astype(np.int64), cells[:, 2])


def _find_columns(header: list[str]) -> list[int] | None:
    """Return where the header puts the row, the column and the value, if it shows that."""
    found = [[at for at, name in enumerate(header) if own.fullmatch(name)] for own in _HEADINGS]
    rows, columns, values = found
    # Of three headed columns, the third holds the values. An index column has no heading.
    if len(others := [at for at, name in enumerate(header) if name]) == 3:
        values = [at for at in others if at not in rows + columns]
    places = [*rows, *columns, *values]
    return places if len(rows) == len(columns) == len(values) == 1 else None


def _read_wide_row(table: Table, row: Row, places: list[int]) -> list[complex]:
    """Read the row, the column and the value from a line that also holds notes or an index."""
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


def _infer_index_base(matrices: list[_Triplets], size: int) -> int:
    """Return 0 if the files have an index 0, or 1 if they have an index `size`; else refuse."""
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
    """Return the square sparse matrix of entries whose indices count from `base`."""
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


def _read_mat_system(path: Path) -> tuple[list[Any], Array]:
    if path.suffix.lower() != ".mat":
        raise ValueError(f"{path}: give the folder that holds the files; {_EXPECTED}")
    with name_in_errors(path):
        variables, _ = read_mat(path, Limits(path.stat().st_size))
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
        b = _as_vector(require_array(variables["b"], "b"), path)
        return _check_system(list(map(require_array, parts, names)), b, names)


def _check_system(parts: list[Any], b: Array, names: list[str]) -> tuple[list[Any], Array]:
    """Return the matrices in CSR form and b, if all are finite and their sizes agree."""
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


# Matrix Market


def _find_banner(lines: list[str]) -> int | None:
    """Return the number of the line that announces Matrix Market, if one is above all data."""
    for line, text in enumerate(lines, 1):
        if _BANNER.match(text):
            return line
        if text.strip()[:1] not in ("", "%", "#"):
            break
    return None


def _read_matrix_market(path: Path, lines: list[str], first: int) -> Any:
    """Return the sparse matrix of a file whose banner is on line `first`."""
    whole = Table(path, strip_comments(lines))
    is_sparse, field, symmetry = _parse_banner(whole, first, lines[first - 1])
    line, sizes = next(whole.below(first).rows(), (first, []))
    wanted = "rows, columns and entries" if is_sparse else "rows and columns"
    if len(sizes) != 2 + is_sparse or not all(re.fullmatch(r"\d{1,15}", s) for s in sizes):
        raise whole.error(line, f"expected the numbers of {wanted}")
    height, width = int(sizes[0]), int(sizes[1])
    if symmetry != "general" and height != width:
        raise whole.error(line, f"a {symmetry} matrix must be square")
    body, cells = whole.below(line), 2 * is_sparse + _VALUE_CELLS[field]
    numbers = body.numbers(cells, f"{cells} number{'s' * (cells > 1)}, as the banner says")
    count = int(sizes[2]) if is_sparse else _count_listed(height, width, symmetry)
    if len(numbers) != count:
        raise whole.error(line, f"this declares {count:,} entries, but {len(numbers):,} follow")
    body.require(numbers.imag == 0, "a complex value takes two cells, and the banner complex")
    if is_sparse:
        indices = numbers[:, :2].real
        is_inside = (indices >= 1) & (indices <= [height, width]) & (indices % 1 == 0)
        body.require(is_inside, f"indices must count from 1 up to {height} and {width}")
        rows, columns = indices.astype(np.int64).T - 1
    elif symmetry == "general":
        columns, rows = np.divmod(np.arange(count), max(height, 1))
    else:
        columns, rows = np.triu_indices(height, int(symmetry == "skew-symmetric"))
    values = _take_values(body, numbers.real, field)
    if symmetry != "general":
        rows, columns, values = _mirror(body, rows, columns, values, symmetry)
    return scipy.sparse.coo_array((values, (rows, columns)), (height, width))


def _parse_banner(table: Table, line: int, text: str) -> tuple[bool, str, str]:
    """Return whether the entries have indices, their field of numbers, and the symmetry."""
    words = _BANNER.sub("", text, count=1).lower().split()
    allowed = [("matrix",), ("coordinate", "array"), _VALUE_CELLS, ("general", *_MIRRORS)]
    is_known = len(words) == len(allowed) and all(w in own for w, own in zip(words, allowed))
    if not is_known or words[1:3] == ["array", "pattern"]:
        example = "%%MatrixMarket matrix coordinate real general"
        raise table.error(line, f"expected a banner such as {example}")
    return words[1] == "coordinate", words[2], words[3]


def _count_listed(height: int, width: int, symmetry: str) -> int:
    """Count the entries that a file of a dense matrix lists: all, or one triangle."""
    if symmetry == "general":
        return height * width
    return height * (height - 1 if symmetry == "skew-symmetric" else height + 1) // 2


def _take_values(body: Table, numbers: Array, field: str) -> Array:
    if field == "pattern":
        return np.ones(len(numbers))
    if field == "complex":
        return np.asarray(numbers[:, -2] + 1j * numbers[:, -1])
    if field.endswith("integer"):
        body.require(numbers % 1 == 0, "this is no integer; write real in the banner")
    return numbers[:, -1]


def _mirror(
    body: Table, rows: Array, columns: Array, values: Array, symmetry: str
) -> tuple[Array, Array, Array]:
    """Add the triangle that the file leaves out."""
    images, is_off_diagonal = _MIRRORS[symmetry](values), rows != columns
    body.require(
        is_off_diagonal | (images == values), f"a {symmetry} matrix cannot have this diagonal"
    )
    is_lower = rows > columns
    if is_lower.any() and (rows < columns).any():
        first_side = is_lower[is_off_diagonal.argmax()]
        advice = "list one triangle, or write general in the banner"
        body.require(
            ~is_off_diagonal | (is_lower == first_side), f"both triangles are listed; {advice}"
        )
    return (
        np.concatenate([rows, columns[is_off_diagonal]]),
        np.concatenate([columns, rows[is_off_diagonal]]),
        np.concatenate([values, images[is_off_diagonal]]),
    )
