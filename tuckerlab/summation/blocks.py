"""A block of Tucker terms, and its share of the two passes: sketch and project."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.multilinear import CHUNK, Array, all_mttkrp, multi_ttm

_FEWEST_COLUMNS = 8  # of a sketch at a time; BLAS is slow on fewer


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
