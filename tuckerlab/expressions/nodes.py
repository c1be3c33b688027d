"""The terms that an expression can have besides `Term`, and the ways to walk over them.

A `Product` has two expressions as operands, so an expression is a tree. Its *leaves* are of type
`Term` or `Pair`. Nodes compare by identity, can occur several times, and never change.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._support import Array
from .._support.checks import writable
from .._support.memory import require_memory
from ..summation.terms import Sum, Term, layout_of, stored_entries, term_from_rows
from .pairs import Pair, Rows

_HIGHEST_RANK = 10**18  # No higher rank is reported, since each squaring doubles its digits.
_DEEPEST = 64  # Products may be nested this deep; the work on them is recursive.


class Product:
    """The elementwise product of two expressions of one shape."""

    __slots__ = ("_ranks", "depth", "dtype", "left", "right", "shape")

    def __init__(self, left: Sum, right: Sum) -> None:
        self.left, self.right, self.shape = left, right, left.shape
        self.dtype: np.dtype[Any] = np.promote_types(left.dtype, right.dtype)
        self._ranks: tuple[int, ...] | None = None
        self.depth = 1
        for node in (*left.terms, *right.terms):
            if type(node) is Product:
                self.depth = max(self.depth, node.depth + 1)
        if self.depth > _DEEPEST:
            raise ValueError(
                f"products are nested over {_DEEPEST} deep; round the expression now and then"
            )

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape that the core would have."""
        if self._ranks is None:
            ranks = map(operator.mul, self.left.ranks, self.right.ranks)
            self._ranks = tuple([min(rank, _HIGHEST_RANK) for rank in ranks])
        return self._ranks


Leaf = Term | Pair
Node = Term | Pair | Product


def join_sums(parts: Sequence[Sum], weights: Sequence[complex] | Array) -> Sum:
    """Return a weighted sum of expressions as one."""
    terms = [term for part in parts for term in part.terms]
    return Sum(terms, np.concatenate([w * part.weights for w, part in zip(weights, parts)]))


def arrays_of(leaf: Leaf) -> tuple[list[Array], list[Sequence[Array]]]:
    """Return a leaf's one or two cores, and its `Rows`, so that both kinds can be treated alike."""
    if isinstance(leaf, Pair):
        return list(leaf.cores), list(leaf.rows)
    return [leaf.core], list(zip(leaf.rows))


def leaf_from(cores: Sequence[Array], rows: Rows, dtype: np.dtype[Any]) -> Leaf:
    """Undo `arrays_of`."""
    if len(cores) == 2:
        return Pair(cores, rows, dtype)
    return term_from_rows(cores[0].astype(dtype, copy=False), [matrix for (matrix,) in rows])


def with_error_of(origin: Leaf, derived: Any) -> Any:
    """Return a new leaf, which inherits the `error` of the leaf that it was made from."""
    derived.error = origin.error
    return derived


def map_leaves(
    expression: Sum,
    change: Callable[[Any], Leaf],
    reweigh: Callable[[Array], Array] | None = None,
    both_operands: bool = True,
) -> Sum:
    """Apply `change` to the leaves, and `reweigh` to all weights.

    What was one object stays one, so that repeats still merge and are changed only once. A change
    that multiplies by something must go to one side of each product: ``both_operands=False``.
    """
    nodes: dict[Node, Node] = {}
    sums: dict[int, Sum] = {}

    def map_node(node: Node) -> Node:
        if node not in nodes:
            if isinstance(node, Product):
                right = map_sum(node.right) if both_operands else node.right
                nodes[node] = Product(map_sum(node.left), right)
            else:
                nodes[node] = with_error_of(node, change(node))
        return nodes[node]

    def map_sum(old: Sum) -> Sum:
        if id(old) not in sums:
            weights = reweigh(old.weights) if reweigh else old.weights
            sums[id(old)] = Sum(list(map(map_node, old.terms)), weights)
        return sums[id(old)]

    return map_sum(expression)


def map_rows(expression: Sum, mode: int, change: Callable[[Array], Array]) -> Sum:
    """Apply `change` to every transposed factor of one mode."""

    def change_leaf(leaf: Leaf) -> Leaf:
        cores, rows = arrays_of(leaf)
        rows[mode] = list(map(change, rows[mode]))
        return leaf_from(cores, rows, leaf.dtype)

    return map_leaves(expression, change_leaf)


def require_copies(expression: Sum, sizes: Mapping[int, int], count: int = 1) -> None:
    """Refuse unless `count` copies of all leaves fit, with these new `sizes` of some modes."""
    advice = "Round the sum first, as a loop should in every step; or ask for fewer slices."
    require_memory(count * bytes_of_copy(expression, sizes), "The result", advice, copies=1.5)


def bytes_of_copy(expression: Sum, sizes: Mapping[int, int]) -> int:
    """Return the bytes of all distinct leaves, with these new `sizes` of some modes."""
    shape = [sizes.get(mode, size) for mode, size in enumerate(expression.shape)]
    entries = 0
    for leaf in distinct_leaves(expression):
        if isinstance(leaf, Pair):
            heights = [sum(map(len, matrices)) for matrices in leaf.rows]
            entries += sum(map(operator.mul, shape, heights))
        else:
            entries += stored_entries(shape, leaf.ranks)
    return entries * expression.dtype.itemsize


def distinct_leaves(expression: Sum) -> Iterator[Leaf]:
    """Yield each leaf once."""
    seen, pending = set(), list(expression.terms)
    for node in pending:  # The list grows by the operands of products.
        if node in seen:
            continue
        seen.add(node)
        if isinstance(node, Product):
            pending += [*node.left.terms, *node.right.terms]
        else:
            yield node


def to_records(root: Node) -> list[dict[str, Any]]:
    """Return a product as plain arrays and indices, which is the form in which it is pickled.

    Each node has one record, after those of its operands, however many products share it.
    """
    records: list[dict[str, Any]] = []
    places: dict[Node, int] = {}

    def place_of(node: Node) -> int:
        if node not in places:
            records.append(record_of(node))
            places[node] = len(records) - 1
        return places[node]

    def record_of(node: Node) -> dict[str, Any]:
        if isinstance(node, Term):
            return {"core": node.core, "columns": node.columns, "shape": node.shape}
        if isinstance(node, Pair):
            return {"cores": node.cores, "rows": node.rows, "dtype": node.dtype}
        sides = [node.left] if node.left is node.right else [node.left, node.right]
        return {"operands": [(list(map(place_of, side.terms)), side.weights) for side in sides]}

    place_of(root)
    return records


def from_records(records: list[dict[str, Any]]) -> Any:
    """Undo `to_records`."""
    nodes: list[Node] = []
    for record in records:
        if "core" in record:
            core, columns = writable(record["core"]), writable(record["columns"])
            nodes.append(Term(core, columns, layout_of(record["shape"], core.shape)))
        elif "cores" in record:
            nodes.append(Pair(record["cores"], record["rows"], record["dtype"]))
        else:
            sides = [Sum([nodes[at] for at in own], w) for own, w in record["operands"]]
            nodes.append(Product(sides[0], sides[-1]))
    return nodes[-1]
