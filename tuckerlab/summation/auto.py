"""``method="auto"``: `direct` or `adaptive`, whichever is faster."""

from __future__ import annotations

import math
from contextlib import suppress

from .adaptive import IncompressibleError, adaptive_sum
from .deterministic import direct_sum
from .job import Job, Rounded
from .probes import probe_count
from .stacked import StackedTerms


def auto_sum(terms: StackedTerms, job: Job) -> Rounded:
    """Choose a method from the sizes, and run it.

    Sizes cannot tell how well a sum compresses. So `direct` runs where its worst case, a sum
    that does not compress, costs no more than a few rounds of sketching. It also takes over if
    the first sketch finds that worst case, in which a sketch only adds work.
    """
    bounds = terms.rank_bounds.max(axis=0).tolist()
    order, core = len(bounds), math.prod(bounds)
    worst_case = core * sum(bounds) + sum(
        2 * n * rows * bound for n, rows, bound in zip(terms.shape, terms.stacked_ranks, bounds)
    )
    columns = 16 + probe_count(order)
    sketching = (3 * columns * terms.entries + 2e6 * order) / terms.count
    room = min(2**30, math.inf if job.max_bytes is None else job.max_bytes / 3)
    fits = terms.count * core * terms.dtype.itemsize <= room
    if worst_case > 3 * sketching or not fits:
        with suppress(IncompressibleError):
            return adaptive_sum(terms, job, give_up=fits and job.max_rank is None)
    return direct_sum(terms, job)
