"""Scaling, the benchmark, and reliability."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd

from .style import OTHER, STYLES, by_position, curves, grid, level, limits, markers, panel, styled
from .sums import TERMS

SIZE_LABELS = {"d": TERMS, "n": "mode size n", "order": "order N", "rank": "rank r of each term"}
_FLOOR = 1e-3  # errors further below the tolerance are drawn here


def scaling(runs: pd.DataFrame) -> Any:
    """Plot time and peak memory against each swept size."""
    return grid(
        [
            curves(own, "size", y, (title, SIZE_LABELS[str(sweep)], label), logx=sweep != "order")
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
            colour = STYLES.get(str(method), OTHER).colour
            stem = hv.Curve([(low, -at), (seconds, -at)], "seconds", "row")
            point = markers([(seconds, -at)], "seconds", "row", str(method))
            layers += [styled(stem, {"color": colour}, {"linewidth": 1}, {}), point]
            ticks.append((-at, f"{method}{' (missed)' * (method in missed)}"))
        options = {"xlim": (low, high), "ylim": (0.5 - len(times), 0.5), "yticks": ticks}
        panels.append(
            panel(layers, str(workload), "time (s)", "", logx=True, show_legend=False, **options)
        )
    return grid(panels or [panel([], "No workload has rivals", "", "")], timings=runs)


def reliability(runs: pd.DataFrame) -> Any:
    """Plot error over tolerance for every trial, a panel per family."""
    runs = runs.assign(ratio=runs["ratio"].clip(lower=_FLOOR))
    methods, panels = list(dict.fromkeys(runs["method"])), []
    for family, own in runs.groupby("family", sort=False):
        layers = [level(1)]
        for method, trials in own.groupby("method", sort=False):
            at = methods.index(method) + np.linspace(-0.3, 0.3, len(trials))
            layers.append(markers(trials.assign(at=at), "at", "ratio", str(method), size=0.6))
        options = {"logy": True, "show_legend": False, "ylim": limits([*runs["ratio"], 3], True)}
        options |= {"xlabel": "", "xrotation": 30}
        panels.append(by_position(layers, methods, str(family), "error / tolerance", **options))
    return grid(panels, 3)


def oversampling(runs: pd.DataFrame) -> Any:
    """Plot error over tolerance against the oversampling, a panel per family."""
    runs = runs.assign(ratio=runs["ratio"].clip(lower=_FLOOR))
    labels = ("oversampling p", "error / tolerance")
    return grid(
        [
            curves(own, "oversampling", "ratio", (str(family), *labels), reference=1)
            for family, own in runs.groupby("family", sort=False)
        ]
    )
