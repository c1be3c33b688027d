"""`solve_ivp` against SciPy's on the dense array, and against exact solutions."""

import pickle
import re
from functools import cache
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from ivp_cases import along, dense_solution, differences, problems
from reference import dense, draw, error, random_tucker
from scipy.sparse.linalg import aslinearoperator

from tuckerlab import KroneckerOperator, Tucker, TuckerArray, solve_ivp
from tuckerlab._support import memory

N = 12
PROBLEMS = problems(N)
BUMP, LAPLACIAN = PROBLEMS["Allen-Cahn"].y0, PROBLEMS["steady state"].linear
ONE = Tucker.outer([np.ones(N)] * 3)


@cache
def reference(name):
    times = np.array([0.4, 1]) * PROBLEMS[name].final_time
    return times, dense_solution(PROBLEMS[name], times)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("rtol", [1e-3, 1e-5, pytest.param(1e-8, marks=pytest.mark.slow)])
def test_the_error_is_within_ten_times_the_tolerance(name, rtol):
    problem, (times, expected) = PROBLEMS[name], reference(name)
    options = {"linear": problem.linear, "rtol": rtol, "t_eval": times, "rng": 0}
    result = solve_ivp(problem.on_tensors, (0, problem.final_time), problem.y0, **options)
    assert result.success and result.t.tolist() == times.tolist()
    assert max(map(error, result.y, expected)) <= 10 * rtol


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
@pytest.mark.parametrize("frequency", [0, 20])
def test_a_rough_source_on_a_fine_grid_takes_few_steps(rtol, frequency):
    """Explicit steps would need about 300,000 calls."""
    n, final_time = 200, 0.5
    matrix = differences(n, 1 / (n + 1))[1]
    values, vectors = np.linalg.eigh(matrix.toarray())
    rates, source = np.add.outer(values, values), np.outer(*[vectors.sum(axis=0)] * 2)
    wave = np.exp(1j * frequency * final_time)
    modes = source * ((wave - np.exp(rates * final_time)) / (1j * frequency - rates)).real
    one = Tucker.outer([np.ones(n)] * 2)
    result = solve_ivp(
        lambda t, y: np.cos(frequency * t), (0, final_time), 0 * one, linear=[matrix] * 2, rtol=rtol
    )
    assert error(result.y[0], vectors @ modes @ vectors.T) <= 10 * rtol
    assert result.nfev < 5000


@pytest.mark.parametrize("rtol", [1e-3, pytest.param(1e-7, marks=pytest.mark.slow)])
def test_an_error_that_f_keeps_alive_is_not_taken_for_damped(rtol):
    """In its steady state, Bratu's problem has f nearly cancel the slowest decay of L."""
    n = 100
    matrix = differences(n, 1 / (n + 1))[1].toarray()
    expected = np.zeros(n)
    for _ in range(20):  # Newton's method
        source = 3 * np.exp(expected)
        expected -= np.linalg.solve(matrix + np.diag(source), matrix @ expected + source)

    def f(t, y):
        return Tucker.outer([3 * np.exp(y.to_dense())])

    result = solve_ivp(f, (0, 8), Tucker.outer([np.zeros(n)]), linear=[matrix], rtol=rtol)
    assert error(result.y[0], expected) <= 10 * rtol


@pytest.mark.parametrize("faint", [1e-6, 1e-9])
def test_a_faint_mode_that_outlasts_the_rest_is_kept(faint):
    values, vectors = np.linalg.eigh(LAPLACIAN[0].toarray())
    slow, fast = (Tucker.outer([vectors[:, k]] * 3) for k in (-1, -2))
    result = solve_ivp(lambda t, y: -y, (0, 0.3), fast + faint * slow, linear=LAPLACIAN)
    slower, faster = np.exp(0.3 * (3 * values[[-1, -2]] - 1))
    assert error(result.y[0], faint * slower * dense(slow) + faster * dense(fast)) <= 1e-3


@pytest.mark.parametrize(("coupling", "rtol"), [(1, 1e-3), (1, 1e-5), (0.1, 1e-6), (0.01, 1e-8)])
def test_a_stiff_unknown_that_feeds_a_slow_one(coupling, rtol):
    k, feed, source = 1e3, [[0, 0], [coupling, 0]], TuckerArray([BUMP, 0 * BUMP])
    linear, y0 = [np.diag([-k, 0]), None, None, None], source[::-1]
    result = solve_ivp(lambda t, y: y.ttm(feed, 0) + source, (0, 1), y0, linear=linear, rtol=rtol)
    assert error(result.y[0][1], (1 + coupling * (1 / k - 1 / k**2)) * dense(BUMP)) <= 10 * rtol


def test_a_source_in_single_precision_and_a_mode_far_below_the_strongest():
    y0, one = TuckerArray([0 * ONE, ONE]), ONE.astype("f4")
    result = solve_ivp(lambda t, y: one, (0, 1), y0)
    np.testing.assert_allclose(result.y[0].to_dense()[:, 0, 0, 0], [1, 2])
    result = solve_ivp(None, (0, 1), y0, linear=[np.diag([90, -20]), None, None, None])
    assert result.y[0].norm() == pytest.approx(np.exp(-20) * ONE.norm())


def any_matrix(rng, kind, n):
    a = draw(rng, (n, n), complex if "complex" in kind else float) / n**0.5
    return {
        "none": None,
        "diagonal": sp.diags_array(a.diagonal()),
        "symmetric": a + a.T,
        "skew": a - a.T,
        "complex skew": 1j * (a + a.conj().T),
        "defective": np.eye(n, k=1, dtype=int) - np.eye(n, dtype=int),
    }.get(kind, a)


KINDS = "none", "diagonal", "symmetric", "skew", "complex skew", "defective", "real", "complex"


@given(
    seed=st.integers(0, 2**32),
    kinds=st.lists(st.sampled_from(KINDS), min_size=1, max_size=3),
    end=st.sampled_from([1.7, 0.2]),
    dtype=st.sampled_from(["f4", "f8", "c16"]),
    rate=st.sampled_from([None, -0.5]),
)
def test_any_square_matrices_in_either_direction_of_time(seed, kinds, end, dtype, rate):
    rng, shape = np.random.default_rng(seed), (5, 4, 6)[: len(kinds)]
    y0 = random_tucker(rng, shape, [2] * len(shape), dtype)
    linear = [any_matrix(rng, kind, n) for kind, n in zip(kinds, shape)]
    expected = dense(y0) * np.exp((rate or 0) * (end - 1))
    for mode, matrix in enumerate(linear):
        if matrix is not None:
            exponential = scipy.linalg.expm((end - 1) * sp.csr_array(matrix).toarray())
            expected = along(expected, exponential, mode)
    f = rate and (lambda t, y: rate * y)
    result = solve_ivp(f, (1, end), y0, linear=linear, rtol=1e-7)
    assert result.t.tolist() == [end] and (result.nfev > 0) == bool(rate)
    assert result.y[0].dtype == expected.dtype and error(result.y[0], expected) <= 1e-6


def test_an_array_conserves_through_every_stage():
    """Free streaming along the cells is linear in f, and diffusion in each cell is L."""
    v, x = np.linspace(-4, 4, 16), np.arange(8) * np.pi / 4
    (stencil, _), (_, diffusion) = differences(8, np.pi / 4, True), differences(16, 0.5, True)
    bell, one = np.exp(-(v**2)), Tucker.outer([np.ones(16)] * 2)
    y0 = TuckerArray.outer([np.exp(-((v - np.sin(x)[:, None]) ** 2)), bell])
    masses = []

    def f(t, y):
        if isinstance(y, TuckerArray):
            masses.append(y.moments([one]).sum())
        return -along(v[:, None] * y + v * y, stencil, 0)

    linear = [None, diffusion / 10, diffusion / 20]
    result = solve_ivp(f, (0, 1), y0, linear=linear, rtol=1e-3, conserve=[one])
    problem = PROBLEMS["Allen-Cahn"]._replace(linear=linear, f=f, y0=y0)
    (expected,) = dense_solution(problem, [1.0])
    assert np.linalg.norm(result.y[0].to_dense() - expected) <= 1e-2 * np.linalg.norm(expected)
    assert len(masses) == result.nfev and np.ptp(masses) < 1e-13 * masses[0]
    assert result.y[0].ranks.max() < 16


def test_an_array_with_a_matrix_along_its_cells_and_a_vacuum():
    y0, decay = TuckerArray([BUMP, 1e-30 * (ONE + BUMP), ONE]), np.diag([-1.0, -2, -3])
    decay[0, 2] = 1
    result = solve_ivp(
        lambda t, y: np.cos(9 * t) * y, (0, 2), y0, linear=[decay, *[None] * 3], atol=1e-9
    )
    expected = np.exp(np.sin(18) / 9) * along(y0.to_dense(), scipy.linalg.expm(2 * decay), 0)
    assert np.linalg.norm(result.y[0].to_dense() - expected) <= 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_a_jump_in_f_is_crossed(start, rtol):
    result = solve_ivp(lambda t, y: (t > 0.3) * BUMP - y, (0, 1), start * BUMP, rtol=rtol)
    assert error(result.y[0], (start / np.e + 1 - np.exp(-0.7)) * dense(BUMP)) <= 10 * rtol


def test_times_steps_and_progress(capsys):
    seen = []

    def pulse(t, y):
        seen.append(t)
        return np.exp(-(((t - 0.77) / 0.004) ** 2)) * ONE

    times = [0, 0.5, 0.5, 1]
    result = solve_ivp(pulse, (0, 1), ONE, t_eval=times, max_step=0.01, progress=True)
    assert result.t.tolist() == times and result.nfev == len(seen)
    assert np.diff(sorted(seen)).max() <= 0.01
    np.testing.assert_allclose(
        [y[0, 0, 0] for y in result.y], [1, 1, 1, 1 + 0.004 * np.pi**0.5], 1e-4
    )
    lines = capsys.readouterr().err.splitlines()
    assert re.fullmatch(r"t = 1, step \S+, ranks \(1, 1, 1\)", lines[-1]) and len(lines) < 50
    again = pickle.loads(pickle.dumps(result))
    assert again.success and again.y[-1].norm() == result.y[-1].norm()
    assert solve_ivp(pulse, (2, 2), ONE).t.tolist() == [2]


def stiff(t, y):
    return sum(y.ttm(matrix, mode) for mode, matrix in enumerate(LAPLACIAN))


@pytest.mark.parametrize(
    ("f", "end", "linear", "cause"),
    [
        (lambda t, y: y * y, 3, None, "collapsed.*blows up"),
        (lambda t, y: 100 * y, 3, None, "blows up"),
        (lambda t, y: y, 3, [-LAPLACIAN[0]] * 3, "blows up.*signs"),
        (None, 3, [-LAPLACIAN[0]] * 3, "blows up.*signs"),
        (stiff, 1e5, None, "collapsed.*stiff"),
        (lambda t, y: np.sqrt(np.float64(0.5 - t)) * y, 1, None, "collapsed.*by nan"),
    ],
)
def test_a_failure_ends_soon_with_its_cause_and_the_states_so_far(f, end, linear, cause):
    with pytest.warns(UserWarning, match="solve_ivp") as caught:
        result = solve_ivp(f, (0, end), BUMP, linear=linear, t_eval=[0, 1e-3, end])
    assert not result.success and re.search(cause, result.message) and result.nfev < 5000
    assert str(caught[-1].message) == result.message and caught[-1].filename == __file__
    assert result.t.tolist() == [0, 1e-3] and len(result.y) == 2


def test_a_rank_limit_warns_only_where_it_rules_the_tolerance_out():
    problem = PROBLEMS["Allen-Cahn"]
    arguments, options = (problem.f, (0, 1), BUMP), {"linear": problem.linear, "rtol": 1e-5}
    free = solve_ivp(*arguments, **options)
    assert solve_ivp(*arguments, **options, max_rank=free.y[0].ranks).success
    with pytest.warns(UserWarning, match="max_rank=2 has cost") as caught:
        cut = solve_ivp(*arguments, **options, max_rank=2)
    assert len(caught) == 1 and not cut.success and cut.nfev <= free.nfev
    assert cut.y[0].ranks == (2, 2, 2) and 1e-5 < error(cut.y[0], dense(free.y[0])) < 0.1


@pytest.mark.slow
def test_ranks_that_outgrow_the_memory(rng):
    y0, field = (random_tucker(rng, (400, 400, 400), (3, 3, 3)) for _ in range(2))
    with mock.patch.object(memory, "_free_memory", lambda: 2**26), pytest.warns() as caught:
        result = solve_ivp(lambda t, y: 1j * field * y, (0, 1), y0, rng=0)
    assert "the ranks have reached" in str(caught[0].message)
    assert not result.success and "outgrew the memory" in result.message and len(result.y) == 1


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"f": BUMP}, TypeError, "f must be a function"),
        ({"f": lambda t, y: None}, TypeError, "f must return"),
        ({"f": lambda t, y: y.to_dense()}, TypeError, "f must return"),
        ({"f": lambda t, y: y.take([0], 0)}, ValueError, "f must return"),
        ({"f": lambda t, y: TuckerArray([y])}, ValueError, "f must return"),
        ({"t_span": 1}, ValueError, "t_span must be"),
        ({"t_span": (0, np.inf)}, ValueError, "t_span contains"),
        ({"y0": np.ones((N, N))}, TypeError, "y0: .*from_dense"),
        ({"linear": LAPLACIAN[0]}, TypeError, "one matrix per mode"),
        ({"linear": KroneckerOperator([LAPLACIAN])}, TypeError, "one matrix per mode"),
        ({"linear": LAPLACIAN[:2]}, ValueError, "2 entries, but y0 has 3 axes"),
        ({"linear": [None, np.eye(3), None]}, ValueError, "mode 1: .*3 x 3"),
        ({"linear": [None, np.ones((3, N)), None]}, ValueError, r"linear\[1\] .*square"),
        ({"linear": [np.full((N, N), np.nan)] * 3}, ValueError, r"linear\[0\] contains NaN"),
        ({"linear": [aslinearoperator(np.eye(N))] * 3}, TypeError, "entries are needed"),
        ({"linear": [LAPLACIAN[0] - 1e20 * np.diag(np.arange(N) == 0)] * 3}, ValueError, "penalty"),
        ({"y0": [BUMP, BUMP]}, TypeError, "TuckerArray"),
        ({"rtol": 0}, ValueError, "rtol must lie"),
        ({"atol": -1}, ValueError, "atol must be"),
        ({"t_eval": [0.5, 0.2]}, ValueError, "t_eval must"),
        ({"t_eval": [2]}, ValueError, "t_eval must"),
        ({"max_step": 0}, ValueError, "max_step must"),
        ({"max_rank": 0}, ValueError, "max_rank must"),
        ({"conserve": [BUMP.take([0], 0)]}, ValueError, "conserve has"),
    ],
)
def test_mistakes(changes, kind, message):
    with pytest.raises(kind, match=message):
        solve_ivp(**{"f": lambda t, y: y, "t_span": (0, 1), "y0": BUMP} | changes)


def test_operators_add_and_scale(rng):
    a, b, x = draw(rng, (4, 4)), sp.eye_array(5, k=1), random_tucker(rng, (4, 5), (2, 2))
    first, second = KroneckerOperator([[a, None], [None, None]]), KroneckerOperator([[a, b]])
    combined = np.float64(2) * sum([first, -(second * 1j)]) - first / 4
    expected = 1.75 * (a @ dense(x) + dense(x)) - 2j * a @ dense(x) @ b.T
    for operator in combined, pickle.loads(pickle.dumps(combined)):
        np.testing.assert_allclose((operator @ (x + 2 * x)).to_dense(), 3 * expected)
    np.testing.assert_allclose((first @ x).to_dense(), a @ dense(x) + dense(x))
    with pytest.raises(TypeError, match="op @ x"):
        first * x
    with pytest.raises(TypeError, match="the identity"):
        first + 1
    with pytest.raises(ValueError, match="mode 0 has shape"):
        first + KroneckerOperator([[np.eye(3), None]])
