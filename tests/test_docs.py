"""What the pages say of the code is true, and is said in public names."""

import re
import runpy
from pathlib import Path
from unittest import mock

import pytest

from tuckerlab import Tucker, round_sums
from tuckerlab.summation import stacked
from tuckerlab.summation.probes import probe_count, safety_margin

ROOT = Path(__file__).parent.parent
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    if path.parent.name != "development"
}


def test_examples_import_only_public_names():
    public = set(runpy.run_path(str(ROOT / ".ci/check_site.py"))["public_names"]())
    pattern = r"(?m)^(?:>>> )?from (tuckerlab[\w.]*) import (.*)"
    imported = {
        f"{module}.{name}"
        for module, names in re.findall(pattern, "\n".join(PAGES.values()))
        for name in names.split(", ")
    }
    modules = {name.rpartition(".")[0] for name in public}
    assert imported and not imported - public - modules


def test_the_table_of_safety_margins_is_that_of_the_code():
    rows = []
    for order in (2, 3, 4, 6, 8):
        usual, many = (safety_margin(order, t, 1) for t in (probe_count(order), 256))
        rows.append(f"| {order} | {probe_count(order)} | {usual:.0f} | {many:.1f} |\n")
    assert f"--- |\n{''.join(rows)}\n" in PAGES["docs/reference/methods.md"]


def test_only_the_benchmarks_say_how_long_compiling_takes():
    duration = re.compile(r"\d s\b|\bseconds\b|\bminutes?\b")
    timed = {
        page
        for page, text in PAGES.items()
        for sentence in re.split(r"\.\s|\n\n", text)
        if re.search(r"\bcompil(e|es|ing)\b", sentence) and duration.search(sentence)
    }
    assert timed == {"docs/reference/benchmarks.md"}


@pytest.mark.parametrize("method", ["lazy", "kron", "krp"])
def test_a_tensor_that_sums_share_is_packed_once(method, rng):
    cells = [Tucker.outer(rng.standard_normal((3, 8))) for _ in range(5)]
    sums = [cells[m - 1] + cells[m] for m in range(5)]
    with mock.patch.object(stacked, "pack_terms", wraps=stacked.pack_terms) as pack:
        round_sums(sums, method=method, rng=0)
    assert [len(call.args[0]) for call in pack.call_args_list] == [5]
