"""The error of a rounded sum at a bounded cost: exact where that is cheap, and estimated beyond."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from tuckerlab import TooLargeError, Tucker, TuckerSum, relative_error
from tuckerlab.summation.deterministic import numerical_ranges
from tuckerlab.summation.stacked import StackedTerms
from tuckerlab.summation.terms import Flat

LARGEST_CORE = 2**24  # entries; the exact error on such a core takes about a second
PROBES = 1024
_STANDARD_ERRORS = 8  # in the margin of an estimate; at order 8, six are too few
_ROUNDOFF = 4 * float(np.finfo(float).eps)  # of a term, in the comparison
_SEED = 2**40  # differs from the methods' seeds, so the probes are independent of their sketches


class CheckedError(NamedTuple):
    """A relative error, the range that the true one lies in, and whether it is an estimate."""

    error: float
    error_low: float
    error_high: float
    error_is_estimate: bool


def check_error(
    terms: Sequence[Tucker], z: Tucker, largest_core: float = LARGEST_CORE
) -> CheckedError:
    """Return `relative_error`, or an estimate if that needs a core of over `largest_core` entries.

    The range allows for the roundoff of the terms, and for the spread of an estimate.
    """
    difference = StackedTerms([Flat.of(TuckerSum(terms) - z)])
    bases, norm = numerical_ranges(difference, largest_core), z.norm()
    roundoff = _ROUNDOFF * float(difference.term_norms.sum()) / norm if norm else 0.0
    if math.prod(basis.shape[1] for basis in bases) <= largest_core:
        with suppress(TooLargeError):
            error = relative_error(terms, z)
            return CheckedError(error, max(0, error - roundoff), error + roundoff, False)
    distance, margin = _estimate_norm(difference)
    # What rounding leaves out is orthogonal to the result, so together they give the sum's norm.
    error = distance / math.hypot(norm, distance) if distance else 0.0
    return CheckedError(error, max(0, error / margin - roundoff), error * margin + roundoff, True)


def _estimate_norm(terms: StackedTerms) -> tuple[float, float]:
    """Estimate a sum's norm by Khatri-Rao probes, and return it with the factor it may be off by.

    Each probe gives an unbiased sample of the squared norm. The samples are skewed, more so at a
    high order, so the margin is taken on a logarithmic scale.
    """
    sketches = terms.sketch(_SEED, PROBES)
    samples = np.mean([np.linalg.norm(sketch[0], axis=1) ** 2 for sketch in sketches], axis=0)
    mean, standard_error = samples.mean(), samples.std() / math.sqrt(PROBES)
    if not mean:
        return 0.0, 1.0
    return math.sqrt(mean), math.exp(_STANDARD_ERRORS * standard_error / mean / 2)
