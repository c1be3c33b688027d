"""Expressions end to end along one mode."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._resources import require_memory
from ..kernels.bases import extend_basis
from ..kernels.multilinear import CHUNK, EPS, Array, multi_ttm, norms, unfold
from ..summation.terms import Term, equilibrated, term_from_rows
from .mapping import bytes_of_copy, leaf_of, mapped, parts_of
from .nodes import Expression, Leaf, in_double, joined
from .number_types import stored

_ALWAYS_PADDED = 2**22  # bytes of a result that is not worth a search for shared bases
_COLUMN_ROUNDOFF = 16 * EPS
_ADVICE = "Join fewer tensors at a time, and round each group."


def concatenated(pieces: Sequence[Expression], mode: int) -> Expression:
    """Return the sum of the pieces, each padded with zeros to its place along `mode`.

    That takes memory quadratic in their number. So many pieces become one term instead, if they
    share bases in the other modes that make it smaller.
    """
    ends = np.cumsum([piece.shape[mode] for piece in pieces]).tolist()
    needed = sum(bytes_of_copy(piece, {mode: ends[-1]}) for piece in pieces)
    if needed > _ALWAYS_PADDED and all(piece.is_plain for piece in pieces):
        dtype = np.result_type(*{piece.dtype for piece in pieces})
        # With R the product of the bases' sizes, the factor has R columns and the core R² entries.
        half = needed // dtype.itemsize // 2
        bases = _shared_bases(pieces, mode, most=min(half // ends[-1], math.isqrt(half)))
        if bases is not None:
            return Expression([stored(_in_bases(pieces, mode, bases, in_double(dtype)), dtype)])
    require_memory(needed, "The concatenation", _ADVICE, copies=1.5)
    padded = [_padded(piece, mode, end, ends[-1]) for piece, end in zip(pieces, ends)]
    return joined(padded, np.ones(len(padded)))


def _padded(expression: Expression, mode: int, end: int, size: int) -> Expression:
    def pad(matrix: Array) -> Array:
        wide = np.zeros((len(matrix), size), matrix.dtype)
        wide[:, end - matrix.shape[1] : end] = matrix
        return wide

    def change(leaf: Leaf) -> Leaf:
        parts = parts_of(leaf)
        return leaf_of(parts.with_rows(mode, list(map(pad, parts.rows[mode]))))

    return mapped(expression, change)


def _shared_bases(pieces: Sequence[Expression], mode: int, most: int) -> dict[int, Array] | None:
    """Return an orthonormal basis per other mode, unless their sizes multiply to over `most`."""
    terms = list(dict.fromkeys(term for piece in pieces for term in piece.terms))
    bases: dict[int, Array] = {}
    for other, size in enumerate(pieces[0].shape):
        if other == mode:
            continue
        columns = np.concatenate([term.rows[other] for term in terms])
        columns = columns.astype(in_double(columns.dtype), copy=False)
        basis, step = columns[None, :0], max(1, CHUNK // 16 // size)
        for at in range(0, len(columns), step):  # in steps, to give up early
            some = columns[at : at + step]
            basis = extend_basis(basis, some[None], _COLUMN_ROUNDOFF * norms(some)[None])
            if basis.shape[1] > most:
                return None
        bases[other] = basis[0] if basis.size else np.eye(1, size)
        most //= len(bases[other])
    return bases if most else None


def _in_bases(
    pieces: Sequence[Expression], mode: int, bases: dict[int, Array], work: np.dtype[Any]
) -> Term:
    """Return one term with these `bases`, whose factor in `mode` holds all of the pieces' cores."""
    sizes = [len(basis) for basis in bases.values()]
    width, length = math.prod(sizes), sum(piece.shape[mode] for piece in pieces)
    require_memory(width * (width + length) * work.itemsize, "The concatenation", _ADVICE, copies=3)
    slabs = []
    for piece in pieces:
        slab = np.zeros((piece.shape[mode], width), work)
        for term, weight in zip(piece.terms, piece.weights.tolist(), strict=True):
            core, rows = equilibrated(term)
            small = [own if k == mode else own @ bases[k].conj().T for k, own in enumerate(rows)]
            slab += weight * unfold(multi_ttm(core, small)[0], mode)
        slabs.append(slab)
    core = np.moveaxis(np.eye(width, dtype=work).reshape(width, *sizes), 0, mode)
    factors = bases | {mode: np.concatenate(slabs).T}
    return term_from_rows(core, [factors[k] for k in range(core.ndim)])
