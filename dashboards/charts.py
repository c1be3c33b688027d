"""The live plots: rows of results become a `Drawing`, which a `Chart` shows.

Each Bokeh figure is built once, and then only its data change. Rendering a HoloViews overlay
takes over 100 ms, which is too slow for six of them behind a slider. A logarithmic axis is drawn
as a linear axis of exponents, so that even a change of scale needs no new figure.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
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
from matplotlib.ticker import MaxNLocator

from tuckerlab._support import Array
from tuckerlab.experiments.measure import STAGES, Row
from tuckerlab.plots.panels import STYLES, limits, log_ticks

from .controls import CLIPPED
from .runs import STOPPED

HEIGHT = 232  # pixels
EARLIER = "From earlier settings"  # the title of a picture that is yet to be replaced

STAGE_COLOURS = dict(zip(STAGES, ("#1B2A41", "#3E6690", "#7FA6C9", "#C9B28A", "#8A6A3B")))
CROSS = "x"  # the marker of a run that has no result
_LANE = 0.1  # the height of a row of crosses, as a share of the vertical axis
_HALF_BAR, _BAR_OPACITY = 0.33, 0.4
_FAINT = 0.35  # the opacity of what belongs to earlier settings
_SMALL, _LARGE = 7, 11  # markers, in pixels
_MOST_TICKS = 5
_SHORT_NAMES = {"adaptive": "adapt."}  # used when more than five methods share an axis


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


class Bar(NamedTuple):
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
    """A marker, with the text that hovering over it shows."""

    x: float
    y: float
    colour: str
    marker: str
    size: float
    tooltip: str
    alpha: float = 1


@dataclass
class Drawing:
    """All that a `Chart` shows. `level` is a dashed line across it."""

    title: str
    x: Axis
    y: Axis
    bars: list[Bar] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    level: float | None = None


class Picture(NamedTuple):
    """All that a `Heatmap` shows: `pixels` has a row per y, and fills the axes."""

    title: str
    x: Axis
    y: Axis
    pixels: Array


def _empty_figure() -> Any:
    plot: Any = figure(
        height=HEIGHT,
        sizing_mode="stretch_width",
        x_range=Range1d(start=0, end=1),
        y_range=Range1d(start=0, end=1),
        title=" ",
        tools="",
        styles=CLIPPED,
        toolbar_location=None,
        min_border_left=66,  # room for the widest labels, so that new ticks do not move the plot
        min_border_right=16,
    )
    plot.title.update(text_font_size="10pt", text_color="#222222")
    for axis, grid in zip(plot.axis, plot.grid, strict=True):
        axis.ticker = grid.ticker = FixedTicker(ticks=[])
        axis.update(axis_label=" ", axis_label_text_font_style="normal", axis_label_standoff=2)
    return plot


def _set_axes(plot: Any, title: str, x: Axis, y: Axis) -> None:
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
        self.figure = plot = _empty_figure()
        self._bars, self._lines, self._points = (
            ColumnDataSource(_columns([], kind)) for kind in (Bar, Line, Point)
        )
        look = {"color": "colour", "alpha": "alpha"}
        plot.quad("left", "right", "top", "bottom", source=self._bars, line_width=0, **look)
        plot.multi_line("xs", "ys", source=self._lines, line_width=2, line_dash="dash", **look)
        points = plot.scatter("x", "y", size="size", marker="marker", source=self._points, **look)
        plot.add_tools(HoverTool(renderers=[points], tooltips="@tooltip"))
        self._level = Span(dimension="width", line_dash="dashed", line_color="#555555")
        plot.add_layout(self._level)

    def show(self, drawing: Drawing) -> None:
        """Replace the data. Bokeh sends the browser only what has changed."""
        across, up = drawing.x.place, drawing.y.place
        _set_axes(self.figure, drawing.title, drawing.x, drawing.y)
        bars = [
            bar._replace(
                left=across(bar.left),
                right=across(bar.right),
                bottom=up(bar.bottom),
                top=up(bar.top),
            )
            for bar in drawing.bars
        ]
        lines = [
            line._replace(xs=list(map(across, line.xs)), ys=list(map(up, line.ys)))
            for line in drawing.lines
        ]
        points = [point._replace(x=across(point.x), y=up(point.y)) for point in drawing.points]
        self._bars.data = _columns(bars, Bar)
        self._lines.data = _columns(lines, Line)
        self._points.data = _columns(points, Point)
        self._level.location = None if drawing.level is None else up(drawing.level)


class Heatmap:
    """A picture with a colour bar."""

    def __init__(self, title: str, palette: str, is_square: bool = False) -> None:
        self.figure = plot = _empty_figure()
        plot.title.text = self._title = title
        self._shown: Array | None = None
        self._image = ColumnDataSource({key: [] for key in ("image", "x", "y", "dw", "dh")})
        self._colours = LinearColorMapper(palette=palette, low=0, high=1)
        plot.image("image", "x", "y", "dw", "dh", source=self._image, color_mapper=self._colours)
        plot.add_tools(HoverTool(tooltips="@image{0.000}"))
        plot.add_layout(ColorBar(color_mapper=self._colours, width=10, padding=4), "right")
        if is_square:
            side = HEIGHT - 66  # The title and the axis take the rest.
            plot.update(frame_width=side, frame_height=side, sizing_mode=None, width=None)

    def show(self, picture: Picture | None) -> None:
        """Replace the data, or remove them."""
        if picture is None:
            self.figure.title.text, self._shown = f"{self._title}: no result", None
            self._image.data = {key: [] for key in self._image.data}
            return
        x, y, pixels = picture.x, picture.y, picture.pixels
        _set_axes(self.figure, picture.title, x, y)
        if pixels is not self._shown:
            self._shown = pixels
            self._colours.update(low=float(pixels.min()), high=float(pixels.max()))
            place = {"x": [x.low], "y": [y.low], "dw": [x.high - x.low], "dh": [y.high - y.low]}
            self._image.data = {"image": [np.ascontiguousarray(pixels, np.float32)], **place}


class Quantity(NamedTuple):
    """A column to plot, and how. `level` is a value to mark, such as the tolerance."""

    column: str
    title: str
    label: str
    is_log: bool = True
    level: float | None = None


class Abscissa(NamedTuple):
    """The column on a horizontal axis. Markers at the value `current` are drawn large."""

    column: str
    label: str
    is_log: bool = False
    current: float | None = None


RUNTIME = Quantity("seconds", "Runtime", "time (s)")
SPEED_UP = Quantity("speed_up", "Speed-up over lazy", "times as fast", level=1)


def make_axis(
    label: str, low: float, high: float, is_log: bool = False, whole: bool = False
) -> Axis:
    """Return an axis with a few round ticks, which are `whole` numbers if asked."""
    if is_log:
        return Axis(label, low, high, log_ticks(low, high), is_log)
    locator = MaxNLocator(_MOST_TICKS, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1)
    values = [float(tick) for tick in locator.tick_values(low, high) if low <= tick <= high]
    return Axis(label, low, high, [(tick, f"{tick:g}") for tick in values])


def draw_bars(rows: Sequence[Row], methods: Sequence[str], quantity: Quantity) -> Drawing:
    """Return a bar per method."""
    drawn = _with_value(rows, quantity)
    y = _y_axis(quantity, [row[quantity.column] for row in drawn], floor=2)
    drawing = Drawing(quantity.title, _method_axis(methods), y, level=quantity.level)
    for row in drawn:
        at, value = methods.index(row["method"]), row[quantity.column]
        colour, alpha = STYLES[row["method"]].colour, _BAR_OPACITY * _opacity(row)
        drawing.bars.append(Bar(at - _HALF_BAR, at + _HALF_BAR, y.low, value, colour, alpha))
        drawing.points.append(_point(row, at, value, _LARGE, f"{quantity.label} {value:.3g}"))
    _add_crosses(drawing, [(row, methods.index(row["method"]), 0) for row in _failed(rows)])
    return drawing


def draw_curves(rows: Sequence[Row], x: Abscissa, quantity: Quantity, dotted: str = "") -> Drawing:
    """Return a curve per method from rows sorted by `x`, and a dotted one for column `dotted`."""
    # Curves often coincide. The baseline comes late in the rows, so reversing draws it underneath.
    drawn = _with_value(rows, quantity)[::-1]
    beside = [row for row in drawn if dotted in row]
    values = [row[quantity.column] for row in drawn] + [row[dotted] for row in beside]
    y = _y_axis(quantity, values)
    drawing = Drawing(quantity.title, _x_axis(x, rows), y, level=quantity.level)
    drawing.lines += _lines(drawn, x.column, quantity.column, "solid")
    drawing.lines += _lines(beside, x.column, dotted, "dotted")
    for row in drawn:
        at, value = row[x.column], row[quantity.column]
        tooltip = f"{quantity.label} {value:.3g} at {x.column} = {at:g}"
        drawing.points.append(
            _point(row, at, value, _LARGE if at == x.current else _SMALL, tooltip)
        )
    failed = _failed(rows)
    lanes = list(dict.fromkeys(row["method"] for row in failed))
    _add_crosses(drawing, [(row, row[x.column], lanes.index(row["method"])) for row in failed])
    return drawing


def draw_stages(rows: Sequence[Row], methods: Sequence[str]) -> Drawing:
    """Return the share of each method's time that each stage takes."""
    drawing = Drawing("Stages", _method_axis(methods), make_axis("share of time (%)", 0, 100))
    for row in rows:
        times = [row.get(f"{stage}_seconds", 0) for stage in STAGES]
        at, bottom = methods.index(row["method"]), 0.0
        for seconds, colour in zip(times, STAGE_COLOURS.values()):
            if seconds:
                top = bottom + 100 * seconds / sum(times)
                bar = Bar(at - _HALF_BAR, at + _HALF_BAR, bottom, top, colour, _opacity(row))
                drawing.bars.append(bar)
                bottom = top
    return drawing


def draw_ranks(rows: Sequence[Row], methods: Sequence[str]) -> Drawing:
    """Return each method's ranks, modes from left to right, and its widest sketch as a line."""
    timed = [row for row in rows if "ranks" in row]
    values = [row[key] for row in timed for key in ("max_rank", "widest") if key in row]
    y = make_axis("columns", *limits(values, log=False), whole=True)
    drawing = Drawing("Ranks; dotted: widest sketch", _method_axis(methods), y)
    for row in timed:
        at, ranks = methods.index(row["method"]), row["ranks"].split()
        for mode, rank in enumerate(ranks):
            place = at + _HALF_BAR * ((2 * mode + 1) / len(ranks) - 1)
            drawing.points.append(_point(row, place, int(rank), _SMALL, f"rank {rank}"))
        if "widest" in row:
            ends, colour = [at - _HALF_BAR, at + _HALF_BAR], STYLES[row["method"]].colour
            drawing.lines.append(Line(ends, [row["widest"]] * 2, colour, _opacity(row), "dotted"))
    return drawing


def _with_value(rows: Sequence[Row], quantity: Quantity) -> list[Row]:
    lowest = 0 if quantity.is_log else -math.inf
    return [row for row in rows if lowest < row.get(quantity.column, math.nan) < math.inf]


def _failed(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row.get("status", "ok") not in ("ok", STOPPED)]


def _opacity(row: Row) -> float:
    return _FAINT if row.get("is_earlier") else 1


def _lines(rows: Sequence[Row], x: str, y: str, dash: str) -> Iterator[Line]:
    for method in dict.fromkeys(row["method"] for row in rows):
        own = [row for row in rows if row["method"] == method]
        xs, ys = [row[x] for row in own], [row[y] for row in own]
        yield Line(xs, ys, STYLES[method].colour, _opacity(own[0]), dash)


def _point(row: Row, x: float, y: float, size: float, tooltip: str) -> Point:
    style, tooltip = STYLES[row["method"]], f"{row['method']}: {tooltip}"
    return Point(x, y, style.colour, style.bokeh_marker, size, tooltip, _opacity(row))


def _add_crosses(drawing: Drawing, failures: Sequence[tuple[Row, float, int]]) -> None:
    """Add a grey band above the plot, with a cross for each run that failed.

    A failure is its row, its horizontal position, and its line of the band, counted from 0.
    """
    if not failures:
        return
    x, y = drawing.x, drawing.y
    top = _value_at_share(y, 1 + _LANE * (1 + max(lane for _, _, lane in failures)))
    drawing.y = y._replace(high=top)
    drawing.bars.append(Bar(x.low, x.high, y.high, top, "#E4E4E4", 1))
    for row, at, lane in failures:
        height = _value_at_share(y, 1 + _LANE * (lane + 0.5))
        cross = _point(row, at, height, _LARGE, row["status"])
        drawing.points.append(cross._replace(marker=CROSS))


def _value_at_share(y: Axis, share: float) -> float:
    """Return the value that is drawn this far up the axis."""
    return y.low * (y.high / y.low) ** share if y.is_log else y.low + (y.high - y.low) * share


def _y_axis(quantity: Quantity, values: Sequence[float], floor: float = 1) -> Axis:
    """Return an axis that covers the values and the quantity's level.

    Its lower end is divided by `floor`, so that even the shortest bar has some height.
    """
    level = [] if quantity.level is None else [quantity.level]
    low, high = limits([*values, *level], quantity.is_log)
    whole = all(isinstance(value, int) for value in values)
    return make_axis(quantity.label, low / floor, high, quantity.is_log, whole)


def _x_axis(x: Abscissa, rows: Sequence[Row]) -> Axis:
    values = [row[x.column] for row in rows] or [1]
    if x.is_log:
        visited = [
            (value, f"{value:{'.0e' if value < 1 else 'g'}}") for value in sorted(set(values))
        ]
        ticks = visited[:: math.ceil(len(visited) / _MOST_TICKS)]
        return Axis(x.label, *limits(values, log=True), ticks, is_log=True)
    margin = 0.06 * (max(values) - min(values)) or 0.5 * min(1, max(values) or 1)
    whole = all(isinstance(value, int) for value in values)
    return make_axis(x.label, min(values) - margin, max(values) + margin, whole=whole)


def _method_axis(methods: Sequence[str]) -> Axis:
    names = _SHORT_NAMES if len(methods) > 5 else {}
    ticks = [(at, names.get(method, method)) for at, method in enumerate(methods)]
    return Axis("method", -0.55, max(1, len(methods)) - 0.45, ticks)
