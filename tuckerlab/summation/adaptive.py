"""A Khatri-Rao sketch that grows until fresh probes show that the tolerance is met.

The test follows the adaptive tensor-train rounding of Al Daas et al. (arXiv 2511.03598). The
margins in `probes` make it a guarantee.
"""

from __future__ import annotations

import math
import statistics

from ..kernels.bases import deflate
from ..kernels.budget import MOST_MISSED
from ..kernels.multilinear import Array, frobenius
from .finish import Missed, Rounded, project, truncate
from .job import Job, Terms
from .narrowing import exact_miss, narrow_sizes, narrowed
from .probes import probe_count, safety_margin
from .range_finder import BEYOND_THE_BOUND, HOPELESS, RangeFinder

_SLOW_CORE = 2**24  # entries; past this, a core that `max_rank` would discard is not worth forming
# With the default oversampling, one sketch then settles a sum of exact rank up to about 12.
_FIRST_RANK_GUESS = 9


class IncompressibleError(Exception):
    """The first sketches suggest that the sum has about the largest ranks that it can have."""


def adaptive_sum(
    terms: Terms, job: Job, give_up: bool = False, rank_guess: int = _FIRST_RANK_GUESS
) -> Rounded:
    """Round one sum so that its error is within budget, except with `FAILURE_PROBABILITY`.

    With `give_up`, raise `IncompressibleError` where a sketch is not worth growing.
    `rank_guess` sizes the first sketch, and affects speed only.
    """
    finders = [RangeFinder(terms, job, mode) for mode in range(len(terms.shape))]
    sketches = _sketch(terms, job, _first_size(terms, job, rank_guess))
    budget = job.budget(_guess_norm(sketches))
    _grow(finders, sketches, job, budget)
    if give_up:
        _check_compressible(terms, finders, job, budget)

    while True:
        while (size := _columns_wanted(finders, budget)) > 0:
            _grow(finders, _sketch(terms, job, size), job, budget)
        bases = [finder.basis[None] for finder in finders]
        if (within_max_rank := _round_narrowed(terms, bases, job, budget)) is not None:
            return within_max_rank._replace(sketch_sizes=[[own.columns for own in finders]])
        core = project(terms, bases, job, _advice(job))
        budget = job.budget(frobenius(core))  # at most ‖sum‖, so this budget is no guess
        if _columns_wanted(finders, budget) == 0:
            break

    missed = _missed([own.residual for own in finders], [own.bound for own in finders])
    rounded = truncate(terms, core, bases, job, "adaptive", missed)
    capped = any(finder.capped(budget) for finder in finders)
    if missed.bound > MOST_MISSED * budget > 0 and not capped:  # roundoff blocked the proof
        rounded = rounded._replace(unreliable=[True])
    return rounded._replace(sketch_sizes=[[finder.columns for finder in finders]])


def _round_narrowed(terms: Terms, bases: list[Array], job: Job, budget: float) -> Rounded | None:
    """Round in narrower bases, if the core is too large for them and `max_rank` lets it shrink."""
    sizes = [basis.shape[1] for basis in bases]
    if job.max_rank is None or ((fits := job.fits(terms, sizes)) and math.prod(sizes) < _SLOW_CORE):
        return None
    narrow = narrow_sizes(terms, sizes, job.max_rank, job)
    if fits and math.prod(narrow) >= _SLOW_CORE:
        return None
    job.require(terms, "A core", narrow, _advice(job))
    count = max(narrow) + probe_count(len(sizes))
    sketches = _sketch(terms, job, count)
    with job.stage("bases"):
        bases = narrowed(terms, bases, sketches, narrow, job)
    core = project(terms, bases, job, _advice(job))
    norm = frobenius(core)
    exact = exact_miss(terms, norm)
    missed = Missed(exact, exact) if exact else _probed(_sketch(terms, job, count), bases, norm)
    if fits and missed.estimate <= HOPELESS * budget:  # the full core may yet meet the tolerance
        return None
    return truncate(terms, core, bases, job, "adaptive", missed)


def _probed(sketches: list[Array], bases: list[Array], least_norm: float) -> Missed:
    """Return what fresh sketches say that `bases` miss of a sum of at least this norm."""
    count, residuals = len(sketches[0]), []
    for probes, basis in zip(sketches, bases, strict=True):
        length = frobenius(probes)
        share = frobenius(deflate(probes, basis[0])) / length if length else 0.0
        # At high order, probes usually come out far too short.
        residuals.append(share * max(length / math.sqrt(count), least_norm))
    margin = safety_margin(len(bases), count, 1)
    return _missed(residuals, [margin * residual for residual in residuals])


def _advice(job: Job) -> str:
    way_out = "set max_rank" if job.max_rank is None else "lower max_rank"
    return f"The sum does not compress enough at this tolerance: raise tol, or {way_out}."


def _first_size(terms: Terms, job: Job, rank_guess: int) -> int:
    most = int(terms.rank_bounds.max()) + BEYOND_THE_BOUND
    candidates = min(rank_guess + job.options.oversampling, most)
    return candidates + probe_count(len(terms.shape), first=True)


def _sketch(terms: Terms, job: Job, size: int) -> list[Array]:
    """Return per mode `size` fresh random combinations of the sum's fibres, as rows."""
    with job.stage("sketch"):
        job.require(terms, "A sketch", (sum(terms.shape), size), _advice(job))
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


def _missed(residuals: list[float], bounds: list[float]) -> Missed:
    # The modes' residuals overlap: the truth lies between the largest and their root sum square.
    estimate = math.sqrt(max(residuals)) * math.sqrt(math.hypot(*residuals))
    return Missed(estimate, bound=math.hypot(*bounds))
