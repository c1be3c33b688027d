"""What an array holds: pools of terms, and a sparse table of their weights in each cell.

Sums, slices and stencils touch only the table. It is not a matrix of SciPy's, since each operation
on one of those takes as long as rounding several cells.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, DType
from .._support.memory import require_memory
from ..evaluation.flatten import flattenings
from ..kernels.multilinear import TINY
from ..summation.products import form_products
from ..summation.small import entries_if_small
from ..tensors.entrywise import cast
from ..tensors.tree import TuckerSum, terms_of
from ..tensors.tucker import Tucker, assemble, zero
from .pools import pool_of, ranges

_BYTES_PER_ENTRY = 160  # of a table, with the work of sorting it
_MOST_UNUSED = 4  # A pool is cut down once it has this many times the terms that are in use.


class Table(NamedTuple):
    """Entry j adds ``weights[j] * pools[homes[j]][picks[j]]`` to cell ``cells[j]``.

    The entries are sorted by cell. None occurs twice, and none has a weight of zero.
    """

    shape: tuple[int, ...]  # of the dense array
    dtype: DType
    pools: Sequence[Any]
    places: Array  # three rows: the cells, the homes and the picks
    weights: Array
    starts: Array  # where each cell's entries begin, and the last one's end

    def terms(self) -> Array:
        """Return each entry's place among the terms of all pools."""
        return np.cumsum([0, *map(len, self.pools)])[self.places[1]] + self.places[2]

    def per_entry(self, field: str) -> Array:
        """Return for each entry what a field of the pools holds for its term."""
        return np.concatenate([getattr(pool, field) for pool in self.pools])[self.terms()]

    def cell(self, at: Any) -> Any:
        """Return a cell as a `Tucker`, or as a sum if it is not one."""
        own = slice(*self.starts[at : at + 2])
        terms = [self.pools[home][pick] for home, pick in self.places[1:, own].T.tolist()]
        weights = self.weights[own].tolist()
        if len(terms) == 1 and isinstance(terms[0], Tucker):
            x = terms[0] if weights == [1] else terms[0] * weights[0]
            # In single precision, the factors may have to share the scale.
            return x if x.dtype == self.dtype else assemble(x.core, x.rows, 0, self.dtype, x.origin)
        if not terms:
            return zero(self.shape[1:], self.dtype)
        return cast(TuckerSum(terms, weights), self.dtype)


def new_table(shape: Any, dtype: DType, pools: Sequence[Any], places: Any, weights: Any) -> Table:
    """Return the table of entries that may come in any order, be repeated, or be zero."""
    cells, homes, picks = places = np.asarray(places, np.int64)
    keys = (cells * len(pools) + homes) * max(map(len, pools)) + picks
    order = keys.argsort(kind="stable")
    keys, is_first = keys[order], np.ones(len(keys), bool)
    is_first[1:] = keys[1:] != keys[:-1]
    (firsts,) = is_first.nonzero()
    weights = np.add.reduceat(weights[order], firsts)
    (kept,) = weights.nonzero()
    places = places.take(order[firsts[kept]], axis=1)
    pools = _drop_unused(pools, *places[1:]) or [pool_of([zero(shape[1:], dtype)])]
    starts = places[0].searchsorted(np.arange(shape[0] + 1))
    return Table(shape, dtype, pools, places, weights[kept], starts)


def _drop_unused(pools: Sequence[Any], homes: Array, picks: Array) -> list[Any]:
    """Renumber in place, so that a few cells neither cost nor hold on to what all cells took."""
    kept: list[Any] = []
    for pool, uses in zip(pools, np.bincount(homes, minlength=len(pools)).tolist()):
        if uses == 0:
            homes[homes > len(kept)] -= 1
            continue
        if _MOST_UNUSED * uses <= len(pool):
            is_own = homes == len(kept)
            used, picks[is_own] = np.unique(picks[is_own], return_inverse=True)
            pool = pool.take(used)
        kept.append(pool)
    return kept


def table_of_pool(pool: Any, shape: tuple[int, ...], dtype: DType) -> Table:
    """Return the table that has a term of the pool in each cell of this shape."""
    starts = np.arange(len(pool) + 1)
    places = starts[:-1] * np.array([[1], [0], [1]])
    return Table((len(pool), *shape), dtype, [pool], places, np.ones(len(pool)), starts)


def formed_terms(x: Any) -> tuple[Sequence[Any], Sequence[complex]]:
    """Return the terms and weights of an expression, with its products formed if they are small."""
    if x.depth and not (flat := next(flattenings(x))).error_bound and entries_if_small(flat):
        flat = form_products(flat)
        return [term for (term,) in flat.monomials], flat.weights
    return terms_of(x)


def table_of(expressions: Sequence[Any]) -> Table:
    """Return the table that has one of these in each cell. A term that they share is held once."""
    found: tuple[dict[Any, int], ...] = {}, {}  # the tensors, and the products
    places, weights = [], []
    for cell, x in enumerate(expressions):
        for term, weight in zip(*formed_terms(x)):
            own = found[home := not isinstance(term, Tucker)]
            places.append((cell, home, own.setdefault(term, len(own))))
            weights.append(weight)
    shape = len(expressions), *expressions[0].shape
    dtype = np.result_type(*{x.dtype for x in expressions})
    pools = [pool_of(list(own)) if own else () for own in found]
    return new_table(shape, dtype, pools, np.transpose(places), np.array(weights))


def add_tables(tables: Sequence[Table], cells: Sequence[Array], count: int) -> Table:
    """Add cell i of each table to one of `count` new cells, which ``cells[table][i]`` names."""
    # A pool that they share is held once, so that its terms merge.
    pools = {id(pool): pool for table in tables for pool in table.pools}
    homes = {key: home for home, key in enumerate(pools)}
    places = [
        (own[table.places[0]], new_homes[table.places[1]], table.places[2])
        for table, own in zip(tables, cells)
        for new_homes in [np.array([homes[id(pool)] for pool in table.pools])]
    ]
    shape, dtype = (count, *tables[0].shape[1:]), np.result_type(*[own.dtype for own in tables])
    weights = np.concatenate([table.weights for table in tables])
    return new_table(shape, dtype, list(pools.values()), np.concatenate(places, axis=1), weights)


def entries_of(table: Table, cells: Array) -> tuple[Array, Array]:
    """Return the entries of some cells end to end, and for each its cell's place in that list."""
    counts = table.starts[cells + 1] - table.starts[cells]
    needed = _BYTES_PER_ENTRY * int(counts.sum())
    require_memory(needed, "The list of each cell's terms", "Round first, or combine fewer cells.")
    return ranges(table.starts[cells], counts), np.arange(len(cells)).repeat(counts)


def combine(table: Table, count: int, rows: Array, columns: Array, values: Any = None) -> Table:
    """Combine cells by a matrix of `count` rows, which has these `values`, or else ones."""
    entries, sources = entries_of(table, columns)
    places = table.places.take(entries, axis=1)
    places[0] = rows[sources]
    table = table._replace(places=places, weights=table.weights[entries])
    if values is not None:
        table = reweigh(table, values[sources], values.dtype)
    shape = count, *table.shape[1:]
    return new_table(shape, table.dtype, table.pools, table.places, table.weights)


def take(table: Table, cells: Array) -> Table:
    """Return some of the cells."""
    return combine(table, len(cells), np.arange(len(cells)), cells)


@np.errstate(all="ignore")
def leaves_range(products: Array) -> Array:
    """Tell which products of weights are zero, or have lost digits to underflow or overflow."""
    sizes = abs(products)
    return ~((sizes >= TINY) & (sizes < np.inf))


@np.errstate(all="ignore")
def reweigh(table: Table, factors: Any, dtype: DType) -> Table:
    """Multiply the entries by a number, or by one each, of this type."""
    weights, dtype = table.weights * factors, np.promote_types(table.dtype, dtype)
    if not (is_lost := leaves_range(weights)).any():
        return table._replace(weights=weights, dtype=dtype)
    # A term takes its old weight in, to make room for the new one.
    weights = np.where(is_lost, factors, weights)
    (lost,) = (is_lost & (weights != 0)).nonzero()
    pools, places = list(table.pools), table.places.copy()
    if terms := [pools[places[1, j]][places[2, j]] * table.weights[j] for j in lost]:
        places[1, lost], places[2, lost] = len(pools), range(len(lost))
        pools.append(pool_of(terms))
    return new_table(table.shape, dtype, pools, places, weights)


def map_along(
    table: Table, axis: int, size: int, dtype: DType,
    of_rows: Callable[[Array], Array], of_tensor: Callable[[Any], Any],
) -> Table:  # fmt: skip
    """Apply a linear map of this type along an axis other than 0, which then has this `size`."""
    rows = sum(int(np.minimum(pool.ranks[:, axis - 1], 2**20).sum()) for pool in table.pools)
    dtype = np.promote_types(table.dtype, dtype)
    require_memory(
        2 * rows * size * dtype.itemsize, "The result", "Round the array first.", None, 2
    )
    pools = [pool.mapped(axis - 1, of_rows, of_tensor) for pool in table.pools]
    shape = *table.shape[:axis], size, *table.shape[axis + 1 :]
    return table._replace(shape=shape, dtype=dtype, pools=pools)
