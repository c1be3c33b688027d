"""Turn arrays, and other libraries' tensors, into ours; or say what is wrong with them."""

import math
import sys
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from .._support import Array, DType, checks, in_double
from .._support.checks import floating_array, in_order, is_finite, is_from, is_tensor, numeric_array
from .._support.memory import require_memory
from ..kernels.budget import NOISE
from ..kernels.hosvd import BLURRED, drop_unused_ranks, st_hosvd
from ..kernels.multilinear import EPS, norms
from . import tree
from .interface import AnyTucker
from .tucker import Sizes, SumInfo, Tucker, adopt, from_rows, sizes_of, with_info

# A sparse tensor becomes one term if its full shape has at most the first number of entries, or
# its slices that are not empty have at most the second.
_MODERATE_SHAPE, _SMALL_BLOCK = 2**28, 2**20

_FACTORS = ("factor_matrices", "factors")
_SCALES = ("weights", "weight", "scale", "lmbda")


def check_parts(core: Any, factors: Any) -> tuple[Array, Array, Sizes]:
    """Return copies of the core and the columns in one dtype, and their sizes, if all is well."""
    array = floating_array(core, "the core")
    matrices, dtype = in_order(factors, "factors, with one matrix per mode,"), array.dtype
    for mode, matrix in enumerate(matrices):
        if type(matrix) is not np.ndarray or matrix.dtype != dtype:
            matrices[mode] = floating_array(matrix, f"the factor of mode {mode}")
            dtype = np.result_type(dtype, matrices[mode])
    sizes = _check_shapes(array.shape, tuple([matrix.shape for matrix in matrices]))
    columns = np.concatenate([matrix.ravel("F") for matrix in matrices], dtype=dtype)
    if not (is_finite(array) and is_finite(columns)):  # Only now find out which it is.
        numeric_array(array, "the core")
        for mode, matrix in enumerate(matrices):
            numeric_array(matrix, f"the factor of mode {mode}")
    return array.astype(dtype, "C"), columns, sizes


@lru_cache(maxsize=4096)
def _check_shapes(ranks: tuple[int, ...], shapes: tuple[tuple[int, ...], ...]) -> Sizes:
    if len(ranks) != len(shapes) or not shapes:
        raise ValueError(
            f"the core has {len(ranks)} modes and there are {len(shapes)} factors; "
            "give one factor per mode, and at least one mode"
            + ". To compress a dense array, use Tucker.from_dense"
            * (not shapes)
        )
    for mode, (shape, rank) in enumerate(zip(shapes, ranks, strict=True)):
        if len(shape) != 2 or shape[1] != rank or 0 in shape:
            transposed = len(shape) == 2 and shape[0] == rank > 0
            raise ValueError(
                f"the factor of mode {mode} has shape {shape}, but the core of shape "
                f"{ranks} needs a non-empty (n, {rank}) matrix"
                + ("; it looks transposed" if transposed else "")
            )
    return sizes_of(tuple(shape[0] for shape in shapes), ranks)


def check_vectors(vectors: Any) -> list[Array]:
    """Return the finite vectors of an outer product."""
    given = in_order(vectors, "vectors, with one per mode,")
    arrays = [numeric_array(value, f"the vector of mode {k}") for k, value in enumerate(given)]
    if not arrays:
        raise ValueError("the list of vectors is empty; give one per mode")
    for mode, array in enumerate(arrays):
        if array.ndim != 1 or not array.size:
            raise ValueError(
                f"the vector of mode {mode} has shape {array.shape}; give a list of non-empty 1-D "
                "arrays, one per mode"
            )
    return arrays


def cp_sum(weights: Any, factors: Any) -> Any:
    """Return a CP tensor as the sum of its components; None stands for weights of 1."""
    given = in_order(factors, "the CP factors")
    matrices = [numeric_array(f, f"the factor of mode {k}") for k, f in enumerate(given)]
    if weights is None and matrices:
        weights = np.ones(matrices[0].shape[1:2], matrices[0].dtype)
    if not matrices or not (scales := numeric_array(weights, "the CP weights")).size:
        raise ValueError("the CP tensor is empty")
    if scales.size not in (1, *scales.shape):
        raise ValueError(f"the CP weights have shape {scales.shape}, but must be a vector")
    for mode, matrix in enumerate(matrices):
        if matrix.ndim != 2 or matrix.shape[1] != scales.size or not matrix.size:
            raise ValueError(
                f"the factor of mode {mode} has shape {matrix.shape}, "
                f"but {scales.size} CP weights need a non-empty (n, {scales.size}) matrix"
            )
    dtype = np.result_type(scales, *matrices)
    cores = scales.astype(dtype).reshape(-1, *[1] * len(matrices))
    columns = np.ascontiguousarray(np.concatenate(matrices, dtype=dtype).T)
    sizes = sizes_of(tuple(map(len, matrices)), cores.shape[1:])
    return tree.TuckerSum([adopt(core, own, sizes) for core, own in zip(cores, columns)])


def sparse_tensor(where: Array, entries: Array, shape: Sequence[int], tol: float = 0) -> Any:
    """Return the tensor of a sparse tensor's `check_entries`.

    That is one term, compressed to `tol`, if the slices that are not empty make a dense array of
    moderate size. Otherwise it is a term per value.
    """
    used, places = zip(*[np.unique(column, return_inverse=True) for column in where.T])
    sizes, in_factors = [len(own) for own in used], len(entries) * sum(shape)
    if math.prod(shape) > _MODERATE_SHAPE and math.prod(sizes) > max(_SMALL_BLOCK, in_factors):
        require_memory(in_factors * entries.itemsize, "The sparse tensor", "Split it up.", copies=3)
        factors = [np.arange(size)[:, None] == column for size, column in zip(shape, where.T)]
        return cp_sum(entries, factors)
    small = compress(densify(np.transpose(places), entries, sizes), tol, None)
    needed = entries.itemsize * sum(size * rank for size, rank in zip(shape, small.core.shape))
    require_memory(needed, "The sparse tensor", "Drop its empty slices.", copies=3)
    factors = [np.zeros(own, entries.dtype) for own in zip(shape, small.core.shape)]
    for factor, rows, own in zip(factors, small.rows, used, strict=True):
        factor[own] = rows.T
    return Tucker(small.core, factors)


def check_entries(subscripts: Any, values: Any, shape: Sequence[int]) -> tuple[Array, Array]:
    """Return a row of zero-based subscripts for each value; an empty tensor gets one zero."""
    entries = numeric_array(values, "the sparse tensor").ravel()
    where = numeric_array(subscripts, "the subscripts")
    if not entries.size and not where.size:
        where, entries = np.zeros((1, len(shape))), np.zeros(1, entries.dtype)
    if where.shape != (len(entries), len(shape)):
        raise ValueError(
            f"a sparse tensor of order {len(shape)} with {len(entries)} values cannot have "
            f"subscripts of shape {where.shape}"
        )
    if not shape or ((where < 0) | (where >= np.array(shape, float)) | (where % 1 != 0)).any():
        raise ValueError(f"a sparse tensor has subscripts outside its shape {tuple(shape)}")
    return where.astype(np.int64), entries


def densify(where: Array, entries: Array, shape: Sequence[int]) -> Array:
    """Return the array of a sparse tensor's `check_entries`, if it fits in memory."""
    needed = math.prod(shape) * entries.itemsize
    require_memory(needed, "Expanding a sparse tensor", "Use a smaller one.", copies=3)
    dense = np.zeros(shape, entries.dtype)
    np.add.at(dense, tuple(where.T), entries)
    return dense


def compress(array: Array, tol: float | None, max_rank: int | Sequence[int] | None) -> Tucker:
    """Do the work of `Tucker.from_dense` on a finite array."""
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"cannot compress an array of shape {array.shape}: it has no fibres")
    eps, work = checks.PRECISION[array.dtype], in_double(array.dtype)
    default = 1e-8 if eps == EPS else 1e-6
    tol = checks.tolerance(default if tol is None else tol, array.dtype)
    limits = checks.rank_limits(max_rank, array.ndim)
    allowed = max(tol - 2 * eps, 2 * eps)
    refine = allowed < BLURRED
    needed, copies = array.size * work.itemsize, 4 if refine else 3
    require_memory(needed, "Compressing this array", "Cut it into slabs.", copies=copies)
    stack = np.ascontiguousarray(array, work)[None]
    norm = norms(stack)
    _check_range(float(norm[0]), array.dtype, tol)
    cut = st_hosvd(stack, None, allowed * norm, limits, refine)
    error = math.hypot(cut.discarded[0] / norm[0], eps, NOISE) if norm[0] else 0.0
    core, rows = drop_unused_ranks(cut.cores[0], [matrix[0] for matrix in cut.rows])
    x = from_rows(core.astype(array.dtype, copy=False), rows)
    return with_info(x, SumInfo("direct", error, (), {}))


def _check_range(norm: float, dtype: DType, tol: float) -> None:
    """The core takes the array's whole norm, which its type may not hold."""
    precision = np.finfo(dtype)
    # Whoever asks for roundoff gets it: such an array has lost as many digits as its core will.
    is_too_small = 0 < norm < float(precision.tiny) and tol > NOISE
    if is_too_small or norm >= float(precision.max):
        way_out = " or convert it to double precision" * (precision.bits < 64)
        raise ValueError(f"the array's norm is beyond the range of {dtype}; rescale it{way_out}")


def as_tensor(value: Any, name: Any) -> Any:
    """Return a tensor in any form as ours; an error gives its `name`."""
    if isinstance(value, AnyTucker):
        return value
    try:
        return _convert(value)
    except (TypeError, ValueError) as error:
        error.args = (f"{name}: {error}",)
        raise


def as_tensors(values: Any, name: str) -> list[Any]:
    """Do the same for a list, which has this `name`."""
    return [as_tensor(x, f"{name}[{at}]") for at, x in enumerate(in_order(values, name))]


def as_tensor_list(values: Any, name: str) -> list[Any]:
    """Do the same for a list that may also be given as its only tensor."""
    return as_tensors([values] if is_tensor_like(values) or is_tensor(values) else values, name)


def check_terms(terms: Any, is_weighted: bool) -> list[Any]:
    """Return the terms that a user gave for a sum as a list of our tensors."""
    if type(terms) is list and terms and all([isinstance(x, AnyTucker) for x in terms]):
        return terms
    if is_tensor_like(terms) or is_tensor(terms):  # The cells of a TuckerArray are no terms.
        terms = [terms]
    elif isinstance(terms, str | np.ndarray | Mapping) or not np.iterable(terms):
        advice = "; compress a dense array with Tucker.from_dense" * isinstance(terms, np.ndarray)
        raise TypeError(
            f"terms must be a list of Tucker tensors, not {type(terms).__name__}{advice}"
        )
    elif is_weighted:
        terms = in_order(terms, "terms that have weights")
    if not (parts := [as_tensor(term, f"term {at}") for at, term in enumerate(terms)]):
        raise ValueError("the list of terms is empty; a sum needs one term to know its shape")
    return parts


# Other libraries' tensors are recognised by their attributes, so that none has to be imported.


def is_tensor_like(value: Any) -> bool:
    """Tell whether `value` stands for one tensor: ours, a pair, or another library's object."""
    if isinstance(value, (AnyTucker, np.ndarray)):
        return isinstance(value, AnyTucker)
    if isinstance(value, tuple | list) and not hasattr(value, "factors"):
        return _is_pair(value)
    return _is_factored(value) or is_from(value, "pyttb") or is_from(value, "tensorly")


def _convert(value: Any) -> Any:
    """Return a foreign tensor as ours, or say why it is not understood."""
    if is_tensor(value):
        raise TypeError(
            "this is a TuckerArray, and not one tensor; list(F) gives its cells. Add arrays with "
            "+, round one with F.round(tol), and join them with np.concatenate, where a single "
            "tensor f goes as TuckerArray([f])"
        )
    if _is_factored(value):
        return _from_attributes(value)
    if isinstance(value, tuple | list) and _is_pair(value):
        # A vector, or None, before several factors is the weights of a CP tensor.
        first, factors = value[0], in_order(value[1], "the factors")
        is_cp = first is None or (len(factors) > 1 and np.ndim(first) == 1)
        return cp_sum(first, factors) if is_cp else Tucker(first, factors)
    if is_from(value, "pyttb", "tensor"):
        return compress(numeric_array(value.data, "the tensor"), 0.0, None)
    if is_from(value, "pyttb", "sptensor"):
        return sparse_tensor(*check_entries(value.subs, value.vals, value.shape), value.shape)
    if is_from(value, "pyttb", "sumtensor") and value.parts:
        return tree.TuckerSum(list(map(_convert, value.parts)))
    raise TypeError(
        "expected a Tucker, a (core, factors) or (weights, factors) pair, or a tensor of TensorLy "
        f"or pyttb, not {type(value).__name__}; {_dense_advice(value)}"
    )


def _dense_advice(value: Any) -> str:
    if hasattr(value, "to_tensor"):
        return "convert it with Tucker.from_dense(x.to_tensor())"
    return "compress a dense array with Tucker.from_dense"


def _is_pair(value: Any) -> bool:
    """Tell a core with its factors from a list of two terms."""
    if len(value) != 2 or not np.iterable(value[1]) or isinstance(value[1], Mapping):
        return False
    first, second = value
    if is_from(first, "pyttb"):  # A pyttb tensor can be a term as well as a core.
        return not is_from(second, "pyttb") and all(getattr(f, "ndim", 0) == 2 for f in second)
    if isinstance(value, list) and getattr(first, "shape", 0) == getattr(second, "shape", 1):
        return False  # These are two dense terms.
    if not isinstance(first, list | tuple):
        is_array = hasattr(first, "__array__") and not isinstance(first, AnyTucker)
        return first is None or is_array or hasattr(first, "toarray")
    try:
        return np.asarray(first).dtype != object
    except (TypeError, ValueError):  # It holds tensors, or is ragged and so itself a pair.
        return False


def _is_factored(value: Any) -> bool:
    has_factors = any(hasattr(value, name) for name in _FACTORS)
    return has_factors and (hasattr(value, "core") or hasattr(value, "weights"))


def _from_attributes(value: Any) -> Any:
    middle = "core" if hasattr(value, "core") else "weights"
    name = next(name for name in _FACTORS if hasattr(value, name))
    if others := _other_data(value, {middle, *_FACTORS}):
        advice = f"if that is no part of the tensor, pass (x.{middle}, x.{name})"
        raise TypeError(
            f"{type(value).__name__} has {others[0]} besides {middle} and {name}, so it is not "
            f"known to be a Tucker or CP tensor; "
            + (_dense_advice(value) if hasattr(value, "to_tensor") else advice)
        )
    core, factors = getattr(value, middle), getattr(value, name)
    if is_from(value, "tensorly"):  # Its arrays may be another backend's.
        core, *factors = map(sys.modules["tensorly"].to_numpy, [core, *factors])
    return Tucker(core, factors) if middle == "core" else cp_sum(core, factors)


def _other_data(value: Any, known: set[str]) -> list[str]:
    """Return the names of further scales and matrices, which may change what `value` means."""
    stored = [getattr(value, listing, ()) for listing in ("__dict__", "__slots__", "_fields")]
    found = []
    for name in sorted({name for names in stored for name in names} - known):
        held = getattr(value, name, None)
        arrays = held if isinstance(held, list | tuple) else [held]
        has_matrix = any(getattr(array, "ndim", 0) > 1 for array in arrays)
        if not name.startswith("_") and held is not None and (has_matrix or name in _SCALES):
            found.append(name)
    return found
