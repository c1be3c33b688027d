"""Which products of a flat sum to write out as Tucker terms; the others are sketched.

The constants affect speed only. ``benchmarks/product_switch.py`` checks them.
"""

from __future__ import annotations

import math
from contextlib import suppress

from .._resources import TooLargeError, require_memory
from ..kernels.compiled import NARROW
from ..summation.options import Options
from ..summation.small import SMALL_ENTRIES
from ..summation.terms import Term, product_layout
from .flat import FORMED_COPIES, Flat, Item, entries_to_form, only_scales, partly_formed
from .nodes import in_double
from .pairs import as_dense

_ALWAYS_FORMED = 2**13  # entries of one product, however many there are
_MOST_WRITTEN = 2**22  # entries of all larger products together, formed or dense
# In operations of a sketch's projection: rounding one dense entry, and Python's share of a sketch.
_PER_DENSE_ENTRY, _SKETCH_OVERHEAD = 600, 3e7


def with_quick_products_written(flat: Flat, options: Options) -> Flat:
    """Write out what ``"auto"`` rounds faster that way; for ``"adaptive"``, only rescalings."""
    if options.method == "adaptive":
        return partly_formed(flat, only_scales, options.max_bytes)
    entries = sum(map(entries_to_form, flat.items))
    if entries <= SMALL_ENTRIES and _fits(entries, flat, options):
        return partly_formed(flat)
    narrow = {item for item in flat.items if _suits_the_kernel(item)}
    if not _fits(sum(map(entries_to_form, narrow)), flat, options):
        narrow = set()

    def is_formed(item: Item) -> bool:
        return item in narrow or only_scales(item) or entries_to_form(item) <= _ALWAYS_FORMED

    with suppress(TooLargeError):
        flat = partly_formed(flat, is_formed, options.max_bytes)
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
