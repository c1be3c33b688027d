"""The settings at which a live view has the sizes of one of the paper's figures."""

from __future__ import annotations

import html
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import urlencode

from .controls import to_query


class Preset(NamedTuple):
    """A view, the `sizes` that the paper fixes, where it starts the others, and a remark."""

    view: str
    sizes: dict[str, Any]
    others: dict[str, Any]
    remark: str


_SUMS = {"tol": 1e-6, "oversampling": 2}
_THE_PAPERS = ["krp", "kron", "lazy"]

# By the name that the problem has in its view's list.
PRESETS = {
    "figure 1": Preset(
        "sums",
        {"problem": "figure 1", "order": 4, "n": 4000, "rank": 10, **_SUMS},
        {"d": 100, "methods": _THE_PAPERS},
        "It takes d from 20 to 100.",
    ),
    "figure 2": Preset(
        "sums",
        {"problem": "figure 2", "d": 60, "order": 3, "n": 200, "rank": 12, **_SUMS},
        {"methods": [*_THE_PAPERS, "literal", "eager"]},
        "Its gain is over literal, which is too large to run here. lazy is as fast as a sketch.",
    ),
    "figure 4": Preset(
        "cookie",
        {"setup": "figure 4", "parameters": 3, "tol": 1e-5, "oversampling": 5},
        {"samples": 16, "methods": ["krp", "lazy", "kron"]},
        "It takes N from 8 to 128.",
    ),
    "figure 6": Preset(
        "transport",
        {"condition": "figure 6", "cells": 32, "tol": 1e-6},
        {"degree": 2, "velocities": 100, "methods": _THE_PAPERS},
        "It varies k at Nξ = 100, and Nξ at k = 1.",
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
    if all(settings[key] == value for key, value in preset.sizes.items()):
        return f"<b>These are the paper's sizes.</b> {preset.remark} Compare {recorded}."
    way_back = preset_link(name, "Set them")
    return (
        f"<b>These are not the paper's sizes</b>, so the gains differ from {recorded}. {way_back}."
    )
