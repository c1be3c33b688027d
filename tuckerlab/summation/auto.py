"""``method="auto"``: `direct` or `adaptive`, whichever is faster."""

from __future__ import annotations

import math
from contextlib import suppress

from .._resources import TooLargeError
from ..kernels.compiled import NARROW
from .adaptive import IncompressibleError, adaptive_sum
from .deterministic import direct_sum, full_matrix_sum, numerical_ranges
from .finish import Rounded
from .job import WORK_COPIES, Job
from .probes import probe_count
from .stacked import StackedTerms

_LARGEST_DIRECT_CORE = 2**30  # bytes; past this, a sketch is worth trying whatever it costs
# A typical adaptive run: three rounds of three products, with 16 candidates and the probes.
_PRODUCTS, _CANDIDATES = 9, 16
_OVERHEAD_PER_MODE = 6e6  # the flops that would fit into Python's share of such a run


class OneAtATimeError(Exception):
    """The sums of a batch are better sketched, which `adaptive` does one sum at a time."""


def auto_sum(terms: StackedTerms, job: Job) -> Rounded:
    """Choose a method from the sizes, and run it.

    `direct` wins where the stacked factors are narrow and their numerical ranks give a small
    core. It also takes over if the first sketches find a sum that does not compress, since a
    sketch then only adds work.
    """
    sizes, bases = terms.rank_bounds.max(axis=0).tolist(), None
    if max(sizes) <= NARROW:
        with job.stage("bases"):
            bases = numerical_ranges(terms)
        sizes = [basis.shape[1] for basis in bases]
    entries = terms.count * math.prod(sizes)
    room = min(_LARGEST_DIRECT_CORE, (job.options.max_bytes or math.inf) / WORK_COPIES)
    fits = entries * terms.dtype.itemsize <= room
    if bases is None or not fits or entries * sum(sizes) > _sketching_flops(terms):
        try:
            return _sketch(terms, job, give_up=fits and job.max_rank is None)
        except IncompressibleError:
            if len(sizes) == 2 and bases is None:
                with suppress(TooLargeError):
                    return full_matrix_sum(terms, job)
    with suppress(TooLargeError):
        return direct_sum(terms, job, bases)
    return _sketch(terms, job, give_up=False)  # whose core may be smaller


def _sketching_flops(terms: StackedTerms) -> float:
    order = len(terms.shape)
    products = _PRODUCTS * (_CANDIDATES + probe_count(order)) * terms.entries
    return products + _OVERHEAD_PER_MODE * order * terms.count


def _sketch(terms: StackedTerms, job: Job, give_up: bool) -> Rounded:
    if terms.count > 1:
        raise OneAtATimeError
    return adaptive_sum(terms, job, give_up)
