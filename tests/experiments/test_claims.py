import math
import re

import pandas as pd
import pytest

from tuckerlab import experiments
from tuckerlab._support.files import bundled
from tuckerlab.experiments import claims_table
from tuckerlab.experiments.claims import needs_explaining, verdict
from tuckerlab.experiments.settings import other_problem, paper_setting
from tuckerlab.problems.cookie import CookieProblem
from tuckerlab.reproduction import runner
from tuckerlab.reproduction.exhibits import EXHIBITS
from tuckerlab.reproduction.results import read_provenance, read_tables, write_provenance


@pytest.fixture(scope="module")
def recorded():
    return read_tables(bundled("data/recorded"))


@pytest.mark.parametrize(
    ("kind", "paper", "expected"),
    [
        (
            "speed-up",
            30,
            {146: "reproduced", 21: "reproduced", 11: "partly", 1.8: "not reproduced"},
        ),
        ("error", 1e-5, {1e-9: "reproduced", 1e-4: "partly", 1e-3: "not reproduced"}),
        ("magnitude", 1e-2, {7e-3: "reproduced", 1e-3: "partly", 1e-5: "not reproduced"}),
        ("exponent", 1, {1.1: "reproduced", 1.5: "not reproduced", 0.5: "not reproduced"}),
        ("bound", 4, {2.6: "consistent", 4.5: "inconclusive", 5: "not reproduced"}),
        ("at least", 2, {2: "reproduced", 1.9: "not reproduced"}),
        ("at most", 2, {2: "reproduced", 2.1: "not reproduced"}),
    ],
)
def test_verdicts_follow_the_rules(kind, paper, expected):
    assert {value: verdict(kind, paper, value) for value in expected} == expected


def test_claims_follow_the_measurements():
    def first_claim(lazy, d=100, n=4000):
        runs = pd.DataFrame({"d": d, "n": n, "method": ["krp", "lazy"], "seconds": [1, lazy]})
        return claims_table({"figure1": runs}).iloc[0]

    assert (first_claim(90).measured, first_claim(90).verdict) == (90, "reproduced")
    assert "depends on" not in first_claim(90).explanation
    for lazy, expected in ((0.5, "not reproduced"), (900, "reproduced")):
        assert first_claim(lazy).verdict == expected
        assert "depends on" in first_claim(lazy).explanation
    for small in (first_claim(90, d=20), first_claim(90, n=50)):
        assert small.verdict == "not tested at this size" and math.isnan(small.measured)
    assert first_claim(90, n=50).explanation == (
        "It needs n = 4000. To test it, run `tuckerlab reproduce 01 --profile paper`."
    )
    assert set(claims_table({}).verdict) == {"not run"}


def test_a_claim_is_judged_against_lazy_and_says_if_it_needs_a_variant():
    def claim(seconds):
        runs = pd.DataFrame({"method": list(seconds), "seconds": list(seconds.values())})
        runs["status"] = ["ok" if time else "needs 12 GiB" for time in seconds.values()]
        return (
            claims_table({"figure2": runs})
            .set_index("claim")
            .loc["KRP is clearly faster than lazy rounding"]
        )

    both = claim({"krp": 2, "lazy": 1, "literal": 40})
    assert (both.measured, both.case, both.verdict) == (0.5, "lazy / krp", "only with a variant")
    assert (both.beside, both.beside_case) == (20, "literal / krp")
    assert claim({"krp": 2, "lazy": 8, "literal": 40}).verdict == "reproduced"
    assert claim({"krp": 2, "lazy": 1, "literal": 3}).verdict == "not reproduced"
    assert claim({"krp": 2, "lazy": 1}).verdict == "not tested at this size"
    assert claim({"krp": 2, "lazy": 1, "literal": None}).verdict == "not tested at this size"


def test_the_variant_shown_is_the_one_that_suits_the_claim_best():
    def solves(seconds):
        runs = pd.DataFrame({"method": list(seconds), "seconds": list(seconds.values())})
        return runs.assign(samples=128, final=True)

    tables = {"figure4": solves({"lazy": 1, "kron": 4})}
    tables["figure4_variants"] = solves({"lazy": 1, "kron": 4, "kron core SVD": 8, "literal": 12})
    row = claims_table(tables).set_index("claim").loc["Kron gains a little over the baseline"]
    assert (row.measured, row.beside, row.verdict) == (0.25, 3, "only with a variant")


def test_an_untested_claim_names_its_variable_and_the_notebook_that_tests_it(recorded):
    scaling = recorded["scaling"].query("size < 256000")
    small = claims_table(recorded | {"scaling": scaling}).query("measured.isna()")
    assert [text.split(".")[0] for text in small.explanation] == ["It needs n = 256000"]
    for name in recorded:
        others = {key: table for key, table in recorded.items() if key != name}
        (notebook,) = {item.notebook for item in EXHIBITS.values() if name in item.tables}
        for text in claims_table(others).query("verdict == 'not run'").explanation:
            assert runner.select(re.findall(r"reproduce (\d+)`", text)) == [notebook]


@pytest.mark.parametrize(
    ("source", "table", "changes"),
    [
        ("Figure 1", "figure1", {"n": 100, "order": 3, "rank": 5, "tol": 0.5, "oversampling": 0}),
        ("Figure 2", "figure2", {"d": 80, "n": 400, "tol": 0.5}),
        ("Figure 4", "figure4", {"parameters": 1, "mesh_size": 0.25}),
        ("Figure 5", "figure5", {"velocities": 4, "final_time": 9, "tol": 0, "stepper": "ssprk3"}),
        ("Figure 6", "figure6", {"final_time": 0.5, "tol": 0.5}),
    ],
)
def test_a_run_of_another_problem_tests_no_claim(tmp_path, source, table, changes):
    """The tables lack these columns, as in an earlier release, so the record of the run counts."""
    name, folder = EXHIBITS[table].notebook, bundled("data/recorded")
    for own in EXHIBITS[table].tables:
        runs = pd.read_csv(folder / f"{own}.csv")
        runs.drop(columns=list(changes), errors="ignore").to_csv(tmp_path / f"{own}.csv")
    for key, value in changes.items():
        run = read_provenance(folder)[name]
        papers, run["parameters"][key] = run["parameters"][key], value
        write_provenance(tmp_path, {name: run})
        claims = claims_table(read_tables(tmp_path)).query(f"source == '{source}'")
        assert set(claims.verdict) == {"not tested at this size"}, key
        assert all(f"{key} = {papers}".removesuffix(".0") in text for text in claims.explanation)


@pytest.mark.slow
def test_every_experiment_writes_its_problem_into_its_table():
    small, cookie = {"tol": 0.5, "trials": 1}, CookieProblem.assemble(1, 0.25)
    tables = {
        "figure1": experiments.low_rank_timings([6], n=9, order=3, rank=5, oversampling=1, **small),
        "figure2": experiments.cancellation_timings(["krp"], d=2, n=12, oversampling=1, **small),
        "figure2_ranks": experiments.eager_ranks(d=2, n=12, tol=0.5),
        "figure4": experiments.cookie_timings(cookie, [2], ["krp"], trials=1),
        "figure5": experiments.transport_convergence(
            [0], [2], ["krp"], velocities=4, xi_max=1, final_time=0.1, tol=0.5, stepper="ssprk3"
        ),
        "figure6": experiments.transport_speedup(
            [0], [4], ["krp"], cells=2, final_time=0.01, **small
        ),
    }
    for name, runs in tables.items():
        # The number of unknowns stands for the size of the mesh.
        assert set(other_problem(name, runs)) == set(paper_setting(name)["fixed"]) - {"mesh_size"}
    assert claims_table(tables).measured.isna().all()


def test_only_the_papers_sizes_are_judged_and_each_compared_method_must_reach_them(recorded):
    sums, solves = recorded["figure1"], recorded["figure4"]
    beyond = pd.concat([sums, sums.query("d == 20").assign(d=2, seconds=1.0, max_rank=2)])
    assert claims_table(recorded | {"figure1": beyond}).equals(claims_table(recorded))

    def explanation(start, **tables):
        claims = claims_table(tables)
        (row,) = claims[claims.claim.str.startswith(start)].itertuples()
        return row.explanation.partition(". To test")[0]

    assert explanation("KRP is far", figure1=sums.query("d > 20")) == "It needs d = 20"
    only_one = sums.query("method != 'kron'")
    assert explanation("Both sketches find", figure1=only_one) == "It needs method = kron"
    stopped = solves.query("method != 'lazy' or samples < 128")
    assert explanation("In GMRES", figure4=stopped) == "It needs samples = 128"


def test_the_sizes_of_the_quick_profile_test_most_claims_and_some_of_every_figure(recorded):
    quick = {name[:2]: parameters for name, parameters in runner.plan([], "quick").items()}
    sweeps = {"d": "summands", "n": "mode_sizes", "order": "orders", "rank": "ranks"}
    largest = {sweep: max(quick["06"][name]) for sweep, name in sweeps.items()}
    kept = {
        "figure1": f"d in {quick['01']['summands']} and method in {quick['01']['methods']}",
        "figure2": f"d == {quick['02']['d']} and method in {quick['02']['methods']}",
        "figure2_ranks": f"step <= {quick['02']['d']}",
        "figure4": f"samples in {quick['03']['samples']} and method in {quick['03']['methods']}",
        "figure5": f"cells in {quick['04']['cells']}",
        "figure6": f"cells == {quick['05']['cells']} and degree in {quick['05']['degrees']} "
        f"and velocities in {[100, *quick['05']['velocities']]}",
        "scaling": " or ".join(f"(sweep == '{s}' and size <= {n})" for s, n in largest.items()),
    }
    claims = claims_table({name: recorded[name].query(rows) for name, rows in kept.items()})
    tested = claims[claims.measured.notna()]
    assert len(tested) >= 32 and set(tested.source) == set(claims.source)


def test_the_recorded_run_tests_every_claim_and_explains_every_surprise(recorded):
    claims = claims_table(recorded)
    assert claims.measured.notna().all()
    for row in claims.itertuples():
        assert row.explanation or not needs_explaining(row.kind, row.paper, row.measured), row.claim


def test_trimming_the_sketch_changes_no_verdict_of_figures_1_and_6(recorded):
    """data/report.toml says so, and judges those figures with the library's `krp`."""
    as_printed = {
        name: recorded[name].query("method != 'krp'").replace("krp full QR", "krp")
        for name in ("figure1", "figure6")
    }
    assert claims_table(recorded | as_printed).verdict.equals(claims_table(recorded).verdict)


def test_the_written_answer_names_what_needs_a_variant(recorded):
    helped = claims_table(recorded).query("verdict == 'only with a variant'")
    assert helped.source.tolist() == ["Figure 2"] * 3 + ["Figure 4"] * 2
    variants = [case.partition(",")[0] for case in helped.beside_case]
    assert variants.pop(3) == "lazy / krp" and all(own.startswith("literal /") for own in variants)


def test_the_written_answer_names_what_is_not_reproduced(recorded):
    """If this list changes, so must `answer` in data/report.toml, and the README."""
    failed = claims_table(recorded).query("verdict == 'not reproduced'")
    assert [(row.source, row.claim[:24]) for row in failed.itertuples()] == [
        ("Figure 1", "KRP is far faster than t"),
        ("Figure 1", "Kron is far faster than "),
        ("Figure 6", "KRP is almost 30 times f"),
        ("Figure 6", "Kron is almost 30 times "),
        ("Figure 6", "The gain grows steeply w"),
        ("Complexity", "KRP's time is linear in "),
    ]
