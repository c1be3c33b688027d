"""What the views share. A view is one of the pages that the header's buttons choose from.

`View` keeps the settings and their widgets. `LiveView` also runs the methods, and shows their
status, table and plots, with the code that repeats the run.
"""

from __future__ import annotations

import html
import io
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import pandas as pd
import panel as pn

from tuckerlab.experiments.measure import Row
from tuckerlab.experiments.summaries import ratio, seconds
from tuckerlab.plots.display import GLYPHS, legend_entry
from tuckerlab.plots.panels import STYLES

from .charts import CROSS, SPEED_UP, Abscissa, Drawing, Quantity, draw_bars, draw_curves
from .controls import (
    PRESETS,
    Control,
    container,
    css_options,
    describe_sizes,
    text_pane,
    while_connected,
)
from .events import Dispatcher
from .runs import BASELINE, STOPPED, Case, Run, Runner, add_speed_ups, scalars
from .worker import QUEUE

# The seconds between updates. More frequent drawing in the browser would disturb the timings.
_TEXT_SECONDS, _CHART_SECONDS = 0.12, 0.45

_MEANINGS = {
    "krp": "The paper's Khatri-Rao sketch. It guesses the rank, and does not check its error.",
    "kron": "The paper's Kronecker sketch. It guesses the rank as krp does.",
    "lazy": "Our implementation of the paper's baseline: add all terms, then round once.",
    "literal": "A variant of lazy, which also forms the dense block core of the sum.",
    "eager": "Rounds after every addition.",
    "adaptive": "Our Khatri-Rao sketch, which grows until random probes confirm the tolerance.",
    "direct": "Our deterministic method. It is lazy with a QR that stops at the numerical rank.",
    "auto": "The library's default, which picks direct or adaptive.",
}
_COMPILED = "On small sums, auto and direct owe part of their gain to compiled code."
_TRAIL = (
    "<b>Trail</b>: While you move one slider, the plots keep the points that you have visited. "
    "Large markers show the present setting. After a drag, a slow method skips some of those "
    "points, and <i>Fill trail</i> computes them."
)
_LOADING = "Loading the library. After an install, compiling it takes up to a minute…"

MET, MISSED, TOO_CLOSE = "met", "missed", "too close to call"

# Maps each heading of the table to a function that writes its cell from a row of results.
# If the function raises a KeyError, the value has not arrived, and the cell stays empty.
Columns = Mapping[str, Callable[[Row], str]]

TIMES: Columns = {
    "time": lambda row: seconds(row["seconds"]) if "status" in row else "running",
    "speed-up": lambda row: ratio(row["speed_up"]) + " (missed)" * (row.get("verdict") == MISSED),
}


class View:
    """A sidebar of controls beside a main area. A subclass sets `controls` and `main`."""

    controls: ClassVar[Sequence[Control]]
    main: Any

    def __init__(
        self, values: Mapping[str, Any], dispatcher: Dispatcher, on_change: Callable[[], None]
    ) -> None:
        """Take the settings in `values`, and the defaults for the rest.

        `on_change` is called whenever the user changes one.
        """
        self.dispatcher, self._on_change = dispatcher, on_change
        self.settings = self._complete(values)
        self.widgets: dict[str, Any] = {}
        parts = []
        for control in self.controls:
            changed = partial(self._widget_changed, control)
            widget = control.make_widget(self.settings[control.name], changed)
            self.widgets[control.name] = widget
            parts += control.add_help(widget)
        self.sidebar = container("sidebar", *parts)
        self.status = text_pane("status", while_connected("Starting…"))

    def start(self) -> None:
        """Show the present settings."""
        raise NotImplementedError

    def cancel(self) -> None:
        """End all work, since the view is no longer shown."""

    def take_over(self, earlier: Self) -> None:
        """Keep the results of the view that the user left."""

    def control_changed(self, name: str) -> None:
        """React to the user's change of one setting."""
        self.start()

    def set_all(self, values: Mapping[str, Any]) -> None:
        """Change the settings to `values` and the defaults, and have the widgets follow."""
        self.settings = self._complete(values)
        self.dispatcher.update(self._show_settings)

    def reset(self) -> None:
        """Go back to the defaults."""
        self.set_all({})
        self.start()
        self._on_change()

    def _complete(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {c.name: values.get(c.name, c.default) for c in self.controls}

    def _show_settings(self) -> None:
        for control in self.controls:
            self.widgets[control.name].value = control.to_widget(self.settings[control.name])

    def _widget_changed(self, control: Control, held: Any) -> None:
        self.dispatcher.handle(partial(self._change_setting, control, held))

    def _change_setting(self, control: Control, held: Any) -> None:
        if held != control.to_widget(self.settings[control.name]):
            self.settings[control.name] = control.from_widget(held)
            self.control_changed(control.name)
            self._on_change()


class LiveView(View):
    """A view that computes. A subclass names its task, and says how to show the results."""

    task: ClassVar[str]  # the name of a function in tasks.py
    preset_control: ClassVar[str]  # the menu whose choices include the paper's figures
    budget: ClassVar[float]  # the seconds that one method may take
    columns: ClassVar[Columns]
    not_in_case: ClassVar[Collection[str]]  # the settings that are not passed to the task
    only_redraw: ClassVar[Collection[str]] = ()  # the settings whose change needs no new run
    sweeps: ClassVar[Mapping[str, Sequence[float]]] = {}  # the values of each slider's sweep
    more_legend: ClassVar[str] = ""
    more_glossary: ClassVar[str] = ""

    def make_charts(self) -> list[Any]:
        """Return a `Chart` or a `Heatmap` for each plot."""
        raise NotImplementedError

    def drawings(self) -> list[Any]:
        """Return a `Drawing` or a `Picture` for each plot, or None for a picture that is empty."""
        raise NotImplementedError

    def about(self) -> str:
        """Return a few sentences of HTML on the problem at hand."""
        raise NotImplementedError

    def snippet(self) -> str:
        """Return Python code that repeats the run."""
        raise NotImplementedError

    def unused_controls(self) -> Collection[str]:
        """Return the controls that have no effect at the present settings."""
        return ()

    def __init__(
        self, values: Mapping[str, Any], dispatcher: Dispatcher, on_change: Callable[[], None]
    ) -> None:
        super().__init__(values, dispatcher, on_change)
        self.runner = Runner(self.task, self.budget, self.case, dispatcher, self._show_progress)
        self._charts = self.make_charts()
        self._has_first_row = self._has_drawn_plots = False
        self._about, self._table = text_pane("about"), text_pane("results")
        self._legend, self._code = text_pane("legend"), text_pane("snippet")
        self._fill = self._button("Fill trail", self.runner.fill_trail)
        self._clear = self._button("Clear trail", self.runner.clear_trail)
        self._download = pn.widgets.FileDownload(
            callback=self._csv_file,
            disabled=True,
            filename="tuckerlab.csv",
            label="Download CSV",
            **css_options("action"),
        )
        buttons = [self._button("Stop", self.runner.stop), self._button("Run again", self.start)]
        buttons.append(self._button("Defaults", self.reset))
        figures = [pn.pane.Bokeh(chart.figure, margin=0) for chart in self._charts]
        self.main = container(
            "main",
            container("bar", self.status, *buttons, self._fill, self._clear, self._download),
            self._about,
            self._table,
            self._legend,
            container("charts", *figures),
            text_pane(
                "glossary", _glossary_html(self.widgets["methods"].options, self.more_glossary)
            ),
            self._code,
        )

    @property
    def case(self) -> Case:
        """The settings that the task takes."""
        return {k: v for k, v in self.settings.items() if k not in self.not_in_case}

    @property
    def sweep(self) -> str | None:
        """The slider that runs through a range of values, if any."""
        return self.settings["sweep"] if self.settings.get("sweep") in self.sweeps else None

    @property
    def printed_label(self) -> str:
        """The code with which the snippet's ``print`` says whose result follows."""
        return f"f'{self.sweep} = {{{self.sweep}}}:', method" if self.sweep else "method"

    def plan(self) -> None:
        """Tell the runner which cases to run."""
        methods = self.settings["methods"]
        if self.sweep:
            self.runner.sweep(self.case, methods, self.sweep, self.sweeps[self.sweep])
        else:
            sliders = [control.name for control in self.controls if control.is_number]
            self.runner.visit(self.case, methods, sliders)

    def start(self) -> None:
        self._has_first_row = self._has_drawn_plots = False
        self.plan()

    def cancel(self) -> None:
        self.runner.stop()

    def take_over(self, earlier: Self) -> None:
        if not earlier.runner.is_sweep:
            self.runner.trail = earlier.runner.trail

    def control_changed(self, name: str) -> None:
        preset = PRESETS.get(self.settings[self.preset_control])
        if name == self.preset_control and preset is not None:
            self.set_all(self.settings | preset.sizes)
        if name in self.only_redraw:
            self.dispatcher.update(self._show_charts)
        else:
            self.start()

    def derive_columns(self, row: Row) -> Row:
        """Return a row of results with any further columns that are computed from it."""
        return row

    def rows(self) -> list[Row]:
        """Return the newest row of each method that has one; that may be from earlier settings."""
        rows = []
        for run in self.runner.latest().values():
            progress = scalars(run.steps[-1]) if run.steps else {}
            progress.pop("seconds", None)  # One step's time would be mistaken for the run's.
            state = {"is_earlier": run not in self.runner.planned}
            state["is_running"] = run is self.runner.current
            rows.append(progress | run.row() | state | {"elsewhere": self._misses_elsewhere(run)})
        return list(map(self.derive_columns, add_speed_ups(rows, self.case)))

    def trail_rows(self) -> list[Row]:
        """Return the results along the trail or sweep, or else those of the present settings."""
        return list(map(self.derive_columns, self.runner.trail.rows(self.runner.methods)))

    def _misses_elsewhere(self, shown: Run) -> str:
        """Name a sweep's other values at which a method is not known to have met the tolerance."""
        places: dict[str, list[str]] = {MISSED: [], TOO_CLOSE: []}
        for row in self.trail_rows() if self.sweep else []:
            is_other = row[str(self.sweep)] != shown.case[str(self.sweep)]
            if is_other and row["method"] == shown.method and row.get("verdict") in places:
                places[row["verdict"]].append(f"{row[str(self.sweep)]:g}")
        return "".join(
            f"; {word} at {self.sweep} = {', '.join(values)}"
            for word, values in places.items()
            if values
        )

    def steps(self) -> list[Row]:
        """Return the iterations or frames of each method's newest run."""
        return [
            {"method": run.method, "is_earlier": self.runner.is_earlier(run)} | step
            for run in self.runner.latest().values()
            for step in run.steps
        ]

    @property
    def abscissa(self) -> Abscissa | None:
        """The horizontal axis of the curves: the control that a trail or sweep follows, if any."""
        control = next((c for c in self.controls if c.name == self.runner.trail.axis), None)
        if control is None:
            return None
        current = None if self.runner.is_sweep else self.settings[control.name]
        return Abscissa(control.name, control.label, isinstance(control.default, float), current)

    def draw_comparison(self, quantity: Quantity, dotted: str = "") -> Drawing:
        """Return curves along the trail if there is one, or else a bar per method."""
        methods = self.runner.methods
        if self.abscissa is None:
            return draw_bars(self.rows(), methods, quantity)
        return draw_curves(self.trail_rows(), self.abscissa, quantity, dotted)

    def draw_speed_ups(self) -> Drawing:
        """Return the gains over the baseline, or say why there are none."""
        drawing = self.draw_comparison(SPEED_UP)
        if all(point.marker == CROSS for point in drawing.points):
            drawing.title = f"Speed-up: {BASELINE} has no time"
        return drawing

    def _show_progress(self) -> None:
        """Update the page after news from the runner, at a limited rate.

        Three moments do not wait: the first result, the start of the slow baseline, and the end.
        """
        runner, current = self.runner, self.runner.current
        is_first = not self._has_first_row and any(run.has_content for run in runner.planned)
        self._has_first_row |= is_first
        is_at_baseline = current is not None and current.method == BASELINE and self._has_first_row
        is_time_to_draw = not runner.is_busy or (is_at_baseline and not self._has_drawn_plots)
        self._has_drawn_plots |= is_time_to_draw
        if is_time_to_draw:
            self.dispatcher.update(self._show_charts)
        else:
            self.dispatcher.update_within(_CHART_SECONDS, self._show_charts)
        if is_first or is_time_to_draw:
            self.dispatcher.update(self._show_text)
        else:
            self.dispatcher.update_within(_TEXT_SECONDS, self._show_text)

    def _show_charts(self) -> None:
        for chart, drawing in zip(self._charts, self.drawings(), strict=True):
            chart.show(drawing)

    def _show_text(self) -> None:
        runner = self.runner
        for name, widget in self.widgets.items():
            widget.disabled = name == self.sweep or name in self.unused_controls()
        self._download.disabled = not (self.trail_rows() or any(r.steps for r in runner.planned))
        self._fill.disabled = not runner.can_fill
        self._clear.disabled = runner.is_sweep or runner.trail.axis is None
        found = {row["method"]: row for row in self.rows()}
        rows = [found.get(method) or self._placeholder(method) for method in runner.methods]
        labels = ["method", *([str(runner.trail.axis)] if runner.is_sweep else [])]
        self._table.object = _table_html(rows, labels, self.columns)
        sizes = describe_sizes(self.settings[self.preset_control], runner.cases)
        self._about.object = f"{self.about()} {sizes}"
        self._legend.object = _legend_html(runner.methods, self.more_legend)
        code = html.escape(self.snippet())
        self._code.object = f"<b>Repeat this run in Python</b><pre>{code}</pre>"
        self.status.object = _status_html(runner)

    def _placeholder(self, method: str) -> Row:
        current = self.runner.current
        if current is not None and current.method == method:
            return {"method": method, "status": "running"}
        return {"method": method, "status": "waiting" if self.runner.is_busy else "not run"}

    def _button(self, label: str, action: Callable[[], None]) -> Any:
        button = pn.widgets.Button(name=label, **css_options("action"))
        button.on_click(lambda _: self.dispatcher.handle(action))
        return button

    def _csv_file(self) -> io.StringIO:
        try:
            return io.StringIO(self._csv())
        except Exception as error:
            self.dispatcher.handle(partial(self.dispatcher.report, error))
            raise  # Panel then sends no file.

    def _csv(self) -> str:
        runner = self.runner
        steps = [
            run.case | {"method": run.method} | scalars(step)
            for run in runner.planned
            for step in run.steps
        ]
        table = pd.DataFrame([*steps, *self.trail_rows()])
        return table.to_csv(index=False)


def _status_html(runner: Runner) -> str:
    """Say what is running, or how the work has ended."""
    if not runner.methods:
        return "Choose at least one method."
    if not runner.is_busy:
        return "Stopped." if runner.is_stopped else "Done. Computed live, on one thread."
    done, total = sum(run.is_over for run in runner.planned), len(runner.planned)
    if done == total:
        return while_connected("Done. Adding points to the trail…")
    text = _activity(runner, done) if QUEUE.is_warm else _LOADING
    bar = f'<progress value="{done}" max="{total}"></progress>'
    return while_connected(bar + html.escape(text))


def _activity(runner: Runner, done: int) -> str:
    turns = " (taking turns with another tab)" if QUEUE.is_shared else ""
    run, axis = runner.planned[done], runner.trail.axis
    place = f" at {axis} = {run.case[axis]}" if axis else ""
    return f"Running {run.method}{place}: {done + 1} of {len(runner.planned)}{turns}…"


def _legend_html(methods: Sequence[str], more: str) -> str:
    """Return the legend of all plots, which ends with the HTML in `more`."""
    entries = [
        legend_entry(GLYPHS[STYLES[method].bokeh_marker][0], STYLES[method].colour, method)
        for method in methods
    ]
    entries.append(legend_entry("×", "#222222", "no result"))
    entries.append(legend_entry("●", "#BBBBBB", "faint: earlier settings"))
    return f"<div>{''.join(entries)}{more}</div>"


def _glossary_html(methods: Sequence[str], more: str) -> str:
    """Return a line on each method, one on the trail, and the HTML in `more`."""
    lines = [f"<b>{name}</b>: {text}" for name, text in _MEANINGS.items() if name in methods]
    return "<br>".join([*lines, _COMPILED, _TRAIL, more])


def judge(error: float, low: float, high: float, tol: float) -> Row:
    """Return the columns that compare `tol` with an error which lies between `low` and `high`.

    >>> [judge(2, 1, 3, tol)["verdict"] for tol in (0.5, 2.5, 3)]
    ['missed', 'too close to call', 'met']
    """
    word = MET if high <= tol else MISSED if low > tol else TOO_CLOSE
    return {"error_over_tol": error / tol, "verdict": word}


def verdict(row: Row) -> str:
    """Say whether a result keeps its tolerance, and where else in a sweep its method does not."""
    factor = f" by {ratio(row['error_over_tol'])}" if row["verdict"] == MISSED else ""
    return f"{row['verdict']}{factor}{row['elsewhere']}"


def _table_html(rows: Sequence[Row], labels: Sequence[str], columns: Columns) -> str:
    """Write each row's `labels`, then its `columns` or else its status. All text is escaped."""
    names = map(html.escape, [*labels, *columns])
    head = "".join(f'<th data-name="{name}">{name}</th>' for name in names)
    lines = [f"<tr>{head}</tr>"]
    for row in rows:
        cells = [_cell_html(name, str(row.get(name, ""))) for name in labels]
        status = row.get("status", "ok")
        if status == "ok":
            cells += [_cell_html(name, _cell_text(write, row)) for name, write in columns.items()]
        else:
            is_bad = status not in (STOPPED, "waiting", "running", "not run")
            look = f'colspan="{len(columns)}" class="{"bad" * is_bad}"'
            cells.append(f"<td {look}>{html.escape(status + row.get('elsewhere', ''))}</td>")
        kind = "earlier" if row.get("is_earlier") else "present"
        lines.append(f'<tr class="{kind}">{"".join(cells)}</tr>')
    return f"<table>{''.join(lines)}</table>"


def _cell_text(write: Callable[[Row], str], row: Row) -> str:
    try:
        return write(row)
    except KeyError:
        return ""


def _cell_html(name: str, text: str) -> str:
    look = f'data-name="{html.escape(name)}" class="{"bad" * (MISSED in text)}"'
    return f"<td {look}>{html.escape(text)}</td>"
