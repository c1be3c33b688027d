"""The conditions of a measurement: the machine, the code, and other work on the same cores.

They go into the report, and they decide whether a saved measurement may be used again.
"""

from __future__ import annotations

import hashlib
import json
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from importlib import metadata
from pathlib import Path
from time import perf_counter, process_time
from typing import Any, ParamSpec

import pandas as pd
import psutil
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is listed)
from threadpoolctl import threadpool_info

from .. import __version__
from .._support.files import write_file

P = ParamSpec("P")
Rows = list[dict[str, Any]]

_PACKAGES = "numpy scipy numba scikit-fem holoviews dask t3toolbox tntorch torch tensorly pyttb"
_NEVER_TIMED = ("plots", "reproduction", "_bundled")  # the last holds the wheel's dashboard

_TOLERATED_CORES = 0.5  # how much other processes may use, beyond the cores that BLAS leaves free
_TICKS_SECONDS = 0.05  # the system counts its time in ticks, so a short case needs this margin
_KINDS_OF_WORK = ("user", "nice", "system", "steal")  # "steal" is time of other virtual machines


@cache
def code_version() -> str:
    """Return a hash of the source files that can affect a measurement."""
    package, digest = Path(__file__).parent.parent, hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        if path.relative_to(package).parts[0] not in _NEVER_TIMED:
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def environment() -> dict[str, Any]:
    """Describe the machine, the versions and the BLAS threads, with no user name or path."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    versions = {"tuckerlab": __version__, "python": platform.python_version()}
    for name in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    cores, memory = psutil.cpu_count(), psutil.virtual_memory().total / 2**30
    return {
        "machine": f"{processor}, {cores} cores, {memory:.0f} GiB, {platform.system()}",
        "blas": sorted(
            f"{pool['internal_api']} {pool['version']}, {pool['num_threads']} threads"
            for pool in threadpool_info()
            if pool["user_api"] == "blas"
        ),
        "versions": versions,
        "code": code_version(),
    }


def mark_busy(measure: Callable[P, Rows]) -> Callable[P, Rows]:
    """Add ``busy`` to the rows of a case: whether other processes took cores that it needed.

    BLAS's threads wait for each other. When one of them loses its core, a method of many small
    products can take 20 times as long while another is hardly slowed, so their ratio means nothing.
    """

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
    """Return a clock that counts the time for which other processes have run on our cores."""
    work = sum(getattr(core, kind, 0.0) for core in _our_cores() for kind in _KINDS_OF_WORK)
    return work - process_time()


def resume_or_measure(
    folder: Path | None, case: dict[str, Any], measure: Callable[[], Rows]
) -> Rows:
    """Return the saved rows of `case`, or measure and save them, so that a long run can resume.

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
