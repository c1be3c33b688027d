"""A table as a panel, since the paper has tables among its figures' plots."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import pandas as pd

from .style import labels_at, panel, styled

_BARE = {"xaxis": None, "yaxis": None, "show_grid": False, "show_frame": False}
_LEAST_ROWS = 6  # a short table is not stretched to the height of a plot


def table_panel(table: pd.DataFrame, title: str) -> Any:
    """Draw the header and the cells of `table`, which are text already."""
    rows = [list(table.columns), *table.to_numpy().tolist()]
    count, width = len(rows), table.shape[1]
    cells = [
        (column + 0.5, -row - 0.5, str(cell))
        for row, own in enumerate(rows)
        for column, cell in enumerate(own)
    ]
    across = [[(0, -row), (width, -row)] for row in range(count + 1)]
    down = [[(column, 0), (column, -count)] for column in range(width + 1)]
    rules = hv.Path([*across, *down])
    rules = styled(rules, {"color": "#777777"}, {"linewidth": 0.7}, {"line_width": 1})
    bounds = {"xlim": (-0.05, width + 0.05), "ylim": (-max(count, _LEAST_ROWS) - 0.1, 0.1)}
    return panel([rules, labels_at(cells)], title, "", "", **bounds, **_BARE)
