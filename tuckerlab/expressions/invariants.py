"""From the tensors in `conserve` to their span, which a solver asks for in every step."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import Array
from .._support.memory import require_memory
from ..kernels.bases import left_singular
from ..kernels.multilinear import EPS, divide, frobenius, multi_ttm, norms, unfold
from ..summation.small import SMALL_ENTRIES
from ..summation.terms import Sum, Term, in_double
from .entrywise import real_and_imaginary
from .nodes import Product
from .norms import round_to_roundoff

# Of tensors of norm 1, a direction this faint is their roundoff. Leaving it out costs an inner
# product this share of the rounding error, which is itself far below the sum.
_FAINT = 1e-13
_COPIES = 8  # The SVD of the tensors' cores takes this many times their memory.
_ROUNDOFF = 64 * EPS  # A real or imaginary part below this share of a tensor is roundoff.
_MOST_REMEMBERED_BYTES = 2**22  # A larger span is not remembered. Its tensors add at most 2 MiB.
# Spans are remembered by content, which also serves tensors that were built again.
_recent: deque[tuple[list[Any], Span | None]] = deque(maxlen=8)


class Span(NamedTuple):
    """Orthonormal tensors, as cores in bases that they share."""

    bases: list[Array]  # per mode, orthonormal rows: (1, s_k, n_k)
    cores: Array  # (tensors, s_1, ..., s_N)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The sizes of the bases."""
        return self.cores.shape[1:]

    @property
    def nbytes(self) -> int:
        """The bytes that it holds."""
        return sum(array.nbytes for array in (self.cores, *self.bases))


class Invariants:
    """The tensors whose inner products with a sum are to be kept."""

    def __init__(self, tensors: Sequence[Sum]) -> None:
        self._tensors, self.shape = tensors, tensors[0].shape
        self._spans: dict[str, Span | None] = {}
        for index, tensor in enumerate(tensors):
            if tensor.shape != self.shape:
                raise ValueError(
                    f"conserve[{index}] has shape {tensor.shape}, but the first has {self.shape}"
                )

    def span(self, dtype: np.dtype[Any]) -> Span | None:
        """Return their span for a sum of this type; None if they are all zero."""
        if dtype.kind not in self._spans:
            self._spans[dtype.kind] = _remembered_span(self._tensors, in_double(dtype))
        return self._spans[dtype.kind]

    def require_fit(
        self, shape: tuple[int, ...], dtype: np.dtype[Any], limits: Sequence[int] | None
    ) -> None:
        """Refuse a sum of another shape, or limits on its ranks that could not hold the span."""
        if shape != self.shape:
            raise ValueError(f"conserve has tensors of shape {self.shape}, but the sum has {shape}")
        span = self.span(dtype)
        if span and limits and np.greater(span.ranks, limits).any():
            given = limits[0] if len(set(limits)) == 1 else limits
            raise ValueError(
                f"max_rank={given} is below the ranks {span.ranks} that the tensors in "
                "conserve have together; raise it, or conserve fewer"
            )


def span_of(tensors: Sequence[Term], dtype: np.dtype[Any]) -> Span | None:
    """Return the span of tensors with orthonormal factors, of any scale and any dependence."""
    units = [
        Term(divide(term.core, norms(term.core[None])), term.columns, term.layout)
        for term in tensors
        if term.core.any()
    ]
    if not units:
        return None
    bases = [
        _row_space(np.concatenate([weighted_rows(term, mode) for term in units], dtype=dtype))[None]
        for mode in range(len(units[0].shape))
    ]
    ranks = [basis.shape[1] for basis in bases]
    needed = len(units) * math.prod(ranks) * dtype.itemsize
    advice = "Conserve fewer tensors, or ones of lower rank."
    require_memory(needed, "The span of the tensors to conserve", advice, copies=_COPIES)
    cores = [
        multi_ttm(term.core[None], [rows @ own.conj().mT for rows, own in zip(term.rows, bases)])
        for term in units
    ]
    return Span(bases, _row_space(np.reshape(cores, (len(cores), -1))).reshape(-1, *ranks))


def weighted_rows(term: Term, mode: int) -> Array:
    """Return an unfolding's left singular vectors times their values, for orthonormal factors."""
    vectors, values = left_singular(unfold(term.core, mode)[None])
    return (vectors[0] * values).T @ term.rows[mode]


def _row_space(rows: Array) -> Array:
    vectors, values = left_singular(rows.T[None])
    return np.ascontiguousarray(vectors[0].T[values[0] > _FAINT])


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
