"""One run of a method: its settings, its random numbers, its clock and its memory guard."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from time import perf_counter
from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import _checks
from .._resources import TooLargeError, require_memory
from ..kernels.multilinear import Array
from .options import Options

WORK_COPIES = 3  # a core or a sketch, and the work space of a factorisation of it


class RoundoffWarning(RuntimeWarning):
    """Roundoff may exceed the promised accuracy, as when terms cancel or a weight magnifies it."""


class TermNorms(NamedTuple):
    """Per sum, two totals of ``|w_i|·‖X_i‖``."""

    total: Array  # their sum, which bounds the roundoff
    spread: Array  # their root sum square, which gives its likely size


class Terms(Protocol):
    """What a two-pass method needs of its terms, whatever they are and wherever they lie.

    Every array has one leading entry for each of `count` sums.
    """

    count: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    rank_bounds: Array

    @property
    def term_norms(self) -> TermNorms: ...
    def sketch(self, seed: int, size: int) -> list[Array]: ...
    def project(self, bases: Sequence[Array]) -> Array: ...


class Job:
    """`Options` applied to sums of one dtype and order, and the time spent by stage."""

    def __init__(self, options: Options, dtype: np.dtype[Any], order: int) -> None:
        _checks.tolerance(options.tol, dtype)
        self.options = options
        self.dtype = dtype  # of the result
        self.max_rank = _checks.rank_limits(options.max_rank, order)
        self.timings: dict[str, float] = {}

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self.options.rng)

    def seed(self) -> int:
        """Draw the seed of a new set of test matrices."""
        return int(self._rng.integers(2**63))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Book the time of a block of code under `name`."""
        start = perf_counter()
        yield
        self.timings[name] = self.timings.get(name, 0.0) + perf_counter() - start

    def budget(self, norm: float) -> float:
        """Return the absolute error that a sum of this norm may have."""
        return max(self.options.tol * norm, self.options.atol)

    def require(self, terms: Terms, what: str, sizes: Sequence[int], advice: str) -> None:
        """Refuse to go on unless an array of shape `sizes` per sum, and work on it, fit."""
        needed = terms.count * math.prod(map(int, sizes)) * terms.dtype.itemsize
        what = f"{what} of shape {' x '.join(map(str, sizes))}"
        require_memory(needed, what, advice, self.options.max_bytes, WORK_COPIES)

    def fits(self, terms: Terms, sizes: Sequence[int]) -> bool:
        """Tell whether `require` would let an array of shape `sizes` pass."""
        try:
            self.require(terms, "", sizes, "")
        except TooLargeError:
            return False
        return True
