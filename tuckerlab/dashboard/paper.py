"""The paper view: the recorded full-size figures, and the claims."""

from __future__ import annotations

import asyncio
import html
from collections.abc import Callable, Mapping
from typing import Any

import panel as pn

from .._files import bundled
from ..experiments import claims_table, summaries
from ..plots.sheet import rows_of
from ..reproduction.exhibits import EXHIBITS
from ..reproduction.results import read_provenance, read_tables
from ..reproduction.words import caption_html
from .canvas import Canvas
from .controls import WIDTH, Control
from .view import table_html, table_pane


class PaperView:
    """Nothing here is computed live, and the page says so."""

    controls = (
        Control(
            "figure", "Show", "The claims, or one recorded figure.", "claims", ("claims", *EXHIBITS)
        ),
    )

    def __init__(self, values: Mapping[str, Any], changed: Callable[[], None]) -> None:
        (control,), self._changed = self.controls, changed
        self.choice = control.widget(values.get("figure", control.default))
        self.choice.param.watch(lambda _: self.start(), "value")
        self._drawing: asyncio.Task[None] | None = None
        self.status = pn.pane.HTML(css_classes=["status"], sizing_mode="stretch_width")
        self.table, self.canvas = table_pane(), Canvas(2, 310)
        self.sidebar = pn.Column(self.choice, control.help_line(), width=WIDTH + 24)
        self.main = pn.Column(
            self.status, self.canvas.layout, self.table, sizing_mode="stretch_width"
        )

    @property
    def settings(self) -> dict[str, Any]:
        """The value of the control."""
        return {"figure": self.choice.value}

    def start(self) -> None:
        """Show the chosen figure, or the claims."""
        self.cancel()
        self._changed()
        folder, exhibit = bundled("data/recorded"), EXHIBITS.get(self.choice.value)
        tables, panels, title = read_tables(folder), [], "The paper's claims"
        if exhibit is None:
            self.table.object = table_html(summaries.claims(claims_table(tables)))
        else:
            title, summary = exhibit.title, exhibit.summarise(tables)
            self.table.object = "" if summary is None else table_html(summary)
            rows = rows_of(exhibit.draw(tables)) if exhibit.plot else []
            panels = [panel for row in rows for panel in row]
        run = read_provenance(folder)[exhibit.notebook if exhibit else "01_low_rank_sum"]
        where = html.escape(f"{run['date']} on {run['machine']}")
        heading = f"<b>{html.escape(title)}.</b> Recorded, not live: {where}."
        self.status.object = f"{heading} {caption_html(self.choice.value)}"
        plots = [panel.clone for panel in panels]
        self._drawing = asyncio.ensure_future(self.canvas.show(plots))

    def cancel(self) -> None:
        """End the drawing."""
        if self._drawing is not None:
            self._drawing.cancel()
