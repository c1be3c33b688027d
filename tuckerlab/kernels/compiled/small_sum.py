"""The whole of a small sum: bases, projection and ST-HOSVD, on one thread.

A sum that is too large, or whose numbers are out of range, is *declined*. The NumPy methods then
round it, or say what is wrong with it.
"""

from __future__ import annotations

import math

import numpy as np
from numba.extending import register_jitable

from ..budget import NOISE, allowance, estimated_error
from ..multilinear import Array
from . import Settings
from .bases import grow_bases, likely_missed
from .hosvd import truncate_mode
from .loops import buffer, compiled, inlined, length, scale_into
from .machine import nanoseconds
from .projection import project, term_norm
from .stack import Stack, packed, stacked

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
    terms, outcomes, start = packed(cores, columns, sizes), [], 0
    settings = Settings(max_rank, tol, atol, storage, room, may_cut, norm_only)
    for end in ends:
        started = nanoseconds()
        stack = stacked(terms, picks[start:end], weights[start:end])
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
