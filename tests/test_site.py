"""The Sphinx site: its links, the check of those links, and its pages on a phone."""

import html
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("myst_nb", reason="`make docs` installs what builds the site")
pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("build") / "docs"
    sphinx = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning"]
    subprocess.run([*sphinx, "--conf-dir", ROOT / "docs", ROOT, folder], check=True)
    return folder


def check(site):
    command = [sys.executable, ROOT / ".ci/check_site.py", site]
    return subprocess.run(command, capture_output=True, text=True)


def links(page):
    """Return the entry that each piece of code on a page links to."""
    pattern = r'<a [^>]*#tuckerlab\.([\w.]+)"[^>]*><code(.*?</code>)'
    found = re.findall(pattern, page.read_text("utf-8"))
    return {html.unescape(re.sub("^.*?>|<.*?>", "", code)): entry for entry, code in found}


def test_a_name_links_to_its_entry_and_a_namesake_does_not(site):
    entries = re.findall(
        r'<dt [^>]*id="([\w.]+)"',
        "".join(page.read_text("utf-8") for page in site.glob("docs/reference/*.html")),
    )
    entry_of = runpy.run_path(str(ROOT / "docs/conf.py"))["entry_of"]
    expected = {
        "round_sum": "round_sum",
        "Tucker.ttm": "Tucker.ttm",
        "tuckerlab.load": "load",
        "gmres(...)": "gmres",
        "x.sum(axis=None)": "Tucker.sum",
        "z.info.error": "SumInfo.error",
        "to_dense()": "Tucker.to_dense",
        "krp_sum": "paper.krp_sum",
        "plots.scaling": "plots.scaling",
        "CookieProblem.load(path)": "problems.cookie.CookieProblem.load",
    }
    for code, entry in expected.items():
        assert entry_of(code, entries, "docs/guide/sums") == f"tuckerlab.{entry}"
    words = "rank ranks method weights oversampling sum norm inner x krp cookie phase_space"
    others = "np.sum np.concatenate T.ttm(A) compiled.load() figure1.png x[0] method='krp'"
    for code in f"{words} {others} tuckerlab".split():
        assert entry_of(code, entries, "docs/guide/sums") is None, code


def test_the_built_pages_have_those_links(site):
    assert links(site / "docs/guide/sums.html")["x.inner(y)"] == "Tucker.inner"
    tour = links(site / "docs/development/architecture.html")
    assert "round_sum" in tour and "st_hosvd" not in tour  # That is the one in kernels/hosvd.py.
    docstrings = links(site / "docs/reference/reproduction.html")
    assert docstrings["cookie_mesh"] == "experiments.cookie_mesh"
    for page in site.glob("docs/**/*.html"):
        assert not re.search(r"<a [^>]*>(?:(?!</a>).)*<a ", page.read_text("utf-8")), page


def test_the_check_passes_the_site_and_names_each_kind_of_damage(site, tmp_path):
    assert check(site).returncode == 0
    copy = Path(shutil.copytree(site, tmp_path / "site"))
    (tmp_path / "outside.html").touch()
    page = copy / "docs/guide/sums.html"
    broken = ["#nowhere", "../../../outside.html", "gone.html", "solvers.html#nowhere"]
    text = page.read_text("utf-8").replace('#tuckerlab.round_sum"', '"')
    page.write_text(text + "".join(f'<a href="{link}">' for link in broken), "utf-8")
    result = check(copy)
    assert result.returncode == 1
    assert re.findall(r"broken link to (\S+)", result.stderr) == broken
    assert re.findall(r"does not link (\S+)", result.stderr) == ["round_sum"]


def test_on_a_phone_only_tables_of_many_columns_scroll_and_no_claim_does(site, browser):
    page = browser.new_page(viewport={"width": 390, "height": 800})
    narrow = "table.docutils:not(:has(th:nth-child(5), .math))"
    cut_off = """cells => cells.filter(cell =>
      cell.getBoundingClientRect().right > innerWidth || cell.scrollWidth > cell.clientWidth + 1
    ).map(cell => cell.textContent)"""
    for path in [site / "README.html", *site.glob("docs/**/*.html"), *site.glob("notebooks/*")]:
        page.goto(path.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") == 390, path.name
        cells = page.locator("td" if path.stem == "claims" else f"{narrow} td")
        assert cells.evaluate_all(cut_off) == [], path.name
    page.goto((site / "docs/paper/claims.html").as_uri())
    verdict = page.get_by_text("reproduced", exact=True).first
    assert verdict.bounding_box()["height"] < 25  # The word is not broken across lines.
