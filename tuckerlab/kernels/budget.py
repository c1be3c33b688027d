"""How one sum's error budget is spent, in plain arithmetic that the compiled kernel shares."""

import math
from typing import NamedTuple

from .multilinear import EPS

# A computed sum is noise below this share of Σ |w_i|·‖X_i‖: a few operations on each entry.
NOISE = 4 * EPS
# Rounding to roundoff loses at most this share of the terms' norms.
ROUNDING_NOISE = 4 * NOISE
# The most of the budget that the bases may miss. Truncation may then use √(1 − 0.8²) = 0.6 of it,
# so that ranks never exceed those at half the tolerance.
MOST_MISSED = 0.8
# Roundoff may take half of the budget. Beyond that, the tolerance is out of reach.
_LEAST_BUDGET_OVER_NOISE = 2
# In that case cut at this multiple of the noise, since terms bring roundoff from earlier steps.
_FLOOR_OVER_NOISE = 3
# The typical roundoff of projection and ST-HOSVD, relative to the sum.
_ROUNDOFF_OF_THE_CORE = 8 * EPS
# Rounding to single precision typically costs a third of its bound.
TYPICAL_STORAGE = 1 / 3
# Where `max_rank` or roundoff rules the tolerance out, conserving may grow the error this much.
GROWTH = 1.25
_LEAST_POSITIVE = math.ulp(0.0)


class Allowance(NamedTuple):
    """What ST-HOSVD may do to a core."""

    cut: float  # the norm that it may discard
    is_noise: bool  # the whole core is roundoff, and the result is zero
    out_of_reach: bool  # roundoff leaves too little of the budget


def allowance(
    norm: float, budget: float, noise: float, storage: float, missed_bound: float
) -> Allowance:
    """Return what is left of `budget` for truncating a core of this `norm`.

    The `noise` of the terms and the `storage` error of a single-precision result come off the
    budget in full. What the bases miss is orthogonal to any cut, so it comes off in squares.
    A `missed_bound` above `MOST_MISSED` of the budget counts as that much; the caller must warn.
    """
    usable = max(budget - noise - storage, _LEAST_POSITIVE)
    missed = min(missed_bound, MOST_MISSED * budget)
    left = usable * math.sqrt(1 - (min(missed, usable) / usable) ** 2)
    out_of_reach = budget < _LEAST_BUDGET_OVER_NOISE * (noise + storage) or missed > usable
    floor = _FLOOR_OVER_NOISE * noise if out_of_reach else min(noise, left)
    return Allowance(max(left, floor), norm <= floor, out_of_reach)


def usable_budget(budget: float, roundoff: float) -> float:
    """Return what `roundoff` leaves of a budget; half of it if the tolerance is out of reach."""
    return max(budget - roundoff, budget / _LEAST_BUDGET_OVER_NOISE)


def estimated_error(
    norm: float, discarded: float, missed: float, spread: float, storage: float
) -> float:
    """Return the likely relative error; `spread` is the root sum square of ``|w_i|·‖X_i‖``."""
    roundoff = EPS * spread + _ROUNDOFF_OF_THE_CORE * norm + TYPICAL_STORAGE * storage
    return math.hypot(math.hypot(discarded, missed), roundoff) / math.hypot(norm, missed)


def leak_roundoff(norm: float, storage: float) -> float:
    """Return the roundoff of finding what a rounding has lost of an inner product, and of storing.

    That and the sum's `norm` are in units of the terms' sizes.
    """
    return EPS + (NOISE + TYPICAL_STORAGE * storage) * norm
