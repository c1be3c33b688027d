"""Tensors of functions, from samples: `Tucker.from_function` and `elementwise`."""
