"""What a `TuckerArray` refuses, and how it is stored."""

import copy
import json
import pickle
import tracemalloc
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from reference import mixed_terms, random_tucker

import tuckerlab
from tuckerlab import TooLargeError, Tucker, TuckerArray, TuckerSum, load, round_sum, save
from tuckerlab._support import memory
from tuckerlab.cli import main

X = Tucker.outer([np.ones(4), np.arange(5.0)])
F = TuckerArray([X, 2 * X, 3 * X])
HOLE = np.array([1, np.nan, 1])
FULL = np.ones((400, 400))
HUGE = Tucker.outer([np.full(4, 1e200), np.full(5, 1e200)])


@pytest.mark.parametrize(
    ("mistake", "kind", "message"),
    [
        (lambda: TuckerArray([]), ValueError, "at least one cell"),
        (lambda: TuckerArray(X), TypeError, "must be a list"),
        (lambda: TuckerArray([X, X, X.transpose()]), ValueError, "cell 2 has size 5 in mode 0"),
        (lambda: TuckerArray([X, ([[np.nan]], X.factors)]), ValueError, "cell 1: .*NaN"),
        (lambda: TuckerArray(np.ones((3, 4, 5))), TypeError, "cell 0: .*from_dense"),
        (lambda: TuckerArray.outer([]), ValueError, "a row per cell"),
        (lambda: TuckerArray.outer([np.eye(2), np.eye(3)]), ValueError, "a row per cell"),
        (lambda: TuckerArray.outer([np.ones((2, 2, 2))]), ValueError, r"vectors\[0\] has shape"),
        (lambda: TuckerArray.outer([[1], HOLE[:, None]]), ValueError, "NaN or inf for cell 1"),
        (lambda: TuckerArray.outer([[[1], [1e200]]] * 2), ValueError, "cell 1: .*range"),
        (lambda: F * HOLE[:, None, None], ValueError, "NaN or inf for cell 1"),
        (lambda: F + np.nan, ValueError, "nan"),
        (lambda: F * np.ones(3), ValueError, r"a\[:, None, None\]"),
        (lambda: F * np.ones((4, 5)), ValueError, "only one more axis"),
        (lambda: F + F[:2], ValueError, r"\(3, 4, 5\) and \(2, 4, 5\)"),
        (lambda: F * X.transpose(), ValueError, r"\(3, 4, 5\) and \(5, 4\)"),
        (lambda: F / np.array([1, 1, 0])[:, None, None], ZeroDivisionError, "cell 2"),
        (lambda: F / F, TypeError, "unsupported"),
        (lambda: F + "1", TypeError, "unsupported"),
        (lambda: F.ttm(np.eye(4), 0), ValueError, "axis 0 has size 3"),
        (lambda: F.ttm(np.eye(4), 3), np.exceptions.AxisError, "out of bounds"),
        (lambda: F.ttm(sp.diags_array(HOLE), 0), ValueError, "row for cell 1"),
        (lambda: F.ttm(np.full((4, 4), np.nan), 1), ValueError, "axis 1 contains NaN"),
        (lambda: F.ttm(np.square, 1), ValueError, "not linear"),
        (lambda: F.moments([X, X.transpose()]), ValueError, r"tensors\[1\] has size 5"),
        (lambda: F.round(conserve=[X.transpose()]), ValueError, "conserve has tensors of shape"),
        (lambda: F.round(max_rank=[1, 1, 1]), ValueError, "max_rank has 3 entries"),
        (lambda: TuckerArray([X, HUGE]).round(), ValueError, "cell 1: .*range"),
        (lambda: TuckerArray([X, HUGE]).norm(), ValueError, "cell 1: .*range"),
        (lambda: F[3], IndexError, "out of bounds"),
        (lambda: F[0, 1], IndexError, r"F\[i\]\[j"),
        (lambda: F[3:], IndexError, "no cell"),
        (lambda: np.asarray(F), TypeError, "to_dense"),
        (lambda: np.sum(F), TypeError, "to_dense"),
        (lambda: np.roll(F, 1), TypeError, "axis=0"),
        (lambda: np.concatenate([F, F.ttm(np.ones((1, 4)), 1)]), ValueError, "cell 3 has size 1"),
        (lambda: np.concatenate([X, F]), TypeError, r"TuckerArray\(\[f"),
        (lambda: np.concatenate([F, X]), TypeError, r"TuckerArray\(\[f"),
        (lambda: sp.eye_array(3) @ F, TypeError, "F.ttm"),
        (lambda: F.moments(F), TypeError, "is a TuckerArray"),
        (lambda: bool(F), TypeError, "truth value"),
        (lambda: F == 0, TypeError, "do not compare"),
        (lambda: round_sum(F), TypeError, "is a TuckerArray"),
        (lambda: round_sum([F, F]), TypeError, "is a TuckerArray"),
        (lambda: tuckerlab.concatenate([F, F]), TypeError, "np.concatenate"),
        (lambda: X.inner(F), TypeError, "is a TuckerArray"),
    ],
)
def test_mistakes(mistake, kind, message):
    with pytest.raises(kind, match=message):
        mistake()


@pytest.mark.parametrize(
    "work",
    [
        lambda f: f.round(0),
        lambda f: f.to_dense(),
        lambda f: f * f[::-1],
        lambda f: TuckerArray.outer([np.ones((10**5, 1)), np.ones(10**4)]),
        lambda f: TuckerArray.outer([np.eye(400)]).ttm(FULL, 0).ttm(FULL, 0),
        lambda f: f.ttm(sp.coo_array((10**8, 400)), 1),
    ],
)
def test_work_that_cannot_fit_is_refused_first(rng, work):
    f = TuckerArray([random_tucker(rng, (400, 400, 400), (5, 5, 5))])[np.zeros(10**5, int)]
    tracemalloc.start()
    try:
        with mock.patch.object(memory, "_free_memory", lambda: 2**28), pytest.raises(TooLargeError):
            work(f)
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()


def arrays(rng):
    f = TuckerArray(mixed_terms(rng, (6, 4, 7), 4))
    single = TuckerArray(mixed_terms(rng, (6, 4, 7), 4, dtype="f4"))
    wide = TuckerArray([random_tucker(rng, (6, 4, 7), (8, 8, 8))])
    return {
        "rounded": (f + f[::-1]).round(1e-2),
        "unevaluated": 1j * f.ttm(np.eye(4, k=1), 0) - f.ttm(np.eye(6)[::-1], 1),
        "single": single,
        "single sum": single / 3 + single * single,
        "zero": f - f,
        "one cell": f[[2]],
        "large product": np.concatenate([f, wide * wide]),
    }


def through_a_file(x, folder):
    save(folder / "x.npz", x)
    return load(folder / "x.npz")


@pytest.mark.parametrize(
    "store",
    [through_a_file, lambda x, _: pickle.loads(pickle.dumps(x)), lambda x, _: copy.deepcopy(x)],
)
def test_an_array_comes_back_as_it_was(rng, tmp_path, store):
    for name, x in arrays(rng).items():
        y = store(x, tmp_path)
        assert isinstance(y, TuckerArray) and (y.shape, y.dtype) == (x.shape, x.dtype)
        np.testing.assert_array_equal(y.ranks, x.ranks)
        slack = 1e-13 * x.norm() * (name == "large product")
        np.testing.assert_allclose(y.to_dense(), x.to_dense(), rtol=0, atol=slack)


def test_a_list_is_still_saved_as_a_sum_that_older_releases_read(tmp_path):
    assert isinstance(through_a_file(list(F), tmp_path), TuckerSum)
    with np.load(tmp_path / "x.npz") as file:
        assert file["tuckerlab_version"] == 1


@pytest.mark.parametrize(
    "change",
    [
        {"cells": [0, 1, 3]},
        {"cells": [0, 1, -1]},
        {"terms": [0, 1, 3]},
        {"terms": [0.0, 1.0, 2.0]},
        {"weights": [1.0, 1.0]},
        {"weights": HOLE},
        {"weights": [1j, 1, 1]},
        {"cores": HOLE},
        {"cell_count": [3, 3]},
        {"cell_count": 0},
        {"cell_count": 10**15},
        {"dtype": None},
        {"cells": None},
    ],
)
def test_a_changed_file_is_refused(tmp_path, change):
    save(tmp_path / "x.npz", F)
    with np.load(tmp_path / "x.npz") as file:
        stored = {name: own for name, own in (dict(file) | change).items() if own is not None}
    np.savez(tmp_path / "x.npz", **stored)
    with pytest.raises(ValueError, match=r"x\.npz: "):
        load(tmp_path / "x.npz")


def test_a_file_of_cells_is_never_taken_for_a_sum(tmp_path, capsys):
    with pytest.raises(ValueError, match=r"only an \.npz file"):
        save(tmp_path / "x.mat", F)
    assert not list(tmp_path.iterdir())
    save(tmp_path / "x.npz", F)
    with pytest.raises(ValueError, match="holds a TuckerArray"):
        tuckerlab.stream_sum([tmp_path / "x.npz"])
    assert main(["info", str(tmp_path / "x.npz"), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["cells"], facts["shape"], facts["norm"]) == (3, [4, 5], pytest.approx(F.norm()))
