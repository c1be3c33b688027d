"""Figures 1 to 6 with the paper's panels, chart types, axes and methods, from our measurements.

A vertical axis covers the paper's range, and goes beyond it where our values do.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd

from ..problems.cookie import CENTRES, RADIUS
from .display import WIDE, make_displayable
from .panels import (
    STYLES,
    add_speed_ups,
    apply_options,
    category_panel,
    curves,
    grid,
    labels_at,
    limits,
    markers,
    panel,
    range_bars,
    rectangles,
    table_panel,
)
from .settings import name_other_sizes
from .solvers import TRANSPORT_CASE, largest_solved_size

_SLATE, _AMBER, _UNUSED = "#263238", "#FFB74D", "#B0BEC5"

# The paper's names, in the order of its legends.
_NAMES = {"kron": "KronSum-Tucker", "krp": "KRPSum-Tucker", "lazy": "TuckerAxby+TuckerRounding"}
_AS_PRINTED = "krp full QR"
_RUNTIME = "Total runtime (s)"
_BAR_GROUP = 0.75  # the width of the bars at one position, together
_TOP_RANK, _TOP_GAIN = 140, 12  # on the axes of the paper's Figure 4 (b) and (c)
_SHORTEST_BAR = 1.2  # Every bar ends at least this factor above the bottom of its axis.
# The marker of each mode in Figure 4 (b), by its Matplotlib and its Bokeh name.
_MODE_MARKERS = (
    ("D", "diamond"),
    ("s", "square"),
    ("^", "triangle"),
    ("o", "circle"),
    ("h", "hex"),
)


def figure1(runs: pd.DataFrame) -> Any:
    """Draw Figure 1 from `low_rank_timings`: runtimes, and the errors against the baseline."""
    drawn = _select_methods(runs)
    sketched = drawn[drawn["method"] != "lazy"].reindex(columns=["d", "method", "error_vs_lazy"])
    errors = sketched.groupby(["d", "method"])["error_vs_lazy"].median().unstack()
    table = errors.map(_scientific).rename(columns={"kron": "Kron", "krp": "KRP"})
    plot = grid(
        [
            _grouped_bars(drawn, "d", "", "Number of summands (d)", least=0.01),
            table_panel(table.reset_index(), "Relative approximation error"),
        ],
        timings=drawn,
    )
    return name_other_sizes(plot, "figure1", runs)


def figure2(steps: pd.DataFrame, runs: pd.DataFrame) -> Any:
    """Draw Figure 2 from `eager_ranks` and `cancellation_timings`.

    The variant `literal` stands beside the baseline if it has run, since the paper's gain needs it.
    """
    runs = runs[runs["status"] == "ok"]
    names = {
        "eager": "Eager",
        "lazy": "Lazy",
        "literal": "Lazy variant",
        "kron": "Kron",
        "krp": "KRP",
    }
    names = {method: name for method, name in names.items() if method in set(runs["method"])}
    forms = [method for method in names if method not in ("kron", "krp")] or ["eager"]
    baseline = f"{_NAMES['lazy']} ({', '.join(forms)})"
    span = _bar_limits(runs[runs["method"].isin(names)]["seconds"], [0.1, 100])
    layers = []
    for at, method in enumerate(names):
        is_sketch = method in ("kron", "krp")
        style, label = (method, _legend_name(method)) if is_sketch else ("lazy", baseline)
        own = runs[runs["method"] == method].assign(position=at)
        layers += _method_bars(own, _BAR_GROUP, span[0], style, label)
    ticks = [f"{name}\n({method})" for method, name in names.items()]
    times = category_panel(layers, ticks, "(b) Runtimes", _RUNTIME, xlabel="", logy=True, ylim=span)
    axes = ("(a) Rank swelling under eager rounding", "Summation step", "Max Tucker rank")
    steps = steps.assign(method="lazy")  # The paper draws eager rounding in lazy's colour.
    ranks = curves(
        steps, "step", "max_rank", axes, logy=False, legend=lambda _: baseline, covers=[200]
    )
    errors = runs.groupby("method")["error"].median()[list(names)].map(_scientific)
    table = pd.DataFrame({"Method": names.values(), "Relative error": errors.to_numpy()})
    plot = grid(
        [ranks, times, table_panel(table, "(c) Relative approximation error")], timings=runs
    )
    return name_other_sizes(plot, "figure2", runs)


def figure3(triangles: pd.DataFrame) -> Any:
    """Draw Figure 3, the domain with four discs; those not in this `cookie_mesh` are grey."""
    layers = [_fill(hv.Box(0, 0, 2), _SLATE)]
    labels = []
    for disc, (x, y) in enumerate(CENTRES, 1):
        is_used, index = disc in set(triangles["region"]), "₀₁₂₃₄"[disc]
        layers.append(_fill(hv.Ellipse(x, y, 2 * RADIUS), _AMBER if is_used else _UNUSED))
        labels.append((x, y, f"D{index}\n" + (f"1 + ξ{index}" if is_used else "not used")))
    layers += [labels_at(labels, _SLATE), labels_at([(0, 0, "Ω: σ = 1")], "white")]
    sides = {"xlim": (-1, 1), "ylim": (-1, 1), "xlabel": "", "ylabel": ""}
    ticks = {"xticks": [(-1, "0"), (1, "L")], "yticks": [(-1, "0"), (1, "L")]}
    options = {"title": "The domain of the cookie problem", **sides, **ticks}
    picture = apply_options(
        hv.Overlay(layers), options, {"aspect": "equal"}, {"width": 340, "height": 340}
    )
    return make_displayable(picture)


def figure4(runs: pd.DataFrame) -> Any:
    """Draw Figure 4 from `cookie_timings`; the ranks are for the largest N that all solved.

    The variant "krp full QR" stands beside `krp` if it has run, since its times are the ones that
    are judged. The axis of speed-ups is logarithmic if ours go beyond the paper's.
    """
    drawn = _select_methods(runs, ["kron", _AS_PRINTED, "krp", "lazy"])
    solves, shown = drawn[drawn["final"]], largest_solved_size(drawn)
    gains = add_speed_ups(solves, ["samples"])
    gain, accuracy = ("(c) Speed-up", "N", "Speed-up"), ("(d) Accuracy", "N", "Relative error")
    axis = {"logy": bool(gains["speed_up"].max() > _TOP_GAIN), "covers": [_TOP_GAIN]}
    plot = grid(
        [
            _grouped_bars(solves, "samples", "(a) Runtime", "Number of samples N", least=0.1),
            _ranks_by_iteration(
                drawn[drawn["samples"] == shown], f"(b) Max Tucker rank, N = {shown}"
            ),
            _method_curves(gains, "samples", "speed_up", gain, logx=True, **axis),
            _method_curves(solves, "samples", "residual", accuracy, logx=True, covers=[1e-6, 0.1]),
        ],
        timings=drawn,
    )
    return name_other_sizes(plot, "figure4", runs)


def figure5(runs: pd.DataFrame) -> Any:
    """Draw Figure 5 from `transport_convergence`: the table of errors and orders.

    Each row is that of `lazy`, or of the first method that solved its mesh, and names the method.
    """
    lazy_first = runs.sort_values("method", key=lambda names: names != "lazy", kind="stable")
    own = lazy_first.drop_duplicates(["degree", "cells"]).sort_values(["degree", "cells"])
    table = pd.DataFrame(
        {
            "Basis": [f"NDG{degree + 1}" for degree in own["degree"]],
            "Nx": own["cells"],
            "L¹ error": own["l1_error"].map(_scientific),
            "Order": ["–" if pd.isna(order) else f"{order:.2f}" for order in own["order"]],
            "Method": own["method"],
        }
    )
    plot = table_panel(table, "Convergence of nodal DG")
    return name_other_sizes(plot, "figure5", runs)


def figure6(runs: pd.DataFrame) -> Any:
    """Draw Figure 6 from `transport_speedup`: whole runs from rank 6, against `lazy`."""
    gains = add_speed_ups(_select_methods(runs[runs["start"] == "rank 6"]), TRANSPORT_CASE)
    orders = gains[gains["panel"] == "degree"].assign(order=lambda own: own["degree"] + 1)
    grids = gains[gains["panel"] == "velocities"]
    left = ("(a) Speed-up for increasing order", "NDG order", "Speed-up")
    right = ("(b) Speed-up for increasing Nξ", "Number of velocity cells", "Speed-up")
    plot = grid(
        [
            _method_curves(orders, "order", "speed_up", left, logy=False, covers=[6]),
            _method_curves(
                grids, "velocities", "speed_up", right, logx=True, logy=False, covers=[35]
            ),
        ],
        timings=runs,
    )
    return name_other_sizes(plot, "figure6", runs)


def _select_methods(runs: pd.DataFrame, methods: Iterable[str] = _NAMES) -> pd.DataFrame:
    """Keep these methods, in this order."""
    return pd.concat([runs[runs["method"] == method] for method in methods])


def _scientific(value: float) -> str:
    return "–" if pd.isna(value) else f"{value:.2e}"


def _fill(outline: Any, colour: str) -> Any:
    shape = hv.Polygons([outline.array()])
    return apply_options(shape, {"color": colour}, {"facecolor": colour}, {})


def _legend_name(method: str) -> str:
    """Return the paper's name for a method, with ours beside it."""
    names = _NAMES | {_AS_PRINTED: f"{_NAMES['krp']} as printed"}
    return f"{names[method]} ({method})" if method in names else method


def _method_curves(*args: Any, **options: Any) -> Any:
    """Call `curves` with the paper's names. The baseline is dashed, so that it hides no sketch."""
    return curves(*args, legend=_legend_name, dashed=["lazy"], **options)


def _bar_limits(seconds: pd.Series, covers: list[float]) -> tuple[float, float]:
    """Return the limits of a logarithmic axis whose bars stand on a power of ten."""
    lowest = min([*seconds.dropna() / _SHORTEST_BAR, *covers])
    return 10.0 ** np.floor(np.log10(lowest)), limits([*seconds, *covers], log=True)[1]


def _method_bars(
    runs: pd.DataFrame, width: float, floor: float, style: str, label: str
) -> list[Any]:
    """Return one method's bar at each ``position``, with its marker and the range of its trials.

    Hovering shows the time, and ``d`` or ``samples`` if `runs` has that column.
    """
    times = runs.groupby("position")["seconds"].agg(["median", "min", "max"])
    at, colour = times.index.to_numpy(), STYLES[style].colour
    tops = pd.DataFrame({"position": at, "seconds": times["median"], "method": label})
    hover = {"seconds": _RUNTIME}
    for size in runs.filter(["d", "samples"]):
        tops[size], hover[size] = runs.groupby("position")[size].first(), size
    return [
        rectangles(at, 0.92 * width, floor, times["median"], colour, "seconds", alpha=0.55),
        range_bars(at, times["min"], times["max"], ["position", "seconds"], "#333333"),
        markers(tops, "position", [*hover, "method"], style, label, hover=hover),
    ]


def _grouped_bars(runs: pd.DataFrame, x: str, title: str, xlabel: str, least: float) -> Any:
    """Return a wide panel of runtimes. Where a method did not finish, its place says why."""
    sizes, methods = sorted(set(runs[x])), list(dict.fromkeys(runs["method"]))
    width = _BAR_GROUP / max(len(methods), len(_NAMES))
    shifts = {method: (at - (len(methods) - 1) / 2) * width for at, method in enumerate(methods)}
    places = [sizes.index(size) + shifts[method] for size, method in zip(runs[x], runs["method"])]
    runs = runs.reindex(columns=[x, "method", "status", "seconds"]).assign(position=places)
    floor, top = _bar_limits(runs["seconds"], [least])
    layers = []
    for method, own in runs[runs["status"] == "ok"].groupby("method", sort=False):
        layers += _method_bars(own, width, floor, str(method), _legend_name(str(method)))
    failed = runs[runs["status"] != "ok"]
    if len(failed):
        reasons = [status.partition(":")[0].replace(" ", "\n", 1) for status in failed["status"]]
        layers.append(labels_at(list(zip(failed["position"], [3 * floor] * len(failed), reasons))))
    names = [str(size) for size in sizes]
    options = {"xlabel": xlabel, "logy": True, "ylim": (floor, top)}
    return category_panel(layers, names, title, _RUNTIME, **options).relabel(group=WIDE)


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
            layers.append(_hollow_markers(pd.DataFrame(points), mode, STYLES[method].colour, size))
    # These layers draw nothing. They put a black marker for each mode into the legend.
    key = pd.DataFrame({"iteration": [np.nan], "rank": np.nan, "method": "", "mode": 0})
    layers += [
        _hollow_markers(key, mode, "#000000", 1, f"Mode {mode + 1}") for mode in range(len(modes))
    ]
    last = steps["iteration"].max() if modes and len(steps) else 1
    bounds = {"xlim": (0, last + 0.5), "ylim": limits([_TOP_RANK, *steps[modes].max()], log=False)}
    ticks = list(range(0, int(last) + 1, 5))
    plot = panel(layers, title, "Iteration", "Tucker rank", xticks=ticks, **bounds)
    return plot.relabel(group=WIDE)


def _hollow_markers(
    points: pd.DataFrame, mode: int, colour: str, size: float, label: str = ""
) -> Any:
    marker, bokeh_marker = _MODE_MARKERS[mode % len(_MODE_MARKERS)]
    return apply_options(
        hv.Scatter(points, "iteration", ["rank", "method", "mode"], label=label),
        {},
        {"marker": marker, "s": 36 * size**2, "color": "none", "edgecolors": colour},
        {"marker": bokeh_marker, "size": 9 * size, "color": colour, "fill_alpha": 0}
        | {"tools": ["hover"]},
    )
