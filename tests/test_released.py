"""What release 0.1.0 offered and stored keeps working. It wrote the data files with its number."""

import copy
import json
import pickle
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
    return pickle.loads((DATA / "objects-0.1.0.pickle").read_bytes())


def test_released_names_keep_their_parameters_and_defaults():
    now = surface.describe()
    for name, released in json.loads((DATA / "surface-0.1.0.json").read_text()).items():
        assert all(parameter in now[name] for parameter in released), name
        positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name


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


def test_pickled_operators_solutions_and_errors_open(stored):
    solution = stored["solution"]
    assert solution.converged and isinstance(solution.history[0], Iteration)
    np.testing.assert_allclose((stored["operator"] @ solution.x).to_dense(), MATRIX)
    assert isinstance(stored["error"], TooLargeError) and stored["error"].needed > 0
    assert isinstance(stored["warning"], RoundoffWarning)
    assert callable(tuckerlab.gmres)  # and not the module that the pickle names


def test_the_arrays_that_a_tensor_or_a_sum_shows_are_its_own(stored):
    x = stored["tensor"]
    total = TuckerSum([x, Tucker(x.core, x.factors)])
    later = total + x
    x.factors[0][:] *= 2
    total.weights *= 3
    np.testing.assert_allclose(dense(round_sum(total)), 9 * MATRIX)
    np.testing.assert_allclose(dense_sum(later.terms, later.weights), 5 * MATRIX)
    np.testing.assert_allclose(dense(x.round(weights=[0.5])), MATRIX)


@pytest.mark.parametrize(
    "path",
    [
        "summation.api.round_sum",
        "summation.norm.relative_error",
        "distributed.stream_sum",
        "gmres.gmres",
    ],
)
def test_pickled_functions_are_found(path):
    module, _, name = path.rpartition(".")
    assert pickle.loads(f"ctuckerlab.{module}\n{name}\n.".encode()) is getattr(tuckerlab, name)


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
