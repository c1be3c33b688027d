"""Draw a plot as one Matplotlib figure with one legend, and write it as PNG or PDF."""

from __future__ import annotations

import io
from typing import Any

import holoviews as hv
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from PIL import Image

from .sheet import WARNING_COLOUR, WIDE, is_map, options_of, rows_of, warning_of

_WIDTHS = {1: 6.0, 2: 9.6, 3: 11.5}  # inches, by the number of columns
_ROW_HEIGHT, _MAP_HEIGHT, _LEGEND_ROW = 3.2, 4.4, 0.3
_LEGEND_CHARACTERS_PER_INCH = 12
_PAD = 0.1  # inches
_DPI = 100


def png(plot: Any) -> bytes:
    """Render a plot to PNG, with no browser and no display."""
    return _raster(_draw(plot))


def pictures(plot: Any) -> dict[str, bytes]:
    """Render a plot once, and return it as ``"png"`` and as the vector format ``"pdf"``."""
    figure, stream = _draw(plot), io.BytesIO()
    raster = _raster(figure)
    figure.set_layout_engine("none")  # keep the layout that has just been found
    figure.savefig(stream, format="pdf", metadata={"CreationDate": None})
    return {"png": raster, "pdf": stream.getvalue()}


def _raster(figure: Figure) -> bytes:
    canvas, stream = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    sheet = Image.frombuffer("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba()))
    sheet = sheet.convert("RGB")
    if not any(axes.images for axes in figure.axes):  # a palette halves the file, but bands a map
        sheet = sheet.quantize(256, dither=Image.Dither.NONE)
    sheet.save(stream, "png", optimize=True)
    return stream.getvalue()


def _draw(plot: Any) -> Figure:
    rows = rows_of(plot)
    columns = plot.shape[1] if isinstance(plot, hv.Layout) else 1
    width = _WIDTHS[min(columns, 3)] if len(rows) == 1 or columns > 1 else _WIDTHS[2]
    is_lone_map = len(rows) == columns == 1 and is_map(rows[0][0])
    height = _MAP_HEIGHT if is_lone_map else _ROW_HEIGHT * len(rows)
    figure = Figure((width, height), _DPI, layout=ConstrainedLayoutEngine(w_pad=_PAD, h_pad=_PAD))
    # Half cells let a short row stand in the middle.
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
    if has_colours:  # HoloViews would place the bar before the layout is known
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
    figure.set_size_inches(width, height + _LEGEND_ROW * -(-len(handles) // columns))
    # Matplotlib fills columns first, and the labels should read along the rows.
    labels = [label for start in range(columns) for label in list(handles)[start::columns]]
    marks = [handles[label] for label in labels]
    figure.legend(marks, labels, loc="outside lower center", ncols=columns, frameon=False)
