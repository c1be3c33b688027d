"""What every layer needs: checks of arguments, memory, threads, files and messages."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
DType = np.dtype[Any]


def in_double(dtype: DType) -> DType:
    """Return the type that the arithmetic for `dtype` is done in: float64 or complex128."""
    return np.promote_types(dtype, np.float64)
