"""Benchmark sums of files: out of core, and on one worker against two.

python benchmarks/files.py SCRATCH_FOLDER [GIGABYTES]
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import numpy as np
from distributed import Client, LocalCluster

from tuckerlab import Tucker, load, save, stream_sum
from tuckerlab.experiments.environment import environment
from tuckerlab.experiments.measure import timed


def write_terms(folder: Path, files: int, terms: int, n: int, rank: int, span: int) -> None:
    """Write order-3 terms whose factors share a subspace of dimension `span`."""
    rng = np.random.default_rng(0)
    bases = rng.standard_normal((3, n, span))
    for index in range(files):
        cores, mixes = (
            rng.standard_normal((terms, rank, rank, rank)),
            rng.standard_normal((terms, 3, span, rank)),
        )
        save(
            folder / f"t{index}.npz", [Tucker(core, bases @ mix) for core, mix in zip(cores, mixes)]
        )


def load_all(folder: Path) -> None:
    """Load every file once, and keep none."""
    for path in folder.iterdir():
        load(path)


def out_of_core(folder: Path) -> str:
    """Time a streamed sum between two passes of plain loading; run this in a fresh process."""
    passes: set[str] = set()
    before = timed(load_all, folder)[1]
    z, seconds = timed(stream_sum, folder, rng=0, progress=lambda name, *_: passes.add(name))
    loading, count = (before + timed(load_all, folder)[1]) / 2, len(passes - {"survey"})
    status = Path("/proc/self/status").read_text()  # Linux only
    peak = int(status.split("VmHWM:")[1].split()[0]) * 1024
    size = sum(path.stat().st_size for path in folder.iterdir())
    return (
        f"{size / 1e9:.1f} GB in {count} passes: {seconds:.1f} s, ranks {z.ranks}; loading once "
        f"{loading:.1f} s; ratio {seconds / (count * loading):.2f}; resident {peak / 1e6:.0f} MB"
    )


def on_workers(folder: Path) -> str:
    """Time a compute-bound sum on one and on two single-threaded workers, in turns."""
    times: dict[int, list[float]] = {1: [], 2: []}
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    for workers in (1, 2, 1, 2):
        with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
            stream_sum(sorted(folder.iterdir())[:8], client=client, rng=0)  # warm up
            times[workers] += [timed(stream_sum, folder, client=client, rng=0)[1] for _ in range(2)]
    one, two = median(times[1]), median(times[2])
    return f"one worker {one:.1f} s, two workers {two:.1f} s; ratio {one / two:.2f}"


if __name__ == "__main__":
    gigabytes = float(sys.argv[2]) if len(sys.argv) > 2 else 10
    print(environment()["machine"])
    with tempfile.TemporaryDirectory(dir=sys.argv[1]) as scratch:
        write_terms(Path(scratch), round(500 * gigabytes), terms=1, n=10_400, rank=8, span=12)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print(pool.submit(out_of_core, Path(scratch)).result(), flush=True)
    with tempfile.TemporaryDirectory(dir=sys.argv[1]) as scratch:
        write_terms(Path(scratch), 64, terms=24, n=400, rank=24, span=90)
        print(on_workers(Path(scratch)))
