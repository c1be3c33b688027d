"""The names that streaming.py imports."""

from .numpy_files import describe_npz, is_ours

__all__ = ["describe_npz", "is_ours"]
