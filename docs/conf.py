"""The Sphinx site that `make docs` builds. Neither building nor reading it needs a network.

Its source folder is the root of the repository, so that a relative link to the README, a notebook
or a picture is the same on a git host and in the site.
"""

import re

from sphinx.application import Sphinx

import tuckerlab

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


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_sidebar)
