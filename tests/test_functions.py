"""`Tucker.from_function` and `elementwise`, against dense arrays and exact values."""

import math
import pickle
import time
import tracemalloc
import warnings

import numpy as np
import pytest
from function_cases import FAMILIES
from functions import is_found, trial_row
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense, random_tucker
from scipy.stats import multivariate_normal

from tuckerlab import TooLargeError, Tucker, elementwise, relative_error
from tuckerlab.functions import cross

pytestmark = pytest.mark.filterwarnings("error")

T = np.linspace(-1, 1, 128)  # Its cube is too large to be read in full at once.
CUBE, INDICES, HUGE = [T] * 3, [np.arange(128)] * 3, [np.linspace(-1, 1, 4096)] * 3


def runge(*x):
    return 1 / (1 + 25 * sum(t * t for t in x))


def noise(x, y, z):
    return np.sin(1e5 * (x + 2) * (y + 3) * (z + 4))


def true_error(z, f, grids):
    exact = np.broadcast_to(f(*np.meshgrid(*grids, indexing="ij")), z.shape).astype(complex)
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


def test_a_small_grid_is_read_once_and_counts_as_verified():
    f, sizes = counting(runge)
    z = Tucker.from_function(f, [T[:20], T[:1], T[:30]], verify=False)
    assert 600 <= sum(sizes) < 700 and z.info.verified is True
    assert true_error(z, runge, [T[:20], T[:1], T[:30]]) <= 1e-6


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


def test_lone_spikes_are_found_by_default_or_at_points():
    z = Tucker.from_function(spiky, INDICES, verify=False, rng=0)
    assert true_error(z, spiky, INDICES) > 1e-4 and z.info.verified is False
    for points, verify in (None, None), (None, True), (SPIKES, False), (SPIKES - 128, False):
        z = Tucker.from_function(spiky, INDICES, points=points, verify=verify, rng=0)
        assert true_error(z, spiky, INDICES) <= 1e-6 and z.ranks == (4, 4, 4)
        assert z.info.verified is (points is None)


@pytest.fixture
def clock(monkeypatch):
    """A list whose only number is the time."""
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    return now


@pytest.mark.usefixtures("clock")
def test_the_default_verifies_up_to_two_to_the_24_points():
    for n, is_verified in (4096, True), (4097, False):
        z = Tucker.from_function(np.add, [np.arange(4096), np.arange(n)], rng=0)
        assert z.info.verified is is_verified
        assert elementwise(np.negative, z, rng=0).info.verified is is_verified


@pytest.mark.parametrize(
    ("seconds", "warm_up", "verify", "is_verified"),
    [(9, 0, None, True), (9, 60, None, True), (11, 0, None, False), (11, 0, True, True)],
)
def test_the_default_verifies_what_takes_ten_seconds(clock, seconds, warm_up, verify, is_verified):
    def slow(*x):
        clock[0] += seconds * x[0].size / 128**3 + warm_up * (clock[0] == 0)
        return runge(*x)

    z = Tucker.from_function(slow, CUBE, verify=verify, rng=0)
    assert z.info.verified is is_verified
    same = Tucker.from_function(runge, CUBE, verify=is_verified, rng=0)
    np.testing.assert_array_equal(z.core, same.core)


def test_a_feature_that_covers_a_cell_of_the_lattice_is_always_found():
    assert all(is_found("compact", 3, 0.03, trial) for trial in range(10))


def ball(radius):
    return lambda x, *others: 1.0 + ((x - 0.3) ** 2 + sum(t * t for t in others) < radius**2)


@pytest.mark.parametrize(("order", "n", "radius"), [(3, 140, 0.17), (4, 40, 0.39)])
def test_the_rim_of_a_ball_on_a_background_is_found(order, n, radius):
    f, grids = ball(radius), [np.linspace(-1, 1, n)] * order
    for seed in range(4):
        assert true_error(Tucker.from_function(f, grids, verify=False, rng=seed), f, grids) <= 1e-6


@pytest.mark.slow
def test_a_small_ball_is_not_taken_for_noise():
    grids = [np.linspace(-1, 1, 140)] * 3
    for seed in range(150):
        z = Tucker.from_function(ball(0.17), grids, verify=False, rng=seed)
        assert min(z.ranks) > 8, seed


def test_an_error_that_only_the_last_search_sees_is_reported(monkeypatch):
    search, offset = cross._Cross.search, [0.0]

    def search_an_offset_function(*arguments):
        offset[0] = 0.1
        found = search(*arguments)
        offset[0] = 0.0
        return found

    monkeypatch.setattr(cross._Cross, "search", search_an_offset_function)
    with pytest.warns(UserWarning, match="did not reach tol"):
        z = Tucker.from_function(lambda x, y, z: 1 + offset[0] + 0 * x, CUBE, verify=False, rng=0)
    assert z.info.error > 0.01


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
        z = Tucker.from_function(lambda *x: 0, CUBE, verify=False, rng=0)
    assert z.norm() == 0 and caught[0].filename == __file__
    assert Tucker.from_function(lambda *x: 0, CUBE).norm() == 0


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


@pytest.mark.parametrize(("order", "rank"), [(3, 4), (5, 2), (8, 3), (10, 1), (12, 2), (20, 1)])
def test_max_rank_bounds_the_work_at_any_order(order, rank, rng):
    def smooth(*x):
        return 1 / (order + 1 + sum(x))

    f, sizes = counting(smooth)
    z = Tucker.from_function(f, [T] * order, 0, max_rank=rank, rng=0)
    assert z.ranks == (rank,) * order and sum(sizes) < 3e6
    points = rng.integers(128, size=(2000, order))
    exact = smooth(*T[points.T])
    error = np.linalg.norm(z.entries(points) - exact) / np.linalg.norm(exact)
    assert error < 0.1**rank and 0.5 < z.info.error / error < 2


@pytest.mark.parametrize("verify", [False, True])
@pytest.mark.parametrize(
    "f",
    [
        noise,
        lambda *x: np.exp(50j * sum(x) ** 2),
        lambda *x: np.sin(25 * sum(x) ** 2).astype("f4"),
        lambda x, y, z: (x == y) & (y == z),
    ],
)
def test_a_low_rank_is_never_worse_than_zero(f, verify):
    for rank in 1, 6:
        z = Tucker.from_function(f, CUBE, 0, max_rank=rank, verify=verify, rng=rank)
        error = true_error(z, f, CUBE)
        assert error <= 1 + 1e-7
        assert z.info.error == pytest.approx(error, rel=1e-5 if verify else 0.2)


NOISES = {
    "absolute": lambda a, rng: a + 1e-8 * rng.normal(size=a.shape),
    "relative": lambda a, rng: a * (1 + 1e-3 * rng.normal(size=a.shape)),
    "single precision": lambda a, rng: a.astype("f4").astype("f8"),
    "six decimals": lambda a, rng: a.round(6),
    "cancellation": lambda a, rng: (a + 1e6) - 1e6,
}


@pytest.mark.parametrize("spoil", NOISES)
@pytest.mark.parametrize(("order", "n"), [(2, 4000), (3, 150), (3, 1000), (4, 200)])
def test_a_run_stops_at_a_floor_of_noise(spoil, order, n, rng):
    def clean(*x):
        return np.exp(-4 * sum(t * t for t in x)) + np.cos(x[0]) / 10

    grid, noisy = np.linspace(-1, 1, n), lambda *x: NOISES[spoil](clean(*x), rng)
    f, sizes = counting(noisy)
    with pytest.warns(UserWarning, match="did not reach.*noisy"):
        z = Tucker.from_function(f, [grid] * order, 1e-12, verify=False, rng=0)
    assert max(z.ranks) <= 3 and sum(sizes) < 3e6
    points = rng.integers(n, size=(20_000, order))
    values = noisy(*grid[points.T])
    error = np.linalg.norm(z.entries(points) - values)
    assert error < 4 * np.linalg.norm(clean(*grid[points.T]) - values)
    assert z.info.error == pytest.approx(error / np.linalg.norm(values), rel=0.5)


def test_a_run_stops_at_the_roundoff_of_a_fast_wave():
    with pytest.warns(UserWarning, match="did not reach.*noisy"):
        z = Tucker.from_function(lambda *x: np.sin(2000 * sum(x)), CUBE, 1e-14, rng=0)
    assert z.ranks == (2, 2, 2) and z.info.verified and z.info.error < 1e-11


@pytest.mark.parametrize("level", [3e-8, 1e-7, 3e-7])
def test_noise_below_the_tolerance_costs_little(level, rng):
    f, sizes = counting(lambda *x: np.exp(1j * sum(x)) + level * rng.normal(size=x[0].shape))
    z = Tucker.from_function(f, HUGE, 1e-6, rng=0)
    assert z.ranks == (1, 1, 1) and sum(sizes) < 3e6


def test_faint_noise_does_not_excuse_the_error_of_a_rough_patch(rng):
    patch = np.pad(rng.normal(size=(14, 14, 14)), [(0, 1)] * 3)

    def f(*at):
        inside = tuple(np.minimum(own, 14) for own in at)
        return 1 + 0.1 * patch[inside] + 1e-13 * rng.normal(size=at[0].shape)

    for seed in range(3):
        z = Tucker.from_function(f, [np.arange(1000)] * 3, 1e-10, rng=seed)
        np.testing.assert_allclose(z[:15, :15, :15], 1 + 0.1 * patch, atol=1e-5)


def test_a_ball_on_a_coarse_grid_is_not_taken_for_noise():
    for trial in 19, 30, 31:
        row = trial_row("ball on a slope", trial)
        assert row["ratio"] <= 1 and not row["warned"], row


def test_noise_hides_no_spike_that_stands_out_of_it(rng):
    def f(*at):
        return spiky(*at) + 1e-8 * rng.normal(size=at[0].shape)

    with pytest.warns(UserWarning, match="noisy"):
        z = Tucker.from_function(f, INDICES, 1e-12, rng=0)
    assert true_error(z, spiky, INDICES) < 1e-7


@pytest.mark.parametrize(
    "detail",
    [
        lambda x, y: np.cos(300 * x * y),  # flat up to rank 100, and rough
        lambda x, y: np.sinc(120 * (x - y)),  # flat up to rank 240
        lambda x, y: abs(x - y),
        lambda x, y: x > y,
        np.equal,
    ],
)
def test_a_flat_or_slowly_falling_spectrum_is_not_taken_for_noise(detail):
    def f(x, y):
        return np.exp(x * y) + 1e-4 * detail(x, y)

    grids = [np.linspace(-1, 1, 600)] * 2
    assert true_error(Tucker.from_function(f, grids, 1e-10, rng=0), f, grids) <= 1e-10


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


def accumulated(x, y, z):
    total = x * x
    total += y * z
    return total


def masked(x, y, z):
    out = np.zeros(x.shape)
    out[x > 0] = (y + z)[x > 0]
    out[np.nonzero(z < 0)] = 2
    return out


def density(x, y, z):  # SciPy drops the axes of length 1.
    return multivariate_normal(cov=np.eye(3) + 0.2).pdf(np.stack([x, y, z], axis=3))


@pytest.mark.parametrize("grids", [[T[::2], T[::2], T[::2]], [T, T[:1], T[:9]], [T[:1]] * 3])
@pytest.mark.parametrize("f", [accumulated, masked, density])
def test_a_function_that_is_written_for_a_meshgrid_works(f, grids):
    z = Tucker.from_function(f, grids, rng=0)
    exact = np.reshape(f(*np.meshgrid(*grids, indexing="ij")), z.shape)
    assert np.linalg.norm(dense(z) - exact) <= 1e-6 * np.linalg.norm(exact)


@pytest.mark.parametrize("n", [10, 128])
@pytest.mark.parametrize(
    "f",
    [
        lambda a: a / a.sum(),
        lambda a: a - a.mean(),
        lambda a: a / a.max(),
        lambda a: a - a.min(),
        lambda a: a / a.size,
        lambda a: a > a.max() / 2,
        lambda a: a.cumsum(axis=2),
        lambda a: np.gradient(a, axis=0),
        lambda a: np.gradient(a, axis=1),
        lambda a: a[::-1],
        np.sort,
    ],
)
def test_a_function_that_is_not_pointwise_is_refused_at_any_size(f, n):
    t = np.linspace(-1, 1, n)
    with pytest.raises(ValueError, match="point by point"):
        elementwise(f, Tucker.outer([np.exp(-t)] * 3), rng=0)
    with pytest.raises(ValueError, match="point by point"):
        Tucker.from_function(lambda x, y, z: f(np.exp(-x - y - z)), [t] * 3, rng=0)


def test_a_mean_is_noticed_even_if_only_one_entry_is_not_zero():
    spike = Tucker.outer([np.arange(1000) == 123] * 3)
    with pytest.raises(ValueError, match="point by point"):
        elementwise(lambda a: a - a.mean(), spike, rng=0)


def test_values_too_small_for_single_precision_are_pointwise():
    z = Tucker.from_function(lambda x, y: 1e-60 * (x + y), [T.astype("f4")] * 2)
    assert z.norm() == 0


def test_the_way_out_for_scalars_works():
    f = np.vectorize(lambda x, y: math.cos(x - y))
    z = Tucker.from_function(f, HUGE[:2], verify=False, rng=0)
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


FINE = np.linspace(-1, 1, 1000)


def peak(centre, width=0.004):
    """Return a peak that is a few cells wide. It is a ridge along the modes that have None."""
    widths = [np.inf if at is None else width for at in centre]
    return Tucker.outer([np.exp(-(((FINE - (at or 0)) / w) ** 2)) for at, w in zip(centre, widths)])


@settings(max_examples=20)
@given(
    st.integers(3, 5),
    st.lists(st.sampled_from([1, -1, 0.1, -0.1]), min_size=1, max_size=5),
    st.sampled_from(["sum", "rounded", "product", "mixed product"]),
    st.integers(0, 99),
)
def test_elementwise_keeps_the_peaks_of_its_operand(order, heights, form, seed):
    centres = np.random.default_rng(seed).uniform(-1, 1, (len(heights), order))
    hill = Tucker.outer([np.exp(-FINE * FINE)] * order)
    x = 1e-5 * hill + sum(height * peak(centre) for height, centre in zip(heights, centres))
    if form != "sum":
        x = x.round(1e-12, rng=0)
    if "product" in form:
        x = x * (1 + hill).round(1e-12, rng=0)
    if "mixed" in form:
        x = x.ttm(np.eye(1000)[::-1], 1)
    z = elementwise(np.square, x, tol=1e-4, rng=seed)
    assert relative_error(x.round(1e-12, rng=0) ** 2, z) <= 1e-4


@pytest.mark.parametrize("phase", [1, -1, 1j, -1j])
def test_elementwise_finds_the_very_tops_on_a_high_background(phase, rng):
    tops = rng.integers(1000, size=(6, 3))
    x = 5 + phase * sum(map(peak, FINE[tops]))
    z = elementwise(lambda a: abs(a - 5) > 0.9, x.round(1e-14, rng=0), rng=0)
    np.testing.assert_allclose(z.entries(tops), 1)
    assert z.sum() == pytest.approx(6)


def test_elementwise_keeps_low_peaks_on_a_slope_of_higher_rank(rng):
    slope = Tucker.from_function(lambda *x: 4 / (5 + sum(x)), [FINE] * 4, 1e-9, rng=0)
    for tops in rng.integers(1000, size=(2, 8, 4)):
        x = (slope + 0.1 * sum(peak(top, 0.001) for top in FINE[tops])).round(1e-13, rng=0)
        assert relative_error(-x, elementwise(np.negative, x, tol=1e-9, rng=0)) <= 1e-9


def test_elementwise_looks_where_the_ridges_of_its_operands_cross(rng):
    for a, b, c, d in rng.uniform(-1, 1, (4, 4)):
        x, y = peak([a, b, None, None]), peak([None, None, c, d])
        assert relative_error(x * y, elementwise(np.multiply, x, y, rng=0)) <= 1e-6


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
