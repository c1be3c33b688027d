"""The former home of the rules for verdicts."""

from .claims import BEST_FIRST, RULES

__all__ = ["BEST_FIRST", "RULES"]
