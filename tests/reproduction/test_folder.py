"""`tuckerlab reproduce` overwrites only what it wrote, and a rerun that fails loses no result."""

import shutil
from pathlib import Path

import pytest

from tuckerlab._support.files import bundled, write_file
from tuckerlab.cli import main
from tuckerlab.experiments.environment import resume_or_measure
from tuckerlab.reproduction import runner
from tuckerlab.reproduction.folder import files_of
from tuckerlab.reproduction.results import read_provenance

pytestmark = pytest.mark.slow

RESULTS, RECORDED = Path("results"), bundled("data/recorded")


def copy_recorded(name, parameters, out):
    """Stand in for running a notebook."""
    write_file(out / f"{name}.ipynb", "{}")
    for path in RECORDED.iterdir():
        if path.name in files_of([name]):
            shutil.copy(path, out)
    resume_or_measure(out / "cases", {"notebook": name}, lambda: [{"seconds": 1}])
    return "ok"


@pytest.fixture(autouse=True)
def without_computing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runner, "_execute", copy_recorded)


def reproduce(words):
    return main(["reproduce", *words.split()])


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def put(name):
    (RESULTS / name).parent.mkdir(parents=True, exist_ok=True)
    (RESULTS / name).write_text("my own work")


@pytest.mark.parametrize(
    ("earlier", "mine", "command"),
    [
        (None, "figure1.csv", "01"),
        (None, "report.html", "01"),
        (None, "provenance.json", "01"),
        (None, "notes.txt", "01"),
        (None, "cases", "01"),
        (None, "recorded/figure1.png", "--recorded"),
        (None, "figure1.png", "--recorded --out results"),
        (None, "other/figure1.png", "01 --out results/other"),
        ("02", "figure1.png", "01"),
        ("01", "figure1.png", "01"),
        ("01", "report.html", "02"),
        ("01", "provenance.json", "02"),
        ("01", "cases/mine.json", "01"),
        ("--recorded", "recorded/figure1.png", "--recorded"),
        ("--recorded", "figure1.png", "01"),
    ],
)
def test_a_users_file_is_named_and_nothing_is_written(capsys, earlier, mine, command):
    assert earlier is None or reproduce(earlier) == 0
    put(mine)
    before = contents()
    assert reproduce(command) == 2
    message = capsys.readouterr().err
    assert Path(mine).name in message and "--out" in message
    assert contents() == before


def test_our_own_files_and_litter_block_no_run():
    litter = [".DS_Store", "Thumbs.db", ".ipynb_checkpoints/a.ipynb", ".figure1.png.0a1b.partial"]
    for name in litter:
        put(name)
    for command in ["--recorded", "01", "01 --out results/other", "00 01 02", "--recorded"]:
        assert reproduce(command) == 0, command
    assert {(RESULTS / name).read_text() for name in litter} == {"my own work"}


@pytest.mark.parametrize(("command", "folder"), [("01 02", ""), ("--recorded", "recorded")])
def test_a_folder_of_an_earlier_release_is_taken_over(command, folder):
    assert reproduce(command) == 0
    (RESULTS / folder / ".tuckerlab-files.json").unlink()  # which those releases did not write
    put(Path(folder, "06_scaling.ipynb"))
    assert reproduce(command) == 2
    (RESULTS / folder / "06_scaling.ipynb").unlink()
    assert reproduce(command) == 0
    put(Path(folder, "figure2.png"))
    assert reproduce(command) == 2


@pytest.mark.parametrize("mine", ["01_low_rank_sum.ipynb", "figure1.png", "notes.txt"])
def test_what_the_user_saves_during_a_run_stays_theirs(monkeypatch, mine):
    def save_meanwhile(name, parameters, out):
        put(mine)
        return copy_recorded(name, parameters, out)

    assert reproduce("01") == 0
    monkeypatch.setattr(runner, "_execute", save_meanwhile)
    assert reproduce("02") == 0
    assert reproduce("01") == 2 and (RESULTS / mine).read_text() == "my own work"


def test_a_run_stops_before_it_overwrites_what_the_user_saved_meanwhile(monkeypatch):
    monkeypatch.setattr(runner, "_execute", lambda *run: put("figure2.png") or copy_recorded(*run))
    assert reproduce("01 02") == 2
    assert (RESULTS / "figure2.png").read_text() == "my own work"


def test_a_run_that_was_killed_can_be_repeated(monkeypatch):
    def snapshot(name, parameters, out):
        copy_recorded(name, parameters, out)
        shutil.copytree(out, "killed")
        return "ok"

    with monkeypatch.context() as patch:
        patch.setattr(runner, "_execute", snapshot)
        assert reproduce("01") == 0
    assert read_provenance(Path("killed"))["01_low_rank_sum"]["status"] == "interrupted"
    assert reproduce("01 --out killed") == 0


@pytest.mark.parametrize("status", [1, 130])
def test_a_rerun_that_fails_or_is_interrupted_leaves_the_good_results(monkeypatch, status):
    def break_off(name, parameters, out):
        write_file(out / "figure1.csv", "half of it")
        if status == 130:
            raise KeyboardInterrupt
        return "failed: MemoryError"

    assert reproduce("01") == 0
    monkeypatch.setattr(runner, "_execute", break_off)
    assert reproduce("01 -p n 70") == status
    assert "A later run did not finish" in (RESULTS / "report.html").read_text("utf-8")
    monkeypatch.setattr(runner, "_execute", copy_recorded)
    assert reproduce("02 --profile paper -p trials 1") == 0

    assert (RESULTS / "figure1.csv").read_bytes() == (RECORDED / "figure1.csv").read_bytes()
    assert read_provenance(RESULTS)["01_low_rank_sum"]["parameters"]["n"] == 4000
    page = (RESULTS / "report.html").read_text("utf-8")
    assert 'id="figure1"' in page and "A later run did not finish" in page
    assert "paper with other trials" in page
