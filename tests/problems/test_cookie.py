import io
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

from tuckerlab import Tucker
from tuckerlab.experiments import cookie_timings, environment
from tuckerlab.problems.cookie import CookieProblem, field_at, fitted_mesh, mean_and_deviation

# bᵀu on the paper's matrices, by sparse LU.
COMPLIANCE = {(0, 0, 0): 0.56149, (1, 1, 1): 0.52625, (10, 10, 10): 0.47657, (1, 10, 4): 0.49786}
A0, A1, B = np.array([[2, -1, 0], [-0.5, 2, -1], [0, -1, 2.5]]), np.diag([0, 1.5, 0]), [1, 0.5, 3]


@pytest.fixture(scope="module")
def coarse():
    return CookieProblem.assemble(2, 0.2)


def test_assembled_problem_matches_the_papers_matrices():
    problem = CookieProblem.assemble()
    assert 1700 < len(problem.b) < 1900
    for xi, expected in COMPLIANCE.items():
        assert problem.b @ problem.solve_at(xi) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("size", [0.25, 0.17, 0.1, 0.033])
def test_mesh_fits_the_discs(size):
    mesh = fitted_mesh(4, size)
    a, b, c = np.moveaxis(mesh.points[mesh.triangles] @ [1, 1j], 1, 0)
    areas = np.abs(((b - a) * np.conj(c - a)).imag) / 2
    sides = np.ceil(np.pi / 2 / size)
    polygon = sides / 32 * np.sin(2 * np.pi / sides)
    np.testing.assert_allclose(np.bincount(mesh.regions, areas), [4 - 4 * polygon] + [polygon] * 4)
    assert areas.min() > size**2 / 20


@pytest.mark.parametrize("name", ["cookie-freefem", "cookie-htucker"])
def test_published_matrices_agree_with_sparse_direct_solves(outside_data, name):
    assert CookieProblem.load(outside_data / name).parameters == 4
    problem = CookieProblem.load(outside_data / name, parameters=3)
    result, values = problem.solve(8, rng=0), np.linspace(1, 10, 8)
    assert result.converged
    for index in [(0, 0, 0), (7, 7, 7), (0, 7, 3), (5, 1, 6)]:
        exact = spsolve(problem.matrix_at(values[list(index)]), problem.b)
        assert np.linalg.norm(result.x[:, *index] - exact) < 1e-5 * np.linalg.norm(exact)
    if name == "cookie-freefem":
        for xi, expected in COMPLIANCE.items():
            assert problem.b @ problem.solve_at(xi) == pytest.approx(expected, abs=1e-5)


def test_statistics_and_interpolation_agree_with_single_solves(coarse):
    values, x = np.linspace(1, 10, 16), coarse.solve(16, tol=1e-8, rng=0).x
    fields = np.array([coarse.solve_at([a, b]) for a in values for b in values])
    np.testing.assert_allclose(mean_and_deviation(x), [fields.mean(0), fields.std(0)], atol=1e-8)
    np.testing.assert_allclose(field_at(x, [2.5, 7.3]), coarse.solve_at([2.5, 7.3]), atol=1e-5)


def write_folder(folder, line="{} {} {}\n", base=0, header="", encoding="utf-8", suffix="txt"):
    for k, matrix in enumerate([A0, A1]):
        rows = [line.format(i + base, j + base, matrix[i, j]) for i, j in np.argwhere(matrix)]
        (folder / f"A{k}.{suffix}").write_bytes((header + "".join(rows)).encode(encoding))
    (folder / "b.txt").write_text("\n".join(map(str, B)))


def assert_loads(path):
    problem = CookieProblem.load(path)
    np.testing.assert_array_equal([m.toarray() for m in problem.matrices], [A0, A1])
    np.testing.assert_array_equal(problem.b, B)


@pytest.mark.parametrize(
    "style",
    [
        {},
        {"base": 1, "line": "  {:.7e}\t{:.7e}\t{}\r\n"},
        {"line": "{}, {}, {},\n\n", "header": "# stiffness\nrow,col,value\n", "suffix": "csv"},
        {"line": "{2},x,{1},{0}\n", "header": "value,note,column,row\n"},
        {"line": "{1} {0} {2}\n", "header": "j i a\n"},
        {"line": "{1} {0} {2}\n", "header": "# col row value\n"},
        {"line": '"7",{},{},{}\n', "header": '"","i","j","x"\n'},
        {"line": '"{}";"{}";"{}"\r\n', "encoding": "utf-8-sig"},
        {"line": "{} {} {}D+00 % entry\r", "header": "% Größe\r", "encoding": "cp1252"},
    ],
)
def test_text_files_in_any_style(tmp_path, style):
    write_folder(tmp_path, **style)
    assert_loads(tmp_path)


def test_tables_as_pandas_writes_them(tmp_path):
    for k, matrix in enumerate(map(sp.coo_array, [A0, A1])):
        pd.DataFrame(zip(matrix.row, matrix.col, matrix.data)).to_csv(tmp_path / f"A{k}.csv")
    for b in pd.Series(B), pd.DataFrame({"x": [7, 8, 9], "B": B}):
        b.to_csv(tmp_path / "b.csv")
        assert_loads(tmp_path)


def test_matrix_market_and_mat_files(tmp_path):
    for name, value in [("A0", sp.coo_array(A0)), ("A1", sp.coo_array(A1)), ("b", np.c_[B])]:
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", value)
    assert_loads(tmp_path)
    cell = np.array([sp.csc_array(A0), None], object)
    cell[1] = A1
    scipy.io.savemat(tmp_path / "system.mat", {"A": cell, "b": B})
    assert_loads(tmp_path / "system.mat")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("A1.txt", "0 0 1\n1 1\n", "A1.txt, line 2: expected 3 cells"),
        ("A1.txt", "0 0 1\n# note\n1 1 x\n", "A1.txt, line 3: 'x' is not a finite number"),
        ("A1.txt", "0 0 nan\n", "line 1: 'nan' is not a finite"),
        ("A1.txt", "0.5 0 1\n", "line 1.*whole numbers"),
        ("A1.txt", "1 1 1\n3 3 1\n", "A1.txt, line 2.*count from 0"),
        ("A1.txt", "1;1;1,500\n", "line 1.*doubtful comma"),
        ("A1.txt", "", "A1.txt: there are no numbers"),
        ("A0.txt", "1 1 1\n2 2 1\n", "ambiguous.*index_base"),
        ("A0.txt", "3 3 1\n1 1 1\n", "A0.txt, line 1.*line of sizes"),
        ("A1.mtx", "", "both A1.mtx and A1.txt"),
        ("A3.txt", "0 0 1", "A2 is missing"),
        ("b.txt", "0\n1\n0.5\n3\n", "4 entries, but no matrix reaches the last.*header 0"),
        ("b.txt", ",0\n2,3\n1,0.5\n0,1\n", "b.txt, line 2: the index must count"),
        ("A0.txt", "0 0 2\n1 0 -1\n2 2 2\n", "only one triangle"),
        ("b.txt", "1\n2 3\n4\n", "b.txt, line 2"),
        ("b.txt", "n/a\n2\n3\n", "b.txt, line 1: 'n/a'"),
        ("A1.txt", "0 0 1\n1,1,1\n", "A1.txt, line 2: expected 3 cells"),
        ("A1.txt", "0,1,2\n1,1,1\n", "A1.txt, line 1: .*pandas' header"),
        ("b.txt", "one\n2\n3\n", "b.txt has 2 entries below the header 'one'"),
        ("A1.txt", "Z=[\n1 1 4\n];\nA=sparse(Z(:,1),Z(:,2),Z(:,3));\n", "A1.txt, line 3"),
        ("A1.txt", "row col val imag\n1 1 4 2\n", "line 1: imaginary parts"),
        (
            "A1.txt",
            "%%MatrixMarket matrix coordinate real general\n3 3 2\n1 1 1\n",
            "A1.txt, line 3: the file is cut short",
        ),
    ],
)
def test_wrong_files_are_named_with_their_line(tmp_path, name, text, message):
    write_folder(tmp_path)
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        CookieProblem.load(tmp_path)


def test_cases_resume_only_with_the_same_parameters_data_and_code(coarse, tmp_path, monkeypatch):
    def seconds(problem=coarse, **options):
        runs = cookie_timings(problem, [4], ["krp"], trials=1, cache=tmp_path, **options)
        return runs.seconds.iloc[-1]

    monkeypatch.setattr(environment, "_TOLERATED_CORES", -np.inf)
    assert seconds() != seconds(), "a time from a busy machine is not kept"
    monkeypatch.setattr(environment, "_TOLERATED_CORES", np.inf)
    first = seconds()
    assert seconds() == first
    assert seconds(relax=False) != first
    assert seconds(CookieProblem(coarse.matrices, 2 * coarse.b)) != first
    changed = environment.environment() | {"code": "other"}
    monkeypatch.setattr(environment, "environment", lambda: changed)
    assert seconds() != first


def test_cases_past_a_budget_say_what_they_need(coarse):
    assert cookie_timings(coarse, [8], ["lazy"], budget_seconds=0).status[0].startswith("over 0 s")
    assert cookie_timings(coarse, [8], ["lazy"], max_bytes=1e5).status[0].startswith("needs")


def test_a_solution_remembers_its_samples(coarse):
    samples = [100, 0.01, 1, 2, 0.1]
    x, exact = coarse.solve(samples, tol=1e-9, rng=0).x, coarse.solve_at([1, 2])
    for same in x, x.round(1e-10), 0.5 * (2 * x), pickle.loads(pickle.dumps(x)):
        np.testing.assert_allclose(field_at(same, [1, 2]), exact, atol=1e-8)
    plain = Tucker(x.core, x.factors)
    np.testing.assert_allclose(field_at(plain, [1, 2], samples), exact, atol=1e-8)
    for other in (
        plain,
        x[:, ::-1],
        x.ttm(np.eye(5)[::-1], 1),
        x.transpose(0, 2, 1),
        (x + x).round(),
    ):
        with pytest.raises(ValueError, match="does not know its samples"):
            field_at(other, [1, 2])
    with pytest.raises(ValueError, match="there are 4 samples"):
        field_at(x, [1, 2], samples[:4])


def field_error(problem, x, xi):
    exact = problem.solve_at(xi)
    return np.linalg.norm(field_at(x, xi) - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("samples", "xi"),
    [
        ([1e-3, 0.05, 2, 40, 900], [400, 0.7]),
        ([300, 0, 1], [20, 0.4]),
        ([0, 100, 200, 300], [3, 150]),
        (3, [2, 9]),
        (4, [2, 2]),
        ([2, 2.5], [2.2, 2.4]),
        ([7], [7, 7]),
    ],
)
def test_few_or_uneven_samples_give_the_field_between_them(coarse, samples, xi):
    assert field_error(coarse, coarse.solve(samples, tol=1e-6, rng=0).x, xi) < 1e-3


@given(
    st.lists(st.sampled_from([0, 1e-3, 0.1, 1, 1.001, 2, 7, 60, 1e3]), min_size=1, max_size=5),
    st.tuples(st.floats(0, 1), st.floats(0, 1)),
)
def test_a_field_is_near_the_solution_or_refused(coarse, samples, places):
    fields = [[coarse.solve_at([a, b]) for b in samples] for a in samples]
    x = Tucker.from_dense(np.moveaxis(fields, 2, 0), 1e-7)
    xi = np.quantile(samples, places)
    try:
        field = field_at(x, xi, samples)
    except ValueError as refusal:
        assert "too far apart" in str(refusal)
    else:
        assert np.linalg.norm(field - coarse.solve_at(xi)) < 0.02 * np.linalg.norm(field)


@pytest.mark.parametrize("samples", [[1, 2.5], [0, 1], [0.01, 1, 100], [0, 10, 20, 30]])
def test_samples_that_cannot_resolve_the_solution_are_refused(samples):
    scales = np.logspace(-2, 2, 9)[:, None]
    x = Tucker.from_dense(scales / (scales + samples))
    with pytest.raises(ValueError, match="too far apart"):
        field_at(x, [np.mean(samples[:2])], samples)


@pytest.mark.filterwarnings("error")
def test_a_failed_solve_warns_its_caller_but_not_an_experiments(coarse):
    assert cookie_timings(coarse, [4], ["lazy"], trials=1, maxiter=2).residual.iloc[-1] > 1e-5
    with pytest.warns(UserWarning, match="not converged") as caught:
        coarse.solve(4, maxiter=2)
    assert [warning.filename for warning in caught] == [__file__]


def load_market(folder, text):
    write_folder(folder)
    (folder / "A0.txt").write_text(text)
    return CookieProblem.load(folder, index_base=0).matrices[0].toarray()


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
@pytest.mark.parametrize(
    "matrix",
    [A0, A0 + A0.T, A0 - A0.T, (2 * A0).astype(int), 1j * A0, A0 + A0.T + 1j * (A0 - A0.T)],
)
def test_matrix_market_as_scipy_writes_it(tmp_path, form, matrix):
    scipy.io.mmwrite(stream := io.BytesIO(), form(matrix))
    np.testing.assert_array_equal(load_market(tmp_path, stream.getvalue().decode()), matrix)


@pytest.mark.parametrize("banner", ["%%MatrixMarket", "%MatrixMarket", "% note\n%%matrixmarket"])
@pytest.mark.parametrize("value", ["4.5D+00", "+4.5", "4,5", "45d-1"])
def test_matrix_market_values_are_read_whole(tmp_path, banner, value):
    text = f"{banner} matrix coordinate real symmetric\n3 3 1\n2 1 {value}\n"
    assert load_market(tmp_path, text).tolist() == [[0, 4.5, 0], [4.5, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize(
    ("kind", "entries", "message"),
    [
        ("real general", "1 1 4\n2 2 4x", "line 4: '4x'"),
        ("real general", "1 1 4 1\n2 2 3 1", "line 3: expected 3 cells"),
        ("real general", "1 1 4\n0 2 3", "line 4: .*count from 1"),
        ("real general", "1 1 4\n2 2 3\n3 3 1", "line 5: .*it goes on"),
        ("real symmetric", "2 1 -1\n1 2 -1", "line 4: both triangles"),
        ("real skew-symmetric", "2 1 -1\n2 2 1", "line 4: .*diagonal"),
        ("real upper", "1 1 4\n2 2 3", "expected a banner"),
    ],
)
def test_doubtful_matrix_market_is_refused_with_its_line(tmp_path, kind, entries, message):
    with pytest.raises(ValueError, match=f"A0.txt[,:] {message}"):
        load_market(tmp_path, f"%%MatrixMarket matrix coordinate {kind}\n3 3 2\n{entries}\n")
