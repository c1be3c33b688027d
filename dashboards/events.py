"""Pass events from a browser tab to our code, and our updates back to the page."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from panel.io.state import set_curdoc

Action = Callable[[], None]


class Dispatcher:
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
        """Run `action` for an event in the browser. Only this method is safe on any thread."""

        async def on_the_loop() -> None:
            self._attempt(action)

        if _is_on_a_loop():
            self._attempt(action)
        else:
            self._document.add_next_tick_callback(on_the_loop)

    def start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run `work` in the background, and report any error that it raises."""

        def check(task: asyncio.Task[None]) -> None:
            if not task.cancelled():
                self._attempt(task.result)

        task = asyncio.create_task(work)
        task.add_done_callback(check)
        return task

    def update(self, change: Action) -> None:
        """Call `change`, which alters the page, as soon as possible. Repeats count as one."""
        if self._is_closed:
            return
        if timer := self._timers.pop(change, None):
            timer.cancel()
        if not self._due:
            self._document.add_next_tick_callback(self._apply)
        self._due[change] = None

    def update_within(self, seconds: float, change: Action) -> None:
        """Call `change` after at most `seconds`, so that one call serves many requests."""
        if change not in self._timers and change not in self._due:
            loop = asyncio.get_running_loop()
            self._timers[change] = loop.call_later(seconds, self.update, change)

    def report(self, error: Exception) -> None:
        """Show `error` on the page, and its traceback in the server's terminal."""
        log_error(error)
        self.update(partial(self._show_error, error))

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
        # Unless this is the current document, Panel puts each change off to a later callback.
        with set_curdoc(self._document):
            self._document.hold("combine")  # While changes are held, Panel does not send them.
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
