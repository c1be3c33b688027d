import json
import math
import re

import holoviews as hv
import pandas as pd
import pytest

from tuckerlab._files import bundled
from tuckerlab.cli import main
from tuckerlab.experiments import claims_table, low_rank_timings
from tuckerlab.experiments.claims import verdict
from tuckerlab.reproduction import runner
from tuckerlab.reproduction.exhibits import EXHIBITS
from tuckerlab.reproduction.results import read_tables


def test_a_failure_is_named_and_loses_nothing_even_with_a_broken_kernel_registered(
    tmp_path, monkeypatch, capsys
):
    kernel = tmp_path / "jupyter/kernels/python3"
    kernel.mkdir(parents=True)
    (kernel / "kernel.json").write_text('{"argv": ["false"], "language": "R", "display_name": "x"}')
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    out, missing = tmp_path / "out", "<b>missing.npy"
    options = ["-p", "data_path", missing, "-p", "summands", "4,6", "-p", "n", "30"]

    assert main(["reproduce", "quickstart", "1", *options, "--out", str(out)]) == 1

    assert "failed: 00_quickstart" in capsys.readouterr().err
    assert set(pd.read_csv(out / "figure1.csv").d) == {4, 6}
    assert (out / "figure1.png").read_bytes().startswith(b"\x89PNG")
    assert (out / "00_quickstart.ipynb").exists() and (out / "01_low_rank_sum.ipynb").exists()
    record = json.loads((out / "provenance.json").read_text())["notebooks"]["01_low_rank_sum"]
    assert record["parameters"]["seed"] == 0 and "threads" in record["blas"][0]
    page = (out / "report.html").read_text("utf-8")
    assert "data:image/png" in page
    assert "&lt;b&gt;missing.npy" in page and missing not in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["figure9"], "choose from 00_quickstart, 01_low_rank_sum"),
        (["01", "-p", "trails", "2"], "valid ones are 01_low_rank_sum: summands"),
        (["01", "-p", "trials", "many"], "trials takes values like 2"),
    ],
)
def test_unknown_names_are_refused_with_the_valid_ones(tmp_path, capsys, arguments, message):
    assert main(["reproduce", *arguments, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_paper_profile_sets_only_parameters_that_exist():
    for name, parameters in runner.plan([], "paper").items():
        assert parameters.keys() == runner.defaults(name).keys()


def test_copying_notebooks_keeps_the_users_edits(tmp_path):
    (tmp_path / "00_quickstart.ipynb").write_text("mine")
    assert main(["notebooks", str(tmp_path)]) == 0
    assert (tmp_path / "00_quickstart.ipynb").read_text() == "mine"
    assert {path.stem for path in tmp_path.iterdir()} == set(runner.notebooks())


@pytest.mark.parametrize(
    ("kind", "paper", "values"),
    [
        ("speed-up", 100, (70, 60, 1)),
        ("error", 1e-5, (1e-9, 1e-4, 1e-3)),
        ("magnitude", 1e-2, (7e-3, 1e-3, 1e-5)),
        ("size", 130, (140, 80, 40)),
        ("exponent", 3, (3.1, 2.2, 1)),
    ],
)
def test_verdicts_follow_the_rules(kind, paper, values):
    assert [verdict(kind, paper, v) for v in values] == ["reproduced", "partly", "not reproduced"]


def test_claims_follow_the_measurements():
    def first_claim(lazy, d=100):
        runs = pd.DataFrame({"d": d, "method": ["krp", "lazy"], "seconds": [1, lazy]})
        return claims_table({"figure1": runs}).iloc[0]

    assert (first_claim(90).measured, first_claim(90).verdict) == (90, "reproduced")
    assert first_claim(0.5).verdict == "not reproduced" and first_claim(0.5).explanation
    assert first_claim(90, d=20).verdict == "not run" and math.isnan(first_claim(90, 20).measured)


def test_a_baseline_that_cannot_fit_is_reported_beside_the_others():
    runs = low_rank_timings([100], ["krp", "lazy"], n=100, order=6, rank=2, trials=1)
    assert dict(zip(runs.method, runs.status)) == {"krp": "ok", "lazy": "needs 7.3 TiB"}


def test_recorded_run_answers_every_claim_and_is_labelled_as_recorded(tmp_path):
    assert main(["reproduce", "--recorded", "--out", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Recorded results" in page and ">not run<" not in page
    assert all((tmp_path / f"figure{number}.png").exists() for number in range(1, 7))
    assert not re.search(r"""(src|href)=["']?(?!["']?(data:|#))""", page)
    claims = claims_table(read_tables(bundled("data/recorded")))
    assert claims[claims.verdict != "reproduced"].explanation.all()


@pytest.mark.parametrize("name", [name for name, exhibit in EXHIBITS.items() if exhibit.plot])
def test_recorded_figures_also_draw_in_the_dashboards_backend(name):
    plot = EXHIBITS[name].plot(read_tables(bundled("data/recorded"))[name])
    first = next(iter(plot)) if isinstance(plot, hv.Layout) else plot
    assert hv.render(first.clone(), backend="bokeh").title.text
