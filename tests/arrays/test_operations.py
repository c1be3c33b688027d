"""Every operation on a `TuckerArray`, beside the dense array and beside a loop over its tensors."""

import contextlib
import operator
import pickle
import sys
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from engines import only_compiled, without_numba
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from reference import assert_orthonormal, dense, draw, mixed_terms, random_tucker

from tuckerlab import RoundoffWarning, Tucker, TuckerArray, load, round_sums, save
from tuckerlab.arrays.pools import Pool
from tuckerlab.arrays.table import Table
from tuckerlab.summation.options import METHODS

CELLS, SHAPE = 5, (6, 4, 7)


@pytest.fixture(params=["compiled", "numpy"])
def both_engines(request):
    """Unlike the shared fixture, this ends with its test, since others here need the kernels."""
    with without_numba() if request.param == "numpy" else contextlib.nullcontext():
        yield


def random_array(rng, dtype=float, cells=CELLS, shape=SHAPE):
    tensors = mixed_terms(rng, shape, cells, dtype=dtype)
    return TuckerArray(tensors), np.array(list(map(dense, tensors)))


def cell_norms(a):
    return np.hypot.reduce(abs(a).reshape(len(a), -1), axis=1)


def assert_close(array, expected, tol=1e-13):
    """Each cell is judged by its own norm, both in the full array and as a tensor."""
    assert array.shape == expected.shape and len(array) == len(expected)
    for found in array.to_dense(), np.array([x.to_dense() for x in array]):
        assert found.dtype == array.dtype
        assert (cell_norms(found - expected) <= tol * cell_norms(expected)).all()


def along(matrix, a, axis):
    return np.moveaxis(np.tensordot(matrix, a, (1, axis)), 0, axis)


def varying(rng, shape, axes, dtype=float):
    return 3 + draw(rng, [n if k in axes else 1 for k, n in enumerate(shape)], dtype) / 2


def no_cell_alone():
    failure = AssertionError("a cell took the general way")
    return mock.patch.object(Table, "cell", side_effect=failure)


def random_step(rng, f, a, dtype):
    """Apply a random operation to an array and to its dense twin."""
    axis, count = int(rng.integers(a.ndim)), len(a)
    sign = [operator.add, operator.sub, lambda x, y: y - x][rng.integers(3)]
    is_narrow = f.ranks.max() < 12
    match rng.integers(11):
        case 0:
            g, b = random_array(rng, dtype, rng.choice([1, count]), a.shape[1:])
            return sign(f, g), sign(a, b)
        case 1 if is_narrow:
            g, b = random_array(rng, dtype, rng.choice([1, count]), a.shape[1:])
            return f * (g + 1), a * (b + 1)
        case 2:
            x = random_tucker(rng, a.shape[1:], [2] * (a.ndim - 1), dtype)
            use = operator.mul if is_narrow and rng.integers(2) else sign
            return use(x, f), use(dense(x), a)
        case 3:
            use, number = [sign, operator.mul, operator.truediv][rng.integers(3)], rng.normal()
            return use(f, number), use(a, number)
        case 4 | 5:
            use = [sign, operator.mul, lambda x, y: y * x, operator.truediv][rng.integers(4)]
            values = varying(rng, a.shape, {axis, rng.choice([0, axis])}, dtype)
            return use(f, values), use(a, values)
        case 6 | 7:
            matrix = draw(rng, (rng.integers(1, 7), a.shape[axis]), dtype)
            given = sp.csr_array(matrix) if rng.integers(2) else matrix
            return f.ttm(given, axis), along(matrix, a, axis)
        case 8:
            cells = rng.integers(-count, count, rng.integers(1, 7))
            return f[cells], a[cells]
        case 9:
            return np.concatenate([-f, np.roll(f, 1, 0)]), np.concatenate([-a, np.roll(a, 1, 0)])
    return f.round(1e-13, atol=1e-13), a


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=st.integers(0, 2**32),
    shape=st.lists(st.integers(1, 5), min_size=1, max_size=4).map(tuple),
    dtypes=st.lists(st.sampled_from("dD"), min_size=2, max_size=5),
)
@pytest.mark.filterwarnings("ignore::tuckerlab.RoundoffWarning")
def test_random_programs(both_engines, seed, shape, dtypes):
    rng = np.random.default_rng(seed)
    f, a = random_array(rng, dtypes[0], rng.integers(1, 5), shape)
    for dtype in dtypes[1:]:
        f, a = random_step(rng, f, a, dtype)
    assert f.dtype == a.dtype or not f.norm()
    assert_close(f, a, 1e-9)
    assert_close(f.round(1e-2), a, 1e-2)
    assert f.norm() == pytest.approx(np.linalg.norm(a), rel=1e-9)
    tensors = mixed_terms(rng, a.shape[1:], 2, dtype=dtypes[-1])
    expected = np.array([[np.vdot(dense(c), cell) for c in tensors] for cell in a])
    np.testing.assert_allclose(f.moments(tensors), expected, atol=1e-9 * abs(expected).max())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("max_rank", [None, (4, 3, 5)])
@pytest.mark.parametrize("is_conserving", [False, True])
def test_a_stage_gives_what_the_loop_over_tensors_gives(rng, method, max_rank, is_conserving):
    f, _ = random_array(rng)
    field, speeds = draw(rng, CELLS), draw(rng, (SHAPE[0], 1, 1))
    derivative, stencil = draw(rng, (6, 6)), np.roll(np.eye(CELLS), 1, 1) - np.eye(CELLS)
    stage = f + 0.1 * (
        field[:, None, None, None] * f.ttm(derivative, 1) - (speeds * f).ttm(stencil, 0)
    )
    cells = list(f)
    moved = [speeds * x for x in cells]
    sums = [
        x + 0.1 * (e * x.ttm(derivative, 0) - (moved[(at + 1) % CELLS] - moved[at]))
        for at, (x, e) in enumerate(zip(cells, field))
    ]
    assert stage.ranks.tolist() == [list(x.ranks) for x in sums]
    conserve = [Tucker.outer(map(np.ones, SHAPE))] * is_conserving
    options = {"tol": 0.05, "method": method, "max_rank": max_rank, "rng": 0, "conserve": conserve}
    z, looped = stage.round(**options), round_sums(sums, **options)
    if method != "eager":  # which depends on the order of the terms
        assert z.ranks.tolist() == [list(x.ranks) for x in looped]
        assert_close(z, np.array(list(map(dense, looped))), 1e-9)
    np.testing.assert_allclose(z.errors, np.array([x.info.error for x in looped], float), 1e-6)
    expected = [[c.inner(x) for c in conserve] for x in sums]
    np.testing.assert_allclose(z.moments(conserve), np.reshape(expected, (CELLS, -1)), atol=1e-12)
    for x in z:
        assert_orthonormal(x)


def test_python_makes_no_call_per_cell(rng, tmp_path):
    one, matrix = Tucker.outer([np.ones(8)] * 3), draw(rng, (8, 8))
    vectors = rng.uniform(1, 2, (3, 1000, 8))

    def program(count):
        f, stencil = TuckerArray.outer(vectors[:, :count]), sp.eye_array(count, k=1)
        g = (f * f - f.ttm(stencil, 0) + f[::-1].ttm(matrix, 2)) / vectors[0, :count, None, None]
        g = (g + one).round(1e-2, conserve=[one])
        save(tmp_path / "g.npz", g)
        return load(tmp_path / "g.npz").moments([one]), g.norm(), g.to_dense(), g.ranks

    def calls(count):
        events = []
        sys.setprofile(lambda *_: events.append(None))
        try:
            program(count)
        finally:
            sys.setprofile(None)
        return len(events)

    def in_turn(work, items, threads):
        return list(map(work, items))

    with no_cell_alone(), mock.patch("tuckerlab.arrays.chunks.run_on_threads", in_turn):
        program(10)
        # Only the chunks grow in number, and NumPy's writer copies in blocks.
        assert calls(1000) - calls(10) < 3 * 1000


def test_indexing_follows_numpy(rng):
    f, a = random_array(rng)
    for cells in slice(1, None), slice(None, None, -2), [0, 0, -1], np.arange(CELLS) % 2 == 0:
        assert_close(f[cells], a[cells])
    for at in 0, -1, np.array(2):
        assert isinstance(f[at], Tucker)
        np.testing.assert_allclose(dense(f[at]), a[at])
    assert (f.ndim, np.shape(f), f.errors) == (4, a.shape, None)
    assert np.linalg.norm(f) == pytest.approx(np.linalg.norm(a))
    np.testing.assert_allclose(f.cell_norms(), cell_norms(a))
    assert_close(sum([f, f, f]), 3 * a)
    assert_close(TuckerArray(f), a)


def test_outer(rng):
    u, v, w = draw(rng, (CELLS, 6)), np.arange(4), draw(rng, (CELLS, 7), complex)
    assert_close(TuckerArray.outer([u, v, w]), np.einsum("ci,j,ck->cijk", u, v, w))
    assert_close(TuckerArray.outer([v, v]), np.outer(v, v)[None])


def test_cells_in_any_form(rng):
    x, y = mixed_terms(rng, SHAPE, 2)
    f = TuckerArray(iter([x + y, x * y - 1, (x.core, x.factors), x - x]))
    a, b = dense(x), dense(y)
    with no_cell_alone():
        z = f.round(1e-12)
    assert_close(z, np.array([a + b, a * b - 1, a, 0 * a]), 1e-12)


@pytest.mark.parametrize("axis", [0, 2])
def test_whatever_stands_for_a_matrix(rng, axis):
    f, a = random_array(rng)
    size = a.shape[axis]
    matrix = draw(rng, (size, size)) + size * np.eye(size)
    forms = [
        (matrix.tolist(), matrix),
        (sp.dia_array(matrix), matrix),
        (sp.coo_matrix(matrix > 0), matrix > 0),
        (scipy.sparse.linalg.aslinearoperator(1j * matrix), 1j * matrix),
        (scipy.sparse.linalg.splu(sp.csc_array(matrix)), np.linalg.inv(matrix)),
        (lambda u: np.fft.fft(u, axis=0), np.fft.fft(np.eye(size))),
    ]
    for form, expected in forms:
        assert_close(f.ttm(form, axis), along(expected, a, axis))
    sums = f.ttm([np.ones((1, 7)), None, matrix], [-1, 1, axis])
    assert_close(sums, along(matrix, a, axis).sum(axis=3, keepdims=True))


def test_cells_without_terms(both_engines, rng):
    f, a = random_array(rng)
    one, shift = Tucker.outer(map(np.ones, SHAPE)), np.eye(CELLS, k=2)
    for g, b in (f.ttm(shift, 0), along(shift, a, 0)), (f - f, 0 * a), (f.ttm(0 * shift, 0), 0 * a):
        assert g.ranks[-1].tolist() == [1, 1, 1]
        assert_close(g.ttm(np.eye(6), 1) * f, b * a)
        assert_close(g.round(1e-12, conserve=one), b, 1e-12)
        np.testing.assert_allclose(g.moments(one)[:, 0], b.sum(axis=(1, 2, 3)))


def test_repeated_stencils_merge_their_terms(rng):
    f, a = random_array(rng)
    average, g = np.full((CELLS, CELLS), 1 / CELLS), f
    for _ in range(30):
        g = g.ttm(average, 0)
    assert (g.ranks == f.ranks.sum(axis=0)).all()
    assert_close(g, along(average, a, 0))


def test_a_few_cells_do_not_hold_on_to_the_others(rng):
    f, _ = random_array(rng, cells=200)
    assert len(pickle.dumps(f[[3, 7]])) < len(pickle.dumps(f)) / 20


def test_cells_of_any_scale_stay_in_the_kernel(rng):
    _, a = random_array(rng)
    scales = np.array([1e-200, 1e-60, 1, 1e60, 1e200])
    f = TuckerArray([Tucker.from_dense(own, 0) * scale for own, scale in zip(a, scales)])
    v, one = rng.uniform(1, 2, (CELLS, 7)), Tucker.outer(map(np.ones, SHAPE))
    matrix = draw(rng, (7, 7))
    with no_cell_alone(), only_compiled():
        g = f + TuckerArray.outer([np.ones(6), np.ones(4), v * scales[:, None]]).ttm(matrix, 3)
        z = g.round(0.1, conserve=one)
        masses = z.moments(one)[:, 0]
    expected = (a + (v @ matrix.T)[:, None, None]) * scales[:, None, None, None]
    assert_close(z, expected, 0.1)
    np.testing.assert_allclose(masses, expected.sum(axis=(1, 2, 3)), rtol=1e-12)


@pytest.mark.parametrize("power", [-300, -200, 200, 300])
def test_parts_out_of_range_do_not_spoil_a_cell_that_is_in_range(rng, power):
    (x, y), big, small = mixed_terms(rng, SHAPE, 2), 10.0**power, 10.0**-power
    lopsided = Tucker(x.core * big, [x.factors[0] * small, *x.factors[1:]])
    f, a = TuckerArray([lopsided, y]), np.array([dense(x), dense(y)])
    assert_close((f * big * small * small * big).round(1e-12), a, 1e-12)
    assert_close((TuckerArray([x * big, y * big]) * small * small).round(1e-12), a * small, 1e-12)
    assert_close(f.ttm(np.eye(6) * 10.0 ** (-power / 2), 1), a * 10.0 ** (-power / 2))
    assert_close(f * np.full((6, 1, 1), small), a * small)
    assert_close((f * f).round(1e-12), a * a, 1e-12)
    first, second = (np.eye(6) * 10.0 ** (-share * power) for share in (0.4, 0.8))
    assert_close((f * big).ttm(first, 1).ttm(second, 1), a * 10.0 ** (-0.2 * power))
    np.testing.assert_allclose(f.moments([lopsided])[:, 0], np.tensordot(a, dense(x), 3))


def test_a_cold_beam_against_the_wind_needs_no_loop(rng):
    v = np.linspace(-8, 8, 32)
    beams = np.exp(-((v - np.array([[-5], [0], [1]])) ** 2) / 0.08)
    upwind, matrix = TuckerArray.outer([beams, v]) * np.maximum(v, 0)[:, None], draw(rng, (32, 32))
    with mock.patch.object(Pool, "__getitem__", side_effect=AssertionError):
        g = upwind.ttm(matrix, 1)
    assert_close(g, (beams * np.maximum(v, 0) @ matrix.T)[:, :, None] * v)


def test_a_vacuum_in_single_precision():
    density = np.exp(-(np.linspace(-12, 12, 25, dtype="f4") ** 2))
    f = TuckerArray.outer([np.outer(density, np.ones(3, "f4")), np.ones(2, "f4")]) / 1000
    z = f.round(1e-4, atol=1e-12)
    assert {x.dtype for x in [*f, *z]} == {np.dtype("f4")}
    np.testing.assert_allclose(z.to_dense()[:, 0, 0], density / 1000, 1e-4, 1e-12)


def test_only_a_large_cell_takes_the_general_way(rng):
    shape = 30, 30, 30
    cells = [*mixed_terms(rng, shape, 3), random_tucker(rng, shape, (12, 12, 12))]
    f, a, one = TuckerArray(cells), np.array(list(map(dense, cells))), Tucker.outer([[1] * 30] * 3)
    matrix = draw(rng, (30, 30))
    with mock.patch.object(Table, "cell", autospec=True, side_effect=Table.cell) as alone:
        g = (f * f).ttm(matrix, 1) * np.arange(30) + f
        z = (g * 2).round(1e-3, conserve=one, rng=0)
        masses = g.moments([one, one * one])
    assert {call.args[1] for call in alone.call_args_list} == {3}
    expected = along(matrix, a * a, 1) * np.arange(30) + a
    assert_close(z, 2 * expected, 1e-3)
    assert_close(g[[3, 3]] * f[:2], expected[3] * a[:2], 1e-11)
    np.testing.assert_allclose(masses.T, [expected.sum(axis=(1, 2, 3))] * 2, rtol=1e-10)
    np.testing.assert_allclose(z.moments(one), 2 * masses[:, :1], rtol=1e-10)


def test_a_product_of_small_differences_keeps_its_digits(rng):
    (f, _), (g, b) = random_array(rng), random_array(rng)
    difference = (f + 1e-7 * g).round(0) - f
    assert (difference * difference).norm() == pytest.approx(1e-14 * np.linalg.norm(b * b), 1e-6)


@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_single_precision_stays_single(both_engines, rng, dtype):
    f, a = random_array(rng, dtype)
    values, matrix = varying(rng, a.shape, {0, 2}, "f4"), np.eye(4, dtype="f4")
    z = (2 * f * values / 3 + f.ttm(matrix, 2) * f - 1).round(1e-5)
    assert z.dtype == z[0].dtype == dtype and (f * values.astype(float)).dtype == a.dtype
    assert_close(z, 2 * a * values / 3 + a * a - 1, 2e-5)


def test_cancellation_warns_and_names_the_cell(both_engines, rng):
    f, _ = random_array(rng)
    factors = np.array([2, 2, 1 + 1e-14, 2, 1 + 1e-14])[:, None, None, None]
    with pytest.warns(RoundoffWarning, match=r"cell 2 \(2 of 5 cells") as caught:
        (f.round(0) * factors - f).round(1e-6)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        (f.round(0) * factors - f).round(1e-6, atol=1e-9)


def test_a_rounded_cell_is_no_exact_divisor():
    bell = np.exp(-(np.linspace(-6, 6, 20) ** 2))
    f = TuckerArray.outer([[bell, 2 * bell], bell])
    assert_close(f / f[0], np.array([1.0, 2.0])[:, None, None] * np.ones((20, 20)))
    with pytest.raises(ValueError, match="comes from a rounding"):
        f / (f + 1e-8).round(1e-3)[0]


def test_inputs_are_copied_and_threads_change_nothing(rng):
    vectors = rng.uniform(1, 2, (3, 3000, 9))
    f, kept = TuckerArray.outer(vectors), vectors.copy()
    vectors[:] = 0
    expected = np.einsum("ci,cj,ck->cijk", *kept)
    total = f + f[::-1]
    z = total.round(1e-9)
    np.testing.assert_allclose(z.to_dense(), expected + expected[::-1])
    assert (z[-5:].to_dense() == total[-5:].round(1e-9).to_dense()).all()
    with without_numba():
        np.testing.assert_allclose(z[:3].to_dense(), total[:3].round(1e-9).to_dense())
