"""Hard expressions, whose operands span many orders of magnitude in different places.

A family returns a formula that takes tensors and arrays alike, and its operands. The last operand
is a weight, which is huge where the others are tiny. All are positive, so dense NumPy is right to
roundoff in every entry.
"""

import numpy as np

from tuckerlab import Tucker, TuckerSum


def gaussian(n, centres, width=8):
    return np.exp(-((np.linspace(-width, width, n)[:, None] - centres) ** 2) / 2)


def bumps(rng, n, count):
    return TuckerSum(
        [Tucker.outer(gaussian(n, 0.4 * rng.standard_normal(3)).T) for _ in range(count)]
    )


def near_gaussian(rng, n, rank):
    factors = [gaussian(n, 0.4 * rng.standard_normal(rank)) for _ in range(3)]
    return Tucker(rng.random((rank,) * 3), factors)


def over_maxwellian(n, power=1):
    return Tucker.outer([gaussian(n, 0)[:, 0] ** -power] * 3)


def layer(rng, n, rank, side):
    """Return a tensor that falls by 30 digits or so away from one corner."""
    distance = np.linspace(0, 1, n)[::side, None]
    factors = [np.exp(-distance * rng.uniform(15, 30, rank)) for _ in range(3)]
    return Tucker(rng.random((rank,) * 3), factors)


def corners(n, rates):
    """Return a weight of rank 2 that is large in two corners, and so has no envelope of rank 1."""
    rising = np.exp(rates * np.linspace(0, 1, n))
    return Tucker.outer([rising, rising, rising[::-1]]) + Tucker.outer(
        [rising[::-1], rising, rising]
    )


def two_sided(rng, n, rank):
    wide = [gaussian(n, 0.2 * rng.standard_normal(rank)) ** -1 for _ in range(3)]
    return Tucker(rng.random((rank,) * 3), wide)


FAMILIES = {
    "square of a mixture over M": lambda rng, n, size: (
        lambda f, w: (f * f, w),
        [bumps(rng, n, 4 * size), over_maxwellian(n)],
    ),
    "cube over M squared": lambda rng, n, size: (
        lambda f, w: (f**3, w),
        [near_gaussian(rng, n, size), over_maxwellian(n, 2)],
    ),
    "fourth power over M cubed": lambda rng, n, size: (
        lambda f, w: (f**4, w),
        [near_gaussian(rng, n, size), over_maxwellian(n, 3)],
    ),
    "a weight of full rank": lambda rng, n, size: (
        lambda f, g, w: (f * g, w),
        [near_gaussian(rng, n, size), near_gaussian(rng, n, size), two_sided(rng, n, size)],
    ),
    "opposite boundary layers": lambda rng, n, size: (
        lambda f, g, w: (f * g, w * w),
        [layer(rng, n, size, 1), layer(rng, n, size, 1), layer(rng, n, size, -1)],
    ),
    "a layer under two corners": lambda rng, n, size: (
        lambda f, w: (f * f + f, w),
        [layer(rng, n, size, 1), corners(n, 25)],
    ),
    "long sums in each other's tails": lambda rng, n, size: (
        lambda f, w: (f, w),
        [bumps(rng, n, 8 * size), TuckerSum([two_sided(rng, n, 1) for _ in range(8 * size)])],
    ),
    "complex": lambda rng, n, size: (
        lambda f, w: ((1j * f + f) * f * f, w),
        [near_gaussian(rng, n, size), over_maxwellian(n, 2)],
    ),
}
