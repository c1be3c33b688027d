import math

import pandas as pd
import pytest

from tuckerlab._support.files import bundled
from tuckerlab.experiments import claims_table
from tuckerlab.experiments.claims import BEST_FIRST, needs_explaining, verdict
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
    assert first_claim(90, n=50).explanation == "It needs n = 4000."
    assert set(claims_table({}).verdict) == {"not run"}


def test_a_claim_on_the_literal_baseline_names_it_and_waits_for_it():
    def claim(seconds):
        runs = pd.DataFrame({"method": list(seconds), "seconds": list(seconds.values())})
        return (
            claims_table({"figure2": runs})
            .set_index("claim")
            .loc["KRP is clearly faster than lazy rounding"]
        )

    both = claim({"krp": 2, "lazy": 1, "literal": 40})
    assert (both.measured, both.case, both.verdict) == (20, "literal / krp", "reproduced")
    assert (both.beside, both.beside_case) == (0.5, "lazy / krp")
    assert claim({"krp": 2, "lazy": 1}).verdict == "not tested at this size"


def test_the_recorded_run_tests_every_claim_and_explains_every_surprise(recorded):
    claims = claims_table(recorded)
    assert claims.measured.notna().all()
    for row in claims.itertuples():
        assert row.explanation or not needs_explaining(row.kind, row.paper, row.measured), row.claim


def test_the_authors_lose_no_verdict_by_our_choice_of_baseline_or_setting(recorded):
    for row in claims_table(recorded).dropna().itertuples():
        other = verdict(row.kind, row.paper, row.beside)
        assert BEST_FIRST.index(row.verdict) <= BEST_FIRST.index(other), row.claim


def test_the_written_answer_names_what_is_not_reproduced(recorded):
    """If this list changes, so must `answer` in data/report.toml, and the README."""
    failed = claims_table(recorded).query("verdict == 'not reproduced'")
    assert [(row.source, row.claim[:24]) for row in failed.itertuples()] == [
        ("Figure 1", "KRP is far faster than t"),
        ("Figure 1", "Kron is far faster than "),
        ("Figure 4", "Kron gains a little over"),
        ("Figure 6", "KRP is almost 30 times f"),
        ("Figure 6", "Kron is almost 30 times "),
        ("Figure 6", "The gain grows steeply w"),
        ("Complexity", "KRP's time is linear in "),
    ]
