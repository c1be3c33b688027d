"""The page in one browser tab: it switches views, and keeps their settings in the address."""

from __future__ import annotations

import asyncio
import html
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any
from urllib.parse import parse_qsl

import panel as pn
from bokeh.core import properties
from bokeh.model import DataModel
from bokeh.models.callbacks import CustomJS
from bokeh.models.widgets.markups import Div
from panel.io.resources import LOCAL_DIST

from .controls import PRESETS, Control, address, container, css_options, preset_link, text_pane
from .cookie_view import CookieView
from .events import Dispatcher, log_error
from .paper_view import PaperView
from .sums_view import SumsView
from .transport_view import TransportView
from .views import View
from .worker import QUEUE

VIEWS: dict[str, type[View]] = {
    "sums": SumsView,
    "cookie": CookieView,
    "transport": TransportView,
    "paper": PaperView,
}
_VIEW = Control("view", "View", "", "sums", tuple(VIEWS))
_SCRIPT = Path(__file__).with_name("page.js").read_text("utf-8")
_TITLE = "<b>tuckerlab</b> sketched sums of Tucker tensors"
_LOST = (
    "The connection to the server is lost, so nothing on this page changes any more. Once the "
    '<code>tuckerlab dashboard</code> command can be reached again, <a href="">reload</a>: '
    "the address holds your settings."
)
_WATCH_SECONDS, _HEARTBEAT_SECONDS = 0.25, 2
_MOST_REFUSALS = 8  # messages about a bad address that the page shows


class Channel(DataModel):
    """What the server and ``page.js`` tell each other."""

    is_ready = properties.Bool(False)
    # Bokeh sends only values that have changed. So both lists end with a number that grows, and
    # a repeated address is sent too.
    shown = properties.Any()  # [the present address, the number of the last `asked`, number]
    asked = properties.Any()  # [the address that Back or a link has opened, number]
    heartbeat = properties.Int(0)


def read_query(query: dict[str, str]) -> tuple[str, dict[str, Any], list[str]]:
    """Return the view, its valid settings, and a message for each one that is refused."""
    values, refusals = {"view": _VIEW.default}, []
    for name in sorted(query, key=lambda name: name != "view"):
        controls = {control.name: control for control in (_VIEW, *VIEWS[values["view"]].controls)}
        try:
            if name not in controls:
                raise ValueError(f"Refused {name[:60]} in the address: use {', '.join(controls)}.")
            values[name] = controls[name].parse(query[name])
        except ValueError as error:
            refusals.append(str(error))
    return values.pop("view"), values, refusals


def build_page() -> Any:
    """Return a tab's page, or else the error that kept it from being built."""
    try:
        return Page().layout
    except Exception as error:
        log_error(error)
        return text_pane("failure", _error_html(error))


def _error_html(error: Exception) -> str:
    what = html.escape(f"{type(error).__name__}: {error}")
    return (
        f"The dashboard met an error, so this page may be incomplete: <b>{what}</b><br>"
        'The terminal that runs it has the details. <a href="">Reload</a> to try again, or start '
        'from <a href="?view=sums">the defaults</a>.'
    )


class Page:
    """The header, and the view that is showing. Only that view has work running."""

    def __init__(self) -> None:
        query = {k: v[-1].decode(errors="replace") for k, v in pn.state.session_args.items()}
        self._name, values, self._refusals = read_query(query)
        self._answered = 0
        self._document: Any = pn.state.curdoc
        self._dispatcher = Dispatcher(self._document, self._show_error)
        self._views = {self._name: VIEWS[self._name](values, self._dispatcher, self._changed)}
        if self._document is not None:
            # Panel sets this when it sends the page. But a page that loads slowly outlives that
            # session, and its socket gets a new one, whose style sheets would come from a CDN.
            self._document.template_variables["dist_url"] = LOCAL_DIST

        self._tabs = pn.widgets.RadioButtonGroup(
            options={name.capitalize(): name for name in VIEWS},
            value=self._name,
            button_type="primary",
            button_style="outline",
            **css_options("tabs"),
        )
        self._tabs.param.watch(
            lambda event: self._dispatcher.handle(partial(self._tab_changed, event.new)), "value"
        )
        presets = [preset_link(name, name.capitalize()) for name in PRESETS]
        presets_pane = text_pane("presets", f"Run the paper's {' '.join(presets)}")
        header = container("header", text_pane("title", _TITLE), self._tabs, presets_pane)
        self._notice, self._body = text_pane("refusal"), container("body")
        self._failure = text_pane("failure")
        self._show_view()
        self.layout = container(
            "page", header, self._connect(), self._failure, self._notice, self._body
        )

    @property
    def _view(self) -> View:
        return self._views[self._name]

    def _connect(self) -> Any:
        """Return the banner for a lost connection, and have the browser run ``page.js``."""
        self._channel: Any = Channel()
        handle = self._dispatcher.handle
        self._channel.on_change("is_ready", lambda name, old, new: handle(self._begin))
        self._channel.on_change("asked", lambda name, old, new: handle(partial(self._open, *new)))
        # A model that only a script refers to would not be part of the document.
        lost = Div(text=_LOST, visible=False, tags=[self._channel], **css_options("lost"))
        if self._document is not None:
            script = CustomJS(args={"channel": self._channel, "lost": lost}, code=_SCRIPT)
            self._document.js_on_event("document_ready", script)
        return lost

    def _begin(self) -> None:
        """Start the work, now that the browser has loaded the page."""
        QUEUE.tabs += 1
        self._watcher = self._dispatcher.start(self._watch())
        self._view.start()
        self._dispatcher.update(self._show_address)

    async def _watch(self) -> None:
        """Send the browser a heartbeat, and end the tab's work as soon as the tab has closed."""
        context = self._document.session_context
        # Bokeh itself reports a closed session only after half a minute.
        while not context.destroyed and context.session.connection_count:
            self._dispatcher.update_within(_HEARTBEAT_SECONDS, self._send_heartbeat)
            await asyncio.sleep(_WATCH_SECONDS)
        self._dispatcher.close()
        self._view.cancel()
        await QUEUE.leave()

    def _send_heartbeat(self) -> None:
        self._channel.heartbeat += 1

    def _changed(self) -> None:
        """Put the user's change into the address, which then has nothing refused in it."""
        self._refusals = []
        self._dispatcher.update(self._show_notice)
        self._dispatcher.update(self._show_address)

    def _tab_changed(self, name: str) -> None:
        if name != self._name:
            self._switch(name, self._views[name].settings if name in self._views else {})
            self._changed()

    def _open(self, search: str, number: int) -> None:
        """Show the settings of an address that Back, Forward or a link has opened."""
        self._answered = number
        query = dict(parse_qsl(search.removeprefix("?"), keep_blank_values=True))
        name, values, self._refusals = read_query(query)
        self._switch(name, values)
        self._dispatcher.update(self._show_address)

    def _switch(self, name: str, values: dict[str, Any]) -> None:
        """Show a view with these settings."""
        self._view.cancel()
        if name == self._name:
            self._view.set_all(values)
        else:
            # A Bokeh slider that has once left the page no longer reports, so build the view anew.
            view = VIEWS[name](values, self._dispatcher, self._changed)
            if name in self._views:
                view.take_over(self._views[name])
            self._name, self._views[name] = name, view
        self._dispatcher.update(self._show_view)
        self._view.start()

    def _show_view(self) -> None:
        self._show_notice()
        self._failure.visible = False
        self._tabs.value = self._name
        if self._view.main not in self._body.objects:
            self._body.objects = [self._view.sidebar, self._view.main]

    def _show_notice(self) -> None:
        lines = [*self._refusals[:_MOST_REFUSALS], "The defaults stand in for these."]
        self._notice.object = "<br>".join(map(html.escape, lines))
        self._notice.visible = bool(self._refusals)

    def _show_error(self, error: Exception) -> None:
        self._failure.object, self._failure.visible = _error_html(error), True
        self._view.status.object = "Failed: see the error above."

    def _show_address(self) -> None:
        search = address(self._name, self._view.settings)
        self._channel.shown = [search, self._answered, monotonic()]
