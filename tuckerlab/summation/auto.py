"""``method="auto"``: `direct` or `adaptive`, whichever is faster."""

from __future__ import annotations

import math
from contextlib import suppress

from .._resources import TooLargeError
from .adaptive import IncompressibleError, adaptive_sum
from .deterministic import direct_sum, numerical_ranges
from .job import Job, Rounded
from .probes import probe_count
from .stacked import StackedTerms

_NARROW = 64  # up to this rank, a pivoted QR of the factors costs no more than a sketch


def auto_sum(terms: StackedTerms, job: Job) -> Rounded:
    """Choose a method from the sizes, and run it.

    `direct` wins where the stacked factors are narrow and their numerical ranks give a small
    core. It also takes over if the first sketch finds a sum that does not compress, since a
    sketch then only adds work.
    """
    order, room = len(terms.shape), min(2**30, (job.max_bytes or math.inf) / 3)
    # About three rounds of sketching, in flops per sum; the constant is Python's overhead.
    sketching = 9 * (16 + probe_count(order)) * terms.entries + 6e6 * order

    def fits(sizes: list[int]) -> bool:
        return terms.count * math.prod(sizes) * terms.dtype.itemsize <= room

    sizes, bases = terms.rank_bounds.max(axis=0).tolist(), None
    if max(sizes) <= _NARROW:
        with job.stage("bases"):
            bases = numerical_ranges(terms)
        sizes = [basis.shape[1] for basis in bases]
    if bases is None or not fits(sizes) or terms.count * math.prod(sizes) * sum(sizes) > sketching:
        with suppress(IncompressibleError):
            return adaptive_sum(terms, job, give_up=fits(sizes) and job.max_rank is None)
    with suppress(TooLargeError):
        return direct_sum(terms, job, bases)
    return adaptive_sum(terms, job)  # whose core may be smaller
