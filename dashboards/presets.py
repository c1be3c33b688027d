"""The settings at which a live view has the sizes of one of the paper's figures."""

from __future__ import annotations

import html
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import urlencode

from .controls import to_query


class Preset(NamedTuple):
    """The settings of a view for one figure."""

    view: str
    sizes: dict[str, Any]  # what the paper fixes
    ranges: dict[str, range]  # what it varies
    others: dict[str, Any]  # where those start, and the methods
    remark: str


_SUMS = {"tol": 1e-6, "oversampling": 2}
_THE_PAPERS = ["krp", "kron", "lazy"]

# By the name that the problem has in its view's list.
PRESETS = {
    "figure 1": Preset(
        view="sums",
        sizes={"problem": "figure 1", "order": 4, "n": 4000, "rank": 10, **_SUMS},
        ranges={"d": range(20, 101)},
        others={"d": 100, "methods": _THE_PAPERS},
        remark="The paper varies d from 20 to 100.",
    ),
    "figure 2": Preset(
        view="sums",
        sizes={"problem": "figure 2", "d": 60, "order": 3, "n": 200, "rank": 12, **_SUMS},
        ranges={},
        others={"methods": [*_THE_PAPERS, "literal", "eager"]},
        remark="The paper's gain is over literal, which is too large to run here; our leaner lazy "
        "keeps up with the sketches.",
    ),
    "figure 4": Preset(
        view="cookie",
        sizes={"setup": "figure 4", "parameters": 3, "tol": 1e-5, "oversampling": 5},
        ranges={"samples": range(8, 129)},
        others={"samples": 16, "methods": ["krp", "lazy", "kron"]},
        remark="The paper varies N from 8 to 128, and its kron stalls too.",
    ),
    "figure 6": Preset(
        view="transport",
        sizes={"condition": "figure 6", "cells": 32, "tol": 1e-6},
        ranges={"velocities": range(16, 257)},
        others={"degree": 2, "velocities": 100, "methods": _THE_PAPERS},
        remark="The paper varies k at Nξ = 100, and Nξ from 16 to 256 at k = 1.",
    ),
}


def address(view: str, settings: Mapping[str, Any]) -> str:
    """Return the part of an address that opens these settings.

    >>> address("sums", {"problem": "figure 1", "methods": ["krp", "lazy"]})
    '?view=sums&problem=figure+1&methods=krp,lazy'
    """
    values = {name: to_query(value) for name, value in settings.items()}
    return "?" + urlencode({"view": view} | values, safe=",")


def link(text: str, view: str, settings: Mapping[str, Any]) -> str:
    """Return a link to these settings."""
    return f'<a href="{html.escape(address(view, settings))}">{html.escape(text)}</a>'


def preset_link(name: str, text: str) -> str:
    """Return a link to a preset."""
    preset = PRESETS[name]
    return link(text, preset.view, preset.sizes | preset.others)


def comparison(name: str, settings: Mapping[str, Any]) -> str:
    """Say whether `settings` are those of the figure that their problem is named after, if any."""
    if name not in PRESETS:
        return ""
    preset = PRESETS[name]
    recorded = link("the recorded figure", "paper", {"figure": name.replace(" ", "")})
    is_in_range = all(settings.get(key) in values for key, values in preset.ranges.items())
    if is_in_range and all(settings.get(key) == value for key, value in preset.sizes.items()):
        return f"<b>These are the paper's sizes.</b> {preset.remark} Compare {recorded}."
    way_back = preset_link(name, "Set them")
    return (
        f"<b>These are not the paper's sizes</b>, so the gains differ from {recorded}. {way_back}."
    )
