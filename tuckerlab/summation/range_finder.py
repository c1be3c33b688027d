"""One mode of the adaptive sketch: when to extend its basis, by how much, and when to stop."""

from __future__ import annotations

import math

import numpy as np

from ..kernels.bases import basis_sizes, deflate, extend_basis
from ..kernels.multilinear import EPS, Array, norms
from .job import Job, Terms, roundoff
from .probes import probe_count, safety_margin

# Shares of the error budget for what the bases miss. The gap between them absorbs the error of
# the first guess at ‖sum‖; the 0.6 that 0.8 leaves, in squares, goes to the final ST-HOSVD.
AIM, ACCEPT = 0.5, 0.8
_MOST_PROBES = 256


class RangeFinder:
    """A basis, and what the latest probes say about the part of the sum outside it.

    Arrays have one entry per sum of the batch. `budget` is the sum's absolute error budget.
    """

    def __init__(self, terms: Terms, job: Job, mode: int) -> None:
        self.terms, self.job, self.mode, self.order = terms, job, mode, len(terms.shape)
        self.basis = np.zeros((terms.count, 0, terms.shape[mode]), terms.dtype)
        self.spare = self.basis  # the last probes: once used, they can only extend the basis
        self.residual: Array = np.full(terms.count, np.inf)  # the probes' estimate
        self.bound = self.residual  # the same with its safety margin
        self.noise: Array = np.zeros(terms.count)  # the roundoff in a probe
        self.before = (0, self.residual)  # basis size and residual before the last extension
        self.columns = self.tests = self.probes = 0

    def absorb(self, sketch: Array, budget: Array) -> None:
        """Test the basis on a fresh sketch; if it fails, extend it and test on held-out rows."""
        if not (active := self._unfinished(budget)).any():
            return
        self.columns += sketch.shape[1]
        size = norms(sketch) / math.sqrt(sketch.shape[1])
        self.noise = np.maximum(roundoff(self.terms) / 2, 8 * EPS * size)
        if self.tests:
            self._test(sketch, active)
            if not (active := self._unfinished(budget) & ~self._at_roundoff()).any():
                self.spare = sketch
                return
        self.before = (self.basis.shape[1], self.residual if self.tests else size)
        probes = probe_count(self.order, first=not self.tests)
        target = self._share(AIM, budget) / safety_margin(self.order, probes, self.tests + 1)
        threshold = np.where(active, np.maximum(target / 4, self.noise), np.inf)
        candidates = np.concatenate([self.spare, sketch[:, :-probes]], axis=1)
        self.basis = extend_basis(self.basis, candidates, threshold[:, None])
        self.spare = sketch[:, -probes:]
        self._test(self.spare, active)

    def columns_wanted(self, budget: Array) -> int:
        """Return the size of the next sketch, or 0 if this mode is done."""
        if not (active := self._unfinished(budget)).any():
            return 0
        probes, residual = probe_count(self.order), self.residual[active]
        aim, most = self._share(AIM, budget)[active], max(_MOST_PROBES, 2 * probes)
        # More probes need a smaller margin: cheaper than a basis for a flat tail that may go.
        for count in (probes + 2, 4 * probes, most):
            margin = safety_margin(self.order, count, self.tests + 1)
            if count > self.probes and (margin * residual <= 1.3 * aim).all():
                return count
        if self._at_roundoff()[active].all():
            return most
        # Otherwise extrapolate the decay so far, but at most triple the basis.
        size, margin = self.basis.shape[1], safety_margin(self.order, probes, self.tests + 2)
        with np.errstate(all="ignore"):
            decay = np.log(self.before[1][active] / residual) / max(1, size - self.before[0])
            way = np.log(residual / np.maximum(aim / margin, self.noise[active]))
            guess = np.nan_to_num(way / np.maximum(decay, 1e-3)).max()
        room = self.terms.rank_bounds[:, self.mode].max() - size + 2
        wanted = min(guess + 1 + self.job.oversampling, 2 * size + probes, room)
        return max(2, int(max(wanted, 0)) - self.spare.shape[1]) + probes

    def capped(self, budget: Array) -> Array:
        """Tell where `max_rank` rules the tolerance out, and the basis is ample for that rank."""
        limit = self.job.max_rank[self.mode] if self.job.max_rank else math.inf
        return (basis_sizes(self.basis) >= 2 * limit + 10) & (self.residual > 2 * budget)

    def looks_full(self) -> bool:
        """Tell whether the basis caught as little of its probes as it would at the largest rank.

        Of a flat spectrum of rank R, k directions catch a share k / R.
        """
        size, bound = self.basis.shape[1], self.terms.rank_bounds[:, self.mode].max()
        caught = norms(self.spare @ self.basis.conj().mT) if size else np.inf
        share = min(0.9, 3 * size / bound)
        return bool(size >= bound or (caught < math.sqrt(share) * norms(self.spare)).all())

    def _test(self, probes: Array, active: Array) -> None:
        self.tests, self.probes = self.tests + 1, probes.shape[1]
        residual = norms(deflate(probes, self.basis)) / math.sqrt(self.probes)
        residual[basis_sizes(self.basis) == self.basis.shape[2]] = 0  # nothing lies outside
        self.residual = np.where(active, residual, self.residual)
        margin = safety_margin(self.order, self.probes, self.tests)
        self.bound = np.where(active, margin * residual, self.bound)

    def _share(self, fraction: float, budget: Array) -> Array:
        return fraction * budget / math.sqrt(self.order)

    def _at_roundoff(self) -> Array:
        # A basis far beyond the largest possible rank can only be collecting noise.
        beyond = basis_sizes(self.basis) > self.terms.rank_bounds[:, self.mode] + 16
        return np.asarray((self.residual <= self.noise) | beyond)

    def _unfinished(self, budget: Array) -> Array:
        # At roundoff no larger basis helps, but more probes may still prove the bound.
        futile = (self.probes >= _MOST_PROBES) | (budget < 4 * self.noise)
        stuck = self._at_roundoff() & futile
        return (self.bound > self._share(ACCEPT, budget)) & ~stuck & ~self.capped(budget)
