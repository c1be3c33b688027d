import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_orthonormal, dense_sum, error, mixed_terms, random_tucker

from tuckerlab import RoundoffWarning, Tucker, TuckerSum, round_sum, round_sums
from tuckerlab.problems.hard import hard_sum
from tuckerlab.problems.synthetic import decaying_sum
from tuckerlab.summation import METHODS

pytestmark = pytest.mark.usefixtures("both_engines")


@pytest.mark.parametrize("method", METHODS)
def test_each_sum_keeps_its_own_ranks_scale_shape_and_place(method, rng):
    sums = [TuckerSum(mixed_terms(rng, (12, 13, 14), 3, top)) for top in (1, 3, 2, 3, 2)]
    sums += [TuckerSum(mixed_terms(rng, (5, 6), 2, 2, t)) for t in (complex, np.float32, float)]
    sums += [sums[1], TuckerSum(sums[1].terms[::-1], [1, 0, 2])]
    scales = [1e-170, 1, 1e170, 0, 1e-9, 1, 1, 1, 1, 1]
    results = round_sums(
        [s * c for s, c in zip(sums, scales)], method=method, oversampling=9, rng=0
    )
    for total, scale, z in zip(sums, scales, results, strict=True):
        assert (z.dtype, z.ranks) == (total.dtype, round_sum(total * scale).ranks)
        assert_orthonormal(z)
        assert (
            error(z / scale, dense_sum(total.terms, total.weights)) < 1e-6
            if scale
            else not z.norm()
        )


@pytest.mark.parametrize("method", ["auto", "adaptive", "direct", "lazy"])
@given(seed=st.integers(0, 999), exponent=st.integers(-11, -1))
def test_every_sum_of_a_mixed_batch_meets_its_tolerance(method, seed, exponent):
    tol = 10.0**exponent
    sums = [decaying_sum(12, n=24, rank=2, decay=q, rng=seed) for q in (0.05, 0.4, 0.9)]
    sums += [hard_sum("cancellation", tol, seed, order=3, n=24, d=10)]
    for terms, z in zip(sums, round_sums(sums, tol=tol, method=method, rng=seed)):
        assert error(z, dense_sum(terms)) <= tol


@pytest.mark.parametrize("method", ["krp", "kron"])
def test_a_batch_does_not_lend_the_published_sketches_a_neighbours_columns(method):
    weak = hard_sum("cancellation", 1e-4, 0, order=3, n=30, d=20)
    z, _ = round_sums(
        [weak, decaying_sum(22, n=30, rank=2, decay=1, rng=0)], tol=1e-4, method=method, rng=0
    )
    assert z.info.sketch_sizes == round_sum(weak, tol=1e-4, method=method).info.sketch_sizes
    assert error(z, dense_sum(weak)) > 1e-2


def test_errors_and_warnings_name_the_sum(rng):
    x = random_tucker(rng, (4, 5), (2, 2))
    assert round_sums([]) == []
    with pytest.raises(ValueError, match="sum 1: term 1 has size 6 in mode 1"):
        round_sums([[x], [x, random_tucker(rng, (4, 6), (1, 1))]])
    with pytest.warns(RoundoffWarning, match=r"sum 1 \(1 of 2"):
        round_sums([x + x, x - Tucker(x.core, x.factors)])
    assert round_sums([x + x, x - x])[1].info.error == 0


@pytest.mark.parametrize("method", METHODS)
def test_real_and_complex_terms_in_either_order(method, rng):
    a, b = (random_tucker(rng, (4, 5), (2, 2), dtype) for dtype in (float, complex))
    for z in round_sums([[a, b], [b, a]], method=method, rng=0):
        assert error(z, dense_sum([a, b])) < 1e-6
