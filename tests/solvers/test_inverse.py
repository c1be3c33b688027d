import math
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense, draw, error, random_tucker
from scipy.sparse.linalg import aslinearoperator, spsolve
from systems import assembled, cube, kronecker_sum, laplacian, true_residual

from tuckerlab import KroneckerOperator, TooLargeError, Tucker, gmres, kronecker_sum_inverse
from tuckerlab.kernels.exponentials import reciprocal_as_exponentials


def shifted_rows(matrices, shift, shape):
    rows = [row for row, matrix in zip(kronecker_sum(matrices), matrices) if matrix is not None]
    return [*rows, [shift * sp.eye_array(shape[0]), *[None] * (len(shape) - 1)]]


def by_sparse_lu(rows, b):
    matrix = assembled(rows, b.shape).astype(complex)
    return spsolve(matrix, b.to_dense().ravel()).reshape(b.shape)


@settings(max_examples=200)
@given(st.floats(0, 15), st.floats(-12.4, -0.6))
def test_the_exponentials_are_within_tol_of_the_reciprocal(log_largest, log_tol):
    weights, rates = reciprocal_as_exponentials(10**log_largest, 10**log_tol)
    x = np.logspace(0, log_largest, 3000)
    assert abs(x * (np.exp(-np.outer(x, rates)) @ weights) - 1).max() <= 10**log_tol
    assert min(weights.min(), rates.min()) > 0


def test_the_number_of_terms_keeps_the_documented_bound_and_is_near_it():
    for condition in np.logspace(0, 14, 29):
        for tol in np.geomspace(1e-12, 0.5, 25):
            inverse = kronecker_sum_inverse([np.diag([1, condition])], tol=tol)
            bound = 1 + (math.log(condition) + 6) * (math.log(1 / tol) + 4) / 9
            assert inverse.condition == pytest.approx(condition)
            assert 0.6 * bound - 2 < inverse.term_count <= bound


@given(
    st.lists(st.tuples(st.integers(1, 6), st.sampled_from("rcsn")), min_size=1, max_size=4),
    st.sampled_from([0.5, 1e-2, 1e-6, 1e-10]),
    st.sampled_from([1e-3, 1.0, 100.0]),
    st.integers(0, 999),
)
def test_any_definite_sum_is_solved_to_tol_in_error_and_residual(modes, tol, least, seed):
    """The matrices are real, complex, sparse or None, and indefinite one by one."""
    rng, matrices, shift = np.random.default_rng(seed), [], least
    for n, kind in modes:
        a = draw(rng, (n, n), complex if kind == "c" else float)
        a = (a + a.conj().T) * (kind != "n")
        shift -= np.linalg.eigvalsh(a)[0]
        matrices.append({"n": None, "s": sp.coo_matrix(a)}.get(kind, a))
    shape = [n for n, _ in modes]
    b = random_tucker(rng, shape, [2] * len(shape), complex if seed % 2 else float)
    rows = shifted_rows(matrices, shift, shape)
    z = kronecker_sum_inverse(matrices, shift, tol=tol) @ b
    assert error(z, by_sparse_lu(rows, b)) <= tol and true_residual(rows, b, z) <= tol
    assert (z.dtype.kind == "c") == (b.dtype.kind == "c" or any(kind == "c" for _, kind in modes))


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-10])
@pytest.mark.parametrize("wave", [1, 7, 200])
def test_the_smoothest_and_the_roughest_eigenvector_are_solved_alike(wave, tol):
    n, angles = 200, np.pi * np.array([1, wave, wave]) / 201
    b = Tucker.outer(np.sin(np.outer(angles, np.arange(1, n + 1))))
    eigenvalue = np.sum((n + 1) ** 2 * np.sin(angles / 2) ** 2)
    z = kronecker_sum_inverse([laplacian(n)] * 3, tol=tol)(b)
    assert (eigenvalue * z - b).norm() <= tol * b.norm()


def test_an_implicit_step_with_singular_modes_takes_an_expression(rng):
    matrices = [laplacian(12, "periodic"), None, laplacian(9, "free").toarray()]
    u = random_tucker(rng, (12, 5, 9), (2, 3, 2))
    b = u / 0.01 - (u * u).ttm(np.eye(12, k=1), 0)
    inverse = kronecker_sum_inverse(matrices, shift=100, tol=1e-10)
    assert error(inverse @ b, by_sparse_lu(shifted_rows(matrices, 100, b.shape), b)) <= 1e-10


@pytest.mark.parametrize(("size", "scale"), [(1e-150, 1e100), (1e150, 1e-100), (1, 1e-200)])
def test_units_do_not_matter(rng, size, scale):
    b, a = random_tucker(rng, (8, 8), (2, 2)), laplacian(8)
    z = kronecker_sum_inverse([a * size] * 2) @ (b * scale)
    assert error(z * size / scale, by_sparse_lu(kronecker_sum([a, a]), b)) <= 1e-8


def test_inputs_are_kept_and_not_followed_and_results_repeat(rng):
    a, b = laplacian(30).toarray().astype("f4"), random_tucker(rng, (30,) * 3, (9,) * 3, np.float32)
    before, inverse = (a.copy(), dense(b)), kronecker_sum_inverse([a, a, a])
    z = inverse @ b
    np.testing.assert_equal((a, dense(b)), before)
    assert z.dtype == np.float64
    assert true_residual(kronecker_sum([a.astype(float)] * 3), b, z) < 1e-8
    a[:] = 0
    np.testing.assert_array_equal((pickle.loads(pickle.dumps(inverse)) @ b).core, z.core)
    assert (inverse @ (0 * b)).norm() == 0


A = laplacian(6)


@pytest.mark.parametrize(
    ("matrices", "options", "message"),
    [
        ([A, A + sp.eye_array(6, k=1)], {}, r"mode 1 is not Hermitian.*\(A \+ A.conj\(\).T\) / 2"),
        ([1j * A], {}, "not Hermitian"),
        ([laplacian(40, "periodic"), laplacian(31, "free")], {}, "singular.*Pass a shift above 0"),
        ([laplacian(40, "free").astype("f4") / 3], {}, "singular"),
        ([None, None], {}, "singular"),
        ([np.diag([0, 1]), np.diag([2, 0])], {}, "singular"),
        ([np.diag([0.1, 1]), np.diag([0.2, 1])], {"shift": -0.3}, "singular"),
        ([np.diag([1e-200, 1e200])], {}, "singular to working precision"),
        ([-A, -A], {}, "negative.*Pass -A"),
        ([np.diag([1, 5])], {"shift": -3}, "indefinite.*from -2 to 2.*shift above -1"),
        (A, {}, r"such as \[A, A, A\]"),
        (KroneckerOperator([[A]]), {}, "one matrix per mode"),
        ([], {}, "empty"),
        ([np.ones((2, 3))], {}, "square matrix"),
        ([aslinearoperator(A)], {}, "entries are needed"),
        ([A * np.nan], {}, "NaN"),
        ([A], {"shift": 1j}, r"real number.*abs\(shift\)"),
        ([A], {"shift": np.inf}, "finite"),
        ([sp.diags_array([1, 1j])], {}, "not Hermitian"),
        ([sp.diags_array([1, np.nan])], {}, "NaN"),
        ([A], {"mass": A}, r"mass: give a list"),
        ([A, A], {"mass": [A]}, "1 entries for 2 modes"),
        ([A], {"mass": [np.eye(5)]}, r"mass of mode 0 has shape \(5, 5\)"),
        ([A], {"mass": [-A]}, "mass of mode 0 is not positive definite"),
        ([A], {"mass": [np.diag([0, 1, 1, 1, 1, 1])]}, "not positive definite"),
        ([A], {"mass": [np.tri(6)]}, "mass of mode 0 is not Hermitian"),
        ([A], {"tol": 0}, "tol must lie between"),
    ],
)
def test_what_cannot_be_inverted_says_what_to_pass(matrices, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kronecker_sum_inverse(matrices, **options)


def with_penalty(matrix, penalty, rows=(0, -1)):
    matrix = matrix.copy()
    matrix[rows, rows] = penalty
    return matrix


@given(
    st.floats(8, 30),
    st.sampled_from([(0,), (0, -1), (7,), tuple(range(3, 12))]),
    st.sampled_from([("f8", 1e-6), ("f8", 0.5), ("f4", 1e-4), ("c16", 1e-3)]),
    st.sampled_from([np.asarray, sp.csr_array]),
)
def test_no_penalty_hides_convection(log_penalty, rows, kind, form):
    dtype, wind = kind
    windy = 3 * np.eye(12) - (1 - wind) * np.eye(12, k=1) - (1 + wind) * np.eye(12, k=-1)
    matrix = form(with_penalty(windy, 10**log_penalty, rows).astype(dtype))
    with pytest.raises(ValueError, match="matrix of mode 0 is not Hermitian"):
        kronecker_sum_inverse([matrix])
    with pytest.raises(ValueError, match="mass of mode 0 is not Hermitian"):
        kronecker_sum_inverse([np.eye(12)], mass=[matrix])


def test_the_fine_end_of_a_graded_mesh_hides_no_convection_at_the_coarse_end():
    stiffness = np.logspace(13, 0, 41)
    a = np.diag(stiffness[:-1] + stiffness[1:]) - 2 * np.diag(stiffness[1:-1], 1)
    a = (a + a.T) / 2 + 0.1 * (np.eye(40, k=1) - np.eye(40, k=-1))
    with pytest.raises(ValueError, match="not Hermitian"):
        kronecker_sum_inverse([a])


def test_the_roundoff_of_assembly_or_of_a_change_of_basis_is_no_asymmetry(rng):
    n, grading = 300, np.logspace(0, 3, 300)
    q, fourier = np.linalg.qr(draw(rng, (n, n)))[0], np.fft.fft(np.eye(n), norm="ortho")
    spectral, single = q * grading @ q.T, q.astype("f4")
    for a in (
        spectral,
        grading[:, None] * spectral * grading,
        single * grading.astype("f4") @ single.T,
        fourier @ laplacian(n, "periodic").toarray() @ fourier.conj().T,
    ):
        assert (a != a.conj().T).any()
        assert kronecker_sum_inverse([a], shift=1.0).condition > 1


@pytest.mark.parametrize("penalty", [1e8, 1e11, 1e13, 1e20, 1e30])
@pytest.mark.parametrize("rows", [(0, -1), (5,)])
@pytest.mark.parametrize("mass", [None, 4 * np.eye(12) + np.eye(12, k=1) + np.eye(12, k=-1)])
@pytest.mark.parametrize("boundary_value", [0, 1])
def test_a_symmetric_penalty_is_solved_to_tol_or_must_go(penalty, rows, mass, boundary_value):
    a = with_penalty(laplacian(12).toarray(), penalty, rows)
    if penalty > 1e16:
        with pytest.raises(ValueError, match=r"Drop any rows .* penalty"):
            kronecker_sum_inverse([a, a], mass=[mass, mass])
        return
    load = np.ones(12)
    load[list(rows)] = boundary_value * penalty
    b = Tucker.outer([load, np.ones(12)])
    matrix = assembled([[a, mass], [mass, a]], b.shape).toarray()
    scales = matrix.diagonal()
    exact = np.linalg.solve(matrix / scales[:, None], dense(b).ravel() / scales).reshape(b.shape)
    assert error(kronecker_sum_inverse([a, a], mass=[mass, mass]) @ b, exact) <= 1e-8


@pytest.mark.parametrize("form", [np.diag, sp.diags_array])
@pytest.mark.parametrize(("dtype", "decades"), [("f4", 9), ("f4", 30), ("f8", 20), ("f8", 100)])
@pytest.mark.parametrize("first", [0, 1])
def test_a_positive_diagonal_is_never_singular(form, dtype, decades, first):
    values, load = np.array([10.0**-decades, 1, 2, 3], dtype), np.array([first, 1.0, 2, 1])
    z = kronecker_sum_inverse([form(values)] * 2) @ Tucker.outer([load, np.ones(4)])
    assert error(z, load[:, None] / np.add.outer(values, values, dtype=float)) <= 1e-8


def test_a_wrong_tensor_or_too_much_work_is_refused():
    inverse = kronecker_sum_inverse([A, None])
    for shape, message in ((6, 6, 6), "2 modes, the tensor 3"), ((5, 6), "mode 0"):
        with pytest.raises(ValueError, match=message):
            inverse @ Tucker.outer(map(np.ones, shape))
    with pytest.raises(TooLargeError, match="Diagonalising the matrix of mode 0"):
        kronecker_sum_inverse([sp.eye_array(10**6, k=1) + sp.eye_array(10**6, k=-1)])
    op, b = KroneckerOperator([[A, None]]), Tucker.outer([np.ones(6), np.ones(1000)])
    with pytest.warns(UserWarning, match="outgrew the memory"):
        r = gmres(op, b, preconditioner=inverse, max_bytes=1e5)
    assert isinstance(r.error, TooLargeError)


@pytest.mark.parametrize("wind", [False, True])
@pytest.mark.parametrize(("tol", "wrapped"), [(1e-8, False), (1e-2, False), (1e-2, True)])
def test_preconditioned_solves_agree_with_sparse_lu(wind, tol, wrapped):
    diffusion, rows, b = cube(15, wind)
    inverse = kronecker_sum_inverse(diffusion, tol=tol)
    preconditioner = (lambda x: inverse @ x) if wrapped else inverse
    r = gmres(KroneckerOperator(rows), b, tol=1e-9, preconditioner=preconditioner, rng=0)
    assert r.converged and r.residual == pytest.approx(true_residual(rows, b, r.x), rel=1e-3)
    assert error(r.x, by_sparse_lu(rows, b)) < 1e-9


@pytest.mark.parametrize(("wind", "iterations"), [(False, 1), (True, 7)])
@pytest.mark.parametrize("n", [64, 1024])
def test_iterations_do_not_grow_with_the_grid_and_nothing_is_dense(n, wind, iterations):
    diffusion, rows, b = cube(n, wind)
    op = KroneckerOperator(rows)
    b.norm()  # loading the kernels would be traced too
    tracemalloc.start()
    try:
        r = gmres(op, b, tol=1e-6, preconditioner=kronecker_sum_inverse(diffusion), rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert r.converged and len(r.history) == iterations and peak < 1e9


@pytest.mark.parametrize("kind", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
def test_every_sparse_format_is_taken(kind):
    expected = np.linalg.cond(A.toarray())
    for own in sp.csr_array(A), sp.csr_matrix(A):
        assert kronecker_sum_inverse([own.asformat(kind)]).condition == pytest.approx(expected)


@given(
    st.lists(st.tuples(st.sampled_from("rcdn"), st.sampled_from("rcdn")), min_size=1, max_size=3),
    st.sampled_from([0.3, 1e-3, 1e-8]),
    st.integers(0, 999),
)
def test_masses_keep_the_error_and_the_residual_within_tol(kinds, tol, seed):
    """Each matrix and each mass is real, complex, diagonal or None, and the masses are graded."""
    rng, shape = np.random.default_rng(seed), [5, 4, 6][: len(kinds)]

    def definite(kind, n):
        a = draw(rng, (n, n), complex if kind == "c" else float)
        grading = np.logspace(0, -1, n)
        a = grading[:, None] * (a @ a.conj().T + n * np.eye(n)) * grading
        return {"n": None, "d": sp.diags_array(a.diagonal().real)}.get(kind, a)

    matrices, masses = ([definite(own[i], n) for own, n in zip(kinds, shape)] for i in (0, 1))
    rows = [[*masses[:k], a, *masses[k + 1 :]] for k, a in enumerate(matrices) if a is not None]
    rows.append(masses)  # a shift of 1
    b = random_tucker(rng, shape, [2] * len(shape))
    z = kronecker_sum_inverse(matrices, 7.0, tol=tol, mass=masses).with_shift(1) @ b
    assert error(z, by_sparse_lu(rows, b)) <= tol and true_residual(rows, b, z) <= tol


def test_finite_elements_on_a_graded_grid_take_one_iteration():
    lengths = np.diff(np.linspace(0, 1, 26) ** 3)

    def assemble(diagonal, beside):
        bands = [beside[1:-1], diagonal[:-1] + diagonal[1:], beside[1:-1]]
        return sp.diags_array(bands, offsets=[-1, 0, 1])

    k, m = assemble(1 / lengths, -1 / lengths), assemble(lengths / 3, lengths / 6)
    rows, b = [[k, m, m], [m, k, m], [m, m, k]], Tucker.outer([m @ np.ones(24)] * 3)
    inverse = kronecker_sum_inverse([k] * 3, mass=[m] * 3)
    r = gmres(KroneckerOperator(rows), b, preconditioner=inverse, tol=1e-6, rng=0)
    assert len(r.history) == 1 and true_residual(rows, b, r.x) <= 1e-6


def test_a_diagonal_matrix_and_a_new_shift_need_no_diagonalisation(monkeypatch):
    n, inverse = 2**16, kronecker_sum_inverse([A, A])
    monkeypatch.setattr("tuckerlab.solvers.inverse._EIGH_COPIES", math.inf)
    with pytest.raises(TooLargeError):
        kronecker_sum_inverse([A, A])
    assert inverse.with_shift(50).condition < inverse.condition
    with pytest.raises(ValueError, match="shift must be finite"):
        inverse.with_shift(np.nan)
    values = np.linspace(9, 1, n)
    for other in np.diag([3, 1, 2]), sp.diags_array([3.0, 1, 2]).tolil():
        inverse = kronecker_sum_inverse([sp.diags_array(values), other], tol=1e-6)
        z = pickle.loads(pickle.dumps(inverse)) @ Tucker.outer([np.ones(n), np.ones(3)])
        assert error(z, 1 / np.add.outer(values, [3, 1, 2])) <= 1e-6
