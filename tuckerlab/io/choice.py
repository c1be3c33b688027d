"""Which of a file's variables is its tensor, and which are its weights. In doubt, ask."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from .layouts import WEIGHTS, Builder, Tensor, columns_of, is_matrix_list, layout_in, named, size_of
from .leftovers import possible_parts, possible_weights
from .variables import Fields, Unread, is_array

_CHOOSE = "with --variable NAME (variable= in Python)"
_MOST_LISTED = 12


@dataclass(frozen=True)
class _Candidate:
    """Something that may be the file's tensor."""

    names: list[str]  # any of them chooses it; the first is shown
    value: Any
    beside: Fields  # the other variables, or the other fields of its struct
    is_plain: bool = False  # a matrix or a list of them, which often only accompanies a tensor


def chosen_tensor(fields: Fields, variable: str | None, builder: Builder) -> Tensor:
    """Return the tensor named `variable`, or else the only one, under the weights beside it."""
    candidates = list(_candidates(fields, ""))
    chosen = _only(candidates, fields) if variable is None else _named(candidates, fields, variable)
    if is_matrix_list(chosen.value) and not _is_sum_of_matrices(chosen):
        chosen = _as_cp(chosen)
    name, value = chosen.names[0], chosen.value
    count = len(value) if isinstance(value, list) else 1
    field = _weights_field(chosen, count)
    if variable is None:
        _check_no_other_weights(chosen, fields, count, field)
    weights = None if field is None else builder.weights(chosen.beside[field], count, field)
    if isinstance(value, list):
        return builder.total(value, weights, name)
    tensor = builder.tensor(value, name)
    return tensor if weights is None else tensor * weights[0].item()


def _named(candidates: list[_Candidate], fields: Fields, variable: str) -> _Candidate:
    for candidate in candidates:
        if variable in candidate.names:
            return candidate
    if variable not in fields:
        names = _listed([*fields, *(candidate.names[0] for candidate in candidates)])
        raise ValueError(f"it has no variable {variable!r}, only {names}")
    return _Candidate([variable], fields[variable], {})


def _candidates(fields: Fields, prefix: str, outer: Fields | None = None) -> Iterator[_Candidate]:
    """Yield what may be a tensor among a file's variables, or among the fields of a struct."""
    layout = layout_in(fields)
    taken = layout.names if layout else []
    others = {name: value for name, value in fields.items() if name not in taken}
    if layout and outer is not None:  # a struct answers to its own name, and may have a weight
        yield _Candidate([prefix[:-1], *(prefix + name for name in taken)], fields, outer)
    elif layout:
        shown = layout.factors + layout.parts if layout.kind == "CP" else taken
        yield _Candidate(shown, {name: fields[name] for name in taken}, others)
    for name, value in others.items():
        if name.lower() in WEIGHTS:
            continue
        # Beside factors, more matrices may change the meaning, as PARAFAC2's projections do.
        has_matrices = is_matrix_list(value) and all(min(item.shape) > 1 for item in value)
        if isinstance(value, dict):
            yield from _candidates(value, f"{prefix}{name}.", others)
        elif _is_tensor(value) or (layout and has_matrices):
            yield _Candidate([prefix + name], value, others)
        elif size_of(value) > 1 or is_matrix_list(value):
            yield _Candidate([prefix + name], value, others, is_plain=True)


def _is_tensor(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_is_tensor, value))
    if isinstance(value, dict):
        return layout_in(value) is not None or any(map(_is_tensor, value.values()))
    return value.may_be_tensor if isinstance(value, Unread) else value.ndim > 2


def _only(candidates: list[_Candidate], fields: Fields) -> _Candidate:
    found = [candidate for candidate in candidates if not candidate.is_plain] or candidates
    if found and (part := next(possible_parts(fields), None)):
        raise ValueError(
            f"{part} may belong to the factors beside it; save a core as core and CP weights as "
            f"lambda, or choose {_listed(c.names[0] for c in found)} alone {_CHOOSE}"
        )
    for candidate in found[:_MOST_LISTED]:
        if factors := _possible_factors(candidate, candidates):
            raise ValueError(
                f"{candidate.names[0]} may be the tensor, or only a core for {_listed(factors)}; "
                f"save them as core and factors, or take one alone {_CHOOSE}"
            )
    if len(found) > 1:
        names = _listed(_described(own.names[0], own.value) for own in found)
        raise ValueError(f"it holds several tensors: {names}; choose one {_CHOOSE}")
    if not found:
        held = itertools.starmap(_described, fields.items())
        raise ValueError(f"it holds no tensor, only {_listed(held)}; {Unread.advice}")
    return found[0]


def _possible_factors(core: _Candidate, candidates: list[_Candidate]) -> list[str]:
    """Return the names of matrices that could multiply a mode of a dense candidate."""
    array = core.value
    if isinstance(array, dict) and (layout := layout_in(array)) and layout.kind == "dense":
        array = array[layout.parts[0]]
    is_core = core.names[0].lower().endswith("core")
    if not is_array(array) or (core.is_plain and not is_core):
        return []

    def could_multiply(value: Any) -> bool:
        if isinstance(value, list):
            return any(map(could_multiply, value))
        if not (is_array(value) and value.ndim == 2 and (is_core or min(value.shape) > 1)):
            return False
        rows, columns = value.shape
        return columns in array.shape or (rows in array.shape and rows < columns)  # transposed

    return [c.names[0] for c in candidates if c is not core and could_multiply(c.value)]


def _is_sum_of_matrices(candidate: _Candidate) -> bool:
    """Tell the terms of a sum from the factors of a CP tensor, or ask."""
    name, matrices = candidate.names[0], candidate.value
    if len({matrix.shape for matrix in matrices}) > 1:
        return False
    weights = [size_of(candidate.beside[field]) for field in named(candidate.beside, *WEIGHTS)]
    is_weighted = len(matrices) in weights and len(matrices) != columns_of(matrices)
    if name.lower().endswith("terms") or len(matrices) == 1 or is_weighted:
        return True
    raise ValueError(
        f"the matrices in {name} may be the terms of a sum, or the factors of a CP tensor; "
        "save them under the name terms or factors"
    )


def _as_cp(candidate: _Candidate) -> _Candidate:
    """Take a list of matrices under any name for factors, with the CP weights beside it."""
    rest, size = dict(candidate.beside), columns_of(candidate.value)
    fitting = [name for name in named(rest, "lambda", *WEIGHTS) if size_of(rest[name]) == size]
    value = {"factors": candidate.value} | {name: rest.pop(name) for name in fitting[:1]}
    return _Candidate(candidate.names, value, rest)


def _weights_field(chosen: _Candidate, count: int) -> str | None:
    """Return the variable that weights the `count` terms."""
    fields = named(chosen.beside, *WEIGHTS)
    fitting = [field for field in fields if size_of(chosen.beside[field]) == count]
    if len(fitting) > 1:
        raise ValueError(f"it has both {_listed(fitting)}; keep one")
    usable = fitting or (fields if isinstance(chosen.value, list) else [])
    return usable[0] if usable else None


def _check_no_other_weights(
    chosen: _Candidate, fields: Fields, count: int, applied: str | None
) -> None:
    unused = [field for field in named(chosen.beside, *WEIGHTS) if field != applied]
    others = possible_weights(fields, count, chosen.beside[applied] if applied else None)
    if doubtful := next(itertools.chain(unused, others), None):
        name = chosen.names[0]
        raise ValueError(
            f"{doubtful} may be meant to weight {name}; to apply it, save {count} "
            f"number{'s' * (count > 1)} beside {name} as weights, and to leave it out, "
            f"choose {name} {_CHOOSE}"
        )


def _described(name: str, value: Any) -> str:
    return f"{name} ({value.kind})" if isinstance(value, Unread) else name


def _listed(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - _MOST_LISTED} more" * (len(distinct) > _MOST_LISTED)
    return ", ".join(name[:80] for name in distinct[:_MOST_LISTED]) + more or "a header"
