"""The transport view: the methods side by side in a time-stepping solver."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any, ClassVar

from tuckerlab.experiments.summaries import seconds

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
from .controls import Control, methods_control, tolerance_control
from .runs import Case
from .tasks import CONDITIONS, FRAMES, REFERENCE_TOL, Stepping, choose_stepping
from .views import TIMES, Columns, LiveView

_FASTEST_FIRST = ("auto", "direct", "krp", "kron", "adaptive", "lazy", "eager")
_TIME = Abscissa("time", "time t")
_SOLVER = (
    "Particles stream freely. Each point in x holds a Tucker tensor over the three velocities, "
    "and each stage of a time step rounds a sum there."
)
_ABOUT = {
    "six beams": "The particles start as six ever fainter beams, so the tolerance sets the rank.",
    "figure 5": "The initial state has rank 1, as in the paper's test of convergence.",
    "figure 6": "The particles start as six Maxwellians, and stream until t = 0.005.",
}
_AGAINST_EXACT = "The error is measured against the exact solution, and comes mostly from the grid."
_AGAINST_SCHEME = (
    f"The error is measured against the same scheme at a tolerance of {REFERENCE_TOL:g}."
)


def _stepping_of(case: Case) -> Stepping:
    return choose_stepping(**{name: value for name, value in case.items() if name != "tol"})


class TransportView(LiveView):
    """Nodal DG: time, speed-up, error and rank of each method, and the solution."""

    controls = (
        Control(
            "degree", "Degree k", "The polynomial degree in x. A sum has 4k + 5 terms.", 1, (0, 3)
        ),
        Control(
            "cells",
            "Cells Nx",
            "The number of intervals in x. Each holds k + 1 tensors.",
            10,
            (2, 64),
        ),
        Control(
            "velocities",
            "Velocity cells Nξ",
            "The length of each of a tensor's three axes.",
            48,
            (8, 1024),
        ),
        tolerance_control(1e-4, 1e-12, "The relative error allowed in rounding each sum."),
        Control(
            "condition",
            "Initial condition",
            "How the particles start, described next to the table.",
            "six beams",
            tuple(CONDITIONS),
        ),
        methods_control(["auto", "krp", "lazy"], _FASTEST_FIRST),
        Control(
            "final_time",
            "Final time",
            "How long the particles stream, except in “figure 6”.",
            1,
            (1, 8),
        ),
        Control(
            "frame", "Frame", "Picks the time of the picture, with no new run.", FRAMES, (1, FRAMES)
        ),
    )
    task, preset_control, budget = "solve_transport", "condition", 120
    not_in_case, only_redraw = ("methods", "frame"), ("frame",)
    columns: ClassVar[Columns] = {
        **TIMES,
        "time per step": lambda row: seconds(row["seconds"] / row["steps"]),
        "reached t": lambda row: f"{row['time']:.3g}",
        "largest ranks": lambda row: row["ranks"],
        "error": lambda row: f"{row['error']:.3e}",
    }

    def unused_controls(self) -> Collection[str]:
        return ["final_time"] if self.settings["condition"] == "figure 6" else []

    def about(self) -> str:
        condition = self.settings["condition"]
        error = _AGAINST_SCHEME if condition == "figure 6" else _AGAINST_EXACT
        return " ".join([_SOLVER, _ABOUT[condition], error])

    def make_charts(self) -> list[Any]:
        return [Chart(), Chart(), Heatmap("Density", "Magma256"), Chart(), Chart(), Chart()]

    def drawings(self) -> list[Any]:
        steps = self.steps()
        in_time = [
            Quantity("error", "Error", "relative L² error"),
            Quantity("max_rank", "Largest rank at any point", "rank", is_log=False),
            Quantity("step_seconds", "Time per step", "time (s)"),
        ]
        return [
            self.draw_comparison(RUNTIME),
            self.draw_speed_ups(),
            self._phase_space(),
            *(draw_curves(steps, _TIME, quantity) for quantity in in_time),
        ]

    def _phase_space(self) -> Picture | None:
        """Return a frame of the first method that has any, at the present settings if possible."""
        runs = [*self.runner.planned, *self.runner.latest().values()]
        run = next((run for run in runs if run.steps), None)
        if run is None:
            return None
        frame, top = run.steps[: self.settings["frame"]][-1], _stepping_of(run.case).scheme.xi_max
        title = f"Density f(x, ξx) at t = {frame['time']:.3g}"
        x, y = make_axis("position x", 0, 2 * math.pi), make_axis("velocity ξx", -top, top)
        return Picture(title if run in self.runner.planned else EARLIER, x, y, frame["pixels"])

    def snippet(self) -> str:
        s, stepping = self.settings, _stepping_of(self.case)
        start = CONDITIONS[s["condition"]].__name__
        arguments = (
            f"start, {stepping.final_time}, dt={stepping.dt!r}, stepper={stepping.stepper!r}"
        )
        if s["condition"] == "figure 6":
            expected = f"scheme.solve({arguments}, tol={REFERENCE_TOL}, method='direct')"
        else:
            expected = f"scheme.initial(lambda x, xi: {start}(x, xi, time={stepping.final_time}))"
        return (
            f"from tuckerlab.problems.transport import Transport, {start}\n\n"
            f"scheme = {stepping.scheme!r}\n"
            f"start = scheme.initial({start})\n"
            f"expected = {expected}\n"
            f"for method in {s['methods']!r}:\n"
            f"    end = scheme.solve({arguments},\n"
            f"                       tol={s['tol']!r}, method=method, rng=0)\n"
            "    print(method, f'{scheme.relative_distance(end, expected):.3e}')"
        )
