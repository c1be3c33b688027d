"""Times from a busy machine are marked in their table, on their figure and in the report."""

import time
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest
from busy import busy_cores

from tuckerlab import plots
from tuckerlab._support.files import bundled
from tuckerlab.experiments import environment, low_rank_timings
from tuckerlab.plots.display import warning_of
from tuckerlab.reproduction.exhibits import EXHIBITS
from tuckerlab.reproduction.report import write_report
from tuckerlab.reproduction.results import read_provenance, read_tables, write_provenance

RECORDED = bundled("data/recorded")
TIMED = [
    "figure1",
    "figure2",
    "figure4",
    "figure4_fixed",
    "figure6",
    "figure6_cubic",
    "scaling",
    "benchmark",
]


@pytest.mark.parametrize(
    "cores, threads, ours, others, expected",
    [
        (2, 2, 2.0, 0.0, False),
        (2, 2, 1.8, 0.2, False),
        (2, 2, 1.3, 0.7, True),
        (2, 1, 1.0, 1.0, False),
        (64, 8, 8.0, 40.0, False),
        (64, 64, 60.0, 2.0, True),
    ],
)
def test_only_work_on_the_cores_that_blas_needs_counts(
    monkeypatch, cores, threads, ours, others, expected
):
    clock = SimpleNamespace(seconds=0.0)

    def times():
        return [SimpleNamespace(user=clock.seconds * (ours + others) / cores)] * cores

    def ten_seconds():
        clock.seconds += 10
        return [{}]

    monkeypatch.setattr(environment, "_our_cores", times)
    monkeypatch.setattr(environment, "perf_counter", lambda: clock.seconds)
    monkeypatch.setattr(environment, "process_time", lambda: clock.seconds * ours)
    monkeypatch.setattr(environment, "threadpool_info", lambda: [{"num_threads": threads}])
    assert environment.mark_busy(ten_seconds)() == [{"busy": expected}]


@pytest.mark.slow
@pytest.mark.skipif(psutil.cpu_count() > 8, reason="it would take every core of a large machine")
def test_real_work_on_every_core_is_noticed():
    with busy_cores(4 * psutil.cpu_count()):
        assert environment.mark_busy(lambda: time.sleep(2) or [{}])() == [{"busy": True}]


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n, e in EXHIBITS.items() if e.tables[-1] in TIMED])
def test_every_figure_of_times_warns_if_one_row_was_busy(name):
    tables, exhibit = read_tables(RECORDED), EXHIBITS[name]
    assert "busy" not in warning_of(exhibit.draw(tables))
    runs = tables[exhibit.tables[-1]]
    runs["busy"] = runs.index == runs.index[runs.method == "krp"][-1]
    assert "busy" in warning_of(exhibit.draw(tables))


@pytest.mark.slow
def test_the_mark_reaches_the_picture_and_the_report(tmp_path, monkeypatch):
    monkeypatch.setattr(environment, "_TOLERATED_CORES", -float("inf"))
    low_rank_timings([4, 6], n=30, trials=1).to_csv(tmp_path / "figure1.csv", index=False)
    name = EXHIBITS["figure1"].notebook
    write_provenance(tmp_path, {name: read_provenance(RECORDED)[name]})
    write_report(tmp_path, tmp_path)
    assert "The machine was busy" in (tmp_path / "report.html").read_text("utf-8")
    idle = pd.read_csv(tmp_path / "figure1.csv").assign(busy=False)
    assert (tmp_path / "figure1.png").read_bytes() != plots.png(plots.figure1(idle))
