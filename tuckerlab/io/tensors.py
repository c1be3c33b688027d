"""`save` and `load`, for every format."""

from __future__ import annotations

import os
import re
import tokenize
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._support.files import atomic_write
from .._support.memory import TooLargeError
from .._support.messages import printable
from ..expressions.values import without_products
from ..kernels.multilinear import EPS
from ..tucker import Tucker, TuckerSum, expression_of, sum_of
from .choice import chosen_tensor
from .exported import EXPORTED, read_exported
from .layouts import Builder
from .limits import Limits
from .mat_reader import read_mat
from .mat_writer import write_mat
from .npz import is_ours, read_npz, write_npz
from .numpy_files import open_archive, read_npy
from .text import LineError

WRITERS = {".npz": write_npz, ".mat": write_mat}
READABLE = (".npz", ".mat", ".npy", *EXPORTED)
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
        The formats hold only Tucker terms, so a product is formed, or refused if it does not fit.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError("the file's name comes first: save(path, x)")
    write = writer_for(Path(path))
    total = TuckerSum(x)
    if not (expression := expression_of(total)).is_plain:
        total = sum_of(without_products(expression)).astype(expression.dtype)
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
    """Read the tensor that a file holds, or refuse where that is in doubt.

    Parameters
    ----------
    path : path-like
        Our .npz format; a .mat file or a NumPy archive with a Tucker, CP, sparse or dense tensor,
        or a list of them; an .npy file; or a text file from ``export_data`` of Tensor Toolbox or
        pyttb. Weights in the file are applied.
    variable : str, optional
        The variable to take from a file that holds several tensors.
    tol : float
        The relative error allowed in compressing dense data; by default only their own roundoff.
        Such data become double precision. Factored data are read exactly.

    Returns
    -------
    Tucker or TuckerSum
        A sum where the file holds several terms, or a CP tensor.

    Raises
    ------
    ValueError
        For a cut, foreign, ambiguous, outsize or newer file, naming it and the cause.
    """
    path = Path(path)
    with naming(path):
        limits = Limits(path.stat().st_size)
        if path.suffix.lower() == ".npz":
            with open_archive(path, limits) as archive:
                if is_ours(archive):
                    return read_npz(archive)
                variables = archive.variables()
        elif path.suffix.lower() == ".mat":
            variables = read_mat(path, limits)
        else:
            is_npy = path.suffix.lower() == ".npy"
            value = read_npy(path, limits) if is_npy else read_exported(path)
            return Builder(limits, tol).tensor(value, "the array")
        return chosen_tensor(variables.fields, variable, Builder(limits, tol, variables.from_numpy))


def load_term(path: str | os.PathLike[str], variable: str | None) -> Tucker | TuckerSum:
    """Load a term of a sum. Dense data keep all digits, even of single precision: it may cancel."""
    return load(path, variable=variable, tol=4 * EPS)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put a file's name in front of whatever goes wrong with it."""
    try:
        with np.errstate(all="ignore"):  # NaN and inf are refused, not warned of
            yield
    except LineError:
        raise
    except TooLargeError as error:
        error.args = (f"{path}: {error}",)
        raise
    except _DAMAGE as error:
        raise ValueError(
            f"{path}: it is cut, damaged or of another type ({printable(str(error))}); "
            "copy it again"
        ) from None
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(f"{path}: {printable(str(error))}") from None
    except OSError as error:
        raise type(error)(f"{path}: {error.strerror or error}") from None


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
        stems = Counter(file.stem for file in found)
        for file in found:
            if file.suffix.lower() in EXPORTED and stems[file.stem] > 1:
                raise ValueError(
                    f"{file} may be a copy of another file named {file.stem}; move one of them "
                    "away, or list the files to add"
                )
        paths += sorted(found, key=_natural)
    return paths


def _natural(path: Path) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]+)", path.stem.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name
