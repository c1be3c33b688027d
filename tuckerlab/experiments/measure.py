"""How every experiment takes times and memory."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from time import perf_counter
from typing import Any, TypeVar

from .._support.memory import TooLargeError, format_bytes
from .._support.messages import collect_roundoff
from ..kernels import compiled
from ..rounding import relative_error
from ..summation.sketching import kronecker_widths
from ..tucker import Tucker
from .contention import mark_busy
from .variants import round_by

T = TypeVar("T")
Row = dict[str, Any]

STAGES = ("ranks", "sketch", "bases", "project", "truncate")


def timed(run: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float]:
    """Return the result of a call, and its wall-clock seconds, which include no compiling."""
    compiled.load()
    start = perf_counter()
    result = run(*args, **kwargs)
    return result, perf_counter() - start


def peak_bytes(run: Callable[..., Any], *args: Any, **kwargs: Any) -> int:
    """Return the most memory that a call held in arrays and objects, beyond its inputs.

    Tracing slows the call, so this is never a timed run; it serves as the warm-up.
    """
    compiled.load()
    tracemalloc.start()
    try:
        run(*args, **kwargs)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def interleaved(
    runs: Mapping[str, Callable[[], Any]], trials: int, seconds_each: float
) -> dict[str, list[float]]:
    """Time warmed-up calls in turns, so that a drift in the machine's speed hits all alike.

    A call drops out after two trials once it has used `seconds_each`.
    """
    times: dict[str, list[float]] = {name: [] for name in runs}
    for trial in range(trials):
        for name, run in runs.items():
            if trial < 2 or sum(times[name]) < seconds_each:
                if times[name] and times[name][-1] < 0.1:
                    run()  # the others have emptied the caches
                times[name].append(timed(run)[1])
    return times


def refusal(error: TooLargeError) -> str:
    """Return the status of a case that was not run for lack of memory."""
    return f"needs {format_bytes(error.needed)}"


def format_sizes(sizes: Sequence[int]) -> str:
    """Write ranks or sketch sizes for a table cell."""
    return " ".join(map(str, sizes))


def result_row(z: Tucker) -> Row:
    """Return the ranks of a rounded sum, and what its method tells of its sketch and its stages."""
    row: Row = {"ranks": format_sizes(z.ranks), "max_rank": max(z.ranks)}
    if z.info is not None:  # the literal baseline has none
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

    `method` may be one of the `variants`. `errors` names the error columns and the sums that they
    are taken against; by default ``error``, against the terms. `options` go to `round_sum`. A
    method that is refused for lack of memory gives a single row, whose ``status`` says what it
    needs.
    """
    rows = []
    compiled.load(is_complex=terms[0].dtype.kind == "c")
    with collect_roundoff():  # the error columns say more than a warning
        try:
            peak = peak_bytes(round_by, method, terms, rng=seed, **options)
        except TooLargeError as error:
            return [{"method": method, "trial": 0, "status": refusal(error)}]
        runs = [
            timed(round_by, method, terms, rng=[seed, 1 + trial], **options)
            for trial in range(trials)
        ]
    for trial, (z, seconds) in enumerate(runs):
        row: Row = {"method": method, "trial": trial, "status": "ok", "seconds": seconds}
        for name, reference in ({"error": terms} if errors is None else errors).items():
            with suppress(TooLargeError):  # the check can need a larger core than the sum did
                row[name] = relative_error(reference, z)
        rows.append(row | result_row(z) | {"peak_mib": peak / 2**20})
    return rows
