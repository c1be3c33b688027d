"""Run the notebooks, keep their results, and write the report."""

from .results import Results, show_table

__all__ = ["Results", "show_table"]
