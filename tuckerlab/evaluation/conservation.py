"""Keep the inner products of sums with some tensors c, the *invariants*, through their rounding.

What a rounding loses of these inner products is its *leak*. The correction ``Σ α_j c_j · w``
restores it, where w is the *envelope* of the result: the outer product of its slices' norms along
each mode. So the correction decays as the result does. This is Guo and Qiu's weighted correction
(arXiv 2201.10397), with the weight taken from the result.

The arithmetic has a leading axis over the sums of a batch.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from .._support import Array, checks, in_double
from .._support.memory import TooLargeError, require_memory
from ..kernels.bases import extend_basis
from ..kernels.budget import NOISE, ROUNDING_NOISE, TYPICAL_STORAGE
from ..kernels.multilinear import CHUNK, EPS, TINY, divide, frobenius, multi_ttm, norms
from ..summation.dispatch import batches, round_flats
from ..summation.options import WORK_COPIES, Options
from ..summation.small import small_projection
from ..summation.stacked import StackedTerms, pack_terms
from ..summation.terms import Flat
from ..tensors.tucker import SumInfo, Tucker, from_rows, sizes_of, widen, with_info
from .invariants import Span, span_of, weighted_rows
from .values import flat_value

Rounder = Callable[[Sequence[Any], Options], list[Tucker]]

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

    z: Tucker
    correction: Tucker | None
    info: SumInfo  # of the rounding
    norm: float  # of the exact sum, estimated
    error: float  # of the two together, estimated; inf if they leak
    bound: float  # on that error


def round_conserving(
    sums: list[Any], options: Options, tensors: Sequence[Any], round_all: Rounder
) -> list[Tucker]:
    """Round expressions within their tolerance, and keep their inner products with `tensors`."""
    shape = tensors[0].shape
    for index, x in enumerate(tensors):
        if x.shape != shape:
            raise ValueError(f"conserve[{index}] has shape {x.shape}, but the first has {shape}")
    for other in {x.shape for x in sums} - {shape}:
        raise ValueError(f"conserve has tensors of shape {shape}, but the sum has {other}")
    results: dict[int, Tucker] = {}
    for dtype in dict.fromkeys(x.dtype for x in sums):
        places = [at for at, x in enumerate(sums) if x.dtype == dtype]
        span = span_of(tensors, in_double(dtype))
        some = [sums[at] for at in places]
        rounded = _conserve(some, options, span, round_all) if span else round_all(some, options)
        results.update(zip(places, rounded))
    return [results[at] for at in range(len(sums))]


def _conserve(sums: list[Any], options: Options, span: Span, round_all: Rounder) -> list[Tucker]:
    """Do that work for sums of one dtype."""
    limits = checks.rank_limits(options.max_rank, len(span.ranks))
    if limits and np.greater(span.ranks, limits).any():
        raise ValueError(
            f"max_rank={options.max_rank} is below the ranks {span.ranks} that the tensors in "
            "conserve have together; raise it, or conserve fewer"
        )
    exact = list(map(flat_value, sums))
    first = list(map(_uncorrected, round_all(sums, options)))
    best = [own._replace(error=math.inf) for own in first]
    pending = list(range(len(sums)))
    for attempt in _attempts(options.max_rank is not None):
        plain, flats = [first[at] for at in pending], [exact[at] for at in pending]
        if attempt.share < 1:
            tol = attempt.share * options.tol
            tol = tol if tol >= checks.least_tolerance(sums[0].dtype) else 0.0
            tighter = replace(options, tol=tol, atol=attempt.share * options.atol)
            try:
                plain = list(map(_uncorrected, round_all([sums[at] for at in pending], tighter)))
            except TooLargeError:
                continue
        elif attempt.factors == "corrected":
            unlimited = replace(options, max_rank=None)
            plain = _add_up(_correct(flats, plain, span, unlimited, attempt), options)
        elif attempt.factors == "correction first":
            plain = [_rebase(own, span, options, attempt) for own in plain]
        failed = []
        for at, candidate in zip(pending, _correct(flats, plain, span, options, attempt)):
            if _will_do(candidate, first[at], options):
                best[at] = candidate
            else:
                best[at] = min(best[at], candidate, key=lambda own: own.error)
                failed.append(at)
        if not (pending := failed):
            break
    results = []
    for (z, _, info, norm, error, _), original in zip(_add_up(best, options), first):
        info.error = error / norm if norm and info.error is not None else info.error
        # Roundoff that rules out only a tighter tolerance is no cause for a warning.
        info.unreliable = original.info.unreliable
        results.append(with_info(z, info))
    return results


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
        return candidate.error <= _GROWTH * first.error
    return candidate is first or candidate.bound <= budget


def _correct(
    exact: list[Flat], plain: list[_Candidate], span: Span, options: Options, attempt: _Attempt
) -> list[_Candidate]:
    """Find the correction of each `plain` rounding, in batches."""
    differences = [
        Flat([*flat.monomials, (own.z,)], [*flat.weights, -1.0], flat.dtype)
        for flat, own in zip(exact, plain)
    ]
    corrected: dict[int, _Candidate] = {}
    step = max(1, CHUNK // span.cores.size)
    for members in batches(differences, replace(options, method="direct")):
        for places in (members[at : at + step] for at in range(0, len(members), step)):
            project = partial(_project, [differences[at] for at in places], options)
            batch = [plain[at] for at in places]
            directions = _directions([own.z for own in batch], span, attempt, options)
            corrected.update(zip(places, _restore_leaks(batch, project, span, directions)))
    return [corrected[at] for at in range(len(plain))]


def _project(errors: list[Flat], options: Options, rows: list[Array]) -> Array:
    """Return the flat cores of sums in terms of any rows."""
    sizes = sizes_of(errors[0].shape, tuple([own.shape[1] for own in rows]))
    joined = np.concatenate([own.reshape(len(own), -1) for own in rows], axis=1).ravel()
    if (cores := small_projection(errors, joined, sizes)) is None:
        cores = StackedTerms(errors, options.max_bytes).project(rows)
    return cores.reshape(len(errors), -1)


def _envelopes(cores: Array, rows: list[Array]) -> list[Array]:
    """Return per mode the norms of the slices, (sums, 1, n), of tensors scaled to norm 1."""
    flat = cores.reshape(len(cores), -1)
    units = divide(flat, np.maximum(norms(flat), TINY)[:, None]).reshape(cores.shape)
    envelopes = []
    for mode, factor in enumerate(rows):
        fibres = units.swapaxes(1, 1 + mode).reshape(*factor.shape[:2], -1)
        squares = (factor.conj() * (fibres.conj() @ fibres.mT @ factor)).real
        envelopes.append(np.sqrt(abs(squares.sum(axis=1, keepdims=True))))
    return envelopes


def _directions(terms: list[Any], span: Span, attempt: _Attempt, options: Options) -> list[Array]:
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


def _rebase(plain: _Candidate, span: Span, options: Options, attempt: _Attempt) -> _Candidate:
    """Project a result on bases that start with the correction's rows, where it has no room."""
    z = widen(plain.z)
    bases, limits = list(z.rows), checks.rank_limits(options.max_rank, z.ndim) or ()
    for mode, (wanted,) in enumerate(_directions([z], span, attempt, Options())):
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
def _restore_leaks(
    batch: list[_Candidate], project: Callable[..., Array], span: Span, directions: list[Array]
) -> list[_Candidate]:
    """Correct each of a `batch` by a combination of the span's cores, with these rows."""
    count, functionals = len(batch), span.cores.reshape(len(span.cores), -1)
    # All that follows is in units of the terms' sizes.
    scales = np.array([max(own.info.noise / NOISE + own.norm, TINY) for own in batch])
    storage = checks.PRECISION[batch[0].z.dtype] - EPS
    # A leak this small is the roundoff of finding it, or of storing the result.
    noise = NOISE + TYPICAL_STORAGE * storage
    roundoff = EPS + noise * np.array([own.norm for own in batch]) / scales

    def inner_products(rows: list[Array]) -> Array:
        return divide(project(rows), scales[:, None]) @ functionals.conj().T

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
            correction = from_rows(scale * cores[at], [rows[at] for rows in directions])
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
    for at, (z, correction, _, _, error, _) in enumerate(candidates):
        if correction is not None and error < math.inf:
            totals[at] = Flat([(z,), (correction,)], [1.0, 1.0], z.dtype)
            sizes = [min(a + b, n) for a, b, n in zip(z.ranks, correction.ranks, z.shape)]
            advice = "Conserve fewer tensors, raise tol, or set max_rank."
            needed = math.prod(sizes) * correction.dtype.itemsize
            require_memory(needed, "A corrected core", advice, options.max_bytes, WORK_COPIES)
    exactly, added = replace(options, tol=0, atol=0, method="direct"), candidates.copy()
    for at, z in zip(totals, round_flats(list(totals.values()), exactly)):
        _, _, info, norm, error, bound = candidates[at]
        error = math.hypot(error, (z.info.error or 0) * norm)
        added[at] = _Candidate(z, None, info, norm, error, bound + z.info.bound)
    return added
