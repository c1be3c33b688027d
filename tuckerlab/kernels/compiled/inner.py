"""The inner product of two small terms."""

from __future__ import annotations

import math
from typing import Any

from ..multilinear import Array
from .loops import buffer, conjugate_dots, contract, dot, length, padded_matrix, scale_into
from .stack import TRUSTED

_LARGEST = 2**18  # entries of the core on its way from one term's ranks to the other's


def inner(
    core: Array, columns: Array, sizes: Array,
    other_core: Array, other_columns: Array, other_sizes: Array,
) -> Any:  # fmt: skip
    """Return the sum of ``conj(one term) * the other``; NaN if too large, or out of range."""
    order, entries = sizes.shape[2], len(core)
    largest, height, width = entries, 1, 1
    for mode in range(order):
        rank, other_rank = sizes[0, 1, mode], other_sizes[0, 1, mode]
        entries = entries // rank * other_rank
        if entries > _LARGEST:
            return core[0] * math.nan
        largest, height, width = max(largest, entries), max(height, rank), max(width, other_rank)
    overlaps = padded_matrix(height, width, core.dtype)
    work, spare = buffer(largest, core.dtype), buffer(largest, core.dtype)

    # Express the first term through the second one's columns, a mode at a time.
    count, at, other_at = len(core), 0, 0
    scale_into(work, 1.0, core)
    for mode in range(order):
        size, rank, other_rank = sizes[0, 0, mode], sizes[0, 1, mode], other_sizes[0, 1, mode]
        for row in range(rank):
            conjugate_dots(
                columns[at : at + size], other_columns[other_at:], other_rank, overlaps[row]
            )
            at += size
        other_at += other_rank * size
        count = contract(work[:count], overlaps[:rank], other_rank, spare)
        work, spare = spare, work
    product = dot(work[:count], other_core)

    # How far the other numbers could have magnified a product that underflowed.
    reach = max(length(core), 1.0) * max(length(other_core), 1.0)
    per_mode = max(length(columns), 1.0) * max(length(other_columns), 1.0)
    for _ in range(order):
        reach *= per_mode
    return product if TRUSTED * reach <= abs(product) < math.inf else product * math.nan
