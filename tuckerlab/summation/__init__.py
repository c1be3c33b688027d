"""The summation methods, on plain term data. `dispatch` is the way in."""

from .._support.messages import RoundoffWarning
from .options import METHODS

__all__ = ["METHODS", "RoundoffWarning"]
