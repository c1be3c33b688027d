"""Two of our refinements can be switched off, so that an experiment can measure what each brings.

The switches belong to the calling thread, and change times but not what a method promises.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# `auto` and `direct` give small sums to the compiled kernel.
COMPILED_SUMS = ContextVar("compiled_sums", default=True)
# `krp` drops the directions of its sketch that are only roundoff.
TRIMMED_SKETCH = ContextVar("trimmed_sketch", default=True)


@contextmanager
def switched_off(switch: ContextVar[bool]) -> Iterator[None]:
    """Do without one refinement inside the block."""
    token = switch.set(False)
    try:
        yield
    finally:
        switch.reset(token)
