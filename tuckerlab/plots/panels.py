"""The layers and panels that all plots are built from, in one colour and marker per method.

Each carries options for both Matplotlib and Bokeh, so that `display` can draw it with either.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import holoviews as hv

# HoloViews takes options only for backends that these imports have registered. Unlike
# hv.extension, they load nothing into a notebook, and keep a backend that the user has chosen.
import holoviews.plotting.bokeh
import holoviews.plotting.mpl
import numpy as np
import pandas as pd

from ..experiments.environment import was_busy
from .display import make_displayable

_NO_AXES = {"xaxis": None, "yaxis": None, "show_grid": False, "show_frame": False}
_LEAST_ROWS = 6  # a short table is not stretched to the height of a plot


class Style(NamedTuple):
    """A colour, and one marker by its Matplotlib and its Bokeh name."""

    colour: str
    marker: str
    bokeh_marker: str


# The first three are the paper's methods.
STYLES = {
    "kron": Style("#0072BD", "s", "square"),
    "krp": Style("#D95319", "o", "circle"),
    "lazy": Style("#77AC30", "^", "triangle"),
    "eager": Style("#A2142F", "v", "inverted_triangle"),
    "direct": Style("#7E2F8E", "D", "diamond"),
    "adaptive": Style("#D99A00", "P", "plus"),
    "auto": Style("#222222", "*", "star"),
    "literal": Style("#35590B", "v", "inverted_triangle"),
    "auto uncompiled": Style("#909090", "*", "star"),
    "direct uncompiled": Style("#C9A0D4", "D", "diamond"),
    "krp full QR": Style("#F0A884", "o", "circle"),
    "krp core SVD": Style("#8C3410", "o", "circle"),
    "kron core SVD": Style("#7FC4F0", "s", "square"),
    "complete QR": Style("#4DBEEE", "s", "square"),
    "dense": Style("#A2142F", "h", "hex"),
}
OTHER_STYLE = Style("#8A8A8A", "h", "hex")
COLOURS = ("#D99A00", "#D95319", "#0072BD", "#7E2F8E", "#77AC30")  # for cases that are no methods
EXACT = "#222222"
_BUSY = "The machine was busy, so these times are unreliable. Run again when it is idle."


def apply_options(
    element: Any, both: dict[str, Any], mpl: dict[str, Any], bokeh: dict[str, Any]
) -> Any:
    """Set the options in `both` for both backends, and `mpl` and `bokeh` for one each."""
    element = element.opts(backend="matplotlib", **both, **mpl)
    return element.opts(backend="bokeh", **both, **bokeh)


def markers(
    data: Any,
    x: str,
    y: Any,
    method: str,
    label: str = "",
    size: float = 1,
    hover: Mapping[str, str] | None = None,
) -> Any:
    """Return points in a method's colour and marker.

    `hover` maps the columns that a tooltip shows to their labels. By default it shows them all.
    """
    style = STYLES.get(method, OTHER_STYLE)
    size *= 1.3 if style.marker == "*" else 1
    bokeh = {"marker": style.bokeh_marker, "size": 10 * size, "tools": ["hover"]}
    if hover:
        fields = {"@{" + column + "}": name for column, name in hover.items()}
        values = [(name, field + "{%.4g}") for field, name in fields.items()]
        bokeh["hover_tooltips"] = [("method", "@method"), *values]
        bokeh["hover_formatters"] = dict.fromkeys(fields, "printf")
    return apply_options(
        hv.Scatter(data, x, y, label=label),
        {"color": style.colour},
        {"marker": style.marker, "s": 42 * size**2},
        bokeh,
    )


def line(data: Any, x: str, y: str, method: str, dashed: bool = False, label: str = "") -> Any:
    """Return a curve in a method's colour."""
    return apply_options(
        hv.Curve(data, x, y, label=label),
        {"color": STYLES.get(method, OTHER_STYLE).colour, "show_legend": bool(label)},
        {"linewidth": 1.5, "linestyle": "--" if dashed else "-"},
        {"line_width": 2, "line_dash": "dashed" if dashed else "solid"},
    )


def level_line(value: float) -> Any:
    """Return a dashed horizontal line, for a tolerance or a reference."""
    return apply_options(
        hv.HLine(value),
        {"color": "#555555"},
        {"linewidth": 1, "linestyle": "--"},
        {"line_width": 1.5, "line_dash": "dashed"},
    )


def range_bars(x: Any, low: Any, high: Any, dims: list[str], colour: str) -> Any:
    """Return thin upright bars, for the range of some trials."""
    bars = hv.Segments((x, low, x, high), [*dims, "x_end", "y_end"])
    return apply_options(bars, {"color": colour}, {"linewidth": 1.5}, {"line_width": 2})


def labels_at(labels: list[Any], colour: str = "black") -> Any:
    """Return text at points, from (x, y, text)."""
    bokeh = {"text_color": colour, "text_font_size": "10pt"}
    return apply_options(hv.Labels(labels), {}, {"color": colour, "size": 10}, bokeh)


def limits(values: Any, log: bool) -> tuple[float, float]:
    """Return axis limits with a margin; a linear axis starts at zero."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values) & ((values > 0) | (not log))]
    if not len(values):
        return (0.1, 10.0)
    if log:
        pad = max(1.6, (values.max() / values.min()) ** 0.07)
        return float(values.min() / pad), float(values.max() * pad)
    return min(0.0, float(values.min()) * 1.08), float(values.max()) * 1.08 or 1.0


def log_ticks(low: float, high: float) -> list[tuple[float, str]]:
    """Return a few round ticks; both backends label a short logarithmic axis poorly."""
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    steps = (1, 2, 5) if high / low < 300 else (1,)
    ticks = [tick for p in powers for s in steps if low <= (tick := float(f"{s}e{p}")) <= high]
    plain = ticks[0] >= 1e-3 and ticks[-1] < 1e5 if ticks else True
    return [(t, f"{t:g}" if plain else f"{t:.0e}") for t in ticks[:: 1 + len(ticks) // 9]]


def panel(layers: Sequence[Any], title: str, xlabel: str, ylabel: str, **options: Any) -> Any:
    """Overlay `layers` as one titled plot with a grid, and a legend on its right."""
    if not layers:  # an empty logarithmic axis cannot be drawn
        options |= {"logx": False, "logy": False}
    if options.get("logy"):
        options["yticks"] = log_ticks(*options["ylim"])
    legend = {"legend_position": "right", "show_grid": True}
    overlay = apply_options(
        hv.Overlay(list(layers) or [hv.Scatter([])]),
        {"title": title, "xlabel": xlabel, "ylabel": ylabel, **legend, **options},
        {"fontsize": {"title": 11, "labels": 10, "ticks": 9, "legend": 9}},
        {"responsive": True, "shared_axes": False, "toolbar": None, "active_tools": []},
    )
    return make_displayable(overlay)


def image_panel(image: Any, title: str) -> Any:
    """Return a picture of a distribution f, with a colour bar."""
    bokeh = {"tools": ["hover"], "toolbar": None, "shared_axes": False, "active_tools": []}
    both = {"title": title, "cmap": "magma", "colorbar": True, "clabel": "f"}
    return apply_options(image, both, {"aspect": "auto"}, bokeh | {"responsive": True})


def curves_by_case(
    table: pd.DataFrame, x: str, y: str, colours: tuple[str, ...] = COLOURS
) -> list[Any]:
    """Return a curve for each value of the column ``case``."""
    return [
        apply_options(
            hv.Curve(own, x, y, label=str(case)),
            {"color": colours[index % len(colours)]},
            {"linewidth": 1.5},
            {"line_width": 2, "tools": ["hover"]},
        )
        for index, (case, own) in enumerate(table.groupby("case", sort=False))
    ]


def curves(
    runs: pd.DataFrame,
    x: str,
    y: str,
    labels: tuple[str, str, str],
    *,
    logx: bool = False,
    logy: bool = True,
    reference: float | None = None,
    guide: pd.DataFrame | None = None,
    legend: Callable[[str], str] = str,
    covers: Sequence[float] = (),
    dashed: Sequence[str] = (),
) -> Any:
    """Plot the median of `y` against `x` per method, with bars from the least to the most.

    `legend` turns a method into its label, the vertical axis `covers` these values too, and the
    methods in `dashed` get a dashed line.
    """
    runs = runs.reindex(columns=["method", x, y]).dropna()
    runs = runs[runs[y] > 0] if logy else runs
    layers, hover = [], {x: labels[1], y: labels[2]}
    for method, own in runs.groupby("method", sort=False):
        stats = own.groupby(x)[y].agg(["median", "min", "max"]).reset_index()
        label = legend(str(method))
        middle = stats.rename(columns={"median": y}).assign(method=label)
        colour = STYLES.get(str(method), OTHER_STYLE).colour
        layers += [
            line(middle, x, y, str(method), dashed=method in dashed),
            markers(middle, x, [y, "method"], str(method), label, hover=hover),
        ]
        if (stats["max"] > stats["min"]).any():
            layers.append(range_bars(stats[x], stats["min"], stats["max"], [x, y], colour))
    shown = [*runs[y], *covers, *([reference] if reference else [])]
    if guide is not None:
        layers.append(line(guide, x, y, "guide", dashed=True))
        shown += list(guide[y])
    options: dict[str, Any] = {"logx": logx, "logy": logy, "ylim": limits(shown, logy)}
    ticks = sorted(set(runs[x]))
    if 0 < len(ticks) <= 8:
        options["xticks"] = [(tick, f"{tick:g}") for tick in ticks]
    elif 8 < len(ticks) <= 30 and not logx and all(tick % 1 == 0 for tick in ticks):
        options["xticks"] = [(tick, f"{tick:g}") for tick in ticks[1::2]]
    if ticks:
        pad = 0.05 * (ticks[-1] - ticks[0]) or 1
        options["xlim"] = (
            (ticks[0] / 1.2, ticks[-1] * 1.2) if logx else (ticks[0] - pad, ticks[-1] + pad)
        )
    return panel([*layers, *([level_line(reference)] if reference else [])], *labels, **options)


def add_speed_ups(runs: pd.DataFrame, by: list[str], column: str = "seconds") -> pd.DataFrame:
    """Add ``speed_up``: the median time of ``lazy`` on the same case, over each row's time."""
    baseline = runs[runs["method"] == "lazy"].groupby(by)[column].median().rename("baseline")
    return runs.assign(speed_up=runs.join(baseline, on=by)["baseline"] / runs[column])


def bars(
    runs: pd.DataFrame,
    y: str,
    title: str,
    ylabel: str,
    *,
    logy: bool = True,
    reference: float | None = None,
) -> Any:
    """Plot the median of `y` as one bar per method, with the range of the trials."""
    methods = list(dict.fromkeys(runs["method"]))
    runs = runs.reindex(columns=["method", y]).dropna()
    low, high = limits([*runs[y], *([reference] if reference else [])], logy)
    low /= 2
    stats = runs.groupby("method", sort=False)[y].agg(["median", "min", "max"]).clip(lower=low)
    at = np.array([methods.index(method) for method in stats.index])
    colours = [STYLES.get(method, OTHER_STYLE).colour for method in stats.index]
    layers = [rectangles(at, 0.66, low, stats["median"], colours, y, alpha=0.35)]
    if (stats["max"] > stats["min"]).any():
        layers.append(range_bars(at, stats["min"], stats["max"], ["position", y], "#333333"))
    for place, (method, top) in zip(at, stats["median"].items()):
        point = [(place, top, method)]
        layers.append(markers(point, "position", [y, "method"], str(method), hover={y: ylabel}))
    layers += [level_line(reference)] if reference else []
    return category_panel(
        layers, methods, title, ylabel, logy=logy, ylim=(low, high), show_legend=False
    )


def rectangles(
    at: Any,
    width: float,
    low: Any,
    high: Any,
    colours: Any,
    y: str,
    alpha: float,
) -> Any:
    """Return bars of one `width`, centred `at` these positions."""
    sides = {"position": at - width / 2, y: low, "x_end": at + width / 2, "y_end": np.asarray(high)}
    table = pd.DataFrame(sides).assign(colour=colours)
    colour = colours if isinstance(colours, str) else "colour"
    return apply_options(
        hv.Rectangles(table, list(sides), "colour"),
        {"alpha": alpha, "color": colour, "show_legend": False},
        {},
        {"line_color": None},
    )


def category_panel(
    layers: Sequence[Any],
    names: Sequence[str],
    title: str,
    ylabel: str,
    **options: Any,
) -> Any:
    """Return a panel whose horizontal axis has one position per name."""
    labels = [name.replace(" ", "\n", 1) for name in names]
    ticks = {"xlim": (-0.6, max(1, len(names)) - 0.4), "xticks": list(enumerate(labels)) or None}
    xlabel = options.pop("xlabel", "method")
    return panel(layers, title, xlabel, ylabel, **ticks, **options)


def grid(panels: Sequence[Any], columns: int = 2, timings: pd.DataFrame | None = None) -> Any:
    """Lay panels out in rows, under a warning if their `timings` come from a busy machine."""
    layout = hv.Layout(list(panels)).cols(columns)
    options: dict[str, Any] = {"shared_axes": False}
    if timings is not None and was_busy(timings):
        options["title"] = _BUSY
    return make_displayable(
        apply_options(layout, options, {"sublabel_format": ""}, {"toolbar": None})
    )


def table_panel(table: pd.DataFrame, title: str) -> Any:
    """Draw the header and the cells of `table`, which are text already."""
    rows = [list(table.columns), *table.to_numpy().tolist()]
    count, width = len(rows), table.shape[1]
    cells = [
        (column + 0.5, -row - 0.5, str(cell))
        for row, own in enumerate(rows)
        for column, cell in enumerate(own)
    ]
    across = [[(0, -row), (width, -row)] for row in range(count + 1)]
    down = [[(column, 0), (column, -count)] for column in range(width + 1)]
    rules = hv.Path([*across, *down])
    rules = apply_options(rules, {"color": "#777777"}, {"linewidth": 0.7}, {"line_width": 1})
    bounds = {"xlim": (-0.05, width + 0.05), "ylim": (-max(count, _LEAST_ROWS) - 0.1, 0.1)}
    return panel([rules, labels_at(cells)], title, "", "", **bounds, **_NO_AXES)
