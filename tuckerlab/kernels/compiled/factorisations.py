"""Pivoted Gram-Schmidt that stops once the rest is unimportant, and a truncated SVD built on it.

The SVD is one-sided Jacobi on the small factor of that QR. Pivoting leaves nearly orthogonal
columns, on which Jacobi needs only a few sweeps (Drmač and Veselić, 2008). No Gram matrix is
formed, so small singular values keep their digits.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._support import Array
from ..multilinear import EPS
from . import loops
from .loops import buffer, compiled, contract, inlined, length, padded_matrix, scale_into, swap
from .simd import borrowed

# A vector that keeps this share of its length is orthogonal to roundoff (Daniel, Gragg, Kaufman
# and Stewart, 1976).
_KEPT_LENGTH = 0.7

# The QR may leave this share of what a mode may discard. It counts as discarded, and it moves the
# singular values and vectors only by its square.
_LEFT_BY_QR = 0.1
_ORTHOGONAL = 4 * EPS  # A smaller cosine is the roundoff of its own dot product.
# A rotation spoils another pair by its angle times a cosine. If all are below this, that is EPS.
_SETTLED = math.sqrt(EPS)
_MOST_SWEEPS = 100  # Ten are plenty; this only rules out an endless loop.


class Factorisation(NamedTuple):
    """Vectors on their way to a basis. With `size` basis vectors so far, vector j equals

    ``coordinates[j, :size] @ rows[:size]``, plus its residual if that is among ``rows[size:]``.
    """

    rows: Array  # padded: the basis, then the residuals
    lengths: Array  # of each residual
    origins: Array  # the vector that each row came from
    importance: Array  # per vector, the error that a residual of length 1 would cause
    coordinates: Array  # padded; per vector
    amounts: Array  # work space


@compiled
def new_factorisation(count: int, size: int, most: int, dtype: Any) -> Factorisation:
    """Make room for `count` vectors of `size` entries, and for a basis of at `most` of them."""
    rows, coordinates = padded_matrix(count, size, dtype), padded_matrix(count, most, dtype)
    lengths, origins, importance = np.empty(count), np.empty(count, np.int64), np.empty(count)
    for row in range(count):
        origins[row] = row
    return Factorisation(rows, lengths, origins, importance, coordinates, np.empty(count, dtype))


class Goal(NamedTuple):
    """When a basis is large enough, by its *loss*: ``Σ importance · residual length``."""

    loss: float  # This loss always ends the search.
    ample: int  # A basis of this many vectors may stop at `rough_loss` instead.
    rough_loss: float
    most: int  # The basis never gets more vectors, whatever the loss.
    roundoff: float  # Residuals up to this length count as zero.
    # Without this the rows may drift from orthogonality, but the coordinates are still those of
    # an exact factorisation of nearly the same vectors (Björck and Paige, 1992).
    orthonormal: bool


@compiled
def factorise(state: Factorisation, size: int, goal: Goal) -> tuple[int, float]:
    """Grow a basis of `size` vectors until it meets the `goal`; return its size and its loss."""
    state = borrowed(state)
    while True:
        pivot, loss = _most_important(state, size, goal.roundoff)
        if size == goal.most or loss <= (goal.loss if size < goal.ample else goal.rough_loss):
            return size, loss
        swap(state.rows[size], state.rows[pivot])
        state.lengths[size], state.lengths[pivot] = state.lengths[pivot], state.lengths[size]
        state.origins[size], state.origins[pivot] = state.origins[pivot], state.origins[size]
        before = state.lengths[size]
        if goal.orthonormal and before < _KEPT_LENGTH:  # Every vector started at length 1.
            _orthogonalise_again(state, size)
            if state.lengths[size] < _KEPT_LENGTH * before:  # It was mostly roundoff.
                continue
        _accept(state, size)
        size += 1


@compiled
def _most_important(state: Factorisation, size: int, roundoff: float) -> tuple[int, float]:
    pivot, largest, total = size, 0.0, 0.0
    for row in range(size, len(state.rows)):
        residual = state.lengths[row]
        loss = state.importance[state.origins[row]] * residual if residual > roundoff else 0.0
        total += loss
        if loss > largest:
            pivot, largest = row, loss
    return pivot, total


@inlined
def _orthogonalise_again(state: Factorisation, size: int) -> None:
    vector, basis, amounts = state.rows[size], state.rows[:size], state.amounts
    loops.conjugate_dots(vector, basis, size, amounts)
    for row in range(size):
        state.coordinates[state.origins[size], row] += amounts[row]
    loops.subtract_combination(vector, amounts, basis)
    state.lengths[size] = length(vector)


@inlined
def _accept(state: Factorisation, size: int) -> None:
    """Make ``rows[size]`` a basis vector, and take it out of the later rows."""
    vector, later = state.rows[size], state.rows[size + 1 :]
    scale_into(vector, 1 / state.lengths[size], vector)
    state.coordinates[state.origins[size], size] = state.lengths[size]
    loops.dots(vector, later, len(later), state.amounts)
    loops.subtract_multiples(later, state.amounts, vector, state.lengths[size + 1 :])
    for row in range(len(later)):
        state.coordinates[state.origins[size + 1 + row], size] = state.amounts[row]


@compiled
def truncate_mode(
    core: Array, basis: Array, size: int, allowed: float, limit: int, factor: Array
) -> tuple[Array, int, float]:
    """Cut the first mode of a flat, non-zero core by at most `allowed`, or to `limit`.

    `basis` holds that mode's padded vectors of `size` entries, and `factor` gets the new ones.
    Returns the new core, whose cut mode comes last, the rank, and the norm that was discarded.
    """
    (core, factor), height = borrowed((core, factor)), len(basis)
    left, values, beyond = left_singular(core, height, allowed)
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


@compiled
def left_singular(core: Array, height: int, allowed: float) -> tuple[Array, Array, float]:
    """Return the left singular vectors times their values, the values, and the norm left out."""
    width = len(core) // height
    most = min(height, width)
    owner = new_factorisation(height, width, most, core.dtype)
    state = borrowed(owner)
    for row in range(height):
        scale_into(state.rows[row], 1.0, core[row * width : (row + 1) * width])
        state.lengths[row] = length(state.rows[row])
        state.importance[row] = 1.0
    norm = length(state.lengths)
    negligible = _LEFT_BY_QR * min(allowed, norm)
    goal = Goal(negligible, most, negligible, most, roundoff=0.0, orthonormal=False)
    count, _ = factorise(state, np.int64(0), goal)

    left = padded_matrix(count, height, core.dtype)
    for column in range(count):
        for row in range(height):
            left[column, row] = state.coordinates[row, column]
    values = np.empty(count)
    _jacobi(left, values, state.importance, state.amounts)
    for place in range(count):
        values[place] = length(left[place])
    _sort(left, values)
    return left, values, length(owner.lengths[count:])


@compiled
def _jacobi(vectors: Array, squares: Array, cosines: Array, sines: Array) -> None:
    """Rotate pairs of padded vectors until all are orthogonal. The rest is work space."""
    (vectors,), count = borrowed((vectors,)), len(vectors)
    for _ in range(_MOST_SWEEPS):
        for row in range(count):
            squares[row] = loops.padded_dot(vectors[row], vectors[row]).real
        settled = True
        # Pairs with one sum of indices share no vector, so the processor can overlap them.
        for index_sum in range(1, 2 * count - 2):
            pairs = range(max(0, index_sum - count + 1), (index_sum + 1) // 2)
            for p in pairs:
                sines[p] = loops.padded_dot(vectors[p], vectors[index_sum - p])
            for p in pairs:
                q = index_sum - p
                square, product = loops.squared(sines[p]), squares[p] * squares[q]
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
                    loops.rotate(vectors[p], vectors[index_sum - p], cosines[p], sines[p])
        if settled:
            return
    raise np.linalg.LinAlgError("Jacobi's SVD did not converge; use method='adaptive'")


@compiled
def _sort(vectors: Array, values: Array) -> None:
    """Put the longest vectors first; they are nearly in order."""
    for end in range(1, len(values)):
        at = end
        while at > 0 and values[at - 1] < values[at]:
            values[at - 1], values[at] = values[at], values[at - 1]
            swap(vectors[at - 1], vectors[at])
            at -= 1
