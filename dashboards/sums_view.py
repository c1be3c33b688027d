"""The Sums view, which opens first: every method on one sum, or on a sweep of sums."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any, ClassVar

from tuckerlab.experiments.measure import Row
from tuckerlab.experiments.variants import LITERAL
from tuckerlab.plots.display import legend_entry
from tuckerlab.problems.catalogue import PROBLEMS

from .charts import RUNTIME, STAGE_COLOURS, Chart, Quantity, draw_ranks, draw_stages
from .controls import (
    OVERSAMPLING,
    Control,
    methods_control,
    settings_link,
    sweep_control,
    tolerance_control,
)
from .tasks import MAX_BYTES
from .views import TIMES, Columns, LiveView, judge, verdict

_FASTEST_FIRST = ("adaptive", "auto", "krp", "kron", "direct", "lazy", LITERAL, "eager")
_SWEEPS: dict[str, Any] = {
    "d": (5, 10, 20, 40, 80),
    "order": (2, 3, 4, 5, 6, 7, 8),
    "tol": (1e-2, 1e-4, 1e-6, 1e-8, 1e-10),
    "oversampling": (0, 1, 2, 5, 10, 20),
}
_FOLLOW_TOL = "The terms' norms depend on the tolerance, so moving that slider changes the sum."
_ABOUT = {
    "parametric": "Random terms whose singular values decay in three modes. Any further mode has "
    "rank 2, like a parameter, so the sum stays small at every order.",
    "decaying": "Random terms whose singular values decay in every mode. From order 5 on, even the "
    "rounded sum is large.",
    "figure 1": "Terms of rank 1 in a common subspace. The Rank slider sets the rank of their sum.",
    "figure 2": "A small sum is hidden under huge noise, whose rank the Rank slider sets. The "
    "noise cancels in pairs of terms, so an odd d is rounded up. The error is measured against "
    "the known exact sum.",
    "cancellation": f"A huge term and its negative hide d small ones. {_FOLLOW_TOL}",
    "flat tail": "One large term is followed by 2d small ones. Each of those is below the "
    f"tolerance, but their sum is not. {_FOLLOW_TOL}",
    "slow decay": "Singular values fall only like a power of their index.",
    "hidden scale": "Each term's scale is in a factor, but the paper weighs a term by its core.",
    "skewed modes": "One mode has length 10n, and the others n/5.",
    "aligned factors": f"Each term is a single entry, and their sizes differ widely. {_FOLLOW_TOL}",
    "faint component": f"One more term lies just above the tolerance. {_FOLLOW_TOL}",
    "complex": "Complex terms with decaying singular values.",
    "float32": "Terms in single precision, whose roundoff adds to the rank.",
}
_KRON_ON_THIN_MODES = (
    "kron sizes its sketch as if those modes had a higher rank, so it can miss the tolerance or "
    "run out of memory. The problem “figure 1” suits kron better."
)
_STAGE_LEGEND = '<span style="margin-left: 1.5em">Stages:</span>' + "".join(
    legend_entry("■", colour, stage) for stage, colour in STAGE_COLOURS.items()
)
_STAGE_MEANINGS = (
    "<b>Stages</b>: Guess the <i>ranks</i>, <i>sketch</i> the sum, make orthonormal <i>bases</i>, "
    "<i>project</i> the terms on them, and <i>truncate</i> that core to the tolerance."
)
_WITH_A_RANK = ("parametric", "decaying", "figure 1", "figure 2")


def _error(row: Row) -> str:
    if "error" not in row:
        return "checking…" if row["is_running"] else "not checked"
    if row["error_is_estimate"]:
        return f"{row['error_low']:.1e} to {row['error_high']:.1e} (estimate)"
    return f"{row['error']:.2e}"


def _memory(row: Row) -> str:
    mib = row["peak_mib"]
    return f"≈ {mib:.0f} MiB" if row["peak_is_estimate"] else f"{mib:.1f} MiB"


class SumsView(LiveView):
    """Runtime, ranks, error and memory of each method."""

    controls = (
        Control("d", "Number of terms d", "How many Tucker tensors are added.", 40, (1, 500)),
        Control(
            "order",
            "Order N",
            "The number of modes (axes). lazy's core grows like dᴺ, until it has all nᴺ entries.",
            3,
            (1, 8),
        ),
        tolerance_control(1e-6, 1e-14, "The relative error allowed in rounding the sum."),
        OVERSAMPLING,
        Control(
            "n", "Mode size n", "The length of each axis: a tensor has nᴺ entries.", 300, (20, 4000)
        ),
        Control("rank", "Rank", "Each term's rank, unless the problem says otherwise.", 3, (1, 20)),
        Control("seed", "Seed", "Another seed draws other terms and sketches.", 0, (0, 999)),
        Control(
            "problem",
            "Problem",
            "The kind of terms, described next to the table.",
            "parametric",
            PROBLEMS,
        ),
        methods_control(["adaptive", "krp", "kron", "direct", "lazy"], _FASTEST_FIRST),
        sweep_control(_SWEEPS),
    )
    task, preset_control, budget = "time_sum", "problem", 30
    more_legend, more_glossary = _STAGE_LEGEND, _STAGE_MEANINGS
    not_in_case = ("methods", "sweep")
    sweeps = _SWEEPS
    columns: ClassVar[Columns] = {
        **TIMES,
        "ranks": lambda row: row["ranks"],
        "sketch columns": lambda row: row["sketch_columns"],
        "true error": _error,
        "tolerance": verdict,
        "memory": _memory,
    }

    def unused_controls(self) -> Collection[str]:
        return [] if self.settings["problem"] in _WITH_A_RANK else ["rank"]

    def about(self) -> str:
        s = self.settings
        sentences, full_at = [_ABOUT[s["problem"]]], math.ceil(s["n"] / s["rank"])
        if s["problem"] == "parametric" and (s["order"] > 3 or s["sweep"] == "order"):
            link = settings_link("12 terms of rank 3", "sums", {"d": 12, "sweep": "order"})
            sentences += [_KRON_ON_THIN_MODES, f"With {link}, lazy fits in memory up to order 5."]
        elif s["problem"] in ("parametric", "decaying") and s["order"] > 2 and s["d"] >= full_at:
            sentences.append(
                f"<b>lazy's time levels off from d = {full_at}</b>, because "
                f"a side of its core has length d × rank, but never more than n = {s['n']}."
            )
        return " ".join(sentences)

    def derive_columns(self, row: Row) -> Row:
        if "error" in row:
            row = row | judge(row["error"], row["error_low"], row["error_high"], row["tol"])
        if row.get("sketch_columns"):
            row = row | {"widest": max(map(int, row["sketch_columns"].split()))}
        return row

    def make_charts(self) -> list[Any]:
        return [Chart() for _ in range(6)]

    def drawings(self) -> list[Any]:
        rows, shown = self.rows(), self.runner.methods
        error = Quantity(
            "error_over_tol", "Error against the tolerance", "error / tolerance", level=1
        )
        rank = Quantity("max_rank", "Largest rank; dotted: widest sketch", "columns", is_log=False)
        return [
            self.draw_comparison(RUNTIME),
            self.draw_speed_ups(),
            self.draw_comparison(error),
            self.draw_comparison(rank, dotted="widest")
            if self.abscissa
            else draw_ranks(rows, shown),
            self.draw_comparison(Quantity("peak_mib", "Peak memory", "memory (MiB)")),
            draw_stages(rows, shown),
        ]

    def snippet(self) -> str:
        s, sweep = self.settings, self.sweep
        value = {name: name if name == sweep else repr(s[name]) for name in s}
        problem = ", ".join(f"{k}={value[k]}" for k in ("d", "order", "n", "rank", "tol", "seed"))
        options = f"tol={value['tol']}, oversampling={value['oversampling']}"
        in_library = [name for name in s["methods"] if name != LITERAL]
        remark = "  # literal is no method of round_sum" if LITERAL in s["methods"] else ""
        label = self.printed_label
        body = [
            f"terms = example_sum({s['problem']!r}, {problem})",
            f"exact = exact_terms({s['problem']!r}, terms)",
            f"for method in {in_library!r}:{remark}",
            "    try:",
            f"        z = round_sum(terms, method=method, {options},",
            f"                      rng=[{s['seed']}, 1], max_bytes={MAX_BYTES})",
            f"        print({label}, z.ranks, z.info.timings)",
            f"        print({label}, f'error {{relative_error(exact, z):.2e}}')",
            "    except ValueError as refusal:",
            f"        print({label}, refusal)",
        ]
        if sweep:
            body = [f"for {sweep} in {_SWEEPS[sweep]}:", *(f"    {line}" for line in body)]
        imports = [
            "from tuckerlab import relative_error, round_sum",
            "from tuckerlab.problems.catalogue import exact_terms, example_sum",
        ]
        return "\n".join([*imports, "", *body])
