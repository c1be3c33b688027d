"""Evaluate an expression: flatten its tree once, and hand the flat sum to `tuckerlab.summation`."""
