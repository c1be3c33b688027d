"""`concatenate`: tensors end to end along one mode."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._indices import one_mode
from ._numpy import FUNCTIONS, is_tensor
from .expressions.concatenating import concatenated
from .tucker import TuckerSum, expression_of, listed_tensors, sum_of


def concatenate(tensors: Any, axis: int = 0) -> TuckerSum:
    """Join tensors along an existing mode, exactly, as `numpy.concatenate` would.

    Parameters
    ----------
    tensors : sequence
        Tensors or expressions, whose shapes differ at most in `axis`.
    axis : int

    Returns
    -------
    TuckerSum
        Of the tensors, each padded with zeros. Round it to find the ranks that they share. Where
        the padding would take over 4 MiB, and one term for all tensors takes less, the sum has
        that single term.

    Raises
    ------
    TooLargeError
        Before any work, if the result would not fit in memory.

    Examples
    --------
    >>> from tuckerlab import Tucker
    >>> x = Tucker.outer([[1, 2], [1, 10]])
    >>> z = concatenate([x, -x]).round()
    >>> z.shape, z.ranks
    ((4, 2), (1, 1))
    """
    parts = [expression_of(x) for x in listed_tensors(tensors, "tensors")]
    if not parts:
        raise ValueError("the list of tensors is empty")
    first = parts[0].shape
    mode = one_mode(axis, len(first))
    for index, shape in enumerate(part.shape for part in parts):
        if len(shape) != len(first) or _without(shape, mode) != _without(first, mode):
            raise ValueError(
                f"tensor {index} has shape {shape}, but tensor 0 has {first}; they may differ "
                f"only in mode {mode}"
            )
    return sum_of(concatenated(parts, mode))


def _without(shape: tuple[int, ...], mode: int) -> tuple[int, ...]:
    return shape[:mode] + shape[mode + 1 :]


def _for_numpy(arrays: Any, /, axis: int | None = 0) -> Any:
    if axis is None or not all(map(is_tensor, arrays)):
        return NotImplemented
    return concatenate(arrays, axis)


FUNCTIONS[np.concatenate] = _for_numpy
