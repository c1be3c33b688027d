"""The promise of the default method."""

import warnings
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import (
    assert_orthonormal,
    dense,
    dense_sum,
    draw,
    error,
    mixed_terms,
    random_tucker,
    st_hosvd_ranks,
)

from tuckerlab import RoundoffWarning, Tucker, relative_error, round_sum
from tuckerlab.kernels import hosvd
from tuckerlab.kernels.budget import MOST_MISSED, allowance
from tuckerlab.problems.hard import FAMILIES, hard_sum
from tuckerlab.problems.synthetic import decaying_sum, low_rank_sum, unrelated_sum
from tuckerlab.summation import adaptive, probes

pytestmark = pytest.mark.usefixtures("both_engines")
promising = pytest.mark.parametrize("method", ["adaptive", "direct", "auto"])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_hard_families_keep_the_tolerance_at_near_optimal_ranks(family):
    for seed, tol in enumerate([1e-2, 1e-4, 1e-6] if family == "float32" else [1e-2, 1e-7, 1e-12]):
        terms = hard_sum(family, tol, seed)
        expected = dense_sum(terms)
        z = round_sum(terms, tol=tol, method="adaptive", rng=seed)
        actual = error(z, expected)
        assert actual <= tol
        assert actual < tol / 10 or actual / 3 < z.info.error < 3 * actual
        assert all(np.subtract(z.ranks, st_hosvd_ranks(expected, tol / 2)) <= 1)


@given(st.integers(0, 10**6), st.floats(-12, -0.3), st.floats(0.1, 0.95), st.integers(0, 8))
def test_tolerance_holds_for_any_decay_and_oversampling(seed, exponent, decay, oversampling):
    terms, tol = decaying_sum(12, n=45, rank=4, decay=decay, rng=seed), 10**exponent
    z = round_sum(terms, tol=tol, method="adaptive", oversampling=oversampling, rng=seed)
    assert error(z, dense_sum(terms)) <= tol


@pytest.mark.parametrize("order", [6, 7, 8])
def test_faint_component_is_found_at_high_order_in_long_modes(order):
    for seed in range(10):
        terms = hard_sum("faint component", 1e-5, seed, order=order, n=60, d=12)
        z = round_sum(terms, tol=1e-5, method="adaptive", rng=seed)
        assert z.ranks == (3,) * order and relative_error(terms, z) <= 1e-5


@pytest.mark.parametrize("order", [2, 4, 8])
def test_margin_bounds_simulated_rank_one_probes(rng, order, monkeypatch):
    # At the real failure probability nothing would be seen, so simulate a large one.
    monkeypatch.setattr(probes, "FAILURE_PROBABILITY", 0.02 * 2 * order)
    margin = probes.safety_margin.__wrapped__(order, 16, 1)
    rms = np.sqrt((rng.standard_normal((20_000, 16, order - 1)).prod(axis=2) ** 2).mean(axis=1))
    assert 0.0002 < np.mean(margin * rms < 1) < 0.02


@promising
@pytest.mark.parametrize("decay", [0.7, 1.0])
def test_error_estimate_reveals_a_binding_rank_limit(method, decay):
    terms = decaying_sum(20, n=70, decay=decay, rng=0)
    z = round_sum(terms, tol=1e-8, max_rank=4, method=method, rng=0)
    assert z.ranks == (4, 4, 4)
    assert z.info.error == pytest.approx(error(z, dense_sum(terms)), rel=0.5)


@promising
def test_cancellation_below_roundoff_warns_and_does_not_fit_noise(method, rng):
    small, large = (random_tucker(rng, (60,) * 3, (r,) * 3) for r in (2, 8))
    terms, weights = [large, small, large.round(0)], [1e10, 1, -1e10]
    with pytest.warns(RoundoffWarning, match="cancellation") as caught:
        z = round_sum(terms, weights, tol=1e-10, method=method, rng=0)
    assert caught[0].filename == __file__
    assert z.ranks == (2, 2, 2)
    assert 1e-10 < z.info.error < 1e-3 and error(z, dense(small)) < 1e-3
    round_sum(terms, weights, tol=1e-10, atol=1.0, method=method, rng=0)  # no warning


@promising
def test_a_tensor_minus_its_copy_is_zero_even_with_parallel_columns(method, rng):
    x = Tucker(rng.random((9, 9, 9)), rng.random((3, 200, 9)))
    with pytest.warns(RoundoffWarning):
        z = round_sum([x, Tucker(x.core.T.T / 3, x.factors)], [1, -3], method=method, rng=0)
    assert (z.ranks, z.norm()) == ((1, 1, 1), 0)


@promising
def test_zero_tolerance_discards_only_roundoff(method):
    terms = low_rank_sum(50, n=500, order=3, rng=0)
    z = round_sum(terms, tol=0, method=method, rng=0)
    assert z.ranks == (10, 10, 10) and relative_error(terms, z) < 1e-13


@promising
def test_absolute_tolerance(method, rng):
    terms, weights = mixed_terms(rng, (30, 30, 30), 12), 0.3 ** np.arange(12) * draw(rng, 12)
    z = round_sum(terms, weights, tol=0, atol=0.1, method=method, rng=0)
    assert 1e-3 < np.linalg.norm(dense(z) - dense_sum(terms, weights)) <= 0.1


def test_single_precision_noise_does_not_inflate_the_sketch():
    exact = low_rank_sum(200, n=1000, rng=0)
    terms = [Tucker(x.core.astype("f4"), [f.astype("f4") for f in x.factors]) for x in exact]
    z = round_sum(terms, rng=0, max_bytes=2**27)
    assert z.ranks == (10,) * 4 and relative_error(exact, z) < 1e-6


def test_auto_sketches_many_terms_and_not_small_or_incompressible_sums():
    assert round_sum(low_rank_sum(300, n=400, rng=0), rng=0).info.method == "adaptive"
    assert round_sum(unrelated_sum(rng=0), rng=0).info.method == "direct"
    assert round_sum(unrelated_sum(20, n=300, rank=5, rng=0), rng=0).info.method == "direct"


@promising
def test_an_absolute_tolerance_beyond_single_precision_warns(method, rng):
    x = random_tucker(rng, (5, 6), (2, 2), np.float32)
    with pytest.warns(RoundoffWarning):
        round_sum([x], tol=0, atol=1e-10, method=method, rng=0)


@pytest.mark.parametrize("tol", [0, 1e-10])
@pytest.mark.parametrize("decay", [0.7, 0.9, 1.0])
@pytest.mark.parametrize(("order", "n", "limit"), [(2, 300, 20), (3, 90, 8), (4, 40, 4)])
def test_a_binding_rank_limit_ends_the_sketch_near_the_best_error(order, n, limit, decay, tol):
    terms = decaying_sum(30, n=n, order=order, rank=4, decay=decay, directions=n, rng=0)
    expected = dense_sum(terms)
    z = round_sum(terms, tol=tol, max_rank=limit, method="adaptive", rng=0)
    assert error(z, expected) < 1.1 * error(
        Tucker.from_dense(expected, 0, max_rank=limit), expected
    )
    assert z.info.error == pytest.approx(error(z, expected), rel=0.1)
    assert max(z.info.sketch_sizes) <= 3 * limit + 20 + 2 * probes.probe_count(order)


@given(st.integers(0, 10**6), st.integers(2, 4), st.floats(0.3, 0.8), st.integers(-9, -2))
def test_a_rank_limit_that_suffices_leaves_the_tolerance_in_force(seed, order, decay, exponent):
    terms = decaying_sum(12, n=(120, 40, 16)[order - 2], order=order, rank=3, decay=decay, rng=seed)
    expected, tol = dense_sum(terms), 10.0**exponent
    limits = Tucker.from_dense(expected, tol / 2).ranks
    z = round_sum(terms, tol=tol, max_rank=limits, method="adaptive", rng=seed)
    assert error(z, expected) <= tol


def test_an_overstated_tail_does_not_cost_the_tolerance(monkeypatch):
    terms = decaying_sum(30, n=60, rank=3, decay=0.5, rng=0)
    monkeypatch.setattr(adaptive, "_tail", lambda rows, rank: 1e9)
    z = round_sum(terms, tol=1e-3, max_rank=12, method="adaptive", rng=0)
    assert error(z, dense_sum(terms)) < 1e-3 and min(z.info.sketch_sizes) > 20


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_large_core_is_cut_in_just_the_modes_that_have_something_to_lose(dtype, rng):
    faint = draw(rng, (30, 28), dtype) * 0.3 ** np.arange(28)
    terms = [random_tucker(rng, (30,) * 4, (7,) * 4, dtype) for _ in range(4)]
    graded = [x.ttm(faint @ draw(rng, (28, 30), dtype), 2) for x in terms]
    for own, full_modes in (terms, 4), (graded, 3):
        expected = dense_sum(own)
        with mock.patch.object(hosvd, "rank_rule", wraps=hosvd.rank_rule) as cuts:
            z = round_sum(own, tol=1e-4, method="lazy")
        assert z.ranks == st_hosvd_ranks(expected, 1e-4) and z.ranks.count(28) == full_modes
        assert error(z, expected) < 1e-4 and cuts.call_count < 4
        assert z.info.error == pytest.approx(error(z, expected), abs=1e-13)
        assert_orthonormal(z)


def test_rounding_one_large_tensor_still_gives_its_leading_vectors(rng):
    x = random_tucker(rng, (30,) * 4, (28,) * 4)
    for mode, factor in enumerate(x.round(1e-8).factors):
        unfolding = np.moveaxis(dense(x), mode, 0).reshape(30, -1)
        values = np.linalg.svd(unfolding, compute_uv=False)[:28]
        np.testing.assert_allclose(np.linalg.norm(factor.T @ unfolding, axis=1), values)


@given(st.floats(0, 0.6), st.floats(0, 0.2), st.floats(0, MOST_MISSED))
def test_the_parts_of_the_error_add_up_to_the_budget_or_there_is_a_warning(noise, storage, missed):
    allowed = allowance(1e6, 1.0, noise, storage, missed)
    assert allowed.out_of_reach or np.hypot(missed, allowed.cut) + noise + storage <= 1 + 1e-15


@pytest.mark.parametrize("tol", [3e-7, 1e-6, 3e-6])
def test_a_flat_tail_just_above_the_roundoff_of_terms_that_cancel(rng, tol):
    shape = (30, 30, 30)
    large, small = random_tucker(rng, shape, (2, 2, 2)), mixed_terms(rng, shape, 8)
    weights = [1.0, *[0.3 * tol] * 7]
    size = 1e8 * small[0].norm() / large.norm()
    terms = [large, Tucker(large.core, large.factors), *small]
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        z = round_sum(terms, [size, -size, *weights], tol=tol, method="adaptive", rng=0)
    assert error(z, dense_sum(small, weights)) <= tol or (warned and tol < 1e-6)
