"""What the notebooks store, and what nbval compares of it."""

import re
from pathlib import Path

import nbformat
import pytest
from nbval.plugin import get_sanitize_patterns

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def printed(path):
    cells = [c for c in nbformat.read(path, 4).cells if "NBVAL_IGNORE_OUTPUT" not in c.source]
    return "".join(output.get("text", "") for cell in cells for output in cell.get("outputs", []))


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
