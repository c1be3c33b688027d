"""A small difference of large tensors keeps the digits that its dense array would have."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import dense, draw, random_tucker
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from tuckerlab import KroneckerOperator, Tucker, load, save

SHAPE = (9, 10, 11)


def difference(rng, size, dtype=float, count=1):
    """Return y - x for y within `size` of x, and its dense array. Each has `count` terms."""
    xs = [random_tucker(rng, SHAPE, (2, 2, 2), dtype) for _ in range(count)]
    ys = [Tucker(x.core, [u + size * draw(rng, u.shape, dtype) for u in x.factors]) for x in xs]
    return sum(ys) - sum(xs), sum(map(dense, ys)) - sum(map(dense, xs))


@given(
    st.integers(0, 99).map(np.random.default_rng),
    st.sampled_from([1e-3, 1e-6, 1e-8, 1e-11]),
    st.sampled_from([float, complex]),
    st.sampled_from([1, 3, 20]),
)
@pytest.mark.usefixtures("both_engines")
def test_the_inner_product_of_two_differences(rng, size, dtype, count):
    (d, a), (e, b) = (difference(rng, size, dtype, count) for _ in "de")
    w, v = random_tucker(rng, SHAPE, (2, 2, 2)), rng.uniform(1, 2, SHAPE[-1])
    for ours, theirs, left, right in [
        (d, d, a, a),
        (d, e, a, b),
        (v * d, d, v * a, a),
        (w * d, d, dense(w) * a, a),
        (w * d, w * e, dense(w) * a, dense(w) * b),
    ]:
        allowed = max(1e-13 / size, 1e-9) * np.linalg.norm(left) * np.linalg.norm(right)
        assert abs(ours.inner(theirs) - np.vdot(left, right)) <= allowed
    assert np.vdot(d, d).real == pytest.approx(d.norm() ** 2, rel=1e-3, abs=0)


def test_differences_that_meet_only_in_their_tails_keep_those():
    t = np.linspace(-12, 12, 60)
    left, right = (Tucker.outer([np.exp(-((t - c) ** 2) / 2)] * 2) for c in (-6, 6))
    d, e = left * (1.001 + 1e-3 * t) - left, right * (1 + 1e-3 * t**2) - right
    assert d.inner(e) == pytest.approx(np.vdot(d[...], e[...]), rel=1e-6, abs=0)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_linear_maps_of_a_difference_in_single_precision(rng, dtype, tmp_path):
    d, a = difference(rng, 1e-6, dtype)
    m = draw(rng, (9, 9), np.float32)
    image = np.tensordot(m, a, 1)
    for ours, expected in [
        (d.ttm(m, 0), image),
        (d.ttm(lambda u: m @ u, 0), image),
        (KroneckerOperator([[m, None, None], [None] * 3]) @ d, image + a),
        (np.fft.fftn(d), np.fft.fftn(a)),
        (d.real, a.real),
    ]:
        assert np.finfo(ours.dtype).bits == 32
        save(tmp_path / "d.npz", ours)
        for own in ours, ours.round(1e-6), load(tmp_path / "d.npz"):
            assert np.linalg.norm(own[...] - expected) < 2e-6 * np.linalg.norm(expected)


def test_a_solver_that_works_only_in_single_precision(rng):
    d, a = difference(rng, 1e-6, np.float32)
    x = random_tucker(rng, SHAPE, (2, 2, 2), np.float32)
    m = 3 * np.eye(9, dtype="f4") + np.eye(9, k=1, dtype="f4")
    lu, inverse = splu(csc_array(m)), np.linalg.inv(m.astype(float))
    for total, array in (d, a), (d + x, a + dense(x)):
        expected = np.tensordot(inverse, array, 1)
        for ours in total.ttm(lu, 0), total.ttm(lu.solve, 0):
            assert ours.dtype == "f4"
            assert np.linalg.norm(ours[...] - expected) < 1e-5 * np.linalg.norm(expected)


@pytest.mark.parametrize("formula", [lambda d, x: d, lambda d, x: d * x, lambda d, x: d * d])
def test_a_cast_waits_until_the_terms_are_added(rng, formula):
    (d, a), x = difference(rng, 1e-8), random_tucker(rng, SHAPE, (2, 2, 2))
    ours, expected = formula(d, x).astype("f4"), formula(a, dense(x))
    for own in ours, ours.round(1e-5):
        assert own.dtype == "f4"
        assert np.linalg.norm(own[...] - expected) < 2e-5 * np.linalg.norm(expected)


def test_a_sum_that_does_not_cancel_is_saved_in_single_precision(rng, tmp_path):
    total = random_tucker(rng, SHAPE, (2, 2, 2)) + random_tucker(rng, SHAPE, (2, 3, 2))
    save(tmp_path / "sum.npz", total.astype("f4"))
    loaded = load(tmp_path / "sum.npz")
    assert loaded.dtype == "f4" and (loaded - total).norm() < 1e-6 * total.norm()
