"""Pickle an object with slots under other field names, keeping whatever a subclass has added."""

from __future__ import annotations

from collections.abc import Collection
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
