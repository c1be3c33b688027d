"""`conserve` keeps inner products to roundoff, the tolerance, and the tails."""

import numpy as np
import pytest
from formulas import as_if_large, example, kinds
from hypothesis import given
from hypothesis import strategies as st
from product_cases import moments, smooth
from reference import assert_orthonormal, dense, dense_sum, error, random_tucker

from tuckerlab import Tucker, TuckerSum, round_sum, round_sums
from tuckerlab.problems.synthetic import decaying_sum
from tuckerlab.summation import METHODS

pytestmark = pytest.mark.usefixtures("both_engines")
N = 24
MOMENTS = moments(N)


@pytest.fixture
def terms():
    return decaying_sum(6, n=N, rank=4, decay=0.5, directions=20, rng=0)


def leak(z, expected, functionals=MOMENTS):
    """Return the largest change of an inner product, over the norms of its two sides."""
    arrays = [c.to_dense() / abs(c.to_dense()).max() for c in functionals]
    changes = [abs(np.vdot(c, dense(z) - expected)) / np.linalg.norm(c) for c in arrays]
    return max(changes) / np.linalg.norm(expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [1e-1, 1e-3])
def test_moments_are_kept_and_the_error_hardly_grows(terms, method, tol):
    expected = dense_sum(terms)
    plain = round_sum(terms, tol=tol, method=method, rng=0)
    z = round_sum(terms, tol=tol, method=method, rng=0, conserve=MOMENTS)
    assert leak(z, expected) < 2e-15 and leak(plain, expected) > 1e-7
    assert error(z, expected) <= 1.01 * error(plain, expected)
    assert all(ours <= theirs + 3 for ours, theirs in zip(z.ranks, plain.ranks))
    assert_orthonormal(z)


@given(
    st.lists(st.integers(2, 7), min_size=1, max_size=4).map(tuple),
    kinds,
    st.lists(kinds, min_size=1, max_size=3),
    st.sampled_from([0.5, 1e-2]),
)
def test_any_expression_conserves_any_others(shape, kind, functional_kinds, tol):
    x, _ = example(shape, kind)
    expected = x.astype(np.result_type(x.dtype, float)).to_dense()
    functionals = [example(shape, own)[0].astype(complex) for own in functional_kinds]
    z = x.round(tol, conserve=functionals, rng=0)
    assert z.dtype == x.dtype and error(z, expected) <= tol
    assert leak(z, expected, functionals) < 200 * np.finfo(z.dtype).eps
    assert_orthonormal(z)


V = np.linspace(-10, 10, 40)
ONES = Tucker.outer([np.ones(40)] * 3)
AXES = np.meshgrid(V, V, V, indexing="ij", sparse=True)
KINETIC = [ONES, *(axis * ONES for axis in AXES), sum(axis**2 * ONES for axis in AXES)]


def bell(centre, variance=1.0):
    return Tucker.outer([np.exp(-((V - at) ** 2) / (2 * variance)) for at in centre])


def corners(z):
    """Return the largest entry in a corner of the box, over the largest of all."""
    return abs(z[::39, ::39, ::39]).max() / abs(z[...]).max()


WEIGHTS = {
    "positive": lambda rng, count: rng.uniform(0.1, 1, count),
    "signed": lambda rng, count: rng.standard_normal(count),
    "complex": lambda rng, count: rng.standard_normal((count, 2)) @ [1, 1j],
    "graded": lambda rng, count: 10 ** rng.uniform(-6, 0, count),
}


def mixture(rng, kind="positive", count=8):
    bells = [bell(rng.uniform(-1.5, 1.5, 3), rng.uniform(0.5, 1)) for _ in range(count)]
    return TuckerSum(bells, WEIGHTS[kind](rng, count))


@given(
    st.integers(0, 999),
    st.sampled_from(list(WEIGHTS)),
    st.sampled_from([1e-1, 1e-2, 1e-4, 1e-6]),
    st.sampled_from(["auto", "adaptive"]),
)
def test_tails_are_kept_and_no_rank_is_empty(seed, kind, tol, method):
    f = mixture(np.random.default_rng(seed), kind)
    z, expected = f.round(tol, conserve=KINETIC, method=method, rng=seed), f.to_dense()
    assert leak(z, expected, KINETIC) < 2e-15 and corners(z) < 1e-30
    assert error(z, expected) <= tol and z.ranks == z.round(0).ranks
    assert z.info.error == pytest.approx(error(z, expected), rel=0.1, abs=1e-14)


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("max_rank", [3, 5, (3, 8, 5)])
def test_tails_are_kept_beside_max_rank(rng, kind, max_rank):
    f = mixture(rng, kind)
    z, expected = f.round(1e-8, conserve=KINETIC, max_rank=max_rank), f.to_dense()
    assert np.all(np.less_equal(z.ranks, max_rank)) and z.ranks == z.round(0).ranks
    assert leak(z, expected, KINETIC) < 2e-15 and corners(z) < 1e-30
    assert error(z, expected) < 1.5 * error(f.round(1e-8, max_rank=max_rank), expected)


@pytest.mark.parametrize("options", [{}, {"max_rank": 4}, {"method": "adaptive", "rng": 0}])
def test_a_faint_beam_whose_moments_the_bulk_cannot_take_over_is_kept(options):
    """Rounding drops the beam, and weighted polynomials with its energy would be 40 times it."""
    f = bell([0, 0, 0], 0.5) + 4e-4 * bell([5, -5, 5], 0.5)
    assert f.round(1e-3, **options).ranks == (1, 1, 1)
    z = f.round(1e-3, conserve=KINETIC, **options)
    assert error(z, f[...]) <= 1e-3 and leak(z, f[...], KINETIC) < 2e-15 and corners(z) < 1e-30


def test_high_moments_of_a_far_fainter_beam_keep_the_tails():
    f = bell([0, 0, 0], 0.25) + 3e-3 * bell([1, -1, 0], 0.25) + 3e-6 * bell([5, 5, -5], 0.25)
    high = KINETIC + [axis**power * ONES for axis in AXES for power in (3, 4)]
    z = f.round(1e-2, conserve=high)
    assert error(z, f[...]) <= 1e-2 and leak(z, f[...], high) < 2e-15
    assert abs(z[-1]).max() < 1e-15


@pytest.mark.parametrize("seed", range(8))
def test_narrow_beams_at_the_least_max_rank_lose_little_more_than_without(seed):
    rng = np.random.default_rng(seed)
    f = sum(10 ** rng.uniform(-3, 0) * bell(rng.uniform(-5, 5, 3), 0.05) for _ in range(6))
    z = f.round(0.1, max_rank=3, conserve=KINETIC)
    assert leak(z, f[...], KINETIC) < 2e-15 and error(z, f[...]) < 0.5


@pytest.mark.parametrize("max_rank", [None, 2])
@pytest.mark.parametrize("size", [0, 1e-11, 1e-5])
def test_a_functional_that_lives_where_the_result_vanishes(size, max_rank):
    inside, face = (abs(V) < 5) * np.cos(V), np.eye(40)[0]
    f = Tucker.outer([inside] * 3) + size * Tucker.outer([face, np.sin(V), V**2 / 100])
    outflow = [Tucker.outer([face, V, V**0]), ONES]
    z = f.round(1e-3, conserve=outflow, max_rank=max_rank)
    assert error(z, f[...]) <= 1e-3 and leak(z, f[...], outflow) < 2e-15


def test_a_correction_that_cancels_leaks_nothing():
    v, one = np.linspace(-12, 12, 24), Tucker.outer([np.ones(24)] * 2)
    vx, bells = v[:, None], np.exp(-((v - np.c_[[0, 0.5, -0.5]]) ** 2) / np.c_[[0.2, 2, 2]])
    tensors = [(vx > 3) * one, (vx < -3) * one, (vx**2 * one + v**2 * one) * vx]
    x = Tucker.outer(bells[[0, 0]]) + 1e-4 * Tucker.outer(bells[1:])
    lost = x.round(1e-2, atol=0.5, max_rank=4, conserve=tensors) - x
    assert max(abs(c.inner(lost)) / c.norm() for c in tensors) < 5e-15 * x.norm()


@pytest.mark.parametrize("method", ["auto", "adaptive"])
def test_a_sum_below_atol_keeps_its_moments(rng, method):
    f = 1e-9 * mixture(rng, "signed")
    z = f.round(atol=1, conserve=KINETIC, method=method, rng=0)
    assert leak(z, f[...], KINETIC) < 1e-14 and (z - f).norm() <= 1


def test_a_weight_that_magnifies_the_roundoff_of_an_operand_spoils_no_moment(rng):
    v = np.linspace(-8, 8, 16)
    bell, one = np.exp(-v * v / 2), Tucker.outer(np.ones((3, 16)))
    waves = bell[:, None] * np.cos(np.outer(v, np.arange(7)) / 2 + 0.3)
    f, weight = Tucker(rng.standard_normal((7, 7, 7)), [waves] * 3), Tucker.outer([bell] * 3)
    expected = (dense(f) / dense(weight)) ** 3
    z = (f**3 / weight**3).round(1e-4, rng=0, conserve=[one])
    assert error(z, expected) < 1e-4 and leak(z, expected, [one]) < 1e-13


def test_a_sum_that_cancels_to_zero_stays_zero(rng):
    f = mixture(rng)
    copy = TuckerSum([(x.core, x.factors) for x in f.terms], f.weights)
    assert (f - copy).round(atol=1e-10, conserve=KINETIC).norm() == 0


@pytest.mark.parametrize(("dtype", "scale"), [("f8", 1e-200), ("f8", 1e200), ("f4", 1e-20)])
def test_units_and_precision(rng, dtype, scale):
    f = mixture(rng)
    f = TuckerSum([x.astype(dtype) for x in f.terms], f.weights)
    z, expected = (scale * f).round(1e-3, conserve=KINETIC), f.astype(float).to_dense()
    assert z.dtype == dtype
    z = z.astype(float) / scale
    assert leak(z, expected, KINETIC) < 8 * np.finfo(dtype).eps
    assert error(z, expected) <= 1e-3 and corners(z) < 1e-30


def test_each_sum_of_a_batch_gets_what_it_gets_alone(rng):
    sums = [mixture(rng, kind, count) for kind in WEIGHTS for count in (1, 4, 4, 9)]
    sums += [0 * sums[0], 1e-100 * sums[1], bell([0, 0, 0], 0.5) + 4e-4 * bell([5, -5, 5], 0.5)]
    for z, total in zip(round_sums(sums, tol=1e-3, conserve=KINETIC), sums, strict=True):
        alone = total.round(1e-3, conserve=KINETIC)
        assert z.ranks == alone.ranks and (z - alone).norm() <= 1e-12 * alone.norm()
    assert round_sums([], conserve=KINETIC) == []


@pytest.mark.slow
def test_no_energy_leaves_through_the_boundary():
    """A field shakes a gas whose tails are far from the boundary, which is open."""
    h = V[1] - V[0]
    slope = (np.eye(40, k=1) - np.eye(40, k=-1)) / (2 * h)
    f = mixture(np.random.default_rng(0)).round(1e-12)
    expected = f.to_dense()
    for step in range(100):
        push, mode = 0.02 * np.cos(step / 5), step % 3
        f = (f - push * f.ttm(slope, mode)).round(1e-4, conserve=KINETIC)
        expected -= push * np.moveaxis(np.tensordot(slope, expected, (1, mode)), 0, mode)
    energy = KINETIC[-1].to_dense()
    assert np.vdot(energy, f[...]) == pytest.approx(np.vdot(energy, expected), rel=1e-10)


@pytest.mark.parametrize("formula", [lambda x, y: x * y - x, lambda x, y: x * y * y])
def test_products_that_are_not_formed(rng, formula):
    x, y = (smooth(N, 8, rng) for _ in "xy")
    expected = formula(dense(x), dense(y))
    with as_if_large():
        z = formula(x, y).round(1e-2, conserve=MOMENTS, rng=0)
    assert error(z, expected) < 1e-2 and leak(z, expected) < 1e-14


def test_dependent_and_badly_scaled_functionals_count_once(terms):
    one, vx, vy, vz, energy = MOMENTS
    odd = [1e-200 * one, 1e200 * vx, vy, vy + 1e-9 * vz, vx * vx + vy**2 + vz * vz, energy + one]
    z = round_sum(terms, tol=1e-2, conserve=[*odd, one, 0 * one])
    assert error(z, dense(round_sum(terms, tol=1e-2, conserve=MOMENTS))) < 1e-9
    assert max(np.subtract(z.ranks, round_sum(terms, tol=1e-2).ranks)) <= 3
    assert leak(z, dense_sum(terms), odd) < 2e-15
    assert round_sum(terms, tol=1e-2, conserve=[0 * one]).ranks == round_sum(terms, tol=1e-2).ranks


def test_a_rounding_that_loses_nothing_adds_no_rank():
    bell = Tucker.outer([np.exp(-(np.linspace(-5, 6, N) ** 2) / 2)] * 3)
    assert (bell + 2 * bell).round(conserve=MOMENTS).ranks == (1, 1, 1)
    assert (bell - bell).round(conserve=MOMENTS).norm() == 0


def test_one_functional_in_any_form(terms):
    pair = (np.ones((1, 1, 1)), [np.ones((N, 1))] * 3)
    for conserve in MOMENTS[0], pair, [pair], iter([pair]):
        assert (
            leak(round_sum(terms, tol=0.1, conserve=conserve), dense_sum(terms), MOMENTS[:1])
            < 2e-15
        )
    assert round_sum(terms, conserve=[]).ranks == round_sum(terms).ranks


def test_batches(rng, terms):
    sums = [terms[:count] for count in range(1, 7)] * 30 + [[terms[0] * terms[1]]]
    results = round_sums(sums, tol=1e-2, conserve=MOMENTS)
    for z, own in zip(results[-7:], sums[-7:]):
        expected = sum(x.to_dense() for x in own)
        assert leak(z, expected) < 4e-15 and error(z, expected) < 1e-2


@pytest.mark.parametrize("max_rank", [3, 4, 6, (3, 8, 5)])
@pytest.mark.parametrize("method", ["auto", "adaptive"])
def test_max_rank_stays_a_limit(terms, max_rank, method):
    options, expected = {"max_rank": max_rank, "method": method, "rng": 0}, dense_sum(terms)
    z = round_sum(terms, conserve=MOMENTS, **options)
    assert np.all(np.less_equal(z.ranks, max_rank)) and leak(z, expected) < 5e-15
    assert z.info.error == pytest.approx(error(z, expected), rel=0.2)
    assert error(z, expected) < 1.5 * error(round_sum(terms, **options), expected)
    assert_orthonormal(z)


def test_max_rank_where_the_leading_vectors_cannot_hold_the_moments(rng):
    """Their vectors add up to zero, so the mass is all in the term that max_rank cuts."""
    x = random_tucker(rng, (N,) * 3, (4, 4, 4))
    x = Tucker(x.core, [factor - factor.mean(axis=0) for factor in x.factors])
    total = x + 1e-3 * MOMENTS[0]
    z = total.round(max_rank=4, conserve=MOMENTS[:1])
    assert z.ranks == (4, 4, 4) and leak(z, total.to_dense(), MOMENTS[:1]) < 5e-15
    assert z.info.error == pytest.approx(error(z, total.to_dense()), rel=0.2) and z.info.error < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conserve": MOMENTS, "max_rank": 2}, r"max_rank=2 is below the ranks \(3, 3, 3\)"),
        ({"conserve": moments(5)}, r"conserve has tensors of shape \(5, 5, 5\)"),
        ({"conserve": [MOMENTS[0], moments(5)[0]]}, r"conserve\[1\] has shape"),
        ({"conserve": [np.ones((N,) * 3)]}, r"conserve\[0\].*from_dense"),
        ({"conserve": True}, "conserve must be a list"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "krp"])
def test_impossible_requests_are_refused(terms, options, message, method):
    with pytest.raises((ValueError, TypeError), match=message):
        round_sum(terms, method=method, **options)


@pytest.mark.slow
def test_neither_moments_nor_ranks_drift_over_a_thousand_steps():
    """A density relaxes towards a Maxwellian that wanders about."""
    v = np.linspace(-6, 6, N)
    f = plain = Tucker.outer([np.exp(-(v**2) / 2)] * 3)
    exact, excess = np.array([c.inner(f) for c in MOMENTS]), []
    for step in range(1000):
        target = Tucker.outer(
            [np.exp(-((v - 2 * np.sin(step / 40 + k)) ** 2) / 2) for k in range(3)]
        )
        f = (0.98 * f + 0.02 * target).round(1e-3, conserve=MOMENTS)
        plain = (0.98 * plain + 0.02 * target).round(1e-3)
        exact = 0.98 * exact + 0.02 * np.array([c.inner(target) for c in MOMENTS])
        excess.append(max(np.subtract(f.ranks, plain.ranks)))
    drift, plain_drift = (abs([c.inner(g) for c in MOMENTS] - exact).max() for g in (f, plain))
    assert drift < 1e-12 * exact.max() and plain_drift > 1e-6 * exact.max()
    assert max(excess[500:]) <= max(excess[:500]) <= 4
