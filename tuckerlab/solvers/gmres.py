"""Right-preconditioned GMRES on Tucker tensors (Smith et al. 2026, Algorithm 6)."""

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

from .._support import Array, checks
from .._support.memory import TooLargeError
from .._support.messages import say, warn_caller
from ..kernels.multilinear import EPS, frobenius
from ..summation.options import Options
from ..tucker import Tucker, TuckerSum
from .inverse import KroneckerSumInverse
from .operators import TIGHTEST, KroneckerOperator, as_double_sum, round_quietly

_TOL_OVER_INNER = 100  # by default; the paper's ratio
_GOAL = 0.7  # of tol, for the estimate: the rest is room for rounding the solution
_LOOSEST_RESTART = 0.01  # for rounding a residual or an update, however small it is
_GAP = 1.2  # a true residual this far above the estimate shows that rounding was too coarse
_TIGHTENING = 10  # of the inner tolerance, after such a cycle
_PROGRESS = 0.999  # a cycle that leaves more of the residual has stalled
_MOST_STALLS = 2  # in a row, while tightening may still help

_STALLED = "the residual has stopped falling"
_ESTIMATE_MET = "the estimate met tol"

# The search for the loosest rounding of a solution.
_TRIALS = 8  # each may cost a residual
_LOOSEST, _LOOSEST_FIRST = 0.5, 0.1
_CLOSE_ENOUGH = 2  # a factor in the tolerance, which rarely changes a rank
_LEAST_STEP = 1.9  # just under that, so that one trial can end the search
_ROOM_TO_GUESS = 3.7  # a narrower bracket has no room for a least step from both ends
_UNDERSHOOT = 0.8  # aim a little low, as a trial that fails is of less use
_BLIND_STEP = 10  # where rounding has not yet moved the residual

_LOOSEST_RELAXED = 0.1  # relaxed further, a Krylov vector would keep no correct digit
_BREAKDOWN = 100 * EPS  # a vector that shrinks this far in orthogonalisation was in the span
# Singular values this far below the rounding errors in the Hessenberg matrix mean nothing.
_MEANINGLESS = 100

# A core has stopped compressing at this share of the full array, or at this many entries.
_FULL_SHARE, _HUGE_CORE = 0.1, 2**18
_SMALLEST_ARRAY = 2**12  # entries; below this, even full ranks cost next to nothing
_NEARLY_DONE = 20  # iterations; if so few are left at the pace so far, high ranks do no harm
_SLOW_START = 10  # iterations, whose pace says little about a preconditioned solve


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
    max_rank: int | Sequence[int] | None = None,
    progress: bool = False,
) -> Solution:
    """Solve ``op @ x = b`` in Tucker form, in double precision.

    ``converged`` is true only if the returned, rounded x has ``‖b − op @ x‖ ≤ tol·‖b‖``. Where
    rounding has made the Arnoldi estimate too hopeful, the solver tightens it and restarts. The
    solution is then rounded as far as the residual allows.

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
        A limit on the ranks of the Krylov vectors and of x. ``residual`` is that of the limited x,
        so a limit below what `tol` needs gives ``converged=False``.
    progress : bool
        Print a line per iteration, and each true residual, to standard error.

    Returns
    -------
    Solution

    Warns
    -----
    UserWarning
        Once, as soon as a Krylov vector has stopped compressing while the end is still far.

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
    generator = np.random.default_rng(checks.random_state(rng))
    safe = Options(rng=generator, max_bytes=max_bytes)
    system = System(op, b, preconditioner, safe)
    limits = checks.rank_limits(max_rank, system.rhs.ndim)
    settings = _Settings(
        tol=_positive(tol, "tol"),
        final_tol=None if final_tol is None else _positive(final_tol, "final_tol"),
        maxiter=checks.whole_number(maxiter, "maxiter", 0),
        restart=checks.whole_number(restart, "restart", 1),
        relax=relax,
        callback=callback,
        krylov=replace(safe, method=method, oversampling=oversampling, max_rank=limits),
        safe=replace(safe, max_rank=limits),
        monitor=Monitor(system.rhs.shape, progress, preconditioner is not None),
    )
    if inner_tol is None:
        inner_tol = max(settings.tol / _TOL_OVER_INNER, TIGHTEST)
    zero = (0 * system.rhs.terms[0]).round()
    state = _State(zero, 1.0, _positive(inner_tol, "inner_tol"), started)
    guess = None if x0 is None else as_double_sum(x0, "x0", system.rhs.shape)
    if system.norm == 0:
        return Solution(zero, True, 0.0, "converged: the right-hand side is zero", [])
    if guess is not None:
        state.x = round_quietly(guess, Options(tol=0, method="direct", max_rank=limits))
        state.residual = system.residual(state.x)
    state.first_residual = state.residual

    while state.residual > settings.tol and not state.failure and len(state.history) < maxiter:
        before = state.residual
        estimate = _run_cycle(system, settings, state)
        settings.monitor.report(f"true residual {state.residual:.1e}")
        _judge_cycle(settings, state, before, estimate)

    if state.residual <= settings.tol and not settings.final_tol:
        with suppress(TooLargeError):  # x is good as it is
            state.x, state.residual = round_within(system, state.x, state.residual, settings.tol)
    converged = state.residual <= settings.tol
    message = "converged" if converged else f"not converged: {_reason(settings, state)}"
    settings.monitor.report(
        f"{message}; x has ranks {state.x.ranks}, residual {state.residual:.1e}"
    )
    return Solution(state.x, converged, state.residual, message, state.history, state.refusal)


@dataclass(frozen=True)
class _Settings:
    """The checked arguments of `gmres`."""

    tol: float
    final_tol: float | None
    maxiter: int
    restart: int
    relax: bool
    callback: Callable[[Iteration], Any] | None
    krylov: Options  # how Krylov vectors are summed
    safe: Options  # the same, by a method that keeps its tolerance
    monitor: Monitor

    @property
    def goal(self) -> float:
        """The Arnoldi estimate that ends a cycle."""
        return self.tol if self.final_tol else _GOAL * self.tol

    def add(self, total: TuckerSum, tol: float) -> Tucker:
        """Round by the user's method."""
        return round_quietly(total, replace(self.krylov, tol=tol))

    def add_safely(self, total: TuckerSum, tol: float, method: str) -> Tucker:
        """Round by a method that keeps its tolerance."""
        return round_quietly(total, replace(self.safe, tol=tol, method=method))


@dataclass
class _State:
    """All that changes from cycle to cycle."""

    x: Tucker  # the best iterate
    residual: float  # its true relative residual
    inner_tol: float
    started: float
    history: list[Iteration] = field(default_factory=list)
    first_residual: float = 1.0  # that of x0
    stalls: int = 0  # cycles in a row without progress
    failure: str = ""  # why the solve must end
    refusal: TooLargeError | None = None


def _run_cycle(system: System, settings: _Settings, state: _State) -> float:
    """Build a Krylov space on the residual, improve `state.x` in it, and return the estimate."""
    cycle = Arnoldi(
        lambda v, tol: system.apply(system.precondition(v, tol)),
        settings.add,
        state.inner_tol,
        settings.relax,
    )
    # The residual and the update are small beside b and x, so they need fewer digits.
    tol = min(_LOOSEST_RESTART, max(state.inner_tol / state.residual, TIGHTEST))
    try:
        residual = settings.add_safely(system.rhs - system.apply(state.x), tol, "auto")
        _iterate(cycle, residual / system.norm, settings, state)
    except TooLargeError as error:
        state.refusal = error
    for update in cycle.updates():
        try:
            total = state.x + system.norm * system.precondition(settings.add(update, tol), tol)
            candidate = settings.add_safely(total, settings.final_tol or 0, "direct")
            found = system.residual(candidate)
        except TooLargeError as error:  # an earlier iterate may still fit
            state.refusal = error
            continue
        if found < state.residual:
            state.x, state.residual = candidate, found
            break
    return cycle.estimate


def _iterate(cycle: Arnoldi, residual: Tucker, settings: _Settings, state: _State) -> None:
    """Take and record Arnoldi steps until the goal, a restart, `maxiter` or the callback's stop."""
    most = min(settings.restart, settings.maxiter - len(state.history))
    for estimate in itertools.islice(cycle.steps(residual), most):
        seconds = perf_counter() - state.started
        step = Iteration(len(state.history) + 1, estimate, cycle.ranks, seconds)
        state.history.append(step)
        _show(step, settings, state)
        answer = settings.callback(step) if settings.callback else None
        if answer is True or answer is np.True_:
            state.failure = "the callback stopped the solve"
        if state.failure or estimate <= settings.goal:
            return


def _show(step: Iteration, settings: _Settings, state: _State) -> None:
    settings.monitor.report(
        f"iteration {step.iteration}, estimated residual {step.residual:.1e}, "
        f"ranks {step.ranks}, {step.seconds:.1f} s"
    )
    if step.residual > settings.tol:
        gained, wanted = state.first_residual / step.residual, step.residual / settings.tol
        settings.monitor.watch(step.iteration, step.ranks, gained, wanted)


def _judge_cycle(settings: _Settings, state: _State, before: float, estimate: float) -> None:
    """Compare the true residual with the estimate; tighten the rounding, or give up."""
    gap = state.residual > _GAP * estimate
    state.stalls = state.stalls + 1 if state.residual > _PROGRESS * before else 0
    tightening_may_help = gap and state.inner_tol > TIGHTEST and state.stalls <= _MOST_STALLS
    if state.refusal:
        state.failure = f"the ranks outgrew the memory. {state.refusal}"
    elif state.failure:
        return
    elif settings.final_tol and estimate <= settings.goal:
        state.failure = _ESTIMATE_MET
    elif state.stalls and not tightening_may_help:
        state.failure = _STALLED
    elif gap and not settings.final_tol:
        state.inner_tol = max(state.inner_tol / _TIGHTENING, TIGHTEST)


def _reason(settings: _Settings, state: _State) -> str:
    """Say why a solve has failed, and what to try."""
    is_limited, advice = _is_limited(settings.safe.max_rank, state), settings.monitor.advice
    if not state.failure:
        limit = ", and the ranks are at max_rank" if is_limited else ""
        return f"maxiter = {settings.maxiter} was reached{limit}; raise maxiter, or {advice}"
    if is_limited and state.failure in (_STALLED, _ESTIMATE_MET):
        return f"{state.failure}, with the ranks at max_rank; raise max_rank or tol"
    if state.failure == _ESTIMATE_MET:
        return f"{_ESTIMATE_MET}; drop final_tol to close the gap"
    if state.failure == _STALLED:
        causes = "The operator may be singular, tol below its roundoff, or restart too short"
        return f"{_STALLED}. {causes}; {advice}"
    return state.failure


def _is_limited(limits: Any, state: _State) -> bool:
    """Tell whether x or a Krylov vector has reached a limit that is below its mode's size."""
    if limits is None:
        return False
    reached = np.max([state.x.ranks, *(step.ranks for step in state.history)], axis=0)
    return any(limit <= rank < size for rank, limit, size in zip(reached, limits, state.x.shape))


def _positive(value: Any, name: str) -> float:
    if not TIGHTEST <= checks.non_negative(value, name) < 1:
        raise ValueError(f"{name} must lie between {TIGHTEST:.0e} and 1, not {value}")
    return float(value)


class System:
    """``op @ x = b``, with a right preconditioner, in double precision."""

    def __init__(self, op: Any, b: Any, preconditioner: Any, options: Options) -> None:
        self.rhs = as_double_sum(b, "b")
        self.apply = _linear_map(op, "op", self.rhs.shape)
        inverse = (lambda x: x) if preconditioner is None else preconditioner
        self._precondition = _linear_map(inverse, "preconditioner", self.rhs.shape)
        self._inverse, self._options = inverse, options
        self.norm = self.rhs.norm()

    def precondition(self, x: Tucker, tol: float) -> Tucker | TuckerSum:
        """Apply the preconditioner; ours rounds, which may change ``op @`` it by ``tol·‖x‖``."""
        if isinstance(self._inverse, KroneckerSumInverse):
            return self._inverse.image(x, replace(self._options, tol=tol))
        return self._precondition(x)

    def residual(self, x: Tucker) -> float:
        """Return the true ``‖b − op @ x‖ / ‖b‖``."""
        return (self.rhs - self.apply(x)).norm() / self.norm


def round_within(system: System, x: Tucker, residual: float, tol: float) -> tuple[Tucker, float]:
    """Round `x` as far as a residual of `tol` allows; return it with its new residual."""
    best, known = (x, residual), {x.ranks: residual}
    low, high = TIGHTEST, _LOOSEST
    trial = min(tol, _LOOSEST_FIRST)
    for _ in range(_TRIALS):
        candidate = round_quietly(x, Options(tol=trial, method="direct"))
        if candidate.ranks not in known:
            known[candidate.ranks] = system.residual(candidate)
            if known[candidate.ranks] <= tol:
                best = candidate, known[candidate.ranks]
        found = known[candidate.ranks]
        low, high = (trial, high) if found <= tol else (low, trial)
        if high <= _CLOSE_ENOUGH * low:
            break
        # The residual that rounding adds is roughly proportional to its tolerance.
        room, added = (math.sqrt(max(r**2 - residual**2, 0)) for r in (tol, found))
        guess = _UNDERSHOOT * trial * room / added if added else _BLIND_STEP * trial
        if high > _ROOM_TO_GUESS * low:
            trial = min(max(guess, _LEAST_STEP * low), high / _LEAST_STEP)
        else:
            trial = math.sqrt(low * high)
    return best


def _linear_map(op: Any, name: str, shape: tuple[int, ...]) -> Callable[[Any], TuckerSum]:
    """Return a function that applies `op` to a tensor or, term by term, to a sum."""
    if hasattr(op, "shape") or not (isinstance(op, KroneckerOperator) or callable(op)):
        raise TypeError(
            f"{name} must be a KroneckerOperator or a function of a Tucker, not "
            f"{type(op).__name__}; wrap a matrix as KroneckerOperator([[matrix, None, ...]])"
        )
    function = op.__matmul__ if isinstance(op, KroneckerOperator) else op

    def taken(term: Any) -> Any:
        """A user's function is promised a `Tucker`, so a product is evaluated for it."""
        if isinstance(term, Tucker) or isinstance(op, KroneckerOperator):
            return term
        return round_quietly(term, Options(tol=0, rng=0))

    def apply(x: Any) -> TuckerSum:
        total = TuckerSum([x])
        images = [
            as_double_sum(function(taken(t)), f"the result of {name}", shape) for t in total.terms
        ]
        return TuckerSum(images, total.weights)

    return apply


class Arnoldi:
    """The basis of one cycle, and the iterate after each of its steps.

    `operator` and `add`, which rounds a sum, work to a tolerance. That is `inner_tol`, which
    `relax` divides by the current residual, as inexact Krylov methods may.
    """

    def __init__(
        self,
        operator: Callable[[Tucker, float], TuckerSum],
        add: Callable[[TuckerSum, float], Tucker],
        inner_tol: float,
        relax: bool,
    ) -> None:
        self.operator, self.add = operator, add
        self.inner_tol, self.relax = inner_tol, relax
        self.basis: list[Tucker] = []
        self.solutions: list[Array] = []  # of the least-squares problem, step by step
        self.estimate = 0.0  # of the residual
        self.ranks: tuple[int, ...] = ()  # of the newest vector

    def steps(self, residual: Tucker) -> Iterator[float]:
        """Extend the basis and yield the estimated residual, until the space is exhausted."""
        vector, hessenberg = residual, np.zeros((1, 0))
        first_length = length = self.estimate = _norm(residual)
        exhausted = length == 0
        while not exhausted:
            self.basis.append(vector / length)
            tol = self._tolerance()
            image = self.add(self.operator(self.basis[-1], tol), tol)
            column = np.array([v.inner(image) for v in self.basis])
            vector = self.add(TuckerSum([*self.basis, image], [*-column, 1]), tol)
            length = _norm(vector)
            self.ranks = vector.ranks
            exhausted = length <= _BREAKDOWN * _norm(image)
            hessenberg = np.column_stack([np.pad(hessenberg, ((0, 1), (0, 0))), [*column, length]])
            self._minimise(hessenberg, first_length)
            yield self.estimate

    def updates(self) -> Iterator[TuckerSum]:
        """Yield the cycle's last iterate, then earlier ones in case rounding has spoilt it."""
        size = len(self.solutions)
        while size:
            yield TuckerSum(self.basis[:size], self.solutions[size - 1])
            size //= 2

    def _tolerance(self) -> float:
        if not self.relax:
            return self.inner_tol
        residual = min(1, max(self.estimate, self.inner_tol))
        return min(_LOOSEST_RELAXED, self.inner_tol / residual)

    def _minimise(self, hessenberg: Array, first_length: float) -> None:
        target = first_length * np.eye(len(hessenberg))[0]
        solution = np.linalg.lstsq(hessenberg, target, rcond=self.inner_tol / _MEANINGLESS)[0]
        self.solutions.append(solution)
        self.estimate = float(np.linalg.norm(target - hessenberg @ solution))


def _norm(rounded: Tucker) -> float:
    return frobenius(rounded.core)  # the factors are orthonormal


class Monitor:
    """The lines of ``progress=True``, and the one warning that the ranks have run away."""

    def __init__(self, shape: tuple[int, ...], progress: bool, is_preconditioned: bool) -> None:
        self._shape, self._progress = shape, progress
        self._first_judged = _SLOW_START if is_preconditioned else 1
        self._has_warned = False
        self.advice = (
            "try a preconditioner that is closer to the inverse (see kronecker_sum_inverse)"
            if is_preconditioned
            else "try a preconditioner, such as kronecker_sum_inverse of the operator's diffusion"
        )

    def report(self, text: str) -> None:
        """Print a line of progress, if that was asked for."""
        if self._progress:
            say(f"gmres: {text}", sys.stderr)

    def watch(self, iteration: int, ranks: tuple[int, ...], gained: float, wanted: float) -> None:
        """Warn if a Krylov vector does not compress, and the end is far.

        The residual has fallen by the factor `gained`, and has to fall by `wanted` more.
        """
        if self._has_warned or iteration < self._first_judged:
            return
        is_far = iteration * math.log(wanted) > _NEARLY_DONE * math.log(gained)
        if is_far and _is_incompressible(ranks, self._shape):
            self._has_warned = True
            warn_caller(
                f"The Krylov vectors have stopped compressing: at iteration {iteration} they have "
                f"ranks {ranks} for shape {self._shape}, and the residual is still {wanted:.1e} "
                f"times tol; {self.advice}.",
                UserWarning,
            )


def _is_incompressible(ranks: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    core, full = math.prod(ranks), math.prod(shape)
    return full >= _SMALLEST_ARRAY and core >= min(_FULL_SHARE * full, _HUGE_CORE)
