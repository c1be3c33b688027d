"""The options of a rounding, checked once and then passed on as one object."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .. import _checks
from .span import Functionals

METHODS = ("auto", "adaptive", "direct", "lazy", "eager", "kron", "krp")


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
    conserve: Functionals | None = None

    def __post_init__(self) -> None:
        check_method(self.method)
        self.tol = _checks.non_negative(self.tol, "tol")
        self.atol = _checks.non_negative(self.atol, "atol")
        self.oversampling = _checks.whole_number(self.oversampling, "oversampling", 0)
        _checks.random_state(self.rng)
        if self.max_bytes not in (None, math.inf):
            self.max_bytes = _checks.non_negative(self.max_bytes, "max_bytes")


def check_method(method: Any) -> str:
    """Return `method` if it names a summation method."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(
            f"unknown method {method!r}; choose from {', '.join(METHODS)}. The paper's baseline is "
            "'lazy'"
        )
    return method
