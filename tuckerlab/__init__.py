"""Fast, reliable sums of Tucker tensors, after Smith et al. (2026)."""

from ._resources import TooLargeError
from .distributed import stream_sum
from .gmres import Iteration, Solution, gmres
from .io import load, save
from .operators import KroneckerOperator
from .summation import RoundoffWarning, relative_error, round_sum, round_sums
from .tucker import SumInfo, Tucker, TuckerSum

__version__ = "0.1.0"

__all__ = [
    "Iteration",
    "KroneckerOperator",
    "RoundoffWarning",
    "Solution",
    "SumInfo",
    "TooLargeError",
    "Tucker",
    "TuckerSum",
    "gmres",
    "load",
    "relative_error",
    "round_sum",
    "round_sums",
    "save",
    "stream_sum",
]
