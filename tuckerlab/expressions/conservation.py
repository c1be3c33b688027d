"""Keep the inner products of sums with some tensors c, the *invariants*, through their rounding.

What a rounding loses of these inner products is its *leak*. The correction ``Σ α_j c_j · w``
restores it, where w is the *envelope* of the result: the outer product of its slices' norms along
each mode. So the correction decays as the result does. This is Guo and Qiu's weighted correction
(arXiv 2201.10397), with the weight taken from the result.

The arithmetic has a leading axis over the sums of a batch.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from .._support import Array, checks
from .._support.memory import TooLargeError, require_memory
from ..kernels.bases import extend_basis
from ..kernels.budget import NOISE, ROUNDING_NOISE, TYPICAL_STORAGE
from ..kernels.multilinear import CHUNK, EPS, TINY, divide, frobenius, multi_ttm, norms
from ..summation.dispatch import batches, round_all
from ..summation.norms import norm_of_sum
from ..summation.options import WORK_COPIES, Options
from ..summation.stacked import StackedTerms, pack_terms
from ..summation.terms import Result, Sum, Term, Terms, in_double, term_from_rows
from .expansion import expand_to_roundoff, round_expressions
from .flat import form_products, suits_kernel
from .invariants import Invariants, Span, weighted_rows
from .pairs import FlatTerms

# Where `max_rank` or roundoff rules the tolerance out, a correction may grow the error this much.
_GROWTH = 1.25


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

    rounded: Result
    correction: Term | None
    norm: float  # of the exact sum, estimated
    error: float  # of the two together, estimated; inf if they leak
    bound: float  # on that error


def round_conserving(sums: Sequence[Sum], options: Options, invariants: Invariants) -> list[Result]:
    """Round expressions within their tolerance, and keep their inner products with `invariants`."""
    limits = checks.rank_limits(options.max_rank, len(invariants.shape))
    for shape, dtype in {(total.shape, total.dtype) for total in sums}:
        invariants.require_fit(shape, dtype, limits)
    exact = list(map(_as_flat, sums))
    first = list(map(_uncorrected, round_expressions(sums, options)))
    best = [own._replace(error=math.inf) for own in first]
    pending = list(range(len(sums)))
    for attempt in _attempts(limits is not None):
        plain, flats = [first[at] for at in pending], [exact[at] for at in pending]
        if attempt.share < 1:
            try:
                plain = _round_tighter([sums[at] for at in pending], options, attempt.share)
            except TooLargeError:
                continue
        elif attempt.factors == "corrected":
            unlimited = replace(options, max_rank=None)
            plain = _add_up(_correct(flats, plain, invariants, unlimited, attempt), options)
        elif attempt.factors == "correction first" and limits:
            plain = [_rebase(own, invariants, limits, attempt) for own in plain]
        tried = _correct(flats, plain, invariants, options, attempt)
        failed = []
        for at, candidate in zip(pending, tried, strict=True):
            if _will_do(candidate, first[at], options):
                best[at] = candidate
            else:
                best[at] = min(best[at], candidate, key=lambda own: own.error)
                failed.append(at)
        if not (pending := failed):
            break
    results = []
    for (rounded, _, norm, error, _), original in zip(_add_up(best, options), first):
        relative = error / norm if norm and rounded.error is not None else rounded.error
        # Roundoff that rules out only a tighter tolerance is no cause for a warning.
        results.append(rounded._replace(error=relative, unreliable=original.rounded.unreliable))
    return results


def _as_flat(total: Sum) -> Sum:
    if total.is_plain:
        return total.merge_repeats()
    flat = expand_to_roundoff(total)
    return form_products(flat) if suits_kernel(flat) else flat


def _uncorrected(rounded: Result) -> _Candidate:
    norm = frobenius(rounded.term.core.astype(in_double(rounded.term.dtype), copy=False))
    if rounded.error is None or rounded.error >= 1:
        return _Candidate(rounded, None, math.hypot(norm, rounded.bound), *[rounded.bound] * 2)
    norm /= math.sqrt(1 - rounded.error**2)  # The error is orthogonal to the result.
    return _Candidate(rounded, None, norm, rounded.error * norm, rounded.bound)


def _round_tighter(sums: list[Sum], options: Options, share: float) -> list[_Candidate]:
    least = max(checks.least_tolerance(total.dtype) for total in sums)
    tol = share * options.tol
    tighter = replace(options, tol=tol if tol >= least else 0.0, atol=share * options.atol)
    return list(map(_uncorrected, round_expressions(sums, tighter)))


def _will_do(candidate: _Candidate, first: _Candidate, options: Options) -> bool:
    """Tell whether it meets the tolerance, or is nearly as good as a `first` that does not."""
    budget = max(options.tol * first.norm, options.atol)
    if first.error > budget:
        return candidate.error <= _GROWTH * first.error
    return candidate is first or candidate.bound <= budget


def _correct(
    exact: list[Sum],
    plain: list[_Candidate],
    invariants: Invariants,
    options: Options,
    attempt: _Attempt,
) -> list[_Candidate]:
    """Find the correction of each `plain` rounding, in batches."""
    differences = [
        Sum([*total.terms, own.rounded.term], np.append(total.weights, -1), total.dtype)
        for total, own in zip(exact, plain, strict=True)
    ]
    corrected = plain.copy()
    for places, errors in _in_batches(differences, invariants, options):
        if span := invariants.span(errors.dtype):
            batch = [plain[at] for at in places]
            terms = [own.rounded.term for own in batch]
            directions = _directions(terms, span, attempt, options)
            for at, candidate in zip(places, _restore_leaks(batch, errors, span, directions)):
                corrected[at] = candidate
    return corrected


def _in_batches(
    sums: list[Sum], invariants: Invariants, options: Options
) -> Iterator[tuple[list[int], Terms]]:
    """Yield the places and the terms of sums that can share NumPy calls."""
    plain = [at for at, total in enumerate(sums) if total.is_plain]
    for members, ranks in batches([sums[at] for at in plain], replace(options, method="direct")):
        places = [plain[at] for at in members]
        span = invariants.span(sums[places[0]].dtype)
        step = max(1, CHUNK // span.cores.size) if span else len(places)
        for part in (slice(at, at + step) for at in range(0, len(places), step)):
            yield places[part], StackedTerms([sums[at] for at in places[part]], ranks[part])
    for at, total in enumerate(sums):
        if not total.is_plain:
            yield [at], FlatTerms(total, options.max_bytes)


def _envelopes(cores: Array, rows: list[Array]) -> list[Array]:
    """Return per mode the norms of the slices, (sums, 1, n), of tensors scaled to norm 1."""
    flat = cores.reshape(len(cores), -1)
    units = divide(flat, np.maximum(norms(flat), TINY)[:, None]).reshape(cores.shape)
    envelopes = []
    for mode, factor in enumerate(rows):
        fibres = np.moveaxis(units, 1 + mode, 1).reshape(*factor.shape[:2], -1)
        squares = (factor.conj() * (fibres.conj() @ fibres.mT @ factor)).real
        envelopes.append(np.sqrt(abs(squares.sum(axis=1, keepdims=True))))
    return envelopes


def _directions(terms: list[Term], span: Span, attempt: _Attempt, options: Options) -> list[Array]:
    """Return per mode the rows that the corrections have in place of the span's basis.

    They are that basis times the envelope. Where `max_rank` leaves no room for those, they are its
    projection on the result's own basis, which has the same tails.
    """
    ranks = np.array([term.ranks for term in terms])
    cores, rows = pack_terms(terms, tuple(ranks.max(axis=0).tolist()), span.cores.dtype)
    directions = [
        basis * envelope**attempt.is_weighted
        for basis, envelope in zip(span.bases, _envelopes(cores, rows), strict=True)
    ]
    for mode, limit in enumerate(checks.rank_limits(options.max_rank, len(rows)) or ()):
        is_full = ranks[:, mode] + span.ranks[mode] > limit
        own = rows[mode][is_full]
        directions[mode][is_full] = span.bases[mode] @ own.conj().mT @ own
    return directions


def _rebase(
    plain: _Candidate, invariants: Invariants, limits: Sequence[int], attempt: _Attempt
) -> _Candidate:
    """Project a result on bases that start with the correction's rows, where it has no room."""
    term = plain.rounded.term.astype(in_double(plain.rounded.term.dtype))
    span = invariants.span(term.dtype)
    assert span is not None  # Otherwise nothing would have leaked.
    bases = list(term.rows)
    for mode, (wanted,) in enumerate(_directions([term], span, attempt, Options())):
        if term.ranks[mode] + len(wanted) > limits[mode]:
            basis = wanted[None, :0]
            for rows in wanted, weighted_rows(term, mode):
                basis = extend_basis(basis, rows[None], np.array(NOISE * frobenius(rows)))
            bases[mode] = basis[0, : limits[mode]] if basis.size else term.rows[mode]
    overlaps = [(rows @ basis.conj().T)[None] for rows, basis in zip(term.rows, bases)]
    moved = term_from_rows(multi_ttm(term.core[None], overlaps)[0], bases)
    distance = norm_of_sum(Sum([term, moved], np.array([1.0, -1.0])))
    rounded = plain.rounded._replace(term=moved.astype(plain.rounded.term.dtype))
    error, bound = math.hypot(plain.error, distance), plain.bound + distance
    return plain._replace(rounded=rounded, error=error, bound=bound)


@np.errstate(all="ignore")  # A system that cannot be solved ends as an error of inf.
def _restore_leaks(
    batch: list[_Candidate], errors: Terms, span: Span, directions: list[Array]
) -> list[_Candidate]:
    """Correct each of a `batch` by a combination of the span's cores, with these rows."""
    count, functionals = len(batch), span.cores.reshape(len(span.cores), -1)
    scales = np.maximum(errors.term_norms.sum(axis=1), TINY)  # All that follows is in these units.
    storage = checks.PRECISION[batch[0].rounded.term.dtype] - EPS
    # A leak this small is the roundoff of finding it, or of storing the result.
    noise = NOISE + TYPICAL_STORAGE * storage
    roundoff = EPS + noise * np.array([own.norm for own in batch]) / scales

    def inner_products(rows: list[Array]) -> Array:
        projected = errors.project(rows).reshape(count, -1)
        return divide(projected, scales[:, None]) @ functionals.conj().T

    overlaps = [rows @ basis.conj().mT for rows, basis in zip(directions, span.bases)]
    images = multi_ttm(
        np.concatenate([span.cores] * count), [own.repeat(len(functionals), 0) for own in overlaps]
    )
    system = functionals.conj() @ images.reshape(count, len(functionals), -1).mT
    amounts, is_solved = _solve(system, inner_products(span.bases), roundoff)

    cores = (amounts @ functionals).reshape(count, *span.ranks)
    sizes = norms(multi_ttm(cores, [np.linalg.qr(rows.mT, mode="r").mT for rows in directions]))
    # ‖E − δ‖² − ‖E‖², for the error E of the rounding and the correction δ.
    excess = sizes**2 - 2 * np.vecdot(amounts, inner_products(directions)).real
    doubt = EPS * norms(amounts) * math.prod(map(norms, directions))  # The c_j · w may cancel.
    excess = np.where(is_solved, excess + doubt, np.inf)
    corrected = []
    for at, (plain, scale, added) in enumerate(zip(batch, scales.tolist(), excess.tolist())):
        if amounts[at].any():
            correction = term_from_rows(scale * cores[at], [rows[at] for rows in directions])
            lost = (ROUNDING_NOISE + storage) * plain.norm  # in adding the correction
            error = scale * math.sqrt(abs((plain.error / scale) ** 2 + added))
            bound = scale * math.sqrt(max((plain.bound / scale) ** 2 + added, 0)) + lost
            plain = plain._replace(correction=correction, error=error, bound=bound)
        corrected.append(plain)
    return corrected


def _solve(systems: Array, leaks: Array, roundoff: Array) -> tuple[Array, Array]:
    """Solve semidefinite systems to within `roundoff`, and tell for each whether that could be.

    A part of a leak that is roundoff is left out, since a small eigenvalue would magnify it.
    """
    values, vectors = np.linalg.eigh(systems)
    parts = (leaks[:, None] @ vectors.conj())[:, 0]
    parts[abs(parts) <= roundoff[:, None]] = 0
    blur = np.maximum(EPS * values[:, -1], TINY)  # An eigenvalue is known only to this much.
    parts /= np.maximum(values, blur[:, None])
    return (vectors @ parts[..., None])[..., 0], blur * norms(parts) < roundoff


def _add_up(candidates: list[_Candidate], options: Options) -> list[_Candidate]:
    """Add the corrections within `max_rank`. Rounding to roundoff leaves no rank that is empty."""
    totals = {}
    for at, (rounded, correction, _, error, _) in enumerate(candidates):
        if correction and error < math.inf:
            totals[at] = total = Sum([rounded.term, correction], np.ones(2), rounded.term.dtype)
            needed = math.prod(map(min, total.ranks, total.shape)) * correction.dtype.itemsize
            advice = "Conserve fewer tensors, raise tol, or set max_rank."
            require_memory(needed, "A corrected core", advice, options.max_bytes, WORK_COPIES)
    results = round_all(list(totals.values()), replace(options, tol=0, atol=0, method="direct"))
    added = candidates.copy()
    for at, result in zip(totals, results):
        rounded, _, norm, error, bound = candidates[at]
        error = math.hypot(error, (result.error or 0) * norm)
        added[at] = _Candidate(
            rounded._replace(term=result.term), None, norm, error, bound + result.bound
        )
    return added
