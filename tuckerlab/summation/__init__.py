"""The summation methods, on plain data. `dispatch` is the way in."""

from .options import METHODS

__all__ = ["METHODS"]
