"""The live dashboard. Its modules are the files of ``dashboards/``, which the wheel bundles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ._support.files import bundled

TITLE = "tuckerlab"

# With a search path, this module is a package: dashboards/frame.py is tuckerlab.dashboard.frame.
__path__ = [str(bundled("dashboards"))]


def page() -> Any:
    """Build the page for one browser tab."""
    # The worker process imports this module too, and should not have to wait for Panel.
    from tuckerlab.dashboard.frame import page

    return page()


def serve(
    address: str = "127.0.0.1", port: int = 5006, show: bool = False, origins: Sequence[str] = ()
) -> None:
    """Serve the dashboard until interrupted, to its own origins and to these further `origins`."""
    from tuckerlab.dashboard.server import serve

    serve(address, port, show, origins)
