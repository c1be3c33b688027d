"""Keep the inner products of sums with some tensors c, the *invariants*, through their rounding.

What a rounding loses of these inner products is its *leak*. The correction ``Σ α_j c_j · w``
restores it, where w is the *envelope* of the result: the outer product of its slices' norms along
each mode. So the correction decays as the result does. This is Guo and Qiu's weighted correction
(arXiv 2201.10397), with the weight taken from the result.

The compiled kernel corrects most small sums itself. This file serves all others.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from .._support import Array, checks, in_double
from .._support.memory import TooLargeError, require_memory
from ..kernels.bases import extend_basis
from ..kernels.budget import GROWTH, NOISE, ROUNDING_NOISE, leak_roundoff
from ..kernels.multilinear import EPS, TINY, divide, frobenius, multi_ttm, unfold
from ..summation.dispatch import round_flats
from ..summation.options import WORK_COPIES, Options
from ..summation.small import round_small
from ..summation.stacked import StackedTerms
from ..summation.terms import Flat
from ..tensors.conversion import as_tensor_list
from ..tensors.tucker import SumInfo, Tucker, from_rows, widen, with_info
from .invariants import Span, span_of, weighted_rows
from .values import flat_value

Rounder = Callable[[Sequence[Any], Options], list[Tucker]]


class _Attempt(NamedTuple):
    """One way to round and to correct."""

    share: float = 1.0  # of the tolerance, for the rounding
    # The factors that a mode at `max_rank` is corrected in: those of the rounding, the leading ones
    # after a correction that ignores the limit, or the correction's own rows and then the leading.
    factors: Literal["rounded", "corrected", "correction first"] = "rounded"
    is_weighted: bool = True  # whether the envelope is used


def _attempts(has_max_rank: bool) -> Iterator[_Attempt]:
    """A correction can add to the error, so these are tried until one meets the tolerance."""
    yield _Attempt()
    if has_max_rank:
        yield _Attempt(factors="corrected")
        yield _Attempt(factors="correction first")
    yield from map(_Attempt, (2**-1, 2**-3, 2**-6, 2**-10, 2**-15, 2**-21, 0))
    # Without the envelope, the correction is an orthogonal projection, which always exists.
    yield _Attempt(factors="corrected", is_weighted=False)
    if has_max_rank:
        yield _Attempt(factors="correction first", is_weighted=False)


class _Candidate(NamedTuple):
    """A rounded sum, and what is to be added to it. The sizes are absolute."""

    z: Tucker
    correction: Tucker | None
    info: SumInfo  # of the rounding
    norm: float  # of the exact sum, estimated
    error: float  # of the two together, estimated; inf if they leak
    bound: float  # on that error


def round_conserving(
    sums: list[Any], options: Options, conserve: Any, round_all: Rounder
) -> list[Tucker]:
    """Round expressions within their tolerance, and keep their inner products with `conserve`."""
    tensors, shapes = as_tensor_list(conserve, "conserve"), [x.shape for x in sums]
    results: dict[int, Tucker] = {}
    for dtype in dict.fromkeys(x.dtype for x in sums):
        places = [at for at, x in enumerate(sums) if x.dtype == dtype]
        span = span_of(tensors, shapes, in_double(dtype), options.max_rank)
        some = [sums[at] for at in places]
        rounded = _conserve(some, options, span, round_all) if span else round_all(some, options)
        results.update(zip(places, rounded))
    return [results[at] for at in range(len(sums))]


def _conserve(sums: list[Any], options: Options, span: Span, round_all: Rounder) -> list[Tucker]:
    """Do that work for sums of one dtype."""
    exact = list(map(flat_value, sums))
    # Only `round_all` weighs what rounded operands have lost, and tries a product again.
    offered = [at for at, flat in enumerate(exact) if options.is_compiled and not flat.error_bound]
    results = {}
    for place, z in round_small([exact[at] for at in offered], options, span.packed).items():
        if not (sums[offered[place]].depth and z.info.unreliable):
            results[offered[place]] = z
    if left := [at for at in range(len(sums)) if at not in results]:
        for at, z in zip(left, round_all([sums[at] for at in left], options)):
            results[at] = _restore(sums[at], exact[at], z, options, span, round_all)
    return [results[at] for at in range(len(sums))]


def _restore(
    x: Any, exact: Flat, rounded: Tucker, options: Options, span: Span, round_all: Rounder
) -> Tucker:
    """Return the first corrected rounding of x that will do, or else the best."""
    first = _uncorrected(rounded)
    best = first._replace(error=math.inf)
    for attempt in _attempts(options.max_rank is not None):
        plain = first
        if attempt.share < 1:
            tol = attempt.share * options.tol
            tol = tol if tol >= checks.least_tolerance(x.dtype) else 0.0
            tighter = replace(options, tol=tol, atol=attempt.share * options.atol)
            try:
                plain = _uncorrected(*round_all([x], tighter))
            except TooLargeError:
                continue
        elif attempt.factors == "corrected":
            unlimited = replace(options, max_rank=None)
            plain = _add_up(_correct(exact, plain, span, unlimited, attempt), options)
        elif attempt.factors == "correction first":
            plain = _rebase(plain, span, options, attempt)
        candidate = _correct(exact, plain, span, options, attempt)
        if _will_do(candidate, first, options):
            best = candidate
            break
        best = min(best, candidate, key=lambda own: own.error)
    z, _, info, norm, error, _ = _add_up(best, options)
    info.error = error / norm if norm and info.error is not None else info.error
    # Roundoff that rules out only a tighter tolerance is no cause for a warning.
    info.unreliable = first.info.unreliable
    return with_info(z, info)


def _uncorrected(z: Tucker) -> _Candidate:
    norm, error, bound = frobenius(widen(z).core), z.info.error, z.info.bound
    if error is None or error >= 1:
        return _Candidate(z, None, z.info, math.hypot(norm, bound), bound, bound)
    norm /= math.sqrt(1 - error**2)  # The error is orthogonal to the result.
    return _Candidate(z, None, z.info, norm, error * norm, bound)


def _will_do(candidate: _Candidate, first: _Candidate, options: Options) -> bool:
    """Tell whether it meets the tolerance, or is nearly as good as a `first` that does not."""
    budget = max(options.tol * first.norm, options.atol)
    if first.error > budget:
        return candidate.error <= GROWTH * first.error
    return candidate is first or candidate.bound <= budget


def _envelope(z: Tucker, mode: int) -> Array:
    """Return the norms of a mode's slices, for a tensor that is scaled to norm 1."""
    fibres = divide(unfold(z.core, mode), np.array(max(frobenius(z.core), TINY)))
    squares = (z.rows[mode].conj() * (fibres.conj() @ fibres.T @ z.rows[mode])).real
    return np.sqrt(abs(squares.sum(axis=0)))


def _directions(z: Tucker, span: Span, attempt: _Attempt, max_rank: Any = None) -> list[Array]:
    """Return per mode the rows that the correction has in place of the span's basis.

    They are that basis times the envelope. Where `max_rank` leaves no room for those, they are its
    projection on the result's own basis, which has the same tails.
    """
    limits = checks.rank_limits(max_rank, z.ndim)
    return [
        basis @ own.conj().T @ own
        if limits and len(own) + len(basis) > limits[mode]
        else basis * _envelope(z, mode) ** attempt.is_weighted
        for mode, (basis, own) in enumerate(zip(span.bases, z.rows))
    ]


def _rebase(plain: _Candidate, span: Span, options: Options, attempt: _Attempt) -> _Candidate:
    """Project a result on bases that start with the correction's rows, where it has no room."""
    z = widen(plain.z)
    bases, limits = list(z.rows), checks.rank_limits(options.max_rank, z.ndim) or ()
    for mode, wanted in enumerate(_directions(z, span, attempt)):
        if z.ranks[mode] + len(wanted) > limits[mode]:
            basis = wanted[None, :0]
            for rows in wanted, weighted_rows(z.core, z.rows, mode):
                basis = extend_basis(basis, rows[None], np.array(NOISE * frobenius(rows)))
            bases[mode] = basis[0, : limits[mode]] if basis.size else z.rows[mode]
    core = multi_ttm(z.core[None], [rows @ basis.conj().T for rows, basis in zip(z.rows, bases)])[0]
    distance = (z - from_rows(core, bases)).norm()
    error, bound = math.hypot(plain.error, distance), plain.bound + distance
    return plain._replace(z=from_rows(core.astype(plain.z.dtype), bases), error=error, bound=bound)


@np.errstate(all="ignore")  # A system that cannot be solved ends as an error of inf.
def _correct(
    exact: Flat, plain: _Candidate, span: Span, options: Options, attempt: _Attempt
) -> _Candidate:
    """Correct a `plain` rounding, by a combination of the span's cores with other rows."""
    difference = Flat([*exact.monomials, (plain.z,)], [*exact.weights, -1.0], exact.dtype)
    terms = StackedTerms([difference], options.max_bytes)
    directions = _directions(widen(plain.z), span, attempt, options.max_rank)
    functionals = span.cores.reshape(len(span.cores), -1)
    storage = checks.PRECISION[plain.z.dtype] - EPS
    scale = max(plain.info.noise / NOISE + plain.norm, TINY)  # All that follows is in this unit.

    def inner_products(rows: list[Array]) -> Array:
        core = terms.project([own[None] for own in rows]).ravel()
        return functionals.conj() @ divide(core, np.array(scale))

    overlaps = [rows @ basis.conj().T for rows, basis in zip(directions, span.bases)]
    system = functionals.conj() @ multi_ttm(span.cores, overlaps).reshape(len(functionals), -1).T
    roundoff = leak_roundoff(plain.norm / scale, storage)
    amounts, is_solved = _solve(system, inner_products(span.bases), roundoff)
    if not amounts.any():
        return plain

    core = (amounts @ functionals).reshape(span.ranks)
    size = frobenius(multi_ttm(core[None], [np.linalg.qr(own.T, mode="r").T for own in directions]))
    # ‖E − δ‖² − ‖E‖², for the error E of the rounding and the correction δ.
    excess = size * size - 2 * float(np.vdot(amounts, inner_products(directions)).real)
    excess += EPS * math.prod(map(frobenius, [amounts, *directions]))  # The c_j · w may cancel.
    excess = excess if is_solved else math.inf
    lost = (ROUNDING_NOISE + storage) * plain.norm  # in adding the correction
    error = scale * math.sqrt(abs((plain.error / scale) ** 2 + excess))
    bound = scale * math.sqrt(max((plain.bound / scale) ** 2 + excess, 0)) + lost
    return plain._replace(correction=from_rows(scale * core, directions), error=error, bound=bound)


def _solve(system: Array, leaks: Array, roundoff: float) -> tuple[Array, bool]:
    """Solve a semidefinite system to within `roundoff`, and tell whether that could be.

    A part of the leaks that is roundoff is left out, since a small eigenvalue would magnify it.
    """
    values, vectors = np.linalg.eigh(system)
    parts = leaks @ vectors.conj()
    parts[abs(parts) <= roundoff] = 0
    blur = max(EPS * values[-1], TINY)  # An eigenvalue is known only to this much.
    parts /= np.maximum(values, blur)
    return vectors @ parts, blur * frobenius(parts) < roundoff


def _add_up(candidate: _Candidate, options: Options) -> _Candidate:
    """Add the correction within `max_rank`. Rounding to roundoff leaves no rank that is empty."""
    z, correction, info, norm, error, bound = candidate
    if correction is None or not error < math.inf:
        return candidate
    sizes = [min(a + b, n) for a, b, n in zip(z.ranks, correction.ranks, z.shape)]
    advice = "Conserve fewer tensors, raise tol, or set max_rank."
    needed = math.prod(sizes) * correction.dtype.itemsize
    require_memory(needed, "A corrected core", advice, options.max_bytes, WORK_COPIES)
    exactly = replace(options, tol=0, atol=0, method="direct")
    (total,) = round_flats([Flat([(z,), (correction,)], [1.0, 1.0], z.dtype)], exactly)
    error = math.hypot(error, (total.info.error or 0) * norm)
    return _Candidate(total, None, info, norm, error, bound + total.info.bound)
