"""Save and load tensors, in every format.

`load` picks a reader by the file's ending. Unless the file is in our own format, the reader
returns plain arrays by name, `layouts.py` finds the tensor among them, and `building.py` makes it.
"""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._support.checks import least_tolerance, tolerance
from .._support.files import atomic_write
from ..arrays.array import TuckerArray
from ..evaluation.values import as_stored
from ..tensors.tree import TensorLike, TuckerSum
from ..tensors.tucker import Tucker
from .building import Builder
from .exports import read_export
from .limits import reading
from .matlab import read_mat, write_mat
from .numpy_files import from_own_format, read_npy, read_npz, write_cells, write_npz

_WRITERS = {".npz": write_npz, ".mat": write_mat}


def save(path: str | os.PathLike[str], x: TensorLike | Iterable[TensorLike]) -> None:
    """Write a tensor, a sum, a list of terms or a `TuckerArray`, exactly and atomically.

    Parameters
    ----------
    path : path-like
        Ending in ``.npz`` for our own format, or ``.mat`` for a Tensor Toolbox ``ttensor``
        (a cell array of them, with ``weights``, for a sum). An existing file is replaced only
        once the new one is complete, and keeps its permissions.
    x : Tucker, TuckerSum, TuckerArray, or anything that `TuckerSum` takes
        The formats hold only Tucker terms, so a product is formed, or refused if it does not fit.
        Only our own format holds a `TuckerArray`.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError("the file's name comes first: save(path, x)")
    write = find_writer(Path(path))
    if isinstance(x, TuckerArray):
        if write is not write_npz:
            raise ValueError(f"{path}: only an .npz file holds a TuckerArray; or save each cell")
        write = write_cells
    else:
        total = as_stored(TuckerSum(x))
        # A sum or a list of one term stays a sum, so that `load` returns the type that was saved.
        is_single = not isinstance(x, TuckerSum | list) and total.weights.tolist() == [1]
        x = total.terms[0] if is_single else total
    with atomic_write(path) as stream:
        write(stream, x)


def find_writer(path: Path) -> Callable[..., None]:
    """Return the function that writes files with this ending."""
    if path.suffix.lower() not in _WRITERS:
        raise ValueError(f"{path}: the name must end in .npz, or in .mat for Tensor Toolbox")
    return _WRITERS[path.suffix.lower()]


def load(
    path: str | os.PathLike[str], *, variable: str | None = None, tol: float = 0.0
) -> Tucker | TuckerSum | Any:
    """Read the tensor that a file holds, or refuse where that is in doubt.

    Parameters
    ----------
    path : path-like
        Our .npz format; a .mat file or a NumPy archive with a Tucker, CP, sparse or dense tensor,
        or a list of them; an .npy file; or a text file from ``export_data`` of Tensor Toolbox or
        pyttb, or from FROSTT. Weights in the file are applied.
    variable : str, optional
        The variable to take from a file that holds several tensors.
    tol : float
        The relative error allowed in compressing dense data; by default only their own roundoff.
        Such data become double precision. Factored data are read exactly.

    Returns
    -------
    Tucker, TuckerSum or TuckerArray
        A sum where the file holds several terms, or a CP tensor; an array where one was saved.

    Raises
    ------
    ValueError
        For a cut, foreign, ambiguous, outsize or newer file, naming it and the cause.
    """
    tensor, has_variables = _read(Path(path), variable, tolerance(tol, np.dtype(float)))
    if variable is not None and not has_variables:
        raise ValueError(f"{path}: it holds one tensor, and no variables; drop {variable!r}")
    return tensor


def load_term(path: str | os.PathLike[str], variable: str | None) -> Tucker | TuckerSum:
    """Load a term of a sum, in which only some files may have variables to choose from."""
    # Sums may cancel, so keep every digit.
    term, _ = _read(Path(path), variable, least_tolerance(np.dtype(float)))
    if isinstance(term, TuckerArray):
        raise ValueError(f"{path}: it holds a TuckerArray; load such files and add them with +")
    return term


def _read(path: Path, variable: str | None, tol: float) -> tuple[Any, bool]:
    """Return a file's tensor, and whether it was chosen among variables."""
    ending = path.suffix.lower()
    with reading(path) as limits:
        if ending not in (".npz", ".mat"):
            value = read_npy(path, limits) if ending == ".npy" else read_export(path)
            return Builder(limits, tol).build(value, "the array", {}), False
        if ending == ".mat":
            variables, from_numpy = read_mat(path, limits)
        else:
            variables, from_numpy = read_npz(path, limits), True
        if "tuckerlab_version" in variables or {"cores", "ranks", "factors_0"} <= variables.keys():
            return from_own_format(variables, limits), False
        return Builder(limits, tol, from_numpy).build_chosen(variables, variable), True
