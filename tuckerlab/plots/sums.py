"""Our own plots of sums: the paper's two examples, scaling, the benchmark, and reliability."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd

from .._support import Array
from .panels import (
    OTHER_STYLE,
    STYLES,
    apply_options,
    bars,
    category_panel,
    curves,
    grid,
    level_line,
    limits,
    markers,
    panel,
)
from .settings import name_other_sizes

_TERMS = "number of terms d"

_SIZE_LABELS = {"d": _TERMS, "n": "mode size n", "order": "order N", "rank": "rank r of each term"}
_LOWEST_RATIO = 1e-3  # A smaller error / tolerance is drawn at this value.


def low_rank(runs: pd.DataFrame) -> Any:
    """Plot every method of `low_rank_timings`: time, memory, error and rank against d."""
    plot = grid(
        [
            curves(runs, "d", "seconds", ("Runtime", _TERMS, "time (s)")),
            curves(runs, "d", "peak_mib", ("Peak memory beyond the terms", _TERMS, "memory (MiB)")),
            curves(runs, "d", "error", ("Error against the exact sum", _TERMS, "relative error")),
            curves(
                runs, "d", "max_rank", ("Rank of the result", _TERMS, "largest rank"), logy=False
            ),
        ],
        timings=runs,
    )
    return name_other_sizes(plot, "figure1", runs)


def eager_ranks(steps: pd.DataFrame) -> Any:
    """Plot `eager_ranks`, with the norm that sets each step's threshold."""
    ranks = ("Rank under eager rounding", "summation step", "largest rank")
    norm = ("Norm of the partial sum", "summation step", "Frobenius norm")
    plot = grid(
        [curves(steps, "step", "max_rank", ranks, logy=False), curves(steps, "step", "norm", norm)]
    )
    return name_other_sizes(plot, "figure2_ranks", steps)


def cancellation(runs: pd.DataFrame) -> Any:
    """Plot every method of `cancellation_timings`: time, memory and error."""
    plot = grid(
        [
            bars(runs, "seconds", "Runtime", "time (s)"),
            bars(runs, "peak_mib", "Peak memory beyond the terms", "memory (MiB)"),
            bars(runs, "error", "Error against the exact sum", "relative error"),
        ],
        columns=1,
        timings=runs,
    )
    return name_other_sizes(plot, "figure2", runs)


def images(pictures: dict[str, Array], alike: Sequence[str] = ()) -> Any:
    """Show matrices side by side, by title, with square pixels and a colour bar each.

    Those whose titles are in `alike` share one colour scale, so that they can be compared.
    """
    panels = []
    for title, picture in pictures.items():
        on_its_scale = [pictures[other] for other in alike] if title in alike else [picture]
        span = float(min(map(np.nanmin, on_its_scale))), float(max(map(np.nanmax, on_its_scale)))
        height, width = picture.shape
        image = hv.Image(picture, bounds=(0, 0, width, height), vdims="value")
        options: dict[str, Any] = {"title": title, "xaxis": None, "yaxis": None, "data_aspect": 1}
        options |= {"cmap": "viridis", "clim": span, "colorbar": True, "clabel": ""}
        panels.append(apply_options(image, options, {}, {}))
    return grid(panels, len(pictures))


def scaling(runs: pd.DataFrame) -> Any:
    """Plot time and peak memory against each swept size."""
    return grid(
        [
            curves(own, "size", y, (title, _SIZE_LABELS[str(sweep)], label), logx=sweep != "order")
            for sweep, own in runs.groupby("sweep", sort=False)
            for y, title, label in [
                ("seconds", "Runtime", "time (s)"),
                ("peak_mib", "Peak memory beyond the terms", "memory (MiB)"),
            ]
        ],
        timings=runs,
    )


def benchmark(runs: pd.DataFrame) -> Any:
    """Plot each workload's median times; a rival that missed the tolerance is marked."""
    panels = []
    for workload, own in runs[runs["status"] == "ok"].groupby("workload", sort=False):
        times = own.groupby("method", sort=False)["seconds"].median()
        missed = set(own[own["error"] > 1e-6]["method"])
        if len(times) < 3:
            continue
        low, high = limits(times, True)
        layers, ticks = [], []
        for at, (method, seconds) in enumerate(times.items()):
            colour = STYLES.get(str(method), OTHER_STYLE).colour
            stem = hv.Curve([(low, -at), (seconds, -at)], "seconds", "row")
            point = markers([(seconds, -at)], "seconds", "row", str(method))
            layers += [apply_options(stem, {"color": colour}, {"linewidth": 1}, {}), point]
            ticks.append((-at, f"{method}{' (missed)' * (method in missed)}"))
        options = {"xlim": (low, high), "ylim": (0.5 - len(times), 0.5), "yticks": ticks}
        panels.append(
            panel(layers, str(workload), "time (s)", "", logx=True, show_legend=False, **options)
        )
    return grid(panels or [panel([], "No workload has rivals", "", "")], timings=runs)


def reliability(runs: pd.DataFrame) -> Any:
    """Plot error over tolerance for every trial, a panel per family."""
    runs = runs.assign(ratio=runs["ratio"].clip(lower=_LOWEST_RATIO))
    methods, panels = list(dict.fromkeys(runs["method"])), []
    for family, own in runs.groupby("family", sort=False):
        layers = [level_line(1)]
        for method, trials in own.groupby("method", sort=False):
            at = methods.index(method) + np.linspace(-0.3, 0.3, len(trials))
            layers.append(markers(trials.assign(at=at), "at", "ratio", str(method), size=0.6))
        options = {"logy": True, "show_legend": False, "ylim": limits([*runs["ratio"], 3], True)}
        options |= {"xlabel": "", "xrotation": 30}
        panels.append(category_panel(layers, methods, str(family), "error / tolerance", **options))
    return grid(panels, 3)


def oversampling(runs: pd.DataFrame) -> Any:
    """Plot error over tolerance against the oversampling, a panel per family."""
    runs = runs.assign(ratio=runs["ratio"].clip(lower=_LOWEST_RATIO))
    labels = ("oversampling p", "error / tolerance")
    return grid(
        [
            curves(own, "oversampling", "ratio", (str(family), *labels), reference=1)
            for family, own in runs.groupby("family", sort=False)
        ]
    )
