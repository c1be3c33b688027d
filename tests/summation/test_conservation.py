"""`conserve` keeps inner products to roundoff, and the tolerance too."""

import numpy as np
import pytest
from formulas import as_if_large, example, kinds
from hypothesis import given
from hypothesis import strategies as st
from product_cases import moments, smooth
from reference import assert_orthonormal, dense, dense_sum, error, random_tucker

from tuckerlab import Tucker, round_sum, round_sums
from tuckerlab.problems.synthetic import decaying_sum
from tuckerlab.summation import METHODS

pytestmark = pytest.mark.usefixtures("both_engines")
N = 24
MOMENTS = moments(N)


@pytest.fixture
def terms():
    return decaying_sum(6, n=N, rank=4, decay=0.5, directions=20, rng=0)


def leak(z, expected, functionals=MOMENTS):
    """Return the largest change of an inner product, over the norms of its two sides."""
    arrays = [c.to_dense() / abs(c.to_dense()).max() for c in functionals]
    changes = [abs(np.vdot(c, dense(z) - expected)) / np.linalg.norm(c) for c in arrays]
    return max(changes) / np.linalg.norm(expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [1e-1, 1e-3])
def test_moments_are_kept_and_the_error_does_not_grow(terms, method, tol):
    expected = dense_sum(terms)
    plain = round_sum(terms, tol=tol, method=method, rng=0)
    z = round_sum(terms, tol=tol, method=method, rng=0, conserve=MOMENTS)
    assert leak(z, expected) < 2e-15 and leak(plain, expected) > 1e-7
    assert error(z, expected) <= error(plain, expected)
    assert all(ours <= theirs + 3 for ours, theirs in zip(z.ranks, plain.ranks))
    assert_orthonormal(z)


@given(
    st.lists(st.integers(2, 7), min_size=1, max_size=4).map(tuple),
    kinds,
    st.lists(kinds, min_size=1, max_size=3),
    st.sampled_from([0.5, 1e-2]),
)
def test_any_expression_conserves_any_others(shape, kind, functional_kinds, tol):
    x, _ = example(shape, kind)
    expected = x.astype(np.result_type(x.dtype, float)).to_dense()
    functionals = [example(shape, own)[0].astype(complex) for own in functional_kinds]
    z = x.round(tol, conserve=functionals, rng=0)
    assert z.dtype == x.dtype and error(z, expected) <= tol
    assert leak(z, expected, functionals) < 200 * np.finfo(z.dtype).eps
    assert_orthonormal(z)


@pytest.mark.parametrize("formula", [lambda x, y: x * y - x, lambda x, y: x * y * y])
def test_products_that_are_not_formed(rng, formula):
    x, y = (smooth(N, 8, rng) for _ in "xy")
    expected = formula(dense(x), dense(y))
    with as_if_large():
        z = formula(x, y).round(1e-2, conserve=MOMENTS, rng=0)
    assert error(z, expected) < 1e-2 and leak(z, expected) < 1e-14


def test_dependent_and_badly_scaled_functionals_add_no_rank(terms):
    one, vx, vy, vz, energy = MOMENTS
    odd = [1e-200 * one, 1e200 * vx, vy, vy + 1e-9 * vz, vx * vx + vy**2 + vz * vz, energy + one]
    z = round_sum(terms, tol=1e-2, conserve=[*odd, one, 0 * one])
    assert z.ranks == round_sum(terms, tol=1e-2, conserve=MOMENTS).ranks
    assert leak(z, dense_sum(terms), odd) < 2e-15
    assert round_sum(terms, tol=1e-2, conserve=[0 * one]).ranks == round_sum(terms, tol=1e-2).ranks


def test_a_rounding_that_loses_nothing_adds_no_rank():
    bell = Tucker.outer([np.exp(-(np.linspace(-5, 6, N) ** 2) / 2)] * 3)
    assert (bell + 2 * bell).round(conserve=MOMENTS).ranks == (1, 1, 1)
    assert (bell - bell).round(conserve=MOMENTS).norm() == 0


def test_one_functional_in_any_form(terms):
    pair = (np.ones((1, 1, 1)), [np.ones((N, 1))] * 3)
    for conserve in MOMENTS[0], pair, [pair], iter([pair]):
        assert (
            leak(round_sum(terms, tol=0.1, conserve=conserve), dense_sum(terms), MOMENTS[:1])
            < 2e-15
        )
    assert round_sum(terms, conserve=[]).ranks == round_sum(terms).ranks


def test_a_functional_that_is_changed_in_place_is_read_again(terms):
    c = Tucker.outer([np.ones(N)] * 3)
    round_sum(terms, tol=0.1, conserve=[c])
    c.factors[0][: N // 2] = 0
    assert leak(round_sum(terms, tol=0.1, conserve=[c]), dense_sum(terms), [c]) < 2e-15


def test_batches(rng, terms):
    sums = [terms[:count] for count in range(1, 7)] * 30 + [[terms[0] * terms[1]]]
    results = round_sums(sums, tol=1e-2, conserve=MOMENTS)
    for z, own in zip(results[-7:], sums[-7:]):
        expected = sum(x.to_dense() for x in own)
        assert leak(z, expected) < 4e-15 and error(z, expected) < 1e-2


@pytest.mark.parametrize("max_rank", [3, 4, 6, (3, 8, 5)])
@pytest.mark.parametrize("method", ["auto", "adaptive"])
def test_max_rank_stays_a_limit(terms, max_rank, method):
    options, expected = {"max_rank": max_rank, "method": method, "rng": 0}, dense_sum(terms)
    z = round_sum(terms, conserve=MOMENTS, **options)
    assert np.all(np.less_equal(z.ranks, max_rank)) and leak(z, expected) < 5e-15
    assert z.info.error == pytest.approx(error(z, expected), rel=0.2)
    assert error(z, expected) < 1.5 * error(round_sum(terms, **options), expected)
    assert_orthonormal(z)


def test_max_rank_where_the_leading_vectors_cannot_hold_the_moments(rng):
    """Their vectors add up to zero, so the mass is all in the term that max_rank cuts."""
    x = random_tucker(rng, (N,) * 3, (4, 4, 4))
    x = Tucker(x.core, [factor - factor.mean(axis=0) for factor in x.factors])
    total = x + 1e-3 * MOMENTS[0]
    z = total.round(max_rank=4, conserve=MOMENTS[:1])
    assert z.ranks == (4, 4, 4) and leak(z, total.to_dense(), MOMENTS[:1]) < 5e-15
    assert z.info.error == pytest.approx(error(z, total.to_dense()), rel=0.2) and z.info.error < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conserve": MOMENTS, "max_rank": 2}, r"max_rank=2 is below the ranks \(3, 3, 3\)"),
        ({"conserve": moments(5)}, r"conserve has tensors of shape \(5, 5, 5\)"),
        ({"conserve": [MOMENTS[0], moments(5)[0]]}, r"conserve\[1\] has shape"),
        ({"conserve": [np.ones((N,) * 3)]}, r"conserve\[0\].*from_dense"),
        ({"conserve": True}, "conserve must be a list"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "krp"])
def test_impossible_requests_are_refused(terms, options, message, method):
    with pytest.raises((ValueError, TypeError), match=message):
        round_sum(terms, method=method, **options)


@pytest.mark.slow
def test_neither_moments_nor_ranks_drift_over_a_thousand_steps():
    """A density relaxes towards a Maxwellian that wanders about."""
    v = np.linspace(-6, 6, N)
    f = plain = Tucker.outer([np.exp(-(v**2) / 2)] * 3)
    exact, excess = np.array([c.inner(f) for c in MOMENTS]), []
    for step in range(1000):
        target = Tucker.outer(
            [np.exp(-((v - 2 * np.sin(step / 40 + k)) ** 2) / 2) for k in range(3)]
        )
        f = (0.98 * f + 0.02 * target).round(1e-3, conserve=MOMENTS)
        plain = (0.98 * plain + 0.02 * target).round(1e-3)
        exact = 0.98 * exact + 0.02 * np.array([c.inner(target) for c in MOMENTS])
        excess.append(max(np.subtract(f.ranks, plain.ranks)))
    drift, plain_drift = (abs([c.inner(g) for c in MOMENTS] - exact).max() for g in (f, plain))
    assert drift < 1e-12 * exact.max() and plain_drift > 1e-6 * exact.max()
    assert max(excess[500:]) <= max(excess[:500]) <= 4
