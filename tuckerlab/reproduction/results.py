"""What a notebook shows and keeps, and how a folder of results is read back."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import pandas as pd

from .._files import write_file
from ..plots import png
from .exhibits import EXHIBITS

FORMAT = 1  # of provenance.json and the tables beside it


class Results:
    """Show a notebook's figures as static images, and keep each as CSV and PNG.

    Parameters
    ----------
    out : str or None
        The folder for the files. With None, nothing is written.
    """

    def __init__(self, out: str | None = None) -> None:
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

    def show(self, name: str, table: pd.DataFrame, plot: Any) -> None:
        """Display `plot`, and keep it and its `table` under `name`."""
        from IPython.display import Image, display

        self.keep(name, table)
        picture = png(plot)
        if self._folder is not None:
            write_file(self._folder / f"{name}.png", picture)
        display(Image(picture))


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
    done = {name for name, run in read_provenance(folder).items() if run["status"] == "ok"}
    return {
        name: pd.read_csv(folder / f"{name}.csv")
        for name, exhibit in EXHIBITS.items()
        if exhibit.notebook in done and (folder / f"{name}.csv").exists()
    }
