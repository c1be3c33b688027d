"""A sum with no nesting: Tucker terms, and products of two of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._support import Array
from .._support.memory import TooLargeError, require_memory
from ..kernels.compiled import NARROW
from ..kernels.multilinear import CHUNK, frobenius
from ..summation.options import Options
from ..summation.small import SMALL_ENTRIES, small_product
from ..summation.stacked import StackedTerms, gaussian_tests
from ..summation.terms import Sum, Term, TermNorms, formed_entries, in_double, product_layout
from .nodes import Pair
from .pairs import (
    OUT_OF_RANGE,
    ROUND_FIRST,
    PairBlock,
    as_dense,
    form_pair,
    pair_of,
    require_work_space,
)

# A product stays two terms until it is known whether to form it or to sketch it.
Item = Term | tuple[Term, Term] | Pair

FORMED_COPIES = 5  # of a formed product, as it is packed and measured
_KEEP = 5 * CHUNK  # up to this many entries, the products' factors are kept between passes

_ALWAYS_FORMED = 2**13  # entries of one product, however many there are
_MOST_WRITTEN = 2**22  # entries of all larger products together, formed or dense
# In operations of a sketch's projection: rounding one dense entry, and Python's share of a sketch.
_PER_DENSE_ENTRY, _SKETCH_OVERHEAD = 600, 3e7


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


def form_products(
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
                term, weight = form_pair(as_pair(item, flat.dtype), weight)
            item = term
        items[item] = weight
    return Flat(items, flat.dtype, flat.slack)


def formed_sum(flat: Flat, max_bytes: float | None = None) -> Sum:
    """Return the sum with every product formed, if that fits."""
    return sum_of_terms(form_products(flat, None, max_bytes))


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


def form_quick_products(flat: Flat, options: Options) -> Flat:
    """Write out what ``"auto"`` rounds faster that way; for ``"adaptive"``, only rescalings."""
    if options.method == "adaptive":
        return form_products(flat, only_scales, options.max_bytes)
    entries = sum(map(entries_to_form, flat.items))
    if entries <= SMALL_ENTRIES and _fits(entries, flat, options):
        return form_products(flat)
    narrow = {item for item in flat.items if _suits_the_kernel(item)}
    if not _fits(sum(map(entries_to_form, narrow)), flat, options):
        narrow = set()

    def is_formed(item: Item) -> bool:
        return item in narrow or only_scales(item) or entries_to_form(item) <= _ALWAYS_FORMED

    with suppress(TooLargeError):
        flat = form_products(flat, is_formed, options.max_bytes)
    return _with_dense_products(flat, options)


def _fits(entries: int, flat: Flat, options: Options) -> bool:
    needed = entries * in_double(flat.dtype).itemsize
    try:
        require_memory(needed, "", "", options.max_bytes, FORMED_COPIES)
    except TooLargeError:
        return False
    return entries <= _MOST_WRITTEN


def _suits_the_kernel(item: Item) -> bool:
    if not isinstance(item, tuple):
        return False
    layout = product_layout(item[0].layout, item[1].layout)
    return layout.widest <= NARROW and math.prod(layout.ranks) <= SMALL_ENTRIES


def _with_dense_products(flat: Flat, options: Options) -> Flat:
    """Where the ranks are near the mode sizes, the full array is the smallest form of a product."""
    chosen = {item for item in flat.items if isinstance(item, tuple) and _is_quicker_dense(*item)}
    if not chosen:
        return flat
    shape = next(iter(chosen))[0].shape
    if not _fits(len(chosen) * (math.prod(shape) + sum(n * n for n in shape)), flat, options):
        return flat
    items: dict[Item, complex] = {}
    for item, weight in flat.items.items():
        dense = as_dense(*item) if isinstance(item, tuple) and item in chosen else None
        items[dense or item] = weight
    return flat._replace(items=items)


def _is_quicker_dense(left: Term, right: Term) -> bool:
    likely = [min(n, a + b) for n, a, b in zip(left.shape, left.ranks, right.ranks)]
    per_vector = math.prod(map(max, left.ranks, right.ranks)) * min(left.ranks + right.ranks)
    projection = math.prod(likely) // max(likely) * per_vector
    dense = math.prod(left.shape) + max(left.shape) ** 2  # with an identity for a factor
    return _PER_DENSE_ENTRY * dense < projection + _SKETCH_OVERHEAD
