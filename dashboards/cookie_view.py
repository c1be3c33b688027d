"""The cookie view: Tucker-GMRES as it runs, then the temperature for any parameters."""

from __future__ import annotations

from collections.abc import Collection
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from tuckerlab.experiments.cookie import cookie_fields
from tuckerlab.experiments.measure import Row
from tuckerlab.plots.solvers import field_pixels
from tuckerlab.problems.cookie import sample_points

from .charts import (
    EARLIER,
    RUNTIME,
    Abscissa,
    Chart,
    Heatmap,
    Picture,
    Quantity,
    draw_curves,
    make_axis,
)
from .controls import OVERSAMPLING, Control, methods_control, settings_link, tolerance_control
from .runs import Run
from .tasks import SETUPS
from .views import TIMES, Columns, LiveView, judge, verdict

_XI = [f"xi{disc}" for disc in range(1, 5)]
_PLACES = ("top left", "top right", "bottom right", "bottom left")
_ITERATION = Abscissa("iteration", "iteration")
_ABOUT = (
    "Heat flows through a plate with discs (cookies) of conductivity 1 + ξ. One GMRES solve of at "
    "most 20 iterations finds the temperature for all ξ at once. Each iteration rounds sums. "
    "The residual is the root mean square over all samples of ξ, so a single sample can be several "
    "times worse. Between the samples the picture interpolates, which adds an error of its own."
)


@lru_cache(maxsize=1)
def _temperature(run: Run, xi: tuple[int, ...]) -> Picture:
    problem, x = run.values["problem"], run.values["solution"]
    samples = sample_points(run.case["samples"])
    nearest = [samples[abs(samples - value).argmin()] for value in xi]
    title = "Temperature" if np.allclose(nearest, xi) else "Interpolated"
    try:
        nodes = cookie_fields(problem, x, [xi], statistics=False)
    except ValueError:  # The samples are too few to interpolate between.
        title = "Nearest samples"
        nodes = cookie_fields(problem, x, [nearest], statistics=False)
    name = nodes.columns[-1]
    return Picture(
        f"{title}, {name}",
        make_axis("x", -1, 1),
        make_axis("y", -1, 1),
        field_pixels(nodes, name),
    )


class CookieView(LiveView):
    """Times, residuals and ranks, and the field from the Tucker solution."""

    controls = (
        Control(
            "samples",
            "Samples per parameter N",
            "How many values of each ξ to solve for. Here N is not the order.",
            32,
            (2, 128),
        ),
        Control(
            "parameters",
            "Parameters P",
            "The number of discs. The tensor has P + 1 modes.",
            2,
            (1, 4),
        ),
        tolerance_control(1e-4, 1e-10, "The relative residual at which the solver stops."),
        OVERSAMPLING,
        Control(
            "setup",
            "Mesh and solver",
            "“quick” has a coarse mesh. “figure 4” has a finer one, and the paper's tolerances.",
            "quick",
            tuple(SETUPS),
        ),
        methods_control(["auto", "krp", "lazy"], ("auto", "krp", "direct", "lazy", "kron")),
        *(
            Control(
                name,
                f"ξ of the {place} disc",
                "Redraws the temperature, with no new solve.",
                10 if name == "xi1" else 1,
                (1, 10),
            )
            for name, place in zip(_XI, _PLACES)
        ),
    )
    task, preset_control, budget = "solve_cookie", "setup", 60
    not_in_case, only_redraw = ("methods", *_XI), _XI
    columns: ClassVar[Columns] = {
        **TIMES,
        "iterations": lambda row: str(row["iteration"]),
        "ranks of the solution": lambda row: row["ranks"],
        "true residual": lambda row: f"{row['residual']:.2e}",
        "tolerance": verdict,
    }

    def unused_controls(self) -> Collection[str]:
        return _XI[self.settings["parameters"] :]

    def about(self) -> str:
        if self.settings["parameters"] < len(_XI):
            return _ABOUT
        drawing = settings_link("the paper's Figure 3", "paper", {"figure": "figure3"})
        return f"{_ABOUT} These four discs are those of {drawing}."

    def derive_columns(self, row: Row) -> Row:
        if "residual" not in row:
            return row
        residual = row["residual"]
        return row | judge(residual, low=residual, high=residual, tol=row["tol"])

    def make_charts(self) -> list[Any]:
        return [
            Chart(),
            Chart(),
            Heatmap("Temperature", "Inferno256", is_square=True),
            Chart(),
            Chart(),
            Chart(),
        ]

    def drawings(self) -> list[Any]:
        steps, tol = self.steps(), self.settings["tol"]
        for step in steps:
            step["others"] = max(step.get(f"rank_{mode}", 0) for mode in range(1, len(_XI) + 1))
        by_iteration = [
            Quantity("estimate", "Estimated residual", "relative residual", level=tol),
            Quantity("rank_0", "Krylov vector: spatial rank", "rank", is_log=False),
            Quantity("others", "Krylov vector: largest other rank", "rank", is_log=False),
        ]
        return [
            self.draw_comparison(RUNTIME),
            self.draw_speed_ups(),
            self._field(),
            *(draw_curves(steps, _ITERATION, quantity) for quantity in by_iteration),
        ]

    def _field(self) -> Picture | None:
        """Return the temperature from the best solution, which is a present one if any is."""
        solved = [run for run in self.runner.latest().values() if run.is_ok]
        present = [run for run in solved if run in self.runner.planned]
        if not solved:
            return None
        best = min(present or solved, key=lambda run: run.values["residual"])
        xi = tuple(self.settings[name] for name in _XI[: best.case["parameters"]])
        picture = _temperature(best, xi)
        return picture if present else picture._replace(title=EARLIER)

    def snippet(self) -> str:
        s, setup = self.settings, SETUPS[self.settings["setup"]]
        options = ", ".join(f"{name}={value!r}" for name, value in setup.options.items())
        return (
            "from tuckerlab.problems.cookie import CookieProblem\n\n"
            f"problem = CookieProblem.assemble({s['parameters']}, mesh_size={setup.mesh_size})\n"
            f"for method in {s['methods']!r}:\n"
            f"    r = problem.solve({s['samples']}, tol={s['tol']!r}, method=method, "
            f"oversampling={s['oversampling']},\n"
            f"                      {options}, rng=0)\n"
            "    print(method, r.x.ranks, f'{r.residual:.2e}', r.message)"
        )
