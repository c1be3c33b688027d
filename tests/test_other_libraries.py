from types import SimpleNamespace

import numpy as np
import pytest
import pyttb
import tensorly as tl
from reference import dense, draw, error, random_tucker

from tuckerlab import (
    KroneckerOperator,
    Tucker,
    TuckerSum,
    gmres,
    relative_error,
    round_sum,
    round_sums,
)


def foreign_tensors(rng):
    """Return tensors of other libraries, each with that library's own dense form."""
    x, weights = random_tucker(rng, (4, 5, 6), (2, 3, 2)), draw(rng, 7)
    factors = [draw(rng, (n, 7)) for n in x.shape]
    sparse = pyttb.sptensor(np.array([[0, 1, 1], [1, 2, 0]]), np.array([[2.0], [3]]), x.ranks)
    ttb = [x.to_pyttb(), pyttb.ktensor(factors, weights), pyttb.ttensor(sparse, list(x.factors))]
    tly = [x.to_tensorly(), tl.cp_tensor.CPTensor((weights, factors))]
    pairs = [(x.core, x.factors), [x.core.tolist(), [f.tolist() for f in x.factors]]]
    found = [(t, t.full().data) for t in ttb] + [(t, t.to_tensor()) for t in tly]
    np.testing.assert_allclose([found[0][1], found[3][1]], [dense(x)] * 2)
    full, cp = ttb[0].full(), tly[1].to_tensor()
    found += [(full, dense(x)), (full.to_sptensor(), dense(x))]
    found += [(pyttb.sumtensor([full, ttb[1]]), dense(x) + cp), ((weights, factors), cp)]
    found += [((None, factors), tl.cp_to_tensor((None, factors)))]
    return found + [(pair, dense(x)) for pair in pairs]


@pytest.mark.parametrize("index", range(12))
def test_foreign_tensors_go_wherever_a_tucker_does(rng, index):
    theirs, expected = foreign_tensors(rng)[index]
    x = random_tucker(rng, (4, 5, 6), (1, 2, 2))
    assert error(round_sum([theirs, x], [2, -1], tol=1e-12), 2 * expected - dense(x)) < 1e-12
    assert error(round_sum([theirs, theirs]), 2 * expected) < 1e-6
    assert error(round_sum(theirs, [3]), 3 * expected) < 1e-6
    assert error(round_sums([[x, theirs]])[0], expected + dense(x)) < 1e-6
    assert error((x - theirs).round(), dense(x) - expected) < 1e-6
    assert x.inner(theirs) == pytest.approx(np.vdot(dense(x), expected))
    assert relative_error([x], theirs) == pytest.approx(
        np.linalg.norm(expected - dense(x)) / x.norm()
    )
    double = KroneckerOperator([[2 * np.eye(4), None, None]])
    np.testing.assert_allclose((double @ theirs).to_dense(), 2 * expected, atol=1e-12)
    assert error(gmres(double, theirs, x0=theirs).x, expected / 2) < 1e-5


def test_a_cp_tensor_of_rank_1000_enters_as_rank_one_terms(rng):
    factors = [draw(rng, (30, 4)) @ draw(rng, (4, 1000)) for _ in range(4)]
    cp = tl.cp_tensor.CPTensor((draw(rng, 1000), factors))
    assert {term.ranks for term in TuckerSum(cp).terms} == {(1, 1, 1, 1)}
    assert error(round_sum([cp], max_bytes=1e7, rng=0), cp.to_tensor()) < 1e-6


def test_exports_are_copies(rng):
    x = random_tucker(rng, (4, 5), (2, 2))
    before = dense(x)
    x.to_tensorly().core[:] = x.to_pyttb().factor_matrices[0][:] = 0
    np.testing.assert_array_equal(dense(x), before)


def test_a_pyttb_tensor_serves_as_dense_data_and_as_a_core(rng):
    x = random_tucker(rng, (4, 5, 6), (2, 3, 2))
    theirs = x.to_pyttb()
    assert error(Tucker.from_dense(theirs.full()), dense(x)) < 1e-12
    assert error(Tucker(theirs.core, theirs.factor_matrices), dense(x)) < 1e-12
    assert error(round_sum((theirs.core, theirs.factor_matrices)), dense(x)) < 1e-6
    assert error(round_sum([theirs.full(), (x.core, x.factors)]), 2 * dense(x)) < 1e-6


def test_a_sparse_tensor_too_large_to_expand_enters_as_rank_one_terms(rng):
    places, values = np.array([rng.permutation(200) for _ in range(6)]).T, draw(rng, (200, 1))
    total = TuckerSum([pyttb.sptensor(places, values, (200,) * 6)])
    assert len(total.terms) == 200 and total[*places[7]] == values[7, 0]


def test_other_formats_are_refused_with_advice_that_works(rng):
    parafac2 = tl.random.random_parafac2([(3, 6)] * 4, 3, random_state=0)
    for theirs in parafac2, tl.random.random_tt((4, 3, 6), 2, random_state=0):
        for terms in theirs, [theirs]:
            with pytest.raises(TypeError, match=r"Tucker.from_dense\(x.to_tensor\(\)\)"):
                round_sum(terms)
        assert error(Tucker.from_dense(theirs.to_tensor()), theirs.to_tensor()) < 1e-8
    x = random_tucker(rng, (4, 5), (2, 2))
    with pytest.raises(TypeError, match="has weight besides core and factors"):
        round_sum([SimpleNamespace(core=x.core, factors=x.factors, weight=5)])
    with pytest.raises(TypeError, match="from_dense"):
        round_sum([np.ones((3, 3, 3)), np.ones((3, 3, 3))])


def test_containers_without_an_order_are_refused(rng):
    x, y = (random_tucker(rng, (4, 5), (2, 2)) for _ in range(2))
    for call in (
        lambda: round_sum([x, y], {0: 5.0, 1: 7.0}),
        lambda: round_sum([x, y], {5.0, 7.0}),
        lambda: round_sum([x, y], b"57"),
        lambda: round_sum({x: 5.0, y: 7.0}),
        lambda: round_sum({x, y}, [5.0, 7.0]),
        lambda: round_sums({x + y, x - y}),
        lambda: Tucker(x.core, dict(enumerate(x.factors))),
    ):
        with pytest.raises(TypeError, match="must be a list"):
            call()
    weighted = {x: 5.0, y: 7.0}
    z = round_sum(weighted.keys(), weighted.values())
    assert error(z, 5 * dense(x) + 7 * dense(y)) < 1e-6
