"""Save and load tensors, in every format.

`load` picks a reader by the file's ending. Unless the file is in our own format, the reader
returns plain arrays by name, `variables.py` finds the tensor among them, and `_Builder` makes it.
"""

from __future__ import annotations

import math
import os
import re
import tokenize
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse

from .._support import Array
from .._support.checks import PRECISION, numeric_array
from .._support.files import atomic_write
from .._support.memory import TooLargeError
from .._support.messages import printable
from ..conversion import check_entries, densify, rank_one_terms, sparse_terms
from ..expressions.values import as_stored
from ..kernels.multilinear import EPS
from ..tucker import TensorLike, Tucker, TuckerSum, expression_of, sum_of, tensor_of, total_of
from .limits import Limits, check_modes
from .matlab import read_mat, write_mat
from .numpy_files import is_ours, open_archive, read_npy, read_npz, write_npz
from .text import EXPORTED, LineError, read_exported
from .variables import (
    NUMBERED_FACTOR,
    WEIGHTS,
    Fields,
    FileLayout,
    choose_tensor,
    count_entries,
    fields_named,
    find_layout,
    is_array,
    require_array,
)

WRITERS = {".npz": write_npz, ".mat": write_mat}
READABLE = (".npz", ".mat", ".npy", *EXPORTED)
# What zipfile, zlib and NumPy's parser of headers raise for a damaged file.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, tokenize.TokenError, SyntaxError, RuntimeError)


def save(path: str | os.PathLike[str], x: TensorLike | Iterable[TensorLike]) -> None:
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
    write = find_writer(Path(path))
    total = TuckerSum(x)
    if not (expression := expression_of(total)).is_plain:
        total = sum_of(as_stored(expression))
    # A sum or a list of one term stays a sum, so that `load` returns the type that was saved.
    is_single = not isinstance(x, TuckerSum | list) and total.weights.tolist() == [1]
    with atomic_write(path) as stream:
        write(stream, total.terms[0] if is_single else total)


def find_writer(path: Path) -> Callable[[BinaryIO, Tucker | TuckerSum], None]:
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
    ending = path.suffix.lower()
    with name_in_errors(path):
        limits = Limits(path.stat().st_size)
        if ending == ".npz":
            with open_archive(path, limits) as archive:
                if is_ours(archive):
                    return read_npz(archive)
                variables, from_numpy = archive.read_all(), True
        elif ending == ".mat":
            variables, from_numpy = read_mat(path, limits)
        else:
            value = read_npy(path, limits) if ending == ".npy" else read_exported(path)
            return _Builder(limits, tol, from_numpy=False).build(value, "the array")
        return _Builder(limits, tol, from_numpy).build_chosen(variables, variable)


def load_term(path: str | os.PathLike[str], variable: str | None) -> Tucker | TuckerSum:
    """Load a term of a sum. As sums may cancel, even dense single precision keeps every digit."""
    return load(path, variable=variable, tol=4 * EPS)


@contextmanager
def name_in_errors(path: Path) -> Iterator[None]:
    """Put a file's name in front of whatever goes wrong with it."""
    try:
        with np.errstate(all="ignore"):  # NaN and inf get an error, so NumPy need not warn.
            yield
    except LineError:  # This names the file already.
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


def list_tensor_files(inputs: Iterable[str | os.PathLike[str]]) -> list[Path]:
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
        paths += sorted(found, key=_natural_key)
    return paths


def _natural_key(path: Path) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]+)", path.stem.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name


@dataclass
class _Builder:
    """Makes tensors of one file's values. A `name` is what messages call a value."""

    limits: Limits
    tol: float  # for compressing dense data
    from_numpy: bool  # If so, a 3-D array may be a list of equal matrices, along its first axis.

    def build_chosen(self, variables: Fields, variable: str | None) -> Tucker | TuckerSum:
        """Return the tensor named `variable`, or else the only one, times the weights beside it."""
        chosen, field = choose_tensor(variables, variable)
        weights = None
        if field is not None:
            weights = self._weights(chosen.beside[field], chosen.term_count, field)
        if isinstance(chosen.value, list):
            return self._sum(chosen.value, weights, chosen.name)
        tensor = self.build(chosen.value, chosen.name)
        return tensor if weights is None else tensor * weights[0].item()

    def build(self, value: Any, name: str) -> Tucker | TuckerSum:
        """Return the tensor that an array, a struct or a list of them stands for."""
        if isinstance(value, list):
            return self._sum(value, None, name)
        if not isinstance(value, dict):
            return self._compress(self._array(value, name))
        if (layout := find_layout(value)) is None:
            raise ValueError(
                f"{name} is a struct with no tensor; give it the fields core and factors"
            )
        tensor = self._from_layout(value, layout)
        for field in fields_named(value, *WEIGHTS):
            if field not in layout.names:
                tensor = tensor * self._weights(value[field], 1, f"{name}.{field}")[0].item()
        return tensor

    def _sum(self, items: list[Any], weights: Array | None, name: str) -> TuckerSum:
        """Return the sum of a list's items."""
        self.limits.add_terms(len(items))
        terms = [self.build(item, f"{name}{{{at}}}") for at, item in enumerate(items, 1)]
        return TuckerSum(terms, weights)

    def _weights(self, value: Any, count: int, name: str) -> Array:
        """Return one number for each of `count` terms."""
        weights = self._array(value, name)
        if weights.size != count:
            raise ValueError(f"{name} has {weights.size} numbers for {count} terms; give one each")
        return weights.ravel(order="F")

    def _from_layout(self, fields: Fields, layout: FileLayout) -> Tucker | TuckerSum:
        """Return the tensor of the fields that `layout` names."""
        parts = [fields[name] for name in layout.parts]
        if layout.kind == "sum":
            return self._sum(parts[0], None, layout.parts[0])
        if layout.kind == "dense":
            return self._compress(self._dense(*parts))
        if layout.kind == "sparse":
            return total_of(sparse_terms(*self._sparse(*parts), self.tol))
        factors = self._factors(fields, layout.factors)
        if layout.kind == "CP":
            return self._cp(parts[0] if parts else None, factors)
        return self._tucker(parts[0], self._matrices(factors))

    def _factors(self, fields: Fields, names: list[str]) -> list[Any]:
        """Return one value per mode, from numbered fields or from one field that lists them."""
        places = [int(match[2]) for match in map(NUMBERED_FACTOR.fullmatch, names) if match]
        if places:
            if places[0] > 1 or places != list(range(places[0], places[0] + len(places))):
                raise ValueError(f"a factor is missing among {', '.join(names)}")
            return [fields[name] for name in names]
        value = fields[names[0]]
        if not isinstance(value, list) and not (is_array(value) and self.from_numpy):
            require_array(value, names[0])  # Its message is better for a pickle or a struct.
            raise ValueError(f"{names[0]} must be a cell array, with one matrix per mode")
        check_modes(len(value))
        return list(value)

    def _matrices(self, factors: list[Any]) -> list[Array]:
        check_modes(len(factors))
        matrices = [self._array(f, f"the factor of mode {k}") for k, f in enumerate(factors)]
        if not matrices or any(matrix.ndim != 2 for matrix in matrices):
            raise ValueError("the factors must be matrices, one per mode")
        return matrices

    def _cp(self, weights: Any, factors: list[Any]) -> TuckerSum:
        """Return a CP tensor; `weights` may be None."""
        matrices = self._matrices(factors)
        self.limits.add_terms(matrices[0].shape[1])
        scales = None if weights is None else self._array(weights, "the CP weights")
        return TuckerSum(map(tensor_of, rank_one_terms(scales, matrices)))

    def _tucker(self, core: Any, factors: list[Array]) -> Tucker | TuckerSum:
        """Return a Tucker tensor, whose core may be an array or any tensor of Tensor Toolbox."""
        ranks = [factor.shape[1] for factor in factors]
        layout = find_layout(core) if isinstance(core, dict) else None
        if layout is None:
            array = self._array(core, "the core")
        elif layout.kind == "dense":
            array = self._dense(*[core[name] for name in layout.parts])
        elif layout.kind == "sparse":
            where, entries, shape = self._sparse(*[core[name] for name in layout.parts])
            self.limits.add_data(8 * math.prod(shape))
            array = densify(where, entries, shape)
        else:
            return self._multiply_out(self.build(core, "the core"), factors)
        return Tucker(_restore_axes(array, ranks, "the factors' columns"), factors)

    def _multiply_out(self, core: Tucker | TuckerSum, factors: list[Array]) -> Tucker | TuckerSum:
        """Apply `factors` to a core that is factored itself, without expanding it."""
        ranks = tuple(factor.shape[1] for factor in factors)
        if core.shape != ranks:
            raise ValueError(f"the core has shape {core.shape}, but the factors need {ranks}")
        self.limits.add_data(8 * sum(len(f) * rank for f, rank in zip(factors, core.ranks)))
        inner = TuckerSum([core])
        self.limits.add_terms(len(inner.terms))
        terms = [Tucker(x.core, map(np.matmul, factors, x.factors)) for x in inner.terms]
        return terms[0] if isinstance(core, Tucker) else TuckerSum(terms, inner.weights)

    def _dense(self, data: Any, size: Any) -> Array:
        return _restore_axes(
            self._array(data, "the tensor"), self._shape(size), "the tensor's size"
        )

    def _sparse(self, subs: Any, vals: Any, size: Any) -> tuple[Array, Array, list[int]]:
        """Return the indices, counted from 0, the entries and the shape of an ``sptensor``."""
        shape, subscripts = self._shape(size), self._array(subs, "subs").astype(float) - 1
        where, entries = check_entries(subscripts, self._array(vals, "vals"), shape)
        self.limits.add_data(8 * sum(shape))
        return where, _in_double(entries), shape

    def _shape(self, size: Any) -> list[int]:
        check_modes(count_entries(size))
        sizes = self._array(size, "size").ravel()
        if sizes.dtype.kind == "c" or (sizes < 1).any() or (sizes % 1).any():
            raise ValueError(f"a tensor cannot have the size {sizes.tolist()}")
        return [int(size) for size in sizes]

    def _array(self, value: Any, name: str) -> Array:
        """Return a value as a dense array of finite numbers."""
        if scipy.sparse.issparse(require_array(value, name)):
            self.limits.add_data(8 * count_entries(value))
        return numeric_array(value, name)

    def _compress(self, array: Array) -> Tucker:
        eps = PRECISION[array.dtype]
        # In double precision, the roundoff of narrower data would look like rank, and be kept.
        roundoff = 2 * eps if eps > EPS else 0.0
        return Tucker.from_dense(_in_double(array), self.tol or roundoff)


def _in_double(array: Array) -> Array:
    return array.astype(np.result_type(array, np.float64), copy=False)


def _restore_axes(array: Array, shape: list[int], source: str) -> Array:
    """Give an array its `shape`, from which MATLAB may have dropped or added axes of length 1."""
    if [size for size in array.shape if size != 1] != [size for size in shape if size != 1]:
        raise ValueError(f"an array of shape {array.shape} does not match {source}, {tuple(shape)}")
    return array.reshape(shape)
