"""Open the pickles of every release, though classes have moved and their fields have changed.

Whatever an old pickle needs belongs here. Files need nothing yet: they have one format version.
"""

from __future__ import annotations

import sys
from collections.abc import Collection
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

State = tuple[dict[str, Any] | None, dict[str, Any]]  # the instance's dictionary, and its slots

# A pickle names a class by its module. For each module that is gone: its classes, and their home.
_MOVED = {
    "tuckerlab._resources": {"TooLargeError": "tuckerlab"},
    "tuckerlab.gmres": {"Iteration": "tuckerlab", "Solution": "tuckerlab"},
    "tuckerlab.operators": {"KroneckerOperator": "tuckerlab"},
    "tuckerlab.solvers.spectra": {"Spectrum": "tuckerlab.solvers.inverse"},
    "tuckerlab.summation.job": {"RoundoffWarning": "tuckerlab"},
}


def register_moved_classes() -> None:
    """Put a stand-in for each module that is gone where `pickle` looks for it.

    A file could not do that for ``tuckerlab.gmres``: importing it would hide the function.
    """
    for old_name in _MOVED:
        module = sys.modules[old_name] = ModuleType(old_name)
        vars(module)["__getattr__"] = partial(_find_class, old_name)


def _find_class(old_name: str, name: str) -> Any:
    if name not in _MOVED[old_name]:
        raise AttributeError(f"the module {old_name} is gone, and {name} with it")
    return getattr(import_module(_MOVED[old_name][name]), name)


def state_of(instance: Any, hidden: Collection[str], **stored: Any) -> State:
    """Return Python's default state, with `stored` in place of the `hidden` slots."""
    default: Any = object.__getstate__(instance)
    attributes, slots = default
    return attributes, stored | {name: slots[name] for name in slots if name not in hidden}


def restore(instance: Any, state: State, stored: Collection[str]) -> dict[str, Any]:
    """Set all of a `state` except its `stored` fields, and return all fields in today's form."""
    fields = (state[0] or {}) | state[1]
    if "_rows" in fields:  # A tensor with an array for each factor, and not one for all.
        fields["_columns"] = np.concatenate(fields.pop("_rows"), axis=None)
    for name in fields.keys() - stored:
        setattr(instance, name, fields[name])
    return fields


def restore_with_defaults(instance: Any, fields: list[Any]) -> None:
    """Restore a frozen dataclass with slots, whose pickle may lack its last fields."""
    instance.__init__(*fields)
