"""Operations that move, pick or scale slices. They pass through a product to its operands."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._support import Array
from .._support.memory import require_memory
from ..kernels.multilinear import divide, norms, ttm
from ..summation.terms import Term, equilibrate_term, in_double, term_from_rows
from .nodes import (
    Expression,
    Leaf,
    Node,
    Pair,
    Parts,
    Product,
    join_sums,
    leaf_of,
    map_leaves,
    parts_of,
    require_copies,
)

_ADVICE = "Use (x + x.conj()) / 2 instead."

# None stands for a part that is zero.
Split = tuple[Expression | None, Expression | None]


def transpose(expression: Expression, axes: Sequence[int]) -> Expression:
    """Return the expression whose mode k is the given one's mode ``axes[k]``."""

    def change(leaf: Leaf) -> Leaf:
        parts = parts_of(leaf)
        cores = [core.transpose(axes).copy() for core in parts.cores]
        return leaf_of(parts._replace(cores=cores, rows=tuple([parts.rows[k] for k in axes])))

    return map_leaves(expression, change)


def take_slices(expression: Expression, indices: Array, mode: int) -> Expression:
    """Return the slices at `indices` along `mode`."""
    require_copies(expression, {mode: len(indices)})

    def change(leaf: Leaf) -> Leaf:
        parts = parts_of(leaf)
        return leaf_of(parts.with_rows(mode, [m.take(indices, axis=1) for m in parts.rows[mode]]))

    return map_leaves(expression, change)


def scale_along(expression: Expression, vector: Array, mode: int) -> Expression:
    """Multiply slice i along `mode` by ``vector[i]``."""
    if len(expression.terms) == 1 and type(term := expression.terms[0]) is Term:  # a solver's case
        return Expression([_scale_term(term, vector, mode)], expression.weights)
    require_copies(expression, {})

    def change(leaf: Leaf) -> Leaf:
        if isinstance(leaf, Term):
            wide = _scale_term(leaf.astype(in_double(leaf.dtype)), vector, mode)
            return standing_for(wide, np.promote_types(leaf.dtype, vector.dtype))
        (left, right), (first, *others) = leaf.cores, leaf.rows[mode]
        peak = np.array(np.abs(vector).max() or 1, float)  # the scale of a pair stays in its cores
        parts = Parts([left * peak, right], leaf.rows, np.promote_types(leaf.dtype, vector.dtype))
        return leaf_of(parts.with_rows(mode, [first * divide(vector, peak), *others]))

    return map_leaves(expression, change, both_operands=False)


def scale_along_each(expression: Expression, vectors: Mapping[int, Array]) -> Expression:
    """Do that for several modes, each with its vector."""
    for mode, vector in vectors.items():
        expression = scale_along(expression, vector, mode)
    return expression


def _scale_term(term: Term, vector: Array, mode: int) -> Term:
    dtype = np.promote_types(term.core.dtype, vector.dtype)
    try:
        with np.errstate(over="raise", under="raise"):
            return _scale_factor(term, vector, mode, dtype)
    except FloatingPointError:  # the core's scale may make up for the factor's
        with np.errstate(under="ignore"):
            return cast_term(
                _scale_factor(with_unit_columns(term), vector, mode, in_double(dtype)), dtype
            )


def _scale_factor(term: Term, vector: Array, mode: int, dtype: np.dtype[Any]) -> Term:
    columns, end = term.columns.astype(dtype), term.layout.ends[mode]
    rows = columns[end - term.layout.ranks[mode] * len(vector) : end].reshape(-1, len(vector))
    rows *= vector
    return Term(term.core.astype(dtype, copy=False), columns, term.layout)


def conjugate(expression: Expression) -> Expression:
    """Return the complex conjugate."""

    def change(leaf: Leaf) -> Leaf:
        if leaf.dtype.kind != "c":
            return leaf
        cores, rows, dtype = parts_of(leaf)
        conjugates = tuple([tuple([matrix.conj() for matrix in own]) for own in rows])
        return leaf_of(Parts([core.conj() for core in cores], conjugates, dtype))

    return map_leaves(expression, change, np.conjugate)


def cast(expression: Expression, dtype: np.dtype[Any]) -> Expression:
    """Return the expression in another type, which is complex if the expression is."""

    def change(leaf: Leaf) -> Leaf:
        return (
            cast_term(leaf, dtype) if isinstance(leaf, Term) else Pair(leaf.cores, leaf.rows, dtype)
        )

    return map_leaves(expression, change)


def cast_term(term: Term, dtype: np.dtype[Any]) -> Term:
    """Cast a term. If a column or the core is out of range, the core takes the whole scale."""
    if term.dtype == dtype:
        return term
    precision = np.finfo(dtype)
    if precision.bits >= np.finfo(term.dtype).bits:
        return term.astype(dtype)
    least, most = float(precision.tiny / precision.eps), float(precision.max)
    peaks = np.concatenate([np.abs(matrix).max(axis=1) for matrix in (*term.rows, term.flat[None])])
    if ((peaks == 0) | ((least < peaks) & (peaks < most))).all():
        return term.astype(dtype)
    term = with_unit_columns(term)
    if (peak := np.abs(term.core).max()) and not float(precision.tiny) < peak < most:
        raise ValueError(f"the tensor's norm is beyond the range of {dtype}; rescale it")
    return term.astype(dtype)


def standing_for(term: Term, dtype: np.dtype[Any]) -> Leaf:
    """Return a term of a sum, computed in double precision, as one of `dtype` that loses nothing.

    The terms may cancel, so single precision has to wait until they have been added.
    """
    if dtype == in_double(dtype):
        return term.astype(dtype)
    unit = np.ones((1,) * term.core.ndim)
    return Pair((term.core, unit), tuple(zip(term.rows)), dtype)


def with_unit_columns(term: Term) -> Term:
    """Return the term in double precision, with all of its scale in the core."""
    (core,), stacks = equilibrate_term(term)
    rows = []
    for mode, (matrix,) in enumerate(stacks):
        lengths = norms(matrix)
        rows.append(divide(matrix, np.where(lengths > 0, lengths, 1)[:, None]))
        core = ttm(core, np.diag(lengths), mode)
    return term_from_rows(core, rows)


def real_and_imaginary(expression: Expression) -> Split:
    """Return both parts, as expressions in real numbers."""
    known: dict[Node, Split] = {}

    def of_sum(total: Expression) -> Split:
        if total.dtype.kind != "c":
            return total, None
        real, imaginary = [], []
        for node, weight in zip(total.terms, total.weights.tolist(), strict=True):
            if node not in known:
                known[node] = of_node(node)
            a, b = known[node]
            real += [(a, weight.real), (b, -weight.imag)]
            imaginary += [(a, weight.imag), (b, weight.real)]
        return _combine(real), _combine(imaginary)

    def of_node(node: Node) -> Split:
        if node.dtype.kind != "c":
            return Expression([node]), None
        if isinstance(node, Product):
            (a, b), (c, d) = of_sum(node.left), of_sum(node.right)
            real = _combine([(_times(a, c), 1), (_times(b, d), -1)])
            return real, _combine([(_times(a, d), 1), (_times(b, c), 1)])
        return _split_leaf(node)

    return of_sum(expression)


def _times(left: Expression | None, right: Expression | None) -> Expression | None:
    return None if left is None or right is None else Expression([Product(left, right)])


def _combine(weighted: list[tuple[Expression | None, float]]) -> Expression | None:
    present = [(part, weight) for part, weight in weighted if part is not None and weight]
    return join_sums(*zip(*present)) if present else None


def _split_leaf(leaf: Leaf) -> Split:
    """A factor ``A + iB`` is ``[A, B]`` times ``[I; iI]``, and its core takes up the latter."""
    parts = parts_of(leaf)
    cores, rows = list(parts.cores), []
    for mode, matrices in enumerate(parts.rows):
        real = [matrix.real for matrix in matrices]
        for side, matrix in enumerate(matrices):
            if matrix.imag.any():
                require_memory(2 * cores[side].nbytes, "The core of a real part", _ADVICE, copies=3)
                cores[side] = np.concatenate([cores[side], 1j * cores[side]], axis=mode)
                real[side] = np.concatenate([matrix.real, matrix.imag])
        rows.append(tuple(real))

    def with_cores(*own: Array) -> Expression:
        contiguous = [core.copy() for core in own]
        return Expression([leaf_of(Parts(contiguous, tuple(rows), np.finfo(leaf.dtype).dtype))])

    if len(cores) == 1:
        return with_cores(cores[0].real), with_cores(cores[0].imag)
    g, h = cores
    real_part = join_sums([with_cores(g.real, h.real), with_cores(g.imag, h.imag)], [1.0, -1.0])
    return real_part, join_sums(
        [with_cores(g.real, h.imag), with_cores(g.imag, h.real)], [1.0, 1.0]
    )
