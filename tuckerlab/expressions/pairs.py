"""A `Pair`: how to make one, how to write it out, and its share of the two passes."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._support import Array
from .._support.memory import require_memory
from ..kernels.kronecker import add_kron_ttm, kron_mttkrp, largest_partial
from ..kernels.multilinear import CHUNK, TINY, divide, frobenius, khatri_rao, multi_ttm
from ..summation.terms import Term, equilibrate_term, in_double, term_from_rows
from .nodes import Pair

ROUND_FIRST = "Round the product first, or its operands to lower ranks."
OUT_OF_RANGE = "a product is beyond the range of float64; rescale its operands"
_MODERATE = 1e-20  # a dozen such scales multiply safely
_MOST_HIDDEN = 2  # times the roundoff that a term of this norm is taken to have
_WORK_ARRAYS = 6  # of the size of a partly contracted core


def pair_of(left: Term, right: Term, dtype: np.dtype[Any]) -> Pair:
    """Return the product of two terms, with factors that are safe to multiply."""
    (core, rows), (other_core, other_rows) = equilibrate_term(left), equilibrate_term(right)
    both = tuple([(ours[0], theirs[0]) for ours, theirs in zip(rows, other_rows, strict=True)])
    return Pair((core[0], other_core[0]), both, dtype)


def form_pair(pair: Pair, weight: complex = 1.0) -> tuple[Term, complex]:
    """Return a weighted pair as a term and its weight. The caller has checked the memory."""
    unit, sizes = _at_unit_scale(pair)
    (left, right), rows = unit.cores, list(map(khatri_rao, unit.rows))
    left = left.astype(np.result_type(left, in_double(pair.dtype)))
    if all(_MODERATE < size < 1 / _MODERATE for size in sizes):
        return term_from_rows(np.kron(math.prod(sizes) * left, right), rows), weight
    term = term_from_rows(np.kron(left, right), rows)  # the weight may make up for such a scale
    return functools.reduce(Term.scaled, [*sizes, weight], term), 1.0


def as_dense(left: Term, right: Term) -> Term | None:
    """Return a product as its full array between identities; the caller has checked the memory.

    Returns None where that would hide roundoff: if the operands' columns cancel in the product.
    """
    block = PairBlock(pair_of(left, right, left.dtype), 1.0)
    ours, theirs = (
        multi_ttm(core[None], [matrices[side] for matrices in block.pair.rows])[0]
        for side, core in enumerate(block.pair.cores)
    )
    dense = block.weight * (ours * theirs)
    if not _MOST_HIDDEN * frobenius(dense) >= block.size() > TINY:
        return None
    return term_from_rows(dense, [np.eye(size) for size in dense.shape])


def normalise_pair(pair: Pair, weight: complex) -> tuple[Pair, complex]:
    """Move a pair's scale into its weight.

    A weight that underflows is kept from zero, so that the sum is refused and not taken for zero.
    """
    unit, sizes = _at_unit_scale(pair)
    if not weight or not all(sizes):
        return unit, 0 * weight
    mantissas, exponents = np.frexp([abs(weight), *sizes])
    with np.errstate(all="ignore"):
        size = float(np.ldexp(mantissas.prod(), exponents.sum()))
    if not size < math.inf:
        raise ValueError(OUT_OF_RANGE)
    return unit, weight / abs(weight) * max(size, math.ulp(0.0))


def _at_unit_scale(pair: Pair) -> tuple[Pair, list[float]]:
    """Divide the cores, and the factors that were written out, by their norms; return these too."""
    sizes = [frobenius(core) for core in pair.cores]
    cores = [divide(core, np.array(size or 1.0)) for core, size in zip(pair.cores, sizes)]
    rows = list(pair.rows)
    for mode, (matrix, *others) in enumerate(pair.rows):
        if not others:
            sizes.append(frobenius(matrix))
            rows[mode] = (divide(matrix, np.array(sizes[-1] or 1.0)),)
    return Pair(cores, tuple(rows), pair.dtype), sizes


def require_work_space(pair: Pair, vectors: int, max_bytes: float | None = None) -> None:
    """Refuse a pair whose cores cannot be contracted with so many `vectors` a mode."""
    entries = _WORK_ARRAYS * largest_partial(*pair.cores) + 2 * vectors * sum(pair.ranks)
    what = f"Work on a product of ranks {pair.cores[0].shape} and {pair.cores[1].shape}"
    advice = "Round its operands to lower ranks."
    require_memory(entries * np.result_type(*pair.cores).itemsize, what, advice, max_bytes)


def as_matrices(pair: Pair, mode: int, vectors: Array) -> Array:
    """Return vectors of `mode`'s rank, as rows, in the shape that `kernels.kronecker` takes."""
    return vectors.reshape(len(vectors), *[core.shape[mode] for core in pair.cores])


class PairBlock:
    """A weighted pair in the passes of `adaptive`, with the interface of `Block`.

    Its factors are written out a piece at a time; with `keep`, they are held between uses.
    """

    def __init__(self, pair: Pair, weight: complex, keep: bool = False) -> None:
        self.pair, self.weight = normalise_pair(pair, weight)
        self._kept: dict[int, list[tuple[slice, Array]]] | None = {} if keep else None
        self._sketched_norm = 0.0

    def size(self) -> float:
        """Return the scale of its roundoff: its norm, or more where the factors cancel.

        The exact norm would cost more than the rounding, so the first sketch stands in for it.
        """
        left, right = (np.abs(core) ** 2 for core in self.pair.cores)
        squares = [self._squared_lengths(mode)[None] for mode in range(left.ndim)]
        uncancelled = math.sqrt(np.vdot(multi_ttm(left[None], squares), right))
        size = max(uncancelled, self._sketched_norm)
        # Below TINY, roundoff stops shrinking with the product.
        return max(abs(self.weight) * size, TINY) if self.weight and size else 0.0

    def add_sketch(self, tests: Sequence[Array], sketches: Sequence[Array]) -> None:
        """Add its Khatri-Rao sketches by `tests`, (size, n_k), to `sketches`, (1, size, n_k)."""
        matrices = [self.times(mode, test) for mode, test in enumerate(tests)]
        mixes = kron_mttkrp(*self.pair.cores, matrices)
        for mode, (mix, sketch) in enumerate(zip(mixes, sketches, strict=True)):
            flat = mix.reshape(len(mix), -1)
            own = np.concatenate([flat @ rows for _, rows in self._pieces(mode)], axis=1)
            self._sketched_norm = self._sketched_norm or frobenius(own) / math.sqrt(len(own))
            sketch += self.weight * own

    def add_projection(self, conjugate_bases: Sequence[Array], core: Array) -> None:
        """Add it, expressed in the bases, to `core`."""
        matrices = [self.times(mode, basis[0]) for mode, basis in enumerate(conjugate_bases)]
        left, right = self.pair.cores
        add_kron_ttm(core[0], self.weight * left, right, matrices)

    def times(self, mode: int, vectors: Array) -> Array:
        """Multiply vectors, (s, n), by one mode's factor: s matrices between the cores."""
        product: Any = 0
        for part, rows in self._pieces(mode):
            product = product + vectors[:, part] @ rows.T
        return as_matrices(self.pair, mode, product)

    def _pieces(self, mode: int) -> Iterable[tuple[slice, Array]]:
        """Return the transposed factor in pieces of bounded size, each with its range."""
        if self._kept is not None and mode in self._kept:
            return self._kept[mode]
        step = max(1, CHUNK // self.pair.ranks[mode])
        parts = [slice(at, at + step) for at in range(0, self.pair.shape[mode], step)]
        matrices = self.pair.rows[mode]
        pieces = ((part, khatri_rao([matrix[:, part] for matrix in matrices])) for part in parts)
        return pieces if self._kept is None else self._kept.setdefault(mode, list(pieces))

    def _squared_lengths(self, mode: int) -> Array:
        ours, *theirs = (np.abs(matrix) ** 2 for matrix in self.pair.rows[mode])
        squares = ours @ theirs[0].T if theirs else ours.sum(axis=1)
        return as_matrices(self.pair, mode, squares[None])[0]
