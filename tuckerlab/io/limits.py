"""Guard the reading of one file: limit its work, and put its name on whatever goes wrong.

A few bytes can declare any amount of work, so each amount is checked before the work is done.
docs/reference/files.md states the limits.
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from zipfile import BadZipFile

import numpy as np

from .._support.memory import TooLargeError, format_bytes, require_memory
from .._support.messages import printable

# What any file may declare, and what a larger file may declare for each of its bytes.
LIMITS = {"data": (2**32, 256), "terms": (10**6, 1 / 24), "arrays": (250_000, 1 / 24)}
_MOST_MODES = 64  # NumPy's own limit
# What zipfile, zlib and NumPy's parser of headers raise for a damaged file.
_DAMAGE = (BadZipFile, zlib.error, EOFError, TokenError, SyntaxError, RuntimeError, IndexError)


class Limits:
    """What one file has declared so far: bytes of data, terms, and arrays."""

    def __init__(self, file_bytes: int) -> None:
        self.file_bytes, self._totals = file_bytes, dict.fromkeys(LIMITS, 0)

    def add(self, what: str, count: int) -> None:
        """Count what is about to be read or made; refuse it if that passes a limit."""
        if what == "data":
            advice = "It is damaged, or too large here."
            require_memory(count, "The data that it declares", advice, copies=2)
        self._totals[what] += count
        for_any, per_byte = LIMITS[what]
        total, most = self._totals[what], max(for_any, int(per_byte * self.file_bytes))
        if total > most:
            show = format_bytes if what == "data" else f"{{:,}} {what}".format
            raise TooLargeError(
                f"it declares {show(total)} or more, and the limit for a file of its size is "
                f"{show(most)}; split it, or save it without compression"
            )


def check_modes(order: int) -> None:
    """Refuse an array or a tensor of too many modes."""
    if order > _MOST_MODES:
        raise TooLargeError(f"it declares {order:,} modes, and the limit is {_MOST_MODES}")


def damaged(problem: object) -> ValueError:
    """Return the error for a file that contradicts its own format."""
    return ValueError(f"it is cut, damaged or of another type ({problem}); save or copy it again")


@contextmanager
def reading(path: Path) -> Iterator[Limits]:
    """Yield the limits of a file, and put its name in front of any error."""
    try:
        limits = Limits(path.stat().st_size)
        if not path.is_file():
            raise ValueError("this is not a regular file")
        with np.errstate(all="ignore"):  # NaN and inf get an error, so NumPy need not warn.
            yield limits
    except TooLargeError as error:
        error.args = (f"{path}: {error}",)
        raise
    except (*_DAMAGE, ValueError, TypeError, OverflowError) as error:
        problem = printable(str(damaged(error) if isinstance(error, _DAMAGE) else error))
        raise ValueError(f"{path}{',' if problem.startswith('line ') else ':'} {problem}") from None
    except OSError as error:
        raise type(error)(f"{path}: {error.strerror or error}") from None
