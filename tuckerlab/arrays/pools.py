"""The terms of an array's cells. A pool packs tensors, so that one NumPy call reaches them all."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._support import Array, in_double
from .._support.checks import numeric_array
from .._support.memory import require_memory
from ..kernels.scaling import is_moderate
from ..tensors.tucker import SumInfo, Tucker, from_rows

_SAFE = 1e280  # A row within this factor of 1 has lost nothing to the limits of the range.


def ranges(starts: Array, lengths: Array) -> Array:
    """Return ``range(start, start + length)`` for each pair, end to end.

    >>> ranges(np.array([5, 0]), np.array([2, 3]))
    array([5, 6, 0, 1, 2])
    """
    return (starts + lengths - lengths.cumsum()).repeat(lengths) + np.arange(lengths.sum())


def piece_lengths(shape: tuple[int, ...], ranks: Array) -> Array:
    """Return per tensor the entries of its ranks, of its core, and of each factor."""
    lengths = np.empty((len(ranks), 2 + len(shape)), ranks.dtype)
    lengths[:, 0], lengths[:, 1], lengths[:, 2:] = len(shape), ranks.prod(axis=1), ranks * shape
    return lengths


class Pool:
    """Tensors of one shape, in double precision, as flat arrays that hold them end to end.

    These `pieces` are the ranks, the cores, and each mode's rows. So a map along a mode replaces
    one piece, and shares the others. `errors` holds each tensor's error from an earlier rounding.
    """

    def __init__(self, shape: Any, ranks: Array, pieces: Sequence[Array], errors: Array) -> None:
        work = np.result_type(float, *pieces[1:])
        self.shape, self.ranks, self.errors = shape, ranks, errors
        self.pieces = [np.ascontiguousarray(piece, work).ravel() for piece in pieces]
        lengths = piece_lengths(shape, ranks)
        self.entries = lengths.sum(axis=1)
        self.bounds = np.zeros((len(pieces), len(ranks) + 1), np.int64)  # of tensors in each piece
        lengths.T.cumsum(axis=1, out=self.bounds[:, 1:])

    def __reduce__(self) -> tuple[Any, ...]:
        return Pool, (self.shape, self.ranks, self.pieces, self.errors)

    def __len__(self) -> int:
        return len(self.ranks)

    def __getitem__(self, at: int) -> Tucker:
        spans = zip(self.pieces, self.bounds[:, at : at + 2].tolist())
        _, core, *rows = (piece[start:stop] for piece, (start, stop) in spans)
        origin = SumInfo("direct", error, (), {}) if (error := self.errors[at]) else None
        matrices = [own.reshape(-1, size) for own, size in zip(rows, self.shape)]
        return from_rows(core.reshape(self.ranks[at]).copy(), matrices, origin)

    def take(self, picks: Array) -> Pool:
        """Return a pool of some of the tensors. Picking all of them leaves their order."""
        if len(picks) == len(self):
            return self
        starts, stops = self.bounds[:, picks], self.bounds[:, picks + 1]
        pieces = [own[ranges(a, b - a)] for own, a, b in zip(self.pieces, starts, stops)]
        return Pool(self.shape, self.ranks[picks], pieces, self.errors[picks])

    @np.errstate(all="ignore")
    def mapped(self, mode: int, of_rows: Callable[[Array], Array], of_tensor: Any) -> Pool:
        """Apply a linear map to the rows of a mode; or to a tensor, if its scale needs that."""
        rows = self.pieces[2 + mode].reshape(-1, self.shape[mode])
        image, order, slow = of_rows(rows), np.arange(len(self)), []
        if not is_moderate(rows):
            peaks = abs(image).max(axis=1)
            is_lost = rows.any(axis=1) & ~((peaks > 1 / _SAFE) & (peaks < _SAFE))
            lost = np.unique(order.repeat(self.ranks[:, mode])[is_lost])
            slow = [of_tensor(self[at]) for at in lost]
            image[is_lost], order[lost] = 0, len(self) + np.arange(len(lost))
        image = numeric_array(image, f"the result along axis {mode + 1}")
        shape = (*self.shape[:mode], image.shape[1], *self.shape[mode + 1 :])
        pieces = [*self.pieces[: 2 + mode], image, *self.pieces[3 + mode :]]
        pool = Pool(shape, self.ranks, pieces, self.errors)
        return join_pools([pool, pool_of(slow)]).take(order) if slow else pool


class Products(tuple[Any, ...]):
    """In place of a pool: terms with products that are too large to form. They stay trees."""

    @property
    def ranks(self) -> Array:
        """The ranks of each term."""
        return np.array([x.ranks for x in self])

    @property
    def entries(self) -> Array:
        """Infinite sizes, which keep a cell with such a term from the compiled kernels."""
        return np.full(len(self), math.inf)

    @property
    def errors(self) -> Array:
        """Zeros, since a tree keeps the errors of its own leaves."""
        return np.zeros(len(self))

    def take(self, picks: Array) -> Products:
        """Return some of the terms."""
        return Products(self[at] for at in picks)

    def mapped(self, mode: int, of_rows: Any, of_tensor: Callable[[Any], Any]) -> Products:
        """Apply a linear map to each term."""
        return Products(map(of_tensor, self))


def pool_of(terms: Sequence[Any]) -> Any:
    """Return terms as a `Pool`, or as `Products` if there are any among them."""
    if not all(isinstance(x, Tucker) for x in terms):
        return Products(terms)
    work = in_double(np.result_type(*{x.dtype for x in terms}))
    needed = sum(x.sizes.in_core + x.columns.size for x in terms) * work.itemsize
    require_memory(needed, "A copy of the cells", "Round them first, or take fewer.")
    ranks = np.array([x.ranks for x in terms])
    parts = zip(*[(x.core, *x.rows) for x in terms])
    pieces = [np.concatenate(own, axis=None, dtype=work) for own in parts]
    errors = np.array([x.origin.error if x.origin else 0.0 for x in terms], float)
    # A method without an estimate may be off by anything.
    return Pool(terms[0].shape, ranks, [ranks, *pieces], np.nan_to_num(errors, nan=1.0))


def join_pools(pools: Sequence[Pool]) -> Pool:
    """Return one pool with the tensors of several."""
    if len(pools) == 1:
        return pools[0]
    arrays = zip(*[(own.ranks, own.errors, *own.pieces) for own in pools])
    ranks, errors, *pieces = map(np.concatenate, arrays)
    return Pool(pools[0].shape, ranks, pieces, errors)
