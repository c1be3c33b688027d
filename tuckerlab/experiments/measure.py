"""How every experiment takes times and memory, and writes them into the rows of a table."""

from __future__ import annotations

import statistics
import tracemalloc
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from time import perf_counter
from typing import Any, TypeVar

from .._support.memory import TooLargeError, format_bytes
from .._support.messages import RoundoffWarning, collect_warnings
from ..evaluation.rounding import relative_error
from ..kernels import compiled
from ..summation.sketching import kronecker_widths
from ..tensors.tucker import Tucker
from .environment import mark_busy
from .variants import round_by

T = TypeVar("T")
Row = dict[str, Any]
Call = Callable[[], Any]

STAGES = ("ranks", "sketch", "bases", "project", "truncate")

_FEWEST_TRIALS = 2
_QUICK_SECONDS = 0.1  # a quicker call is slowed by cold caches, so it runs twice in each turn
_SHORTEST_TURN = 0.003  # seconds; `compare_times` repeats a call until it takes about this long
_SECONDS_PER_COMPARED_CALL = 3.0


def timed(run: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float]:
    """Return the result of a call, and its wall-clock seconds, which include no compiling."""
    compiled.load()
    start = perf_counter()
    result = run(*args, **kwargs)
    return result, perf_counter() - start


def peak_bytes(run: Callable[..., Any], *args: Any, **kwargs: Any) -> int:
    """Return the most memory that a call held in arrays and objects, beyond its inputs.

    Tracing slows the call, so do not time it. It can serve as the warm-up of a timed one.
    """
    compiled.load()
    tracemalloc.start()
    try:
        run(*args, **kwargs)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def time_in_turns(
    runs: Mapping[str, Call], trials: int, seconds_each: float
) -> dict[str, list[float]]:
    """Time warmed-up calls in turns, so that a drift in the machine's speed hits all alike.

    A call drops out after two trials once it has used `seconds_each`.
    """
    times: dict[str, list[float]] = {name: [] for name in runs}
    for trial in range(trials):
        for name, run in runs.items():
            if trial < _FEWEST_TRIALS or sum(times[name]) < seconds_each:
                if times[name] and times[name][-1] < _QUICK_SECONDS:
                    run()  # refill the processor's caches, which the other calls have taken over
                times[name].append(timed(run)[1])
    return times


def median_times(runs: Mapping[str, Call], trials: int, seconds_each: float) -> dict[str, float]:
    """Return the median of each call's times from `time_in_turns`."""
    times = time_in_turns(runs, trials, seconds_each)
    return {name: statistics.median(own) for name, own in times.items()}


def compare_times(case: str, first: Call, second: Call, trials: int) -> tuple[str, float]:
    """Time two calls, however quick, and return a label and the first time over the second.

    The label is `case`, followed by both median times.
    """
    runs, counts = {}, {}
    for name, call in (("first", first), ("second", second)):
        call()
        counts[name] = max(1, round(_SHORTEST_TURN / timed(call)[1]))
        runs[name] = partial(_repeat, call, counts[name])
    times = median_times(runs, trials, _SECONDS_PER_COMPARED_CALL)
    slow, fast = (times[name] / counts[name] for name in runs)
    return f"{case} ({format_seconds(slow)} / {format_seconds(fast)})", slow / fast


def _repeat(call: Call, count: int) -> None:
    for _ in range(count):
        call()


def format_seconds(value: float) -> str:
    """Write a time with three digits and a unit.

    >>> format_seconds(2e-5), format_seconds(0.01234), format_seconds(1234.5)
    ('20 µs', '12.3 ms', '1234 s')
    """
    scaled, unit = (value * 1e3, "ms") if value < 1 else (value, "s")
    if value < 1e-3:
        scaled, unit = value * 1e6, "µs"
    return f"{scaled:.3g} {unit}" if scaled < 999 else f"{scaled:.0f} {unit}"


def format_refusal(error: TooLargeError) -> str:
    """Return the status of a case that was not run for lack of memory."""
    return f"needs {format_bytes(error.needed)}"


def format_sizes(sizes: Sequence[int]) -> str:
    """Write ranks or sketch sizes for a table cell."""
    return " ".join(map(str, sizes))


def result_row(z: Tucker) -> Row:
    """Return the ranks of a rounded sum, and what its method tells of its sketch and its stages."""
    row: Row = {"ranks": format_sizes(z.ranks), "max_rank": max(z.ranks)}
    if z.info is not None:  # the variant "literal" has none
        row |= {"sketch_sizes": format_sizes(z.info.sketch_sizes), "ran": z.info.method}
        row |= {f"{name}_seconds": z.info.timings.get(name, 0.0) for name in STAGES}
    return row


def sketch_columns(z: Tucker) -> list[int]:
    """Return the width of each mode's sketch. Kron's is the product of the other modes' sizes."""
    if z.info is None:
        return []
    sizes = z.info.sketch_sizes
    return kronecker_widths(sizes) if z.info.method == "kron" else list(sizes)


@mark_busy
def measure_sum(
    terms: Sequence[Tucker],
    method: str,
    *,
    trials: int = 1,
    seed: int = 0,
    errors: Mapping[str, Sequence[Tucker]] | None = None,
    **options: Any,
) -> list[Row]:
    """Warm a method up, then return one row per timed trial, each with its own test matrices.

    `method` may be a name from `variants`. `errors` names the error columns and the sums that they
    are taken against; by default ``error``, against the terms. `options` go to `round_sum`. A
    method that is refused for lack of memory gives a single row, whose ``status`` says what it
    needs.
    """
    rows = []
    compiled.load(is_complex=terms[0].dtype.kind == "c")
    with collect_warnings(RoundoffWarning):  # The rows give the true error.
        try:
            peak = peak_bytes(round_by, method, terms, rng=seed, **options)
        except TooLargeError as error:
            return [{"method": method, "trial": 0, "status": format_refusal(error)}]
        runs = [
            timed(round_by, method, terms, rng=[seed, 1 + trial], **options)
            for trial in range(trials)
        ]
    for trial, (z, seconds) in enumerate(runs):
        row: Row = {"method": method, "trial": trial, "status": "ok", "seconds": seconds}
        for name, reference in ({"error": terms} if errors is None else errors).items():
            with suppress(TooLargeError):  # finding the error can take more memory than the sum
                row[name] = relative_error(reference, z)
        rows.append(row | result_row(z) | {"peak_mib": peak / 2**20})
    return rows
