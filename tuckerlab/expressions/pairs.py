"""A `Pair`, and its arithmetic: form it as one term, or sketch and project it unformed."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._support import Array
from .._support.memory import require_memory
from ..kernels.kronecker import add_kron_ttm, kron_mttkrp, largest_partial
from ..kernels.multilinear import CHUNK, TINY, divide, frobenius, khatri_rao, multi_ttm
from ..summation.small import small_product
from ..summation.stacked import StackedTerms, gaussian_tests
from ..summation.terms import (
    Sum,
    Term,
    equilibrate_term,
    in_double,
    layout_of,
    product_layout,
    term_from_rows,
)

ROUND_FIRST = "Round the product first, or its operands to lower ranks."
OUT_OF_RANGE = "a product is beyond the range of float64; rescale its operands"
ALWAYS_FORMED = 2**13  # A pair of this many entries is formed, however many there are.
FORMED_COPIES = 5  # Packing and measuring a formed product takes this many times its memory.
_SAFE_SCALE = 1e-20  # A dozen scales between this and its inverse can be multiplied safely.
_MOST_HIDDEN = 2  # A full array may hide this many times the roundoff that its norm suggests.
_WORK_ARRAYS = 6  # A contraction holds this many partly contracted cores at a time.

# Per mode, one or two matrices whose column-wise Kronecker product is the transposed factor.
Rows = Sequence[Sequence[Array]]


class Pair:
    """A Tucker term whose core is the Kronecker product of two `cores`, left unformed.

    The elementwise product of two terms is one, with both terms' `rows` in each mode. An operand
    can be a small product itself, which is formed only if the arrays are asked for. A mode has a
    single matrix once its factor has been formed, to apply an operator to it. The arrays are in
    double precision, and `dtype` is the type that the term stands for.
    """

    # Only `Pair.of` sets these: its two operands, and all terms that are multiplied in them.
    operands: tuple[Term | Pair, ...] = ()
    terms: tuple[Term, ...] = ()
    error = 0.0  # as for a `Term`

    def __init__(self, cores: Sequence[Array], rows: Rows, dtype: np.dtype[Any]) -> None:
        self.cores, self.rows, self.dtype = tuple(cores), tuple(map(tuple, rows)), dtype
        self.shape = tuple([matrices[0].shape[1] for matrices in rows])
        self.ranks: tuple[int, ...] = tuple(map(operator.mul, cores[0].shape, cores[1].shape))
        self.layout = layout_of(self.shape, self.ranks)

    @classmethod
    def of(cls, left: Any, right: Any) -> Pair:
        """Return the product of two terms, or of such products. It costs no arithmetic."""
        if left.layout.widest == 1:
            left, right = right, left
        if type(left) is Pair and right.layout.widest == 1 and left.layout.entries > ALWAYS_FORMED:
            # An operand gets formed, so write a large (x·y)·w as (x·w)·y, which is as small as x.
            left, right = cls.of(left.operands[0], right), left.operands[1]
        pair = cls.__new__(cls)
        ours = (left,) if type(left) is Term else left.terms
        pair.terms = ours + ((right,) if type(right) is Term else right.terms)
        pair.operands, pair.dtype = (left, right), np.promote_types(left.dtype, right.dtype)
        pair.layout = product_layout(left.layout, right.layout)
        pair.shape, pair.ranks = left.shape, pair.layout.ranks
        return pair

    @functools.cached_property
    def cores(self) -> tuple[Array, ...]:
        """The two cores."""
        return tuple([core[0] for core, _ in self._equilibrated])

    @functools.cached_property
    def rows(self) -> Rows:
        """The transposed factors."""
        (_, ours), (_, theirs) = self._equilibrated
        return tuple([(a[0], b[0]) for a, b in zip(ours, theirs, strict=True)])

    @functools.cached_property
    def _equilibrated(self) -> list[tuple[Array, list[Array]]]:
        return [equilibrate_term(as_term(operand)) for operand in self.operands]

    @functools.cached_property
    def formed(self) -> Term:
        """It as one term, which all products that have it as an operand share."""
        needed = self.layout.entries * in_double(self.dtype).itemsize
        require_memory(needed, "Forming a product", ROUND_FIRST, copies=FORMED_COPIES)
        return form_pair(self)[0]


class FlatTerms:
    """The `Terms` of a *flat* sum, whose terms are leaves. Its pairs are never formed."""

    count = 1

    def __init__(self, flat: Sum, max_bytes: float | None = None) -> None:
        self.shape, self.dtype, self._max_bytes = flat.shape, in_double(flat.dtype), max_bytes
        self.rank_bounds = np.minimum(flat.ranks, self.shape)[None]
        weighted = list(zip(flat.terms, flat.weights.tolist(), strict=True))
        self.pairs = [PairBlock(leaf, w) for leaf, w in weighted if isinstance(leaf, Pair)]
        self._plain: StackedTerms | None = None
        if plain := [(leaf, w) for leaf, w in weighted if isinstance(leaf, Term)]:
            terms, weights = zip(*plain)
            self._plain = StackedTerms([Sum(terms, np.array(weights), self.dtype)])

    @functools.cached_property
    def term_norms(self) -> Array:
        """The sizes of the terms; those of the pairs are most accurate after a sketch."""
        sizes = [block.size() for block in self.pairs]
        if self._plain:
            sizes += self._plain.term_norms[0].tolist()
        if not math.isfinite(sum(sizes)):
            raise ValueError(OUT_OF_RANGE)
        return np.array([sizes])

    def sketch(self, seed: int, size: int) -> list[Array]:
        """Return what `StackedTerms.sketch` would for the formed sum."""
        tests = gaussian_tests(seed, self.shape, [size] * len(self.shape))
        sketches = [np.zeros((1, size, n), self.dtype) for n in self.shape]
        for block in self._plain.blocks() if self._plain else ():
            block.add_sketch(tests, sketches)
        self._require_work_space(size)
        with np.errstate(over="ignore", invalid="ignore"):  # `term_norms` reports an overflow.
            for pair in self.pairs:
                pair.add_sketch(tests, sketches)
        return sketches

    def project(self, bases: Sequence[Array]) -> Array:
        """Return the sum's core in orthonormal `bases`."""
        sizes = [basis.shape[1] for basis in bases]
        core = self._plain.project(bases) if self._plain else np.zeros((1, *sizes), self.dtype)
        if core.size:
            self._require_work_space(max(sizes))
            conjugates = [basis.conj() for basis in bases]
            for pair in self.pairs:
                pair.add_projection(conjugates, core)
        return core

    def _require_work_space(self, vectors: int) -> None:
        for block in self.pairs:
            require_work_space(block.pair, vectors, self._max_bytes)


class PairBlock:
    """A weighted pair, with the two methods by which a `Block` adds its share to a pass."""

    def __init__(self, pair: Pair, weight: complex) -> None:
        self.pair, self.weight = normalise_pair(pair, weight)
        self._sketched_norm = 0.0

    def add_sketch(self, tests: Sequence[Array], sketches: Sequence[Array]) -> None:
        """Add its Khatri-Rao sketches by `tests`, (size, n_k), to `sketches`, (1, size, n_k)."""
        left, right = self.pair.cores
        matrices = [self.times(mode, test) for mode, test in enumerate(tests)]
        for mode, mix in enumerate(kron_mttkrp(left, right, matrices)):
            flat = mix.reshape(len(mix), -1)
            own = np.concatenate([flat @ rows for _, rows in self._pieces(mode)], axis=1)
            self._sketched_norm = self._sketched_norm or frobenius(own) / math.sqrt(len(own))
            sketches[mode][0] += self.weight * own

    def add_projection(self, conjugate_bases: Sequence[Array], core: Array) -> None:
        """Add it, expressed in the bases, to `core`."""
        left, right = self.pair.cores
        matrices = [self.times(mode, basis[0]) for mode, basis in enumerate(conjugate_bases)]
        add_kron_ttm(core[0], self.weight * left, right, matrices)

    def times(self, mode: int, vectors: Array) -> Array:
        """Multiply vectors, (s, n), by a mode's factor: (s, left core's rank, right core's)."""
        product: Any = 0
        for part, rows in self._pieces(mode):
            product = product + vectors[:, part] @ rows.T
        return as_matrices(self.pair, mode, product)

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

    def _pieces(self, mode: int) -> Iterator[tuple[slice, Array]]:
        """Form the transposed factor in pieces of bounded size; yield each with its range."""
        step = max(1, CHUNK // self.pair.ranks[mode])
        for part in (slice(at, at + step) for at in range(0, self.pair.shape[mode], step)):
            yield part, khatri_rao([matrix[:, part] for matrix in self.pair.rows[mode]])

    def _squared_lengths(self, mode: int) -> Array:
        ours, *theirs = (np.abs(matrix) ** 2 for matrix in self.pair.rows[mode])
        squares = ours @ theirs[0].T if theirs else ours.sum(axis=1)
        return as_matrices(self.pair, mode, squares[None])[0]


def as_term(operand: Term | Pair) -> Term:
    """Return an operand as one term."""
    return operand.formed if isinstance(operand, Pair) else operand


def form_pair(pair: Pair, weight: complex = 1.0) -> tuple[Term, complex]:
    """Return a weighted pair as a term and its weight. The caller has checked the memory."""
    if pair.terms and (term := small_product(pair.terms, pair.layout, pair.dtype)):
        return term, weight
    unit, sizes = _at_unit_scale(pair)
    (left, right), rows = unit.cores, list(map(khatri_rao, unit.rows))
    left = left.astype(np.result_type(left, in_double(pair.dtype)))
    if all(_SAFE_SCALE < size < 1 / _SAFE_SCALE for size in sizes):
        return term_from_rows(np.kron(math.prod(sizes) * left, right), rows), weight
    term = term_from_rows(np.kron(left, right), rows)  # The weight may make up for such a scale.
    return functools.reduce(Term.scale, [*sizes, weight], term), 1.0


def form_dense(pair: Pair) -> Term | None:
    """Return a `Pair.of` two terms as its full array between identities.

    Returns None where that would hide roundoff, because the operands' columns cancel in the
    product. The caller has checked the memory.
    """
    block = PairBlock(pair, 1.0)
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
    """Divide the cores, and the factors that were formed, by their norms; return these too."""
    sizes = [frobenius(core) for core in pair.cores]
    cores = [divide(core, np.array(size or 1.0)) for core, size in zip(pair.cores, sizes)]
    rows = list(pair.rows)
    for mode, (matrix, *others) in enumerate(pair.rows):
        if not others:
            sizes.append(frobenius(matrix))
            rows[mode] = (divide(matrix, np.array(sizes[-1] or 1.0)),)
    return Pair(cores, rows, pair.dtype), sizes


def require_work_space(pair: Pair, vectors: int, max_bytes: float | None = None) -> None:
    """Refuse a pair whose cores cannot be contracted with so many `vectors` a mode."""
    entries = _WORK_ARRAYS * largest_partial(*pair.cores) + 2 * vectors * sum(pair.ranks)
    what = f"Work on a product of ranks {pair.cores[0].shape} and {pair.cores[1].shape}"
    advice = "Round its operands to lower ranks."
    require_memory(entries * np.result_type(*pair.cores).itemsize, what, advice, max_bytes)


def as_matrices(pair: Pair, mode: int, vectors: Array) -> Array:
    """Return vectors of `mode`'s rank, as rows, in the shape that `kernels.kronecker` takes."""
    return vectors.reshape(len(vectors), *[core.shape[mode] for core in pair.cores])
