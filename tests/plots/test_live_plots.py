"""Live plots fit the width that they get, and images answer the pointer."""

from pathlib import Path
from unittest import mock

import nbformat
import numpy as np
import pytest
from browser import Tab, jupyterlab
from playwright.sync_api import expect

from tuckerlab import plots
from tuckerlab._support.files import bundled
from tuckerlab.plots.display import cell_output
from tuckerlab.problems.hyperspectral import indian_pines
from tuckerlab.reproduction.exhibits import EXHIBITS
from tuckerlab.reproduction.results import read_tables

pytestmark = pytest.mark.slow

QUICKSTART = Path(__file__).parents[2] / "notebooks/00_quickstart.ipynb"
DRAWN = "() => window.Bokeh?.documents[0]?.is_idle"
FITS = """() => {
  const page = document.documentElement
  return page.scrollWidth <= page.clientWidth && page.scrollHeight <= page.clientHeight
}"""
PICTURES = """() => [...Bokeh.index.all_views()].filter(view => view.model.type == 'Figure').map(
  ({el, frame: {bbox}}) => {
    const {x, y} = el.getBoundingClientRect()
    return {x: x + bbox.x, y: y + bbox.y, side: bbox.width}
  })"""


def test_the_quickstarts_images_fit_jupyterlab_and_have_hover(browser, tmp_path, monkeypatch):
    notebook = nbformat.read(QUICKSTART, 4)
    needed = [c.source for c in notebook.cells if c.cell_type == "code"]
    needed = [code for code in needed if "cube" in code or "import" in code]
    notebook.cells = [nbformat.v4.new_code_cell("\n".join(needed))]
    with jupyterlab(notebook, tmp_path, monkeypatch) as url:
        page = Tab(browser, url, width=1280).page
        expect(page.get_by_text("| Idle")).to_be_visible(timeout=90_000)
        expect(page.locator(".jp-FileBrowser")).to_be_visible()
        page.locator(".jp-Cell .cm-content").first.press("Control+Enter")
        output = page.wait_for_selector(".jp-OutputArea iframe", timeout=120_000)
        output.scroll_into_view_if_needed()
        frame = output.content_frame()
        frame.wait_for_function(DRAWN)
        frame.wait_for_function(FITS)
        output.scroll_into_view_if_needed()
        pictures, corner = frame.evaluate(PICTURES), output.bounding_box()
        assert len(pictures) == 3 and len({picture["y"] for picture in pictures}) == 1
        tooltip = frame.locator(".bk-tooltip-content:visible")
        for picture in reversed(pictures):
            inset = picture["side"] * 10.5 / 40  # the middle of row 10 and column 10
            x, y = (corner[axis] + picture[axis] + inset for axis in "xy")
            page.mouse.move(x, y, steps=3)
            expect(tooltip).to_contain_text("value")
        expect(tooltip).to_contain_text(str(indian_pines()[10, 10, 40]))


@pytest.mark.parametrize("name", ["images", "cookie_fields", "phase_space", "benchmark"])
def test_a_plot_needs_no_scrolling_when_its_window_narrows(browser, name):
    if name == "images":
        plot = plots.images({title: np.eye(4) for title in "abcdef"})
    else:
        plot = EXHIBITS[name].draw(read_tables(bundled("data/recorded")))
    with mock.patch("tuckerlab.plots.display._is_interactive", return_value=True):
        live = cell_output(plot, b"")["text/html"]
    page = browser.new_page()
    page.set_content(live)
    frame = page.frames[1]
    frame.wait_for_function(DRAWN)
    for width in (800, 600):
        page.set_viewport_size({"width": width, "height": 700})
        frame.wait_for_function(f"() => innerWidth < {width} && ({FITS})()", timeout=10_000)
        assert min(picture["side"] for picture in frame.evaluate(PICTURES)) > 100
    page.close()
