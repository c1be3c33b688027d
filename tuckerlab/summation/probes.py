"""How far a few Khatri-Rao probes can underestimate a residual.

A probe of a residual R is ``Z = ‖R (ω_1 ⊗ ... ⊗ ω_q)‖² / ‖R‖²`` with independent standard
Gaussian ω. Conditioning on one ω at a time and applying Jensen's inequality shows that
``E exp(−λZ)`` is largest when R has rank 1, where Z is a product of q independent χ²₁ variables.
Chernoff's bound for that product therefore holds for every R, real or complex.
"""

import math
from functools import cache

import numpy as np

from .._support import Array

FAILURE_PROBABILITY = 1e-6


def probe_count(order: int, first: bool = False) -> int:
    """Return the usual number of probes: more at high order, where their tails are heavier.

    The `first` test takes fewer. A sum that passes it has exact low rank or decays fast, and
    then a wide margin costs little.
    """
    count = max(16, 8 * (order - 2))
    return count // 3 + 1 if first else count


@cache
def safety_margin(order: int, probes: int, test: int) -> float:
    """Return m such that the residual exceeds m times the probes' RMS only by rare chance.

    The chance for a mode's `test`-th test is ``FAILURE_PROBABILITY / (N test (test + 1))``.
    Over all modes and any number of tests, these add up to `FAILURE_PROBABILITY`.

    >>> [round(safety_margin(order, probe_count(order), 1)) for order in (2, 3, 4, 8)]
    [4, 11, 25, 56]
    """
    if order == 1:  # the sketch of a vector is the vector
        return 1.0
    chance = FAILURE_PROBABILITY / (order * test * (test + 1))
    rates, log_transform = _laplace_transform(order - 1)
    # P(mean Z <= x) <= exp(λ x t) (E exp(−λZ))^t for every λ; solve for x, take the best λ.
    return 1 / math.sqrt(((math.log(chance) / probes - log_transform) / rates).max())


@cache
def _laplace_transform(factors: int) -> tuple[Array, Array]:
    """Return rates λ and ``log E exp(−λZ)``, for Z a product of `factors` χ²₁ variables."""
    step = 0.25
    grid = np.arange(-60, 5, step)
    density = step * np.exp((grid - np.exp(grid)) / 2) / math.sqrt(2 * math.pi)  # of log χ²₁
    weights = np.ones(1)
    for _ in range(factors - 1):
        weights = np.convolve(weights, density)
    others = np.exp(np.minimum((factors - 1) * grid[0] + step * np.arange(len(weights)), 300))
    rates = np.exp(np.arange(-3, 25 + 2 * factors, step))
    # The last factor is integrated exactly: E exp(−λχ²₁) = (1 + 2λ)^(−1/2).
    return rates, np.log((1 + 2 * np.outer(rates, others)) ** -0.5 @ weights)
