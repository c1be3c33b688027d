"""Tensors as text: from export_data, and FROSTT's bare lists."""

import numpy as np
import pytest
import pyttb
from reference import draw

from tuckerlab import load

RNG = np.random.default_rng(1)
DENSE = draw(RNG, (2, 3, 4))
CP = pyttb.ktensor([draw(RNG, (n, 2)) for n in DENSE.shape], draw(RNG, 2))
THEIRS = [pyttb.tensor(DENSE), pyttb.tensor(DENSE * (DENSE > 0)).to_sptensor(), CP]


def loaded(path, text):
    path.write_bytes(text.encode())
    return load(path).to_dense()


@pytest.mark.parametrize("theirs", THEIRS, ids=type)
@pytest.mark.parametrize("name", ["x.tns", "x.txt"])
def test_what_pyttb_exports_also_after_an_editor_saved_it(tmp_path, theirs, name):
    pyttb.export_data(theirs, str(path := tmp_path / name))
    text = path.read_text()
    for saved in text, text.strip(), "\ufeff# note\n" + text.upper().replace("\n", " \r\n\r\n"):
        np.testing.assert_allclose(loaded(path, saved), theirs.full().data, atol=1e-12)


@pytest.mark.parametrize("theirs", THEIRS, ids=type)
def test_an_export_that_is_cut_anywhere_in_its_last_lines_is_refused(tmp_path, theirs):
    pyttb.export_data(theirs, str(path := tmp_path / "x.tns"))
    text = path.read_text()
    for cut in range(2, 80):
        with pytest.raises(ValueError, match=r"cut short|line \d+: expected \d cells"):
            loaded(path, text[:-cut])


@pytest.mark.parametrize("space", ["", " "])
def test_a_matrix_is_read_only_once_its_order_is_stated(tmp_path, space):
    path, text = tmp_path / "m.tns", f"matrix\n2{space}\n2 3{space}\n1\n2\n3\n4\n5\n6\n"
    with pytest.raises(ValueError, match="change the first word to tensor"):
        loaded(path, text)
    np.testing.assert_allclose(
        loaded(path, text.replace("matrix", "tensor")), [[1, 3, 5], [2, 4, 6]]
    )
    np.testing.assert_allclose(loaded(path, "matrix\n2\n1 2\n3\n4\n"), [[3, 4]])


@pytest.mark.parametrize("separator", [" ", "\t", ","])
def test_a_bare_list_is_as_large_as_its_subscripts(tmp_path, separator):
    expected = np.zeros((3, 1, 2))
    expected[2, 0, 0], expected[0, 0, 1] = 7, -0.5
    text = "# visits\n3 1 1 7\n1 1 2 -0.5".replace(" ", separator)
    np.testing.assert_allclose(loaded(tmp_path / "x.tns", text), expected, atol=1e-14, strict=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tensor\n1\n2\n1\n2x\n", "line 5: '2x'"),
        ("tensor\n1\n2\n1\n", "cut short"),
        ("tensor\n1\n2\n1\n2\n3\n", "line 6: .*has ended"),
        ("sptensor\n2\n2 2\n2\n1 1 5\n0 1 5\n", "line 6: .*count from 1"),
        ("ktensor\n1\n2\n1\n1\nmatrix\n2\n1 2\n1 2\n", "line 6: .*sizes 2 1"),
        ("0 1 5.0\n", "line 1: .*count from 1"),
        ("2 1\n3 3\n1 1 5.0\n", "line 3: expected 2 cells"),
        ("2 2 2\n1 1 5.0\n2 2 7.0\n", "line 1: .*line of sizes"),
        ("ttensor\n", "line 1: expected tensor, sptensor"),
    ],
)
def test_wrong_exports_are_named_with_their_line(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        loaded(tmp_path / "x.tns", text)


def test_a_sparse_tensor_may_have_no_entries(tmp_path):
    assert loaded(tmp_path / "x.tns", "sptensor\n2\n1 2\n0\n").tolist() == [[0, 0]]


def test_a_huge_sparse_tensor_is_never_expanded(tmp_path):
    (tmp_path / "x.tns").write_text("sptensor\n3\n9000 9000 9000\n2\n1 2 3 5\n9000 2 7 -1\n")
    x = load(tmp_path / "x.tns")
    assert x.ranks == (2, 1, 2)
    np.testing.assert_allclose([x[0, 1, 2], x[-1, 1, 6], x.norm()], [5, -1, 26**0.5])
