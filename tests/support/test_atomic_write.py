import os
import subprocess
import sys

import pytest

from tuckerlab._support.files import atomic_write, write_file

KILLED = """
import os, sys
from tuckerlab._support.files import atomic_write
with atomic_write(sys.argv[1]) as stream:
    stream.write(b"half")
    os._exit(9)
"""


@pytest.mark.skipif(os.name != "posix", reason="these are the permissions of POSIX")
@pytest.mark.parametrize("mode", [0o600, 0o666, 0o750])
def test_permissions_are_kept_from_the_first_byte_on(tmp_path, mode):
    write_file(path := tmp_path / "x", "old")
    path.chmod(mode)
    with atomic_write(path) as stream:
        assert os.fstat(stream.fileno()).st_mode & 0o777 == mode
    assert path.stat().st_mode & 0o777 == mode


def test_a_protected_file_stays(tmp_path, monkeypatch):
    write_file(path := tmp_path / "x", "old")
    monkeypatch.setattr(os, "access", lambda name, _: name != path)  # Nothing stops the superuser.
    with pytest.raises(PermissionError, match="protected against writing"):
        write_file(path, "new")
    assert path.read_text() == "old"


@pytest.mark.parametrize("name", ["n" * 255, "温" * 85, "[a]*.npz"])
def test_any_name_that_the_file_system_takes(tmp_path, name):
    write_file(tmp_path / name, "new")
    assert os.listdir(tmp_path) == [name]


def test_the_next_write_removes_what_a_killed_one_left(tmp_path):
    write_file(path := tmp_path / "x", "old")
    counts = []
    for _ in range(2):
        assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == 9
        counts.append(len(os.listdir(tmp_path)))
    assert path.read_text() == "old" and counts[0] == counts[1] > 1
    write_file(path, "new")
    assert os.listdir(tmp_path) == ["x"]


def test_a_write_leaves_another_that_is_under_way_alone(tmp_path):
    with atomic_write(path := tmp_path / "x") as stream:
        write_file(path, "first")
        stream.write(b"last")
    assert path.read_text() == "last" and os.listdir(tmp_path) == ["x"]
