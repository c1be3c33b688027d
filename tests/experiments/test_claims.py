import math
import re

import pandas as pd
import pytest

from tuckerlab._support.files import bundled
from tuckerlab.experiments import claims_table
from tuckerlab.experiments.claims import needs_explaining, verdict
from tuckerlab.reproduction import runner
from tuckerlab.reproduction.exhibits import EXHIBITS
from tuckerlab.reproduction.results import read_tables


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
    assert helped.source.tolist() == ["Figure 2"] * 3 + ["Figure 4"]
    assert all(case.startswith("literal / ") for case in helped.beside_case)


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
