"""A sum of exponentials that approximates 1/x to a relative tolerance.

It is the trapezoidal rule for ``1/x = ∫ exp(s − x eˢ) ds``, whose relative error is the same for
every x (Beylkin and Monzón, "Approximation by exponential sums revisited", 2010). The rule has
infinitely many terms. Those that decay fastest are dropped, and those that hardly decay on the
interval are replaced by a few, through Gaussian quadrature.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._support import Array
from .multilinear import EPS

# The shares of the tolerance for the three errors; what is left covers their later series terms.
_STEP_SHARE, _DROPPED_SHARE, _MERGED_SHARE = 0.8, 0.08, 0.08
_SLOW = 4.0  # a term hardly decays if its rate times the largest x is at most this
_FIXED_POINT_STEPS = 20  # each gains at least a factor of 3


class Exponentials(NamedTuple):
    """The function ``Σ weights[j] · exp(−rates[j] · x)``."""

    weights: Array
    rates: Array


def reciprocal_as_exponentials(largest: float, tol: float) -> Exponentials:
    """Return positive weights and rates whose sum is within ``tol / x`` of 1/x on [1, largest].

    >>> weights, rates = reciprocal_as_exponentials(1e4, 1e-3)
    >>> len(rates), round(float(weights @ np.exp(-50 * rates)), 3)
    (13, 0.02)
    """
    step = _step(_STEP_SHARE * tol)
    first_dropped = _first_dropped_rate(step, _DROPPED_SHARE * tol)
    count = math.ceil(math.log(first_dropped * largest / EPS) / step)  # the rest is below roundoff
    rates = first_dropped * np.exp(-step * np.arange(1, count + 1))
    is_slow = rates * largest <= _SLOW
    fast, slow = (Exponentials(step * own, own) for own in (rates[~is_slow], rates[is_slow]))
    merged = _merge(slow, largest, _MERGED_SHARE * tol)
    return Exponentials(*map(np.concatenate, zip(fast, merged)))


def _step(error: float) -> float:
    """Solve ``2 |Γ(1 + iy)| = error`` for y = 2π / step, with |Γ(1 + iy)|² ≈ 2πy exp(−πy)."""
    y = 1.0
    for _ in range(_FIXED_POINT_STEPS):
        y = math.log(8 * math.pi * y / error**2) / math.pi
    return 2 * math.pi / y


def _first_dropped_rate(step: float, error: float) -> float:
    """Solve ``step · t · exp(−t) = error``: that term is largest, relative to 1/x, at x = 1."""
    rate = 1.0
    for _ in range(_FIXED_POINT_STEPS):
        rate = math.log(step * rate / error)
    return rate


def _merge(slow: Exponentials, largest: float, error: float) -> Exponentials:
    """Return the Gauss rule for the measure that has the weights at the rates (Golub, Welsch)."""
    mass, reach = slow.weights.sum(), slow.rates.max() * largest

    def bound(points: int) -> float:
        return 4 * mass * largest * (reach / 4) ** (2 * points) / math.factorial(2 * points)

    count = next(points for points in itertools.count(1) if bound(points) <= error)
    # Householder's reduction of this arrowhead is the Lanczos process, and is stable.
    arrowhead = np.diag([0, *slow.rates * largest])
    arrowhead[0, 1:] = arrowhead[1:, 0] = np.sqrt(slow.weights / mass)
    jacobi = scipy.linalg.hessenberg(arrowhead)[1 : count + 1, 1 : count + 1]
    nodes, vectors = np.linalg.eigh(jacobi)
    return Exponentials(mass * vectors[0] ** 2, nodes / largest)
