"""What each release offered and stored keeps working. A data file is named for its writer."""

import copy
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import surface
from reference import dense, dense_sum

import tuckerlab
from tuckerlab import Iteration, RoundoffWarning, TooLargeError, Tucker, TuckerSum, round_sum
from tuckerlab.problems.cookie import field_at

DATA = Path(__file__).parent / "data"
MATRIX = np.arange(8.0).reshape(4, 2) @ np.arange(6.0).reshape(2, 3) @ np.arange(15).reshape(5, 3).T


@pytest.fixture
def stored():
    return pickle.loads((DATA / "objects-b3c1d75.pickle").read_bytes())


@pytest.fixture(params=["b3c1d75", "c807981"])
def released(request):
    return json.loads((DATA / f"surface-{request.param}.json").read_text())


def test_released_names_keep_their_parameters_and_defaults(released):
    offered = surface.offered()
    for name, (_, parameters) in released.items():
        now = surface.parameters(offered[name])
        if name.endswith(".ttm"):  # Its mode was required, and has gained a default.
            parameters = [*parameters[:2], [*parameters[2][:2], "None"]]
        assert all(parameter in now for parameter in parameters), name
        positional = [p for p in parameters if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name


def test_functions_and_classes_are_found_where_old_pickles_look(released):
    offered = surface.offered()
    for name, (path, _) in released.items():
        is_member = "." in name.partition(":")[2]
        if path and not is_member:
            reference = "c{}\n{}\n.".format(*path.split(":"))
            assert pickle.loads(reference.encode()) is offered[name], path


def test_functions_classes_and_methods_can_be_sent_to_other_processes():
    for value in filter(surface.pickled_as, surface.offered().values()):
        assert pickle.loads(pickle.dumps(value)) is value


def test_the_objects_of_the_second_release_open_in_a_new_process():
    script = f"import pickle; pickle.load(open({str(DATA / 'objects-c807981.pickle')!r}, 'rb'))"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_objects_of_the_second_release_open_whole():
    stored = pickle.loads((DATA / "objects-c807981.pickle").read_bytes())
    a = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    x, inverse = Tucker.from_dense(MATRIX), stored["inverse"]
    np.testing.assert_allclose((stored["operator"] @ x).to_dense(), a @ MATRIX + MATRIX, atol=1e-9)
    solved = np.linalg.solve(a + np.eye(4), MATRIX)
    np.testing.assert_allclose(dense(inverse @ x), solved, rtol=1e-8)
    np.testing.assert_allclose(dense(stored["solution"].x), solved, rtol=1e-6)
    assert inverse.term_count > 1 and inverse.condition > 1 and stored["solution"].converged
    expected = MATRIX**2 - 2 * MATRIX + (MATRIX + 1) ** 3
    np.testing.assert_allclose(dense(stored["sum with products"].round(1e-13)), expected, rtol=1e-8)
    np.testing.assert_allclose(
        stored["unformed"].to_dense(), a @ np.full((4, 5), 196**2), atol=1e-8
    )
    assert isinstance(stored["error"], TooLargeError) and stored["error"].needed > 0
    assert isinstance(stored["warning"], RoundoffWarning) and stored["transport"].cells == 4


@pytest.mark.parametrize(
    "again", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_pickled_tensors_open_whole(stored, again):
    x, single, total, z = again([stored[name] for name in ("tensor", "single", "sum", "rounded")])
    assert (x.shape, x.ranks, x.info) == ((4, 5), (2, 3), None)
    np.testing.assert_array_equal(x.factors[1], np.arange(15).reshape(5, 3))
    np.testing.assert_array_equal(dense(x), MATRIX)
    assert single.dtype == np.complex64 and single.norm() == pytest.approx(20**0.5)
    assert total.terms == (x, x, single, x) and total.weights.tolist() == [1, -1, 2, 2]
    np.testing.assert_allclose(dense((total + z).round(1e-12)), 4 * MATRIX + 2j)
    assert z.info.method == "direct" and z.info.error < 1e-12 and z.info.timings["project"] > 0
    assert z.info.verified is None


def test_pickled_operators_solutions_and_errors_open(stored):
    solution = stored["solution"]
    assert solution.converged and isinstance(solution.history[0], Iteration)
    np.testing.assert_allclose((stored["operator"] @ solution.x).to_dense(), MATRIX)
    assert isinstance(stored["error"], TooLargeError) and stored["error"].needed > 0
    assert isinstance(stored["warning"], RoundoffWarning)
    assert callable(tuckerlab.gmres)  # and not the module that the pickle names


def test_the_weights_that_a_sum_shows_are_its_own(stored):
    x = stored["tensor"]
    total = TuckerSum([x, Tucker(x.core, x.factors)])
    later = total + x
    total.weights *= 3
    np.testing.assert_allclose(dense(round_sum(total)), 6 * MATRIX)
    np.testing.assert_allclose(dense_sum(later.terms, later.weights), 3 * MATRIX)
    np.testing.assert_allclose(dense(x.round(weights=[0.5])), MATRIX / 2)


def test_a_pickled_cookie_solution_keeps_its_samples():
    x = pickle.loads((DATA / "sampled.pickle").read_bytes())
    np.testing.assert_allclose(field_at(x, [20]), [2, 4])


def test_a_pickled_product_opens():
    """It holds a nested product, and one in single precision that has met a matrix."""
    nested, mapped = pickle.loads((DATA / "products.pickle").read_bytes())
    np.testing.assert_allclose(nested.to_dense(), (MATRIX - 2) * MATRIX**2)
    np.testing.assert_allclose(mapped.to_dense(), MATRIX[::-1] ** 2, rtol=1e-6)
    assert mapped.dtype == np.float32


def test_tensors_pickled_with_one_array_of_factors_open():
    x, total = pickle.loads((DATA / "tensors-flat.pickle").read_bytes())
    np.testing.assert_array_equal(dense(x), MATRIX)
    np.testing.assert_allclose(dense(total.round(1e-12)), -MATRIX)
