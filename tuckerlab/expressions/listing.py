"""A product as a list of arrays and indices: the form in which it is pickled.

Each node is listed once, after its operands, however many products share it.
"""

from __future__ import annotations

from typing import Any

from .._checks import writable
from ..summation.terms import Term, layout_of
from .nodes import Expression, Node, Pair, Product

Record = dict[str, Any]


def listed(root: Node) -> list[Record]:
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


def from_list(records: list[Record]) -> Any:
    """Undo `listed`."""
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
