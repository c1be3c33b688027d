"""The cookie problem: its mesh, its solves, and temperature fields."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd
from scipy.interpolate import griddata

from .display import displayable
from .style import curves, grid, speed_ups, styled

SAMPLES = "samples per parameter N"
_AXIS = np.linspace(-1, 1, 121)


def cookie_mesh(triangles: pd.DataFrame) -> Any:
    """Plot `cookie_mesh`: the triangles, and each disc's conductivity."""
    layers, labels = [], []
    for region, own in triangles.groupby("region"):
        corners = own.iloc[:, :6].to_numpy().reshape(-1, 3, 2)
        gap = np.full((len(own), 1, 2), np.nan)
        edges = hv.Path([np.concatenate([corners, corners[:, :1], gap], axis=1).reshape(-1, 2)])
        colour = "#F2B84B" if region else "#AEBDC4"
        layers.append(styled(edges, {"color": colour}, {"linewidth": 0.5}, {"line_width": 0.5}))
        labels.append(
            (*corners.mean(axis=(0, 1)), f"σ = 1 + ξ{'₀₁₂₃₄'[region]}")
            if region
            else (0, 0, "σ = 1")
        )
    bold = {"size": 10, "color": "black", "weight": "bold"}
    text = styled(hv.Labels(labels), {}, bold, {"text_color": "black", "text_font_size": "9pt"})
    options = {"title": f"The mesh: {len(triangles)} triangles", "xlim": (-1, 1), "ylim": (-1, 1)}
    overlay = hv.Overlay([*layers, text])
    return displayable(styled(overlay, options, {"aspect": "equal"}, {"width": 420, "height": 400}))


def _krylov_ranks(steps: pd.DataFrame, title: str, spatial: bool = True) -> Any:
    """Plot the spatial rank, or the largest parameter rank, against the iteration."""
    ranks = steps.filter(regex="^rank_0" if spatial else "^rank_[1-9]").max(axis=1)
    name = "Spatial rank" if spatial else "Largest parameter rank"
    labels = (name + title, "iteration", "rank")
    return curves(steps.assign(rank=ranks), "iteration", "rank", labels, logy=False)


def largest_complete(runs: pd.DataFrame) -> Any:
    """Return the largest N among those at which the most methods of `cookie_timings` finished."""
    finished = runs[runs["status"] == "ok"].groupby("samples")["method"].nunique()
    return finished[finished == finished.max()].index.max()


def cookie(runs: pd.DataFrame) -> Any:
    """Plot every method of `cookie_timings`; iterations are shown for the largest complete N."""
    solves, shown = runs[runs["final"]], largest_complete(runs)
    steps, at = runs[runs["samples"] == shown], f" at N = {shown}"
    gain = ("Speed-up over lazy", SAMPLES, "speed-up")
    accuracy = ("True residual", SAMPLES, "relative residual")
    estimated = ("Estimated residual" + at, "iteration", "relative residual")
    return grid(
        [
            curves(solves, "samples", "seconds", ("Runtime", SAMPLES, "time (s)"), logx=True),
            curves(speed_ups(solves, ["samples"]), "samples", "speed_up", gain, logx=True),
            _krylov_ranks(steps, at),
            _krylov_ranks(steps, at, spatial=False),
            curves(solves, "samples", "residual", accuracy, logx=True, reference=1e-5),
            curves(steps, "iteration", "estimate", estimated, reference=1e-5),
        ],
        timings=runs,
    )


def field_pixels(nodes: pd.DataFrame, name: str) -> Any:
    """Return one column of `cookie_fields` on an even grid over the square, a row per y."""
    pixels = tuple(np.meshgrid(_AXIS, _AXIS))
    return griddata(nodes[["x", "y"]], nodes[name], pixels, fill_value=0)


def _field(nodes: pd.DataFrame, name: str) -> Any:
    colours = "viridis" if "deviation" in name else "inferno"
    return styled(
        hv.Image((_AXIS, _AXIS, field_pixels(nodes, name)), vdims="temperature"),
        {"title": name, "cmap": colours, "colorbar": True, "clabel": "temperature u"},
        {},
        {
            "tools": ["hover"],
            "toolbar": None,
            "shared_axes": False,
            "active_tools": [],
            "frame_width": 185,
            "frame_height": 185,
        },
    )


def cookie_fields(nodes: pd.DataFrame) -> Any:
    """Plot every field of `cookie_fields`."""
    return grid([_field(nodes, name) for name in nodes.columns[2:]])
