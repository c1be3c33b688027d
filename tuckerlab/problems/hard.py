"""Families of sums built to defeat a sketch, small enough to check against the dense tensor.

Each takes a generator and the tolerance that it will be rounded to, and optionally the order,
the mode size and the number of terms; what is not given is drawn at random.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import Tucker, TuckerSum
from . import Array
from .synthetic import orthonormal_columns

# For each order, a mode size that keeps the dense tensor to a few hundred thousand entries.
_MODE_SIZE = {1: 200, 2: 150, 3: 56, 4: 22, 5: 12, 6: 8, 7: 6, 8: 5}


@dataclass(frozen=True)
class _Draw:
    """Makes the random parts of a sum of about `d` terms, which will be rounded to `tol`."""

    rng: np.random.Generator
    tol: float
    shape: tuple[int, ...]
    d: int

    def term(self, rank: int, norm: float = 1.0, bases: list[Array] | None = None) -> Tucker:
        """Return a term of this norm and mixed ranks up to `rank`, inside `bases` if given."""
        spans: list[Any] = bases or [None] * len(self.shape)
        factors = []
        for n, span in zip(self.shape, spans, strict=True):
            columns = self.rng.integers(1, rank + 1)
            mix = self.rng.standard_normal((n if span is None else span.shape[1], columns))
            factors.append(np.linalg.qr(mix)[0] if span is None else span @ mix)
        x = Tucker(self.rng.standard_normal([f.shape[1] for f in factors]), factors)
        return x * (norm / x.norm())

    def spans(self, scales: Array) -> list[Array]:
        """Return per mode orthogonal columns with these norms."""
        return [orthonormal_columns(self.rng, n, len(scales)) * scales[:n] for n in self.shape]

    def decaying(self) -> list[Tucker]:
        """Return `d` terms whose sum has singular values that fall geometrically."""
        spans = self.spans(self.rng.uniform(0.2, 0.7) ** np.arange(60))
        return [self.term(3, bases=spans) for _ in range(self.d)]


def _cancellation(draw: _Draw) -> list[Tucker]:
    """Small terms between a large one and its negative, which is stored with other factors."""
    large = draw.term(3, min(1e6, draw.tol * 1e11))
    negative = Tucker(-large.core[::-1], [large.factors[0][:, ::-1], *large.factors[1:]])
    return [large, *[draw.term(1, 0.7**i) for i in range(draw.d)], negative]


def _flat_tail(draw: _Draw) -> list[Tucker]:
    """One term, and many unrelated ones that are each below the tolerance, but not together."""
    return [draw.term(3), *[draw.term(1, 0.3 * draw.tol) for _ in range(2 * draw.d)]]


def _slow_decay(draw: _Draw) -> list[Tucker]:
    """Singular values that fall like a power of their index."""
    spans = draw.spans(np.arange(1.0, 201) ** -draw.rng.uniform(1, 4))
    return [draw.term(3, bases=spans) for _ in range(draw.d)]


def _hidden_scale(draw: _Draw) -> list[Tucker]:
    """Terms of equal norm whose scale has moved from the core into a factor."""
    terms = []
    for index in range(draw.d):
        x, scale = draw.term(2), 1e8 if index else 1.0
        terms.append(Tucker(x.core / scale, [x.factors[0] * scale, *x.factors[1:]]))
    return terms


def _skewed(draw: _Draw) -> list[Tucker]:
    """One long mode of high rank beside short ones."""
    shape = (10 * draw.shape[0], *[max(2, n // 5) for n in draw.shape[1:]])
    return _Draw(draw.rng, draw.tol, shape, draw.d).decaying()


def _aligned(draw: _Draw) -> list[Tucker]:
    """Single entries of widely different sizes, which sparse or sign probes can miss."""
    sizes = np.geomspace(1, draw.tol / 3, draw.d)
    return [
        Tucker(
            np.full((1,) * len(draw.shape), size),
            [np.arange(n)[:, None] == draw.rng.integers(n) for n in draw.shape],
        )
        for size in sizes
    ]


def _faint(draw: _Draw) -> list[Tucker]:
    """A rank-1 component just above the tolerance: the worst case for Khatri-Rao probes."""
    spans = draw.spans(np.ones(2))
    terms = [draw.term(2, bases=spans) for _ in range(draw.d)]
    return [*terms, draw.term(1, draw.rng.uniform(1.1, 3) * draw.tol * TuckerSum(terms).norm())]


def _complex(draw: _Draw) -> list[Tucker]:
    """A decaying spectrum with complex cores and factors."""
    phases = [np.exp(2j * np.pi * draw.rng.random((n, 1))) for n in draw.shape]
    return [
        Tucker(
            x.core * np.exp(2j * np.pi * draw.rng.random(x.ranks)),
            [phase * factor for phase, factor in zip(phases, x.factors, strict=True)],
        )
        for x in draw.decaying()
    ]


def _single(draw: _Draw) -> list[Tucker]:
    """A decaying spectrum in float32, whose rounding errors form a flat tail."""
    return [
        Tucker(x.core.astype(np.float32), [f.astype(np.float32) for f in x.factors])
        for x in draw.decaying()
    ]


FAMILIES: dict[str, Callable[[_Draw], list[Tucker]]] = {
    "cancellation": _cancellation,
    "flat tail": _flat_tail,
    "slow decay": _slow_decay,
    "hidden scale": _hidden_scale,
    "skewed modes": _skewed,
    "aligned factors": _aligned,
    "faint component": _faint,
    "complex": _complex,
    "float32": _single,
}


def hard_sum(
    family: str,
    tol: float,
    rng: Any = None,
    *,
    order: int | None = None,
    n: int | None = None,
    d: int | None = None,
) -> list[Tucker]:
    """Return the terms of one sum from a family in `FAMILIES`.

    The order is drawn from 2 to 5, or from 6 to 8 for ``"faint component"``.

    >>> hard_sum("flat tail", 1e-6, 0, order=3, d=10)[0].shape
    (56, 56, 56)
    """
    if family not in FAMILIES:
        raise ValueError(f"unknown family {family!r}; choose from {', '.join(FAMILIES)}")
    rng = np.random.default_rng(rng)
    order = order or int(rng.choice([6, 7, 8] if family == "faint component" else [2, 3, 3, 4, 5]))
    shape = (n or _MODE_SIZE.get(order, 4),) * order
    return FAMILIES[family](_Draw(rng, tol, shape, d or int(rng.integers(10, 31))))
