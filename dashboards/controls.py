"""The settings of a view: their widgets, their form in the address, and the paper's presets.

The plain parts of the page, which are text and containers, are made here too.
"""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode

import panel as pn
from bokeh.models.formatters import CustomJSTickFormatter
from bokeh.models.widgets.sliders import Slider

_STYLES = Path(__file__).with_name("page.css").read_text("utf-8")
# This style hides a figure's first column of pixels, which Bokeh does not clear after a resize.
CLIPPED: Any = {"clip-path": "inset(0 0 0 1px)"}

_POWER_OF_TEN = "return Number((10 ** tick).toPrecision(12)).toExponential()"


def css_options(*classes: str) -> dict[str, Any]:
    """Return Panel's options for a part whose size and margins ``page.css`` sets by `classes`."""
    return {"css_classes": list(classes), "stylesheets": [_STYLES], "margin": 0, "width": None}


def text_pane(kind: str, markup: str = "") -> Any:
    """Return a pane of HTML with the CSS class `kind`."""
    return pn.pane.HTML(markup, disable_math=True, **css_options(kind))


def while_connected(markup: str) -> str:
    """Return HTML that the browser hides by itself when it loses the server."""
    return f'<span style="display: var(--while-connected, inline)">{markup}</span>'


def container(kind: str, *parts: Any) -> Any:
    """Return a container with the CSS class `kind`."""
    return pn.Column(*parts, **css_options(kind))


@dataclass(frozen=True)
class Control:
    """One setting of a view. The type of its default picks the widget.

    An int gets a slider, a float a logarithmic slider, a str a menu, and a list check boxes.
    """

    name: str
    label: str
    help: str
    default: Any
    allowed: Sequence[Any]  # the two bounds of a number, or the choices

    @property
    def is_number(self) -> bool:
        """Whether this is a slider, along which curves can be drawn."""
        return isinstance(self.default, int | float)

    def parse(self, text: str) -> Any:
        """Read a value from the address, or raise a ValueError that says what is allowed."""
        kind = type(self.default)
        if self.is_number:
            low, high = self.allowed
            expected = f"{'an integer' if kind is int else 'a number'} from {low:g} to {high:g}"
            try:
                if low <= kind(text) <= high:
                    return kind(text)
            except ValueError:
                pass
        else:
            expected = f"{'one' if kind is str else 'some'} of {', '.join(self.allowed)}"
            if kind is str and text in self.allowed:
                return text
            if kind is list and set(chosen := text.split(",") if text else []) <= set(self.allowed):
                return self.from_widget(chosen)
        raise ValueError(f"Refused {self.name}={text[:60]} in the address: it must be {expected}.")

    def to_widget(self, value: Any) -> Any:
        """Return what the widget holds for a value: the exponent, on a logarithmic scale."""
        return math.log10(value) if isinstance(self.default, float) else value

    def from_widget(self, held: Any) -> Any:
        """Undo `to_widget`. Ticked choices come back in the order of `allowed`."""
        if isinstance(self.default, list):
            return [choice for choice in self.allowed if choice in held]
        if isinstance(self.default, float):
            return float(f"{10.0**held:.12g}")
        return round(held) if self.is_number else held

    def make_widget(self, value: Any, on_change: Callable[[Any], None]) -> Any:
        """Return a widget that starts at `value`, and passes what it holds to `on_change`."""
        options = css_options("control", f"control-{self.name}") | {"value": self.to_widget(value)}
        if self.is_number:
            # This is Bokeh's slider, since Panel's holds each change back for 20 to 50 ms.
            start, end = map(self.to_widget, self.allowed)
            slider = Slider(title=self.label, start=start, end=end, step=1, **options)
            if isinstance(value, float):
                slider.format = CustomJSTickFormatter(code=_POWER_OF_TEN)
            slider.on_change("value", lambda name, old, new: on_change(new))
            return slider
        options |= {"name": self.label, "options": list(self.allowed)}
        widget: Any
        if isinstance(value, str):
            widget = pn.widgets.Select(**options)
        else:
            widget = pn.widgets.CheckBoxGroup(inline=True, **options)
        widget.param.watch(lambda event: on_change(event.new), "value")
        return widget

    def add_help(self, widget: Any) -> list[Any]:
        """Return the widget with its line of help, and with a label if it shows none itself."""
        label = [text_pane("label", self.label)] if isinstance(self.default, list) else []
        return [*label, widget, text_pane("help", html.escape(self.help))]


def to_query(value: Any) -> str:
    """Write a value as `Control.parse` reads it."""
    return ",".join(value) if isinstance(value, list) else str(value)


def tolerance_control(default: float, lowest: float, meaning: str) -> Control:
    """Return the control of a tolerance."""
    return Control("tol", "Tolerance", meaning, default, (lowest, 0.1))


def methods_control(default: list[str], fastest_first: Sequence[str]) -> Control:
    """Return the control of the methods to compare."""
    meaning = (
        "krp and kron are the paper's Khatri-Rao and Kronecker sketches, and lazy implements "
        "the paper's baseline. All are explained below the plots."
    )
    return Control("methods", "Methods", meaning, default, fastest_first)


def sweep_control(sliders: Iterable[str]) -> Control:
    """Return the menu of the sliders that can run through a range of values."""
    meaning = "Runs a range of values of one slider, and draws curves."
    return Control("sweep", "Sweep", meaning, "none", ("none", *sliders))


OVERSAMPLING = Control(
    "oversampling",
    "Oversampling p",
    "Extra columns in a random sketch. More are safer.",
    5,
    (0, 40),
)


class Preset(NamedTuple):
    """The settings at which a live view has the sizes of one of the paper's figures."""

    view: str
    sizes: dict[str, Any]  # the settings that the paper fixes
    panels: list[dict[str, Any]]  # for each of the paper's panels, the values of the other settings
    others: dict[str, Any]  # our first values for the varied settings, and the methods to run
    remark: str

    def includes(self, case: Mapping[str, Any]) -> bool:
        """Return whether the paper's figure has these sizes."""
        return all(case[key] == value for key, value in self.sizes.items()) and any(
            all(case[key] in values for key, values in panel.items()) for panel in self.panels
        )


_PAPER_ROUNDING = {"tol": 1e-6, "oversampling": 2}
_PAPER_METHODS = ["krp", "kron", "lazy"]

# Where a key is also a choice in a menu of the preset's view, choosing it sets the sizes.
PRESETS = {
    "figure 1": Preset(
        view="sums",
        sizes={"problem": "figure 1", "order": 4, "n": 4000, "rank": 10, **_PAPER_ROUNDING},
        panels=[{"d": range(20, 101)}],
        others={"d": 100, "methods": _PAPER_METHODS},
        remark="The paper varies d from 20 to 100.",
    ),
    "figure 2": Preset(
        view="sums",
        sizes={"problem": "figure 2", "d": 60, "order": 3, "n": 200, "rank": 12, **_PAPER_ROUNDING},
        panels=[{}],
        others={"methods": [*_PAPER_METHODS, "literal", "eager"]},
        remark="On this sum lazy keeps up with the sketches. They gain only over the variant "
        "literal, which is too large to run here.",
    ),
    "figure 3": Preset(
        view="cookie",
        sizes={"parameters": 4},
        panels=[{}],
        others={"samples": 10, "methods": ["auto"], "xi2": 10, "xi3": 10, "xi4": 10},
        remark="",
    ),
    "figure 4": Preset(
        view="cookie",
        sizes={"setup": "figure 4", "parameters": 3, "tol": 1e-5, "oversampling": 5},
        panels=[{"samples": range(8, 129)}],
        others={"samples": 16, "methods": ["krp", "lazy", "kron"]},
        remark="The paper varies N from 8 to 128. With kron the solver stalls, as in the paper.",
    ),
    "figure 5": Preset(
        view="transport",
        sizes={"condition": "figure 5", "velocities": 32, "tol": 1e-6, "final_time": 1},
        panels=[{"degree": range(3), "cells": range(4, 33)}],
        others={"degree": 2, "sweep": "cells", "methods": _PAPER_METHODS},
        remark="The paper takes far more, tiny Euler steps where this page takes SSP-RK3, and "
        "it measures the error in L¹.",
    ),
    "figure 6": Preset(
        view="transport",
        sizes={"condition": "figure 6", "cells": 32, "tol": 1e-6},
        panels=[{"velocities": [100]}, {"degree": [1], "velocities": range(16, 257)}],
        others={"degree": 2, "velocities": 100, "methods": _PAPER_METHODS},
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


def settings_link(text: str, view: str, settings: Mapping[str, Any]) -> str:
    """Return a link to these settings."""
    return f'<a href="{html.escape(address(view, settings))}">{html.escape(text)}</a>'


def preset_link(name: str, text: str) -> str:
    """Return a link to a preset."""
    preset = PRESETS[name]
    return settings_link(text, preset.view, preset.sizes | preset.others)


def describe_sizes(name: str, cases: Sequence[Mapping[str, Any]]) -> str:
    """Say in HTML whether all `cases` match the preset `name`; say nothing if there is none."""
    if name not in PRESETS:
        return ""
    preset = PRESETS[name]
    recorded = settings_link("the recorded figure", "paper", {"figure": name.replace(" ", "")})
    if all(map(preset.includes, cases)):
        return f"<b>These are the paper's sizes.</b> {preset.remark} Compare {recorded}."
    way_back = preset_link(name, "Set them")
    return (
        f"<b>These are not the paper's sizes</b>, so the gains differ from {recorded}. {way_back}."
    )
