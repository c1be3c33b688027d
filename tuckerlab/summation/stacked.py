"""The terms of a batch of sums, and the two passes over them: sketch and project."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._resources import reuse_freed_memory
from ..kernels.multilinear import CHUNK, Array, norms
from .blocks import Block, Scales
from .job import TermNorms
from .packing import load_block, similar_ranks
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
