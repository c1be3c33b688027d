"""Find the tensor among the variables of a file, and ask where that is in doubt.

The reader of every format returns the same plain values: an array, a SciPy sparse matrix, a list
(a cell array or a struct array), a dict (a struct or a Tensor Toolbox object), or `Unread`.

`find_layout` recognises the variables that together store one tensor, such as a core and its
factors. `choose_tensor` picks the file's one tensor, and refuses if another variable may be a
part of it, since passing over a core or a weight would give wrong numbers with no sign of it.
docs/reference/files.md lists the layouts.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse

from .._support import Array
from .limits import MOST_MODES

Fields = dict[str, Any]  # the variables of a file, or the fields of a struct

# The names that are understood. All but the short names of cores may be in any case.
WEIGHTS = ("weights", "weight")
_CP_WEIGHTS = ("lambda", "lmbda")
_SHORT_CORES = ("S", "G")  # as Tensorlab and the literature name a core
_FACTORS = ("factors", "factor_matrices", "u")
NUMBERED_FACTOR = re.compile(r"(factors?|factor_matrices|u|arr)_?([0-9]{1,9})", re.IGNORECASE)

# Names that are never applied, but suggest the weight of one tensor, or a weight per term.
_MAY_WEIGH_ONE = re.compile(r"w|coef.*|scale|.*weights?", re.IGNORECASE)
_MAY_WEIGH_TERMS = re.compile(r"[wc]|wts?|coef.*|lambda|alphas?|scales?|.*weight.*", re.IGNORECASE)

_CHOOSE = "with --variable NAME (variable= in Python)"
_MOST_LISTED = 12  # names in one message


# Values


@dataclass(frozen=True)
class Unread:
    """A value that is not numbers: text, a function, an object or a pickle."""

    kind: str
    may_be_tensor: bool = False
    advice: str = "save a ttensor, a ktensor, an array, or the two variables core and factors"


def is_array(value: Any) -> bool:
    """Tell whether a value is numbers, dense or sparse."""
    return isinstance(value, np.ndarray) or scipy.sparse.issparse(value)


def require_array(value: Any, name: str) -> Any:
    """Return a value if it is an array, or say what it is instead."""
    if isinstance(value, Unread):
        raise ValueError(f"{name} is {value.kind}, which is not read; {value.advice}")
    if not is_array(value):
        kind = "a struct" if isinstance(value, dict) else "a cell array"
        raise ValueError(f"{name} must be an array of numbers, but is {kind}")
    return value


def count_entries(value: Any) -> int:
    """Count the entries of an array; -1 for any other value."""
    return math.prod(value.shape) if is_array(value) else -1


def fields_named(fields: Fields, *names: str) -> list[str]:
    """Return the fields that have one of `names` in any case, in the order of `names`."""
    return [field for name in names for field in fields if field.lower() == name]


def _is_matrix_list(value: Any) -> bool:
    is_list = isinstance(value, list) and bool(value)
    return is_list and all(is_array(item) and item.ndim == 2 for item in value)


def _count_columns(factors: Any) -> int:
    """Count the columns of a factor, or of the first of several; 0 for any other value."""
    first = factors[0] if isinstance(factors, list) and factors else factors
    return int(first.shape[-1]) if is_array(first) and first.ndim else 0


# Which fields store one tensor together


class FileLayout(NamedTuple):
    """The names of the fields that store one tensor."""

    kind: Literal["Tucker", "CP", "dense", "sparse", "sum"]
    parts: list[str]  # the core, the CP weights if any, or the fields of a Tensor Toolbox class
    factors: list[str]  # one list of matrices, or one matrix per mode

    @property
    def names(self) -> list[str]:
        """All of its fields."""
        return self.parts + self.factors


def find_layout(fields: Fields) -> FileLayout | None:
    """Return the fields that belong together as a tensor, if any do."""
    if factors := _find_factors(fields):
        return _factored_layout(fields, factors)
    if _has_each_once(fields, "subs", "vals", "size"):
        return FileLayout("sparse", fields_named(fields, "subs", "vals", "size"), [])
    if _has_each_once(fields, "data", "size"):
        return FileLayout("dense", fields_named(fields, "data", "size"), [])
    if len(fields) == 1 and isinstance(fields.get("part", fields.get("parts")), list):
        return FileLayout("sum", list(fields), [])
    return None


def _has_each_once(fields: Fields, *names: str) -> bool:
    return all(len(fields_named(fields, name)) == 1 for name in names)


def _find_factors(fields: Fields) -> list[str]:
    """Return the field that lists the factors, or the numbered fields that hold one each."""
    for name in fields_named(fields, *_FACTORS):
        value = fields[name]
        # NumPy saves a list of equal matrices as one 3-D array. But a 3-D array named U is more
        # often a tensor itself, such as a velocity, so that name needs more evidence.
        is_stack = is_array(value) and value.ndim == 3
        is_sure = name.lower() != "u" or bool(fields_named(fields, "core"))
        if is_stack and (is_sure or _fits_stack(fields, value)):
            return [name]
        if _is_matrix_list(value) or (is_sure and isinstance(value, Unread | list)):
            return [name]
    series: dict[str, list[tuple[int, str]]] = {}
    for name, value in fields.items():
        if (match := NUMBERED_FACTOR.fullmatch(name)) and is_array(value) and value.ndim <= 2:
            series.setdefault(match[1], []).append((int(match[2]), name))
    longest = max(series.values(), key=len) if series else []
    return [name for _, name in sorted(longest)] if len(longest) <= MOST_MODES else []


def _fits_stack(fields: Fields, stack: Array) -> bool:
    """Tell whether `fields` has a core or CP weights for a 3-D array that is taken as factors."""
    order, _, rank = stack.shape
    core_shapes = [getattr(fields.get(name), "shape", ()) for name in _SHORT_CORES]
    has_core = any(
        len(shape) == order and set(shape) == {rank} and shape != stack.shape
        for shape in core_shapes
    )
    weights = [fields[name] for name in fields_named(fields, *_CP_WEIGHTS)]
    return has_core or rank in map(count_entries, weights)


def _factored_layout(fields: Fields, factors: list[str]) -> FileLayout | None:
    """Find the core or the CP weights that go with `factors`. The surest names come first."""
    components = _count_columns(fields[factors[0]])

    def one_per_component(*names: str) -> list[str]:
        found = fields_named(fields, *names)
        return [name for name in found if count_entries(fields[name]) == components]

    if cores := fields_named(fields, "core"):
        return FileLayout("Tucker", cores[:1], factors)
    if weights := one_per_component(*_CP_WEIGHTS):
        return FileLayout("CP", weights[:1], factors)
    if cores := [name for name in _SHORT_CORES if name in fields]:
        return FileLayout("Tucker", cores[:1], factors)
    if factors[0] == "arr_1" and getattr(fields.get("arr_0"), "ndim", 0) == len(factors):
        return FileLayout("Tucker", ["arr_0"], factors)  # from numpy.savez(path, core, *factors)
    # A lambda of the wrong length is taken too, so that the error is about its length.
    if weights := one_per_component(*WEIGHTS) + fields_named(fields, *_CP_WEIGHTS):
        return FileLayout("CP", weights[:1], factors)
    # With neither, only a clear name makes a CP tensor: U1 and U2 may be any two matrices.
    name = factors[0].lower()
    if name in _FACTORS or (len(factors) > 1 and name.startswith("factor")):
        return FileLayout("CP", [], factors)
    return None


# Which tensor is meant


class Candidate(NamedTuple):
    """Something that may be the file's tensor."""

    names: list[str]  # the values of `variable` that choose it; messages show the first
    value: Any
    beside: Fields  # the other variables, or the other fields of the struct that holds it
    is_minor: bool = False  # a vector or matrices, which count only if the file has nothing else

    @property
    def name(self) -> str:
        """The name that messages show."""
        return self.names[0]

    @property
    def term_count(self) -> int:
        """How many weights it takes."""
        return len(self.value) if isinstance(self.value, list) else 1


def choose_tensor(fields: Fields, variable: str | None) -> tuple[Candidate, str | None]:
    """Return the tensor named `variable`, or else the only one, and the name of its weights.

    The weights, if there are any, are among the fields `beside` the tensor.
    """
    candidates = list(_list_candidates(fields))
    if variable is None:
        chosen = _choose_only(candidates, fields)
    else:
        chosen = _choose_by_name(candidates, fields, variable)
    if _is_matrix_list(chosen.value) and not _is_sum_of_matrices(chosen):
        chosen = _as_cp(chosen)
    weights = _find_weights(chosen)
    if variable is None:
        _refuse_stray_weights(chosen, weights, fields)
    return chosen, weights


def _list_candidates(
    fields: Fields, prefix: str = "", outer: Fields | None = None
) -> Iterator[Candidate]:
    """Yield what may be a tensor among `fields`, and in the structs among them.

    For the fields of a struct, `prefix` is its name and a dot, and `outer` is what lies beside it.
    """
    layout = find_layout(fields)
    taken = layout.names if layout else []
    others = {name: value for name, value in fields.items() if name not in taken}
    if layout and outer is not None:  # The whole struct is the tensor, with any weight inside it.
        yield Candidate([prefix[:-1], *(prefix + name for name in taken)], fields, outer)
    elif layout:
        shown = layout.factors + layout.parts if layout.kind == "CP" else taken
        yield Candidate(shown, {name: fields[name] for name in taken}, others)
    for name, value in others.items():
        if name.lower() in WEIGHTS:
            continue
        # A second list of matrices may change what factors mean, as PARAFAC2's projections do.
        # It counts as another tensor, so that the user is asked.
        has_matrices = _is_matrix_list(value) and all(min(item.shape) > 1 for item in value)
        if isinstance(value, dict):
            yield from _list_candidates(value, f"{prefix}{name}.", others)
        elif _holds_tensor(value) or (layout and has_matrices):
            yield Candidate([prefix + name], value, others)
        elif count_entries(value) > 1 or _is_matrix_list(value):
            yield Candidate([prefix + name], value, others, is_minor=True)


def _holds_tensor(value: Any) -> bool:
    """Tell whether a value is, or contains, a layout or an array of three or more modes."""
    if isinstance(value, list):
        return any(map(_holds_tensor, value))
    if isinstance(value, dict):
        return find_layout(value) is not None or any(map(_holds_tensor, value.values()))
    return value.may_be_tensor if isinstance(value, Unread) else value.ndim > 2


def _choose_by_name(candidates: list[Candidate], fields: Fields, variable: str) -> Candidate:
    for candidate in candidates:
        if variable in candidate.names:
            return candidate
    if variable not in fields:
        names = _join_names([*fields, *(candidate.name for candidate in candidates)])
        raise ValueError(f"it has no variable {variable!r}, only {names}")
    return Candidate([variable], fields[variable], {})


def _choose_only(candidates: list[Candidate], fields: Fields) -> Candidate:
    """Return the one tensor of a file, if there is one and nothing else may belong to it."""
    found = [candidate for candidate in candidates if not candidate.is_minor] or candidates
    if not found:
        held = _join_names(_describe(name, value) for name, value in fields.items())
        raise ValueError(f"it holds no tensor, only {held}; {Unread.advice}")
    if part := next(_stray_parts(fields), None):
        raise ValueError(
            f"{part} may belong to the factors beside it; save a core as core and CP weights as "
            f"lambda, or choose {_join_names(c.name for c in found)} alone {_CHOOSE}"
        )
    for candidate in found[:_MOST_LISTED]:
        if factors := _stray_factors(candidate, candidates):
            raise ValueError(
                f"{candidate.name} may be the tensor, or only a core for {_join_names(factors)}; "
                f"save them as core and factors, or take one alone {_CHOOSE}"
            )
    if len(found) > 1:
        names = _join_names(_describe(candidate.name, candidate.value) for candidate in found)
        raise ValueError(f"it holds several tensors: {names}; choose one {_CHOOSE}")
    return found[0]


def _is_sum_of_matrices(candidate: Candidate) -> bool:
    """Tell whether a list of matrices holds the terms of a sum, and not CP factors; or ask."""
    name, matrices, beside = candidate.name, candidate.value, candidate.beside
    if len({matrix.shape for matrix in matrices}) > 1:
        return False
    lengths = [count_entries(beside[field]) for field in fields_named(beside, *WEIGHTS)]
    has_weight_each = len(matrices) in lengths and len(matrices) != _count_columns(matrices)
    if name.lower().endswith("terms") or len(matrices) == 1 or has_weight_each:
        return True
    raise ValueError(
        f"the matrices in {name} may be the terms of a sum, or the factors of a CP tensor; "
        "save them under the name terms or factors"
    )


def _as_cp(candidate: Candidate) -> Candidate:
    """Take a list of matrices under any name for factors, with the CP weights beside it."""
    value, beside = {"factors": candidate.value}, dict(candidate.beside)
    for name in fields_named(beside, "lambda", *WEIGHTS):
        if count_entries(beside[name]) == _count_columns(candidate.value):
            value[name] = beside.pop(name)
            break
    return Candidate(candidate.names, value, beside)


def _find_weights(chosen: Candidate) -> str | None:
    """Return the field beside a tensor that holds a weight for each of its terms."""
    fields = fields_named(chosen.beside, *WEIGHTS)
    fitting = [name for name in fields if count_entries(chosen.beside[name]) == chosen.term_count]
    if len(fitting) > 1:
        raise ValueError(f"it has both {_join_names(fitting)}; keep one")
    if fitting:
        return fitting[0]
    # Beside a list of terms, weights of the wrong length are an error that reading them reports.
    return fields[0] if fields and isinstance(chosen.value, list) else None


def _describe(name: str, value: Any) -> str:
    return f"{name} ({value.kind})" if isinstance(value, Unread) else name


def _join_names(names: Iterable[str]) -> str:
    """List names for a message, each once, and not too many or too long."""
    distinct = list(dict.fromkeys(names))
    text = ", ".join(name[:80] for name in distinct[:_MOST_LISTED])
    if len(distinct) > _MOST_LISTED:
        text += f" and {len(distinct) - _MOST_LISTED} more"
    return text or "a header"


# Stray variables: no layout takes them, yet they may belong to the tensor


def _stray_parts(fields: Fields) -> Iterator[str]:
    """Yield the names of what could be a core, CP weights or other factors for a layout."""
    for prefix, struct, layout in _walk_structs(fields):
        if layout is None or not layout.factors:
            continue
        others = {name: value for name, value in struct.items() if name not in layout.names}
        if not layout.parts:  # Bare factors may have a core or weights under an unknown name.
            components = _count_columns(struct[layout.factors[0]])
            for name, value in others.items():
                if count_entries(value) > 1 and set(value.shape) <= {1, components}:
                    yield prefix + name
        elif layout.parts[0] in _SHORT_CORES:  # With both S and G, either may be the core.
            yield from (prefix + n for n in _SHORT_CORES if count_entries(others.get(n)) > 1)
        second_factors = _find_factors(others)
        if len(second_factors) == len(layout.factors) > 1:
            yield prefix + second_factors[0]


def _stray_factors(core: Candidate, candidates: list[Candidate]) -> list[str]:
    """Return the names of matrices that could multiply a mode of a dense candidate."""
    array = core.value
    if isinstance(array, dict) and (layout := find_layout(array)) and layout.kind == "dense":
        array = array[layout.parts[0]]
    is_named_core = core.name.lower().endswith("core")
    if not is_array(array) or (core.is_minor and not is_named_core):
        return []

    def could_multiply(value: Any) -> bool:
        if isinstance(value, list):
            return any(map(could_multiply, value))
        if not is_array(value) or value.ndim != 2:
            return False
        rows, columns = value.shape
        if min(rows, columns) <= 1 and not is_named_core:  # A vector is more likely a grid.
            return False
        fits_transposed = rows in array.shape and rows < columns
        return columns in array.shape or fits_transposed

    return [c.name for c in candidates if c is not core and could_multiply(c.value)]


def _refuse_stray_weights(chosen: Candidate, applied: str | None, fields: Fields) -> None:
    """Refuse a file in which something other than the field `applied` looks like weights."""
    name, count = chosen.name, chosen.term_count
    stray = [field for field in fields_named(chosen.beside, *WEIGHTS) if field != applied]
    applied_value = chosen.beside[applied] if applied else None
    for prefix, struct, layout in _walk_structs(fields):
        for field, value in struct.items():
            is_struct_weight = bool(prefix) and field.lower() in WEIGHTS
            if value is applied_value or (layout and (is_struct_weight or field in layout.names)):
                continue
            length = count_entries(value)
            pattern = _MAY_WEIGH_ONE if length == 1 else _MAY_WEIGH_TERMS
            if length in (1, count) and pattern.fullmatch(field):
                stray.append(prefix + field)
    if stray:
        raise ValueError(
            f"{stray[0]} may be meant to weight {name}; to apply it, save {count} "
            f"number{'s' * (count > 1)} beside {name} as weights, and to leave it out, "
            f"choose {name} {_CHOOSE}"
        )


def _walk_structs(value: Any, prefix: str = "") -> Iterator[tuple[str, Fields, FileLayout | None]]:
    """Yield the variables and every struct in them, with a prefix like ``T{2}.`` and a layout."""
    if isinstance(value, dict):
        yield prefix, value, find_layout(value)
        for name, field in value.items():
            yield from _walk_structs(field, f"{prefix}{name}.")
    elif isinstance(value, list):
        for at, item in enumerate(value, 1):
            if isinstance(item, dict | list):
                yield from _walk_structs(item, f"{prefix[:-1]}{{{at}}}.")
