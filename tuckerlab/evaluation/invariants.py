"""From the tensors in `conserve` to their span, which a solver asks for in every step."""

import math
import weakref
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, DType
from .._support.checks import rank_limits
from .._support.memory import require_memory
from ..kernels.bases import left_singular
from ..kernels.multilinear import EPS, divide, frobenius, multi_ttm, unfold
from ..tensors.tucker import Tucker
from .values import to_roundoff

# Of tensors of norm 1, a direction this faint is their roundoff. Leaving it out costs an inner
# product this share of the rounding error, which is itself far below the sum.
_FAINT = 1e-13
_COPIES = 8  # The SVD of the tensors' cores takes this many times their memory.
_ROUNDOFF = 64 * EPS  # A real or imaginary part below this share of a tensor is roundoff.
_MOST_REMEMBERED = 2**19  # A span of more entries is not remembered.
_recent: deque[tuple[Any, Any]] = deque(maxlen=8)


class Span(NamedTuple):
    """Orthonormal tensors, as cores in bases that they share."""

    bases: list[Array]  # per mode, orthonormal rows: (s_k, n_k)
    cores: Array  # (tensors, s_1, ..., s_N)
    packed: Array  # the ranks, the cores and the bases end to end, for the compiled kernel

    @property
    def ranks(self) -> tuple[int, ...]:
        """The sizes of the bases."""
        return self.cores.shape[1:]


def span_of(
    tensors: Sequence[Any], shapes: Sequence[tuple[int, ...]], work: DType, max_rank: Any
) -> Span | None:
    """Return their span, for sums of these shapes and this arithmetic; None if they are zero."""
    if not tensors:
        return None
    shape = tensors[0].shape
    for index, x in enumerate(tensors):
        if x.shape != shape:
            raise ValueError(f"conserve[{index}] has shape {x.shape}, but the first has {shape}")
    for other in set(shapes) - {shape}:
        raise ValueError(f"conserve has tensors of shape {shape}, but the sum has {other}")
    span, limits = _remembered_span(tensors, work), rank_limits(max_rank, len(shape))
    if span and limits and np.greater(span.ranks, limits).any():
        raise ValueError(
            f"max_rank={max_rank} is below the ranks {span.ranks} that the tensors in "
            "conserve have together; raise it, or conserve fewer"
        )
    return span


def _remembered_span(tensors: Sequence[Any], work: DType) -> Span | None:
    key = [work, *map(weakref.ref, tensors)]  # Tensors never change, so their identity will do.
    for known, span in tuple(_recent):  # a copy, as other threads may add to it
        if known == key:
            return span
    terms = list(map(to_roundoff, tensors))
    if work.kind != "c":  # A real sum conserves real and imaginary parts, so that it stays real.
        terms = [part for x in terms for part in _significant_parts(x)]
    if not (terms := [x for x in terms if x.core.any()]):
        return None
    span = _find_span(terms, work)
    if span.packed.size <= _MOST_REMEMBERED:
        _recent.appendleft((key, span))
    return span


def weighted_rows(core: Array, rows: Sequence[Array], mode: int) -> Array:
    """Return an unfolding's left singular vectors times their values, for orthonormal factors."""
    vectors, values = left_singular(unfold(core, mode)[None])
    return (vectors[0] * values).T @ rows[mode]


def _find_span(tensors: Sequence[Tucker], work: DType) -> Span:
    """Return the span of tensors with orthonormal factors, of any scale and any dependence."""
    units = [(divide(x.core, np.array(frobenius(x.core))), x.rows) for x in tensors]
    bases = [
        _row_space(np.concatenate([weighted_rows(*unit, mode) for unit in units], dtype=work))
        for mode in range(tensors[0].ndim)
    ]
    ranks = list(map(len, bases))
    needed = len(units) * math.prod(ranks) * work.itemsize
    advice = "Conserve fewer tensors, or ones of lower rank."
    require_memory(needed, "The span of the tensors to conserve", advice, copies=_COPIES)
    cores = [
        multi_ttm(core[None], [own @ basis.conj().T for own, basis in zip(rows, bases)])
        for core, rows in units
    ]
    flat = _row_space(np.reshape(cores, (len(cores), -1)))
    return Span(bases, flat.reshape(-1, *ranks), np.concatenate([ranks, flat, *bases], axis=None))


def _row_space(rows: Array) -> Array:
    vectors, values = left_singular(rows.T[None])
    return np.ascontiguousarray(vectors[0].T[values[0] > _FAINT])


def _significant_parts(x: Tucker) -> list[Tucker]:
    """Return the real and the imaginary part, or the only one that is more than roundoff."""
    if x.dtype.kind != "c":
        return [x]
    least = _ROUNDOFF * frobenius(x.core)
    return [part for part in map(to_roundoff, (x.real, x.imag)) if frobenius(part.core) > least]
