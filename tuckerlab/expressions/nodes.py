"""The plain data of an unevaluated expression. Nodes compare by identity, and never change."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..kernels.multilinear import Array
from ..summation.terms import Term, widest_dtype

ONE = np.ones(1)  # the weights of a lone term
_PLAIN = frozenset([Term])
_HIGHEST_RANK = 10**18  # that is reported; each squaring would double its digits
_DEEPEST = 64  # products within products; the work on them is recursive

# Per mode, matrices whose column-wise Kronecker product is the transposed factor.
Rows = tuple[tuple[Array, ...], ...]


class Pair:
    """A Tucker term whose core is the Kronecker product of two `cores`, left unformed.

    The elementwise product of two terms is one, with both terms' `rows` in each mode. A mode
    has a single matrix once its factor has been written out, to apply an operator to it.
    The arrays are in double precision, and `dtype` is the type that the term stands for.
    """

    __slots__ = ("cores", "dtype", "ranks", "rows", "shape")

    def __init__(self, cores: Sequence[Array], rows: Rows, dtype: np.dtype[Any]) -> None:
        left, right = cores
        self.cores, self.rows, self.dtype = (left, right), rows, dtype
        self.shape = tuple([matrices[0].shape[1] for matrices in rows])
        self.ranks: tuple[int, ...] = tuple(map(operator.mul, left.shape, right.shape))


class Product:
    """The elementwise product of two expressions of one shape."""

    __slots__ = ("_ranks", "depth", "dtype", "left", "right", "shape")

    def __init__(self, left: Expression, right: Expression) -> None:
        self.left, self.right, self.shape = left, right, left.shape
        self.dtype: np.dtype[Any] = np.promote_types(left.dtype, right.dtype)
        self.depth: int = 1 + max(left.depth, right.depth)
        self._ranks: tuple[int, ...] | None = None
        if self.depth > _DEEPEST:
            raise ValueError(
                f"products are nested over {_DEEPEST} deep; round the expression now and then"
            )

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape that the core would have."""
        if self._ranks is None:
            ranks = map(operator.mul, self.left.ranks, self.right.ranks)
            self._ranks = tuple([min(rank, _HIGHEST_RANK) for rank in ranks])
        return self._ranks


Leaf = Term | Pair
Node = Term | Pair | Product


class Expression(NamedTuple):
    """``Σ weights[i] · terms[i]``, for nodes of one shape and weights in double precision."""

    terms: Sequence[Any]  # each a `Node`
    weights: Array = ONE

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return self.terms[0].shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the result: the terms' widest precision, complex if anything is."""
        return widest_dtype({term.dtype for term in self.terms}, self.weights)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape that the block core would have: the terms' ranks added up."""
        return tuple(map(sum, zip(*[term.ranks for term in self.terms], strict=True)))

    @property
    def is_plain(self) -> bool:
        """Whether it is a sum of Tucker terms, with no product."""
        return _PLAIN.issuperset(map(type, self.terms))

    @property
    def is_lone(self) -> bool:
        """Whether it is one node, which its weight changes neither in value nor in type."""
        if self.weights is ONE:
            return True
        return len(self.terms) == 1 and self.weights[0] == 1 and self.terms[0].dtype == self.dtype

    @property
    def depth(self) -> int:
        """How deep its products are nested."""
        return max([term.depth if type(term) is Product else 0 for term in self.terms])


def joined(parts: Sequence[Expression], weights: Sequence[complex] | Array) -> Expression:
    """Return a weighted sum of expressions as one."""
    terms = [term for part in parts for term in part.terms]
    return Expression(terms, np.concatenate([w * part.weights for w, part in zip(weights, parts)]))


def in_double(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type that the arithmetic for `dtype` is done in."""
    return np.promote_types(dtype, np.float64)


def weighted(term: Term, weight: complex) -> Term:
    """Return a multiple of a term in double precision."""
    double = term.astype(in_double(term.dtype))
    return double if weight == 1 else double.scaled(weight)


def formed_entries(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """Return the entries of a core and its factors."""
    return math.prod(ranks) + sum(map(operator.mul, shape, ranks))
