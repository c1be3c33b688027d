"""Contract small terms with given rows, which is also the way to an inner product."""

import math
from typing import Any

from ..._support import Array
from .loops import buffer, compiled, conjugate_dots, contract, dot, length, padded_matrix
from .products import read_sum
from .simd import borrowed

TRUSTED = 1e-250  # A result this far above what underflow could have lost is accurate.
_LARGEST_CORE = 2**18  # entries of a core on its way from its ranks to the numbers of rows


def inner(
    shape: Array, ranks: Array, core: Array, columns: Array,
    other_ranks: Array, other_core: Array, other_columns: Array,
) -> Any:  # fmt: skip
    """Return the sum of ``conj(one term) * the other``; NaN if too large, or out of range."""
    is_swapped = len(other_columns) > len(columns)  # Each column that is projected costs a call.
    if is_swapped:
        ranks, other_ranks, core, other_core = other_ranks, ranks, other_core, core
        columns, other_columns = other_columns, columns
    projected, reach = _project(shape, other_ranks, other_core, other_columns, ranks, columns)
    product = dot(core, projected) if reach < math.inf else core[0] * math.nan
    if not TRUSTED * reach * max(length(core), 1.0) <= abs(product) < math.inf:
        return product * math.nan
    return product.conjugate() if is_swapped else product


def project(
    shape: Array, stream: Array, plan: Array, counts: Array, rows: Array, out: Array
) -> bool:
    """Add each sum, contracted with the conjugates of `counts` rows a mode, to its part of `out`.

    `rows` has those of each sum, or one set for all. Returns False if too large, or out of range.
    """
    width, entries, at = 0, 1, 0
    for mode, size in enumerate(shape):
        width, entries = width + counts[mode] * size, entries * counts[mode]
    while len(plan):
        owner, used = read_sum(shape, stream, plan)
        cores, columns, weights, ranks, starts = borrowed(owner)
        size = reach = 0.0
        for term, weight in enumerate(weights):
            (first, left), (last, right) = starts[term], starts[term + 1]
            own = rows[at * width % len(rows) :][:width]
            part, more = _project(
                shape, ranks[term], cores[first:last], columns[left:right], counts, own
            )
            size, reach = size + abs(weight) * length(part), reach + more * max(abs(weight), 1.0)
            for index in range(len(part)):
                out[at * entries + index] += weight * part[index]
        if not TRUSTED * reach <= size < math.inf:
            return False
        stream, plan, at = stream[used:], plan[1 + 2 * len(owner.weights) :], at + 1
    return True


@compiled
def _project(
    shape: Array, ranks: Array, core: Array, columns: Array, counts: Array, rows: Array
) -> tuple[Array, float]:
    """Return a term's core in terms of rows, and how far an underflow could have been magnified."""
    columns, rows = borrowed((columns, rows))
    largest = entries = len(core)
    height = width = 1
    for rank, count in zip(ranks, counts):
        entries = entries // rank * count
        if entries > _LARGEST_CORE:
            return core[:0], math.inf
        largest, height, width = max(largest, entries), max(height, rank), max(width, count)
    overlaps = padded_matrix(height, width, core.dtype)
    work, spare = buffer(largest, core.dtype), buffer(largest, core.dtype)
    reach, per_mode = max(length(core), 1.0), max(length(columns), 1.0) * max(length(rows), 1.0)
    for size, rank, count in zip(shape, ranks, counts):
        for row in range(rank):
            conjugate_dots(columns[row * size : (row + 1) * size], rows, count, overlaps[row])
        columns, rows = columns[rank * size :], rows[count * size :]
        core = work[: contract(core, overlaps[:rank], count, work)]
        work, spare, reach = spare, work, reach * per_mode
    return core, reach
