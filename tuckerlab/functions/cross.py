"""Cross approximation: a Tucker tensor from a few entries of an array that is never formed.

Each mode has an orthonormal basis, which spans the fibres read so far. A round has three steps.

1. Compare the tensor with the array at fresh random points, on a coarse lattice, and at the
   user's points. That estimates the error. The points where it stands out are the *suspects*.
2. Extend the bases by the fibres through the suspects, and by those that the last fit asked for.
3. Read a *block*, which has in each mode an index per basis vector and some spare ones. Fit the
   core to it by least squares. What the fit leaves shows which fibres the bases still lack.

When a round adds nothing, a wider block is searched for suspects before the tensor is accepted;
to *verify* is to search the whole array instead. When a round fails to halve the error, that error
is tested for being noise, which no rank would remove.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import scipy.linalg

from .._support import Array, checks, in_double
from .._support.memory import fits_in_memory, require_memory
from .._support.threads import on_one_blas_thread
from ..kernels.bases import deflate, extend_basis, left_singular
from ..kernels.multilinear import EPS, divide, frobenius, multi_ttm, norms, unfold
from ..tensors.conversion import compress
from ..tensors.entries import at_indices
from ..tensors.entrywise import cast
from ..tensors.tucker import SumInfo, Tucker, amend, from_rows, outer, with_info

# An array of indices per mode: flat ones for a list of points, or those of np.ix_ for a block.
Indices = Sequence[Array]

# The two errors add in squares, which leaves room for the fit's to be nearly twice its estimate.
_FIT_SHARE, _TRUNCATION_SHARE = 0.35, 0.75
_SUSPECT = 30  # A point is a suspect if it suggests this many times the error that we aim at.
_RANKS_PER_SUSPECT = 16  # A set of points gives one suspect, and more as the ranks grow.
_MOST_SUSPECTS = 64  # A search of many slabs follows up no more than these at once.
_MARGIN = 0.1  # The bases take in all that is above this share of the aim.
_MOST_STALLS = 3  # If the error is too large and no basis grows, aim lower this many times.
_FUNCTION_ROUNDOFF = 64 * EPS  # Less than this is taken for the noise of evaluating an entry.
_LOUDEST_NOISE = 0.3  # A larger error means that there is nothing to tell from the noise.
_NOISE_ROWS = 2**8  # Noise has full rank in a matrix of so many rows, and twice the columns.
_POOR = 0.5  # A tensor with a larger error is scaled down, lest it be worse than zero.
_VERIFIED_ENTRIES, _VERIFIED_SECONDS = 2**24, 10  # By default, verify up to these.

_FRESH = 2**11  # random points per round
_SEARCH = 2**16  # entries of the lattice, and the least of the wider block
_LEAST_BLOCK = 2**12  # entries
_BLOCK_OVER_CORE, _WIDER_OVER_CORE = 3, 12  # their entries, as multiples of the core's
_FOCUS = 4  # The wider block crowds around the features, since the lattice covers the rest.
_OUTSIDE = 0.01  # the relative chance of an index at which the basis vanishes
_SLAB = 2**18  # Entries are asked for this many at a time.
_COPIES = 5  # Work on a block or a basis takes this many times its memory.
# With no max_rank, give up at a block of so many bytes, or a basis of so many bytes times vectors.
_BLOCK_PATIENCE, _BASIS_PATIENCE = 2**29, 2**36


def cross(
    sample: Callable[[Indices], Array],
    shape: tuple[int, ...],
    tol: float,
    limits: Sequence[int] | None,
    points: Array,
    verify: bool | None,
    rng: np.random.Generator,
) -> Tucker:
    """Approximate the array whose entries `sample` returns. The caller must look at the error."""
    run = _Cross(sample, shape, tol, limits, rng)
    if not run.is_near_whole:
        run.start(points)
    while not run.is_near_whole:
        previous, suspects = run.error, run.check()
        if (run.error > previous / 2 and run.meets_noise(suspects)) or run.extend(suspects):
            continue
        if verify is None:
            verify = run.size <= _VERIFIED_ENTRIES and run.size * run.pace <= _VERIFIED_SECONDS
        run.renew_cramped_bases()
        rounded, discarded = run.truncate()
        suspects, seen, norm = run.search(rounded, verify)
        error = _relative(seen, norm) if verify else math.hypot(run.error, discarded)
        run.error = max(run.error, error - discarded)  # Verifying can disprove the estimate.
        is_proven = verify and error <= tol
        if is_proven or not (run.extend(suspects) or run.aim_lower()):
            run.adopt(rounded)
            if run.floor and not verify:  # What the cut removed was noise, and adds no error.
                run.check()
                error = run.error
            if error > max(tol, _POOR):
                rounded, error = run.shrink(error, norm)
            return with_info(rounded, SumInfo("cross", error, (), {}, verify))
    return amend(compress(run.read(run.whole), max(tol, run.floor), limits), verified=True)


class _Cross:
    """The state of a cross approximation: its bases, its latest fit, and that fit's `error`."""

    def __init__(
        self,
        sample: Callable[[Indices], Array],
        shape: tuple[int, ...],
        tol: float,
        limits: Sequence[int] | None,
        rng: np.random.Generator,
    ) -> None:
        self.sample, self.shape, self.tol, self.limits, self.rng = sample, shape, tol, limits, rng
        self.entries_read, self.stalls, self.error = 0, 0, math.inf
        self.size, self.rooms = math.prod(shape), list(shape)  # the most vectors per basis
        if limits:  # A good cut needs a larger core, and the first vectors may miss the peaks.
            ranks = list(map(min, limits, shape))
            self.rooms = self.block_shape(ranks, max(_SEARCH, _WIDER_OVER_CORE * math.prod(ranks)))
        self.pace = math.inf  # seconds per entry, in the quickest read that was spread out
        self.floor = 0.0  # the relative error that has proved to be noise
        self.dtype = np.dtype(np.float32)  # the widest type that `sample` has returned
        self.whole = np.ix_(*map(np.arange, shape))
        self.bases = [np.zeros((0, n)) for n in shape]
        self.known: list[tuple[Indices, Array]] = []  # the entries that every round looks at
        no_points = np.zeros((0, len(shape)), int)
        self.peak = no_points  # the largest entry of the latest block
        self.lacking = [no_points] * len(shape)  # per mode, a point on each fibre to read next
        self.adopt(0 * outer([np.full(n, n**-0.5) for n in shape]))

    def start(self, points: Array) -> None:
        """Read the lattice, the given points, and a block in which their fibres cross."""
        # Features are most often at the centre or on the boundary, so those are always seen.
        counts = self.block_shape([1] * len(self.shape), _SEARCH)
        named = tuple(np.unique([[n // 2 for n in self.shape], *points], axis=0).T)
        lattice, crossings = (np.ix_(*map(_evenly, own, counts)) for own in (self.whole, named))
        self.known = [(indices, self.read(indices)) for indices in (lattice, named, crossings)]
        checks.tolerance(self.tol, self.dtype)

    @property
    def noise(self) -> float:
        """The relative noise of the entries."""
        return max(_FUNCTION_ROUNDOFF + checks.PRECISION[self.dtype], self.floor)

    @property
    def aim(self) -> float:
        """The relative error that the fit is built for."""
        return max(_FIT_SHARE * self.tol / 4**self.stalls, 2 * self.noise)

    @property
    def is_near_whole(self) -> bool:
        """Whether sampling costs half as much as the whole array does, and that fits in memory."""
        needed = _COPIES * self.size * in_double(self.dtype).itemsize
        return 2 * max(self.entries_read, _SEARCH) >= self.size and fits_in_memory(needed)

    def read(self, indices: Indices, is_spread: bool = True) -> Array:
        """Return entries of the array, and count them."""
        started = time.perf_counter()
        values = _read(self.sample, indices)
        if is_spread:  # A fibre may lie where the entries are cheap.
            self.pace = min(self.pace, (time.perf_counter() - started) / values.size)
        self.entries_read += values.size
        self.dtype = np.promote_types(self.dtype, values.dtype)
        return values

    def adopt(self, term: Tucker) -> None:
        """Take a tensor with orthonormal factors as the latest fit."""
        self.term, self.norm = term, frobenius(term.core)
        self.leverage = list(map(_leverage, term.rows))

    # Step 1

    def check(self) -> Array:
        """Estimate the error, and return the suspects."""
        fresh = self.draw_points()
        looks = [(fresh, self.read(fresh)), *self.known]
        errors = [_errors(self.term, indices, values) for indices, values in looks]
        estimate = frobenius(self.scores(fresh, errors[0])) / math.sqrt(_FRESH)
        # The error at the known points is certain, even if no random one has met it.
        self.error = _relative(max(estimate, *map(frobenius, errors[1:])), self.norm)
        return np.vstack([self.suspects(at, own) for (at, _), own in zip(looks, errors)])

    def draw_points(self) -> Indices:
        """Return random points, half of them uniform and half by leverage."""
        half = _FRESH // 2
        return [
            np.append(self.rng.integers(n, size=half), self.rng.choice(n, half, p=own / n))
            for n, own in zip(self.shape, self.leverage)
        ]

    def scores(self, indices: Indices, errors: Array) -> Array:
        """Return the whole error that each entry's would suggest, as one of `draw_points`."""
        density = (1 + math.prod(own[at] for own, at in zip(self.leverage, indices))) / 2
        return errors * np.sqrt(float(self.size) / density)

    def suspects(self, indices: Indices, errors: Array) -> Array:
        """Return the worst points that stand out. A few suffice, as neighbours tell the same."""
        scores = self.scores(indices, errors).ravel()
        worst = _largest(scores, 1 + max(self.term.ranks) // _RANKS_PER_SUSPECT)
        return _points(indices, worst[scores[worst] > _SUSPECT * self.aim * self.norm])

    def meets_noise(self, suspects: Array) -> bool:
        """Tell whether the error is noise, and if so make it the `floor`.

        Noise is rough all along a fibre, unlike a kink or a peak. It also has full rank, unlike a
        fast wave or a rough table.
        """
        modes = [k for k, basis in enumerate(self.bases) if 1 < len(basis) <= self.shape[k] / 2]
        if not (modes and self.noise < self.error < _LOUDEST_NOISE):
            return False
        mode = int(self.rng.choice(modes))
        basis, points = self.bases[mode], np.vstack([suspects, self.peak, self.lacking[mode][:1]])
        fibres = self.read_fibres(points, mode)
        outside = frobenius(deflate(fibres, basis))
        if not _MARGIN * self.aim * frobenius(fibres) < outside < 4 * _roughness(fibres):
            return False
        rows = min(self.shape[mode], max(_NOISE_ROWS, 3 * len(basis)))
        others = [1 if k == mode else n for k, n in enumerate(self.shape)]
        counts = self.block_shape([1] * len(others), 2 * max(_NOISE_ROWS, rows), others)
        counts[mode] = rows
        block = self.draw_block(counts, _FOCUS)
        values, fitted = (unfold(a, mode) for a in (self.read(block), at_indices(self.term, block)))
        # A symmetric function repeats its noise.
        distinct = np.ix_(*[np.unique(values, True, axis=axis)[1] for axis in (0, 1)])
        misfit = (values - fitted)[distinct]
        # Few distinct rows are a small feature's, whose jump can look like noise at this size.
        if min(misfit.shape) < max(2 * len(basis), rows / 4):
            return False
        # Faint noise must not excuse a larger error of low rank.
        per_entry = np.quantile(left_singular(misfit[None])[1], 0.75) / math.sqrt(max(misfit.shape))
        if 6 * per_entry * math.sqrt(self.size) <= self.error * self.norm or not _is_flat(misfit):
            return False
        self.floor = 1.5 * self.error
        self.lacking = [points[:0]] * len(self.shape)
        return True

    # Step 2

    def extend(self, suspects: Array) -> bool:
        """Add the fibres that the bases lack, and fit again. Tell whether any basis grew."""
        before = list(map(len, self.bases))
        for mode, (basis, room) in enumerate(zip(self.bases, self.rooms)):
            points = np.vstack([suspects, self.lacking[mode]])
            if len(points) and len(basis) < room:
                fibres = self.read_fibres(points, mode)[None]
                cut = max(_MARGIN * self.aim, self.noise) * norms(fibres[0])
                self.bases[mode] = extend_basis(basis[None], fibres, cut[None])[0, :room]
            self.lacking[mode] = points[:0]
        has_grown = list(map(len, self.bases)) != before
        if has_grown:
            self.fit()
        return has_grown

    def aim_lower(self) -> bool:
        """Fit again for a lower aim if the error is still too large, and tell whether it was."""
        is_enough = self.error <= max(_FIT_SHARE * self.tol, self.aim)
        is_limited = any(len(u) == room < u.shape[1] for u, room in zip(self.bases, self.rooms))
        if is_enough or is_limited or self.stalls == _MOST_STALLS:
            return False
        self.stalls += 1
        self.fit()
        return True

    def read_fibres(self, points: Array, mode: int) -> Array:
        """Return, as rows, the fibres along `mode` that pass through the points."""
        rank = len(self.bases[mode]) + len(points)
        self.require(rank * self.shape[mode], f"The basis of mode {mode}", _BASIS_PATIENCE / rank)
        fibres = []
        for others in np.unique(np.delete(points, mode, axis=1), axis=0):
            at = [*others[:mode, None], self.whole[mode].ravel(), *others[mode:, None]]
            fibres.append(self.read(np.ix_(*at), is_spread=False).ravel())
        return np.array(fibres, in_double(self.dtype))

    # Step 3

    def fit(self) -> None:
        """Fit the core to a new block, and note the fibres that the bases fail to explain."""
        if not all(map(len, self.bases)):  # A suspect has vanished: the array is not a fixed one.
            return
        indices = self.draw_block(self.over_core(_BLOCK_OVER_CORE, _LEAST_BLOCK))
        entries = math.prod(_shape_of(indices))
        self.require(entries, "The next block of entries", _BLOCK_PATIENCE)
        # An index counts for as many as it stands for, which is one over its chance to be drawn.
        weights = [
            np.minimum(1, at.size * _chances(basis)[at]) ** -0.5
            for basis, at in zip(self.bases, indices)
        ]
        block = self.read(indices)
        self.peak = _points(indices, _largest(abs(block).ravel(), 1))
        block = block * math.prod(weights)
        allowed = max(self.aim / len(self.shape), self.floor) * frobenius(block)
        solvers = []
        for mode, (basis, at, weight) in enumerate(zip(self.bases, indices, weights)):
            rank = len(basis)
            q, r = np.linalg.qr((basis[:, at.ravel()] * weight.ravel()).T, mode="complete")
            solvers.append(np.linalg.solve(r[:rank], q[:, :rank].conj().T).T[None])
            misfit = q[:, rank:].conj().T @ unfold(block, mode)
            across = [*indices[:mode], at.take([0], mode), *indices[mode + 1 :]]
            self.lacking[mode] = _points(across, _telling_columns(misfit, allowed))
        self.adopt(from_rows(multi_ttm(block[None], solvers)[0], self.bases))

    def draw_block(self, counts: list[int], focus: int = 1) -> Indices:
        """Return a block of each basis's pivots, and of spares by their chances to some power."""
        chosen = []
        for basis, count in zip(self.bases, counts):
            # The least of these random times are a sample without repeats, by the chances.
            times = self.rng.exponential(_chances(basis) ** -focus)
            times[pivots(basis)] = 0
            chosen.append(np.sort(_largest(-times, count)))
        return np.ix_(*chosen)

    def over_core(self, times: int, least: int) -> list[int]:
        """Return the shape of a block some times the size of the core."""
        ranks = [max(1, len(basis)) for basis in self.bases]
        return self.block_shape(ranks, max(least, times * math.prod(ranks)))

    def block_shape(self, least: list[int], entries: int, most: Sequence[int] = ()) -> list[int]:
        """Scale sizes up alike, to about so many entries; a short mode leaves more for the rest."""
        sizes, order, most = least.copy(), len(least), most or self.shape
        modes = sorted(self.rng.permutation(order), key=lambda k: most[k] / least[k])
        for done, mode in enumerate(modes):
            growth = max(1, entries / math.prod(sizes)) ** (1 / (order - done))
            sizes[mode] = min(most[mode], round(growth * least[mode]))
        return sizes

    def require(self, entries: int, what: str, most_bytes: float) -> None:
        """Refuse an array that would not fit, or, with no `limits`, is above `most_bytes`."""
        advice = (
            f"The function does not compress: at ranks {self.term.ranks} its error is still about "
            f"{self.error:.0e}. Raise tol, or set max_rank to the most that you can afford."
        )
        needed = entries * in_double(self.term.dtype).itemsize
        if self.limits is None:
            require_memory(needed, what, advice, most_bytes)
        require_memory(needed, what, advice, copies=_COPIES)

    # The end

    def renew_cramped_bases(self) -> None:
        """Try the main directions of random fibres for each full basis with little room to spare.

        The fibres read so far were the least typical ones. The better of the two fits is kept.
        """
        term, error = self.term, self.error
        sizes = zip(map(len, self.bases), self.rooms, self.shape, self.limits or ())
        modes = [k for k, (r, room, n, top) in enumerate(sizes) if r == room <= min(n - 1, 2 * top)]
        if not modes or error <= self.aim:
            return
        points = self.rng.permutation(np.transpose(self.draw_points()))
        for mode in modes:
            fibres = self.read_fibres(points[: 8 * self.rooms[mode]], mode)
            self.bases[mode] = left_singular(fibres.T[None])[0][0].T[: self.rooms[mode]]
        self.fit()
        self.check()
        if self.error > error:
            self.bases, self.error = list(term.rows), error
            self.adopt(term)

    def truncate(self) -> tuple[Tucker, float]:
        """Return the fit at the least ranks that the tolerance allows, and the error of that."""
        cut = compress(self.term.core, max(_TRUNCATION_SHARE * self.tol, self.noise), self.limits)
        rows = [small @ basis for small, basis in zip(cut.rows, self.term.rows)]
        return cast(from_rows(cut.core, rows), self.dtype), cut.info.error or 0.0

    def search(self, rounded: Tucker, is_whole: bool) -> tuple[Array, float, float]:
        """Return the suspects in a wider block or the whole array, and two norms.

        These are of `rounded`'s error and of the array if it `is_whole`, and otherwise 0.
        """
        wider = self.over_core(_WIDER_OVER_CORE, _SEARCH)
        block = self.whole if is_whole else self.draw_block(wider, _FOCUS)
        # Among more points the worst is worse, as on a kink, but it stands for less.
        discount = 1 if is_whole else math.sqrt(_SEARCH / math.prod(_shape_of(block)))
        # The fibres through the peak reach furthest to the edge of a compact support.
        found, error, norm = [self.peak], 0.0, 0.0
        for slab in _slabs(block, max(_SLAB, self.term.core.size)):
            values = _read(self.sample, slab)  # Counting these would end in reading all at once.
            errors = _errors(self.term, slab, values)
            found.append(self.suspects(slab, discount * errors))
            # An error that is seen is certain, even if the fibres through it add nothing.
            self.error = max(self.error, _relative(frobenius(errors), self.norm))
            if is_whole:
                error = math.hypot(error, frobenius(_errors(rounded, slab, values)))
                norm = math.hypot(norm, frobenius(np.asarray(values, in_double(self.dtype))))
        return np.vstack(found)[:_MOST_SUSPECTS], error, norm

    def shrink(self, error: float, norm: float) -> tuple[Tucker, float]:
        """Return the multiple of a poor fit that is nearest to the array, and its error.

        Unless the array's `norm` is known, this rests on random points, and errs towards zero.
        """
        if norm:
            square = (self.norm / norm) ** 2
            inner, doubt, least = (1 + square - error**2) / 2, _FUNCTION_ROUNDOFF, 0.0
        else:
            at = self.draw_points()
            exact, ours = self.scores(at, np.array([self.read(at), at_indices(self.term, at)]))
            norm = frobenius(exact) or math.inf
            products = (exact.conj() / norm * (ours / norm)).real
            square, inner = (frobenius(ours) / norm) ** 2, products.sum()
            doubt = 3 * math.sqrt(_FRESH) * products.std()  # three standard errors
            least = min(error, 1)  # These points may miss what the fit had found.
        share = float((inner - doubt) / square) if inner > doubt else 0.0
        left = 1 - 2 * share * inner + share**2 * square
        return share * self.term, math.sqrt(max(left, least**2))


def _read(sample: Callable[[Indices], Array], indices: Indices) -> Array:
    parts = [sample(slab).ravel() for slab in _slabs(indices, _SLAB)]
    return np.concatenate(parts).reshape(_shape_of(indices))


def _errors(term: Tucker, indices: Indices, values: Array) -> Array:
    return abs(values - at_indices(term, indices))


def _roughness(fibres: Array) -> float:
    """Estimate the norm of the fibres' noise, from their fifth differences.

    The lesser of those on the two sides of a place counts, since a lone kink spoils only one.
    """
    differences = abs(np.diff(fibres, 5)) / math.sqrt(math.comb(10, 5))
    return frobenius(np.minimum(differences[:, :-6], differences[:, 6:]))


def _is_flat(matrix: Array) -> bool:
    """Tell whether three quarters of the singular values are alike, at equal scales."""
    for _ in range(2):  # Roundoff is larger where the entries are.
        lengths = norms(matrix)[:, None]
        # With no bound, the roundoff around a small feature would grow to match that feature.
        matrix = divide(matrix, np.maximum(lengths, 1e-4 * lengths.max())).T
    values = left_singular(matrix[None])[1][0]
    return bool(8 * np.quantile(values, 0.25) > frobenius(values) / math.sqrt(len(values)))


def _relative(error: float, norm: float) -> float:
    return float(error / norm) if norm else float(error > 0)


def _leverage(basis: Array) -> Array:
    """Return each index's share of an orthonormal basis, scaled to a mean of 1."""
    return np.einsum("ri,ri->i", basis, basis.conj()).real * (basis.shape[1] / max(1, len(basis)))


def _chances(basis: Array) -> Array:
    """Return each index's chance as a spare: the mean of up to three distributions.

    They are even on the basis's support, by leverage, and just outside a steep fall in leverage.
    The first and the last find the rim of a feature, which few fibres meet.
    """
    leverage = _leverage(basis)
    around = np.convolve(leverage, [0.25, 0.5, 0.25])[1:-1]
    even = np.where(around > EPS**2, 1, _OUTSIDE)
    rim = np.maximum(around - 2 * leverage, 0)
    return np.mean([own / own.sum() for own in (even, around, rim) if own.any()], axis=0)


def pivots(rows: Array) -> Array:
    """Return as many places as there are rows, at which those are far from dependent."""
    if not rows.size:
        return np.zeros(0, int)
    lu = partial(scipy.linalg.lu, rows.T, p_indices=True, check_finite=False)
    return np.flatnonzero(on_one_blas_thread(lu)[0] < len(rows))


def _telling_columns(misfit: Array, allowed: float) -> Array:
    """Return the columns that best show a misfit, or none if its norm is `allowed`."""
    if not misfit.size or frobenius(misfit) <= allowed:
        return np.zeros(0, int)
    (vectors,), (values,) = left_singular(misfit[None])
    return pivots(vectors[:, values > _MARGIN * allowed].conj().T @ misfit)


def _evenly(indices: Array, most: int) -> Array:
    """Return at most so many of the distinct indices, evenly spaced among them."""
    distinct = np.unique(indices)
    return distinct[np.linspace(0, len(distinct) - 1, min(most, len(distinct)), dtype=int)]


def _largest(values: Array, count: int) -> Array:
    """Return the places of the largest values, in no order."""
    count = min(count, len(values))
    return np.argpartition(values, -count)[-count:]


def _shape_of(indices: Indices) -> tuple[int, ...]:
    return indices[0].shape if indices[0].ndim == 1 else tuple(at.size for at in indices)


def _points(indices: Indices, places: Array) -> Array:
    """Return a row of indices for each of some `places` in the flattened entries."""
    shape = _shape_of(indices)
    where = np.unravel_index(places, shape)
    return np.transpose([np.broadcast_to(at, shape)[where] for at in indices])


def _slabs(indices: Indices, most: int) -> Iterator[Indices]:
    """Cut a block or a list of points into pieces of at `most` so many entries, in C order."""
    shape = _shape_of(indices)
    if math.prod(shape) <= most:
        yield indices
        return
    axis = next(axis for axis, size in enumerate(shape) if size > 1)
    halves = [np.array_split(at, 2, axis) if at.shape[axis] > 1 else (at, at) for at in indices]
    for half in zip(*halves):
        yield from _slabs(half, most)
