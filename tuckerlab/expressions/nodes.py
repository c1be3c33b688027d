"""The plain data of an unevaluated expression. Nodes compare by identity, and never change."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import Array
from .._support.checks import writable
from .._support.memory import require_memory
from ..summation.terms import (
    Term,
    formed_entries,
    layout_of,
    term_from_rows,
    widest_dtype,
)

ONE = np.ones(1)  # the weights of a lone term
_PLAIN = frozenset([Term])
_HIGHEST_RANK = 10**18  # that is reported; each squaring would double its digits
_DEEPEST = 64  # products within products; the work on them is recursive

# Per mode, matrices whose column-wise Kronecker product is the transposed factor.
Rows = tuple[tuple[Array, ...], ...]

_ADVICE = "Round the sum first, as a loop should in every step; or ask for fewer slices."

Record = dict[str, Any]


class Pair:
    """A Tucker term whose core is the Kronecker product of two `cores`, left unformed.

    The elementwise product of two terms is one, with both terms' `rows` in each mode. A mode
    has a single matrix once its factor has been written out, to apply an operator to it.
    The arrays are in double precision, and `dtype` is the type that the term stands for.
    """

    __slots__ = ("cores", "dtype", "ranks", "rows", "shape")

    def __init__(self, cores: Sequence[Array], rows: Rows, dtype: np.dtype[Any]) -> None:
        left, right = cores
        self.cores, self.rows, self.dtype = (left, right), rows, dtype
        self.shape = tuple([matrices[0].shape[1] for matrices in rows])
        self.ranks: tuple[int, ...] = tuple(map(operator.mul, left.shape, right.shape))


class Product:
    """The elementwise product of two expressions of one shape."""

    __slots__ = ("_ranks", "depth", "dtype", "left", "right", "shape")

    def __init__(self, left: Expression, right: Expression) -> None:
        self.left, self.right, self.shape = left, right, left.shape
        self.dtype: np.dtype[Any] = np.promote_types(left.dtype, right.dtype)
        self.depth: int = 1 + max(left.depth, right.depth)
        self._ranks: tuple[int, ...] | None = None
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


class Expression(NamedTuple):
    """``Σ weights[i] · terms[i]``, for nodes of one shape and weights in double precision."""

    terms: Sequence[Any]  # each a `Node`
    weights: Array = ONE

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return self.terms[0].shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the result: the terms' widest precision, complex if anything is."""
        return widest_dtype({term.dtype for term in self.terms}, self.weights)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape that the block core would have: the terms' ranks added up."""
        return tuple(map(sum, zip(*[term.ranks for term in self.terms], strict=True)))

    @property
    def is_plain(self) -> bool:
        """Whether it is a sum of Tucker terms, with no product."""
        return _PLAIN.issuperset(map(type, self.terms))

    @property
    def is_lone(self) -> bool:
        """Whether it is one node, which its weight changes neither in value nor in type."""
        if self.weights is ONE:
            return True
        return len(self.terms) == 1 and self.weights[0] == 1 and self.terms[0].dtype == self.dtype

    @property
    def depth(self) -> int:
        """How deep its products are nested."""
        return max([term.depth if type(term) is Product else 0 for term in self.terms])


def join_sums(parts: Sequence[Expression], weights: Sequence[complex] | Array) -> Expression:
    """Return a weighted sum of expressions as one."""
    terms = [term for part in parts for term in part.terms]
    return Expression(terms, np.concatenate([w * part.weights for w, part in zip(weights, parts)]))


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


def map_leaves(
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


def to_records(root: Node) -> list[Record]:
    """Return a record for each node, with that of `root` last."""
    records: list[Record] = []
    places: dict[Node, int] = {}

    def place_of(node: Node) -> int:
        if node not in places:
            records.append(record_of(node))
            places[node] = len(records) - 1
        return places[node]

    def record_of(node: Node) -> Record:
        if isinstance(node, Term):
            return {"core": node.core, "columns": node.columns, "shape": node.shape}
        if isinstance(node, Pair):
            return {"cores": node.cores, "rows": node.rows, "dtype": node.dtype}
        sides = [node.left] if node.left is node.right else [node.left, node.right]
        return {"operands": [(list(map(place_of, terms)), weights) for terms, weights in sides]}

    place_of(root)
    return records


def from_records(records: list[Record]) -> Any:
    """Undo `to_records`."""
    nodes: list[Node] = []
    for record in records:
        if "core" in record:
            core, columns = writable(record["core"]), writable(record["columns"])
            nodes.append(Term(core, columns, layout_of(record["shape"], core.shape)))
        elif "cores" in record:
            nodes.append(Pair(record["cores"], record["rows"], record["dtype"]))
        else:
            sides = [Expression([nodes[at] for at in own], w) for own, w in record["operands"]]
            nodes.append(Product(sides[0], sides[-1]))
    return nodes[-1]
