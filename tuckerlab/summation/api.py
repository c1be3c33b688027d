"""`round_sum` and `round_sums`: check the arguments, batch the sums, run a method."""

from __future__ import annotations

import math
import os
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._resources import one_blas_thread
from ..kernels.multilinear import CHUNK, Array
from ..tucker import SumInfo, Tucker, TuckerSum
from .adaptive import adaptive_sum
from .auto import auto_sum
from .blocks import similar_ranks
from .deterministic import direct_sum, lazy_sum
from .job import Job, Rounded, RoundoffWarning
from .sketches import kron_sum, krp_sum
from .stacked import StackedTerms, term_ranks

METHODS = ("auto", "adaptive", "direct", "lazy", "eager", "kron", "krp")
_KERNELS: dict[str, Callable[[StackedTerms, Job], Rounded]] = {
    "auto": auto_sum,
    "adaptive": adaptive_sum,
    "direct": direct_sum,
    "lazy": lazy_sum,
    "kron": kron_sum,
    "krp": krp_sum,
}


def round_sum(
    terms: Any,
    weights: Sequence[complex] | Array | None = None,
    *,
    tol: float = 1e-6,
    atol: float = 0.0,
    max_rank: int | Sequence[int] | None = None,
    method: str = "auto",
    oversampling: int = 5,
    rng: Any = None,
    max_bytes: float | None = None,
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
        Tensors of one shape and any ranks, in any form that `TuckerSum` takes. They are not
        modified.
    weights : array_like, optional
        One real or complex number per term.
    tol, atol : float
        Relative and absolute tolerance. With both 0, only roundoff is discarded.
    max_rank : int or sequence of int, optional
        A limit on the result's ranks.
    method : str
        ``"auto"``
            ``"direct"`` or ``"adaptive"``, chosen from the sizes.
        ``"adaptive"``
            A Khatri-Rao sketch, grown until fresh probes show that the tolerance is met.
            Linear in the number of terms.
        ``"direct"``
            Deterministic. Cuts each stacked factor to its numerical rank, then rounds.
        ``"lazy"``, ``"eager"``
            The baselines of [1]_: round once at the end, or after each addition.
            ``"eager"`` loses whatever is small next to a partial sum.
        ``"kron"``, ``"krp"``
            Algorithms 4 and 5 of [1]_, as published. They size the sketch by the terms and do
            not check the result, so they can miss `tol` by orders of magnitude, silently: when
            terms cancel, when many small terms add up, or when a term's scale sits in a factor.
    oversampling : int
        Sketch columns beyond the estimated rank. For ``"adaptive"`` it affects speed only.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same result. Global random state is never used.
    max_bytes : float, optional
        The memory that a core or sketch may take, work space included; by default 80% of
        what is free.

    Returns
    -------
    Tucker
        With orthonormal factors, the terms' precision, and `SumInfo` as ``info``.

    Raises
    ------
    ValueError, TypeError
        For bad input, naming the term and the mode.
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
    options = (tol, atol, max_rank, oversampling, rng, max_bytes)
    return _round_all([TuckerSum(terms, weights)], method, options)[0]


def round_sums(
    sums: Iterable[Any],
    *,
    tol: float = 1e-6,
    atol: float = 0.0,
    max_rank: int | Sequence[int] | None = None,
    method: str = "auto",
    oversampling: int = 5,
    rng: Any = None,
    max_bytes: float | None = None,
) -> list[Tucker]:
    """Round many independent sums at once, with far less overhead than a loop.

    Each sum keeps its own ranks and the promise of `round_sum`, relative to its own norm. Sums
    that agree in shape, dtype and number of terms share kernel calls and test matrices.

    Parameters
    ----------
    sums : iterable
        Each a `TuckerSum`, or a list of terms. Shapes may differ from sum to sum.
    tol, atol, max_rank, method, oversampling, rng, max_bytes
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
    checked = []
    for index, total in enumerate(sums):
        try:
            checked.append(total if isinstance(total, TuckerSum) else TuckerSum(total))
        except (TypeError, ValueError) as error:
            raise type(error)(f"sum {index}: {error}") from None
    return _round_all(checked, method, (tol, atol, max_rank, oversampling, rng, max_bytes))


def make_job(dtype: np.dtype[Any], order: int, *options: Any) -> Job:
    """Check the options of `round_sum`, for sums of this dtype and order."""
    tol, atol, max_rank, oversampling, rng, max_bytes = options
    if max_bytes not in (None, math.inf):
        max_bytes = _checks.non_negative(max_bytes, "max_bytes")
    return Job(
        _checks.tolerance(tol, dtype),
        _checks.non_negative(atol, "atol"),
        _checks.rank_limits(max_rank, order),
        _checks.whole_number(oversampling, "oversampling", 0),
        _checks.random_state(rng),
        max_bytes,
        dtype,
    )


def check_method(method: Any) -> str:
    """Return `method` if it names a summation method."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    return method


def _round_all(sums: list[TuckerSum], method: str, options: tuple[Any, ...]) -> list[Tucker]:
    if check_method(method) in ("auto", "adaptive", "direct"):
        sums = [total._merged() for total in sums]
    results: list[Any] = [None] * len(sums)
    doubtful = []
    for indices, ranks, dtype in _batches(sums, method, options[-1]):
        batch = [sums[index] for index in indices]
        job = make_job(dtype, batch[0].ndim, *options)
        if method == "eager":
            tensors = _eager_sums(batch, job)
        else:
            rounded = _run(method, StackedTerms(batch, ranks), job)
            ran = "direct" if rounded.sketch_sizes is None else "adaptive"
            tensors = unstack(rounded, ran if method == "auto" else method, job)
            if rounded.unreliable is not None:
                doubtful += indices[rounded.unreliable].tolist()
        for index, tensor in zip(indices.tolist(), tensors, strict=True):
            results[index] = tensor
    if doubtful:
        which = f"sum {min(doubtful)} ({len(doubtful)} of {len(sums)} sums are affected)"
        warn_of_roundoff(which if len(sums) > 1 else "the sum")
    return results


def _run(method: str, terms: StackedTerms, job: Job) -> Rounded:
    # On small matrices, a second BLAS thread only adds overhead.
    core = math.prod(terms.rank_bounds.max(axis=0).tolist())
    small = terms.entries / terms.count < 2**19 and (core < 2**20 or method in ("auto", "adaptive"))
    with one_blas_thread(small):
        return _KERNELS[method](terms, job)


def _batches(
    sums: list[TuckerSum], method: str, max_bytes: Any
) -> Iterator[tuple[Array, Array, np.dtype[Any]]]:
    """Yield the indices, term ranks and dtype of sums that can share padded arrays."""
    if len(sums) == 1:
        yield np.zeros(1, int), term_ranks(sums), sums[0].dtype
        return
    kinds = defaultdict(list)
    for index, total in enumerate(sums):
        kinds[total.shape, total.dtype, len(total.terms)].append(index)
    room = 2 * CHUNK
    if max_bytes not in (None, math.inf):
        room = min(room, int(_checks.non_negative(max_bytes, "max_bytes")) // 48)
    for (shape, dtype, _), members in kinds.items():
        ranks = term_ranks([sums[index] for index in members])
        for group in similar_ranks(ranks.sum(axis=1) ** 0.5, shape, 64):
            stacked = ranks[group].max(axis=0).sum(axis=0)
            # Only `lazy` is sure to need its worst-case core; others mostly need far less.
            core = np.minimum(stacked, shape).prod(dtype=float) / (1 if method == "lazy" else 16)
            each = max(core, float(np.maximum(stacked, 64) @ shape))
            parts = min(len(group), math.ceil(len(group) * each / max(room, 1)))
            for part in np.array_split(group, parts):
                yield np.array(members)[part], ranks[part], dtype


def _eager_sums(sums: Sequence[TuckerSum], job: Job) -> list[Tucker]:
    """TuckerRounding after each TuckerAxby."""
    work = np.result_type(job.dtype, np.float64)  # complex weights keep every pair complex
    partial: list[list[Tucker]] = [[] for _ in sums]
    for at in range(len(sums[0].terms)):
        pairs = [
            TuckerSum._wrap([*old, s.terms[at]], np.array([1] * len(old) + [s.weights[at]], work))
            for old, s in zip(partial, sums, strict=True)
        ]
        tensors = unstack(Rounded(_run("lazy", StackedTerms(pairs), job).tensors), "eager", job)
        partial = [[tensor] for tensor in tensors]
    return tensors


def unstack(rounded: Rounded, method: str, job: Job) -> list[Tucker]:
    """Cut a batch's padded arrays into one tensor per sum."""
    cores, rows, ranks, _ = rounded.tensors
    count = len(cores)
    cores, rows = cores.astype(job.dtype), [matrix.astype(job.dtype, copy=False) for matrix in rows]
    for index in np.flatnonzero(~cores.reshape(count, -1).any(axis=1)):
        ranks[index] = 1  # a zero tensor still has orthonormal factors
        for matrix in rows:
            matrix[index, 0] = np.arange(matrix.shape[2]) == 0
    errors = [None] * count if rounded.errors is None else rounded.errors.tolist()
    sizes = [()] * count if rounded.sketch_sizes is None else rounded.sketch_sizes.tolist()
    timings = {stage: seconds / count for stage, seconds in job.timings.items()}
    return [
        Tucker._wrap(
            cores[index][tuple(map(slice, own))],
            [matrix[index, :rank] for matrix, rank in zip(rows, own)],
            SumInfo(method, errors[index], tuple(sizes[index]), dict(timings)),
        )
        for index, own in enumerate(ranks.tolist())
    ]


def warn_of_roundoff(which: str) -> None:
    """Issue a `RoundoffWarning` at the first caller outside the package."""
    package, frame, level = os.path.dirname(os.path.dirname(__file__)), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(
        f"The tolerance cannot be assured for {which}: the roundoff of its terms, about "
        "eps * sum(|w_i| * norm(X_i)), is too large for it, as happens under cancellation. "
        "The result stops at that roundoff; info.error estimates its accuracy. "
        "Raise tol, or set atol, to accept this.",
        RoundoffWarning,
        stacklevel=level,
    )
