"""Ranks mean something, and what a type cannot hold is refused."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_orthonormal, dense, dense_sum, draw, error, mixed_terms, random_tucker

from tuckerlab import TooLargeError, Tucker, load, relative_error, round_sum, round_sums, stream_sum
from tuckerlab.summation import METHODS

every_method = pytest.mark.parametrize("method", METHODS)
pytestmark = pytest.mark.usefixtures("both_engines")


@pytest.mark.parametrize("dtype", [float, complex, np.float32])
@pytest.mark.parametrize("shape", [(60, 60, 60), (300, 200), (3, 100_000), (50_000, 3, 3)])
def test_dense_input_keeps_no_roundoff_as_rank(tmp_path, rng, shape, dtype):
    exact = dense(random_tucker(rng, shape, (2,) * len(shape), dtype))
    for array, rank in (np.full(shape, 0.1, dtype), 1), (exact.astype(dtype), 2):
        np.save(tmp_path / "a.npy", array)
        for x in load(tmp_path / "a.npy"), Tucker.from_dense(array, 0):
            assert x.ranks == (rank,) * len(shape)
            assert error(x, array) < 100 * np.finfo(dtype).eps


def test_a_part_just_above_roundoff_is_kept(rng):
    large, small = (dense(random_tucker(rng, (40, 40, 40), (1, 1, 1))) for _ in range(2))
    array = large / np.linalg.norm(large) + 1e-14 * small / np.linalg.norm(small)
    assert Tucker.from_dense(array, 0).ranks == (2, 2, 2)


@given(st.integers(0, 10**6), st.integers(2, 4), st.sampled_from(METHODS), st.booleans())
def test_no_rank_exceeds_the_product_of_the_others(seed, order, method, is_complex):
    rng = np.random.default_rng(seed)
    terms = mixed_terms(rng, (9,) * order, 4, dtype=complex if is_complex else float)
    expected, limits = dense_sum(terms), [9, *rng.integers(1, 3, order - 1)]
    for options in {"tol": 0.4}, {"max_rank": limits}:
        results = [round_sum(terms, method=method, rng=0, **options)]
        results += round_sums([terms, terms], method=method, rng=0, **options)
        for z in [*results, Tucker.from_dense(expected, **options)]:
            assert max(z.ranks) ** 2 <= math.prod(z.ranks)
            assert_orthonormal(z)
            if z.info.method == "direct":
                assert z.info.error == pytest.approx(error(z, expected), 1e-3, 1e-6)


def unit_terms(rng, count, order):
    vectors = draw(rng, (count, order, 30, 1))
    vectors /= np.linalg.norm(vectors, axis=2, keepdims=True)
    return [Tucker(np.ones((1,) * order), factors) for factors in vectors]


@pytest.mark.parametrize("method", ["auto", "adaptive", "direct"])
@pytest.mark.parametrize(("order", "max_bytes"), [(8, None), (8, 2e6), (14, None)])
@pytest.mark.slow
def test_max_rank_gives_an_answer_where_the_sum_does_not_compress(rng, method, order, max_bytes):
    terms, weights = unit_terms(rng, 30, order), 0.6 ** np.arange(30)
    z = round_sum(terms, weights, max_rank=2, method=method, max_bytes=max_bytes, rng=0)
    # The terms are all but orthogonal, so the best choice is the first two.
    found = math.sqrt(1 - (z.norm() / np.linalg.norm(weights)) ** 2)
    assert z.ranks == (2,) * order and found < 1.1 * 0.6**2
    assert z.info.error == pytest.approx(found, rel=0.02)
    assert_orthonormal(z)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_max_rank_finds_the_heaviest_term_at_any_order(seed):
    terms = unit_terms(np.random.default_rng(seed), 10, 40)
    z = round_sum(terms, [1] * 9 + [4], max_rank=1, rng=seed)
    assert z.info.error == pytest.approx(math.sqrt(1 - z.norm() ** 2 / 25))
    assert z.info.error < 1.1 * 3 / 5  # the best there is, as the terms are all but orthogonal


def test_max_rank_serves_batches_and_its_advice_changes(rng):
    terms = unit_terms(rng, 30, 8)
    assert [z.ranks for z in round_sums([terms, terms], max_rank=2)] == [(2,) * 8] * 2
    with pytest.raises(TooLargeError, match="lower max_rank"):
        round_sum(terms, max_rank=20, max_bytes=1e9)


def tiny_term(rng, scale, dtype):
    x = random_tucker(rng, (5, 6, 7), (2, 2, 2), dtype)
    return Tucker(x.core, [scale * factor for factor in x.factors])


@every_method
@pytest.mark.parametrize(("dtype", "scale"), [("f4", 1e-16), ("c8", 1e-14), ("f8", 1e-120)])
def test_a_sum_that_would_underflow_is_refused_unless_atol_accepts_it(rng, method, dtype, scale):
    terms = [tiny_term(rng, scale, dtype) for _ in range(2)]
    with pytest.raises(ValueError, match=r"below the range.*atol=") as caught:
        round_sum(terms, method=method)
    advised = float(str(caught.value).split("atol=")[1].split()[0])
    assert round_sum(terms, method=method, atol=advised).norm() <= advised


@every_method
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("scale", [1e-308, 1e-312, 1e-320])
def test_a_subnormal_term_is_summed_like_any_other(rng, method, dtype, scale):
    x, y = (random_tucker(rng, (5, 6, 7), (2, 2, 2), dtype) for _ in range(2))
    in_factor = Tucker(y.core, [scale * y.factors[0], *y.factors[1:]])
    in_core = Tucker(scale * y.core, y.factors)
    for terms, weights in ([x, in_core], None), ([x, in_factor], None), ([x, y], [1, scale]):
        assert error(round_sum(terms, weights, method=method, tol=1e-10), dense(x)) < 1e-10
        assert relative_error(terms, x, weights) < 1e-14


@pytest.mark.parametrize("value", [1e-320, 1e-320j])
def test_a_subnormal_dense_file_does_not_abort_a_sum(tmp_path, value):
    np.save(tmp_path / "a.npy", np.ones((3, 4, 5)))
    np.save(tmp_path / "b.npy", np.full((3, 4, 5), value))
    assert error(stream_sum(tmp_path), np.ones((3, 4, 5))) < 1e-12


def test_single_precision_at_the_ends_of_its_range(rng):
    for value in 3e37, 1e-44:
        with pytest.raises(ValueError, match="beyond the range of float32"):
            Tucker.from_dense(np.full((10, 10, 10), value, "f4"))
    x = random_tucker(rng, (5, 6), (2, 2), "f4")
    scaled = x * 1e25 * 1e-50
    assert scaled.dtype == np.float32 and error(scaled, 1e-25 * dense(x)) < 1e-6
    for scale in 1e-50, -1e45, 1e-50j:
        assert error(x * scale, scale * dense(x)) < 1e-6
    with pytest.raises(ValueError, match="below the range"):
        round_sum([x * 1e-25 * 1e-25])


@pytest.mark.parametrize("size", [1e200, 1e-200])
@pytest.mark.parametrize("with_products", [False, True])
def test_weights_whose_product_is_out_of_range_act_as_on_each_term(rng, size, with_products):
    x, y, w = (random_tucker(rng, (4, 5, 6), (2, 2, 2)) for _ in range(3))
    total, expected = size * x + size * y, dense(x) + dense(y)
    if with_products:
        total, expected = total * w + size * w, (expected + 1) * dense(w)
    scaled = total / size / size
    assert scaled.norm() * size == pytest.approx(np.linalg.norm(expected))
    assert scaled.inner(w) * size == pytest.approx(np.vdot(expected, dense(w)))
    assert error(scaled.round(1e-10) * size, expected) < 1e-10
    np.testing.assert_allclose(scaled.to_dense() * size, expected)


@pytest.mark.parametrize("size", [1e200, 1e-200])
def test_a_matrix_cannot_take_a_factor_out_of_range_that_the_core_makes_up_for(rng, size):
    x, matrix = random_tucker(rng, (4, 5), (2, 2)), rng.standard_normal((3, 4))
    odd = Tucker(x.core / size, [size * x.factors[0], x.factors[1]])
    np.testing.assert_allclose(odd.ttm(size * matrix, 0).to_dense() / size, matrix @ dense(x))
