import copy
import re
import subprocess
import sys
import tomllib
from unittest import mock

import holoviews as hv
import nbformat
import numpy as np
import pandas as pd
import pytest
from browser import Tab, jupyterlab
from playwright.sync_api import expect

from tuckerlab import plots
from tuckerlab._support.files import bundled
from tuckerlab.experiments import claims_table
from tuckerlab.plots.display import cell_output, legend_layers, options_of, rows_of, warning_of
from tuckerlab.reproduction.exhibits import EXHIBITS, read_report_text
from tuckerlab.reproduction.results import read_tables

pytestmark = pytest.mark.slow

NAMES = ["KronSum-Tucker (kron)", "KRPSum-Tucker (krp)", "TuckerAxby+TuckerRounding (lazy)"]
AS_PRINTED = "KRPSum-Tucker as printed (krp full QR)"


@pytest.fixture(scope="module")
def recorded():
    return read_tables(bundled("data/recorded"))


@pytest.mark.parametrize(
    ("name", "letters", "labels"),
    [
        ("figure1", [[""], [""]], NAMES),
        (
            "figure2",
            [["a", "b"], ["c"]],
            [*NAMES[:2], "TuckerAxby+TuckerRounding (eager, lazy, literal)"],
        ),
        (
            "figure4",
            [["a"], ["b"], ["c", "d"]],
            [*NAMES, AS_PRINTED, "Mode 1", "Mode 2", "Mode 3", "Mode 4"],
        ),
        ("figure6", [["a", "b"]], NAMES),
    ],
)
def test_a_figure_has_the_papers_panels_and_methods_only(recorded, name, letters, labels):
    plot = EXHIBITS[name].draw(recorded)
    titles = [[options_of(panel, "bokeh")["title"] for panel in row] for row in rows_of(plot)]
    assert [["".join(re.findall(r"^\((\w)\)", t)) for t in row] for row in titles] == letters
    assert set(legend_layers(plot)) == set(labels)


def test_figure_4_draws_the_gain_that_is_judged(recorded):
    claim = claims_table(recorded).query("claim.str.startswith('In GMRES')").iloc[0]
    curves = legend_layers(rows_of(plots.figure4(recorded["figure4"]))[2][0])
    assert curves[AS_PRINTED].dframe().speed_up.max() == pytest.approx(claim.measured)
    assert curves[NAMES[1]].dframe().speed_up.max() == pytest.approx(claim.beside)


def test_the_methods_of_every_verdict_are_in_its_figure_or_in_one_that_it_links_to(recorded):
    leads = {s["name"]: s["exhibits"][0] for s in read_report_text()["section"] if "exhibits" in s}
    claims = tomllib.loads(bundled("data/claims.toml").read_text("utf-8"))["claim"]
    legends = {}
    for claim, row in zip(claims, claims_table(recorded).itertuples()):
        names = [leads[row.source], *re.findall(r"\[\[(\w+)\]\]", row.explanation)]
        for name in set(names) - set(legends):
            labels = legend_layers(EXHIBITS[name].draw(recorded))
            legends[name] = {m for label in labels for m in re.split(r" \(|, |\)", label)}
        judged = {claim["of"].get("method"), claim["of"].get("over")} - {None}
        if row.verdict == "only with a variant":
            judged |= set(row.beside_case.partition(",")[0].split(" / "))
        assert judged <= set().union(*map(legends.get, names)), row.claim


@pytest.mark.parametrize("name", [n for n in EXHIBITS if re.fullmatch(r"figure[12456](_more)?", n)])
def test_a_picture_names_what_is_not_the_papers(recorded, name):
    exhibit = EXHIBITS[name]
    assert warning_of(exhibit.draw(recorded)) == ""
    table = exhibit.tables[-1]
    column = "parameters" if table == "figure4" else "tol"
    plot = exhibit.draw(recorded | {table: recorded[table].assign(**{column: 0.5})})
    assert warning_of(plot) == f"Not the paper's setting: {column} = 0.5"


def test_a_picture_says_if_the_baseline_did_not_run(recorded):
    plot = plots.figure4(recorded["figure4"].query("method != 'lazy'"))
    assert warning_of(plot).endswith("no lazy to compare with")


def test_figure_4_with_no_finished_solve_names_the_way_out(recorded):
    with pytest.raises(ValueError, match="raise budget_seconds"):
        plots.figure4(recorded["figure4"].assign(status="over 1 s").drop(columns="seconds"))


def test_figure_6_draws_ratios_of_median_times():
    times = {"lazy": [8.0, 9.0, 100.0], "krp": [3.0, 3.0, 3.0], "auto": [1.0, 1.0, 1.0]}
    case = {"panel": "degree", "degree": 2, "velocities": 100, "start": "rank 6"}
    runs = pd.DataFrame(case | {"method": m, "seconds": s} for m in times for s in times[m])
    points = legend_layers(plots.figure6(runs))[NAMES[1]].dframe()
    assert points[["order", "speed_up"]].to_numpy().tolist() == [[3, 3]]


def test_png_takes_a_copy_and_a_users_own_plot(recorded):
    picture = hv.Image(np.eye(2)).opts(colorbar=True, backend="matplotlib")
    for plot in (copy.deepcopy(plots.eager_ranks(recorded["figure2_ranks"])), picture):
        assert plots.png(plot).startswith(b"\x89PNG")


def test_importing_keeps_the_users_backend_and_matplotlib_settings():
    script = """
import holoviews as hv, holoviews.plotting.mpl, matplotlib
matplotlib.use("svg")
before = dict(matplotlib.rcParams)
import tuckerlab.plots, tuckerlab.reproduction, tuckerlab.dashboard.app
assert hv.Store.current_backend == "matplotlib" and dict(matplotlib.rcParams) == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("methods", [["krp"], ["lazy"], ["direct", "auto"]])
@pytest.mark.parametrize("name", ["figure1", "figure2", "figure4", "figure5", "figure6"])
def test_a_figure_draws_from_any_choice_of_methods(recorded, name, methods):
    runs = recorded[name][recorded[name].method.isin(methods)].drop(
        columns="error_vs_lazy", errors="ignore"
    )
    assert plots.png(EXHIBITS[name].draw(recorded | {name: runs})).startswith(b"\x89PNG")


@pytest.mark.parametrize("name", [name for name, exhibit in EXHIBITS.items() if exhibit.plot])
def test_recorded_figures_also_draw_in_the_dashboards_backend(recorded, name):
    first = rows_of(EXHIBITS[name].draw(recorded))[0][0]
    assert hv.render(first.clone(), backend="bokeh").renderers


def test_in_jupyterlab_a_plot_has_hover_and_zoom_with_no_network(browser, tmp_path, monkeypatch):
    source = (
        "import pandas as pd\nfrom tuckerlab import plots\n"
        "plots.eager_ranks(pd.DataFrame("
        "{'step': [1, 2], 'method': '<i>mine', 'max_rank': [5, 77], 'norm': [1, 10]}))"
    )
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)], metadata=kernel)
    with jupyterlab(notebook, tmp_path, monkeypatch) as url:
        tab = Tab(browser, url)
        expect(tab.page.get_by_text("| Idle")).to_be_visible(timeout=90_000)
        tab.page.locator(".jp-Cell .cm-content").first.press("Control+Enter")
        frame = tab.page.frame_locator(".jp-OutputArea iframe")
        expect(frame.get_by_text("⬢ <i>mine")).to_be_visible(timeout=90_000)  # the legend
        x, y = frame.locator("body").evaluate(LOCATE, [2, 77])
        corner = tab.page.locator(".jp-OutputArea iframe").bounding_box()
        x, y = corner["x"] + x, corner["y"] + y
        tab.page.mouse.move(x, y, steps=3)
        expect(frame.locator(".bk-tooltip-content").first).to_contain_text("rank: 77")
        tab.page.mouse.down()
        tab.page.mouse.move(x - 80, y + 80, steps=5)
        tab.page.mouse.up()
        assert frame.locator("body").evaluate(f"() => {FIRST_PLOT}.model.y_range.start") > 20
        assert not [problem for problem in tab.problems if problem.startswith("a request")]


FIRST_PLOT = "[...Bokeh.index.all_views()].find(view => view.model.type == 'Figure')"
LOCATE = f"""(_, [x, y]) => {{
  const plot = {FIRST_PLOT}, box = plot.el.getBoundingClientRect()
  return [box.left + plot.frame.x_scale.compute(x), box.top + plot.frame.y_scale.compute(y)]
}}"""


def test_images_share_a_colour_scale_and_stay_square_in_a_narrow_notebook(browser):
    a = np.arange(16.0).reshape(4, 4)
    plot = plots.images({"a": a, "half": a / 2, "gap": -a / 2}, alike=["a", "half"])
    scales = [options_of(panel, "bokeh")["clim"] for panel in plot]
    assert scales == [(0, 15), (0, 15), (-7.5, 0)]

    with mock.patch("tuckerlab.plots.display._is_interactive", return_value=True):
        live = cell_output(plot, b"")["text/html"]
    assert "value_0" not in live
    page = browser.new_page(viewport={"width": 600, "height": 500})
    page.set_content(live)
    frame = page.frames[1]
    frame.wait_for_function(f"() => window.Bokeh?.documents[0]?.is_idle && !!{FIRST_PLOT}")
    box = frame.evaluate(f"() => {FIRST_PLOT}.frame.bbox.size")
    assert box["width"] == box["height"] > 100
