"""The project's own files agree with each other, and the documented examples run."""

import ast
import doctest
import re
import runpy
import tomllib
from pathlib import Path

import nbformat
import pytest
import yaml

import tuckerlab

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_conda_and_pip_ask_for_the_same_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    conda = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    expected = {"pip", "python" + project["requires-python"], *project["dependencies"]}
    expected |= set(project["optional-dependencies"]["lab"])
    assert {entry for entry in conda if isinstance(entry, str)} == expected


@pytest.mark.parametrize(
    "page", [page for page in PAGES if ">>>" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_documented_examples_print_what_they_say(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8").replace("```", "\n")
    example = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def test_every_public_name_is_documented():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for name in tuckerlab.__all__:
        assert getattr(tuckerlab, name).__doc__ and f"`{name}" in page, name


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_are_committed_with_static_images_and_parameters(path):
    cells = nbformat.read(path, 4).cells
    kinds = {kind for c in cells for o in c.get("outputs", []) for kind in o.get("data", {})}
    assert "image/png" in kinds and kinds <= {"image/png", "text/plain", "text/html"}
    assert "<iframe" not in path.read_text("utf-8"), "run python docs/refresh.py"
    assert sum("parameters" in cell.metadata.get("tags", []) for cell in cells) == 1


def test_tables_in_the_docs_are_those_of_the_recorded_run():
    for page, expected in runpy.run_path(str(ROOT / "docs/tables.py"))["updated_pages"]().items():
        assert page.read_text("utf-8") == expected, "run python docs/tables.py"


# Each may import from those before it, and from its own.
LAYERS = [
    "_cgroups _console _resources _files _warning",
    "kernels",
    "_checks _indices _matvec",
    "summation",
    "expressions",
    "_array_methods _chain _foreign _parts _pickling",
    "tucker",
    "concatenation rounding",
    "solvers",
    "io _moved",
    "__init__",
    "problems",
    "experiments",
    "plots",
    "reproduction",
    "dashboard",
    "cli __main__",
]


def test_imports_point_one_way_and_take_no_private_name():
    rank = {name: at for at, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "tuckerlab").rglob("*.py"):
        place = path.relative_to(ROOT / "tuckerlab").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = [*place[: -node.level], *filter(None, (node.module or "").split("."))]
                for name in (alias.name for alias in node.names):
                    assert not (node.module and name.startswith("_")), (path, name)
                    layer = rank.get([*module, name][0], rank["__init__"])
                    assert layer <= rank[place[0]], (path, module)


def test_problems_compute_with_public_names_only():
    """They share the library's handling of input, which touches no tensor."""
    guards = {"_checks", "_resources.require_memory", "_files.bundled", "io.matrices.read_system"}
    for path in (ROOT / "tuckerlab/problems").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                for name in (alias.name for alias in node.names):
                    is_public = node.module is None and name in tuckerlab.__all__
                    assert is_public or guards & {node.module, f"{node.module}.{name}"}, path
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                assert ast.unparse(node.value) == "self", (path, node.attr)
