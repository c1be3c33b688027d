"""The kinds of panel that the paper uses, with its names for the methods."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd

from .sheet import WIDE
from .style import (
    STYLES,
    boxes,
    by_position,
    curves,
    labels_at,
    limits,
    markers,
    panel,
    spread,
    styled,
)

# The paper's names, in the order of its legends.
NAMES = {"kron": "KronSum-Tucker", "krp": "KRPSum-Tucker", "lazy": "TuckerAxby+TuckerRounding"}
RUNTIME = "Total runtime (s)"
BAR_GROUP = 0.75  # the width of the bars at one position, together
_TOP_RANK = 140  # on the axis of the paper's Figure 4 (b)
_SHORTEST_BAR = 1.2  # a factor above its floor
# Per mode in Figure 4 (b), a marker by its Matplotlib and its Bokeh name.
_MODE_MARKERS = (
    ("D", "diamond"),
    ("s", "square"),
    ("^", "triangle"),
    ("o", "circle"),
    ("h", "hex"),
)


def legend_name(method: str) -> str:
    """Return the paper's name for a method, with ours beside it."""
    return f"{NAMES[method]} ({method})" if method in NAMES else method


def method_curves(*args: Any, **options: Any) -> Any:
    """Call `curves` with the paper's names. The baseline is dashed, so that it hides no sketch."""
    return curves(*args, legend=legend_name, dashed=["lazy"], **options)


def bar_limits(seconds: pd.Series, covers: list[float]) -> tuple[float, float]:
    """Return the limits of a logarithmic axis whose bars stand on a power of ten."""
    lowest = min([*seconds.dropna() / _SHORTEST_BAR, *covers])
    return 10.0 ** np.floor(np.log10(lowest)), limits([*seconds, *covers], log=True)[1]


def method_bars(
    runs: pd.DataFrame, width: float, floor: float, style: str, label: str
) -> list[Any]:
    """Return one method's bar at each ``position``, with its marker and the range of its trials.

    Hovering shows the time, and ``d`` or ``samples`` if `runs` has that column.
    """
    times = runs.groupby("position")["seconds"].agg(["median", "min", "max"])
    at, colour = times.index.to_numpy(), STYLES[style].colour
    tops = pd.DataFrame({"position": at, "seconds": times["median"], "method": label})
    hover = {"seconds": RUNTIME}
    for size in runs.filter(["d", "samples"]):
        tops[size], hover[size] = runs.groupby("position")[size].first(), size
    return [
        boxes(at, 0.92 * width, floor, times["median"], colour, "seconds", alpha=0.55),
        spread(at, times["min"], times["max"], ["position", "seconds"], "#333333"),
        markers(tops, "position", [*hover, "method"], style, label, hover=hover),
    ]


def grouped_bars(runs: pd.DataFrame, x: str, title: str, xlabel: str, least: float) -> Any:
    """Return a wide panel of runtimes. Where a method did not finish, its place says why."""
    sizes, width = sorted(set(runs[x])), BAR_GROUP / len(NAMES)
    shifts = {method: (at - 1) * width for at, method in enumerate(NAMES)}
    places = [sizes.index(size) + shifts[method] for size, method in zip(runs[x], runs["method"])]
    runs = runs.reindex(columns=[x, "method", "status", "seconds"]).assign(position=places)
    floor, top = bar_limits(runs["seconds"], [least])
    layers = []
    for method, own in runs[runs["status"] == "ok"].groupby("method", sort=False):
        layers += method_bars(own, width, floor, str(method), legend_name(str(method)))
    failed = runs[runs["status"] != "ok"]
    if len(failed):
        reasons = [status.partition(":")[0].replace(" ", "\n", 1) for status in failed["status"]]
        layers.append(labels_at(list(zip(failed["position"], [3 * floor] * len(failed), reasons))))
    names = [str(size) for size in sizes]
    options = {"xlabel": xlabel, "logy": True, "ylim": (floor, top)}
    return by_position(layers, names, title, RUNTIME, **options).relabel(group=WIDE)


def ranks_by_iteration(steps: pd.DataFrame, title: str) -> Any:
    """Return a wide panel with a colour per method, and a hollow marker per mode."""
    modes = list(steps.filter(regex=r"^rank_\d$"))
    layers = []
    # The baseline goes first and larger, so that it shows around a sketch that follows it.
    for method in ("lazy", "kron", "krp"):
        own = steps[(steps["method"] == method) & (steps["status"] == "ok")]
        for mode, column in enumerate(modes):
            ranks = own.groupby("iteration")[column].median()
            points = {"iteration": ranks.index, "rank": ranks, "method": method, "mode": mode + 1}
            size = 1.5 if method == "lazy" else 1
            layers.append(_hollow(pd.DataFrame(points), mode, STYLES[method].colour, size))
    key = pd.DataFrame({"iteration": [np.nan], "rank": np.nan, "method": "", "mode": 0})
    layers += [_hollow(key, mode, "#000000", 1, f"Mode {mode + 1}") for mode in range(len(modes))]
    last = steps["iteration"].max() if modes and len(steps) else 1
    bounds = {"xlim": (0, last + 0.5), "ylim": limits([_TOP_RANK, *steps[modes].max()], log=False)}
    ticks = list(range(0, int(last) + 1, 5))
    plot = panel(layers, title, "Iteration", "Tucker rank", xticks=ticks, **bounds)
    return plot.relabel(group=WIDE)


def _hollow(points: pd.DataFrame, mode: int, colour: str, size: float, label: str = "") -> Any:
    marker, bokeh_marker = _MODE_MARKERS[mode % len(_MODE_MARKERS)]
    return styled(
        hv.Scatter(points, "iteration", ["rank", "method", "mode"], label=label),
        {},
        {"marker": marker, "s": 36 * size**2, "color": "none", "edgecolors": colour},
        {"marker": bokeh_marker, "size": 9 * size, "color": colour, "fill_alpha": 0}
        | {"tools": ["hover"]},
    )
