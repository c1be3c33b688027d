"""NumPy's functions and indices give a tensor's array's answer, or an error that shows the way."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.ndimage
import scipy.signal
from formulas import assert_agrees, example, kinds, shapes
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import overrides
from reference import dense, random_tucker

from tuckerlab import Tucker, TuckerSum
from tuckerlab.tensors.numpy_functions import FUNCTIONS

X = random_tucker(np.random.default_rng(0), (3, 4, 5), (2, 3, 2))
A = dense(X)
CALLS = [
    np.sum,
    np.mean,
    np.transpose,
    np.real,
    np.imag,
    np.flip,
    np.negative,
    np.conj,
    np.square,
    lambda x: np.power(x, 2),
    lambda x: np.sum(x, axis=-1),
    lambda x: np.mean(a=x, axis=(0,)),
    lambda x: np.moveaxis(x, 0, -1),
    lambda x: np.rollaxis(x, -1),
    lambda x: np.swapaxes(x, 0, -1),
    lambda x: np.take(x, [0, -1], axis=-1),
    lambda x: np.take(x, 0, 0),
    lambda x: np.concatenate([x, 2 * x], axis=-1),
    lambda x: np.subtract(np.ones(x.shape[-1], x.dtype), x),
    lambda x: np.multiply(x, x),
    np.fft.fftn,
    lambda x: np.fft.ifftn(x, axes=[-1], norm="ortho"),
    lambda x: np.fft.fftn(x, s=[7] * x.ndim, axes=range(x.ndim)),
    lambda x: np.fft.ifftn(x, s=[2], axes=[0]),
    lambda x: np.fft.fftn(x, s=[-1], axes=[0]),
]


@given(shapes, kinds)
def test_functions_with_a_compressed_meaning_agree_with_the_array(shape, kind):
    x, a = example(shape, kind)
    for call in CALLS:
        assert_agrees(call(x), call(a), 10 * abs(a) * (1 + abs(a)))
    for call in np.shape, np.ndim, np.size, np.iscomplexobj, np.isrealobj, np.result_type:
        assert call(x) == call(a)
    assert np.linalg.norm(x) == pytest.approx(np.linalg.norm(a), rel=1e-3, abs=1e-4)
    assert np.vdot(x, 2j * x) == pytest.approx(np.vdot(a, 2j * a), rel=1e-3, abs=1e-4)


def test_every_other_function_of_numpy_points_to_the_dense_array():
    import numpy.fft
    import numpy.polynomial  # noqa: F401

    functions = overrides.get_overridable_numpy_array_functions() - {*FUNCTIONS}
    for function in functions:
        with pytest.raises(TypeError, match=r"to_dense\(\)"):
            X.__array_function__(function, (Tucker,), (X, X), {})
    assert len(functions) > 250
    for function in np.dot, np.kron, np.inner, np.outer, np.array_equal, np.allclose:
        with pytest.raises(TypeError, match=r"to_dense\(\)"):
            function(X, X)
    for function in np.argmax, np.max, np.count_nonzero, np.nansum, np.fft.fft2, np.where, np.ravel:
        with pytest.raises(TypeError, match=r"to_dense\(\)"):
            function(X)


def test_every_other_ufunc_does_so_too():
    known = {np.add, np.subtract, np.multiply, np.divide, np.negative, np.conjugate, np.square}
    for ufunc in overrides.get_overridable_numpy_ufuncs() - known:
        with pytest.raises(TypeError, match=r"to_dense\(\)"):
            ufunc(*[X] * ufunc.nin)


@pytest.mark.parametrize(
    "call",
    [
        lambda: np.sum(X, keepdims=True),
        lambda: np.mean(X, None, np.float32),
        lambda: np.linalg.norm(X, axis=0),
        lambda: np.linalg.norm(X.sum(0), 2),
        lambda: np.take(X, 3),
        lambda: np.take(X, [7], 0, mode="wrap"),
        lambda: np.concatenate([X, X], axis=None),
        lambda: np.concatenate([X, A]),
        lambda: np.stack([X, X]),
        lambda: np.append(X, X, axis=0),
        lambda: np.append(X, X),
        lambda: np.where(A[0, 0] > 0, X, X),
        lambda: np.where(True, X, X),
        lambda: np.array([X, X], dtype=object) * X,
        lambda: np.vdot(A, X),
        lambda: np.where(A > 0, X, 0),
        lambda: np.where(A[:, :1, :1] > 0, X, X),
        lambda: np.where(A[0, 0] > 0, X, 0),
        lambda: np.equal(A, X),
        lambda: np.add.reduce(X),
        lambda: np.add(A, X, out=A),
        lambda: np.eye(3) @ X,
    ],
)
def test_arguments_that_would_be_ignored_are_refused(call):
    with pytest.raises(TypeError, match=r"to_dense\(\)"):
        call()


@pytest.mark.parametrize("x", [X, X + X, X * X], ids=["tensor", "sum", "product"])
@pytest.mark.parametrize(
    "call",
    [
        np.asarray,
        lambda x: np.array([x, x]),
        lambda x: np.asarray(x, float),
        lambda x: np.sum([x, x]),
        lambda x: scipy.signal.fftconvolve(x, x),
        lambda x: scipy.ndimage.gaussian_filter(x, 2),
        scipy.linalg.norm,
        lambda x: Figure().subplots().plot(range(3), x.sum((1, 2))),
        lambda x: Figure().subplots().contourf(x.sum(2)),
        bool,
        lambda x: x == 0,
        lambda x: x != 0,
        lambda x: np.float64(0) == x,
        lambda x: x == A,
        lambda x: A != x,  # noqa: SIM300
    ],
)
def test_a_tensor_never_passes_for_one_number(x, call):
    with pytest.raises((TypeError, IndexError), match=r"to_dense\(\)"):
        call(x)


def test_containers_hold_tensors_by_identity():
    y, z = 2 * X, X * X
    grid = np.array([X, y], dtype=object)
    grid[1] = z
    assert list(np.roll(grid, 1)) == [z, X] and list(pd.Series([X, y])) == [X, y]
    assert {X: 1, y: 2, z: 3}[y] == 2 and X in [None, "X", y, X] and 1 * X != X
    assert_agrees(np.dot([2, 3], grid), 2 * A + 3 * A * A)
    assert_agrees(TuckerSum([X, (X.core, X.factors)]), 2 * A)


def test_the_arrays_of_a_tensor_are_read_only():
    for x in X, 2 * X, X.round(), pickle.loads(pickle.dumps(X)):
        for array in x.core, *x.factors:
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0
    x = Tucker(X.core, X.factors)
    assert_agrees((x + x).round(0), 2 * A)


def test_arrays_of_other_kinds_scale_a_mode_from_either_side():
    v = np.arange(1.0, 6)
    for own in v, pd.Series(v), np.ma.array(v):
        assert_agrees(own * X, v * A)
        assert_agrees(X * own, A * v)
        assert_agrees(own - X, v - A)
    assert (np.float32(2) * X).ranks == X.ranks


@pytest.mark.parametrize(
    "key",
    [
        np.ix_([0, 1], [1, 2], [2, 3, 4]),
        np.ix_([2], [0, 0, -1]),
        np.ix_([True, False, True], [1], [0, 4]),
        np.ix_([], [1, 2], [0]),
        (slice(None), *np.ix_([1, 2], [0, 3])),
        (1, *np.ix_([1, 2], [0, 3])),
        (np.array([[0], [2]]), [1, 2, 3]),
        (..., np.array([[0, 1], [4, 2]])),
        (0, (1, 2)),
        ([0, 2], slice(None), 1),
        (slice(None), [0, 2], 1),
        ([1], [0, 2]),
        (slice(None), np.array([True, False, False, True])),
        (np.array(1), np.uint8(2)),
    ],
)
def test_indices_mean_what_they_do_in_numpy(key):
    for x, a in (X, A), ((X * X).ttm(np.eye(3), 0) + X * X, 2 * A * A):
        assert_agrees(x[key], a[key])


@pytest.mark.parametrize(
    "key",
    [
        np.nonzero(A > 0),
        np.diag_indices(3),
        ([0, 1], slice(None), [1, 2]),
        (0, slice(None), [0, 1]),
        (slice(None), 0, ..., [0, 1]),
        (A[:, 0, 0] < 9, A[0, :, 0] < 9),
    ],
)
def test_lists_that_numpy_would_pair_up_or_move_are_refused(key):
    with pytest.raises(IndexError, match=r"entries.*np\.ix_"):
        X[key]


@settings(max_examples=400)
@given(
    st.lists(
        st.sampled_from([(), (1,), (2,), (1, 2), (2, 1), (2, 2), (2, 1, 1), None]), max_size=4
    ),
    st.none() | st.integers(0, 4),
)
def test_any_index_is_numpys_or_refused(sizes, dots):
    rng = np.random.default_rng(0)
    x = random_tucker(rng, (3, 4, 5, 6), (2, 2, 2, 2))
    key = [slice(None) if own is None else rng.integers(3, size=own) for own in sizes]
    if dots is not None:
        key.insert(dots, ...)
    try:
        found = x[tuple(key)]
    except IndexError as error:
        assert "entries" in str(error) and any(sizes) and sum(own is not None for own in sizes) > 1
    else:
        assert_agrees(found, dense(x)[tuple(key)])


@pytest.mark.parametrize(
    "key",
    [A > 0, A[..., 0] > 0, np.ones((3, 2), bool), True, None, 0.5, X, np.indices((2, 2, 2))[:2]],
)
def test_other_indices_are_refused(key):
    with pytest.raises(IndexError):
        X[tuple(key) if np.ndim(key) == 4 else key]


def test_methods_are_named_after_a_public_class_and_can_be_pickled():
    for name, method in inspect.getmembers(Tucker, inspect.isfunction):
        assert method.__qualname__ == f"Tucker.{name}" or name.startswith("_")
        assert pickle.loads(pickle.dumps(method)) is method
