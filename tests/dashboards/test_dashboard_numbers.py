"""What the dashboard computes and keeps, with no browser."""

import asyncio
import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import dense, dense_sum

from tuckerlab import TooLargeError, relative_error, round_sum
from tuckerlab.dashboard import runs, tasks
from tuckerlab.dashboard.controls import PRESETS
from tuckerlab.dashboard.error_check import check_error
from tuckerlab.dashboard.runs import Run, Runner, Trail
from tuckerlab.dashboard.tasks import describe_shortage
from tuckerlab.experiments import transport_speedup
from tuckerlab.experiments.measure import sketch_columns
from tuckerlab.problems.catalogue import exact_terms, example_sum
from tuckerlab.problems.synthetic import cancelling_sum
from tuckerlab.summation import sketching

DEFAULTS = {"d": 40, "order": 3, "n": 300, "rank": 3, "tol": 1e-6, "seed": 0}


def result(method, oversampling=5, problem="parametric", **changes):
    row = {}
    tasks.time_sum(row.update, method, oversampling, problem=problem, **DEFAULTS | changes)
    return row


@given(
    st.sampled_from(["decaying", "complex", "figure 1"]),
    st.integers(1, 5),
    st.sampled_from([0.3, 1e-2]),
    st.integers(0, 999),
)
def test_the_error_and_its_estimate_agree_with_the_dense_one(problem, order, tol, seed):
    terms = example_sum(problem, d=6, order=order, n=7, rank=4, tol=tol, seed=seed)
    z, total = round_sum(terms, tol=tol, method="lazy"), dense_sum(terms)
    expected = np.linalg.norm(total - dense(z)) / np.linalg.norm(total)
    exact, estimate = check_error(terms, z), check_error(terms, z, 0)
    assert exact.error == pytest.approx(expected, abs=1e-13) and not exact.error_is_estimate
    assert estimate.error_low <= expected <= estimate.error_high < 2 * expected + 1e-13
    assert estimate.error_is_estimate


@pytest.mark.parametrize("problem", ["figure 2", "cancellation"])
def test_the_exact_terms_have_the_sum_of_the_terms(problem):
    terms = example_sum(problem, d=6, order=3, n=20, rank=4, tol=1e-2, seed=0)
    exact, largest = dense_sum(exact_terms(problem, terms)), max(x.norm() for x in terms)
    assert np.linalg.norm(dense_sum(terms) - exact) < 1e-14 * largest
    assert np.linalg.norm(exact) < 1e-2 * largest


@pytest.mark.parametrize("seconds, runs", [(0.01, 4), (0.3, 3), (5, 1)])
def test_only_a_quick_method_runs_again(monkeypatch, seconds, runs):
    calls, timed = [], tasks.timed

    def pretend(*arguments, **options):
        calls.append(1)
        return timed(*arguments, **options)[0], seconds

    monkeypatch.setattr(tasks, "timed", pretend)
    assert result("krp")["seconds"] == seconds and len(calls) == runs


def lazy_result(repeat_seconds):
    tasks.REPEAT_SECONDS = repeat_seconds
    return result("lazy", d=90)


def test_a_slow_methods_memory_is_near_the_traced_one():
    # Earlier tests may have left this process so much spare memory that it would not grow.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        traced, watched = fresh.map(lazy_result, [math.inf, 0])
    assert watched["peak_is_estimate"] and not traced["peak_is_estimate"]
    assert watched["peak_mib"] == pytest.approx(traced["peak_mib"], rel=0.5)


def test_a_result_is_sent_before_its_error_check_and_outlives_it(monkeypatch):
    monkeypatch.setattr(tasks, "check_error", lambda terms, z: bytearray(2**62))
    run = Run({}, "krp")
    with pytest.raises(MemoryError) as caught:
        tasks.time_sum(run.add, "krp", 5, problem="parametric", **DEFAULTS)
    run.add({"status": describe_shortage(caught.value)})
    assert run.is_ok and run.values["ranks"] and "error" not in run.values


def test_the_default_problem_is_the_decaying_one_up_to_order_3():
    ours, theirs = (example_sum(name, **DEFAULTS) for name in ("parametric", "decaying"))
    assert pickle.dumps(ours) == pickle.dumps(theirs)


@pytest.mark.parametrize("order", [3, 6])
def test_tolerance_and_oversampling_matter_on_the_default_problem(order):
    ranks = [result("krp", order=order, tol=tol)["max_rank"] for tol in (1e-2, 1e-4, 1e-6)]
    assert ranks[0] < ranks[1] < ranks[2]
    assert result("krp", 5, order=order)["error"] < 1e-6 < result("krp", 0, order=order)["error"]


def test_krons_columns_are_those_of_the_sketch_that_it_forms(monkeypatch):
    widths, basis = [], sketching._economy_basis
    monkeypatch.setattr(
        sketching, "_economy_basis", lambda s: widths.append(s.shape[1]) or basis(s)
    )
    z = round_sum(example_sum("parametric", **DEFAULTS | {"order": 4}), method="kron", rng=0)
    assert sketch_columns(z) == widths and len(set(widths)) > 1


def test_a_refusal_gives_the_figure_that_is_over_the_limit():
    with pytest.raises(TooLargeError) as caught:
        result("lazy", order=4, d=50)
    assert math.isclose(caught.value.needed, 8 * 100 * 150**3)
    expected = "needs 2.5 GiB, and 7.5 GiB with work space: over the limit of 3.5 GiB"
    assert describe_shortage(caught.value) == expected


def test_the_baselines_core_stops_growing_once_d_times_rank_reaches_n():
    def core_bytes(d):
        with pytest.raises(TooLargeError, match="A core") as caught:
            round_sum(
                example_sum("parametric", **DEFAULTS | {"d": d}), method="lazy", max_bytes=1e8
            )
        return caught.value.needed

    assert core_bytes(99) < core_bytes(100) == core_bytes(254) == 8 * 300**3


def test_figure_2s_error_is_against_the_exact_sum():
    terms, exact = cancelling_sum(20, n=100, rng=0)
    z = round_sum(terms, tol=1e-7, method="lazy")
    expected = np.linalg.norm(dense(z) - dense(exact)) / exact.norm()
    shown = result("lazy", problem="figure 2", d=20, n=100, rank=12, tol=1e-7)["error"]
    assert shown == pytest.approx(expected, rel=0.5) and shown < relative_error(terms, z) / 5


def test_figure_6_is_the_run_of_the_notebook():
    rows = []
    grid = {"degree": 1, "cells": 4, "velocities": 16, "final_time": 1}
    tasks.solve_transport(rows.append, "lazy", 1e-3, "figure 6", **grid)
    runs = transport_speedup([], [16], ["lazy"], cells=4, tol=1e-3, trials=1)
    notebook = runs[runs["start"] == "rank 6"].iloc[0]
    assert (rows[-1]["steps"], rows[-1]["ranks"]) == (notebook["steps"], notebook["ranks"])
    assert rows[-1]["error"] == pytest.approx(notebook["error"], rel=1e-6)


@pytest.mark.parametrize(
    "degree, velocities, expected", [(3, 100, True), (1, 256, True), (3, 256, False)]
)
def test_figure_6_has_two_lines_of_sizes(degree, velocities, expected):
    preset = PRESETS["figure 6"]
    assert preset.includes(preset.sizes | {"degree": degree, "velocities": velocities}) is expected


def test_in_a_sweep_a_method_that_lags_counts_as_earlier():
    runner = Runner("solve_transport", 1, {"cells": 4}, None, None)
    runner.planned = [finished({"cells": 4}, "auto", 1), finished({"cells": 4}, "lazy", 1)]
    runner.planned += [finished({"cells": 8}, "auto", 1), Run({"cells": 8}, "lazy")]
    assert [runner.is_earlier(run) for run in runner.planned] == [True, True, False, False]


def finished(case, method, seconds):
    return Run(case, method, {"status": "ok", "seconds": seconds}, is_over=True)


def test_a_trail_follows_one_slider_and_compares_like_with_like():
    sliders, methods = ["d", "n"], ["krp", "lazy"]
    trail = Trail({"d": 1, "n": 5, "problem": "a"})
    for d in (1, 3, 2):
        trail = trail.move_to(trail.case | {"d": d}, sliders)
        trail.record(finished(trail.case, "krp", 1))
        if d != 3:
            trail.record(finished(trail.case, "lazy", 10 * d))
    gains = [row.get("speed_up") for row in trail.rows(methods) if row["method"] == "krp"]
    assert gains == [10, 20, None]
    gap = trail.find_gap(methods)
    assert (gap.case["d"], gap.method) == (3, "lazy")

    trail.record(finished(gap.case, "lazy", 30))
    for d in (9, 2):  # a drag passes 9 before any method has finished there
        trail = trail.move_to(trail.case | {"d": d}, sliders)
    assert trail.find_gap(methods).case["d"] == 9

    trail = trail.move_to(trail.case | {"n": 6}, sliders)
    trail.record(finished(gap.case, "lazy", 30))  # it was still running
    assert [(row["d"], row["n"]) for row in trail.rows(methods)] == [(2, 5), (2, 5)]
    assert not trail.move_to(trail.case | {"problem": "b"}, sliders).rows(methods)


def test_after_a_drag_the_last_point_comes_first_and_slow_points_wait_to_be_asked_for(monkeypatch):
    ran, cost = [], {"krp": 0.01, "lazy": 1}

    async def run(task, receive):
        ran.append((task.arguments["method"], task.arguments["d"]))
        receive({"status": "ok", "seconds": 1})

    monkeypatch.setattr(runs, "QUEUE", SimpleNamespace(run=run))
    monkeypatch.setattr(runs, "monotonic", lambda: sum(cost[method] for method, _ in ran))

    async def drag():
        dispatcher = SimpleNamespace(start=asyncio.create_task)
        runner = Runner("time_sum", 30, {"d": 1}, dispatcher, lambda: None)

        async def finish():
            await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()})

        for d in range(1, 6):
            runner.visit({"d": d}, ["krp", "lazy"], ["d"])
        await finish()
        fast = [("krp", d) for d in range(1, 5)]
        assert ran == [("krp", 5), ("lazy", 5), *fast, ("lazy", 1), ("lazy", 2)]
        assert runner.can_fill
        runner.fill_trail()
        await finish()
        assert ran[8:] == [("lazy", 3), ("lazy", 4)] and not runner.can_fill

    # Playwright may hold this thread's event loop.
    with ThreadPoolExecutor() as pool:
        pool.submit(asyncio.run, drag()).result()
