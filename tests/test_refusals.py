"""Input for which no answer could be right is refused, and its sound neighbours are not."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from reference import dense, error, random_tucker
from scipy.sparse.linalg import cg, gmres, minres, splu

from tuckerlab import KroneckerOperator, TooLargeError, Tucker, TuckerSum, concatenate, round_sum

V = np.linspace(-6, 6, 24)
BELL, HALO = (Tucker.outer([np.exp(-V * V / width)] * 3) for width in (2, 8))
BLURRED = BELL + 1e-7 * HALO


@pytest.mark.parametrize(
    "make",
    [
        BLURRED.round,
        lambda: BLURRED.round(method="krp", max_rank=1, rng=0),
        lambda: Tucker.from_dense(BLURRED.to_dense(), 1e-6),
        lambda: 2 * BLURRED.round(),
        lambda: BLURRED.round().transpose().astype(complex) * (7 + V),
        lambda: BLURRED.round().sum(0),
        lambda: BLURRED.round().sum((0, 1)) * 1,
        lambda: BLURRED.round() * HALO,
        lambda: BLURRED.round() ** 2,
        lambda: TuckerSum([BLURRED.round()]),
        lambda: (BLURRED.round() * HALO).transpose().take([0, 12], 0),
        lambda: KroneckerOperator([[2 * np.eye(24), None, None]]) @ BLURRED.round(),
        lambda: concatenate([BLURRED.round()]),
        lambda: pickle.loads(pickle.dumps(BLURRED.round())),
        lambda: pickle.loads(pickle.dumps(2 * BLURRED.round())),
        lambda: BLURRED.round().take([0, 1], 0).take([0, 1], 1).take([0, 1], 2),
    ],
)
def test_a_divisor_whose_small_entries_are_below_its_error(make):
    y = make()
    for divide in (lambda: 1 / y), (lambda: y**0 / y):
        with pytest.raises(ValueError, match=r"may be noise.*Tucker\.outer"):
            divide()


def test_a_rounded_divisor_that_stays_above_its_error():
    f = (BELL + 0.1 * HALO + 0.01).round(1e-8)
    centre = BLURRED.round().take([11, 12], 0).take([11, 12], 1).take([11, 12], 2)
    for y in (HALO + HALO).round(), f.sum((1, 2)), centre:
        np.testing.assert_allclose((1 / y).to_dense(), 1 / y.to_dense(), rtol=1e-12)
    np.testing.assert_allclose((BELL / BELL).to_dense(), 1)


N = 200
T = np.linspace(0, 1, N)
SLOPE = np.gradient(np.eye(N), T, axis=0)
LAPLACIAN = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(N, N), format="csc") * N**2
WAVES = Tucker.outer([np.sin(np.pi * T), 1 + 9 * T]) + Tucker.outer([np.sin(7 * np.pi * T), T])


def minmod(u):
    ahead, behind = np.roll(u, -1, 0) - u, u - np.roll(u, 1, 0)
    return np.where(ahead * behind > 0, np.where(abs(ahead) < abs(behind), ahead, behind), 0)


@pytest.mark.parametrize("x", [WAVES, WAVES.round(1e-12), WAVES * WAVES])
@pytest.mark.parametrize(
    ("scale", "f"),
    [
        (1, lambda u: np.clip(u, -5, 5)),
        (1e20, lambda u: np.minimum(u, 1e20)),
        (1e-9, lambda u: np.where(abs(u) < 1e-9, 0, u)),
        (1, lambda u: u.round(8)),
        (1, lambda u: u - 1e-5 * u * (SLOPE @ u)),
        (1, lambda u: u - 1e-7 * abs(SLOPE @ u)),
        (1, lambda u: u - 1e-5 * minmod(u)),
        (1, lambda u: LAPLACIAN @ u + 1e-3 * u**3),
        (1, lambda u: LAPLACIAN @ u + N * minmod(u)),
    ],
)
def test_a_function_that_is_not_linear_on_the_fibres(x, scale, f):
    with pytest.raises(ValueError, match="not linear"):
        (scale * x).ttm(f, 0)


def by_columns(solver):
    matrix = sp.eye_array(N) + 1e-4 * LAPLACIAN
    return lambda u: np.transpose([solver(matrix, column, rtol=1e-10)[0] for column in u.T])


@pytest.mark.parametrize("scale", [0, 1e-30, 1, 1e30])
@pytest.mark.parametrize(
    "f",
    [
        lambda u: u,
        lambda u: 0 * u,
        lambda u: np.fft.ifft(np.fft.fft(u, axis=0), axis=0),
        lambda u: u - 1e-12 * (SLOPE @ u),
        lambda u: LAPLACIAN @ (LAPLACIAN @ u),
        splu(LAPLACIAN @ LAPLACIAN).solve,
        by_columns(cg),
        by_columns(gmres),
    ],
)
def test_a_linear_function_passes_at_any_scale(f, scale):
    for x in WAVES, Tucker.outer([T**0, T]):
        expected = f(x.to_dense())
        found = (scale * x).ttm(f, 0).to_dense()
        assert np.linalg.norm(found - scale * expected) <= 1e-6 * scale * np.linalg.norm(expected)


@pytest.mark.parametrize("solver", [minres, partial(cg, atol=1e-10), partial(cg, x0=T)])
def test_a_tight_iterative_solver_need_not_scale_exactly(solver):
    expected = by_columns(cg)(WAVES.to_dense())
    assert error(WAVES.round(1e-12).ttm(by_columns(solver), 0), expected) < 1e-6


def test_a_function_that_is_linear_on_the_fibres_but_not_on_the_factors():
    x = Tucker([[1e-9]], [1e8 * T[:, None], T[:, None]])
    assert error(x.ttm(lambda u: np.clip(u, -100, 100), 0), dense(x)) < 1e-15


def test_the_way_back_from_a_real_transform():
    spectrum = WAVES.ttm(lambda u: np.fft.rfft(u, axis=0), 0)
    with pytest.raises(ValueError, match=r"irfft.*fft and ifft.*\.real"):
        spectrum.ttm(lambda u: np.fft.irfft(u, axis=0), 0)
    back = np.fft.ifftn(np.fft.fftn(WAVES, axes=[0]), axes=[0]).real
    np.testing.assert_allclose(back.to_dense(), WAVES.to_dense(), atol=1e-13)


def test_lu_factors_stand_for_the_inverse():
    x = (1j * WAVES).round(1e-12)
    assert error(x.ttm(LAPLACIAN).ttm(splu(LAPLACIAN)), dense(x)) < 1e-9


class Variable:
    """It hands over a masked array, as a variable of a netCDF file does."""

    def __init__(self, shape, is_masked=True):
        self.shape, self.values = shape, np.ma.array(np.ones(shape), mask=False)
        self.values.mask.flat[1] = is_masked

    def __array__(self, dtype=None, copy=None):
        return self.values


@pytest.mark.parametrize(
    "call",
    [
        lambda make: Tucker.from_dense(make((3, 4))),
        lambda make: Tucker.from_dense([make((3, 4)), np.ones((3, 4))]),
        lambda make: Tucker.from_dense([[np.ones(4), make((4,))]]),
        lambda make: Tucker.outer([make((3,))]),
        lambda make: Tucker([1, 1], [make((3, 2))]),
        lambda make: Tucker.from_function(np.cos, [make((5,))]),
        lambda make: Tucker.from_function(lambda x: make(x.shape), [V]),
        lambda make: BELL * make((24,)),
        lambda make: BELL + make((24,)),
        lambda make: BELL.ttv([make((24,))], 0),
        lambda make: BELL.ttm(make((2, 24)), 0),
        lambda make: KroneckerOperator([[make((24, 24))]]),
        lambda make: round_sum([BELL, BELL], make((2,))),
    ],
)
def test_masked_entries_however_they_arrive(call):
    for make in Variable, lambda shape: Variable(shape).values:
        with pytest.raises(ValueError, match="masked entries"):
            call(make)
    assert call(lambda shape: Variable(shape, is_masked=False)) is not None


@pytest.mark.parametrize("method", ["auto", "adaptive", "direct"])
def test_a_sum_is_refused_before_its_bases_reach_their_full_ranks(rng, method):
    terms = [random_tucker(rng, (2000,) * 3, (10,) * 3) for _ in range(100)]
    with pytest.raises(TooLargeError, match="core") as caught:
        round_sum(terms, method=method, rng=0, max_bytes=5e7)
    assert 5e7 / 3 < caught.value.needed < 8 * 500**3  # The full core would be 1000³.
