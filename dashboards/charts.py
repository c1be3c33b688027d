"""Standing Bokeh figures. Each is built once, and then only its data change.

Rendering a HoloViews overlay takes over 100 ms, which is too slow for six of them behind a slider.
A logarithmic axis is drawn as the exponents, so that even the kind of axis is only data.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from bokeh.models.annotations import ColorBar, Span
from bokeh.models.mappers import LinearColorMapper
from bokeh.models.ranges import Range1d
from bokeh.models.sources import ColumnDataSource
from bokeh.models.tickers import FixedTicker
from bokeh.models.tools import HoverTool
from bokeh.plotting import figure

from tuckerlab._support import Array

from .looks import CLIPPED

HEIGHT = 232  # pixels
EARLIER = "From earlier settings"  # the title of a picture that is yet to be replaced


class Axis(NamedTuple):
    """An axis from `low` to `high`, with a label at each tick."""

    label: str
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]
    is_log: bool = False

    def place(self, value: float) -> float:
        """Return the coordinate that a value is drawn at."""
        return math.log10(value) if self.is_log else float(value)


class Box(NamedTuple):
    """A bar, or a part of one."""

    left: float
    right: float
    bottom: float
    top: float
    colour: str
    alpha: float


class Line(NamedTuple):
    """A curve."""

    xs: Sequence[float]
    ys: Sequence[float]
    colour: str
    alpha: float = 1
    dash: str = "solid"


class Point(NamedTuple):
    """A marker, and the words that hovering shows."""

    x: float
    y: float
    colour: str
    marker: str
    size: float
    words: str
    alpha: float = 1


@dataclass
class Drawing:
    """All that a `Chart` shows. `level` is a dashed line across it."""

    title: str
    x: Axis
    y: Axis
    boxes: list[Box] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    level: float | None = None


class Picture(NamedTuple):
    """All that a `Map` shows: `pixels` has a row per y, and fills the axes."""

    title: str
    x: Axis
    y: Axis
    pixels: Array


def _figure() -> Any:
    plot: Any = figure(
        height=HEIGHT,
        sizing_mode="stretch_width",
        x_range=Range1d(start=0, end=1),
        y_range=Range1d(start=0, end=1),
        title=" ",
        tools="",
        styles=CLIPPED,
        toolbar_location=None,
        min_border_left=66,  # room for any labels, so that the frame stays where it is
        min_border_right=16,
    )
    plot.title.update(text_font_size="10pt", text_color="#222222")
    for axis, grid in zip(plot.axis, plot.grid, strict=True):
        axis.ticker = grid.ticker = FixedTicker(ticks=[])
        axis.update(axis_label=" ", axis_label_text_font_style="normal", axis_label_standoff=2)
    return plot


def _set_frame(plot: Any, title: str, x: Axis, y: Axis) -> None:
    plot.title.text = title
    for axis, drawn, span in (x, plot.xaxis[0], plot.x_range), (y, plot.yaxis[0], plot.y_range):
        labels = {axis.place(value): text for value, text in axis.ticks}
        span.update(start=axis.place(axis.low), end=axis.place(axis.high))
        drawn.ticker.ticks = list(labels)
        drawn.update(axis_label=axis.label or " ", major_label_overrides=labels)


def _columns(marks: Sequence[Any], kind: Any) -> dict[str, list[Any]]:
    return {name: [getattr(mark, name) for mark in marks] for name in kind._fields}


class Chart:
    """Bars, curves and markers."""

    def __init__(self) -> None:
        self.figure = plot = _figure()
        self._boxes, self._lines, self._points = (
            ColumnDataSource(_columns([], kind)) for kind in (Box, Line, Point)
        )
        look = {"color": "colour", "alpha": "alpha"}
        plot.quad("left", "right", "top", "bottom", source=self._boxes, line_width=0, **look)
        plot.multi_line("xs", "ys", source=self._lines, line_width=2, line_dash="dash", **look)
        points = plot.scatter("x", "y", size="size", marker="marker", source=self._points, **look)
        plot.add_tools(HoverTool(renderers=[points], tooltips="@words"))
        self._level = Span(dimension="width", line_dash="dashed", line_color="#555555")
        plot.add_layout(self._level)

    def show(self, drawing: Drawing) -> None:
        """Replace the data. Bokeh sends the browser only what has changed."""
        across, up = drawing.x.place, drawing.y.place
        _set_frame(self.figure, drawing.title, drawing.x, drawing.y)
        boxes = [
            box._replace(
                left=across(box.left),
                right=across(box.right),
                bottom=up(box.bottom),
                top=up(box.top),
            )
            for box in drawing.boxes
        ]
        lines = [
            line._replace(xs=list(map(across, line.xs)), ys=list(map(up, line.ys)))
            for line in drawing.lines
        ]
        points = [point._replace(x=across(point.x), y=up(point.y)) for point in drawing.points]
        self._boxes.data = _columns(boxes, Box)
        self._lines.data = _columns(lines, Line)
        self._points.data = _columns(points, Point)
        self._level.location = None if drawing.level is None else up(drawing.level)


class Map:
    """A picture with a colour bar."""

    def __init__(self, title: str, palette: str, is_square: bool = False) -> None:
        self.figure = plot = _figure()
        plot.title.text = title
        self._shown: Array | None = None
        self._image = ColumnDataSource({key: [] for key in ("image", "x", "y", "dw", "dh")})
        self._colours = LinearColorMapper(palette=palette, low=0, high=1)
        plot.image("image", "x", "y", "dw", "dh", source=self._image, color_mapper=self._colours)
        plot.add_tools(HoverTool(tooltips="@image{0.000}"))
        plot.add_layout(ColorBar(color_mapper=self._colours, width=10, padding=4), "right")
        if is_square:
            side = HEIGHT - 66  # less the title and the axis
            plot.update(frame_width=side, frame_height=side, sizing_mode=None, width=None)

    def show(self, picture: Picture) -> None:
        """Replace the data."""
        x, y, pixels = picture.x, picture.y, picture.pixels
        _set_frame(self.figure, picture.title, x, y)
        if pixels is not self._shown:
            self._shown = pixels
            self._colours.update(low=float(pixels.min()), high=float(pixels.max()))
            place = {"x": [x.low], "y": [y.low], "dw": [x.high - x.low], "dh": [y.high - y.low]}
            self._image.data = {"image": [np.ascontiguousarray(pixels, np.float32)], **place}
