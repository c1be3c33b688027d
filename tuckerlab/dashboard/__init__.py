"""The live dashboard."""

from __future__ import annotations

from typing import Any

TITLE = "tuckerlab"


def page() -> Any:
    """Build the page for one browser tab."""
    from .frame import Page  # not at the top: the worker imports this package, and needs no Panel

    return Page().layout


def serve(address: str = "127.0.0.1", port: int = 5006, show: bool = False) -> None:
    """Serve the dashboard until interrupted."""
    import panel as pn

    if not 0 < port < 2**16:
        raise ValueError(f"the port must be from 1 to 65535, not {port}")
    origins = [f"{host}:{port}" for host in dict.fromkeys([address, "localhost", "127.0.0.1"])]
    try:
        pn.serve(page, address=address, port=port, show=show, title=TITLE, websocket_origin=origins)
    except OSError as error:
        raise OSError(f"cannot listen on {address}:{port} ({error}); try another --port") from None
