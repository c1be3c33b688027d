"""`Tucker.from_function` and `elementwise`, against dense arrays and exact values."""

import math
import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from function_cases import FAMILIES
from functions import is_found, trial_row
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense, random_tucker

from tuckerlab import TooLargeError, Tucker, cross, elementwise

pytestmark = pytest.mark.filterwarnings("error")

T = np.linspace(-1, 1, 128)  # Its cube is too large to be read in full at once.
CUBE, INDICES, HUGE = [T] * 3, [np.arange(128)] * 3, [np.linspace(-1, 1, 4096)] * 3


def runge(*x):
    return 1 / (1 + 25 * sum(t * t for t in x))


def noise(x, y, z):
    return np.sin(1e5 * (x + 2) * (y + 3) * (z + 4))


def true_error(z, f, grids):
    exact = np.broadcast_to(f(*np.ix_(*grids)), z.shape)
    return np.linalg.norm(dense(z) - exact) / np.linalg.norm(exact)


def counting(f):
    """Return the function, and a list that gets the size of each call."""
    sizes = []

    def counted(*x):
        sizes.append(np.broadcast(*x).size)
        return f(*x)

    return counted, sizes


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_hard_functions_keep_the_tolerance_at_low_ranks(family):
    for trial in range(11):  # every order, and every tolerance
        row = trial_row(family, trial)
        assert row["ratio"] <= 1 and row["excess_rank"] <= 1 and not row["warned"], row
        assert row["ratio"] < 0.1 or 0.5 < row["estimate"] < 2, row


@settings(max_examples=15)
@given(st.integers(1, 6), st.integers(1, 3), st.sampled_from([float, complex]), st.integers(0, 99))
def test_an_array_of_low_rank_is_recovered_with_its_ranks(order, rank, dtype, seed):
    shape = [round(1e6 ** (1 / order)) + k for k in range(order)]
    ranks = (rank if order > 1 else 1,) * order
    table = dense(random_tucker(np.random.default_rng(seed), shape, ranks, dtype))
    z = Tucker.from_function(lambda *at: table[at], map(np.arange, shape), 1e-10, rng=seed)
    assert z.ranks == ranks and z.dtype == dtype
    assert np.linalg.norm(dense(z) - table) <= 1e-10 * np.linalg.norm(table)


def test_a_huge_grid_costs_a_few_evaluations_per_stored_number(rng):
    f, sizes = counting(runge)
    z = Tucker.from_function(f, HUGE, 1e-8, rng=0)
    assert sum(sizes) <= 6 * z.nbytes / 8 and z.info.method == "cross"
    points = rng.integers(4096, size=(20_000, 3))
    exact = runge(*HUGE[0][points.T])
    error = np.linalg.norm(z.entries(points) - exact) / np.linalg.norm(exact)
    assert error <= 1e-8 and z.info.error == pytest.approx(error, rel=0.3)
    for factor in z.factors:
        np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-13)


def test_a_small_grid_is_read_once():
    f, sizes = counting(runge)
    z = Tucker.from_function(f, [T[:20], T[:1], T[:30]])
    assert sizes == [600] and true_error(z, runge, [T[:20], T[:1], T[:30]]) <= 1e-6


def test_high_orders_and_unused_variables():
    z = Tucker.from_function(lambda *x: np.sin(x[3] + x[20]), [T] * 24, 1e-10, rng=0)
    assert math.prod(z.ranks) == 4 and z[(5,) * 24] == pytest.approx(np.sin(2 * T[5]))
    assert Tucker.from_function(lambda *x: 3, HUGE, rng=0).mean() == pytest.approx(3)


@pytest.mark.parametrize(
    ("f", "grid", "dtype"),
    [
        (runge, T.astype("f4"), "f4"),
        (lambda *x: runge(*x).astype("f4"), T, "f4"),
        (lambda x, y, z: np.exp(1j * x * y * z), T.astype("f4"), "c8"),
        (lambda x, y, z: np.emath.sqrt(x + 0.99) * np.cos(y + z), T, "c16"),  # often real
        (lambda x, y, z: (x > 0.3) & (z < 0), T, "f8"),
        (lambda i, j, k: i * j - k, np.arange(128, dtype="u1"), "f8"),
    ],
)
def test_types(f, grid, dtype):
    z = Tucker.from_function(f, [grid] * 3, rng=0)
    assert z.dtype == dtype and true_error(z, f, [grid.astype(float)] * 3) <= 1e-6


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_units_do_not_matter(scale):
    z = Tucker.from_function(lambda *x: scale * runge(*x), CUBE, rng=0)
    assert true_error(z / scale, runge, CUBE) <= 1e-6


def test_tol_zero_stops_at_roundoff():
    z = Tucker.from_function(lambda x, y, z: np.sin(50 * (x + y + z)), HUGE, 0, rng=0)
    assert z.ranks == (2, 2, 2) and z.info.error < 1e-13


SPIKES = np.array([[7, 90, 31], [100, 2, 55], [40, 41, 127]])


def spiky(i, j, k):
    return 1.0 + sum((i == a) & (j == b) & (k == c) for a, b, c in SPIKES)


def test_lone_spikes_need_points_or_verify():
    assert true_error(Tucker.from_function(spiky, INDICES, rng=0), spiky, INDICES) > 1e-4
    for options in {"points": SPIKES}, {"points": SPIKES - 128}, {"verify": True}:
        z = Tucker.from_function(spiky, INDICES, rng=0, **options)
        assert true_error(z, spiky, INDICES) <= 1e-6 and z.ranks == (4, 4, 4)


def test_a_feature_that_covers_a_cell_of_the_lattice_is_always_found():
    assert all(is_found("compact", 3, 0.03, trial) for trial in range(10))


@pytest.mark.parametrize(("order", "n", "radius"), [(3, 140, 0.17), (4, 40, 0.39)])
def test_the_rim_of_a_ball_on_a_background_is_found(order, n, radius):
    def f(x, *others):
        return 1.0 + ((x - 0.3) ** 2 + sum(t * t for t in others) < radius**2)

    grids = [np.linspace(-1, 1, n)] * order
    for seed in range(4):
        assert true_error(Tucker.from_function(f, grids, rng=seed), f, grids) <= 1e-6


def test_verify_gives_the_true_error_in_bounded_memory():
    grids = [np.linspace(-1, 1, 256)] * 3
    tracemalloc.start()
    z = Tucker.from_function(runge, grids, 1e-4, verify=True, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert z.info.error == pytest.approx(true_error(z, runge, grids)) and peak < 2 * 256**3
    f, sizes = counting(runge)
    with pytest.raises(TooLargeError, match=r"verify=True would compare 6\.9e\+10"):
        Tucker.from_function(f, HUGE, verify=True)
    assert not sizes


def test_zeros_warn_unless_they_are_verified():
    with pytest.warns(UserWarning, match="zero at every point.*points") as caught:
        z = Tucker.from_function(lambda *at: spiky(*at) - 1, INDICES, rng=0)
    assert z.norm() == 0 and caught[0].filename == __file__
    assert Tucker.from_function(lambda *x: 0, CUBE, verify=True).norm() == 0


@pytest.mark.parametrize("verify", [False, True])
def test_max_rank_cuts_near_the_best_and_says_so(verify):
    with pytest.warns(UserWarning, match="did not reach tol=1e-09.*max_rank"):
        z = Tucker.from_function(runge, CUBE, 1e-9, max_rank=(3, 4, 5), verify=verify, rng=0)
    best = Tucker.from_dense(runge(*np.ix_(*CUBE)), max_rank=(3, 4, 5)).info.error
    assert z.ranks == (3, 4, 5) and true_error(z, runge, CUBE) <= 1.1 * best
    assert z.info.error == pytest.approx(best, rel=0.1)


def test_what_does_not_compress_is_refused_or_cut(monkeypatch):
    monkeypatch.setattr(cross, "_BLOCK_PATIENCE", 2**22)
    monkeypatch.setattr(cross, "_BASIS_PATIENCE", 2**28)
    with pytest.raises(TooLargeError, match=r"basis of mode 0.*does not compress"):
        Tucker.from_function(lambda x, y: noise(x, y, 0), HUGE[:2], rng=0)
    with pytest.raises(TooLargeError, match=r"does not compress.*max_rank"):
        Tucker.from_function(noise, HUGE, rng=0)
    f, sizes = counting(noise)
    z = Tucker.from_function(f, HUGE, 0, max_rank=5, rng=0)
    assert z.ranks == (5, 5, 5) and z.info.error > 0.9 and sum(sizes) < 1e-4 * 4096**3


def test_a_tolerance_below_the_roundoff_of_f_warns():
    with pytest.warns(UserWarning, match="did not reach.*raise tol"):
        Tucker.from_function(lambda x, y, z: np.sin(50 * (x + y + z)), HUGE, 1e-15, rng=0)


def test_runs_repeat_and_leave_their_inputs_alone():
    def in_place(x, y, z):
        x *= 2
        return runge(x, y, z)

    grid, state = T.copy(), pickle.dumps(np.random.get_state())  # noqa: NPY002
    first, second = (Tucker.from_function(in_place, [grid] * 3, rng=1) for _ in range(2))
    np.testing.assert_array_equal(first.core, second.core)
    np.testing.assert_array_equal(grid, T)
    assert state == pickle.dumps(np.random.get_state())  # noqa: NPY002


@pytest.mark.parametrize("grids", [CUBE, [T[:5]] * 3])
@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x, y, z: np.where(y == -1, np.nan, x), r"f\(-1.0, -1.0, -1.0\) is nan, at index"),
        (lambda x, y, z: np.where(z > -1, np.inf, x), r"is inf, at index \(0, 0, \d+\).*centres"),
        (lambda x, y, z: 1e305, "rescale"),
        (lambda x, y, z: (x + y + z).ravel(), "returned shape.*one number per point"),
        (lambda x, y, z: np.stack([x, x]), "returned shape"),
        (lambda x, y, z: None, "result of f has dtype object"),
        (lambda x, y, z: math.exp(x), r"only scalars.*np\.vectorize"),
        (lambda x, y, z: x if y > 0 else z, r"only scalars.*np\.where"),
        (lambda x, y, z: np.linalg.norm([x, y, z]), r"only scalars.*np\.vectorize"),
    ],
)
def test_a_bad_function_gets_the_way_out(f, message, grids):
    with pytest.raises((TypeError, ValueError), match=message):
        Tucker.from_function(f, grids, rng=0)


def test_the_way_out_for_scalars_works():
    z = Tucker.from_function(np.vectorize(lambda x, y: math.cos(x - y)), HUGE[:2], rng=0)
    assert z.ranks == (2, 2) and z[0, -1] == pytest.approx(math.cos(2))


@pytest.mark.parametrize("kind", [ValueError, TypeError, KeyError, KeyboardInterrupt])
def test_errors_of_f_pass_through(kind):
    error = kind("mine")

    def f(*x):
        raise error

    with pytest.raises(kind) as caught:
        Tucker.from_function(f, CUBE)
    assert caught.value is error


@pytest.mark.parametrize(
    ("grids", "options", "message"),
    [
        (T, {}, r"such as \[x, y, z\]"),
        (np.meshgrid(T, T), {}, "no meshgrid"),
        ([], {}, "empty"),
        ([T, T * np.nan], {}, "mode 1 contains NaN"),
        (CUBE, {"tol": 2}, "below 1"),
        ([T.astype("f4")], {"tol": 1e-9}, "beyond the precision"),
        (CUBE, {"max_rank": (1, 2)}, "one per mode"),
        (CUBE, {"points": [[0.5, 0.5, 0.5]]}, "integers"),
        (CUBE, {"points": [1, 2, 3]}, r"\(m, 3\)"),
        (CUBE, {"points": [[1, 2, 128]]}, "out of bounds"),
        (CUBE, {"rng": "x"}, "rng"),
    ],
)
def test_bad_arguments(grids, options, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        Tucker.from_function(runge, grids, **options)


@pytest.fixture(scope="module")
def operands():
    x = Tucker.from_function(lambda x, y, z: 1 / (4 + x + y + z), CUBE, 1e-12, rng=0)
    return x, Tucker.outer([np.cos(T), np.exp(T), 1 + T / 2]), np.eye(128)[::-1]


@pytest.mark.parametrize(
    "make",
    [
        lambda x, y, flip: x,
        lambda x, y, flip: 2 * x - 1j * y,
        lambda x, y, flip: x * (x + y) ** 2 + 1,
        lambda x, y, flip: (x * x).ttm(flip, 1),  # an unformed product with a mixed factor
    ],
)
def test_functions_of_expressions(operands, make):
    a, b = make(*operands), operands[1]
    z = elementwise(lambda a, b: np.sqrt(a) / (1 + b), a, b, tol=1e-8, rng=0)
    exact = np.sqrt(a.to_dense()) / (1 + dense(b))
    assert np.linalg.norm(dense(z) - exact) <= 1e-8 * np.linalg.norm(exact)


def test_functions_of_huge_single_and_foreign_tensors(operands):
    s = sum(Tucker.outer([t if k == j else t**0 for k, t in enumerate(HUGE)]) for j in range(3))
    z = elementwise(np.exp, s, tol=1e-12, rng=0)
    assert z.ranks == (1, 1, 1) and z[7, 8, 9] == pytest.approx(np.exp(HUGE[0][7:10].sum()))
    single = operands[0].astype("f4")
    z = elementwise(lambda a: np.exp(30 * a), (single.core, single.factors), rng=0)
    exact = np.exp(30 * dense(single))
    assert z.dtype == "f4" and np.linalg.norm(dense(z) - exact) <= 1e-6 * np.linalg.norm(exact)


def test_bad_operands(operands):
    x = operands[0]
    for tensors, message in [
        ((), "one or more tensors"),
        ((x, 0), "constant into f"),
        ((x, x, x), "takes 2 arguments, but would get 3"),  # NumPy would write into the third.
        ((x, x.take([0], 0)), "equal shapes"),
        ((x, np.ones((3, 3))), "from_dense"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            elementwise(np.maximum, *tensors)
    with pytest.raises(TypeError, match="must be a function"):
        elementwise(x, np.exp)
    with warnings.catch_warnings(), pytest.raises(ValueError, match=r"f\(-.*is nan.*np\.maximum"):
        warnings.simplefilter("ignore")
        elementwise(np.sqrt, -x)
