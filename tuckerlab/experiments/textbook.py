"""What a user would write in plain NumPy: no checks, and no call that is not needed.

A tensor here is a pair of a real core and a list of factors.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from .._support import Array

Pair = tuple[Array, Sequence[Array]]


def round_sum(terms: Sequence[Pair], tol: float) -> Pair:
    """Form the block core, and round it."""
    return rounded(added(terms), tol)


def rounded(x: Pair, tol: float, qr: Literal["reduced", "complete"] = "reduced") -> Pair:
    """Take QR of the factors, then ST-HOSVD by SVD."""
    core, factors = x
    bases = []
    for factor in factors:
        q, r = np.linalg.qr(factor, qr)
        core = (core.reshape(len(core), -1).T @ r.T).reshape(*core.shape[1:], -1)
        bases.append(q)
    return truncated((core, bases), tol)


def truncated(x: Pair, tol: float) -> Pair:
    """Take ST-HOSVD by SVD, of a tensor whose factors are orthonormal."""
    core, bases = x[0], list(x[1])
    order = len(bases)
    allowed = tol**2 * np.vdot(core, core) / order
    for mode in range(order):
        u, s, vt = np.linalg.svd(core.reshape(len(core), -1), full_matrices=False)
        rank = max(1, int(np.count_nonzero(np.cumsum(s[::-1] ** 2) > allowed)))
        core = (vt[:rank].T * s[:rank]).reshape(*core.shape[1:], rank)
        bases[mode] = bases[mode] @ u[:, :rank]
    return core, bases


def added(terms: Sequence[Pair]) -> Pair:
    """Form the block core and the stacked factors."""
    order = len(terms[0][1])
    core, corner = np.zeros([sum(g.shape[k] for g, _ in terms) for k in range(order)]), [0] * order
    for block, _ in terms:
        end = [at + rank for at, rank in zip(corner, block.shape)]
        core[tuple(map(slice, corner, end))], corner = block, end
    return core, [np.hstack([factors[mode] for _, factors in terms]) for mode in range(order)]


def product(x: Pair, y: Pair) -> Pair:
    """Form the Kronecker product of the cores, and the products of all pairs of columns."""
    factors = [(u[:, :, None] * v[:, None]).reshape(len(u), -1) for u, v in zip(x[1], y[1])]
    return np.kron(x[0], y[0]), factors


def norm(x: Pair) -> float:
    """Take the norm of the core, after QR of the factors."""
    core, factors = x
    for factor in factors:
        r: Any = np.linalg.qr(factor, mode="r")
        core = core.reshape(factor.shape[1], -1).T @ r.T
    return float(np.linalg.norm(core))


def inner(x: Pair, y: Pair) -> float:
    """Multiply one core by the factors' Gram products, and pair it with the other."""
    core = y[0]
    for u, v in zip(x[1], y[1]):
        core = core.reshape(v.shape[1], -1).T @ (v.T @ u)
    return float(np.vdot(x[0], core))
