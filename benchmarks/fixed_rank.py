"""Rounding to a fixed rank, beside one unchecked sketch of twice that rank in plain NumPy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tuckerlab import Tucker, TuckerSum
from tuckerlab.experiments.measure import compare_times
from tuckerlab.problems import Array
from tuckerlab.problems.synthetic import decaying_sum

TRIALS = 9
einsum = partial(np.einsum, optimize="optimal")


def finish(core: Array, bases: list[Array], rank: int) -> Tucker:
    cut = Tucker.from_dense(core, 0, max_rank=rank)
    return Tucker(cut.core, [basis @ factor for basis, factor in zip(bases, cut.factors)])


def sketched_sum(terms: list[Tucker], rank: int) -> Tucker:
    """Round a real sum of order 3, whose terms have equal ranks."""
    rng, size, count = np.random.default_rng(0), 2 * rank, len(terms)
    cores = np.array([x.core for x in terms])
    rows = [np.concatenate([x.factors[mode].T for x in terms]) for mode in range(3)]

    def by_term(matrices: list[Array]) -> list[Array]:
        return [(own @ m).reshape(count, -1, size) for own, m in zip(rows, matrices)]

    u, v, w = by_term([rng.standard_normal((own.shape[1], size)) for own in rows])
    last_done, first_done = cores @ w[:, None], cores.transpose(0, 2, 3, 1) @ u[:, None]
    mixes = [(last_done * v[:, None]).sum(2), (last_done * u[:, :, None]).sum(1)]
    mixes.append((first_done * v[:, :, None]).sum(1))
    bases = [np.linalg.qr(own.T @ mix.reshape(-1, size)).Q for own, mix in zip(rows, mixes)]
    u, v, w = by_term(bases)
    core = u.reshape(-1, size).T @ (v.mT[:, None] @ (cores @ w[:, None])).reshape(-1, size**2)
    return finish(core.reshape([size] * 3), bases, rank)


def sketched_product(x: Tucker, y: Tucker, rank: int) -> Tucker:
    """Round a product of order 3, with the Kronecker product of its cores left unformed."""
    rng, size, g, h = np.random.default_rng(0), 2 * rank, x.core, y.core
    pairs = [a[:, :, None] * b[:, None] for a, b in zip(x.factors, y.factors)]
    tests = [np.tensordot(rng.standard_normal((size, len(own))), own, 1) for own in pairs]
    bases = []
    for mode, own in enumerate(pairs):
        first, second = tests[:mode] + tests[mode + 1 :]
        both = first.mT[:, None] @ np.moveaxis(g, mode, 0) @ second[:, None]
        mix = np.tensordot(both, np.moveaxis(h, mode, 0), ([2, 3], [1, 2]))
        bases.append(np.linalg.qr(np.tensordot(own, mix, ([1, 2], [1, 2]))).Q)
    u, v, w = (np.tensordot(basis.conj(), own, (0, 0)) for basis, own in zip(bases, pairs))
    left, right = einsum("iap,abc->ibcp", u, g), einsum("kcr,pqr->cpqk", w, h)
    joined = np.tensordot(left, right, 2).reshape(size, -1, size)
    return finish(v.reshape(size, -1) @ joined, bases, rank)


def graded(rng: np.random.Generator, n: int, rank: int, decay: float) -> Tucker:
    """Return a complex tensor with orthogonal columns, whose lengths fall geometrically."""
    core, factors = (rng.standard_normal((*s, 2)) @ [1, 1j] for s in ([rank] * 3, [3, n, rank]))
    return Tucker(core, np.linalg.qr(factors).Q * decay ** np.arange(rank))


def measure(name: str, exact: Any, rank: int, by_hand: Callable[[], Tucker]) -> dict[str, Any]:
    """Return a row. Errors are multiples of that of the full array's ST-HOSVD."""

    def ours() -> Tucker:
        return exact.round(0, max_rank=rank, rng=0)

    dense, z = exact.to_dense(), ours()
    results = z, by_hand(), Tucker.from_dense(dense, 0, max_rank=rank)
    error, theirs, best = (np.linalg.norm(own.to_dense() - dense) for own in results)
    ratios = {
        "our time / NumPy's": compare_times(name, ours, by_hand, TRIALS)[1],
        "our error": error / best,
        "NumPy's error": theirs / best,
        "info.error / error": z.info.error * np.linalg.norm(dense) / error,
    }
    return {"workload": name, "max_rank": rank} | {k: f"{own:.2f}" for k, own in ratios.items()}


def speed() -> pd.DataFrame:
    rows = []
    for n, rank in (200, 10), (135, 20), (135, 30):
        rng = np.random.default_rng(0)
        x, y = graded(rng, n, rank // 2, 0.3), graded(rng, n, rank, 0.6)
        by_hand = partial(sketched_product, x, y, rank)
        rows.append(measure(f"product, n = {n}", x * y, rank, by_hand))
    for decay, rank in (0.7, 20), (0.9, 20), (0.9, 40):
        terms = decaying_sum(40, n=300, decay=decay, directions=150, rng=0)
        by_hand = partial(sketched_sum, terms, rank)
        rows.append(measure(f"sum, decay {decay}", TuckerSum(terms), rank, by_hand))
    return pd.DataFrame(rows)
