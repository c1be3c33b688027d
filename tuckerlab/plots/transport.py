"""Figures 5 and 6, and the phase space."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from .style import curves, grid, speed_ups, styled

_AXES = {"degree": "polynomial degree k", "velocities": "velocity cells Nξ"}


def transport_convergence(runs: pd.DataFrame) -> Any:
    """Plot Figure 5 from `transport_convergence`: a log-log panel per degree."""
    panels = []
    for degree, own in runs.groupby("degree"):
        labels = (f"Degree {degree}; dashed: order {degree + 1}", "cells Nx", "L1 error")
        cells, last = np.unique(own["cells"]), own.iloc[-1]
        slope = 0.8 * last["l1_error"] * (last["cells"] / cells) ** (degree + 1)
        guide = pd.DataFrame({"cells": cells, "l1_error": slope})
        panels.append(curves(own, "cells", "l1_error", labels, logx=True, guide=guide))
    return grid(panels)


def phase_picture(frame: pd.DataFrame) -> Any:
    """Plot one time of `phase_space`."""
    values = frame.pivot_table("f", "x", "xi")
    # The nodes are unevenly spaced, and an image is not.
    x = (np.arange(128) + 0.5) * 2 * np.pi / 128
    picture = make_interp_spline(values.index, values.to_numpy(), 1)(x).T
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
    return grid([phase_picture(frame) for _, frame in frames.groupby("time")])


def transport_speedup(runs: pd.DataFrame) -> Any:
    """Plot Figure 6 from `transport_speedup`: its two panels as columns, in several views."""
    cases = ["panel", "degree", "velocities", "start"]
    whole, first = (speed_ups(runs, cases, column) for column in ("seconds", "first_seconds"))
    views = [
        (whole, "rank 6", "speed_up", "Whole run, from rank 6", "speed-up over lazy"),
        (first, "rank 6", "speed_up", "First step alone, from rank 6", "speed-up over lazy"),
        (whole, "rounded", "speed_up", "Whole run, from rounded terms", "speed-up over lazy"),
        (runs, "rank 6", "seconds", "Runtime, from rank 6", "time (s)"),
        (runs, "rank 6", "error", "Error, from rank 6", "relative error"),
    ]
    panels = [
        curves(
            table[(table["panel"] == x) & (table["start"] == start)], x, y, (title, label, ylabel),
            logx=x == "velocities",
        )
        for table, start, y, title, ylabel in views
        for x, label in _AXES.items()
    ]  # fmt: skip
    labels = ("SSP-RK3, from rounded terms", _AXES["degree"], "speed-up over lazy")
    return grid([*panels, curves(whole[whole["panel"] == "ssprk3"], "degree", "speed_up", labels)])
