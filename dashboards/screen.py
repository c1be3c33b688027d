"""The one way between a browser tab and the code behind it, in both directions."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from panel.io.state import set_curdoc

Action = Callable[[], None]


class Screen:
    """Runs a tab's code on the server's event loop, and passes any error in it to `show_error`.

    Bokeh 3.10 calls plain callbacks from a pool of threads, but every version runs a coroutine on
    its loop. So only coroutines are handed to Bokeh, and the tab's state needs no locks.
    """

    def __init__(self, document: Any, show_error: Callable[[Exception], None]) -> None:
        self._document, self._show_error = document, show_error
        self._due: dict[Action, None] = {}  # a set that keeps its order
        self._timers: dict[Action, asyncio.TimerHandle] = {}
        self._is_closed = False

    def handle(self, action: Action) -> None:
        """Answer an event of the browser by `action`. Only this may be called from any thread."""

        async def on_the_loop() -> None:
            self._attempt(action)

        if _is_on_a_loop():
            self._attempt(action)
        else:
            self._document.add_next_tick_callback(on_the_loop)

    def start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run `work` in the background."""

        def check(task: asyncio.Task[None]) -> None:
            if not task.cancelled():
                self._attempt(task.result)

        task = asyncio.create_task(work)
        task.add_done_callback(check)
        return task

    def show(self, change: Action) -> None:
        """Call `change` as soon as possible, and once however often it is asked for until then."""
        if self._is_closed:
            return
        if timer := self._timers.pop(change, None):
            timer.cancel()
        if not self._due:
            self._document.add_next_tick_callback(self._apply)
        self._due[change] = None

    def show_within(self, seconds: float, change: Action) -> None:
        """Call `change` after at most `seconds`, so that one call serves many requests."""
        if change not in self._timers and change not in self._due:
            self._timers[change] = asyncio.get_running_loop().call_later(seconds, self.show, change)

    def report(self, error: Exception) -> None:
        """Show `error` on the page, and its traceback in the server's terminal."""
        log_error(error)
        self.show(partial(self._show_error, error))

    def close(self) -> None:
        """Ignore all further events and changes."""
        self._is_closed = True

    def _attempt(self, action: Action) -> None:
        if self._is_closed:
            return
        try:
            action()
        except Exception as error:  # the page must outlive any failure
            self.report(error)

    async def _apply(self) -> None:
        """Make the changes under Bokeh's lock on the document, and send them all at once.

        Outside that lock, Panel sends changes by a queue of its own, which can leave the last one
        unsent on a busy socket (Panel 1.9).
        """
        changes, self._due = self._due, {}
        with set_curdoc(self._document):  # or Panel would put each change off to a later callback
            self._document.hold("combine")  # which also keeps Panel from sending them itself
            for change in changes:
                self._attempt(change)
            self._document.unhold()


def log_error(error: Exception) -> None:
    """Print the traceback of `error` in the server's terminal."""
    logging.getLogger("tuckerlab").error("The dashboard met an error", exc_info=error)


def _is_on_a_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
