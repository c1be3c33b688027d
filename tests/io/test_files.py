import io
import json
import os
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from matfiles import cell
from reference import dense, dense_sum, draw, error, mixed_terms, random_tucker

from tuckerlab import Tucker, TuckerSum, load, save
from tuckerlab._support import memory
from tuckerlab.cli import files, main
from tuckerlab.io.limits import LIMITS
from tuckerlab.io.matlab import write_mat
from tuckerlab.io.numpy_files import write_npz


@pytest.fixture
def folder(tmp_path, rng):
    """Three terms, whose natural order is not the alphabetical one."""
    terms = mixed_terms(rng, (5, 6, 7), 3)
    (tmp_path / "in").mkdir()
    for name, term in zip(["t1.npz", "t2.mat", "t10.npz"], terms):
        save(tmp_path / "in" / name, term)
    (tmp_path / "in/._t1.npz").write_text("left by a file manager")
    return tmp_path / "in", terms


def run(*words):
    return main([str(word) for word in words])


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("dtype", [float, np.float32, complex])
@pytest.mark.parametrize("ranks", [(2, 3, 4), (1,), (3,), (2, 1, 1), (1, 2, 1, 2)])
def test_round_trip_is_exact(tmp_path, rng, suffix, dtype, ranks):
    x, y = (random_tucker(rng, (5, 1, 3, 2)[: len(r)], r, dtype) for r in (ranks, ranks[::-1]))
    save(tmp_path / f"x{suffix}", x)
    save(tmp_path / f"s{suffix}", TuckerSum([x, y], [0.1, -2j]))
    one, total = load(tmp_path / f"x{suffix}"), load(tmp_path / f"s{suffix}")
    assert isinstance(one, Tucker) and total.weights.tolist() == [0.1, -2j]
    for found, original in zip([one, *total.terms], [x, x, y], strict=True):
        for a, b in zip([found.core, *found.factors], [original.core, *original.factors]):
            np.testing.assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize(
    "name", ["one_ttensor", "one_ktensor", "cell_of_ttensors", "sparse_core", "trailing_rank_one"]
)
def test_tensor_toolbox_files(outside_data, name):
    expected = scipy.io.loadmat(outside_data / f"matlab/{name}.expected.mat")["expected"]
    np.testing.assert_allclose(
        load(outside_data / f"matlab/{name}.mat").to_dense(), expected, atol=1e-12
    )


def test_real_dense_tensor_saved_by_matlab(outside_data, tmp_path):
    path = outside_data / "matlab/aminoacids.mat"
    expected = scipy.io.loadmat(path)["X"][0, 0]["data"]
    assert error(load(path), expected) < 1e-14
    assert run("sum", path, "-o", tmp_path / "z.npz", "--tol", 0.05) == 0
    assert error(load(tmp_path / "z.npz"), expected) <= 0.05 and load(tmp_path / "z.npz").ranks == (
        3,
        3,
        3,
    )


def test_written_ttensor_has_the_structure_of_tensor_toolboxs_own(outside_data, tmp_path):
    def structure(value):
        parts = [(n, structure(value[0, 0][n])) for n in value.dtype.names or ()]
        parts += [structure(item) for item in value.flat] if value.dtype == object else []
        return getattr(value, "classname", None), value.shape, value.dtype.kind, parts

    save(tmp_path / "ours.mat", load(theirs := outside_data / "matlab/one_ttensor.mat"))
    assert structure(scipy.io.loadmat(tmp_path / "ours.mat")["T"]) == structure(
        scipy.io.loadmat(theirs)["T"]
    )


def test_plain_structs_and_the_choice_among_variables(tmp_path, rng):
    x, cube, path = (
        random_tucker(rng, (4, 5, 6), (2, 3, 1)),
        draw(rng, (2, 3, 4)),
        tmp_path / "f.mat",
    )
    struct = {"core": x.core[..., 0], "factors": cell(*x.factors)}
    for content in ({"S": struct, "note": "text", "grid": np.arange(4)}, struct):
        scipy.io.savemat(path, content)
        assert error(load(path), dense(x)) == 0
    scipy.io.savemat(path, {"S": struct, "cube": cube})
    with pytest.raises(ValueError, match="several tensors: S, cube; choose one with --variable"):
        load(path)
    assert error(load(path, variable="cube"), cube) < 1e-14


@pytest.mark.parametrize(
    "weights",
    [
        ["-1,0.5,2"],
        ["-1", "5e-1", "2"],
        b"-1\n0.5\n2\n",
        b"\xef\xbb\xbfweight\r\n-1\r\n0.5\r\n2\r\n\r\n",
        b"-1;0,5;2;\r\n",
        b'# Run 7\nindex,Weight\n1,"-1"\n2,"0.5"\n3,"2"\n,\n',
        b"t1.npz,t10.npz,t2.mat\n-1,2,0.5\n",
        b"file;w\nt10.npz;2\nt1.npz;-1\nt2.mat;0,5\n",
    ],
)
def test_sum_lines_weights_up_with_the_natural_order(folder, tmp_path, capsys, weights):
    if isinstance(weights, bytes):
        (tmp_path / "w.csv").write_bytes(weights)
        weights = [tmp_path / "w.csv"]
    assert run("sum", "--weights", *weights, folder[0], "-o", tmp_path / "z.npz", "--json") == 0
    z, facts = load(tmp_path / "z.npz"), json.loads(capsys.readouterr().out)
    assert error(z, dense_sum(folder[1], [-1, 0.5, 2])) < 1e-6
    assert facts["ranks"] == list(z.ranks) and facts["error"] < 1e-6 and facts["seconds"] > 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n2\n", "2 weights for 3 files"),
        ("1\nx\n3\n", "line 2"),
        ("t1.npz,n/a\nt2.mat,2\nt10.npz,3\n", "line 1: 'n/a' is not a finite number"),
        ("1\n50 %\n3\n", "line 2"),
        ("1,5\n2,5\n3,5\n", "line 1: the commas may mark decimals"),
        ("t1.npz,1\nt2.mat,2\nt3.npz,3\n", "no row for t10.npz"),
    ],
)
def test_doubtful_weights_are_refused(folder, tmp_path, capsys, text, message):
    (tmp_path / "w.csv").write_text(text)
    assert run("sum", folder[0], "-o", tmp_path / "z.npz", "--weights", tmp_path / "w.csv") == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("in_memory_bytes", [0, 2**27])
def test_dense_inputs_that_cancel_still_meet_the_tolerance(tmp_path, monkeypatch, in_memory_bytes):
    monkeypatch.setattr(files, "_IN_MEMORY_BYTES", in_memory_bytes)
    monkeypatch.setattr(files, "_FEW_TERMS", 0)
    arrays = [1 / (np.indices((20, 20, 20)).sum(0) + shift) for shift in (1, 1.0001)]
    (folder := tmp_path / "in").mkdir()
    for name, array in zip("ab", arrays):
        np.save(folder / name, array)
    assert run("sum", folder, "--weights", "1,-1", "--tol", 1e-3, "-o", tmp_path / "z.mat") == 0
    assert 1e-5 < error(load(tmp_path / "z.mat"), arrays[0] - arrays[1]) <= 1e-3


def bad_files(x):
    def written(write, *args, **kwargs):
        write(stream := io.BytesIO(), *args, **kwargs)
        return stream.getvalue()

    npz, mat = (written(write, x) for write in (write_npz, write_mat))
    arrays = dict(np.load(io.BytesIO(npz)))
    huge = written(
        np.lib.format.write_array_header_1_0,
        {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)},
    )
    with zipfile.ZipFile(bomb := io.BytesIO(), "w") as archive:
        for name, array in arrays.items():
            archive.writestr(f"{name}.npy", huge if name == "cores" else written(np.save, array))
    flipped = npz.replace(x.core.tobytes(), (2 * x.core).tobytes())
    return [
        ("cut.npz", npz[:-50], "cut"),
        ("flipped.npz", flipped, "damaged"),
        ("empty.npz", b"", "cut"),
        ("foreign.npz", written(np.savez, a=np.ones(2), b=np.ones(2)), "several tensors: a, b"),
        ("newer.npz", written(np.savez, **arrays | {"tuckerlab_version": 3}), "version is 3"),
        ("ranks.npz", written(np.savez, **arrays | {"ranks": [[1, 1, 1]]}), "its ranks need"),
        ("nan.npz", written(np.savez, **arrays | {"cores": arrays["cores"] * np.nan}), "NaN"),
        ("shape.npz", written(write_npz, x.ttm(np.ones((2, 5)), 0)), "one shape"),
        ("huge.npz", bomb.getvalue(), "needs 727.6 TiB"),
        ("huge.npy", huge, "needs 727.6 TiB"),
        ("pickle.npy", written(np.save, np.array([None])), "pickled"),
        ("cut.npy", written(np.save, np.ones((9, 9)))[:300], "declares 776 bytes"),
        ("cut.mat", mat[:-20], "it is cut"),
        ("text.mat", b"1 2 3", "not a MATLAB file"),
        ("v73.mat", b"MATLAB 7.3 MAT-file".ljust(600), "'-v7'"),
        ("none.mat", written(scipy.io.savemat, {"note": "text"}), "no tensor at all, only note"),
        (
            "core.mat",
            written(scipy.io.savemat, {"S": x.core, "F": cell(*x.factors)}),
            "may be a part",
        ),
        ("x.txt", b"", "must end in"),
    ]


@pytest.mark.parametrize("in_memory_bytes", [0, 2**27])
def test_a_bad_file_gets_one_line_and_the_earlier_output_survives(
    folder, tmp_path, rng, capsys, monkeypatch, in_memory_bytes
):
    monkeypatch.setattr(files, "_IN_MEMORY_BYTES", in_memory_bytes)
    monkeypatch.setattr(files, "_FEW_TERMS", 0)
    (out := tmp_path / "z.npz").write_text("earlier")
    for name, content, cause in bad_files(random_tucker(rng, (5, 6, 7), (2, 2, 2))):
        (tmp_path / name).write_bytes(content)
        assert run("sum", folder[0], tmp_path / name, "-o", out, "--force") == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert name in line and cause in line.replace(str(tmp_path / name), "")
    assert out.read_text() == "earlier"


def test_output_is_replaced_only_by_force_and_only_when_complete(folder, tmp_path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    (out := tmp_path / "z.npz").write_text("earlier")
    assert run("sum", folder[0], "-o", out) == 2
    assert run("sum", folder[0], "-o", folder[0] / "t1.npz", "--force") == 2
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", interrupt)
        assert run("sum", folder[0], "-o", out, "--force") == 130
    assert out.read_text() == "earlier" and len(list(tmp_path.iterdir())) == 2
    assert run("sum", folder[0], "-o", out, "--force", "--method", "lazy") == 0
    assert error(load(out), dense_sum(folder[1])) < 1e-6


def test_info_and_the_warning_of_a_missed_tolerance(folder, tmp_path, capsys):
    assert run("sum", folder[0], "-o", tmp_path / "z.npz", "--max-rank", 1) == 0
    assert "above --tol" in capsys.readouterr().err
    assert run("info", tmp_path / "z.npz") == 0
    assert "ranks        (1, 1, 1)" in capsys.readouterr().out


@pytest.mark.parametrize("out", ["in/z.npz", "in/../in/z.mat", "link/z.npz"])
def test_an_output_may_not_lie_in_a_folder_of_inputs(folder, tmp_path, capsys, out):
    (tmp_path / "link").symlink_to(folder[0])
    assert run("sum", folder[0], "-o", tmp_path / out) == 2
    assert "next sum would add it" in capsys.readouterr().err
    assert run("sum", folder[0] / "t1.npz", "-o", tmp_path / out) == 0


def test_load_checks_its_options_for_every_file_but_a_sum_may_mix_files(folder, tmp_path):
    with pytest.raises(ValueError, match="no variables; drop 'T'"):
        load(folder[0] / "t1.npz", variable="T")
    with pytest.raises(ValueError, match="tol must be"):
        load(folder[0] / "t1.npz", tol=-5)
    assert run("sum", folder[0], "-o", tmp_path / "z.npz", "--variable", "T") == 0
    assert error(load(tmp_path / "z.npz"), dense_sum(folder[1])) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_no_changed_byte_and_no_cut_loads_as_another_tensor(tmp_path, rng, suffix):
    total, path = TuckerSum(mixed_terms(rng, (2, 3), 2), [2, -3]), tmp_path / f"x{suffix}"
    save(path, total)
    whole, refused = path.read_bytes(), 0
    for at in range(len(whole)):
        for content in whole[:at], whole[:at] + bytes([whole[at] ^ 0x44]) + whole[at + 1 :]:
            path.write_bytes(content)
            try:
                found = load(path)
            except ValueError:
                refused += 1
            else:
                np.testing.assert_array_equal(found.to_dense(), total.to_dense(), str(at))
    assert refused > len(whole)


@pytest.mark.parametrize(
    ("value", "shape", "changed"),
    [
        (cell(*[np.ones((4, 2))] * 3), (1, 3), (1, 2)),
        (scipy.sparse.csc_array(np.ones((2, 3))), (2, 3), (2, 5)),
    ],
)
def test_a_changed_size_is_refused_even_with_no_checksum(tmp_path, value, shape, changed):
    scipy.io.savemat(path := tmp_path / "x.mat", {"U": value})
    load(path)
    path.write_bytes(path.read_bytes().replace(*np.array([shape, changed], "i4"), 1))
    with pytest.raises(ValueError, match="damaged"):
        load(path)


def test_a_mat_file_shrinks_only_as_far_as_load_allows(tmp_path, monkeypatch):
    total, path = TuckerSum([Tucker.outer([np.ones(50)] * 3)] * 200), tmp_path / "x.mat"
    save(path, total)
    assert path.stat().st_size < 20_000
    monkeypatch.setitem(LIMITS, "arrays", (1000, 1 / 24))
    with pytest.raises(ValueError, match="the limit for a file of its size"):
        load(path)
    save(path, total)
    assert len(load(path).terms) == 200


def test_compressed_mat_file_is_measured_before_it_is_inflated(tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "z.mat", {"a": np.zeros((200, 200, 200))}, do_compression=True)
    monkeypatch.setattr(memory, "_free_memory", lambda: 10**8)
    with pytest.raises(MemoryError, match=r"z\.mat: The data that it declares needs 61"):
        load(tmp_path / "z.mat")
