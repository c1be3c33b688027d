"""A user's script gets the real types of our results, and mypy finds the mistakes in it."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SCRIPT = ROOT / "tests/helpers/user_script.py"
MISTAKES = [
    "x.round(max_rnak=3)",
    "x.round(method='lazzy')",
    "round_sum([x], method='fast')",
    "round_sums([[x]], method='fast')",
    "gmres(op, x, method='fast')",
    "(x + y).core",
    "(x * y).to_pyttb()",
    "x.norm().round(1e-3)",
    "x.sum().to_dense()",
    "wrong: Tucker = x + y",
]


def test_the_script_runs_and_its_types_are_the_real_ones(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def check(value, kind):
        assert isinstance(value, kind), (value, kind)

    source = SCRIPT.read_text("utf-8").replace("from typing import assert_type", "")
    exec(source, {"assert_type": check})


@pytest.mark.slow
def test_strict_mypy_passes_the_script_and_rejects_each_mistake(tmp_path):
    source = SCRIPT.read_text("utf-8")
    (tmp_path / "script.py").write_text(source + "\n".join(MISTAKES), "utf-8")
    # From another folder, mypy reads the installed package, and only if that has py.typed.
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--strict", "script.py"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    lines = {int(line) for line in re.findall(r"^script.py:(\d+): error", done.stdout, re.M)}
    first = source.count("\n") + 1
    assert lines == set(range(first, first + len(MISTAKES))), done.stdout
