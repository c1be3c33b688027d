"""`solve_ivp`: Dormand and Prince's Runge-Kutta pair, in Lawson's integrating-factor form.

A step of y′ = L y + f is the pair's step for v(s) = exp(−sL) y(s), whose equation has no linear
part. Multiplied out, it needs only exponentials that run forward in time.
"""

from __future__ import annotations

import math
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Number
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array, checks, in_double
from .._support.memory import TooLargeError
from .._support.messages import RoundoffWarning, collect_warnings, say, warn_caller
from ..arrays.array import TuckerArray, largest_ranks
from ..kernels.multilinear import EPS, TINY, frobenius
from ..tensors.conversion import as_tensor, as_tensor_list
from .operators import HUGE_CORE, TIGHTEST, Matrix
from .propagator import Propagator

# Per stage after the first, its time and the weights of the earlier slopes (Dormand and Prince,
# 1980). The last stage is the new state, and its slope is the first of the next step.
_STAGES = [
    (1 / 5, [1 / 5]),
    (3 / 10, [3 / 40, 9 / 40]),
    (4 / 5, [44 / 45, -56 / 15, 32 / 9]),
    (8 / 9, [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729]),
    (1, [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656]),
    (1, [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84]),
]
_ERROR = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]

_LEAST_RTOL = 1e-12
# A step gets the share of the tolerance that it has of the time span, but at least this one. That
# lets it cross a jump in f.
_LEAST_SHARE = 1e-4
_ROUNDING = 1 / 3  # of a step's share, for each rounding
# The estimate is for order 4, and the step has order 5. So it may take this power of the share.
_SLACK = 0.75
_ROUNDOFF_ALLOWED = 10  # times rtol, for a bound on roundoff in exp(tL) that is seldom reached
_BLOW_UP = 1e20  # Growth by this factor ends a solve.
_SECONDS_PER_LINE = 0.5
_NEARLY = 0.999  # A step that covers this share of the way to a stop goes all the way.
_WINDOW = 30  # The pace of a solve is judged by this many tries.
_MANY_STEPS, _TOO_MANY_STEPS = 1e4, 1e6  # still to go, for a warning and for the end
_BLOWS_UP = "the solution blows up"


@dataclass(frozen=True)
class Trajectory:
    """The result of `solve_ivp`.

    Attributes
    ----------
    t : ndarray
        The times of `t_eval` that were reached. Without `t_eval`, the last time alone.
    y : list
        The state at each of those times: a `Tucker`, or a `TuckerArray` if the start was one.
    success : bool
        Whether the end was reached, with no sign that the tolerance was missed.
    message : str
        Why the solve ended, and what to try if it failed.
    nfev : int
        The number of calls of `f`.
    """

    t: Array
    y: list[Any] = field(repr=False)
    success: bool
    message: str
    nfev: int


def solve_ivp(
    f: Callable[[float, Any], Any] | None,
    t_span: Sequence[float],
    y0: Any,
    *,
    linear: Sequence[Matrix | None] | None = None,
    rtol: float = 1e-4,
    atol: float = 0.0,
    t_eval: ArrayLike | None = None,
    max_step: float = math.inf,
    max_rank: int | Sequence[int] | None = None,
    conserve: Any = None,
    progress: bool = False,
    rng: Any = None,
) -> Trajectory:
    """Solve ``y′ = L y + f(t, y)`` in Tucker form, with adaptive steps and ranks.

    The estimated errors of all steps and roundings add up to about ``atol + rtol·‖y‖``, in the
    Frobenius norm. As with any solver, an equation that magnifies small changes magnifies these.

    Parameters
    ----------
    f : callable or None
        Gets a time and a state, and returns a number or the same kind of state, which may be an
        unevaluated expression. It is treated explicitly, so it should not be stiff. None is zero.
    t_span : pair of float
        The first and the last time. The last may be the earlier one.
    y0 : Tucker, an expression, or TuckerArray
        The state at the first time, of any rank. The work is done in double precision.
    linear : sequence, optional
        Per axis of `y0` a square array or sparse matrix, or None. L is their Kronecker sum: it
        applies each along its axis, and adds the results. It is treated exactly, and may be stiff.
    rtol, atol : float
        The relative tolerance, from 1e-12 on, and the absolute one.
    t_eval : array_like, optional
        The times at which to keep the state, in order. The solve ends at the last.
    max_step : float
        A limit on the step, so that no short pulse in `f` is stepped over.
    max_rank, conserve, rng
        As in `round_sum`, for the rounding of every stage. So a moment in `conserve` stays constant
        to roundoff if L and `f` each keep it.
    progress : bool
        Print the time, the step and the ranks to standard error, about twice a second.

    Returns
    -------
    Trajectory

    Raises
    ------
    ValueError
        For bad input, and for a matrix in `linear` so stiff that roundoff rules `rtol` out.

    Warns
    -----
    UserWarning
        With the result's ``message``, if the solution blows up, the step collapses, or the ranks
        outgrow the memory. These end the solve. It goes on after a warning that `max_rank` has cost
        more than the tolerance, that the ranks are very high, or that very many steps remain.

    Examples
    --------
    >>> from tuckerlab import Tucker
    >>> a = np.eye(20, k=1) + np.eye(20, k=-1) - 2 * np.eye(20)
    >>> y0 = Tucker.outer([np.ones(20)] * 3)
    >>> r = solve_ivp(lambda t, y: y - y * y, (0, 1), y0, linear=[a, a, a], rng=0)
    >>> r.success, r.t, r.y[-1].shape
    (True, array([1.]), (20, 20, 20))
    """
    if f is not None and not callable(f):
        raise TypeError(f"f must be a function of (t, y), or None; not a {type(f).__name__}")
    if not _LEAST_RTOL <= checks.non_negative(rtol, "rtol") < 1:
        raise ValueError(f"rtol must lie between {_LEAST_RTOL:g} and 1, not {rtol}")
    if max_step != math.inf and checks.non_negative(max_step, "max_step") == 0:
        raise ValueError("max_step must be positive")
    start, stops = _check_times(t_span, t_eval)
    if isinstance(y0, list) and y0 and all(map(checks.is_tensor, y0)):
        raise TypeError("y0 is a list; give the unknowns of a system as TuckerArray([u, v])")
    y = y0 if isinstance(y0, TuckerArray) else as_tensor(y0, "y0")
    y = y * np.ones(1)  # in double precision
    options = {"rng": np.random.default_rng(checks.random_state(rng)), "max_rank": max_rank}
    options["conserve"] = None if conserve is None else as_tensor_list(conserve, "conserve")
    tolerances = float(rtol), checks.non_negative(atol, "atol")
    propagator = Propagator(linear, y.shape, stops[-1] - start, _ROUNDOFF_ALLOWED * rtol)
    solver = _Solver(f, propagator, tolerances, stops[-1] - start, options)

    kept: list[tuple[float, Any]] = []
    last, shown, failure = (start, y), -math.inf, ""
    try:
        for t, state in solver.states(start, y, stops, max_step):
            if progress and (t == stops[-1] or perf_counter() > shown + _SECONDS_PER_LINE):
                step, ranks = abs(t - last[0]), largest_ranks(state)
                say(f"t = {t:.6g}, step {step:.1e}, ranks {ranks}", sys.stderr)
                shown = perf_counter()
            last = t, state
            while len(kept) < len(stops) and stops[len(kept)] == t:
                kept.append(last)
    except TooLargeError as error:
        cause = str(error).partition(". ")[0]
        failure = f"the ranks outgrew the memory. {cause}. Raise rtol, or set max_rank"
    except _Failure as error:
        failure = str(error)
    if failure:
        failure = f"solve_ivp stopped at t = {last[0]:.6g}: {failure}"
        warn_caller(failure, UserWarning)
    message = failure or solver.warned.get("max_rank", "")
    kept = [last] if t_eval is None else kept
    times, states = np.array([t for t, _ in kept]), [state for _, state in kept]
    return Trajectory(times, states, not message, message or "reached the end", solver.calls)


def _check_times(t_span: Any, t_eval: Any) -> tuple[float, list[float]]:
    """Return the first time, and those at which a step has to end."""
    span = checks.numeric_array(t_span, "t_span")
    if span.shape != (2,) or span.dtype.kind == "c":
        raise ValueError(f"t_span must be the first and the last time, not {t_span!r}")
    stops = span[1:] if t_eval is None else checks.numeric_array(t_eval, "t_eval")
    is_list = stops.ndim == 1 and stops.size > 0 and stops.dtype.kind == "f"
    sign = 1 if span[1] >= span[0] else -1
    if not is_list or (sign * np.diff([span[0], *stops, span[1]]) < 0).any():
        raise ValueError(
            f"t_eval must list one or more times, in order from {span[0]} to {span[1]} at most"
        )
    return float(span[0]), stops.tolist()


def _norm_and_loss(y: Any) -> tuple[float, float]:
    """Return the norm of a rounded state, and the relative error of that rounding."""
    if not isinstance(y, TuckerArray):
        return y.norm(), y.info.error if y.core.any() else 0.0
    norm = frobenius(norms := y.cell_norms())
    return norm, frobenius(norms * y.errors) / max(norm, TINY)


def _weighted(weights: Sequence[float], slopes: Sequence[Any]) -> Any:
    return sum(weight * slope for weight, slope in zip(weights, slopes) if weight)


def _on_grid(length: float, per_octave: int) -> float:
    """Round a length of time down to a few values per power of two, whose exponentials recur."""
    return 2 ** (math.floor(per_octave * math.log2(length)) / per_octave) if length else 0.0


class _Failure(Exception):
    """Ends a solve, with the cause."""


class _Point(NamedTuple):
    """The end of a step."""

    t: float
    y: Any
    slope: Any  # f(t, y)
    norm: float
    lost: float  # the relative error of rounding y


class _Solver:
    """One solve: its steps, and what it has counted and said so far."""

    def __init__(
        self,
        f: Any,
        propagate: Propagator,
        tolerances: tuple[float, float],
        span: float,
        options: Any,
    ) -> None:
        self._f, self._propagate, self._options = f, propagate, options
        self._rtol, self._atol = tolerances
        self._span, self._sign = abs(span), math.copysign(1, span)
        self._margin = 1.0  # Rounding is this much tighter, since its errors will outlast y.
        self.calls = 0
        self.warned: dict[str, str] = {}

    def states(
        self, t: float, y0: Any, stops: list[float], max_step: float
    ) -> Iterator[tuple[float, Any]]:
        """Yield the time and the state: at the start, and after each step."""
        yield t, (y := self._round_state(y0, 0.0))
        if self._f is None:
            yield from self._exactly(t, y0, stops)
            return
        point = _Point(t, y, self._slope(t, y, 0.0), *_norm_and_loss(y))
        lost, self._margin = point.lost, self._find_margin(point, stops[-1], -math.inf)
        reach = point.norm + self._span * point.slope.norm()  # if f stayed as it is
        wanted = self._span * (max(point.norm / reach, _LEAST_SHARE) if point.norm else 1) / 10
        for stop in stops:
            recent: deque[tuple[float, float]] = deque(maxlen=2 * _WINDOW + 1)
            while point.t != stop:
                h, left = min(_on_grid(wanted, 4), max_step), abs(stop - point.t)
                t = stop if h > _NEARLY * left else point.t + self._sign * h
                why = "f is singular here, or the solution is nearly zero and needs an atol"
                try:
                    new, excess = self._try(point, t, stop)
                except TooLargeError:
                    raise
                except (ValueError, ArithmeticError) as error:  # Too long a step can overflow.
                    excess, why = math.inf, f"every try fails with {error!r}"
                factor = min(5, max(0.2, 0.9 * max(excess, TINY) ** -0.2))
                if excess > 1 or t != stop:  # A step that was cut short says little of the next.
                    wanted = factor * min(h, left)
                if excess <= 1:
                    growth = math.log(new.norm + TINY) - math.log(point.norm + TINY)
                    self._margin = self._find_margin(new, stops[-1], growth / min(h, left))
                    point, lost = new, lost + new.lost
                    self._check_state(t, reach, point.norm, lost)
                    yield t, point.y
                recent.append((point.t, point.norm))
                if wanted < EPS * max(self._span, abs(point.t)):
                    raise _Failure(f"the step has collapsed, since {why}")
                if wanted < max_step and len(recent) == recent.maxlen:
                    self._check_pace(recent, wanted, stop)

    def _exactly(self, t: float, y0: Any, stops: list[float]) -> Iterator[tuple[float, Any]]:
        """Without f, each state is one exponential away from the start."""
        for stop in dict.fromkeys(own for own in stops if own != t):
            try:
                with np.errstate(all="ignore"):
                    y = self._round_state(self._propagate(y0, stop - t), 1.0)
            except TooLargeError:
                raise
            except ValueError as error:
                raise _Failure(f"{_BLOWS_UP}; check the signs in linear") from error
            self._check_state(stop, y0.norm(), *_norm_and_loss(y))
            yield stop, y

    @np.errstate(all="ignore")
    def _try(self, old: _Point, t: float, stop: float) -> tuple[_Point, float]:
        """Take a step to the time t. Also return its error, over what it may have."""
        step = t - old.t
        share = max(abs(step) / self._span, _LEAST_SHARE)
        noise = _ROUNDING * share * self._tolerance(old.norm / self._margin) / abs(step)  # in f
        moved, slopes, stages, reached = old.y, [old.slope], [(old.y, old.slope)], 0.0
        for node, weights in _STAGES:
            moved, *slopes = (self._propagate(x, (node - reached) * step) for x in (moved, *slopes))
            y = self._round_state(moved + step * _weighted(weights, slopes), share)
            slopes.append(self._slope(t if node == 1 else old.t + node * step, y, noise))
            stages, reached = [*stages, (y, slopes[-1])], node
        new = _Point(t, y, slopes[-1], *_norm_and_loss(y))
        if old.norm == 0 and abs(step) < _LEAST_SHARE * self._rtol * self._span:
            return new, 0.0  # However short, a step away from zero may be wrong beside its result.
        estimate = self._round(step * _weighted(_ERROR, slopes), 0, 0, max_rank=None, conserve=None)
        try:
            error, norm = self._after_damping(estimate, stages, abs(step), abs(stop - t), noise)
        except ValueError:  # L does not damp them, but makes them overflow.
            error, norm = estimate.norm(), new.norm
        return new, error / max(share**_SLACK * self._tolerance(norm), new.lost * norm, TINY)

    def _after_damping(
        self, error: Any, stages: list[Any], h: float, left: float, noise: float
    ) -> tuple[float, float]:
        """Return the norms of a step's error and of its state, as they will count later.

        Where f drives stiff modes, a long step gets those wrong, but L soon wipes that error out.
        So it counts as it will be at the stop that is `left` away, or once f can have acted on it.
        """
        (other, other_slope), (y, slope) = stages[-2:]  # two states at the same time
        response = slope - other_slope
        if response.norm() <= TIGHTEST * slope.norm():  # f does not depend on the state.
            return self._propagate(error, self._sign * _on_grid(left, 1)).norm(), y.norm()
        for earlier, its_slope in stages[:2]:  # This estimates one over f's Lipschitz constant.
            if (change := (slope - its_slope).norm()) > 2 * noise:
                left = min(left, (y - earlier).norm() / change)

        def damped(x: Any) -> float:
            return float(self._propagate(x, self._sign * _on_grid(left, 1)).norm())

        # During the step, f has already passed a part of the error on to modes that last.
        passed_on = min(1, h * damped(response) / max((y - other).norm(), TINY))
        # It may also keep alive what L damps, so the state is damped alike.
        return max(damped(error), passed_on * error.norm()), damped(y)

    @np.errstate(all="ignore")
    def _find_margin(self, point: _Point, end: float, rate: float) -> float:
        """Return by what factor L's strongest mode will outgrow y, which grows at this `rate`.

        The lower of two forecasts counts: that the rate stays as it is, and that only L acts.
        """
        time = self._sign * _on_grid(abs(end - point.t), 1)
        margin = self._propagate.growth(time) - rate * abs(time) if time and point.norm else 0.0
        if margin > 0:
            with suppress(ValueError):
                shrinking = max(self._propagate(point.y, time).norm(), TINY) / point.norm
                margin = min(margin, self._propagate.growth(time) - math.log(shrinking))
        return float(np.clip(np.exp(margin), 1, 1 / EPS))

    def _tolerance(self, norm: float) -> float:
        return self._atol + self._rtol * norm

    def _round_state(self, y: Any, share: float) -> Any:
        tol = max(_ROUNDING * share * self._rtol / self._margin, TIGHTEST)
        return self._round(y, tol, _ROUNDING * share * self._atol)

    def _slope(self, t: float, y: Any, atol: float) -> Any:
        self.calls += 1
        slope, is_array = self._f(t, y), isinstance(y, TuckerArray)
        if not (isinstance(slope, Number) or checks.is_tensor(slope)):
            raise TypeError(
                "f must return a number, a tensor or an expression, or for a system a "
                f"TuckerArray([...]); it returned the type {type(slope).__name__}"
            )
        if isinstance(slope, Number) or (is_array and slope.shape == y.shape[1:]):
            slope = 0 * y + slope
        elif slope.shape != y.shape or isinstance(slope, TuckerArray) != is_array:
            raise ValueError(f"f must return the state's kind and shape. For {y}, it gave {slope}")
        if slope.dtype != in_double(slope.dtype):
            slope = slope * np.ones(1)
        return self._round(slope, TIGHTEST, atol, max_rank=None)

    def _round(self, y: Any, tol: float, atol: float, **changes: Any) -> Any:
        cells = len(y) if isinstance(y, TuckerArray) else 1
        with collect_warnings(RoundoffWarning):  # The sums of a solver are meant to cancel.
            z = y.round(tol, atol=max(atol / math.sqrt(cells), TINY), **self._options | changes)
        if math.prod(ranks := largest_ranks(z)) > HUGE_CORE:
            advice = "Raise rtol, or set max_rank"
            self._warn("ranks", f"the ranks have reached {ranks}, so steps are slow. {advice}")
        return z

    def _check_state(self, t: float, reach: float, norm: float, lost: float) -> None:
        """Check a norm against what the start could `reach`, and the relative errors `lost`."""
        if norm > _BLOW_UP * reach > 0:
            raise _Failure(f"{_BLOWS_UP}, to a norm of {norm:.1e}; check the signs in linear and f")
        if (limit := self._options["max_rank"]) is not None and lost * norm > self._tolerance(norm):
            what = f"by t = {t:.6g}, max_rank={limit} has cost up to {lost:.0e} of the norm"
            self._warn("max_rank", f"{what}, which is more than the tolerance. Raise either")

    def _check_pace(self, recent: Any, wanted: float, stop: float) -> None:
        """End or warn if the steps are far too short, and are not just crossing a jump in f."""
        (first, old_norm), (middle, _), (t, norm) = (recent[at] for at in (0, _WINDOW, -1))
        earlier, pace = abs(middle - first) / _WINDOW, abs(t - middle) / _WINDOW
        if pace > 2 * earlier or wanted > 10 * pace or abs(stop - t) <= _MANY_STEPS * pace:
            return
        if norm > 2 * old_norm > 0:
            why = f"{_BLOWS_UP}, to a norm of {norm:.1e}"
        elif pace > earlier / 2:
            why = "f is stiff or changes fast; move a stiff linear part into linear, or raise rtol"
        else:
            return
        if abs(stop - t) > _TOO_MANY_STEPS * pace:
            raise _Failure(f"the step has collapsed to {pace:.0e}, since {why}")
        self._warn("pace", f"at t = {t:.6g}, steps of {pace:.0e} will take long, since {why}")

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            self.warned[topic] = f"solve_ivp: {message}"
            warn_caller(self.warned[topic], UserWarning)
