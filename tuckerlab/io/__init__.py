"""Files of tensors. The public names are those that `tuckerlab` exports."""

from .tensors import load, save

__all__ = ["load", "save"]
