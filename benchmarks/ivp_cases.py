"""Initial value problems with known answers, for the tests and the benchmark of `solve_ivp`."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.sparse as sp

from tuckerlab import Tucker


class Problem(NamedTuple):
    """y′ = L y + f(t, y). `f` works on tensors, and on dense arrays with dense `fields`."""

    linear: list[Any]
    f: Callable[..., Any]  # of the time, the state, and the `fields`
    y0: Tucker
    final_time: float
    fields: tuple[Tucker, ...] = ()

    def on_tensors(self, t: float, y: Any) -> Any:
        """Return f, for `solve_ivp`."""
        return self.f(t, y, *self.fields)


def along(y: Any, matrix: Any, mode: int) -> Any:
    """Apply a matrix along a mode of a tensor or of a dense array."""
    if not isinstance(y, np.ndarray):
        return y.ttm(matrix, mode)
    fibres = np.moveaxis(y, mode, 0)
    return np.moveaxis((matrix @ fibres.reshape(len(fibres), -1)).reshape(fibres.shape), 0, mode)


def differences(n: int, h: float, periodic: bool = False) -> tuple[Any, Any]:
    """Return the central differences for the first and the second derivative."""
    right = sp.eye_array(n, k=1) + periodic * sp.eye_array(n, k=1 - n)
    return ((right - right.T) / (2 * h)).tocsr(), (
        (right + right.T - 2 * sp.eye_array(n)) / h**2
    ).tocsr()


def bell(x: Any, centre: float, width: float) -> Any:
    """Return a Gaussian."""
    return np.exp(-(((x - centre) / width) ** 2))


def rotation(n: int) -> Problem:
    """An elongated Gaussian turns about the z axis, and diffuses."""
    x, h = np.linspace(-2 * np.pi, 2 * np.pi, n, retstep=True)
    d1, d2 = differences(n, h)

    def f(t: float, y: Any) -> Any:
        return x[:, None] * along(y, d1, 0) - x[:, None, None] * along(y, d1, 1)

    return Problem([d2 / 3] * 3, f, Tucker.outer([bell(x, 0, k**-0.5) for k in (1, 3, 2)]), 1.0)


def problems(n: int) -> dict[str, Problem]:
    """Return the problems by name, with n points per axis. All start at rank 1."""
    x, h = np.arange(1, n + 1) / (n + 1), 1 / (n + 1)
    (d1, d2), (p1, p2) = differences(n, h), differences(n, 1 / n, periodic=True)
    one, wave = Tucker.outer([np.ones(n)] * 3), Tucker.outer([np.sin(np.pi * x)] * 3)
    bump = Tucker.outer([bell(x, centre, 0.2) for centre in (0.4, 0.5, 0.55)])
    upwind = (sp.eye_array(n, k=-1) - sp.eye_array(n)) / h  # It has a single eigenvector.
    packet = bump * np.exp(5j * x)
    return {
        "rotation with diffusion": rotation(n),
        # The source does not vanish on the boundary, so it drives the stiffest modes too.
        "stiff forcing": Problem(
            [d2] * 3, lambda t, y, b: np.cos(20 * t) * b, 0 * one, 0.5, (one,)
        ),
        "steady state": Problem([d2] * 3, lambda t, y, b: b, 0 * one, 100.0, (one,)),
        "nonlinear steady state": Problem([d2] * 3, lambda t, y: 10 + y * y, 0 * one, 1.0),
        "growth against diffusion": Problem(
            [d2] * 3, lambda t, y, w: 30 * y + w, bump, 0.5, (wave,)
        ),
        "convection in L": Problem([upwind, p1, 0.01 * d2 - d1], lambda t, y: -y * y, bump, 0.3),
        "convection in f": Problem(
            [0.01 * p2] * 3, lambda t, y, v: -v * along(y, p1, 0), bump, 1.0, (one + wave,)
        ),
        "ten turns in f": Problem(
            [None] * 3, lambda t, y: -along(y, p1, 0), bump * (1 + np.sin(2 * np.pi * x)), 10.0
        ),
        "Allen-Cahn": Problem([0.01 * p2] * 3, lambda t, y: 4 * (y - y * y * y), bump, 1.0),
        "Schrödinger": Problem(
            [0.5j * d2] * 3, lambda t, y, v: -200j * v * y, packet, 0.05, (wave,)
        ),
    }


def dense_solution(problem: Problem, times: Any) -> Any:
    """Return the states at some times, by SciPy's DOP853 on the full array at its tightest."""
    start, fields = problem.y0.to_dense(), [own.to_dense() for own in problem.fields]

    def slope(t: float, flat: Any) -> Any:
        y = flat.reshape(start.shape)
        linear = (
            along(y, matrix, mode)
            for mode, matrix in enumerate(problem.linear)
            if matrix is not None
        )
        return reduce(np.add, linear, problem.f(t, y, *fields)).ravel()

    # By t = 2, the linear steady state is reached to 26 digits.
    times = np.minimum(times, 2.0) if problem.final_time > 10 else np.array(times)
    distinct, places = np.unique(times, return_inverse=True)
    options = {"t_eval": distinct, "rtol": 1e-12, "atol": 1e-15}
    found = scipy.integrate.solve_ivp(slope, (0, times[-1]), start.ravel(), "DOP853", **options)
    return found.y.T.reshape(-1, *start.shape)[places]
