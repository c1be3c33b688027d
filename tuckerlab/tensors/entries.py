"""Dense entries of an expression, added and multiplied as NumPy would, in double precision.

No flat sum is used, so the entries are exact also in the tails.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._support import Array, in_double
from .._support.indexing import per_mode
from .._support.memory import require_memory
from ..kernels.kronecker import add_kron_ttm, kron_dots, require_work_space
from ..kernels.multilinear import CHUNK, frobenius, khatri_rao, multi_ttm, norms, unfold
from ..kernels.scaling import balanced, rescale
from .entrywise import map_leaves
from .tree import Leaf, Pair, TuckerProduct, terms_of
from .tucker import Tucker, from_rows

_MOST_POINTS = 2**14  # Entries are computed for this many points at a time.
_ADVICE = "Take slices such as x[i, :, k], or use norm, inner and relative_error instead."


def block(x: Any, key: Any) -> Array:
    """Return ``dense[key]``, for a key that selects a block."""
    indices, shape = per_mode(key, x.shape)
    work = in_double(x.dtype)
    if 0 in shape:
        return np.zeros(shape, work)
    needed = math.prod(shape) * work.itemsize
    copies = 1.5 if isinstance(x, Tucker) else 2.5 + x.depth
    require_memory(needed, f"A dense array of shape {tuple(shape)}", _ADVICE, copies=copies)
    return _evaluate(x, partial(_leaf_block, indices=indices)).reshape(shape)


def at_points(x: Any, points: Array) -> Array:
    """Return one entry for each row of indices."""
    values = np.empty(len(points), in_double(x.dtype))
    for at in range(0, len(points), _MOST_POINTS):
        some = points[at : at + _MOST_POINTS].T
        values[at : at + _MOST_POINTS] = _evaluate(x, partial(_leaf_points, indices=some))
    return values


def at_indices(x: Any, indices: Sequence[Array]) -> Array:
    """Return NumPy's ``dense[indices]``, for flat arrays of indices or for those of `numpy.ix_`."""
    return at_points(x, np.transpose(indices)) if indices[0].ndim == 1 else block(x, tuple(indices))


def peak(x: Any) -> float:
    """Return a bound on the size of every entry."""
    with np.errstate(over="ignore"):
        return float(abs(_evaluate(map_leaves(x, lambda leaf: leaf, reweigh=abs), _leaf_peak)))


def _evaluate(x: Any, of_leaf: Callable[[Any, complex], Array]) -> Array:
    """Combine the entries of the leaves, each of which gets its weight."""
    kept: dict[Any, Array] = {}  # Powers repeat operands, so those with products are kept.

    def of_operand(operand: Any) -> Array:
        if operand.depth and operand not in kept:
            kept[operand] = of_sum(operand)
        return kept[operand] if operand.depth else of_sum(operand)

    def of_term(term: Any, weight: complex) -> Array:
        if not isinstance(term, TuckerProduct):
            return of_leaf(term, weight)
        if len(term.operands) == 1:
            return of_leaf(term.operands[0], weight)
        return of_operand(term.operands[0]) * of_operand(term.operands[1]) * weight

    def of_sum(node: Any) -> Array:
        parts = map(of_term, *terms_of(node))
        total = np.asarray(next(parts), in_double(node.dtype))
        for part in parts:
            total += part
        return total

    return of_sum(x)


def _weighted(leaf: Tucker, indices: Any, weight: complex) -> tuple[Array, list[Array]]:
    """Return a tensor's core times `weight`, and moderate rows of the entries at `indices`."""
    core, rows, exponent = balanced(leaf.core, [own[:, at] for own, at in zip(leaf.rows, indices)])
    return rescale(core, weight, exponent), rows


def _pair_matrices(pair: Pair, indices: Any) -> list[Array]:
    return [
        pair.as_matrices(mode, khatri_rao([matrix[:, at] for matrix in own]).T)
        for mode, (own, at) in enumerate(zip(pair.rows, indices))
    ]


def _leaf_block(leaf: Leaf, weight: complex, indices: Any) -> Array:
    if isinstance(leaf, Pair):
        counts = [own[0][0, at].size for own, at in zip(leaf.rows, indices)]
        require_work_space(leaf.cores, max(counts))
        out = np.zeros(counts, leaf.dtype)
        add_kron_ttm(out, leaf.cores, _pair_matrices(leaf, indices))
        return rescale(out, weight, leaf.exponent)
    core, rows = _weighted(leaf, indices, weight)
    # Modes that shrink go first, so that no intermediate outgrows the core and the result.
    cores = multi_ttm(core[None], [m if m.shape[0] > m.shape[1] else None for m in rows])
    return multi_ttm(cores, [m if m.shape[0] <= m.shape[1] else None for m in rows])[0]


def _leaf_points(leaf: Leaf, weight: complex, indices: Array) -> Array:
    is_pair = isinstance(leaf, Pair)
    step = max(1, CHUNK // (sum(leaf.ranks) if is_pair else math.prod(leaf.ranks[1:])))
    values = []
    for some in (indices[:, at : at + step] for at in range(0, indices.shape[1], step)):
        if isinstance(leaf, Pair):
            require_work_space(leaf.cores, step)
            dots = kron_dots(leaf.cores, _pair_matrices(leaf, some))
            values.append(rescale(dots, weight, leaf.exponent))
            continue
        core, (first, *others) = _weighted(leaf, some, weight)
        left = first.T @ core.reshape(len(core), -1)
        for rows in others:
            left = (rows.T[:, None] @ left.reshape(*rows.T.shape, -1))[:, 0]
        values.append(left[:, 0])
    return np.concatenate(values)


def _leaf_peak(leaf: Leaf, weight: complex) -> Array:
    """Bound the entries by the largest ‖U[i, :]‖ of each factor U, or by its columns' peaks."""
    if isinstance(leaf, Pair):
        sizes = [*map(frobenius, leaf.cores), *[norms(m.T).max() for own in leaf.rows for m in own]]
        return rescale(np.prod(sizes), weight, leaf.exponent)
    core, rows, exponent = balanced(leaf.core, leaf.rows)
    by_columns = multi_ttm(abs(core)[None], [abs(m).max(axis=1, keepdims=True) for m in rows])
    by_rows = frobenius(core) * math.prod(norms(matrix.T).max() for matrix in rows)
    return rescale(np.minimum(by_columns.item(), by_rows), weight, exponent)


def as_tucker(
    array: Array, rows: Sequence[Array | None] | None = None, origin: Any = None
) -> Tucker:
    """Return an array as a core between `rows` or identities, exactly and in little memory.

    A mode that is longer than all others together gets the numbers into its factor instead, and the
    core only sorts them. An SVD would do too, but lose the small entries.
    """
    given, mode = rows or [None] * array.ndim, int(np.argmax(array.shape))
    if array.shape[mode] ** 2 > array.size:
        fibres, own = unfold(array, mode).T, given[mode]
        given = [*given[:mode], fibres if own is None else fibres @ own, *given[mode + 1 :]]
        sorter = np.eye(len(fibres), dtype=array.dtype).reshape(-1, *np.delete(array.shape, mode))
        array = np.moveaxis(sorter, 0, mode)
    rows = [np.eye(size) if own is None else own for own, size in zip(given, array.shape)]
    return from_rows(array, rows, origin)
