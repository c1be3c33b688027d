"""The public class: methods that check their arguments, and hand the work on."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .._support import Array, DType, checks, indexing
from .._support.memory import require_memory
from ..kernels.multilinear import frobenius
from ..kernels.scaling import balance, is_moderate, ldexp
from ..summation.options import Method, Options
from ..tensors import conversion, matrices, numpy_functions
from ..tensors.entrywise import scale_along
from ..tensors.interface import AnyTucker
from ..tensors.tree import WEAK, TensorLike
from ..tensors.tucker import ones
from . import evaluation
from .pools import Pool
from .table import Table, add_tables, combine, map_along, reweigh, table_of, table_of_pool, take

_ADVICE = (
    "F.ttm(A, axis) applies a matrix along any axis, as for a stencil, a shift or a sum; list(F) "
    "gives the cells, and F.to_dense() the full array"
)


class TuckerArray:
    """A tensor in each of m cells. It stands for the dense array of shape (m, n_0, n_1, ...).

    So axis 0 runs over the cells, and axis k + 1 is mode k of each. Operations are exact, and add
    terms to the cells until `round` is called. An array never changes.

    Parameters
    ----------
    tensors : iterable
        A tensor or an expression for each cell, all of one shape, in any form that `TuckerSum`
        takes as a term.

    Attributes
    ----------
    errors : ndarray or None
        Set on the result of `round`: each cell's estimated relative error, or NaN for a method
        that has no estimate.

    Examples
    --------
    >>> F = TuckerArray.outer([[[1, 2], [3, 4], [5, 6]], [1, 10]])
    >>> G = (F[1:] - F[:-1]).round()
    >>> G
    TuckerArray(shape=(2, 2, 2), largest ranks=(1, 1), dtype=float64)
    >>> G[0].to_dense().round()
    array([[ 2., 20.],
           [ 2., 20.]])
    """

    table: Table
    errors: Array | Any = None
    __array_ufunc__ = None  # NumPy then leaves ``a * F`` to the array.
    __pandas_priority__ = AnyTucker.__pandas_priority__
    if not TYPE_CHECKING:  # Like a tensor, it never passes for a dense array or for a number.
        __bool__, __eq__, __hash__ = AnyTucker.__bool__, AnyTucker.__eq__, object.__hash__

        def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
            raise TypeError(f"a TuckerArray is not expanded unasked. {_ADVICE}")

    def __init__(self, tensors: Iterable[TensorLike]) -> None:
        if isinstance(tensors, TuckerArray):
            self.table = tensors.table
            return
        given = checks.in_order(tensors, "the tensors of the cells")
        if not given:
            raise ValueError("the list of tensors is empty; an array needs at least one cell")
        names = [f"cell {at}" for at in range(len(given))]
        cells = list(map(conversion.as_tensor, given, names))
        checks.require_same_shapes([x.shape for x in cells], names)
        self.table = table_of(cells)

    @staticmethod
    def outer(vectors: Iterable[ArrayLike]) -> TuckerArray:
        """Return an outer product per cell. ``vectors[k]`` is (m, n_k), or (n_k,) for all cells."""
        given = checks.in_order(vectors, "vectors")
        stacks = [_per_cell(own, f"vectors[{mode}]", 2) for mode, own in enumerate(given)]
        count = max(map(len, stacks), default=0)
        if not count or any(len(own) not in (1, count) for own in stacks):
            raise ValueError(
                f"vectors has the shapes {[own.shape for own in stacks]}; give for each mode a "
                "vector, or a matrix with a row per cell"
            )
        return from_table(_outer(stacks, count))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells, and then the shape of each."""
        return self.table.shape

    @property
    def ndim(self) -> int:
        """The number of axes: one more than a cell has modes."""
        return len(self.shape)

    @property
    def dtype(self) -> DType:
        """The type of its entries."""
        return self.table.dtype

    @property
    def ranks(self) -> Array:
        """A row per cell with its ranks. Before `round`, those of its terms are added up."""
        table, ranks = self.table, np.zeros((len(self), self.ndim - 1), np.int64)
        np.add.at(ranks, table.places[0], table.per_entry("ranks"))
        return np.maximum(ranks, 1)

    def __repr__(self) -> str:
        largest = largest_ranks(self)
        return f"TuckerArray(shape={self.shape}, largest ranks={largest}, dtype={self.dtype})"

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return map(self.table.cell, range(len(self)))

    def __getitem__(self, cells: Any) -> Any:
        """``F[i]`` is a cell's tensor. A slice, a list or a mask of cells gives an array."""
        picks = None if isinstance(cells, tuple) else np.arange(len(self))[cells]
        if picks is None or picks.ndim > 1:
            raise IndexError("only the cells can be indexed; for entries, write F[i][j, k, ...]")
        if picks.ndim == 0:
            return self.table.cell(picks)
        if not len(picks):
            raise IndexError("this selects no cell; an array needs at least one")
        return from_table(take(self.table, picks))

    # Evaluation

    def round(
        self,
        tol: float = 1e-6,
        *,
        atol: float = 0.0,
        max_rank: int | Sequence[int] | None = None,
        method: Method = "auto",
        oversampling: int = 5,
        rng: Any = None,
        max_bytes: float | None = None,
        conserve: Any = None,
    ) -> TuckerArray:
        """Round each cell, so that ``‖self[i] − Z[i]‖ ≤ max(tol·‖self[i]‖, atol)``, on all cores.

        The options and their promises are those of `round_sums`. So `max_rank` and the tensors in
        `conserve` refer to the modes of a cell.
        """
        options = Options(tol, atol, max_rank, method, oversampling, rng, max_bytes)
        tensors = [] if conserve is None else conversion.as_tensor_list(conserve, "conserve")
        table, errors = evaluation.round_cells(self.table, options, tensors)
        result = from_table(table)
        result.errors = errors
        return result

    def moments(self, tensors: Iterable[TensorLike]) -> Array:
        """Return the (m, k) array of ``c.inner(self[i])`` for k tensors c.

        They are good to the roundoff of the terms, and need no `round` first.
        """
        if not (given := conversion.as_tensor_list(tensors, "tensors")):
            return np.zeros((len(self), 0))
        names = ["a cell", *(f"tensors[{at}]" for at in range(len(given)))]
        checks.require_same_shapes([self.shape[1:], *(c.shape for c in given)], names)
        return evaluation.moments(self.table, given)

    def norm(self) -> float:
        """Return the Frobenius norm of all cells together, good to the roundoff of their terms."""
        return frobenius(self.cell_norms())

    def cell_norms(self) -> Array:
        """Return the Frobenius norm of each cell, as accurately."""
        return evaluation.cell_norms(self.table)

    def to_dense(self) -> Array:
        """Return the full array; raises `TooLargeError` at once if it cannot fit."""
        return evaluation.dense(self.table)

    # Exact operations

    def ttm(self, matrix: Any, mode: int | Sequence[int]) -> TuckerArray:
        """Multiply the fibres along one axis or several by a matrix, as `Tucker.ttm` does.

        Along axis 0, the matrix combines cells: each of its entries that is not zero gives a cell
        one more term. So a sparse stencil is cheap, and a full matrix is not.
        """
        table = self.table
        for axis, given in matrices.by_mode(matrix, mode, self.ndim).items():
            # A function is tried on a tensor whose entries are as large as any of ours.
            is_function = callable(given) and not hasattr(given, "shape")
            model = ones(self.shape, self.dtype) * self.norm() if is_function else self
            own = matrices.matrix_along(given, model, axis, "axis")
            table = _apply_along(table, own, axis) if axis else _combine_cells(table, own)
        return from_table(table)

    def __add__(self, other: TuckerArray | TensorLike | ArrayLike) -> TuckerArray:
        """``F + G``: add an array, a tensor, a number, or a NumPy array as for ``F * G``."""
        if isinstance(other, int) and other == 0:  # Python's sum() starts with this.
            return self
        return self._add(other, 1)

    __radd__ = __add__

    def __sub__(self, other: TuckerArray | TensorLike | ArrayLike) -> TuckerArray:
        """``F - G``: the difference, for the same operands."""
        return self._add(other, -1)

    def __rsub__(self, other: TuckerArray | TensorLike | ArrayLike) -> TuckerArray:
        return (-self).__add__(other)

    def __neg__(self) -> TuckerArray:
        """``-F``: the same as ``F * -1``."""
        return self * -1

    def __mul__(self, other: TuckerArray | TensorLike | ArrayLike) -> TuckerArray:
        """``F * G``: multiply elementwise by an array, a tensor, a number, or a NumPy array.

        NumPy's broadcasting applies. A NumPy array may vary over the cells and along one more axis.
        """
        table = self.table
        if (number := checks.scalar(other)) is not None:
            return from_table(reweigh(table, number, WEAK[type(number)]))
        if _is_dense(other):
            other = self._along_axes(other)
            if other.shape[1:] == (1,) * (self.ndim - 1) and len(other) <= len(self):
                factors = other.ravel()[table.places[0] % len(other)]
                return from_table(reweigh(table, factors, other.dtype))
            if len(other) == 1 and is_moderate(other.reshape(1, -1)):
                return from_table(_scale_along(table, other.ravel(), other.shape.index(other.size)))
        tables = self._broadcast(other)
        return NotImplemented if tables is None else from_table(evaluation.multiply(*tables))

    __rmul__ = __mul__

    def __truediv__(self, other: TensorLike | ArrayLike) -> TuckerArray:
        """``F / y``: divide by a number, a NumPy array as for ``*``, or a tensor of rank 1."""
        if (number := checks.scalar(other)) is not None:
            return self * (1 / number)
        if conversion.is_tensor_like(other):
            return self * (1 / conversion.as_tensor(other, "the divisor"))
        if not _is_dense(other):
            return NotImplemented
        values = self._along_axes(other)
        with np.errstate(all="ignore"):
            inverse = 1 / values.astype(np.promote_types(values.dtype, np.finfo(self.dtype).dtype))
        for at in np.argwhere(~np.isfinite(inverse))[:1].tolist():
            cell = f" for cell {at[0]}" * (len(values) > 1)
            raise ZeroDivisionError(f"the divisor is zero, or nearly, at {tuple(at)}{cell}")
        return self * inverse

    def _add(self, other: Any, sign: int) -> Any:
        if (tables := self._broadcast(other)) is None:
            return NotImplemented
        tables[1], count = tables[1]._replace(weights=sign * tables[1].weights), tables[0].shape[0]
        return from_table(add_tables(tables, [np.arange(count)] * 2, count))

    def _along_axes(self, array: Any) -> Array:
        """Return a NumPy array with as many axes as we have, if it can be an operand."""
        values = _per_cell(array, "the array", self.ndim)
        count, *sizes = values.shape
        fits = all(size in (1, own) for size, own in zip(sizes, self.shape[1:]))
        if not fits or (count != len(self) and 1 not in (count, len(self))):
            raise ValueError(
                f"an array of shape {np.shape(array)} does not match {self.shape}. As in NumPy, "
                f"the last axes meet, so write a value per cell as a[:{', None' * len(sizes)}]"
            )
        if len(sizes) - sizes.count(1) > 1:
            raise ValueError(
                f"an array of shape {np.shape(array)} may vary over the cells and along only one "
                "more axis; multiply by one array per axis, or use TuckerArray.outer"
            )
        return values

    def _broadcast(self, other: Any) -> list[Table] | None:
        """Return both operands with the same cells, or None if the other is of no known kind."""
        shape = self.shape[1:]
        if isinstance(other, TuckerArray):
            table = other.table
        elif conversion.is_tensor_like(other):
            table = table_of([conversion.as_tensor(other, "the operand")])
        elif (number := checks.scalar(other, "add {} to an array")) is not None:
            table = reweigh(table_of([ones(shape, self.dtype)]), number, WEAK[type(number)])
        elif _is_dense(other):
            values = self._along_axes(other)
            stacks = [np.ones((1, size), values.dtype) for size in shape]
            mode = int(np.argmax(values.shape[1:]))
            stacks[mode] = stacks[mode] * values.reshape(len(values), -1)
            table = _outer(stacks, len(values))
        else:
            return None
        count = max(len(self), table.shape[0])
        if table.shape[1:] != shape or {len(self), table.shape[0]} - {1, count}:
            theirs = table.shape if isinstance(other, TuckerArray) else table.shape[1:]
            raise ValueError(
                f"the shapes {self.shape} and {theirs} do not match; both need cells of one shape, "
                "and equally many or just one"
            )
        tables = self.table, table
        return [x if x.shape[0] == count else take(x, np.zeros(count, int)) for x in tables]

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function not in _FUNCTIONS:
            raise TypeError(f"NumPy's {function.__name__} does not take a TuckerArray. {_ADVICE}")
        return numpy_functions.call_function(function, args, kwargs, _FUNCTIONS)


def from_table(table: Table) -> TuckerArray:
    """Return the array that holds a table."""
    array = object.__new__(TuckerArray)
    array.table = table
    return array


def largest_ranks(x: Any) -> tuple[int, ...]:
    """Return per mode the largest rank among an array's cells, or the ranks of a tensor."""
    return tuple(x.ranks.max(axis=0).tolist()) if isinstance(x, TuckerArray) else x.ranks


def _is_dense(value: Any) -> bool:
    return indexing.is_array(value) and not conversion.is_tensor_like(value)


def _per_cell(value: Any, name: str, ndim: int) -> Array:
    """Return a finite array of `ndim` axes, of which the first is for the cells."""
    values = indexing.as_floats(value, name, checks.floating_array)
    if values.ndim > ndim or not values.size:
        raise ValueError(f"{name} has shape {values.shape}, but needs entries in up to {ndim} axes")
    values = values.reshape((1,) * (ndim - values.ndim) + values.shape)
    if not checks.is_finite(values):
        cell = f" for cell {np.argwhere(~np.isfinite(values))[0, 0]}" * (len(values) > 1)
        raise ValueError(f"{name} contains NaN or inf{cell}")
    return values


def _outer(stacks: list[Array], count: int) -> Table:
    """Return the outer products of rows. A single row serves all cells."""
    shape, dtype = tuple([own.shape[1] for own in stacks]), np.result_type(*stacks)
    work = np.promote_types(dtype, float)
    require_memory(count * sum(shape) * work.itemsize, "The array", "Use fewer cells.", copies=2)
    rows = [np.full((count, 1, own.shape[1]), own[:, None], work) for own in stacks]
    cores, rows, exponents, _ = balance(np.ones((count, *[1] * len(shape)), work), rows)
    cores, ranks = ldexp(cores.ravel(), exponents), np.ones((count, len(shape)), np.int64)
    for at in np.flatnonzero(~np.isfinite(cores))[:1]:
        raise ValueError(f"cell {at}: its norm is beyond the range of float64; rescale it")
    return table_of_pool(Pool(shape, ranks, [ranks, cores, *rows], np.zeros(count)), shape, dtype)


def _scale_along(table: Table, vector: Array, axis: int) -> Table:
    return map_along(
        table, axis, len(vector), vector.dtype,
        lambda rows: rows * vector, lambda x: scale_along(x, vector, axis - 1),
    )  # fmt: skip


def _apply_along(table: Table, matrix: Any, axis: int) -> Table:
    def of_rows(rows: Array) -> Array:
        is_plain = isinstance(matrix, np.ndarray)  # This order of a product spares a copy.
        return rows @ matrix.T if is_plain else matrices.apply_matrix(matrix, rows.T).T

    size, dtype = matrix.shape[0], np.dtype(getattr(matrix, "dtype", None))
    if matrices.is_operator(matrix):  # It may give complex numbers, whatever type it declares.
        dtype = np.promote_types(dtype, WEAK[type(of_rows(np.ones((1, matrix.shape[1]))).item(0))])
    return map_along(table, axis, size, dtype, of_rows, lambda x: x.ttm(matrix, axis - 1))


def _combine_cells(table: Table, matrix: Any) -> Table:
    if matrices.is_operator(matrix):
        require_memory(8 * max(matrix.shape) ** 2, "The operator's matrix", "Give a sparse one.")
        matrix = matrices.apply_matrix(matrix, np.eye(matrix.shape[1], dtype=table.dtype))
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocsr()
        rows = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
        columns, values = matrix.indices[: len(rows)], matrix.data[: len(rows)]
    else:
        rows, columns = matrix.nonzero()
        values = matrix[rows, columns]
    for at in rows[~np.isfinite(values)][:1]:
        raise ValueError(f"the matrix contains NaN or inf in the row for cell {at}")
    return combine(table, matrix.shape[0], rows, columns, indexing.as_floats(values, "the matrix"))


def _concatenate(arrays: Any, /, axis: int = 0) -> TuckerArray:
    if axis != 0 or not all(isinstance(own, TuckerArray) for own in arrays):
        raise TypeError("arrays join only along axis 0, and a tensor f goes as TuckerArray([f])")
    ends = np.cumsum(list(map(len, arrays))).tolist()
    checks.require_same_shapes([x.shape[1:] for x in arrays], [f"cell {n}" for n in (0, *ends)])
    cells = list(map(np.arange, [0, *ends], ends))
    return from_table(add_tables([own.table for own in arrays], cells, ends[-1]))


def _roll(a: TuckerArray, shift: int, axis: int | None = None) -> TuckerArray:
    if axis != 0:
        raise TypeError(f"np.roll takes a TuckerArray only with axis=0. {_ADVICE}")
    return a[np.roll(np.arange(len(a)), shift)]


_FUNCTIONS = {np.concatenate: _concatenate, np.roll: _roll} | numpy_functions.ABOUT_ARRAYS
