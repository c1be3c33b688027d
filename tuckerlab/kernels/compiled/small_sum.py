"""The whole of a small sum: bases, projection and ST-HOSVD, on one thread.

The bases hold the factors to roundoff, and not just to the tolerance. A time step may turn a
factor by less than `tol`, and cutting that away in every step would freeze the solution.

A sum that is too large, or whose numbers are out of range, is *declined*. The NumPy methods then
round it, or say what is wrong with it.
"""

from __future__ import annotations

import math

import numpy as np

from ..budget import NOISE, allowance, estimated_error
from ..multilinear import EPS, Array
from .gram_schmidt import factorise
from .hosvd import truncate_mode
from .loops import borrowing, buffer, compiled, contract, inlined, length, scale_into
from .machine import nanoseconds
from .stack import MOST_VECTORS, Stack, packed, stacked

compiled(allowance)
compiled(estimated_error)

_COLUMN_ROUNDOFF = 8 * EPS  # what Gram-Schmidt leaves of a unit column that lies in the span
_PARTIAL_ROOMS = 4  # the partly projected terms may take this many times the room of a core
_HARMLESS_NOISE = 1e-3  # below this share of the budget, a lower bound on the noise will do
_SECONDS = 1e-9

# The core, the factors' columns, the ranks, the estimated error, whether the tolerance is out of
# reach, and the seconds for the bases, the projection and the truncation.
Outcome = tuple[Array, Array, Array, float, bool, float, float, float]


def round_sums(
    cores: Array, columns: Array, sizes: Array, weights: Array, picks: Array, ends: Array,
    max_rank: Array, tol: float, atol: float, storage: float, room: int,
) -> list[Outcome]:  # fmt: skip
    """Round the sums whose `weights` and `picks` among the terms stop at `ends`.

    `storage` is the relative error of storing a result, and `room` the most entries of a core.
    The error of a declined sum is NaN.
    """
    terms, outcomes, start = packed(cores, columns, sizes), [], 0
    for end in ends:
        started = nanoseconds()
        stack = stacked(terms, picks[start:end], weights[start:end])
        outcomes.append(_round(stack, max_rank, tol, atol, storage, room, started))
        start = end
    return outcomes


def norm(
    cores: Array, columns: Array, sizes: Array, weights: Array, picks: Array, room: int
) -> float:
    """Return the norm of one sum, good to the roundoff of its terms; NaN if declined."""
    stack = stacked(packed(cores, columns, sizes), picks, weights)
    if stack.scale == 0:
        return 0.0
    if not _find_bases(stack, room):
        return math.nan
    return stack.scale * length(_project(stack, range(len(picks))))


@inlined
def _round(
    stack: Stack, max_rank: Array, tol: float, atol: float, storage: float, room: int, started: int
) -> Outcome:
    if stack.scale == 0 or not _find_bases(stack, room):
        core, columns, ranks = _zero(stack.shape, stack.cores)
        error = 0.0 if stack.scale == 0 else math.nan
        return core, columns, ranks, error, False, (nanoseconds() - started) * _SECONDS, 0.0, 0.0
    found = nanoseconds()
    core = _project(stack, range(len(stack.ranks)))
    projected = nanoseconds()

    norm = length(core)
    budget = max(tol * norm, atol / stack.scale)
    allowed = allowance(norm, budget, _noise(stack, min(budget, norm)), storage * norm, 0.0)
    if allowed.is_noise:
        core, columns, ranks = _zero(stack.shape, stack.cores)
        error = 1.0
    else:
        core, columns, ranks, discarded = _st_hosvd(stack, core, allowed.cut, max_rank)
        error = estimated_error(norm, discarded, 0.0, 1.0, storage * norm)
        scale_into(core, stack.scale, core)
    return (
        core, columns, ranks, error, allowed.out_of_reach,
        (found - started) * _SECONDS,
        (projected - found) * _SECONDS,
        (nanoseconds() - projected) * _SECONDS,
    )  # fmt: skip


@compiled
def _find_bases(stack: Stack, room: int) -> bool:
    """Find the bases and set their `sizes`. Return False to decline the sum."""
    if math.isnan(stack.scale):
        return False
    entries = 1
    for mode, state in enumerate(stack.modes):
        complete = min(len(state.rows), stack.shape[mode])
        most = min(complete, min(MOST_VECTORS, room // entries))
        # The terms have a joint norm of 1, so a loss of EPS is their own roundoff.
        size, loss = factorise(state, most, EPS, _COLUMN_ROUNDOFF, True)
        if size < complete and loss > EPS:
            return False
        stack.sizes[mode] = size
        entries *= size
    return _partial_entries(stack.ranks, stack.sizes) <= _PARTIAL_ROOMS * room


@borrowing
def _partial_entries(ranks: Array, sizes: Array) -> float:
    """Bound the entries of all terms on their way to `sizes`, before the last mode."""
    total, last = 0.0, len(sizes) - 1
    for term in range(len(ranks)):
        entries = float(ranks[term, last])
        for mode in range(last):
            entries *= max(ranks[term, mode], sizes[mode])
        total += entries
    return total


@compiled
def _project(stack: Stack, terms: range) -> Array:
    """Return the flat core, in the bases, of some of the terms."""
    sizes, last, dtype = stack.sizes, len(stack.sizes) - 1, stack.cores.dtype
    others, largest = 1, 0
    for mode in range(last):
        others *= sizes[mode]
    for term in terms:
        entries = stack.starts[term + 1] - stack.starts[term]
        for mode in range(last - 1):
            entries = entries // stack.ranks[term, mode] * sizes[mode]
            largest = max(largest, entries)
    work, spare = buffer(largest, dtype), buffer(largest, dtype)
    top, bottom = stack.first_rows[terms.start, last], stack.first_rows[terms.stop, last]
    partial, filled = buffer((bottom - top) * others, dtype), 0

    # Contract all modes but the last term by term. The last product also adds the terms up.
    for term in terms:
        tensor = stack.cores[stack.starts[term] : stack.starts[term + 1]]
        if last == 0:
            scale_into(partial[filled:], 1.0, tensor)
        for mode in range(last):
            first, stop = stack.first_rows[term, mode], stack.first_rows[term + 1, mode]
            out = work if mode < last - 1 else partial[filled:]
            count = contract(tensor, stack.modes[mode].coordinates[first:stop], sizes[mode], out)
            tensor = out[:count]
            work, spare = spare, work
        filled += len(tensor)
    core = buffer(others * sizes[last], dtype)
    contract(partial, stack.modes[last].coordinates[top:bottom], sizes[last], core)
    return core


@inlined
def _noise(stack: Stack, at_stake: float) -> float:
    """Return the terms' roundoff.

    A term's size is the norm of its core, or its true norm where parallel columns make that
    larger. Finding that takes a projection, so it is left out where it cannot matter: with unit
    columns, the true norms add up to at most the root of the number of core entries.
    """
    matters = NOISE * math.sqrt(len(stack.cores)) > _HARMLESS_NOISE * at_stake
    total = 0.0
    for term in range(len(stack.ranks)):
        size = length(stack.cores[stack.starts[term] : stack.starts[term + 1]])
        total += max(size, length(_project(stack, range(term, term + 1)))) if matters else size
    return NOISE * total


@inlined
def _st_hosvd(
    stack: Stack, core: Array, allowed: float, max_rank: Array
) -> tuple[Array, Array, Array, float]:
    """Return the new core, the factors' columns, the ranks, and the norm that was discarded."""
    order, most = len(stack.sizes), 0
    for mode in range(order):
        most += stack.sizes[mode] * stack.shape[mode]
    columns, filled = buffer(most, core.dtype), 0
    ranks, discarded = np.empty(order, np.int64), 0.0
    share = allowed / math.sqrt(order)
    for mode in range(order):
        basis, size = stack.modes[mode].rows[: stack.sizes[mode]], stack.shape[mode]
        limit = max_rank[mode] if len(max_rank) else len(basis)
        core, rank, tail = truncate_mode(core, basis, size, share, limit, columns[filled:])
        ranks[mode] = rank
        filled += rank * size
        discarded = math.hypot(discarded, tail)
    exact = buffer(filled, core.dtype)  # the result may live long, so it keeps no spare room
    scale_into(exact, 1.0, columns[:filled])
    return core, exact, ranks, discarded


@compiled
def _zero(shape: Array, like: Array) -> tuple[Array, Array, Array]:
    """Return the core, columns and ranks of a zero tensor, which still has orthonormal factors."""
    count = 0
    for size in shape:
        count += size
    core, columns = np.empty(1, like.dtype), np.empty(count, like.dtype)
    ranks = np.empty(len(shape), np.int64)
    core[0], at = 0, 0
    for mode in range(len(shape)):
        for index in range(shape[mode]):
            columns[at + index] = 1.0 if index == 0 else 0.0
        at += shape[mode]
        ranks[mode] = 1
    return core, columns, ranks
