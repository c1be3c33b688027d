"""Run the notebooks, keep their results, and write the report."""

from .results import Results

__all__ = ["Results"]
