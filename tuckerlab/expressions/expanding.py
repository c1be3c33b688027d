"""Multiply out the products of an expression, and round operands where that is too costly.

If A and B are rounded to within a and b, their product moves by at most
``a·max|B| + b·max|A| + a·b``. These bounds add up to the `slack` of the flat sum.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np

from .._resources import TooLargeError, format_bytes
from ..kernels.multilinear import Array, frobenius, multi_ttm, squared_norms
from ..summation.norm import norm_of_sum
from ..summation.terms import Sum, Term, equilibrated
from .flat import Flat, Item, entries_to_form, only_scales, partly_formed
from .nodes import ONE, Expression, Pair, Product, in_double, weighted
from .pairs import written_out

_MOST_PAIRS = 2**18  # from one product of sums
_BYTES_PER_PAIR = 2**12  # a guess, for `TooLargeError.needed`
# Multiplying out two sums squares their cancellation. Below this share of their terms, it shows.
_CANCELLED = 1e-2
_CALL_OVERHEAD = 2**15  # operations that take as long as handling one more pair
_MODERATE = 1e-300  # a product of weights above this has not underflowed


class Policy(NamedTuple):
    """When an operand is rounded, and how."""

    # Returns the flat sum as one term in double precision, and a bound on the difference.
    round_operand: Callable[[Flat], tuple[Term, float]]
    most_entries: int  # of the products within an operand that are formed instead
    most_pairs: int  # within an operand, or from two sums, that are kept apart instead


class _Operand(NamedTuple):
    """A sum of Tucker terms, within `slack` of the operand that it stands for."""

    terms: dict[Term, complex]
    slack: float = 0.0
    peak: float | None = None  # a bound on its entries, where that of its terms is far too high


def expand(expression: Expression, policy: Policy | None = None) -> Flat:
    """Return a flat sum, with repeated items merged. With no `policy`, it is exact or refused."""
    return _Expansion(policy).flat(expression, expression.dtype)


class _Expansion:
    """One run of `expand`. It remembers operands, which a power such as ``x**4`` repeats."""

    def __init__(self, policy: Policy | None) -> None:
        self._policy = policy
        self._flats: dict[int, Flat] = {}
        self._operands: dict[int, _Operand] = {}
        self._terms: dict[Pair, Term] = {}

    def flat(self, expression: Expression, dtype: np.dtype[Any]) -> Flat:
        items: dict[Item, complex] = {}
        slack = 0.0
        for node, weight in zip(expression.terms, expression.weights.tolist(), strict=True):
            if type(node) is Pair and node.cores[1].size == 1:
                node = self._as_term(node)
            if type(node) is not Product:
                items[node] = items.get(node, 0) + weight
                continue
            if node.depth > 1 and (scaled := self._scaled(node)):
                for item, own in scaled.items.items():
                    items[item] = items.get(item, 0) + weight * own
                slack += abs(weight) * scaled.slack
                continue
            left, right = self._operand(node.left), self._operand(node.right)
            if len(left.terms) > 1 and len(right.terms) > 1:
                left, right = self._shortened(left, right, in_double(node.dtype))
            _add_pairs(items, weight, left.terms, right.terms)
            if left.slack or right.slack:
                slack += abs(weight) * _slack_of_product(left, right)
        if 0 in items.values():  # one item has to stay, for the shape
            cheapest = min(items, key=entries_to_form)
            items = {item: w for item, w in items.items() if w} or {cheapest: 0.0}
        return Flat(items, dtype, slack)

    def _as_term(self, pair: Pair) -> Term:
        """Write out a pair that is no larger for it; only once, so that repeats merge."""
        if pair not in self._terms:
            self._terms[pair], _ = written_out(pair)
        return self._terms[pair]

    def _operand(self, expression: Expression) -> _Operand:
        if len(expression.terms) == 1 and type(term := expression.terms[0]) is Term:
            return _Operand({term: expression.weights.item()})
        if id(expression) not in self._operands:
            self._operands[id(expression)] = self._without_products(self._flat_once(expression))
        return self._operands[id(expression)]

    def _flat_once(self, expression: Expression) -> Flat:
        if id(expression) not in self._flats:
            self._flats[id(expression)] = self.flat(expression, in_double(expression.dtype))
        return self._flats[id(expression)]

    def _scaled(self, node: Product) -> Flat | None:
        """Write (x·y)·w as (x·w)·y if w has rank 1, where x·y would otherwise have to be rounded.

        This is exact, and such a weight may be huge where x·y is below its own roundoff.
        """
        weight, other = sorted([node.right, node.left], key=lambda side: max(side.ranks))
        if self._policy is None or max(weight.ranks) > 1:
            return None
        flat = self._flat_once(other)
        if not self._is_large(flat) or len(flat.items) > self._policy.most_pairs:
            return None
        if any(isinstance(item, Pair) for item in flat.items):
            return None
        factor = self._operand(weight)
        items: Any = {}
        for item, coefficient in flat.items.items():
            first, *rest = cast(Any, item if isinstance(item, tuple) else [item])
            scaled: Any = {}
            _add_pairs(scaled, coefficient, {first: 1.0}, factor.terms)
            ((term, coefficient),) = partly_formed(Flat(scaled, flat.dtype)).items.items()
            items[(term, *rest) if rest else term] = coefficient
        return Flat(items, flat.dtype, flat.slack * _peak_of_sum(factor))

    def _is_large(self, flat: Flat) -> bool:
        """Tell whether an operand's products are too many or too large to be formed."""
        products = [item for item in flat.items if type(item) is not Term]
        entries = sum(entries_to_form(item) for item in products if not only_scales(item))
        policy = self._policy
        return bool(policy and (entries > policy.most_entries or len(products) > policy.most_pairs))

    def _without_products(self, flat: Flat) -> _Operand:
        if self._policy and self._is_large(flat):
            return _rounded(flat, self._policy)
        terms: Any = partly_formed(flat).items
        return _Operand(terms, flat.slack)

    def _shortened(
        self, left: _Operand, right: _Operand, dtype: np.dtype[Any]
    ) -> tuple[_Operand, _Operand]:
        """Round two sums to a term each if that is less work, or one of them if both cancel."""
        if (policy := self._policy) is None:
            return left, right
        with suppress(TooLargeError):
            if len(left.terms) * len(right.terms) > policy.most_pairs:
                short = _rounded_operand(left, dtype, policy)
                other = short if left is right else _rounded_operand(right, dtype, policy)
                if _work(short, other) < _work(left, right):
                    return short, other
            if _cancels(left, dtype) and _cancels(right, dtype):
                # The other keeps its terms, whose size shows how much roundoff is unavoidable.
                short = _rounded_operand(left, dtype, policy)
                other = short if left is right else _rounded_operand(right, dtype, policy)
                return left._replace(peak=_peak_of_sum(short) + short.slack), other
        return left, right


def _rounded(flat: Flat, policy: Policy) -> _Operand:
    try:
        term, error = policy.round_operand(flat)
    except TooLargeError as refusal:
        refusal.args = (
            "An operand of a product does not compress enough at the accuracy that the product "
            f"needs: an array of {format_bytes(refusal.needed)} does not fit. Round it yourself "
            "first, as in (x * y).round(tol, max_rank=...) * z.",
        )
        raise
    return _Operand({term: 1.0}, flat.slack + error)


def _rounded_operand(operand: _Operand, dtype: np.dtype[Any], policy: Policy) -> _Operand:
    items: Any = operand.terms
    return _rounded(Flat(items, dtype, operand.slack), policy)


def _add_pairs(
    items: dict[Item, complex],
    weight: complex,
    left: dict[Term, complex],
    right: dict[Term, complex],
) -> None:
    """Add all products of a term from each side. Repeats merge, so x·y − y·x is exactly zero."""
    if (count := len(left) * len(right)) > _MOST_PAIRS:
        error = TooLargeError(
            f"Multiplying out sums of {len(left):,} and {len(right):,} terms gives over "
            f"{_MOST_PAIRS:,} products. Round the sums first."
        )
        error.needed = count * _BYTES_PER_PAIR
        raise error
    for ours, our_weight in left.items():
        for theirs, their_weight in right.items():
            key = (theirs, ours) if (theirs, ours) in items else (ours, theirs)
            product = weight * (our_weight * their_weight)
            if our_weight and their_weight and weight and not _MODERATE < abs(product) < math.inf:
                key, product = (weighted(ours, our_weight), weighted(theirs, their_weight)), weight
            items[key] = items.get(key, 0) + product


def _cancels(operand: _Operand, dtype: np.dtype[Any]) -> bool:
    terms, weights = list(operand.terms), np.array(list(operand.terms.values()), dtype)
    with suppress(TooLargeError):
        norm = norm_of_sum(Sum(terms, weights))
        largest = max(abs(w) * norm_of_sum(Sum([t], ONE)) for t, w in operand.terms.items())
        return norm < _CANCELLED * largest
    return False


def _work(left: _Operand, right: _Operand) -> float:
    """Estimate the operations for one column of a sketch of the product."""
    ranks, other_ranks = (np.mean([t.ranks for t in own.terms], axis=0) for own in (left, right))
    in_factors = np.dot(ranks * other_ranks, next(iter(left.terms)).shape)
    in_cores = np.maximum(ranks, other_ranks).prod() * np.minimum(ranks, other_ranks).sum()
    return float(len(left.terms) * len(right.terms) * (_CALL_OVERHEAD + in_factors + in_cores))


def _slack_of_product(left: _Operand, right: _Operand) -> float:
    slack = left.slack * right.slack
    for rounded, other in (left, right), (right, left):
        if rounded.slack:
            slack += rounded.slack * _peak_of_sum(other)
    return slack


def _peak_of_sum(operand: _Operand) -> float:
    if operand.peak is not None:
        return operand.peak
    return sum(abs(weight) * _peak(term) for term, weight in operand.terms.items())


def _peak(term: Term) -> float:
    """Bound the largest entry: by the factors' largest entries, and by their longest rows."""
    core, rows = equilibrated(term)
    peaks: list[Array] = [np.abs(matrix).max(axis=2, keepdims=True) for matrix in rows]
    by_entries = multi_ttm(np.abs(core), peaks).item()
    longest = [math.sqrt(squared_norms(matrix.mT).max()) for matrix in rows]
    return min(by_entries, frobenius(core) * math.prod(longest))
