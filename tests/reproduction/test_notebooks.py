"""What the notebooks store, and what nbval compares of it."""

import re
from pathlib import Path
from unittest import mock

import nbformat
import pandas as pd
import pytest
from nbval.plugin import get_sanitize_patterns

from tuckerlab import paper
from tuckerlab.reproduction import show_table

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def printed(path):
    cells = [c for c in nbformat.read(path, 4).cells if "NBVAL_IGNORE_OUTPUT" not in c.source]
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    return "\n".join(o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs)


def as_compared(text):
    for pattern, replacement in get_sanitize_patterns((ROOT / "tests/nbval.cfg").read_text()):
        text = re.sub(pattern, replacement, text)
    return text


@each_notebook
def test_notebooks_are_committed_with_static_images_and_parameters(path):
    cells = nbformat.read(path, 4).cells
    kinds = {kind for c in cells for o in c.get("outputs", []) for kind in o.get("data", {})}
    assert "image/png" in kinds and kinds <= {"image/png", "text/plain", "text/html"}
    assert "<iframe" not in path.read_text("utf-8"), "run python docs/refresh.py"
    assert sum("parameters" in cell.metadata.get("tags", []) for cell in cells) == 1


@each_notebook
def test_no_digits_of_roundoff_are_compared(path):
    values = re.findall(r"(<_|below_|within_)?(\d(?:\.\d+)?e[-+]\d+)", as_compared(printed(path)))
    assert [value for bound, value in values if not bound and float(value) < 1e-10] == []


@each_notebook
def test_a_wrong_rank_error_or_bound_is_noticed(path):
    text = printed(path)
    ranks, errors, bounds = r"\(\d+, \d+|\b\d+ \d+ \d+", r"\d(\.\d+)?e-\d+(?!\d*×)", r"True|\[\d"
    places = list(re.finditer("|".join([ranks, errors, bounds]), text))
    assert places
    for place in places:
        at = place.end() - 1
        wrong = text[:at] + ("8" if text[at] == "7" else "7") + text[at + 1 :]
        assert as_compared(wrong) != as_compared(text), place[0]


def test_notebook_01_explains_the_tags_and_shows_every_function_that_its_algorithms_call():
    cells = [cell for path in NOTEBOOKS for cell in nbformat.read(path, 4).cells]
    tags = {tag for cell in cells for tag in cell.metadata.get("tags", [])}
    opening = nbformat.read(NOTEBOOKS[1], 4).cells[0].source
    assert all(f"`{tag}`" in opening for tag in [*tags, "injected-parameters"])
    code = printed(NOTEBOOKS[1])
    called = set(re.findall(r"(?<![.\w])(\w+)\(", code)) & set(vars(paper))
    assert {"unfold", "ttm", "least_rank"} <= called == set(re.findall(r"def (\w+)", code))


def test_a_table_is_shown_whole_as_html_and_as_text_and_its_cells_stay_text():
    table = pd.DataFrame({"method": ["<b>x</b>"] * 100, "error": "< 1e-12"}, index=range(500, 600))
    with mock.patch("IPython.display.display") as display:
        show_table(table)
    forms = display.call_args.args[0]
    assert forms["text/html"].count("<td>&lt;b&gt;x&lt;/b&gt;</td>") == 100
    assert forms["text/plain"].count("< 1e-12") == 100
    assert "500" not in forms["text/html"] + forms["text/plain"]
