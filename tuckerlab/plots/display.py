"""How a plot shows itself in a notebook: interactive for a person, and static for a batch run."""

from __future__ import annotations

import html
from functools import partial
from typing import Any

import holoviews as hv
from bokeh.embed import file_html
from bokeh.models.annotations import Legend
from bokeh.models.layouts import Column, Row
from bokeh.models.widgets.markups import Div
from bokeh.resources import INLINE

from .sheet import WARNING_COLOUR, is_map, legend_layers, options_of, rows_of, warning_of
from .static import png

_ROW_HEIGHT, _MAP_SIDE, _LEGEND_HEIGHT, _FRAME_MARGIN = 340, 240, 50, 20  # pixels
GLYPHS = {
    "square": "■□",
    "circle": "●○",
    "triangle": "▲△",
    "inverted_triangle": "▼▽",
    "diamond": "◆◇",
    "plus": "✚✚",
    "star": "★☆",
    "hex": "⬢⬡",
}  # filled and hollow


def displayable(plot: Any) -> Any:
    """Have `plot` show itself as a cell's result, with no ``hv.extension`` and no network."""
    # On the object alone, so that the user's other HoloViews plots behave as before.
    vars(plot)["_repr_mimebundle_"] = partial(_on_display, plot)
    return plot


def _on_display(plot: Any, include: Any = None, exclude: Any = None) -> dict[str, Any]:
    return bundle(plot, png(plot))


def bundle(plot: Any, picture: bytes) -> dict[str, Any]:
    """Return a notebook's output for `plot`: its `picture`, and for a person the live plot too."""
    output: dict[str, Any] = {"image/png": picture, "text/plain": "<plot>"}
    if _has_audience():
        output["text/html"] = _interactive(plot)
    return output


def _has_audience() -> bool:
    """Tell whether a person runs this cell. Only their front ends offer the kernel a keyboard."""
    from IPython.core.getipython import get_ipython

    request = getattr(get_ipython(), "parent_header", None) or {}
    return bool(request.get("content", {}).get("allow_stdin"))


def _interactive(plot: Any) -> str:
    """Return a frame that holds the plot, with hover and zoom, and all the code that draws it."""
    # Bokeh's row() and column() would hand their sizing down, and so stretch the maps.
    rows = [
        Row(children=[bokeh_figure(panel) for panel in panels], sizing_mode="stretch_width")
        for panels in rows_of(plot)
    ]
    legend = Div(text=legend_html(plot), sizing_mode="stretch_width", height=_LEGEND_HEIGHT)
    page = file_html(Column(children=[*rows, legend], sizing_mode="stretch_width"), INLINE, "plot")
    height = _ROW_HEIGHT * len(rows) + _LEGEND_HEIGHT + _FRAME_MARGIN
    style = f"width: 100%; height: {height}px; border: 0; background: white"
    warning = f'<b style="color: {WARNING_COLOUR}">{html.escape(warning_of(plot))}</b>'
    return f'<div>{warning}<iframe style="{style}" srcdoc="{html.escape(page)}"></iframe></div>'


def bokeh_figure(panel: Any) -> Any:
    """Render one panel with hover and zoom, and with no legend of its own."""
    live: dict[str, Any] = {"toolbar": "above", "active_tools": ["box_zoom"]}
    if is_map(panel):
        live |= {"frame_width": _MAP_SIDE, "frame_height": _MAP_SIDE, "responsive": False}
        live["toolbar"] = "right"  # the title fills the top
    figure = hv.render(panel.opts(backend="bokeh", clone=True, **live), backend="bokeh")
    figure.right = [part for part in figure.right if not isinstance(part, Legend)]
    figure.center = [part for part in figure.center if not isinstance(part, Legend)]
    figure.toolbar.logo = None  # it is a link to another site
    if is_map(panel):
        figure.update(sizing_mode=None, width=None, height=None)
        figure.update(width_policy="min", height_policy="min")
    else:
        figure.update(sizing_mode="stretch_width", height=_ROW_HEIGHT, min_height=None)
    return figure


def legend_html(plot: Any) -> str:
    """Return one legend for all panels."""
    entries = []
    for label, layer in legend_layers(plot).items():
        style = options_of(layer, "bokeh")
        is_hollow = style.get("fill_alpha") == 0
        glyph = GLYPHS[style["marker"]][is_hollow] if "marker" in style else "━"
        entries.append(legend_entry(glyph, style["color"], label))
    return f'<div style="display: flex; flex-wrap: wrap; font-size: 14px">{"".join(entries)}</div>'


def legend_entry(glyph: str, colour: str, label: str) -> str:
    """Return a coloured sign and its meaning, as HTML."""
    mark = f'<span style="color: {html.escape(colour)}">{glyph}</span>'
    return f'<span style="margin: 0 .6em">{mark}&nbsp;{html.escape(label)}</span>'
