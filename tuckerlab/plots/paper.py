"""Figures 1 to 6 with the paper's panels, chart types, axes and methods, from our measurements.

A vertical axis covers the paper's range, and goes beyond it where our values do.
"""

from __future__ import annotations

from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd

from ..problems.cookie import CENTRES, RADIUS
from .cookie import largest_complete
from .display import displayable
from .sheet import WIDE
from .style import (
    STYLES,
    boxes,
    by_position,
    curves,
    grid,
    limits,
    markers,
    panel,
    speed_ups,
    spread,
    styled,
)
from .tables import table_panel
from .transport import CASES

# The paper's names, in the order of its legends.
NAMES = {"kron": "KronSum-Tucker", "krp": "KRPSum-Tucker", "lazy": "TuckerAxby+TuckerRounding"}
_RUNTIME = "Total runtime (s)"
_BAR_GROUP = 0.75  # the width of the bars at one position, together
_SHORTEST_BAR = 1.2  # a factor above its floor
# Per mode in Figure 4 (b), a marker by its Matplotlib and its Bokeh name.
_MODE_MARKERS = (
    ("D", "diamond"),
    ("s", "square"),
    ("^", "triangle"),
    ("o", "circle"),
    ("h", "hex"),
)
_SLATE, _AMBER, _UNUSED = "#263238", "#FFB74D", "#B0BEC5"


def figure1(runs: pd.DataFrame) -> Any:
    """Draw Figure 1 from `low_rank_timings`: runtimes, and the errors against the baseline."""
    runs = _of_the_paper(runs)
    sketched = runs[runs["method"] != "lazy"].reindex(columns=["d", "method", "error_vs_lazy"])
    errors = sketched.groupby(["d", "method"])["error_vs_lazy"].median().unstack()
    table = errors.map(_scientific).rename(columns={"kron": "Kron", "krp": "KRP"})
    return grid(
        [
            _grouped_bars(runs, "d", "", "Number of summands (d)", least=0.01),
            table_panel(table.reset_index(), "Relative approximation error"),
        ]
    )


def figure2(steps: pd.DataFrame, runs: pd.DataFrame) -> Any:
    """Draw Figure 2 from `eager_ranks` and `cancellation_timings`.

    Its "Lazy" is the literal baseline if that has run, and `lazy` otherwise.
    """
    runs = runs[runs["status"] == "ok"]
    lazy = "literal" if "literal" in set(runs["method"]) else "lazy"
    names = {"eager": "Eager", lazy: "Lazy", "kron": "Kron", "krp": "KRP"}
    names = {method: name for method, name in names.items() if method in set(runs["method"])}
    baseline = f"{NAMES['lazy']} (eager, {lazy})"
    span = _bar_limits(runs[runs["method"].isin(names)]["seconds"], [0.1, 100])
    layers = []
    for at, method in enumerate(names):
        is_sketch = method in ("kron", "krp")
        style, label = (method, _legend(method)) if is_sketch else ("lazy", baseline)
        own = runs[runs["method"] == method].assign(position=at)
        layers += _bars(own, _BAR_GROUP, span[0], style, label)
    ticks = [f"{name}\n({method})" for method, name in names.items()]
    times = by_position(layers, ticks, "(b) Runtimes", _RUNTIME, xlabel="", logy=True, ylim=span)
    axes = ("(a) Rank swelling under eager rounding", "Summation step", "Max Tucker rank")
    steps = steps.assign(method="lazy")  # the paper has one colour for both roundings
    ranks = curves(
        steps, "step", "max_rank", axes, logy=False, legend=lambda _: baseline, covers=[200]
    )
    errors = runs.groupby("method")["error"].median()[list(names)].map(_scientific)
    table = pd.DataFrame({"Method": names.values(), "Relative error": errors.to_numpy()})
    return grid([ranks, times, table_panel(table, "(c) Relative approximation error")])


def figure3(triangles: pd.DataFrame) -> Any:
    """Draw Figure 3, the domain with four discs; those not in this `cookie_mesh` are grey."""
    layers = [_filled(hv.Box(0, 0, 2), _SLATE)]
    labels = []
    for disc, (x, y) in enumerate(CENTRES, 1):
        is_used, index = disc in set(triangles["region"]), "₀₁₂₃₄"[disc]
        layers.append(_filled(hv.Ellipse(x, y, 2 * RADIUS), _AMBER if is_used else _UNUSED))
        labels.append((x, y, f"D{index}\n" + (f"1 + ξ{index}" if is_used else "not used")))
    layers += [_text(labels, _SLATE), _text([(0, 0, "Ω: σ = 1")], "white")]
    sides = {"xlim": (-1, 1), "ylim": (-1, 1), "xlabel": "", "ylabel": ""}
    ticks = {"xticks": [(-1, "0"), (1, "L")], "yticks": [(-1, "0"), (1, "L")]}
    options = {"title": "The domain of the cookie problem", **sides, **ticks}
    picture = styled(
        hv.Overlay(layers), options, {"aspect": "equal"}, {"width": 340, "height": 340}
    )
    return displayable(picture)


def figure4(runs: pd.DataFrame) -> Any:
    """Draw Figure 4 from `cookie_timings`; ranks are those of the largest N that all finish."""
    runs = _of_the_paper(runs)
    solves, shown = runs[runs["final"]], largest_complete(runs)
    gains = speed_ups(solves, ["samples"])
    gain, accuracy = ("(c) Speed-up", "N", "Speed-up"), ("(d) Accuracy", "N", "Relative error")
    return grid(
        [
            _grouped_bars(solves, "samples", "(a) Runtime", "Number of samples N", least=0.1),
            _ranks_by_iteration(
                runs[runs["samples"] == shown], f"(b) Max Tucker rank, N = {shown}"
            ),
            _curves(gains, "samples", "speed_up", gain, logx=True, logy=False, covers=[12]),
            _curves(solves, "samples", "residual", accuracy, logx=True, covers=[1e-6, 0.1]),
        ]
    )


def figure5(runs: pd.DataFrame) -> Any:
    """Draw Figure 5 from `transport_convergence`: a table for the baseline, or the first method."""
    method = "lazy" if "lazy" in set(runs["method"]) else runs["method"].iloc[0]
    own = runs[runs["method"] == method]
    table = pd.DataFrame(
        {
            "Basis": [f"NDG{degree + 1}" for degree in own["degree"]],
            "Nx": own["cells"],
            "L¹ error": own["l1_error"].map(_scientific),
            "Order": ["–" if pd.isna(order) else f"{order:.2f}" for order in own["order"]],
        }
    )
    return table_panel(table, _legend(method))


def figure6(runs: pd.DataFrame) -> Any:
    """Draw Figure 6 from `transport_speedup`: whole runs from rank 6, against `lazy`."""
    gains = speed_ups(_of_the_paper(runs[runs["start"] == "rank 6"]), CASES)
    orders = gains[gains["panel"] == "degree"].assign(order=lambda own: own["degree"] + 1)
    grids = gains[gains["panel"] == "velocities"]
    left = ("(a) Speed-up for increasing order", "NDG order", "Speed-up")
    right = ("(b) Speed-up for increasing Nξ", "Number of velocity cells", "Speed-up")
    return grid(
        [
            _curves(orders, "order", "speed_up", left, logy=False, covers=[6]),
            _curves(grids, "velocities", "speed_up", right, logx=True, logy=False, covers=[35]),
        ]
    )


def _legend(method: str) -> str:
    return f"{NAMES[method]} ({method})" if method in NAMES else method


def _curves(*args: Any, **options: Any) -> Any:
    return curves(*args, legend=_legend, **options)


def _of_the_paper(runs: pd.DataFrame) -> pd.DataFrame:
    """Keep the paper's methods, in its order."""
    return pd.concat([runs[runs["method"] == method] for method in NAMES])


def _scientific(value: float) -> str:
    return "–" if pd.isna(value) else f"{value:.2e}"


def _bar_limits(seconds: pd.Series, covers: list[float]) -> tuple[float, float]:
    """Bars on a logarithmic axis stand on a power of ten, as the paper's do."""
    lowest = min([*seconds.dropna() / _SHORTEST_BAR, *covers])
    return 10.0 ** np.floor(np.log10(lowest)), limits([*seconds, *covers], log=True)[1]


def _bars(runs: pd.DataFrame, width: float, floor: float, style: str, label: str) -> list[Any]:
    """Return one method's bar at each ``position``, with its marker and the range of its trials."""
    times = runs.groupby("position")["seconds"].agg(["median", "min", "max"])
    at, colour = times.index.to_numpy(), STYLES[style].colour
    tops = pd.DataFrame({"position": at, "seconds": times["median"], "method": label})
    return [
        boxes(at, 0.92 * width, floor, times["median"], colour, "seconds", alpha=0.55),
        spread(at, times["min"], times["max"], ["position", "seconds"], "#333333"),
        markers(tops, "position", ["seconds", "method"], style, label=label),
    ]


def _grouped_bars(runs: pd.DataFrame, x: str, title: str, xlabel: str, least: float) -> Any:
    """Return a wide panel of runtimes. Where a method did not finish, its place says why."""
    sizes, width = sorted(set(runs[x])), _BAR_GROUP / len(NAMES)
    shifts = {method: (at - 1) * width for at, method in enumerate(NAMES)}
    places = [sizes.index(size) + shifts[method] for size, method in zip(runs[x], runs["method"])]
    runs = runs.reindex(columns=["method", "status", "seconds"]).assign(position=places)
    floor, top = _bar_limits(runs["seconds"], [least])
    layers = []
    for method, own in runs[runs["status"] == "ok"].groupby("method", sort=False):
        layers += _bars(own, width, floor, str(method), _legend(str(method)))
    failed = runs[runs["status"] != "ok"]
    if len(failed):
        reasons = [status.partition(":")[0].replace(" ", "\n", 1) for status in failed["status"]]
        layers.append(_text(list(zip(failed["position"], [3 * floor] * len(failed), reasons))))
    names = [str(size) for size in sizes]
    options = {"xlabel": xlabel, "logy": True, "ylim": (floor, top)}
    return _wide(by_position(layers, names, title, _RUNTIME, **options))


def _ranks_by_iteration(steps: pd.DataFrame, title: str) -> Any:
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
    last = steps["iteration"].max() if modes else 1
    bounds = {"xlim": (0, last + 0.5), "ylim": limits([140, *steps[modes].max()], log=False)}
    ticks = list(range(0, int(last) + 1, 5))
    return _wide(panel(layers, title, "Iteration", "Tucker rank", xticks=ticks, **bounds))


def _hollow(points: pd.DataFrame, mode: int, colour: str, size: float, label: str = "") -> Any:
    marker, bokeh_marker = _MODE_MARKERS[mode % len(_MODE_MARKERS)]
    return styled(
        hv.Scatter(points, "iteration", ["rank", "method", "mode"], label=label),
        {},
        {"marker": marker, "s": 36 * size**2, "color": "none", "edgecolors": colour},
        {"marker": bokeh_marker, "size": 9 * size, "color": colour, "fill_alpha": 0}
        | {"tools": ["hover"]},
    )


def _wide(plot: Any) -> Any:
    return plot.relabel(group=WIDE)


def _filled(outline: Any, colour: str) -> Any:
    shape = hv.Polygons([outline.array()])
    return styled(shape, {"color": colour}, {"facecolor": colour}, {})


def _text(labels: list[Any], colour: str = "black") -> Any:
    bokeh = {"text_color": colour, "text_font_size": "10pt"}
    return styled(hv.Labels(labels), {}, {"color": colour, "size": 10}, bokeh)
