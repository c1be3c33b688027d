"""Write .mat files, with the classes of Tensor Toolbox."""

from __future__ import annotations

from typing import Any, BinaryIO

import numpy as np
import scipy.io
from scipy.io.matlab import MatlabObject

from .._support import Array
from ..tucker import Tucker, TuckerSum


def write_mat(stream: BinaryIO, x: Tucker | TuckerSum) -> None:
    """Write a ``ttensor`` named T, or a cell array ``terms`` of them with ``weights``."""
    terms = x.terms if isinstance(x, TuckerSum) else (x,)
    if sum(term.nbytes for term in terms) >= 2**31:
        raise ValueError("a v7 .mat file holds at most 2 GiB in a variable; write an .npz")
    objects = [_ttensor(term) for term in terms]
    content = (
        {"terms": _cell(objects), "weights": x.weights}
        if isinstance(x, TuckerSum)
        else {"T": objects[0]}
    )
    scipy.io.savemat(stream, content, oned_as="column")


def _ttensor(x: Tucker) -> Any:
    # MATLAB's order. Left to SciPy, the reordering fails beyond 32 axes on NumPy 2.0.
    data = np.asfortranarray(x.core)
    core = _object("tensor", data=data, size=np.array([x.ranks], float))
    return _object("ttensor", core=core, u=_cell(x.factors))


def _cell(items: Any) -> Array:
    cell = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        cell[0, index] = item
    return cell


def _object(classname: str, **fields: Any) -> Any:
    record = np.empty((1, 1), [(name, object) for name in fields])
    for name, value in fields.items():
        record[name][0, 0] = value
    return MatlabObject(record, classname)
