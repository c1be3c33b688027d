"""From a tree to a flat sum: multiply its products out, into weighted monomials and an error bound.

Multiplying out is as accurate as dense arithmetic, entry by entry. But an operand that is too large
for it is rounded first, which leaves noise in its tails. If A and B are rounded to within a and b,
their product moves by at most ``a·max|B| + b·max|A| + a·b``. These add up to the `error_bound`.
Each caller judges that bound by its own result, and asks `flattenings` for a better try if need be.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._support import in_double
from .._support.memory import TooLargeError, format_bytes
from ..kernels.budget import NOISE, ROUNDING_NOISE
from ..kernels.multilinear import EPS, frobenius
from ..summation.dispatch import round_flats
from ..summation.norms import cancels
from ..summation.options import Options
from ..summation.products import form_products, only_scales
from ..summation.small import formed_sizes
from ..summation.stacked import term_ranks
from ..summation.terms import Flat, Monomial
from ..tensors.entries import as_tucker, block, peak
from ..tensors.tree import Pair, TuckerProduct, exact_product, terms_of
from ..tensors.tucker import Tucker, ones


class _Care(NamedTuple):
    """The limits beyond which an operand is rounded."""

    most_entries: float  # that forming its products may take
    most_products: float


_QUICK, _CAREFUL, _THOROUGH = _Care(2**11, 2**8), _Care(2**15, 2**8), _Care(2**20, 2**14)
_EXACT = _Care(math.inf, math.inf)  # for the methods that form every product

_OPERAND_TOL = 1e-4  # This share of tol leaves room for a loose bound on the entries.
_OPERAND_TOL_UNDER_ATOL = 1e-10  # This is the first try where only atol is given.
_TIGHTEST = 64 * EPS  # An operand that needs a tighter tolerance is rounded to roundoff.
_MOST_DENSE = 2**22  # On a grid of up to this many entries, the full array is a value's way out.
_MOST_PRODUCTS = 2**18  # One product of two sums may give this many monomials.
_MOST_LEAVES = 8  # An operand's monomial with more leaves is formed, or a high power would explode.
_CALL_OVERHEAD = 2**15  # Handling one more product takes as long as this many operations.
_SEEDED = Options(rng=0)


def flattenings(x: Any, options: Options | None = None, formable: bool = False) -> Iterator[Flat]:
    """Yield flat sums for an expression, each more careful than the last, while that can help.

    The `options` are those of a rounding. Without them the sums are for a value that has no
    tolerance, such as a norm, and are the same in every call. If they must be `formable`, the
    expression is treated as an operand.
    """
    if not x.depth:
        # The paper's methods take the terms as they come.
        is_merged = options is None or options.method in ("auto", "adaptive", "direct")
        yield Flat.of(x).merged() if is_merged and x.length > 1 else Flat.of(x)
        return
    if options and not options.can_sketch:
        yield _Expansion(_EXACT, options, math.inf).flatten(x, formable)
        return
    if options and (options.tol or options.atol):
        tol = _OPERAND_TOL * options.tol or _OPERAND_TOL_UNDER_ATOL
        if tol >= _TIGHTEST:
            yield _Expansion(_QUICK, options, tol).flatten(x, formable)
    yield (flat := _Expansion(_CAREFUL, options or _SEEDED).flatten(x, formable))
    if not flat.error_bound:
        return
    # The full array hides the roundoff of its terms, which a rounding has to warn of.
    if options is None and math.prod(x.shape) <= _MOST_DENSE:
        yield Flat([(as_tucker(block(x, ...)),)], [1.0], x.dtype)
    else:
        yield _Expansion(_THOROUGH, options or _SEEDED).flatten(x, formable)


def round_in_double(flat: Flat, options: Options) -> Tucker:
    """Round a flat sum to a tensor in double precision, whatever its own type."""
    return round_flats([replace(flat, dtype=in_double(flat.dtype))], options)[0]


def add_up(flat: Flat, options: Options) -> Flat:
    """Round a flat sum to one term in double precision, and add the loss to its bound."""
    z = round_in_double(flat, options)
    lost = options.tol * frobenius(z.core) / (1 - options.tol)
    lost += ROUNDING_NOISE / NOISE * z.info.noise
    return Flat([(z,)], [1.0], flat.dtype, flat.error_bound + lost)


class _Expansion:
    """Multiplies one expression out. It remembers operands, which a power such as x**4 repeats."""

    def __init__(self, care: _Care, options: Options, tol: float = 0.0) -> None:
        self._care, self._options = care, options
        self._tol = tol  # for operands. Only at 0 are sums that cancel looked for.
        self._operands: dict[tuple[Any, bool], Flat] = {}
        self._rng: np.random.Generator | None = None

    def flatten(self, x: Any, formable: bool) -> Flat:
        return (self._operand(x, beside=x) if formable else self._multiply_out(x)).merged()

    def _multiply_out(self, x: Any) -> Flat:
        monomials: list[Monomial] = []
        weights, bound = [], 0.0
        for term, weight in zip(*terms_of(x)):
            leaves = term.operands if isinstance(term, TuckerProduct) else (term,)
            if len(leaves) == 1:
                monomials.append(leaves)
                weights.append(weight)
                continue
            left = self._operand(leaves[0], beside=leaves[1])
            right = self._operand(leaves[1], beside=leaves[0])
            are_sums = len(left.weights) > 1 and len(right.weights) > 1
            if are_sums or left.error_bound or right.error_bound:
                left, right, lost = self._shorten(left, right, are_sums)
                bound += abs(weight) * lost
            for ours, a in zip(left.monomials, left.weights):
                for theirs, b in zip(right.monomials, right.weights):
                    if (product := exact_product(weight, a, b)) is not None:
                        monomials.append(ours + theirs)
                        weights.append(product)
                    else:  # The leaves may make up for such weights, so these become a leaf too.
                        monomials.append((*ours, *theirs, ones(x.shape) * a * b))
                        weights.append(weight)
        return Flat(monomials, weights, x.dtype, bound)

    def _operand(self, x: Any, beside: Any) -> Flat:
        """Return an operand that can be formed, and is rounded to that end if it is too large.

        Its size does not count `beside` an operand of rank 1, which only scales it. That is exact,
        and such a weight may be huge where the operand is below its own roundoff.
        """
        if not x.depth:
            return Flat.of(x)
        is_scaled = beside.length == 1 and max(beside.ranks) == 1
        if (flat := self._operands.get((x, is_scaled))) is None:
            flat = self._multiply_out(x)
            if self._is_large(flat, is_scaled) and self._is_large(flat := flat.merged(), is_scaled):
                flat = self._round(flat)
            if any(map(_is_unwieldy, flat.monomials)):
                flat = form_products(flat, _is_unwieldy)
            self._operands[x, is_scaled] = flat
        return flat

    def _is_large(self, flat: Flat, is_scaled: bool) -> bool:
        products = entries = 0
        for own in flat.monomials:
            products += len(own) > 1
            if (not is_scaled or _is_unwieldy(own)) and not only_scales(own):
                entries += formed_sizes(own).entries
        return products > self._care.most_products or entries > self._care.most_entries

    def _shorten(self, left: Flat, right: Flat, are_sums: bool) -> tuple[Flat, Flat, float]:
        """Round two sums to a term each if that is less work, or one of them if both cancel.

        Also returns a bound on what all rounding has changed in their product.
        """
        count = len(left.weights) * len(right.weights)
        is_long = are_sums and count > self._care.most_products
        both_cancel = are_sums and self._tol == 0 and cancels(left) and cancels(right)
        ours = left  # It stands in for `left` when the entries are bounded.
        if is_long or both_cancel:
            with suppress(TooLargeError):
                ours = self._round(left)
                theirs = ours if left == right else self._round(right)
                if is_long and _work(ours, theirs) < _work(left, right):
                    left, right, count = ours, theirs, 1
                elif both_cancel:  # The left one keeps its terms, whose size shows the roundoff.
                    right, count = theirs, len(left.weights)
        if count > _MOST_PRODUCTS:
            raise TooLargeError(
                f"Multiplying out two sums gives {count:,} products, and the limit is "
                f"{_MOST_PRODUCTS:,}. Round the sums first."
            )
        lost = left.error_bound * _peak(right) if left.error_bound else 0.0
        if right.error_bound:
            lost += right.error_bound * (_peak(ours) + ours.error_bound)
        return left, right, lost

    def _round(self, flat: Flat) -> Flat:
        if self._rng is None:  # The sketch of the whole sum must not meet the same numbers.
            seeds = np.random.default_rng(self._options.rng).integers(2**63, size=2)
            self._rng = np.random.default_rng(seeds)
        options = Options(self._tol, rng=self._rng, max_bytes=self._options.max_bytes)
        try:
            return add_up(flat.merged(), options)
        except TooLargeError as refusal:
            refusal.args = (
                "An operand of a product does not compress enough at the accuracy that the product "
                f"needs: an array of {format_bytes(refusal.needed)} does not fit. Round it "
                "yourself first, as in (x * y).round(tol, max_rank=...) * z.",
            )
            raise


def _is_unwieldy(monomial: Monomial) -> bool:
    """Tell whether a monomial has to be formed before it is multiplied by more."""
    return len(monomial) > _MOST_LEAVES or isinstance(monomial[0], Pair)


def _work(left: Flat, right: Flat) -> float:
    """Estimate the operations for one column of a sketch of the product of two operands."""
    ours, theirs = (term_ranks([flat])[0].mean(axis=0) for flat in (left, right))
    in_factors = np.dot(ours * theirs, left.shape)
    in_cores = np.maximum(ours, theirs).prod() * np.minimum(ours, theirs).sum()
    return float(len(left.weights) * len(right.weights) * (_CALL_OVERHEAD + in_factors + in_cores))


def _peak(flat: Flat) -> float:
    """Return a bound on the size of every entry."""
    of_leaf = cache(peak)
    peaks = [math.prod(map(of_leaf, own)) for own in flat.monomials]
    return sum(abs(weight) * own for weight, own in zip(flat.weights, peaks))
