"""The ways in which a tensor is saved as named arrays, in a .mat file or an .npz archive alike."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._support import Array
from .._support.checks import PRECISION, numeric_array
from ..conversion import check_entries, densify, rank_one_terms, sparse_terms
from ..kernels.multilinear import EPS
from ..tucker import Tucker, TuckerSum, tensor_of, total_of
from .limits import MOST_MODES, Limits, check_modes
from .variables import Fields, Unread, is_array, numbers

WEIGHTS = ("weights", "weight")
_FACTORS = ("factors", "factor_matrices", "u")
_NUMBERED = re.compile(r"(factors?|factor_matrices|u|arr)_?([0-9]{1,9})", re.IGNORECASE)
_CP_WEIGHTS = ("lambda", "lmbda")
SHORT_CORES = ("S", "G")  # as Tensorlab and the literature name it

Tensor = Tucker | TuckerSum


class Layout(NamedTuple):
    """Fields that make up one tensor."""

    kind: str  # "Tucker", "CP", "dense", "sparse" or "sum"
    parts: list[str]  # the core or the CP weights, if any; for Tensor Toolbox, its fields
    factors: list[str]  # one list of matrices, or a matrix per mode

    @property
    def names(self) -> list[str]:
        """All fields that it takes."""
        return self.parts + self.factors


def named(fields: Fields, *names: str) -> list[str]:
    """Return the fields that have one of `names`, in any case."""
    return [field for name in names for field in fields if field.lower() == name]


def layout_in(fields: Fields) -> Layout | None:
    """Find the fields that belong together as a tensor."""
    if factors := factor_fields(fields):
        return _factored_layout(fields, factors)
    for kind, names in ("sparse", ("subs", "vals", "size")), ("dense", ("data", "size")):
        if [field.lower() for field in named(fields, *names)] == list(names):
            return Layout(kind, named(fields, *names), [])
    if len(fields) == 1 and isinstance(fields.get("part", fields.get("parts")), list):
        return Layout("sum", list(fields), [])
    return None


def factor_fields(fields: Fields) -> list[str]:
    """Return the field that lists the factors, or the numbered fields that are one each."""
    for name in named(fields, *_FACTORS):
        value = fields[name]
        is_stack = is_array(value) and value.ndim == 3
        # An array named U is more often a field than a stack of factors.
        is_sure = name.lower() != "u" or bool(named(fields, "core"))
        if is_stack and (is_sure or _fits_stack(fields, value)):
            return [name]
        if is_matrix_list(value) or (is_sure and isinstance(value, Unread | list)):
            return [name]
    series: dict[str, list[tuple[int, str]]] = {}
    for name, value in fields.items():
        if (match := _NUMBERED.fullmatch(name)) and is_array(value) and value.ndim <= 2:
            series.setdefault(match[1], []).append((int(match[2]), name))
    longest = max(series.values(), key=len) if series else []
    return [name for _, name in sorted(longest)] if len(longest) <= MOST_MODES else []


def _fits_stack(fields: Fields, stack: Array) -> bool:
    """Tell whether a core or CP weights among `fields` have the shape that `stack` needs."""
    order, _, rank = stack.shape
    shapes = [getattr(fields.get(name), "shape", ()) for name in SHORT_CORES]
    fits_core = any(
        len(own) == order and set(own) == {rank} and own != stack.shape for own in shapes
    )
    return fits_core or any(size_of(fields[name]) == rank for name in named(fields, *_CP_WEIGHTS))


def _factored_layout(fields: Fields, factors: list[str]) -> Layout | None:
    components = columns_of(fields[factors[0]])

    def cp_weights(*names: str) -> list[str]:
        return [name for name in named(fields, *names) if size_of(fields[name]) == components]

    cores = [name for name in SHORT_CORES if name in fields]
    if factors[0] == "arr_1" and getattr(fields.get("arr_0"), "ndim", 0) == len(factors):
        cores.append("arr_0")  # numpy.savez(path, core, *factors)
    in_order_of_certainty = [
        ("Tucker", named(fields, "core")),
        ("CP", cp_weights(*_CP_WEIGHTS)),
        ("Tucker", cores),
        ("CP", cp_weights(*WEIGHTS) + named(fields, *_CP_WEIGHTS)),
    ]
    for kind, middles in in_order_of_certainty:
        if middles:
            return Layout(kind, middles[:1], factors)
    is_series = len(factors) > 1 and factors[0].lower().startswith("factor")
    is_named_factors = is_series or factors[0].lower() in _FACTORS
    return Layout("CP", [], factors) if is_named_factors else None


def is_matrix_list(value: Any) -> bool:
    """Tell whether a value is a cell array of matrices, as factors are."""
    is_list = isinstance(value, list) and bool(value)
    return is_list and all(is_array(item) and item.ndim == 2 for item in value)


def columns_of(factors: Any) -> int:
    """Count the columns of a factor, or of the first of several; 0 for any other value."""
    first = factors[0] if isinstance(factors, list) and factors else factors
    return int(first.shape[-1]) if is_array(first) and first.ndim else 0


def size_of(value: Any) -> int:
    """Count the entries of an array; -1 for any other value."""
    return math.prod(value.shape) if is_array(value) else -1


@dataclass
class Builder:
    """Makes tensors of one file's values. `tol` is for compressing dense data."""

    limits: Limits
    tol: float
    from_numpy: bool = False

    def tensor(self, value: Any, name: str) -> Tensor:
        """Return the tensor that an array, a struct or a list of them stands for."""
        if isinstance(value, list):
            return self.total(value, None, name)
        if not isinstance(value, dict):
            return self._compressed(self._array(value, name))
        if (layout := layout_in(value)) is None:
            raise ValueError(
                f"{name} is a struct with no tensor; give it the fields core and factors"
            )
        tensor = self.laid_out(value, layout)
        for field in named(value, *WEIGHTS):
            if field not in layout.names:
                tensor = tensor * self.weights(value[field], 1, f"{name}.{field}")[0].item()
        return tensor

    def total(self, items: list[Any], weights: Array | None, name: str) -> TuckerSum:
        """Return the sum of a list's items."""
        self.limits.add_terms(len(items))
        terms = [self.tensor(item, f"{name}{{{at}}}") for at, item in enumerate(items, 1)]
        return TuckerSum(terms, weights)

    def weights(self, value: Any, count: int, name: str) -> Array:
        """Return one number for each of `count` terms."""
        weights = self._array(value, name)
        if weights.size != count:
            raise ValueError(f"{name} has {weights.size} numbers for {count} terms; give one each")
        return weights.ravel(order="F")

    def _cp(self, weights: Any, factors: list[Any]) -> TuckerSum:
        """Return a CP tensor; `weights` may be None."""
        matrices = self._matrices(factors)
        self.limits.add_terms(matrices[0].shape[1])
        scales = None if weights is None else self._array(weights, "the CP weights")
        return TuckerSum(map(tensor_of, rank_one_terms(scales, matrices)))

    def laid_out(self, fields: Fields, layout: Layout) -> Tensor:
        """Return the tensor of the fields that `layout` names."""
        parts = [fields[name] for name in layout.parts]
        if layout.kind == "sum":
            return self.total(parts[0], None, layout.parts[0])
        if layout.kind == "dense":
            return self._compressed(self._dense(*parts))
        if layout.kind == "sparse":
            return total_of(sparse_terms(*self._sparse(*parts), self.tol))
        factors = self._factors(fields, layout.factors)
        if layout.kind == "CP":
            return self._cp(parts[0] if parts else None, factors)
        return self._tucker(parts[0], self._matrices(factors))

    def _factors(self, fields: Fields, names: list[str]) -> list[Any]:
        places = [int(match[2]) for match in map(_NUMBERED.fullmatch, names) if match]
        if places:
            if places[0] > 1 or places != list(range(places[0], places[0] + len(places))):
                raise ValueError(f"a factor is missing among {', '.join(names)}")
            return [fields[name] for name in names]
        value = fields[names[0]]
        if not isinstance(value, list) and not (is_array(value) and self.from_numpy):
            numbers(value, names[0])
            raise ValueError(f"{names[0]} must be a cell array, with one matrix per mode")
        check_modes(len(value))
        return list(value)

    def _matrices(self, factors: list[Any]) -> list[Array]:
        check_modes(len(factors))
        matrices = [self._array(f, f"the factor of mode {k}") for k, f in enumerate(factors)]
        if not matrices or any(matrix.ndim != 2 for matrix in matrices):
            raise ValueError("the factors must be matrices, one per mode")
        return matrices

    def _tucker(self, core: Any, factors: list[Array]) -> Tensor:
        ranks = [factor.shape[1] for factor in factors]
        layout = layout_in(core) if isinstance(core, dict) else None
        if layout is None:
            array = self._array(core, "the core")
        elif layout.kind == "dense":
            array = self._dense(*[core[name] for name in layout.parts])
        elif layout.kind == "sparse":
            where, entries, shape = self._sparse(*[core[name] for name in layout.parts])
            self.limits.add_data(8 * math.prod(shape))
            array = densify(where, entries, shape)
        else:
            return self._multiplied(self.tensor(core, "the core"), factors)
        return Tucker(_reshaped(array, ranks, "the factors' columns"), factors)

    def _multiplied(self, core: Tensor, factors: list[Array]) -> Tensor:
        """Multiply a factored core's own factors by the outer ones."""
        ranks = tuple(factor.shape[1] for factor in factors)
        if core.shape != ranks:
            raise ValueError(f"the core has shape {core.shape}, but the factors need {ranks}")
        self.limits.add_data(8 * sum(len(f) * rank for f, rank in zip(factors, core.ranks)))
        inner = TuckerSum([core])
        self.limits.add_terms(len(inner.terms))
        terms = [Tucker(x.core, map(np.matmul, factors, x.factors)) for x in inner.terms]
        return terms[0] if isinstance(core, Tucker) else TuckerSum(terms, inner.weights)

    def _dense(self, data: Any, size: Any) -> Array:
        return _reshaped(self._array(data, "the tensor"), self._shape(size), "the tensor's size")

    def _sparse(self, subs: Any, vals: Any, size: Any) -> tuple[Array, Array, list[int]]:
        shape, subscripts = self._shape(size), self._array(subs, "subs").astype(float) - 1
        where, entries = check_entries(subscripts, self._array(vals, "vals"), shape)
        self.limits.add_data(8 * sum(shape))
        return where, _in_double(entries), shape

    def _shape(self, size: Any) -> list[int]:
        check_modes(size_of(size))
        sizes = self._array(size, "size").ravel()
        if sizes.dtype.kind == "c" or (sizes < 1).any() or (sizes % 1).any():
            raise ValueError(f"a tensor cannot have the size {sizes.tolist()}")
        return [int(size) for size in sizes]

    def _array(self, value: Any, name: str) -> Array:
        if not isinstance(numbers(value, name), np.ndarray):  # sparse
            self.limits.add_data(8 * size_of(value))
        return numeric_array(value, name)

    def _compressed(self, array: Array) -> Tucker:
        eps = PRECISION[array.dtype]
        roundoff = 2 * eps if eps > EPS else 0.0  # of single precision, which the copy would keep
        return Tucker.from_dense(_in_double(array), self.tol or roundoff)


def _in_double(array: Array) -> Array:
    return array.astype(np.result_type(array, np.float64), copy=False)


def _reshaped(array: Array, shape: list[int], source: str) -> Array:
    """Restore the axes of length 1 that MATLAB drops or adds."""
    if [size for size in array.shape if size != 1] != [size for size in shape if size != 1]:
        raise ValueError(f"an array of shape {array.shape} does not match {source}, {tuple(shape)}")
    return array.reshape(shape)
