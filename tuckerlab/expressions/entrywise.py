"""Operations that move, pick, scale or convert entries. They pass through a product to its leaves.

None of them rounds or forms anything, and each returns an expression of the same structure.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._support import Array
from .._support.memory import require_memory
from ..kernels.multilinear import divide
from ..summation.terms import Sum, Term, cast_term, in_double, multiply_within_range
from .nodes import (
    Leaf,
    Node,
    Product,
    arrays_of,
    join_sums,
    leaf_from,
    map_leaves,
    map_rows,
    require_copies,
    with_error_of,
)
from .pairs import Pair

Parts = tuple[Sum | None, Sum | None]  # a real and an imaginary part; None stands for zero


def transpose(expression: Sum, axes: Sequence[int]) -> Sum:
    """Return the expression whose mode k is the given one's mode ``axes[k]``."""

    def change(leaf: Leaf) -> Leaf:
        cores, rows = arrays_of(leaf)
        cores = [core.transpose(axes).copy() for core in cores]
        return leaf_from(cores, [rows[mode] for mode in axes], leaf.dtype)

    return map_leaves(expression, change)


def take_slices(expression: Sum, indices: Array, mode: int) -> Sum:
    """Return the slices at `indices` along `mode`."""
    require_copies(expression, {mode: len(indices)})
    return map_rows(expression, mode, lambda matrix: matrix.take(indices, axis=1))


def scale_along(expression: Sum, vector: Array, mode: int) -> Sum:
    """Multiply slice i along `mode` by ``vector[i]``."""
    if expression.is_one_term:
        (term,) = expression.terms
        scaled = multiply_within_range(_scale_factor, term, vector, mode)
        return Sum([with_error_of(term, scaled)], expression.weights)
    require_copies(expression, {})

    def change(leaf: Leaf) -> Leaf:
        dtype = np.promote_types(leaf.dtype, vector.dtype)
        if isinstance(leaf, Term):
            wide = leaf.astype(in_double(leaf.dtype))
            return postpone_cast(multiply_within_range(_scale_factor, wide, vector, mode), dtype)
        (left, right), rows = arrays_of(leaf)
        peak = np.array(np.abs(vector).max() or 1, float)  # A pair keeps its scale in its cores.
        rows[mode] = [rows[mode][0] * divide(vector, peak), *rows[mode][1:]]
        return Pair([left * peak, right], rows, dtype)

    return map_leaves(expression, change, both_operands=False)


def scale_along_each(expression: Sum, vectors: Mapping[int, Array]) -> Sum:
    """Do what `scale_along` does for several modes, each with its vector."""
    for mode, vector in vectors.items():
        expression = scale_along(expression, vector, mode)
    return expression


def _scale_factor(term: Term, vector: Array, mode: int) -> Term:
    dtype, end = np.promote_types(term.dtype, vector.dtype), term.layout.ends[mode]
    columns = term.columns.astype(dtype)
    rows = columns[end - term.ranks[mode] * len(vector) : end].reshape(-1, len(vector))
    rows *= vector
    return Term(term.core.astype(dtype, copy=False), columns, term.layout)


def cast(expression: Sum, dtype: np.dtype[Any]) -> Sum:
    """Return the expression in another type, which is complex if the expression is."""

    def change(leaf: Leaf) -> Leaf:
        if isinstance(leaf, Pair):
            return Pair(leaf.cores, leaf.rows, dtype)
        if expression.is_one_term or np.can_cast(leaf.dtype, dtype):
            return cast_term(leaf, dtype)
        return postpone_cast(leaf.astype(in_double(leaf.dtype)), dtype)

    return map_leaves(expression, change)


def postpone_cast(term: Term, dtype: np.dtype[Any]) -> Leaf:
    """Return a term that was computed in double precision as a leaf of `dtype`, with no loss.

    The terms of a sum may cancel, so single precision has to wait until they have been added. A
    `Pair` keeps double arrays under any `dtype`, so the term is paired with the number 1.
    """
    if dtype == in_double(dtype):
        return term.astype(dtype)
    unit = np.ones((1,) * term.core.ndim)
    return Pair((term.core, unit), list(zip(term.rows)), dtype)


def conjugate(expression: Sum) -> Sum:
    """Return the complex conjugate."""

    def change(leaf: Leaf) -> Leaf:
        if leaf.dtype.kind != "c":
            return leaf
        cores, rows = arrays_of(leaf)
        rows = [[matrix.conj() for matrix in matrices] for matrices in rows]
        return leaf_from([core.conj() for core in cores], rows, leaf.dtype)

    return map_leaves(expression, change, np.conjugate)


def real_and_imaginary(expression: Sum) -> Parts:
    """Return both parts, as expressions in real numbers."""
    known: dict[Node, Parts] = {}

    def split_sum(total: Sum) -> Parts:
        if total.dtype.kind != "c":
            return total, None
        real, imaginary = [], []
        for node, weight in zip(total.terms, total.weights.tolist(), strict=True):
            if node not in known:
                known[node] = split_node(node)
            a, b = known[node]
            real += [(a, weight.real), (b, -weight.imag)]
            imaginary += [(a, weight.imag), (b, weight.real)]
        return _combine(real), _combine(imaginary)

    def split_node(node: Node) -> Parts:
        if node.dtype.kind != "c":
            return Sum([node]), None
        if isinstance(node, Product):
            (a, b), (c, d) = split_sum(node.left), split_sum(node.right)
            real = _combine([(_times(a, c), 1), (_times(b, d), -1)])
            return real, _combine([(_times(a, d), 1), (_times(b, c), 1)])
        return _split_leaf(node)

    return split_sum(expression)


def _times(left: Sum | None, right: Sum | None) -> Sum | None:
    return None if left is None or right is None else Sum([Product(left, right)])


def _combine(weighted: list[tuple[Sum | None, float]]) -> Sum | None:
    present = [(part, weight) for part, weight in weighted if part is not None and weight]
    return join_sums(*zip(*present)) if present else None


def _split_leaf(leaf: Leaf) -> Parts:
    """A factor ``A + iB`` is ``[A, B]`` times ``[I; iI]``, and its core takes up the latter."""
    cores, rows = arrays_of(leaf)
    for mode, matrices in enumerate(rows):
        rows[mode] = real = [matrix.real for matrix in matrices]
        for side, matrix in enumerate(matrices):
            if matrix.imag.any():
                advice = "Use (x + x.conj()) / 2 instead."
                require_memory(2 * cores[side].nbytes, "The core of a real part", advice, copies=3)
                cores[side] = np.concatenate([cores[side], 1j * cores[side]], axis=mode)
                real[side] = np.concatenate([matrix.real, matrix.imag])

    def with_cores(*own: Array) -> Sum:
        contiguous = [core.copy() for core in own]
        return Sum([leaf_from(contiguous, rows, np.finfo(leaf.dtype).dtype)])

    if len(cores) == 1:
        return with_cores(cores[0].real), with_cores(cores[0].imag)
    g, h = cores
    real_part = join_sums([with_cores(g.real, h.real), with_cores(g.imag, h.imag)], [1.0, -1.0])
    imaginary = join_sums([with_cores(g.real, h.imag), with_cores(g.imag, h.real)], [1.0, 1.0])
    return real_part, imaginary
