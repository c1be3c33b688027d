"""The captions, sections and departures in ``data/report.toml``."""

from __future__ import annotations

import html
import re
import tomllib
from typing import Any

from .._support.files import bundled


def words() -> dict[str, Any]:
    """Return the content of the file."""
    return tomllib.loads(bundled("data/report.toml").read_text("utf-8"))


def as_html(text: str) -> str:
    """Escape `text`, and set what it has in backticks as code.

    >>> as_html("`lazy` < 2")
    '<code>lazy</code> &lt; 2'
    """
    return re.sub("`([^`]+)`", r"<code>\1</code>", html.escape(text))


def caption_html(name: str) -> str:
    """Return the caption of an exhibit, or nothing if it has none."""
    return as_html(words()["captions"].get(name, ""))
