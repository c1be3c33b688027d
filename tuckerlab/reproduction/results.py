"""What a notebook shows and keeps, and how a folder of results is read back."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import pandas as pd

from .._support.files import write_file
from ..experiments.settings import paper_setting
from ..plots.display import cell_output, png, render_files
from .exhibits import EXHIBITS, caption_html

FORMAT = 1  # the version of the layout of provenance.json and the tables beside it


class Results:
    """Show a notebook's figures, and keep each as CSV, PNG and PDF.

    A figure is interactive in JupyterLab, and a static image in a batch run.

    Parameters
    ----------
    out : str or None
        The folder for the files. With None, nothing is written.
    captions : bool
        Show the report's caption under a figure that has the name of one of its exhibits.
    """

    def __init__(self, out: str | None = None, *, captions: bool = False) -> None:
        self._captions = captions
        self._folder = None if out is None else Path(out)
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)

    @property
    def cache(self) -> Path | None:
        """The folder from which long experiments resume."""
        return self._folder and self._folder / "cases"

    def keep(self, name: str, table: pd.DataFrame) -> None:
        """Keep `table` under `name`."""
        if self._folder is not None:
            write_file(self._folder / f"{name}.csv", table.to_csv(index=False, float_format="%.7g"))

    def show(self, name: str, table: pd.DataFrame | None, plot: Any) -> None:
        """Display `plot`, and keep it under `name`, with its `table` unless that is None."""
        from IPython.display import display

        if table is not None:
            self.keep(name, table)
        picture = png(plot) if self._folder is None else keep_pictures(self._folder, name, plot)
        display(cell_output(plot, picture), raw=True)
        if self._captions and (caption := caption_html(name)):
            display({"text/html": f"<p><i>{caption}</i></p>"}, raw=True)


def show_table(table: pd.DataFrame) -> None:
    """Display all rows of `table` in a notebook, without its index, as HTML and as plain text."""
    from IPython.display import display

    forms = {"text/html": table.to_html(index=False, border=0)}
    display(forms | {"text/plain": table.to_string(index=False)}, raw=True)


def keep_pictures(folder: Path, name: str, plot: Any) -> bytes:
    """Write `plot` as PNG and PDF, and return the PNG."""
    drawn = render_files(plot)
    for kind, content in drawn.items():
        write_file(folder / f"{name}.{kind}", content)
    return drawn["png"]


def read_provenance(folder: Path) -> dict[str, Any]:
    """Return the record of each notebook that ran into `folder`, by name."""
    path = folder / "provenance.json"
    if not path.exists():
        return {}
    try:
        record = json.loads(path.read_text("utf-8"))
        if record["format"] == FORMAT:
            return dict(record["notebooks"])
    except (ValueError, KeyError, TypeError):
        pass
    raise ValueError(f"{path} is not a record that this version wrote; choose another --out")


def write_provenance(folder: Path, notebooks: dict[str, Any]) -> None:
    """Store the record of each notebook."""
    record = {"format": FORMAT, "notebooks": dict(sorted(notebooks.items()))}
    write_file(folder / "provenance.json", json.dumps(record, indent=1) + "\n")


def read_tables(folder: Path) -> dict[str, pd.DataFrame]:
    """Return the tables of the notebooks whose last run into `folder` succeeded."""
    runs, tables = read_provenance(folder), {}
    for name, notebook in {t: e.notebook for e in EXHIBITS.values() for t in e.tables}.items():
        path, run = folder / f"{name}.csv", runs.get(notebook, {})
        if run.get("status") == "ok" and path.exists():
            table, given = pd.read_csv(path), run["parameters"]
            # A parameter of the problem that has no column is taken from the record of the run.
            absent = [key for key in paper_setting(name)["fixed"] if key not in table]
            tables[name] = table.assign(**{key: given[key] for key in absent if key in given})
    return tables
