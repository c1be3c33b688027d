"""Each array operation agrees with NumPy, on tensors, sums and products alike."""

import contextlib
import pickle

import numpy as np
import pytest
import scipy.sparse
from formulas import DTYPES, as_if_large, assert_agrees, example, kinds, shapes
from hypothesis import given
from hypothesis import strategies as st
from reference import dense, draw, random_tucker, unfolding
from scipy.sparse.linalg import LinearOperator

from tuckerlab import KroneckerOperator, Tucker, TuckerSum, concatenate

seeds = st.integers(0, 99).map(np.random.default_rng)


@pytest.fixture(scope="module", params=["small", "large"], autouse=True)
def both_ways(request):
    with as_if_large() if request.param == "large" else contextlib.nullcontext():
        yield


def some_modes(rng, order):
    modes = rng.permutation(order)[: rng.integers(order + 1)]
    return tuple((modes - order * rng.integers(2, size=len(modes))).tolist())


@given(shapes, st.sampled_from(DTYPES), seeds)
def test_outer(shape, dtype, rng):
    vectors = [draw(rng, size, dtype) for size in shape]
    x = Tucker.outer(vectors)
    assert x.ranks == (1,) * len(shape)
    assert_agrees(x, np.prod(np.meshgrid(*vectors, indexing="ij"), axis=0))


@given(shapes, kinds, kinds, st.integers(0, 3))
def test_products_and_powers(shape, kind, other_kind, exponent):
    (x, a), (y, b) = example(shape, kind), example(shape, other_kind)
    if a.real.dtype == b.real.dtype:  # or the reference has single precision's errors
        assert_agrees(x * y, a * b)
    assert (x * y).dtype == (a * b).dtype
    assert_agrees(x**exponent, a**exponent)


@given(shapes, kinds, seeds, st.sampled_from([None, np.int8, bool, "complex"]))
def test_arrays_along_one_mode(shape, kind, rng, dtype):
    x, a = example(shape, kind)
    mode = rng.integers(len(shape))
    size = shape[mode] if shape[mode] > 1 else 3  # NumPy stretches a mode of size 1
    v = rng.uniform(1, 3, size).astype(a.real.dtype)
    v = v * (1 + 1j) if dtype == "complex" else v.astype(dtype or v.dtype)
    v = v.reshape(*[1] * rng.integers(mode + 1), size, *[1] * (len(shape) - mode - 1))
    for formula in lambda x: x * v, lambda x: v * x, lambda x: x / v, lambda x: v - x + v:
        assert_agrees(formula(x), formula(a))


@given(shapes, kinds)
def test_constants(shape, kind):
    x, a = example(shape, kind)
    for formula in lambda x: x + 1.5, lambda x: 2j + x, lambda x: x - 1, lambda x: 0 - x:
        assert_agrees(formula(x), formula(a))
    assert_agrees(x * np.array(3, a.dtype), 3 * a)


@given(shapes, kinds, seeds)
def test_division_by_rank_one(shape, kind, rng):
    x, a = example(shape, kind)
    y = -2 * Tucker.outer([rng.uniform(1, 2, size).astype(a.dtype) for size in shape])
    b = dense(y).astype(a.dtype)
    assert_agrees(x / y, a / b)
    assert_agrees(x / (3 * (y * y)), a / (3 * b * b))
    assert_agrees(2 / y, 2 / b)


def test_any_vector_has_rank_one(rng):
    x, y = (random_tucker(rng, (6, 5), (3, 2)) for _ in "xy")
    density = (y * y).sum(axis=1)
    assert_agrees(x.sum(axis=1) / density, dense(x).sum(1) / (dense(y) ** 2).sum(1))


@given(shapes, kinds, seeds)
def test_sum_and_mean(shape, kind, rng):
    x, a = example(shape, kind)
    for axis in None, -1, some_modes(rng, len(shape)):
        assert_agrees(x.sum(axis), a.sum(axis), a)
        assert_agrees(x.mean(axis=axis), a.mean(axis), a)


@given(shapes, kinds, seeds, st.booleans())
def test_ttv(shape, kind, rng, is_complex):
    x, a = example(shape, kind)
    dtype = np.result_type(a.real, "c8" if is_complex else "f4")
    vectors = [draw(rng, size, dtype) for size in shape]
    for modes in None, some_modes(rng, len(shape)):
        chosen = range(a.ndim) if modes is None else [mode % a.ndim for mode in modes]
        operands = [part for mode in chosen for part in (vectors[mode], [mode])]
        kept = [mode for mode in range(a.ndim) if mode not in chosen]
        expected = np.einsum(a, list(range(a.ndim)), *operands, kept)
        assert_agrees(x.ttv([vectors[mode] for mode in chosen], modes), expected, 10 * a)
    assert_agrees(x.ttv(vectors[-1], -1), a @ vectors[-1], a)


@given(shapes, kinds, seeds)
def test_transpose(shape, kind, rng):
    x, a = example(shape, kind)
    axes = rng.permutation(len(shape)) - len(shape) * rng.integers(2)
    assert_agrees(x.transpose(axes), a.transpose(axes))
    assert_agrees(x.transpose(*axes), a.transpose(axes))
    assert_agrees(x.transpose(), a.T)


@given(shapes, kinds)
def test_conjugate_and_parts(shape, kind):
    x, a = example(shape, kind)
    assert_agrees(x.conj(), a.conj())
    assert_agrees(x.real, a.real, a)
    assert_agrees(x.imag, a.imag, a)


@given(shapes, kinds, st.sampled_from(DTYPES))
def test_astype(shape, kind, dtype):
    x, a = example(shape, kind)
    discards = a.dtype.kind == "c" and np.dtype(dtype).kind == "f"
    with pytest.warns(np.exceptions.ComplexWarning) if discards else contextlib.nullcontext():
        y = x.astype(dtype)
    assert y.dtype == y.to_dense().dtype == y.round(1e-3).dtype == dtype
    np.testing.assert_allclose(y[...], a.real if discards else a, atol=1e-4 * max(1, abs(a).max()))


@given(shapes, kinds, seeds)
def test_take_entries_and_indexing(shape, kind, rng):
    x, a = example(shape, kind)
    axis = int(rng.integers(-len(shape), len(shape)))
    indices = rng.integers(-shape[axis], shape[axis], 4)
    assert_agrees(x.take(indices, axis), a.take(indices, axis), a)
    assert_agrees(x.take(indices[0], axis=axis), a.take(indices[0], axis), a)
    points = rng.integers(np.negative(shape), shape, (7, len(shape)))
    assert_agrees(x.entries(points), a[tuple(points.T)], a)
    assert x.entries(points[:0]).shape == (0,)
    for key in tuple(points[0]), (..., 0), slice(None, None, -2), [0, -1], slice(0):
        assert_agrees(x[key], a[key], a)


@given(shapes, kinds)
def test_singular_values(shape, kind):
    x, a = example(shape, kind)
    found = x.singular_values()
    assert len(found) == a.ndim
    for mode, values in enumerate(found):
        expected = np.linalg.svd(unfolding(a, mode), compute_uv=False)
        assert_agrees(np.pad(values, (0, len(expected) - len(values))), expected, a)


@given(shapes, kinds, seeds)
def test_concatenate(shape, kind, rng):
    axis = int(rng.integers(-len(shape), len(shape)))
    other = list(shape)
    other[axis] = 2
    (x, a), (y, b) = example(shape, kind), example(tuple(other), ("product", *kind[1:]))
    assert_agrees(concatenate([x, y, x], axis), np.concatenate([a, b, a], axis))


@given(shapes, kinds, kinds, seeds)
def test_norm_inner_and_operators(shape, kind, other_kind, rng):
    (x, a), (y, b) = example(shape, kind), example(shape, (other_kind[0], kind[1], 0))
    close = 1e4 * float(np.finfo(a.dtype).eps)
    size, other_size = (max(1, float(np.linalg.norm(own))) for own in (a, b))
    assert x.norm() == pytest.approx(np.linalg.norm(a), abs=close * size)
    assert x.inner(y) == pytest.approx(np.vdot(a, b), abs=close * size * other_size)
    first, last = (draw(rng, (size, size), a.dtype) for size in (shape[0], shape[-1]))
    blank = [None] * (len(shape) - 1)
    op = KroneckerOperator([[first, *blank], [*blank, scipy.sparse.csr_array(last)]])
    assert_agrees(op @ x, np.tensordot(first, a, 1) + a @ last.T, 10 * a)


@given(shapes, kinds)
def test_rounding_and_pickling(shape, kind):
    x, a = example(shape, kind)
    assert_agrees(pickle.loads(pickle.dumps(x)), a)
    z = x.round(1e-3, rng=0)
    assert z.dtype == a.dtype and np.linalg.norm(dense(z) - a) <= 1e-3 * np.linalg.norm(a)


def test_a_tensor_stays_a_tensor_and_a_sum_a_sum(rng):
    x = random_tucker(rng, (4, 5, 6), (2, 3, 2), complex)
    for operation in [
        lambda x: x * np.arange(6),
        lambda x: x.sum(0),
        lambda x: x.take([1], 0),
        lambda x: x.take(1, 0),
        lambda x: x.transpose().conj(),
        lambda x: x.real.imag,
        lambda x: x.imag.astype("f4"),
        lambda x: x.ttm(np.eye(4), 0),
    ]:
        assert type(operation(x)) is Tucker and type(operation(TuckerSum([x]))) is TuckerSum
    assert (x * np.arange(6)).ranks == x.ranks and x.real.ranks == (4, 6, 4)


def test_none_of_them_forms_a_dense_tensor(rng):
    n = 20_000
    u, v = rng.uniform(1, 2, (2, n))
    x, y = Tucker.outer([u, u, u]) + Tucker.outer([v, v, v]), Tucker.outer([v, u, v])
    p = concatenate([(x * x * u / y + 1).transpose().conj().real, y], 0).take([0, n], 0)
    first = 1 + sum(
        count * (a * b / v * u)[0] * (a * b / u).mean() * (a * b / v).mean()
        for count, a, b in [(1, u, u), (2, u, v), (1, v, v)]
    )
    second = v[0] * u.mean() * v.mean()
    assert_agrees(p.mean(axis=(1, 2)), [first, second])
    assert p.entries([[1, 2, 3]]) == pytest.approx(v[0] * u[2] * v[3])
    assert np.linalg.norm(p.singular_values()[1]) == pytest.approx(p.norm())


def test_scale_may_sit_in_the_factors(rng):
    x = random_tucker(rng, (4, 5), (2, 2))
    odd = Tucker(x.core * 1e200, [x.factors[0] * 1e-200, x.factors[1]])
    assert_agrees(odd.astype("f4"), dense(x).astype("f4"))
    assert_agrees(odd * np.full((4, 1), 1e-200) * 1e200, dense(x))
    assert_agrees((odd * odd).sum(0), (dense(x) ** 2).sum(0))
    assert_agrees((odd * odd).entries([[1, 2]]), [dense(x)[1, 2] ** 2])
    with pytest.raises(ValueError, match="beyond the range of float32"):
        (1e60 * x).astype("f4")


def test_object_arrays_of_tensors_are_left_alone(rng):
    x = random_tucker(rng, (4, 5), (2, 2))
    grid = np.array([x, x * x, x + x], dtype=object)
    assert grid.shape == (3,) and grid.dtype == object
    assert_agrees(concatenate(grid * 2, 1), 2 * np.hstack([dense(x), dense(x) ** 2, 2 * dense(x)]))


ROW = Tucker.outer([[1, 1, 1, 1], [1, 0, 1, 1, 1], np.ones(6)])


@pytest.mark.parametrize(
    ("operation", "kind", "message"),
    [
        (lambda x: x * x.transpose(), ValueError, r"equal shapes, not \(4, 5, 6\) and \(6, 5, 4\)"),
        (lambda x: x * np.ones((5, 6)), ValueError, "varies along modes 1 and 2"),
        (lambda x: np.ones((4, 5, 6)) + x, ValueError, "varies along modes 0 and 1"),
        (lambda x: x * np.ones(4), ValueError, r"meets mode 2.*a\[:, None\]"),
        (lambda x: x * np.ones((1, 1, 1, 6)), ValueError, "more axes"),
        (lambda x: x * np.full(6, np.nan), ValueError, "NaN"),
        (lambda x: x * scipy.sparse.eye(6), TypeError, "operand|to_dense"),
        (lambda x: x + np.inf, ValueError, "cannot add inf"),
        (lambda x: x / x, ValueError, "must have rank 1"),
        (lambda x: x / ROW, ZeroDivisionError, "index 1 of mode 1"),
        (lambda x: x / np.arange(6), ZeroDivisionError, "index 0 of mode 2"),
        (lambda x: x**0.5, ValueError, "whole number"),
        (lambda x: x**-1, ValueError, "whole number"),
        (lambda x: x.sum(3), np.exceptions.AxisError, "axis 3 is out of bounds"),
        (lambda x: x.mean((0, -3)), ValueError, "repeated"),
        (lambda x: x.sum(0.0), TypeError, "must be an integer"),
        (lambda x: x.ttv([np.ones(4)]), ValueError, "1 vectors for 3 modes"),
        (lambda x: x.ttv(np.ones(4), 1), ValueError, "mode 1 has size 5"),
        (lambda x: x.transpose((1, 0)), ValueError, "all 3 modes"),
        (lambda x: x.astype(int), TypeError, "float32"),
        (lambda x: x.take([5], 1), IndexError, "index 5 is out of bounds for mode 1"),
        (lambda x: x.take([], 1), ValueError, "one or more"),
        (lambda x: x.take([True], 1), TypeError, "mask"),
        (lambda x: x.entries([0, 0, 0]), ValueError, r"needs \(m, 3\)"),
        (lambda x: x.entries([[0, 0, -7]]), IndexError, "mode 2"),
        (lambda x: x.entries([[0, 0, 0.5]]), TypeError, "integers"),
        (lambda x: x[0, 5], IndexError, "mode 1"),
        (lambda x: concatenate([x, x.take([0], 1)]), ValueError, "tensor 1 has shape"),
        (lambda x: concatenate([x, np.ones(3)]), TypeError, r"tensors\[1\]"),
        (lambda x: concatenate(x), TypeError, "must be a list"),
        (lambda x: concatenate([]), ValueError, "empty"),
        (lambda x: Tucker.outer([1, 2]), ValueError, "mode 0"),
    ],
)
def test_bad_input_names_the_cause(rng, operation, kind, message):
    x = random_tucker(rng, (4, 5, 6), (2, 2, 2))
    for own in x, x + x, x * x:
        with pytest.raises(kind, match=message):
            operation(own)


def test_an_operator_without_a_matmat_gets_vectors_also_inside_another():
    x = Tucker(np.eye(2), [np.eye(4, 2) + 1, np.eye(3, 2)])
    op = LinearOperator((4, 4), np.fft.fft, dtype=complex)  # It would leave (n, 1) arrays alone.
    np.testing.assert_allclose(x.ttm(op, 0).to_dense(), np.fft.fft(x.to_dense(), axis=0))
    np.testing.assert_allclose(x.ttm(2 * op, 0).to_dense(), np.fft.fft(2 * x.to_dense(), axis=0))
