"""Our views of the synthetic sums, and of any one sum."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd

from ..experiments.measure import STAGES
from ..kernels.multilinear import Array
from .style import bars, boxes, by_position, curves, grid, limits, markers, styled

TERMS = "number of terms d"


def low_rank(runs: pd.DataFrame) -> Any:
    """Plot every method of `low_rank_timings`: time, memory, error and rank against d."""
    return grid(
        [
            curves(runs, "d", "seconds", ("Runtime", TERMS, "time (s)")),
            curves(runs, "d", "peak_mib", ("Peak memory beyond the terms", TERMS, "memory (MiB)")),
            curves(runs, "d", "error", ("Error against the exact sum", TERMS, "relative error")),
            curves(
                runs, "d", "max_rank", ("Rank of the result", TERMS, "largest rank"), logy=False
            ),
        ]
    )


def eager_ranks(steps: pd.DataFrame) -> Any:
    """Plot `eager_ranks`, with the norm that sets each step's threshold."""
    ranks = ("Rank under eager rounding", "summation step", "largest rank")
    norm = ("Norm of the partial sum", "summation step", "Frobenius norm")
    return grid(
        [curves(steps, "step", "max_rank", ranks, logy=False), curves(steps, "step", "norm", norm)]
    )


def cancellation(runs: pd.DataFrame) -> Any:
    """Plot every method of `cancellation_timings`: time, memory and error."""
    return grid(
        [
            bars(runs, "seconds", "Runtime", "time (s)"),
            bars(runs, "peak_mib", "Peak memory beyond the terms", "memory (MiB)"),
            bars(runs, "error", "Error against the exact sum", "relative error"),
        ],
        columns=1,
    )


def stages(runs: pd.DataFrame) -> Any:
    """Plot the share of each method's time that each stage takes, from `measure_sum` rows."""
    seconds = runs[[f"{stage}_seconds" for stage in STAGES]].to_numpy()
    tops = 100 * np.cumsum(seconds, axis=1) / seconds.sum(axis=1, keepdims=True)
    shades = ("#1B2A41", "#3E6690", "#7FA6C9", "#C9B28A", "#8A6A3B")
    layers = [
        boxes(np.arange(len(runs)), 0.66, low, top, shade, "share", label=stage)
        for stage, shade, low, top in zip(STAGES, shades, [0, *tops.T], tops.T)
    ]
    return by_position(layers, list(runs["method"]), "Stages", "share of time (%)", ylim=(0, 100))


def ranks_by_mode(runs: pd.DataFrame) -> Any:
    """Plot each method's ranks, modes from left to right, and its largest sketch as a dash."""
    layers, dashes, shown = [], [], [1]
    for at, row in enumerate(runs.to_dict("records")):
        ranks, sizes = (list(map(int, row[key].split())) for key in ("ranks", "sketch_sizes"))
        places = at + 0.7 * (np.arange(len(ranks)) + 0.5) / len(ranks) - 0.35
        points = (places, ranks, np.arange(len(ranks)))
        layers.append(markers(points, "position", ["rank", "mode"], row["method"], size=0.8))
        if sizes:
            dashes.append((at - 0.35, max(sizes), at + 0.35, max(sizes)))
        shown += ranks + sizes
    segments = hv.Segments(dashes, ["position", "rank", "x_end", "y_end"])
    layers.append(styled(segments, {"color": "#555555"}, {}, {"line_width": 2}))
    title, options = "Ranks by mode; dash: sketch size", {"ylim": limits(shown, False)}
    return by_position(layers, list(runs["method"]), title, "columns", show_legend=False, **options)


def images(pictures: dict[str, Array]) -> Any:
    """Show matrices side by side, by title, each with its own colour bar."""
    return grid(
        [
            styled(
                hv.Image(picture, vdims=f"value_{index}"),
                {"title": title, "cmap": "viridis", "colorbar": True, "xaxis": None, "yaxis": None},
                {"clabel": ""},
                {},
            )
            for index, (title, picture) in enumerate(pictures.items())
        ],
        len(pictures),
    )
