"""Random programs, written with documented names only, agree with dense NumPy.

A program applies a few random operations to a random tensor, and then reads the result in every
way. A failure names its seed, and prints the operations.
"""

import pickle
import warnings
from typing import Any, NamedTuple

import numpy as np
import pytest
import scipy.sparse
from reference import assert_orthonormal, dense, draw, random_tucker, unfolding
from scipy.sparse.linalg import LinearOperator, splu

from tuckerlab import (
    KroneckerOperator,
    RoundoffWarning,
    Tucker,
    TuckerSum,
    concatenate,
    elementwise,
    load,
    relative_error,
    round_sum,
    round_sums,
    save,
)

DTYPES = [np.float64, np.complex128, np.float32, np.complex64]
METHODS = ["auto", "adaptive", "direct", "lazy", "eager", "kron", "krp"]
LARGEST_SIZE = {1: 40, 2: 14, 3: 8, 4: 5, 5: 4}  # of a mode, by order


class Value(NamedTuple):
    """A tensor, its array in double precision, and what NumPy's rules say of the array."""

    x: Any
    a: np.ndarray
    dtype: np.dtype
    size: float  # of an entry, if nothing had cancelled
    eps: float  # of the least precise type on the way

    def then(self, x, a, gain=1.0, *dtypes):
        dtype = np.result_type(self.dtype, *dtypes)
        return Value(x, a, dtype, self.size * gain, self.eps)

    def join(self, other, x, a, size):
        return Value(x, a, np.result_type(self.dtype, other.dtype), size, max(self.eps, other.eps))

    def check(self, found, expected, gain=1.0):
        assert np.shape(found) == np.shape(expected)
        assert np.abs(found - expected).max(initial=0) <= 100 * self.eps * self.size * gain


def leaf(rng, shape, dtype, most=3):
    x = random_tucker(rng, shape, tuple(rng.integers(1, most + 1, len(shape))), dtype)
    size = dense(Tucker(abs(x.core), [abs(u) for u in x.factors])).max()
    return Value(x, dense(x), x.dtype, size, np.finfo(dtype).eps)


def partner(rng, v):
    """Return the value itself, a new tensor, or a small expression."""
    if rng.random() < 0.2:
        return v
    dtype = v.dtype if rng.random() < 0.7 else DTYPES[rng.integers(4)]
    w = leaf(rng, v.a.shape, dtype, rng.integers(1, 4))
    return [add, multiply][rng.integers(2)](rng, w) if rng.random() < 0.3 else w


def number(rng):
    return [-1, 0.5, 3, np.float64(2), 1.5 - 2j][rng.integers(5)]


def weak(value):
    """Return the type that a number counts for: it never raises the precision."""
    return "c8" if isinstance(value, complex) else "f4"


def some_modes(rng, v, most):
    return rng.permutation(v.a.ndim)[: rng.integers(1, most + 1)].tolist()


def along(matrix, a, mode):
    return np.moveaxis(np.tensordot(matrix, a, (1, mode)), 0, mode)


def add(rng, v):
    w, sign = partner(rng, v), rng.choice([1, -1])
    x = v.x + w.x if sign > 0 else v.x - w.x
    return v.join(w, x, v.a + sign * w.a, v.size + w.size)


def weigh(rng, v):
    w, p, q = partner(rng, v), number(rng), number(rng)
    both = v.join(w, TuckerSum([v.x, w.x], [p, q]), p * v.a + q * w.a, v.size + w.size)
    return both.then(both.x, both.a, 3, weak(p), weak(q))


def multiply(rng, v):
    w = partner(rng, v)
    return v.join(w, v.x * w.x, v.a * w.a, v.size * w.size)


def divide(rng, v):
    y = Tucker.outer([rng.uniform(1, 2, n).astype(v.dtype) for n in v.a.shape])
    return v.then(v.x / y, v.a / dense(y))


def power(rng, v):
    n = int(rng.integers(4))
    return v._replace(x=v.x**n, a=v.a**n, size=max(n, 1) * v.size**n)


def with_number(rng, v):
    c = number(rng)
    formula = [lambda x: c * x, lambda x: x / c, lambda x: c - x, lambda x: -x + c][rng.integers(4)]
    return v.then(formula(v.x), formula(v.a), 3 + 3 / v.size, weak(c))


def with_array(rng, v):
    mode = rng.integers(v.a.ndim)
    u = rng.uniform(1, 2, v.a.shape[mode]).astype(DTYPES[rng.integers(4)])
    u = u.reshape(-1, *[1] * (v.a.ndim - mode - 1))
    formula = [lambda x: u * x, lambda x: x / u, lambda x: u - x][rng.integers(3)]
    changed = v.then(formula(v.x), formula(v.a), 2 + 2 / v.size, u.dtype)
    return changed._replace(eps=max(v.eps, np.finfo(u.dtype).eps))


def transpose(rng, v):
    axes = rng.permutation(v.a.ndim)
    return v.then(v.x.transpose(axes), v.a.transpose(axes))


def part(rng, v):
    function = [np.conj, np.real, np.imag][rng.integers(3)]
    dtype = function(np.zeros(1, v.dtype)).dtype
    return v._replace(x=function(v.x), a=function(v.a), dtype=dtype)


def astype(rng, v):
    dtype = np.result_type(DTYPES[rng.integers(4)], "c8" if v.dtype.kind == "c" else "f4")
    if not 1e-15 < v.size < 1e15:
        return v
    return v._replace(x=v.x.astype(dtype), dtype=dtype, eps=max(v.eps, np.finfo(dtype).eps))


def take(rng, v):
    mode = int(rng.integers(v.a.ndim))
    count = () if v.a.ndim > 1 and rng.random() < 0.3 else rng.integers(1, 6)
    indices = rng.integers(-v.a.shape[mode], v.a.shape[mode], count)
    return v.then(v.x.take(indices, mode), v.a.take(indices, mode))


def join(rng, v):
    w, mode = partner(rng, v), int(rng.integers(v.a.ndim))
    x, a = concatenate([v.x, w.x], mode), np.concatenate([v.a, w.a], mode)
    return v.join(w, x, a, max(v.size, w.size))


def reduce(rng, v):
    if v.a.ndim == 1:
        return v
    modes = tuple(some_modes(rng, v, v.a.ndim - 1))
    if rng.random() < 0.5:
        function = [np.sum, np.mean][rng.integers(2)]
        return v.then(function(v.x, modes), function(v.a, modes), v.a.size)
    vectors, a = [draw(rng, v.a.shape[mode], v.dtype) for mode in modes], v.a
    for mode, vector in zip(modes, vectors):
        a = along(vector[None], a, mode)
    gain = np.prod([abs(vector).sum() for vector in vectors])
    return v.then(v.x.ttv(vectors, modes), a.squeeze(modes), gain)


def ttm(rng, v):
    (mode,) = some_modes(rng, v, 1)
    n = v.a.shape[mode]
    m = draw(rng, (n, n), v.dtype) / n + 4 * np.eye(n, dtype=v.dtype)
    given, matrix = [
        (m, m),
        (scipy.sparse.csr_array(m), m),
        (LinearOperator(m.shape, m.dot, dtype=m.dtype), m),
        (lambda columns: m[1:] @ columns, m[1:]) if n > 1 else (m, m),
        (splu(scipy.sparse.csc_array(m)), np.linalg.inv(m.astype(np.result_type(m, float)))),
    ][rng.integers(5)]
    return v.then(v.x.ttm(given, mode), along(matrix, v.a, mode), 8)


def operator(rng, v):
    first, last = (draw(rng, (n, n), v.dtype) / n for n in (v.a.shape[0], v.a.shape[-1]))
    blank = [None] * (v.a.ndim - 1)
    op = KroneckerOperator([[first, *blank], [*blank, last]])
    return v.then(op @ v.x, along(first, v.a, 0) + v.a @ last.T, 6)


def fourier(rng, v):
    modes = some_modes(rng, v, v.a.ndim)
    x, a = (np.fft.fftn(own, axes=modes) for own in (v.x, v.a))
    return v.then(x, a, v.a.size, "c8")


def repickle(rng, v):
    return v.then(pickle.loads(pickle.dumps(v.x)), v.a)


OPERATIONS = [add, add, weigh, multiply, multiply, divide, power, with_number, with_array]
OPERATIONS += [transpose, part, astype, take, join, reduce, ttm, operator, fourier, repickle]


def program(seed):
    """Return the generator and the value after a few operations, each of which is checked."""
    rng = np.random.default_rng(seed)
    order, dtype = 1 + seed % 5, DTYPES[seed // 5 % 4]
    shape = tuple(rng.integers(1, LARGEST_SIZE[order] + 1, order).tolist())
    v = leaf(rng, shape, dtype, 3 if seed % 3 else 12 // order + 1)
    for at in rng.integers(len(OPERATIONS), size=rng.integers(1, 6)):
        print(OPERATIONS[at].__name__, "of", v.x)
        changed = OPERATIONS[at](rng, v)
        if changed.size > 1e12:  # Single precision must hold its square.
            break
        v = changed
        assert (v.x.shape, v.x.ndim, v.x.dtype) == (v.a.shape, v.a.ndim, v.dtype)
        assert v.x.to_dense().dtype == v.dtype
        v.check(v.x.to_dense(), v.a)
    return rng, v


@pytest.mark.parametrize("seed", range(120))
@pytest.mark.usefixtures("both_engines")
def test_every_value(seed, tmp_path):
    rng, v = program(seed)
    x, a, w = v.x, v.a, partner(rng, v)
    points = rng.integers(a.shape, size=(5, a.ndim))
    v.check(x.entries(points), a[tuple(points.T)])
    v.check(x[..., ::-2], a[..., ::-2])
    v.check(x.sum(), a.sum(), a.size)
    v.check(x.mean(), a.mean())
    assert x.sum().dtype == x.mean().dtype == v.dtype
    v.check(x.norm(), np.linalg.norm(a), a.size)
    v.join(w, x, a, v.size * w.size).check(x.inner(w.x), np.vdot(a, w.a), a.size)
    for mode, found in enumerate(x.singular_values()):
        expected = np.linalg.svd(unfolding(a, mode), compute_uv=False)
        v.check(np.pad(found, (0, len(expected) - len(found))), expected, a.size)
    if np.prod(x.ranks, dtype=float) < 1e6:
        save(tmp_path / "x.npz", x)
        v.check(load(tmp_path / "x.npz").to_dense(), a)
    if v.dtype in DTYPES[:2]:
        v.check(elementwise(np.negative, x, tol=0, rng=0).to_dense(), -a, a.size)


def draw_options(rng, v):
    methods = METHODS if np.prod(v.x.ranks, dtype=float) < 1e5 else METHODS[:2]
    options = {"method": methods[rng.integers(len(methods))], "rng": int(rng.integers(99))}
    options["tol"] = [0.3, 1e-2, 1e-4, 1e-4 if v.eps > 1e-10 else 1e-10][rng.integers(4)]
    extras = {
        "atol": 0.1 * np.linalg.norm(v.a),
        "max_rank": rng.integers(2, 5, v.a.ndim).tolist(),
        "oversampling": int(rng.integers(9)),
        "max_bytes": 1e9,
        "conserve": [Tucker.outer([rng.uniform(1, 2, n) for n in v.a.shape])],
    }
    return options | {name: value for name, value in extras.items() if rng.random() < 0.25}


@pytest.mark.parametrize("seed", range(200, 400))
@pytest.mark.usefixtures("both_engines")
def test_every_way_to_round(seed):
    rng, v = program(seed)
    options, exact = draw_options(rng, v), v.x.astype(np.result_type(v.dtype, float)).to_dense()
    print(v.x, options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RoundoffWarning)
        results = [v.x.round(**options), round_sum([v.x], **options)]
        results += round_sums([[v.x], [v.x]], **options)
    norm, roundoff = np.linalg.norm(exact), 100 * 2.0**-52 * v.size * exact.size
    budget = max(options["tol"] * norm, options.get("atol", 0))
    assert not caught or budget < 100 * roundoff
    for z in results:
        assert (type(z), z.shape, z.dtype) == (Tucker, exact.shape, v.dtype)
        assert_orthonormal(z)
        error = np.linalg.norm(dense(z) - exact)
        assert np.all(np.less_equal(z.ranks, options.get("max_rank", np.inf)))
        if options["method"] in METHODS[:4] and "max_rank" not in options:
            assert error <= budget + roundoff
        if norm > roundoff:
            assert abs(relative_error(v.x, z) * norm - error) <= roundoff
        for c in options.get("conserve", ()):
            leak = abs(np.vdot(dense(c), dense(z) - exact))
            assert leak <= c.norm() * (roundoff + 20 * np.finfo(z.dtype).eps * (norm + error))
