"""Run the notebooks, keep their results, and write the report."""

from .parameters import check_parameters
from .results import Results, show_table

__all__ = ["Results", "check_parameters", "show_table"]
