"""A Khatri-Rao sketch that grows until fresh probes show that the tolerance is met.

The test follows the adaptive tensor-train rounding of Al Daas et al. (arXiv 2511.03598). The
margins in `probes` make it a guarantee.
"""

from __future__ import annotations

import math
import statistics

from ..kernels.budget import MOST_MISSED
from ..kernels.multilinear import Array, frobenius
from .finish import Missed, Rounded, project, truncate
from .job import Job, Terms
from .probes import probe_count
from .range_finder import BEYOND_THE_BOUND, RangeFinder

_ADVICE = "The sum does not compress at this tolerance: raise tol, or set max_rank."
# With the default oversampling, one sketch then settles a sum of exact rank up to about 12.
_FIRST_RANK_GUESS = 9


class IncompressibleError(Exception):
    """The first sketches suggest that the sum has about the largest ranks that it can have."""


def adaptive_sum(terms: Terms, job: Job, give_up: bool = False) -> Rounded:
    """Round one sum so that its error is within budget, except with `FAILURE_PROBABILITY`.

    With `give_up`, raise `IncompressibleError` where a sketch is not worth growing.
    """
    finders = [RangeFinder(terms, job, mode) for mode in range(len(terms.shape))]
    sketches = _sketch(terms, job, _first_size(terms, job))
    budget = job.budget(_guess_norm(sketches))
    _grow(finders, sketches, job, budget)
    if give_up:
        _check_compressible(terms, finders, job, budget)

    while True:
        while (size := _columns_wanted(finders, budget)) > 0:
            _grow(finders, _sketch(terms, job, size), job, budget)
        bases = [finder.basis[None] for finder in finders]
        core = project(terms, bases, job, _ADVICE)
        budget = job.budget(frobenius(core))  # at most ‖sum‖, so this budget is no guess
        if _columns_wanted(finders, budget) == 0:
            break

    missed = _missed(finders)
    rounded = truncate(terms, core, bases, job, "adaptive", missed)
    capped = any(finder.capped(budget) for finder in finders)
    if missed.bound > MOST_MISSED * budget > 0 and not capped:  # roundoff blocked the proof
        rounded = rounded._replace(unreliable=[True])
    return rounded._replace(sketch_sizes=[[finder.columns for finder in finders]])


def _first_size(terms: Terms, job: Job) -> int:
    most = int(terms.rank_bounds.max()) + BEYOND_THE_BOUND
    candidates = min(_FIRST_RANK_GUESS + job.options.oversampling, most)
    return candidates + probe_count(len(terms.shape), first=True)


def _sketch(terms: Terms, job: Job, size: int) -> list[Array]:
    """Return per mode `size` fresh random combinations of the sum's fibres, as rows."""
    with job.stage("sketch"):
        job.require(terms, "A sketch", (sum(terms.shape), size), _ADVICE)
        return [sketch[0] for sketch in terms.sketch(job.seed(), size)]


def _guess_norm(sketches: list[Array]) -> float:
    """Each row's expected square is ‖sum‖². The median over the modes tames the heavy tails."""
    return statistics.median_high(map(frobenius, sketches)) / math.sqrt(len(sketches[0]))


def _grow(finders: list[RangeFinder], sketches: list[Array], job: Job, budget: float) -> None:
    with job.stage("bases"):
        for finder, sketch in zip(finders, sketches, strict=True):
            finder.absorb(sketch, budget)


def _check_compressible(terms: Terms, finders: list[RangeFinder], job: Job, budget: float) -> None:
    """Raise `IncompressibleError` if every mode looks full."""
    looks_full = all(finder.looks_full() for finder in finders)
    # A matrix of full rank has an uneven spectrum, which takes a second sketch to recognise.
    if len(finders) == 2 and not looks_full and (size := _columns_wanted(finders, budget)) > 0:
        _grow(finders, _sketch(terms, job, size), job, budget)
        unfinished = _columns_wanted(finders, budget) > 0
        looks_full = unfinished and all(finder.looks_full() for finder in finders)
    if looks_full:
        raise IncompressibleError


def _columns_wanted(finders: list[RangeFinder], budget: float) -> int:
    return max(finder.columns_wanted(budget) for finder in finders)


def _missed(finders: list[RangeFinder]) -> Missed:
    residuals = [finder.residual for finder in finders]
    # The modes' residuals overlap: the truth lies between the largest and their root sum square.
    estimate = math.sqrt(max(residuals)) * math.sqrt(math.hypot(*residuals))
    return Missed(estimate, bound=math.hypot(*[finder.bound for finder in finders]))
