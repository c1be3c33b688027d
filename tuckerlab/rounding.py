"""`round_sum`, `round_sums` and `relative_error`: the summation methods, for tensors."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ._support import Array
from ._support.checks import in_order
from .expressions.conservation import round_conserving
from .expressions.expansion import round_expressions
from .summation.options import Method, Options
from .summation.terms import warn_if_unreliable
from .tucker import Tucker, TuckerSum, check_conserve, expression_of, round_tensor, tensor_from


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
    options = Options(
        tol=tol,
        atol=atol,
        max_rank=max_rank,
        method=method,
        oversampling=oversampling,
        rng=rng,
        max_bytes=max_bytes,
    )
    is_ready = isinstance(terms, TuckerSum) and weights is None
    total = terms if is_ready else TuckerSum(terms, weights)
    return round_tensor(total, options, check_conserve(conserve))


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
    options = Options(
        tol=tol,
        atol=atol,
        max_rank=max_rank,
        method=method,
        oversampling=oversampling,
        rng=rng,
        max_bytes=max_bytes,
    )
    invariants = check_conserve(conserve)
    checked = []
    for index, total in enumerate(in_order(sums, "sums")):
        try:
            checked.append(
                expression_of(total if isinstance(total, TuckerSum) else TuckerSum(total))
            )
        except (TypeError, ValueError) as error:
            raise type(error)(f"sum {index}: {error}") from None
    if invariants:
        results = round_conserving(checked, options, invariants)
    else:
        results = round_expressions(checked, options)
    warn_if_unreliable(results)
    return [tensor_from(result) for result in results]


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
