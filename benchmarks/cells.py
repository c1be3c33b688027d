"""A Vlasov step on a `TuckerArray`: beside a loop over lists, and as the cells grow in number."""

import math
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tuckerlab import Tucker, TuckerArray, TuckerSum, round_sums
from tuckerlab.experiments.measure import format_seconds, median_times
from tuckerlab.kernels import compiled

VELOCITIES, V_MAX, DT, TOL = 64, 8.0, 0.02, 1e-6
STENCIL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}  # of a derivative, by offset
STAGES = 0, 3 / 4, 1 / 3  # of SSP-RK3: how much each keeps of the old state
# The magnetic field along z, and the steps after which the ranks are typical.
CASES = {"Landau damping": (0.0, 50), "two streams in a magnetic field": (0.3, 500)}


def derivative(n: int, h: float) -> sp.csr_array:
    """Return the periodic difference of order 4."""
    wrapped = STENCIL | {k - n * np.sign(k): weight for k, weight in STENCIL.items()}
    return sp.diags_array(list(wrapped.values()), offsets=list(wrapped), shape=(n, n)).tocsr() / h


class Vlasov:
    """The solver of the notebook on plasmas, on an array and on a list.

    Cells beyond the first 64 repeat those, so that the work per cell stays the same.
    """

    def __init__(self, cells: int, magnetic: float) -> None:
        k, dv = 0.2 if magnetic else 0.5, 2 * V_MAX / VELOCITIES
        self.dx, self.magnetic = 2 * math.pi / k / 64, magnetic
        v = (np.arange(VELOCITIES) + 0.5) * dv - V_MAX
        self.vx, self.vy, vz = np.meshgrid(v, v, v, indexing="ij", sparse=True)
        self.Dx, self.Dv = derivative(cells, self.dx), derivative(VELOCITIES, dv).toarray()
        self.poisson = -np.linalg.pinv(derivative(64, self.dx).toarray(), rtol=1e-9)
        one = Tucker.outer([np.full(VELOCITIES, dv)] * 3)
        energy = (self.vx**2 * one + self.vy**2 * one + vz**2 * one).round(1e-14)
        self.invariants = [one, self.vx * one, self.vy * one, vz * one, energy]
        bell = np.exp(-((v - np.array([[0], [2.4], [-2.4]])) ** 2) / 2) / math.sqrt(2 * math.pi)
        density = 1 + 0.01 * np.cos(k * self.dx * np.arange(cells))
        along = bell[1:].mean(axis=0) if magnetic else bell[0]
        self.start = TuckerArray.outer([np.outer(density, along), bell[0], bell[0]])

    def step(self, old: TuckerArray) -> TuckerArray:
        """Take a step on an array."""
        f = old
        for keep in STAGES:
            field = (f.moments(self.invariants[0]).reshape(-1, 64) @ self.poisson.T).ravel()
            along_x = f.ttm(self.Dv, 1)
            change = field[:, None, None, None] * along_x - (self.vx * f).ttm(self.Dx, 0)
            if self.magnetic:
                change += self.magnetic * (self.vy * along_x - self.vx * f.ttm(self.Dv, 2))
            f = (keep * old + (1 - keep) * (f + DT * change)).round(TOL, conserve=self.invariants)
        return f

    def step_by_loop(self, old: list[Tucker]) -> list[Tucker]:
        """Take the same step on a list. One call makes each sum, and one rounds them all."""
        f, count = old, len(old)
        for keep in STAGES:
            fields = (self.poisson @ [self.invariants[0].inner(x) for x in f]).tolist()
            moved, share, sums = [self.vx * x for x in f], (1 - keep) * DT, []
            fluxes = [-share * weight / self.dx for weight in STENCIL.values()]
            for at, (x, field) in enumerate(zip(f, fields)):
                terms = [x, x.ttm(self.Dv, 0), *[moved[(at + k) % count] for k in STENCIL]]
                weights = [1 - keep, share * field, *fluxes]
                if self.magnetic:
                    terms += self.vy * terms[1], moved[at].ttm(self.Dv, 1)
                    weights += share * self.magnetic, -share * self.magnetic
                if keep:
                    terms.append(old[at])
                    weights.append(keep)
                sums.append(TuckerSum(terms, weights))
            f = round_sums(sums, tol=TOL, conserve=self.invariants)
        return f


def _state(case: str) -> tuple[Vlasov, TuckerArray]:
    magnetic, steps = CASES[case]
    solver = Vlasov(64, magnetic)
    f = solver.start
    for _ in range(steps):
        f = solver.step(f)
    return solver, f


def _with_kernels(call: Callable[[], Any], **changes: Any) -> Any:
    kernels = compiled.load()._replace(**changes)
    with mock.patch.object(compiled, "load", lambda is_complex=False: kernels):
        return call()


def _share_outside_kernels(call: Callable[[], Any]) -> float:
    """Return the share of a call's time outside the kernels, which includes that in BLAS."""
    inside = [0.0]

    def clocked(kernel: Any, *arguments: Any) -> Any:
        start = time.perf_counter()
        result = kernel(*arguments)
        inside[0] += time.perf_counter() - start
        return result

    kernels = compiled.load()._asdict()
    clocks = {name: partial(clocked, own) for name, own in kernels.items() if callable(own)}
    start = time.perf_counter()
    _with_kernels(lambda: [call() for _ in range(20)], **clocks, threads=1)
    return 1 - inside[0] / (time.perf_counter() - start)


def speed() -> pd.DataFrame:
    """Time a step of 64 cells on one thread, in turns with the loop."""
    rows = []
    for case in CASES:
        solver, f = _state(case)
        calls = {"array": partial(solver.step, f), "loop": partial(solver.step_by_loop, list(f))}
        difference = (calls["array"]() - TuckerArray(calls["loop"]())).norm() / f.norm()
        if difference > len(STAGES) * TOL:
            raise ArithmeticError(f"the array and the loop differ by {difference:.0e}")
        times = _with_kernels(partial(median_times, calls, 41, seconds_each=3), threads=1)
        rows.append(
            {"case": case, "largest ranks": " ".join(map(str, f.ranks.max(axis=0)))}
            | {name: format_seconds(times[name]) for name in ("loop", "array")}
            | {"gain": f"{times['loop'] / times['array']:.1f}"}
            | {"array's time outside the kernels": f"{_share_outside_kernels(calls['array']):.0%}"}
        )
    return pd.DataFrame(rows)


def scaling() -> pd.DataFrame:
    """Time a step per cell on one thread and on two, in turns, and trace its peak memory."""
    rows = []
    for case, (magnetic, _) in CASES.items():
        state, calls = _state(case)[1], {}
        for cells in 128, 1024, 10240:
            copies = TuckerArray([x * 1 for _ in range(cells // 64) for x in state])
            step = partial(Vlasov(cells, magnetic).step, copies)
            calls[cells] = {n: partial(_with_kernels, step, threads=n) for n in (1, 2)}
        for cells, own in calls.items():
            times = median_times(own, 11, seconds_each=4)
            tracemalloc.start()
            own[2]()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            rows.append(
                {"case": case, "cells": cells, "time per cell": format_seconds(times[1] / cells)}
                | {"memory per cell": f"{peak / cells / 1000:.0f} kB"}
                | {"gain of two cores": f"{times[1] / times[2]:.2f}"}
            )
    return pd.DataFrame(rows)
