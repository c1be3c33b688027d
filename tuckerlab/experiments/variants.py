"""What experiments can time besides the library's methods, to show where a gain comes from.

``"literal"``
    Algorithms 1 and 2 as `tuckerlab.paper` has them, with a dense block core.
``"auto uncompiled"`` and ``"direct uncompiled"``
    These methods without compiled code, which the paper's methods do not have either.
``"krp full QR"``
    The library's `krp`, but keeping every column of its QR, as Algorithm 5 does.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .. import Tucker, TuckerSum, paper, round_sum
from .._support.memory import require_memory
from ..summation.dispatch import COMPILED_SUMS
from ..summation.options import Method, check_method
from ..summation.sketching import TRIMMED_SKETCH

LITERAL = "literal"
# For each name, the library's method and the refinement that is switched off.
_SWITCHED: dict[str, tuple[Method, ContextVar[bool]]] = {
    "auto uncompiled": ("auto", COMPILED_SUMS),
    "direct uncompiled": ("direct", COMPILED_SUMS),
    "krp full QR": ("krp", TRIMMED_SKETCH),
}
_COPIES_IN_AN_SVD = 5


@contextmanager
def variant(name: str) -> Iterator[Method]:
    """Yield the `method` for a variant's name, which runs as that variant inside the block.

    The name of one of the library's own methods is yielded as it is.
    """
    if name not in _SWITCHED:
        yield check_method(name)
        return
    method, switch = _SWITCHED[name]
    token = switch.set(False)
    try:
        yield method
    finally:
        switch.reset(token)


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
    # Beside the block core, the peak is at the first products with R, or else in the first SVD.
    sizes = list(map(min, total.shape, total.ranks))
    block = math.prod(total.ranks)
    first_product = block // total.ranks[0] * sizes[0]
    entries = block + max(2 * first_product, _COPIES_IN_AN_SVD * math.prod(sizes))
    advice = 'Use "lazy", which forms no block core.'
    require_memory(8 * entries, "The literal baseline", advice, max_bytes)
    return Tucker(*paper.lazy_sum(weighted_pairs(total), tol))


def weighted_pairs(total: TuckerSum) -> list[paper.Tensor]:
    """Return the terms as `tuckerlab.paper` takes them, with the weights in their cores."""
    return [
        (weight * term.core, term.factors)
        for weight, term in zip(total.weights, total.terms, strict=True)
    ]
