"""What a .mat file or an .npz archive holds, in one form for both.

A value is an array, a SciPy sparse matrix, a list (a cell array or a struct array), a dict (a
struct or a Tensor Toolbox object), or `Unread`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

Fields = dict[str, Any]


@dataclass(frozen=True)
class Unread:
    """A value that is not numbers: text, a function, an object or a pickle."""

    kind: str
    may_be_tensor: bool = False
    advice: str = "save a ttensor, a ktensor, an array, or the two variables core and factors"


@dataclass(frozen=True)
class Variables:
    """A file's values by name."""

    fields: Fields
    from_numpy: bool  # then a list of equal matrices has become one array, along its first axis


def is_array(value: Any) -> bool:
    """Tell whether a value is numbers, dense or sparse."""
    return isinstance(value, np.ndarray) or scipy.sparse.issparse(value)


def numbers(value: Any, name: str) -> Any:
    """Return a value if it is an array, or say what it is instead."""
    if isinstance(value, Unread):
        raise ValueError(f"{name} is {value.kind}, which is not read; {value.advice}")
    if not is_array(value):
        kind = "a struct" if isinstance(value, dict) else "a cell array"
        raise ValueError(f"{name} must be an array of numbers, but is {kind}")
    return value
