"""Chains of ``+`` and ``-``, recorded in constant time each and read out once.

Copying the terms at every ``+`` would make ``sum(terms)`` quadratic.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from ._checks import require_few_terms


class Run(NamedTuple):
    """Terms that are already in a row, with their weights."""

    terms: Sequence[Any]
    weights: Sequence[complex]


class Link:
    """``left + sign * right``. Each side is a `Link`, a `Run` or one term, and never changes."""

    __slots__ = ("count", "left", "right", "sign")

    def __init__(self, left: Any, right: Any, sign: float) -> None:
        self.left, self.right, self.sign = left, right, sign
        ours, theirs = _count(left), _count(right)
        require_few_terms(min(ours, theirs))
        self.count: int = ours + theirs


def _count(side: Any) -> int:
    if type(side) is Link:
        return side.count
    return len(side.terms) if type(side) is Run else 1


def unroll(chain: Link) -> Run:
    """Return a chain's terms from left to right, without recursion: chains are deep."""
    terms: list[Any] = []
    weights: list[complex] = []
    pending: list[tuple[Any, float]] = [(chain, 1.0)]
    while pending:  # from the right, so that the usual chain leaves nothing pending
        part, sign = pending.pop()
        if type(part) is Link:
            pending += (part.left, sign), (part.right, sign * part.sign)
        elif type(part) is Run:
            terms += reversed(part.terms)
            weights += [sign * weight for weight in reversed(part.weights)]
        else:
            terms.append(part)
            weights.append(sign)
    return Run(terms[::-1], weights[::-1])
