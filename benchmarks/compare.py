"""Time this checkout beside another, and compare their seeded results.

    git worktree add ../other COMMIT
    OPENBLAS_NUM_THREADS=1 taskset -c 0 python benchmarks/compare.py ../other [PATTERN]

Each checkout runs in a process of its own, and the two take turns. PATTERN is a regular
expression that picks workloads by name. A ratio above 1 means that this checkout is slower.
On one core a ratio is good to about 3%; on several, single ratios can be off by a third.
"""

import multiprocessing
import re
import statistics
import sys
from multiprocessing.connection import Connection
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

SHORTEST_TURN = 0.02  # seconds; a quicker call is repeated
FEWEST_TURNS, SECONDS_EACH = 5, 0.6
SAMPLES = 64  # entries of a result that are compared


def serve(folder: str, pipe: Connection) -> None:
    """Answer each request, a workload and a count, with the seconds per call and some entries."""
    sys.path.insert(0, folder)
    from workloads import every_workload  # This now imports the package in `folder`.

    calls = every_workload()
    pipe.send(list(calls))
    for name, count in iter(pipe.recv, None):
        start = perf_counter()
        for _ in range(count):
            result = calls[name]()
        seconds = (perf_counter() - start) / count
        if hasattr(result, "entries"):
            rng = np.random.default_rng(0)
            result = result.entries(rng.integers(result.shape, size=(SAMPLES, result.ndim)))
        pipe.send((seconds, result))


def start(folder: Path) -> tuple[Connection, list[str]]:
    """Start a process on the checkout in `folder`; return its pipe and its workloads."""
    ours, theirs = multiprocessing.Pipe()
    context = multiprocessing.get_context("spawn")
    context.Process(target=serve, args=(str(folder.resolve()), theirs), daemon=True).start()
    theirs.close()
    return ours, ours.recv()


def compare(name: str, pipes: list[Connection]) -> tuple[float, float, float]:
    """Return the second process's time, the first's over it, and how far their results differ."""

    def turn(count: int) -> list[tuple[float, Any]]:
        return [pipe.send((name, count)) or pipe.recv() for pipe in pipes]

    turn(1)  # builds the terms, and loads the kernels
    (_, ours), (seconds, theirs) = turn(1)
    count = max(1, round(SHORTEST_TURN / seconds))
    turns = max(FEWEST_TURNS, round(SECONDS_EACH / (count * seconds)))
    times = [[own for own, _ in turn(count)] for _ in range(turns)]
    ratio = statistics.median(first / second for first, second in times)
    difference = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    return statistics.median(second for _, second in times), ratio, difference


def main(other: str, pattern: str = "") -> None:
    (ours, names), (theirs, _) = start(Path(__file__).parent.parent), start(Path(other))
    print(f"{'workload':34}{'other':>13}{'ratio':>7}{'difference':>12}")
    ratios = []
    for name in filter(re.compile(pattern).search, names):
        seconds, ratio, difference = compare(name, [ours, theirs])
        ratios.append(ratio)
        print(f"{name:34}{1e3 * seconds:10.4f} ms{ratio:7.2f}{difference:12.0e}", flush=True)
    for pipe in ours, theirs:
        pipe.send(None)
    if ratios:
        print(f"{f'geometric mean of {len(ratios)}':47}{statistics.geometric_mean(ratios):7.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
