"""Tensors as text: from ``export_data`` of Tensor Toolbox or pyttb, and FROSTT's bare lists."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from .limits import check_modes
from .tables import Table, read_table

_ENDINGS = (".tns", ".ktns", ".sptns")
_KINDS = ("tensor", "sptensor", "ktensor", "matrix")
_KIND_ON_TOP = re.compile(rf"\s*([#%].*\n\s*)*({'|'.join(_KINDS)})\s*\n", re.IGNORECASE)


def is_export(path: Path) -> bool:
    """Tell whether a file is the text of a tensor, by its ending or else by its first line."""
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        return path.suffix.lower() in _ENDINGS or bool(_KIND_ON_TOP.match(file.read(4096)))


def read_export(path: Path) -> Any:
    """Return a tensor's array, or the fields that a .mat file would hold for it."""
    if not is_export(path):
        raise ValueError("the name must end in .npz, .mat, .npy or .tns, unless it is an export")
    table = read_table(path)
    table.require_last_digits()
    if (kind := table.rows[0][0].lower()) not in _KINDS:
        if len(table.rows[0]) < 2:
            raise table.error(0, f"expected {', '.join(_KINDS)}, or subscripts and a value")
        fields = _sparse(table, len(table.rows[0]) - 1)
        if [*fields["subs"][0], fields["vals"][0]] == [*fields["size"], len(table.rows) - 1]:
            raise table.error(0, "this looks like a line of sizes, which a bare list must not have")
        return fields
    shape = _shape(table)
    if kind == "sptensor":
        (count,) = table.counts(3, 1, least=0)
        return _sparse(table.take(4, count, is_last=True), len(shape), shape)
    if kind == "ktensor":
        (rank,) = table.counts(3, 1)
        weights, factors, start = table.take(4, 1).numbers(rank), [], 5
        for mode, size in enumerate(shape, 1):
            if _shape(table.take(start, 3)) != [size, rank]:
                raise table.error(start, f"expected a matrix of the sizes {size} {rank}")
            factors.append(table.take(start + 3, size, is_last=mode == len(shape)).numbers(rank))
            start += 3 + size
        return {"lambda": weights, "u": factors}
    if kind == "matrix" and math.prod(shape) > max(shape):
        raise ValueError(
            "the order of a matrix is ambiguous: MATLAB lists it by columns, and pyttb by rows. "
            "For MATLAB's, change the first word to tensor; in pyttb, export pyttb.tensor(matrix)"
        )
    return table.take(3, math.prod(shape), is_last=True).numbers(1).reshape(shape, order="F")


def _shape(table: Table) -> list[int]:
    """Read the order and the sizes, which follow the word for the kind."""
    check_modes(order := table.counts(1, 1)[0])
    return table.counts(2, order)


def _sparse(table: Table, order: int, shape: list[int] | None = None) -> dict[str, Any]:
    numbers = table.numbers(order + 1)
    subs = table.whole(numbers[:, :-1], 1, shape)
    return {"subs": subs, "vals": numbers[:, -1], "size": np.array(shape or subs.max(axis=0))}
