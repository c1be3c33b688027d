"""Functions of tensors, entry by entry."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Number
from typing import Any

from numpy.typing import ArrayLike

from .sampling import check_function, sample_tensors
from .tucker import TensorLike, Tucker, check_tensors, expression_of, tensor_from


def elementwise(
    f: Callable[..., Any],
    *tensors: TensorLike,
    tol: float = 1e-6,
    max_rank: int | Sequence[int] | None = None,
    points: ArrayLike | None = None,
    verify: bool | None = None,
    rng: Any = None,
) -> Tucker:
    """Approximate ``f(x, y, ...)``, entry by entry, from samples of the tensors.

    The promise, the options, the warnings and the errors are those of `Tucker.from_function`.
    `tol` is relative to `f` of the tensors as they are, with any error that they already have.
    The samples always include the peaks and dips that the tensors' factors show.

    Parameters
    ----------
    f : callable
        Gets an array of entries per tensor, in double precision, and returns their results.
        It must work entry by entry.
    *tensors
        Tensors or expressions of one shape. An expression is not rounded first.
    tol, max_rank, points, verify, rng
        See `Tucker.from_function`.

    Examples
    --------
    >>> import numpy as np
    >>> x = Tucker.outer([np.linspace(0, 1, 1000)] * 3)
    >>> z = elementwise(np.sqrt, 1 + x * x, tol=1e-8, rng=0)
    >>> round(float(z[-1, -1, -1]), 5)
    1.41421
    """
    if not tensors:
        raise TypeError("give a function and one or more tensors, as in elementwise(np.exp, x)")
    if any(isinstance(x, Number) for x in tensors):
        raise TypeError(
            "the arguments after f must be tensors. Put a constant into f, as in "
            "lambda a: np.maximum(a, 0), and give a tolerance as tol=..."
        )
    check_function(f, len(tensors))
    operands = [expression_of(x) for x in check_tensors(tensors, "tensors")]
    shapes = list(dict.fromkeys(x.shape for x in operands))
    if len(shapes) > 1:
        raise ValueError(f"elementwise needs equal shapes, not {shapes[0]} and {shapes[1]}")
    result = sample_tensors(
        f, operands, tol=tol, max_rank=max_rank, points=points, verify=verify, rng=rng
    )
    return tensor_from(result)
