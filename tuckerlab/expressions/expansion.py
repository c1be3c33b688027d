"""Round any expression: multiply its products out into a flat sum, and round that.

An operand that is too costly to multiply out is rounded first. If A and B are rounded to within
a and b, their product moves by at most ``a·max|B| + b·max|A| + a·b``. These bounds add up to the
`error_bound` of the flat sum, which must stay a small share of the tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._support import Array, checks
from .._support.memory import TooLargeError, format_bytes
from ..kernels.budget import ROUNDING_NOISE
from ..kernels.multilinear import EPS, frobenius, multi_ttm, squared_norms
from ..summation.dispatch import round_all, round_one
from ..summation.options import Options
from ..summation.terms import ONE, Result, Sum, equilibrate_term, in_double
from .flat import (
    can_nest,
    entries_to_form,
    form_or_sketch,
    form_products,
    only_scales,
    round_flat,
    suits_kernel,
)
from .nodes import Leaf, Product
from .pairs import FlatTerms, Pair, as_term

# An operand is rounded if forming its products would take more entries than the first number, or
# if it has more pairs than the second. These are the limits for a first try at rounding, for one
# at a value that has no tolerance, such as a norm, and for the last try at either.
_QUICK, _QUICK_FOR_VALUES, _THOROUGH = (2**11, 2**8), (2**15, 2**8), (2**20, 2**14)

# Rounded operands may move the sum by the first share of its budget, and its own rounding gets the
# second. The rest allows for the norm being that of the moved sum.
_OPERANDS_SHARE, _OWN_SHARE = 0.05, 0.9
_FIRST_OPERAND_TOL = 1e-4  # This share of tol leaves room for a loose bound on the entries.
_OPERAND_TOL_UNDER_ATOL = 1e-10  # This is the first try where only atol is given.
_TIGHTEST = 64 * EPS  # An operand that needs a tighter tolerance is rounded to roundoff.

_BATCH_ENTRIES = 2**23  # Formed products of this many entries may wait to be rounded together.
_MOST_PAIRS = 2**18  # One product of two sums may give this many pairs.
_BYTES_PER_PAIR = 2**12  # This is a guess, for `TooLargeError.needed`.
# Multiplying out two sums squares their cancellation. Below this share of their terms, it shows.
_CANCELLED = 1e-2
_PROBES = 8  # This many random vectors give a norm's order of magnitude.
_CALL_OVERHEAD = 2**15  # Handling one more pair takes as long as this many operations.
_LEAST_WEIGHT = 1e-300  # A product of weights above this has not underflowed.
_EXTREME_WEIGHT = 1e10  # A weight beyond this, or its inverse, may make up for a pair's scale.
_SEEDED = Options(rng=0)


def round_expression(expression: Sum, options: Options, careful: bool = False) -> Result:
    """Round one expression that has products. Warning of roundoff is left to the caller.

    Two sums that both cancel lose twice the digits when they are multiplied out. Looking for that
    takes as long as a small rounding, so it waits for a second, `careful` try.
    """
    result = _form_or_round(expression, options, careful)
    if isinstance(result, Sum):
        result = round_one(result, options, form_products)
    if result.unreliable and not careful:
        return round_expression(expression, options, careful=True)
    return result


def round_expressions(expressions: Sequence[Sum], options: Options) -> list[Result]:
    """Round each; those that are plain, or become so, go to `round_all` together."""
    results: dict[int, Result] = {}
    waiting: dict[int, Sum] = {}
    entries = 0
    for index, expression in enumerate(expressions):
        if expression.is_plain:
            waiting[index] = expression
        elif isinstance(ready := _form_or_round(expression, options), Sum):
            waiting[index] = ready
            entries += sum([term.layout.entries for term in ready.terms])
        else:
            results[index] = ready
        if entries > _BATCH_ENTRIES or index == len(expressions) - 1:
            results.update(zip(waiting, round_all(list(waiting.values()), options, form_products)))
            waiting, entries = {}, 0
    for index, expression in enumerate(expressions):
        if results[index].unreliable and not expression.is_plain:
            results[index] = round_expression(expression, options, careful=True)
    return [results[index] for index in range(len(expressions))]


def expand_to_roundoff(expression: Sum, thorough: bool = False) -> Sum:
    """Return a flat sum whose operands have lost at most their roundoff; the same in every call."""
    if expression.weights is ONE and expression.is_plain:
        return expression
    limits = _THOROUGH if thorough else _QUICK_FOR_VALUES
    return _Expansion(_SEEDED, 0.0, limits).multiply_out(expression)


def _form_or_round(expression: Sum, options: Options, careful: bool = False) -> Sum | Result:
    """Return a sum for `round_one` if all products are best formed; else round the expression."""
    if options.method not in ("auto", "adaptive"):
        return _form_exactly(expression, options)
    tol = _FIRST_OPERAND_TOL * options.tol or _OPERAND_TOL_UNDER_ATOL
    if careful or not (options.tol or options.atol) or tol < _TIGHTEST:
        tol = 0.0
    expansion = _Expansion(options, tol, _QUICK)
    flat = expansion.multiply_out(expression)
    if flat.error_bound:
        return _round_within_bound(expression, flat, tol, expansion.options)
    return form_or_sketch(flat, expansion.options)


def _form_exactly(expression: Sum, options: Options) -> Sum | Result:
    """Form every product, for a method that cannot sketch one."""
    try:
        flat = _Expansion(options, 0.0, limits=None).multiply_out(expression)
        return form_products(flat, None, options.max_bytes)
    except TooLargeError as error:
        if options.method == "direct" and options.max_rank is not None:
            # As with a plain sum whose core is too large, a seeded sketch takes over.
            return round_expression(expression, replace(options, method="adaptive", rng=0))
        error.args = (f'{error} Or use method="auto", which need not form a product.',)
        raise


def _round_within_bound(expression: Sum, flat: Sum, tol: float, given: Options) -> Result:
    """Round a flat sum whose operands were rounded to `tol`, and tighten that if it is too loose.

    The second try aims by what the first has shown, and the last rounds operands to roundoff.
    """
    checks.tolerance(given.tol, flat.dtype)
    least = min(given.tol, checks.least_tolerance(flat.dtype))
    options = replace(given, tol=max(_OWN_SHARE * given.tol, least), atol=_OWN_SHARE * given.atol)
    limits, is_first = _QUICK, True
    while True:
        result = round_flat(flat, options)
        result = result._replace(bound=result.bound + flat.error_bound)
        norm = frobenius(result.term.core)
        budget = max(given.tol * norm, given.atol)
        if flat.error_bound <= _OPERANDS_SHARE * budget or not (given.tol or given.atol):
            return result
        if limits is _THOROUGH:
            break
        tol *= _OPERANDS_SHARE * budget / flat.error_bound / 4
        if tol < _TIGHTEST or not is_first:
            tol, limits = 0.0, _THOROUGH
        flat, is_first = _Expansion(given, tol, limits).multiply_out(expression), False
    # The bound is now a worst case of roundoff, far above its usual effect.
    if flat.error_bound <= budget:
        return result
    likely = min(1.0, EPS / ROUNDING_NOISE * flat.error_bound / norm) if norm else 1.0
    return result._replace(error=max(result.error or 0.0, likely), unreliable=True)


class _Expansion:
    """Multiplies one expression out. It remembers operands, which a power such as x**4 repeats.

    Operands beyond the `limits` are rounded to `tol`; with no limits, none is. Only with a `tol` of
    0 does it look for sums that cancel. Once an operand has been rounded, `options` holds the
    generator that was used, so that the sum gets fresh numbers.
    """

    def __init__(self, options: Options, tol: float, limits: tuple[int, int] | None) -> None:
        self.options, self._tol, self._is_exact = options, tol, limits is None
        self._most_entries: float = limits[0] if limits else math.inf
        self._most_pairs: float = limits[1] if limits else math.inf
        self._flats: dict[int, Sum] = {}
        self._operands: dict[int, Sum] = {}
        self._pairs: dict[frozenset[Leaf], Pair] = {}

    def multiply_out(self, expression: Sum) -> Sum:
        """Return a flat sum in which repeated leaves are merged, so that x·y − y·x is zero."""
        leaves: dict[Leaf, complex] = {}
        error_bound = 0.0
        for node, weight in zip(expression.terms, expression.weights.tolist(), strict=True):
            if type(node) is Product:
                error_bound += abs(weight) * self._add_product(leaves, weight, node)
                continue
            if type(node) is Pair and node.cores[1].size == 1:  # Forming it adds no entries.
                node = node.formed
            leaves[node] = leaves.get(node, 0) + weight
        return _as_sum(leaves, expression.dtype, error_bound)

    def _add_product(self, leaves: dict[Leaf, complex], weight: complex, node: Product) -> float:
        """Add a weighted product to `leaves`; return a bound on the error of the product."""
        left = self._operand(node.left, beside=node.right)
        right = self._operand(node.right, beside=node.left)
        left_peak = None
        if len(left.terms) > 1 and len(right.terms) > 1 and not self._is_exact:
            with suppress(TooLargeError):
                left, right, left_peak = self._shorten(left, right)
        self._add_pairs(leaves, weight, left, right)
        error = left.error_bound * right.error_bound
        if left.error_bound:
            error += left.error_bound * _peak(right)
        if right.error_bound:
            error += right.error_bound * (_peak(left) if left_peak is None else left_peak)
        return error

    def _add_pairs(
        self, leaves: dict[Leaf, complex], weight: complex, left: Sum, right: Sum
    ) -> None:
        """Add the products of each term of one operand with each term of the other."""
        if (count := len(left.terms) * len(right.terms)) > _MOST_PAIRS:
            error = TooLargeError(
                f"Multiplying out sums of {len(left.terms):,} and {len(right.terms):,} terms gives "
                f"over {_MOST_PAIRS:,} products. Round the sums first."
            )
            error.needed = count * _BYTES_PER_PAIR
            raise error
        others = list(zip(right.terms, right.weights.tolist()))
        for x, a in zip(left.terms, left.weights.tolist()):
            for y, b in others:
                product = weight * (a * b)
                if not _LEAST_WEIGHT < abs(product) < math.inf and a and b and weight:
                    # The terms' own scales may make up for the weights, so move these into them.
                    ours, theirs = (as_term(t).astype(in_double(t.dtype)) for t in (x, y))
                    pair, product = Pair.of(ours.scale(a), theirs.scale(b)), weight
                else:
                    pair = self._pairs.setdefault(frozenset((x, y)), Pair.of(x, y))
                leaves[pair] = leaves.get(pair, 0) + product

    def _operand(self, expression: Sum, beside: Sum) -> Sum:
        """Return an operand whose pairs are small: larger ones are formed, or else it is rounded.

        It stays as it is `beside` an operand of rank 1, which `Pair.of` moves inside each pair.
        That is exact, and such a weight may be huge where the operand is below its own roundoff.
        """
        if expression.is_plain and len(set(expression.terms)) == len(expression.terms):
            return expression
        if (key := id(expression)) not in self._flats:
            self._flats[key] = _take_in_extreme_weights(self.multiply_out(expression))
        flat = self._flats[key]
        if _is_rank_one(beside) and len(flat.terms) <= self._most_pairs and can_nest(flat):
            return flat
        if key not in self._operands:
            if self._is_large(flat):
                flat = self._round(flat)
            elif not suits_kernel(flat):
                flat = form_products(flat)
            self._operands[key] = flat
        return self._operands[key]

    def _is_large(self, flat: Sum) -> bool:
        """Tell whether an operand's pairs are too many or too large to be formed."""
        pairs = [leaf for leaf in flat.terms if type(leaf) is Pair]
        if len(pairs) > self._most_pairs:
            return True
        growing = [pair for pair in pairs if not only_scales(pair)]
        return entries_to_form(growing) > self._most_entries

    def _round(self, operand: Sum) -> Sum:
        """Round a flat sum to one term in double precision, and add the loss to its bound."""
        operand = operand._replace(result_dtype=in_double(operand.dtype))
        self.options = replace(self.options, rng=np.random.default_rng(self.options.rng))
        own = Options(tol=self._tol, rng=self.options.rng, max_bytes=self.options.max_bytes)
        try:
            term = round_flat(operand, own).term
        except TooLargeError as refusal:
            refusal.args = (
                "An operand of a product does not compress enough at the accuracy that the product "
                f"needs: an array of {format_bytes(refusal.needed)} does not fit. Round it "
                "yourself first, as in (x * y).round(tol, max_rank=...) * z.",
            )
            raise
        norm = frobenius(term.core)
        size = max(norm, float(FlatTerms(operand).term_norms.sum()))
        lost = self._tol * norm / (1 - self._tol) + ROUNDING_NOISE * size
        return Sum([term], ONE, error_bound=operand.error_bound + lost)

    def _shorten(self, left: Sum, right: Sum) -> tuple[Sum, Sum, float | None]:
        """Round two sums to a term each if that is less work, or one of them if both cancel.

        If the left one cancels and stays as it is, also return a bound on its entries.
        """
        if len(left.terms) * len(right.terms) > self._most_pairs:
            short = self._round(left)
            other = short if left is right else self._round(right)
            if _work(short, other) < _work(left, right):
                return short, other, None
        if self._tol == 0 and cancels(left) and cancels(right):
            # The left one keeps its terms, whose size shows how much roundoff is unavoidable.
            short = self._round(left)
            other = short if left is right else self._round(right)
            return left, other, _peak(short) + short.error_bound
        return left, right, None


def _as_sum(leaves: dict[Leaf, complex], dtype: np.dtype[Any], error_bound: float = 0.0) -> Sum:
    """Return weighted leaves as a flat sum, without those whose weight is zero."""
    if 0 in leaves.values():
        cheapest = min(leaves, key=lambda leaf: entries_to_form([leaf]))
        # One leaf has to stay, since it carries the shape.
        leaves = {leaf: w for leaf, w in leaves.items() if w} or {cheapest: 0.0}
    return Sum(list(leaves), np.array(list(leaves.values()), in_double(dtype)), dtype, error_bound)


def _take_in_extreme_weights(operand: Sum) -> Sum:
    """Form a small operand's pairs now if they could be out of range without their weights."""
    sizes = [abs(weight) for weight in operand.weights.tolist()]
    is_extreme = max(sizes) > _EXTREME_WEIGHT or min(sizes) < 1 / _EXTREME_WEIGHT
    return form_products(operand) if is_extreme and suits_kernel(operand) else operand


def _is_rank_one(expression: Sum) -> bool:
    return len(expression.terms) == 1 and max(expression.terms[0].ranks) == 1


def cancels(flat: Sum) -> bool:
    """Tell from a sketch whether a flat sum is far smaller than its largest term."""
    if len(flat.terms) == 1:
        return False
    terms = FlatTerms(flat)
    norm = max(map(frobenius, terms.sketch(0, _PROBES))) / math.sqrt(_PROBES)
    return bool(norm < _CANCELLED * terms.term_norms.max())


def _work(left: Sum, right: Sum) -> float:
    """Estimate the operations for one column of a sketch of the product of two operands."""
    ranks, other_ranks = (np.mean([t.ranks for t in own.terms], axis=0) for own in (left, right))
    in_factors = np.dot(ranks * other_ranks, left.shape)
    in_cores = np.maximum(ranks, other_ranks).prod() * np.minimum(ranks, other_ranks).sum()
    return float(len(left.terms) * len(right.terms) * (_CALL_OVERHEAD + in_factors + in_cores))


def _peak(operand: Sum) -> float:
    """Bound an operand's largest entry, by each factor's largest entries or largest ‖U[i, :]‖."""
    peak = 0.0
    for term, weight in zip(operand.terms, operand.weights.tolist()):
        core, rows = equilibrate_term(as_term(term))
        largest: list[Array] = [np.abs(matrix).max(axis=2, keepdims=True) for matrix in rows]
        by_entries = multi_ttm(np.abs(core), largest).item()
        longest = [math.sqrt(squared_norms(matrix.mT).max()) for matrix in rows]
        peak += abs(weight) * min(by_entries, frobenius(core) * math.prod(longest))
    return peak
