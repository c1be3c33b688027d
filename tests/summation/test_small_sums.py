"""The compiled kernel keeps the whole promise, and agrees with NumPy and with dense arrays."""

import math
import warnings

import numpy as np
import pytest
from engines import only_compiled, without_numba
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

from tuckerlab import (
    RoundoffWarning,
    TooLargeError,
    Tucker,
    TuckerSum,
    paper,
    round_sum,
    round_sums,
)
from tuckerlab.experiments import small_benchmark
from tuckerlab.kernels import compiled
from tuckerlab.problems.hard import FAMILIES, hard_sum
from tuckerlab.problems.synthetic import decaying_sum, unrelated_sum

# Around multiples of the kernel's vector width.
shapes = st.lists(st.sampled_from([1, 2, 3, 7, 8, 9, 17]), min_size=1, max_size=4)
dtypes = st.sampled_from([float, complex])
seeds = st.integers(0, 10**6)


def with_units(x, rng, exponent=6):
    """Return the same tensor, exactly, with each column scaled by about 10^±exponent or by 1."""
    core, factors = x.core.astype(np.result_type(x.dtype, float)), []
    for mode, factor in enumerate(x.factors):
        scales = 2.0 ** (round(exponent * math.log2(10)) * rng.integers(-1, 2, factor.shape[1]))
        core = core / scales.reshape(-1, *[1] * (x.ndim - mode - 1))
        factors.append((factor * scales).astype(x.dtype))
    return Tucker(core.astype(x.dtype), factors)


@pytest.mark.parametrize("method", ["auto", "direct"])
@pytest.mark.parametrize("family", FAMILIES)
def test_hard_families_with_physical_units(family, method, rng):
    tolerances = [1e-2, 1e-4, 1e-6] if family == "float32" else [1e-2, 1e-5, 1e-8, 1e-12]
    for seed, tol in enumerate(tolerances):
        for order, n in [(2, 60), (3, 40), (4, 12), (5, 7)]:
            terms = [with_units(x, rng) for x in hard_sum(family, tol, seed, order=order, n=n)]
            with only_compiled():
                z = round_sum(terms, tol=tol, method=method)
            expected = dense_sum(terms)
            actual = error(z, expected)
            assert actual <= tol
            assert actual < tol / 10 or z.info.error == pytest.approx(actual, rel=0.3)
            assert all(np.less_equal(z.ranks, st_hosvd_ranks(expected, tol / 2)))
            assert_orthonormal(z)


@given(shapes, st.integers(1, 20), dtypes, st.floats(-12, -0.5), st.booleans(), seeds)
def test_rounding_agrees_with_the_numpy_path(shape, count, dtype, exponent, limited, seed):
    rng = np.random.default_rng(seed)
    terms = [with_units(x, rng) for x in mixed_terms(rng, shape, count, 5, dtype)]
    weights = draw(rng, count, dtype) * 0.2 ** np.arange(count)
    options = {"tol": 10**exponent, "method": "direct", "max_rank": 3 if limited else None}
    with only_compiled():
        z = round_sum(terms, weights, **options)
    with without_numba():
        expected = round_sum(terms, weights, **options)
    assert (z.ranks, z.dtype) == (expected.ranks, expected.dtype)
    assert error(z, dense(expected)) < 0.05 * options["tol"] + 1e-13
    assert z.info.error == pytest.approx(expected.info.error, rel=0.02, abs=1e-14)
    assert z.info.timings.keys() == expected.info.timings.keys()
    assert_orthonormal(z)


@given(shapes, st.integers(1, 6), dtypes, dtypes, seeds)
def test_norm_and_inner_agree_with_the_numpy_path(shape, count, dtype, other_dtype, seed):
    rng = np.random.default_rng(seed)
    s = TuckerSum([with_units(x, rng) for x in mixed_terms(rng, shape, count, 9, dtype)])
    y = with_units(mixed_terms(rng, shape, 1, 9, other_dtype)[0], rng)
    with only_compiled():
        found = [s.norm(), s.inner(y), y.inner(s.terms[0])]
    with without_numba():
        expected = [s.norm(), s.inner(y), y.inner(s.terms[0])]
    assert list(map(type, found)) == list(map(type, expected))
    np.testing.assert_allclose(found, expected, 1e-11, 1e-13 * s.norm() * y.norm())


@pytest.mark.parametrize("size", [1e2, 1e5, 1e8])
def test_cancellation_makes_a_cut_go_again(size, rng):
    # Twenty directions use up the vectors that are never cut, so the first try drops the rest.
    large, rest = unrelated_sum(10, n=50, rank=2, rng=1), decaying_sum(8, n=50, rank=3, rng=0)
    weight = size * TuckerSum(rest).norm() / TuckerSum(large).norm()
    terms = [*large, *rest, *[with_units(x, rng) for x in large]]
    with only_compiled():
        z = round_sum(terms, [weight] * 10 + [1] * 8 + [-weight] * 10, tol=1e-3)
    assert error(z, dense_sum(rest)) <= 1e-3
    assert z.info.error == pytest.approx(error(z, dense_sum(rest)), rel=0.05)


@pytest.mark.parametrize(("order", "rank"), [(3, 1), (3, 12), (4, 8)])
def test_steps_far_below_the_tolerance_add_up(order, rank, rng):
    factor = np.linalg.qr(draw(rng, (30, rank)))[0]
    x = Tucker(draw(rng, (rank,) * order), [factor] * order)
    rates = np.diag(np.linspace(-1, 1, 30))
    expected = dense(x.ttm((np.eye(30) + 1e-7 * rates) ** 200, 0))
    for _ in range(200):
        x = (x + 1e-7 * x.ttm(rates, 0)).round(1e-3)
    assert error(x, expected) < 1e-12


@pytest.mark.parametrize("exponent", [30, 100])
def test_columns_of_extreme_scale(exponent, rng):
    terms = mixed_terms(rng, (9, 10), 4)
    s, expected = TuckerSum([with_units(x, rng, exponent) for x in terms]), dense_sum(terms)
    assert error(s.round(1e-12), expected) < 1e-12
    assert s.norm() == pytest.approx(np.linalg.norm(expected))
    assert s.inner(s) == pytest.approx(np.vdot(expected, expected))


def test_underflow_on_the_way_is_not_taken_for_zero():
    ones = np.ones((4, 1))
    x = Tucker([[[1e300]]], [1e-200 * ones, 1e-200 * ones, 1e100 * ones])
    assert (x.norm(), x.inner(x), x.round()[0, 0, 0]) == pytest.approx((8, 64, 1))


def test_vanishing_tails_and_terms_stay_in_the_kernel(rng):
    x = random_tucker(rng, (9, 9, 9), (2, 2, 2))
    faint = [x.ttm(size * np.eye(9), 0) for size in (1e-200, 1e-310, 0)]
    with only_compiled():
        assert error(round_sum([*faint, x]), dense(x)) < 1e-14
        assert faint[0].norm() == pytest.approx(1e-200 * x.norm(), rel=1e-12, abs=0)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("size", [2, 9, 100])
def test_equal_singular_values(size, dtype, rng):
    left, right = (np.linalg.qr(draw(rng, (size, size), dtype))[0] for _ in range(2))
    x = Tucker(left, [right, left])
    with only_compiled():
        z = x.round(1e-13)
    assert z.ranks == (size, size) and error(z, dense(x)) < 1e-13
    assert_orthonormal(z)


def test_a_rank_far_above_the_mode_size_is_left_to_numpy(rng):
    x = Tucker(rng.random((3000, 1)), [rng.random((2, 3000)), np.ones((3, 1))])
    with only_compiled(), pytest.raises(AssertionError, match="did not take"):
        x.round(0)
    assert error(x.round(0), dense(x)) < 1e-13


def test_high_order_at_low_rank():
    x = Tucker(np.ones((1,) * 30), [np.ones((4, 1))] * 30)
    with only_compiled():
        z = (x + 2 * x).round()
    assert z.ranks == x.ranks and z.norm() == pytest.approx(3 * 2.0**30)


def test_parallel_columns_count_towards_the_roundoff(rng):
    x = Tucker(np.ones((8, 8, 8)), 1 + 1e-3 * rng.random((3, 20, 8)))
    terms, weights = [x, with_units(x, rng)], [1, -0.999]
    # The budget is above the roundoff of the cores alone, and below that of the terms.
    with only_compiled(), pytest.warns(RoundoffWarning):
        round_sum(terms, weights, tol=1e-12)
    with only_compiled(), warnings.catch_warnings(action="error"):
        round_sum(terms, weights, tol=1e-11)


def test_limits_of_memory_and_of_single_precision_are_kept(rng):
    with pytest.raises(TooLargeError):
        round_sum(unrelated_sum(5, rng=0), max_bytes=20_000, method="direct")
    x = Tucker(np.full((1, 1), 1e38, "f4"), np.ones((2, 4, 1), "f4"))
    with pytest.raises(ValueError, match="beyond the range of float32"):
        x.round()
    assert x.norm() == pytest.approx(4e38)


def test_a_batch_equals_its_sums_to_the_bit_on_any_number_of_threads(rng, monkeypatch):
    pool = mixed_terms(rng, (300, 200, 100), 30, 4)
    sums = [TuckerSum([pool[i] for i in rng.integers(30, size=6)], draw(rng, 6)) for _ in range(99)]
    sums[5] = TuckerSum(mixed_terms(rng, (5, 6), 2, 2, complex))
    sums[50] = TuckerSum(unrelated_sum(40, n=200, order=2, rank=4, rng=0))  # which is declined
    expected, load = [round_sum(total, rng=0) for total in sums], compiled.load
    for threads in (1, 2, 5):
        monkeypatch.setattr(
            compiled, "load", lambda kind=False, n=threads: load(kind)._replace(threads=n)
        )
        for z, alone in zip(round_sums(sums, rng=0), expected, strict=True):
            assert all(map(np.array_equal, (z.core, *z.factors), (alone.core, *alone.factors)))


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_matrix_of_full_rank_is_cut_by_its_svd(dtype, rng):
    terms = [random_tucker(rng, (220, 200), (4, 4), dtype) for _ in range(60)]
    z, expected = round_sum(terms, tol=0.05, rng=0), dense_sum(terms)
    tails = np.cumsum(np.linalg.svd(expected, compute_uv=False)[::-1] ** 2) ** 0.5
    rank = np.count_nonzero(tails > 0.05 * tails[-1])
    assert (z.ranks, z.info.method, z.dtype) == ((rank, rank), "direct", dtype)
    assert z.info.error == pytest.approx(error(z, expected))
    assert_orthonormal(z)


def test_the_textbook_is_right_and_the_benchmark_runs():
    terms = decaying_sum(3, n=20, rank=4, decay=0.3, rng=0)
    pairs, expected = [(x.core, x.factors) for x in terms], dense_sum(terms)
    z = Tucker(*paper.lazy_sum(pairs, 1e-3))
    assert error(z, expected) <= 1e-3 and z.ranks == st_hosvd_ranks(expected, 1e-3)
    assert paper.norm(pairs[0]) == pytest.approx(np.linalg.norm(dense(terms[0])))
    assert paper.inner(*pairs[:2]) == pytest.approx(np.vdot(*map(dense, terms[:2])))
    table = small_benchmark(trials=1)
    assert len(table) == 12 and (table["measured"] > 0).all()
