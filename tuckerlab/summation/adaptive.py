"""A Khatri-Rao sketch that grows until fresh probes show that the tolerance is met.

The test follows the adaptive tensor-train rounding of Al Daas et al. (arXiv 2511.03598). The
margins in `probes` make it a guarantee.
"""

from __future__ import annotations

import math

import numpy as np

from ..bases import basis_sizes, deflate, extend_basis
from ..multilinear import Array, norms
from .job import Job, Rounded, Terms, project, roundoff, truncate
from .probes import probe_count, safety_margin

# Shares of the error budget for what the bases miss. The gap between them absorbs the error of
# the first guess at ‖sum‖; the 0.6 that 0.8 leaves, in squares, goes to the final ST-HOSVD.
_AIM, _ACCEPT = 0.5, 0.8
_MANY_PROBES = (64, 256)
_ADVICE = "The sum does not compress at this tolerance: raise tol, or set max_rank."


def adaptive_sum(terms: Terms, job: Job) -> Rounded:
    """Round a sum so that its error is within budget, except with `FAILURE_PROBABILITY`."""
    order = len(terms.shape)
    finders = [_RangeFinder(terms, job, mode) for mode in range(order)]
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
                    finder.absorb(sketch, job.budget(norm), roundoff(terms))
        else:
            core = project(terms, [finder.basis for finder in finders], job, _ADVICE)
            norm = norms(core)  # a lower bound on ‖sum‖, so the budget is now safe
        budget, noise = job.budget(norm), roundoff(terms)
        projected, size = not size, max(f.columns_wanted(budget, noise) for f in finders)
        if projected and not size:
            break
    assert core is not None
    residuals = np.stack([finder.residual for finder in finders], axis=1)
    bound = norms(np.stack([finder.bound for finder in finders], axis=1))
    # The modes' residuals overlap: the truth lies between the largest and their root sum square.
    missed = np.sqrt(residuals.max(axis=1)) * np.sqrt(norms(residuals))
    result = truncate(terms, core, [finder.basis for finder in finders], job, missed, bound)
    capped = np.any([finder.capped(budget) for finder in finders], axis=0)
    unproven = (bound > _ACCEPT * budget) & (budget > 0) & ~capped
    sizes = np.tile([finder.columns for finder in finders], (terms.count, 1))
    return result._replace(unreliable=result.unreliable | unproven, sketch_sizes=sizes)


class _RangeFinder:
    """One mode's basis, and what the latest probes say about the part of the sum outside it."""

    def __init__(self, terms: Terms, job: Job, mode: int) -> None:
        self.terms, self.job, self.mode, self.order = terms, job, mode, len(terms.shape)
        self.basis = np.zeros((terms.count, 0, terms.shape[mode]), terms.dtype)
        self.spare = self.basis  # the last probes: once used, they can only extend the basis
        self.residual = np.full(terms.count, np.inf)  # the probes' estimate
        self.bound = np.full(terms.count, np.inf)  # the same with its safety margin
        self.start = (0, self.residual)  # basis size and residual before the last extension
        self.columns = self.tests = self.most_probes = 0

    def absorb(self, sketch: Array, budget: Array, noise: Array) -> None:
        """Test the basis on a fresh sketch; if it fails, extend it and test on held-out rows."""
        if not (active := self._unfinished(budget, noise)).any():
            return
        self.columns += sketch.shape[1]
        if self.tests:
            self._test(sketch, active)
            if not (active := self._unfinished(budget, noise) & (self.residual > noise / 2)).any():
                self.spare = sketch
                return
        else:
            self.residual = norms(sketch) / math.sqrt(sketch.shape[1])
        probes = probe_count(self.order, first=not self.tests)
        target = self._share(_AIM, budget) / safety_margin(self.order, probes, self.tests + 1)
        threshold = np.where(active, np.maximum(target / 4, noise / 2), np.inf)
        candidates = np.concatenate([self.spare, sketch[:, :-probes]], axis=1)
        self.start = (self.basis.shape[1], self.residual)
        self.basis = extend_basis(self.basis, candidates, threshold[:, None])
        self.spare = sketch[:, -probes:]
        self._test(self.spare, active)

    def _test(self, probes: Array, active: Array) -> None:
        self.tests += 1
        self.most_probes = count = probes.shape[1]
        residual = norms(deflate(probes, self.basis)) / math.sqrt(count)
        residual[basis_sizes(self.basis) == self.basis.shape[2]] = 0  # nothing lies outside
        self.residual = np.where(active, residual, self.residual)
        margin = safety_margin(self.order, count, self.tests)
        self.bound = np.where(active, margin * residual, self.bound)

    def _share(self, fraction: float, budget: Array) -> Array:
        return fraction * budget / math.sqrt(self.order)

    def capped(self, budget: Array) -> Array:
        """Tell where `max_rank` rules the tolerance out, and the basis is ample for that rank."""
        limit = self.job.max_rank[self.mode] if self.job.max_rank else math.inf
        return (basis_sizes(self.basis) >= 2 * limit + 10) & (self.residual > 2 * budget)

    def _unfinished(self, budget: Array, noise: Array) -> Array:
        # At the roundoff level no larger basis helps, but more probes may still prove the bound.
        futile = (self.most_probes >= _MANY_PROBES[-1]) | (budget < 2 * noise)
        stuck = (self.residual <= noise / 2) & futile
        return (self.bound > self._share(_ACCEPT, budget)) & ~stuck & ~self.capped(budget)

    def columns_wanted(self, budget: Array, noise: Array) -> int:
        """Return the size of the next sketch, or 0 if this mode is done."""
        active = self._unfinished(budget, noise)
        if not active.any():
            return 0
        probes, residual = probe_count(self.order), self.residual[active]
        aim = np.maximum(self._share(_AIM, budget), noise / 2)[active]
        # More probes have a smaller margin: cheaper than a basis for a flat tail that may go.
        for count in _MANY_PROBES:
            margin = safety_margin(self.order, count, self.tests + 1)
            if count > self.most_probes and (margin * residual <= 1.3 * aim).all():
                return max(count, 2 * probes)
        if (residual <= noise[active] / 2).all():
            return max(_MANY_PROBES[-1], 2 * probes)
        # Otherwise extrapolate the decay so far, but at most triple the basis.
        size, spare = self.basis.shape[1], self.spare.shape[1]
        target = np.maximum(
            aim / safety_margin(self.order, probes, self.tests + 2), noise[active] / 2
        )
        with np.errstate(all="ignore"):
            decay = np.log(self.start[1][active] / residual) / max(1, size - self.start[0])
            guess = np.nan_to_num(np.log(residual / target) / np.maximum(decay, 1e-3)).max()
        room = self.terms.rank_bounds[:, self.mode].max() - size + 2
        wanted = min(guess + 1 + self.job.oversampling, 2 * size + probes, room)
        return max(2, int(wanted) - spare) + probes
