"""Our views of the synthetic sums."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import pandas as pd

from .._support import Array
from .style import bars, curves, grid, styled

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
        ],
        timings=runs,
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
        timings=runs,
    )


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
