"""Memory and work grow no faster than the job, and a job that cannot fit is refused whole."""

import tracemalloc
from unittest import mock

import dask.bag
import numpy as np
import pytest
from formulas import assert_agrees
from reference import dense, draw, random_tucker

from tuckerlab import (
    KroneckerOperator,
    TooLargeError,
    Tucker,
    TuckerSum,
    concatenate,
    stream_sum,
)
from tuckerlab._support import memory
from tuckerlab.evaluation import invariants
from tuckerlab.experiments.measure import peak_bytes
from tuckerlab.tensors import concatenation


def slabs(rng, count, dtype=float):
    """Return tensors whose last two factors hold two each of the same four vectors."""
    shared = draw(rng, (2, 30, 4), dtype)
    return [
        Tucker(
            draw(rng, (3, 2, 2), dtype),
            [draw(rng, (10, 3), dtype), *shared[..., rng.integers(4, size=2)]],
        )
        for _ in range(count)
    ]


def test_pieces_that_share_columns_are_joined_in_linear_memory(rng):
    few, many = (peak_bytes(concatenate, slabs(rng, count)) for count in (200, 2000))
    assert many < 12 * few and many < 20e6  # padded, they would take 1 GB


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_one_term_for_all_pieces_is_the_same_tensor(rng, axis, dtype):
    pieces = [x.transpose(np.roll([0, 1, 2], axis)) for x in slabs(rng, 40, dtype)]
    pieces[:3] = 1e-100 * pieces[0], 0 * pieces[1], pieces[2] - 2j * pieces[3]
    with mock.patch.object(concatenation, "_ALWAYS_PADDED", 0):
        joined = concatenate(pieces, axis)
    assert len(joined.terms) == 1
    for found, piece in zip(np.split(joined.to_dense(), 40, axis), pieces, strict=True):
        expected = piece.to_dense()
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13 * abs(expected).max())


def test_unrelated_pieces_are_joined_in_linear_memory_and_keep_their_tails(rng):
    grid = np.linspace(-10, 10, 12)
    bumps = np.exp(-((grid - rng.uniform(-1, 1, (3000, 2, 1))) ** 2) / 2)
    pieces = [Tucker.outer([np.ones(8), *own]) for own in bumps]
    few, many = (peak_bytes(concatenate, pieces[:count]) for count in (300, 3000))
    assert many < 12 * few
    expected = np.concatenate([dense(x) for x in pieces[:300]])
    np.testing.assert_allclose(concatenate(pieces[:300]).to_dense(), expected, rtol=1e-14)


@pytest.mark.parametrize(
    "work",
    [
        lambda terms: concatenate(terms),
        lambda terms: concatenate([x * x for x in terms]),
        lambda terms: TuckerSum(terms).take(np.zeros(10**4, int), 0),
        lambda terms: TuckerSum(terms).ttm(np.ones((10**4, 50)), 0),
    ],
)
def test_the_guard_sees_all_pieces_before_any_is_made(rng, work):
    terms = [random_tucker(rng, (50, 200, 200), (3, 3, 3)) for _ in range(400)]

    def refused():
        with pytest.raises(TooLargeError, match=r"[Rr]ound"):
            work(terms)

    with mock.patch.object(memory, "_free_memory", lambda: 2**27):
        assert peak_bytes(refused) < 2**24


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_entry_reads_only_its_own_rows(rng, dtype):
    x = random_tucker(rng, (10**5, 4, 4), (3, 3, 3), dtype)
    for own in x, 1j * (x + x), x * x, (x * x).ttm(np.eye(4), 1):
        assert peak_bytes(own.entries, [[1, 2, 3]]) < 10**5
        assert peak_bytes(own.__getitem__, (1, 2, 3)) < 10**5


def test_conserving_finds_one_span_and_keeps_no_large_one(rng):
    x, *tensors = (Tucker.outer(rng.standard_normal((3, 40))) for _ in range(31))
    x.round(conserve=tensors[:1])
    with mock.patch.object(invariants, "_find_span", wraps=invariants._find_span) as finding:
        tracemalloc.start()
        z = x.round(0.1, conserve=tensors)  # their span has 6.5 MB
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert [call.args[1] for call in finding.call_args_list] == [np.float64] and held < 10**6
        for _ in range(3):
            (1j * x).round(conserve=tensors[:4])
        assert finding.call_count == 2
    assert tensors[7].inner(z) == pytest.approx(tensors[7].inner(x))


def test_work_that_partitions_share_is_done_once_a_pass():
    made, passes = [], {}

    def make(index):
        made.append(index)
        return Tucker.outer([np.full(4, index + 1.0), np.ones(4)])

    bag = dask.bag.from_sequence(range(20), npartitions=1).map(make).repartition(npartitions=10)
    z = stream_sum(bag, rng=0, progress=lambda name, *done: passes.update({name: done}))
    assert len(made) == 20 * len(passes) and set(passes.values()) == {(10, 10)}
    assert_agrees(z, np.full((4, 4), 210.0))


@pytest.mark.parametrize(
    "step",
    [
        lambda u: u - 0.01 * u,
        lambda u: u + u,
        lambda u: u - np.array([0.1, 0.2]) * u,
        lambda u: KroneckerOperator([[np.eye(2), None]] * 3) @ u,
    ],
)
def test_a_loop_that_never_rounds_is_stopped_and_the_advice_works(step):
    u = start = Tucker.outer([[1.0, 2.0]] * 2)
    with mock.patch("tuckerlab._support.checks._MOST_NEW_TERMS", 100):
        with pytest.raises(TooLargeError, match=r"\.round\(tol\)"):
            for _ in range(10):
                u = step(u)
        u = start
        for _ in range(30):
            u = step(u).round(1e-9)
        long = sum([start] * 1000)
        assert_agrees(TuckerSum([long, long]), 2000 * dense(start))


def test_doubling_is_stopped_before_a_million_terms():
    u = Tucker.outer([[1.0, 2.0]] * 2)
    with pytest.raises(TooLargeError, match="in every step"):
        for _ in range(20):
            u = u + u
