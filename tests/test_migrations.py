"""What each format version stored opens whole. `helpers/stored.py` wrote the fixtures."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import dense
from stored import CORE, FACTORS, MASS, STIFFNESS, objects

import tuckerlab
from tuckerlab import Iteration, RoundoffWarning, TooLargeError, Tucker, TuckerSum, load
from tuckerlab.problems.cookie import field_at

DATA = Path(__file__).parent / "data"
# Each folder is named for the commit that wrote it.
VERSIONS = "b3c1d75", "97457c0", "c807981", "b35ccc9", "a9769ab", "7485e81"
FIRST, FLAT_FACTORS, PRODUCTS, MASSES, TREES, ARRAYS = VERSIONS
TODAY = "today"
MATRIX = FACTORS[0] @ CORE @ FACTORS[1].T
X = Tucker(CORE, FACTORS)
SOLVED = np.linalg.solve(STIFFNESS + np.eye(4), MATRIX)


def opened(version):
    if version == TODAY:
        return pickle.loads(pickle.dumps(objects()))
    return pickle.loads((DATA / version / "objects.pickle").read_bytes())


@pytest.fixture(scope="module", params=[*VERSIONS, TODAY])
def stored(request):
    return opened(request.param)


@pytest.mark.parametrize("ending", [".npz", ".mat"])
def test_files(ending):
    x, total = (load(DATA / FIRST / f"{name}{ending}") for name in ("tensor", "sum"))
    np.testing.assert_equal((x.core, x.factors), (CORE, FACTORS))
    assert isinstance(total, TuckerSum) and total.weights.tolist() == [-1, 2]
    np.testing.assert_array_equal(total.to_dense(), 2j - MATRIX)


@pytest.mark.parametrize("version", [ARRAYS, TODAY])
def test_arrays(version):
    stored, wide = opened(version), np.full_like(MATRIX, 14**2)
    expected = [2j + 0 * MATRIX, wide - MATRIX - 2j, -wide]
    for array in stored["array"], load(DATA / ARRAYS / "array.npz"):
        np.testing.assert_allclose(array.round(1e-13).to_dense(), expected)
    expected = [MATRIX, np.full_like(MATRIX, 24**4)]
    np.testing.assert_allclose(stored["array with a product"].to_dense(), expected)


@pytest.mark.parametrize("version", [ARRAYS, TODAY])
def test_scaled_operators_and_trajectories(version):
    scaled, trajectory = map(opened(version).get, ["scaled operator", "trajectory"])
    np.testing.assert_allclose((scaled @ X).to_dense(), (2j - 1) * (STIFFNESS @ MATRIX + MATRIX))
    assert trajectory.success and trajectory.t.tolist() == [0, 1]
    np.testing.assert_allclose(list(map(dense, trajectory.y)), [MATRIX, 2 * MATRIX])


def test_pickles_open_in_a_process_that_has_imported_nothing():
    script = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    for version in FIRST, PRODUCTS:
        path = DATA / version / "objects.pickle"
        subprocess.run([sys.executable, "-c", script, path], check=True)


@pytest.mark.parametrize("again", [list, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_tensors(stored, again):
    x, single, total, z = again([stored[name] for name in ("tensor", "single", "sum", "rounded")])
    assert (x.shape, x.ranks, x.info) == ((4, 5), (2, 3), None)
    np.testing.assert_equal((x.core, x.factors), (CORE, FACTORS))
    assert single.dtype == np.complex64 and single.norm() == pytest.approx(20**0.5)
    assert total.terms == (x, x, single, x) and total.weights.tolist() == [1, -1, 2, 2]
    np.testing.assert_allclose(dense(total.round(1e-12)), 2 * MATRIX + 2j)
    np.testing.assert_allclose(dense(z), 2 * MATRIX)
    assert z.info.method == "direct" and z.info.error < 1e-12 and z.info.timings["project"] > 0
    assert z.info.verified is None


def test_operators_solutions_and_errors(stored):
    np.testing.assert_allclose((stored["operator"] @ X).to_dense(), STIFFNESS @ MATRIX + MATRIX)
    solution = stored["solution"]
    assert solution.converged and isinstance(solution.history[0], Iteration)
    np.testing.assert_allclose(dense(solution.x), SOLVED, rtol=1e-6)
    assert isinstance(stored["error"], TooLargeError) and stored["error"].needed > 0
    assert isinstance(stored["warning"], RoundoffWarning)
    assert callable(tuckerlab.gmres)  # and not the module that a pickle names


def test_problems(stored):
    assert stored["transport"].cells == 4
    x = stored["sampled"]
    samples = [1, 2, 3, 4] if type(x) is Tucker else None  # The first versions did not keep them.
    exact = stored["cookie"].solve_at([3])
    np.testing.assert_allclose(field_at(x, [3], samples), exact, rtol=1e-6)


@pytest.mark.parametrize("version", [PRODUCTS, MASSES, TREES, ARRAYS, TODAY])
def test_products_and_inverses(version):
    stored = opened(version)
    expected = {
        "product": (MATRIX - 2) * MATRIX**2,
        "sum of products": MATRIX**2 - 2 * MATRIX + (MATRIX + 1) ** 3,
        "unformed product": STIFFNESS @ np.full((4, 5), 196**2),
        "single product": MATRIX[::-1] ** 2,
    }
    for name, array in expected.items():
        np.testing.assert_allclose(stored[name].to_dense(), array, rtol=1e-6, atol=1e-8)
    assert stored["single product"].dtype == np.float32
    inverse = stored["inverse"]
    assert inverse.term_count > 1 and inverse.condition > 1
    np.testing.assert_allclose(dense(inverse @ X), SOLVED, rtol=1e-7)
    shifted = np.linalg.solve(STIFFNESS + 3 * np.eye(4), MATRIX)
    np.testing.assert_allclose(dense(inverse.with_shift(3) @ X), shifted, rtol=1e-7)


@pytest.mark.parametrize("version", [MASSES, TREES, ARRAYS, TODAY])
def test_inverses_with_mass_matrices(version):
    matrix = np.kron(MASS + STIFFNESS, 2 * np.eye(5)) + np.kron(MASS, np.diag(np.arange(5.0)))
    z = opened(version)["inverse with mass"] @ X
    np.testing.assert_allclose(dense(z).ravel(), np.linalg.solve(matrix, MATRIX.ravel()), rtol=1e-6)


def test_a_module_that_is_gone_keeps_only_what_pickles_need():
    with pytest.raises(AttributeError, match="gmres"):
        pickle.loads(b"ctuckerlab.gmres\ngmres\n.")
