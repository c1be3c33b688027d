"""Every synthetic sum behind one signature, for exploring."""

from __future__ import annotations

import math

from .. import Tucker
from .._support.memory import require_memory
from .hard import FAMILIES, hard_sum
from .synthetic import TARGET_RANK, cancelling_sum, decaying_sum, low_rank_sum, parametric_sum

PROBLEMS = ("parametric", "decaying", "figure 1", "figure 2", *FAMILIES)


def example_sum(
    problem: str, *, d: int, order: int, n: int, rank: int, tol: float, seed: int,
    max_bytes: float | None = None,
) -> list[Tucker]:  # fmt: skip
    """Return about `d` terms of one of `PROBLEMS`.

    `rank` is that of each term for "parametric" and "decaying", of the sum for "figure 1", and of
    the noise for "figure 2". The hard families choose their own ranks, and size the parts that
    are easy to miss by `tol`. "parametric" is "decaying" with rank 2 in all but the last three
    modes.

    >>> len(example_sum("figure 2", d=9, order=3, n=20, rank=2, tol=1e-6, seed=0))
    10
    """
    ranks = {
        "parametric": [rank] * 3 + [2] * order,
        "decaying": [rank] * order,
        "figure 1": [1] * order,
        "figure 2": [rank + TARGET_RANK] * order,
    }.get(problem, [3] * order)[:order]
    needed = 8 * d * (math.prod(ranks) + n * sum(ranks))
    require_memory(needed, "Storing the terms", "Lower d, the order or the rank.", max_bytes)
    if problem in ("parametric", "decaying"):
        make = parametric_sum if problem == "parametric" else decaying_sum
        return make(d, n=n, order=order, rank=rank, decay=0.6, directions=36, rng=seed)
    if problem == "figure 1":
        return low_rank_sum(d, n=n, order=order, rank=rank, rng=seed)
    if problem == "figure 2":
        return cancelling_sum(d + d % 2, n=n, order=order, noise_rank=rank, rng=seed)[0]
    return hard_sum(problem, tol, seed, order=order, n=n, d=d)


def exact_terms(problem: str, terms: list[Tucker]) -> list[Tucker]:
    """Return terms with the same sum as those of `example_sum`, but without the parts that cancel.

    An error that is measured against these is free of the roundoff of the cancelling parts.

    >>> terms = example_sum("figure 2", d=4, order=3, n=20, rank=2, tol=1e-6, seed=0)
    >>> exact_terms("figure 2", terms)
    [Tucker(shape=(20, 20, 20), ranks=(5, 5, 5), dtype=float64)]
    """
    if problem == "figure 2":  # Each term starts with an equal share of the target.
        x, target = terms[0], slice(TARGET_RANK)
        core = len(terms) * x.core[(target,) * x.ndim]
        return [Tucker(core, [factor[:, target] for factor in x.factors])]
    return terms[1:-1] if problem == "cancellation" else terms
