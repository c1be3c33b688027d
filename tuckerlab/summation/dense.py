"""From a dense array to a term, and from a term to dense entries."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._resources import require_memory
from ..kernels.hosvd import BLURRED, NOISE_FLOOR, st_hosvd
from ..kernels.multilinear import EPS, Array, multi_ttm, norms
from .terms import Result, Term, equilibrated, term_from_rows, tightened


def compress(array: Array, tol: float | None, max_rank: int | Sequence[int] | None) -> Result:
    """Do the work of `Tucker.from_dense` on a finite array."""
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"cannot compress an array of shape {array.shape}: it has no fibres")
    eps, work = float(np.finfo(array.dtype).eps), np.result_type(array, np.float64)
    default = 1e-8 if eps == EPS else 1e-6
    tol = _checks.tolerance(default if tol is None else tol, array.dtype)
    limits = _checks.rank_limits(max_rank, array.ndim)
    allowed = max(tol - 2 * eps, 2 * eps)
    refine = allowed < BLURRED
    needed, copies = array.size * work.itemsize, 4 if refine else 3
    require_memory(needed, "Compressing this array", "Cut it into slabs.", copies=copies)
    stack = np.ascontiguousarray(array, work)[None]
    norm = norms(stack)
    _check_range(float(norm[0]), array.dtype, tol)
    cut = st_hosvd(stack, None, allowed * norm, limits, refine)
    error = math.hypot(cut.discarded[0] / norm[0], eps, NOISE_FLOOR) if norm[0] else 0.0
    term = tightened(term_from_rows(cut.cores[0], [matrix[0] for matrix in cut.rows]))
    return Result(term.astype(array.dtype), "direct", error, (), {})


def _check_range(norm: float, dtype: np.dtype[Any], tol: float) -> None:
    """The core takes the array's whole norm, which its type may not hold."""
    precision = np.finfo(dtype)
    # Whoever asks for roundoff gets it: such an array has lost as many digits as its core will.
    is_too_small = 0 < norm < float(precision.tiny) and tol > NOISE_FLOOR
    if is_too_small or norm >= float(precision.max):
        way_out = " or convert it to double precision" * (precision.bits < 64)
        raise ValueError(f"the array's norm is beyond the range of {dtype}; rescale it{way_out}")


def require_dense(shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Refuse a dense array that would not fit."""
    require_memory(
        math.prod(shape) * np.result_type(dtype, np.float64).itemsize,
        f"A dense array of shape {tuple(shape)}",
        "Take slices such as x[i, :, k], or use norm, inner and relative_error instead.",
        copies=1.5,
    )


def expand(term: Term) -> Array:
    """Return the full array, if it fits."""
    shape, dtype = term.layout.shape, term.core.dtype
    require_dense(shape, dtype)
    core, rows = equilibrated(term)
    # Modes that shrink go first, so that no intermediate outgrows the core and the result.
    if any(r > n for r, n in zip(term.core.shape, shape, strict=True)):
        core = multi_ttm(core, [m if m.shape[1] > m.shape[2] else None for m in rows])
    dense = multi_ttm(core, [m if m.shape[1] <= m.shape[2] else None for m in rows])
    return dense[0].astype(dtype, copy=False)
