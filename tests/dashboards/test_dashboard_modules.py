"""The dashboard's files live outside the package, and two kinds of process import them."""

import subprocess
import sys
from importlib.metadata import packages_distributions

from tuckerlab._support.files import bundled
from tuckerlab.dashboard import worker


def test_the_worker_starts_without_the_plotting_libraries():
    script = "import sys, tuckerlab.dashboard.worker; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"panel", "bokeh", "holoviews"} & set(loaded)


def test_no_file_hides_another_module_or_a_public_function():
    """``panel serve`` puts the folder on ``sys.path``, and a submodule replaces its namesake."""
    names = {path.stem for path in bundled("dashboards").glob("[a-z]*.py")}
    assert "explorer" in names
    assert not names & {*sys.stdlib_module_names, *packages_distributions(), "page", "serve"}


def test_the_worker_runs_no_file_of_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("signal", "numpy"):
        (tmp_path / f"{name}.py").write_text("open('ran', 'w').close()")
    process, connection = worker._start_worker()
    connection.close()
    process.kill()
    process.wait()
    assert not (tmp_path / "ran").exists()
