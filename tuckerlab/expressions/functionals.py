"""From the tensors in `conserve` to their span, which a solver asks for in every step."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..kernels.multilinear import EPS, frobenius
from ..summation.small import SMALL_ENTRIES
from ..summation.span import Functionals, span_of
from ..summation.terms import Term
from .measures import to_roundoff
from .nodes import Expression, Product
from .number_types import real_and_imaginary

_REAL, _COMPLEX = np.dtype(np.float64), np.dtype(np.complex128)
_ROUNDOFF = 64 * EPS
# By content, so that it serves tensors that were built again, and none that were changed in place.
_recent: deque[tuple[list[Any], Functionals]] = deque(maxlen=8)


def functionals_of(tensors: Sequence[Expression]) -> Functionals:
    """Return the span of expressions, which need one shape; small ones are looked up."""
    content = _content(tensors)
    for known, functionals in tuple(_recent):  # a copy, as other threads may add to it
        if known == content:
            return functionals
    shape = tensors[0].shape
    for index, tensor in enumerate(tensors):
        if tensor.shape != shape:
            raise ValueError(
                f"conserve[{index}] has shape {tensor.shape}, but the first has {shape}"
            )
    terms = list(map(to_roundoff, tensors))
    parts = terms
    if any(term.dtype.kind == "c" for term in terms):
        parts = [part for term in terms for part in _significant_parts(term)]
    functionals = Functionals(shape, span_of(parts, _REAL), span_of(terms, _COMPLEX))
    if content is not None:
        _recent.appendleft((content, functionals))
    return functionals


def _significant_parts(term: Term) -> list[Term]:
    """Return the real and the imaginary part, or the only one that is more than roundoff."""
    parts = [to_roundoff(part) for part in filter(None, real_and_imaginary(Expression([term])))]
    least = _ROUNDOFF * frobenius(term.core)
    return [part for part in parts if frobenius(part.core) > least]


def _content(tensors: Sequence[Expression]) -> list[Any] | None:
    """Return values that determine the tensors, or None if they would take too much room."""
    content: list[Any] = [len(tensors)]
    pending, room = list(tensors), SMALL_ENTRIES
    for terms, weights in pending:  # which grows by the operands of products
        content += len(terms), weights.tobytes()
        for node in terms:
            if type(node) is Product:
                pending += node.left, node.right
                content.append(Product)
            elif type(node) is Term and (room := room - node.layout.entries) > 0:
                content += node.layout, node.flat.dtype, node.flat.tobytes(), node.columns.tobytes()
            else:
                return None
        if len(pending) > SMALL_ENTRIES:
            return None
    return content
