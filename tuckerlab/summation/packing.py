"""Pack terms of mixed ranks into padded arrays, so that one matmul serves many terms."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import numeric_array
from ..kernels.multilinear import TINY, Array, divided, equilibrate, multi_ttm, norms, squared_norms
from .blocks import Block, Scales
from .terms import Sum, Term

_CALL_OVERHEAD = 2**15  # entries that could be copied in the time that one more group costs


def similar_ranks(ranks: Array, shape: Sequence[int], copies: int = 1) -> list[Array]:
    """Split the rows of `ranks` into groups within which padding wastes little."""

    def entries(some: Array) -> Any:
        return copies * (some @ np.array(shape, float) + some.prod(axis=-1, dtype=float))

    groups, pending = [], [np.arange(len(ranks))]
    while pending:
        group = pending.pop()
        members = ranks[group]
        top, useful = members.max(axis=0), entries(members).sum()
        if len(group) * entries(top) <= 1.25 * useful + _CALL_OVERHEAD:
            groups.append(group)
        else:
            uneven = members[:, (members.mean(axis=0) / top).argmin()]
            small = uneven <= uneven.mean()
            pending += [group[~small], group[small]]
    return groups


def load_block(
    sums: Sequence[Sum],
    slots: list[int],
    ranks: Array,
    weights: Array,
    scales: Scales | None,
) -> Block:
    """Gather the terms at positions `slots` of every sum; `scales` are reused if known."""
    terms = [total.terms[slot] for total in sums for slot in slots]
    # Neighbouring sums of a stencil share terms: pack and measure each of them once.
    where: Any = slice(None)
    if len(sums) > 1 and len(distinct := dict.fromkeys(terms)) < len(terms):
        where = np.array(list(map(dict(zip(distinct, itertools.count())).get, terms)))
        terms = list(distinct)
    cores, rows = _pack(terms, tuple(ranks.max(axis=0).tolist()), weights.dtype)

    def spread(array: Array) -> Array:
        return array[where].reshape(*weights.shape, *array.shape[1:])

    with np.errstate(all="ignore"):
        if scales is None:
            cores, rows, raw = _measure(cores, rows)
            scales = Scales(
                np.abs(weights) * spread(raw.terms),
                np.abs(weights) * spread(raw.cores),
                [spread(column) for column in raw.columns],
                raw.shifts and [spread(shift) for shift in raw.shifts],
            )
            if not np.isfinite(scales.terms).all():
                which, at = np.argwhere(~np.isfinite(scales.terms))[0]
                _explain(sums[which].terms[slots[at]], slots[at])
            # Below TINY, roundoff stops shrinking with the term, which may even vanish.
            for which, at in np.argwhere((scales.terms < TINY) & (weights != 0)).tolist():
                if not _is_zero(sums[which].terms[slots[at]]):
                    scales.terms[which, at] = TINY
        elif scales.shifts:
            cores, rows, _ = equilibrate(cores, rows)
    cores = spread(cores)
    cores *= weights.reshape(*weights.shape, *[1] * len(rows))
    return Block(cores, [m[where].reshape(len(sums), -1, m.shape[-1]) for m in rows], ranks, scales)


def _pack(terms: list[Term], top: tuple[int, ...], dtype: Any) -> tuple[Array, list[Array]]:
    count, shapes = len(terms), [term.core.shape for term in terms]
    factors = zip(*[term.rows for term in terms], strict=True)
    if shapes.count(top) == count:
        cores = np.concatenate([term.core for term in terms], dtype=dtype).reshape(count, *top)
        stacks = [np.concatenate(matrices, dtype=dtype) for matrices in factors]
    else:
        present, stacks = np.ones(count, bool), []
        for matrices, ranks, size in zip(factors, zip(*shapes, strict=True), top, strict=True):
            real = np.arange(size) < np.array(ranks)[:, None]
            present = present[..., None] & real.reshape(count, *[1] * (present.ndim - 1), size)
            zeros = np.zeros((size, matrices[0].shape[1]), dtype)
            padding = [zeros[rank:] for rank in range(size + 1)]
            pieces = [p for m, r in zip(matrices, ranks, strict=True) for p in (m, padding[r])]
            stacks.append(np.concatenate(pieces, dtype=dtype))
        cores = np.zeros((count, *top), dtype)
        cores[present] = np.concatenate([term.core for term in terms], axis=None)
    return cores, [stack.reshape(count, -1, stack.shape[1]) for stack in stacks]


def _measure(
    cores: Array, rows: list[Array], given: Scales | None = None
) -> tuple[Array, list[Array], Scales]:
    """Find the size of each term, equilibrating first if its factors could overflow."""
    overlaps = [_gram(matrix) for matrix in rows]
    squares = [overlap.diagonal(0, 1, 2).real for overlap in overlaps]
    core_norms, columns = norms(cores), [np.sqrt(square) for square in squares]
    if given is None and not _tame(rows, squares):
        cores, rows, shifts = equilibrate(cores, rows)
        return _measure(cores, rows, Scales(core_norms, core_norms, columns, shifts))
    sizes = core_norms
    if not all(map(_orthonormal, overlaps)):  # rounded terms, the usual kind, need no more
        divisors = np.where(core_norms > 0, core_norms, 1)[:, None]
        flat = divided(cores.reshape(len(cores), -1), divisors)
        unit = flat.reshape(cores.shape)
        exact = np.vecdot(flat, multi_ttm(unit, overlaps).reshape(flat.shape)).real
        uncancelled = multi_ttm(np.abs(unit) ** 2, [square[..., None] for square in squares])
        sizes = core_norms * np.sqrt(np.maximum(exact, uncancelled.ravel()))
    if given is None:
        return cores, rows, Scales(sizes, core_norms, columns, None)
    return cores, rows, Scales(sizes, given.cores, columns, given.shifts)


def _gram(rows: Array) -> Array:
    if rows.shape[1] == 1:
        return squared_norms(rows)[..., None]
    # In one piece, NumPy would call BLAS's symmetric product, which is 3 times slower on few rows.
    adjoint = rows.conj().mT
    return np.concatenate([rows[:, :1] @ adjoint, rows[:, 1:] @ adjoint], axis=1)


def _orthonormal(overlap: Array) -> bool:
    """Tell whether the rows behind these inner products are orthonormal, padding aside."""
    return bool(np.abs(overlap - np.eye(overlap.shape[1]) * (overlap != 0)).max() < 1e-4)


def _tame(rows: list[Array], squares: list[Array]) -> bool:
    """Tell whether products of column norms, one per mode, stay between 1e-60 and 1e60."""
    limit, every = 10 ** (120 / len(rows)), np.concatenate(squares, axis=1)
    if not every.max() < limit:
        return False
    return bool(every.min() > 1 / limit) or not any(
        matrix[square <= 1 / limit].any() for matrix, square in zip(rows, squares, strict=True)
    )


def _is_zero(term: Term) -> bool:
    """Tell whether each entry of the core is zero, or meets a column of zeros."""
    return not term.core.any() or not term.core[np.ix_(*[m.any(axis=1) for m in term.rows])].any()


def _explain(term: Term, index: int) -> None:
    numeric_array(term.core, f"term {index}: the core")
    for mode, factor in enumerate(term.rows):
        numeric_array(factor, f"term {index}: the factor of mode {mode}")
    raise ValueError(f"term {index} has a norm beyond the range of float64; rescale the terms")
