"""Variables that no layout takes, but that may still be a part of a file's tensor."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from .layouts import SHORT_CORES, WEIGHTS, Layout, columns_of, factor_fields, layout_in, size_of
from .variables import Fields

_MAY_WEIGH_ONE = re.compile(r"w|coef.*|scale|.*weights?", re.IGNORECASE)
_MAY_WEIGH_TERMS = re.compile(r"[wc]|wts?|coef.*|lambda|alphas?|scales?|.*weight.*", re.IGNORECASE)


def possible_parts(fields: Fields) -> Iterator[str]:
    """Yield the names of what could be a core, CP weights or factors for a layout beside it."""
    for prefix, struct, layout in _structs(fields, ""):
        if layout is None or not layout.factors:
            continue
        others = {name: value for name, value in struct.items() if name not in layout.names}
        if not layout.parts:
            components = columns_of(struct[layout.factors[0]])
            yield from (prefix + n for n, v in others.items() if _has_only_size(v, components))
        elif layout.parts[0] in SHORT_CORES:
            yield from (prefix + name for name in SHORT_CORES if size_of(others.get(name)) > 1)
        if len(second := factor_fields(others)) == len(layout.factors) > 1:
            yield prefix + second[0]


def possible_weights(fields: Fields, count: int, applied: Any) -> Iterator[str]:
    """Yield the names of what could weight `count` terms, or one, besides what is `applied`."""
    for prefix, struct, layout in _structs(fields, ""):
        for name, value in struct.items():
            is_own_weight = bool(prefix) and name.lower() in WEIGHTS
            if value is applied or (layout and (is_own_weight or name in layout.names)):
                continue
            size = size_of(value)
            pattern = _MAY_WEIGH_ONE if size == 1 else _MAY_WEIGH_TERMS
            if size in (1, count) and pattern.fullmatch(name):
                yield prefix + name


def _structs(value: Any, prefix: str) -> Iterator[tuple[str, Fields, Layout | None]]:
    """Yield the variables and every struct in them, each with its name and its layout."""
    if isinstance(value, dict):
        yield prefix, value, layout_in(value)
        for name, field in value.items():
            yield from _structs(field, f"{prefix}{name}.")
    elif isinstance(value, list):
        for at, item in enumerate(value, 1):
            if isinstance(item, dict | list):
                yield from _structs(item, f"{prefix[:-1]}{{{at}}}.")


def _has_only_size(value: Any, size: int) -> bool:
    return size_of(value) > 1 and set(value.shape) <= {1, size}
