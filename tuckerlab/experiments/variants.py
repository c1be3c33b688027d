"""What experiments can time besides the library's methods, to show where a gain comes from.

``"literal"``
    The steps of the paper's Algorithms 1 and 2, with a dense block core.
``"auto uncompiled"`` and ``"direct uncompiled"``
    These methods on the NumPy kernels that the paper's methods use.
``"krp full QR"``
    Algorithm 5 with every column of its QR, as printed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .._support.memory import require_memory
from ..rounding import round_sum
from ..summation.sketching import TRIMMED_SKETCH
from ..summation.small import COMPILED_SUMS
from ..tucker import Tucker, TuckerSum
from . import textbook

LITERAL = "literal"
_SWITCHED = {
    "auto uncompiled": ("auto", COMPILED_SUMS),
    "direct uncompiled": ("direct", COMPILED_SUMS),
    "krp full QR": ("krp", TRIMMED_SKETCH),
}
_COPIES_IN_AN_SVD = 5


@contextmanager
def variant(name: str) -> Iterator[str]:
    """Yield the method behind `name`, with its switch off; a plain method's name is passed on."""
    if name not in _SWITCHED:
        yield name
        return
    method, switch = _SWITCHED[name]
    with switched_off(switch):
        yield method


def round_by(name: str, terms: Sequence[Tucker], **options: Any) -> Tucker:
    """Call `round_sum` with a method or a variant."""
    if name == LITERAL:
        return literal_sum(TuckerSum(terms), options.get("tol", 1e-6), options.get("max_bytes"))
    with variant(name) as method:
        return round_sum(terms, method=method, **options)


def literal_sum(total: TuckerSum, tol: float, max_bytes: float | None = None) -> Tucker:
    """Round a real sum by way of a dense block core, or refuse if that cannot fit."""
    if total.dtype.kind == "c":
        raise ValueError('the literal baseline takes real terms only; use "lazy"')
    sizes = list(map(min, total.shape, total.ranks))
    block = math.prod(total.ranks)
    first_product = block // total.ranks[0] * sizes[0]
    entries = block + max(2 * first_product, _COPIES_IN_AN_SVD * math.prod(sizes))
    advice = 'Use "lazy", which forms no block core.'
    require_memory(8 * entries, "The literal baseline", advice, max_bytes)
    return Tucker(*textbook.round_sum(weighted_pairs(total), tol))


def weighted_pairs(total: TuckerSum) -> list[textbook.Pair]:
    """Return the terms as `textbook` takes them, with the weights in their cores."""
    return [
        (weight * term.core, term.factors)
        for weight, term in zip(total.weights, total.terms, strict=True)
    ]


@contextmanager
def switched_off(switch: ContextVar[bool]) -> Iterator[None]:
    """Do without one refinement inside the block."""
    token = switch.set(False)
    try:
        yield
    finally:
        switch.reset(token)
