"""The span of the tensors whose inner products with a sum are to be conserved."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._resources import require_memory
from ..kernels.bases import left_singular
from ..kernels.compiled import FlatSpan
from ..kernels.multilinear import Array, divided, multi_ttm, norms, unfold
from .terms import Term

# Of tensors of norm 1, a direction this faint is their roundoff. Leaving it out costs an inner
# product this share of the rounding error, which is itself far below the sum.
_FAINT = 1e-13
_COPIES = 8  # of the tensors' cores, with the work space of their SVD
_ADVICE = "Conserve fewer tensors, or ones of lower rank."


class Span(NamedTuple):
    """Orthonormal tensors, as cores in bases that they share."""

    bases: list[Array]  # per mode, orthonormal rows: (1, s_k, n_k)
    cores: Array  # (tensors, s_1, ..., s_N)
    flat: FlatSpan  # the same, as the compiled kernel reads it

    @property
    def ranks(self) -> tuple[int, ...]:
        """The sizes of the bases."""
        return self.cores.shape[1:]

    @property
    def nbytes(self) -> int:
        """The bytes that it holds: the cores once, and the bases in both forms."""
        return self.cores.nbytes + 2 * self.flat.vectors.nbytes


class Functionals(NamedTuple):
    """What `conserve` stands for."""

    shape: tuple[int, ...]
    span: Callable[[np.dtype[Any]], Span | None]  # for a sum of this type; None if all are zero


def span_of(tensors: Sequence[Term], dtype: np.dtype[Any]) -> Span | None:
    """Return the span of tensors with orthonormal factors, of any scale and any dependence."""
    tensors = [term for term in tensors if term.core.any()]
    if not tensors:
        return None
    units = [divided(term.core, norms(term.core[None])) for term in tensors]
    bases = []
    for mode in range(units[0].ndim):
        fibres = []
        for term, core in zip(tensors, units, strict=True):
            vectors, values = left_singular(unfold(core, mode)[None])
            fibres.append((vectors[0] * values).T @ term.rows[mode])
        bases.append(_row_space(np.concatenate(fibres, dtype=dtype))[None])
    ranks = [basis.shape[1] for basis in bases]
    needed = len(tensors) * math.prod(ranks) * dtype.itemsize
    require_memory(needed, "The span of the tensors to conserve", _ADVICE, copies=_COPIES)
    cores = [
        multi_ttm(core[None], [rows @ basis.conj().mT for rows, basis in zip(term.rows, bases)])
        for term, core in zip(tensors, units, strict=True)
    ]
    orthonormal = _row_space(np.reshape(cores, (len(cores), -1)))
    vectors = np.concatenate(bases, axis=None)
    flat = FlatSpan(orthonormal.ravel(), vectors, np.array(ranks, np.int64))
    return Span(bases, orthonormal.reshape(-1, *ranks), flat)


def _row_space(rows: Array) -> Array:
    vectors, values = left_singular(rows.T[None])
    return np.ascontiguousarray(vectors[0].T[values[0] > _FAINT])
