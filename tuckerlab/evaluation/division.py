"""Division by an array along one mode, and by a tensor of rank 1."""

import cmath
import math
from typing import Any

import numpy as np

from .._support import Array, in_double
from .._support.checks import is_finite
from ..kernels.hosvd import drop_unused_ranks
from ..kernels.multilinear import frobenius
from ..summation.products import form_products
from ..tensors.entries import block
from ..tensors.entrywise import cast, leaves, scale_along
from ..tensors.tree import Tucker, adopt, from_rows, outer, widen
from .values import flat_value

# As a decorator, errstate takes half the time that it does in a with statement.
_invert = np.errstate(all="ignore")(lambda *arrays: [1 / array for array in arrays])


def divide_along(x: Any, vector: Array, mode: int) -> Any:
    """Divide slice i along `mode` by ``vector[i]``."""
    _require_no_zero(vector, "the array", mode)
    (inverse,) = _invert(vector.astype(np.promote_types(vector.dtype, np.finfo(x.dtype).dtype)))
    if not is_finite(inverse):
        raise ValueError(f"the array's reciprocal is beyond the range of {inverse.dtype}")
    return scale_along(x, inverse, mode)


def reciprocal(x: Any) -> Tucker:
    """Return ``1 / x``, which has to be stored at rank 1, as any vector is."""
    y = widen(x) if isinstance(x, Tucker) and x.sizes.widest == 1 else _at_rank_one(x)
    core, columns = _invert(y.core, y.columns)
    if not (is_finite(columns) and cmath.isfinite(core.item())):
        if y.core.item() == 0:
            raise ZeroDivisionError("the divisor is zero")
        for mode, (vector,) in enumerate(y.rows):
            _require_no_zero(vector, "the divisor", mode)
        raise ValueError(f"the divisor's reciprocal is beyond the range of {y.dtype}; rescale it")
    if origins := [leaf.origin for leaf in leaves(x) if leaf.origin]:
        # A method without an estimate may be off by anything.
        _require_above_error(y, max(1.0 if own.error is None else own.error for own in origins))
    return cast(adopt(core, columns, y.shape), x.dtype)


def _at_rank_one(x: Any) -> Tucker:
    if x.ndim == 1:
        return outer([block(x, ...)])
    if sorted(x.ranks)[-2] > 1:
        raise ValueError(
            f"the divisor must have rank 1, but has ranks {x.ranks}; if it is an outer product, "
            "build it from its vectors with Tucker.outer. Rounding it would turn its small "
            "entries into noise, which the division blows up. For a divisor that stays away from "
            "zero, use elementwise(np.divide, x, y) or elementwise(np.reciprocal, y)"
        )
    ((y,),), (weight,), *_ = form_products(flat_value(x))
    y = widen(y, in_double(x.dtype))
    return from_rows(*drop_unused_ranks(y.core, y.rows)) * weight


def _require_no_zero(vector: Array, name: str, mode: int) -> None:
    if not vector.all():
        raise ZeroDivisionError(f"{name} is zero at index {abs(vector).argmin()} of mode {mode}")


def _require_above_error(divisor: Tucker, error: float) -> None:
    """Refuse a divisor of rank 1 if the `error` of a rounding could make one of its entries zero."""
    least = math.prod(abs(row).min() / frobenius(row) for row in divisor.rows)
    if least < error:
        raise ValueError(
            f"the divisor comes from a rounding with a relative error of up to {error:.0e}, and "
            f"its smallest entry is {least:.0e} of its norm, so that entry may be noise. Build the "
            "divisor from its vectors with Tucker.outer, or round it more tightly"
        )
