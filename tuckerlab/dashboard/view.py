"""What all views share: controls that start work, rows that stream in, a table and plots."""

from __future__ import annotations

import asyncio
import html
import io
from collections.abc import Callable, Mapping, Sequence
from time import monotonic
from typing import Any, ClassVar

import pandas as pd
import panel as pn

from ..experiments.measure import Row
from .canvas import Canvas, Plot
from .controls import WIDTH, Control
from .scheduling import QUEUE, Task

_TABLE_STYLE = """
table {border-collapse: collapse; width: 100%; font-size: 13px; font-variant-numeric: tabular-nums}
th, td {text-align: left; padding: 2px 8px; border-bottom: 1px solid #e2e2e2; vertical-align: top}
td.bad {color: #B00020; font-weight: 600}
"""
_BAD = ("missed", "needs", "over its", "failed", "not reproduced")


def table_html(table: pd.DataFrame) -> str:
    """Write a table whose cells stay text, and mark those that report trouble."""
    head = "".join(f"<th>{html.escape(str(name))}</th>" for name in table.columns)
    rows = [
        "".join(
            f"<td class='{'bad' * str(cell).startswith(_BAD)}'>{html.escape(str(cell))}</td>"
            for cell in row
        )
        for row in table.fillna("").itertuples(index=False)
    ]
    return f"<table><tr>{head}</tr>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def table_pane() -> Any:
    """Return a pane for `table_html`."""
    return pn.pane.HTML(
        stylesheets=[_TABLE_STYLE],
        css_classes=["results"],
        sizing_mode="stretch_width",
        margin=(0, 10),
    )


class View:
    """A subclass names its controls, and says what to run and how to show the rows."""

    controls: ClassVar[Sequence[Control]]
    columns, plot_height, table_height = 3, 245, 155
    redraw_every = 0.5  # seconds between redraws while work goes on

    def tasks(self) -> list[Task]:
        """Return the work for `settings`, the fastest first."""
        raise NotImplementedError

    def summary(self, runs: pd.DataFrame) -> pd.DataFrame:
        """Return the table to show."""
        raise NotImplementedError

    def plots(self, runs: pd.DataFrame) -> list[Plot]:
        """Return a function for each plot."""
        raise NotImplementedError

    def snippet(self) -> str:
        """Return Python code that repeats the run."""
        raise NotImplementedError

    def __init__(self, values: Mapping[str, Any], changed: Callable[[], None]) -> None:
        self.widgets = {c.name: c.widget(values.get(c.name, c.default)) for c in self.controls}
        self.rows: list[Row] = []
        self._changed, self._drawn = changed, 0.0
        self._work: asyncio.Task[None] | None = None
        self._drawing: asyncio.Task[None] | None = None
        for widget in self.widgets.values():
            widget.param.watch(lambda event: self.control_changed(event.obj), "value")

        self.status = pn.pane.HTML("Starting…", css_classes=["status"], sizing_mode="stretch_width")
        self.progress = pn.indicators.Progress(value=0, max=100, width=120, align="center")
        stop, again = (pn.widgets.Button(name=name, margin=3) for name in ("Stop", "Run again"))
        stop.on_click(lambda _: self.stop())
        again.on_click(lambda _: self.start())
        download = pn.widgets.FileDownload(
            callback=self._csv, filename="tuckerlab.csv", label="Download CSV", margin=3
        )
        self.table = table_pane()
        self.table.min_height = self.table_height
        self.canvas = Canvas(self.columns, self.plot_height)
        self.code = pn.pane.HTML(css_classes=["snippet"], sizing_mode="stretch_width")
        parts = [p for c in self.controls for p in (self.widgets[c.name], c.help_line())]
        self.sidebar = pn.Column(*parts, width=WIDTH + 24, styles={"background": "#f5f6f8"})
        bar = pn.Row(self.progress, self.status, stop, again, download, sizing_mode="stretch_width")
        self.main = pn.Column(
            bar, self.table, self.canvas.layout, self.code, sizing_mode="stretch_width"
        )

    @property
    def settings(self) -> dict[str, Any]:
        """The value of each control."""
        return {name: widget.value for name, widget in self.widgets.items()}

    def control_changed(self, widget: Any) -> None:
        """Start afresh; a subclass may only redraw for some of its controls."""
        self.start()

    def start(self) -> None:
        """End the old work, clear its results, and run the current settings."""
        self.cancel()
        self._changed()
        self.rows = []
        self._work = asyncio.ensure_future(self._run())

    def cancel(self) -> None:
        """End the work and the drawing. A cancelled task delivers no further row."""
        for task in (self._work, self._drawing):
            if task is not None:
                task.cancel()

    def stop(self) -> None:
        """End the work, and keep what has arrived."""
        if self._work is not None and not self._work.done():
            self.cancel()
            self.status.object = "Stopped."
            self.redraw()

    def redraw(self, only: Sequence[int] | None = None) -> None:
        """Draw the plots, or those at the positions `only`, in the background."""
        if self._drawing is not None and not self._drawing.done():
            self._drawing.cancel()
            only = None
        self._drawing = asyncio.ensure_future(self._draw(only))

    async def _run(self) -> None:
        await asyncio.sleep(0.01)  # a dragged slider moves on before any work starts
        tasks, self._drawn = self.tasks(), monotonic()
        self.table.object = ""
        self.canvas.fade()
        self.code.object = (
            f"<b>Repeat this run in Python</b><pre>{html.escape(self.snippet())}</pre>"
        )

        def receive(row: Row) -> None:
            self.rows.append(row)
            self.table.object = table_html(self.summary(pd.DataFrame(self.rows)))
            idle = self._drawing is None or self._drawing.done()
            if idle and monotonic() - self._drawn > self.redraw_every:
                self.redraw()

        try:
            for done, task in enumerate(tasks):
                name = html.escape(
                    " at ".join(
                        str(v) if k == "method" else f"{k} = {v}"
                        for k, v in reversed(task.labels.items())
                    )
                )
                waiting = " (taking turns with another tab)" * QUEUE.turn.locked()
                self.status.object = f"Running {name}: {done + 1} of {len(tasks)}{waiting}…"
                self.progress.value = 100 * done // len(tasks)
                await QUEUE.run(task, receive)
        except Exception as error:  # the page must outlive any failure
            self.status.object = f"Failed: {html.escape(repr(error))}"
            return
        self.progress.value = 100
        self.redraw()
        assert self._drawing is not None
        await asyncio.wait([self._drawing])
        if not self.status.object.startswith("Failed"):
            live = "Done. Computed live, after a warm-up, on one BLAS thread."
            self.status.object = live if tasks else "Choose at least one method."

    async def _draw(self, only: Sequence[int] | None) -> None:
        try:
            plots = self.plots(pd.DataFrame(self.rows)) if self.rows else []
            await self.canvas.show(plots, only)
            self._drawn = monotonic()
        except Exception as error:
            self.status.object = f"Failed to draw: {html.escape(repr(error))}"

    def _csv(self) -> io.StringIO:
        plain = [
            {k: v for k, v in r.items() if isinstance(v, str | int | float)} for r in self.rows
        ]
        fixed = {k: v for k, v in self.settings.items() if not isinstance(v, list)}
        return io.StringIO(pd.DataFrame([fixed | row for row in plain]).to_csv(index=False))
