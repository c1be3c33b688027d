"""Mark a figure whose runs are not those of the paper, so that no saved picture passes for it."""

from __future__ import annotations

import textwrap
from typing import Any

import holoviews as hv
import pandas as pd

from ..experiments.settings import describe_other_sizes
from .display import warning_of
from .panels import apply_options, grid

_NARROW, _WIDE = 52, 88  # the characters in a line above one panel, and above several


def name_other_sizes(plot: Any, table: str, runs: pd.DataFrame) -> Any:
    """Write above `plot` where its `runs` differ from the paper's setting for this `table`."""
    if not (note := describe_other_sizes(table, runs)):
        return plot
    layout = plot if isinstance(plot, hv.Layout) else grid([plot], columns=1)
    lines = [warning_of(layout), *textwrap.wrap(note, _WIDE if len(layout) > 1 else _NARROW)]
    return apply_options(layout, {"title": "\n".join(lines).strip()}, {}, {})
