"""Our own plots of solvers: the cookie problem, transport, and the notebook "Your own solver"."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd
from scipy.interpolate import griddata

from ..experiments.transport import phase_pixels
from .display import make_displayable
from .panels import (
    COLOURS,
    EXACT,
    add_speed_ups,
    apply_options,
    curves,
    curves_by_case,
    grid,
    image_panel,
    limits,
    panel,
)
from .settings import name_other_sizes

_SAMPLES = "samples per parameter N"
_PIXEL_CENTRES = np.linspace(-1, 1, 121)

_TRANSPORT_AXES = {"degree": "polynomial degree k", "velocities": "velocity cells Nξ"}
_GAIN = "speed-up over lazy"
TRANSPORT_CASE = ["panel", "degree", "velocities", "start"]  # the columns that identify a case


def cookie_mesh(triangles: pd.DataFrame) -> Any:
    """Plot `cookie_mesh`: the triangles, and each disc's conductivity."""
    layers, labels = [], []
    for region, own in triangles.groupby("region"):
        corners = own.iloc[:, :6].to_numpy().reshape(-1, 3, 2)
        gap = np.full((len(own), 1, 2), np.nan)
        edges = hv.Path([np.concatenate([corners, corners[:, :1], gap], axis=1).reshape(-1, 2)])
        colour = "#F2B84B" if region else "#AEBDC4"
        layers.append(
            apply_options(edges, {"color": colour}, {"linewidth": 0.5}, {"line_width": 0.5})
        )
        labels.append(
            (*corners.mean(axis=(0, 1)), f"σ = 1 + ξ{'₀₁₂₃₄'[region]}")
            if region
            else (0, 0, "σ = 1")
        )
    bold = {"size": 10, "color": "black", "weight": "bold"}
    text = apply_options(
        hv.Labels(labels), {}, bold, {"text_color": "black", "text_font_size": "9pt"}
    )
    options = {"title": f"The mesh: {len(triangles)} triangles", "xlim": (-1, 1), "ylim": (-1, 1)}
    overlay = hv.Overlay([*layers, text])
    return make_displayable(
        apply_options(overlay, options, {"aspect": "equal"}, {"width": 420, "height": 400})
    )


def _krylov_ranks(steps: pd.DataFrame, title: str, spatial: bool = True) -> Any:
    """Plot the spatial rank, or the largest parameter rank, against the iteration."""
    ranks = steps.filter(regex="^rank_0" if spatial else "^rank_[1-9]").max(axis=1)
    name = "Spatial rank" if spatial else "Largest parameter rank"
    labels = (name + title, "iteration", "rank")
    return curves(steps.assign(rank=ranks), "iteration", "rank", labels, logy=False)


def largest_solved_size(runs: pd.DataFrame) -> Any:
    """Return the largest N among those at which the most methods of `cookie_timings` finished."""
    if "seconds" not in runs:
        raise ValueError("no solve has finished; raise budget_seconds, or lower samples")
    finished = runs[runs["status"] == "ok"].groupby("samples")["method"].nunique()
    return finished[finished == finished.max()].index.max()


def cookie(runs: pd.DataFrame) -> Any:
    """Plot every method of `cookie_timings`; iterations are for the largest N that all solved."""
    solves, shown = runs[runs["final"]], largest_solved_size(runs)
    steps, at = runs[runs["samples"] == shown], f" at N = {shown}"
    gain = ("Speed-up over lazy", _SAMPLES, "speed-up")
    accuracy = ("True residual", _SAMPLES, "relative residual")
    estimated = ("Estimated residual" + at, "iteration", "relative residual")
    plot = grid(
        [
            curves(solves, "samples", "seconds", ("Runtime", _SAMPLES, "time (s)"), logx=True),
            curves(add_speed_ups(solves, ["samples"]), "samples", "speed_up", gain, logx=True),
            _krylov_ranks(steps, at),
            _krylov_ranks(steps, at, spatial=False),
            curves(solves, "samples", "residual", accuracy, logx=True, reference=1e-5),
            curves(steps, "iteration", "estimate", estimated, reference=1e-5),
        ],
        timings=runs,
    )
    return name_other_sizes(plot, "figure4", runs)


def field_pixels(nodes: pd.DataFrame, name: str) -> Any:
    """Return one column of `cookie_fields` on an even grid over the square, a row per y."""
    pixels = tuple(np.meshgrid(_PIXEL_CENTRES, _PIXEL_CENTRES))
    return griddata(nodes[["x", "y"]], nodes[name], pixels, fill_value=0)


def _field_panel(nodes: pd.DataFrame, name: str) -> Any:
    colours = "viridis" if "deviation" in name else "inferno"
    return apply_options(
        hv.Image((_PIXEL_CENTRES, _PIXEL_CENTRES, field_pixels(nodes, name)), vdims="temperature"),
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
    return grid([_field_panel(nodes, name) for name in nodes.columns[2:]])


def transport_convergence(runs: pd.DataFrame) -> Any:
    """Plot `transport_convergence`: a log-log panel per degree."""
    panels = []
    for degree, own in runs.groupby("degree"):
        labels = (f"Degree {degree}; dashed: order {degree + 1}", "cells Nx", "L1 error")
        cells, last = np.unique(own["cells"]), own.iloc[-1]
        slope = 0.8 * last["l1_error"] * (last["cells"] / cells) ** (degree + 1)
        guide = pd.DataFrame({"cells": cells, "l1_error": slope})
        panels.append(curves(own, "cells", "l1_error", labels, logx=True, guide=guide))
    plot = grid(panels, columns=3)
    return name_other_sizes(plot, "figure5", runs)


def _phase_panel(frame: pd.DataFrame) -> Any:
    values = frame.pivot_table("f", "x", "xi")
    x, picture = phase_pixels(values.index.to_numpy(), values.to_numpy())
    xi = np.linspace(values.columns[0], values.columns[-1], values.shape[1])
    title = f"f(x, ξx) at t = {frame['time'].iloc[0]:.3g}"
    return image_panel(hv.Image((x, xi, picture), ["x", ("xi", "velocity ξx")], "f"), title)


def phase_space(frames: pd.DataFrame) -> Any:
    """Plot every time of `transport_snapshots`."""
    return grid([_phase_panel(frame) for _, frame in frames.groupby("time")])


def transport_speedup(runs: pd.DataFrame) -> Any:
    """Plot every method of `transport_speedup`, for whole runs and for the first step alone."""
    whole, first = (
        add_speed_ups(runs, TRANSPORT_CASE, column) for column in ("seconds", "first_seconds")
    )
    views = [
        (whole[whole["start"] == "rank 6"], "Whole run, from rank 6"),
        (first[first["start"] == "rank 6"], "First step alone, from rank 6"),
        (whole[whole["start"] == "rounded"], "Whole run, from rounded terms"),
    ]
    panels = [
        curves(own[own["panel"] == x], x, "speed_up", (title, label, _GAIN), logx=x == "velocities")
        for x, label in _TRANSPORT_AXES.items()
        for own, title in views
        if len(own)
    ]
    if len(three_stages := whole[whole["panel"] == "ssprk3"]):
        labels = ("SSP-RK3, from rounded terms", _TRANSPORT_AXES["degree"], _GAIN)
        panels.append(curves(three_stages, "degree", "speed_up", labels))
    stored = runs[runs["start"] == "rank 6"]
    for x, label in _TRANSPORT_AXES.items():
        labels = ("Error, from rank 6", label, "relative error")
        panels.append(
            curves(stored[stored["panel"] == x], x, "error", labels, logx=x == "velocities")
        )
    plot = grid(panels, columns=3, timings=runs)
    return name_other_sizes(plot, "figure6", runs)


def cubic_baselines(runs: pd.DataFrame) -> Any:
    """Plot `cubic_baselines`: the time of one node's sum, and the gain of `krp` over each."""
    sketched = runs[runs["method"] == "krp"].groupby("velocities")["seconds"].median()
    rivals = runs[runs["method"] != "krp"]
    rivals = rivals.assign(speed_up=rivals["seconds"] / rivals["velocities"].map(sketched))
    times = ("Diagnostic: one sum of one node", _TRANSPORT_AXES["velocities"], "time (s)")
    gains = ("The gain of krp over each baseline", _TRANSPORT_AXES["velocities"], "speed-up")
    return grid(
        [
            curves(runs, "velocities", "seconds", times, logx=True),
            curves(rivals, "velocities", "speed_up", gains, logx=True),
        ],
        timings=runs,
    )


def solution_slice(points: pd.DataFrame) -> Any:
    """Plot the column ``u`` over an even grid of ``x`` and ``y``."""
    values = points.pivot_table("u", "y", "x")
    image = hv.Image((values.columns, values.index, values.to_numpy()), vdims="u", rtol=1e-2)
    title = "Convection-diffusion: the middle slice in z"
    picture = apply_options(
        image,
        {"title": title, "cmap": "inferno", "colorbar": True, "clabel": "u"},
        {},
        {"tools": ["hover"], "toolbar": None, "frame_width": 250, "frame_height": 250},
    )
    return make_displayable(picture)


def shock_tube(profiles: pd.DataFrame) -> Any:
    """Plot ``density`` against ``position``, a curve per ``case``; the first is the exact one."""
    layers = curves_by_case(profiles, "position", "density", (EXACT, *COLOURS))
    title = "BGK shock tube: towards the Euler solution"
    return panel(layers, title, "position x", "density", ylim=limits(profiles["density"], False))


def drift(history: pd.DataFrame, title: str = "Drift, net of boundary fluxes") -> Any:
    """Plot ``drift`` against ``time``, a curve per ``case``."""
    history = history[history["drift"] > 0]  # a logarithmic axis has no zero
    layers = curves_by_case(history, "time", "drift")
    options = {"logy": True, "ylim": limits(history["drift"], True)}
    return panel(layers, title, "time t", "relative drift", **options)


def energy_convergence(runs: pd.DataFrame) -> Any:
    """Plot an energy's ``error`` against ``n``, beside a line of order 2 that ends with it."""
    finest = runs.loc[runs["n"].idxmax()]
    guide = runs.assign(case="order 2", error=finest["error"] * (finest["n"] / runs["n"]) ** 2)
    points = hv.Scatter(runs, "n", "error", label="computed")
    layers = [
        *curves_by_case(guide, "n", "error", (EXACT,)),
        apply_options(points, {"color": COLOURS[1]}, {"s": 40}, {"size": 8, "tools": ["hover"]}),
    ]
    options = {"logx": True, "logy": True, "xticks": [(n, str(n)) for n in runs["n"]]}
    options |= {"xlim": limits(runs["n"], True), "ylim": limits(runs["error"], True)}
    title = "Helium: distance from the Hartree-Fock limit"
    return panel(layers, title, "points per axis n", "error in hartree", **options)
