"""Which method a view runs next, and the results that it has collected.

A *case* is a set of values for the settings, and a *run* is one method on one case. A *trail*
holds the results of the cases that one slider has passed, which the plots show as curves.
"""

from __future__ import annotations

import asyncio
import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

from tuckerlab.experiments.measure import Row

from .events import Dispatcher
from .worker import QUEUE, Task

Case = dict[str, Any]  # the settings that a computation depends on

BASELINE = "lazy"
STOPPED = "stopped"
# A drag can pass more values than the baseline has time for, so only this many are completed.
_POINTS_TO_FILL = 8
# A method that has spent this long on those points starts no more, unless the user asks for them.
_FILL_SECONDS = 1.5

# A run that is this near its end when a slider moves on still adds its point to the trail.
_GRACE_SECONDS = 0.15


@dataclass(eq=False)
class Run:
    """One method on one case. `values` is its result, and `steps` its iterations or frames."""

    case: Case
    method: str
    values: Row = field(default_factory=dict)
    steps: list[Row] = field(default_factory=list)
    is_over: bool = False

    def add(self, row: Row) -> None:
        """Take in a row from the worker. A failure that follows the result is ignored."""
        if "step" in row:
            self.steps.append(row["step"])
        elif "status" not in row or "status" not in self.values:
            self.values |= row

    @property
    def has_content(self) -> bool:
        """Whether anything has arrived."""
        return bool(self.values or self.steps)

    @property
    def has_outcome(self) -> bool:
        """Whether it has a result, or a reason why there can be none."""
        return bool(self.values.get("status", STOPPED) != STOPPED)

    @property
    def is_ok(self) -> bool:
        """Whether it has a result."""
        return self.values.get("status") == "ok"

    def row(self) -> Row:
        """Return the case, the method, and the numbers and words of the result."""
        return self.case | {"method": self.method} | scalars(self.values)


def scalars(row: Row) -> Row:
    """Return the numbers and strings of a row, without its arrays and other objects."""
    return {key: value for key, value in row.items() if isinstance(value, str | int | float)}


def add_speed_ups(rows: Sequence[Row], settings: Collection[str]) -> list[Row]:
    """Add ``speed_up`` to each timed row that has a timed baseline at the same `settings`."""

    def case(row: Row) -> tuple[Any, ...]:
        return tuple(row[name] for name in settings)

    timed = [row for row in rows if row.get("status") == "ok"]
    baselines = {case(row): row["seconds"] for row in timed if row["method"] == BASELINE}
    return [
        row | {"speed_up": baselines[case(row)] / row["seconds"]}
        if row.get("status") == "ok" and case(row) in baselines
        else row
        for row in rows
    ]


class Trail:
    """Results of cases that differ in one setting only, the `axis`."""

    def __init__(self, case: Case, axis: str | None = None) -> None:
        self.case, self.axis = case, axis
        self._visited = {self._position(case)}
        self._rows: dict[tuple[Any, str], Row] = {}  # by the value on the axis, and the method
        self._complete: set[tuple[Any, str]] = set()

    def move_to(self, case: Case, axes: Collection[str]) -> Trail:
        """Return this trail if `case` continues it, or else a new one.

        If one other setting among `axes` has changed, the new trail follows that setting, and
        keeps the results of the previous case as its first point.
        """
        changed = [name for name in case if case[name] != self.case[name]]
        if changed in ([], [self.axis]):
            self.case = case
            self._visited.add(self._position(case))
            return self
        if len(changed) > 1 or changed[0] not in axes:
            return Trail(case)
        trail = Trail(self.case, changed[0])
        for (value, method), row in self._rows.items():
            if value == self._position(self.case):
                trail._keep(row, (value, method) in self._complete)
        return trail.move_to(case, axes)

    def record(self, run: Run) -> None:
        """Keep what a run has found so far, if its case lies on this trail."""
        is_on_trail = all(run.case[k] == v for k, v in self.case.items() if k != self.axis)
        if is_on_trail and run.has_outcome:
            self._keep(run.row(), run.is_over)

    def rows(self, methods: Collection[str]) -> list[Row]:
        """Return the results of these methods along the axis, with their speed-ups."""
        keys = sorted((key for key in self._rows if key[1] in methods), key=lambda key: key[0])
        return add_speed_ups([self._rows[key] for key in keys], self.case)

    def find_gap(self, methods: Sequence[str]) -> Run | None:
        """Return a run that is missing from the trail, at one of a few evenly spaced values.

        Each method's curve is completed before the next, so a slow method delays no faster one.
        """
        values = sorted(self._visited)
        if len(values) > _POINTS_TO_FILL:
            stride = (len(values) - 1) / (_POINTS_TO_FILL - 1)
            values = [values[round(at * stride)] for at in range(_POINTS_TO_FILL)]
        for method, value in itertools.product(methods, values):
            if self.axis and (value, method) not in self._complete:
                return Run(self.case | {self.axis: value}, method)
        return None

    def _position(self, case: Case) -> Any:
        return case[self.axis] if self.axis else 0

    def _keep(self, row: Row, is_complete: bool) -> None:
        key = (self._position(row), row["method"])
        self._rows[key] = row
        if is_complete:
            self._complete.add(key)
        else:
            self._complete.discard(key)


class Runner:
    """Runs each method on the cases asked for, and then fills the gaps in the trail.

    `changed` is called whenever there is more to show.
    """

    def __init__(
        self,
        task: str,
        budget: float,
        case: Case,
        dispatcher: Dispatcher,
        changed: Callable[[], None],
    ) -> None:
        self._task, self._budget = task, budget
        self._dispatcher, self._changed = dispatcher, changed
        self.trail = Trail(case)
        self.methods: Sequence[str] = []
        self.cases: Sequence[Case] = [case]
        self.planned: list[Run] = []
        self.current: Run | None = None
        self.is_stopped = self.is_sweep = False
        self._waiting: list[Run] = []
        self._earlier: dict[str, Run] = {}  # each method's last result from earlier settings
        self._fill_seconds: dict[str, float] = {}  # the time that each method has left for gaps
        self._loop: asyncio.Task[None] | None = None
        self._running: asyncio.Task[None] | None = None

    @property
    def is_busy(self) -> bool:
        """Whether work is running or waiting."""
        return bool(self.current or self._waiting)

    @property
    def can_fill(self) -> bool:
        """Whether the present case is done, and the trail has gaps that nothing is filling."""
        is_done = not self.is_busy and all(run.is_over for run in self.planned)
        return is_done and not self.is_sweep and self.trail.find_gap(self.methods) is not None

    @property
    def newest_case(self) -> Case:
        """The last case that has anything to show. Only a sweep has more than one."""
        return next((run.case for run in self.planned[::-1] if run.has_content), self.cases[0])

    def is_earlier(self, run: Run) -> bool:
        """Return whether a run is from earlier settings, or from an earlier value of the sweep."""
        return run not in self.planned or run.case != self.newest_case

    def visit(self, case: Case, methods: Sequence[str], axes: Collection[str]) -> None:
        """Run one case, which extends the trail if it differs from the last along one of `axes`."""
        self.trail = Trail(case) if self.is_sweep else self.trail.move_to(case, axes)
        self.is_sweep = False
        self._start([case], methods)

    def sweep(self, case: Case, methods: Sequence[str], axis: str, values: Sequence[float]) -> None:
        """Run a case with each of the `values` along `axis`."""
        cases = [case | {axis: value} for value in values]
        self.trail, self.is_sweep = Trail(cases[0], axis), True
        self._start(cases, methods)

    def fill_trail(self) -> None:
        """Run the points that the trail lacks, however long they take."""
        self._resume(math.inf)

    def clear_trail(self) -> None:
        """Keep only the results of the present case."""
        self.trail = Trail(self.trail.case)
        for run in self.planned:
            self.trail.record(run)
        self._changed()

    def stop(self) -> None:
        """End the work, and keep what has arrived."""
        self.is_stopped = self.is_stopped or self.is_busy
        if self.current is not None and self._running is not None:
            self.current.add({"status": STOPPED})
            self._running.cancel()
        self.current, self._waiting = None, []
        self._changed()

    def latest(self) -> dict[str, Run]:
        """Return each method's newest run with anything to show, even one of earlier settings."""
        runs = self._earlier | {run.method: run for run in self.planned if run.has_content}
        return {method: runs[method] for method in self.methods if method in runs}

    def _start(self, cases: Sequence[Case], methods: Sequence[str]) -> None:
        self._earlier |= {run.method: run for run in self.planned if run.has_outcome}
        self.cases, self.methods = cases, methods
        self.planned = [Run(case, method) for case in cases for method in methods]
        self._waiting = list(self.planned)
        if self._running is not None:
            asyncio.get_running_loop().call_later(_GRACE_SECONDS, self._running.cancel)
        self._resume(_FILL_SECONDS)

    def _resume(self, fill_seconds: float) -> None:
        self.is_stopped, self._fill_seconds = False, dict.fromkeys(self.methods, fill_seconds)
        if self._loop is None or self._loop.done():
            self._loop = self._dispatcher.start(self._work())
        self._changed()

    async def _work(self) -> None:
        try:
            while run := self._next():
                self.current, start = run, monotonic()
                # A new setting replaces both the plan and the times left while this run ends.
                left = {} if run in self.planned else self._fill_seconds
                self._running = self._dispatcher.start(self._run(run))
                self._changed()
                await asyncio.wait([self._running])
                if left:
                    left[run.method] -= monotonic() - start
        except Exception:
            self.stop()  # Otherwise the page would wait for runs that never start.
            raise
        self.current = None
        self._changed()

    def _next(self) -> Run | None:
        if self._waiting:
            return self._waiting.pop(0)
        with_time = [method for method, left in self._fill_seconds.items() if left > 0]
        return None if self.is_stopped else self.trail.find_gap(with_time)

    async def _run(self, run: Run) -> None:
        def receive(row: Row) -> None:
            run.add(row)
            self.trail.record(run)
            self._changed()

        task = Task(self._task, run.case | {"method": run.method}, self._budget)
        try:
            await QUEUE.run(task, receive)
        except Exception as error:  # the other methods may still succeed
            self._dispatcher.report(error)
            run.add({"status": f"failed: {error}"})
        run.is_over = True
        self.trail.record(run)
