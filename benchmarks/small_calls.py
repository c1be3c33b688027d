"""The calls that run in compiled code: their times, and the wait for the compiler."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import timeit

import pandas as pd
from workloads import solver_calls

from tuckerlab import Tucker
from tuckerlab.experiments.measure import format_seconds, median_times

TRIALS, REPEATS = 41, 100
MEANINGS = {
    "inner": "`vx.inner(f)`",
    "moment": "`(vx * f).sum()`",
    "heat flux": "`(vx * energy * f).sum()`",
    "update": "rounds `f + 0.1 * g`",
    "divide": "rounds `f / m`",
    "sweep": "rounds `f` plus four products",
    "collision": "rounds seven nested products minus `f`",
    "flux": "rounds eight products, of ranks up to 16",
}
FIRST_CALLS = """
import json, time, numpy as np, tuckerlab
seconds = {}
for name, dtype in ("real", float), ("complex", complex):
    x = tuckerlab.Tucker.outer([np.ones(8, dtype)] * 3)
    start = time.perf_counter()
    (x * x + x).round()
    seconds[name] = time.perf_counter() - start
print(json.dumps(seconds))
"""


def speed() -> pd.DataFrame:
    """Time a solver's calls in turns, and say how much of a rounding is spent in its kernel."""
    calls, rows = solver_calls(), []
    loops = {name: lambda call=calls[name]: timeit.timeit(call, number=REPEATS) for name in calls}
    times = median_times(loops, TRIALS, seconds_each=3)
    for name, meaning in MEANINGS.items():
        row = {"call": name, "what it does": meaning, "time": format_seconds(times[name] / REPEATS)}
        if isinstance(calls[name](), Tucker):
            in_kernel = [sum(calls[name]().info.timings.values()) for _ in range(TRIALS)]
            row["of that, in the rounding kernel"] = format_seconds(statistics.median(in_kernel))
        rows.append(row)
    return pd.DataFrame(rows).fillna("")


def compiling() -> pd.DataFrame:
    """Time the first calls in two new processes, of which the first finds Numba's cache empty."""
    columns = {}
    with tempfile.TemporaryDirectory() as cache:
        for stage in "compiling", "loading":
            command, settings = [sys.executable, "-c", FIRST_CALLS], {"NUMBA_CACHE_DIR": cache}
            columns[stage] = json.loads(subprocess.check_output(command, env=os.environ | settings))
    return pd.DataFrame(columns).map(format_seconds).reset_index(names="numbers")
