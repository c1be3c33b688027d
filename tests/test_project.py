"""The project's own files agree with each other, and the documented examples run."""

import ast
import doctest
import re
import runpy
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.version import Version

import tuckerlab

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
SOURCES = [*ROOT.glob("tuckerlab/**/*.py"), *ROOT.glob("dashboards/*.py")]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


def test_all_that_make_installs_has_a_floor_and_a_ceiling_above_it():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    ceilings = dict(line.split("<=") for line in lines if line and not line.startswith("#"))
    extras = PROJECT["optional-dependencies"]
    required = set(PROJECT["dependencies"]).union(*(extras[x] for x in extras if x != "peers"))
    for requirement in required - {"tuckerlab[dask,lab]"}:
        name, floor = requirement.split(">=")
        assert Version(floor) <= Version(ceilings[name]), name


def test_renewing_the_ceilings_takes_the_installed_versions():
    renewed = runpy.run_path(str(ROOT / ".ci/bounds.py"))["renewed"]
    assert renewed("# a<=1\n\npytest<=1.0\n") == f"# a<=1\n\npytest<={pytest.__version__}\n"


def test_conda_stays_within_the_tested_pythons_and_versions():
    python, _, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    workflow = yaml.safe_load((ROOT / ".github/workflows/ci.yml").read_text())
    tested = workflow["jobs"]["test"]["strategy"]["matrix"]["python"]
    assert PROJECT["requires-python"] == f">={tested[0]}"
    assert python == f"python>={tested[0]},<3.{Version(tested[-1]).minor + 1}"
    assert "--constraint constraints.txt" in pip["pip"]
    assert re.findall(r"Python :: (3\.\d+)", " ".join(PROJECT["classifiers"])) == tested


def test_the_citation_agrees_with_the_package():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == tuckerlab.__version__
    assert (citation["authors"], citation["license"]) == (PROJECT["authors"], PROJECT["license"])
    assert citation["references"][0]["url"] in PROJECT["urls"].values()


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
    """`make docs` also checks the headings that they lead to."""
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def test_every_public_name_is_documented():
    page = (ROOT / "docs/reference/api.md").read_text("utf-8")
    for name in tuckerlab.__all__:
        assert getattr(tuckerlab, name).__doc__ and f"`{name}" in page, name


def test_the_check_of_the_site_finds_a_missing_name_and_a_remote_script(tmp_path):
    check = runpy.run_path(str(ROOT / ".ci/check_site.py"))
    names = set(check["public_names"]())
    kinds = "gmres TuckerSum.ttm Tucker.__mul__ Solution.x paper.krp_sum plots.scaling"
    missing = {f"tuckerlab.{name}" for name in kinds.split()}
    page = tmp_path / "page.html"
    page.write_text("".join(f'<dt class="sig" id="{name}">' for name in names))
    assert not list(check["faults"](tmp_path))
    entries = "".join(f'<dt class="sig" id="{name}">' for name in names - missing)
    page.write_text(entries + '<script defer src="https://example.org/a.js">')
    found = re.findall(r"(?:lacks|network for) (\S*\w)", "\n".join(check["faults"](tmp_path)))
    assert found == [*sorted(missing), "https://example.org/a.js"]


def test_tables_in_the_docs_are_those_of_the_recorded_run():
    for page, expected in runpy.run_path(str(ROOT / "docs/tables.py"))["updated_pages"]().items():
        assert page.read_text("utf-8") == expected, "run python docs/tables.py"


# Each may import from those before it, and from its own.
LAYERS = [
    "_support",
    "paper",
    "kernels",
    "tensors",
    "summation",
    "evaluation",
    "arrays",
    "functions",
    "solvers",
    "io",
    "__init__",
    "problems",
    "experiments",
    "plots",
    "reproduction",
    "dashboard",
    "cli __main__",
]
# The methods of the public classes call the layers that do their work.
WITH_METHODS = [("tensors", "interface"), ("tensors", "tucker")]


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
                    assert layer <= rank[place[0]] or place in WITH_METHODS, (path, module)


def test_problems_compute_with_public_names_only():
    """They share the library's handling of input, which touches no tensor."""
    guards = {"_support", "_support.checks", "_support.memory", "_support.files"}
    guards |= {"io.limits", "io.matlab", "io.tables"}
    for path in (ROOT / "tuckerlab/problems").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                for name in (alias.name for alias in node.names):
                    is_public = node.module is None and name in tuckerlab.__all__
                    assert is_public or node.module in guards, path
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                assert ast.unparse(node.value) == "self", (path, node.attr)


def test_private_names_of_other_packages_are_used_only_where_listed():
    allowed = {
        *("_asdict", "_fields", "_replace"),  # public members of named tuples
        "_exit",  # a documented function of os
    }
    trees = [ast.parse(path.read_text("utf-8")) for path in SOURCES]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    ours = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)}
    ours |= {
        node.attr
        for node in attributes
        if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
    }
    used = {node.attr for node in attributes}
    used |= {node.arg for node in nodes if isinstance(node, ast.keyword) and node.arg}
    private = {name for name in used if re.fullmatch("_[a-zA-Z].*", name)}
    assert not private - ours - allowed
