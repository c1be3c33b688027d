"""Show a plot: as a Matplotlib picture for files, or as live Bokeh figures for a browser.

A *plot* is what the public functions return: one panel, or a HoloViews layout of several. A
*panel* is one pair of axes, and a *layer* is one element on them, such as a curve. Either way of
showing a plot keeps its rows of panels, and gives them one legend together.
"""

from __future__ import annotations

import html
import io
import math
from functools import partial
from typing import Any

import holoviews as hv
from bokeh.embed import file_html
from bokeh.models.annotations import Legend
from bokeh.models.layouts import Column, Row
from bokeh.models.widgets.markups import Div
from bokeh.resources import INLINE
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from PIL import Image

WIDE = "Wide"  # the HoloViews group of a panel that has a row to itself
WARNING_COLOUR = "#B00020"

_WIDTH_INCHES = {1: 6.0, 2: 9.6, 3: 11.5}  # by the number of columns
_ROW_INCHES, _MAP_INCHES, _LEGEND_ROW_INCHES = 3.2, 4.4, 0.3
_LEGEND_CHARACTERS_PER_INCH = 12
_PAD_INCHES = 0.1
_DPI = 100

_ROW_PIXELS, _MAP_PIXELS, _IMAGE_PIXELS, _LEGEND_PIXELS = 340, 240, 190, 70
_MATRIX_PIXELS = 170  # Three then fit JupyterLab with its file browser in a window of 1,280 px.
# A row that wraps makes the page in the frame taller, so the frame follows that page's height.
_FIT_FRAME = (
    "const body = this.contentDocument.body; body.style.height = 'auto';"
    "new ResizeObserver(() => this.style.height = body.offsetHeight + 20 + 'px').observe(body)"
)
# The filled and the hollow character for each Bokeh marker, in a legend made of HTML.
GLYPHS = {
    "square": "■□",
    "circle": "●○",
    "triangle": "▲△",
    "inverted_triangle": "▼▽",
    "diamond": "◆◇",
    "plus": "✚✚",
    "star": "★☆",
    "hex": "⬢⬡",
}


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
    """Return the warning above a plot's panels, or an empty string if it has none."""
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


def png(plot: Any) -> bytes:
    """Render a plot to PNG, with no browser and no display.

    Parameters
    ----------
    plot : HoloViews object
        The result of any function of `tuckerlab.plots`, or a plot of your own.

    Returns
    -------
    bytes
        The content of a PNG file.
    """
    return _encode_png(_draw_figure(plot))


def render_files(plot: Any) -> dict[str, bytes]:
    """Render a plot once, and return it as ``"png"`` and as the vector format ``"pdf"``."""
    figure, stream = _draw_figure(plot), io.BytesIO()
    raster = _encode_png(figure)
    figure.set_layout_engine("none")  # keep the layout that has just been found
    figure.savefig(stream, format="pdf", metadata={"CreationDate": None})
    return {"png": raster, "pdf": stream.getvalue()}


def _encode_png(figure: Figure) -> bytes:
    canvas, stream = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    image = Image.frombuffer("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba()))
    image = image.convert("RGB")
    # A palette of 256 colours halves the file, but would put stripes into a smooth image.
    if not any(axes.images for axes in figure.axes):
        image = image.quantize(256, dither=Image.Dither.NONE)
    image.save(stream, "png", optimize=True)
    return stream.getvalue()


def _draw_figure(plot: Any) -> Figure:
    rows = rows_of(plot)
    columns = plot.shape[1] if isinstance(plot, hv.Layout) else 1
    width = _WIDTH_INCHES[min(columns, 3)] if len(rows) == 1 or columns > 1 else _WIDTH_INCHES[2]
    is_lone_map = len(rows) == columns == 1 and is_map(rows[0][0])
    height = _MAP_INCHES if is_lone_map else _ROW_INCHES * len(rows)
    figure = Figure(
        (width, height), _DPI, layout=ConstrainedLayoutEngine(w_pad=_PAD_INCHES, h_pad=_PAD_INCHES)
    )
    # Each panel spans two columns of the grid, so that a row with fewer panels can be centred.
    cells = figure.add_gridspec(len(rows), 2 * columns)
    handles: dict[str, Any] = {}
    for at, row in enumerate(rows):
        span = 2 * columns if row[0].group == WIDE else 2
        first = columns - span * len(row) // 2
        for place, panel in enumerate(row):
            left = first + place * span
            handles |= _draw_panel(panel, figure, figure.add_subplot(cells[at, left : left + span]))
    if warning := warning_of(plot):
        figure.suptitle(warning, color=WARNING_COLOUR, fontweight="bold")
    if handles:
        _add_legend(figure, handles)
    return figure


def _draw_panel(panel: Any, figure: Figure, axes: Any) -> dict[str, Any]:
    """Draw on `axes`, and return what the panel would have had in a legend of its own."""
    options = options_of(panel, "matplotlib")
    has_colours = isinstance(panel, hv.Image) and options.get("colorbar")
    if has_colours:  # HoloViews would place the colour bar before the layout is known.
        panel = panel.opts(backend="matplotlib", colorbar=False, clone=True)
    hv.renderer("matplotlib").get_plot(panel, fig=figure, axis=axes)
    if has_colours:
        figure.colorbar(axes.images[0], ax=axes, label=options.get("clabel"))
    if not is_map(panel):
        axes.set_aspect("auto")
        axes.set_axisbelow(True)
        axes.minorticks_off()
    if options.get("show_grid"):
        axes.grid(alpha=0.35)
    legend = axes.get_legend()
    if legend is None:
        return {}
    legend.remove()
    return {text.get_text(): mark for text, mark in zip(legend.texts, legend.legend_handles)}


def _add_legend(figure: Figure, handles: dict[str, Any]) -> None:
    width, height = figure.get_size_inches()
    room = _LEGEND_CHARACTERS_PER_INCH * width
    is_one_row = sum(len(label) + 7 for label in handles) <= room
    columns = len(handles) if is_one_row else max(1, int(room / (max(map(len, handles)) + 6)))
    figure.set_size_inches(width, height + _LEGEND_ROW_INCHES * math.ceil(len(handles) / columns))
    # Matplotlib fills columns first, and the labels should read along the rows.
    labels = [label for start in range(columns) for label in list(handles)[start::columns]]
    marks = [handles[label] for label in labels]
    figure.legend(marks, labels, loc="outside lower center", ncols=columns, frameon=False)


def make_displayable(plot: Any) -> Any:
    """Have `plot` show itself as a cell's result, with no ``hv.extension`` and no network."""
    # IPython's hook is set on this object alone, so the user's other plots behave as before.
    vars(plot)["_repr_mimebundle_"] = partial(_on_display, plot)
    return plot


def _on_display(plot: Any, include: Any = None, exclude: Any = None) -> dict[str, Any]:
    """Answer IPython's call to show `plot`."""
    return cell_output(plot, png(plot))


def cell_output(plot: Any, picture: bytes) -> dict[str, Any]:
    """Return a notebook's output for `plot`: its `picture`, and for a person the live plot too."""
    output: dict[str, Any] = {"image/png": picture, "text/plain": "<plot>"}
    if _is_interactive():
        output["text/html"] = _interactive_html(plot)
    return output


def _is_interactive() -> bool:
    """Tell whether a person runs this cell. Batch runners do not let the kernel ask for input."""
    from IPython.core.getipython import get_ipython

    request = getattr(get_ipython(), "parent_header", None) or {}
    return bool(request.get("content", {}).get("allow_stdin"))


def _interactive_html(plot: Any) -> str:
    """Return a frame that holds the plot, with hover and zoom, and all the code that draws it."""
    wide: dict[str, Any] = {"sizing_mode": "stretch_width"}
    wrap: dict[str, Any] = {"styles": {"flex-wrap": "wrap"}}  # Maps cannot shrink, as curves do.
    # Bokeh's row() and column() would hand their sizing down, and so stretch the maps.
    rows = [
        Row(children=[bokeh_figure(panel) for panel in panels], **wide, **wrap)
        for panels in rows_of(plot)
    ]
    legend = Div(text=legend_html(plot), **wide)
    page = html.escape(file_html(Column(children=[*rows, legend], **wide), INLINE, "plot"))
    height = _ROW_PIXELS * len(rows) + _LEGEND_PIXELS
    style = f"width: 100%; height: {height}px; border: 0; background: white"
    frame = f'<iframe style="{style}" onload="{_FIT_FRAME}" srcdoc="{page}"></iframe>'
    warning = f'<b style="color: {WARNING_COLOUR}">{html.escape(warning_of(plot))}</b>'
    return f"<div>{warning}{frame}</div>"


def bokeh_figure(panel: Any) -> Any:
    """Render one panel with hover and zoom, and with no legend of its own."""
    live: dict[str, Any] = {"toolbar": "above", "active_tools": ["box_zoom"]}
    side = _MAP_PIXELS
    if isinstance(panel, hv.Image):
        side, live["tools"] = _IMAGE_PIXELS, ["hover"]
        if options_of(panel, "bokeh").get("xaxis", "bottom") is None:  # A matrix has no x and y.
            side, live["hover_tooltips"] = _MATRIX_PIXELS, [(panel.vdims[0].label, "@image")]
    if is_map(panel):
        live |= {"frame_width": side, "frame_height": side, "responsive": False}
        live["toolbar"] = "below"  # The title takes all the room at the top, and width is scarce.
    figure = hv.render(panel.opts(backend="bokeh", clone=True, **live), backend="bokeh")
    figure.right = [part for part in figure.right if not isinstance(part, Legend)]
    figure.center = [part for part in figure.center if not isinstance(part, Legend)]
    figure.toolbar.logo = None  # The logo links to another site.
    if is_map(panel):
        figure.update(sizing_mode=None, width=None, height=None)
        figure.update(width_policy="min", height_policy="min")
        figure.styles = {"flex": "none"}  # In a narrow row the browser would squeeze the picture.
    else:
        figure.update(sizing_mode="stretch_width", height=_ROW_PIXELS, min_height=None)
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
