"""Right-preconditioned GMRES on Tucker tensors (Smith et al. 2026, Algorithm 6).

Every Krylov vector is rounded, so the residual that the Arnoldi process estimates can be wrong.
`gmres` therefore works in cycles. Each builds a Krylov basis, updates x in it, and measures the
true residual, which decides whether to stop, to go on, or to round more tightly.
"""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from .._support import checks
from .._support.memory import TooLargeError
from .._support.messages import say, warn_caller
from ..kernels.multilinear import EPS, frobenius
from ..summation.options import Method, Options
from ..tensors.tree import TensorLike, TuckerProduct, TuckerSum
from ..tensors.tucker import Tucker
from .inverse import KroneckerSumInverse, replace_advice
from .operators import HUGE_CORE, TIGHTEST, KroneckerOperator, as_double_sum, round_one

Operator = KroneckerOperator | Callable[[Tucker], TensorLike]

_TOL_OVER_INNER = 100  # The default inner_tol is tol / 100, as in the paper.
_GOAL = 0.7  # A cycle ends at an estimate of 0.7 tol, which leaves room for rounding x.
_GAP = 1.2  # A true residual this many times the estimate shows that rounding was too coarse.
_TIGHTENING = 10  # After such a cycle, inner_tol is divided by this.
_PROGRESS = 0.999  # A cycle that leaves more than this share of the residual has stalled.
_MOST_STALLS = 2  # Tightening gets this many stalled cycles in a row to help.

_LOOSEST_RESTART = 0.01  # A cycle's residual and update are never rounded more coarsely.
_LOOSEST_RELAXED = 0.1  # Rounded more coarsely, a Krylov vector would keep no correct digit.
_BREAKDOWN = 100 * EPS  # A vector that orthogonalisation shrinks this far was already in the span.
_NOISE = 100  # Singular values of the Hessenberg matrix this far below inner_tol are noise.

# The search for the loosest rounding of the solution costs a residual in each trial.
_MOST_TRIALS, _AIM, _LEAST_STEP = 8, 0.8, 1.9

# A core has stopped compressing at this share of the full array, or once it is huge.
_FULL_SHARE = 0.1
_SMALLEST_ARRAY = 2**12  # With fewer entries, even full ranks cost next to nothing.
_NEARLY_DONE = 20  # With only this many iterations to go, high ranks do no harm.
_SLOW_START = 10  # The pace of a preconditioned solve says little before this iteration.

_STALLED = "the residual has stopped falling"
_ESTIMATE_MET = "the estimate met tol"
_STOPPED = "the callback stopped the solve"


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
        The ranks of the new Krylov vector.
    seconds : float
        The time since the solve began.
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
        One entry per iteration.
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
    op: Operator,
    b: TensorLike,
    *,
    tol: float = 1e-5,
    preconditioner: Operator | None = None,
    x0: TensorLike | None = None,
    maxiter: int = 200,
    restart: int = 30,
    method: Method = "auto",
    oversampling: int = 5,
    rng: Any = None,
    max_bytes: float | None = None,
    callback: Callable[[Iteration], object] | None = None,
    inner_tol: float | None = None,
    relax: bool = True,
    final_tol: float | None = None,
    max_rank: int | Sequence[int] | None = None,
    progress: bool = False,
) -> Solution:
    """Solve ``op @ x = b`` in Tucker form, in double precision.

    ``converged`` is true only if the returned, rounded x has ``‖b − op @ x‖ ≤ tol·‖b‖``. Where
    rounding has made the Arnoldi estimate too hopeful, the solver restarts with tighter rounding.
    In the end, the solution is rounded as far as the residual allows.

    Parameters
    ----------
    op, preconditioner : KroneckerOperator or callable
        A callable maps a `Tucker` to a `Tucker`, a sum or a product. The preconditioner
        approximates the inverse of `op`, and is applied on the right; see `kronecker_sum_inverse`.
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
    max_rank : int or sequence of int, optional
        A limit on the ranks of the Krylov vectors, of x, and of the results of a preconditioner
        from `kronecker_sum_inverse`. ``residual`` is that of the limited x, so a limit below what
        `tol` needs gives ``converged=False``.
    progress : bool
        Print a line per iteration, and each true residual, to standard error.

    Returns
    -------
    Solution

    Warns
    -----
    UserWarning
        With the solution's ``message``, if the solve has not converged and `callback` did not stop
        it. Also once, as soon as a Krylov vector has stopped compressing while the end is far.

    Examples
    --------
    >>> from tuckerlab import KroneckerOperator
    >>> a = 3 * np.eye(20) - np.eye(20, k=1)
    >>> op = KroneckerOperator([[a, None, None], [None, a, None], [None, None, a]])
    >>> r = gmres(op, Tucker(np.ones((1, 1, 1)), [np.ones((20, 1))] * 3), tol=1e-6, rng=0)
    >>> r.converged, r.residual <= 1e-6
    (True, True)
    """
    started = perf_counter()
    if not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress must be True or False, not {progress!r}; or pass a callback")
    rhs = as_double_sum(b, "b")
    limits = checks.rank_limits(max_rank, rhs.ndim)
    generator = np.random.default_rng(checks.random_state(rng))
    options = Options(0.0, 0.0, limits, method, oversampling, generator, max_bytes)
    tol = _check_tolerance(tol, "tol")
    if final_tol is not None:
        final_tol = _check_tolerance(final_tol, "final_tol")
    if inner_tol is None:
        inner_tol = max(tol / _TOL_OVER_INNER, TIGHTEST)
    inner_tol = _check_tolerance(inner_tol, "inner_tol")
    maxiter = checks.whole_number(maxiter, "maxiter", 0)
    restart = checks.whole_number(restart, "restart", 1)
    guess = None if x0 is None else as_double_sum(x0, "x0", rhs.shape)

    # From here on, x is the best iterate, and `residual` is its true relative residual.
    x, residual = (0 * rhs.terms[0]).round(), 1.0
    try:
        system = _System(op, rhs, preconditioner, options)
        if system.rhs_norm == 0:
            return Solution(x, True, 0.0, "converged: the right-hand side is zero", [])
        if guess is not None:
            x = system.round_safely(guess, 0, "direct")
            residual = system.residual(x)
    except TooLargeError as error:
        replace_advice(error, "Round b and x0 to lower ranks.")
        raise

    goal = tol if final_tol else _GOAL * tol
    first_residual = residual
    history: list[Iteration] = []
    failure = ""  # why the solve must end, even if the residual is above tol
    refusal = None
    stalls = 0
    has_warned = False

    def report(text: str) -> None:
        if progress:
            say(f"gmres: {text}", sys.stderr)

    def record_step(estimate: float, ranks: tuple[int, ...]) -> bool:
        """Log an iteration and show it to the user. Return whether its cycle should end."""
        nonlocal failure, has_warned
        step = Iteration(len(history) + 1, estimate, ranks, perf_counter() - started)
        history.append(step)
        report(
            f"iteration {step.iteration}, estimated residual {estimate:.1e}, "
            f"ranks {ranks}, {step.seconds:.1f} s"
        )
        has_warned = has_warned or _warn_of_high_ranks(system, step, first_residual, tol)
        answer = callback(step) if callback else None
        if answer is True or answer is np.True_:
            failure = _STOPPED
        return bool(failure) or estimate <= goal or len(history) == maxiter

    while residual > tol and not failure and len(history) < maxiter:
        # The residual and the update are small beside b and x, so they need fewer digits.
        restart_tol = min(_LOOSEST_RESTART, max(inner_tol / residual, TIGHTEST))

        # Build a Krylov basis from the residual. Each step offers an update of x.
        updates: list[TuckerSum] = []
        estimate = 0.0
        try:
            start = system.round_safely(rhs - system.apply(x), restart_tol, "auto")
            steps = _arnoldi(system, start / system.rhs_norm, inner_tol, relax)
            for estimate, ranks, update in itertools.islice(steps, restart):
                updates.append(update)
                if record_step(estimate, ranks):
                    break
        except TooLargeError as error:
            refusal = error

        # Take the last update. If rounding has spoilt it, go back to one of half as many steps.
        previous = residual
        while updates:
            try:
                change = system.precondition(system.round(updates[-1], restart_tol), restart_tol)
                moved = system.round_safely(x + system.rhs_norm * change, final_tol or 0, "direct")
                if (found := system.residual(moved)) < residual:
                    x, residual = moved, found
                    break
            except TooLargeError as error:  # An earlier update may still fit in memory.
                refusal = error
            updates = updates[: len(updates) // 2]
        report(f"true residual {residual:.1e}")

        # Compare the true residual with the estimate: give up, go on, or round more tightly.
        has_gap = residual > _GAP * estimate
        stalls = stalls + 1 if residual > _PROGRESS * previous else 0
        tightening_may_help = has_gap and inner_tol > TIGHTEST and stalls <= _MOST_STALLS
        if refusal:
            replace_advice(refusal, system.memory_advice)
            failure = f"the ranks outgrew the memory. {refusal}"
        elif failure:
            break
        elif final_tol and estimate <= goal:
            failure = _ESTIMATE_MET
        elif stalls and not tightening_may_help:
            failure = _STALLED
        elif has_gap and not final_tol:
            inner_tol = max(inner_tol / _TIGHTENING, TIGHTEST)

    converged = residual <= tol
    if converged and not final_tol:
        with suppress(TooLargeError):  # Then x keeps its ranks, and is still a solution.
            x, residual = _round_solution(system, x, residual, tol)
    message = "converged"
    if not converged:
        is_limited = limits is not None and _is_at_rank_limit(limits, x, history)
        message = f"not converged: {_explain_failure(failure, maxiter, is_limited, system.advice)}"
    report(f"{message}; x has ranks {x.ranks}, residual {residual:.1e}")
    if not converged and failure != _STOPPED:
        warn_caller(
            f"gmres ended at a residual of {residual:.1e} for tol = {tol:g}, {message}", UserWarning
        )
    return Solution(x, converged, residual, message, history, refusal)


def _arnoldi(
    system: _System, start: Tucker, inner_tol: float, relax: bool
) -> Iterator[tuple[float, tuple[int, ...], TuckerSum]]:
    """Extend a Krylov basis from `start`, one rounded vector a step, until it can grow no more.

    Each step yields the estimated residual, the ranks of its new vector, and the combination of
    the basis that minimises the residual. Rounded tensors have orthonormal factors, so their
    norms are those of their cores.
    """
    basis: list[Tucker] = []
    hessenberg = np.zeros((1, 0))
    vector = start
    estimate = length = first_length = frobenius(start.core)
    is_exhausted = length == 0
    while not is_exhausted:
        basis.append(vector / length)
        tol = inner_tol
        if relax:  # The smaller the residual, the less an error in the next vector matters.
            tol = min(_LOOSEST_RELAXED, inner_tol / min(1, max(estimate, inner_tol)))

        # Apply the operator, and orthogonalise the image by classical Gram-Schmidt.
        image = system.round(system.apply(system.precondition(basis[-1], tol)), tol)
        column = np.array([v.inner(image) for v in basis])
        vector = system.round(TuckerSum([*basis, image], [*-column, 1]), tol)
        length = frobenius(vector.core)
        is_exhausted = length <= _BREAKDOWN * frobenius(image.core)

        # Minimise the residual over the basis, as a small least-squares problem.
        hessenberg = np.column_stack([np.pad(hessenberg, ((0, 1), (0, 0))), [*column, length]])
        target = first_length * np.eye(len(hessenberg))[0]
        coefficients = np.linalg.lstsq(hessenberg, target, rcond=inner_tol / _NOISE)[0]
        estimate = float(np.linalg.norm(target - hessenberg @ coefficients))
        yield estimate, vector.ranks, TuckerSum(basis, coefficients)


def _round_solution(
    system: _System, x: Tucker, residual: float, tol: float
) -> tuple[Tucker, float]:
    """Round `x` as far as a residual of `tol` allows; return it with its new residual.

    This brackets the loosest such rounding tolerance to a factor of 2, which seldom changes a rank.
    """
    best, residuals = (x, residual), {x.ranks: residual}
    low, high, trial = TIGHTEST, 0.5, min(tol, _LOOSEST_RELAXED)
    for _ in range(_MOST_TRIALS):
        rounded = round_one(x, Options(tol=trial, method="direct"))
        if rounded.ranks not in residuals:
            residuals[rounded.ranks] = system.residual(rounded)
            if residuals[rounded.ranks] <= tol:
                best = rounded, residuals[rounded.ranks]
        found = residuals[rounded.ranks]
        low, high = (trial, high) if found <= tol else (low, trial)
        if high <= 2 * low:
            break
        # The residual that rounding adds is roughly proportional to its tolerance. Aim a little
        # low, and stay far enough from both ends that the next trial can close the bracket.
        room, added = (math.sqrt(max(r**2 - residual**2, 0)) for r in (tol, found))
        guess = _AIM * trial * room / added if added else 10 * trial
        step = min(_LEAST_STEP, math.sqrt(high / low))
        trial = min(max(guess, step * low), high / step)
    return best


class _System:
    """``op @ x = b`` with a right preconditioner, and the roundings that its solve needs.

    `options` are the user's, for Krylov vectors. All roundings draw on their one generator.
    """

    def __init__(
        self, op: Operator, rhs: TuckerSum, preconditioner: Operator | None, options: Options
    ) -> None:
        self.rhs, self.preconditioner, self.options = rhs, preconditioner, options
        self.apply = _extend_to_sums(op, "op", rhs.shape)
        inverse: Operator = (lambda x: x) if preconditioner is None else preconditioner
        self._apply_inverse = _extend_to_sums(inverse, "preconditioner", rhs.shape)
        self._defaults = replace(options, method="auto")
        self.rhs_norm = rhs.norm()

    def precondition(self, x: Tucker, tol: float) -> Tucker | TuckerSum:
        """Apply the preconditioner. If it rounds, ``op @`` its result is off by ``tol·‖x‖``."""
        if isinstance(self.preconditioner, KroneckerSumInverse):
            return self.preconditioner.apply(x, replace(self._defaults, tol=tol))
        return self._apply_inverse(x)

    def residual(self, x: Tucker) -> float:
        """Return the true ``‖b − op @ x‖ / ‖b‖``."""
        return (self.rhs - self.apply(x)).norm() / self.rhs_norm

    def round(self, total: TuckerSum, tol: float) -> Tucker:
        """Round by the user's method, which may be a sketch that misses `tol`."""
        return round_one(total, replace(self.options, tol=tol))

    def round_safely(self, total: TuckerSum, tol: float, method: Method) -> Tucker:
        """Round within the user's `max_rank`, by a method that keeps its tolerance."""
        if self.options.max_rank:  # "direct" would form the whole core first, and then cut it.
            method = "auto"
        return round_one(total, replace(self._defaults, tol=tol, method=method))

    @property
    def advice(self) -> str:
        """What the user can try when the solve is slow."""
        if self.preconditioner is None:
            return "try a preconditioner, such as kronecker_sum_inverse of the operator's diffusion"
        return "try a preconditioner that is closer to the inverse (see kronecker_sum_inverse)"

    @property
    def memory_advice(self) -> str:
        """What the user can try when the ranks outgrow the memory."""
        advice = f"{'Lower' if self.options.max_rank else 'Set'} max_rank, or raise tol."
        if self.options.method != "auto":
            advice += ' Use method="auto".'
        if not isinstance(self.preconditioner, KroneckerOperator | KroneckerSumInverse | None):
            advice += " No limit reaches into a function: pass a kronecker_sum_inverse unwrapped."
        return advice


def _extend_to_sums(
    op: Operator, name: str, shape: tuple[int, ...]
) -> Callable[[Tucker | TuckerSum], TuckerSum]:
    """Return a function that applies `op` to a tensor or, term by term, to a sum."""
    if hasattr(op, "shape") or not (isinstance(op, KroneckerOperator) or callable(op)):
        raise TypeError(
            f"{name} must be a KroneckerOperator or a function of a Tucker, not "
            f"{type(op).__name__}; wrap a matrix as KroneckerOperator([[matrix, None, ...]])"
        )

    def apply_to_term(term: Tucker | TuckerProduct) -> TensorLike:
        if isinstance(op, KroneckerOperator):
            return op @ term
        if isinstance(term, Tucker):
            return op(term)
        # A user's function is promised a Tucker, so a product is evaluated for it.
        return op(round_one(term, Options(tol=0, rng=0)))

    def apply(x: Tucker | TuckerSum) -> TuckerSum:
        total = TuckerSum([x])
        label = f"the result of {name}"
        images = [as_double_sum(apply_to_term(term), label, shape) for term in total.terms]
        return TuckerSum(images, total.weights)

    return apply


def _check_tolerance(value: float, name: str) -> float:
    if not TIGHTEST <= checks.non_negative(value, name) < 1:
        raise ValueError(f"{name} must lie between {TIGHTEST:.0e} and 1, not {value}")
    return float(value)


def _warn_of_high_ranks(
    system: _System, step: Iteration, first_residual: float, tol: float
) -> bool:
    """Warn, and return True, if a Krylov vector does not compress while the end is still far."""
    is_too_early = system.preconditioner is not None and step.iteration < _SLOW_START
    if is_too_early or step.residual <= tol:
        return False
    # The residual has fallen by the factor `gained`, and must fall by `wanted` more. Suppose
    # that it keeps this pace.
    gained, wanted = first_residual / step.residual, step.residual / tol
    is_far = step.iteration * math.log(wanted) > _NEARLY_DONE * math.log(gained)
    core, full = math.prod(step.ranks), math.prod(system.rhs.shape)
    compresses = full < _SMALLEST_ARRAY or core < min(_FULL_SHARE * full, HUGE_CORE)
    if compresses or not is_far:
        return False
    warn_caller(
        f"The Krylov vectors have stopped compressing: at iteration {step.iteration} they have "
        f"ranks {step.ranks} for shape {system.rhs.shape}, and the residual is still {wanted:.1e} "
        f"times tol; {system.advice}.",
        UserWarning,
    )
    return True


def _is_at_rank_limit(limits: Sequence[int], x: Tucker, history: list[Iteration]) -> bool:
    """Tell whether x or a Krylov vector has reached a limit that is below its mode's size."""
    reached = np.max([x.ranks, *(step.ranks for step in history)], axis=0)
    return any(limit <= rank < size for rank, limit, size in zip(reached, limits, x.shape))


def _explain_failure(failure: str, maxiter: int, is_limited: bool, advice: str) -> str:
    """Say why a solve has failed, and what to try. With no `failure`, it ran out of iterations."""
    if not failure:
        limit = "max_rank, which the ranks have reached, or " if is_limited else ""
        return f"maxiter = {maxiter} was reached; raise {limit}maxiter, or {advice}"
    if is_limited and failure in (_STALLED, _ESTIMATE_MET):
        return f"{failure}, with the ranks at max_rank; raise max_rank or tol"
    if failure == _ESTIMATE_MET:
        return f"{_ESTIMATE_MET}; drop final_tol to close the gap"
    if failure == _STALLED:
        causes = "The operator may be singular, tol below its roundoff, or restart too short"
        return f"{_STALLED}. {causes}; {advice}"
    return failure
