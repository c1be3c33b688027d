"""Files as other programs save them: the right tensor, or a question."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from matfiles import HEADER, array, cell, element, toolbox
from reference import dense, draw, random_tucker

from tuckerlab import Tucker, load, save, stream_sum
from tuckerlab.io.layouts import is_array
from tuckerlab.io.limits import Limits
from tuckerlab.io.matlab import read_mat

RNG = np.random.default_rng(1)
G, U = draw(RNG, (2, 3, 4)), [draw(RNG, size) for size in [(5, 2), (6, 3), (7, 4)]]
W, C = draw(RNG, 2), [draw(RNG, (n, 2)) for n in G.shape]
EQUAL, CUBE = draw(RNG, (3, 5, 2)), draw(RNG, (2, 2, 2))


def tucker(core, factors):
    return np.einsum("abc,ia,jb,kc", core, *factors)


def cp(weights, factors):
    return np.einsum("r,ir,jr,kr", weights, *factors)


X, K, SPARSE = tucker(G, U), cp(W, C), np.zeros(G.shape)
SPARSE[0, 1, 3], SPARSE[1, 1, 0] = 2, 3
SIZE = np.array([G.shape], float)
TENSOR = toolbox("tensor", data=G, size=SIZE)
TTENSOR = toolbox("ttensor", core=TENSOR, u=cell(*U))
KTENSOR = toolbox("ktensor", **{"lambda": W[:, None], "u": cell(*C)})
SPTENSOR = toolbox("sptensor", subs=[[1, 2, 4], [2, 2, 1]], vals=[[2.0], [3]], size=SIZE)
STRUCT = {"core": G, "factors": cell(*U)}
NUMBERED = {f"factor_{k}": factor for k, factor in enumerate(U)}
SQUARE = [draw(RNG, (n, n)) for n in X.shape]


def write(path, content):
    scipy.io.savemat(path, content) if path.suffix == ".mat" else np.savez(path, **content)
    return path


def assert_loads(path, expected, **options):
    np.testing.assert_allclose(load(path, **options).to_dense(), expected, atol=1e-12, strict=True)


@pytest.mark.parametrize("name", ["x.mat", "x.npz"])
@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ({"core": G, **NUMBERED}, X),
        ({"G": G, "U1": U[0], "U2": U[1], "U3": U[2], "note": "text"}, X),
        ({"arr_0": G, "arr_1": U[0], "arr_2": U[1], "arr_3": U[2]}, X),
        ({"arr_0": U[0].T @ U[0], "arr_1": U[0], "arr_2": C[1]}, U[0] @ U[0].T @ U[0] @ C[1].T),
        ({"core": G, **NUMBERED, "weights": 5}, 5 * X),
        ({"core": CUBE, "factors": list(EQUAL)}, tucker(CUBE, EQUAL)),
        ({"weights": W, "factors": list(EQUAL)}, cp(W, EQUAL)),
        ({"lambda": W, "U": list(EQUAL)}, cp(W, EQUAL)),
        ({"lambda": W, "U0": C[0], "U1": C[1], "U2": C[2]}, K),
        ({"X": X, "grid": np.arange(5), "cannot_be_a_factor": np.ones((5, 3))}, X),
        ({"U": list(EQUAL), "S": CUBE}, tucker(CUBE, EQUAL)),
        ({"X": X, "factor1": 3}, X),
        ({"U": X, "weight": -2}, -2 * X),
    ],
)
def test_layouts_of_both_formats(tmp_path, name, content, expected):
    assert_loads(write(tmp_path / name, content), expected)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ({"Z": toolbox("ttensor", core=KTENSOR, u=cell(*U))}, tucker(K, U)),
        ({"Z": toolbox("ttensor", core=TTENSOR, u=cell(*SQUARE))}, tucker(X, SQUARE)),
        ({"Z": toolbox("sumtensor", part=cell(TENSOR, KTENSOR, SPTENSOR))}, G + K + SPARSE),
        ({"U": cell(*U), "S": G}, X),
        ({"U": cell(*C), "weights": W, "time": 0.5, "x": np.arange(9)}, K),
        ({"U": cell(*U), "S": G, "sv": cell(W, np.ones(3), np.ones(4))}, X),
        ({"T": cell(TTENSOR, STRUCT), "weights": [1, 2], "times": [0.1, 0.2]}, 3 * X),
        ({"A": cell(U[1], 2 * U[1]), "weights": [1, 2]}, 5 * U[1]),
        ({"U": cell(*C)}, cp([1, 1], C)),
        ({"T": STRUCT, "weights": 5, "options": {}}, 5 * X),
        ({"T": cell(STRUCT | {"weight": 2}, TTENSOR), "weights": [1, 1j]}, (2 + 1j) * X),
        ({"run": {"T": TTENSOR, "steps": 3}}, X),
        ({"factors": STRUCT}, X),
        ({"terms": cell(U[0], 2 * U[0])}, 3 * U[0]),
        ({"A": scipy.sparse.csc_array(U[0])}, U[0]),
    ],
)
def test_layouts_of_matlab(tmp_path, content, expected):
    assert_loads(write(tmp_path / "x.mat", content), expected)


@pytest.mark.parametrize(
    ("content", "question", "answers"),
    [
        ({"X": G, "lambda": W, "U": cell(*C)}, "several tensors", {"X": G, "U": K, "lambda": K}),
        ({"T": KTENSOR, **STRUCT}, "several tensors", {"T": K, "core": X, "factors": X}),
        ({"a": {"T": TTENSOR}, "b": KTENSOR}, "several tensors: a.T, b", {"a.T": X, "b": K}),
        (
            {"T": cell(TENSOR, KTENSOR), "w": [2, 3]},
            "w may be a part or a weight of T",
            {"T": G + K},
        ),
        ({"T": TTENSOR, "weights": [2, 3]}, "weights may be", {"T": X}),
        ({"C": G, "A": U[0], "B": U[1], "D": U[2]}, "A may be a part", {"C": G}),
        ({"weights": W, "factors": cell(*C), "P": cell(*EQUAL)}, r"P\{1\} may", {"factors": K}),
        ({"U": cell(*C), "sigma": W}, "sigma may be a part", {"U": cp([1, 1], C)}),
        ({"T": cell({"U": cell(*C), "C": CUBE})}, r"T\{1\}.C may be a part", {"T": cp([1, 1], C)}),
        ({"run": {"T": STRUCT}, "weights": 5}, "weights may be", {"run.T": X}),
        ({"T": cell(STRUCT | {"coef": 2})}, "coef may be", {"T": X}),
        ({"T": cell(STRUCT, STRUCT), "p": {"weights": [1, 2]}}, "p.weights may", {"T": 2 * X}),
        ({"core": [[[2.0]]], "A": C[0][:, :1]}, "A may be a part", {}),
        ({"A": cell(*C), "sigma": W}, "several tensors: A, sigma", {}),
        ({"T": cell(STRUCT, STRUCT), "times": [1, 2]}, "times may be", {"T": 2 * X}),
        ({"core": G, **NUMBERED, "V1": U[0]}, "V1 may be a part", {"core": X}),
        ({"A": cell(*C), "weights": W}, "may hold terms, or CP factors", {}),
        ({"F": cell(*EQUAL)}, "may hold terms, or CP factors", {}),
        ({"U": cell(*C), "weights": cell(2, 3)}, "weights may be", {"U": cp([1, 1], C)}),
        ({"U": cell(*C), "lambda": "2 3"}, "the CP weights is no array", {}),
        ({"X": X, "factors": cell(U[0], "text")}, "several tensors", {"X": X}),
        ({"core": G, "factors": "U.mat"}, "factors is no array", {}),
        ({"run": {"core": G, "A": np.ones(9)}}, "run.A may be a part", {"run.core": G}),
        ({"core": G, "U1": U[0], "U3": U[2]}, "a factor is missing", {}),
        ({"H": toolbox("htensor", U=cell(*C), B=cell(G))}, "htensor object", {}),
    ],
)
def test_doubt_is_a_question_whose_answers_work(tmp_path, content, question, answers):
    path = write(tmp_path / "x.mat", content)
    with pytest.raises(ValueError, match=question):
        load(path)
    for variable, expected in answers.items():
        assert_loads(path, expected, variable=variable)


def test_a_factor_that_is_a_vector_is_not_left_out(tmp_path):
    content = {"core": G[..., :1], "factor_0": U[0], "factor_1": U[1], "factor_2": np.ones(7)}
    with pytest.raises(ValueError, match=r"columns or the size, \[2, 3, 7\]"):
        load(write(tmp_path / "x.npz", content))


def test_a_stack_of_factors_from_matlab_is_not_taken_along_numpys_axis(tmp_path):
    path = write(tmp_path / "x.mat", {"core": np.ones((3, 3, 3)), "U": np.ones((3, 3, 3))})
    path.write_bytes(HEADER + path.read_bytes()[len(HEADER) :])
    with pytest.raises(ValueError, match="must be a cell array"):
        load(path)


def test_archives_that_are_not_read_say_what_to_do(tmp_path):
    with pytest.raises(ValueError, match=r"pickled.*factor_0"):
        load(write(tmp_path / "x.npz", {"core": G, "factors": cell(*U)[0]}))
    scipy.sparse.save_npz(tmp_path / "x.npz", scipy.sparse.csr_array(U[0]))
    with pytest.raises(ValueError, match="load_npz"):
        load(tmp_path / "x.npz")
    advised = Tucker.from_dense(scipy.sparse.load_npz(tmp_path / "x.npz"))
    np.testing.assert_allclose(dense(advised), U[0])


def test_plain_archives_stream_too(tmp_path):
    write(tmp_path / "a.npz", {"core": G, **NUMBERED})
    write(tmp_path / "b.npz", {"X": X})
    np.testing.assert_allclose(dense(stream_sum(tmp_path, [1, 2], tol=1e-12)), 3 * X, atol=1e-10)


@pytest.mark.parametrize("order", [33, 50])
def test_high_orders_come_back_from_a_mat_file(tmp_path, rng, order):
    x = random_tucker(rng, (2,) * order, (2, 2) + (1,) * (order - 2))
    save(tmp_path / "x.mat", x)
    found = load(tmp_path / "x.mat")
    np.testing.assert_array_equal(found.core, x.core, strict=True)
    np.testing.assert_array_equal(np.hstack(found.factors), np.hstack(x.factors))


def count_equal_arrays(ours, theirs):
    if is_array(ours):
        a, b = (v.toarray() if scipy.sparse.issparse(v) else v for v in (ours, theirs))
        np.testing.assert_array_equal(a.ravel() if a.size == 0 else a, b if b.size else b.ravel())
        return 1
    if isinstance(ours, str) or not ours:
        return 0
    if isinstance(ours, dict):
        return sum(count_equal_arrays(v, theirs.ravel()[0][name]) for name, v in ours.items())
    items = theirs.ravel("F") if theirs.dtype == object else theirs.ravel("F")[:, None]
    return sum(count_equal_arrays(a, b) for a, b in zip(ours, items, strict=True))


def test_mat_reader_agrees_with_scipy_on_files_of_many_matlab_versions():
    folder = Path(scipy.io.matlab.__file__).parent / "tests/data"
    paths = [p for p in folder.glob("test*.mat") if scipy.io.matlab.matfile_version(p)[0] == 1]
    if not paths:
        pytest.skip("this SciPy was installed without its test data")
    compared = 0
    for path in paths:
        ours, _ = read_mat(path, Limits(path.stat().st_size))
        theirs = scipy.io.loadmat(path)
        assert len(ours) == sum(not name.startswith("__") for name in theirs), path.name
        compared += sum(count_equal_arrays(v, theirs[name]) for name, v in ours.items())
    assert compared > 50


def test_a_stored_false_in_a_logical_sparse_matrix_is_zero(tmp_path):
    mask = scipy.sparse.csc_array(np.ones((2, 2), bool))
    mask[0, 1] = False
    scipy.io.savemat(tmp_path / "mask.mat", {"A": mask})
    np.testing.assert_allclose(load(tmp_path / "mask.mat").to_dense(), [[1, 0], [1, 1]], atol=1e-14)


@pytest.mark.parametrize("stored", ["u1", "<f8"])
def test_logical_values_that_are_called_doubles_may_be_bytes_or_doubles(tmp_path, stored):
    logical_sparse, int32, double = 0x205, 5, 9
    indices = [element(int32, np.array(own, "<i4").tobytes()) for own in ([0, 1, 0, 1], [0, 2, 4])]
    values = element(double, np.array([1, 1, 0, 1], stored).tobytes())
    path = tmp_path / "mask.mat"
    path.write_bytes(HEADER + array(logical_sparse, (2, 2), b"".join([*indices, values])))
    np.testing.assert_allclose(load(path).to_dense(), [[1, 0], [1, 1]], atol=1e-14)


@pytest.mark.parametrize("size", [1, 30])
def test_a_file_of_version_4_is_named_as_such(tmp_path, size):
    scipy.io.savemat(tmp_path / "old.mat", {"X": np.eye(size)}, format="4")
    with pytest.raises(ValueError, match=r"version 4.*'-v7'"):
        load(tmp_path / "old.mat")
