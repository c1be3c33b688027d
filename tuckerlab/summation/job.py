"""One summation's settings, and the last two stages that every method shares."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from time import perf_counter
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._resources import require_memory
from ..kernels.hosvd import Truncation, st_hosvd
from ..kernels.multilinear import EPS, Array, norms


class RoundoffWarning(RuntimeWarning):
    """The terms cancel so far that their roundoff may exceed the tolerance of their sum."""


class Terms(Protocol):
    """What a two-pass method needs of its terms, wherever they are stored."""

    count: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    rank_bounds: Array

    @property
    def term_norms(self) -> tuple[Array, Array]: ...
    def sketch(self, seed: int, size: int) -> list[Array]: ...
    def project(self, bases: Sequence[Array]) -> Array: ...


class Rounded(NamedTuple):
    """The results of one batch."""

    tensors: Truncation
    errors: Array | None = None  # estimated relative errors
    unreliable: Array | None = None  # where roundoff may have broken the promise
    sketch_sizes: Array | None = None  # (sums, N)


@dataclass
class Job:
    """The checked arguments of `round_sum`, and the time spent by stage."""

    tol: float
    atol: float
    max_rank: tuple[int, ...] | None
    oversampling: int
    random_state: Any
    max_bytes: float | None
    dtype: np.dtype[Any]  # of the result
    timings: dict[str, float] = field(default_factory=dict)

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self.random_state)

    def seed(self) -> int:
        """Draw the seed of a new set of test matrices."""
        return int(self._rng.integers(2**63))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Book the time of a block of code under `name`."""
        start = perf_counter()
        yield
        self.timings[name] = self.timings.get(name, 0.0) + perf_counter() - start

    def budget(self, norm: Array) -> Array:
        """Return the absolute error that a sum of this norm may have."""
        return np.maximum(self.tol * norm, self.atol)

    def require(self, terms: Terms, what: str, sizes: Sequence[int], advice: str) -> None:
        """Refuse to go on unless an array of shape `sizes` per sum, and work on it, fit."""
        needed = terms.count * math.prod(map(int, sizes)) * terms.dtype.itemsize
        shape = " x ".join(map(str, sizes))
        require_memory(needed, f"{what} of shape {shape}", advice, self.max_bytes, copies=3)


def roundoff(terms: Terms) -> Array:
    """Return the level below which a computed sum is noise: ``4 ε Σ |w_i|·‖X_i‖``."""
    return 4 * EPS * terms.term_norms[0]


def project(terms: Terms, bases: Sequence[Array], job: Job, advice: str) -> Array:
    """Form the sum's core in `bases`, if it fits."""
    job.require(terms, "A core", [basis.shape[1] for basis in bases], advice)
    with job.stage("project"), np.errstate(over="ignore", invalid="ignore"):
        return terms.project(bases)


def truncate(
    terms: Terms,
    core: Array,
    bases: Sequence[Array],
    job: Job,
    missed: Array | float = 0.0,
    missed_bound: Array | float = 0.0,
) -> Rounded:
    """Spend what is left of the error budget on ST-HOSVD, but never fit roundoff.

    `missed` estimates the part of the sum outside `bases`, and `missed_bound` bounds it. That
    part is orthogonal to whatever is cut here, so the two errors add in squares.
    """
    with job.stage("truncate"):
        if core.size == 0:  # every sum is zero, and some basis is empty
            core = np.zeros((terms.count, *[1] * len(bases)), core.dtype)
            bases = [np.zeros((terms.count, 1, n), core.dtype) for n in terms.shape]
        norm, noise = norms(core), roundoff(terms)
        if not (norm.max() < np.finfo(job.dtype).max and noise.max() < np.inf):
            raise ValueError(f"the sum's norm is beyond the range of {job.dtype}; rescale it")
        storage = (float(np.finfo(job.dtype).eps) - EPS) * norm  # of a single-precision result
        budget = job.budget(norm)
        usable = np.maximum(budget - noise - storage, np.finfo(float).tiny)
        # Where the bound is too large to be of use, still truncate at more than tol / 2.
        spent = np.minimum(missed_bound, 0.8 * usable) / usable
        # Out of reach, aim higher: the terms bring roundoff of their own, from earlier steps.
        out_of_reach = budget < 2 * noise
        floor = np.where(out_of_reach, 3, 1) * noise
        allowed = np.maximum(usable * np.sqrt(1 - spent**2), floor)
        tensors = st_hosvd(core, bases, allowed, job.max_rank)
        lost = norm <= floor
        tensors.cores[lost] = 0
        likely_noise = EPS * terms.term_norms[1] + 8 * EPS * norm + storage / 3
        error = np.hypot(np.hypot(tensors.discarded, missed), likely_noise)
        errors = np.where(lost, noise > 0, error / np.where(lost, 1, np.hypot(norm, missed)))
        asked = job.tol > 0 or job.atol > 0
        return Rounded(tensors, errors, out_of_reach & asked)
