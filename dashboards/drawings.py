"""From rows of results to what a chart shows, in the colours and markers of every other plot."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from matplotlib.ticker import MaxNLocator

from tuckerlab.experiments.measure import STAGES, Row
from tuckerlab.plots.style import STYLES, limits, log_ticks

from .charts import Axis, Box, Drawing, Line, Point
from .results import STOPPED

STAGE_COLOURS = dict(zip(STAGES, ("#1B2A41", "#3E6690", "#7FA6C9", "#C9B28A", "#8A6A3B")))
CROSS = "x"  # the marker of a run that has no result
_LANE = 0.1  # the height of a row of crosses, as a share of the scale
_HALF_BAR, _BAR_OPACITY = 0.33, 0.4
_FAINT = 0.35  # the opacity of what belongs to earlier settings
_SMALL, _LARGE = 7, 11  # markers, in pixels
_MOST_TICKS = 5
_SHORT_NAMES = {"adaptive": "adapt."}  # once more than five methods share an axis


class Quantity(NamedTuple):
    """A column to plot, and how. `level` is a value to mark, such as the tolerance."""

    column: str
    title: str
    label: str
    is_log: bool = True
    level: float | None = None


class Along(NamedTuple):
    """The column on a horizontal axis. `current` is the value to stress."""

    column: str
    label: str
    is_log: bool = False
    current: float | None = None


RUNTIME = Quantity("seconds", "Runtime", "time (s)")
SPEED_UP = Quantity("speed_up", "Speed-up over lazy", "times as fast", level=1)


def axis(label: str, low: float, high: float, is_log: bool = False, whole: bool = False) -> Axis:
    """Return an axis with a few round ticks, which are `whole` numbers if asked."""
    if is_log:
        return Axis(label, low, high, log_ticks(low, high), is_log)
    locator = MaxNLocator(_MOST_TICKS, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1)
    values = [float(tick) for tick in locator.tick_values(low, high) if low <= tick <= high]
    return Axis(label, low, high, [(tick, f"{tick:g}") for tick in values])


def by_method(rows: Sequence[Row], methods: Sequence[str], quantity: Quantity) -> Drawing:
    """Return a bar per method."""
    drawn = _with_value(rows, quantity)
    y = _vertical(quantity, [row[quantity.column] for row in drawn], floor=2)
    drawing = Drawing(quantity.title, _method_axis(methods), y, level=quantity.level)
    for row in drawn:
        at, value = methods.index(row["method"]), row[quantity.column]
        colour, alpha = STYLES[row["method"]].colour, _BAR_OPACITY * _opacity(row)
        drawing.boxes.append(Box(at - _HALF_BAR, at + _HALF_BAR, y.low, value, colour, alpha))
        drawing.points.append(_point(row, at, value, _LARGE, f"{quantity.label} {value:.3g}"))
    _add_crosses(drawing, [(row, methods.index(row["method"]), 0) for row in _failed(rows)])
    return drawing


def curves(rows: Sequence[Row], x: Along, quantity: Quantity, dotted: str = "") -> Drawing:
    """Return a curve per method, and a dotted one for the column `dotted`. Rows come in order."""
    drawn = _with_value(rows, quantity)[::-1]  # curves often coincide: the baseline goes below
    beside = [row for row in drawn if dotted in row]
    values = [row[quantity.column] for row in drawn] + [row[dotted] for row in beside]
    y = _vertical(quantity, values)
    drawing = Drawing(quantity.title, _horizontal(x, rows), y, level=quantity.level)
    drawing.lines += _lines(drawn, x.column, quantity.column, "solid")
    drawing.lines += _lines(beside, x.column, dotted, "dotted")
    for row in drawn:
        at, value = row[x.column], row[quantity.column]
        words = f"{quantity.label} {value:.3g} at {x.column} = {at:g}"
        drawing.points.append(_point(row, at, value, _LARGE if at == x.current else _SMALL, words))
    failed = _failed(rows)
    lanes = list(dict.fromkeys(row["method"] for row in failed))
    _add_crosses(drawing, [(row, row[x.column], lanes.index(row["method"])) for row in failed])
    return drawing


def stages(rows: Sequence[Row], methods: Sequence[str]) -> Drawing:
    """Return the share of each method's time that each stage takes."""
    drawing = Drawing("Stages", _method_axis(methods), axis("share of time (%)", 0, 100))
    for row in rows:
        times = [row.get(f"{stage}_seconds", 0) for stage in STAGES]
        at, bottom = methods.index(row["method"]), 0.0
        for seconds, colour in zip(times, STAGE_COLOURS.values()):
            if seconds:
                top = bottom + 100 * seconds / sum(times)
                box = Box(at - _HALF_BAR, at + _HALF_BAR, bottom, top, colour, _opacity(row))
                drawing.boxes.append(box)
                bottom = top
    return drawing


def ranks_by_mode(rows: Sequence[Row], methods: Sequence[str]) -> Drawing:
    """Return each method's ranks, modes from left to right, and its widest sketch as a line."""
    timed = [row for row in rows if "ranks" in row]
    values = [row[key] for row in timed for key in ("max_rank", "widest") if key in row]
    y = axis("columns", *limits(values, log=False), whole=True)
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


def _point(row: Row, x: float, y: float, size: float, words: str) -> Point:
    style, words = STYLES[row["method"]], f"{row['method']}: {words}"
    return Point(x, y, style.colour, style.bokeh_marker, size, words, _opacity(row))


def _add_crosses(drawing: Drawing, failures: Sequence[tuple[Row, float, int]]) -> None:
    """Mark rows, each at its place and in its lane, in a grey band above the scale."""
    if not failures:
        return
    x, y = drawing.x, drawing.y
    top = _share_of(y, 1 + _LANE * (1 + max(lane for _, _, lane in failures)))
    drawing.y = y._replace(high=top)
    drawing.boxes.append(Box(x.low, x.high, y.high, top, "#E4E4E4", 1))
    for row, at, lane in failures:
        height = _share_of(y, 1 + _LANE * (lane + 0.5))
        cross = _point(row, at, height, _LARGE, row["status"])
        drawing.points.append(cross._replace(marker=CROSS))


def _share_of(y: Axis, share: float) -> float:
    """Return the value that is drawn this far up the axis."""
    return y.low * (y.high / y.low) ** share if y.is_log else y.low + (y.high - y.low) * share


def _vertical(quantity: Quantity, values: Sequence[float], floor: float = 1) -> Axis:
    """Return an axis over the values and the level; a bar needs a `floor` well below its top."""
    level = [] if quantity.level is None else [quantity.level]
    low, high = limits([*values, *level], quantity.is_log)
    whole = all(isinstance(value, int) for value in values)
    return axis(quantity.label, low / floor, high, quantity.is_log, whole)


def _horizontal(x: Along, rows: Sequence[Row]) -> Axis:
    values = [row[x.column] for row in rows] or [1]
    if x.is_log:
        visited = [(value, f"{value:.0e}") for value in sorted(set(values))]
        ticks = visited[:: math.ceil(len(visited) / _MOST_TICKS)]
        return Axis(x.label, *limits(values, log=True), ticks, is_log=True)
    margin = 0.06 * (max(values) - min(values)) or 0.5 * min(1, max(values) or 1)
    whole = all(isinstance(value, int) for value in values)
    return axis(x.label, min(values) - margin, max(values) + margin, whole=whole)


def _method_axis(methods: Sequence[str]) -> Axis:
    names = _SHORT_NAMES if len(methods) > 5 else {}
    ticks = [(at, names.get(method, method)) for at, method in enumerate(methods)]
    return Axis("method", -0.55, max(1, len(methods)) - 0.45, ticks)
