"""Work that is too large is refused before it starts."""

import io
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from matfiles import CELL, DOUBLE, HEADER, array, compressed, element

from tuckerlab import TooLargeError, load
from tuckerlab._support import memory
from tuckerlab.io.weights import read_weights
from tuckerlab.problems.cookie import CookieProblem

GIB = 2**30
CUBE = array(DOUBLE, [1, 1, 2], element(9, np.ones(2).tobytes()))


def nested(depth):
    content = CUBE
    for _ in range(depth):
        content = array(CELL, [1, 1], content)
    return HEADER + compressed(content)


def many_terms():
    arrays = {"shape": [1], "ranks": np.ones((2 * 10**6, 1), "i1"), "cores": 1, "factors_0": 1}
    np.savez_compressed(stream := io.BytesIO(), tuckerlab_version=1, **arrays)
    return stream.getvalue()


def archive_of_bytes():
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as file, file.open("x.npy", "w") as member:
        header = {"descr": "|u1", "fortran_order": False, "shape": (1000,) * 3}
        np.lib.format.write_array_header_1_0(member, header)
    return stream.getvalue()


OUTSIZE = {
    "nested.mat": (lambda: nested(3000), "limit of 64"),
    "cells.mat": (lambda: HEADER + array(CELL, [20000, 20000]), "arrays.*250,000"),
    "modes.mat": (lambda: HEADER + array(DOUBLE, [1] * 65), "65 modes"),
    "bytes.mat": (
        lambda: HEADER + compressed(array(DOUBLE, [1000] * 3, element(2, b"", 10**9))),
        "7.5 GiB.*4.0 GiB",
    ),
    "bytes.npz": (archive_of_bytes, "7.5 GiB.*4.0 GiB"),
    "terms.npz": (many_terms, "terms.*1,000,000"),
    "dense.tns": (lambda: b"tensor\n3\n9000 9000 9000\n1\n", "cut short"),
    "sparse.tns": (lambda: b"sptensor\n2\n2 9000000000\n1\n1 1 1\n", "4.0 GiB"),
}


@pytest.mark.parametrize("name", OUTSIZE)
def test_an_outsize_file_is_refused_with_no_memory_taken(tmp_path, monkeypatch, name):
    monkeypatch.setattr(memory, "_free_memory", lambda: 1000 * GIB)
    content, message = OUTSIZE[name]
    (tmp_path / name).write_bytes(content())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{name}.*{message}"):
            load(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_nesting_up_to_the_limit_is_read(tmp_path):
    (tmp_path / "x.mat").write_bytes(nested(64))
    np.testing.assert_allclose(load(tmp_path / "x.mat").to_dense(), np.ones((1, 1, 2)))


def test_outsize_weights_are_refused_unread(tmp_path):
    with open(tmp_path / "w.csv", "wb") as file:
        file.truncate(2**24 + 1)
    with pytest.raises(ValueError, match=r"w\.csv.*limit.*16\.0 MiB"):
        read_weights(str(tmp_path / "w.csv"), [Path("a.npz")])


def test_too_many_samples_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "_free_memory", lambda: 64 * GIB)
    with pytest.raises(TooLargeError, match="samples"):
        CookieProblem.assemble(1, 0.25).solve(samples=10**9)


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/\n", {"memory.max": "max"}, np.inf),
        ("0::/job\n", {"job/memory.max": 8 * GIB, "job/memory.current": 7 * GIB}, GIB),
        (
            "0::/job/step\n",
            {
                "job/step/memory.max": "max",
                "job/memory.max": 8 * GIB,
                "job/memory.current": 7 * GIB,
                "job/memory.stat": f"anon 5\ninactive_file {2 * GIB}\n",
            },
            3 * GIB,
        ),
        ("4:memory:/job\n0::/\n", {"memory/job/memory.limit_in_bytes": 2 * GIB}, 2 * GIB - 100),
        (
            "3:cpu,memory:/docker/unseen\n",
            {"memory/memory.limit_in_bytes": 2 * GIB, "memory/memory.usage_in_bytes": GIB},
            GIB,
        ),
    ],
)
def test_control_groups_leave_their_limit_less_their_use(monkeypatch, groups, files, expected):
    texts = {Path("/sys/fs/cgroup", name): str(value) for name, value in files.items()}
    texts[Path("/proc/self/cgroup")] = groups

    def read_text(path, errors):
        if path not in texts:
            raise FileNotFoundError(path)
        return texts[path]

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_text", read_text)
        assert min(memory._rooms_in_groups(own_bytes=100), default=np.inf) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_a_ulimit_gives_a_refusal_and_not_numpys_error():
    script = """
import resource, numpy as np, psutil, tuckerlab
limit = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
tuckerlab.Tucker(np.ones((1, 1)), [np.ones((10**4, 1))] * 2).to_dense()
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "TooLargeError: A dense array" in ended.stderr
