"""Figures 1 to 6 with the paper's panels, chart types, axes and methods, from our measurements.

A vertical axis covers the paper's range, and goes beyond it where our values do.
"""

from __future__ import annotations

from typing import Any

import holoviews as hv
import pandas as pd

from ..problems.cookie import CENTRES, RADIUS
from .cookie import largest_complete
from .display import displayable
from .paper_panels import (
    BAR_GROUP,
    NAMES,
    RUNTIME,
    bar_limits,
    grouped_bars,
    legend_name,
    method_bars,
    method_curves,
    ranks_by_iteration,
)
from .style import (
    by_position,
    curves,
    grid,
    labels_at,
    speed_ups,
    styled,
)
from .tables import table_panel
from .transport import CASES

_SLATE, _AMBER, _UNUSED = "#263238", "#FFB74D", "#B0BEC5"


def figure1(runs: pd.DataFrame) -> Any:
    """Draw Figure 1 from `low_rank_timings`: runtimes, and the errors against the baseline."""
    runs = _of_the_paper(runs)
    sketched = runs[runs["method"] != "lazy"].reindex(columns=["d", "method", "error_vs_lazy"])
    errors = sketched.groupby(["d", "method"])["error_vs_lazy"].median().unstack()
    table = errors.map(_scientific).rename(columns={"kron": "Kron", "krp": "KRP"})
    return grid(
        [
            grouped_bars(runs, "d", "", "Number of summands (d)", least=0.01),
            table_panel(table.reset_index(), "Relative approximation error"),
        ],
        timings=runs,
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
    span = bar_limits(runs[runs["method"].isin(names)]["seconds"], [0.1, 100])
    layers = []
    for at, method in enumerate(names):
        is_sketch = method in ("kron", "krp")
        style, label = (method, legend_name(method)) if is_sketch else ("lazy", baseline)
        own = runs[runs["method"] == method].assign(position=at)
        layers += method_bars(own, BAR_GROUP, span[0], style, label)
    ticks = [f"{name}\n({method})" for method, name in names.items()]
    times = by_position(layers, ticks, "(b) Runtimes", RUNTIME, xlabel="", logy=True, ylim=span)
    axes = ("(a) Rank swelling under eager rounding", "Summation step", "Max Tucker rank")
    steps = steps.assign(method="lazy")  # the paper has one colour for both roundings
    ranks = curves(
        steps, "step", "max_rank", axes, logy=False, legend=lambda _: baseline, covers=[200]
    )
    errors = runs.groupby("method")["error"].median()[list(names)].map(_scientific)
    table = pd.DataFrame({"Method": names.values(), "Relative error": errors.to_numpy()})
    return grid(
        [ranks, times, table_panel(table, "(c) Relative approximation error")], timings=runs
    )


def figure3(triangles: pd.DataFrame) -> Any:
    """Draw Figure 3, the domain with four discs; those not in this `cookie_mesh` are grey."""
    layers = [_filled(hv.Box(0, 0, 2), _SLATE)]
    labels = []
    for disc, (x, y) in enumerate(CENTRES, 1):
        is_used, index = disc in set(triangles["region"]), "₀₁₂₃₄"[disc]
        layers.append(_filled(hv.Ellipse(x, y, 2 * RADIUS), _AMBER if is_used else _UNUSED))
        labels.append((x, y, f"D{index}\n" + (f"1 + ξ{index}" if is_used else "not used")))
    layers += [labels_at(labels, _SLATE), labels_at([(0, 0, "Ω: σ = 1")], "white")]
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
            grouped_bars(solves, "samples", "(a) Runtime", "Number of samples N", least=0.1),
            ranks_by_iteration(runs[runs["samples"] == shown], f"(b) Max Tucker rank, N = {shown}"),
            method_curves(gains, "samples", "speed_up", gain, logx=True, logy=False, covers=[12]),
            method_curves(solves, "samples", "residual", accuracy, logx=True, covers=[1e-6, 0.1]),
        ],
        timings=runs,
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
    return table_panel(table, legend_name(method))


def figure6(runs: pd.DataFrame) -> Any:
    """Draw Figure 6 from `transport_speedup`: whole runs from rank 6, against `lazy`."""
    gains = speed_ups(_of_the_paper(runs[runs["start"] == "rank 6"]), CASES)
    orders = gains[gains["panel"] == "degree"].assign(order=lambda own: own["degree"] + 1)
    grids = gains[gains["panel"] == "velocities"]
    left = ("(a) Speed-up for increasing order", "NDG order", "Speed-up")
    right = ("(b) Speed-up for increasing Nξ", "Number of velocity cells", "Speed-up")
    return grid(
        [
            method_curves(orders, "order", "speed_up", left, logy=False, covers=[6]),
            method_curves(
                grids, "velocities", "speed_up", right, logx=True, logy=False, covers=[35]
            ),
        ],
        timings=runs,
    )


def _of_the_paper(runs: pd.DataFrame) -> pd.DataFrame:
    """Keep the paper's methods, in its order."""
    return pd.concat([runs[runs["method"] == method] for method in NAMES])


def _scientific(value: float) -> str:
    return "–" if pd.isna(value) else f"{value:.2e}"


def _filled(outline: Any, colour: str) -> Any:
    shape = hv.Polygons([outline.array()])
    return styled(shape, {"color": colour}, {"facecolor": colour}, {})
