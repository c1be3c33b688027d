"""Every call that takes an expression's value is as right as dense NumPy, or warns."""

import contextlib
import warnings
from functools import reduce
from unittest import mock

import numpy as np
import pytest
from formulas import as_if_large
from graded import FAMILIES, bumps, gaussian, near_gaussian, over_maxwellian
from hypothesis import given, settings
from hypothesis import strategies as st
from product_cases import smooth
from reference import dense, random_tucker, unfolding
from scipy.sparse.linalg import aslinearoperator

from tuckerlab import (
    KroneckerOperator,
    RoundoffWarning,
    TooLargeError,
    Tucker,
    TuckerSum,
    load,
    relative_error,
    save,
)
from tuckerlab.evaluation import flatten
from tuckerlab.summation.stacked import StackedTerms

N = 14


def calls(x, w, a, b, folder):
    """Yield a name, a call and its dense value, for u = x * w, whose array is a * b."""
    u, full = x * w, a * b
    # This weight reaches the expression from outside, as vectors or as matrices.
    vector = gaussian(len(a), 0)[:, 0] ** -1
    weighted, matrix = a * reduce(np.multiply.outer, [vector] * 3), np.diag(vector)
    exact = Tucker(full, [np.eye(len(a))] * 3)

    def saved():
        save(folder / "u.npz", u)
        return load(folder / "u.npz").to_dense()

    yield "sum", u.sum, full.sum()
    yield "mean", lambda: u.mean(axis=(0, 2)).to_dense(), full.mean(axis=(0, 2))
    yield "partial sum", lambda: u.sum(1).to_dense(), full.sum(1)
    yield "norm", u.norm, np.linalg.norm(full)
    yield "inner", lambda: x.inner(w), np.vdot(a, b)
    yield "inner, reversed", lambda: w.inner(x), np.vdot(b, a)
    yield "singular", lambda: u.singular_values()[1][0], np.linalg.norm(unfolding(full, 1), 2)
    yield "relative_error", lambda: 1 + relative_error(u, exact), 1
    yield "ttv", lambda: x.ttv([vector] * 3), weighted.sum()
    partial = np.einsum("ijk,i,j->k", a, vector, vector)
    yield "partial ttv", lambda: x.ttv([vector] * 2, (0, 1)).to_dense(), partial
    yield "ttm", lambda: x.ttm(matrix**2, 2).to_dense(), a * vector**2
    op = KroneckerOperator([[matrix, aslinearoperator(matrix), matrix]])
    yield "op @", lambda: (op @ x).to_dense(), weighted
    yield "save", saved, full
    yield "round", lambda: u.round(1e-10, rng=0).to_dense(), full


def outcomes(family, size, seed, folder, n=N):
    """Return for each call its relative error, and whether it warned."""
    formula, operands = FAMILIES[family](np.random.default_rng(seed), n, size)
    arrays = formula(*(x.to_dense() for x in operands))
    found = {}
    for name, call, expected in calls(*formula(*operands), *arrays, folder):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RoundoffWarning)
            try:
                error = np.linalg.norm(call() - expected) / np.linalg.norm(expected)
            except TooLargeError:
                assert name == "save" and not flatten._MOST_DENSE  # it forms every product
                continue
        found[name] = error, any(own.category is RoundoffWarning for own in caught)
    return found


def silently_wrong(found):
    limits = {name: 1e-10 if name == "round" else 1e-12 for name in found}
    return {
        name: error
        for name, (error, warned) in found.items()
        if error > limits[name] and not warned
    }


@contextlib.contextmanager
def large_grid():
    with mock.patch.object(flatten, "_MOST_DENSE", 0):
        yield


@contextlib.contextmanager
def large_ranks():
    with large_grid(), mock.patch.object(flatten, "_THOROUGH", flatten._Care(0, 0)):
        yield


# Sizes 2 and 6 lie on either side of the switches: 256 products, 32 terms and 32,768 entries.
@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 6])
@pytest.mark.parametrize("family", FAMILIES)
def test_on_a_small_grid_every_value_is_right_with_no_warning(family, size, tmp_path):
    found = outcomes(family, size, 0, tmp_path)
    assert silently_wrong(found) == {}
    assert [name for name, (_, warned) in found.items() if warned and name != "round"] == []


@pytest.mark.slow
@pytest.mark.parametrize("way", [large_grid, large_ranks, as_if_large])
@pytest.mark.parametrize("family", FAMILIES)
def test_beyond_each_switch_every_value_is_right_or_warns(family, way, tmp_path):
    with way():
        assert silently_wrong(outcomes(family, 2 if way is as_if_large else 6, 1, tmp_path)) == {}


@settings(max_examples=6)
@given(st.sampled_from(list(FAMILIES)), st.integers(1, 3), st.integers(0, 999))
def test_no_value_is_silently_wrong(tmp_path_factory, family, size, seed):
    assert silently_wrong(outcomes(family, size, seed, tmp_path_factory.mktemp("values"))) == {}


@pytest.mark.parametrize("way", [contextlib.nullcontext, large_grid])
@pytest.mark.parametrize("count", [16, 17])
def test_the_weighted_square_of_a_mixture(rng, count, way):
    f, w = bumps(rng, 40, count), over_maxwellian(40)
    with way():
        found = (f * f / (1 / w)).sum()
    assert found == pytest.approx((f.to_dense() ** 2 * w.to_dense()).sum(), rel=1e-13)


def test_a_weight_of_rank_one_is_exact_at_any_size(rng):
    f, w = near_gaussian(rng, 400, 16), over_maxwellian(400)  # f * f has 17 million entries
    rows = [factor * weight for factor, weight in zip(f.factors, w.factors)]
    assert (f * f * w).sum() == pytest.approx(f.inner(Tucker(f.core, rows)), rel=1e-13)


def test_the_warning_comes_where_nothing_else_helps_and_its_advice_works(rng):
    f, w = near_gaussian(rng, N, 6), over_maxwellian(N)
    expected = (f.to_dense() ** 3 * w.to_dense() ** 2).sum()
    with large_ranks():
        with pytest.warns(RoundoffWarning, match="cube root") as caught:
            wrong = (f**3 * w**2).sum()
        assert caught[0].filename == __file__ and abs(wrong / expected - 1) > 1e-11
        root = Tucker.outer([vector[:, 0] ** (2 / 3) for vector in w.factors])
        assert ((f * root) ** 3).sum() == pytest.approx(expected, rel=1e-12)


def test_ordinary_expressions_on_a_large_grid_do_not_warn(rng):
    x, y = smooth(300, 8, rng), smooth(300, 8, rng)
    near = Tucker(x.core + 1e-8 * y.core, x.factors)
    assert (x**4).sum() == pytest.approx((x * x).norm() ** 2, rel=1e-12)
    assert (x * x * y).norm() ** 2 == pytest.approx((x**4).inner(y * y), rel=1e-12)
    assert ((near - x) ** 2).sum() == pytest.approx((1e-8 * y.norm()) ** 2, rel=1e-6, abs=0)
    laplacian = np.diff(np.eye(300), 2, axis=0) * 300**2
    assert (x**3).ttm(laplacian, 0).shape == (298, 300, 300)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_matrix_that_picks_the_two_tails(rng, sign):
    f = Tucker(rng.random((7,) * 3), [gaussian(24, 0.4 * rng.standard_normal(7), 14)] * 3)
    ends = np.eye(24)[:1] + sign * np.eye(24)[-1:]
    expected = np.tensordot(ends, dense(f) ** 3, 1)
    assert np.linalg.norm((f**3).ttm(ends, 0)[...] - expected) < 1e-13 * np.linalg.norm(expected)


@pytest.mark.parametrize("shape", [(5000,), (900, 20), (20, 900, 6)])
def test_the_full_array_serves_on_grids_of_any_proportions(rng, shape):
    rank = {1: 40, 2: 15, 3: 6}[len(shape)]
    centres = 0.4 * rng.standard_normal(rank)
    f = Tucker(rng.random((rank,) * len(shape)), [gaussian(n, centres) for n in shape])
    w = Tucker.outer([gaussian(n, 0)[:, 0] ** -2 for n in shape])
    assert (f**3 * w).sum() == pytest.approx((dense(f) ** 3 * dense(w)).sum(), rel=1e-13)


def test_unrelated_or_orthogonal_sides_keep_the_quick_way(rng):
    a, b, c, d = (random_tucker(rng, (60,) * 3, (8,) * 3) for _ in "abcd")
    with large_ranks():
        found = (a * b).inner(c * d)
    assert found == pytest.approx(np.vdot(dense(a) * dense(b), dense(c) * dense(d)), rel=1e-9)
    bases = rng.standard_normal((3, 30, 4))
    s = TuckerSum(Tucker(rng.random((2,) * 3), bases @ rng.random((3, 4, 2))) for _ in range(50))
    with mock.patch.object(
        StackedTerms, "project", autospec=True, side_effect=StackedTerms.project
    ) as passes:
        assert abs(s.inner(s - s.round(1e-12))) < 1e-11 * s.norm() ** 2
    assert passes.call_count < 10  # and not one for each term
