"""The ratio of two quick calls' times."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

from .measure import interleaved, timed
from .summaries import seconds

_SHORTEST_TURN = 0.003  # seconds; a quicker call is repeated
_SECONDS_EACH = 3.0

Call = Callable[[], Any]


def race(case: str, first: Call, second: Call, trials: int) -> tuple[str, float]:
    """Return the case with the median times of both calls, and the first over the second."""
    runs, counts = {}, {}
    for name, call in (("first", first), ("second", second)):
        call()
        counts[name] = max(1, round(_SHORTEST_TURN / timed(call)[1]))
        runs[name] = partial(_repeat, call, counts[name])
    times = interleaved(runs, trials, _SECONDS_EACH)
    slow, fast = (statistics.median(times[name]) / counts[name] for name in runs)
    return f"{case} ({seconds(slow)} / {seconds(fast)})", slow / fast


def _repeat(call: Call, count: int) -> None:
    for _ in range(count):
        call()
