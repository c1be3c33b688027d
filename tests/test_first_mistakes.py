"""What a newcomer types first gets a message that says what to type instead."""

import re

import numpy as np
import pytest

from tuckerlab import (
    Tucker,
    TuckerSum,
    kronecker_sum_inverse,
    paper,
    relative_error,
    round_sum,
    save,
)

X = Tucker.outer([[1.0, 2], [1.0, 2, 3]])


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda: round_sum([X, X], 1e-6), "tol=1e-06"),
        (lambda: round_sum(X + X, 1e-6), "tol=1e-06"),
        (lambda: round_sum(X, X), r"\[x, y\]"),
        (lambda: round_sum([X], method="literal"), "baseline is 'lazy'"),
        (lambda: Tucker(np.eye(2)), "from_dense"),
        (lambda: relative_error(np.ones((2, 3)), X), "from_dense"),
        (lambda: save(X, "x.npz"), r"save\(path, x\)"),
        (lambda: X.round(rank=2), "no option rank.*max_rank"),
        (lambda: (X * X).round(1e-3, 5), r"Tucker\.round\(\)"),
        (lambda: X.ttm(np.eye(2)), "mode 1 has size 3"),
        (lambda: X.ttm([np.eye(2)]), "name the modes"),
        (lambda: X.ttm(np.ones((0, 2)), 0), "with rows and columns"),
        (lambda: X.round(method=paper.krp_sum), "unknown method.*krp"),
        (lambda: X.ttm(np.fft.fft), "axis=0"),
        (lambda: X.ttm(lambda u: np.pad(u, 1)), "each column"),
        (lambda: X.ttm(lambda u: u + 1e-9), "boundary values"),
        (lambda: X.ttm(None), "matrices, operators or functions"),
        (lambda: X.ttm(np.exp), "linear.*elementwise"),
        (lambda: X**0.5, r"elementwise\(lambda a: a\*\*0\.5, x\)"),
        (lambda: 1 / (X + X), "elementwise"),
        (lambda: np.exp(X), "elementwise"),
        (lambda: (X + X).core, r"x\.round\(tol\)"),
        (lambda: (X * X).factors, r"x\.round\(tol\)"),
        (lambda: Tucker.from_dense(X + X), r"x\.to_dense\(\)"),
        (lambda: np.eye(2) @ X, r"x\.ttm\(A, mode\)"),
        (lambda: X / (X + X), r"Tucker\.outer\. Rounding it would"),
    ],
)
def test_the_message_shows_the_way_and_names_no_internal_class(mistake, advice):
    with pytest.raises((TypeError, ValueError, AttributeError), match=advice) as caught:
        mistake()
    assert not re.search("Options|_Arithmetic|ArrayMethods", str(caught.value))


def test_what_may_as_well_work():
    np.testing.assert_array_equal(X.take(slice(2), 1).to_dense(), X.to_dense()[:, :2])
    assert "(1 term," in repr(TuckerSum([X])) and "(2 terms," in repr(X + X)
    assert not hasattr(X + X, "core")


def test_a_locked_core_works_in_derived_tensors():
    x, v = Tucker(np.ones((2, 2)), [np.eye(3, 2)] * 2), np.arange(1.0, 4)
    x.core.flags.writeable = False
    for own in x * v, x.take([0, 1], 0), x.conj(), x.astype(float), x * x * v, (x + x) * v:
        assert own.norm() == pytest.approx(np.linalg.norm(own.to_dense()))
        assert own.inner(own) == pytest.approx(own.round().norm() ** 2)


@pytest.mark.parametrize("ends", [[0], [-1], [0, -1]])
def test_the_advice_for_boundary_rows_works(ends):
    a = (2 * np.eye(12) - np.eye(12, k=1) - np.eye(12, k=-1)) * 144
    a[ends] = np.eye(12)[ends]
    with pytest.raises(ValueError, match="Drop the rows") as caught:
        kronecker_sum_inverse([a] * 2)
    inner = eval(re.search(r"A\[.*\]", str(caught.value))[0], {"A": a})
    assert len(inner) == 12 - len(ends) and kronecker_sum_inverse([inner] * 2).condition > 1
