"""A setting: its widget, its line of help, and its form in the address."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import panel as pn
from bokeh.models.formatters import CustomJSTickFormatter

from .looks import styled, text_pane

_POWER_OF_TEN = "return Number((10 ** tick).toPrecision(12)).toExponential()"


@dataclass(frozen=True)
class Control:
    """The default's type picks the widget: int, float (log scale), str, or a list of str."""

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
        """Undo `to_widget`. Choices are put in their own order."""
        if isinstance(self.default, list):
            return [choice for choice in self.allowed if choice in held]
        return float(f"{10.0**held:.12g}") if isinstance(self.default, float) else held

    def widget(self, value: Any) -> Any:
        """Return a widget that starts at `value`."""
        options = styled("control", f"control-{self.name}")
        options |= {"name": self.label, "value": self.to_widget(value)}
        if isinstance(value, int):
            return pn.widgets.IntSlider(start=self.allowed[0], end=self.allowed[1], **options)
        if isinstance(value, float):
            start, end = map(self.to_widget, self.allowed)
            power = CustomJSTickFormatter(code=_POWER_OF_TEN)
            return pn.widgets.FloatSlider(start=start, end=end, step=1, format=power, **options)
        if isinstance(value, str):
            return pn.widgets.Select(options=list(self.allowed), **options)
        return pn.widgets.CheckBoxGroup(options=list(self.allowed), inline=True, **options)

    def around(self, widget: Any) -> list[Any]:
        """Return the widget with its line of help, and with a label if it shows none itself."""
        label = [text_pane("label", self.label)] if isinstance(self.default, list) else []
        return [*label, widget, text_pane("help", html.escape(self.help))]


def to_query(value: Any) -> str:
    """Write a value as `Control.parse` reads it."""
    return ",".join(value) if isinstance(value, list) else str(value)


def tolerance(default: float, lowest: float, meaning: str) -> Control:
    """Return the control of a tolerance."""
    return Control("tol", "Tolerance", meaning, default, (lowest, 0.1))


def methods(default: list[str], fastest_first: Sequence[str]) -> Control:
    """Return the control of the methods to compare."""
    meaning = (
        "krp and kron are the paper's Khatri-Rao and Kronecker sketches, and lazy is its "
        "baseline. The others are explained below the plots."
    )
    return Control("methods", "Methods", meaning, default, fastest_first)


OVERSAMPLING = Control(
    "oversampling",
    "Oversampling p",
    "Spare columns of a random sketch: more are safer.",
    5,
    (0, 40),
)
