"""The error of a rounded sum at a bounded cost: exact where that is cheap, and estimated beyond."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from tuckerlab._support.memory import TooLargeError
from tuckerlab.kernels.multilinear import frobenius
from tuckerlab.rounding import relative_error
from tuckerlab.summation.deterministic import numerical_ranges
from tuckerlab.summation.stacked import StackedTerms
from tuckerlab.summation.terms import Sum
from tuckerlab.tucker import Tucker, TuckerSum, expression_of

LARGEST_CORE = 2**24  # entries; the exact error on such a core takes about a second
PROBES = 256
_SEED = 2**40  # differs from the methods' seeds, so the probes are independent of their sketches


class CheckedError(NamedTuple):
    """A relative error, and whether it is only an estimate."""

    value: float
    is_estimate: bool


def check_error(
    terms: Sequence[Tucker], z: Tucker, largest_core: float = LARGEST_CORE
) -> CheckedError:
    """Return `relative_error`, or an estimate if that needs a core of over `largest_core` entries.

    The estimate applies `PROBES` random Khatri-Rao probes to the difference, along every mode.
    Its square is unbiased, and its spread grows with the order.
    """
    difference = StackedTerms([Sum(*expression_of(TuckerSum(terms) - z))])
    bases = numerical_ranges(difference, largest_core)
    if math.prod(basis.shape[1] for basis in bases) <= largest_core:
        with suppress(TooLargeError):
            return CheckedError(relative_error(terms, z), is_estimate=False)
    sketches = difference.sketch(_SEED, PROBES)
    error = math.hypot(*map(frobenius, sketches)) / math.sqrt(PROBES * len(sketches))
    # What rounding leaves out is orthogonal to the result, so together they give the sum's norm.
    norm = math.hypot(z.norm(), error)
    return CheckedError(error / norm if norm else 0.0, is_estimate=True)
