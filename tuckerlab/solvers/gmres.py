"""Right-preconditioned GMRES on Tucker tensors (Smith et al. 2026, Algorithm 6)."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from .. import _checks
from .._resources import TooLargeError, one_blas_thread
from ..kernels.multilinear import EPS, Array, norms
from ..rounding import round_sum
from ..summation import RoundoffWarning
from ..summation.options import check_method
from ..tucker import Tucker, TuckerSum
from .operators import KroneckerOperator

_TIGHTEST = 16 * EPS


@dataclass(frozen=True)
class Iteration:
    """One step of `gmres`.

    Attributes
    ----------
    iteration : int
        Counted from 1, across restarts.
    residual : float
        The Arnoldi estimate of the relative residual.
    ranks : tuple of int
        Of the new Krylov vector.
    seconds : float
        Since the solve began.
    """

    iteration: int
    residual: float
    ranks: tuple[int, ...]
    seconds: float


@dataclass(frozen=True)
class Solution:
    """The result of `gmres`.

    Attributes
    ----------
    x : Tucker
        The rounded solution; after a failure, the best iterate.
    converged : bool
        Whether ``residual <= tol``.
    residual : float
        The true ``‖b − op @ x‖ / ‖b‖`` of the returned `x`.
    message : str
        Why the solve ended, and what to try if it failed.
    history : list of Iteration
    error : TooLargeError or None
        The refusal that cut the solve short, if its ranks outgrew the memory.
    """

    x: Tucker
    converged: bool
    residual: float
    message: str
    history: list[Iteration] = field(repr=False)
    error: TooLargeError | None = field(default=None, repr=False)


def gmres(
    op: Any,
    b: Any,
    *,
    tol: float = 1e-5,
    preconditioner: Any = None,
    x0: Any = None,
    maxiter: int = 200,
    restart: int = 30,
    method: str = "auto",
    oversampling: int = 5,
    rng: Any = None,
    max_bytes: float | None = None,
    callback: Callable[[Iteration], Any] | None = None,
    inner_tol: float | None = None,
    relax: bool = True,
    final_tol: float | None = None,
) -> Solution:
    """Solve ``op @ x = b`` in Tucker form, in double precision.

    ``converged`` is true only if the returned, rounded x has ``‖b − op @ x‖ ≤ tol·‖b‖``. Where
    rounding has made the Arnoldi estimate too hopeful, the solver tightens it and restarts. The
    solution is then rounded as far as the residual allows.

    Parameters
    ----------
    op, preconditioner : KroneckerOperator or callable
        A callable maps a `Tucker` to a `Tucker` or `TuckerSum`. The preconditioner
        approximates the inverse of `op`, and is applied on the right.
    b, x0 : Tucker or TuckerSum
        The right-hand side, and a first guess (zero by default).
    tol : float
        The relative residual to reach.
    maxiter, restart : int
        The most iterations in all, and between restarts.
    method, oversampling, rng, max_bytes
        How Krylov vectors are summed; see `round_sum`.
    callback : callable, optional
        Called with each `Iteration`. Returning True ends the solve.
    inner_tol : float, optional
        The tolerance for rounding Krylov vectors; ``tol / 100`` by default.
    relax : bool
        Divide `inner_tol` by the current relative residual, as inexact Krylov methods may.
    final_tol : float, optional
        Do as the paper does: stop on the Arnoldi estimate, and round the solution to this
        tolerance whatever that does to the residual. ``converged`` stays truthful.

    Returns
    -------
    Solution

    Examples
    --------
    >>> a = 3 * np.eye(20) - np.eye(20, k=1)
    >>> op = KroneckerOperator([[a, None, None], [None, a, None], [None, None, a]])
    >>> r = gmres(op, Tucker(np.ones((1, 1, 1)), [np.ones((20, 1))] * 3), tol=1e-6, rng=0)
    >>> r.converged, r.residual <= 1e-6
    (True, True)
    """
    start, rhs = perf_counter(), _double(b, "b")
    tol = _positive(tol, "tol")
    inner = max(tol / 100, _TIGHTEST) if inner_tol is None else _positive(inner_tol, "inner_tol")
    final_tol = None if final_tol is None else _positive(final_tol, "final_tol")
    maxiter = _checks.whole_number(maxiter, "maxiter", 0)
    restart = _checks.whole_number(restart, "restart", 1)
    apply = _linear_map(op, "op", rhs.shape)
    inverse = (lambda x: x) if preconditioner is None else preconditioner
    precondition = _linear_map(inverse, "preconditioner", rhs.shape)
    generator = np.random.default_rng(_checks.random_state(rng))
    safely = partial(round_sum, rng=generator, max_bytes=max_bytes)
    add = partial(safely, method=check_method(method), oversampling=oversampling)
    history: list[Iteration] = []
    refused = None

    # Near convergence, sums cancel by design; the true residual is the judge of that.
    with warnings.catch_warnings(action="ignore", category=RoundoffWarning):
        norm, x = rhs.norm(), (0 * rhs.terms[0]).round()
        guess = x if x0 is None else _double(x0, "x0", rhs.shape).round(0, method="direct")
        if norm == 0:
            return Solution(x, True, 0.0, "converged: the right-hand side is zero", history)

        def residual_of(candidate: Tucker) -> float:
            return (rhs - apply(candidate)).norm() / norm

        x, residual = guess, 1.0 if x0 is None else residual_of(guess)
        goal, failure, stalls = tol if final_tol else 0.7 * tol, "", 0  # leave room for rounding x
        while residual > tol and not failure and len(history) < maxiter:
            cycle = _Arnoldi(lambda v: apply(precondition(v)), add)
            level, before = min(0.01, max(inner / residual, _TIGHTEST)), residual
            try:
                estimates = cycle.run(safely(rhs - apply(x), tol=level) / norm, inner, relax)
                for estimate in itertools.islice(estimates, min(restart, maxiter - len(history))):
                    seconds = perf_counter() - start
                    history.append(Iteration(len(history) + 1, estimate, cycle.ranks, seconds))
                    answer = callback(history[-1]) if callback else None
                    if answer is True or answer is np.True_:
                        failure = "the callback stopped the solve"
                    if failure or estimate <= goal:
                        break
            except TooLargeError as error:
                refused = error
            for update in cycle.updates():
                try:
                    total = x + norm * precondition(add(update, tol=level))
                    candidate = safely(total, tol=final_tol or 0, method="direct")
                    if (found := residual_of(candidate)) < residual:
                        x, residual = candidate, found
                        break
                except TooLargeError as error:  # an earlier iterate may still fit
                    refused = error
            if refused:
                failure = f"the ranks outgrew the memory. {refused}"
            gap = residual > 1.2 * cycle.estimate
            stalls = stalls + 1 if residual > 0.999 * before else 0
            if final_tol and cycle.estimate <= goal:
                failure = failure or "the estimate met tol; drop final_tol to close the gap"
            elif stalls and (stalls > 2 or not gap or inner <= _TIGHTEST):
                failure = failure or (
                    "the residual has stopped falling. The operator may be singular, tol below "
                    "its roundoff, or restart too short; try a preconditioner"
                )
            elif gap and not final_tol:
                inner = max(inner / 10, _TIGHTEST)
        if residual <= tol and not final_tol:
            with suppress(TooLargeError):  # x is good as it is
                x, residual = _round_within(x, residual, tol, residual_of)

    failure = failure or f"maxiter = {maxiter} was reached; raise it, or try a preconditioner"
    message = "converged" if residual <= tol else f"not converged: {failure}"
    return Solution(x, residual <= tol, residual, message, history, refused)


class _Arnoldi:
    """One cycle of GMRES: a rounded Krylov basis, and the least-squares problem in it."""

    def __init__(self, operator: Callable[[Tucker], Any], add: Callable[..., Tucker]) -> None:
        self.operator, self.add, self.estimate = operator, add, 0.0
        self.basis: list[Tucker] = []
        self.solutions: list[Array] = []
        self.ranks: tuple[int, ...] = ()

    def run(self, residual: Tucker, inner: float, relax: bool) -> Iterator[float]:
        """Extend the basis and yield the estimated residual, until the space is exhausted."""
        w, hessenberg = residual, np.zeros((1, 0))
        length = beta = self.estimate = _norm(residual)
        exhausted = beta == 0
        while not exhausted:
            self.basis.append(w / length)
            tol = min(0.1, inner / min(1, max(self.estimate, inner))) if relax else inner
            w = self.add([self.operator(self.basis[-1])], tol=tol)
            with one_blas_thread():
                column = np.array([v.inner(w) for v in self.basis])
            before, w = _norm(w), self.add([*self.basis, w], [*-column, 1], tol=tol)
            length, self.ranks = _norm(w), w.ranks
            exhausted = length <= 100 * EPS * before
            hessenberg = np.column_stack([np.pad(hessenberg, ((0, 1), (0, 0))), [*column, length]])
            target = beta * np.eye(len(hessenberg))[0]
            # Singular values below the rounding errors in the matrix mean nothing.
            self.solutions.append(np.linalg.lstsq(hessenberg, target, rcond=inner / 100)[0])
            self.estimate = float(np.linalg.norm(target - hessenberg @ self.solutions[-1]))
            yield self.estimate

    def updates(self) -> Iterator[TuckerSum]:
        """Yield the cycle's last iterate, then earlier ones in case rounding has spoilt it."""
        size = len(self.solutions)
        while size:
            yield TuckerSum(self.basis[:size], self.solutions[size - 1])
            size //= 2


def _round_within(
    x: Tucker, residual: float, tol: float, residual_of: Callable[[Tucker], float]
) -> tuple[Tucker, float]:
    """Round `x` as far as a residual of `tol` allows, to within a factor of 2 in tolerance."""
    best, known = (x, residual), {x.ranks: residual}
    low, high, trial = _TIGHTEST, 0.5, min(tol, 0.1)
    for _ in range(8):
        candidate = x.round(trial)
        if candidate.ranks not in known:
            known[candidate.ranks] = residual_of(candidate)
            if known[candidate.ranks] <= tol:
                best = candidate, known[candidate.ranks]
        found = known[candidate.ranks]
        low, high = (trial, high) if found <= tol else (low, trial)
        if high <= 2 * low:
            break
        # The residual that rounding adds is roughly proportional to its tolerance.
        room, added = (math.sqrt(max(r**2 - residual**2, 0)) for r in (tol, found))
        guess = 0.8 * trial * room / added if added else 10 * trial
        trial = min(max(guess, 1.9 * low), high / 1.9) if high > 3.7 * low else (low * high) ** 0.5
    return best


def _norm(rounded: Tucker) -> float:
    return float(norms(rounded.core[None])[0])  # the factors are orthonormal


def _positive(value: Any, name: str) -> float:
    if not _TIGHTEST <= _checks.non_negative(value, name) < 1:
        raise ValueError(f"{name} must lie between {_TIGHTEST:.0e} and 1, not {value}")
    return float(value)


def _double(value: Any, name: str, shape: tuple[int, ...] | None = None) -> TuckerSum:
    """Return a tensor or sum as a sum in double precision."""
    try:
        total = TuckerSum([value])
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}: {str(error).removeprefix('term 0: ')}") from None
    if shape not in (None, total.shape):
        raise ValueError(f"{name} has shape {total.shape}, but b has shape {shape}")
    work = np.result_type(total.dtype, np.float64)
    terms = [t if t.dtype == work else Tucker(t.core.astype(work), t.factors) for t in total.terms]
    return TuckerSum(terms, total.weights)


def _linear_map(op: Any, name: str, shape: tuple[int, ...]) -> Callable[[Any], TuckerSum]:
    """Return a function that applies `op` to a tensor or, term by term, to a sum."""
    if hasattr(op, "shape") or not (isinstance(op, KroneckerOperator) or callable(op)):
        raise TypeError(
            f"{name} must be a KroneckerOperator or a function of a Tucker, not "
            f"{type(op).__name__}; wrap a matrix as KroneckerOperator([[matrix, None, ...]])"
        )
    function = op.__matmul__ if isinstance(op, KroneckerOperator) else op

    def apply(x: Any) -> TuckerSum:
        total = TuckerSum([x])
        images = [_double(function(term), f"the result of {name}", shape) for term in total.terms]
        return TuckerSum(images, total.weights)

    return apply
