"""The terms of a batch of sums, and the two passes over them: sketch and project."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._support import Array
from .._support.checks import numeric_array
from .._support.memory import reuse_freed_memory
from ..kernels.multilinear import (
    CHUNK,
    TINY,
    all_mttkrp,
    divide,
    equilibrate,
    multi_ttm,
    norms,
    squared_norms,
)
from .terms import Sum, Term, TermNorms

_KEEP = 3 * CHUNK  # up to this many entries, blocks are kept between passes

_FEWEST_COLUMNS = 8  # of a sketch at a time; BLAS is slow on fewer

_CALL_OVERHEAD = 2**15  # entries that could be copied in the time that one more group costs


reuse_freed_memory()


def gaussian_tests(seed: int, shape: Sequence[int], sizes: Sequence[int]) -> list[Array]:
    """Return the transposed Gaussian test matrices that `seed` stands for."""
    rng = np.random.default_rng(seed)
    return [rng.standard_normal((size, n)) for size, n in zip(sizes, shape, strict=True)]


class StackedTerms:
    """Sums of one shape and one number of terms, read in blocks of bounded size.

    Every array that goes in or out has one leading entry per sum; a single sum is a batch of
    one. Arithmetic is in double precision, whatever the terms hold.
    """

    def __init__(self, sums: Sequence[Sum], ranks: Array | None = None) -> None:
        self.sums, self.count, self.shape = sums, len(sums), sums[0].shape
        self.dtype: np.dtype[Any] = np.result_type(sums[0].dtype, np.float64)
        ranks = term_ranks(sums) if ranks is None else ranks
        self._ranks = ranks.max(axis=0)
        self._weights = np.array([total.weights for total in sums], self.dtype)
        self.stacked_ranks: list[int] = self._ranks.sum(axis=0).tolist()
        self.rank_bounds = np.minimum(ranks.sum(axis=1), self.shape)  # (sums, N)
        self.entries, self._slots = 0, []
        for group in similar_ranks(self._ranks, self.shape, self.count):
            top = self._ranks[group].max(axis=0).tolist()
            each = self.count * (math.prod(top) + sum(map(math.prod, zip(top, self.shape))))
            self.entries += each * len(group)
            step = max(1, CHUNK // each)
            self._slots += [group[at : at + step].tolist() for at in range(0, len(group), step)]
        self._scales: dict[int, Scales] = {}
        self._kept: dict[int, Block] = {}

    def blocks(self) -> Iterator[Block]:
        """Make one pass over the terms."""
        for index, slots in enumerate(self._slots):
            block = self._kept.get(index) or load_block(
                self.sums, slots, self._ranks[slots], self._weights[:, slots],
                self._scales.get(index),
            )  # fmt: skip
            self._scales[index] = block.scales
            if self.entries <= _KEEP:
                self._kept[index] = block
            yield block

    @cached_property
    def term_norms(self) -> TermNorms:
        """The sum and the root sum square of ``|w_i|·‖X_i‖``; a by-product of any pass."""
        if not self._scales:
            deque(self.blocks(), maxlen=0)
        each = np.concatenate([scales.terms for scales in self._scales.values()], axis=1)
        with np.errstate(over="ignore"):
            return TermNorms(each.sum(axis=1), norms(each))

    def sketch(self, seed: int, size: int) -> list[Array]:
        """Return, per mode, the sum's unfolding times a Khatri-Rao test matrix, transposed.

        All modes share the Gaussian matrices, which depend on `seed` alone.
        """
        tests = gaussian_tests(seed, self.shape, [size] * len(self.shape))
        sketches = [np.zeros((self.count, size, n), self.dtype) for n in self.shape]
        for block in self.blocks():
            block.add_sketch(tests, sketches)
        return sketches

    def project(self, bases: Sequence[Array]) -> Array:
        """Return the sum's core in orthonormal `bases`: ``Σ_i G_i ×_k (Q_kᴴ U_k)``."""
        core = np.zeros((self.count, *[basis.shape[1] for basis in bases]), self.dtype)
        if core.size:
            conjugates = [basis.conj() for basis in bases]
            for block in self.blocks():
                block.add_projection(conjugates, core)
        return core


def term_ranks(sums: Sequence[Sum]) -> Array:
    """Return the ranks of all terms, shape (sums, terms, N)."""
    flat = [rank for total in sums for term in total.terms for rank in term.layout.ranks]
    return np.fromiter(flat, int, len(flat)).reshape(len(sums), -1, len(sums[0].shape))


@dataclass(frozen=True)
class Scales:
    """Sizes of a block's terms, each array with leading axes (sums, terms)."""

    terms: Array  # |w|·‖X‖, or more where the factors cancel: the scale of a term's roundoff
    cores: Array  # |w|·‖G‖, of the core as it was given
    columns: list[Array]  # per mode, the norm of each of the block's rows
    shifts: list[Array] | None  # per mode, the powers of two taken out of the rows, if any


@dataclass(frozen=True)
class Block:
    """The same few terms of each sum in a batch, zero-padded to common ranks."""

    cores: Array  # (sums, terms, r_1, ..., r_N), with the weights applied
    rows: list[Array]  # per mode, the stacked transposed factors: (sums, terms * r_k, n_k)
    ranks: Array  # (terms, N): the ranks without the block's padding
    scales: Scales

    def real_rows(self, mode: int) -> Array:
        """Return the mask of the rows that are not padding."""
        return (np.arange(self.cores.shape[2 + mode]) < self.ranks[:, mode, None]).ravel()

    def times(self, mode: int, vectors: Array) -> Array:
        """Multiply the rows by vectors, shared (s, n) or per sum (sums, s, n): (·, r_k, s)."""
        rows = self.rows[mode]
        if vectors.ndim == 2:
            rows = rows.reshape(-1, rows.shape[-1])
        return (rows @ vectors.mT).reshape(-1, self.cores.shape[2 + mode], vectors.shape[-2])

    def add_sketch(self, tests: Sequence[Array], sketches: Sequence[Array]) -> None:
        """Add the block's Khatri-Rao sketches by `tests`, (size, n_k), to `sketches`."""
        cores = self.cores.reshape(-1, *self.cores.shape[2:])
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
        # Fusing modes of rank 1 makes the large product squarer, and its operands small.
        while len(small) > 2 and small[-2].shape[1] == 1 and _is_tall(small):
            before, last = small[-2:]
            fused = before[..., None] * last[:, :, None, :]
            small[-2:] = [fused.reshape(*last.shape[:2], -1)]
        ranks, sizes = zip(*[matrix.shape[1:] for matrix in small])
        _add_terms(core.reshape(-1, *sizes), self.cores.reshape(-1, *ranks), small)


def _is_tall(matrices: list[Array]) -> bool:
    *rest, before, last = (matrix.shape[2] for matrix in matrices)
    return bool(math.prod(rest) > last and before * last * len(matrices[0]) <= CHUNK)


def _add_terms(out: Array, cores: Array, matrices: list[Array]) -> None:
    """Add ``Σ_i cores[i] ×_k matrices[k][i]`` to `out`, in slabs of bounded size."""
    *leading, last = matrices
    # Slabs may be as large as the cores, which each of them has to read again.
    limit = max(CHUNK, cores.size)
    partial = len(cores) * last.shape[1] * math.prod(matrix.shape[2] for matrix in leading)
    if max(partial, out.size) > limit:
        for mode, matrix in enumerate(leading):
            if (size := matrix.shape[2]) > 1:
                for part in (slice(size // 2), slice(size // 2, size)):
                    halved = [*matrices[:mode], matrix[..., part], *matrices[mode + 1 :]]
                    _add_terms(out[(slice(None),) * (mode + 1) + (part,)], cores, halved)
                return
    # Contracting the last mode also adds the terms up, in one large product.
    last = last.reshape(len(out), -1, last.shape[2])
    expanded = multi_ttm(cores, leading).reshape(*last.shape[:2], -1)
    out += (expanded.mT @ last).reshape(out.shape)


def similar_ranks(ranks: Array, shape: Sequence[int], copies: int = 1) -> list[Array]:
    """Split the rows of `ranks` into groups within which padding wastes little."""

    def entries(some: Array) -> Any:
        return copies * (some @ np.array(shape, float) + some.prod(axis=-1, dtype=float))

    groups, pending = [], [np.arange(len(ranks))]
    while pending:
        group = pending.pop()
        members = ranks[group]
        top, useful = members.max(axis=0), entries(members).sum()
        if len(group) * entries(top) <= 1.25 * useful + _CALL_OVERHEAD:
            groups.append(group)
        else:
            uneven = members[:, (members.mean(axis=0) / top).argmin()]
            small = uneven <= uneven.mean()
            pending += [group[~small], group[small]]
    return groups


def load_block(
    sums: Sequence[Sum],
    slots: list[int],
    ranks: Array,
    weights: Array,
    scales: Scales | None,
) -> Block:
    """Gather the terms at positions `slots` of every sum; `scales` are reused if known."""
    terms = [total.terms[slot] for total in sums for slot in slots]
    # Neighbouring sums of a stencil share terms: pack and measure each of them once.
    where: Any = slice(None)
    if len(sums) > 1 and len(distinct := dict.fromkeys(terms)) < len(terms):
        where = np.array(list(map(dict(zip(distinct, itertools.count())).get, terms)))
        terms = list(distinct)
    cores, rows = _pack(terms, tuple(ranks.max(axis=0).tolist()), weights.dtype)

    def spread(array: Array) -> Array:
        return array[where].reshape(*weights.shape, *array.shape[1:])

    with np.errstate(all="ignore"):
        if scales is None:
            cores, rows, raw = _measure(cores, rows)
            scales = Scales(
                np.abs(weights) * spread(raw.terms),
                np.abs(weights) * spread(raw.cores),
                [spread(column) for column in raw.columns],
                raw.shifts and [spread(shift) for shift in raw.shifts],
            )
            if not np.isfinite(scales.terms).all():
                which, at = np.argwhere(~np.isfinite(scales.terms))[0]
                _explain(sums[which].terms[slots[at]], slots[at])
            # Below TINY, roundoff stops shrinking with the term, which may even vanish.
            for which, at in np.argwhere((scales.terms < TINY) & (weights != 0)).tolist():
                if not _is_zero(sums[which].terms[slots[at]]):
                    scales.terms[which, at] = TINY
        elif scales.shifts:
            cores, rows, _ = equilibrate(cores, rows)
    cores = spread(cores)
    cores *= weights.reshape(*weights.shape, *[1] * len(rows))
    return Block(cores, [m[where].reshape(len(sums), -1, m.shape[-1]) for m in rows], ranks, scales)


def _pack(terms: list[Term], top: tuple[int, ...], dtype: Any) -> tuple[Array, list[Array]]:
    count, shapes = len(terms), [term.core.shape for term in terms]
    factors = zip(*[term.rows for term in terms], strict=True)
    if shapes.count(top) == count:
        cores = np.concatenate([term.core for term in terms], dtype=dtype).reshape(count, *top)
        stacks = [np.concatenate(matrices, dtype=dtype) for matrices in factors]
    else:
        present, stacks = np.ones(count, bool), []
        for matrices, ranks, size in zip(factors, zip(*shapes, strict=True), top, strict=True):
            real = np.arange(size) < np.array(ranks)[:, None]
            present = present[..., None] & real.reshape(count, *[1] * (present.ndim - 1), size)
            zeros = np.zeros((size, matrices[0].shape[1]), dtype)
            padding = [zeros[rank:] for rank in range(size + 1)]
            pieces = [p for m, r in zip(matrices, ranks, strict=True) for p in (m, padding[r])]
            stacks.append(np.concatenate(pieces, dtype=dtype))
        cores = np.zeros((count, *top), dtype)
        cores[present] = np.concatenate([term.core for term in terms], axis=None)
    return cores, [stack.reshape(count, -1, stack.shape[1]) for stack in stacks]


def _measure(
    cores: Array, rows: list[Array], given: Scales | None = None
) -> tuple[Array, list[Array], Scales]:
    """Find the size of each term, equilibrating first if its factors could overflow."""
    overlaps = [_gram(matrix) for matrix in rows]
    squares = [overlap.diagonal(0, 1, 2).real for overlap in overlaps]
    core_norms, columns = norms(cores), [np.sqrt(square) for square in squares]
    if given is None and not _tame(rows, squares):
        cores, rows, shifts = equilibrate(cores, rows)
        return _measure(cores, rows, Scales(core_norms, core_norms, columns, shifts))
    sizes = core_norms
    if not all(map(_orthonormal, overlaps)):  # rounded terms, the usual kind, need no more
        divisors = np.where(core_norms > 0, core_norms, 1)[:, None]
        flat = divide(cores.reshape(len(cores), -1), divisors)
        unit = flat.reshape(cores.shape)
        exact = np.vecdot(flat, multi_ttm(unit, overlaps).reshape(flat.shape)).real
        uncancelled = multi_ttm(np.abs(unit) ** 2, [square[..., None] for square in squares])
        sizes = core_norms * np.sqrt(np.maximum(exact, uncancelled.ravel()))
    if given is None:
        return cores, rows, Scales(sizes, core_norms, columns, None)
    return cores, rows, Scales(sizes, given.cores, columns, given.shifts)


def _gram(rows: Array) -> Array:
    if rows.shape[1] == 1:
        return squared_norms(rows)[..., None]
    # In one piece, NumPy would call BLAS's symmetric product, which is 3 times slower on few rows.
    adjoint = rows.conj().mT
    return np.concatenate([rows[:, :1] @ adjoint, rows[:, 1:] @ adjoint], axis=1)


def _orthonormal(overlap: Array) -> bool:
    """Tell whether the rows behind these inner products are orthonormal, padding aside."""
    return bool(np.abs(overlap - np.eye(overlap.shape[1]) * (overlap != 0)).max() < 1e-4)


def _tame(rows: list[Array], squares: list[Array]) -> bool:
    """Tell whether products of column norms, one per mode, stay between 1e-60 and 1e60."""
    limit, every = 10 ** (120 / len(rows)), np.concatenate(squares, axis=1)
    if not every.max() < limit:
        return False
    return bool(every.min() > 1 / limit) or not any(
        matrix[square <= 1 / limit].any() for matrix, square in zip(rows, squares, strict=True)
    )


def _is_zero(term: Term) -> bool:
    """Tell whether each entry of the core is zero, or meets a column of zeros."""
    return not term.core.any() or not term.core[np.ix_(*[m.any(axis=1) for m in term.rows])].any()


def _explain(term: Term, index: int) -> None:
    numeric_array(term.core, f"term {index}: the core")
    for mode, factor in enumerate(term.rows):
        numeric_array(factor, f"term {index}: the factor of mode {mode}")
    raise ValueError(f"term {index} has a norm beyond the range of float64; rescale the terms")
