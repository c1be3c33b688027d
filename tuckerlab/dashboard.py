"""The live dashboard. Its modules are the files of ``dashboards/``, which the wheel bundles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ._support.files import bundled

TITLE = "tuckerlab"

# With a search path, this module is a package: dashboards/app.py is tuckerlab.dashboard.app.
__path__ = [str(bundled("dashboards"))]


def page() -> Any:
    """Build the page for one browser tab, as a Panel layout.

    The layout is empty for a browser on another machine, or under another host name than this
    machine's loopback, unless ``panel serve`` was told to allow that origin.
    """
    # The worker process imports this module too, and should not have to wait for Panel.
    from panel import Column

    from tuckerlab.dashboard.access import admit_session
    from tuckerlab.dashboard.app import build_page

    return build_page() if admit_session() else Column()


def serve(
    address: str = "127.0.0.1", port: int = 5006, show: bool = False, origins: Sequence[str] = ()
) -> None:
    """Serve the dashboard until interrupted.

    Parameters
    ----------
    address, port : str, int
        Where to listen. By default, only this machine can connect.
    show : bool
        Open the page in a browser.
    origins : sequence of str
        Each ``HOST:PORT``, besides the server's own, that a browser may have in its address bar,
        as it does behind a forwarded port.
    """
    from tuckerlab.dashboard.server import serve

    serve(address, port, show, origins)
