"""Rounded sums of Tucker tensors. The public names are those that `tuckerlab` exports."""

from .api import METHODS, round_sum, round_sums
from .job import RoundoffWarning
from .norm import relative_error

__all__ = ["METHODS", "RoundoffWarning", "relative_error", "round_sum", "round_sums"]
