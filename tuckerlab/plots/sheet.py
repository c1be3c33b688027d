"""How a plot's panels share one sheet, whichever backend draws them."""

from __future__ import annotations

from typing import Any

import holoviews as hv

WIDE = "Wide"  # the HoloViews group of a panel that has a row to itself
WARNING_COLOUR = "#B00020"


def rows_of(plot: Any) -> list[list[Any]]:
    """Return the panels row by row."""
    if not isinstance(plot, hv.Layout):
        return [[plot]]
    rows: list[list[Any]] = []
    for panel in plot:
        if isinstance(panel, hv.Layout):  # HoloViews adds an empty one to a copied layout
            continue
        is_full = not rows or len(rows[-1]) == plot.shape[1] or rows[-1][0].group == WIDE
        if is_full or panel.group == WIDE:
            rows.append([])
        rows[-1].append(panel)
    return rows


def options_of(element: Any, backend: str) -> dict[str, Any]:
    """Return the options that were set on a panel or a layer."""
    return dict(element.opts.get(backend=backend, defaults=False).kwargs)


def warning_of(plot: Any) -> str:
    """Return the line above all panels, which only a warning has; or else an empty text."""
    return options_of(plot, "matplotlib").get("title", "") if isinstance(plot, hv.Layout) else ""


def is_map(panel: Any) -> bool:
    """Tell whether a panel is a square picture, which must keep its proportions."""
    return isinstance(panel, hv.Image) or options_of(panel, "matplotlib").get("aspect") == "equal"


def legend_layers(plot: Any) -> dict[str, Any]:
    """Return the first layer with each label: together they make the one legend."""
    layers: dict[str, Any] = {}
    for layer in plot.traverse(specs=[hv.Element]):
        if layer.label:
            layers.setdefault(layer.label, layer)
    return layers
