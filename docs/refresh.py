"""Redo what the repository keeps of a run: ``python docs/refresh.py pictures``, or ``01 02``.

``pictures`` redraws the recorded run. Numbers or names rerun those notebooks in place, without a
front end, so that their plots are static images.
"""

import hashlib
import sys
from pathlib import Path

import nbclient
import nbformat

from tuckerlab import plots
from tuckerlab._support.files import bundled, write_file
from tuckerlab.reproduction import runner
from tuckerlab.reproduction.exhibits import EXHIBITS
from tuckerlab.reproduction.results import keep_pictures, read_tables

RECORDED = bundled("data/recorded")
DRAWN_FROM = RECORDED / "pictures.sha256"


def sources_digest() -> str:
    """Return a hash of the tables and the code behind the recorded pictures."""
    digest = hashlib.sha256()
    for path in [*sorted(RECORDED.glob("*.csv")), *sorted(Path(plots.__path__[0]).glob("*.py"))]:
        digest.update(path.read_text("utf-8").encode())  # as text, whatever the line ends
    return digest.hexdigest()


def redraw_pictures() -> None:
    """Draw each recorded exhibit as PNG and PDF."""
    tables = read_tables(RECORDED)
    for name, exhibit in EXHIBITS.items():
        if exhibit.plot:
            keep_pictures(RECORDED, name, exhibit.draw(tables))
    write_file(DRAWN_FROM, sources_digest() + "\n")


def rerun_notebook(path: Path) -> None:
    """Run a notebook, and store it with nothing about this machine."""
    notebook = nbformat.read(path, 4)
    nbclient.NotebookClient(notebook, record_timing=False).execute()
    notebook.metadata.language_info = {"name": "python"}
    write_file(path, nbformat.writes(notebook) + "\n")


if __name__ == "__main__":
    if sys.argv[1:] == ["pictures"]:
        redraw_pictures()
    else:
        for notebook_name in runner.select(sys.argv[1:]):
            rerun_notebook(runner.notebooks()[notebook_name])
