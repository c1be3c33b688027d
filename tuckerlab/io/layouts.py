"""Find the tensor among the variables of a file, and ask where that is in doubt.

The reader of every format returns the same plain values: an array, a SciPy sparse matrix, a list
(a cell array or a struct array), a dict (a struct or a Tensor Toolbox object), None for text and
the like, and a description in words for what may be a tensor but cannot be read.
docs/reference/files.md lists the layouts.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse

Fields = dict[str, Any]  # the variables of a file, or the fields of a struct

WEIGHTS = ("weights", "weight")
_CP_WEIGHTS = ("lambda", "lmbda")
_FACTORS = ("factors", "factor_matrices", "u")
NUMBERED = re.compile(r"(factors?|factor_matrices|u)_?([0-9]{1,9})", re.IGNORECASE)

CHOOSE = "with --variable NAME (variable= in Python)"
RENAME = "save the parts of one tensor as core, factors, lambda and weights"
WHAT_IS_READ = "save an array, a ttensor, a ktensor, or core with factor_0, factor_1 and so on"


class Layout(NamedTuple):
    """The names of the fields that store one tensor together."""

    kind: Literal["Tucker", "CP", "dense", "sparse", "sum"]
    parts: list[str]  # the core, the CP weights if any, or the fields of a Tensor Toolbox class
    factors: list[str]  # one list of matrices, or one matrix per mode


def is_array(value: Any) -> bool:
    """Tell whether a value is numbers, dense or sparse."""
    return isinstance(value, np.ndarray) or scipy.sparse.issparse(value)


def count_entries(value: Any) -> int:
    """Count the entries of an array; -1 for any other value."""
    return math.prod(value.shape) if is_array(value) else -1


def is_matrix_list(value: Any) -> bool:
    """Tell whether a value is a list of matrices, and nothing else."""
    return isinstance(value, list) and {getattr(item, "ndim", 0) for item in value} == {2}


def named(fields: Fields, *names: str) -> list[str]:
    """Return the fields that have one of `names` in any case, in the order of `names`."""
    return [field for name in names for field in fields if field.lower() == name]


def walk(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a value and all that is nested in it, each with a name like ``run.T{2}``."""
    yield name, value
    if isinstance(value, dict):
        for field, item in value.items():
            yield from walk(item, f"{name}.{field}".removeprefix("."))
    elif isinstance(value, list):
        for at, item in enumerate(value, 1):
            yield from walk(item, f"{name}{{{at}}}")


def find_layout(fields: Fields) -> Layout | None:
    """Return the fields that belong together as a tensor, if any do."""
    unnamed = [f"arr_{k}" for k in range(len(fields)) if f"arr_{k}" in fields]
    ranks = tuple(_count_columns(fields[name]) for name in unnamed[1:])
    if ranks and getattr(fields[unnamed[0]], "shape", None) == ranks:
        return Layout("Tucker", unnamed[:1], unnamed[1:])  # numpy.savez(path, core, *factors)
    if factors := _find_factors(fields):
        return _factored_layout(fields, factors)
    if len(parts := named(fields, "subs", "vals", "size")) == 3:
        return Layout("sparse", parts, [])
    if len(parts := named(fields, "data", "size")) == 2:
        return Layout("dense", parts, [])
    if len(fields) == 1 and isinstance(fields.get("part", fields.get("parts")), list):
        return Layout("sum", list(fields), [])
    return None


def _find_factors(fields: Fields) -> list[str]:
    """Return the field that lists the factors, or the numbered fields that hold one each."""
    for name in named(fields, *_FACTORS):
        value = fields[name]
        is_stack = getattr(value, "ndim", 0) == 3  # NumPy saves a list of equal matrices so.
        # Under a sure name, even text or a mixed cell is taken, so that it gets an error.
        is_sure = (name.lower() != "u" or "core" in fields) and not isinstance(value, dict)
        if is_matrix_list(value) or (is_sure and (is_stack or not is_array(value))):
            return [name]
        # A 3-D array named U is more often a tensor, such as a velocity, unless a core fits it.
        for middle in named(fields, "core", "g", "s", *_CP_WEIGHTS) if is_stack else ():
            shape = getattr(fields[middle], "shape", ())
            if shape != value.shape and set(shape) - {1} == {value.shape[2]}:
                return [name]
    series = defaultdict(list)
    for name, value in fields.items():
        if (match := NUMBERED.fullmatch(name)) and getattr(value, "ndim", 0) in (1, 2):
            series[match[1]].append((int(match[2]), name))
    return [name for _, name in sorted(sorted(series.values(), key=len)[-1])] if series else []


def _factored_layout(fields: Fields, factors: list[str]) -> Layout | None:
    """Find the core or the CP weights that go with `factors`. The surest names come first."""
    rank = _count_columns(fields[factors[0]])
    fitting = {name: value for name, value in fields.items() if count_entries(value) == rank}
    short_cores: list[str] = [name for name in ("S", "G") if name in fields]
    if cores := named(fields, "core") or (not named(fitting, *_CP_WEIGHTS) and short_cores):
        return Layout("Tucker", cores[:1], factors)
    # A lambda of the wrong length is taken too, so that the error is about its length.
    weights = named(fitting, *_CP_WEIGHTS, *WEIGHTS) + named(fields, *_CP_WEIGHTS)
    # With neither, only a clear name makes a CP tensor: U1 and U2 may be any two matrices.
    name = factors[0].lower()
    if weights or name in _FACTORS or (len(factors) > 1 and name.startswith("factor")):
        return Layout("CP", weights[:1], factors)
    return None


def _count_columns(factors: Any) -> int:
    """Count the columns of a factor, or of the first of several; 0 for any other value."""
    first = factors[0] if is_matrix_list(factors) else factors
    return int(first.shape[-1]) if getattr(first, "ndim", 0) > 1 else 0


def choose_tensor(variables: Fields, variable: str | None) -> tuple[Any, ...]:
    """Return the tensor named `variable`, or else the only one: its names, value and neighbours."""
    found = candidates = list(_list_candidates(variables, "", {}))
    if variable is not None:
        found = [own for own in candidates if variable in own[0]][:1]
    elif not (found := [own for own in candidates if _holds_tensor(own[1])]):
        # Vectors and matrices count only if the file has nothing else.
        found = [own for own in candidates if count_entries(own[1]) > 1 or is_matrix_list(own[1])]
    shown = (f"{n[0]} ({v})" if isinstance(v, str) else n[0] for n, v, _ in found or candidates)
    held = ", ".join(shown)[:300] or "a header"
    if not found:
        raise ValueError(f"it holds no tensor {variable or 'at all'}, only {held}; {WHAT_IS_READ}")
    if len(found) > 1:
        raise ValueError(f"it holds several tensors: {held}; choose one {CHOOSE}, or {RENAME}")
    return found[0]


def _list_candidates(fields: Fields, prefix: str, outer: Fields) -> Iterator[tuple[Any, ...]]:
    """Yield what may be a tensor: the names that choose it, its value, and the fields beside it."""
    names = layout.factors + layout.parts if (layout := find_layout(fields)) else []
    if taken := set(names):
        yield [prefix[:-1] or names[0], *(prefix + name for name in names)], fields, outer
    for name, value in fields.items():
        if isinstance(value, dict) and name not in taken:
            yield from _list_candidates(value, f"{prefix}{name}.", fields)
        elif name not in taken and name.lower() not in WEIGHTS:
            yield [prefix + name], value, fields


def _holds_tensor(value: Any) -> bool:
    """Tell whether a value is, or contains, a layout or an array of three or more modes."""
    return any(
        find_layout(x) if isinstance(x, dict) else isinstance(x, str) or getattr(x, "ndim", 0) > 2
        for _, x in walk(value)
    )
