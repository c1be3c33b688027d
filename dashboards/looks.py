"""How the parts of the page get their styles, which are all in ``page.css``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import panel as pn

_STYLES = Path(__file__).with_name("page.css").read_text("utf-8")
# For a figure: a resize leaves old pixels in the first column of Bokeh's canvas.
CLIPPED: Any = {"clip-path": "inset(0 0 0 1px)"}


def styled(*classes: str) -> dict[str, Any]:
    """Return the options of a part whose size and margins are left to these CSS classes."""
    return {"css_classes": list(classes), "stylesheets": [_STYLES], "margin": 0, "width": None}


def text_pane(kind: str, markup: str = "") -> Any:
    """Return a pane of HTML with the CSS class `kind`."""
    return pn.pane.HTML(markup, disable_math=True, **styled(kind))


def while_connected(markup: str) -> str:
    """Return HTML that the browser hides by itself when it loses the server."""
    return f'<span style="display: var(--while-connected, inline)">{markup}</span>'


def box(kind: str, *parts: Any) -> Any:
    """Return a container with the CSS class `kind`."""
    return pn.Column(*parts, **styled(kind))
