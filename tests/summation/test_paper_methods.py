"""The paper's methods against a dense transcription of its algorithms."""

import functools
import math

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from reference import dense, dense_sum, error, st_hosvd_ranks, unfolding

from tuckerlab import Tucker, relative_error, round_sum
from tuckerlab.problems.hard import hard_sum
from tuckerlab.problems.synthetic import cancelling_sum, decaying_sum, low_rank_sum
from tuckerlab.summation.sketching import kronecker_subranks


def published_targets(terms, tol, p):
    targets = []
    for mode in range(terms[0].ndim):
        v = np.hstack([np.linalg.norm(x.core) * x.factors[mode] for x in terms])
        values = np.sort(np.maximum(0, np.linalg.eigvalsh(v.T @ v)))[::-1]
        limit = tol**2 / terms[0].ndim * values.sum()
        targets.append(p + next(r for r in range(1, len(values) + 1) if values[r:].sum() <= limit))
    return targets


@pytest.mark.parametrize("method", ["krp", "kron"])
def test_sketched_sum_is_the_published_algorithm(method):
    tol, p = 1e-2, 1  # loose, so that the result depends on the very test matrices
    terms = decaying_sum(5, n=30, rank=4, rng=1) + decaying_sum(3, n=30, rank=2, rng=1)
    total, targets = dense_sum(terms), published_targets(terms, tol, p)
    if method == "krp":
        sizes, product = [max(targets)] * 3, scipy.linalg.khatri_rao
    else:
        sizes, product = [math.ceil(math.prod(targets) ** 0.5 / t) for t in targets], np.kron
    rng = np.random.default_rng(np.random.default_rng(7).integers(2**63))
    tests = [rng.standard_normal((size, 30)).T for size in sizes]
    projected = total
    for mode in range(3):
        sketch = unfolding(total, mode) @ functools.reduce(
            product, tests[:mode] + tests[mode + 1 :]
        )
        q = np.linalg.qr(sketch)[0]
        projected = np.moveaxis(np.tensordot(q @ q.T, projected, (1, mode)), 0, mode)

    z = round_sum(terms, tol=tol, method=method, oversampling=p, rng=7)
    assert z.info.sketch_sizes == tuple(sizes)
    assert z.ranks == st_hosvd_ranks(projected, tol)
    assert error(z, dense(Tucker.from_dense(projected, tol))) < 1e-10


@given(st.lists(st.integers(1, 500), min_size=2, max_size=8))
def test_subranks_are_the_exact_ceiling(targets):
    power = len(targets) - 1
    for size, target in zip(kronecker_subranks(targets), targets):
        assert ((size - 1) * target) ** power < math.prod(targets) <= (size * target) ** power


@pytest.mark.parametrize("method", ["krp", "kron", "direct"])
def test_figure_1_finds_the_latent_rank(method):
    terms = low_rank_sum(100, rng=0)
    z = round_sum(terms, method=method, oversampling=2, rng=0)
    assert z.ranks == (10,) * 4
    assert relative_error(terms, z) < 1e-13


def test_figure_2_eager_rounding_loses_the_signal():
    terms, target = cancelling_sum(12, n=50, rng=0)
    for method in ("lazy", "krp", "kron", "direct", "adaptive"):
        z = round_sum(terms, method=method, oversampling=2, rng=0)
        assert z.ranks == (5, 5, 5)
        assert error(z, dense(target)) < 1e-7
    assert error(round_sum(terms, method="eager"), dense(target)) > 0.5


@pytest.mark.parametrize(
    ("family", "method"),
    [("cancellation", "krp"), ("cancellation", "kron"), ("hidden scale", "kron")],
)
def test_published_sketches_have_no_safety_net(family, method):
    terms = hard_sum(family, 1e-4, 0, order=3, d=20)
    assert error(round_sum(terms, tol=1e-4, method=method, rng=0), dense_sum(terms)) > 1e-2
