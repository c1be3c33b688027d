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
from tuckerlab.plots.display import bokeh_figure, legend_html
from tuckerlab.plots.sheet import rows_of
from tuckerlab.reproduction.exhibits import EXHIBITS
from tuckerlab.reproduction.report import report_facts, template
from tuckerlab.reproduction.results import read_tables

from .controls import Control
from .looks import CLIPPED, box, text_pane
from .presets import PRESETS, preset_link
from .screen import Screen
from .view import View

_OVERVIEW = "claims"
_PAUSE_SECONDS = 0.02
_TITLES = {_OVERVIEW: "The answer and all claims"} | {k: e.title for k, e in EXHIBITS.items()}


@cache
def _recorded() -> tuple[Tables, dict[str, Any]]:
    folder = bundled("data/recorded")
    tables = read_tables(folder)
    return tables, report_facts(folder, tables, recorded=True)


def _report_html(name: str) -> str:
    """Return the words and tables of the overview, or those below one figure."""
    tables, facts = _recorded()
    page = template(Path(__file__).with_name("paper.html.j2"))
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
            yield box("panels", *(box("panel", _figure_pane(panel)) for panel in panels))


def _figure_pane(panel: Any) -> Any:
    figure = bokeh_figure(panel)
    figure.styles = CLIPPED
    return pn.pane.Bokeh(figure, margin=0)


class PaperView(View):
    """Nothing here is computed live, and the page says so."""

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
        self, values: Mapping[str, Any], screen: Screen, moved: Callable[[str], None]
    ) -> None:
        super().__init__(values, screen, moved)
        self.widgets["figure"].options = {title: name for name, title in _TITLES.items()}
        self._parts: Iterator[Any] = iter(())
        self._plots, self._report = box("figure"), text_pane("report")
        self.main = box("main", box("bar", self.status), self._plots, self._report)

    def start(self) -> None:
        self.screen.show(self._show_words)

    def cancel(self) -> None:
        self._parts = iter(())

    def _show_words(self) -> None:
        name = self.settings["figure"]
        self.status.object, self._report.object = "Drawing…", _report_html(name)
        self._plots.objects, self._parts = [], _plot_parts(name)
        self.screen.show_within(_PAUSE_SECONDS, self._show_next_part)

    def _show_next_part(self) -> None:
        """Draw one row. A whole figure can take seconds, in which no tab would get an answer."""
        part = next(self._parts, None)
        if part is None:
            self.status.object = _provenance_html(self.settings["figure"])
        else:
            self._plots.append(part)
            self.screen.show_within(_PAUSE_SECONDS, self._show_next_part)
