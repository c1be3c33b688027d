"""One view's work: what to run next, and what has come of it."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Collection, Sequence

from tuckerlab.experiments.measure import Row

from .results import STOPPED, Case, Run, Trail
from .scheduling import QUEUE, Task
from .screen import Screen

# A run that is this near its end when a slider moves on still adds its point to the trail.
_GRACE_SECONDS = 0.15


class Runner:
    """Runs each method on the cases asked for, and then fills the gaps in the trail.

    `changed` is called whenever there is more to show.
    """

    def __init__(
        self, task: str, budget: float, case: Case, screen: Screen, changed: Callable[[], None]
    ) -> None:
        self._task, self._budget = task, budget
        self._screen, self._changed = screen, changed
        self.trail = Trail(case)
        self.methods: Sequence[str] = []
        self.planned: list[Run] = []
        self.current: Run | None = None
        self.is_stopped = self.is_sweep = False
        self._waiting: list[Run] = []
        self._earlier: dict[str, Run] = {}  # by method, what was shown before the last change
        self._loop: asyncio.Task[None] | None = None
        self._running: asyncio.Task[None] | None = None

    @property
    def is_busy(self) -> bool:
        """Whether work is running or waiting."""
        return bool(self.current or self._waiting)

    def visit(self, case: Case, methods: Sequence[str], axes: Collection[str]) -> None:
        """Run one case, which extends the trail if it differs from the last along one of `axes`."""
        self.trail = Trail(case) if self.is_sweep else self.trail.moved_to(case, axes)
        self.is_sweep = False
        self._start([case], methods)

    def sweep(self, case: Case, methods: Sequence[str], axis: str, values: Sequence[float]) -> None:
        """Run a case with each of the `values` along `axis`."""
        self.trail, self.is_sweep = Trail(case, axis), True
        self._start([case | {axis: value} for value in values], methods)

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
        self.methods, self.is_stopped = methods, False
        self.planned = [Run(case, method) for case in cases for method in methods]
        self._waiting = list(self.planned)
        if self._running is not None:
            asyncio.get_running_loop().call_later(_GRACE_SECONDS, self._running.cancel)
        if self._loop is None or self._loop.done():
            self._loop = self._screen.start(self._work())
        self._changed()

    async def _work(self) -> None:
        try:
            while run := self._next():
                self.current = run
                self._running = self._screen.start(self._run(run))
                self._changed()
                await asyncio.wait([self._running])
        except Exception:
            self.stop()  # or the page would wait for work that nobody takes up
            raise
        self.current = None
        self._changed()

    def _next(self) -> Run | None:
        if self._waiting:
            return self._waiting.pop(0)
        return None if self.is_stopped else self.trail.gap(self.methods)

    async def _run(self, run: Run) -> None:
        def receive(row: Row) -> None:
            run.add(row)
            self.trail.record(run)
            self._changed()

        task = Task(self._task, run.case | {"method": run.method}, self._budget)
        try:
            await QUEUE.run(task, receive)
        except Exception as error:  # the other methods may still succeed
            self._screen.report(error)
            run.add({"status": f"failed: {error}"})
        run.is_over = True
        self.trail.record(run)
