"""Mutate valid files: the outcome is a result or our one-line error, and nothing else."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from matfiles import cell, compressed, toolbox

from tuckerlab import Tucker, TuckerSum, load
from tuckerlab._support import memory
from tuckerlab.io.numpy_files import write_npz
from tuckerlab.io.weights import read_weights
from tuckerlab.problems.matrices import read_system

pytestmark = pytest.mark.slow

G, F = np.arange(1.0, 9).reshape(2, 2, 2), np.arange(6.0).reshape(3, 2)
SIZE = np.array([[2.0, 2, 2]])
SPARSE = toolbox("sptensor", subs=[[1, 2, 2]], vals=2j, size=SIZE)
CP = toolbox("ktensor", **{"lambda": [1, 2], "u": cell(*[F[:2]] * 3)})
CORES = [toolbox("tensor", data=G, size=SIZE), SPARSE, CP]
SPARSE_F = scipy.sparse.csc_array(F)


def written(write, *args, **kwargs):
    write(stream := io.BytesIO(), *args, **kwargs)
    return stream.getvalue()


def mat(**content):
    return written(scipy.io.savemat, content)


TERMS = [toolbox("ttensor", core=core, u=cell(F, F, SPARSE_F)) for core in CORES]
TENSORS = {
    "terms.mat": mat(T=cell(*TERMS), weights=[1, 2, 3]),
    "struct.mat": mat(run={"U": cell(F, F, F), "S": G, "weight": 2, "note": "text"}),
    "sum.mat": mat(T=toolbox("sumtensor", part=cell(*CORES))),
    "own.npz": written(write_npz, TuckerSum([Tucker(G, [F] * 3)] * 2)),
    "plain.npz": written(np.savez, core=G, factors=[F] * 3, weights=2),
    "x.npy": written(np.save, G),
    "dense.tns": b"tensor\n2\n2 2\n1\n2.5\n3e0\n4\n",
    "sparse.tns": b"sptensor\n2\n3 4\n2\n1 1 1.5\n3 2 -2\n",
    "cp.tns": b"ktensor\n2\n1 2\n2\n1 2\nmatrix\n2\n1 2\n1 2\nmatrix\n2\n2 2\n1 2\n3 4\n",
}
MATRICES = {
    "A0.txt": b"row,col,value\n1,1,4\n2,1,-1.5\n1,2,0\n2,2,4D0\n",
    "A0.csv": b'"i";"j";"value";"note"\n1;1;4,5;x\n2;2;4;y\n',
    "A0.mtx": b"%%MatrixMarket matrix coordinate real symmetric\n%\n2 2 2\n1 1 4\n2 1 -1\n",
    "A0.dat": b"%%MatrixMarket matrix array complex hermitian\n2 2\n4 0\n1 1\n4 0\n",
    "b.txt": b"# load\n1\n2.5\n",
    "system.mat": mat(A=cell(SPARSE_F[:2], F[:2]), b=[1, 2]),
}
WEIGHTS = [b',file,weight\n0,b.npz,1.5\n1,"a",2\n', b"a;b\n1,5;2\n", b'"x"\n"1" 1\n"2" 2\n']

PIECES = [b"\n", b" ", b",", b";", b'"', b"-", b"0", b"9" * 11, b"e999", b"j", b"%", b"\xff\xff"]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 10**4),
        st.sampled_from(["overwrite", "overwrite", "insert", "delete"]),
        st.sampled_from(PIECES)
        | st.integers(0, 20).map(lambda n: bytes([n]))
        | st.binary(max_size=4),
    ),
    min_size=1,
    max_size=3,
)
many = settings(max_examples=150)


def mutated(content, edits):
    for place, action, piece in edits:
        at = place % max(len(content), 1)
        end = at if action == "insert" else at + len(piece)
        content = content[:at] + (b"" if action == "delete" else piece) + content[end:]
    return content


def mutated_inside(name, content, edits):
    """Mutate below the checksums, which would otherwise catch nearly everything."""
    if name.endswith(".mat"):
        end = 136 + int.from_bytes(content[132:136], "little")
        return content[:128] + compressed(mutated(content[128:end], edits)) + content[end:]
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(stream := io.BytesIO(), "w") as new,
    ):
        names = old.namelist()
        for at, member in enumerate(names):
            own = [edit for edit in edits if edit[0] % len(names) == at]
            new.writestr(member, mutated(old.read(member), own))
    return stream.getvalue()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(memory, "_free_memory", lambda: 2**27)  # a valid, huge tensor is slow
        yield tmp_path_factory.mktemp("fuzz")


def outcome(read, path, content):
    path.write_bytes(content)
    try:
        return read()
    except ValueError as error:
        assert str(path.parent) in str(error) and "\n" not in str(error)
        return None
    finally:
        path.unlink()


@pytest.mark.parametrize("name", TENSORS)
@many
@given(edits=EDITS, inside=st.booleans())
def test_tensor_files(folder, name, edits, inside):
    path, valid = folder / name, TENSORS[name]
    is_packed = inside and name.endswith((".mat", ".npz"))
    content = mutated_inside(name, valid, edits) if is_packed else mutated(valid, edits)
    found = outcome(lambda: load(path), path, content)
    assert found is None or isinstance(found, Tucker | TuckerSum)


def system_with(folder, name, content):
    (folder := folder / "system").mkdir(exist_ok=True)
    (folder / "A1.txt").write_text("2 2 1\n")
    other = folder / ("A0.tsv" if name == "b.txt" else "b.tsv")
    other.write_text("1 1 1\n" if name == "b.txt" else "1\n2\n")
    source = folder / name if name.endswith(".mat") else folder
    found = outcome(lambda: read_system(source), folder / name, content)
    other.unlink()
    return found


@pytest.mark.parametrize("name", MATRICES)
@many
@given(edits=EDITS)
def test_matrix_files(folder, name, edits):
    if found := system_with(folder, name, mutated(MATRICES[name], edits)):
        matrices, b = found
        assert all(m.shape == (len(b), len(b)) and np.isfinite(m.data).all() for m in matrices)


def weights_from(folder, content):
    path, files = folder / "w.csv", [Path("a.npz"), Path("b.npz")]
    return outcome(lambda: read_weights(str(path), files), path, content)


@pytest.mark.parametrize("valid", WEIGHTS)
@many
@given(edits=EDITS)
def test_weights_files(folder, valid, edits):
    if found := weights_from(folder, mutated(valid, edits)):
        assert len(found[0]) == 2 and np.isfinite(found[0]).all()


def test_the_files_are_valid_before_they_are_mutated(folder):
    for name, content in TENSORS.items():
        loaded = outcome(lambda name=name: load(folder / name), folder / name, content)
        assert loaded is not None, name
    assert all(system_with(folder, name, content) for name, content in MATRICES.items())
    assert all(weights_from(folder, content) for content in WEIGHTS)
