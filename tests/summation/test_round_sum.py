"""What every summation method must handle."""

import contextlib
import tracemalloc
import warnings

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
from threadpoolctl import threadpool_info, threadpool_limits

from tuckerlab import RoundoffWarning, TooLargeError, Tucker, relative_error, round_sum
from tuckerlab.kernels import multilinear
from tuckerlab.problems.synthetic import decaying_sum, low_rank_sum
from tuckerlab.summation import METHODS, stacked

pytestmark = pytest.mark.usefixtures("both_engines")
every_method = pytest.mark.parametrize("method", METHODS)


@every_method
@given(
    shape=st.lists(st.integers(1, 6), min_size=1, max_size=5),
    count=st.integers(1, 5),
    dtype=st.sampled_from([float, complex]),
    seed=st.integers(0, 999),
)
def test_sum_agrees_with_the_dense_sum(method, shape, count, dtype, seed):
    rng = np.random.default_rng(seed)
    terms, weights = mixed_terms(rng, shape, count, 4, dtype), draw(rng, count, dtype)
    # Kronecker sketches reach the full rank only with ample oversampling when modes are skewed.
    z = round_sum(terms, weights, tol=1e-7, method=method, oversampling=300, rng=seed)
    assert error(z, dense_sum(terms, weights)) < 1e-7
    assert z.dtype == dtype
    assert_orthonormal(z)


@every_method
def test_result_does_not_depend_on_the_chunking(method, rng, monkeypatch):
    terms = mixed_terms(rng, (9, 8, 7, 6), 30, 5)
    whole = round_sum(terms, method=method, rng=1)
    monkeypatch.setattr(stacked, "CHUNK", 300)
    monkeypatch.setattr(multilinear, "CHUNK", 300)
    monkeypatch.setattr(stacked, "_KEEP", 0)
    assert error(round_sum(terms, method=method, rng=1), dense(whole)) < 1e-12


@every_method
@pytest.mark.parametrize(
    ("dtypes", "weight", "expected"),
    [
        (["f4", "f4"], 2.0, "f4"),
        (["f4", "f4"], 2j, "c8"),
        (["c8", "f4"], 2, "c8"),
        (["f4", "f8"], 2, "f8"),
        (["c8", "f8"], 2, "c16"),
        (["i1", "i8"], 2, "f8"),
    ],
)
def test_dtypes(method, rng, dtypes, weight, expected):
    shapes = [(2, 2, 2), (6, 2), (7, 2), (8, 2)]
    arrays = [[rng.integers(-99, 99, s).astype(dtype) for s in shapes] for dtype in dtypes]
    terms = [Tucker(core, factors) for core, *factors in arrays]
    z = round_sum(terms, [1, weight], method=method, rng=0)
    assert {a.dtype for a in (z.core, *z.factors)} == {np.dtype(expected)}
    assert error(z, dense_sum(terms, [1, weight])) < 1e-6


@every_method
@pytest.mark.parametrize("scale", [1e170, 1e-170])
@pytest.mark.parametrize("place", ["core", "factor", "weight", "balanced", "both"])
def test_extreme_scales(method, rng, scale, place):
    terms = mixed_terms(rng, (6, 7, 8, 5), 4, 2, complex)
    core, *factors, weight = {
        "core": (scale, 1, 1, 1, 1, 1),
        "factor": (1, 1, scale, 1, 1, 1),
        "weight": (1, 1, 1, 1, 1, scale),
        "balanced": (scale, scale, scale, 1 / scale, 1 / scale, 1),
        "both": (1 / scale, scale, 1, 1, scale, 1),
    }[place]
    scaled = [Tucker(x.core * core, [f * s for f, s in zip(x.factors, factors)]) for x in terms]
    z = round_sum(scaled, [weight] * 4, method=method, rng=0)
    assert error(z / scale, dense_sum(terms)) < 1e-10
    assert z.norm() / scale == pytest.approx(np.linalg.norm(dense_sum(terms)))
    assert relative_error(scaled, z, [weight] * 4) < 1e-10
    np.testing.assert_allclose(scaled[0].to_dense() * weight / scale, dense(terms[0]), atol=1e-12)


@every_method
def test_zero_terms_and_zero_sums(method, rng):
    x = random_tucker(rng, (5, 6, 7), (2, 3, 2))
    hollow = Tucker(x.core, [x.factors[0], 0 * x.factors[1], x.factors[2]])
    assert error(round_sum([0 * x, x, hollow], method=method, rng=0), dense(x)) < 1e-13
    for terms, weights in [([0 * x], None), ([hollow], None), ([x], [0]), ([x, x], [1, -1])]:
        warns = method == "lazy" and len(terms) == 2
        with pytest.warns(RoundoffWarning) if warns else contextlib.nullcontext():
            z = round_sum(terms, weights, method=method, rng=0)
        assert (z.ranks, z.core.item()) == ((1, 1, 1), 0)
        assert_orthonormal(z)


@every_method
def test_inputs_global_state_and_threads_are_untouched_and_seeds_repeat(method, rng):
    core, wide = np.asfortranarray(draw(rng, (2, 2))), draw(rng, (20, 6))
    terms = [Tucker(core.T, [wide[::-2, ::3], wide[:, :2]]), random_tucker(rng, (10, 20), (3, 3))]
    weights, before = np.array([2.0, 3.0]), [dense(x) for x in terms]
    for array in (weights, *[a for x in terms for a in (x.core, *x.factors)]):
        array.setflags(write=False)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    with threadpool_limits(2):
        first, second = (round_sum(terms, weights, method=method, rng=5) for _ in range(2))
        assert {pool["num_threads"] for pool in threadpool_info()} == {2}
    assert np.array_equal(first.core, second.core)
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002
    assert error(first, 2 * before[0] + 3 * before[1]) < 1e-12


@pytest.mark.parametrize("method", ["direct", "lazy"])
@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-12])
def test_deterministic_methods_are_st_hosvd_of_the_sum(method, tol):
    terms = decaying_sum(8, n=40, rank=5, decay=0.4, rng=0)
    z, expected = round_sum(terms, tol=tol, method=method), dense_sum(terms)
    assert error(z, expected) <= tol
    assert z.ranks == st_hosvd_ranks(expected, tol)
    assert z.info.error == pytest.approx(error(z, expected), rel=0.01)


@every_method
def test_info_atol_and_max_rank(method):
    terms = decaying_sum(6, n=30, rank=3, rng=0)
    z = round_sum(terms, method=method, max_rank=(2, 3, 4), rng=0)
    assert z.ranks == (2, 3, 4)
    assert z.info.method in ({"direct", "adaptive"} if method == "auto" else {method})
    assert (z.info.error is None) == (method in ("krp", "kron", "eager"))
    assert len(z.info.sketch_sizes) == 3 * (z.info.method in ("krp", "kron", "adaptive"))
    assert min(z.info.timings.values()) > 0
    assert round_sum(terms, method=method, tol=0, atol=1e9, rng=0).ranks == (1, 1, 1)


@every_method
def test_svd_failure_falls_back_to_the_other_driver(method, rng, monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("SVD did not converge")

    terms = mixed_terms(rng, (6, 7, 8), 2, 2)
    monkeypatch.setattr(np.linalg, "svd", fail)
    assert error(round_sum(terms, method=method, rng=0), dense_sum(terms)) < 1e-12


def test_bad_input_names_the_term_and_the_mode(rng):
    x, single = random_tucker(rng, (4, 5), (2, 3)), random_tucker(rng, (4, 5), (2, 3), np.float32)
    spoiled = x.core, [x.factors[0], np.nan * x.factors[1]]
    cases = [
        ([x, random_tucker(rng, (4, 6), (1, 1))], {}, "term 1 has size 6 in mode 1"),
        ([x, random_tucker(rng, (4,), (1,))], {}, "term 1 has 1 modes"),
        ([x, (x.core, [x.factors[0], x.factors[1].T])], {}, "term 1.*mode 1.*transposed"),
        ([x, x, spoiled], {}, "term 2.*mode 1 contains NaN"),
        ([x, dense(x)], {}, "term 1.*from_dense"),
        ([], {}, "empty"),
        ([x, x], {"weights": [1]}, "one number per term"),
        ([x, x], {"weights": [1, np.inf]}, "term 1 is NaN or inf"),
        ([x], {"weights": ["a"]}, "weights has dtype"),
        ([x], {"tol": -1}, "not negative"),
        ([x], {"tol": np.nan}, "finite"),
        ([x], {"tol": 1e-20}, "beyond the precision of float64"),
        ([single], {"tol": 1e-9}, "beyond the precision of float32"),
        ([x], {"method": "svd"}, "choose from auto"),
        ([x], {"max_rank": 0}, "at least 1"),
        ([x], {"max_rank": [1, 2, 3]}, "one per mode"),
        ([x], {"oversampling": 1.5}, "integer"),
        ([x], {"rng": "seed"}, "rng must be"),
        ([1e300 * x], {"weights": [1e300]}, "term 0 has a norm beyond"),
    ]
    for terms, options, message in cases:
        with pytest.raises((ValueError, TypeError), match=message):
            round_sum(terms, **options)


def test_impossible_core_is_refused_with_its_size_and_a_way_out():
    terms = low_rank_sum(100, n=200, order=6, rank=3, rng=0)
    with pytest.raises(TooLargeError, match=r"7\.3 TiB.*adaptive") as caught:
        round_sum(terms, method="lazy")
    assert caught.value.needed == 8 * 100**6
    assert round_sum(terms, rng=0).ranks == (3,) * 6
    with pytest.raises(TooLargeError):
        round_sum(terms, max_bytes=1000)


@pytest.mark.parametrize("method", ["adaptive", "direct"])
def test_work_space_is_a_fraction_of_the_input(method):
    terms = low_rank_sum(1000, rng=0)
    round_sum(terms[:2])
    tracemalloc.start()
    with warnings.catch_warnings(action="error"):
        z = round_sum(terms, method=method, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert z.ranks == (10,) * 4
    assert peak < sum(x.nbytes for x in terms) / 2
