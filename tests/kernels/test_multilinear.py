import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from reference import draw, unfolding

from tuckerlab.kernels import bases, multilinear

ranks = st.lists(st.integers(1, 4), min_size=2, max_size=5)


def test_khatri_rao_agrees_with_scipy(rng):
    a, b, c = (draw(rng, (n, 3)) for n in (2, 4, 5))
    expected = scipy.linalg.khatri_rao(scipy.linalg.khatri_rao(a, b), c)
    np.testing.assert_allclose(multilinear.khatri_rao([a, b, c]), expected)


def test_ttm_multiplies_the_unfolding(rng):
    a, m = draw(rng, (3, 4, 5)), draw(rng, (2, 4))
    product = multilinear.ttm(a, m, 1)
    np.testing.assert_allclose(product, np.einsum("ijk,lj->ilk", a, m))
    np.testing.assert_allclose(multilinear.unfold(product, 1), m @ multilinear.unfold(a, 1))


@given(ranks, st.integers(0, 99))
def test_shared_contractions_give_every_mttkrp(shape, seed):
    rng = np.random.default_rng(seed)
    cores, matrices = draw(rng, (2, *shape), complex), [draw(rng, (2, r, 3)) for r in shape]
    for mode, result in enumerate(multilinear.all_mttkrp(cores, matrices)):
        for term in range(2):
            others = multilinear.khatri_rao([m[term] for k, m in enumerate(matrices) if k != mode])
            np.testing.assert_allclose(result[term], unfolding(cores[term], mode) @ others)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("dtype", [float, complex])
def test_extended_basis_is_orthonormal_small_and_holds_the_rows(rng, count, dtype):
    span = np.linalg.qr(draw(rng, (count, 90, 40), dtype))[0].mT * 0.3 ** np.arange(40)[:, None]
    rows = draw(rng, (count, 60, 40), dtype) @ span
    threshold = np.array([1e-13, 1e-3, 1e-8])[:count, None]
    basis = bases.extend_basis(rows[:, :0], rows[:, :5], threshold)
    basis = bases.extend_basis(basis, rows, threshold)
    for q, own, limit, size in zip(basis, rows, threshold, basis.any(axis=2).sum(axis=1)):
        np.testing.assert_allclose(q[:size] @ q[:size].conj().T, np.eye(size), atol=1e-14)
        assert np.linalg.norm(own - own @ q.conj().T @ q, axis=1).max() <= 1.05 * limit
        assert size <= np.log(limit) / np.log(0.3) + 4


def test_very_wide_matrices_keep_their_small_singular_values(rng):
    values = np.logspace(0, -13, 12)
    left, right = np.linalg.qr(draw(rng, (12, 12)))[0], np.linalg.qr(draw(rng, (200_000, 12)))[0]
    _, found = bases.left_singular((left * values @ right.T)[None])
    np.testing.assert_allclose(found[0], values, atol=1e-14)
