"""A setting: its widget, its line of help, and its form in the URL."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import panel as pn

WIDTH = 270


@dataclass(frozen=True)
class Control:
    """The default's type picks the widget: int, float (log scale), str, or a list of str."""

    name: str
    label: str
    help: str
    default: Any
    allowed: Sequence[Any]  # the two bounds of a number, or the choices

    def parse(self, text: str) -> Any:
        """Read a value from the URL, or raise a ValueError that says what is allowed."""
        kind = type(self.default)
        if kind in (int, float):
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
                return [choice for choice in self.allowed if choice in chosen]
        raise ValueError(f"Refused {self.name}={text[:60]} in the address: it must be {expected}.")

    def widget(self, value: Any) -> Any:
        """Return a widget that starts at `value`."""
        style: dict[str, Any] = {"width": WIDTH, "margin": (5, 10, 0, 10)}
        style |= {"name": self.label, "value": value, "css_classes": [f"control-{self.name}"]}
        if isinstance(value, int):
            return pn.widgets.IntSlider(start=self.allowed[0], end=self.allowed[1], **style)
        if isinstance(value, float):
            decades = {float(f"1e-{power}") for power in range(17)}
            values = sorted(v for v in decades | {value} if self.allowed[0] <= v <= self.allowed[1])
            names = [f"{v:.0e}" if v in decades else f"{v!r}" for v in values]
            return pn.widgets.DiscreteSlider(options=dict(zip(names, values)), **style)
        if isinstance(value, str):
            return pn.widgets.Select(options=list(self.allowed), **style)
        wrap = (
            ":host .bk-input-group {flex-wrap: wrap; column-gap: 8px} label {margin: 0 !important}"
        )
        return pn.widgets.CheckBoxGroup(
            options=list(self.allowed), inline=True, stylesheets=[wrap], **style
        )

    def help_line(self) -> Any:
        """Return the line of help that goes under the widget."""
        style = {"font-size": "11px", "color": "#555", "line-height": "1.2"}
        return pn.pane.HTML(
            html.escape(self.help), styles=style, width=WIDTH, margin=(0, 10, 2, 10)
        )


def to_query(value: Any) -> str:
    """Write a value as `Control.parse` reads it."""
    return ",".join(value) if isinstance(value, list) else str(value)


def tolerance(default: float, lowest: float, meaning: str) -> Control:
    """Return the control of a tolerance."""
    return Control("tol", "Tolerance", meaning, default, (lowest, 0.1))


OVERSAMPLING = Control(
    "oversampling", "Oversampling p", "Sketch columns beyond the estimated rank.", 5, (0, 40)
)
