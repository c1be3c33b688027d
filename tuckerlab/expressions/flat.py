"""A sum with no nesting: Tucker terms, and products of two of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._resources import require_memory
from ..kernels.multilinear import CHUNK, Array, frobenius
from ..summation.job import TermNorms
from ..summation.small import small_product
from ..summation.stacked import StackedTerms, gaussian_tests
from ..summation.terms import Sum, Term, product_layout
from .nodes import Pair, formed_entries, in_double
from .pairs import OUT_OF_RANGE, ROUND_FIRST, PairBlock, pair_of, require_work_space, written_out

# A product stays two terms until it is known whether to form it or to sketch it.
Item = Term | tuple[Term, Term] | Pair

FORMED_COPIES = 5  # of a formed product, as it is packed and measured
_KEEP = 5 * CHUNK  # up to this many entries, the products' factors are kept between passes


class Flat(NamedTuple):
    """``Σ weight · item``, which is within `slack` of the expression that it came from."""

    items: dict[Item, complex]
    dtype: np.dtype[Any]  # of the result
    slack: float = 0.0


def entries_to_form(item: Item) -> int:
    """Return the entries that an item adds to memory when it is written as one term.

    Where one rank is far above the others, the Gram matrix of its factor counts instead.
    """
    if isinstance(item, tuple):
        layout = product_layout(item[0].layout, item[1].layout)
        return max(layout.entries, layout.widest**2)
    if isinstance(item, Pair):
        return max(formed_entries(item.shape, item.ranks), max(item.ranks) ** 2)
    return 0


def only_scales(item: Item) -> bool:
    """Tell whether a product has an operand of rank 1, and so the other's ranks."""
    return isinstance(item, tuple) and min(term.layout.widest for term in item) == 1


def as_pair(item: tuple[Term, Term] | Pair, dtype: np.dtype[Any]) -> Pair:
    """Return a product as a `Pair`, which stands for `dtype` unless it is one already."""
    return pair_of(*item, dtype) if isinstance(item, tuple) else item


def partly_formed(
    flat: Flat, chosen: Callable[[Item], bool] | None = None, max_bytes: float | None = None
) -> Flat:
    """Write the `chosen` products, or all, as Tucker terms in double precision, if they fit."""
    wanted = [item for item in flat.items if chosen is None or chosen(item)]
    needed = sum(map(entries_to_form, wanted)) * in_double(flat.dtype).itemsize
    require_memory(needed, "Forming the products", ROUND_FIRST, max_bytes, FORMED_COPIES)
    items: dict[Item, complex] = {}
    for item, weight in flat.items.items():
        if not isinstance(item, Term) and (chosen is None or chosen(item)):
            term = small_product(*item) if isinstance(item, tuple) else None
            if term is None:
                term, weight = written_out(as_pair(item, flat.dtype), weight)
            item = term
        items[item] = weight
    return Flat(items, flat.dtype, flat.slack)


def formed_sum(flat: Flat, max_bytes: float | None = None) -> Sum:
    """Return the sum with every product formed, if that fits."""
    return sum_of_terms(partly_formed(flat, None, max_bytes))


def sum_of_terms(flat: Flat) -> Sum:
    """Return a flat sum that has no products left."""
    terms: list[Any] = list(flat.items)
    return Sum(terms, np.array(list(flat.items.values()), in_double(flat.dtype)), flat.dtype)


class FlatTerms:
    """The `Terms` of `adaptive_sum` for a flat sum, whose products are never formed."""

    count = 1

    def __init__(self, flat: Flat, max_bytes: float | None = None) -> None:
        self.dtype, self._max_bytes = in_double(flat.dtype), max_bytes
        terms: Any = {item: w for item, w in flat.items.items() if isinstance(item, Term)}
        pairs = [
            (as_pair(item, flat.dtype), weight)
            for item, weight in flat.items.items()
            if not isinstance(item, Term)
        ]
        nodes: list[Term | Pair] = [*terms, *[pair for pair, _ in pairs]]
        self.shape = nodes[0].shape
        self.rank_bounds = np.minimum(np.sum([node.ranks for node in nodes], 0), self.shape)[None]
        in_factors = sum(int(np.dot(pair.ranks, self.shape)) for pair, _ in pairs)
        self.pairs = [PairBlock(pair, weight, in_factors <= _KEEP) for pair, weight in pairs]
        self._stacked = [StackedTerms([sum_of_terms(Flat(terms, self.dtype))])] if terms else []

    @cached_property
    def term_norms(self) -> TermNorms:
        """The sum and the root sum square of the terms' sizes; best asked for after a sketch."""
        totals = [block.size() for block in self.pairs]
        spreads = totals.copy()
        for stacked in self._stacked:
            totals.append(float(stacked.term_norms.total[0]))
            spreads.append(float(stacked.term_norms.spread[0]))
        if not math.isfinite(sum(totals)):
            raise ValueError(OUT_OF_RANGE)
        return TermNorms(np.array([sum(totals)]), np.array([frobenius(np.array(spreads))]))

    def sketch(self, seed: int, size: int) -> list[Array]:
        """Return what `StackedTerms.sketch` would for the formed sum."""
        tests = gaussian_tests(seed, self.shape, [size] * len(self.shape))
        sketches = [np.zeros((1, size, n), self.dtype) for n in self.shape]
        for stacked in self._stacked:
            for block in stacked.blocks():
                block.add_sketch(tests, sketches)
        with np.errstate(over="ignore", invalid="ignore"):  # `term_norms` has the message
            for own in self._checked_pairs(size):
                own.add_sketch(tests, sketches)
        return sketches

    def project(self, bases: Sequence[Array]) -> Array:
        """Return the sum's core in orthonormal `bases`."""
        sizes = [basis.shape[1] for basis in bases]
        core = (
            self._stacked[0].project(bases) if self._stacked else np.zeros((1, *sizes), self.dtype)
        )
        if core.size:
            conjugates = [basis.conj() for basis in bases]
            for block in self._checked_pairs(max(sizes)):
                block.add_projection(conjugates, core)
        return core

    def _checked_pairs(self, vectors: int) -> list[PairBlock]:
        for block in self.pairs:
            require_work_space(block.pair, vectors, self._max_bytes)
        return self.pairs
