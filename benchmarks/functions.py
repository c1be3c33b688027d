"""The speed and the reliability of cross approximation, and the features that it finds."""

import itertools
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from function_cases import FAMILIES, Function, hard_function

from tuckerlab import Tucker
from tuckerlab._support import Array
from tuckerlab.experiments.hard_sums import excess_rank
from tuckerlab.experiments.measure import format_seconds, format_sizes, median_times, peak_bytes

ORDERS = (1, 2, 2, 3, 3, 3, 3, 4, 4, 5, 6)
TOLERANCES = (1e-2, 1e-3, 1e-5, 1e-6, 1e-8, 1e-9, 1e-11)
TRIALS = 2 * len(ORDERS) * len(TOLERANCES)  # per family
TOL, SIZE = 1e-8, 4096
WIDTHS = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1)  # of a feature, as a share of each axis


def trial_row(family: str, trial: int, seed: int = 0) -> dict[str, Any]:
    """Approximate one hard function, and check the result against the dense array."""
    order, tol = ORDERS[trial % len(ORDERS)], TOLERANCES[trial % len(TOLERANCES)]
    f, grids = hard_function(family, order, [seed, trial, *family.encode()])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        z = Tucker.from_function(f, grids, tol, verify=False, rng=[seed, trial])
    dense = np.broadcast_to(f(*np.ix_(*grids)), z.shape)
    error = np.linalg.norm(z.to_dense() - dense) / np.linalg.norm(dense)
    row = {"family": family, "trial": trial, "ratio": error / tol, "warned": bool(caught)}
    row |= {"whole": z.info.method != "cross", "estimate": z.info.error / max(error, 1e-300)}
    return row | excess_rank(z, Tucker.from_dense(dense, tol / 2).ranks)


def reliability(seed: int = 0) -> pd.DataFrame:
    """Sum up each family's unverified trials. The last three columns omit those that warned."""
    runs = pd.DataFrame(trial_row(*own, seed) for own in itertools.product(FAMILIES, range(TRIALS)))
    rows = []
    for family, own in [*runs.groupby("family", sort=False), ("all", runs)]:
        quiet = own[~own["warned"]]
        estimates = quiet[quiet["ratio"] > 0.1]["estimate"]
        rows.append(
            {
                "family": family,
                "trials": len(own),
                "read in full": own["whole"].sum(),
                "warnings": own["warned"].sum(),
                "silent misses": (quiet["ratio"] > 1).sum(),
                "worst error / tol": f"{quiet['ratio'].max():.2f}",
                "most excess rank": quiet["excess_rank"].max(),
                "info.error / error": f"{estimates.min():.1f} to {estimates.max():.1f}",
            }
        )
    return pd.DataFrame(rows)


# Each is 1 at 0. The first falls to a half at ±1, and the second to nothing.
PROFILES = {
    "Gaussian": lambda t: 0.5 ** (t * t),
    "compact": lambda t: np.maximum(1 - t * t, 0) ** 2,
}


def is_found(profile: str, order: int, width: float, trial: int) -> bool:
    """Tell whether a bump of height 1, at a random place on a slope, shows in the result."""
    rng, grid = np.random.default_rng(trial), np.linspace(0, 1, SIZE)
    centre = rng.integers(SIZE, size=order)

    def f(*x: Array) -> Any:
        bump = math.prod(PROFILES[profile](2 * (t - at) / width) for t, at in zip(x, grid[centre]))
        return 1 + sum(x) / order + bump

    z = Tucker.from_function(f, [grid] * order, TOL, verify=False, rng=rng)
    return bool(abs(z[tuple(centre)] - f(*grid[centre])) < 0.01)


def features(trials: int = 100) -> pd.DataFrame:
    """Count how often a bump of each width is missed."""
    rows = []
    for profile, order in itertools.product(PROFILES, (2, 3, 4)):
        missed = {
            f"{100 * width:g}%": sum(not is_found(profile, order, width, t) for t in range(trials))
            for width in WIDTHS
        }
        rows.append({"bump": profile, "order": order} | missed)
    return pd.DataFrame(rows)


def workloads(xp: Any, n: int = SIZE) -> dict[str, tuple[Function, Array]]:
    """Return four functions, written with NumPy or PyTorch, and the grid of each."""
    nodes, centres = np.linspace(-1, 1, n), (2 * np.arange(n) + 1) / n - 1

    def radius(x: Any, y: Any, z: Any) -> Any:
        return xp.sqrt(x * x + y * y + z * z)

    return {
        "1 / (1 + i + j + k)": (lambda i, j, k: 1 / (1 + i + j + k), np.arange(float(n))),
        "exp(−5r)": (lambda *x: xp.exp(-5 * radius(*x)), nodes),
        "1 / r": (lambda *x: 1 / radius(*x), centres),
        "sech²(3(x + y + z))": (lambda x, y, z: xp.cosh(3 * (x + y + z)) ** -2, nodes),
    }


def _counted(run: Callable[[Function], Any], f: Function) -> tuple[Any, int]:
    """Return ``run(f)``, and the number of points at which it evaluated `f`."""
    counts = []

    def counting(*x: Any) -> Any:
        counts.append(math.prod(np.broadcast_shapes(*[own.shape for own in x])))
        return f(*x)

    return run(counting), sum(counts)


def speed(trials: int = 7) -> pd.DataFrame:
    """Time `from_function` and `tntorch.cross` in turns, and ours on a grid 8 times as fine."""
    import tntorch
    import torch

    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    rows = []
    for name, (f, grid) in workloads(np).items():
        ours = partial(Tucker.from_function, grids=[grid] * 3, tol=TOL, rng=0)
        theirs = partial(tntorch.cross, domain=[torch.tensor(grid)] * 3, eps=TOL, verbose=False)
        in_torch, fine = workloads(torch)[name][0], workloads(np, 8 * SIZE)[name][1]
        (z, our_count), (_, their_count) = _counted(ours, f), _counted(theirs, in_torch)
        runs = {
            "ours": partial(ours, f),
            "tntorch": partial(theirs, in_torch),
            "fine": partial(ours, f, grids=[fine] * 3),
        }
        times = median_times(runs, trials, seconds_each=20)
        rows.append(
            {
                "function": name,
                "ranks": format_sizes(z.ranks),
                "evaluations per stored number": f"{our_count / (z.nbytes / 8):.1f}",
                "memory": f"{peak_bytes(runs['ours']) / 1e6:.0f} MB",
                "time": format_seconds(times["ours"]),
                "time on a finer grid": f"{times['fine'] / times['ours']:.1f}×",
                "tntorch: evaluations": f"{their_count / our_count:.0f}×",
                "tntorch: time": f"{times['tntorch'] / times['ours']:.1f}×",
            }
        )
    return pd.DataFrame(rows)
