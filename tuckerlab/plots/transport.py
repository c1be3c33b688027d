"""Our views of the transport problem: convergence, speed, and the phase space."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd

from ..experiments.transport import phase_pixels
from .style import curves, grid, speed_ups, styled

_AXES = {"degree": "polynomial degree k", "velocities": "velocity cells Nξ"}
_GAIN = "speed-up over lazy"
CASES = ["panel", "degree", "velocities", "start"]  # the columns that name a case of Figure 6


def transport_convergence(runs: pd.DataFrame) -> Any:
    """Plot `transport_convergence`: a log-log panel per degree."""
    panels = []
    for degree, own in runs.groupby("degree"):
        labels = (f"Degree {degree}; dashed: order {degree + 1}", "cells Nx", "L1 error")
        cells, last = np.unique(own["cells"]), own.iloc[-1]
        slope = 0.8 * last["l1_error"] * (last["cells"] / cells) ** (degree + 1)
        guide = pd.DataFrame({"cells": cells, "l1_error": slope})
        panels.append(curves(own, "cells", "l1_error", labels, logx=True, guide=guide))
    return grid(panels, columns=3)


def _phase_picture(frame: pd.DataFrame) -> Any:
    values = frame.pivot_table("f", "x", "xi")
    x, picture = phase_pixels(values.index.to_numpy(), values.to_numpy())
    xi = np.linspace(values.columns[0], values.columns[-1], values.shape[1])
    title = f"f(x, ξx) at t = {frame['time'].iloc[0]:.3g}"
    return styled(
        hv.Image((x, xi, picture), ["x", ("xi", "velocity ξx")], "f"),
        {"title": title, "cmap": "magma", "colorbar": True, "clabel": "f"},
        {},
        {
            "tools": ["hover"],
            "toolbar": None,
            "shared_axes": False,
            "active_tools": [],
            "responsive": True,
        },
    )


def phase_space(frames: pd.DataFrame) -> Any:
    """Plot every time of `transport_snapshots`."""
    return grid([_phase_picture(frame) for _, frame in frames.groupby("time")])


def transport_speedup(runs: pd.DataFrame) -> Any:
    """Plot every method of `transport_speedup`, with the first step and the start taken apart."""
    whole, first = (speed_ups(runs, CASES, column) for column in ("seconds", "first_seconds"))
    views = [
        (whole[whole["start"] == "rank 6"], "Whole run, from rank 6"),
        (first[first["start"] == "rank 6"], "First step alone, from rank 6"),
        (whole[whole["start"] == "rounded"], "Whole run, from rounded terms"),
    ]
    panels = [
        curves(own[own["panel"] == x], x, "speed_up", (title, label, _GAIN), logx=x == "velocities")
        for x, label in _AXES.items()
        for own, title in views
    ]
    stages = ("SSP-RK3, from rounded terms", _AXES["degree"], _GAIN)
    panels.append(curves(whole[whole["panel"] == "ssprk3"], "degree", "speed_up", stages))
    stored = runs[runs["start"] == "rank 6"]
    for x, label in _AXES.items():
        labels = ("Error, from rank 6", label, "relative error")
        panels.append(
            curves(stored[stored["panel"] == x], x, "error", labels, logx=x == "velocities")
        )
    return grid(panels, columns=3, timings=runs)


def cubic_baselines(runs: pd.DataFrame) -> Any:
    """Plot `cubic_baselines`: the time of one node's sum, and the gain of `krp` over each."""
    sketched = runs[runs["method"] == "krp"].groupby("velocities")["seconds"].median()
    rivals = runs[runs["method"] != "krp"]
    rivals = rivals.assign(speed_up=rivals["seconds"] / rivals["velocities"].map(sketched))
    times = ("Diagnostic: one sum of one node", _AXES["velocities"], "time (s)")
    gains = ("The gain of krp over each baseline", _AXES["velocities"], "speed-up")
    return grid(
        [
            curves(runs, "velocities", "seconds", times, logx=True),
            curves(rivals, "velocities", "speed_up", gains, logx=True),
        ],
        timings=runs,
    )
