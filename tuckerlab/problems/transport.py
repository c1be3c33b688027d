"""Free transport, ``∂f/∂t + ξ_x ∂f/∂x = 0`` on [0, 2π] × [−Ξ, Ξ]³, by nodal DG.

Space is periodic, with Gauss-Legendre nodes and upwind fluxes. The state is a list with one
third-order Tucker tensor in ξ per node, and each stage of a step is one batch of rounded sums.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from .. import Tucker, TuckerSum, round_sums
from .._support.checks import non_negative, random_state, whole_number
from . import Array

State = list[Tucker]

# Strong-stability-preserving Runge-Kutta schemes, as a number a for each stage. A stage gives
# a·(the state before the step) + (1 − a)·(a forward Euler step from the stage before it).
STEPPERS = {"euler": (0.0,), "ssprk3": (0.0, 3 / 4, 1 / 3)}


def _gaussians(xi: Array, centres: Array) -> Array:
    return np.asarray(np.exp(-((xi[:, None] - centres) ** 2) / 2) / math.sqrt(2 * math.pi))


def maxwellian(x: float, xi: Array, time: float = 0.0) -> Tucker:
    """Return the exact solution of Figure 5 at `x`: rank 1, from the density ``1 + sin(x) / 2``."""
    bell = _gaussians(xi, np.zeros(1))
    return Tucker([[[1]]], [(1 + np.sin(x - time * xi[:, None]) / 2) * bell, bell, bell])


def beams(x: float, xi: Array, time: float = 0.0) -> Tucker:
    """Return an exact solution whose rank depends on the tolerance: six ever fainter beams."""
    index = np.arange(6)
    core = np.zeros((6, 6, 6))
    np.fill_diagonal(core, 0.5 * 0.3 ** (index * (index + 1) / 2 - (index > 0)))
    factors = [
        _gaussians(xi, 1.5 * np.cos(turn * index + axis)) for axis, turn in enumerate((3, 1, 2))
    ]
    waves = 1 + np.sin((1 + index % 2) * (x - time * xi[:, None]) + index) / 2
    return Tucker(core, [waves * factors[0], *factors[1:]])


def six_maxwellians(x: float, xi: Array) -> Tucker:
    """Return the initial condition of Figure 6 at `x`, stored with a rank for each Gaussian."""
    amplitudes = np.array([1 / 2, 1 / 4, 3 / 20, 1 / 5, 9 / 10, 1 / 100])
    frequencies = np.array([1, 1 / 100, 2, 1 / 5, 7 / 10, 10])
    centres = np.kron(np.diag([1 / 20, 3 / 40, 1 / 40]), [-1, 1])
    core = np.zeros((6, 6, 6))
    np.fill_diagonal(core, 1 + amplitudes * np.sin(frequencies * x))
    return Tucker(core, [_gaussians(xi, row) for row in centres])


@dataclass(frozen=True)
class Transport:
    """The discretisation, and the solver on it.

    Parameters
    ----------
    degree : int
        The polynomial degree k, from 0 to 3.
    cells : int
        The number N_x of cells in x.
    velocities : int
        The number N_ξ of cell-centred points along each axis of ξ.
    xi_max : float
        The half-width Ξ of the velocity box.

    Examples
    --------
    >>> scheme = Transport(degree=1, cells=8)
    >>> start = scheme.initial(maxwellian)
    >>> end = scheme.solve(start, final_time=0.1, dt=0.005)
    >>> end[0].ranks, round(scheme.mass(end) / scheme.mass(start), 9)
    ((1, 1, 1), 1.0)
    """

    degree: int = 1
    cells: int = 32
    velocities: int = 32
    xi_max: float = 6.0

    def __post_init__(self) -> None:
        if whole_number(self.degree, "degree", 0) > 3:
            raise ValueError(f"degree must be from 0 to 3, not {self.degree}")
        whole_number(self.cells, "cells", 1)
        whole_number(self.velocities, "velocities", 2)
        if non_negative(self.xi_max, "xi_max") == 0:
            raise ValueError("xi_max must be positive")

    @property
    def dx(self) -> float:
        """The width of a cell."""
        return 2 * math.pi / self.cells

    @property
    def dxi(self) -> float:
        """The spacing of the velocities."""
        return 2 * self.xi_max / self.velocities

    @cached_property
    def xi(self) -> Array:
        """The velocities along one axis."""
        return (np.arange(self.velocities) + 0.5) * self.dxi - self.xi_max

    @cached_property
    def _gauss(self) -> tuple[Array, Array]:
        """The Gauss-Legendre points and weights on [0, 1]."""
        points, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        return (points + 1) / 2, weights / 2

    @property
    def x(self) -> Array:
        """The position of each node, cell by cell."""
        return np.asarray((np.arange(self.cells)[:, None] + self._gauss[0]).ravel() * self.dx)

    @property
    def weights(self) -> Array:
        """The quadrature weight of each node."""
        return np.tile(self._gauss[1], self.cells) * self.dx

    @cached_property
    def stencil(self) -> Array:
        """The matrices A to D of ``df_i/dt = ξ⁺ (A f_{i−1} + B f_i) + ξ⁻ (C f_i + D f_{i+1})``.

        Here f_i holds the values at the nodes of cell i, ξ⁺ = max(ξ_x, 0) and ξ⁻ = min(ξ_x, 0).
        """
        points, weights = self._gauss
        basis = [Polynomial.fit(points, row, self.degree, [0, 1]) for row in np.eye(len(points))]
        left, right = (np.array([p(end) for p in basis]) for end in (0, 1))
        volume = np.array([p.deriv()(points) for p in basis]) * weights
        parts = [
            np.outer(left, right),
            volume - np.outer(right, right),
            volume + np.outer(left, left),
            -np.outer(right, left),
        ]
        return np.asarray(np.array(parts) / (self.dx * weights[:, None]))

    def initial(self, condition: Callable[[float, Array], Any]) -> State:
        """Sample ``condition(x, xi)``, which returns the Tucker tensor in ξ at position x."""
        return self._check_state([condition(float(x), self.xi.copy()) for x in self.x])

    def _check_state(self, state: Sequence[Any]) -> State:
        """Check the state's sizes, and return it with each sum or product evaluated."""
        shape, nodes = (self.velocities,) * 3, self.cells * (self.degree + 1)
        if len(state) != nodes:
            raise ValueError(f"the state has {len(state)} tensors, but there are {nodes} nodes")
        sums = [TuckerSum([f]) for f in state]
        for node, f in enumerate(sums):
            if f.shape != shape:
                raise ValueError(f"node {node} has a tensor of shape {f.shape}; expected {shape}")
        lone = [f.weights.tolist() == [1] and isinstance(f.terms[0], Tucker) for f in sums]
        return [f.terms[0] if is_lone else f.round(0) for f, is_lone in zip(sums, lone)]

    def stage_sums(self, state: State, dt: float, old: State, keep: float = 0.0) -> list[TuckerSum]:
        """Return per node ``keep·old + (1 − keep)·(state + dt·d(state)/dt)``, unevaluated."""
        # The upwind speeds are not scalars: they scale the rows of the ξ_x factor.
        speeds = self.xi[:, None, None].astype(np.finfo(state[0].dtype).dtype)
        forward, backward = np.maximum(speeds, 0), np.minimum(speeds, 0)
        plus = [f * forward for f in state]
        minus = [f * backward for f in state]
        size = self.degree + 1
        weights = (1 - keep) * np.hstack([*dt * self.stencil, np.ones((size, 1))])
        weights = np.hstack([weights, np.full((size, int(keep > 0)), keep)])
        sums = []
        for cell in range(self.cells):
            left, own, right = (
                slice(i % self.cells * size, (i % self.cells + 1) * size)
                for i in (cell - 1, cell, cell + 1)
            )
            shared = plus[left] + plus[own] + minus[own] + minus[right]
            for node, row in zip(range(own.start, own.stop), weights):
                sums.append(TuckerSum([*shared, state[node], old[node]][: len(row)], row))
        return sums

    def steps(
        self,
        state: Sequence[Any],
        final_time: float,
        dt: float,
        *,
        stepper: str = "euler",
        rng: Any = None,
        **options: Any,
    ) -> Iterator[tuple[float, State]]:
        """Yield the time and the state after each step.

        `dt` is shrunk to divide `final_time`. `stepper` is ``"euler"`` or ``"ssprk3"``, and
        `options` (``tol``, ``method``, ...) go to `round_sums`. An unstable `dt` is refused.
        """
        if stepper not in STEPPERS:
            raise ValueError(f"unknown stepper {stepper!r}; choose from {', '.join(STEPPERS)}")
        if non_negative(dt, "dt") == 0:
            raise ValueError("dt must be positive")
        count = math.ceil(non_negative(final_time, "final_time") / dt * (1 - 1e-12))
        dt = final_time / max(count, 1)
        self._require_stable(dt, final_time, stepper)
        generator = np.random.default_rng(random_state(rng))

        def advance(state: State) -> Iterator[tuple[float, State]]:
            for step in range(1, count + 1):
                old = state
                for keep in STEPPERS[stepper]:
                    state = round_sums(
                        self.stage_sums(state, dt, old, keep), rng=generator, **options
                    )
                yield step * dt, state

        return advance(self._check_state(state))

    def solve(self, state: Sequence[Any], final_time: float, dt: float, **options: Any) -> State:
        """Return the state at `final_time`; the arguments are those of `steps`."""
        last = deque(self.steps(state, final_time, dt, **options), maxlen=1)
        return last[0][1] if last else self._check_state(state)

    def _require_stable(self, dt: float, final_time: float, stepper: str) -> None:
        """Check the growth of every Fourier mode at the fastest speed (von Neumann).

        Above degree 0, forward Euler lets some mode grow at any step size, so there a slow
        growth is accepted: by 1% in a step and a factor of 2 over the whole run.
        """
        phases = np.exp(2j * np.pi * np.linspace(0, 0.5, 65))[:, None, None]
        rates = np.linalg.eigvals(self.stencil[0] * phases + self.stencil[1]) * self.xi[-1]

        def stable(step: float) -> bool:
            factor: Any = 1
            for keep in STEPPERS[stepper]:
                factor = keep + (1 - keep) * factor * (1 + step * rates)
            growth = math.log(np.abs(factor).max())
            weak = stepper == "euler" and self.degree > 0
            return growth <= 1e-10 or (weak and growth <= min(0.01, 0.7 * step / final_time))

        safe = dt
        while not stable(safe):
            safe *= 0.9
        if safe < dt:
            raise ValueError(
                f"dt = {dt:.3g} is unstable for {stepper} at degree {self.degree}, {self.cells} "
                f"cells and speeds up to {self.xi[-1]:.3g}; use dt <= {0.99 * safe:.3g}"
            )

    def marginal(self, state: State) -> Array:
        """Return f(x, ξ_x), integrated over ξ_y and ξ_z: one row per node."""
        ones = np.full((1, self.velocities), self.dxi)
        return np.array([f.ttm(ones, 1).ttm(ones, 2)[:, 0, 0] for f in state])

    def mass(self, state: State) -> float:
        """Return the integral of f over x and ξ."""
        return float((self.weights @ self.marginal(state)).sum().real * self.dxi)

    def l1_distance(self, state: State, other: State) -> float:
        """Return the integral of ``|state − other|`` over x and ξ.

        A diagnostic: unlike the solver, it expands each tensor, a slab at a time.
        """
        total, step = 0.0, max(1, 2**18 // self.velocities**2)
        for weight, f, g in zip(self.weights, state, other, strict=True):
            for at in range(0, self.velocities, step):
                total += weight * np.abs((f - g)[at : at + step]).sum()
        return float(total * self.dxi**3)

    def relative_distance(self, state: State, other: State) -> float:
        """Return ``‖state − other‖ / ‖other‖`` in L2, in Tucker form."""
        sums = [f - g for f, g in zip(state, other, strict=True)] + [TuckerSum(g) for g in other]
        squares = [np.linalg.norm(f.core) ** 2 for f in round_sums(sums, tol=0, method="direct")]
        distance, norm = np.reshape(squares, (2, -1)) @ self.weights
        return math.sqrt(distance / norm)
