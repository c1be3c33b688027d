"""Elementwise products keep the promise of a sum, and large ones are never formed."""

import contextlib
import copy
import pickle
import warnings
from unittest import mock

import numpy as np
import pytest
from engines import only_compiled, without_numba
from fixed_rank import graded, sketched_product
from formulas import as_if_large
from product_cases import FAMILIES, smooth
from products import product_reliability, textbook_product
from reference import assert_orthonormal, dense, draw, error, random_tucker, st_hosvd_ranks
from workloads import solver_calls

from tuckerlab import (
    KroneckerOperator,
    RoundoffWarning,
    TooLargeError,
    Tucker,
    TuckerProduct,
    TuckerSum,
    gmres,
    load,
    paper,
    relative_error,
    round_sum,
    round_sums,
    save,
    stream_sum,
)
from tuckerlab.evaluation import flatten
from tuckerlab.experiments.measure import peak_bytes
from tuckerlab.kernels import compiled
from tuckerlab.kernels.kronecker import add_kron_ttm, kron_dots, kron_mttkrp
from tuckerlab.summation import METHODS, stacked


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_hard_products_keep_the_tolerance_at_the_reference_ranks(family):
    runs = product_reliability(families=[family], trials=6, seed=1)
    assert set(runs["order"]) == {1, 2, 3, 4, 5, 6}
    assert runs["ratio"].max() <= 1 and runs["excess_rank"].max() <= 1 and not runs["warned"].any()


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_kernels_agree_with_the_formed_core(rng, order):
    left, right = (draw(rng, rng.integers(1, 4, order), complex) for _ in "gh")
    matrices = [draw(rng, (3, a, b), complex) for a, b in zip(left.shape, right.shape)]
    flat = [stack.reshape(3, -1) for stack in matrices]
    expected = dense(Tucker(np.kron(left, right), flat))
    out = np.zeros_like(expected)
    add_kron_ttm(out, (left, right), matrices)
    np.testing.assert_allclose(out, expected)
    diagonal = expected[(range(3),) * order]
    np.testing.assert_allclose(kron_dots((left, right), matrices), diagonal)
    for mix, stack in zip(kron_mttkrp((left, right), matrices), matrices):
        np.testing.assert_allclose((mix * stack).sum(axis=(1, 2)), diagonal)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_products(rng, method):
    a, u, b = (smooth(20, 4, rng) for _ in "aub")
    expected = dense(a) * dense(u) - dense(u) ** 2 + 2 * dense(b)
    z = round_sum([a * u, u * u, b], [1, -1, 2], tol=1e-6, method=method, rng=0)
    assert error(z, expected) < 1e-6 * (3 if method == "eager" else 1)
    assert relative_error(a * u - u * u + 2 * b, z) == pytest.approx(error(z, expected), abs=1e-14)
    assert_orthonormal(z)


def test_the_textbook_product_is_right(rng):
    x, y = (random_tucker(rng, (5, 6, 7), ranks) for ranks in [(2, 3, 2), (3, 1, 2)])
    z = paper.tucker_rounding(textbook_product((x.core, x.factors), (y.core, y.factors)), 1e-12)
    assert error(Tucker(*z), dense(x) * dense(y)) < 1e-12


@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32])
def test_small_products_stay_in_compiled_code(rng, dtype):
    a, b, w, v = (smooth(44, rank, rng).astype(dtype) for rank in (4, 4, 4, 2))
    expected = (dense(a) + dense(b)) * dense(v) - (dense(a) - dense(b)) * dense(w)
    with only_compiled(), mock.patch.object(np, "kron", side_effect=AssertionError):
        z = ((a + b) * v - (a - b) * w).round(1e-3)
    with without_numba():
        other = ((a + b) * v - (a - b) * w).round(1e-3)
    assert z.dtype == other.dtype == dtype and z.ranks == st_hosvd_ranks(expected, 1e-3)
    assert error(z, expected) < 1e-3 and error(other, expected) < 1e-3


def test_a_large_product_is_never_formed(rng):
    x, y = (smooth(300, 24, rng) for _ in "xy")  # a formed core has 1.5 GB
    points = rng.integers(300, size=(200, 3))
    expected = x.entries(points) * y.entries(points)
    shift = KroneckerOperator([[np.eye(300, k=1), None, None]])

    def work():
        z = (x * y).round(1e-8, rng=0)
        assert z.info.method == "adaptive" and relative_error(x * y, z) < 1e-8
        np.testing.assert_allclose(z.entries(points), expected, atol=1e-6 * abs(expected).max())
        assert (x * y).norm() == pytest.approx(z.norm(), rel=1e-13)
        assert (x * y).sum() == pytest.approx(x.inner(y))
        assert (x * y).inner(x * y) == pytest.approx(z.norm() ** 2)
        assert relative_error((x * y).sum(1), z.sum(1)) < 1e-6
        assert relative_error(shift @ z, (shift @ (x * y)).round(1e-8, rng=0)) < 1e-7

    assert peak_bytes(work) < 150e6


def test_a_dense_product_is_used_only_where_it_hides_no_roundoff(rng):
    x, y = (smooth(16, 12, rng) for _ in "xy")
    z = (x * y).round(1e-10)
    assert z.info.method == "direct" and error(z, dense(x) * dense(y)) < 1e-10
    large = smooth(16, 3, rng) * 1e9
    cancelling = concatenate_ranks(large, x, -large)
    with pytest.warns(RoundoffWarning):
        (cancelling * y).round(1e-10, rng=0)


def test_ranks_far_above_the_mode_size_take_little_memory(rng):
    x = random_tucker(rng, (2,), (12,))

    def work():
        assert error((x**4).round(1e-10, rng=0), dense(x) ** 4) < 1e-10
        assert (x**4).norm() == pytest.approx(np.linalg.norm(dense(x) ** 4))

    work()
    assert peak_bytes(work) < 10e6  # the Gram matrix of 12⁴ columns has 3 GB


def test_an_operand_of_rank_one_only_scales(rng):
    x, y = random_tucker(rng, (50,) * 3, (40,) * 3), random_tucker(rng, (50,) * 3, (1,) * 3)
    for method in "auto", "adaptive":
        with mock.patch.object(stacked, "PairBlock", side_effect=AssertionError):
            z = (y * x).round(1e-10, method=method, rng=0)
        assert z.ranks == (y * x).ranks == x.ranks and error(z, dense(x) * dense(y)) < 1e-10
    with mock.patch.object(stacked, "PairBlock", side_effect=AssertionError):
        assert error((x * y * y).round(1e-10), dense(x) * dense(y) ** 2) < 1e-10


@pytest.mark.parametrize("method", ["lazy", "eager", "kron", "krp", "direct"])
def test_other_methods_refuse_a_product_that_does_not_fit(rng, method):
    x = smooth(100, 60, rng)
    with pytest.raises(TooLargeError, match=r'Forming the products.*method="auto"'):
        (x * x).round(method=method)


def test_max_rank_and_max_bytes_hold(rng):
    x, y = (smooth(60, 12, rng) for _ in "xy")
    for method in "auto", "direct":
        z = (x * y).round(max_rank=4, method=method, max_bytes=2e7, rng=0)
        assert z.ranks == (4, 4, 4)
        assert z.info.error == pytest.approx(error(z, dense(x) * dense(y)), rel=0.1)
    with pytest.raises(TooLargeError):
        (x * y).round(max_bytes=1e4)


def test_repeated_products_cancel_exactly(rng):
    x, y = smooth(30, 8, rng), 1e-30 * smooth(30, 8, rng)
    assert (x * y - y * x).round().norm() == (x * y - y * x).norm() == 0
    assert error(((x + y) * (x - y) - x**2).round(1e-10, rng=0), -(dense(y) ** 2)) < 1e-10


def test_a_small_difference_can_be_squared(rng, tmp_path):
    x, change = smooth(30, 5, rng), 1e-10 * smooth(30, 5, rng)
    y = Tucker(x.core + change.core, x.factors)
    assert ((x - y) ** 2).sum() == pytest.approx(change.norm() ** 2, rel=1e-4, abs=0)
    save(tmp_path / "square.npz", (x - y) ** 2)
    for own in ((x - y) ** 2).ttm(np.eye(30), 0), load(tmp_path / "square.npz"):
        assert error(own.round(1e-4), dense(change) ** 2) < 2e-4


@pytest.mark.parametrize("rank", [3, 8])
def test_single_precision_waits_until_the_terms_have_cancelled(rng, rank):
    x = smooth(20, rank, rng).astype(np.float32)
    y = Tucker(x.core + 1e-4 * draw(rng, x.ranks, np.float32), x.factors)
    v, matrix = draw(rng, 20, np.float32), draw(rng, (20, 20), np.float32)
    a, b = dense(x), dense(y)
    for ours, expected in [
        ((x - y) * v, (a - b) * v),
        ((x - y).sum(0), (a - b).sum(0)),
        ((x * (x - y) * v).sum(0), (a * (a - b) * v).sum(0)),
        ((x * (x - y)).ttm(matrix, 2), (a * (a - b)) @ matrix.T),
    ]:
        z = ours.round(1e-5, rng=0)
        assert z.dtype == np.float32 and error(z, expected) < 1e-5
    assert error((x * y).ttm(np.eye(20), 0).round(1e-12, rng=0), a * b) < 1e-12


def test_an_operator_on_a_cubic_and_a_partial_sum_keep_moderate_ranks(rng):
    u = smooth(40, 8, rng)
    image = (u**3).ttm(np.eye(40), 1)
    assert max(image.ranks) <= 15 * 8 and error(image.round(1e-12, rng=0), dense(u) ** 3) < 1e-12
    p, q = (random_tucker(rng, (40,) * 3, (10, 10, 1)) for _ in "pq")
    partial = (p**2 * q**2).sum(0)
    assert partial.ranks == (1, 1)
    np.testing.assert_allclose(partial.to_dense(), ((dense(p) * dense(q)) ** 2).sum(0))


@pytest.mark.parametrize("method", ["auto", "adaptive"])
@pytest.mark.parametrize("rank", [3, 9])
def test_products_that_cancel_to_roundoff_warn(rng, method, rank):
    x, y = (smooth(30, rank, rng) for _ in "xy")
    twin = Tucker(x.core * (1 + 1e-13), x.factors)
    with pytest.warns(RoundoffWarning):
        (x * y - twin * y).round(1e-8, method=method, rng=0)


def test_a_rounded_operand_never_misses_in_silence(rng):
    """The last factor lives where the first two have all but vanished."""
    grid = np.linspace(-1, 1, 24)
    x, y, z = (smooth(24, 6, rng) for _ in "xyz")
    outcomes = set()
    for sharpness in 1, 4, 8, 30:
        left, right = (np.exp(-sharpness * (grid - centre) ** 2) for centre in (-1, 1))
        wide = concatenate_ranks(x * left, 1e-9 * y * right)
        with warnings.catch_warnings(record=True) as caught, as_if_large():
            warnings.simplefilter("always")
            with mock.patch.object(flatten, "_THOROUGH", flatten._Care(0, 2**14)):
                result = (wide * wide * (z * right**4)).round(1e-7, rng=0)
        missed = error(result, dense(wide) ** 2 * dense(z) * right**4) > 1e-7
        assert caught or not missed
        outcomes.add((bool(caught), missed))
    assert {(False, False), (True, True)} <= outcomes


def concatenate_ranks(*terms):
    return Tucker(*paper.formal_sum([(x.core, x.factors) for x in terms]))


def test_high_powers_and_long_sums_round_their_operands(rng):
    u = smooth(40, 6, rng)
    assert error((u**9).round(1e-6, rng=0), dense(u) ** 9) < 1e-6
    terms = [smooth(20, 3, rng) for _ in range(600)]  # 360,000 pairs
    assert error((sum(terms) ** 2).round(1e-9, rng=0), sum(map(dense, terms)) ** 2) < 1e-9
    with pytest.raises(TooLargeError, match="Round the sums first"):
        (sum(terms) ** 2).round(method="lazy")


def test_a_recurrence_does_not_double_its_terms_for_ever(rng):
    u = start = smooth(10, 2, rng)
    v, w = (Tucker.outer(rng.uniform(0.5, 1, (3, 10))) for _ in "vw")
    for _ in range(24):
        u = u * v + u * w
    assert error(u.round(1e-6, rng=0), dense(start) * (dense(v) + dense(w)) ** 24) < 1e-6


def test_sums_that_do_not_compress_are_multiplied_out(rng):
    terms = [random_tucker(rng, (40,) * 8, (1,) * 8) for _ in range(20)]
    assert (sum(terms) ** 2).sum() == pytest.approx(sum(terms).inner(sum(terms)))


def test_an_operand_that_does_not_compress_is_refused_with_advice(rng):
    x = random_tucker(rng, (200,) * 3, (12,) * 3)
    with pytest.raises(TooLargeError, match="An operand of a product does not compress"):
        (x * x * x).round(max_bytes=5e6)


def test_nesting_has_a_limit_and_shared_operands_are_visited_once(rng):
    u = Tucker.outer([[1.0, -1.0]] * 2)
    for _ in range(60):
        u = u * u
    np.testing.assert_allclose(u.transpose().to_dense(), np.ones((2, 2)))
    assert len(repr(u)) < 200 and len(pickle.dumps(u)) < 20_000
    np.testing.assert_allclose(copy.deepcopy(u).to_dense(), np.ones((2, 2)))
    with pytest.raises(ValueError, match="round the expression"):
        u**32


def test_range(rng):
    x = smooth(20, 8, rng)
    for own in x, smooth(20, 2, rng):
        big, small = 1e200 * own, 1e-200 * own
        weighted = TuckerSum([big], [1e-200])
        assert error((weighted * weighted).round(1e-9, rng=0), dense(own) ** 2) < 1e-9
        assert error((small * small * 1e300).round(1e-9, rng=0), 1e-100 * dense(own) ** 2) < 1e-9
        nested, cube = small * small * 1e300 * own, 1e-100 * dense(own) ** 3
        assert error(nested.round(1e-9, rng=0), cube) < 1e-9
        assert nested.norm() == pytest.approx(np.linalg.norm(cube), rel=1e-9, abs=0)
        for evaluate in (big * big).round, (big * big).sum:
            with pytest.raises(ValueError, match="beyond the range"):
                evaluate()
        with pytest.raises(ValueError, match="below the range"):
            (small * small).round()
    assert (x * (0 * x)).round().ranks == (1, 1, 1)


def test_the_same_seed_gives_the_same_result_and_operands_stay_as_they_were(rng):
    x, y = smooth(30, 7, rng), smooth(30, 7, rng)
    before, total = (x.core.copy(), x.factors[0].copy()), x + y
    product = total * y * x
    first, second = (product.round(rng=3) for _ in "12")
    np.testing.assert_array_equal(first.core, second.core)
    assert error(first, (dense(x) + dense(y)) * dense(y) * dense(x)) < 1e-6
    np.testing.assert_equal((x.core, x.factors[0]), before)


def test_round_sums_mixes_sums_and_products(rng):
    a, b, c = smooth(20, 3, rng), smooth(20, 3, rng), smooth(20, 9, rng)
    sums = [a * b, [a * a, b], a + b, c * c - a, a * b * c] * 3
    results = round_sums(sums, tol=1e-7, rng=0)
    p, q, r = map(dense, (a, b, c))
    for z, expected in zip(
        results, [p * q, p * p + q, p + q, r * r - p, p * q * r] * 3, strict=True
    ):
        assert error(z, expected) < 1e-7
    np.testing.assert_array_equal(results[0].core, (a * b).round(1e-7).core)


@pytest.mark.parametrize("name", ["p.npz", "p.mat"])
@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_a_product_is_saved_as_tucker_terms(rng, tmp_path, name, dtype):
    x, y = (random_tucker(rng, (5, 6, 7), (2, 3, 2), dtype) for _ in "xy")
    for expression in x * y, 2 * (x + y) * y - x, [x * y, y]:
        save(tmp_path / name, expression)
        loaded = load(tmp_path / name)
        assert not any(isinstance(t, TuckerProduct) for t in getattr(loaded, "terms", [loaded]))
        assert (
            loaded.dtype == dtype and relative_error(expression, loaded) < 9 * np.finfo(dtype).eps
        )
    with pytest.raises(TooLargeError, match="Round the product first"):
        save(tmp_path / name, smooth(100, 60, rng) ** 2)
    assert load(tmp_path / name).shape == x.shape


def test_a_bag_may_hold_products(rng):
    import dask.bag

    x, y = smooth(20, 3, rng), smooth(20, 4, rng)
    z = stream_sum(dask.bag.from_sequence([x * y, x, y * y], npartitions=2), tol=1e-8, rng=0)
    assert error(z, dense(x) * dense(y) + dense(x) + dense(y) ** 2) < 1e-8


def test_gmres_takes_products_from_its_arguments(rng):
    u, ones = smooth(12, 2, rng), Tucker.outer([np.ones(12)] * 3)
    coefficient = (ones + 0.3 * u / abs(dense(u)).max()).round(0)

    def op(x):
        assert isinstance(x, Tucker)
        return coefficient * x

    found = gmres(op, u * u, tol=1e-8, preconditioner=lambda x: (2 - coefficient) * x, rng=0)
    assert found.converged and error(found.x, dense(u) ** 2 / dense(coefficient)) < 1e-7


@pytest.mark.parametrize("tol", [0, 1e-6])
@pytest.mark.parametrize(("n", "limit"), [(90, 10), (70, 16)])
def test_a_product_cut_by_max_rank_is_sketched_to_about_that_rank(rng, n, limit, tol):
    x, y = graded(rng, n, limit // 2, 0.3), graded(rng, n, limit, 0.6)
    expected, z = dense(x) * dense(y), (x * y).round(tol, max_rank=limit, rng=0)
    best = error(Tucker.from_dense(expected, 0, max_rank=limit), expected)
    assert z.info.method == "adaptive" and max(z.info.sketch_sizes) <= 3 * limit + 26
    assert error(z, expected) < 1.1 * best
    assert z.info.error == pytest.approx(error(z, expected), rel=0.1)
    assert error(sketched_product(x, y, limit), expected) < 1.5 * best


@pytest.mark.parametrize("name", list(solver_calls(6, 2)))
def test_a_solvers_calls_agree_between_the_kernel_and_numpy(name):
    call = solver_calls(20, 3)[name]
    with only_compiled(), mock.patch.object(np, "kron", side_effect=AssertionError):
        ours = call()
    with without_numba():
        theirs = call()
    if isinstance(ours, Tucker):
        assert ours.ranks == theirs.ranks and error(ours, dense(theirs)) < 1e-5
    else:
        assert ours == pytest.approx(theirs, rel=1e-12)


def test_a_small_expression_is_formed_and_rounded_in_one_call(rng):
    a, b, c = (smooth(20, 2, rng) for _ in "abc")
    w, kernels = smooth(20, 1, rng), compiled.load()
    rounds = mock.Mock(wraps=kernels.round_sums)
    counting = kernels._replace(form_products=None, round_sums=rounds)
    with mock.patch.object(compiled, "load", lambda _: counting):
        z = (w * (a + (a - b) * (c + 2 * w)) - c).round(1e-9)
    a, b, c, w = map(dense, (a, b, c, w))
    assert error(z, w * (a + (a - b) * (c + 2 * w)) - c) < 1e-9
    assert rounds.call_count == 1


@pytest.fixture(params=[contextlib.nullcontext, without_numba])
def either_engine(request):
    with request.param():
        yield


@pytest.mark.usefixtures("either_engine")
def test_two_sums_that_cancel_keep_their_digits_alone_and_in_a_batch(rng):
    x, change = smooth(15, 3, rng), 1e-7 * smooth(15, 2, rng)
    y = (x + change).round(0)
    square, expected = (y - x) ** 2, (dense(y) - dense(x)) ** 2
    for z in square.round(1e-4), round_sums([x + y, square], tol=1e-4)[1]:
        assert error(z, expected) < 1e-4
    one = Tucker.outer(np.ones((3, 15)))
    for same in square, square * one, one * (y - x) * (y - x), (one * (y - x)) ** 2:
        assert same.sum() == pytest.approx(expected.sum(), rel=1e-6, abs=0)


def test_products_beyond_the_kernels_range_are_still_rounded_by_it(rng):
    x = smooth(15, 3, rng)
    wide = Tucker(1e-80 * x.core, [1e80 * x.factors[0], *x.factors[1:]])
    with only_compiled():
        results = [(wide * x).round(1e-9), *round_sums([wide * x, x * x], tol=1e-9)]
    assert all(error(z, dense(x) ** 2) < 1e-9 for z in results)


@pytest.mark.usefixtures("either_engine")
def test_long_chains_of_factors_of_rank_one(rng):
    w = Tucker.outer(1 + 1e-13 * rng.standard_normal((3, 9)))
    logs = sum(np.ix_(*[np.log(factor[:, 0]) for factor in w.factors]))
    assert error((w**2**40).round(1e-3), np.exp(2**40 * logs)) < 1e-3
    x = product = smooth(9, 3, rng)
    for _ in range(40):
        product = product * (2 * w)
    assert error((product * x).round(1e-9), dense(x) ** 2 * (2 * dense(w)) ** 40) < 1e-9


def test_the_entries_of_three_large_factors_are_added_with_no_rounding(rng):
    x, y, z = (random_tucker(rng, (20, 21, 22), (9, 8, 7), complex) for _ in "xyz")
    with mock.patch.object(flatten, "add_up", side_effect=AssertionError):
        total = (x * y * z).sum()
    assert total == pytest.approx((dense(x) * dense(y) * dense(z)).sum(), rel=1e-12)
