"""The library's versions of the paper's methods, against the algorithms as printed."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import as_pairs, dense, dense_sum, error

from tuckerlab import Tucker, gmres, paper, relative_error, round_sum
from tuckerlab.problems.cookie import CookieProblem
from tuckerlab.problems.hard import hard_sum
from tuckerlab.problems.synthetic import cancelling_sum, decaying_sum, low_rank_sum
from tuckerlab.summation.sketching import kronecker_subranks

TOL = 1e-2  # loose, so that a result depends on each truncation and on the very test matrices
each_order = pytest.mark.parametrize("order", [1, 2, 3, 4])


def weighted_terms(order):
    """Return terms of two ranks, their weights, and both together as `paper` takes them."""
    sizes = {"n": 30 if order < 4 else 16, "order": order, "rng": 1}
    terms = decaying_sum(5, rank=4, **sizes) + decaying_sum(3, rank=2, **sizes)
    weights = np.linspace(-1, 2, len(terms))
    return terms, weights, list(map(paper.scale, weights, as_pairs(terms)))


def assert_same(z, printed):
    assert z.ranks == printed[0].shape
    assert error(z, dense(Tucker(*printed))) < 1e-10


@each_order
@pytest.mark.parametrize(("method", "printed"), [("lazy", "lazy_sum"), ("eager", "eager_sum")])
def test_lazy_and_eager_are_algorithms_1_and_2(method, printed, order):
    terms, weights, pairs = weighted_terms(order)
    z = round_sum(terms, weights, tol=TOL, method=method)
    assert_same(z, getattr(paper, printed)(pairs, TOL))


@each_order
@pytest.mark.parametrize("p", [1, 5])
@pytest.mark.parametrize("method", ["krp", "kron"])
def test_sketched_sum_is_the_published_algorithm(method, p, order):
    terms, weights, pairs = weighted_terms(order)
    # The library draws one number from `rng`, and seeds its test matrices with that.
    same_draws = np.random.default_rng(np.random.default_rng(7).integers(2**63))
    if method == "krp":
        sizes = [max(paper.target_ranks(pairs, TOL, p))] * order
        printed = paper.krp_sum(pairs, TOL, p, same_draws)
    else:
        sizes = paper.effective_subrank_heuristic(pairs, TOL, p)
        printed = paper.kron_sum(pairs, TOL, p, same_draws)
    z = round_sum(terms, weights, tol=TOL, method=method, oversampling=p, rng=7)
    assert z.info.sketch_sizes == tuple(sizes)
    assert_same(z, printed)


@given(st.lists(st.integers(1, 500), min_size=1, max_size=8))
def test_subranks_are_those_of_algorithm_3(targets):
    assert kronecker_subranks(targets) == paper.subranks(targets)


@pytest.mark.parametrize("maxiter", [1, 4, 20])
@pytest.mark.parametrize("method", ["lazy", "krp"])
@pytest.mark.filterwarnings("ignore:gmres ended")  # It is stopped early on purpose.
def test_gmres_with_the_papers_settings_is_algorithm_6(method, maxiter):
    op, b, preconditioner = CookieProblem.assemble(2, 0.25).system(4)
    tol, inner_tol, images = 1e-4, 1e-6, []

    def apply(operator, x):
        total = operator @ Tucker(*x)
        return paper.formal_sum(list(map(paper.scale, total.weights, as_pairs(total.terms))))

    def counted(x):
        images.append(apply(op, x))
        return images[-1]

    # A sketch that is this wide holds the whole sum, so its test matrices do not matter.
    wide, rng = 100, np.random.default_rng(0)
    add = {
        "lazy": partial(paper.lazy_sum, tau=inner_tol),
        "krp": partial(paper.krp_sum, epsilon=inner_tol, p=wide, rng=rng),
    }[method]
    printed = paper.tucker_gmres(
        counted, (b.core, b.factors), partial(apply, preconditioner), tol, maxiter, add
    )
    settings = {"tol": tol, "inner_tol": inner_tol, "final_tol": tol, "relax": False}
    settings |= {"maxiter": maxiter, "method": method, "oversampling": wide, "rng": 0}
    result = gmres(op, b, preconditioner=preconditioner, **settings)
    assert len(result.history) == len(images) < 20
    assert_same(result.x, printed)


@pytest.mark.parametrize("method", ["krp", "kron", "direct"])
def test_figure_1_finds_the_latent_rank(method):
    terms = low_rank_sum(100, rng=0)
    z = round_sum(terms, method=method, oversampling=2, rng=0)
    assert z.ranks == (10,) * 4
    assert relative_error(terms, z) < 1e-13


def test_figure_2_eager_rounding_loses_the_signal():
    terms, target = cancelling_sum(12, n=50, rng=0)
    for method in ("lazy", "krp", "kron", "direct", "adaptive"):
        z = round_sum(terms, method=method, oversampling=2, rng=0)
        assert z.ranks == (5, 5, 5)
        assert error(z, dense(target)) < 1e-7
    assert error(round_sum(terms, method="eager"), dense(target)) > 0.5


@pytest.mark.parametrize(
    ("family", "method"),
    [("cancellation", "krp"), ("cancellation", "kron"), ("hidden scale", "kron")],
)
def test_published_sketches_have_no_safety_net(family, method):
    terms = hard_sum(family, 1e-4, 0, order=3, d=20)
    assert error(round_sum(terms, tol=1e-4, method=method, rng=0), dense_sum(terms)) > 1e-2
