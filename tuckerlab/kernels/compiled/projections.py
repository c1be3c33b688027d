"""Contract small terms with given rows, which is also the way to an inner product."""

import math
from typing import Any

from ..._support import Array
from .loops import buffer, compiled, conjugate_dots, contract, dot, length, padded_matrix
from .products import Terms, count_entries, read_sum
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
    projected, reach = project_term(shape, other_ranks, other_core, other_columns, ranks, columns)
    product = dot(core, projected) if reach < math.inf else core[0] * math.nan
    if not TRUSTED * reach * max(length(core), 1.0) <= abs(product) < math.inf:
        return product * math.nan
    return product.conjugate() if is_swapped else product


def project(
    shape: Array, stream: Array, plan: Array, counts: Array, rows: Array, out: Array
) -> None:
    """Add each sum, contracted with the conjugates of several sets of rows, to its part of `out`.

    `counts` gives the rows per mode of one set after another. A sum that is too large, or out of
    range, gets a NaN.
    """
    while len(plan):
        terms, used = read_sum(shape, stream, plan)
        size, reach, first, left = 0.0, 0.0, 0, 0
        for at in range(0, len(counts), len(shape)):
            own = counts[at : at + len(shape)]
            entries, width = count_entries(shape, own)
            more, further = project_sum(shape, terms, own, rows[left : left + width], out[first:])
            size, reach, first, left = size + more, reach + further, first + entries, left + width
        if not TRUSTED * reach <= size < math.inf:
            out[0] = math.nan
        stream, plan, out = stream[used:], plan[1 + 2 * len(terms.weights) :], out[first:]


@compiled
def project_sum(
    shape: Array, terms: Terms, counts: Array, rows: Array, out: Array
) -> tuple[float, float]:
    """Add a sum's core in terms of rows to `out`. Return its terms' total size and reach."""
    cores, columns, weights, ranks, starts = borrowed(terms)
    size = reach = 0.0
    for term, weight in enumerate(weights):
        core = cores[starts[term, 0] : starts[term + 1, 0]]
        own = columns[starts[term, 1] : starts[term + 1, 1]]
        part, more = project_term(shape, ranks[term], core, own, counts, rows)
        size, reach = size + abs(weight) * length(part), reach + more * max(abs(weight), 1.0)
        for index in range(len(part)):
            out[index] += weight * part[index]
    return size, reach


@compiled
def project_term(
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
    reach = magnification(length(core))
    per_mode = max(length(columns), 1.0) * max(length(rows), 1.0)
    for size, rank, count in zip(shape, ranks, counts):
        for row in range(rank):
            conjugate_dots(columns[row * size : (row + 1) * size], rows, count, overlaps[row])
        columns, rows = columns[rank * size :], rows[count * size :]
        core = work[: contract(core, overlaps[:rank], count, work)]
        work, spare, reach = spare, work, reach * per_mode
    return core, reach


@compiled
def magnification(size: float) -> float:
    """Return how far a part of this size can magnify what another part has lost to underflow."""
    return max(size, 1.0) if size else 0.0
