"""Read the matrices A_0, ..., A_P and the vector b of a parametric system."""

from __future__ import annotations

import io
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .._checks import numeric_array
from ..kernels.multilinear import Array
from .matlab import read_variables
from .tensors import naming
from .text import Table, read_table, read_text

_NAME = re.compile(r"(?:a_?(\d+)|b)\.(?:txt|csv|tsv|dat|mtx)", re.IGNORECASE)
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
    b, *parts = (_read(files[key]) for key in sorted(files))
    b = _vector(b, files[-1])
    triplets = {k: _triplets(part) for k, part in enumerate(parts) if isinstance(part, Table)}
    if triplets and index_base is None:
        index_base = _index_base([(parts[k], t[0]) for k, t in triplets.items()], len(b))
    for k, (indices, values) in triplets.items():
        parts[k] = _assemble(parts[k], indices, values, index_base or 0, len(b))
    return _checked(parts, b, [str(files[k]) for k in range(len(parts))])


def _read(path: Path) -> Any:
    text = read_text(path).lstrip()
    if not text.lower().startswith("%%matrixmarket"):
        return read_table(path)
    try:
        return scipy.io.mmread(io.BytesIO("\n".join([*text.splitlines(), ""]).encode()))
    except (ValueError, OverflowError, MemoryError) as error:
        raise ValueError(f"{path}: not valid Matrix Market: {error}") from None


def _vector(content: Any, path: Path) -> Array:
    if isinstance(content, Table):
        for line, cells in content.rows:
            if len(cells) != 1:
                problem = f"expected one number, with a decimal point, but found {len(cells)}"
                raise content.error(line, problem)
        return np.array([content.number(line, cells[0]) for line, cells in content.rows])
    if sum(size > 1 for size in content.shape) > 1:
        raise ValueError(f"{path}: b has shape {content.shape}, but must be a vector")
    return numeric_array(content, f"{path}: b").ravel()


def _triplets(table: Table) -> tuple[Array, Array]:
    indices, values = [], []
    starts = [name.lower()[:3] for name in table.header]
    headed = {"row", "col", "val"} <= set(starts)  # then columns may be in any order, or more
    places = [starts.index(name) for name in ("row", "col", "val")] if headed else [0, 1, 2]
    for line, cells in table.rows:
        if not max(places) < len(cells) <= (len(starts) if headed else 3):
            raise table.error(line, f"expected row, column and value, but found {len(cells)} cells")
        cells = [cells[place] for place in places]
        *index, value = (table.number(line, cell) for cell in cells)
        if any(i.imag or i.real % 1 or not 0 <= i.real < 2**62 for i in index):
            raise table.error(
                line, f"{cells[0]} and {cells[1]} must be whole indices, not negative"
            )
        indices.append([int(i.real) for i in index])
        values.append(value)
    return np.array(indices), np.array(values)


def _index_base(tables: list[tuple[Table, Array]], size: int) -> int:
    """Index 0 proves that the files count from 0, and index `size` that they count from 1."""
    if any(indices.min() == 0 for _, indices in tables):
        return 0
    if any(indices.max() >= size for _, indices in tables):
        return 1
    table = tables[0][0]
    raise table.error(
        table.rows[0][0],
        f"no index is 0 or {size}, so it is ambiguous whether they count from 0 or 1; "
        "check the length of b, or pass index_base",
    )


def _assemble(table: Table, indices: Array, values: Array, base: int, size: int) -> Any:
    outside = ((indices < base) | (indices >= size + base)).any(axis=1)
    if outside.any():
        line, cells = table.rows[int(outside.argmax())]
        raise table.error(
            line,
            f"({cells[0]}, {cells[1]}) is out of range: b has {size} entries, and the files "
            f"count from {base}. All of them must count alike",
        )
    if [*indices[0], values[0]] == [size, size, len(values) - 1] and len(values) > 1:
        raise table.error(
            table.rows[0][0], "this looks like a line of sizes, not an entry; remove it"
        )
    rows, columns = indices.T - base
    return scipy.sparse.coo_array((values, (rows, columns)), (size, size))


def _from_mat(path: Path) -> tuple[list[Any], Array]:
    if path.suffix.lower() != ".mat":
        raise ValueError(f"{path}: give the folder that holds the files; {_LAYOUT}")
    with naming(path):
        variables = read_variables(path)
    cells = [name for name, value in variables.items() if value.dtype == object]
    cells = ["A"] if "A" in cells else cells
    if len(cells) != 1 or "b" not in variables:
        raise ValueError(
            f"{path}: expected a cell array A of matrices and a vector b, "
            f"but found {', '.join(variables) or 'nothing'}"
        )
    parts = list(variables[cells[0]].ravel(order="F"))
    names = [f"{path}: {cells[0]}{{{k + 1}}}" for k in range(len(parts))]
    if len(parts) < 2:
        raise ValueError(f"{path}: {cells[0]} needs A_0 and a matrix for each parameter")
    return _checked(parts, _vector(variables["b"], path), names)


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
