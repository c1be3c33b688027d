import pickle
import subprocess
import sys

import numpy as np
import pytest
import pyttb
import scipy.sparse
import tensorly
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

from tuckerlab import TooLargeError, Tucker, TuckerSum, relative_error, round_sum
from tuckerlab.problems.synthetic import low_rank_sum, unrelated_sum

pytestmark = pytest.mark.usefixtures("both_engines")
sizes = st.lists(st.tuples(st.integers(1, 5), st.integers(1, 4)), min_size=1, max_size=5)


@given(sizes, st.sampled_from([float, complex]), st.integers(0, 99))
def test_operations_agree_with_dense_arrays(sizes, dtype, seed):
    rng, (shape, ranks) = np.random.default_rng(seed), zip(*sizes)
    x, y = random_tucker(rng, shape, ranks, dtype), random_tucker(rng, shape, ranks[::-1], dtype)
    a, b = dense(x), dense(y)
    np.testing.assert_allclose(x.to_dense(), a, atol=1e-11)
    np.testing.assert_allclose((2 * x - y / 4 + -x).to_dense(), a - b / 4, atol=1e-11)
    assert x.norm() == pytest.approx(np.linalg.norm(a))
    assert (x - 3 * y).norm() == pytest.approx(np.linalg.norm(a - 3 * b))
    assert (1j * x + y).inner(x - y) == pytest.approx(np.vdot(1j * a + b, a - b))


def test_expansion_norm_and_inner_agree_with_tensorly_and_pyttb(rng):
    x, y = (random_tucker(rng, (5, 6, 7), (2, 3, 4)) for _ in range(2))
    theirs = [pyttb.ttensor(pyttb.tensor(t.core), list(t.factors)) for t in (x, y)]
    np.testing.assert_allclose(x.to_dense(), tensorly.tucker_to_tensor((x.core, x.factors)))
    assert x.norm() == pytest.approx(theirs[0].norm())
    assert x.inner(y) == pytest.approx(theirs[0].innerprod(theirs[1]))


def test_rounded_sum_has_the_ranks_of_pyttbs_hosvd(rng):
    terms = [Tucker.from_dense(1 / (np.indices((20,) * 3).sum(0) + s)) for s in (1, 2, 5)]
    theirs = pyttb.hosvd(pyttb.tensor(sum(map(dense, terms))), 1e-4, verbosity=0)
    z = round_sum(terms, tol=1e-4, method="lazy")
    assert z.ranks == theirs.core.shape
    np.testing.assert_allclose(z.to_dense(), theirs.full().data, atol=1e-9)


@pytest.mark.parametrize(
    "key",
    [(1, slice(None), 2), (-1, 0, 3), 2, (..., 1), (slice(1, 3), ..., [0, 2]), (slice(0, 0),), ...],
)
def test_indexing_agrees_with_numpy(rng, key):
    x = random_tucker(rng, (4, 5, 6), (2, 3, 7))
    np.testing.assert_allclose(x[key], dense(x)[key], strict=True)
    np.testing.assert_allclose((x + x)[key], 2 * dense(x)[key], strict=True)


@pytest.mark.parametrize("key", [(4, 0, 0), (0, 0, 0, 0), (None, 0), (..., ...), 0.5])
def test_bad_index_is_an_index_error(rng, key):
    with pytest.raises(IndexError):
        random_tucker(rng, (4, 5, 6), (2, 2, 2))[key]


@pytest.mark.parametrize("dtype", [np.float32, complex])
@pytest.mark.parametrize("formula", [lambda x: x, lambda x: x - 2j * x * x, lambda x: x * x])
def test_ttm_takes_functions_and_several_modes(rng, formula, dtype):
    def padded_sums(u):
        return np.pad(np.cumsum(u, axis=0, out=u), [(0, 2), (0, 0)])  # It works in place.

    x, m = formula(random_tucker(rng, (9, 10, 9), (6, 7, 6), dtype)), draw(rng, (3, 9))
    a = x.to_dense()
    for ours, exact in [
        (x.ttm(padded_sums), np.pad(a.cumsum(0).cumsum(1).cumsum(2), (0, 2))),
        (x.ttm(lambda u: np.fft.fft(u, axis=0), -2), np.fft.fft(a, axis=1)),
        (x.ttm(m.tolist(), (0, -1)), np.einsum("ijk,ai,ck->ajc", a, m, m)),
        (x.ttm(np.array([m, 2 * m]), [0, 2]), np.einsum("ijk,ai,ck->ajc", a, m, 2 * m)),
        (x.ttm([m, np.flipud], [2, 0]), np.einsum("ijk,ck->ijc", a[::-1], m)),
        (x.ttm([None, None, scipy.sparse.csr_array(m)]), np.einsum("ijk,ck->ijc", a, m)),
        (x.ttm(m, []), a),
    ]:
        assert np.linalg.norm(ours.to_dense() - exact) <= 1e-6 * np.linalg.norm(exact)
    assert x.ttm(padded_sums).dtype == x.dtype
    np.testing.assert_array_equal(x.to_dense(), a)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array, np.ndarray.tolist])
def test_ttm(rng, kind):
    x, m = random_tucker(rng, (4, 5, 6), (2, 3, 2)), draw(rng, (3, 5))
    np.testing.assert_allclose(dense(x.ttm(kind(m), 1)), np.einsum("ijk,lj->ilk", dense(x), m))
    with pytest.raises(ValueError, match="mode 2 has size 6"):
        x.ttm(kind(m), 2)


def test_sums_stay_unevaluated_and_flatten(rng):
    x, y = (random_tucker(rng, (4, 5), (2, 3)) for _ in range(2))
    s = np.float64(2) * (x - y) + sum([x, y])
    assert isinstance(s, TuckerSum)
    assert (s.terms, s.weights.tolist(), s.ranks) == ((x, y, x, y), [2, -2, 1, 1], (8, 12))
    with pytest.raises(TypeError):
        x + "1"


def test_a_tensor_does_not_follow_the_arrays_it_was_made_from(rng):
    core, factor = np.ones(1), np.ones((3, 1))
    x = Tucker(core, [factor])
    core[:] = factor[:] = 7
    assert pickle.loads(pickle.dumps(x)).to_dense().tolist() == [1, 1, 1]


@pytest.mark.parametrize("tol", [1e-3, 1e-8, 1e-12])
def test_from_dense_reaches_tight_tolerances_at_the_reference_ranks(tol):
    hilbert = 1 / (np.indices((30,) * 3).sum(axis=0) + 1)
    x = Tucker.from_dense(hilbert, tol=tol)
    assert tol / 1000 < error(x, hilbert) <= tol
    assert x.info.error == pytest.approx(error(x, hilbert), rel=0.05)
    assert x.ranks == st_hosvd_ranks(hilbert, tol)
    assert_orthonormal(x)


def test_from_dense_handles_zero_single_precision_and_rank_limits(rng):
    zero = Tucker.from_dense(np.zeros((3, 4)))
    assert (zero.ranks, zero.norm()) == ((1, 1), 0)
    assert_orthonormal(zero)
    assert Tucker.from_dense(draw(rng, (3, 4), np.float32)).dtype == np.float32
    assert Tucker.from_dense(draw(rng, (5, 6, 7)), max_rank=[2, 3, 4]).ranks == (2, 3, 4)


@pytest.mark.parametrize(
    ("core", "factors", "message"),
    [
        (np.ones((2, 3)), [np.ones((5, 2)), np.ones((3, 6))], "mode 1.*transposed"),
        (np.ones((2, 3)), [np.ones((5, 2))], "2 modes.*1 factors"),
        (np.ones(2), [np.ones(2)], "mode 0"),
        (np.ones(2), [np.ones((0, 2))], "non-empty"),
        ([np.nan], [[[1]]], "core contains NaN"),
        ([[1]], [[[1]], [[np.inf]]], "mode 1 contains NaN or inf"),
        (["a"], [[[1]]], "dtype"),
        (1.0, [], "at least one mode"),
    ],
)
def test_bad_construction_names_the_cause(core, factors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Tucker(core, factors)


def test_huge_dense_array_is_refused_but_slices_work():
    x = low_rank_sum(1, rng=0)[0]
    with pytest.raises(TooLargeError, match=r"1\.8 PiB.*slices"):
        x.to_dense()
    assert x[0, :, 1, 2].shape == (4000,)


def test_reprs_give_shape_and_ranks(rng):
    x = random_tucker(rng, (4, 5), (2, 3)).round()
    for text in (repr(x), x._repr_html_()):
        assert "(4, 5)" in text and "(2, 2)" in text


@pytest.mark.parametrize("size", [1e-3, 1e-13])
def test_relative_error_resolves_tiny_differences(rng, size):
    terms, extra = low_rank_sum(20, n=300, rng=1), random_tucker(rng, (300,) * 4, (2,) * 4)
    total = TuckerSum(terms)
    z = TuckerSum([Tucker(x.core, x.factors) for x in terms]) + extra * (
        size * total.norm() / extra.norm()
    )
    assert relative_error(terms, z) == pytest.approx(size, rel=0.02)


def test_relative_error_needs_no_core_at_high_order():
    terms = unrelated_sum(40, n=50, order=8, rank=1, rng=0)
    gram = np.prod([f.T @ f for f in map(np.hstack, zip(*[x.factors for x in terms]))], axis=0)
    cores = np.array([x.core.item() for x in terms])
    expected = np.sqrt(cores[1:] @ gram[1:, 1:] @ cores[1:] / (cores @ gram @ cores))
    assert relative_error(terms, terms[0]) == pytest.approx(expected)


def test_import_loads_nothing_heavier_than_scipy():
    code = "import sys, tuckerlab; print(*{m.split('.')[0] for m in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "numpy" in loaded
    assert not {"pandas", "matplotlib", "holoviews", "dask", "tensorly", "skfem", "numba"} & set(
        loaded
    )


def test_long_chains_keep_their_order_and_signs_and_share_their_start(rng):
    x, y = (random_tucker(rng, (4, 5), (2, 2)) for _ in range(2))
    long = sum([x, y] * 50_000)
    first, second = long + x, y - (long - 2j * (x + y))
    assert first.terms == (x, y) * 50_000 + (x,) and (first.weights == 1).all()
    assert second.weights.tolist() == [1, *[-1] * 100_000, 2j, 2j]
    assert len(pickle.loads(pickle.dumps(long)).terms) == 100_000
    with pytest.raises(ValueError, match="size 6 in mode 1"):
        long + random_tucker(rng, (4, 6), (1, 1))


@pytest.mark.parametrize("dtypes", [(float, float), (float, complex), (complex, np.float32)])
@pytest.mark.parametrize(
    ("counts", "shape"),
    [
        ((40, 50), (5, 6, 7)),
        ((1200, 3), (5, 6, 7)),
        ((35, 40), (70, 70, 70)),
        ((40, 40), (3000, 4)),
    ],
)
def test_inner_product_of_long_sums(rng, counts, shape, dtypes):
    s, t = (
        TuckerSum(mixed_terms(rng, shape, count, 3, dtype), draw(rng, count, dtype))
        for count, dtype in zip(counts, dtypes)
    )
    expected = np.vdot(dense_sum(s.terms, s.weights), dense_sum(t.terms, t.weights))
    assert s.inner(t) == pytest.approx(expected, rel=1e-10)
    assert (0 * s).inner(t) == 0


class Labelled(Tucker):
    pass


def test_a_subclass_is_pickled_with_its_attributes():
    x = Labelled([2.0], [[[1.0], [2.0]]])
    x.label = "density"
    y = pickle.loads(pickle.dumps(x))
    assert (type(y), y.label, y.to_dense().tolist()) == (Labelled, "density", [2, 4])


def test_multiples_share_their_factors_through_a_pickle_and_may_arrive_read_only(rng):
    x, buffers = random_tucker(rng, (500, 600), (5, 5)), []
    assert len(pickle.dumps([k * x for k in range(50)])) < 2 * x.nbytes
    data = pickle.dumps(x, 5, buffer_callback=buffers.append)
    y = pickle.loads(data, buffers=[bytes(buffer) for buffer in buffers])
    assert y.inner(y) == pytest.approx(x.norm() ** 2)


def test_a_sum_never_changes(rng):
    x, y = (random_tucker(rng, (4, 5), (2, 2)) for _ in range(2))
    given = np.array([1.0, 2.0])
    s = TuckerSum([x, y], given)
    given[0] = 5
    with pytest.raises(AttributeError):
        s.terms += (y,)
    with pytest.raises(ValueError, match="read-only"):
        s.weights *= 3
    assert s.terms == (x, y) and s.weights.tolist() == [1, 2]


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_inner_product_lets_factors_make_up_for_a_weight(scale):
    x = Tucker([[scale]], [[[scale**-0.5]]] * 2)
    product = TuckerSum([x], [scale]).inner(Tucker([[1]], [[[1]]] * 2))
    assert product / scale == pytest.approx(1)


def test_inner_product_of_opposite_ranks_needs_no_large_core(rng):
    x, y = (
        random_tucker(rng, (9,) * 10, ranks) for ranks in [(1,) * 5 + (9,) * 5, (9,) * 5 + (1,) * 5]
    )
    left, right = x.core.squeeze(), y.core.squeeze()
    for mode in range(5):
        left = np.tensordot(x.factors[mode + 5].T @ y.factors[mode + 5][:, 0], left, 1)
        right = np.tensordot(y.factors[mode].T @ x.factors[mode][:, 0], right, 1)
    assert x.inner(y) == pytest.approx(left * right)
