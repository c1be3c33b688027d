"""Round expressions: choose between forming and sketching, and keep the promise for operands."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .. import _checks
from .._resources import TooLargeError, on_one_blas_thread
from ..kernels.budget import NOISE
from ..kernels.kronecker import largest_partial
from ..kernels.multilinear import EPS, frobenius
from ..summation.adaptive import adaptive_sum
from ..summation.conservation import restored, span_for, within_max_rank
from ..summation.dispatch import round_all, round_one
from ..summation.finish import unstack
from ..summation.job import Job
from ..summation.options import Options
from ..summation.terms import Result, Sum, Term
from .choice import with_quick_products_written
from .expanding import Policy, expand
from .flat import Flat, FlatTerms, formed_sum, sum_of_terms
from .nodes import Expression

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
    _checks.tolerance(given.tol, flat.dtype)
    least = min(given.tol, _checks.least_tolerance(flat.dtype))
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
    flat = with_quick_products_written(flat, options)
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
        return within_max_rank(restored(result, terms, job), options)

    return on_one_blas_thread(run, is_small)
