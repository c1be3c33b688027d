"""Round a *flat* sum, of terms and pairs: form the pairs that are quicker so, and sketch the rest.

The constants affect speed only. ``benchmarks/product_switch.py`` checks them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

from .._support.memory import TooLargeError, fits_in_memory, require_memory
from .._support.threads import on_one_blas_thread
from ..kernels.compiled import NARROW
from ..kernels.kronecker import largest_partial
from ..summation.adaptive import adaptive_sum
from ..summation.conservation import cut_after_conserving, restore_invariants, span_for
from ..summation.dispatch import round_one
from ..summation.options import Job, Options
from ..summation.small import SMALL_ENTRIES, small_product
from ..summation.terms import Result, Sum, Term, in_double
from .nodes import Leaf, Pair
from .pairs import ROUND_FIRST, FlatTerms, form_dense, form_pair

_FORMED_COPIES = 5  # Packing and measuring a formed product takes this many times its memory.
_ALWAYS_FORMED = 2**13  # A pair of this many entries is formed, however many there are.
_MOST_FORMED = 2**22  # All larger pairs together, formed or dense, may have this many entries.
# Rounding one dense entry, and Python's share of a sketch, take as long as so many operations.
_PER_DENSE_ENTRY, _SKETCH_OVERHEAD = 600, 3e7
_THREADED_OPERAND = 2**14  # From this many entries in an operand's core, a second BLAS thread pays.


def round_flat(flat: Sum, options: Options) -> Result:
    """Round a flat sum by ``"auto"`` or ``"adaptive"``, taking no notice of its `error_bound`."""
    flat = form_quick_products(flat, options)
    return round_one(flat, options) if flat.is_plain else round_with_pairs(flat, options)


def round_with_pairs(flat: Sum, options: Options) -> Result:
    """Round a flat sum by the adaptive sketch, with its pairs left unformed."""
    terms = FlatTerms(flat, options.max_bytes)
    job = Job(options, flat.dtype, len(terms.shape))
    span_for(options, terms.shape, flat.dtype)  # This refuses a bad `conserve` before the work.
    cores = [block.pair.cores for block in terms.pairs]
    # Guess that rank(x·y) is rank(x) + rank(y), as degrees of polynomials add.
    rank_guess = max(max(left.shape) + max(right.shape) for left, right in cores)
    is_small = max(largest_partial(*own) for own in cores) < _THREADED_OPERAND

    def run() -> Result:
        (result,) = adaptive_sum(terms, job, rank_guess)
        return cut_after_conserving(restore_invariants(result, terms, job), options)

    return on_one_blas_thread(run, is_small)


def form_products(
    flat: Sum, chosen: Callable[[Pair], bool] | None = None, max_bytes: float | None = None
) -> Sum:
    """Write the `chosen` pairs, or all, as Tucker terms in double precision, if they fit."""
    pairs = {
        place: leaf
        for place, leaf in enumerate(flat.terms)
        if type(leaf) is Pair and (chosen is None or chosen(leaf))
    }
    needed = sum(map(_entries_to_form, pairs.values())) * in_double(flat.dtype).itemsize
    require_memory(needed, "Forming the products", ROUND_FIRST, max_bytes, _FORMED_COPIES)
    terms, weights = list(flat.terms), flat.weights.copy()
    for place, pair in pairs.items():
        terms[place] = small_product(*pair.operands) if pair.operands else None
        if terms[place] is None:
            terms[place], weights[place] = form_pair(pair, weights.item(place))
    return Sum(terms, weights, flat.dtype, flat.error_bound)


def form_quick_products(flat: Sum, options: Options) -> Sum:
    """Form what ``"auto"`` rounds faster that way; for ``"adaptive"``, only what merely scales."""
    if options.method == "adaptive":
        return form_products(flat, only_scales, options.max_bytes)
    entries = entries_to_form(flat.terms)
    if entries <= SMALL_ENTRIES and _fits(entries, flat, options):
        return form_products(flat)
    narrow = {leaf for leaf in flat.terms if _is_small_enough_to_compile(leaf)}
    if not _fits(sum(map(_entries_to_form, narrow)), flat, options):
        narrow = set()

    def is_formed(pair: Pair) -> bool:
        return pair in narrow or only_scales(pair) or _entries_to_form(pair) <= _ALWAYS_FORMED

    with suppress(TooLargeError):
        flat = form_products(flat, is_formed, options.max_bytes)
    return _form_dense_products(flat, options)


def entries_to_form(leaves: Sequence[Leaf]) -> int:
    """Return the entries that forming all pairs among the `leaves` would add to memory."""
    return sum([_entries_to_form(leaf) for leaf in leaves if type(leaf) is Pair])


def only_scales(pair: Pair) -> bool:
    """Tell whether a pair has an operand of rank 1, and so the other's ranks."""
    return pair.operands is not None and min(term.layout.widest for term in pair.operands) == 1


def _entries_to_form(pair: Pair) -> int:
    """Where one rank is far above the others, the Gram matrix of its factor is what counts."""
    return max(pair.layout.entries, pair.layout.widest**2)


def _fits(entries: int, flat: Sum, options: Options) -> bool:
    needed = _FORMED_COPIES * entries * in_double(flat.dtype).itemsize
    return entries <= _MOST_FORMED and fits_in_memory(needed, options.max_bytes)


def _is_small_enough_to_compile(leaf: Leaf) -> bool:
    if isinstance(leaf, Term) or not leaf.operands:
        return False
    return leaf.layout.widest <= NARROW and math.prod(leaf.ranks) <= SMALL_ENTRIES


def _form_dense_products(flat: Sum, options: Options) -> Sum:
    """Where the ranks are near the mode sizes, the full array is the smallest form of a product."""
    chosen = set(filter(_is_quicker_dense, flat.terms))
    each = math.prod(flat.shape) + sum(n * n for n in flat.shape)
    if not chosen or not _fits(len(chosen) * each, flat, options):
        return flat
    terms = [(form_dense(leaf) or leaf) if leaf in chosen else leaf for leaf in flat.terms]
    return flat._replace(terms=terms)


def _is_quicker_dense(leaf: Leaf) -> bool:
    if isinstance(leaf, Term) or not leaf.operands:
        return False
    left, right = leaf.operands
    likely_ranks = [min(n, a + b) for n, a, b in zip(left.shape, left.ranks, right.ranks)]
    per_vector = math.prod(map(max, left.ranks, right.ranks)) * min(left.ranks + right.ranks)
    projection = math.prod(likely_ranks) // max(likely_ranks) * per_vector
    dense = math.prod(left.shape) + max(left.shape) ** 2  # Each factor is then an identity.
    return _PER_DENSE_ENTRY * dense < projection + _SKETCH_OVERHEAD
