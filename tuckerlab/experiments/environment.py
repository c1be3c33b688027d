"""The machine and the code that a measurement was taken with."""

from __future__ import annotations

import hashlib
import platform
import re
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is listed)
from threadpoolctl import threadpool_info

from .. import __version__

_PACKAGES = "numpy scipy numba scikit-fem holoviews dask t3toolbox tntorch torch tensorly pyttb"


@cache
def code_version() -> str:
    """Return a hash of the source files that can affect a measurement."""
    package, digest = Path(__file__).parent.parent, hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        if path.relative_to(package).parts[0] not in ("plots", "reproduction", "dashboard"):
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
