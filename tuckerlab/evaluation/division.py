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
from ..tensors.tucker import Tucker, adopt, from_rows, outer, widen
from .values import flat_value


def divide_along(x: Any, vector: Array, mode: int) -> Any:
    """Divide slice i along `mode` by ``vector[i]``."""
    vector = vector.astype(np.promote_types(vector.dtype, np.finfo(x.dtype).dtype))
    with np.errstate(all="ignore"):
        inverse = 1 / vector
    if not is_finite(inverse):
        _refuse("the array", {mode: vector})
    return scale_along(x, inverse, mode)


@np.errstate(all="ignore")
def reciprocal(x: Any) -> Tucker:
    """Return ``1 / x``, which has to be stored at rank 1, as any vector is."""
    y = widen(x) if isinstance(x, Tucker) and x.sizes.widest == 1 else _at_rank_one(x)
    core, columns = np.reciprocal(y.core), np.reciprocal(y.columns)
    if not (is_finite(columns) and cmath.isfinite(core.item())):
        if y.core.item() == 0:
            raise ZeroDivisionError("the divisor is zero")
        _refuse("the divisor", {mode: vector for mode, (vector,) in enumerate(y.rows)})
    if origins := [leaf.origin for leaf in leaves(x) if leaf.origin]:
        # A method without an estimate may be off by anything.
        _require_above_error(y, max(1.0 if own.error is None else own.error for own in origins))
    return cast(adopt(core, columns, y.sizes), x.dtype)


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
    flat = form_products(flat_value(x))
    y = widen(flat.monomials[0][0], in_double(x.dtype))
    return from_rows(*drop_unused_ranks(y.core, y.rows)) * flat.weights[0]


def _refuse(name: str, vectors: dict[int, Array]) -> None:
    """Say why the reciprocal of these vectors, given by their modes, is not finite."""
    for mode, vector in vectors.items():
        if not vector.all():
            at = abs(vector).argmin()
            raise ZeroDivisionError(f"{name} is zero at index {at} of mode {mode}")
    raise ValueError(f"the reciprocal of {name} is beyond the range of {vector.dtype}; rescale it")


def _require_above_error(divisor: Tucker, error: float) -> None:
    """Refuse a divisor of rank 1 if the `error` of a rounding could make an entry zero."""
    least = math.prod(abs(row).min() / frobenius(row) for row in divisor.rows)
    if least < error:
        raise ValueError(
            f"the divisor comes from a rounding with a relative error of up to {error:.0e}, and "
            f"its smallest entry is {least:.0e} of its norm, so that entry may be noise. Build the "
            "divisor from its vectors with Tucker.outer, or round it more tightly"
        )
