"""The table of a live view: a row per method."""

from __future__ import annotations

import html
from collections.abc import Callable, Mapping, Sequence

from ..experiments.measure import Row
from ..experiments.summaries import ratio, seconds
from .results import STOPPED

# By its heading, what a column shows of a row. It raises a KeyError where the row lacks that.
Columns = Mapping[str, Callable[[Row], str]]

TIMES: Columns = {
    "time": lambda row: seconds(row["seconds"]) if "status" in row else "running",
    "speed-up": lambda row: ratio(row["speed_up"]),
}


def verdict(error: float, tol: float) -> str:
    """Say whether an error keeps a tolerance.

    >>> verdict(1e-7, 1e-6), verdict(2.5e-6, 1e-6)
    ('met', 'missed by 2.5×')
    """
    return "met" if error <= tol else f"missed by {ratio(error / tol)}"


def table_html(rows: Sequence[Row], labels: Sequence[str], columns: Columns) -> str:
    """Write the `labels` of each row, and its `columns` or else its status. Cells stay text."""
    names = map(html.escape, [*labels, *columns])
    head = "".join(f'<th data-name="{name}">{name}</th>' for name in names)
    lines = [f"<tr>{head}</tr>"]
    for row in rows:
        cells = [_cell(name, str(row.get(name, ""))) for name in labels]
        status = row.get("status", "ok")
        if status == "ok":
            cells += [_cell(name, _text(write, row)) for name, write in columns.items()]
        else:
            is_bad = status not in (STOPPED, "waiting", "running", "not run")
            look = f'colspan="{len(columns)}" class="{"bad" * is_bad}"'
            cells.append(f"<td {look}>{html.escape(status)}</td>")
        kind = "earlier" if row.get("is_earlier") else "present"
        lines.append(f'<tr class="{kind}">{"".join(cells)}</tr>')
    return f"<table>{''.join(lines)}</table>"


def _text(write: Callable[[Row], str], row: Row) -> str:
    try:
        return write(row)
    except KeyError:
        return ""


def _cell(name: str, text: str) -> str:
    look = f'data-name="{html.escape(name)}" class="{"bad" * ("missed" in text)}"'
    return f"<td {look}>{html.escape(text)}</td>"
