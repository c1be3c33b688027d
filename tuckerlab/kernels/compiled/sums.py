"""The whole of a small sum: bases, projection and ST-HOSVD, on one thread.

A sum that is too large, or whose numbers are out of range, is *declined*. The NumPy methods then
round it, or say what is wrong with it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..._support import Array
from ..budget import NOISE, allowance, estimated_error
from ..multilinear import EPS
from . import NARROW, Settings
from .factorisations import Factorisation, Goal, factorise, new_factorisation, truncate_mode
from .loops import (
    borrowing,
    buffer,
    compiled,
    conjugate_dots,
    contract,
    dot,
    inlined,
    length,
    padded_matrix,
    scale_into,
    squared,
)
from .simd import nanoseconds

# A column below this length counts as zero, and any product below it may have underflowed.
_VANISHING = 1e-290
# A result this far above what could have been lost in that way has lost nothing.
TRUSTED = 1e-250
_LARGEST = 1e280  # leaves room to add the terms up
MOST_VECTORS = 128  # in a basis; beyond this, blocked algorithms win

_COLUMN_ROUNDOFF = 8 * EPS  # what Gram-Schmidt leaves of a unit column that lies in the span
# Bases up to these sizes cost about 0.1 ms, so they are never cut.
_CHEAP_CORE, _CHEAP_VECTORS = 2**12, 32
# Nor is a basis with room for the widest term and three images of it, as a time step has them.
# That holds where the stack is narrow: past that the alternative is a sketch, which cuts too.
_IMAGES = 4

# Terms are added up in groups of this many columns: enough to pay for a pass over the core, and
# few enough for the cache.
_GROUP = 48
_GROUP_ENTRIES = 2**20  # at most, which keeps the work space small beside a large core
# Writing the terms out for the last product is slower here than in NumPy, which has a squarer way.
# This many entries are made up for by the rest of the kernel: in all, and per entry of the factors.
_EXPANDED, _EXPANDED_PER_ENTRY = 2**20, 24


register_jitable(allowance)

register_jitable(estimated_error)

# The bases may provably miss this share of the budget. In squares, ST-HOSVD keeps 99.5% of it.
_MISSED = 0.1

_EXPECTED_NORM = 0.25  # of the root sum square of the terms; a smaller sum may take a second try

_HARMLESS_NOISE = 1e-3  # below this share of the budget, a lower bound on the noise will do

_SECONDS = 1e-9

# The core, the factors' columns and the ranks; the sum's norm, the estimated error and whether the
# tolerance is out of reach; the seconds for the bases, the projection and the truncation.
Outcome = tuple[Array, Array, Array, float, float, bool, float, float, float]


def round_sums(
    cores: Array, columns: Array, sizes: Array, weights: Array, picks: Array, ends: Array,
    max_rank: Array, tol: float, atol: float, storage: float, room: int, may_cut: bool,
    norm_only: bool,
) -> list[Outcome]:  # fmt: skip
    """Round the sums whose `weights` and `picks` among the terms stop at `ends`.

    The other arguments are those of `Settings`, which Numba reads faster one by one.
    The norm of a declined sum is NaN.
    """
    terms, outcomes, start = locate_terms(cores, columns, sizes), [], 0
    settings = Settings(max_rank, tol, atol, storage, room, may_cut, norm_only)
    for end in ends:
        started = nanoseconds()
        stack = stack_terms(terms, picks[start:end], weights[start:end])
        outcomes.append(_round(stack, settings, started))
        start = end
    return outcomes


@inlined
def _round(stack: Stack, settings: Settings, started: int) -> Outcome:
    core, norm, missed, projecting = _core(stack, settings)
    projected = nanoseconds()
    columns, ranks = core, stack.sizes
    error, out_of_reach, is_zero = 0.0, False, norm == 0
    if stack.scale > 0 and not math.isnan(norm) and not settings.norm_only:
        budget, storage = _budget(stack, settings, norm), settings.storage * norm
        allowed = allowance(norm, budget, _noise(stack, min(budget, norm)), storage, missed)
        error, out_of_reach, is_zero = 1.0, allowed.out_of_reach, allowed.is_noise
        if not is_zero:
            core, columns, ranks, discarded = _st_hosvd(stack, core, allowed.cut, settings.max_rank)
            error = estimated_error(
                norm, discarded, likely_missed(stack) if missed else 0.0, 1.0, storage
            )
            scale_into(core, stack.scale, core)
    if is_zero:
        core, columns, ranks = _zero(stack.shape, stack.cores)
    return (
        core, columns, ranks,
        norm * stack.scale, error, out_of_reach,
        (projected - started - projecting) * _SECONDS,
        projecting * _SECONDS,
        (nanoseconds() - projected) * _SECONDS,
    )  # fmt: skip


@inlined
def _core(stack: Stack, settings: Settings) -> tuple[Array, float, float, int]:
    """Return the core, its norm, a bound on what it misses, and the time spent projecting.

    All are in units of the stack's scale. The norm is NaN for a sum that is declined.
    """
    if not stack.scale > 0:
        return stack.cores, stack.scale, 0.0, 0
    core, norm, missed, projecting = stack.cores, _EXPECTED_NORM, 0.0, 0
    # A core's norm never exceeds the sum's, so a second try, which aims by it, cannot fall short.
    for _ in range(2):
        missed = grow_bases(stack, _may_miss(stack, settings, norm), settings.room)
        if math.isnan(missed):
            return core, missed, missed, 0
        before = nanoseconds()
        core = project(stack)
        projecting += nanoseconds() - before
        norm = length(core)
        if missed <= _may_miss(stack, settings, norm):
            break
    return core, norm, missed, projecting


@inlined
def _budget(stack: Stack, settings: Settings, norm: float) -> float:
    return max(settings.tol * norm, settings.atol / stack.scale)


@inlined
def _may_miss(stack: Stack, settings: Settings, norm: float) -> float:
    return _MISSED * _budget(stack, settings, norm) if settings.may_cut else 0.0


@inlined
def _noise(stack: Stack, at_stake: float) -> float:
    """Return the terms' roundoff.

    A term's size is the norm of its core, or its true norm where parallel columns make that
    larger. Finding that takes time, so it is left out where it cannot matter: with unit
    columns, the true norms add up to at most the root of the number of core entries.
    """
    matters = NOISE * math.sqrt(len(stack.cores)) > _HARMLESS_NOISE * at_stake
    total = 0.0
    for term in range(len(stack.ranks)):
        size = length(stack.cores[stack.starts[term] : stack.starts[term + 1]])
        total += max(size, term_norm(stack, term)) if matters else size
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


class Packed(NamedTuple):
    """Terms of one shape, end to end."""

    cores: Array
    columns: Array  # per term and mode, the factor column by column
    sizes: Array  # (terms, 2, N): the shape and the ranks
    starts: Array  # (terms + 1, 2): where each term begins in `cores` and in `columns`


class Stack(NamedTuple):
    """A sum, as `scale` times terms with unit columns whose cores have a joint norm of 1."""

    modes: list[Factorisation]  # per mode, the stacked columns
    shape: Array
    bounds: Array  # the largest size that each basis could need
    sizes: Array  # of the bases so far
    ranks: Array  # (terms, N)
    first_rows: Array  # (terms + 1, N): where each term begins among the stacked columns
    cores: Array  # flat, end to end
    starts: Array  # (terms + 1,): where each core begins
    scale: float  # NaN if double precision could not hold it, or an entry is not finite


@compiled
def locate_terms(cores: Array, columns: Array, sizes: Array) -> Packed:
    """Find where each term starts."""
    starts = np.empty((len(sizes) + 1, 2), np.int64)
    starts[0, 0] = starts[0, 1] = 0
    for term in range(len(sizes)):
        core_entries, column_entries = 1, 0
        for mode in range(sizes.shape[2]):
            core_entries *= sizes[term, 1, mode]
            column_entries += sizes[term, 0, mode] * sizes[term, 1, mode]
        starts[term + 1, 0] = starts[term, 0] + core_entries
        starts[term + 1, 1] = starts[term, 1] + column_entries
    return Packed(cores, columns, sizes, starts)


@compiled
def stack_terms(terms: Packed, picks: Array, weights: Array) -> Stack:
    """Read the sum ``Σ weights[i] · terms[picks[i]]``."""
    count, order, dtype = len(picks), terms.sizes.shape[2], terms.cores.dtype
    shape = terms.sizes[picks[0], 0]
    ranks, first_rows = np.empty((count, order), np.int64), np.empty((count + 1, order), np.int64)
    starts = np.empty(count + 1, np.int64)
    _locate(terms, picks, ranks, first_rows, starts)

    modes, bounds, sizes = [], np.empty(order, np.int64), np.empty(order, np.int64)
    for mode in range(order):
        height = first_rows[count, mode]
        bounds[mode], sizes[mode] = min(height, shape[mode]), 0
        most = min(bounds[mode], MOST_VECTORS)
        modes.append(new_factorisation(height, shape[mode], most, dtype))

    cores, magnitudes = buffer(starts[count], dtype), np.empty(starts[count])
    reach = np.empty(count)  # how far a term's other parts could magnify one that vanished
    for term, pick in enumerate(picks):
        given = terms.cores[terms.starts[pick, 0] : terms.starts[pick + 1, 0]]
        reach[term] = _magnification(abs(weights[term])) * _magnification(length(given))
        # The outer product of the columns' lengths, built up from the last mode.
        lengths, end = magnitudes[starts[term] :], terms.starts[pick + 1, 1]
        lengths[0], filled = 1.0, np.int64(1)
        for mode in range(order - 1, -1, -1):
            rank = ranks[term, mode]
            columns = terms.columns[end - rank * shape[mode] : end]
            longest = _read_factor(
                columns, rank, modes[mode], first_rows[term, mode], lengths, filled
            )
            reach[term] *= _magnification(longest)
            end -= len(columns)
            filled *= rank
        core, weight = cores[starts[term] :], weights[term]
        for at in range(filled):
            core[at] = weight * lengths[at] * given[at]

    scale = length(cores)
    if not TRUSTED * length(reach) <= scale < _LARGEST:
        scale = math.nan
    if scale > 0:
        scale_into(cores, 1 / scale, cores)
        for at in range(len(cores)):
            magnitudes[at] = squared(cores[at])
        for mode in range(order):
            _weigh_columns(magnitudes, starts, ranks, mode, modes[mode].importance)
    return Stack(modes, shape, bounds, sizes, ranks, first_rows, cores, starts, scale)


@borrowing
def _locate(terms: Packed, picks: Array, ranks: Array, first_rows: Array, starts: Array) -> None:
    starts[0] = 0
    for mode in range(ranks.shape[1]):
        first_rows[0, mode] = 0
    for term, pick in enumerate(picks):
        starts[term + 1] = starts[term] + terms.starts[pick + 1, 0] - terms.starts[pick, 0]
        for mode in range(ranks.shape[1]):
            ranks[term, mode] = terms.sizes[pick, 1, mode]
            first_rows[term + 1, mode] = first_rows[term, mode] + ranks[term, mode]


@borrowing
def _magnification(size: float) -> float:
    return max(size, 1.0) if size else 0.0


@borrowing
def _read_factor(
    columns: Array, rank: int, state: Factorisation, first: int, lengths: Array, filled: int
) -> float:
    """Stack a factor's columns at length 1 from row `first`, and return the longest's length.

    ``lengths[:filled]`` becomes its Kronecker product with the columns' lengths, from the left.
    """
    size, longest = len(columns) // rank, 0.0
    for column in range(rank - 1, -1, -1):
        given = columns[column * size : (column + 1) * size]
        own = length(given)
        longest = max(longest, own)
        state.lengths[first + column] = 1.0 if own > _VANISHING else 0.0
        scale_into(state.rows[first + column], 1 / own if own > _VANISHING else 0.0, given)
        scale_into(lengths[column * filled :], own, lengths[:filled])
    return longest


@borrowing
def _weigh_columns(
    squares: Array, starts: Array, ranks: Array, mode: int, importance: Array
) -> None:
    """Give each column the norm of the slice of its core that it multiplies.

    `squares` holds the cores' squared entries summed over the modes before `mode`, and then over
    this one too.
    """
    row = 0
    for term in range(len(ranks)):
        run = 1
        for later in range(mode + 1, ranks.shape[1]):
            run *= ranks[term, later]
        first = squares[starts[term] : starts[term] + run]
        for column in range(ranks[term, mode]):
            part = squares[starts[term] + column * run :]
            total = 0.0
            for at in range(run):
                total += part[at]
            importance[row] = math.sqrt(total)
            row += 1
            for at in range(run if column else 0):
                first[at] += part[at]


@compiled
def grow_bases(stack: Stack, allowed: float, room: int) -> float:
    """Grow the bases until they provably miss at most `allowed`, roundoff aside.

    Returns the bound that was reached, or NaN if the core would have over `room` entries.

    A column's residual multiplies a slice of at most m core entries, each with unit columns in
    the other modes. So it adds at most √m times its share of the loss. What different modes
    miss is orthogonal, and adds in squares.
    """
    order, largest = len(stack.sizes), 1
    for term in range(len(stack.ranks)):
        largest = max(largest, stack.starts[term + 1] - stack.starts[term])
    margin = math.sqrt(largest)
    cheap = min(math.ceil(_CHEAP_CORE ** (1 / order)), _CHEAP_VECTORS)
    rough_loss = max(allowed / (margin * math.sqrt(order)), EPS)

    entries, missed = 1, 0.0
    for mode, state in enumerate(stack.modes):
        most = _most_vectors(stack.bounds[mode:], room // entries)
        if most < stack.sizes[mode]:  # on a second try, earlier modes have taken its room
            return math.nan
        ample = cheap
        if stack.bounds[mode] <= NARROW:
            for term in range(len(stack.ranks)):
                ample = max(ample, _IMAGES * stack.ranks[term, mode])
        # The terms have a joint norm of 1, so a loss of EPS is their own roundoff.
        goal = Goal(
            loss=EPS,
            ample=ample,
            rough_loss=rough_loss,
            most=most,
            roundoff=_COLUMN_ROUNDOFF,
            orthonormal=True,
        )
        size, loss = factorise(state, stack.sizes[mode], goal)
        if size < stack.bounds[mode] and loss > EPS:
            if loss > rough_loss or size == 0:
                return math.nan
            missed = math.hypot(missed, margin * loss)
        stack.sizes[mode] = size
        entries *= size
    return missed if can_project(stack.ranks, stack.shape, stack.sizes, room) else math.nan


@borrowing
def _most_vectors(bounds: Array, room: int) -> int:
    """Return the largest basis for the first of these modes that leaves the others as much.

    Modes tend to be alike, so a sum that will not fit is then declined after little work.
    """
    size = min(bounds[0], MOST_VECTORS)
    while size > 0:
        entries = float(size)
        for bound in bounds[1:]:
            entries *= min(bound, size)
        if entries <= room:
            break
        size -= 1
    return size


@compiled
def likely_missed(stack: Stack) -> float:
    """Estimate what the bases miss, as if the columns' residuals were unrelated."""
    square = 0.0
    for mode, state in enumerate(stack.modes):
        for row in range(stack.sizes[mode], len(state.rows)):
            square += (state.importance[state.origins[row]] * state.lengths[row]) ** 2
    return math.sqrt(square)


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
