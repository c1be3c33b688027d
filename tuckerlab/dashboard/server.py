"""Serve the dashboard, to its own origins and to those that the user allows."""

from __future__ import annotations

import webbrowser
from collections.abc import Sequence
from urllib.parse import urlsplit

import panel as pn
from bokeh.settings import settings

from .._console import say
from . import TITLE, page

_LOOPBACK = ("localhost", "127.0.0.1", "[::1]")
_HTTP_PORT = 80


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


def serve(address: str, port: int, show: bool, allowed: Sequence[str]) -> None:
    """Serve the dashboard until interrupted."""
    if not 0 < port < 2**16:
        raise ValueError(f"the port must be from 1 to 65535, not {port}")
    address = address.strip("[]")
    host = _in_url(address.lower()) or "localhost"
    origins = [f"{name}:{port}" for name in (host, *_LOOPBACK)] + list(map(origin, allowed))
    try:
        # Bokeh's argument for origins, and Panel's `location`, cannot parse an IPv6 address.
        server = pn.serve(
            page, port, address, title=TITLE, location=False, verbose=False, start=False, show=False
        )
    except OSError as error:
        raise OSError(
            f"cannot listen on {host}:{port} ({error}); try another --port or --address"
        ) from None
    url = f"http://{host}:{port}"
    settings.allowed_ws_origin.set_value([*origins, *settings.allowed_ws_origin()])
    try:
        server.start()
        say(f"The dashboard is at {url}. Ctrl-C ends it.")
        if show:
            server.io_loop.add_callback(webbrowser.open, url)
        server.io_loop.start()
    finally:
        settings.allowed_ws_origin.unset_value()
