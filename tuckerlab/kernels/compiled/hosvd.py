"""One mode of ST-HOSVD: pivoted QR of the unfolding, then one-sided Jacobi on its small factor.

The pivoting leaves nearly orthogonal columns, on which Jacobi needs only a few sweeps (Drmač and
Veselić, 2008). No Gram matrix is formed, so small singular values keep their digits.
"""

from __future__ import annotations

import math

import numpy as np

from ..multilinear import EPS, Array
from .gram_schmidt import Goal, factorise, new_factorisation
from .loops import (
    borrowing,
    buffer,
    compiled,
    contract,
    inlined,
    length,
    padded_dot,
    padded_matrix,
    rotate,
    scale_into,
    squared,
    swap,
)

# The QR may leave this share of what a mode may discard. It counts as discarded, and it moves the
# singular values and vectors only by its square.
_LEFT_BY_QR = 0.1
_ORTHOGONAL = 4 * EPS  # a smaller cosine is the roundoff of its own dot product
# A rotation spoils another pair by its angle times a cosine. If all are below this, that is EPS.
_SETTLED = math.sqrt(EPS)
_MOST_SWEEPS = 100  # ten are plenty; this only rules out an endless loop


@compiled
def truncate_mode(
    core: Array, basis: Array, size: int, allowed: float, limit: int, factor: Array
) -> tuple[Array, int, float]:
    """Cut the first mode of a flat, non-zero core by at most `allowed`, or to `limit`.

    `basis` holds that mode's padded vectors of `size` entries, and `factor` gets the new ones.
    Returns the new core, whose cut mode comes last, the rank, and the norm that was discarded.
    """
    height = len(basis)
    left, values, beyond = _left_singular(core, height, allowed)
    rank, discarded = len(values), beyond
    while rank > 1 and (rank > limit or math.hypot(discarded, values[rank - 1]) <= allowed):
        rank -= 1
        discarded = math.hypot(discarded, values[rank])

    kept, conjugate = buffer(height * rank, core.dtype), padded_matrix(height, rank, core.dtype)
    for column in range(rank):
        scale = 1 / values[column]
        for row in range(height):
            kept[row * rank + column] = scale * left[column, row]
            conjugate[row, column] = scale * left[column, row].conjugate()
    contract(kept, basis, size, factor)
    smaller = buffer(len(core) // height * rank, core.dtype)
    contract(core, conjugate, rank, smaller)
    return smaller, rank, discarded


@inlined
def _left_singular(core: Array, height: int, allowed: float) -> tuple[Array, Array, float]:
    """Return the left singular vectors times their values, the values, and the norm left out."""
    width = len(core) // height
    most = min(height, width)
    state = new_factorisation(height, width, most, core.dtype)
    for row in range(height):
        scale_into(state.rows[row], 1.0, core[row * width : (row + 1) * width])
        state.lengths[row] = length(state.rows[row])
        state.importance[row] = 1.0
    norm = length(state.lengths)
    negligible = _LEFT_BY_QR * min(allowed, norm)
    goal = Goal(
        loss=negligible,
        ample=most,
        rough_loss=negligible,
        most=most,
        roundoff=0.0,
        orthonormal=False,
    )
    count, _ = factorise(state, np.int64(0), goal)

    left = padded_matrix(count, height, core.dtype)
    for column in range(count):
        for row in range(height):
            left[column, row] = state.coordinates[row, column]
    values = np.empty(count)
    _orthogonalise(left, values, state.importance, state.amounts)
    for place in range(count):
        values[place] = length(left[place])
    _sort(left, values)
    return left, values, length(state.lengths[count:])


@borrowing
def _orthogonalise(vectors: Array, squares: Array, cosines: Array, sines: Array) -> None:
    """Rotate pairs of padded vectors until all are orthogonal. The rest is work space."""
    count = len(vectors)
    for _ in range(_MOST_SWEEPS):
        for row in range(count):
            squares[row] = padded_dot(vectors[row], vectors[row]).real
        settled = True
        # Pairs with one sum of indices share no vector, so the processor can overlap them.
        for index_sum in range(1, 2 * count - 2):
            pairs = range(max(0, index_sum - count + 1), (index_sum + 1) // 2)
            for p in pairs:
                sines[p] = padded_dot(vectors[p], vectors[index_sum - p])
            for p in pairs:
                q = index_sum - p
                square, product = squared(sines[p]), squares[p] * squares[q]
                if square <= _ORTHOGONAL**2 * product:
                    sines[p] = 0
                    continue
                gap = squares[q] - squares[p]
                settled &= square <= _SETTLED**2 * min(product, gap * gap)
                # The smaller of the two angles that make the pair orthogonal.
                radius = math.sqrt(gap * gap + 4 * square)
                side = radius + abs(gap)
                inverse = math.copysign(1 / math.sqrt(2 * radius * side), gap)
                cosines[p], sines[p] = side * abs(inverse), 2 * inverse * sines[p]
                shift = math.copysign(4 * square * radius * inverse * inverse, gap)
                squares[p] -= shift
                squares[q] += shift
            for p in pairs:
                if sines[p] != 0:
                    rotate(vectors[p], vectors[index_sum - p], cosines[p], sines[p])
        if settled:
            return
    raise np.linalg.LinAlgError("Jacobi's SVD did not converge; use method='adaptive'")


@borrowing
def _sort(vectors: Array, values: Array) -> None:
    """Put the longest vectors first; they are nearly in order."""
    for end in range(1, len(values)):
        at = end
        while at > 0 and values[at - 1] < values[at]:
            values[at - 1], values[at] = values[at], values[at - 1]
            swap(vectors[at - 1], vectors[at])
            at -= 1
