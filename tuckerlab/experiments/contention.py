"""The former home of `was_busy`."""

from .environment import was_busy

__all__ = ["was_busy"]
