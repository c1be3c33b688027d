import json
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from tuckerlab._support.files import bundled
from tuckerlab.cli import main
from tuckerlab.dashboard import paper_view
from tuckerlab.experiments import low_rank_timings
from tuckerlab.reproduction import runner
from tuckerlab.reproduction.exhibits import EXHIBITS, read_report_text
from tuckerlab.reproduction.report import write_report
from tuckerlab.reproduction.results import read_provenance, write_provenance

pytestmark = pytest.mark.slow


def test_a_failure_is_named_and_loses_nothing_even_with_a_broken_kernel_registered(
    tmp_path, monkeypatch, capsys
):
    kernel = tmp_path / "jupyter/kernels/python3"
    kernel.mkdir(parents=True)
    (kernel / "kernel.json").write_text('{"argv": ["false"], "language": "R", "display_name": "x"}')
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    out, cube = tmp_path / "out", tmp_path / "<b>cube.npy"
    np.save(cube, np.full((10, 2, 2), np.nan))
    options = ["-p", "data_path", str(cube), "-p", "summands", "4,6", "-p", "n", "30"]

    assert main(["reproduce", "quickstart", "1", *options, "--out", str(out)]) == 1

    assert "failed: 00_quickstart" in capsys.readouterr().err
    assert set(pd.read_csv(out / "figure1.csv").d) == {4, 6}
    assert (out / "figure1.png").read_bytes().startswith(b"\x89PNG")
    assert (out / "figure1.pdf").read_bytes().startswith(b"%PDF")
    assert "<iframe" not in (out / "01_low_rank_sum.ipynb").read_text("utf-8")
    assert (out / "00_quickstart.ipynb").exists() and (out / "01_low_rank_sum.ipynb").exists()
    record = json.loads((out / "provenance.json").read_text())["notebooks"]["01_low_rank_sum"]
    assert record["parameters"]["seed"] == 0 and "threads" in record["blas"][0]
    page = (out / "report.html").read_text("utf-8")
    assert "data:image/png" in page
    assert "<b>Not the paper&#39;s setting: d = 4, 6; n = 30.</b>" in page
    assert page.count("It needs n = 4000") == 7
    assert "&lt;b&gt;cube.npy" in page and cube.name not in page and "contains NaN" in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["figure9"], "choose from 00_quickstart, 01_low_rank_sum"),
        (["01", "-p", "trails", "2"], "valid ones are 01_low_rank_sum: summands"),
    ],
)
def test_unknown_names_are_refused_with_the_valid_ones(tmp_path, capsys, arguments, message):
    assert main(["reproduce", *arguments, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_copying_notebooks_keeps_the_users_edits(tmp_path):
    (tmp_path / "00_quickstart.ipynb").write_text("mine")
    assert main(["notebooks", str(tmp_path)]) == 0
    assert (tmp_path / "00_quickstart.ipynb").read_text() == "mine"
    assert {path.stem for path in tmp_path.iterdir()} == set(runner.notebooks())


def test_a_baseline_that_cannot_fit_is_reported_beside_the_others():
    runs = low_rank_timings([100], ["krp", "lazy"], n=100, order=6, rank=2, trials=1)
    assert dict(zip(runs.method, runs.status)) == {"krp": "ok", "lazy": "needs 7.3 TiB"}


@pytest.fixture(scope="module")
def recorded_report(tmp_path_factory):
    out = tmp_path_factory.mktemp("recorded")
    assert main(["reproduce", "--recorded", "--out", str(out)]) == 0
    return out / "report.html"


def test_the_recorded_report_is_whole_and_labelled_as_recorded(recorded_report):
    page = recorded_report.read_text("utf-8")
    assert (
        "Recorded results" in page
        and 'not-run"' not in page
        and 'not-tested-at-this-size"' not in page
    )
    assert not re.search(r"""(src|href)=["']?(?!["']?(data:|#))""", page)
    assert set(re.findall('href="#([^"]*)"', page)) <= set(re.findall('id="([^"]*)"', page))
    for name, exhibit in EXHIBITS.items():
        assert f'id="{name}"' in page
        if exhibit.plot:
            assert recorded_report.with_name(f"{name}.png").read_bytes().startswith(b"\x89PNG")
            assert recorded_report.with_name(f"{name}.pdf").read_bytes().startswith(b"%PDF")


def test_the_report_answers_on_its_first_screen_and_its_links_unfold(browser, recorded_report):
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    page.goto(recorded_report.as_uri())
    for part in (".count", "body > ol", "#contents li:first-child"):
        expect(page.locator(part)).to_be_in_viewport(ratio=1)
    page.get_by_text("See the figure.").first.click()
    expect(page.locator("#figure1_more img")).to_be_in_viewport()


def test_a_mention_of_an_exhibit_is_a_link_with_its_title(recorded_report):
    title = EXHIBITS["figure6_cubic"].title
    for page, address in [
        (recorded_report.read_text("utf-8"), "#"),
        (paper_view._report_html("claims"), "?view=paper&amp;figure="),
        (paper_view._report_html("figure6"), "?view=paper&amp;figure="),
    ]:
        assert f'<a href="{address}figure6_cubic">{title}</a>' in page
        assert "[[" not in page and "next figure" not in page
        assert not set(re.findall("<code>(.*?)</code>", page)) & set(EXHIBITS)
    docs = bundled("docs/paper/claims.md").read_text("utf-8")
    assert f"[{title}](../../data/recorded/figure6_cubic.png)" in docs and "[[" not in docs


def test_no_caption_states_a_size_that_a_parameter_sets():
    for name, caption in read_report_text()["captions"].items():
        if name != "scaling":  # Its sweeps start from sizes that are not parameters.
            assert not re.search(r"\b[dnN] = \d|\d[²³⁴]|\d GB|1e-6 of", caption), name


def test_on_a_phone_every_verdict_is_whole(browser, recorded_report):
    page = browser.new_page(viewport={"width": 390, "height": 800})
    page.goto(recorded_report.as_uri())
    edges = page.locator(".claims td:last-child").evaluate_all(
        "cells => cells.map(cell => cell.getBoundingClientRect().left + cell.scrollWidth)"
    )
    assert len(edges) > 40 and max(edges) <= 390
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_the_recorded_pictures_are_of_todays_tables_and_plots():
    refresh = runpy.run_path(str(Path(__file__).parents[2] / "docs/refresh.py"))
    drawn_from = refresh["DRAWN_FROM"].read_text().strip()
    assert drawn_from == refresh["sources_digest"](), "run python docs/refresh.py pictures"


def test_a_small_run_shows_the_recorded_verdict_and_draws_the_pictures_it_lacks(tmp_path):
    recorded = bundled("data/recorded")
    runs = pd.read_csv(recorded / "figure5.csv")
    runs[runs.cells <= 8].to_csv(tmp_path / "figure5.csv", index=False)
    name = EXHIBITS["figure5"].notebook
    write_provenance(tmp_path, {name: read_provenance(recorded)[name] | {"profile": "quick"}})
    (tmp_path / "figure5.png").write_text("an earlier release's picture, which had no PDF")

    write_report(tmp_path, tmp_path)

    page = (tmp_path / "report.html").read_text("utf-8")
    beside = 'not tested at this size<small>recorded: <span class="chip reproduced">'
    assert page.count(beside) == 4
    assert page.count("It needs cells = 16. To test it, run <code>tuckerlab reproduce 04 ") == 4
    assert (tmp_path / "figure5.png").read_bytes().startswith(b"\x89PNG")
