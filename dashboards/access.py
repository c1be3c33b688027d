"""Who may use the dashboard: a browser on this machine, or one under an origin that is allowed.

An *origin* is the ``host:port`` in a browser's address bar. The host matters even on this machine,
since any web page can point its own name at 127.0.0.1. ``tuckerlab dashboard`` checks each request
in its server. Under ``panel serve``, the page has to guard itself.
"""

from __future__ import annotations

import argparse
import ipaddress
import sys
from collections.abc import Sequence
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import jinja2
import panel as pn
from bokeh.server.auth_provider import AuthProvider
from bokeh.server.util import check_allowlist
from bokeh.settings import settings
from tornado.web import HTTPError

LOOPBACK = ("localhost", "127.0.0.1", "[::1]")
_HTTP_PORT = 80
_NOT_ALLOWED = (
    "To use the dashboard under this address, start it with --allow-websocket-origin HOST:PORT, "
    "as in your address bar"
)
_REFUSAL_PAGE = jinja2.Template(
    f"<!DOCTYPE html><title>Not allowed</title>{_NOT_ALLOWED}. "
    "To let other machines in, also give --address."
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
            return f"{in_url(parts.hostname)}:{parts.port or _HTTP_PORT}"
    except ValueError:
        pass
    raise ValueError(f"{text!r} is no origin; give HOST:PORT as in the browser's address bar")


def in_url(host: str) -> str:
    """Write a host as an address has it."""
    return f"[{host}]" if ":" in host else host


class KnownHostsOnly(AuthProvider):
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


def admit_session() -> bool:
    """Return whether the session that is being built may have the dashboard.

    If not, its browser gets a plain page that says what to do.
    """
    document: Any = pn.state.curdoc
    if document is None or document.session_context is None:  # There is no server.
        return True
    request = document.session_context.request
    # Any web page can have the browser ask for a session whose name that page knows, or for one to
    # embed, and then connect to it. That takes one of Bokeh's own arguments or headers.
    names = [*dict(parse_qsl(request.query, keep_blank_values=True)), *request.headers]
    is_shared = any(name.lower().startswith("bokeh-") for name in names)
    if is_shared or not is_allowed(request.host, request.remote_ip, sys.orig_argv):
        document.template = _REFUSAL_PAGE
        return False
    return True


def is_allowed(host: str, peer: str, command: Sequence[str]) -> bool:
    """Return whether a ``panel serve`` `command` lets the machine `peer` in, under `host`."""
    # Panel does not tell a page its server's options, so read them from the command line.
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--address")
    parser.add_argument("--allow-websocket-origin", action="append", default=[])
    options, _ = parser.parse_known_args(command[1:])
    if origin(host).rpartition(":")[0] in LOOPBACK:
        if ipaddress.ip_address(peer).is_loopback:
            return True
        if options.address is None:  # Allowing a forwarded port is not meant to let others in.
            return False
    allowed = settings.allowed_ws_origin() or options.allow_websocket_origin
    return check_allowlist(host.lower(), [name.lower() for name in allowed])
