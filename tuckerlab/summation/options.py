"""The options of a rounding, and one run with them: its seeds, its clock and its memory guard."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from time import perf_counter
from typing import Any, Literal, get_args

import numpy as np

from .._support import DType, checks
from .._support.memory import fits_in_memory, require_memory, reuse_freed_memory
from ..tensors.tucker import Tucker
from .terms import Terms

Method = Literal["auto", "adaptive", "direct", "lazy", "eager", "kron", "krp"]
METHODS: tuple[Method, ...] = get_args(Method)
MethodFunction = Callable[[Any, "Job"], list[Tucker]]  # It takes `StackedTerms`.

WORK_COPIES = 3  # Factorising a core or a sketch takes about three times its own memory.


class Variant(partial[list[Tucker]]):
    """A `MethodFunction`, with any options of its own, that an experiment passes as `method`."""


@dataclass(slots=True)
class Options:
    """The keywords of `round_sum` but `conserve`. `Job` checks those that depend on the terms."""

    tol: float = 1e-6
    atol: float = 0.0
    max_rank: int | Sequence[int] | None = None
    method: Any = "auto"  # a `Method` or a `Variant`
    oversampling: int = 5
    rng: Any = None
    max_bytes: float | None = None

    def __post_init__(self) -> None:
        check_method(self.method)
        self.tol = checks.non_negative(self.tol, "tol")
        self.atol = checks.non_negative(self.atol, "atol")
        self.oversampling = checks.whole_number(self.oversampling, "oversampling", 0)
        checks.random_state(self.rng)
        if self.max_bytes not in (None, math.inf):
            self.max_bytes = checks.non_negative(self.max_bytes, "max_bytes")

    @property
    def can_sketch(self) -> bool:
        """Whether the method takes a product unformed."""
        return self.method in ("auto", "adaptive")

    @property
    def is_compiled(self) -> bool:
        """Whether small sums go to the kernel. The paper's methods never do, for equal terms."""
        return self.method in ("auto", "direct")


def check_method(method: Any) -> Any:
    """Return `method` if it names a summation method, or is a `Variant`."""
    if (isinstance(method, str) and method in METHODS) or isinstance(method, Variant):
        return method
    raise ValueError(
        f"unknown method {method!r}; choose from {', '.join(METHODS)}. The paper's baseline is "
        "'lazy'"
    )


class Job:
    """One run of a method, on sums of one dtype and order."""

    def __init__(self, options: Options, dtype: DType, order: int) -> None:
        checks.tolerance(options.tol, dtype)
        reuse_freed_memory()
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
        """Add the time of a block of code to the stage `name` of `SumInfo.timings`."""
        start = perf_counter()
        yield
        self.timings[name] = self.timings.get(name, 0.0) + perf_counter() - start

    def budget(self, norm: float) -> float:
        """Return the absolute error that a sum of this norm may have."""
        return max(self.options.tol * norm, self.options.atol)

    def require(self, terms: Terms, what: str, sizes: Sequence[int], advice: str) -> None:
        """Raise `TooLargeError` unless an array of shape `sizes` per sum, and work on it, fit."""
        what = f"{what} of shape {' x '.join(map(str, sizes))}"
        require_memory(_bytes(terms, sizes), what, advice, self.options.max_bytes, WORK_COPIES)

    def fits(self, terms: Terms, sizes: Sequence[int]) -> bool:
        """Tell whether `require` would let an array of shape `sizes` pass."""
        return fits_in_memory(WORK_COPIES * _bytes(terms, sizes), self.options.max_bytes)


def _bytes(terms: Terms, sizes: Sequence[int]) -> int:
    return terms.count * math.prod(map(int, sizes)) * terms.dtype.itemsize
