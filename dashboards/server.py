"""Start the web server of ``tuckerlab dashboard``."""

from __future__ import annotations

import webbrowser
from collections.abc import Sequence

import panel as pn
from bokeh.settings import settings

from tuckerlab._support.messages import say
from tuckerlab.dashboard import TITLE

from .access import LOOPBACK, KnownHostsOnly, in_url, origin
from .app import build_page


def serve(address: str, port: int, show: bool, allowed: Sequence[str]) -> None:
    """Serve the dashboard until interrupted."""
    if not 0 < port < 2**16:
        raise ValueError(f"the port must be from 1 to 65535, not {port}")
    address = address.strip("[]")
    host = in_url(address.lower()) or "localhost"
    origins = [f"{name}:{port}" for name in (host, *LOOPBACK)]
    origins += [*map(origin, allowed), *settings.allowed_ws_origin()]
    try:
        # Neither Panel's `location` nor Bokeh's argument for origins can parse an IPv6 address.
        # So the first is off, and the origins go into Bokeh's settings below.
        server = pn.serve(
            build_page,
            port,
            address,
            title=TITLE,
            location=False,
            verbose=False,
            start=False,
            show=False,
            auth_provider=KnownHostsOnly(origins),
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
