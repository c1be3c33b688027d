"""Random expressions of every kind, each with the dense array that it stands for."""

import contextlib
from unittest import mock

import numpy as np
from hypothesis import strategies as st
from reference import dense, draw, random_tucker

from tuckerlab.evaluation import contraction, flatten, values
from tuckerlab.kernels import kronecker
from tuckerlab.summation import products, small

FORMULAS = {
    "tensor": lambda x, y, z, ttm: x,
    "sum": lambda x, y, z, ttm: 2 * x - y,
    "complex weights": lambda x, y, z, ttm: 1j * x + y * z,
    "product": lambda x, y, z, ttm: x * y,
    "product of sums": lambda x, y, z, ttm: (x + y) * (y - 3 * z) + z,
    "three factors": lambda x, y, z, ttm: x * y * z - x**3,
    "operator on a product": lambda x, y, z, ttm: ttm(x * y),
    "product with that": lambda x, y, z, ttm: ttm(x * y + z) * x,
}
DTYPES = [np.float64, np.complex128, np.float32, np.complex64]

shapes = st.lists(st.integers(1, 5), min_size=1, max_size=4).map(tuple)
kinds = st.tuples(st.sampled_from(list(FORMULAS)), st.sampled_from(DTYPES), st.integers(0, 999))


@contextlib.contextmanager
def as_if_large():
    """Send small products the way of large ones: never formed, and in many pieces."""
    with contextlib.ExitStack() as stack:
        for module, name, value in [
            (contraction, "_FORMED", 0),
            (contraction, "_LARGEST_CORE", 4),
            (values, "SMALL_ENTRIES", 0),
            (small, "SMALL_ENTRIES", 0),
            (small, "_MOST_NARROW_ENTRIES", 0),
            (products, "_MOST_DENSE", 0),
            (products, "_ALWAYS_FORMED", 1),
            (products, "CHUNK", 16),
            (flatten, "_QUICK", flatten._Care(0, 256)),
            (flatten, "_CAREFUL", flatten._Care(0, 256)),
            (flatten, "_MOST_DENSE", 0),
            (kronecker, "CHUNK", 64),
            (kronecker, "_CACHED", 64),
        ]:
            stack.enter_context(mock.patch.object(module, name, value))
        yield


def example(shape, kind):
    """Return an expression, and its dense array in the type that NumPy would give it."""
    name, dtype, seed = kind
    rng = np.random.default_rng(seed)
    real = np.finfo(dtype).dtype
    operands = [
        random_tucker(rng, shape, tuple(rng.integers(1, 4, len(shape))), own)
        for own in (dtype, real, dtype)
    ]
    matrix = draw(rng, (shape[0], shape[0]), real)
    ours = FORMULAS[name](*operands, lambda x: x.ttm(matrix, 0))
    theirs = FORMULAS[name](*map(dense, operands), lambda a: np.tensordot(matrix, a, 1))
    result_type = np.result_type(dtype, "c8" if name == "complex weights" else "f4")
    return ours, theirs.astype(result_type)


def assert_agrees(ours, expected, scale=None):
    """Check the shape, the type and the entries of a tensor, an array or a number."""
    got = ours.to_dense() if hasattr(ours, "to_dense") else ours
    expected = np.asarray(expected)
    assert ours.shape == expected.shape and ours.dtype == expected.dtype
    size = max(1, np.abs(expected if scale is None else scale).sum())
    np.testing.assert_allclose(got, expected, 0, 300 * np.finfo(got.dtype).eps * size, strict=True)
