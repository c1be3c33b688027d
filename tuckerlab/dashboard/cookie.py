"""The cookie view: Tucker-GMRES as it runs, then the temperature for any parameters."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

from ..experiments.cookie import cookie_fields
from ..experiments.summaries import seconds
from ..plots.cookie import estimates, field, krylov_ranks
from .canvas import Plot
from .controls import OVERSAMPLING, Control, tolerance
from .scheduling import Task
from .tasks import MESH_SIZE
from .view import View

_METHODS = ("auto", "krp", "direct", "lazy", "kron")
_XI = [f"xi{disc}" for disc in range(1, 5)]
_PLACES = ("top left", "top right", "bottom right", "bottom left")


class CookieView(View):
    """Residuals and ranks by iteration, and the field from the Tucker solution."""

    controls = (
        Control(
            "samples",
            "Samples per parameter N",
            "The paper's N here: values of each ξ, not the order.",
            32,
            (2, 128),
        ),
        Control(
            "parameters",
            "Parameters P",
            "The number of discs. The tensor's order is P + 1.",
            2,
            (1, 4),
        ),
        tolerance(1e-4, 1e-10, "The true relative residual to reach."),
        OVERSAMPLING,
        Control(
            "methods",
            "Methods",
            "Methods that sum the Krylov vectors, for 20 iterations at most.",
            ["auto", "krp", "lazy"],
            _METHODS,
        ),
        *(
            Control(
                name,
                f"ξ of the {place} disc",
                "Redraws the field, with no new solve.",
                1 + 9 * (name == "xi1"),
                (1, 10),
            )
            for name, place in zip(_XI, _PLACES)
        ),
    )
    columns, plot_height, table_height = 2, 265, 110

    def control_changed(self, widget: Any) -> None:
        if any(widget is self.widgets[name] for name in _XI):
            self._changed()
            self.redraw(only=[1])
        else:
            self.start()

    def _arguments(self) -> dict[str, Any]:
        return {key: self.settings[key] for key in ("samples", "parameters", "tol", "oversampling")}

    def tasks(self) -> list[Task]:
        for disc, name in enumerate(_XI):
            self.widgets[name].disabled = disc >= self.settings["parameters"]
        return [
            Task("cookie", self._arguments() | {"method": method}, 60, {"method": method})
            for method in _METHODS
            if method in self.settings["methods"]
        ]

    def summary(self, runs: pd.DataFrame) -> pd.DataFrame:
        rows = []
        for run in {row["method"]: row for row in self.rows}.values():
            row = {"method": run["method"]}
            if "status" not in run:
                row |= {"time": "running", "iterations": str(run["iteration"])}
            elif run["status"] != "ok":
                row["time"] = run["status"]
            else:
                row |= {"time": seconds(run["seconds"]), "iterations": str(run["iterations"])}
                row |= {
                    "ranks of the solution": run["ranks"],
                    "true residual": f"{run['residual']:.2e}",
                }
                row["tolerance"] = "met" if run["residual"] <= self.settings["tol"] else "missed"
            rows.append(row)
        return pd.DataFrame(rows)

    def plots(self, runs: pd.DataFrame) -> list[Plot]:
        if "iteration" not in runs:
            return []
        ranks = [partial(krylov_ranks, runs, spatial=spatial) for spatial in (True, False)]
        return [partial(estimates, runs, self.settings["tol"]), self._field, *ranks]

    def _field(self) -> Any:
        solved = [row for row in self.rows if "solution" in row]
        if not solved:
            return None
        best = min(solved, key=lambda row: row["residual"])
        xi = [self.settings[name] for name in _XI[: best["problem"].parameters]]
        nodes = cookie_fields(best["problem"], best["solution"], [xi], statistics=False)
        return field(nodes, nodes.columns[-1])

    def snippet(self) -> str:
        s = self.settings
        return (
            "from tuckerlab.problems.cookie import CookieProblem\n\n"
            f"problem = CookieProblem.assemble({s['parameters']}, mesh_size={MESH_SIZE})\n"
            f"for method in {s['methods']!r}:\n"
            f"    r = problem.solve({s['samples']}, tol={s['tol']!r}, method=method, "
            f"oversampling={s['oversampling']}, maxiter=20, rng=0)\n"
            "    print(method, r.x.ranks, f'{r.residual:.2e}', r.message)"
        )
