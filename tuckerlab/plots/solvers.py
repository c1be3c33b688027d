"""The solutions of the notebook "Your own solver"."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import pandas as pd

from .display import displayable
from .style import limits, panel, styled

_COLOURS = ("#D99A00", "#D95319", "#0072BD", "#7E2F8E", "#77AC30")
_EXACT = "#222222"


def solution_slice(points: pd.DataFrame) -> Any:
    """Plot the column ``u`` over an even grid of ``x`` and ``y``."""
    values = points.pivot_table("u", "y", "x")
    image = hv.Image((values.columns, values.index, values.to_numpy()), vdims="u", rtol=1e-2)
    title = "Convection-diffusion: the middle slice in z"
    picture = styled(
        image,
        {"title": title, "cmap": "inferno", "colorbar": True, "clabel": "u"},
        {},
        {"tools": ["hover"], "toolbar": None, "frame_width": 250, "frame_height": 250},
    )
    return displayable(picture)


def shock_tube(profiles: pd.DataFrame) -> Any:
    """Plot ``density`` against ``position``, a curve per ``case``; the first is the exact one."""
    layers = _curves(profiles, "position", "density", (_EXACT, *_COLOURS))
    title = "BGK shock tube: towards the Euler solution"
    return panel(layers, title, "position x", "density", ylim=limits(profiles["density"], False))


def drift(history: pd.DataFrame) -> Any:
    """Plot ``drift`` against ``time``, a curve per ``case``."""
    history = history[history["drift"] > 0]  # a logarithmic axis has no zero
    layers = _curves(history, "time", "drift", _COLOURS)
    options = {"logy": True, "ylim": limits(history["drift"], True)}
    return panel(layers, "Drift, net of boundary fluxes", "time t", "relative drift", **options)


def _curves(table: pd.DataFrame, x: str, y: str, colours: tuple[str, ...]) -> list[Any]:
    return [
        styled(
            hv.Curve(own, x, y, label=str(case)),
            {"color": colours[index % len(colours)]},
            {"linewidth": 1.5},
            {"line_width": 2, "tools": ["hover"]},
        )
        for index, (case, own) in enumerate(table.groupby("case", sort=False))
    ]
