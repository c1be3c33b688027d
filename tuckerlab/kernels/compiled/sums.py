"""Round one small sum: stack the terms, find bases, project, and truncate."""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..._support import Array
from ..budget import NOISE, allowance, estimated_error
from ..multilinear import EPS
from . import NARROW, loops
from .factorisations import Factorisation, Goal, factorise, new_factorisation, truncate_mode
from .loops import buffer, compiled, contract, inlined, length, scale_into, seconds
from .products import Terms, new_leaf
from .projections import TRUSTED, magnification
from .simd import borrowed

register_jitable(allowance)
register_jitable(estimated_error)

_VANISHING = 1e-290  # A column below this length counts as zero, and may have underflowed.
_LARGEST = 1e280  # A scale below this leaves room to add the terms up.

_MOST_VECTORS = 128  # For a larger basis, LAPACK's blocked algorithms win.
_COLUMN_ROUNDOFF = 8 * EPS  # Gram-Schmidt leaves this much of a unit column that lies in the span.
# A rough cut of the bases may miss this share of the budget. Truncation may then use
# √(1 − 0.1²) = 0.995 of it.
_MISSED = 0.1
_FINE = 1e-4  # A fine cut may miss this share of what a rough one may.
# Bases with a core this small, or this few vectors, cost about 0.1 ms, so none is cut roughly.
_CHEAP_CORE, _CHEAP_VECTORS = 2**12, 32
# Never cut a basis roughly below 4 times the largest rank of a term: a time step needs that room.
_TIME_STEP_ROOM = 4
# The first bases assume that the sum keeps this share of its terms' norm, and grow if it does not.
_EXPECTED_NORM = 0.25
_HARMLESS_NOISE = 1e-3  # Below this share of the budget, a lower bound on the noise will do.

# Terms are added to the core in groups of this many columns, or fewer if they would exceed this
# many entries: enough to pay for a pass over the core, and few enough for the cache.
_GROUP, _GROUP_ENTRIES = 48, 2**20
# NumPy projects large terms faster. The kernel declines a sum once its partly projected terms
# exceed the first number of entries, plus the second for each entry of the factors.
_EXPANDED, _EXPANDED_PER_ENTRY = 2**20, 24


class Rounded(NamedTuple):
    """A rounded sum."""

    leaf: Array
    norm: float  # of the sum; NaN if it was declined
    error: float  # relative, and estimated
    bound: float  # on the absolute error
    noise: float  # the terms' roundoff
    unreliable: bool  # whether that puts the tolerance out of reach
    seconds: tuple[float, float, float]  # for the bases, the projection and the truncation


class Settings(NamedTuple):
    """How to round."""

    max_rank: Array  # per mode, or empty
    tol: float
    atol: float
    storage: float  # the relative error of storing the result
    room: int  # the most entries of a core
    may_cut: bool  # whether large bases may stop short of roundoff
    norm_only: bool  # whether to stop before ST-HOSVD


class Stack(NamedTuple):
    """A sum, as `scale` times terms with unit columns whose cores have a joint norm of 1."""

    modes: list[Factorisation]  # per mode, the stacked columns
    owners: list[Factorisation]  # of the memory that `modes` has `borrowed`
    shape: Array
    bounds: Array  # the largest size that each basis could need
    sizes: Array  # of the bases so far
    ranks: Array  # (terms, N)
    first_rows: Array  # (terms + 1, N): where each term begins among the stacked columns
    cores: Array  # flat, end to end
    starts: Array  # (terms + 1,): where each core begins
    scale: float  # NaN if double precision could not hold it, or an entry is not finite


@compiled
def round_terms(shape: Array, terms: Terms, settings: Settings, share: float) -> Rounded:
    """Round a sum to this `share` of the tolerance."""
    started = seconds()
    max_rank, tol, atol, storage, room, may_cut, norm_only = settings
    settings = Settings(max_rank, share * tol, share * atol, storage, room, may_cut, norm_only)
    owner = _stack_terms(shape, terms)
    stack = borrowed(owner)
    # Until the last step, all is in units of the stack's scale.
    core, norm, missed, projecting = _core(stack, settings)
    projected = seconds()
    kept, columns, ranks = core[:0], core[:0], shape[:0]
    error, bound, noise, unreliable = 0.0, 0.0, 0.0, False
    if stack.scale > 0 and not math.isnan(norm):
        budget = _budget(stack, settings, norm)
        noise = _noise(stack, math.inf if norm_only else min(budget, norm))
        allowed = allowance(norm, budget, noise, storage * norm, missed)
        error, discarded = 1.0, norm
        unreliable = allowed.out_of_reach and (tol > 0 or atol > 0)
        if not (allowed.is_noise or norm_only):
            kept, columns, ranks, discarded = _st_hosvd(stack, core, allowed.cut, max_rank)
            likely_missed = _likely_missed(stack) if missed else 0.0
            spread = 1.0  # The stack's cores have a joint norm of 1.
            error = estimated_error(norm, discarded, likely_missed, spread, storage * norm)
        bound = math.hypot(discarded, missed) + noise + storage * norm
    leaf = new_leaf(ranks, stack.scale, kept, columns) if len(kept) else _zero(shape, kept)
    times = projected - started - projecting, projecting, seconds() - projected
    scale = owner.scale
    return Rounded(leaf, norm * scale, error, bound * scale, noise * scale, unreliable, times)


@inlined
def _zero(shape: Array, like: Array) -> Array:
    """Return a leaf that is zero, and has orthonormal factors like any other result."""
    order = len(shape)
    leaf, first = np.zeros(order + 1 + sum(shape), like.dtype), order + 1
    for mode, size in enumerate(shape):
        leaf[mode] = leaf[first] = 1
        first += size
    return leaf


@inlined
def _core(stack: Stack, settings: Settings) -> tuple[Array, float, float, float]:
    """Return the core, its norm, a bound on what it misses, and the time spent projecting.

    All are in units of the stack's scale. The norm is NaN for a sum that is declined.
    """
    if not stack.scale > 0:
        return stack.cores, stack.scale, 0.0, 0.0
    core, norm, missed, projecting = stack.cores, _EXPECTED_NORM, 0.0, 0.0
    # A core's norm never exceeds the sum's, so a second try, which aims by it, cannot fall short.
    for _ in range(2):
        missed = _grow_bases(stack, _may_miss(stack, settings, norm), settings.room)
        if math.isnan(missed):
            return core, missed, missed, 0.0
        before = seconds()
        core = _project(stack)
        projecting += seconds() - before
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
        total += max(size, _term_norm(stack, term)) if matters else size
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
    return core, columns[:filled], ranks, discarded


# Stacking the terms


@compiled
def _stack_terms(shape: Array, terms: Terms) -> Stack:
    given, columns, weights, ranks, places = borrowed(terms)
    count, order = ranks.shape
    first_rows, starts = np.zeros((count + 1, order), np.int64), terms.starts[:, 0]
    for term in range(count):
        for mode in range(order):
            first_rows[term + 1, mode] = first_rows[term, mode] + ranks[term, mode]

    modes = []
    owners = []
    bounds, sizes = np.empty(order, np.int64), np.zeros(order, np.int64)
    for mode, size in enumerate(shape):
        height = first_rows[count, mode]
        bounds[mode] = min(height, size)
        owner = new_factorisation(height, size, min(bounds[mode], _MOST_VECTORS), given.dtype)
        owners.append(owner)
        modes.append(borrowed(owner))

    cores, magnitudes = buffer(starts[count], given.dtype), np.empty(starts[count])
    reach = 0.0  # how far a term's other parts could magnify one that vanished
    for term, weight in enumerate(weights):
        start, stop = places[term, 0], places[term + 1, 0]
        own_reach = magnification(abs(weight)) * magnification(length(given[start:stop]))
        # The outer product of the columns' lengths, built up from the last mode.
        lengths, end = magnitudes[start:], places[term + 1, 1]
        lengths[0], filled = 1.0, np.int64(1)
        for mode in range(order - 1, -1, -1):
            rank, first = ranks[term, mode], first_rows[term, mode]
            factor = columns[end - rank * shape[mode] : end]
            longest = _read_factor(factor, rank, modes[mode], first, lengths, filled)
            own_reach *= magnification(longest)
            end, filled = end - len(factor), filled * rank
        for at in range(filled):
            cores[start + at] = weight * lengths[at] * given[start + at]
        reach += own_reach

    scale = length(cores)
    if not TRUSTED * reach <= scale < _LARGEST:
        scale = math.nan
    if scale > 0:
        scale_into(cores, 1 / scale, cores)
        for at in range(len(cores)):
            magnitudes[at] = loops.squared(cores[at])
        for mode in range(order):
            _weigh_columns(magnitudes, starts, ranks, mode, modes[mode].importance)
    return Stack(modes, owners, shape, bounds, sizes, terms.ranks, first_rows, cores, starts, scale)


@compiled
def _read_factor(
    columns: Array, rank: int, state: Factorisation, first: int, lengths: Array, filled: int
) -> float:
    """Stack a factor's columns at length 1 from row `first`, and return the longest's length.

    ``lengths[:filled]`` becomes its Kronecker product with the columns' lengths, from the left.
    """
    (lengths,) = borrowed((lengths,))
    size, longest = len(columns) // rank, 0.0
    for column in range(rank - 1, -1, -1):
        given = columns[column * size : (column + 1) * size]
        own = length(given)
        longest = max(longest, own)
        state.lengths[first + column] = 1.0 if own > _VANISHING else 0.0
        scale_into(state.rows[first + column], 1 / own if own > _VANISHING else 0.0, given)
        scale_into(lengths[column * filled :], own, lengths[:filled])
    return longest


@compiled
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


# Finding the bases


@compiled
def _grow_bases(stack: Stack, allowed: float, room: int) -> float:
    """Grow the bases until they provably miss at most `allowed`, roundoff aside.

    Returns the bound that was reached, or NaN if the core would have over `room` entries.
    Small bases grow to roundoff, or nearly, all the same: a time step may turn a factor by less
    than the tolerance, and cutting that away in every step would freeze the solution.

    A column's residual multiplies a slice of at most m core entries, each with unit columns in
    the other modes. So it adds at most √m times its share of the loss. What different modes
    miss is orthogonal, and adds in squares.
    """
    order, largest = len(stack.sizes), 1
    for term in range(len(stack.ranks)):
        largest = max(largest, stack.starts[term + 1] - stack.starts[term])
    margin = math.sqrt(largest)
    cheap = min(math.ceil(_CHEAP_CORE ** (1 / order)), _CHEAP_VECTORS)
    # The terms have a joint norm of 1, so a loss of EPS is their own roundoff.
    rough_loss = max(allowed / (margin * math.sqrt(order)), EPS)
    fine_loss = max(_FINE * min(rough_loss, 1.0), EPS)

    entries, missed = 1, 0.0
    for mode, state in enumerate(stack.modes):
        most = _most_vectors(stack.bounds[mode:], room // entries)
        if most < stack.sizes[mode]:  # On a second try, earlier modes have taken its room.
            return math.nan
        ample = cheap
        if stack.bounds[mode] <= NARROW:
            for term in range(len(stack.ranks)):
                ample = max(ample, _TIME_STEP_ROOM * stack.ranks[term, mode])
        goal = Goal(
            loss=EPS if stack.bounds[mode] <= _CHEAP_VECTORS else fine_loss,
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
    return missed if _can_project(stack.ranks, stack.shape, stack.sizes, room) else math.nan


@compiled
def _most_vectors(bounds: Array, room: int) -> int:
    """Return the largest basis for the first of these modes that leaves the others as much.

    Modes tend to be alike, so a sum that will not fit is then declined after little work.
    """
    size = min(bounds[0], _MOST_VECTORS)
    while size > 0:
        entries = float(size)
        for bound in bounds[1:]:
            entries *= min(bound, size)
        if entries <= room:
            break
        size -= 1
    return size


@compiled
def _likely_missed(stack: Stack) -> float:
    """Estimate what the bases miss, as if the columns' residuals were unrelated."""
    square = 0.0
    for mode, state in enumerate(stack.modes):
        for row in range(stack.sizes[mode], len(state.rows)):
            square += (state.importance[state.origins[row]] * state.lengths[row]) ** 2
    return math.sqrt(square)


# Projecting the terms


@compiled
def _can_project(ranks: Array, shape: Array, sizes: Array, room: int) -> bool:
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
            if ranks[term, mode] ** 2 > room:  # the Gram matrix of `_term_norm`
                return False
    return expanded <= _EXPANDED + _EXPANDED_PER_ENTRY * columns


@compiled
def _project(stack: Stack) -> Array:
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

    first = 0  # the first term of the current group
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
def _term_norm(stack: Stack, term: int) -> float:
    """Return the norm of one term, from the Gram matrices of its columns' coordinates."""
    core = stack.cores[stack.starts[term] : stack.starts[term + 1]]
    tensor = core
    for mode, state in enumerate(stack.modes):
        rank, columns = stack.ranks[term, mode], state.coordinates[stack.first_rows[term, mode] :]
        gram, out = loops.padded_matrix(rank, rank, core.dtype), buffer(len(core), core.dtype)
        for row in range(rank):
            loops.conjugate_dots(columns[row], columns, rank, gram[row])
        contract(tensor, gram, rank, out)
        tensor = out
    return math.sqrt(abs(loops.dot(core, tensor).real))
