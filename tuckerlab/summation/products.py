"""Three ways to treat a product: form it, take its full array, or leave it as a `Pair`.

The constants affect speed only. ``benchmarks/switches.py`` checks them.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._support import Array, DType, in_double
from .._support.checks import rank_limits
from .._support.memory import TooLargeError, fits_in_memory, require_memory
from ..kernels.kronecker import add_kron_ttm, kron_mttkrp
from ..kernels.multilinear import CHUNK, TINY, frobenius, khatri_rao, multi_ttm
from ..kernels.scaling import balanced, rescale, scaled_sizes
from ..tensors.entries import as_tucker
from ..tensors.tree import Pair
from ..tensors.tucker import Tucker, assemble
from .options import Options
from .small import formed_sizes, small_product
from .terms import Flat, Monomial, is_term

ROUND_FIRST = "Round the product first, or its operands to lower ranks."
_FORMED_COPIES = 5  # Packing and measuring a formed product takes this many times its memory.
_ALWAYS_FORMED = 2**13  # "auto" forms a product of this many entries, however many there are.
_QUICK_CORE_BYTES = 2**19  # The kernel cuts a core of this size as quickly as a sketch is drawn.
_MOST_DENSE = 2**22  # All full arrays of a sum may have this many entries.
# Rounding one dense entry, and Python's share of a sketch, take as long as so many operations.
_PER_DENSE_ENTRY, _SKETCH_OVERHEAD = 600, 3e7
_MOST_HIDDEN = 2  # A full array may hide this many times the roundoff that its norm suggests.


def as_pair(monomial: Monomial) -> Pair:
    """Return a product as a pair of two formed sides, which share its leaves about equally."""
    if len(monomial) == 1:
        return monomial[0]
    leaves = sorted(monomial, key=lambda leaf: -leaf.sizes.in_core)
    sides: list[Monomial] = [(leaves[0],), (leaves[1],)]
    for leaf in leaves[2:]:
        sides[formed_sizes(sides[1]).in_core < formed_sizes(sides[0]).in_core] += (leaf,)
    work = in_double(np.result_type(*[leaf.dtype for leaf in leaves]))
    formed = form_products(Flat(sides, [1.0, 1.0], work)).monomials
    cores, rows, exponents = zip(*[balanced(x.core, x.rows) for (x,) in formed])
    return Pair(cores, list(zip(*rows)), sum(exponents))


def entries_to_form(monomials: Iterable[Monomial]) -> int:
    """Return the entries that forming these would add to memory."""
    return sum([formed_sizes(own).entries for own in monomials if not is_term(own)])


def only_scales(monomial: Monomial) -> bool:
    """Tell whether all leaves but one have rank 1, so that forming it adds no rank."""
    return isinstance(monomial[0], Tucker) and sum([x.sizes.widest > 1 for x in monomial]) < 2


def form_products(
    flat: Flat, chosen: Callable[[Monomial], bool] | None = None, max_bytes: float | None = None
) -> Flat:
    """Write the `chosen` products, or all, as single tensors in double precision, if they fit."""
    wanted = {own for own in flat.monomials if not is_term(own) and (not chosen or chosen(own))}
    if not wanted:
        return flat
    work = in_double(flat.dtype)
    needed = entries_to_form(wanted) * work.itemsize
    require_memory(needed, "Forming the products", ROUND_FIRST, max_bytes, _FORMED_COPIES)
    return flat.mapped(lambda own: (_form(own, work),) if own in wanted else own)


def _form(monomial: Monomial, work: DType) -> Tucker:
    if len(monomial) > 1 and (x := small_product(monomial, work)) is not None:
        return x
    pair = as_pair(monomial)
    return assemble(np.kron(*pair.cores), list(map(khatri_rao, pair.rows)), pair.exponent, work)


def form_for_method(flat: Flat, options: Options) -> Flat:
    """Form every product, or for a method that can sketch one, those that are quicker so."""
    most = _ALWAYS_FORMED if options.method == "auto" else 0

    def is_quick(monomial: Monomial) -> bool:
        return only_scales(monomial) or formed_sizes(monomial).entries <= most

    try:
        flat = form_products(flat, is_quick if options.can_sketch else None, options.max_bytes)
    except TooLargeError as error:
        if not options.can_sketch:
            error.args = (f'{error} Or use method="auto", which need not form a product.',)
            raise
    dense = {own for own in flat.monomials if most and len(own) > 1 and _is_quicker_dense(own)}
    entries = len(dense) * (math.prod(flat.shape) + sum(n * n for n in flat.shape))
    needed = _FORMED_COPIES * entries * in_double(flat.dtype).itemsize
    is_small = entries <= _MOST_DENSE and fits_in_memory(needed, options.max_bytes)
    return flat.mapped(lambda own: _dense(own) if is_small and own in dense else own)


def leave_cut_products(flat: Flat, options: Options) -> Flat:
    """Make a `Pair` of a product that is slow to round whole, and whose ranks `max_rank` halves."""
    kept = math.prod(2 * limit for limit in rank_limits(options.max_rank, len(flat.shape)) or ())
    least = max(kept, _QUICK_CORE_BYTES / in_double(flat.dtype).itemsize)

    def is_cut(own: Monomial) -> bool:
        return math.prod(map(min, formed_sizes(own).ranks, flat.shape)) > least

    return flat.mapped(lambda own: (as_pair(own),) if is_cut(own) and not only_scales(own) else own)


def _is_quicker_dense(monomial: Monomial) -> bool:
    """Where the ranks are near the mode sizes, the full array is the smallest form of a product."""
    shape, left, right = monomial[0].shape, formed_sizes(monomial[:-1]).ranks, monomial[-1].ranks
    likely_ranks = [min(n, a + b) for n, a, b in zip(shape, left, right)]
    per_vector = math.prod(map(max, left, right)) * min(left + right)
    projection = math.prod(likely_ranks) // max(likely_ranks) * per_vector
    dense = math.prod(shape) + max(shape) ** 2  # Each factor is then an identity.
    return _PER_DENSE_ENTRY * dense < projection + _SKETCH_OVERHEAD


def _dense(monomial: Monomial) -> Monomial:
    """Return a product's full array, unless that hides the roundoff of columns that cancel."""
    pair = as_pair(monomial)
    ours, theirs = (multi_ttm(core[None], rows)[0] for core, *rows in zip(pair.cores, *pair.rows))
    array = rescale(ours * theirs, 1.0, pair.exponent)
    is_safe = math.inf > _MOST_HIDDEN * frobenius(array) >= PairBlock(pair, 1.0).size() > TINY
    return (as_tucker(array) if is_safe else pair,)


class PairBlock:
    """A weighted pair, with the two methods by which a `Block` adds its share to a pass."""

    def __init__(self, pair: Pair, weight: complex) -> None:
        self.pair, self.weight, self._sketched_norm = pair, weight, 0.0

    def add_sketch(self, tests: Sequence[Array], sketches: Sequence[Array]) -> None:
        """Add its Khatri-Rao sketches by `tests`, (size, n_k), to `sketches`, (1, size, n_k)."""
        matrices = [self._times(mode, test) for mode, test in enumerate(tests)]
        for mode, mix in enumerate(kron_mttkrp(self.pair.cores, matrices)):
            flat = mix.reshape(len(mix), -1)
            own = np.concatenate([flat @ rows for _, rows in self._pieces(mode)], axis=1)
            self._sketched_norm = self._sketched_norm or frobenius(own) / math.sqrt(len(own))
            sketches[mode][0] += rescale(own, self.weight, self.pair.exponent)

    def add_projection(self, conjugate_bases: Sequence[Array], core: Array) -> None:
        """Add it, expressed in the bases, to `core`."""
        left, right = self.pair.cores
        matrices = [self._times(mode, basis[0]) for mode, basis in enumerate(conjugate_bases)]
        add_kron_ttm(core[0], [rescale(left, self.weight, self.pair.exponent), right], matrices)

    def size(self) -> float:
        """Return the scale of its roundoff: its norm, or more where the factors cancel.

        The exact norm would cost more than the rounding, so the first sketch stands in for it.
        """
        left, right = (np.abs(core) ** 2 for core in self.pair.cores)
        squares = [self._squared_lengths(mode) for mode in range(left.ndim)]
        size = max(math.sqrt(np.vdot(multi_ttm(left[None], squares), right)), self._sketched_norm)
        return float(scaled_sizes(np.array(size), self.weight, self.pair.exponent))

    def _times(self, mode: int, vectors: Array) -> Array:
        """Multiply vectors, (s, n), by a mode's factor: (s, left core's rank, right core's)."""
        product: Any = sum(vectors[:, part] @ rows.T for part, rows in self._pieces(mode))
        return self.pair.as_matrices(mode, product)

    def _pieces(self, mode: int) -> Iterator[tuple[slice, Array]]:
        """Form the transposed factor in pieces of bounded size; yield each with its range."""
        step = max(1, CHUNK // self.pair.ranks[mode])
        for part in (slice(at, at + step) for at in range(0, self.pair.shape[mode], step)):
            yield part, khatri_rao([matrix[:, part] for matrix in self.pair.rows[mode]])

    def _squared_lengths(self, mode: int) -> Array:
        ours, *theirs = (np.abs(matrix) ** 2 for matrix in self.pair.rows[mode])
        squares = ours @ theirs[0].T if theirs else ours.sum(axis=1)
        return self.pair.as_matrices(mode, squares[None])
