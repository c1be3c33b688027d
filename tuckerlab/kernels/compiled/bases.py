"""The bases of a small sum: to roundoff where that is cheap, else to a share of the tolerance.

Roundoff is preferred because a time step may turn a factor by less than the tolerance, and
cutting that away in every step would freeze the solution.
"""

from __future__ import annotations

import math

from ..multilinear import EPS, Array
from . import NARROW
from .gram_schmidt import Goal, factorise
from .loops import borrowing, compiled
from .projection import can_project
from .stack import MOST_VECTORS, Stack

_COLUMN_ROUNDOFF = 8 * EPS  # what Gram-Schmidt leaves of a unit column that lies in the span
# Bases up to these sizes cost about 0.1 ms, so they are never cut.
_CHEAP_CORE, _CHEAP_VECTORS = 2**12, 32
# Nor is a basis with room for the widest term and three images of it, as a time step has them.
# That holds where the stack is narrow: past that the alternative is a sketch, which cuts too.
_IMAGES = 4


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
