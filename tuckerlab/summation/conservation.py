"""Keep the inner products of a sum with chosen tensors, the *invariants*, through its rounding.

The *leak* is the orthogonal projection of the rounding error on the span of those tensors. Adding
it to the result restores their inner products, and can only shorten the error. The result's bases
grow by at most those of the span.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, checks
from .._support.memory import require_memory
from ..kernels.bases import extend_basis, left_singular
from ..kernels.budget import NOISE, negligible_leak, negligible_residual
from ..kernels.hosvd import st_hosvd
from ..kernels.multilinear import EPS, divide, frobenius, multi_ttm, norms, unfold
from .options import Job, Options
from .terms import Result, Term, Terms, drop_unused_ranks, term_from_rows

# Of tensors of norm 1, a direction this faint is their roundoff. Leaving it out costs an inner
# product this share of the rounding error, which is itself far below the sum.
_FAINT = 1e-13
_COPIES = 8  # The SVD of the tensors' cores takes this many times their memory.
_SPAN_ADVICE = "Conserve fewer tensors, or ones of lower rank."

_ADVICE = "Conserve fewer tensors, raise tol, or set max_rank."
_RESTORED = 4 * NOISE  # A leak below this share of the result's norm counts as restored.


class Span(NamedTuple):
    """Orthonormal tensors, as cores in bases that they share."""

    bases: list[Array]  # per mode, orthonormal rows: (1, s_k, n_k)
    cores: Array  # (tensors, s_1, ..., s_N)
    packed: tuple[Array, Array, Array]  # for the compiled kernel: cores, bases, ranks, end to end

    @property
    def ranks(self) -> tuple[int, ...]:
        """The sizes of the bases."""
        return self.cores.shape[1:]

    @property
    def nbytes(self) -> int:
        """The bytes that it holds: the cores once, and the bases in both forms."""
        return self.cores.nbytes + 2 * self.packed[1].nbytes


def span_of(tensors: Sequence[Term], dtype: np.dtype[Any]) -> Span | None:
    """Return the span of tensors with orthonormal factors, of any scale and any dependence."""
    tensors = [term for term in tensors if term.core.any()]
    if not tensors:
        return None
    units = [divide(term.core, norms(term.core[None])) for term in tensors]
    bases = []
    for mode in range(units[0].ndim):
        fibres = []
        for term, core in zip(tensors, units, strict=True):
            vectors, values = left_singular(unfold(core, mode)[None])
            fibres.append((vectors[0] * values).T @ term.rows[mode])
        bases.append(_row_space(np.concatenate(fibres, dtype=dtype))[None])
    ranks = [basis.shape[1] for basis in bases]
    needed = len(tensors) * math.prod(ranks) * dtype.itemsize
    require_memory(needed, "The span of the tensors to conserve", _SPAN_ADVICE, copies=_COPIES)
    cores = [
        multi_ttm(core[None], [rows @ basis.conj().mT for rows, basis in zip(term.rows, bases)])
        for term, core in zip(tensors, units, strict=True)
    ]
    orthonormal = _row_space(np.reshape(cores, (len(cores), -1)))
    vectors = np.concatenate(bases, axis=None)
    packed = orthonormal.ravel(), vectors, np.array(ranks, np.int64)
    return Span(bases, orthonormal.reshape(-1, *ranks), packed)


def _row_space(rows: Array) -> Array:
    vectors, values = left_singular(rows.T[None])
    return np.ascontiguousarray(vectors[0].T[values[0] > _FAINT])


def span_for(options: Options, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Span | None:
    """Return what is to be conserved in a sum, if its shape and `max_rank` allow that."""
    if options.conserve is None:
        return None
    span = options.conserve(shape, dtype)
    limits = checks.rank_limits(options.max_rank, len(shape))
    if span and limits and _exceeds(span.ranks, limits):
        raise ValueError(
            f"max_rank={options.max_rank} is below the ranks {span.ranks} that the tensors in "
            "conserve have together; raise it, or conserve fewer"
        )
    return span


def restore_invariants(result: Result, terms: Terms, job: Job) -> Result:
    """Add the leak to the `result` of rounding one sum, if anything is to be conserved."""
    if (span := span_for(job.options, terms.shape, job.dtype)) is None:
        return result
    term = result.term.astype(terms.dtype)
    job.require(terms, "A core", np.add(term.core.shape, span.ranks).tolist(), _ADVICE)
    exact = terms.project(span.bases)
    overlaps = [rows @ basis.conj().mT for rows, basis in zip(term.rows, span.bases, strict=True)]
    error = exact - multi_ttm(term.core[None], overlaps)
    functionals = span.cores.reshape(len(span.cores), -1)
    leak = (functionals.conj() @ error.ravel() @ functionals).reshape(error.shape)

    norm, lost = frobenius(term.core), frobenius(leak)
    storage = checks.PRECISION[job.dtype] - EPS
    if lost <= negligible_leak(norm, float(terms.term_norms.sum()), storage):
        return result
    wide = _widen(term, span, negligible_residual(norm, lost))
    core = wide.core + multi_ttm(leak, wide.coordinates)
    return result._replace(
        term=drop_unused_ranks(term_from_rows(core[0], wide.rows)).astype(job.dtype)
    )


def cut_after_conserving(result: Result, options: Options) -> Result:
    """Cut a result that its leak has taken past `max_rank`, and keep its inner products.

    Two sets of bases are tried. The result's leading vectors are usually closer, but may not be
    able to hold the inner products. Bases that start with the span's always can.
    """
    if options.max_rank is None:
        return result
    shape, dtype = result.term.shape, result.term.dtype
    span = span_for(options, shape, dtype)
    limits = checks.rank_limits(options.max_rank, len(shape))
    if not (span and limits and _exceeds(result.term.core.shape, limits)):
        return result
    wide = _widen(result.term.astype(span.cores.dtype), span, NOISE)
    leading = st_hosvd(wide.core, None, np.zeros(1), limits).rows
    span_first = [_span_first(wide, mode, limit) for mode, limit in enumerate(limits)]
    term, distance, _ = _fit(wide, span, span_first)
    other, other_distance, leak = _fit(wide, span, leading)
    norm = frobenius(wide.core)
    if leak <= _RESTORED * norm and other_distance < distance:
        term, distance = other, other_distance
    error = result.error
    if error is not None:
        error = math.hypot(error, distance / norm)
    return result._replace(term=drop_unused_ranks(term).astype(dtype), error=error)


def _exceeds(ranks: Sequence[int], limits: Sequence[int]) -> bool:
    return any(rank > limit for rank, limit in zip(ranks, limits, strict=True))


class _Widened(NamedTuple):
    """A result in bases that also hold those of a span."""

    core: Array  # (1, R_1, ..., R_N)
    rows: list[Array]  # per mode, (R_k, n_k)
    coordinates: list[Array]  # of the span's bases: (1, s_k, R_k)


def _widen(term: Term, span: Span, negligible: float) -> _Widened:
    rows = [
        extend_basis(own[None], basis, np.array(negligible))[0][: own.shape[1]]
        for own, basis in zip(term.rows, span.bases, strict=True)
    ]
    core = np.zeros([len(own) for own in rows], term.core.dtype)
    core[tuple(map(slice, term.core.shape))] = term.core
    # Factors from single precision are orthonormal only to its roundoff, so solve for these.
    coordinates = [
        np.linalg.lstsq(own.T, basis[0].T)[0].T[None] for own, basis in zip(rows, span.bases)
    ]
    return _Widened(core[None], rows, coordinates)


def _span_first(wide: _Widened, mode: int, limit: int) -> Array:
    """Return the span's basis, then the leading directions of the rest, up to `limit` vectors."""
    basis = np.linalg.qr(wide.coordinates[mode][0].T, mode="complete")[0].T
    fixed, others = np.split(basis, [wide.coordinates[mode].shape[1]])
    if not len(others):
        return fixed[None]
    vectors, _ = left_singular((others.conj() @ unfold(wide.core[0], mode))[None])
    return np.concatenate([fixed, vectors[0].T @ others])[None, :limit]


def _fit(wide: _Widened, span: Span, bases: list[Array]) -> tuple[Term, float, float]:
    """Project on `bases`, then make the least change to the core that restores the leak.

    Returns the new tensor, its distance from the wide one, and the leak that is left.
    """
    adjoints = [basis.conj().mT for basis in bases]
    functionals = multi_ttm(span.cores, wide.coordinates)
    wanted = functionals.reshape(len(functionals), -1).conj() @ wide.core.ravel()
    narrow = multi_ttm(functionals, adjoints).reshape(len(functionals), -1).conj()
    core = multi_ttm(wide.core, adjoints)
    core += np.linalg.lstsq(narrow, wanted - narrow @ core.ravel())[0].reshape(core.shape)
    rows = [basis[0] @ own for basis, own in zip(bases, wide.rows, strict=True)]
    distance = frobenius(multi_ttm(core, bases) - wide.core)
    return term_from_rows(core[0], rows), distance, frobenius(wanted - narrow @ core.ravel())
