"""Matrix Market files. SciPy's reader cuts a number short at the first sign it does not know."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._support import Array
from .text import Table, without_comments

_BANNER = re.compile(r"\s*%*\s*matrixmarket\b", re.IGNORECASE)
_VALUE_CELLS = {
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
    "pattern": 0,
}
_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}


class _Banner(NamedTuple):
    is_sparse: bool
    field: str
    symmetry: str


def banner_line(lines: list[str]) -> int | None:
    """Return the number of the line that announces this format, above all data."""
    for line, text in enumerate(lines, 1):
        if _BANNER.match(text):
            return line
        if text.strip()[:1] not in ("", "%", "#"):
            break
    return None


def read_matrix_market(path: Path, lines: list[str], first: int) -> Any:
    """Return the sparse matrix of a file whose banner is on line `first`."""
    whole = Table(path, without_comments(lines))
    banner = _banner(whole, first, lines[first - 1])
    line, sizes = next(whole.below(first).rows(), (first, []))
    wanted = "rows, columns and entries" if banner.is_sparse else "rows and columns"
    if len(sizes) != 2 + banner.is_sparse or not all(re.fullmatch(r"\d{1,15}", s) for s in sizes):
        raise whole.error(line, f"expected the numbers of {wanted}")
    height, width = int(sizes[0]), int(sizes[1])
    if banner.symmetry != "general" and height != width:
        raise whole.error(line, f"a {banner.symmetry} matrix must be square")
    body, cells = whole.below(line), 2 * banner.is_sparse + _VALUE_CELLS[banner.field]
    numbers = body.numbers(cells, f"{cells} number{'s' * (cells > 1)}, as the banner says")
    count = int(sizes[2]) if banner.is_sparse else _dense_count(height, width, banner.symmetry)
    if len(numbers) != count:
        raise whole.error(line, f"this declares {count:,} entries, but {len(numbers):,} follow")
    body.require(numbers.imag == 0, "a complex value takes two cells, and the banner complex")
    if banner.is_sparse:
        indices = numbers[:, :2].real
        is_inside = (indices >= 1) & (indices <= [height, width]) & (indices % 1 == 0)
        body.require(is_inside, f"indices must count from 1 up to {height} and {width}")
        rows, columns = indices.astype(np.int64).T - 1
    elif banner.symmetry == "general":
        columns, rows = np.divmod(np.arange(count), max(height, 1))
    else:
        columns, rows = np.triu_indices(height, int(banner.symmetry == "skew-symmetric"))
    values = _values(body, numbers.real, banner.field)
    if banner.symmetry != "general":
        rows, columns, values = _mirrored(body, rows, columns, values, banner.symmetry)
    return scipy.sparse.coo_array((values, (rows, columns)), (height, width))


def _banner(table: Table, line: int, text: str) -> _Banner:
    words = _BANNER.sub("", text, count=1).lower().split()
    allowed = [("matrix",), ("coordinate", "array"), _VALUE_CELLS, ("general", *_MIRRORS)]
    is_known = len(words) == len(allowed) and all(w in own for w, own in zip(words, allowed))
    if not is_known or words[1:3] == ["array", "pattern"]:
        example = "%%MatrixMarket matrix coordinate real general"
        raise table.error(line, f"expected a banner such as {example}")
    return _Banner(words[1] == "coordinate", words[2], words[3])


def _dense_count(height: int, width: int, symmetry: str) -> int:
    if symmetry == "general":
        return height * width
    return height * (height - 1 if symmetry == "skew-symmetric" else height + 1) // 2


def _values(body: Table, numbers: Array, field: str) -> Array:
    if field == "pattern":
        return np.ones(len(numbers))
    if field == "complex":
        return np.asarray(numbers[:, -2] + 1j * numbers[:, -1])
    if field.endswith("integer"):
        body.require(numbers % 1 == 0, "this is no integer; write real in the banner")
    return numbers[:, -1]


def _mirrored(
    body: Table, rows: Array, columns: Array, values: Array, symmetry: str
) -> tuple[Array, Array, Array]:
    """Add the triangle that the file leaves out."""
    images, is_off = _MIRRORS[symmetry](values), rows != columns
    body.require(is_off | (images == values), f"a {symmetry} matrix cannot have this diagonal")
    is_lower = rows > columns
    if is_lower.any() and (rows < columns).any():
        first_side = is_lower[is_off.argmax()]
        advice = "list one triangle, or write general in the banner"
        body.require(~is_off | (is_lower == first_side), f"both triangles are listed; {advice}")
    return (
        np.concatenate([rows, columns[is_off]]),
        np.concatenate([columns, rows[is_off]]),
        np.concatenate([values, images[is_off]]),
    )
