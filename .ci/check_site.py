"""Fail if the built site lacks a public name, or loads anything from a network.

``python .ci/check_site.py build/docs`` is the last step of ``make docs``.
"""

import importlib
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path

OVERVIEW = Path(__file__).parent.parent / "docs/reference/api.md"
OPERATORS = re.compile("__(getitem|add|sub|neg|mul|truediv|pow|matmul|call)__")


def public_names() -> Iterator[str]:
    """Yield what each module of the overview exports or is said to offer, and classes' members."""
    rows = re.findall(r"(?m)^\| `(tuckerlab\.[\w.]+)` \|(.*)", OVERVIEW.read_text("utf-8"))
    for path, text in [("tuckerlab", ""), *rows]:
        module = importlib.import_module(path)
        for name in {*getattr(module, "__all__", ()), *re.findall(r"`(\w+)[`(]", text)}:
            yield f"{path}.{name}"
            value = getattr(module, name)
            if inspect.isclass(value):
                members = {*dir(value), *inspect.get_annotations(value)} - {*dir(BaseException)}
                for member in members:
                    if not member.startswith("_") or OPERATORS.fullmatch(member):
                        yield f"{path}.{name}.{member}"


def faults(site: Path) -> Iterator[str]:
    """Yield a sentence for each name that has no entry, and for each remote script or picture."""
    pages = "".join(page.read_text("utf-8") for page in site.rglob("*.html"))
    entries = set(re.findall(r'<dt [^>]*id="([\w.]+)"', pages))
    for name in sorted(set(public_names()) - entries):
        yield f"The reference lacks {name}. Has it a docstring, and a place in docs/reference?"
    remote = r'<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)="((?:https?:)?//[^"]*)'
    for address in sorted(set(re.findall(remote, pages))):
        yield f"The site needs a network for {address}"


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(sys.argv[1]))) or None)
