"""Open the pickles of every release, though classes have moved and their fields have changed.

Whatever an old pickle needs belongs here. Files need nothing yet: each version is read as it is.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from . import tree
from .tucker import adopt, sizes_of

State = tuple[dict[str, Any] | None, dict[str, Any]]  # the instance's dictionary, and its slots

# A pickle names a class by its module. For each module that is gone: its classes, and their home.
_MOVED = {
    "tuckerlab._resources": (["TooLargeError"], "tuckerlab"),
    "tuckerlab.gmres": (["Iteration", "Solution"], "tuckerlab"),
    "tuckerlab.operators": (["KroneckerOperator"], "tuckerlab"),
    "tuckerlab.solvers.spectra": (["Spectrum"], "tuckerlab.solvers.inverse"),
    "tuckerlab.summation.job": (["RoundoffWarning"], "tuckerlab"),
    "tuckerlab.tucker": (["SumInfo", "Tucker", "TuckerProduct", "TuckerSum"], "tuckerlab"),
}


def register_moved_classes() -> None:
    """Put a stand-in for each module that is gone where `pickle` looks for it.

    A file could not do that for ``tuckerlab.gmres``: importing it would hide the function.
    """
    for old_name in _MOVED:
        module = sys.modules[old_name] = ModuleType(old_name)
        vars(module)["__getattr__"] = partial(_find_class, old_name)


def _find_class(old_name: str, name: str) -> Any:
    names, home = _MOVED[old_name]
    if name not in names:
        raise AttributeError(f"the module {old_name} is gone, and {name} with it")
    return getattr(import_module(home), name)


def state_of(x: Any, base: Any, **fields: Any) -> State:
    """Return the `fields` that stand for an instance of `base`, and all that a subclass adds."""
    default: Any = object.__getstate__(x)
    attributes, slots = default
    return attributes, {name: slots[name] for name in slots if not hasattr(base, name)} | fields


def fields_of(state: State) -> dict[str, Any]:
    """Return all fields of a tensor or a sum in today's form."""
    fields = (state[0] or {}) | state[1]
    if "_rows" in fields:  # A tensor with an array for each factor, and not one for all.
        fields["_columns"] = np.concatenate(fields.pop("_rows"), axis=None)
    return fields


def product_fields(state: dict[str, Any]) -> dict[str, Any]:
    """Return those of a product. It used to have a record per node, after those of its operands."""
    nodes: list[Any] = []
    for record in state.get("nodes", ()):
        if "core" in record:
            core, columns = (np.ascontiguousarray(record[name]) for name in ("core", "columns"))
            nodes.append(adopt(core, columns, sizes_of(record["shape"], core.shape)))
        elif "cores" in record:
            pair = tree.Pair(record["cores"], record["rows"])
            nodes.append(tree.multiply(pair, dtype=record["dtype"]))
        else:
            sides = [tree.TuckerSum([nodes[at] for at in own], w) for own, w in record["operands"]]
            nodes.append(sides[0] * sides[-1])
    return {"operands": nodes[-1].operands, "dtype": nodes[-1].dtype} if nodes else state
