"""Start the web server, and admit only browsers that reach it under an allowed host and port."""

from __future__ import annotations

import webbrowser
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

import panel as pn
from bokeh.server.auth_provider import AuthProvider
from bokeh.server.util import check_allowlist
from bokeh.settings import settings
from tornado.web import HTTPError

from tuckerlab._support.messages import say
from tuckerlab.dashboard import TITLE, page

_LOOPBACK = ("localhost", "127.0.0.1", "[::1]")
_HTTP_PORT = 80
_NOT_ALLOWED = (
    "To use the dashboard under this address, start it with --allow-websocket-origin HOST:PORT, "
    "as in your address bar"
)


def origin(text: str) -> str:
    """Return ``host:port`` for a host, with or without a port, or for the address of a page.

    >>> origin("localhost:8080"), origin("http://Node7/"), origin("[::1]:5006")
    ('localhost:8080', 'node7:80', '[::1]:5006')
    """
    if text == "*":
        return text
    try:
        parts = urlsplit(text if "//" in text else f"//{text}")
        if parts.hostname:
            return f"{_in_url(parts.hostname)}:{parts.port or _HTTP_PORT}"
    except ValueError:
        pass
    raise ValueError(f"{text!r} is no origin; give HOST:PORT as in the browser's address bar")


def _in_url(host: str) -> str:
    return f"[{host}]" if ":" in host else host


class _KnownHostsOnly(AuthProvider):
    """Refuses a request whose Host header is not among the origins, and says what to do.

    Tornado 6.6 no longer asks Bokeh about a socket whose origin is the host that it was sent to.
    So any web page whose name resolves to this machine could otherwise use the dashboard.
    """

    def __init__(self, origins: Sequence[str]) -> None:
        super().__init__()
        self._origins = origins

    @property
    def get_user_async(self) -> Any:
        # Every version of Bokeh calls this before it accepts a socket. Not all call get_user.
        return self._admit

    @property
    def login_url(self) -> str:
        return "/"  # Bokeh requires a login page, though nobody is sent there.

    async def _admit(self, handler: Any) -> str:
        if not check_allowlist(handler.request.host.lower(), self._origins):
            raise HTTPError(403, reason=_NOT_ALLOWED)
        return "anyone"


def serve(address: str, port: int, show: bool, allowed: Sequence[str]) -> None:
    """Serve the dashboard until interrupted."""
    if not 0 < port < 2**16:
        raise ValueError(f"the port must be from 1 to 65535, not {port}")
    address = address.strip("[]")
    host = _in_url(address.lower()) or "localhost"
    origins = [f"{name}:{port}" for name in (host, *_LOOPBACK)]
    origins += [*map(origin, allowed), *settings.allowed_ws_origin()]
    try:
        # Neither Panel's `location` nor Bokeh's argument for origins can parse an IPv6 address.
        # So the first is off, and the origins go into Bokeh's settings below.
        server = pn.serve(
            page,
            port,
            address,
            title=TITLE,
            location=False,
            verbose=False,
            start=False,
            show=False,
            auth_provider=_KnownHostsOnly(origins),
        )
    except OSError as error:
        raise OSError(
            f"cannot listen on {host}:{port} ({error}); try another --port or --address"
        ) from None
    url = f"http://{host}:{port}"
    settings.allowed_ws_origin.set_value(origins)
    try:
        server.start()
        say(f"The dashboard is at {url}. Ctrl-C ends it.")
        if show:
            server.io_loop.add_callback(webbrowser.open, url)
        server.io_loop.start()
    finally:
        settings.allowed_ws_origin.unset_value()
