"""Sums that may hold elementwise products, and what can be done with them, on plain data."""
