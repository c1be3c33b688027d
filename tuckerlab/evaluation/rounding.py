"""`round_sum`, `round_sums` and `relative_error`: the summation methods, for expressions."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._support import Array, checks
from .._support.messages import RoundoffWarning, warn_caller
from ..kernels.budget import ROUNDING_NOISE
from ..kernels.multilinear import EPS, frobenius
from ..summation.dispatch import round_flats
from ..summation.options import Method, Options
from ..summation.terms import Flat
from ..tensors.tree import TuckerSum
from ..tensors.tucker import Tucker, amend
from .conservation import round_conserving
from .flatten import flattenings

_UNDER_MAX_RANK = 0.05  # Rounded operands may add this share of a budget that is ruled out.


def round_sum(
    terms: Any,
    weights: Sequence[complex] | Array | None = None,
    *,
    tol: float = 1e-6,
    atol: float = 0.0,
    max_rank: int | Sequence[int] | None = None,
    method: Method = "auto",
    oversampling: int = 5,
    rng: Any = None,
    max_bytes: float | None = None,
    conserve: Any = None,
) -> Tucker:
    """Add Tucker tensors, and round the sum to low rank.

    With ``"auto"``, ``"adaptive"``, ``"direct"`` and ``"lazy"``, the result z satisfies

        ``‖sum − z‖ ≤ max(tol·‖sum‖, atol)``

    in the Frobenius norm, relative to the sum and not to its terms. Where ``"adaptive"`` runs,
    this fails with probability below 1e-6, for any input. Two things override it: `max_rank`,
    which ``z.info.error`` then reflects, and roundoff, which raises a `RoundoffWarning`.

    Parameters
    ----------
    terms : iterable of Tucker, or TuckerSum
        Tensors of one shape and any ranks, in any form that `TuckerSum` takes, such as products
        ``x * y``. They are not modified.
    weights : array_like, optional
        One real or complex number per term.
    tol, atol : float
        Relative and absolute tolerance. With both 0, only roundoff is discarded.
    max_rank : int or sequence of int, optional
        A limit on the result's ranks. With ``"auto"``, ``"adaptive"`` and ``"direct"``, there is
        a result whenever a core of these ranks fits in memory.
    method : str
        ``"auto"``
            ``"direct"`` or ``"adaptive"``, chosen from the sizes. Small sums, as in a solver,
            run in one compiled kernel.
        ``"adaptive"``
            A Khatri-Rao sketch, grown until fresh probes show that the tolerance is met.
            Linear in the number of terms.
        ``"direct"``
            Deterministic. Cuts each stacked factor to its numerical rank, then rounds.
        ``"lazy"``, ``"eager"``
            Round once at the end, which is the baseline of [1]_, or after each addition.
            ``"eager"`` loses whatever is small next to a partial sum.
        ``"kron"``, ``"krp"``
            Algorithms 4 and 5 of [1]_. ``"krp"`` differs from the print in one step: it drops the
            directions of its QR that are only roundoff. Both size the sketch by the terms and do
            not check the result, so they can miss `tol` by orders of magnitude, silently: when
            terms cancel, when many small terms add up, or when a term's scale sits in a factor.
            `tuckerlab.paper` has the algorithms as printed.
    oversampling : int
        Sketch columns beyond the estimated rank. For ``"adaptive"`` it affects speed only.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same result. Global random state is never used.
    max_bytes : float, optional
        The memory that a core or sketch may take, work space included; by default 80% of
        what is free.
    conserve : sequence of tensors, optional
        For each c among them, ``c.inner(z)`` equals ``c.inner(sum)`` to roundoff, about
        ``ε ‖c‖ Σ|w_i|·‖X_i‖``, and the tolerance still holds. They may be dependent, and of any
        scale. The correction decays as z does, so it keeps the tails of a distribution. It adds
        at most the ranks that they have together, and a `max_rank` below those is refused.

    Returns
    -------
    Tucker
        With orthonormal factors, the terms' precision, and `SumInfo` as ``info``.

    Raises
    ------
    ValueError, TypeError
        For bad input, naming the term and the mode; or for a sum whose norm is beyond the range
        of its type.
    TooLargeError
        Before an array that would not fit is allocated.

    References
    ----------
    .. [1] R. Smith et al., "Efficient Sketching-Based Summation of Tucker Tensors", 2026.

    Examples
    --------
    >>> x = Tucker.from_dense(np.arange(24.0).reshape(2, 3, 4))
    >>> z = round_sum([x, x, x], [1.0, 2.0, -0.5], tol=1e-10)
    >>> z.ranks, np.allclose(z.to_dense(), 2.5 * x.to_dense())
    ((2, 2, 2), True)
    """
    options = Options(tol, atol, max_rank, method, oversampling, rng, max_bytes)
    is_ready = isinstance(terms, TuckerSum) and weights is None
    return round_checked([terms if is_ready else TuckerSum(terms, weights)], options, conserve)[0]


def round_sums(
    sums: Iterable[Any],
    *,
    tol: float = 1e-6,
    atol: float = 0.0,
    max_rank: int | Sequence[int] | None = None,
    method: Method = "auto",
    oversampling: int = 5,
    rng: Any = None,
    max_bytes: float | None = None,
    conserve: Any = None,
) -> list[Tucker]:
    """Round many independent sums at once, with less overhead than a loop.

    Each sum keeps its own ranks and the promise of `round_sum`, relative to its own norm. With
    ``"auto"`` and ``"direct"``, small sums run on all cores, and those that the compiled kernel
    takes give to the bit what `round_sum` gives. The paper's methods share NumPy calls and test
    matrices among the sums; ``"adaptive"`` takes them one by one.

    Parameters
    ----------
    sums : iterable
        Each a `TuckerSum`, or a list of terms. Shapes may differ from sum to sum.
    tol, atol, max_rank, method, oversampling, rng, max_bytes, conserve
        As in `round_sum`.

    Returns
    -------
    list of Tucker
        In the order of `sums`.

    Examples
    --------
    >>> x, y = (Tucker.from_dense(np.eye(3)[[i]]) for i in (0, 1))
    >>> [round(z.norm(), 3) for z in round_sums([x + y, x + x, [y]])]
    [1.414, 2.0, 1.0]
    """
    if not np.iterable(sums):
        raise TypeError("sums must be a list of sums; for a single sum, use round_sum")
    options = Options(tol, atol, max_rank, method, oversampling, rng, max_bytes)
    checked = []
    for index, total in enumerate(checks.in_order(sums, "sums")):
        try:
            checked.append(total if isinstance(total, TuckerSum) else TuckerSum(total))
        except (TypeError, ValueError) as error:
            raise type(error)(f"sum {index}: {error}") from None
    return round_checked(checked, options, conserve)


def relative_error(terms: Any, z: Any, weights: Sequence[complex] | Array | None = None) -> float:
    """Return ``‖sum − z‖ / ‖sum‖`` for ``sum = Σ weights[i] · terms[i]``, with no dense tensor.

    The result is good to the roundoff of the terms, about ``ε Σ |w_i|·‖X_i‖ / ‖sum‖``. If the
    sum is zero, it is 0 for a zero `z` and inf otherwise.

    Examples
    --------
    >>> x = Tucker.from_dense(np.arange(24.0).reshape(2, 3, 4))
    >>> f"{relative_error([x, x], (2 + 2e-12) * x):.1e}"
    '1.0e-12'
    """
    total, approximation = TuckerSum(terms, weights), TuckerSum([z])
    if total.shape != approximation.shape:
        raise ValueError(f"z has shape {approximation.shape}, but the terms have {total.shape}")
    error, norm = (total - approximation).norm(), total.norm()
    if norm == 0:
        return math.inf if approximation.norm() else 0.0
    return error / norm


def round_checked(expressions: list[Any], options: Options, conserve: Any) -> list[Tucker]:
    """Do the work of `round_sums`, on expressions and `options` that have been checked."""
    if conserve is None:
        results = round_quietly(expressions, options)
    else:
        results = round_conserving(expressions, options, conserve, round_quietly)
    warn_if_unreliable([z.info.unreliable for z in results])
    return results


def round_quietly(expressions: Sequence[Any], options: Options) -> list[Tucker]:
    """Round each with no warning. Their first tries go together."""
    tries = [flattenings(x, options) for x in expressions]
    flats = list(map(next, tries))
    results = round_flats(flats, options)
    for at, z in enumerate(results):
        if z.info.unreliable or (flats[at].error_bound and (options.tol or options.atol)):
            results[at] = _try_again(z, flats[at], tries[at], options)
    return results


def _try_again(z: Tucker, flat: Flat, later: Iterator[Flat], options: Options) -> Tucker:
    """Round more careful flat sums, until the error bound fits into what z leaves of its budget."""
    while True:
        norm = frobenius(z.core)
        budget = max(options.tol * norm, options.atol)
        # Half is left for the norm, which is that of the sum with its rounded operands.
        room = (budget - z.info.bound) / 2 if z.info.bound <= budget else _UNDER_MAX_RANK * budget
        is_done = flat.error_bound <= room and not z.info.unreliable
        if is_done or (better := next(later, None)) is None:
            break
        flat, (z,) = better, round_flats([better], options)
    z.info.bound += flat.error_bound
    if flat.error_bound <= budget:  # A last bound is a worst case, far above its usual effect.
        return z
    likely = min(1.0, EPS / ROUNDING_NOISE * flat.error_bound / norm) if norm else 1.0
    return amend(z, error=max(z.info.error or 0, likely), unreliable=True)


def warn_if_unreliable(flags: list[bool], name: str = "sum") -> None:
    """Give one `RoundoffWarning` if roundoff may have pushed any error above the tolerance."""
    if True not in flags:
        return
    which, estimate = f"the {name}", ".errors" if name == "cell" else "info.error"
    if len(flags) > 1:
        which = f"{name} {flags.index(True)} ({sum(flags)} of {len(flags)} {name}s are affected)"
    warn_caller(
        f"The tolerance cannot be assured for {which}: the roundoff of its terms, about "
        "eps * sum(|w_i| * norm(X_i)), is too large for it, as happens under cancellation. "
        f"The result stops at that roundoff; {estimate} estimates its accuracy, or with products "
        "of products gives a worst case. Raise tol, or set atol, to accept this.",
        RoundoffWarning,
    )
