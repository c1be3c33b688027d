"""One browser tab: the choice of view, the state in the URL, and the end of its work."""

from __future__ import annotations

import asyncio
import html
from time import monotonic
from typing import Any
from urllib.parse import urlencode

import panel as pn

from .controls import Control, to_query
from .cookie import CookieView
from .paper import PaperView
from .scheduling import QUEUE
from .sums import SumsView
from .transport import TransportView

VIEWS: dict[str, Any] = {
    "sums": SumsView,
    "cookie": CookieView,
    "transport": TransportView,
    "paper": PaperView,
}
_VIEW = Control("view", "View", "", "sums", tuple(VIEWS))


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


class Page:
    """The header, and the view that is showing. Only that view has work running."""

    def __init__(self) -> None:
        query = {k: v[-1].decode(errors="replace") for k, v in pn.state.session_args.items()}
        name, values, refusals = read_query(query)
        self._location, self._document = pn.state.location, pn.state.curdoc
        self._views = {name: VIEWS[name](values, self._write_query)}
        self._tabs = pn.widgets.RadioButtonGroup(
            options={key.capitalize(): key for key in VIEWS}, value=name, width=360,
            button_type="primary", button_style="outline", align="center",
        )  # fmt: skip
        self._tabs.param.watch(self._switch, "value")
        title = "<b style='font-size: 19px'>tuckerlab</b> &nbsp; sketched sums of Tucker tensors"
        self._notice = pn.pane.HTML(
            "<br>".join(map(html.escape, [*refusals[:8], "The defaults stand in for these."])),
            visible=bool(refusals), css_classes=["refusal"], sizing_mode="stretch_width",
            styles={"background": "#fadddb", "padding": "6px 10px"},
        )  # fmt: skip
        view = self._views[name]
        self._body = pn.Row(view.sidebar, view.main, sizing_mode="stretch_width")
        header = pn.Row(pn.pane.HTML(title, width=400, align="center"), self._tabs)
        self._pulse = pn.pane.Str(visible=False)
        self.layout = pn.Column(
            header, self._notice, self._body, self._pulse, sizing_mode="stretch_width"
        )
        pn.state.onload(self._live)

    def _switch(self, event: Any) -> None:
        self._views[event.old].cancel()
        if event.new not in self._views:
            self._views[event.new] = VIEWS[event.new]({}, self._write_query)
        view = self._views[event.new]
        self._notice.visible = False
        self._body.objects = [view.sidebar, view.main]
        view.start()

    def _write_query(self) -> None:
        settings = {"view": self._tabs.value} | self._views[self._tabs.value].settings
        if self._location is not None:
            query = {name: to_query(value) for name, value in settings.items()}
            self._location.search = "?" + urlencode(query, safe=",")

    async def _live(self) -> None:
        """Start work once the browser is there, and end it as soon as the browser has gone."""
        assert self._document is not None
        context: Any = self._document.session_context

        async def watch() -> None:
            # Bokeh itself reports a closed session only after half a minute.
            while not context.destroyed and context.session.connection_count:
                # On a busy socket, Panel 1.9 can leave updates in its queue until the next one.
                self._pulse.object = str(int(monotonic()))
                await asyncio.sleep(0.25)
            for view in self._views.values():
                view.cancel()
            await QUEUE.leave()

        QUEUE.tabs += 1
        self._watcher = asyncio.ensure_future(watch())
        self._views[self._tabs.value].start()
