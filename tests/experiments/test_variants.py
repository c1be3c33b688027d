"""The baselines and diagnostics that only the experiments run."""

from unittest import mock

import numpy as np
import pytest
from engines import only_compiled
from reference import dense, dense_sum

from tuckerlab import TooLargeError, Tucker, TuckerSum, paper, round_sum
from tuckerlab.experiments import (
    cookie,
    cookie_timings,
    cubic_baselines,
    transport_convergence,
    transport_speedup,
)
from tuckerlab.experiments.variants import literal_sum, round_by, variant
from tuckerlab.problems.cookie import CookieProblem
from tuckerlab.problems.synthetic import decaying_sum
from tuckerlab.summation import sketching

OF_THE_PAPER = ["literal", "krp full QR", "krp core SVD", "kron core SVD"]
TERMS = decaying_sum(6, n=20, rank=2, decay=1, directions=4, rng=0)


@pytest.mark.parametrize("name", [*OF_THE_PAPER, "auto uncompiled", "direct uncompiled"])
def test_a_variant_gives_the_sum(name):
    z = round_by(name, TERMS, tol=1e-8, rng=0)
    assert z.ranks == (4, 4, 4)
    np.testing.assert_allclose(dense(z), dense_sum(TERMS, [1] * 6), atol=1e-12)


def test_the_literal_baseline_takes_weights_and_refuses_what_cannot_fit():
    total = TuckerSum(TERMS, np.arange(6.0))
    np.testing.assert_allclose(
        dense(literal_sum(total, 1e-8)), dense_sum(TERMS, range(6)), atol=1e-11
    )
    with pytest.raises(TooLargeError, match="forms no block core"):
        literal_sum(total, 1e-8, max_bytes=8 * 12**3)


def test_uncompiled_means_numpy():
    with only_compiled():
        with pytest.raises(AssertionError, match="did not take"):
            round_by("auto uncompiled", TERMS)
        assert round_by("auto", TERMS).ranks == (4, 4, 4)


@pytest.mark.parametrize(("name", "columns"), [("krp", 4), ("krp full QR", 9)])
def test_a_full_qr_keeps_the_oversampled_columns(name, columns):
    with mock.patch.object(sketching, "project", wraps=sketching.project) as project:
        round_by(name, TERMS, oversampling=5, rng=0)
    assert [basis.shape[1] for basis in project.call_args.args[1]] == [columns] * 3


def test_the_other_rank_estimate_ignores_directions_that_a_core_hardly_uses():
    rng = np.random.default_rng(0)
    core = np.zeros((4, 4, 4))
    np.fill_diagonal(core, [1, 1e-2, 1e-6, 1e-7])
    terms = [Tucker(core, np.linalg.qr(rng.standard_normal((3, 30, 4))).Q) for _ in range(3)]
    sizes = {
        name: round_by(name, terms, tol=1e-4, oversampling=0, rng=0).info.sketch_sizes
        for name in ("krp full QR", "krp core SVD")
    }
    assert sizes == {"krp full QR": (12, 12, 12), "krp core SVD": (6, 6, 6)}


@pytest.mark.parametrize("name", OF_THE_PAPER)
def test_a_variant_inside_gmres_solves_the_cookie_problem(name):
    problem = CookieProblem.assemble(1, 0.25)
    x = problem.solve(4, tol=1e-7, method=variant(name), rng=0).x
    np.testing.assert_allclose(x[:, 3], problem.solve_at([10]), atol=1e-6)


def test_only_the_literal_variant_forms_a_block_core():
    with mock.patch.object(paper, "formal_sum", wraps=paper.formal_sum) as block_core:
        round_sum(TERMS, method=variant("literal"))
        round_sum(TERMS, method="lazy")
    assert block_core.call_count == 1


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_mesh_of_many_steps_is_solved_by_the_last_method_alone(workers):
    runs = transport_convergence([0], [4, 8], ["lazy", "auto"], compared_steps=200, workers=workers)
    assert list(zip(runs.cells, runs.method)) == [(4, "lazy"), (4, "auto"), (8, "auto")]
    assert runs.order.round(2).tolist()[-1] == 0.73


def test_every_baseline_of_figure_6_is_as_accurate_as_the_sketch():
    one_sum = cubic_baselines([12], trials=1)
    assert len(one_sum) == 5 and one_sum.error.max() < 1e-6
    runs = transport_speedup([], [12], ["krp", "literal", "block core"], cells=2, trials=1)
    assert len(runs) == 6 and runs.error.max() < 1e-6


def test_a_solve_that_overruns_its_budget_in_the_last_sum_has_no_time():
    def slow_at_the_end(run, *args, **options):
        return run(*args, **options), 61.0

    with mock.patch.object(cookie, "timed", slow_at_the_end):
        runs = cookie_timings(CookieProblem.assemble(1, 0.25), [3], ["lazy"], budget_seconds=60)
    assert runs.status.tolist() == ["over 60 s: after the last iteration"]
    assert "seconds" not in runs
