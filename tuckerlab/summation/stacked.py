"""The terms of a batch of sums, and the two passes over them: sketch and project."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._resources import reuse_freed_memory
from ..kernels.multilinear import CHUNK, Array, all_mttkrp, multi_ttm, norms
from .blocks import Block, Scales, load_block, similar_ranks
from .job import TermNorms
from .terms import Sum

_KEEP = 3 * CHUNK  # up to this many entries, blocks are kept between passes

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
            cores = block.cores.reshape(-1, *block.cores.shape[2:])
            half = 1 + len(tests) // 2
            widest = max(math.prod(cores.shape[1:half]), math.prod(cores.shape[half:]))
            step = max(8, CHUNK // (len(cores) * widest))
            for part in (slice(at, at + step) for at in range(0, size, step)):
                small = [block.times(mode, test[part]) for mode, test in enumerate(tests)]
                for sketch, rows, mix in zip(sketches, block.rows, all_mttkrp(cores, small)):
                    sketch[:, part] += mix.reshape(self.count, rows.shape[1], -1).mT @ rows
        return sketches

    def project(self, bases: Sequence[Array]) -> Array:
        """Return the sum's core in orthonormal `bases`: ``Σ_i G_i ×_k (Q_kᴴ U_k)``."""
        core = np.zeros((self.count, *[basis.shape[1] for basis in bases]), self.dtype)
        if core.size:
            conjugates = [basis.conj() for basis in bases]
            for block in self.blocks():
                small = [block.times(mode, basis) for mode, basis in enumerate(conjugates)]
                # Fusing modes of rank 1 makes the large product squarer, and its operands small.
                while len(small) > 2 and small[-2].shape[1] == 1 and _is_tall(small):
                    before, last = small[-2:]
                    fused = before[..., None] * last[:, :, None, :]
                    small[-2:] = [fused.reshape(*last.shape[:2], -1)]
                ranks, sizes = zip(*[matrix.shape[1:] for matrix in small])
                _add_terms(core.reshape(-1, *sizes), block.cores.reshape(-1, *ranks), small)
        return core


def term_ranks(sums: Sequence[Sum]) -> Array:
    """Return the ranks of all terms, shape (sums, terms, N)."""
    flat = [rank for total in sums for term in total.terms for rank in term.layout.ranks]
    return np.fromiter(flat, int, len(flat)).reshape(len(sums), -1, len(sums[0].shape))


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
