"""Keep the pickles of every release readable, though fields and modules change."""

from __future__ import annotations

import sys
from collections.abc import Collection
from types import ModuleType
from typing import Any

State = tuple[dict[str, Any] | None, dict[str, Any]]  # the instance's dictionary, and its slots


def state_of(instance: Any, hidden: Collection[str], **stored: Any) -> State:
    """Return Python's default state, with `stored` in place of the `hidden` slots."""
    default: Any = object.__getstate__(instance)
    attributes, slots = default
    return attributes, stored | {name: slots[name] for name in slots if name not in hidden}


def restore(instance: Any, state: State, stored: Collection[str]) -> dict[str, Any]:
    """Set all of a `state` except its `stored` fields, and return all fields."""
    fields = (state[0] or {}) | state[1]
    for name in fields.keys() - stored:
        setattr(instance, name, fields[name])
    return fields


def keep_old_module(name: str, *members: Any) -> None:
    """Let pickles find these classes and functions in a module of ours that no longer exists.

    A file could not do that for ``tuckerlab.gmres``: importing it would hide the function.
    """
    module = sys.modules[name] = ModuleType(name)
    vars(module).update({member.__name__: member for member in members})
