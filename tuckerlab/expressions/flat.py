"""Round a *flat* sum, of terms and pairs: form the pairs that are quicker so, and sketch the rest.

The constants affect speed only. ``benchmarks/product_switch.py`` checks them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from .._support.checks import rank_limits
from .._support.memory import TooLargeError, fits_in_memory, require_memory
from .._support.threads import on_one_blas_thread
from ..kernels.compiled import NARROW
from ..kernels.kronecker import largest_partial
from ..summation.adaptive import adaptive_sum
from ..summation.dispatch import round_one
from ..summation.options import Job, Options
from ..summation.small import SMALL_ENTRIES
from ..summation.terms import Result, Sum, Term, in_double
from .nodes import Leaf
from .pairs import ALWAYS_FORMED, FORMED_COPIES, ROUND_FIRST, FlatTerms, Pair, form_dense, form_pair

_MOST_FACTORS = 16  # The kernel multiplies terms one by one, so a high power is formed in stages.
_MOST_FORMED = 2**22  # All larger pairs together, formed or dense, may have this many entries.
_QUICK_CORE_BYTES = 2**19  # The kernel cuts a core of this size as quickly as a sketch is drawn.
# Rounding one dense entry, and Python's share of a sketch, take as long as so many operations.
_PER_DENSE_ENTRY, _SKETCH_OVERHEAD = 600, 3e7
_THREADED_OPERAND = 2**14  # From this many entries in an operand's core, a second BLAS thread pays.


def round_flat(flat: Sum, options: Options) -> Result:
    """Round a flat sum by ``"auto"`` or ``"adaptive"``, taking no notice of its `error_bound`."""
    ready = form_or_sketch(flat, options)
    return round_one(ready, options, form_products) if isinstance(ready, Sum) else ready


def form_or_sketch(flat: Sum, options: Options) -> Sum | Result:
    """Return a sum for `round_one` if all pairs are best formed; else round it by a sketch."""
    if options.max_rank is not None and _is_mostly_cut(flat, options.max_rank):
        return round_with_pairs(form_products(flat, only_scales, options.max_bytes), options)
    if options.method == "auto" and suits_kernel(flat, options.max_bytes):
        return flat
    flat = form_quick_products(flat, options)
    return flat if flat.is_plain else round_with_pairs(flat, options)


def suits_kernel(flat: Sum, max_bytes: float | None = None) -> bool:
    """Tell whether the compiled kernel can form all pairs as it goes."""
    entries = entries_to_form(flat.terms)
    is_small = entries <= SMALL_ENTRIES and (max_bytes is None or _fits(entries, flat, max_bytes))
    return is_small and can_nest(flat)


def can_nest(flat: Sum) -> bool:
    """Tell whether each pair is the product of a few terms, and so can be an operand unformed."""
    return all([0 < len(leaf.terms) <= _MOST_FACTORS for leaf in flat.terms if type(leaf) is Pair])


def round_with_pairs(flat: Sum, options: Options) -> Result:
    """Round a flat sum by the adaptive sketch, with its pairs left unformed."""
    terms = FlatTerms(flat, options.max_bytes)
    job = Job(options, flat.dtype, len(terms.shape))
    cores = [block.pair.cores for block in terms.pairs]
    # Guess that rank(x·y) is rank(x) + rank(y), as degrees of polynomials add.
    rank_guess = max(max(left.shape) + max(right.shape) for left, right in cores)
    is_small = max(largest_partial(*own) for own in cores) < _THREADED_OPERAND
    return on_one_blas_thread(lambda: adaptive_sum(terms, job, rank_guess)[0], is_small)


def form_products(
    flat: Sum, chosen: Callable[[Pair], bool] | None = None, max_bytes: float | None = None
) -> Sum:
    """Write the `chosen` pairs, or all, as Tucker terms in double precision, if they fit."""
    pairs = [leaf for leaf in flat.terms if type(leaf) is Pair and (not chosen or chosen(leaf))]
    if not pairs:
        return flat
    needed = entries_to_form(pairs) * in_double(flat.dtype).itemsize
    require_memory(needed, "Forming the products", ROUND_FIRST, max_bytes, FORMED_COPIES)
    terms, weights, wanted = list(flat.terms), flat.weights.copy(), set(pairs)
    for place, leaf in enumerate(flat.terms):
        if leaf in wanted:
            terms[place], weights[place] = form_pair(leaf, weights.item(place))
    return Sum(terms, weights, flat.dtype, flat.error_bound)


def form_quick_products(flat: Sum, options: Options) -> Sum:
    """Form what ``"auto"`` rounds faster that way; for ``"adaptive"``, only what merely scales."""
    if options.method == "adaptive":
        return form_products(flat, only_scales, options.max_bytes)
    entries = entries_to_form(flat.terms)
    if entries <= SMALL_ENTRIES and _fits(entries, flat, options.max_bytes):
        return form_products(flat)
    narrow = {leaf for leaf in flat.terms if _is_small_enough_to_compile(leaf)}
    if not _fits(entries_to_form(narrow), flat, options.max_bytes):
        narrow = set()

    def is_formed(pair: Pair) -> bool:
        return pair in narrow or only_scales(pair) or pair.layout.work_entries <= ALWAYS_FORMED

    with suppress(TooLargeError):
        flat = form_products(flat, is_formed, options.max_bytes)
    return _form_dense_products(flat, options)


def entries_to_form(leaves: Iterable[Leaf]) -> int:
    """Return the entries that forming all pairs among the `leaves` would add to memory."""
    return sum([leaf.layout.work_entries for leaf in leaves if type(leaf) is Pair])


def only_scales(pair: Pair) -> bool:
    """Tell whether a pair has an operand of rank 1, and so the other's ranks."""
    return 1 in [operand.layout.widest for operand in pair.operands]


def _fits(entries: int, flat: Sum, max_bytes: float | None) -> bool:
    needed = FORMED_COPIES * entries * in_double(flat.dtype).itemsize
    return entries <= _MOST_FORMED and fits_in_memory(needed, max_bytes)


def _is_mostly_cut(flat: Sum, max_rank: int | Sequence[int]) -> bool:
    """Tell whether `max_rank` would halve the ranks of a pair that is slow to round whole."""
    kept = math.prod(2 * limit for limit in rank_limits(max_rank, len(flat.shape)) or ())
    least = max(kept, _QUICK_CORE_BYTES / in_double(flat.dtype).itemsize)
    pairs = [leaf for leaf in flat.terms if type(leaf) is Pair and not only_scales(leaf)]
    return any(math.prod(map(min, pair.ranks, pair.shape)) > least for pair in pairs)


def _is_small_enough_to_compile(leaf: Leaf) -> bool:
    if isinstance(leaf, Term) or not leaf.operands:
        return False
    return leaf.layout.widest <= NARROW and math.prod(leaf.ranks) <= SMALL_ENTRIES


def _form_dense_products(flat: Sum, options: Options) -> Sum:
    """Where the ranks are near the mode sizes, the full array is the smallest form of a product."""
    chosen = set(filter(_is_quicker_dense, flat.terms))
    each = math.prod(flat.shape) + sum(n * n for n in flat.shape)
    if not chosen or not _fits(len(chosen) * each, flat, options.max_bytes):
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
