"""Change every leaf of an expression, and see a `Term` and a `Pair` alike."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._resources import require_memory
from ..kernels.multilinear import Array
from ..summation.terms import term_from_rows
from .nodes import Expression, Leaf, Node, Pair, Product, Rows, formed_entries

_ADVICE = "Round the sum first, as a loop should in every step; or ask for fewer slices."


class Parts(NamedTuple):
    """The arrays of a leaf: one core or two, and per mode one matrix or two."""

    cores: Sequence[Array]
    rows: Rows
    dtype: np.dtype[Any]

    def with_rows(self, mode: int, matrices: Sequence[Array]) -> Parts:
        """Return the parts with other matrices in one mode."""
        return self._replace(rows=(*self.rows[:mode], tuple(matrices), *self.rows[mode + 1 :]))


def parts_of(leaf: Leaf) -> Parts:
    """Return a leaf's arrays, with no copy."""
    if isinstance(leaf, Pair):
        return Parts(leaf.cores, leaf.rows, leaf.dtype)
    return Parts((leaf.core,), tuple(zip(leaf.rows)), leaf.dtype)


def leaf_of(parts: Parts) -> Leaf:
    """Undo `parts_of`."""
    if len(parts.cores) == 2:
        return Pair(*parts)
    core = parts.cores[0].astype(parts.dtype, copy=False)
    return term_from_rows(core, [matrix for (matrix,) in parts.rows])


def require_copies(expression: Expression, sizes: Mapping[int, int], count: int = 1) -> None:
    """Refuse unless `count` copies of all leaves fit, with these new `sizes` of some modes."""
    require_memory(count * bytes_of_copy(expression, sizes), "The result", _ADVICE, copies=1.5)


def bytes_of_copy(expression: Expression, sizes: Mapping[int, int]) -> int:
    """Return the bytes of all distinct leaves, with these new `sizes` of some modes."""
    shape = [sizes.get(mode, size) for mode, size in enumerate(expression.shape)]
    seen, pending, entries = set(), list(expression.terms), 0
    for node in pending:  # which grows by the operands of products
        if node in seen:
            continue
        seen.add(node)
        if isinstance(node, Product):
            pending += [*node.left.terms, *node.right.terms]
        elif isinstance(node, Pair):
            heights = [sum(map(len, matrices)) for matrices in node.rows]
            entries += sum(map(operator.mul, shape, heights))
        else:
            entries += formed_entries(shape, node.ranks)
    return entries * expression.dtype.itemsize


def mapped(
    expression: Expression,
    change: Callable[[Any], Leaf],
    reweigh: Callable[[Array], Array] | None = None,
    both_operands: bool = True,
) -> Expression:
    """Apply `change` to the leaves, and `reweigh` to all weights.

    What was one object stays one, so that repeats still merge and are still changed only once.
    A change that is a factor goes to one side of each product: pass ``both_operands=False``.
    """
    nodes: dict[Node, Node] = {}
    sums: dict[int, Expression] = {}

    def node_from(node: Node) -> Node:
        if node not in nodes:
            if isinstance(node, Product):
                right = sum_from(node.right) if both_operands else node.right
                nodes[node] = Product(sum_from(node.left), right)
            else:
                nodes[node] = change(node)
        return nodes[node]

    def sum_from(old: Expression) -> Expression:
        if id(old) not in sums:
            weights = reweigh(old.weights) if reweigh else old.weights
            sums[id(old)] = Expression(list(map(node_from, old.terms)), weights)
        return sums[id(old)]

    return sum_from(expression)
