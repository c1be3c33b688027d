"""The Sphinx site that `make docs` builds. Neither building nor reading it needs a network.

Its source folder is the root of the repository, so that a relative link to the README, a notebook
or a picture is the same on a git host and in the site.
"""

import re
from collections.abc import Collection
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

import tuckerlab.experiments

project = "tuckerlab"
author = "The tuckerlab developers"
copyright = f"2026 {author}"
release = tuckerlab.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",
]
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "data/README.md", "docs/**", "notebooks/*"]
exclude_patterns = [".*", "build", "results"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 6  # Sphinx then warns of a link to a heading that does not exist.
myst_dmath_double_inline = True  # as in Jupyter, where $$ needs no blank line before it
nb_execution_mode = "off"
highlight_language = "none"
smartquotes = False  # They would turn the -- of a flag into a dash.

default_role = "py:obj"  # `name` in a docstring links to that name.
autodoc_typehints = "none"  # The annotations use internal aliases; the docstrings give the types.
autodoc_use_type_comments = False  # Looking for them fails on a class that sets its __module__.
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseException",
    "special-members": "__getitem__, __add__, __sub__, __neg__, __mul__, __truediv__, __pow__, "
    "__matmul__, __call__",
}
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"tuckerlab {release}"
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]
html_extra_path = ["site/index.html"]
html_copy_source = False


def add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    """Make the sidebar from the front page's lists, since a git host shows a toctree as code."""
    if page == root_doc:
        for caption, text in re.findall(r"(?ms)^## (.*?)$(.*?)(?=^## |\Z)", source[0]):
            links = re.findall(r"(?m)^ *- \[(.*?)\]\((.*?)\)", text)
            entries = "".join(f"{title} <{path}>\n" for title, path in links)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def entry_of(code: str, entries: Collection[str], page: str) -> str | None:
    """Return the entry of the reference that `code` names or calls, unless there is any doubt."""
    if not (match := re.fullmatch(r"([\w.]+)(\(.*\))?", code, re.DOTALL)):
        return None
    name = re.sub(r"^([xyz]\.)?info\.", "SumInfo.", match[1].removeprefix("tuckerlab."))
    name = re.sub(r"^[xyz]\.", "Tucker.", name)  # The pages keep these letters for tensors.
    if f"tuckerlab.{name}" in entries and (name in tuckerlab.__all__ or "." in match[1]):
        return f"tuckerlab.{name}"
    found = [entry for entry in entries if entry.endswith(f".{name}")]
    if "." not in name:
        # A plain word may be a parameter or a value, and an internal name may equal a public one.
        if not re.search("[_A-Z]", name) or page.startswith("docs/development/"):
            return None
        # A plot or an experiment is named like its table, and other classes repeat Tucker's names.
        namesakes = r"tuckerlab\.(plots|experiments|TuckerSum|TuckerProduct|TuckerArray)\."
        found = [entry for entry in found if not re.match(namesakes, entry)]
    return found[0] if len(found) == 1 else None


def link_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Link the public names in a page's code to the reference, so that the Markdown stays plain."""
    objects = app.env.get_domain("py").get_objects()
    # A priority below 0 marks an alias, which is the internal path of a public name.
    entries = {name: (home, anchor) for name, _, _, home, anchor, rank in objects if rank >= 0}
    if any(page == home for home, _ in entries.values()):
        return  # Docstrings mark their own links.
    for code in list(tree.findall(nodes.literal)):
        around = code.parent
        while not isinstance(around, nodes.reference | nodes.title | nodes.document):
            around = around.parent
        if around is tree and (entry := entry_of(code.astext(), entries, page)):
            link = make_refnode(app.builder, page, *entries[entry], code.deepcopy(), entry)
            code.replace_self(link)


def link_experiments(app: Sphinx, kind: str, name: str, *rest: Any) -> None:
    """In a plot's docstring, an experiment's name means that experiment, not its plot."""
    if name.startswith("tuckerlab.plots."):
        lines, names = rest[-1], "|".join(tuckerlab.experiments.__all__)
        lines[:] = [re.sub(f"`({names})`", r"`~tuckerlab.experiments.\1`", line) for line in lines]


def mend_back_links(app: Sphinx, page: str, template: str, context: Any, tree: Any) -> None:
    """Viewcode takes all names of a source file to be exported from where its first one is."""
    if page == "_modules/tuckerlab/solvers/inverse":
        wrong, right = "#tuckerlab.KroneckerSum", "#tuckerlab.solvers.inverse.KroneckerSum"
        context["body"] = context["body"].replace(wrong, right)


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_sidebar)
    app.connect("autodoc-process-docstring", link_experiments)
    app.connect("doctree-resolved", link_names)
    app.connect("html-page-context", mend_back_links)
