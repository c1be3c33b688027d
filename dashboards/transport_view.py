"""The transport view: the methods side by side in a time-stepping solver."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any, ClassVar

from tuckerlab.experiments.measure import Row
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
from .controls import Control, methods_control, sweep_control, tolerance_control
from .runs import Case
from .tasks import CONDITIONS, FRAMES, REFERENCE_TOL, Stepping, choose_stepping
from .views import TIMES, Columns, LiveView

_FASTEST_FIRST = ("auto", "direct", "krp", "kron", "adaptive", "lazy", "eager")
_SWEEPS: dict[str, Any] = {"cells": (4, 8, 16, 32), "degree": (0, 1, 2, 3)}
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
_AGAINST_EXACT = (
    "The error is measured against the exact solution. More cells or a higher degree reduce it, "
    "until the rounding errors take over: each stage adds one of up to the tolerance, {tol:g}."
)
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
        tolerance_control(1e-8, 1e-12, "The relative error allowed in rounding each sum."),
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
        sweep_control(_SWEEPS),
    )
    task, preset_control, budget = "solve_transport", "condition", 120
    not_in_case, only_redraw = ("methods", "frame", "sweep"), ("frame",)
    sweeps = _SWEEPS
    columns: ClassVar[Columns] = {
        **TIMES,
        "time per step": lambda row: seconds(row["seconds"] / row["steps"]),
        "reached t": lambda row: f"{row['time']:.3g}",
        "ranks at t": lambda row: row["ranks"],
        "error": lambda row: f"{row['error']:.3e}",
    }

    def unused_controls(self) -> Collection[str]:
        return ["final_time"] if self.settings["condition"] == "figure 6" else []

    def about(self) -> str:
        condition = self.settings["condition"]
        error = _AGAINST_SCHEME if condition == "figure 6" else _AGAINST_EXACT
        return " ".join([_SOLVER, _ABOUT[condition], error.format(tol=self.settings["tol"])])

    @property
    def abscissa(self) -> Abscissa | None:
        x = super().abscissa
        # With both axes logarithmic, the error's slope is the order of convergence.
        return x._replace(is_log=True) if x is not None and x.column == "cells" else x

    def derive_columns(self, row: Row) -> Row:
        return row | {"final_error": row["error"]} if row.get("status") == "ok" else row

    def make_charts(self) -> list[Any]:
        return [Chart(), Chart(), Heatmap("Density", "Magma256"), Chart(), Chart(), Chart()]

    def drawings(self) -> list[Any]:
        steps = self.steps()
        final_error = Quantity("final_error", "Error at the final time", "final L² error")
        in_time = [
            Quantity("error", f"Error over time{self._place()}", "relative L² error"),
            Quantity("max_rank", f"Largest rank{self._place()}", "rank at any point", is_log=False),
        ]
        return [
            self.draw_comparison(RUNTIME),
            self.draw_speed_ups(),
            self._phase_space(),
            self.draw_comparison(final_error),
            *(draw_curves(steps, _TIME, quantity) for quantity in in_time),
        ]

    def _place(self) -> str:
        """Name the value of a sweep that the plots of single runs show."""
        return f", {self.sweep} = {self.runner.newest_case[self.sweep]}" if self.sweep else ""

    def _phase_space(self) -> Picture | None:
        """Return a frame of the first method that has any, at the present settings if possible."""
        runs = [run for run in self.runner.latest().values() if run.steps]
        run = min(runs, key=self.runner.is_earlier, default=None)
        if run is None:
            return None
        frame, top = run.steps[: self.settings["frame"]][-1], _stepping_of(run.case).scheme.xi_max
        title = f"Density f(x, ξx) at t = {frame['time']:.3g}"
        x, y = make_axis("position x", 0, 2 * math.pi), make_axis("velocity ξx", -top, top)
        return Picture(
            EARLIER if self.runner.is_earlier(run) else title + self._place(), x, y, frame["pixels"]
        )

    def snippet(self) -> str:
        s, sweep, stepping = self.settings, self.sweep, _stepping_of(self.case)
        start = CONDITIONS[s["condition"]].__name__
        sizes = [f"{k}={k if k == sweep else s[k]}" for k in ("degree", "cells", "velocities")]
        dt = "dt" if sweep else repr(stepping.dt)
        arguments = f"start, {stepping.final_time}, dt={dt}, stepper={stepping.stepper!r}"
        if s["condition"] == "figure 6":
            expected = f"scheme.solve({arguments}, tol={REFERENCE_TOL}, method='direct')"
        else:
            expected = f"scheme.initial(lambda x, xi: {start}(x, xi, time={stepping.final_time}))"
        body = [
            f"scheme = Transport({', '.join(sizes)}, xi_max={stepping.scheme.xi_max})",
            f"start = scheme.initial({start})",
            f"expected = {expected}",
            f"for method in {s['methods']!r}:",
            f"    end = scheme.solve({arguments},",
            f"                       tol={s['tol']!r}, method=method, rng=0)",
            f"    print({self.printed_label}, f'{{scheme.relative_distance(end, expected):.3e}}')",
        ]
        if sweep:
            pairs = [(case[sweep], _stepping_of(case).dt) for case in self.runner.cases]
            body = [f"for {sweep}, dt in {pairs}:", *(f"    {line}" for line in body)]
        return "\n".join(
            [f"from tuckerlab.problems.transport import Transport, {start}", "", *body]
        )
