"""A Khatri-Rao sketch that grows until fresh probes show that the tolerance is met.

Each row of a sketch is a random combination of the sum's fibres. A row is either a *candidate*,
which may join the basis, or a *probe*, whose part outside the basis estimates what that misses.
The test follows the adaptive tensor-train rounding of Al Daas et al. (arXiv 2511.03598).

Only the probes have to be Gaussian, and only `safety_margin` and `MOST_MISSED` carry the
guarantee. The constants here affect speed.
"""

from __future__ import annotations

import math
import statistics

import numpy as np

from .._support import Array, checks
from ..kernels.bases import deflate, extend_basis, left_singular
from ..kernels.budget import MOST_MISSED, NOISE, usable_budget
from ..kernels.multilinear import EPS, frobenius
from ..tensors.tucker import Tucker, amend
from .options import Job
from .probes import probe_count, safety_margin
from .rank_limit import exact_miss, narrow_bases, narrow_sizes
from .terms import Terms
from .truncation import project, truncate

_SLOW_CORE = 2**24  # A core of this many entries is not worth forming only to be cut to `max_rank`.
# With the default oversampling, one sketch then settles a sum of exact rank up to about 12.
_FIRST_RANK_GUESS = 9

# Aim to miss this share of the budget. The gap to MOST_MISSED absorbs a poor guess at ‖sum‖.
_AIM = 0.5
# A basis fits its own candidates better than fresh probes, so they must fit this much closer.
_CLOSER_FIT = 4
# Testing again with more probes needs no new basis, so try it up to this factor above the aim.
_RETEST_SLACK = 1.3
_MOST_PROBES = 256  # Beyond this, the safety margin hardly shrinks.
_PROBE_ROUNDOFF = 8 * EPS  # Deflating a probe leaves this share of its length as roundoff.
_LEAST_PROVABLE = 4  # No number of probes can prove a budget below this many times the noise.
_SLOWEST_DECAY = 1e-3  # Assume this much decay per vector, even of a flat spectrum.
_BEYOND_THE_BOUND = 2  # Draw more candidates than the rank can be: the last are ill-conditioned.
_FEWEST_CANDIDATES = 2  # Every sketch must make some progress.
_NOISE_VECTORS = 16  # A basis this far past the largest possible rank only collects noise.
_HOPELESS = 2  # A residual of this many budgets is a miss, and no accident of the probes.
# Where `max_rank` sets the error, a basis may add this share to that error's square.
_EXCESS = 0.07
# Twice `max_rank` vectors usually do for that. Three times as many, and 20 more, are the limit.
_USUAL_FACTOR, _AMPLE_FACTOR, _AMPLE_EXTRA = 2, 3, 20
_FEWEST_FOR_TAIL = 10  # Fewer rows beyond `max_rank` say too little of that error.
# A spectrum looks flat if a basis catches under 3 times its fair share, and under 90%.
_FLAT_FACTOR, _FLAT_MOST = 3, 0.9


def adaptive_sum(terms: Terms, job: Job, rank_guess: int = _FIRST_RANK_GUESS) -> list[Tucker]:
    """Round a batch of one sum within its budget, except with `FAILURE_PROBABILITY`.

    `rank_guess` sizes the first sketch, and affects speed only.
    """
    finders, budget = _start(terms, job, rank_guess)
    return [_finish(terms, job, finders, budget)]


def adaptive_sum_if_compressible(terms: Terms, job: Job) -> list[Tucker] | None:
    """Do the same, but return None if the first sketches suggest the largest possible ranks."""
    finders, budget = _start(terms, job, _FIRST_RANK_GUESS)
    if all(finder.looks_full() for finder in finders):
        return None
    # A matrix of full rank has an uneven spectrum, which takes a second sketch to recognise.
    has_grown = len(finders) == 2 and _grow(terms, job, finders, budget)
    if has_grown and _wanted(finders, budget) and all(own.looks_full() for own in finders):
        return None
    return [_finish(terms, job, finders, budget)]


def _start(terms: Terms, job: Job, rank_guess: int) -> tuple[list[RangeFinder], float]:
    """Find first bases from one sketch; return them with a guess at the error budget."""
    order, largest_rank = len(terms.shape), int(terms.rank_bounds.max())
    if job.max_rank:
        # Without a tolerance, it is likely `max_rank` that ends the search, and not the sum's rank.
        bolder = rank_guess if job.options.tol or job.options.atol else 2 * rank_guess
        rank_guess = min(bolder, max(_FIRST_RANK_GUESS, _USUAL_FACTOR * max(job.max_rank)))
    candidates = min(rank_guess + job.options.oversampling, largest_rank + _BEYOND_THE_BOUND)
    probes = probe_count(order, first=True)
    sketches = _sketch(terms, job, candidates, probes)
    # Each row's expected square is ‖sum‖². The median over the modes tames the heavy tails.
    norm = statistics.median_high(map(frobenius, sketches)) / math.sqrt(len(sketches[0]))
    finders = [RangeFinder(terms, job, mode) for mode in range(order)]
    budget = _budget(terms, job, norm)
    _absorb(job, finders, sketches, probes, budget)
    return finders, budget


def _budget(terms: Terms, job: Job, norm: float) -> float:
    """Return the error that the bases and the truncation have to share, after roundoff."""
    storage = (checks.PRECISION[job.dtype] - EPS) * norm
    return usable_budget(job.budget(norm), NOISE * float(terms.term_norms.sum()) + storage)


def _finish(terms: Terms, job: Job, finders: list[RangeFinder], budget: float) -> Tucker:
    """Grow the bases until the probes pass, then form the core and truncate it."""
    while True:
        while _grow(terms, job, finders, budget):
            pass
        bases = [finder.basis[None] for finder in finders]
        sketch_sizes = tuple(finder.rows_drawn for finder in finders)
        if (z := _round_in_narrower_bases(terms, bases, job, budget)) is not None:
            return amend(z, sketch_sizes=sketch_sizes)
        core = project(terms, bases, job, _advice(job))
        # The core's norm is at most ‖sum‖, so unlike the first guess this budget is safe.
        budget = _budget(terms, job, norm := frobenius(core))
        if not _wanted(finders, budget):
            break

    missed, bound = _combine([own.residual for own in finders], [own.bound for own in finders])
    (z,) = truncate(terms, core, bases, job, "adaptive", missed, bound)
    is_capped = any(finder.is_capped(budget) for finder in finders)
    if is_capped and (z.info.error or 0) * norm < budget:
        # The sketches overstated a tail by chance, so the tolerance has yet to be proven.
        for finder in finders:
            finder.max_rank, finder.tail = math.inf, 0.0
        return _finish(terms, job, finders, budget)
    # Unless `max_rank` stopped the bases, only roundoff can have kept the bound this high.
    is_unproven = bound > MOST_MISSED * job.budget(norm) > 0 and not is_capped
    return amend(z, sketch_sizes=sketch_sizes, unreliable=z.info.unreliable or is_unproven)


def _round_in_narrower_bases(
    terms: Terms, bases: list[Array], job: Job, budget: float
) -> Tucker | None:
    """Avoid a large core of which `max_rank` would discard most; None if that is not called for."""
    if job.max_rank is None:
        return None
    sizes = [basis.shape[1] for basis in bases]
    fits = job.fits(terms, sizes)
    if fits and math.prod(sizes) < _SLOW_CORE:
        return None
    narrow = narrow_sizes(terms, sizes, job.max_rank, job)
    if fits and math.prod(narrow) >= _SLOW_CORE:
        return None
    job.require(terms, "A core", narrow, _advice(job))
    count = max(narrow) + probe_count(len(sizes))
    sketches = _sketch(terms, job, 0, count)
    with job.stage("bases"):
        bases = narrow_bases(terms, bases, sketches, narrow, job)
    core = project(terms, bases, job, _advice(job))
    norm = frobenius(core)
    exact = exact_miss(terms, norm)
    missed, bound = (exact, exact) if exact else _probe(_sketch(terms, job, 0, count), bases, norm)
    if fits and missed <= _HOPELESS * budget:  # The full core may yet meet the tolerance.
        return None
    return truncate(terms, core, bases, job, "adaptive", missed, bound)[0]


def _probe(sketches: list[Array], bases: list[Array], least_norm: float) -> tuple[float, float]:
    """Estimate and bound, from fresh sketches, what `bases` miss of a sum of at least this norm."""
    count, residuals = len(sketches[0]), []
    for probes, basis in zip(sketches, bases, strict=True):
        length = frobenius(probes)
        share = frobenius(deflate(probes, basis[0])) / length if length else 0.0
        # At high order, probes usually come out far too short.
        residuals.append(share * max(length / math.sqrt(count), least_norm))
    margin = safety_margin(len(bases), count, 1)
    return _combine(residuals, [margin * residual for residual in residuals])


def _advice(job: Job) -> str:
    way_out = "set max_rank" if job.max_rank is None else "lower max_rank"
    return f"The sum does not compress enough at this tolerance: raise tol, or {way_out}."


def _sketch(terms: Terms, job: Job, candidates: int, probes: int) -> list[Array]:
    """Return per mode fresh random combinations of the sum's fibres, as rows."""
    with job.stage("sketch"):
        job.require(terms, "A sketch", (sum(terms.shape), candidates + probes), _advice(job))
        return [own[0] for own in terms.sketch(job.seed(), candidates + probes, candidates)]


def _wanted(finders: list[RangeFinder], budget: float) -> list[tuple[int, int]]:
    return [finder.wanted(budget) for finder in finders if not finder.is_done(budget)]


def _grow(terms: Terms, job: Job, finders: list[RangeFinder], budget: float) -> bool:
    """Take one more sketch if any mode wants it, and tell whether one did."""
    if wanted := _wanted(finders, budget):
        if job.max_rank is None:  # Bases only grow, so a core that is too large will stay so.
            job.require(terms, "A core", [len(own.basis) for own in finders], _advice(job))
        size, probes = max(map(sum, wanted)), max(probes for _, probes in wanted)
        _absorb(job, finders, _sketch(terms, job, size - probes, probes), probes, budget)
    return bool(wanted)


def _absorb(
    job: Job, finders: list[RangeFinder], sketches: list[Array], probes: int, budget: float
) -> None:
    with job.stage("bases"):
        for finder, sketch in zip(finders, sketches):
            finder.absorb(sketch, probes, budget)


def _combine(residuals: list[float], bounds: list[float]) -> tuple[float, float]:
    """Return an estimate of what all bases together miss, and a bound, from those of each mode."""
    # The modes' residuals overlap: the truth lies between the largest and their root sum square.
    estimate = math.sqrt(max(residuals)) * math.sqrt(math.hypot(*residuals))
    return estimate, math.hypot(*bounds)


def _tail(rows: Array, rank: int) -> float:
    """Estimate from a sketch the norm of the singular values beyond `rank`; 0 if too short."""
    spare = len(rows) - rank  # The leading directions use up as many rows as there are of them.
    if spare < _FEWEST_FOR_TAIL:
        return 0.0
    values = left_singular(rows[None])[1][0]
    return math.hypot(*values[rank:]) / math.sqrt(spare)


class RangeFinder:
    """One mode's basis, as rows, and what the latest probes say about the sum outside it.

    `budget` is always the absolute error budget of the whole sum.
    """

    def __init__(self, terms: Terms, job: Job, mode: int) -> None:
        self.terms, self.order = terms, len(terms.shape)
        self.oversampling = job.options.oversampling
        self.max_rank = job.max_rank[mode] if job.max_rank else math.inf
        self.ample = _AMPLE_FACTOR * self.max_rank + _AMPLE_EXTRA
        self.rank_bound = int(terms.rank_bounds[0, mode])
        self.basis = np.zeros((0, terms.shape[mode]), terms.dtype)
        self.spare = self.basis  # the last probes: once used, they can only extend the basis
        self.residual = math.inf  # the probes' estimate
        self.bound = math.inf  # the same with its safety margin
        self.noise = 0.0  # the roundoff in a probe
        self.drawn = self.basis  # with a `max_rank`, the rows until there are enough for `tail`
        self.tail = 0.0  # their estimate of what a cut to `max_rank` loses in this mode
        self.earlier_size, self.earlier_residual = 0, math.inf  # before the last extension
        self.rows_drawn = self.tests_made = self.last_probes = 0

    def absorb(self, sketch: Array, gaussian: int, budget: float) -> None:
        """Test the basis on a fresh sketch; if it fails, extend it and test on held-out rows.

        Its last `gaussian` rows can serve as probes.
        """
        if self.is_done(budget):
            return
        self.rows_drawn += len(sketch)
        if self.max_rank < self.rank_bound and not self.tail:
            self.drawn = np.concatenate([self.drawn, sketch])
            self.tail = _tail(self.drawn, int(self.max_rank))
        length = frobenius(sketch) / math.sqrt(len(sketch))
        likely_noise = NOISE / 2 * float(self.terms.term_norms.sum())
        self.noise = max(likely_noise, _PROBE_ROUNDOFF * length)
        if self.tests_made:
            self._test(sketch[-gaussian:])
            if self.is_done(budget) or self._at_roundoff():
                self.spare = sketch
                return
        self.earlier_size = len(self.basis)
        self.earlier_residual = self.residual if self.tests_made else length
        probes = probe_count(self.order, first=not self.tests_made)
        target = self._share(_AIM, budget) / safety_margin(self.order, probes, self.tests_made + 1)
        threshold = np.array(max(target / _CLOSER_FIT, self.noise))
        candidates = np.concatenate([self.spare, sketch[:-probes]])
        self.basis = extend_basis(self.basis[None], candidates[None], threshold)[0]
        self.spare = sketch[-probes:]
        self._test(self.spare)

    def wanted(self, budget: float) -> tuple[int, int]:
        """Return the candidates and the probes of the next sketch, if this mode is not done."""
        probes, aim = probe_count(self.order), self._share(_AIM, budget)
        most = max(_MOST_PROBES, 2 * probes)
        # More probes need a smaller safety margin. If that alone could pass the test, it is
        # cheaper than extending the basis by a flat tail, which truncation would cut again.
        for count in (probes + _FEWEST_CANDIDATES, 4 * probes, most):
            margin = safety_margin(self.order, count, self.tests_made + 1)
            if count > self.last_probes and margin * self.residual <= _RETEST_SLACK * aim:
                return 0, count
        if self._at_roundoff():
            return 0, most
        target = max(aim / safety_margin(self.order, probes, self.tests_made + 2), self.noise)
        size, largest = len(self.basis), math.inf
        if self.tail > _HOPELESS * budget:
            target, largest = max(target, self._harmless_residual()), self.ample
        elif self.residual > _HOPELESS * budget and size < _USUAL_FACTOR * self.max_rank:
            largest = _USUAL_FACTOR * self.max_rank  # That is enough to see the tail.
        wanted = min(
            largest - size,
            self._vectors_to_reach(target) + 1 + self.oversampling,
            2 * size + probes,  # An extrapolation may at most triple the basis.
            self.rank_bound + _BEYOND_THE_BOUND - size,
        )
        return max(_FEWEST_CANDIDATES, int(max(wanted, 0)) - len(self.spare)), probes

    def is_capped(self, budget: float) -> bool:
        """Tell whether `max_rank` rules the tolerance out, and the basis is ample for that rank."""
        size = len(self.basis)
        is_ample = size >= self.ample or self.residual <= self._harmless_residual()
        is_hopeless = max(self.tail, self.residual) > _HOPELESS * budget
        return size > self.max_rank and is_ample and is_hopeless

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

    def _harmless_residual(self) -> float:
        """Return the residual that adds `_EXCESS` to the square of the error at `max_rank`.

        Of the square of what s random vectors miss, at most about r / s lies in the leading r.
        """
        return self.tail * math.sqrt(_EXCESS * len(self.basis) / self.max_rank)

    def _vectors_to_reach(self, target: float) -> float:
        """Extrapolate the geometric decay of the residual during the last extension."""
        added = max(1, len(self.basis) - self.earlier_size)
        with np.errstate(all="ignore"):
            decay = np.log(np.divide(self.earlier_residual, self.residual)) / added
            way = np.log(np.divide(self.residual, target))
            return float(np.nan_to_num(way / np.maximum(decay, _SLOWEST_DECAY)))

    def _test(self, probes: Array) -> None:
        self.tests_made += 1
        self.last_probes = len(probes)
        if len(self.basis) == self.basis.shape[1]:  # The basis spans the whole mode.
            self.residual = 0.0
        else:
            self.residual = frobenius(deflate(probes, self.basis)) / math.sqrt(self.last_probes)
        self.bound = safety_margin(self.order, self.last_probes, self.tests_made) * self.residual

    def _share(self, fraction: float, budget: float) -> float:
        return fraction * budget / math.sqrt(self.order)

    def _at_roundoff(self) -> bool:
        return self.residual <= self.noise or len(self.basis) > self.rank_bound + _NOISE_VECTORS

    def is_done(self, budget: float) -> bool:
        proven = not self.bound > self._share(MOST_MISSED, budget)  # A NaN ends it too.
        # At roundoff no larger basis helps, but more probes may still prove the bound.
        futile = self.last_probes >= _MOST_PROBES or budget < _LEAST_PROVABLE * self.noise
        return proven or (self._at_roundoff() and futile) or self.is_capped(budget)
