"""A Khatri-Rao sketch that grows until fresh probes show that the tolerance is met.

The test follows the adaptive tensor-train rounding of Al Daas et al. (arXiv 2511.03598). The
margins in `probes` make it a guarantee.
"""

from __future__ import annotations

import math

import numpy as np

from ..kernels.multilinear import norms
from .job import Job, Rounded, Terms, project, truncate
from .probes import probe_count
from .range_finder import ACCEPT, RangeFinder

_ADVICE = "The sum does not compress at this tolerance: raise tol, or set max_rank."


class IncompressibleError(Exception):
    """The first sketch suggests that the sum has about the largest ranks that it can have."""


def adaptive_sum(terms: Terms, job: Job, give_up: bool = False) -> Rounded:
    """Round a sum so that its error is within budget, except with `FAILURE_PROBABILITY`.

    With `give_up`, raise `IncompressibleError` where a sketch is not worth growing.
    """
    order = len(terms.shape)
    finders = [RangeFinder(terms, job, mode) for mode in range(order)]
    size = min(9 + job.oversampling, int(terms.rank_bounds.max()) + 2) + probe_count(order, True)
    norm, core = None, None
    while True:
        if size:
            with job.stage("sketch"):
                job.require(terms, "A sketch", (sum(terms.shape), size), _ADVICE)
                sketches = terms.sketch(job.seed(), size)
            if norm is None:
                norm = np.sort([norms(y) for y in sketches], axis=0)[order // 2] / math.sqrt(size)
            with job.stage("bases"):
                for finder, sketch in zip(finders, sketches, strict=True):
                    finder.absorb(sketch, job.budget(norm))
                if give_up and all(finder.looks_full() for finder in finders):
                    raise IncompressibleError
                give_up = False
        else:
            core = project(terms, [finder.basis for finder in finders], job, _ADVICE)
            norm = norms(core)  # a lower bound on ‖sum‖, so the budget is now safe
        budget = job.budget(norm)
        projected, size = not size, max(f.columns_wanted(budget) for f in finders)
        if projected and not size:
            break
    assert core is not None
    residuals = np.stack([finder.residual for finder in finders], axis=1)
    bound = norms(np.stack([finder.bound for finder in finders], axis=1))
    # The modes' residuals overlap: the truth lies between the largest and their root sum square.
    missed = np.sqrt(residuals.max(axis=1)) * np.sqrt(norms(residuals))
    result = truncate(terms, core, [finder.basis for finder in finders], job, missed, bound)
    capped = np.any([finder.capped(budget) for finder in finders], axis=0)
    unproven = (bound > ACCEPT * budget) & (budget > 0) & ~capped
    sizes = np.tile([finder.columns for finder in finders], (terms.count, 1))
    return result._replace(unreliable=result.unreliable | unproven, sketch_sizes=sizes)
