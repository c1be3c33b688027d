"""Terms in memory, packed into blocks, and the two passes over them: sketch and project.

A block pads terms of similar ranks with zeros, so that one matrix product serves many terms.
Factors are kept transposed, as *rows*, so that each vector is contiguous.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, in_double
from ..kernels.kronecker import require_work_space
from ..kernels.multilinear import CHUNK, add_multi_ttm, all_mttkrp, multi_ttm, norms
from ..kernels.scaling import balance, rescale, scaled_sizes
from ..tensors.tucker import Tucker, sizes_of
from .products import PairBlock, as_pair
from .small import formed_sizes
from .terms import Flat, is_term

_KEEP = 3 * CHUNK  # Up to this many entries, the blocks are kept between passes.
_FEWEST_COLUMNS = 8  # BLAS is slow on fewer columns of a sketch at a time.
_BYTE_DEVIATION = 256 / math.sqrt(12)
_MOST_PADDING = 1.25  # Padding may make a group of terms this many times larger.
_CALL_OVERHEAD = 2**15  # One more group costs as much time as copying this many entries.


class Scales(NamedTuple):
    """The sizes of a block's terms. Each array has the leading axes (sums, terms)."""

    term_norms: Array  # |w|·‖X‖, or more where the factors cancel; it scales the roundoff
    column_lengths: list[Array]  # per mode, of each factor column in the block
    # Per mode and column, log₂ of |w|·‖G‖ for the arrays as given, and of what `balance` took out.
    log_weights: list[Array]


class Block(NamedTuple):
    """The same few terms of each sum in a batch, zero-padded to common ranks."""

    cores: Array  # (sums, terms, r_1, ..., r_N), with the weights applied
    rows: list[Array]  # per mode, the stacked transposed factors: (sums, terms * r_k, n_k)
    ranks: Array  # (terms, N): the ranks without the block's padding
    scales: Scales

    def add_sketch(self, tests: Sequence[Array], sketches: Sequence[Array]) -> None:
        """Add the block's Khatri-Rao sketches by `tests`, (size, n_k), to `sketches`."""
        cores = self.cores.reshape(-1, *self.cores.shape[2:])
        # `all_mttkrp` holds half of a core's modes for each column, so take a few at a time.
        half = 1 + len(tests) // 2
        widest = max(math.prod(cores.shape[1:half]), math.prod(cores.shape[half:]))
        step = max(_FEWEST_COLUMNS, CHUNK // (len(cores) * widest))
        for part in (slice(at, at + step) for at in range(0, len(tests[0]), step)):
            small = [self.times(mode, test[part]) for mode, test in enumerate(tests)]
            for sketch, rows, mix in zip(sketches, self.rows, all_mttkrp(cores, small)):
                sketch[:, part] += mix.reshape(*rows.shape[:2], -1).mT @ rows

    def add_projection(self, conjugate_bases: Sequence[Array], core: Array) -> None:
        """Add the block's terms, expressed in the bases, to `core`."""
        small = [self.times(mode, basis) for mode, basis in enumerate(conjugate_bases)]
        # Where terms have rank 1, treating the last two modes as one makes the large product in
        # `add_multi_ttm` squarer, and its operands smaller.
        while len(small) > 2 and small[-2].shape[1] == 1 and _is_tall(small):
            before, last = small[-2:]
            small[-2:] = [(before[..., None] * last[:, :, None, :]).reshape(*last.shape[:2], -1)]
        ranks, sizes = zip(*[matrix.shape[1:] for matrix in small])
        add_multi_ttm(core.reshape(-1, *sizes), self.cores.reshape(-1, *ranks), small)

    def times(self, mode: int, vectors: Array) -> Array:
        """Multiply each factor by vectors, (s, n) or per sum (sums, s, n): (sums * terms, r, s)."""
        rows = self.rows[mode]
        if vectors.ndim == 2:
            rows = rows.reshape(-1, rows.shape[-1])
        return (rows @ vectors.mT).reshape(-1, self.cores.shape[2 + mode], vectors.shape[-2])

    def unpadded_rows(self, mode: int) -> Array:
        """Return the mask of the rows that are not padding."""
        return (np.arange(self.cores.shape[2 + mode]) < self.ranks[:, mode, None]).ravel()


class StackedTerms:
    """The `Terms` of flat sums that have one shape and one number of monomials.

    A single sum is a batch of one, and only that may hold products, which are left unformed. The
    arithmetic is in double precision, whatever the terms hold.
    """

    def __init__(self, sums: Sequence[Flat], max_bytes: float | None = None) -> None:
        self.sums, self.count, self.shape = sums, len(sums), sums[0].shape
        self.dtype, self._max_bytes = in_double(sums[0].dtype), max_bytes
        ranks = term_ranks(sums)
        self._ranks = ranks.max(axis=0)
        self._weights = np.array([total.weights for total in sums], self.dtype)
        self.stacked_ranks: list[int] = self._ranks.sum(axis=0).tolist()
        self.rank_bounds = np.minimum(ranks.sum(axis=1), self.shape)
        weighted = zip(sums[0].monomials, sums[0].weights)
        self.pairs = [PairBlock(as_pair(own), w) for own, w in weighted if not is_term(own)]
        plain = np.flatnonzero(list(map(is_term, sums[0].monomials)))
        self.entries = 0  # of all blocks together
        self._places: list[list[int]] = []  # per block, the places of its terms in each sum
        for members in group_by_ranks(self._ranks[plain], self.shape, self.count):
            group, top = plain[members], self._ranks[plain[members]].max(axis=0).tolist()
            each = self.count * sizes_of(self.shape, tuple(top)).entries
            self.entries += each * len(group)
            step = max(1, CHUNK // each)
            self._places += [group[at : at + step].tolist() for at in range(0, len(group), step)]
        self._scales: dict[int, Scales] = {}
        self._kept: dict[int, Block] = {}

    def sketch(self, seed: int, size: int, rough: int = 0) -> list[Array]:
        """Return per mode the sum's unfolding times a Khatri-Rao test matrix, transposed."""
        tests = draw_tests(seed, self.shape, [size] * len(self.shape), rough)
        sketches = [np.zeros((self.count, size, n), self.dtype) for n in self.shape]
        with np.errstate(over="ignore", invalid="ignore"):  # `term_norms` reports an overflow.
            for block in self._one_pass(size):
                block.add_sketch(tests, sketches)
        return sketches

    def project(self, bases: Sequence[Array]) -> Array:
        """Return the sum's core in orthonormal `bases`: ``Σ_i G_i ×_k (Q_kᴴ U_k)``."""
        sizes, conjugates = [own.shape[1] for own in bases], [own.conj() for own in bases]
        core = np.zeros((self.count, *sizes), np.result_type(self.dtype, *bases))
        with np.errstate(over="ignore", invalid="ignore"):
            for block in self._one_pass(max(sizes)) if core.size else ():
                block.add_projection(conjugates, core)
        return core

    @cached_property
    def term_norms(self) -> Array:
        """The size of each weighted term, which the first pass finds on its way."""
        if len(self._scales) < len(self._places):
            deque(self.blocks(), maxlen=0)
        of_pairs = np.tile([block.size() for block in self.pairs], (self.count, 1))
        return np.hstack([*[scales.term_norms for scales in self._scales.values()], of_pairs])

    def blocks(self) -> Iterator[Block]:
        """Visit the terms that are no products, in blocks of bounded size."""
        for index in range(len(self._places)):
            block = self._kept.get(index) or self._load(index)
            if self.entries <= _KEEP:
                self._kept[index] = block
            yield block

    def _one_pass(self, vectors: int) -> Iterator[Block | PairBlock]:
        for block in self.pairs:
            require_work_space(block.pair.cores, vectors, self._max_bytes)
        yield from self.blocks()
        yield from self.pairs

    def _load(self, index: int) -> Block:
        """Pack one block, measure it if this is the first pass, and apply the weights."""
        places = self._places[index]
        terms = [total.monomials[place][0] for total in self.sums for place in places]
        ranks, weights = self._ranks[places], self._weights[:, places]
        # Neighbouring sums of a stencil share terms, so pack and measure each only once.
        distinct, picks = _distinct(terms) if self.count > 1 else (terms, slice(None))

        def by_sum(array: Array) -> Array:
            return array[picks].reshape(*weights.shape, *array.shape[1:])

        given, rows = pack_terms(distinct, tuple(ranks.max(axis=0).tolist()), self.dtype)
        cores, rows, exponents, shifts = balance(given, rows)
        if index not in self._scales:
            sizes, lengths = _measure(cores, rows)
            with np.errstate(divide="ignore"):
                logs = np.log2(abs(weights)) + np.log2(by_sum(norms(given)))
            self._scales[index] = Scales(
                scaled_sizes(by_sum(sizes), weights, by_sum(exponents), places),
                list(map(by_sum, lengths)),
                [logs[..., None] + by_sum(shift) for shift in shifts],
            )
        spread = (..., *[None] * len(rows))
        cores = rescale(by_sum(cores), weights[spread], by_sum(exponents)[spread])
        rows = [matrix[picks].reshape(self.count, -1, matrix.shape[-1]) for matrix in rows]
        return Block(cores, rows, ranks, self._scales[index])


def _is_tall(matrices: list[Array]) -> bool:
    """Tell whether the leading modes outweigh the last, and the last two fit in a chunk."""
    *rest, before, last = (matrix.shape[2] for matrix in matrices)
    return bool(math.prod(rest) > last and before * last * len(matrices[0]) <= CHUNK)


def draw_tests(
    seed: int, shape: Sequence[int], sizes: Sequence[int], rough: int = 0
) -> list[Array]:
    """Return the transposed test matrices that `seed` stands for, with entries of variance 1.

    They are Gaussian, but the first `rough` rows are random bytes, which take a tenth of the time.
    """
    rng, tests = np.random.default_rng(seed), list(map(np.empty, zip(sizes, shape)))
    for test in tests:
        count = test[:rough].size
        uniform = rng.bit_generator.random_raw(count // 8 + bool(count)).view(np.int8)[:count]
        np.multiply(uniform, 1 / _BYTE_DEVIATION, out=test[:rough].reshape(-1))
        rng.standard_normal(out=test[rough:])
    return tests


def term_ranks(sums: Sequence[Flat]) -> Array:
    """Return the ranks of all terms, with the shape (sums, terms, N)."""
    ranks = [rank for flat in sums for own in flat.monomials for rank in formed_sizes(own).ranks]
    return np.fromiter(ranks, int, len(ranks)).reshape(len(sums), -1, len(sums[0].shape))


def group_by_ranks(ranks: Array, shape: Sequence[int], copies: int = 1) -> list[Array]:
    """Split the rows of `ranks` into groups within which padding wastes little."""

    def entries(some: Array) -> Any:
        return copies * (some @ np.array(shape, float) + some.prod(axis=-1, dtype=float))

    groups, pending = [], [np.arange(len(ranks))] if len(ranks) else []
    while pending:
        group = pending.pop()
        members = ranks[group]
        top, useful = members.max(axis=0), entries(members).sum()
        if len(group) * entries(top) <= _MOST_PADDING * useful + _CALL_OVERHEAD:
            groups.append(group)
        else:
            most_uneven = members[:, (members.mean(axis=0) / top).argmin()]
            is_small = most_uneven <= most_uneven.mean()
            pending += [group[~is_small], group[is_small]]
    return groups


def _distinct(terms: list[Tucker]) -> tuple[list[Tucker], Any]:
    """Return the terms without repeats, and the index that turns these into the given list."""
    places = {term: place for place, term in enumerate(dict.fromkeys(terms))}
    if len(places) == len(terms):
        return terms, slice(None)
    return list(places), np.array([places[term] for term in terms])


def pack_terms(terms: list[Tucker], top: tuple[int, ...], dtype: Any) -> tuple[Array, list[Array]]:
    """Copy terms into a stack of cores and a stack of rows per mode, padded to the ranks `top`."""
    count, all_ranks = len(terms), [term.ranks for term in terms]
    factors = zip(*[term.rows for term in terms], strict=True)
    if all_ranks.count(top) == count:
        cores = np.concatenate([term.core for term in terms], dtype=dtype).reshape(count, *top)
        stacks = [np.concatenate(matrices, dtype=dtype) for matrices in factors]
    else:
        present, stacks = np.ones(count, bool), []  # `present` masks the cores' own entries.
        for matrices, ranks, size in zip(factors, zip(*all_ranks, strict=True), top, strict=True):
            real = np.arange(size) < np.array(ranks)[:, None]
            present = present[..., None] & real.reshape(count, *[1] * (present.ndim - 1), size)
            zeros = np.zeros((size, matrices[0].shape[1]), dtype)
            padding = [zeros[rank:] for rank in range(size + 1)]
            pieces = [p for m, r in zip(matrices, ranks, strict=True) for p in (m, padding[r])]
            stacks.append(np.concatenate(pieces, dtype=dtype))
        cores = np.zeros((count, *top), dtype)
        cores[present] = np.concatenate([term.core for term in terms], axis=None)
    return cores, [stack.reshape(count, -1, stack.shape[1]) for stack in stacks]


def _measure(cores: Array, rows: list[Array]) -> tuple[Array, list[Array]]:
    """Return the sizes of moderate terms, and per mode the lengths of their columns.

    A term's roundoff scales with its norm, or with the norm that it would have if its columns were
    orthogonal, whichever is larger.
    """
    grams, flat = [matrix @ matrix.conj().mT for matrix in rows], cores.reshape(len(cores), -1)
    squares = [gram.diagonal(0, 1, 2).real for gram in grams]
    exact = np.vecdot(flat, multi_ttm(cores, grams).reshape(flat.shape)).real
    uncancelled = multi_ttm(np.abs(cores) ** 2, [square[..., None] for square in squares])
    return np.sqrt(np.maximum(exact, uncancelled.ravel())), list(map(np.sqrt, squares))
