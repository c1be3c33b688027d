"""`save` and `load`, for every format."""

from __future__ import annotations

import os
import re
import tokenize
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._files import atomic_write
from .._resources import TooLargeError
from ..kernels.multilinear import Array
from ..tucker import Tucker, TuckerSum
from .matlab import read_mat, write_mat
from .npz import array_header, read_npz, write_npz

WRITERS = {".npz": write_npz, ".mat": write_mat}
READABLE = (".npz", ".mat", ".npy")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, tokenize.TokenError, SyntaxError, RuntimeError)


def save(path: str | os.PathLike[str], x: Any) -> None:
    """Write a tensor, a sum or a list of terms, exactly and atomically.

    Parameters
    ----------
    path : path-like
        Ending in ``.npz`` for our own format, or ``.mat`` for a Tensor Toolbox ``ttensor``
        (a cell array of them, with ``weights``, for a sum). An existing file is replaced only
        once the new one is complete.
    x : Tucker, TuckerSum, or anything that `TuckerSum` takes
    """
    write = writer_for(Path(path))
    total = TuckerSum(x)
    single = not isinstance(x, TuckerSum | list) and total.weights.tolist() == [1]
    with atomic_write(path) as stream:
        write(stream, total.terms[0] if single else total)


def writer_for(path: Path) -> Any:
    """Return the function that writes files with this ending."""
    if path.suffix.lower() not in WRITERS:
        raise ValueError(f"{path}: the name must end in .npz, or in .mat for Tensor Toolbox")
    return WRITERS[path.suffix.lower()]


def load(
    path: str | os.PathLike[str], *, variable: str | None = None, tol: float = 0.0
) -> Tucker | TuckerSum:
    """Read a tensor from our .npz format, a .mat file, or a dense .npy file.

    Parameters
    ----------
    path : path-like
    variable : str, optional
        The variable to take from a .mat file that holds several tensors.
    tol : float
        The relative error allowed in compressing dense data; by default only roundoff. Such data
        become double precision. Factored data are read exactly.

    Returns
    -------
    Tucker or TuckerSum
        A sum where the file holds several terms, or a CP tensor.

    Raises
    ------
    ValueError
        For a cut, foreign, inconsistent or newer file, naming it and the cause.
    """
    path = Path(path)
    with naming(path):
        if path.suffix.lower() == ".npz":
            return read_npz(path)
        if path.suffix.lower() == ".npy":
            content: Any = _read_npy(path)
        elif path.suffix.lower() == ".mat":
            content = read_mat(path, variable)
        else:
            raise ValueError(f"the name must end in one of {', '.join(READABLE)}")
        if not isinstance(content, list):
            return _compressed(content, tol)
        weights, items = zip(*content, strict=True)
        return TuckerSum([_compressed(item, tol) for item in items], weights)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put a file's name in front of whatever goes wrong with it."""
    try:
        yield
    except TooLargeError as error:
        error.args = (f"{path}: {error}",)
        raise
    except _DAMAGE as error:
        raise ValueError(
            f"{path}: it is cut, damaged or of another type ({error}); copy it again"
        ) from None
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(f"{path}: {error}") from None
    except OSError as error:
        raise type(error)(f"{path}: {error.strerror or error}") from None


def _read_npy(path: Path) -> Array:
    with open(path, "rb") as stream:
        if stream.read(6) != b"\x93NUMPY":
            raise ValueError("not a NumPy array file; write it with numpy.save")
        stream.seek(0)
        array_header(stream, path.stat().st_size)
        stream.seek(0)
        return np.asarray(np.lib.format.read_array(stream, allow_pickle=False))


def _compressed(content: Any, tol: float) -> Any:
    if not isinstance(content, np.ndarray):
        return content
    if content.dtype.kind in "fc":
        content = content.astype(np.result_type(content, np.float64), copy=False)
    return Tucker.from_dense(content, tol)


def tensor_files(inputs: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Replace each folder by its tensor files in natural order: t2 comes before t10."""
    paths = []
    for path in map(Path, inputs):
        if not path.exists():
            raise FileNotFoundError(f"{path}: no such file or folder")
        if not path.is_dir():
            paths.append(path)
            continue
        found = [p for p in path.iterdir() if p.suffix.lower() in READABLE and p.name[0] != "."]
        if not found:
            raise ValueError(f"{path}: this folder has no {', '.join(READABLE)} file")
        paths += sorted(found, key=_natural)
    return paths


def _natural(path: Path) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]+)", path.stem.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name
