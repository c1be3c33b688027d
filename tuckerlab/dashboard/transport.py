"""The transport view: the solution over time, with its ranks, error and cost."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

from ..experiments.summaries import seconds
from ..plots.style import curves
from ..plots.transport import phase_picture
from ..problems.transport import Transport
from ..summation import METHODS
from .canvas import Plot
from .controls import Control, tolerance
from .scheduling import Task
from .tasks import CONDITIONS, FRAMES, transport_step
from .view import View


class TransportView(View):
    """Nodal DG with SSP-RK3, against an exact solution."""

    controls = (
        Control("degree", "Degree k", "Of the polynomials in each cell.", 1, (0, 3)),
        Control(
            "cells", "Cells Nx", "Cells in x. Each has k + 1 nodes with a tensor each.", 10, (2, 64)
        ),
        Control(
            "velocities",
            "Velocity cells Nξ",
            "Per axis; a dense node would hold its cube.",
            48,
            (8, 1024),
        ),
        tolerance(1e-4, 1e-12, "For each rounded sum."),
        Control("method", "Method", "Sums the 4k + 5 terms at every node.", "auto", METHODS),
        Control(
            "condition",
            "Initial condition",
            "Figure 5 has rank 1; the beams' rank follows the tolerance.",
            "six beams",
            tuple(CONDITIONS),
        ),
        Control(
            "final_time", "Final time", "The density waves wind up as time goes on.", 1, (1, 8)
        ),
        Control("frame", "Frame", "Goes back in time, with no new run.", FRAMES, (1, FRAMES)),
    )
    columns, plot_height, table_height = 2, 290, 50
    redraw_every = 0.4

    def control_changed(self, widget: Any) -> None:
        if widget is self.widgets["frame"]:
            self._changed()
            self.redraw(only=[0])
        else:
            self.start()

    def tasks(self) -> list[Task]:
        arguments = {key: value for key, value in self.settings.items() if key != "frame"}
        return [Task("transport", arguments, 120, {"method": arguments["method"]})]

    def summary(self, runs: pd.DataFrame) -> pd.DataFrame:
        last = self.rows[-1]
        if "status" in last:
            return pd.DataFrame([{"method": last["method"], "time": last["status"]}])
        row = {"method": last["method"], "time t": f"{last['time']:.3g}"}
        row["largest ranks"] = " ".join(str(last[f"rank_{mode}"]) for mode in range(3))
        row["error against the exact solution"] = f"{last['error']:.3e}"
        return pd.DataFrame([row | {"time per step": seconds(runs["step_seconds"].median())}])

    def plots(self, runs: pd.DataFrame) -> list[Plot]:
        pictures = [row["picture"] for row in self.rows if "picture" in row]
        if not pictures:
            return []
        runs = runs.assign(time=runs["time"].round(2), ms=1e3 * runs["step_seconds"])
        runs["rank"] = runs.filter(like="rank_").max(axis=1)
        along = partial(curves, runs, "time")
        return [
            partial(phase_picture, pictures[: self.settings["frame"]][-1]),
            partial(
                along, "error", ("Error against the exact solution", "time t", "relative L2 error")
            ),
            partial(along, "rank", ("Largest rank at any node", "time t", "rank"), logy=False),
            partial(along, "ms", ("Time per step", "time t", "time (ms)"), logy=False),
        ]

    def snippet(self) -> str:
        s, exact = self.settings, CONDITIONS[self.settings["condition"]].__name__
        dt = transport_step(Transport(s["degree"], s["cells"], s["velocities"]))
        return (
            f"from tuckerlab.problems.transport import Transport, {exact}\n\n"
            f"scheme = Transport(degree={s['degree']}, cells={s['cells']}, "
            f"velocities={s['velocities']})\n"
            f"end = scheme.solve(scheme.initial({exact}), {s['final_time']}, dt={dt!r},\n"
            f"                   stepper='ssprk3', tol={s['tol']!r}, "
            f"method={s['method']!r}, rng=0)\n"
            f"exact = scheme.initial(lambda x, xi: {exact}(x, xi, time={s['final_time']}))\n"
            "print(f'{scheme.relative_distance(end, exact):.3e}')"
        )
