"""A grid of plots that are updated in place, which is several times faster than replacing them."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

import holoviews as hv
import panel as pn

Plot = Callable[[], Any]


class Canvas:
    """Each cell keeps its Bokeh figure for as long as its plot has the same layers and axes."""

    def __init__(self, columns: int, height: int) -> None:
        self.layout = pn.FlexBox(sizing_mode="stretch_width")
        self._style = {"width": f"calc({100 / columns:.2f}% - 4px)", "flex": "none"}
        self._height = height
        self._cells: dict[int, tuple[Any, Any, Any]] = {}  # structure, stream and pane

    def fade(self) -> None:
        """Show that the plots belong to old settings."""
        self.layout.styles = {"opacity": "0.25"}

    async def show(self, plots: Sequence[Plot], only: Sequence[int] | None = None) -> None:
        """Draw the plots, or those at the positions `only`; the server answers in between."""
        for index, plot in enumerate(plots):
            if only is None or index in only or index not in self._cells:
                await asyncio.sleep(0.001)
                self._update(index, plot())
        panes = [self._cells[index][2] for index in range(len(plots))]
        if panes != self.layout.objects:
            self.layout.objects = panes
        self.layout.styles = {"opacity": "1"}

    def _update(self, index: int, plot: Any) -> None:
        structure = None if plot is None else _structure(plot)
        known, stream, pane = self._cells.get(index, (None, None, None))
        if stream is not None and structure == known and pane in self.layout.objects:
            stream.send(plot)
            return
        stream = None if plot is None else hv.streams.Pipe(data=plot)
        live = stream and hv.DynamicMap(lambda data: data, streams=[stream])
        figure = pn.pane.HoloViews(live, backend="bokeh", linked_axes=False, margin=0)
        pane = pn.Column(figure, height=self._height, styles=self._style, margin=2)
        self._cells[index] = (structure, stream, pane)


def _structure(plot: Any) -> list[Any]:
    """Return what Bokeh cannot change in an existing figure."""
    fixed = ("color", "marker", "logx", "logy", "xlabel", "ylabel")
    return [
        (type(layer), layer.label, [options.get(name) for name in fixed])
        for layer in plot.traverse()
        for options in [layer.opts.get(backend="bokeh").kwargs]
    ]
