"""A profile is the same for everyone, and one check of values serves the command and papermill."""

import re
import shlex
import shutil
import subprocess
import sys

import nbformat
import numpy as np
import pandas as pd
import pytest

from tuckerlab._support.files import bundled
from tuckerlab.cli import main
from tuckerlab.reproduction import check_parameters, runner
from tuckerlab.reproduction.parameters import read_profiles

DEFAULTS = read_profiles()["defaults"]
SUM = "01_low_rank_sum"


def cells_from_the_parameters_on(name):
    cells = [c for c in nbformat.read(runner.notebooks()[name], 4).cells if c.cell_type == "code"]
    assert cells[0].metadata.tags == ["parameters"]
    return [cell.source for cell in cells]


@pytest.mark.parametrize("name", DEFAULTS)
def test_the_defaults_are_those_of_the_parameters_cell_and_no_profile_adds_any(name):
    values = {}
    exec(cells_from_the_parameters_on(name)[0], {}, values)
    assert values == DEFAULTS[name] | {"out": None}, "change data/profiles.toml too"
    for profile in ("quick", "paper"):
        assert runner.plan([name], profile)[name].keys() == DEFAULTS[name].keys()


@pytest.mark.parametrize("name", list(DEFAULTS)[1:])
def test_a_notebook_checks_every_parameter_before_it_does_anything_else(name):
    check = cells_from_the_parameters_on(name)[1]
    exec(check, DEFAULTS[name] | {"out": None})
    for key in [*DEFAULTS[name], "out"]:
        for wrong in (-1, [], [-1], float("nan")):
            with pytest.raises(ValueError, match=f"parameter {key} of {name} takes"):
                exec(check, DEFAULTS[name] | {key: wrong})


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Return a function that replaces text in a copy of notebook 01, which the runner then uses."""
    shutil.copytree(bundled("notebooks"), tmp_path / "notebooks")
    monkeypatch.setattr(runner, "bundled", lambda name: tmp_path / name)
    path = runner.notebooks()[SUM]

    def replace(old, new):
        assert old in path.read_text("utf-8")
        path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")

    return replace


def test_a_profile_ignores_saved_sizes_and_a_users_own_notebooks(edit):
    before = [runner.plan([], profile) for profile in ("quick", "paper")]
    edit("n = 4000", "n = 10 * 10")
    edit("summands = [20, 40, 60, 80, 100]", "summands = [4]")
    nbformat.write(nbformat.v4.new_notebook(), runner.notebooks()[SUM].with_stem("Untitled"))
    assert [runner.plan([], profile) for profile in ("quick", "paper")] == before


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [('"results = ', '"rank = 5\\n", "results = ', "rank"), ('"parameters"', '"mine"', "summands")],
)
def test_a_notebook_that_would_override_the_profile_is_refused(edit, old, new, key):
    edit(old, new)
    with pytest.raises(ValueError, match=f"sets {key} outside the cell"):
        runner.plan(["01"], "paper")


@pytest.mark.parametrize(
    ("notebook", "key", "text", "takes"),
    [
        ("01", "methods", "krp,lazzy", "each item one of auto, "),
        ("01", "trials", "0", "a whole number of at least 1; not 0"),
        ("01", "trials", "many", "a whole number of at least 1; not the text 'many'"),
        ("01", "n", "-5", "at least 1; not -5"),
        ("01", "summands", "-5,3", "at least 1; not [-5, 3]"),
        ("01", "summands", "4,4", "without repeats"),
        ("01", "tol", "-1e-3", "below 1; not -0.001"),
        ("01", "tol", "1", "below 1"),
        ("01", "rank", "4001", "at most n"),
        ("05", "methods", "krp,kron", "the baseline"),
        ("02", "d", "7", "an even number"),
        ("02", "n", "11", "at least 12"),
        ("03", "relax", "maybe", "True or False"),
        ("03", "data_path", "missing", "a folder or .mat file"),
        ("03", "data_path", "matrix.npy", "a folder or .mat file"),
        ("04", "methods", "literal", "one of"),
        ("04", "final_time", "inf", "a finite number"),
        ("05", "degrees", "1,4", "from 0 to 3"),
        ("06", "workloads", "tinny", "tiny"),
        ("08", "tube_cells", "12,25", "an even number"),
        ("00", "data_path", "missing.npy", "a .npy file"),
        ("00", "data_path", "matrix.npy", "shape (2, 2)"),
        ("00", "slabs", "41", "1 to 40"),
    ],
)
def test_the_command_refuses_a_wrong_value_before_it_writes(
    tmp_path, monkeypatch, capsys, notebook, key, text, takes
):
    monkeypatch.chdir(tmp_path)
    np.save("matrix.npy", np.eye(2))
    assert main(["reproduce", notebook, "-p", key, text]) == 2
    message = capsys.readouterr().err
    assert f"parameter {key} of {notebook}_" in message and takes in message
    assert not (tmp_path / "results").exists()


def test_a_notebook_takes_the_numbers_and_lists_that_one_types_in_python():
    for summands in (range(4, 9, 4), (4, 8), np.array([4, 8])):
        values = {"summands": summands, "n": np.int64(30), "tol": 0}
        assert check_parameters(SUM, DEFAULTS[SUM] | values) is None


@pytest.mark.slow
def test_plain_papermill_names_a_wrong_value_and_writes_no_results(tmp_path):
    command = [sys.executable, "-m", "papermill", runner.notebooks()[SUM], "run.ipynb"]
    command += ["-p", "summands", "12,16", "-p", "out", "mine"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode and not (tmp_path / "mine").exists()
    assert f"parameter summands of {SUM} takes a list" in done.stderr.strip().splitlines()[-1]


@pytest.mark.slow
def test_the_papermill_example_of_the_docs_runs(tmp_path):
    page = bundled("docs/paper/running.md").read_text("utf-8")
    (example,) = [
        block for block in re.findall("(?s)```sh\n(.*?)```", page) if "papermill" in block
    ]
    for line in example.replace("\\\n", "").splitlines():
        command = [sys.executable, "-m", *shlex.split(line, comments=True)]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    runs = pd.read_csv(tmp_path / "my_figures/figure1.csv")
    assert (set(runs.d), set(runs.n), set(runs.method)) == ({12, 16, 24}, {100}, {"krp", "lazy"})
    assert (tmp_path / "my_run.ipynb").exists() and (tmp_path / "my_figures/figure1.pdf").exists()
