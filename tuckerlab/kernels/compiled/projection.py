"""The core of a stacked sum in its bases."""

from __future__ import annotations

import math

from ..multilinear import Array
from .loops import (
    borrowing,
    buffer,
    compiled,
    conjugate_dots,
    contract,
    dot,
    inlined,
    padded_matrix,
    scale_into,
)
from .stack import Stack

# Terms are added up in groups of this many columns: enough to pay for a pass over the core, and
# few enough for the cache.
_GROUP = 48
_GROUP_ENTRIES = 2**20  # at most, which keeps the work space small beside a large core
# Writing the terms out for the last product is slower here than in NumPy, which has a squarer way.
# This many entries are made up for by the rest of the kernel: in all, and per entry of the factors.
_EXPANDED, _EXPANDED_PER_ENTRY = 2**20, 24


@borrowing
def can_project(ranks: Array, shape: Array, sizes: Array, room: int) -> bool:
    """Tell whether each term stays within `room` on its way to `sizes`, and all are quick."""
    last = len(sizes) - 1
    expanded = columns = 0.0
    for term in range(len(ranks)):
        entries = 1.0
        for mode in range(last):
            entries *= max(ranks[term, mode], sizes[mode])
        if entries * max(ranks[term, last], sizes[last]) > room:
            return False
        expanded += entries * ranks[term, last]
        for mode in range(last + 1):
            columns += ranks[term, mode] * shape[mode]
            if ranks[term, mode] ** 2 > room:  # the Gram matrix of `term_norm`
                return False
    return expanded <= _EXPANDED + _EXPANDED_PER_ENTRY * columns


@compiled
def project(stack: Stack) -> Array:
    """Return the flat core of the sum.

    All modes but the last are contracted term by term. The last product also adds the terms up.
    """
    sizes, last, dtype = stack.sizes, len(stack.sizes) - 1, stack.cores.dtype
    count, others, largest = len(stack.ranks), 1, 0
    for mode in range(last):
        others *= sizes[mode]
    widest = min(_GROUP, _GROUP_ENTRIES // others)
    for term in range(count):
        widest = max(widest, stack.ranks[term, last])
        entries = stack.starts[term + 1] - stack.starts[term]
        for mode in range(last - 1):
            entries = entries // stack.ranks[term, mode] * sizes[mode]
            largest = max(largest, entries)
    work, spare = buffer(largest, dtype), buffer(largest, dtype)
    rows = stack.first_rows[:, last]
    partial = buffer(min(widest, rows[count]) * others, dtype)
    core = buffer(others * sizes[last], dtype)
    addend = buffer(len(core) if rows[count] > widest else 0, dtype)

    first = 0  # of the group
    for term in range(count):
        _contract_leading(stack, term, work, spare, partial[(rows[term] - rows[first]) * others :])
        if term + 1 == count or rows[term + 2] - rows[first] > widest:
            coordinates = stack.modes[last].coordinates[rows[first] : rows[term + 1]]
            out = core if first == 0 else addend
            contract(partial[: len(coordinates) * others], coordinates, sizes[last], out)
            for at in range(0 if first == 0 else len(core)):
                core[at] += addend[at]
            first = term + 1
    return core


@inlined
def _contract_leading(stack: Stack, term: int, work: Array, spare: Array, partial: Array) -> None:
    """Contract all modes of a term but the last, into `partial`."""
    last = len(stack.sizes) - 1
    tensor = stack.cores[stack.starts[term] : stack.starts[term + 1]]
    if last == 0:
        scale_into(partial, 1.0, tensor)
    for mode in range(last):
        first, stop = stack.first_rows[term, mode], stack.first_rows[term + 1, mode]
        out = work if mode < last - 1 else partial
        count = contract(tensor, stack.modes[mode].coordinates[first:stop], stack.sizes[mode], out)
        tensor = out[:count]
        work, spare = spare, work


@compiled
def term_norm(stack: Stack, term: int) -> float:
    """Return the norm of one term, from the Gram matrices of its columns' coordinates."""
    core = stack.cores[stack.starts[term] : stack.starts[term + 1]]
    tensor = core
    for mode, state in enumerate(stack.modes):
        rank, columns = stack.ranks[term, mode], state.coordinates[stack.first_rows[term, mode] :]
        gram, out = padded_matrix(rank, rank, core.dtype), buffer(len(core), core.dtype)
        for row in range(rank):
            conjugate_dots(columns[row], columns, rank, gram[row])
        contract(tensor, gram, rank, out)
        tensor = out
    return math.sqrt(abs(dot(core, tensor).real))
