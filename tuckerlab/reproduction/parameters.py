"""The notebooks' parameters: their values in each profile, and which other values they take."""

from __future__ import annotations

import math
import os
import tomllib
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from .._support.files import bundled
from ..experiments.speed import WORKLOADS
from ..experiments.variants import VARIANTS
from ..problems.cookie import CENTRES, CookieProblem
from ..problems.hyperspectral import indian_pines
from ..problems.transport import STEPPERS
from ..summation import METHODS


class _Rule(NamedTuple):
    """What a parameter takes, or each item of it if it is a list: in words, and as a test."""

    words: str
    holds: Callable[[Any], bool]


def _number(words: str, holds: Callable[[Any], bool], kind: type = Real) -> _Rule:
    return _Rule(words, lambda x: isinstance(x, kind) and not isinstance(x, bool) and holds(x))


def _whole(least: int, most: float = math.inf) -> _Rule:
    span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
    return _number(f"a whole number {span}", lambda x: least <= x <= most, Integral)


def _one_of(names: Collection[str]) -> _Rule:
    return _Rule(f"one of {', '.join(names)}", lambda x: isinstance(x, str) and x in names)


def _even(least: int) -> _Rule:
    return _number(f"an even number from {least} on", lambda x: x >= least and x % 2 == 0, Integral)


_PATH = _Rule("a path, or None", lambda x: x is None or isinstance(x, str | os.PathLike))
_SECONDS = _number("a number of seconds, from 0 on", lambda x: x >= 0)

# A parameter has the rule of its name in its notebook, or of its name, or of its default's type.
_RULES: dict[Any, _Rule] = {
    bool: _Rule("True or False", lambda x: isinstance(x, bool | np.bool_)),
    int: _whole(1),
    float: _number("a finite number above 0", lambda x: 0 < x < math.inf),
    type(None): _PATH,
    "seed": _whole(0),
    "oversampling": _whole(0),
    "compared_steps": _whole(0),
    "tol": _number("0, or a number from 2e-15 to below 1", lambda x: x == 0 or 2e-15 <= x < 1),
    "budget_seconds": _number("a number of seconds above 0", lambda x: x > 0),
    "repeat_seconds": _SECONDS,
    "seconds_each": _SECONDS,
    "methods": _one_of([*METHODS, *VARIANTS]),
    "d": _even(2),
    "parameters": _whole(1, len(CENTRES)),
    "mesh_size": _number("a number above 0 and up to 0.25", lambda x: 0 < x <= 0.25),
    "field_samples": _whole(3),  # Two are too few to interpolate between.
    "degrees": _whole(0, 3),
    "velocities": _whole(2),
    "diagnostic_velocities": _whole(2),
    "stepper": _one_of(STEPPERS),
    "starts": _one_of(["rank 6", "rounded"]),
    "workloads": _one_of(WORKLOADS),
    "grid_sizes": _whole(2),
    "burgers_sizes": _whole(8),
    "dense_size": _whole(8),  # The dense solver takes a step for every 8 points.
    "tube_cells": _even(2),
    "tube_velocities": _whole(8),
    "dense_cells": _even(2),
    "helium_sizes": _even(16),  # A coarser grid may have no bound state.
    "mesh_cells": _whole(8),
    "damping_time": _number("a time of at least 10", lambda x: 10 <= x < math.inf),
    ("09_plasma", "velocities"): _whole(48),  # With fewer, the damped wave soon comes back.
    ("02_cancellation", "n"): _whole(12),  # the rank of the noise
    ("04_transport_convergence", "methods"): _one_of(METHODS),
    ("05_transport_speedup", "methods"): _one_of([*METHODS, *VARIANTS, "block core"]),
}


def read_profiles() -> dict[str, dict[str, dict[str, Any]]]:
    """Return the parameters by profile and notebook. "defaults" counts as a profile."""
    listed = tomllib.loads(bundled("data/profiles.toml").read_text("utf-8"))
    defaults = {  # TOML has no None.
        name: {key: None if value == "" else value for key, value in own.items()}
        for name, own in listed["defaults"].items()
    }
    return {
        profile: {name: own | changes.get(name, {}) for name, own in defaults.items()}
        for profile, changes in (listed | {"defaults": defaults}).items()
    }


def parse_parameter(text: str, like: Any) -> Any:
    """Read a command-line value as the type of `like`, or leave it for the check to refuse.

    >>> parse_parameter("4, 8", [20]), parse_parameter("many", 2)
    ([4, 8], 'many')
    """
    if isinstance(like, list):
        items = [item.strip(" '\"") for item in text.strip("[]() ").split(",") if item.strip()]
        return [parse_parameter(item, like[0]) for item in items]
    if isinstance(like, bool):
        return {"true": True, "false": False}.get(text.lower(), text)
    try:
        return text if like is None else type(like)(text)
    except ValueError:
        return text


def check_parameters(notebook: str, values: Mapping[str, Any]) -> None:
    """Refuse a value that a notebook cannot run with, before it computes or writes anything.

    Parameters
    ----------
    notebook : str
        The name of one of the bundled notebooks, such as "01_low_rank_sum".
    values : mapping
        The values by name. A notebook passes its ``globals()``.

    Raises
    ------
    ValueError
        Names the parameter, and what it takes.
    """
    for key, like in (read_profiles()["defaults"][notebook] | {"out": None}).items():
        value = values.get(key)
        kind = type(like[0] if isinstance(like, list) else like)
        words, holds = _RULES.get((notebook, key)) or _RULES.get(key) or _RULES[kind]
        if isinstance(like, list):
            words = f"a list without repeats, such as {like}, with each item {words}"
            items = list(value) if isinstance(value, list | tuple | range | np.ndarray) else []
            is_valid = all(map(holds, items)) and 0 < len(items) == len(set(items))
        else:
            is_valid = holds(value)
        if not is_valid:
            given = f"the text {value!r}" if isinstance(value, str) else repr(value)
            raise ValueError(f"parameter {key} of {notebook} takes {words}; not {given}")
    if notebook == "00_quickstart":
        _check_cube(values["data_path"], values["slabs"])
    elif notebook == "01_low_rank_sum" and values["rank"] > values["n"]:
        takes = f"at most n, which is {values['n']}"
        raise ValueError(f"parameter rank of {notebook} takes {takes}; not {values['rank']}")
    elif notebook == "05_transport_speedup" and "lazy" not in values["methods"]:
        raise ValueError(f"parameter methods of {notebook} takes a list with the baseline, lazy")
    elif notebook == "03_cookie_problem" and values["data_path"] is not None:
        _check_matrices(values["data_path"], 4 if values["targets"] else values["parameters"])


def _check_cube(path: Any, slabs: int) -> None:
    takes = "parameter data_path of 00_quickstart takes a .npy file with a three-way array"
    try:
        cube = indian_pines() if path is None else np.lib.format.open_memmap(path, "r")
    except (OSError, ValueError) as error:
        raise ValueError(f"{takes}: {error}") from None
    if cube.ndim != 3 or cube.dtype.kind not in "biuf":
        raise ValueError(f"{takes} of real numbers; {path} has {cube.dtype} of shape {cube.shape}")
    if slabs > len(cube):
        raise ValueError(f"parameter slabs of 00_quickstart takes 1 to {len(cube)}; not {slabs}")


def _check_matrices(path: Any, parameters: int) -> None:
    try:
        CookieProblem.load(path, parameters)
    except (OSError, ValueError, TypeError) as error:
        takes = "parameter data_path of 03_cookie_problem takes a folder or .mat file of matrices"
        raise ValueError(f"{takes}: {error}") from None
