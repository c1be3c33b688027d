"""The values of an expression that have no tolerance: norms, inner products, singular values.

What rounding an operand has lost can be blown up by a large weight in its tails, such as one over a
Gaussian. So the `error_bound` of a flat sum is checked against the size of the value's terms.
"""

import cmath
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .._support import Array, in_double
from .._support.memory import TooLargeError
from .._support.messages import RoundoffWarning, warn_caller
from ..kernels.bases import left_singular
from ..kernels.multilinear import CHUNK, TINY, frobenius, norms, unfold
from ..summation.norms import cancels, estimate_norm, inner_of_flats, norm_of_terms, uncancelled
from ..summation.options import WORK_COPIES, Options
from ..summation.products import entries_to_form, form_products
from ..summation.small import SMALL_ENTRIES, small_inner, small_norm
from ..summation.stacked import StackedTerms
from ..summation.terms import Flat
from ..tensors.entrywise import cast, conjugate, scale_along
from ..tensors.tree import TuckerProduct, TuckerSum, weighted_sum
from ..tensors.tucker import Tucker, ones, outer
from .flatten import add_up, flattenings, round_in_double

_ACCURACY = 1e-11  # Rounded operands may cost this much, by a bound that is seldom near.
# What rounding leaves out is orthogonal to the rest, so this changes a norm by its square.
_NORM_TOL = 1e-8
_PROBES = 4  # This many random tensors show how much a map magnifies noise.
_SAMPLES = 256  # This many random entries give the order of a sum of absolute values.
_FEW_TERMS = 32  # Up to this many terms on one side of an inner product, adding them does not pay.
_LARGEST_CORE = 4 * CHUNK  # Past this many entries, it does not pay either.


def flat_value(x: Any, then: Callable[[Flat], Flat] | None = None) -> Flat:
    """Return a flat sum within `_ACCURACY` of an expression, relative to its terms; or warn.

    If a linear map will be applied to the sum, pass it as `then`: the accuracy holds for the image.
    """
    for flat in flattenings(x):
        if not flat.error_bound or (doubt := _relative_bound(flat, then)) <= _ACCURACY:
            return flat
    _warn(doubt)
    return flat


def norm(x: Any) -> float:
    """Return the Frobenius norm."""
    flat = flat_value(x)
    if (found := small_norm(flat)) is not None:
        return found
    if entries_to_form(flat.monomials) <= SMALL_ENTRIES:
        return norm_of_terms(form_products(flat))
    return frobenius(round_in_double(flat, Options(_NORM_TOL, rng=0)).core)


def inner(x: Any, y: Any) -> Any:
    """Return the sum of ``conj(x) * y`` over all entries. The simpler side is formed."""
    are_leaves = isinstance(x, Tucker) and isinstance(y, Tucker)
    if are_leaves and (product := small_inner(x, y)) is not None:
        return product
    if x.depth and y.depth:
        is_swapped = math.prod(y.ranks) < math.prod(x.ranks)
    else:
        is_swapped = (y.depth, y.length) < (x.depth, x.length)
    if is_swapped:
        x, y = y, x
    lefts, rights = flattenings(x, formable=True), flattenings(y)
    left, right = next(lefts), next(rights)
    product, doubt = _inner_with_doubt(_added_up_if_better(left, right), right)
    if doubt > _ACCURACY:
        product, doubt = _inner_with_doubt(next(lefts, left), next(rights, right))
    if not cmath.isfinite(product):
        raise ValueError("the inner product is beyond the range of float64; rescale its sides")
    if doubt > _ACCURACY:
        _warn(doubt)
    work = in_double(np.promote_types(x.dtype, y.dtype))
    return work.type(product.conjugate() if is_swapped else product)


def add_entries(x: Any) -> Any:
    """Return the sum of all entries, which is an inner product."""
    if isinstance(x, TuckerProduct) and len(x.operands) == 2:
        return x.dtype.type(inner(conjugate(x.operands[0]), x.operands[1]))
    return x.dtype.type(inner(ones(x.shape), x))


def singular_values(x: Any) -> list[Array]:
    """Return those of each unfolding, as many as its ranks allow; zeros stand for roundoff."""
    core, sizes = to_roundoff(x).core, list(map(min, x.ranks, x.shape))
    spectra = []
    for mode, size in enumerate(sizes):
        values = np.zeros(min(size, math.prod(sizes) // size), np.finfo(x.dtype).dtype)
        found = left_singular(unfold(core, mode)[None])[1][0, : len(values)]
        values[: len(found)] = found
        spectra.append(values)
    return spectra


def to_roundoff(x: Any) -> Tucker:
    """Return one tensor with orthonormal factors, in double precision, that has lost only noise."""
    return round_in_double(flat_value(x), Options(0.0, rng=0))


def as_stored(total: TuckerSum) -> TuckerSum:
    """Return a sum of `Tucker`s of its own type; in double precision if a difference needs that."""
    flat = form_products(flat_value(total)) if total.depth else Flat.of(total)
    terms, dtype = [x for (x,) in flat.monomials], total.dtype
    if dtype != in_double(dtype) and any(x.dtype == in_double(x.dtype) for x in terms):
        terms = terms if cancels(flat) else [cast(x, dtype) for x in terms]
    return weighted_sum(terms, flat.weights, dtype)


def _added_up_if_better(left: Flat, right: Flat) -> Flat:
    """Add up one side of an inner product, at the cost of its tails, where that may be better.

    Term by term, two long sums take quadratic time, and two that cancel lose twice the digits.
    """
    if len(left.weights) > _FEW_TERMS:
        with suppress(TooLargeError):
            return add_up(left, Options(0.0, rng=0, max_bytes=8 * WORK_COPIES * _LARGEST_CORE))
    if len(right.weights) > 1 and cancels(left) and cancels(right):
        return add_up(left, Options(0.0, rng=0))
    return left


def _inner_with_doubt(left: Flat, right: Flat) -> tuple[Any, float]:
    """Return an inner product, and a bound on its error over the size of its terms."""
    product = inner_of_flats(left, right)
    bound = left.error_bound * estimate_norm(right) if left.error_bound else 0.0
    if right.error_bound:
        bound += right.error_bound * (estimate_norm(left) + left.error_bound)
    if bound <= _ACCURACY * abs(product):
        return product, 0.0
    return product, bound / max(_overlap(uncancelled(left), uncancelled(right)), TINY)


def _overlap(left: Flat, right: Flat) -> float:
    """Estimate Σ|left|·|right| from a random block of entries. It is seldom far too high.

    The block is drawn by the norms of both sides' slices, so that it finds a narrow peak.
    """
    rng, sides = np.random.default_rng(0), [StackedTerms([flat]) for flat in (left, right)]
    count, picks, weights = round(_SAMPLES ** (1 / len(left.shape))), [], []
    for sketches in zip(*[side.sketch(0, _PROBES) for side in sides]):
        ours, theirs = (norms(sketch[0].T) + TINY for sketch in sketches)
        chances = ours / ours.max() * (theirs / theirs.max()) + TINY
        chances /= chances.sum()
        chosen = rng.choice(len(chances), count, p=chances)
        picks.append(1.0 * (chosen[None, :, None] == np.arange(len(chances))))
        weights.append(1 / (count * chances[chosen]))
    ours, theirs = (abs(side.project(picks)[0]) for side in sides)
    return float((ours * theirs * math.prod(np.ix_(*weights))).sum())


def _relative_bound(flat: Flat, then: Callable[[Flat], Flat] | None) -> float:
    """Return the error bound over the size of the terms, after the map `then` if there is one."""
    bound, value = flat.error_bound, uncancelled(flat)
    if then is not None:
        # Roundoff is noise, so a map magnifies it as it does random tensors.
        rng = np.random.default_rng(0)
        probes = [[rng.standard_normal(n) for n in flat.shape] for _ in range(_PROBES)]
        units = [Flat.of(outer([vector / frobenius(vector) for vector in own])) for own in probes]
        bound *= max(estimate_norm(uncancelled(then(unit))) for unit in units)
        # The map must not cancel the terms either, as a derivative would if they are smooth.
        value = uncancelled(then(value.mapped(lambda own: (_roughen(own[0], probes[0]), *own[1:]))))
    return bound / max(estimate_norm(value), TINY)


def _roughen(leaf: Any, vectors: list[Array]) -> Any:
    for mode, vector in enumerate(vectors):
        leaf = scale_along(leaf, vector, mode)
    return leaf


def _warn(doubt: float) -> None:
    warn_caller(
        f"This value may be off by {min(doubt, 1):.0e} of its size, at worst. An operand of a "
        "product had to be rounded, and another may be far larger where that one is small, as 1/M "
        "is in the tails of f. Share such a weight evenly among the factors, as in (f * w)**3 with "
        "w its cube root; or round the inner products yourself, to accept this.",
        RoundoffWarning,
    )
