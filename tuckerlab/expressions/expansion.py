"""Multiply out the products of an expression, and round operands where that is too costly.

If A and B are rounded to within a and b, their product moves by at most
``a·max|B| + b·max|A| + a·b``. These bounds add up to the `slack` of the flat sum.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from .._support import Array, checks
from .._support.memory import TooLargeError, format_bytes
from .._support.threads import on_one_blas_thread
from ..kernels.budget import NOISE
from ..kernels.kronecker import largest_partial
from ..kernels.multilinear import EPS, frobenius, multi_ttm, squared_norms
from ..summation.adaptive import adaptive_sum
from ..summation.conservation import enforce_max_rank, restore_invariants, span_for
from ..summation.dispatch import round_all, round_one
from ..summation.norms import norm_of_sum
from ..summation.options import Job, Options
from ..summation.terms import Result, Sum, Term, equilibrate_term, in_double, scale_in_double
from ..summation.truncation import unstack
from .flat import (
    Flat,
    FlatTerms,
    Item,
    entries_to_form,
    form_products,
    form_quick_products,
    formed_sum,
    only_scales,
    sum_of_terms,
)
from .nodes import ONE, Expression, Pair, Product
from .pairs import form_pair

_MOST_PAIRS = 2**18  # from one product of sums
_BYTES_PER_PAIR = 2**12  # a guess, for `TooLargeError.needed`
# Multiplying out two sums squares their cancellation. Below this share of their terms, it shows.
_CANCELLED = 1e-2
_CALL_OVERHEAD = 2**15  # operations that take as long as handling one more pair
_MODERATE = 1e-300  # a product of weights above this has not underflowed

_SKETCHING = ("auto", "adaptive")  # the other methods form every product
_BATCH_ENTRIES = 2**23  # of formed products that wait to be rounded together
_THREADED_CORE = 2**14  # entries of an operand's core, from which a second BLAS thread pays

# Rounded operands may move the sum by the first share of its budget, and its own rounding gets the
# second. The rest allows for the norm being that of the moved sum.
_OPERANDS_SHARE, _OWN_SHARE = 0.05, 0.9
_FIRST_OPERAND_TOL = 1e-4  # times tol, which leaves room for a loose bound on the entries
_OPERAND_TOL_UNDER_ATOL = 1e-10  # where there is no tol to go by
_TIGHTEST = 64 * EPS  # an operand is rounded to roundoff, where it would need less than this
_OPERAND_NOISE = 4 * NOISE  # of its terms: their roundoff, and the most that is cut with it
# An operand's products are formed up to so many entries; and sums are multiplied out up to so many
# pairs. The last try goes further, because exact operands need no bound.
_FORMED, _PAIRS = 2**11, 2**8
_FORMED_AT_LAST, _PAIRS_AT_LAST = 2**20, 2**14
_FORMED_FOR_VALUES = 2**15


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
            self._terms[pair], _ = form_pair(pair)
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
            ((term, coefficient),) = form_products(Flat(scaled, flat.dtype)).items.items()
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
        terms: Any = form_products(flat).items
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
                key, product = (
                    (scale_in_double(ours, our_weight), scale_in_double(theirs, their_weight)),
                    weight,
                )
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
    core, rows = equilibrate_term(term)
    peaks: list[Array] = [np.abs(matrix).max(axis=2, keepdims=True) for matrix in rows]
    by_entries = multi_ttm(np.abs(core), peaks).item()
    longest = [math.sqrt(squared_norms(matrix.mT).max()) for matrix in rows]
    return min(by_entries, frobenius(core) * math.prod(longest))


def round_expression(expression: Expression, options: Options) -> Result:
    """Round one expression. Warning of roundoff is left to the caller."""
    ready = _formed_or_rounded(expression, options)
    return round_one(ready, options) if isinstance(ready, Sum) else ready


def round_expressions(expressions: Sequence[Expression], options: Options) -> list[Result]:
    """Round each; those whose products are formed go to `round_all` together."""
    results: dict[int, Result] = {}
    waiting: dict[int, Sum] = {}
    entries = 0
    for index, expression in enumerate(expressions):
        ready = _formed_or_rounded(expression, options)
        if isinstance(ready, Sum):
            waiting[index] = ready
            if ready.terms is not expression.terms:
                entries += sum([term.layout.entries for term in ready.terms])
        else:
            results[index] = ready
        if entries > _BATCH_ENTRIES or index == len(expressions) - 1:
            results.update(zip(waiting, round_all(list(waiting.values()), options)))
            waiting, entries = {}, 0
    return [results[index] for index in range(len(expressions))]


def expansions_to_roundoff(expression: Expression) -> Iterator[Flat]:
    """Yield flat sums whose operands have lost at most their roundoff: a quick one, then the best.

    They are the same in every call.
    """
    operands = _Operands(Options(rng=0))
    yield expand(expression, operands.policy(0.0, _FORMED_FOR_VALUES, _PAIRS))
    yield expand(expression, operands.policy(0.0, _FORMED_AT_LAST, _PAIRS_AT_LAST))


def round_flat(flat: Flat, options: Options) -> Result:
    """Round a flat sum by ``"auto"`` or ``"adaptive"``, whatever its slack."""
    ready = _formed_or_sketched(flat, options)
    return round_one(ready, options) if isinstance(ready, Sum) else ready


def _formed_or_rounded(expression: Expression, options: Options) -> Sum | Result:
    """Return a sum with no products, for the usual methods; or the result, where there is none."""
    if expression.is_plain:
        return Sum(*expression)
    if options.method not in _SKETCHING:
        return _formed_for_method(expression, options)
    operands = _Operands(options)
    tol = _FIRST_OPERAND_TOL * options.tol or _OPERAND_TOL_UNDER_ATOL
    is_exact = options.conserve is not None or not (options.tol or options.atol)
    tol = 0.0 if is_exact or tol < _TIGHTEST else tol
    flat = expand(expression, operands.policy(tol, _FORMED, _PAIRS))
    if flat.slack:
        return _round_with_slack(expression, flat, tol, operands)
    return _formed_or_sketched(flat, operands.options_after)


def _formed_for_method(expression: Expression, options: Options) -> Sum | Result:
    try:
        return formed_sum(expand(expression), options.max_bytes)
    except TooLargeError as error:
        if options.method == "direct" and options.max_rank is not None:  # as for a large core
            return round_expression(expression, replace(options, method="adaptive", rng=0))
        error.args = (f'{error} Or use method="auto", which need not form a product.',)
        raise


class _Operands:
    """Rounds the operands of one expression, with random numbers that the sum does not reuse."""

    def __init__(self, options: Options) -> None:
        self.options_after = options

    @cached_property
    def _rng(self) -> np.random.Generator:
        """Made only if needed, as that would slow a small sum. The sum then draws from it too."""
        generator = np.random.default_rng(self.options_after.rng)
        self.options_after = replace(self.options_after, rng=generator)
        return generator

    def policy(self, tol: float, most_entries: int, most_pairs: int) -> Policy:
        return Policy(lambda flat: self._round(flat, tol), most_entries, most_pairs)

    def _round(self, flat: Flat, tol: float) -> tuple[Term, float]:
        options = Options(tol=tol, rng=self._rng, max_bytes=self.options_after.max_bytes)
        term = round_flat(flat, options).term
        norm = frobenius(term.core)
        size = max(norm, float(FlatTerms(flat).term_norms.total[0]))
        return term, tol * norm / (1 - tol) + _OPERAND_NOISE * size


def _round_with_slack(
    expression: Expression, flat: Flat, tol: float, operands: _Operands
) -> Result:
    """Round a sum whose operands were rounded to `tol`, and tighten that if it was too loose."""
    given = operands.options_after
    checks.tolerance(given.tol, flat.dtype)
    least = min(given.tol, checks.least_tolerance(flat.dtype))
    options = replace(given, tol=max(_OWN_SHARE * given.tol, least), atol=_OWN_SHARE * given.atol)

    def attempt(flat: Flat) -> tuple[Result, float]:
        result = round_flat(flat, options)
        return result, max(given.tol * frobenius(result.term.core), given.atol)

    result, budget = attempt(flat)
    if flat.slack <= _OPERANDS_SHARE * budget or not (given.tol or given.atol):
        return result
    tighter = tol * _OPERANDS_SHARE * budget / flat.slack / 4
    if tighter >= _TIGHTEST:
        flat = expand(expression, operands.policy(tighter, _FORMED, _PAIRS))
        result, budget = attempt(flat)
        if flat.slack <= _OPERANDS_SHARE * budget:
            return result
    flat = expand(expression, operands.policy(0.0, _FORMED_AT_LAST, _PAIRS_AT_LAST))
    result, budget = attempt(flat)
    # What is left is a worst case of roundoff, far above its usual effect.
    if flat.slack <= budget:
        return result
    norm = frobenius(result.term.core)
    likely = min(1.0, EPS / _OPERAND_NOISE * flat.slack / norm) if norm else 1.0
    return result._replace(error=max(result.error or 0.0, likely), unreliable=True)


def _formed_or_sketched(flat: Flat, options: Options) -> Sum | Result:
    flat = form_quick_products(flat, options)
    if all(type(item) is Term for item in flat.items):
        return sum_of_terms(flat)
    return _sketched(flat, options)


def _sketched(flat: Flat, options: Options) -> Result:
    terms = FlatTerms(flat, options.max_bytes)
    job = Job(options, flat.dtype, len(terms.shape))
    span_for(options, terms.shape, flat.dtype)  # refuses before the work
    cores = [block.pair.cores for block in terms.pairs]
    ranks = max(max(left.shape) + max(right.shape) for left, right in cores)  # as for polynomials
    is_small = max(largest_partial(*own) for own in cores) < _THREADED_CORE

    def run() -> Result:
        (result,) = unstack(adaptive_sum(terms, job, rank_guess=ranks), job)
        return enforce_max_rank(restore_invariants(result, terms, job), options)

    return on_one_blas_thread(run, is_small)
