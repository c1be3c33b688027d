"""Limits on the work that reading one file may cause. docs/reference/files.md states these limits.

A few bytes can declare any amount of work, so each amount is checked before the work is done.
The limits grow with the file, so that nothing that `save` writes can pass them.
"""

from __future__ import annotations

from dataclasses import dataclass

from .._support.memory import format_bytes, require_memory

MOST_NESTING = 64  # cells and structs inside each other
MOST_MODES = 64  # NumPy's own limit
MOST_TEXT_BYTES = 2**31
MOST_WEIGHTS_BYTES = 2**24

# Any file may declare these amounts. A large one may declare more, in proportion to its size.
_DATA_BYTES, _MOST_COMPRESSION = 2**32, 256
_TERMS, _ARRAYS = 10**6, 250_000
_BYTES_PER_ITEM = 24  # the least that `save` writes for a term or an array

_WAY_OUT = "split it, or save it without compression"


@dataclass
class Limits:
    """What one file has declared so far. Each method raises once a total passes its limit."""

    file_bytes: int
    data_bytes: int = 0
    terms: int = 0
    arrays: int = 0

    def expect_data(self, size: int) -> None:
        """Refuse if `size` more bytes would not fit in memory, or pass the limit."""
        advice = "It is damaged, or too large here."
        require_memory(size, "The data that it declares", advice, copies=2)
        most = max(_DATA_BYTES, _MOST_COMPRESSION * self.file_bytes)
        if self.data_bytes + size > most:
            raise ValueError(
                f"it declares {format_bytes(self.data_bytes + size)} of data or more, and the "
                f"limit for a file of its size is {format_bytes(most)}; {_WAY_OUT}"
            )

    def add_data(self, size: int) -> None:
        """Count `size` bytes that are about to be read or made."""
        self.expect_data(size)
        self.data_bytes += size

    def add_terms(self, count: int) -> None:
        """Count the terms of a sum, or the components of a CP tensor."""
        self.terms += count
        self._check(self.terms, _TERMS, "terms")

    def add_arrays(self, count: int) -> None:
        """Count variables, cells or fields."""
        self.arrays += count
        self._check(self.arrays, _ARRAYS, "arrays")

    def _check(self, count: int, least_limit: int, what: str) -> None:
        most = max(least_limit, self.file_bytes // _BYTES_PER_ITEM)
        if count > most:
            raise ValueError(
                f"it declares {count:,} {what} or more, and the limit for a file of its size is "
                f"{most:,}; {_WAY_OUT}"
            )


def check_modes(order: int) -> None:
    """Refuse an array or a tensor of too many modes."""
    if order > MOST_MODES:
        raise ValueError(f"it declares {order:,} modes, and the limit is {MOST_MODES}")
