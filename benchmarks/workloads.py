"""Calls to time, by name. They use only what version 0.2.0 has, so that it can run them too."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from tuckerlab import (
    KroneckerOperator,
    Tucker,
    TuckerSum,
    gmres,
    kronecker_sum_inverse,
    round_sum,
    round_sums,
)
from tuckerlab.experiments.speed import WORKLOADS
from tuckerlab.problems.cookie import CookieProblem
from tuckerlab.problems.synthetic import decaying_sum, unrelated_sum
from tuckerlab.problems.transport import Transport, six_maxwellians

Workloads = Iterator[tuple[str, Callable[[], Any]]]

TOL, COLLISION_TOL = 1e-3, 1e-7


def every_workload() -> dict[str, Callable[[], Any]]:
    return dict([*large_sums(), *small_sums(), *products(), *solvers()])


def large_sums() -> Workloads:
    slow = {"many", "decaying-400", "d-1000", "high-order"}
    for name in (name for name in WORKLOADS if name != "d-10000"):
        terms = cache(partial(WORKLOADS[name][0], rng=0))
        for method in ["auto"] if name in slow else ["auto", "direct", "krp", "kron", "lazy"]:
            yield f"{name}, {method}", lambda t=terms, m=method: round_sum(t(), method=m, rng=0)


def small_sums() -> Workloads:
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


def solver_calls(n: int = 44, rank: int = 4) -> dict[str, Callable[[], Any]]:
    """Return the inner loop of a finite-volume code for Boltzmann's equation, with Shakhov's model.

    It has n³ velocities, and two states of this `rank`.
    """
    rng, speeds = np.random.default_rng(0), np.linspace(-6, 6, n)
    axes = np.meshgrid(speeds, speeds, speeds, indexing="ij", sparse=True)

    def maxwellian(mean: Any) -> Tucker:
        return Tucker.outer(np.exp(-0.5 * np.subtract.outer(mean, speeds) ** 2))

    def state() -> Tucker:
        return round_sum(list(map(maxwellian, rng.normal(0, 0.5, (rank, 3)))), tol=1e-12)

    f, g, rest = state(), state(), maxwellian(np.zeros(3))
    one = Tucker.outer(np.ones((3, n)))
    vx, vy, vz = (axis * one for axis in axes)
    energy = round_sum([v**2 for v in (vx, vy, vz)], tol=1e-12)
    # The velocity across a slanted cell face, and two approximations of its absolute value.
    across = 0.6 * vx + 0.48 * vy + 0.64 * vz
    fine, coarse = (Tucker.from_dense(abs(across.to_dense()), 0, max_rank=r) for r in (4, 1))

    def collision() -> Tucker:
        along_heat_flux = 0.2 * vx + 0.3 * vy + 0.1 * vz
        target = rest * (one + 0.1 * along_heat_flux * (energy - 2.5 * one))
        return (3 * (target - f)).round(COLLISION_TOL)

    return {
        "inner": lambda: vx.inner(f),
        "moment": lambda: (vx * f).sum(),
        "heat flux": lambda: (vx * energy * f).sum(),
        "collision": collision,
        "flux": lambda: (0.5 * ((f + g) * across - (f - g) * fine)).round(TOL),
        "sweep": lambda: (f + 0.15 * (across - coarse) * g).round(TOL),
        "divide": lambda: (f / rest).round(TOL),
        "update": lambda: (f + 0.1 * g).round(TOL),
    }
