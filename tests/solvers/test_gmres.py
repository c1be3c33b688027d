import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from reference import dense, draw, error, random_tucker
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu, spsolve
from systems import assembled, cube, kronecker_sum, laplacian, true_residual

from tuckerlab import (
    KroneckerOperator,
    TooLargeError,
    Tucker,
    TuckerSum,
    gmres,
    kronecker_sum_inverse,
)

may_not_converge = pytest.mark.filterwarnings("ignore:gmres ended")


def convection_diffusion(n=14):
    h = 1 / (n + 1)
    one_d = [
        sp.diags_array(
            [-1 / h**2 - c / h, 2 / h**2 + c / h, -1 / h**2], offsets=[-1, 0, 1], shape=(n, n)
        )
        for c in (20, 5, 0)
    ]
    return kronecker_sum(one_d), Tucker(np.ones((1, 1, 1)), [np.ones((n, 1))] * 3)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4), st.integers(0, 99))
def test_operator_agrees_with_the_kronecker_matrix(shape, seed):
    rng = np.random.default_rng(seed)
    rows = [
        [draw(rng, (n, n), t) if rng.random() < 0.7 else None for n in shape]
        for t in (float, complex, float)
    ]
    kinds = [np.asarray, sp.coo_matrix, aslinearoperator]
    op = KroneckerOperator(
        [[e if e is None else kind(e) for e in row] for kind, row in zip(kinds, rows)]
    )
    x, y = random_tucker(rng, shape, [2] * len(shape)), random_tucker(rng, shape, shape, complex)
    image = op @ (x - 2 * y)
    assert isinstance(image, TuckerSum) and len(image.terms) == 6
    expected = assembled(rows, shape) @ (dense(x) - 2 * dense(y)).ravel()
    np.testing.assert_allclose(image.to_dense().ravel(), expected, atol=1e-9)


def test_bad_operators_name_the_row_and_mode(rng):
    a = np.eye(3)
    for rows, message in [
        ([a, a], "list of rows"),
        ([], "at least one row"),
        ([[a, None], [a]], "row 1 has 1 entries"),
        ([[a, a], [a, np.eye(4)]], "row 1, mode 1"),
        ([[a, sp.csr_array(a * np.nan)]], "row 0, mode 1 contains NaN"),
        ([[np.ones(3)]], "give a matrix"),
        ([[np.ones((2, 3))], [None]], "square"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            KroneckerOperator(rows)
    with pytest.raises(ValueError, match="mode 1"):
        KroneckerOperator([[a, a]]) @ random_tucker(rng, (3, 4), (1, 1))


@pytest.mark.parametrize("method", ["auto", "adaptive", "direct", "lazy", "eager", "krp", "kron"])
def test_convection_diffusion_agrees_with_a_sparse_solve(method):
    rows, b = convection_diffusion()
    r = gmres(KroneckerOperator(rows), b, tol=1e-6, method=method, rng=0)
    assert r.converged and r.residual <= 1e-6
    assert r.residual == pytest.approx(true_residual(rows, b, r.x), rel=1e-4)
    assert error(r.x, spsolve(assembled(rows, b.shape), dense(b).ravel()).reshape(b.shape)) < 1e-6
    assert max(r.x.ranks) < 12
    assert [step.iteration for step in r.history] == list(range(1, len(r.history) + 1))


@pytest.mark.parametrize("scale", [1.0, 1e170, 1e-170])
@pytest.mark.parametrize("tol", [1e-2, 1e-11])
def test_complex_system_with_a_real_preconditioner_agrees_with_a_dense_solve(rng, tol, scale):
    a = 8 * np.eye(9) + draw(rng, (9, 9))
    rows = [[a, None, None], [None, draw(rng, (5, 5), complex) / 3, np.diag(rng.random(4))]]
    solve = splu(sp.csc_array(a)).solve
    inverse = KroneckerOperator([[LinearOperator((9, 9), solve, dtype=float), None, None]])
    b = random_tucker(rng, (9, 5, 4), (2, 2, 2), complex)
    r = gmres(KroneckerOperator(rows), b * scale, tol=tol, preconditioner=inverse, rng=0)
    exact = np.linalg.solve(assembled(rows, b.shape).toarray(), dense(b).ravel())
    assert r.converged and error(r.x / scale, exact.reshape(b.shape)) < 10 * tol


def test_callables_restarts_and_a_first_guess():
    rows, b = convection_diffusion()
    op = KroneckerOperator(rows)
    rough = gmres(lambda x: op @ x, b, tol=1e-2, preconditioner=lambda x: x / 900, restart=4, rng=0)
    assert rough.converged and len(rough.history) > 4
    assert gmres(op, b, tol=1e-2, x0=rough.x).history == []
    warm, cold = (gmres(op, b, tol=1e-4, x0=x0, rng=0, callback=repr) for x0 in (rough.x, None))
    assert warm.converged and len(warm.history) < len(cold.history)


@may_not_converge
def test_a_gap_to_the_estimate_is_closed_by_default_and_reported_with_the_papers_stop():
    rows, b = convection_diffusion()
    op = KroneckerOperator(rows)
    assert gmres(op, b, tol=1e-6, inner_tol=1e-3, maxiter=400, rng=0).converged
    r = gmres(op, b, tol=1e-6, final_tol=1e-6, relax=False, rng=0)
    assert r.history[-1].residual <= 1e-6 < r.residual
    assert not r.converged and "final_tol" in r.message


def test_zero_right_hand_side_and_lucky_breakdown(rng):
    b, op = (
        random_tucker(rng, (6, 7), (2, 2), np.float32),
        KroneckerOperator([[2 * np.eye(6), None]]),
    )
    zero = gmres(op, 0 * b, x0=b)
    assert (zero.converged, zero.residual, zero.x.norm()) == (True, 0, 0)
    r = gmres(op, b, tol=1e-13)
    assert r.converged and len(r.history) == 1 and error(r.x, dense(b) / 2) < 1e-13


@pytest.mark.parametrize("diagonal", [[0, 1, 2, 3], [0, 0, 0, 0]])
@may_not_converge
def test_singular_operator_gives_the_least_squares_residual_and_says_why(diagonal):
    b = Tucker([[1]], [np.ones((4, 1)), np.ones((5, 1))])
    r = gmres(KroneckerOperator([[np.diag(diagonal), None]]), b, rng=0)
    assert not r.converged and "singular" in r.message
    assert r.residual == pytest.approx(np.sqrt(diagonal.count(0) / 4))
    assert len(r.history) < 30


def test_an_early_end_returns_the_best_iterate_and_says_why():
    rows, b = convection_diffusion()
    for options, reason in [
        ({"maxiter": 5}, "maxiter"),
        ({"callback": lambda step: step.iteration == 5}, "callback"),
        ({"max_bytes": 30_000, "method": "lazy"}, "memory"),
    ]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            r = gmres(KroneckerOperator(rows), b, rng=0, **options)
        assert len(caught) == (reason != "callback")
        assert not r.converged and reason in r.message
        assert isinstance(r.error, TooLargeError) == (reason == "memory")
        assert r.residual == pytest.approx(true_residual(rows, b, r.x)) and r.residual < 0.9


@pytest.mark.parametrize("preconditioned", [True, False])
@pytest.mark.parametrize("method", ["auto", "adaptive", "lazy", "krp"])
@pytest.mark.parametrize("max_rank", [3, (5, 2, 4)])
@may_not_converge
def test_a_binding_max_rank_holds_and_is_named_with_the_true_residual(
    max_rank, method, preconditioned
):
    diffusion, rows, b = cube(14, wind=True)
    inverse = kronecker_sum_inverse(diffusion) if preconditioned else None
    options = {"preconditioner": inverse, "method": method, "maxiter": 40, "rng": 0}
    r = gmres(KroneckerOperator(rows), b, tol=1e-7, max_rank=max_rank, **options)
    assert (np.array([r.x.ranks, *(step.ranks for step in r.history)]) <= max_rank).all()
    assert not r.converged and "max_rank" in r.message
    assert r.residual == pytest.approx(true_residual(rows, b, r.x)) and r.residual < 0.5


@may_not_converge
def test_max_rank_costs_little_beyond_truncating_the_solution_and_also_cuts_a_first_guess():
    diffusion, rows, b = cube(20, wind=True)
    op, inverse = KroneckerOperator(rows), kronecker_sum_inverse(diffusion)
    exact = gmres(op, b, tol=1e-10, preconditioner=inverse, rng=0).x
    for x0 in None, exact:
        r = gmres(op, b, tol=1e-10, preconditioner=inverse, max_rank=6, x0=x0, rng=0)
        assert max(r.x.ranks) == 6 and not r.converged
        assert r.residual < 1.1 * true_residual(rows, b, exact.round(0, max_rank=6))
    roomy = gmres(op, b, tol=1e-4, preconditioner=inverse, max_rank=12, rng=0)
    assert roomy.converged and true_residual(rows, b, roomy.x) <= 1e-4
    assert "max_rank" not in gmres(op, b, max_rank=12, maxiter=2).message
    r = gmres(op, b, preconditioner=inverse, max_rank=4, final_tol=1e-7, rng=0)
    assert "raise max_rank" in r.message


@pytest.mark.parametrize(
    "options",
    [{"maxiter": 0}, {"maxiter": 2}, {"max_rank": 1}, {"final_tol": 1e-2}, {"max_bytes": 100}],
)
def test_a_failed_solve_warns_once_at_the_callers_line_with_its_message(options):
    rows, b = convection_diffusion(6)
    with pytest.warns(UserWarning) as caught:
        r = gmres(KroneckerOperator(rows), b, rng=0, callback=lambda _: False, **options)
    (warning,) = caught
    assert not r.converged and r.message in str(warning.message) and warning.filename == __file__


@may_not_converge
@pytest.mark.parametrize("max_rank", [2, (4, 2, 3)])
def test_the_operator_never_meets_a_rank_above_max_rank(rng, max_rank):
    diffusion, rows, b = cube(14, wind=True)
    op, seen = KroneckerOperator(rows), []

    def watched(v):
        seen.append(v.ranks)
        return op @ v

    options = {"preconditioner": kronecker_sum_inverse(diffusion), "maxiter": 4, "rng": 0}
    gmres(watched, b, x0=random_tucker(rng, b.shape, (6, 6, 6)), max_rank=max_rank, **options)
    assert len(seen) > 4 and (np.array(seen) <= max_rank).all()


@pytest.mark.parametrize("tol", [1e-4, 1e-10])
def test_a_max_rank_just_above_the_solutions_costs_no_iteration(tol):
    diffusion, rows, b = cube(40, wind=True)
    options = {"preconditioner": kronecker_sum_inverse(diffusion), "tol": tol, "rng": 0}
    free = gmres(KroneckerOperator(rows), b, **options)
    limited = gmres(KroneckerOperator(rows), b, max_rank=max(free.x.ranks) + 2, **options)
    assert len(limited.history) == len(free.history) and true_residual(rows, b, limited.x) <= tol


@may_not_converge
def test_the_advice_of_a_solve_that_outgrows_the_memory_works():
    diffusion = [laplacian(30)] * 6
    op, b = KroneckerOperator(kronecker_sum(diffusion)), Tucker.outer([np.ones(30)] * 6)
    inverse, options = kronecker_sum_inverse(diffusion), {"max_bytes": 2e6, "maxiter": 2, "rng": 0}
    refused = gmres(op, b, preconditioner=inverse, **options)
    assert "Set max_rank" in str(refused.error) and str(refused.error) in refused.message
    limited = gmres(op, b, preconditioner=inverse, max_rank=3, **options)
    assert limited.error is None and limited.residual < 0.1


@may_not_converge
def test_a_refusal_names_only_what_the_solver_takes():
    a, b = laplacian(100), Tucker.outer([np.ones(100)] * 12)
    op, inverse = KroneckerOperator(kronecker_sum([a] * 12)), kronecker_sum_inverse([a] * 12)
    with pytest.raises(TooLargeError, match="inverse itself to gmres") as refusal:
        inverse @ b
    assert "max_rank" not in str(refusal.value) and refusal.value.needed > 0
    wrapped = gmres(op, b, preconditioner=lambda v: inverse @ v, max_rank=2, rng=0)
    assert "unwrapped" in wrapped.message


def test_progress_prints_each_iteration_as_it_ends_and_is_off_by_default(capsys):
    diffusion, rows, b = cube(10, wind=True)
    options = {"preconditioner": kronecker_sum_inverse(diffusion), "rng": 0}
    quiet = gmres(KroneckerOperator(rows), b, **options)
    assert capsys.readouterr() == ("", "")

    def check(step):
        start = f"gmres: iteration {step.iteration}, estimated residual {step.residual:.1e}"
        assert capsys.readouterr().err.startswith(start)

    r = gmres(KroneckerOperator(rows), b, progress=True, callback=check, **options)
    out, err = capsys.readouterr()
    assert not out and "true residual" in err and f"converged; x has ranks {r.x.ranks}" in err
    np.testing.assert_array_equal(r.x.core, quiet.x.core)


@pytest.mark.parametrize(
    ("preconditioner", "advice"), [(None, "such as"), (lambda x: x / 2, "closer to")]
)
def test_ranks_that_run_away_warn_once_at_that_moment(preconditioner, advice):
    _, rows, b = cube(24, wind=False)
    counts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        r = gmres(
            KroneckerOperator(rows), b, preconditioner=preconditioner, maxiter=40, rng=0,
            callback=lambda _: counts.append(len(caught)),
        )  # fmt: skip
    warning, at_the_end = caught
    assert r.message in str(at_the_end.message)
    assert warning.filename == __file__
    assert "kronecker_sum_inverse" in str(warning.message) and advice in str(warning.message)
    first = next(at for at, step in enumerate(r.history) if min(step.ranks) >= 12)
    assert counts.index(1) == first < len(counts) - 1


@pytest.mark.filterwarnings("error")
def test_high_ranks_do_not_warn_if_the_solve_is_quick_or_bounded():
    diffusion, rows, b = cube(16, wind=True)
    op = KroneckerOperator(rows)
    r = gmres(op, b, tol=1e-11, preconditioner=kronecker_sum_inverse(diffusion), rng=0)
    assert r.converged and max(max(step.ranks) for step in r.history) == 16
    with pytest.warns(UserWarning, match="not converged"):  # Any other warning is still an error.
        gmres(op, b, max_rank=4, maxiter=20, rng=0)
    windy = KroneckerOperator([*rows, *rows[3:], *rows[3:], *rows[3:]])  # a slow first step
    assert gmres(windy, b, tol=1e-9, preconditioner=kronecker_sum_inverse(diffusion)).converged


def test_bad_arguments():
    rows, b = convection_diffusion(4)
    for options, message in [
        ({"tol": 0}, "tol must lie"),
        ({"restart": 0}, "restart"),
        ({"max_rank": 0}, "max_rank must be at least 1"),
        ({"max_rank": [2, 2]}, "max_rank has 2 entries"),
        ({"progress": print}, "pass a callback"),
        ({"preconditioner": kronecker_sum_inverse([np.eye(5)] * 3)}, "mode 0: the inverse"),
        ({"method": "qr"}, "unknown method"),
        ({"x0": convection_diffusion(5)[1]}, "x0 has shape"),
        ({"preconditioner": np.eye(4)}, "KroneckerOperator"),
        ({"preconditioner": lambda x: x.to_dense()}, "the result of preconditioner"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            gmres(KroneckerOperator(rows), b, **options)


def operators_that_scipy_solves_with():
    diagonal, output = np.array([1.0, 2, 4, 8]), np.empty(4)

    def in_place(v):
        v *= diagonal
        return v

    single = splu(sp.csc_array(np.diag(1 / diagonal), dtype="f4"))
    scaling = LinearOperator((4, 4), lambda v: diagonal * v, dtype=float)
    found = [
        scaling,
        0.5 * (scaling + scaling),
        LinearOperator((4, 4), in_place, dtype=float),
        LinearOperator((4, 4), lambda v: np.multiply(diagonal, v, out=output), dtype=float),
        LinearOperator((4, 4), single.solve, dtype="f4"),
        SimpleNamespace(shape=(4, 4), matvec=lambda v: diagonal * v),
    ]
    fourier = LinearOperator((4, 4), np.fft.fft)
    return [(op, np.diag(diagonal)) for op in found] + [(fourier, np.fft.fft(np.eye(4)))]


@pytest.mark.parametrize(("op", "matrix"), operators_that_scipy_solves_with())
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_matvec_for_vectors_is_enough(rng, op, matrix, dtype):
    b = random_tucker(rng, (4, 3), (2, 2), dtype)
    before = dense(b)
    np.testing.assert_allclose(dense(b.ttm(op, 0)), matrix @ before, atol=1e-5)
    result = gmres(KroneckerOperator([[op, None]]), b)
    assert result.converged
    np.testing.assert_allclose(matrix @ dense(result.x), before, atol=1e-4)
    np.testing.assert_array_equal(dense(b), before)


@pytest.mark.parametrize("kind", ["f4", "f8", "c16"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_lu_factors_stand_for_the_inverse(rng, kind, dtype):
    matrix = (5 * np.eye(4) + draw(rng, (4, 4), kind)).astype(kind)
    b = random_tucker(rng, (4, 3), (2, 2), dtype)
    image = KroneckerOperator([[splu(sp.csc_array(matrix)), None]]) @ b
    np.testing.assert_allclose(image.to_dense(), np.linalg.solve(matrix, dense(b)), atol=1e-5)


def test_an_operators_own_matmat_is_used(rng):
    b = random_tucker(rng, (4, 3), (2, 2))
    op = LinearOperator((4, 4), None, matmat=lambda columns: 2 * columns, dtype=float)
    np.testing.assert_allclose(dense(b.ttm(op, 0)), 2 * dense(b))
