"""Warnings and printed lines, which leave the warning filters alone and suit any console."""

import inspect
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TextIO

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

_notes: ContextVar[dict[type[Warning], list[str]]] = ContextVar("collected warnings")


class RoundoffWarning(RuntimeWarning):
    """Roundoff may exceed the promised accuracy, as when terms cancel or a weight magnifies it."""

    __module__ = "tuckerlab"  # Tracebacks and pickles then use the public name.


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside the package, unless this `category` is being collected."""
    if (notes := _notes.get({}).get(category)) is not None:
        notes.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collect_warnings(category: type[Warning]) -> Iterator[list[str]]:
    """Yield a list that takes our warnings of one `category` in this thread. They are not shown.

    `warnings.catch_warnings` swaps the filters of the whole process, and threads can undo it.
    """
    notes: list[str] = []
    token = _notes.set(_notes.get({}) | {category: notes})
    try:
        yield notes
    finally:
        _notes.reset(token)


def say(text: str, stream: TextIO | None = None) -> None:
    """Print one line. What the console cannot show, or would act on, appears as an escape."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    line = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    print(line, file=stream, flush=True)


def printable(text: str) -> str:
    """Keep text to one line, with no control character that a terminal would act on."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
