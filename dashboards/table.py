"""The table of a live view: a row per method."""

from __future__ import annotations

import html
from collections.abc import Callable, Mapping, Sequence

from tuckerlab.experiments.measure import Row
from tuckerlab.experiments.summaries import ratio, seconds

from .results import STOPPED

# By its heading, what a column shows of a row. It raises a KeyError where the row lacks that.
Columns = Mapping[str, Callable[[Row], str]]

TIMES: Columns = {
    "time": lambda row: seconds(row["seconds"]) if "status" in row else "running",
    "speed-up": lambda row: ratio(row["speed_up"]) + " (missed)" * _has_missed(row),
}


def verdict(row: Row) -> str:
    """Say whether a result keeps its tolerance.

    >>> verdict({"error_over_tol": 0.1}), verdict({"error_over_tol": 2.5})
    ('met', 'missed by 2.5×')
    """
    factor = row["error_over_tol"]
    return f"missed by {ratio(factor)}" if _has_missed(row) else "met"


def _has_missed(row: Row) -> bool:
    return bool(row.get("error_over_tol", 0) > 1)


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
