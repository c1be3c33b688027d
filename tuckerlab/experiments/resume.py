"""Save each measured case of a long experiment, so that a later run can resume."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._support.files import write_file
from .environment import environment
from .measure import Row


def resumable(
    folder: Path | None, case: dict[str, Any], measure: Callable[[], list[Row]]
) -> list[Row]:
    """Return the saved rows of `case`, or measure and save them.

    A saved case is reused only with the same parameters, source code, library versions, machine
    and BLAS threads. With no `folder` nothing is saved, nor is a case timed on a busy machine.
    """
    if folder is None:
        return measure()
    key = json.dumps([case, environment()], sort_keys=True, default=repr)
    path = Path(folder) / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.json"
    with suppress(OSError, ValueError, KeyError, TypeError):  # absent or damaged: measure again
        return list(json.loads(path.read_text("utf-8"))["rows"])
    rows = measure()
    if not any(row.get("busy") for row in rows):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_file(path, json.dumps({"case": key, "rows": rows}))
    return rows
