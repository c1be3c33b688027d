"""Make the tensor that a file's variables store, and account for every array in the file."""

import math
import re
from typing import Any

import numpy as np

from .._support import Array
from .._support.checks import PRECISION, numeric_array
from ..tensors.conversion import check_entries, cp_sum, densify, sparse_tensor
from ..tensors.tree import TuckerSum
from ..tensors.tucker import Tucker
from . import layouts
from .layouts import WEIGHTS, Fields, count_entries, find_layout
from .limits import Limits, check_modes

# Many files hold single numbers, so only its name can suggest that one is a weight.
_LIKE_A_WEIGHT = re.compile(r"w|coef.*|scale|.*weights?|core")


class Builder:
    """Makes tensors of one file's values. A `name` is what messages call a value."""

    def __init__(self, limits: Limits, tol: float, from_numpy: bool = True) -> None:
        # With `from_numpy`, a 3-D array may be a list of matrices, along its first axis.
        self._limits, self._tol, self._from_numpy = limits, tol, from_numpy
        self._used: set[int] = set()  # the ids of the arrays that were taken
        self._ranks: set[int] = set()  # the sizes to which a factor could be applied
        self._unweighted: set[int] = set()  # the lengths of the sums that have no weights

    def build_chosen(self, variables: Fields, variable: str | None) -> Tucker | TuckerSum:
        """Return the tensor named `variable`; or the only one, if nothing may be left out of it."""
        (name, *_), value, beside = layouts.choose_tensor(variables, variable)
        tensor = self.build(value, name, beside)
        for other, value in layouts.walk(variables) if variable is None else ():
            if id(value) not in self._used and self._could_belong(other, value, name):
                raise ValueError(
                    f"{other} may be a part or a weight of {name}; if so, {layouts.RENAME}. "
                    f"To leave it out, choose {name} {layouts.CHOOSE}"
                )
        return tensor

    def _could_belong(self, name: str, value: Any, chosen: str) -> bool:
        """Tell whether a value could be a weight, a core or a factor of what was built."""
        size, name = count_entries(value), name.rpartition(".")[2].lower()
        if size <= 1 or name in WEIGHTS:
            return name in WEIGHTS or (size == 1 and bool(_LIKE_A_WEIGHT.fullmatch(name)))
        if chosen.endswith("core"):  # Its factors were not found, so any array may be one.
            return True
        if size in value.shape:  # a vector
            return size in self._unweighted
        rows, columns = value.shape[-2:]
        return columns in self._ranks or (rows < columns and rows in self._ranks)

    def build(self, value: Any, name: str, beside: Fields) -> Tucker | TuckerSum:
        """Return the tensor of an array, a struct or a list, times any weights `beside` it."""
        if isinstance(value, list):
            return self._sum(value, _weights_among(beside), name)
        if not isinstance(value, dict):
            return self._weigh(self._compress(self._array(value, name)), beside)
        if (layout := find_layout(value)) is None:
            raise ValueError(f"{name} is a struct with no tensor; give it core and factors")
        parts = [value[own] for own in layout.parts]
        if layout.kind == "sum":
            tensor: Tucker | TuckerSum = self._sum(parts[0], None, name)
        elif layout.kind == "dense":
            tensor = self._compress(self._dense(*parts))
        elif layout.kind == "sparse":
            tensor = sparse_tensor(*self._sparse(*parts), self._tol)
        else:
            make = self._cp if layout.kind == "CP" else self._tucker
            tensor = make(self._factors(value, layout.factors), *parts)
        return self._weigh(self._weigh(tensor, value), beside)

    def _weigh(self, tensor: Tucker | TuckerSum, fields: Fields) -> Tucker | TuckerSum:
        """Apply a single weight. Several are left over, to be asked about."""
        weight = _weights_among(fields)
        is_new = count_entries(weight) == 1 and id(weight) not in self._used
        return tensor * self._array(weight, "weights").item() if is_new else tensor

    def _sum(self, items: list[Any], weights: Any, name: str) -> TuckerSum:
        count = len(items)
        may_be_cp = count > 1 and layouts.is_matrix_list(items) and not name.endswith("terms")
        # Weights tell terms from factors, unless they also fit the factors' columns.
        if may_be_cp and (count_entries(weights) != count or items[0].shape[1] == count):
            raise ValueError(f"{name} may hold terms, or CP factors; name it terms or factors")
        self._limits.add("terms", count)
        terms = [self.build(item, f"{name}{{{at}}}", {}) for at, item in enumerate(items, 1)]
        return TuckerSum(terms, self._weights(weights, count))

    def _weights(self, value: Any, count: int) -> Array | None:
        if value is None:
            self._unweighted.add(count)
            return None
        return self._array(value, "weights").ravel("F")

    def _factors(self, fields: Fields, names: list[str]) -> list[Array]:
        """Return one matrix per mode, from numbered fields or from one field that lists them."""
        values = [fields[name] for name in names]
        places = [int(match[2]) for match in map(layouts.NUMBERED.fullmatch, names) if match]
        if places not in (list(range(len(places))), list(range(1, len(places) + 1))):
            raise ValueError(f"a factor is missing among {', '.join(names)}")
        if isinstance(values[0], list):
            values = values[0]
        elif self._array(values[0], names[0]).ndim == 3:
            if not self._from_numpy:
                raise ValueError(f"{names[0]} must be a cell array, with one matrix per mode")
            values = values[0]
        check_modes(len(values))
        factors = [self._array(f, f"the factor of mode {k}") for k, f in enumerate(values)]
        self._ranks.update(factor.shape[-1] for factor in factors)
        return factors

    def _cp(self, factors: list[Array], *given: Any) -> TuckerSum:
        self._limits.add("terms", rank := factors[0].shape[-1])
        weights = self._array(given[0], "the CP weights") if given else None
        return cp_sum(self._weights(weights, rank), factors)

    def _tucker(self, factors: list[Array], core: Any) -> Tucker | TuckerSum:
        """Return a Tucker tensor, whose core may be an array or any tensor of Tensor Toolbox."""
        ranks = [factor.shape[-1] for factor in factors]
        layout = find_layout(core) if isinstance(core, dict) else None
        if layout is None:
            array = self._array(core, "the core")
        elif layout.kind == "dense":
            array = self._dense(*[core[name] for name in layout.parts])
        elif layout.kind == "sparse":
            where, entries, shape = self._sparse(*[core[name] for name in layout.parts])
            self._limits.add("data", 8 * math.prod(shape))
            array = densify(where, entries, shape)
        else:  # A core that is factored itself is not expanded.
            inner = self.build(core, "the core", {})
            self._limits.add("data", 8 * sum(len(f) * r for f, r in zip(factors, inner.ranks)))
            return inner.ttm(factors)
        return Tucker(_restore_axes(array, ranks), factors)

    def _dense(self, data: Any, size: Any) -> Array:
        return _restore_axes(self._array(data, "the tensor"), self._shape(size))

    def _sparse(self, subs: Any, vals: Any, size: Any) -> tuple[Array, Array, list[int]]:
        """Return the indices, counted from 0, the entries and the shape of an ``sptensor``."""
        shape, subscripts = self._shape(size), self._array(subs, "subs").astype(float) - 1
        where, entries = check_entries(subscripts, self._array(vals, "vals"), shape)
        self._limits.add("data", 8 * sum(shape))
        return where, entries.astype(np.result_type(entries, float)), shape

    def _shape(self, size: Any) -> list[int]:
        check_modes(count_entries(size))
        sizes = self._array(size, "size").ravel()
        if sizes.dtype.kind == "c" or (sizes < 1).any() or (sizes % 1).any():
            raise ValueError(f"a tensor cannot have the size {sizes.tolist()}")
        return [int(size) for size in sizes]

    def _array(self, value: Any, name: str) -> Array:
        """Return a value as a dense array of finite numbers."""
        if not layouts.is_array(value):
            kind = value if isinstance(value, str) else "no array of numbers"
            raise ValueError(f"{name} is {kind}, which is not read; {layouts.WHAT_IS_READ}")
        if not isinstance(value, np.ndarray):  # It is sparse, and about to be expanded.
            self._limits.add("data", 8 * count_entries(value))
        self._used.add(id(value))
        return numeric_array(value, name)

    def _compress(self, array: Array) -> Tucker:
        self._ranks.update(array.shape)
        wide = array.astype(np.result_type(array, float), copy=False)
        # In double precision, the roundoff of narrower data would look like rank, and be kept.
        roundoff = 0.0 if wide.dtype == array.dtype else 2 * PRECISION[array.dtype]
        return Tucker.from_dense(wide, self._tol or roundoff)


def _weights_among(fields: Fields) -> Any:
    return next((fields[name] for name in layouts.named(fields, *WEIGHTS)), None)


def _restore_axes(array: Array, shape: list[int]) -> Array:
    """Give an array its `shape`, from which MATLAB may have dropped or added axes of length 1."""
    if [size for size in array.shape if size != 1] != [size for size in shape if size != 1]:
        raise ValueError(
            f"data of shape {array.shape} do not fit the factors' columns or the size, {shape}"
        )
    return array.reshape(shape)
