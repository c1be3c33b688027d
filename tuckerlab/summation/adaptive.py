"""A Khatri-Rao sketch that grows until fresh probes show that the tolerance is met.

The test follows the adaptive tensor-train rounding of Al Daas et al. (arXiv 2511.03598). The
margins in `probes` make it a guarantee.
"""

from __future__ import annotations

import math
import statistics

import numpy as np

from .._support import Array
from ..kernels.bases import deflate, extend_basis
from ..kernels.budget import MOST_MISSED, NOISE
from ..kernels.multilinear import EPS, frobenius
from .options import Job
from .probes import probe_count, safety_margin
from .rank_limit import exact_miss, narrow_bases, narrow_sizes
from .terms import Terms
from .truncation import Missed, Rounded, project, truncate

_SLOW_CORE = 2**24  # entries; past this, a core that `max_rank` would discard is not worth forming
# With the default oversampling, one sketch then settles a sum of exact rank up to about 12.
_FIRST_RANK_GUESS = 9

# Aim to miss this share of the budget. The gap to MOST_MISSED absorbs a poor guess at ‖sum‖.
_AIM = 0.5
# A basis fits its own candidates better than fresh probes, so they must fit this much closer.
_CLOSER_FIT = 4
# A retest needs no new basis, so it is worth trying this far above the aim.
_RETEST_SLACK = 1.3
_MOST_PROBES = 256  # beyond this, the margin hardly shrinks
_PROBE_ROUNDOFF = 8 * EPS  # of a probe's own length, from deflating it
_LEAST_BUDGET_OVER_NOISE = 4  # below this, no number of probes proves anything
_SLOWEST_DECAY = 1e-3  # per basis vector; keeps the extrapolation of a flat spectrum finite
BEYOND_THE_BOUND = 2  # candidates past the largest possible rank, as the last are ill-conditioned
_FEWEST_CANDIDATES = 2  # so that every round makes progress
_NOISE_VECTORS = 16  # a basis this far past the largest possible rank only collects noise
# Twice `max_rank` and 10 more vectors make the result near-optimal for that rank.
_AMPLE_FACTOR, _AMPLE_EXTRA = 2, 10
HOPELESS = 2  # a residual of this many budgets is a miss, and no accident of the probes
# A spectrum looks flat if a basis catches under 3 times its fair share, and under 90%.
_FLAT_FACTOR, _FLAT_MOST = 3, 0.9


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
        bases = narrow_bases(terms, bases, sketches, narrow, job)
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


class RangeFinder:
    """A basis, as rows, and what the latest probes say about the part of the sum outside it.

    `budget` is always the absolute error budget of the whole sum.
    """

    def __init__(self, terms: Terms, job: Job, mode: int) -> None:
        self.terms, self.order = terms, len(terms.shape)
        self.oversampling = job.options.oversampling
        self.max_rank = job.max_rank[mode] if job.max_rank else math.inf
        self.rank_bound = int(terms.rank_bounds[0, mode])
        self.basis = np.zeros((0, terms.shape[mode]), terms.dtype)
        self.spare = self.basis  # the last probes: once used, they can only extend the basis
        self.residual = math.inf  # the probes' estimate
        self.bound = math.inf  # the same with its safety margin
        self.noise = 0.0  # the roundoff in a probe
        self.earlier_size, self.earlier_residual = 0, math.inf  # before the last extension
        self.columns = self.tests = self.probes = 0

    def absorb(self, sketch: Array, budget: float) -> None:
        """Test the basis on a fresh sketch; if it fails, extend it and test on held-out rows."""
        if self._is_done(budget):
            return
        self.columns += len(sketch)
        length = frobenius(sketch) / math.sqrt(len(sketch))
        likely_noise = NOISE / 2 * float(self.terms.term_norms.total[0])
        self.noise = max(likely_noise, _PROBE_ROUNDOFF * length)
        if self.tests:
            self._test(sketch)
            if self._is_done(budget) or self._at_roundoff():
                self.spare = sketch
                return
        self.earlier_size = len(self.basis)
        self.earlier_residual = self.residual if self.tests else length
        probes = probe_count(self.order, first=not self.tests)
        target = self._share(_AIM, budget) / safety_margin(self.order, probes, self.tests + 1)
        threshold = np.array(max(target / _CLOSER_FIT, self.noise))
        candidates = np.concatenate([self.spare, sketch[:-probes]])
        self.basis = extend_basis(self.basis[None], candidates[None], threshold)[0]
        self.spare = sketch[-probes:]
        self._test(self.spare)

    def columns_wanted(self, budget: float) -> int:
        """Return the size of the next sketch, or 0 if this mode is done."""
        if self._is_done(budget):
            return 0
        probes, aim = probe_count(self.order), self._share(_AIM, budget)
        most = max(_MOST_PROBES, 2 * probes)
        # More probes need a smaller margin: cheaper than a basis for a flat tail that may go.
        for count in (probes + _FEWEST_CANDIDATES, 4 * probes, most):
            margin = safety_margin(self.order, count, self.tests + 1)
            if count > self.probes and margin * self.residual <= _RETEST_SLACK * aim:
                return count
        if self._at_roundoff():
            return most
        target = max(aim / safety_margin(self.order, probes, self.tests + 2), self.noise)
        size = len(self.basis)
        wanted = min(
            self._vectors_to_reach(target) + 1 + self.oversampling,
            2 * size + probes,  # an extrapolation may at most triple the basis
            self.rank_bound + BEYOND_THE_BOUND - size,
        )
        return max(_FEWEST_CANDIDATES, int(max(wanted, 0)) - len(self.spare)) + probes

    def capped(self, budget: float) -> bool:
        """Tell whether `max_rank` rules the tolerance out, and the basis is ample for that rank."""
        ample = len(self.basis) >= _AMPLE_FACTOR * self.max_rank + _AMPLE_EXTRA
        return ample and self.residual > HOPELESS * budget

    def looks_full(self) -> bool:
        """Tell whether the basis caught as little of its probes as it would at the largest rank.

        Of a flat spectrum of rank R, k directions catch a share k / R.
        """
        size = len(self.basis)
        if size == 0:
            return False
        caught = frobenius(self.spare @ self.basis.conj().T)
        share = min(_FLAT_MOST, _FLAT_FACTOR * size / self.rank_bound)
        return size >= self.rank_bound or caught < math.sqrt(share) * frobenius(self.spare)

    def _vectors_to_reach(self, target: float) -> float:
        """Extrapolate the geometric decay of the residual during the last extension."""
        added = max(1, len(self.basis) - self.earlier_size)
        with np.errstate(all="ignore"):
            decay = np.log(np.divide(self.earlier_residual, self.residual)) / added
            way = np.log(np.divide(self.residual, target))
            return float(np.nan_to_num(way / np.maximum(decay, _SLOWEST_DECAY)))

    def _test(self, probes: Array) -> None:
        self.tests += 1
        self.probes = len(probes)
        if len(self.basis) == self.basis.shape[1]:  # nothing lies outside
            self.residual = 0.0
        else:
            self.residual = frobenius(deflate(probes, self.basis)) / math.sqrt(self.probes)
        self.bound = safety_margin(self.order, self.probes, self.tests) * self.residual

    def _share(self, fraction: float, budget: float) -> float:
        return fraction * budget / math.sqrt(self.order)

    def _at_roundoff(self) -> bool:
        return self.residual <= self.noise or len(self.basis) > self.rank_bound + _NOISE_VECTORS

    def _is_done(self, budget: float) -> bool:
        proven = not self.bound > self._share(MOST_MISSED, budget)  # NaN ends it too
        # At roundoff no larger basis helps, but more probes may still prove the bound.
        futile = self.probes >= _MOST_PROBES or budget < _LEAST_BUDGET_OVER_NOISE * self.noise
        return proven or (self._at_roundoff() and futile) or self.capped(budget)
