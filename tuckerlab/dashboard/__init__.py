"""The live dashboard."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

TITLE = "tuckerlab"


def page() -> Any:
    """Build the page for one browser tab."""
    from .frame import page  # not at the top: the worker imports this package, and needs no Panel

    return page()


def serve(
    address: str = "127.0.0.1", port: int = 5006, show: bool = False, origins: Sequence[str] = ()
) -> None:
    """Serve the dashboard until interrupted, to its own origins and to these further `origins`."""
    from .server import serve

    serve(address, port, show, origins)
