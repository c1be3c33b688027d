"""What every view has: settings, and a widget for each."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

from .controls import Control
from .looks import box, text_pane, while_connected
from .screen import Screen

# Panel has no option for how long it gathers changes, and its 50 ms are a third of the wait.
_WAIT_MS = 5


class View:
    """A subclass names its controls, fills `main`, and says what a change starts."""

    controls: ClassVar[Sequence[Control]]
    main: Any

    def __init__(
        self, values: Mapping[str, Any], screen: Screen, moved: Callable[[str], None]
    ) -> None:
        """Start at `values` and the defaults. `moved` hears which control the user has changed."""
        self.screen, self._moved = screen, moved
        self.settings = self._complete(values)
        self.widgets = {c.name: c.widget(self.settings[c.name]) for c in self.controls}
        parts = []
        for control in self.controls:
            widget = self.widgets[control.name]
            widget._debounce = _WAIT_MS
            widget.param.watch(partial(self._widget_changed, control), "value")
            parts += control.around(widget)
        self.sidebar = box("sidebar", *parts)
        self.status = text_pane("status", while_connected("Starting…"))

    def start(self) -> None:
        """Show the present settings."""
        raise NotImplementedError

    def cancel(self) -> None:
        """End all work, since the view is no longer shown."""

    def control_changed(self, name: str) -> None:
        """Answer to a change of one setting."""
        self.start()

    def set_all(self, values: Mapping[str, Any]) -> None:
        """Change the settings to `values` and the defaults, and have the widgets follow."""
        self.settings = self._complete(values)
        self.screen.show(self._show_settings)

    def reset(self) -> None:
        """Go back to the defaults."""
        self.set_all({})
        self.start()
        self._moved("all")

    def _complete(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {c.name: values.get(c.name, c.default) for c in self.controls}

    def _show_settings(self) -> None:
        for control in self.controls:
            self.widgets[control.name].value = control.to_widget(self.settings[control.name])

    def _widget_changed(self, control: Control, event: Any) -> None:
        self.screen.handle(partial(self._change_setting, control, event.new))

    def _change_setting(self, control: Control, held: Any) -> None:
        if held != control.to_widget(self.settings[control.name]):
            self.settings[control.name] = control.from_widget(held)
            self.control_changed(control.name)
            self._moved(control.name)
