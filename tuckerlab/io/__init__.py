"""Files, and other libraries' tensors."""
