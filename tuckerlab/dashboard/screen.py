"""The one way by which changes reach a browser tab."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable
from typing import Any

Change = Callable[[], None]


class Screen:
    """Applies changes to a page under Bokeh's lock on its document, in order and all at once.

    Outside that lock, Panel sends changes by a queue of its own. On a busy socket, one write that
    ends marks the queue as idle while another waits in it, and that one is never sent (Panel 1.9).
    """

    def __init__(self, document: Any) -> None:
        self._document = document
        self._due: dict[Change, None] = {}  # a set that keeps its order
        self._timers: dict[Change, asyncio.TimerHandle] = {}
        self._is_closed = False

    def show(self, change: Change) -> None:
        """Call `change` as soon as possible, and once however often it is asked for until then."""
        if self._is_closed:
            return
        if timer := self._timers.pop(change, None):
            timer.cancel()
        if not self._due:
            self._document.add_next_tick_callback(self._apply)
        self._due[change] = None

    def show_within(self, seconds: float, change: Change) -> None:
        """Call `change` after at most `seconds`, so that one call serves many requests."""
        if change not in self._timers and change not in self._due:
            self._timers[change] = asyncio.get_running_loop().call_later(seconds, self.show, change)

    def close(self) -> None:
        """Ignore all further changes."""
        self._is_closed = True

    def _apply(self) -> None:
        changes, self._due = self._due, {}
        self._document.hold("combine")  # which also keeps Panel from sending them itself
        for change in changes:
            try:
                change()
            except Exception:  # a plot that fails must not hold the status back
                logging.getLogger("tuckerlab").exception("A part of the dashboard failed to draw")
        self._document.unhold()
