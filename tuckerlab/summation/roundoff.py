"""Tell the user that roundoff was in the way, with no change to the warning filters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from .._warning import warn_caller
from .job import RoundoffWarning
from .terms import Result

_notes: ContextVar[list[str] | None] = ContextVar("roundoff notes", default=None)


@contextmanager
def collected_roundoff() -> Iterator[list[str]]:
    """Yield a list that takes this thread's roundoff warnings, in place of `warnings`.

    `warnings.catch_warnings` swaps the filters of the whole process, and threads can undo it.
    """
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def warn_of_roundoff(results: Sequence[Result]) -> None:
    """Warn if a result is unreliable."""
    doubtful = [index for index, result in enumerate(results) if result.unreliable]
    if not doubtful:
        return
    which = "the sum"
    if len(results) > 1:
        which = f"sum {doubtful[0]} ({len(doubtful)} of {len(results)} sums are affected)"
    warn(
        f"The tolerance cannot be assured for {which}: the roundoff of its terms, about "
        "eps * sum(|w_i| * norm(X_i)), is too large for it, as happens under cancellation. "
        "The result stops at that roundoff; info.error estimates its accuracy, or with products "
        "of products gives a worst case. Raise tol, or set atol, to accept this."
    )


def warn(message: str) -> None:
    """Give a `RoundoffWarning` at the first caller outside the package, unless it is collected."""
    if (notes := _notes.get()) is not None:
        notes.append(message)
    else:
        warn_caller(message, RoundoffWarning)
