"""From the tensors in `conserve` to their span, which a solver asks for in every step."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..kernels.multilinear import EPS, frobenius
from ..summation.conservation import Span, span_of
from ..summation.small import SMALL_ENTRIES
from ..summation.terms import Sum, Term, in_double
from .entrywise import real_and_imaginary
from .nodes import Product
from .norms import round_to_roundoff

_ROUNDOFF = 64 * EPS  # A real or imaginary part below this share of a tensor is roundoff.
_MOST_REMEMBERED_BYTES = 2**22  # A larger span is not remembered. Its tensors add at most 2 MiB.
# Spans are remembered by content, which serves tensors that were built again, and none that were
# changed in place.
_recent: deque[tuple[list[Any], Span | None]] = deque(maxlen=8)


def span_finder(tensors: Sequence[Sum]) -> Callable[..., Span | None]:
    """Return a function that takes a sum's shape and dtype, and gives the span of `tensors`."""
    shape = tensors[0].shape
    for index, tensor in enumerate(tensors):
        if tensor.shape != shape:
            raise ValueError(
                f"conserve[{index}] has shape {tensor.shape}, but the first has {shape}"
            )
    spans: dict[str, Span | None] = {}

    def find_span(sum_shape: tuple[int, ...], dtype: np.dtype[Any]) -> Span | None:
        if sum_shape != shape:
            raise ValueError(f"conserve has tensors of shape {shape}, but the sum has {sum_shape}")
        if dtype.kind not in spans:
            spans[dtype.kind] = _remembered_span(tensors, in_double(dtype))
        return spans[dtype.kind]

    return find_span


def _remembered_span(tensors: Sequence[Sum], work: np.dtype[Any]) -> Span | None:
    content = _content(tensors, work)
    for known, span in tuple(_recent):  # a copy, as other threads may add to it
        if known == content:
            return span
    terms = list(map(round_to_roundoff, tensors))
    if work.kind != "c" and any(term.dtype.kind == "c" for term in terms):
        # A real sum conserves the real and the imaginary parts, so that it stays real.
        terms = [part for term in terms for part in _significant_parts(term)]
    span = span_of(terms, work)
    if content is not None and (span is None or span.nbytes <= _MOST_REMEMBERED_BYTES):
        _recent.appendleft((content, span))
    return span


def _significant_parts(term: Term) -> list[Term]:
    """Return the real and the imaginary part, or the only one that is more than roundoff."""
    parts = [round_to_roundoff(part) for part in filter(None, real_and_imaginary(Sum([term])))]
    least = _ROUNDOFF * frobenius(term.core)
    return [part for part in parts if frobenius(part.core) > least]


def _content(tensors: Sequence[Sum], work: np.dtype[Any]) -> list[Any] | None:
    """Return values that determine the span, or None if they would take too much room."""
    content: list[Any] = [work, len(tensors)]
    pending, room = list(tensors), SMALL_ENTRIES
    for terms, weights, *_ in pending:  # The list grows by the operands of products.
        content += len(terms), weights.tobytes()
        for node in terms:
            if type(node) is Product:
                pending += node.left, node.right
                content.append(Product)
            elif type(node) is Term and (room := room - node.layout.entries) > 0:
                content += (
                    node.layout,
                    node.dtype,
                    node.core_entries.tobytes(),
                    node.columns.tobytes(),
                )
            else:
                return None
        if len(pending) > SMALL_ENTRIES:
            return None
    return content
