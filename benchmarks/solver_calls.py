"""Time the calls in a kinetic solver's inner loop. `compare.py` also runs them in other releases.

The names are those of a finite-volume code for Boltzmann's equation with Shakhov's collision model.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tuckerlab import Tucker, round_sum

TOL, COLLISION_TOL = 1e-3, 1e-7
TRIALS = 41


def solver_calls(n: int = 44, rank: int = 4) -> dict[str, Callable[[], Any]]:
    """Return the calls by name, for n³ velocities and two states of this `rank`."""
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


def main() -> None:
    """Time each call beside `inner`, and say how much of a rounding is spent in its kernel."""
    from tuckerlab.experiments.measure import compare_times  # Other releases need not have it.

    calls = solver_calls()
    inner = calls.pop("inner")
    print(f"{'':36}{'over inner':>11}{'kernel, µs':>12}")
    for name, call in calls.items():
        label, ratio = compare_times(name, call, inner, TRIALS)
        results = [call() for _ in range(TRIALS)]
        times = [sum(z.info.timings.values()) for z in results if isinstance(z, Tucker)]
        print(f"{label:36}{ratio:11.1f}" + (f"{1e6 * np.median(times):12.0f}" if times else ""))


if __name__ == "__main__":
    main()
