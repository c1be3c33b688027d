"""The landing view: every method on one sum, or on a sweep of sums."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

from ..experiments.summaries import ratio, seconds
from ..plots.style import bars, curves, speed_ups
from ..plots.sums import ranks_by_mode, stages
from ..problems.catalogue import PROBLEMS
from .canvas import Plot
from .controls import OVERSAMPLING, Control, tolerance
from .scheduling import Task
from .view import View

_FASTEST_FIRST = ("adaptive", "auto", "krp", "kron", "direct", "lazy", "eager")
_SWEEPS: dict[str, Any] = {
    "d": (5, 10, 20, 40, 80),
    "order": (2, 3, 4, 5),
    "tol": (1e-2, 1e-4, 1e-6, 1e-8, 1e-10),
    "oversampling": (0, 1, 2, 5, 10, 20),
}
_BUDGET = 10


class SumsView(View):
    """Runtime, ranks, error and memory of each method."""

    controls = (
        Control(
            "d",
            "Number of terms d",
            "The baseline's core grows like d to the power N.",
            40,
            (1, 500),
        ),
        Control("order", "Order N", "The number of modes of each tensor.", 3, (1, 8)),
        tolerance(1e-6, 1e-14, "The relative error asked for (log scale)."),
        OVERSAMPLING,
        Control("n", "Mode size n", "The length of every mode.", 300, (20, 4000)),
        Control(
            "rank",
            "Rank",
            "Of each term; figure 1: of the sum; figure 2: of the noise.",
            3,
            (1, 20),
        ),
        Control("seed", "Seed", "Draws the terms and the test matrices.", 0, (0, 999)),
        Control(
            "problem",
            "Problem",
            "After figure 2 come sums built to defeat a sketch.",
            "decaying",
            PROBLEMS,
        ),
        Control(
            "methods",
            "Methods",
            "Methods: lazy is the baseline; krp and kron are the paper's.",
            ["adaptive", "krp", "kron", "direct", "lazy"],
            _FASTEST_FIRST,
        ),
        Control(
            "sweep",
            "Sweep",
            "Draw curves over one control, point by point.",
            "none",
            ("none", *_SWEEPS),
        ),
    )
    redraw_every = 1.5

    def _points(self) -> list[dict[str, Any]]:
        sweep = self.settings["sweep"]
        return [{sweep: value} for value in _SWEEPS[sweep]] if sweep in _SWEEPS else [{}]

    def _arguments(self) -> dict[str, Any]:
        return {k: v for k, v in self.settings.items() if k not in ("methods", "sweep")}

    def tasks(self) -> list[Task]:
        self.redraw_every = 1.5 if len(self._points()) == 1 else 1
        return [
            Task("sums", self._arguments() | labels, _BUDGET, labels)
            for point in self._points()
            for method in _FASTEST_FIRST
            if method in self.settings["methods"]
            for labels in [point | {"method": method}]
        ]

    def _complete(self, runs: pd.DataFrame) -> pd.DataFrame:
        """Add the speed-up, and error over tolerance; both may be unknown."""
        defaults = {"seconds": float("nan"), "error": float("nan"), **self._arguments()}
        runs = runs.assign(**{key: value for key, value in defaults.items() if key not in runs})
        return speed_ups(runs, list(_SWEEPS)).assign(ratio=runs["error"] / runs["tol"])

    def summary(self, runs: pd.DataFrame) -> pd.DataFrame:
        sweep, rows = self.settings["sweep"], []
        runs = self._complete(runs)
        if sweep in _SWEEPS:  # the latest point; the CSV has all
            runs = runs[runs[sweep] == runs[sweep].iloc[-1]]
        for run in runs.to_dict("records"):
            row = {key: run[key] for key in (sweep, "method") if key in run}
            if run["status"] != "ok":
                rows.append(row | {"time": run["status"]})
                continue
            known = pd.notna(run["error"])
            verdict = f"missed by {ratio(run['ratio'])}" if run["ratio"] > 1 else "met"
            rows.append(
                row
                | {"time": seconds(run["seconds"])}
                | {"speed-up": ratio(run["speed_up"]) if pd.notna(run["speed_up"]) else ""}
                | {"ranks": run["ranks"], "sketch size": run["sketch_sizes"]}
                | {"true error": f"{run['error']:.2e}" if known else "too large to check"}
                | {"tolerance": verdict if known else "", "memory": f"{run['peak_mib']:.1f} MiB"}
            )
        return pd.DataFrame(rows)

    def plots(self, runs: pd.DataFrame) -> list[Plot]:
        runs, sweep = self._complete(runs[runs["status"] == "ok"]), self.settings["sweep"]
        if runs.empty:
            return []
        gain = (
            "Speed-up over lazy" if runs["speed_up"].notna().any() else "Speed-up: lazy has not run"
        )
        if sweep not in _SWEEPS:
            error = ("True error; dashed: tolerance", "relative error")
            return [
                partial(bars, runs, "seconds", "Runtime", "time (s)"),
                partial(bars, runs, "speed_up", gain, "speed-up", logy=False),
                partial(bars, runs, "error", *error, reference=self.settings["tol"]),
                partial(stages, runs),
                partial(ranks_by_mode, runs),
                partial(bars, runs, "peak_mib", "Peak memory", "memory (MiB)"),
            ]
        label = next(control.label for control in self.controls if control.name == sweep)
        runs["sketch"] = [
            max(map(int, text.split()), default=None) for text in runs["sketch_sizes"]
        ]
        along = partial(curves, runs, sweep, logx=sweep in ("d", "tol"))
        return [
            partial(along, "seconds", ("Runtime", label, "time (s)")),
            partial(along, "speed_up", (gain, label, "speed-up")),
            partial(
                along,
                "ratio",
                ("Above the dashes: missed", label, "error / tolerance"),
                reference=1,
            ),
            partial(along, "sketch", ("Sketch size", label, "columns"), logy=False),
            partial(along, "max_rank", ("Largest rank", label, "rank"), logy=False),
            partial(along, "peak_mib", ("Peak memory", label, "memory (MiB)")),
        ]

    def snippet(self) -> str:
        s, sweep = self.settings, self.settings["sweep"]
        value = {name: name if name == sweep else repr(s[name]) for name in s}
        problem = ", ".join(f"{k}={value[k]}" for k in ("d", "order", "n", "rank", "tol", "seed"))
        body = [
            f"terms = example_sum({s['problem']!r}, {problem})",
            f"for method in {s['methods']!r}:",
            "    try:",
            f"        z = round_sum(terms, tol={value['tol']}, method=method, max_bytes=2**31,",
            f"                      oversampling={value['oversampling']}, rng=[{s['seed']}, 1])",
            "        print(method, z.ranks, f'{relative_error(terms, z):.2e}', z.info.timings)",
            "    except TooLargeError as error:",
            "        print(method, error)",
        ]
        if sweep in _SWEEPS:
            body = [f"for {sweep} in {_SWEEPS[sweep]}:", *(f"    {line}" for line in body)]
        imports = [
            "from tuckerlab import TooLargeError, relative_error, round_sum",
            "from tuckerlab.problems.catalogue import example_sum",
        ]
        return "\n".join([*imports, "", *body])
