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
from collections.abc import Callable, Iterator
from functools import cache, partial
from multiprocessing.connection import Connection
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

Workloads = Iterator[tuple[str, Callable[[], Any]]]

SHORTEST_TURN = 0.02  # seconds; a quicker call is repeated
FEWEST_TURNS, SECONDS_EACH = 5, 0.6
SAMPLES = 64  # entries of a result that are compared


def large_sums() -> Workloads:
    from tuckerlab import round_sum
    from tuckerlab.experiments.speed import WORKLOADS

    slow = {"many", "decaying-400", "d-1000", "high-order"}
    for name in (name for name in WORKLOADS if name != "d-10000"):
        terms = cache(partial(WORKLOADS[name][0], rng=0))
        for method in ["auto"] if name in slow else ["auto", "direct", "krp", "kron", "lazy"]:
            yield f"{name}, {method}", lambda t=terms, m=method: round_sum(t(), method=m, rng=0)


def small_sums() -> Workloads:
    from tuckerlab import TuckerSum, round_sum
    from tuckerlab.problems.synthetic import decaying_sum, unrelated_sum

    x, y, *many = unrelated_sum(2002, n=44, rank=4, rng=0)
    for d, n, rank in (1, 44, 4), (2, 100, 8), (7, 44, 4), (3, 200, 12):
        terms = decaying_sum(d, n=n, rank=rank, decay=0.4, directions=30, rng=0)
        plain, kept = partial(round_sum, terms, tol=1e-5), unrelated_sum(5, n=n, rank=1, rng=0)
        name = f"{d} terms of rank {rank}" if d > 1 else f"one term of rank {rank}"
        yield name, plain
        yield f"{name}, conserving", partial(plain, conserve=kept)
    yield "norm", x.norm
    yield "inner", partial(x.inner, y)
    yield "chain of +", lambda: len(sum(many).terms)
    yield "long inner", partial(TuckerSum(many[:1000]).inner, TuckerSum(many[1000:]))
    yield "long norm", TuckerSum(many[:1000]).norm
    for order, d, n, rank in (
        (2, 30, 200, 12),
        (2, 10, 2000, 12),
        (3, 10, 2000, 4),
        (4, 3, 2000, 12),
    ):
        terms = unrelated_sum(d, n=n, order=order, rank=rank, rng=0)
        yield f"unrelated, order {order}, n = {n}", partial(round_sum, terms, rng=0)


def products() -> Workloads:
    from solver_calls import solver_calls

    from tuckerlab import Tucker

    rng = np.random.default_rng(0)

    def smooth(n: int, rank: int) -> Tucker:
        factor = np.polynomial.legendre.legvander(np.linspace(-1, 1, n), rank - 1)
        return Tucker(
            rng.standard_normal([rank] * 3) * 0.6 ** np.indices([rank] * 3).sum(0), [factor] * 3
        )

    for n, rank in (20, 10), (44, 7), (400, 13), (1000, 20), (2000, 40):
        x, y = smooth(n, rank), smooth(n, rank)
        yield f"product of rank {rank}", lambda x=x, y=y: (x * y).round(1e-8, rng=0)
    f, g, w = (smooth(44, 4) for _ in "fgw")
    yield "three factors", lambda: (f * g * w).round(1e-6, rng=0)
    yield "times an array", partial(f.__mul__, np.linspace(-6, 6, 44))
    for n, rank in (44, 4), (100, 8):
        for name, call in solver_calls(n, rank).items():
            yield f"solver's {name}, rank {rank}", call


def solvers() -> Workloads:
    from tuckerlab import KroneckerOperator, Tucker, gmres, kronecker_sum_inverse, round_sums
    from tuckerlab.problems.cookie import CookieProblem
    from tuckerlab.problems.transport import Transport, six_maxwellians

    def convection_diffusion(n: int, wind: float) -> Tucker:
        a = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * n**2 / 8
        x, slope = np.linspace(-1, 1, n), (np.eye(n, k=1) - np.eye(n, k=-1)) * n / 4
        along, across = wind * (1 - x**2)[:, None] * slope, np.diag(2 * x)
        rows = [[a, None, None], [None, a, None], [None, None, a]]
        rows += [[along, across, None], [-across, along, None]] if wind else []
        op, inverse = KroneckerOperator(rows), kronecker_sum_inverse([a] * 3)
        return gmres(op, Tucker.outer([x**0] * 3), preconditioner=inverse, tol=1e-6, rng=0).x

    yield "Poisson", partial(convection_diffusion, 128, 0)
    yield "recirculating", partial(convection_diffusion, 128, 1)
    cookie = cache(CookieProblem.assemble)
    for method in "auto", "krp":
        yield f"cookie, {method}", lambda m=method: cookie().solve(32, method=m, rng=0).x
    scheme = Transport(3, 32, 100, 8.0)
    state = scheme.solve(scheme.initial(six_maxwellians), 1e-3, 1e-4, rng=0)

    def step(method: str) -> Tucker:
        return round_sums(scheme.stage_sums(state, 1e-4, state), method=method, rng=0)[0]

    for method in "auto", "krp", "lazy":
        yield f"transport step, {method}", partial(step, method)
    sums = scheme.stage_sums(state, 1e-4, state)
    moments = [Tucker.outer([scheme.xi**power, scheme.xi**0, scheme.xi**0]) for power in range(3)]
    yield "transport batch", lambda: round_sums(sums)[0]
    yield "transport batch, conserving", lambda: round_sums(sums, conserve=moments)[0]


def serve(folder: str, pipe: Connection) -> None:
    """Answer each request, a workload and a count, with the seconds per call and some entries."""
    sys.path.insert(0, folder)
    calls = dict([*large_sums(), *small_sums(), *products(), *solvers()])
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
    for name in filter(re.compile(pattern).search, names):
        seconds, ratio, difference = compare(name, [ours, theirs])
        print(f"{name:34}{1e3 * seconds:10.4f} ms{ratio:7.2f}{difference:12.0e}", flush=True)
    for pipe in ours, theirs:
        pipe.send(None)


if __name__ == "__main__":
    main(*sys.argv[1:])
