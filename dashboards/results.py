"""What a view has measured: runs, and the trail that they leave along one control."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from tuckerlab.experiments.measure import Row

Case = dict[str, Any]  # the settings that a computation depends on

BASELINE = "lazy"
STOPPED = "stopped"
_POINTS_TO_FILL = 8  # of a trail; a drag can pass far more than the baseline has time for


@dataclass(eq=False)
class Run:
    """One method on one case. `values` is its result, and `steps` its iterations or frames."""

    case: Case
    method: str
    values: Row = field(default_factory=dict)
    steps: list[Row] = field(default_factory=list)
    is_over: bool = False

    def add(self, row: Row) -> None:
        """Take in a row from the worker. Trouble after the result does not replace it."""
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
        return self.case | {"method": self.method} | plain(self.values)


def plain(row: Row) -> Row:
    """Return what fits in the cells of a table."""
    return {key: value for key, value in row.items() if isinstance(value, str | int | float)}


def with_speed_ups(rows: Sequence[Row], settings: Collection[str]) -> list[Row]:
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
        self._visited = {self._place(case)}
        self._rows: dict[tuple[Any, str], Row] = {}  # by the value on the axis, and the method
        self._complete: set[tuple[Any, str]] = set()

    def moved_to(self, case: Case, axes: Collection[str]) -> Trail:
        """Return this trail if `case` continues it, or else a new one.

        A step along another of the `axes` starts from the last case, so it has two points.
        """
        changed = [name for name in case if case[name] != self.case[name]]
        if changed in ([], [self.axis]):
            self.case = case
            self._visited.add(self._place(case))
            return self
        if len(changed) > 1 or changed[0] not in axes:
            return Trail(case)
        trail = Trail(self.case, changed[0])
        for (value, method), row in self._rows.items():
            if value == self._place(self.case):
                trail._keep(row, (value, method) in self._complete)
        return trail.moved_to(case, axes)

    def record(self, run: Run) -> None:
        """Keep what a run has found so far, if its case lies on this trail."""
        is_on_trail = all(run.case[k] == v for k, v in self.case.items() if k != self.axis)
        if is_on_trail and run.has_outcome:
            self._keep(run.row(), run.is_over)

    def rows(self, methods: Collection[str]) -> list[Row]:
        """Return the results of these methods along the axis, with their speed-ups."""
        keys = sorted((key for key in self._rows if key[1] in methods), key=lambda key: key[0])
        return with_speed_ups([self._rows[key] for key in keys], self.case)

    def gap(self, methods: Sequence[str]) -> Run | None:
        """Return a run that a drag has cut short, at one of a few evenly picked points."""
        values = sorted(self._visited)
        if len(values) > _POINTS_TO_FILL:
            stride = (len(values) - 1) / (_POINTS_TO_FILL - 1)
            values = [values[round(at * stride)] for at in range(_POINTS_TO_FILL)]
        for value, method in itertools.product(values, methods):
            if self.axis and (value, method) not in self._complete:
                return Run(self.case | {self.axis: value}, method)
        return None

    def _place(self, case: Case) -> Any:
        return case[self.axis] if self.axis else 0

    def _keep(self, row: Row, is_complete: bool) -> None:
        key = (self._place(row), row["method"])
        self._rows[key] = row
        if is_complete:
            self._complete.add(key)
        else:
            self._complete.discard(key)
