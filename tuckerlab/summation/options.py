"""The options of a rounding, and one run with them: its seeds, its clock and its memory guard."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np

from .._support import checks
from .._support.memory import TooLargeError, require_memory
from .terms import Terms

METHODS = ("auto", "adaptive", "direct", "lazy", "eager", "kron", "krp")

WORK_COPIES = 3  # a core or a sketch, and the work space of a factorisation of it


@dataclass(slots=True, kw_only=True)
class Options:
    """The keyword arguments of `round_sum`. `Job` checks what depends on the terms."""

    tol: float = 1e-6
    atol: float = 0.0
    max_rank: int | Sequence[int] | None = None
    method: str = "auto"
    oversampling: int = 5
    rng: Any = None
    max_bytes: float | None = None
    # Takes the shape and the dtype of a sum, and returns the `Span` of the tensors to conserve.
    conserve: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        check_method(self.method)
        self.tol = checks.non_negative(self.tol, "tol")
        self.atol = checks.non_negative(self.atol, "atol")
        self.oversampling = checks.whole_number(self.oversampling, "oversampling", 0)
        checks.random_state(self.rng)
        if self.max_bytes not in (None, math.inf):
            self.max_bytes = checks.non_negative(self.max_bytes, "max_bytes")


def check_method(method: Any) -> str:
    """Return `method` if it names a summation method."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(
            f"unknown method {method!r}; choose from {', '.join(METHODS)}. The paper's baseline is "
            "'lazy'"
        )
    return method


class Job:
    """`Options` applied to sums of one dtype and order, and the time spent by stage."""

    def __init__(self, options: Options, dtype: np.dtype[Any], order: int) -> None:
        checks.tolerance(options.tol, dtype)
        self.options = options
        self.dtype = dtype  # of the result
        self.max_rank = checks.rank_limits(options.max_rank, order)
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
