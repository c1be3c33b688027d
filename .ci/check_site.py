"""Fail if the site lacks a public name, has a broken or missing link, or needs a network.

``python .ci/check_site.py build/docs`` is the last step of ``make docs``.
"""

import html
import importlib
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote, urlsplit

OVERVIEW = Path(__file__).parent.parent / "docs/reference/api.md"
OPERATORS = re.compile("__(getitem|add|sub|neg|mul|truediv|pow|matmul|call)__")
# Fields that the library's modules share, and that therefore have no underscore.
IN_NODES = {"columns", "depth", "length", "operands", "origin", "packed", "rows", "sizes"}
INTERNAL = dict.fromkeys(["Tucker", "TuckerSum", "TuckerProduct"], IN_NODES)
INTERNAL["SumInfo"] = {"bound", "noise", "unreliable"}
INTERNAL["TuckerArray"] = {"table"}

# One of each form of name that docs/conf.py links, with a page that uses it.
LINKED = {
    "round_sum": "docs/guide/sums.html",
    "Tucker.from_dense": "docs/guide/sums.html",
    "Tucker.norm": "docs/guide/sums.html",
    "gmres": "docs/reference/api.html",
    "Tucker.from_function": "notebooks/00_quickstart.html",
}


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
                for member in members - INTERNAL.get(name, set()):
                    if not member.startswith("_") or OPERATORS.fullmatch(member):
                        yield f"{path}.{name}.{member}"


def broken_links(site: Path) -> Iterator[str]:
    """Yield a sentence for each link within the site whose file or anchor does not exist."""
    pages = {page: page.read_text("utf-8") for page in sorted(site.resolve().rglob("*.html"))}
    anchors = {page: attribute_values("id", text) for page, text in pages.items()}
    for page, text in pages.items():
        for link in sorted(attribute_values("href|src", text)):
            scheme, host, path, _, anchor = map(unquote, urlsplit(link))
            if scheme or host:
                continue
            target = (page.parent / path).resolve() if path else page
            # A file outside the site would be missing wherever the site is copied to.
            exists = target.is_file() and target.is_relative_to(site.resolve())
            if not exists or (anchor and anchor not in anchors.get(target, ())):
                yield f"{page.relative_to(site.resolve())} has a broken link to {link}"


def unlinked_names(site: Path) -> Iterator[str]:
    """Yield a sentence for each sample of a name that its page does not link to the reference."""
    for name, page in LINKED.items():
        if f'library.html#tuckerlab.{name}"' not in (site / page).read_text("utf-8"):
            yield f"{page} does not link {name} to the reference. See link_names in docs/conf.py."


def attribute_values(names: str, page: str) -> set[str]:
    """Return the values that the tags of a page give to any of these attributes."""
    tags = "".join(re.findall(r"<\w[^<>]*>", page))
    return set(map(html.unescape, re.findall(rf'\s(?:{names})="([^"]*)"', tags)))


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
    site = Path(sys.argv[1])
    sys.exit("\n".join([*faults(site), *broken_links(site), *unlinked_names(site)]) or None)
