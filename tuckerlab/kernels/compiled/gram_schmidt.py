"""Pivoted Gram-Schmidt that stops once the rest is unimportant."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..multilinear import Array
from .loops import (
    borrowing,
    buffer,
    compiled,
    conjugate_dots,
    dots,
    inlined,
    length,
    padded_matrix,
    scale_into,
    subtract_combination,
    subtract_multiples,
    swap,
)

# A vector that keeps this share of its length is orthogonal to roundoff (Daniel, Gragg, Kaufman
# and Stewart, 1976).
KEPT_LENGTH = 0.7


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
    origins = np.empty(count, np.int64)
    for row in range(count):
        origins[row] = row
    return Factorisation(
        padded_matrix(count, size, dtype),
        np.empty(count),
        origins,
        np.empty(count),
        padded_matrix(count, most, dtype),
        buffer(count, dtype),
    )


class Goal(NamedTuple):
    """When a basis is large enough, by its *loss*: ``Σ importance · residual length``."""

    loss: float  # always enough
    ample: int  # from this many vectors on ...
    rough_loss: float  # ... this is enough too
    most: int  # vectors, whatever the loss
    roundoff: float  # residuals up to this length count as zero
    # Without this the rows may drift from orthogonality, but the coordinates are still those of
    # an exact factorisation of nearly the same vectors (Björck and Paige, 1992).
    orthonormal: bool


@borrowing
def factorise(state: Factorisation, size: int, goal: Goal) -> tuple[int, float]:
    """Grow a basis of `size` vectors until it meets the `goal`; return its size and its loss."""
    while True:
        pivot, loss = _most_important(state, size, goal.roundoff)
        if size == goal.most or loss <= (goal.loss if size < goal.ample else goal.rough_loss):
            return size, loss
        swap(state.rows[size], state.rows[pivot])
        state.lengths[size], state.lengths[pivot] = state.lengths[pivot], state.lengths[size]
        state.origins[size], state.origins[pivot] = state.origins[pivot], state.origins[size]
        before = state.lengths[size]
        if goal.orthonormal and before < KEPT_LENGTH:  # vectors start at length 1
            _orthogonalise_again(state, size)
            if state.lengths[size] < KEPT_LENGTH * before:  # it was mostly roundoff
                continue
        _accept(state, size)
        size += 1


@borrowing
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
    conjugate_dots(vector, basis, size, amounts)
    for row in range(size):
        state.coordinates[state.origins[size], row] += amounts[row]
    subtract_combination(vector, amounts, basis)
    state.lengths[size] = length(vector)


@inlined
def _accept(state: Factorisation, size: int) -> None:
    """Make ``rows[size]`` a basis vector, and take it out of the later rows."""
    vector, later = state.rows[size], state.rows[size + 1 :]
    scale_into(vector, 1 / state.lengths[size], vector)
    state.coordinates[state.origins[size], size] = state.lengths[size]
    dots(vector, later, len(later), state.amounts)
    subtract_multiples(later, state.amounts, vector, state.lengths[size + 1 :])
    for row in range(len(later)):
        state.coordinates[state.origins[size + 1 + row], size] = state.amounts[row]
