"""Read the matrices A_0, ..., A_P and the vector b of a parametric system.

They come as text with a row, a column and a value on each line, as Matrix Market files, or in one
.mat file. SciPy's reader of Matrix Market is not used, because it silently ends a number at the
first character that it does not know, such as Fortran's D or a decimal comma.
"""

from __future__ import annotations

import math
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._support.checks import numeric_array
from ..io.limits import Limits, reading
from ..io.matlab import read_mat
from ..io.tables import Table, read_table
from . import Array

_FILE_NAME = re.compile(r"(?:a_?(\d+)|b)\.(?:txt|csv|tsv|dat|mtx)", re.IGNORECASE)
_EXPECTED = "expected A0.txt, A1.txt, ... and b.txt (or .csv, .dat, .mtx), or one .mat file"
_ON_B = "check its length, and remove its first line if that is pandas' header 0"
_HEADINGS = (r"row.*|ii?|r", r"col.*|jj?|c", r"val.*|data")

_BANNER = re.compile(
    r"%+ *matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|(?:unsigned-)?integer|complex|"
    r"pattern)\s+(general|symmetric|skew-symmetric|hermitian)\b"
)
# How an entry gives its mirror image across the diagonal.
_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}


class _Triplets(NamedTuple):
    """The entries of a matrix in a text file, with their indices as they are written."""

    table: Table
    indices: Array  # (entries, 2)
    values: Array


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
    return _read_text_system([files[key] for key in sorted(files)], index_base)


def _read_text_system(files: list[Path], base: int | None) -> tuple[list[Any], Array]:
    """Read b from the first file, and a matrix from each of the others."""
    with reading(files[0]) as limits:
        table = read_table(files[0])
        header, b = ([], _read_market(table)) if _is_market(table) else _read_column(table)
        b = _as_vector(b, limits)
    about_b = f"{files[0].name} has {len(b)} entries"  # Most doubts below may be b's fault.
    about_b += f" below the header {' '.join(header)[:40]!r}" if header else ""
    parts = {}
    for file in files[1:]:
        with reading(file):
            table = read_table(file)
            parts[file] = _read_market(table) if _is_market(table) else _read_triplets(table)
    triplets = {file: part for file, part in parts.items() if isinstance(part, _Triplets)}
    if triplets:
        indices = np.concatenate([own.indices for own in triplets.values()])
        base = _infer_base(files[0].parent, indices, len(b), about_b) if base is None else base
        for file, own in triplets.items():
            with reading(file):
                parts[file] = _assemble(own, base, len(b), about_b)
        if len(triplets) == len(parts):
            _require_whole_system(files[0].parent, indices - base, len(b), about_b)
    return [_as_matrix(part, str(file), len(b), about_b) for file, part in parts.items()], b


def _read_column(table: Table) -> tuple[list[str], Array]:
    header, body = table.split_header()
    headings = [heading.lower() for heading in header]
    if headings[:1] == [""]:  # pandas and R write an index, which shows the order.
        index = body.numbers(len(header), [0])[:, 0]
        body.require(index - np.arange(len(index)) == (index[0] == 1), "the index must count rows")
    if "b" in headings:
        return header, body.numbers(len(header), [headings.index("b")])
    return header, body.numbers(2, [1]) if headings[:1] == [""] else body.numbers(1)


def _read_triplets(table: Table) -> _Triplets:
    if table.rows[0] == ("0", "1", "2") and table.separator != " ":
        raise table.error(
            0, "this may be pandas' header; remove it, or else write the value as 2.0"
        )
    header, body = table.split_header()
    rows, columns, values = (
        [at for at, name in enumerate(header) if re.fullmatch(own, name, re.IGNORECASE)]
        for own in _HEADINGS
    )
    headed = [at for at, name in enumerate(header) if name]  # An index has no heading.
    if len(headed) == 3:  # Then the third column holds the values, whatever its name.
        values = [at for at in headed if at not in rows + columns]
    if len(rows) == len(columns) == len(values) == 1:
        cells = body.numbers(len(header), rows + columns + values)
    else:
        cells = body.numbers(len(header), headed) if len(headed) == 3 else body.numbers(3)
    return _Triplets(body, body.whole(cells[:, :2], 0), cells[:, 2])


def _infer_base(folder: Path, indices: Array, size: int, about_b: str) -> int:
    """Return 0 if the files have an index 0, or 1 if they have an index `size`; else refuse."""
    if indices.min() > 0 and indices.max() < size:
        raise ValueError(
            f"{folder}: no index is 0 or {size}, so it is ambiguous whether they count from 0 or "
            f"1; pass index_base. Or {about_b} by mistake: {_ON_B}"
        )
    return int(indices.min() > 0)


def _assemble(triplets: _Triplets, base: int, size: int, about_b: str) -> Any:
    table, indices, values = triplets
    problem = f"an index is out of range: all files count from {base}, and {about_b}"
    table.require((indices >= base) & (indices < size + base), problem)
    if [*indices[0], values[0]] == [size, size, len(values) - 1] and len(values) > 1:
        raise table.error(0, "this looks like a line of sizes; add its banner above, or remove it")
    return scipy.sparse.coo_array((values, tuple(indices.T - base)), (size, size))


def _require_whole_system(folder: Path, indices: Array, size: int, about_b: str) -> None:
    """Refuse entries that miss the last unknown, or that all lie in one triangle."""
    if indices.max() < size - 1:
        raise ValueError(f"{folder}: {about_b}, but no matrix reaches the last; {_ON_B}")
    rows, columns = indices.T
    if (rows < columns).any() != (rows > columns).any():
        raise ValueError(
            f"{folder}: the files list only one triangle; list the other too, or save them as "
            "Matrix Market, whose banner says whether they are symmetric"
        )


def _is_market(table: Table) -> bool:
    return re.search(r"^[ \t]*%+ *matrixmarket", table.preamble.lower(), re.MULTILINE) is not None


def _read_market(table: Table) -> Any:
    """Return the sparse matrix of a Matrix Market file."""
    if not (banner := _BANNER.search(table.preamble.lower())):
        raise ValueError("expected a banner like %%MatrixMarket matrix coordinate real general")
    table.require_last_digits()
    form, field, symmetry = banner.groups()
    height, width, *declared = table.counts(0, 3 if form == "coordinate" else 2, least=0)
    if symmetry != "general" and height != width:
        raise table.error(0, f"a {symmetry} matrix must be square")
    gap = int(symmetry == "skew-symmetric")  # Such a matrix leaves out its diagonal.
    listed = height * width if symmetry == "general" else math.comb(height + 1 - gap, 2)
    body = table.take(1, declared[0] if declared else listed, is_last=True)
    cells = {"pattern": 0, "complex": 2}.get(field, 1)
    numbers = body.numbers(2 * len(declared) + cells)
    values = numbers[:, -1] if cells else np.ones(len(numbers))
    values = numbers[:, -2] + 1j * values if cells == 2 else values
    if declared:
        rows, columns = body.whole(numbers[:, :2], 1, [height, width]).T - 1
    elif symmetry == "general":
        columns, rows = np.divmod(np.arange(listed), height)
    else:
        columns, rows = np.triu_indices(height, gap)
    if symmetry != "general":
        images, sides = _MIRRORS[symmetry](values), np.sign(rows - columns)
        problem = "both triangles are listed; list one, or write general in the banner"
        first_side = next(filter(None, sides), 0)
        body.require(sides * first_side >= 0, problem)
        body.require((sides != 0) | (images == values), f"no {symmetry} matrix has this diagonal")
        rows, columns = np.r_[rows, columns], np.r_[columns, rows]
        values = np.r_[values, images * abs(sides)]
    return scipy.sparse.coo_array((values, (rows, columns)), (height, width))


def _read_mat_system(path: Path) -> tuple[list[Any], Array]:
    if path.suffix.lower() != ".mat":
        raise ValueError(f"{path}: give the folder that holds the files; {_EXPECTED}")
    with reading(path) as limits:
        variables, _ = read_mat(path, limits)
        cells = [name for name, value in variables.items() if isinstance(value, list)]
        cells = ["A"] if "A" in cells else cells
        if len(cells) != 1 or not hasattr(variables.get("b"), "shape"):
            raise ValueError(
                "expected a vector b, and matrices in a cell array A, which is no 3-D array; "
                f"it has {', '.join(variables)[:200] or 'nothing'}"
            )
        if "A0" in variables:
            raise ValueError(f"it has A0 beside {cells[0]}; keep all matrices in {cells[0]} alone")
        if len(parts := variables[cells[0]]) < 2:
            raise ValueError(f"{cells[0]} needs A_0 and a matrix for each parameter")
        b = _as_vector(variables["b"], limits)
        names = [f"{cells[0]}{{{k + 1}}}" for k in range(len(parts))]
        about_b = f"b has {len(b)} entries"
        return [_as_matrix(part, name, len(b), about_b) for part, name in zip(parts, names)], b


def _as_vector(b: Any, limits: Limits) -> Array:
    if sum(size > 1 for size in b.shape) > 1:
        raise ValueError(f"b has shape {b.shape}, but must be a vector")
    limits.add("data", 8 * math.prod(b.shape))  # A sparse b is made dense.
    return numeric_array(b, "b").flatten()


def _as_matrix(part: Any, name: str, size: int, about_b: str) -> Any:
    """Return a matrix in CSR form, if it is finite and fits b."""
    if (shape := getattr(part, "shape", None)) != (size, size):
        raise ValueError(f"{name} must be a matrix of shape {size, size}, not {shape}: {about_b}")
    is_sparse = scipy.sparse.issparse(part)
    matrix = scipy.sparse.csr_array(part if is_sparse else numeric_array(part, name))
    matrix.data = numeric_array(matrix.data, name)
    matrix.eliminate_zeros()
    return matrix
