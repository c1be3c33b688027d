"""A view that computes: its status, its table, its plots, and the code that repeats it."""

from __future__ import annotations

import html
import io
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, ClassVar

import pandas as pd
import panel as pn

from tuckerlab.experiments.measure import Row

from . import notes
from .charts import Drawing
from .drawings import CROSS, SPEED_UP, Along, Quantity, by_method, curves
from .looks import box, styled, text_pane
from .presets import PRESETS, comparison
from .results import BASELINE, Case, plain, with_speed_ups
from .runner import Runner
from .screen import Screen
from .table import Columns, table_html
from .view import View

# The browser shares the machine with what is being timed, so it is not asked to draw more often.
_TEXT_SECONDS, _CHART_SECONDS = 0.12, 0.45


class LiveView(View):
    """A subclass names its task, and says how to show the results."""

    task: ClassVar[str]  # a function of `tasks`
    problem: ClassVar[str]  # the control whose choices include the paper's figures
    budget: ClassVar[float]  # the seconds that one method may take
    columns: ClassVar[Columns]
    not_computed: ClassVar[Collection[str]]  # the settings that no task takes
    only_redraw: ClassVar[Collection[str]] = ()  # those of them that need no new run
    more_legend: ClassVar[str] = ""
    more_glossary: ClassVar[str] = ""

    def make_charts(self) -> list[Any]:
        """Return a `Chart` or a `Map` for each plot."""
        raise NotImplementedError

    def drawings(self) -> list[Any]:
        """Return what each of them shows, or None to leave it as it is."""
        raise NotImplementedError

    def about(self) -> str:
        """Return a few sentences of HTML on the problem at hand."""
        raise NotImplementedError

    def snippet(self) -> str:
        """Return Python code that repeats the run."""
        raise NotImplementedError

    def ignored(self) -> Collection[str]:
        """Return the controls that have no effect at the present settings."""
        return ()

    def __init__(
        self, values: Mapping[str, Any], screen: Screen, moved: Callable[[str], None]
    ) -> None:
        super().__init__(values, screen, moved)
        self.runner = Runner(self.task, self.budget, self.case, screen, self._progressed)
        self._charts = self.make_charts()
        self._has_first_row = self._has_fast_plots = False
        self._about, self._table = text_pane("about"), text_pane("results")
        self._legend, self._code = text_pane("legend"), text_pane("snippet")
        self._clear = self._button("Clear trail", self.runner.clear_trail)
        download = pn.widgets.FileDownload(
            callback=self._download,
            filename="tuckerlab.csv",
            label="Download CSV",
            **styled("action"),
        )
        buttons = [self._button("Stop", self.runner.stop), self._button("Run again", self.start)]
        buttons.append(self._button("Defaults", self.reset))
        figures = [pn.pane.Bokeh(chart.figure, margin=0) for chart in self._charts]
        self.main = box(
            "main",
            box("bar", self.status, *buttons, self._clear, download),
            self._about,
            self._table,
            self._legend,
            box("charts", *figures),
            text_pane(
                "glossary", notes.glossary(self.widgets["methods"].options, self.more_glossary)
            ),
            self._code,
        )

    @property
    def case(self) -> Case:
        """The settings that the task takes."""
        return {k: v for k, v in self.settings.items() if k not in self.not_computed}

    def plan(self) -> None:
        """Hand the runner its work."""
        sliders = [control.name for control in self.controls if control.is_number]
        self.runner.visit(self.case, self.settings["methods"], sliders)

    def start(self) -> None:
        self._has_first_row = self._has_fast_plots = False
        self.plan()

    def cancel(self) -> None:
        self.runner.stop()

    def control_changed(self, name: str) -> None:
        preset = PRESETS.get(self.settings[self.problem])
        if name == self.problem and preset is not None:
            self.set_all(self.settings | preset.sizes)
        if name in self.only_redraw:
            self.screen.show(self._show_charts)
        else:
            self.start()

    def completed(self, row: Row) -> Row:
        """Return a row of results with the columns that follow from it."""
        return row

    def rows(self) -> list[Row]:
        """Return the newest row of each method that has one; that may be from earlier settings."""
        rows = []
        for run in self.runner.latest().values():
            progress = plain(run.steps[-1]) if run.steps else {}
            progress.pop("seconds", None)  # the time of a part must not stand beside whole ones
            state = {"is_earlier": run not in self.runner.planned}
            state["is_running"] = run is self.runner.current
            rows.append(progress | run.row() | state)
        return list(map(self.completed, with_speed_ups(rows, self.case)))

    def steps(self) -> list[Row]:
        """Return the iterations or frames of the same runs."""
        return [
            {"method": run.method, "is_earlier": run not in self.runner.planned} | step
            for run in self.runner.latest().values()
            for step in run.steps
        ]

    @property
    def along(self) -> Along | None:
        """The control that the trail or the sweep follows, if any."""
        control = next((c for c in self.controls if c.name == self.runner.trail.axis), None)
        if control is None:
            return None
        current = None if self.runner.is_sweep else self.settings[control.name]
        return Along(control.name, control.label, isinstance(control.default, float), current)

    def compare(self, quantity: Quantity, dotted: str = "") -> Drawing:
        """Return curves along the trail if there is one, or else a bar per method."""
        methods = self.runner.methods
        if self.along is None:
            return by_method(self.rows(), methods, quantity)
        rows = list(map(self.completed, self.runner.trail.rows(methods)))
        return curves(rows, self.along, quantity, dotted)

    def speed_ups(self) -> Drawing:
        """Return the gains over the baseline, or say why there are none."""
        drawing = self.compare(SPEED_UP)
        if all(point.marker == CROSS for point in drawing.points):
            drawing.title = f"Speed-up: {BASELINE} has no time"
        return drawing

    def _progressed(self) -> None:
        """Show the first row at once, and the plots before the baseline starts and at the end."""
        runner, current = self.runner, self.runner.current
        is_first = not self._has_first_row and any(run.has_content for run in runner.planned)
        self._has_first_row |= is_first
        is_at_baseline = current is not None and current.method == BASELINE and self._has_first_row
        is_time_to_draw = not runner.is_busy or (is_at_baseline and not self._has_fast_plots)
        self._has_fast_plots |= is_time_to_draw
        if is_time_to_draw:
            self.screen.show(self._show_charts)
        else:
            self.screen.show_within(_CHART_SECONDS, self._show_charts)
        if is_first or is_time_to_draw:
            self.screen.show(self._show_text)
        else:
            self.screen.show_within(_TEXT_SECONDS, self._show_text)

    def _show_charts(self) -> None:
        for chart, drawing in zip(self._charts, self.drawings(), strict=True):
            if drawing is not None:
                chart.show(drawing)

    def _show_text(self) -> None:
        runner = self.runner
        in_effect = {k: v for k, v in self.settings.items() if k not in self.ignored()}
        for name, widget in self.widgets.items():
            widget.disabled = name not in in_effect
        self._clear.disabled = runner.is_sweep or runner.trail.axis is None
        found = {row["method"]: row for row in self.rows()}
        rows = [found.get(method) or self._placeholder(method) for method in runner.methods]
        labels = ["method", *([str(runner.trail.axis)] if runner.is_sweep else [])]
        self._table.object = table_html(rows, labels, self.columns)
        sizes = comparison(self.settings[self.problem], in_effect)
        self._about.object = f"{self.about()} {sizes}"
        self._legend.object = notes.legend(runner.methods, self.more_legend)
        code = html.escape(self.snippet())
        self._code.object = f"<b>Repeat this run in Python</b><pre>{code}</pre>"
        self.status.object = notes.status(runner)

    def _placeholder(self, method: str) -> Row:
        current = self.runner.current
        if current is not None and current.method == method:
            return {"method": method, "status": "running"}
        return {"method": method, "status": "waiting" if self.runner.is_busy else "not run"}

    def _button(self, label: str, action: Callable[[], None]) -> Any:
        button = pn.widgets.Button(name=label, **styled("action"))
        button.on_click(lambda _: self.screen.handle(action))
        return button

    def _download(self) -> io.StringIO:
        try:
            return io.StringIO(self._csv())
        except Exception as error:
            self.screen.handle(partial(self.screen.report, error))
            raise  # so that no file is sent

    def _csv(self) -> str:
        runner = self.runner
        steps = [
            run.case | {"method": run.method} | plain(step)
            for run in runner.planned
            for step in run.steps
        ]
        table = pd.DataFrame([*steps, *runner.trail.rows(runner.methods)])
        return table.to_csv(index=False)
