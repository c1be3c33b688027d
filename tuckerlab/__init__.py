"""Fast, reliable sums of Tucker tensors, after Smith et al. (2026)."""

from ._resources import TooLargeError
from .summation import RoundoffWarning, relative_error, round_sum, round_sums
from .tucker import SumInfo, Tucker, TuckerSum

__version__ = "0.1.0"

__all__ = [
    "RoundoffWarning",
    "SumInfo",
    "TooLargeError",
    "Tucker",
    "TuckerSum",
    "relative_error",
    "round_sum",
    "round_sums",
]
