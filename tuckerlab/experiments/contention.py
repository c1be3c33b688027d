"""Whether other work on the machine has disturbed a timing.

BLAS's threads wait for each other, so when one of them loses its core, a method of many small
products can take 20 times as long while another is hardly touched. No ratio survives that.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from time import perf_counter, process_time
from typing import Any, ParamSpec

import pandas as pd
import psutil
from threadpoolctl import threadpool_info

P = ParamSpec("P")
Rows = list[dict[str, Any]]

_TOLERATED_CORES = 0.5  # of other work, beyond the cores that BLAS leaves free
_TICKS_SECONDS = 0.05  # the system counts its time in ticks, so a short case needs this margin
_KINDS_OF_WORK = ("user", "nice", "system", "steal")  # the last is taken by other virtual machines


def mark_busy(measure: Callable[P, Rows]) -> Callable[P, Rows]:
    """Add ``busy`` to the rows of a case: whether other processes took cores that it needed."""

    @wraps(measure)
    def watched(*args: P.args, **kwargs: P.kwargs) -> Rows:
        start, before = perf_counter(), _seconds_of_others()
        rows = measure(*args, **kwargs)
        elapsed, others = perf_counter() - start, _seconds_of_others() - before
        threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
        free_cores = max(0, len(_our_cores()) - threads)
        is_busy = others > (free_cores + _TOLERATED_CORES) * elapsed + _TICKS_SECONDS
        return [row | {"busy": is_busy} for row in rows]

    return watched


def was_busy(runs: pd.DataFrame) -> bool:
    """Tell whether any row of a table was timed on a busy machine."""
    return "busy" in runs and bool(runs["busy"].any())


def _our_cores() -> list[Any]:
    """Return the system's times for each core on which this process may run."""
    times, process = psutil.cpu_times(percpu=True), psutil.Process()
    if not hasattr(process, "cpu_affinity"):  # macOS
        return list(times)
    allowed = process.cpu_affinity()
    return [core for index, core in enumerate(times) if index in allowed]


def _seconds_of_others() -> float:
    work = sum(getattr(core, kind, 0.0) for core in _our_cores() for kind in _KINDS_OF_WORK)
    return work - process_time()
