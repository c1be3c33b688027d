"""How often each method keeps its tolerance on hard sums, checked against dense arrays."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import Tucker, round_sum
from .._support import Array
from .._support.messages import RoundoffWarning, collect_warnings
from ..paper import ttm
from ..problems.hard import FAMILIES, hard_sum
from ..summation.options import check_method
from .measure import Row

TOLERANCES = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)


def reliability(
    methods: Sequence[str] = ("adaptive", "direct", "lazy", "eager", "kron", "krp"),
    families: Sequence[str] = tuple(FAMILIES),
    *,
    trials: int = 6,
    oversampling: int = 5,
    seed: int = 0,
) -> pd.DataFrame:
    """Round `trials` random sums of each family, cycling through tolerances from 1e-2 to 1e-12.

    Returns a row per family, trial and method, with ``ratio`` (true error over tol),
    ``estimate`` (``info.error`` over the true error), ``excess_rank`` (the most by which a rank
    exceeds that of ST-HOSVD on the dense sum at tol / 2) and ``warned``.
    """
    rows = []
    for family, trial, tol, terms, dense in _cases(families, trials, TOLERANCES, seed):
        reference = Tucker.from_dense(dense, tol / 2).ranks
        for method in methods:
            z, row = round_and_check(
                terms, dense, method, tol, oversampling=oversampling, rng=[seed, trial, 1]
            )
            rows.append({"family": family, "trial": trial, **row} | excess_rank(z, reference))
    return pd.DataFrame(rows)


def oversampling_effect(
    oversamplings: Sequence[int] = (0, 2, 5, 10, 20, 40),
    methods: Sequence[str] = ("kron", "krp", "adaptive"),
    families: Sequence[str] = ("slow decay", "flat tail", "hidden scale", "cancellation"),
    *,
    trials: int = 3,
    tol: float = 1e-3,
    seed: int = 0,
) -> pd.DataFrame:
    """Return error over tolerance per family, oversampling, method and trial, at order 3."""
    return pd.DataFrame(
        {"family": family, "trial": trial, "oversampling": p}
        | round_and_check(terms, dense, method, tol, oversampling=p, rng=[seed, trial, 1])[1]
        for family, trial, _, terms, dense in _cases(families, trials, [tol], seed, order=3)
        for p in oversamplings
        for method in methods
    )


def _cases(
    families: Sequence[str],
    trials: int,
    tolerances: Sequence[float],
    seed: int,
    order: int | None = None,
) -> Iterator[tuple[str, int, float, list[Tucker], Array]]:
    for family in families:
        usable = [tol for tol in tolerances if family != "float32" or tol >= 1e-6]
        for trial in range(trials):
            tol = usable[trial % len(usable)]
            terms = hard_sum(family, tol, [seed, trial, *family.encode()], order=order)
            yield family, trial, tol, terms, np.asarray(sum(map(expand, terms)))


def expand(x: Tucker) -> Array:
    """Form the dense tensor in double precision, with none of the kernels under test."""
    dense = x.core.astype(np.result_type(x.dtype, np.float64))
    for mode, factor in enumerate(x.factors):
        dense = ttm(dense, factor, mode)
    return dense


def excess_rank(z: Tucker, reference: Sequence[int]) -> Row:
    """Return the column ``excess_rank``: the most by which a rank of `z` exceeds `reference`."""
    return {"excess_rank": max(map(operator.sub, z.ranks, reference))}


def round_and_check(
    terms: Any, dense: Array, method: str, tol: float, **options: Any
) -> tuple[Tucker, Row]:
    """Round, and return the result with a row on its error against `dense`."""
    with collect_warnings(RoundoffWarning) as caught:
        z = round_sum(terms, tol=tol, method=check_method(method), **options)
    error = float(np.linalg.norm(expand(z) - dense) / np.linalg.norm(dense))
    estimate = z.info.error / error if z.info and z.info.error and error else math.nan
    row = {"order": z.ndim, "tol": tol, "method": method, "ratio": error / tol}
    return z, row | {"estimate": estimate, "warned": bool(caught)}
