"""A folder's sum takes every tensor once, and weights never go by a doubtful order."""

from pathlib import Path

import pandas as pd
import pytest

from tuckerlab import Tucker, load, save, stream_sum
from tuckerlab.cli import files, main

EXPORT = "sptensor\n1\n1\n1\n1 5\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def write(stems):
    """Write files that hold 1, 10, 100 and so on, so that a sum shows each one's weight."""
    paths = [Path("in", f"{stem}.npz") for stem in stems.split()]
    for at, path in enumerate(paths):
        path.parent.mkdir(exist_ok=True)
        save(path, Tucker.outer([[10**at]]))
    return paths


def by_command(inputs, weights):
    if main(["sum", *map(str, inputs), "-o", "z.npz", "--force", "--weights", weights]):
        raise ValueError("refused")
    return load("z.npz")[0]


def by_function(inputs, weights):
    return stream_sum(inputs, list(map(float, weights.split(","))))[0]


@pytest.mark.parametrize("add", [by_command, by_function])
class TestWeightsByPosition:
    @pytest.mark.parametrize(
        "stems",
        [
            "t2 t9 t10",
            "run-1 run-2 run-10",
            "a b10 c2",
            "t0.10 t0.15 t0.20",
            "2026-09 2026-10 2027-01",
        ],
    )
    def test_a_clear_folder(self, add, stems):
        write(stems)
        assert add(["in"], "1,2,3") == pytest.approx(321)

    @pytest.mark.parametrize(
        "stems",
        [
            "t0.1 t0.15 t0.2",
            "u_-2 u_-1 u_1",
            "t-1 t0 t1",
            "t0.1_c t0.15_a t0.2_b",
            "e1e-3 e1e-2 e1e-1",
        ],
    )
    def test_a_doubtful_folder_must_be_listed(self, add, stems):
        paths = write(stems)
        with pytest.raises(ValueError, match=r"refused|may not be the order"):
            add(["in"], "1,2,3")
        assert add(paths, "1,2,3") == pytest.approx(321)

    @pytest.mark.parametrize(
        "stems",
        ["t1 t10 t2", "t10 t1 t2", "t10_hot t1_cold t2_mild", "r1/u r10/u r2/u", "u_-1 u_-2 u_1"],
    )
    def test_what_a_shell_may_have_sorted(self, add, stems):
        with pytest.raises(ValueError, match=r"refused|may not be the order"):
            add(write(stems), "1,2,3")

    @pytest.mark.parametrize("stems", ["t3 t1 t2", "t11 t10 t9", "b c a"])
    def test_an_order_that_someone_chose(self, add, stems):
        assert add(write(stems), "1,2,3") == pytest.approx(321)


@pytest.mark.parametrize("in_memory_bytes", [0, 2**27])
def test_names_or_no_weights_need_no_order(monkeypatch, in_memory_bytes):
    monkeypatch.setattr(files, "_IN_MEMORY_BYTES", in_memory_bytes)
    write("t0.1 t0.15 t0.2")
    Path("in/w.csv").write_text("file,weight\nt0.2,3\nt0.1,1\nt0.15,2\n")
    assert by_command(["in"], "in/w.csv") == pytest.approx(321)
    assert stream_sum("in")[0] == pytest.approx(111)


def test_stream_sum_takes_names_from_a_table_or_a_series():
    write("t0.1 t0.15 t0.2")
    weights = pd.Series([3, 1, 2], ["t0.2.npz", "t0.1.npz", "t0.15.npz"])
    weights.to_csv("w.csv")
    for given in weights, Path("w.csv"):
        assert stream_sum("in", given)[0] == pytest.approx(321)
    with pytest.raises(ValueError, match="suggests another order"):
        stream_sum(write("a b c"), pd.Series([3, 1, 2]).sort_values())


@pytest.mark.parametrize("out", ["z.npz", "z.mat"])
def test_a_sum_beside_its_terms_is_no_term_of_their_folder(out):
    paths = list(map(str, write("a b")))
    Path("sums").mkdir()
    for folder in "in", "sums":
        assert main(["sum", *paths, "-o", f"{folder}/{out}"]) == 0
    with pytest.raises(ValueError, match="is an earlier sum"):
        stream_sum("in")
    assert stream_sum(["sums", f"in/{out}"])[0] == pytest.approx(22)


def test_a_folder_takes_an_export_under_any_name_and_nothing_else():
    write("a")
    others = {"b.sptensor": EXPORT, "c": f"% note\n{EXPORT}", "README": "Tensor files\n"}
    for name, text in (others | {"._a.npz": "attributes", ".DS_Store": "\0"}).items():
        Path("in", name).write_text(text)
    Path("in/older").mkdir()
    assert stream_sum("in")[0] == pytest.approx(11)


@pytest.mark.parametrize("name", ["a.tns", "b.tns~", "b.tns.bak", ".c.tns"])
def test_what_may_be_a_copy_is_neither_added_nor_skipped(name):
    write("a")
    for own in name, "b.tns":
        Path("in", own).write_text(EXPORT)
    with pytest.raises(ValueError, match="hidden or may be a copy"):
        stream_sum("in")
