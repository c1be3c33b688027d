"""The paper view: the report of the recorded full-size run, a figure at a time."""

from __future__ import annotations

import html
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import panel as pn

from tuckerlab._support.files import bundled
from tuckerlab.experiments.claims import Tables
from tuckerlab.plots.display import bokeh_figure, legend_html, rows_of
from tuckerlab.reproduction.exhibits import EXHIBITS
from tuckerlab.reproduction.report import load_template, report_facts
from tuckerlab.reproduction.results import read_tables

from .controls import CLIPPED, PRESETS, Control, container, preset_link, text_pane
from .events import Dispatcher
from .views import View

_OVERVIEW = "claims"
_PAUSE_SECONDS = 0.02  # between the rows of a figure, so that the server can answer other tabs
_TITLES = {_OVERVIEW: "The answer and all claims"} | {k: e.title for k, e in EXHIBITS.items()}


@cache
def _recorded() -> tuple[Tables, dict[str, Any]]:
    folder = bundled("data/recorded")
    tables = read_tables(folder)
    return tables, report_facts(folder, tables, recorded=True)


def _report_html(name: str) -> str:
    """Return the text and tables of the overview, or those below one figure."""
    tables, facts = _recorded()
    page = load_template(Path(__file__).with_name("paper_view.html.j2"), "?view=paper&figure=")
    if name == _OVERVIEW:
        return page.render(facts)
    section = next(own for own in facts["sections"] if name in own.get("exhibits", []))
    preset = section["name"].lower()
    return page.render(
        facts,
        name=name,
        exhibit=EXHIBITS[name],
        exhibits=EXHIBITS,
        section=section,
        summary=EXHIBITS[name].summarise(tables),
        live=preset_link(preset, "Run it live.") if preset in PRESETS else "",
    )


def _provenance_html(name: str) -> str:
    notebook = EXHIBITS.get(name, EXHIBITS["figure1"]).notebook
    run = _recorded()[1]["runs"][notebook]
    where = html.escape(f"{run['date']} on {run['machine']}")
    return f"<b>{html.escape(_TITLES[name])}.</b> Recorded, not live: {where}."


def _plot_parts(name: str) -> Iterator[Any]:
    """Yield a figure's one legend, and then its rows of panels."""
    plot = EXHIBITS[name].draw(_recorded()[0]) if name in EXHIBITS else None
    if plot is not None:
        yield text_pane("legend", legend_html(plot))
        for panels in rows_of(plot):
            yield container(
                "panels", *(container("panel", _figure_pane(panel)) for panel in panels)
            )


def _figure_pane(panel: Any) -> Any:
    figure = bokeh_figure(panel)
    figure.styles = CLIPPED
    return pn.pane.Bokeh(figure, margin=0)


class PaperView(View):
    """Shows the recorded run, and says on the page that nothing is computed live."""

    controls = (
        Control(
            "figure",
            "Show",
            "Whether the paper holds, or one figure of our full-size run.",
            _OVERVIEW,
            tuple(_TITLES),
        ),
    )

    def __init__(
        self, values: Mapping[str, Any], dispatcher: Dispatcher, on_change: Callable[[], None]
    ) -> None:
        super().__init__(values, dispatcher, on_change)
        self.widgets["figure"].options = {title: name for name, title in _TITLES.items()}
        self._parts: Iterator[Any] = iter(())
        self._plots, self._report = container("figure"), text_pane("report")
        self.main = container("main", container("bar", self.status), self._plots, self._report)

    def start(self) -> None:
        self.dispatcher.update(self._show_report)

    def cancel(self) -> None:
        self._parts = iter(())

    def _show_report(self) -> None:
        name = self.settings["figure"]
        self.status.object, self._report.object = "Drawing…", _report_html(name)
        self._plots.objects, self._parts = [], _plot_parts(name)
        self.dispatcher.update_within(_PAUSE_SECONDS, self._show_next_part)

    def _show_next_part(self) -> None:
        """Draw one row. A whole figure can take seconds, in which no tab would get an answer."""
        part = next(self._parts, None)
        if part is None:
            self.status.object = _provenance_html(self.settings["figure"])
        else:
            self._plots.append(part)
            self.dispatcher.update_within(_PAUSE_SECONDS, self._show_next_part)
