"""The paper's algorithms in plain NumPy, against dense arrays and exact solves."""

import ast
import copy
import math
from functools import partial, reduce
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from reference import as_pairs, dense, mixed_terms, st_hosvd_ranks, unfolding

from tuckerlab import Tucker, paper
from tuckerlab.problems.synthetic import cancelling_sum, decaying_sum, low_rank_sum

SHAPES = [(9,), (8, 7), (7, 3, 6), (5, 6, 4, 5)]
each_order = pytest.mark.parametrize("shape", SHAPES, ids=len)


def full(*tensors):
    return sum(dense(Tucker(*x)) for x in tensors)


def gap(x, expected):
    return np.linalg.norm(full(x) - expected) / np.linalg.norm(expected)


def summation(name, tol):
    function = getattr(paper, f"{name}_sum")
    if name in ("lazy", "eager"):
        return partial(function, tau=tol)
    return partial(function, epsilon=tol, p=5, rng=np.random.default_rng(1))


def test_the_file_needs_nothing_but_numpy():
    nodes = list(ast.walk(ast.parse(Path(paper.__file__).read_text("utf-8"))))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    assert modules <= {"__future__", "collections.abc", "math", "numpy", "numpy.typing", "typing"}


@each_order
def test_unfoldings_and_mode_products(rng, shape):
    a = rng.standard_normal(shape[::-1]).T  # not in NumPy's own order
    for mode, size in enumerate(shape):
        matrix = rng.standard_normal((2, size))
        np.testing.assert_array_equal(paper.unfold(a, mode), unfolding(a, mode))
        expected = np.moveaxis(np.tensordot(matrix, a, (1, mode)), 0, mode)
        np.testing.assert_allclose(paper.ttm(a, matrix, mode), expected, atol=1e-13)


@each_order
def test_norms_and_inner_products(rng, shape):
    x, y = as_pairs(mixed_terms(rng, shape, 2, top=5))
    assert paper.norm(x) == pytest.approx(np.linalg.norm(full(x)), rel=1e-13)
    assert paper.inner(x, y) == pytest.approx(np.vdot(full(x), full(y)), rel=1e-11)
    assert paper.norm(paper.tucker_axby(1, x, -1, x)) < 1e-14 * paper.norm(x)


@each_order
def test_algorithm_1_is_exact(rng, shape):
    x, y = as_pairs(mixed_terms(rng, shape, 2))
    z = paper.tucker_axby(2, x, -3, y)
    assert z[0].shape == tuple(np.add(x[0].shape, y[0].shape))
    assert gap(z, 2 * full(x) - 3 * full(y)) < 1e-14


@each_order
def test_the_formal_sum_is_algorithm_1_term_by_term(rng, shape):
    terms = as_pairs(mixed_terms(rng, shape, 4))
    expected = reduce(lambda x, y: paper.tucker_axby(1, x, 1, y), terms)
    np.testing.assert_equal(paper.formal_sum(terms), expected)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("tol", [0.3, 1e-3, 1e-9])
def test_algorithm_2_keeps_the_tolerance_at_the_ranks_of_dense_st_hosvd(order, tol):
    terms = as_pairs(decaying_sum(3, n=14, order=order, rank=4, decay=0.2, rng=0))
    core, factors = z = paper.tucker_rounding(paper.formal_sum(terms), tol)
    assert gap(z, full(*terms)) <= tol and core.shape == st_hosvd_ranks(full(*terms), tol)
    for factor in factors:
        np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-14)


def test_algorithm_3_weights_each_factor_by_the_norm_of_its_core():
    axes = np.eye(6)
    terms = [(np.full((1, 1), 10.0**-k), [axes[:, [k]], axes[:, [k % 2]]]) for k in range(6)]
    assert paper.target_ranks(terms, 2e-3, 0) == [3, 2]
    assert paper.target_ranks(terms, 1.2e-3, 0) == [4, 2], "each mode may discard only ε² / N"
    assert paper.target_ranks(terms, 2e-3, [1, 5]) == [4, 7]
    assert paper.effective_subrank_heuristic(terms, 2e-3, [1, 5]) == [7, 4]


@given(st.lists(st.integers(1, 500), min_size=2, max_size=8))
def test_algorithm_3_takes_the_exact_ceiling_and_leaves_no_sketch_too_narrow(targets):
    sizes, power = paper.subranks(targets), len(targets) - 1
    for size, target in zip(sizes, targets, strict=True):
        assert ((size - 1) * target) ** power < math.prod(targets) <= (size * target) ** power
        assert math.prod(sizes) // size >= target


def test_algorithm_3_is_not_misled_by_the_roundoff_of_its_root():
    assert paper.subranks([32] * 6) == [2] * 6
    assert paper.subranks([3125, 1, 1, 1, 1, 1]) == [1, 5, 5, 5, 5, 5]


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("name", ["kron", "krp"])
def test_algorithms_4_and_5_are_a_sketch_of_the_dense_sum(name, order):
    tol, p, n = 1e-2, 1, 20  # loose, so that the result depends on the very test matrices
    terms = as_pairs(decaying_sum(5, n=n, order=order, rank=4, decay=0.5, rng=1))
    if name == "krp":
        sizes, product = [max(paper.target_ranks(terms, tol, p))] * order, scipy.linalg.khatri_rao
    else:
        sizes, product = paper.effective_subrank_heuristic(terms, tol, p), np.kron
    rng = np.random.default_rng(7)
    tests = [rng.standard_normal((size, n)).T for size in sizes]
    total = projected = full(*terms)
    for mode in range(order):
        sketch = unfolding(total, mode) @ reduce(product, tests[:mode] + tests[mode + 1 :])
        q = np.linalg.qr(sketch).Q
        projected = np.moveaxis(np.tensordot(q @ q.T, projected, (1, mode)), 0, mode)

    sketched_sum = getattr(paper, f"{name}_sum")
    z = sketched_sum(terms, tol, p, np.random.default_rng(7))
    assert z[0].shape == st_hosvd_ranks(projected, tol)
    assert gap(z, dense(Tucker.from_dense(projected, tol))) < 1e-10
    assert gap(sketched_sum(terms, tol, p, np.random.default_rng(8)), full(z)) > 1e-6


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("name", ["lazy", "eager", "kron", "krp"])
def test_every_sum_finds_the_latent_rank_and_leaves_its_terms_alone(name, order):
    terms = as_pairs(low_rank_sum(8, n=12, order=order, rank=3, rng=0))
    before = copy.deepcopy(terms)
    z = summation(name, 1e-6)(terms)
    assert z[0].shape == ((3,) * order if order > 1 else (1,))
    assert gap(z, full(*terms)) < 1e-13
    np.testing.assert_equal(terms, before)


def test_only_eager_rounding_loses_a_cancelled_sum():
    terms, target = cancelling_sum(6, n=30, rng=0)
    for name in ("lazy", "kron", "krp"):
        assert gap(summation(name, 1e-6)(as_pairs(terms)), dense(target)) < 1e-7
    assert gap(summation("eager", 1e-6)(as_pairs(terms)), dense(target)) > 0.1


class System:
    """A Kronecker sum of an unsymmetric matrix, which counts how often it is applied."""

    matrix = 4 * np.eye(6) - 1.5 * np.eye(6, k=1) - 0.5 * np.eye(6, k=-1)
    b = np.ones((1, 1, 1)), [np.linspace(1, 2, 6)[:, None]] * 3
    calls = 0

    def __call__(self, x):
        self.calls += 1
        return paper.formal_sum([self.along(self.matrix, x, mode) for mode in range(3)])

    def precondition(self, x):
        return self.along(np.linalg.inv(self.matrix + 8 * np.eye(6)), x, 0)

    @staticmethod
    def along(matrix, x, mode):
        return x[0], [matrix @ u if k == mode else u for k, u in enumerate(x[1])]

    def as_matrices(self):
        rows = [[self.matrix if k == mode else np.eye(6) for k in range(3)] for mode in range(3)]
        inverse = np.kron(np.linalg.inv(self.matrix + 8 * np.eye(6)), np.eye(36))
        return sum(reduce(np.kron, row) for row in rows), inverse, full(self.b).ravel()


@pytest.mark.parametrize("name", ["lazy", "kron", "krp"])
def test_algorithm_6_agrees_with_a_direct_solve_and_stops_at_its_tolerance(name):
    op = System()
    x = paper.tucker_gmres(op, op.b, op.precondition, 1e-6, 50, summation(name, 1e-8))
    a, _, b = op.as_matrices()
    assert gap(x, np.linalg.solve(a, b).reshape(6, 6, 6)) < 3e-6
    assert 3 < op.calls < 20


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_algorithm_6_has_the_least_residual_of_its_krylov_space(steps):
    op = System()
    x = paper.tucker_gmres(op, op.b, op.precondition, 1e-13, steps, summation("lazy", 1e-14))
    a, inverse, b = op.as_matrices()
    powers = [np.linalg.matrix_power(a @ inverse, k) @ b for k in range(steps)]
    space = inverse @ np.column_stack(powers)
    best = space @ np.linalg.lstsq(a @ space, b)[0]
    assert op.calls == steps and gap(x, best.reshape(6, 6, 6)) < 1e-10


@pytest.mark.parametrize("diagonal", [[2.0], [1.0, 3.0]])
def test_algorithm_6_returns_the_solution_at_a_breakdown(diagonal):
    size, calls = len(diagonal), []

    def op(x):
        calls.append(x)
        return System.along(np.diag(diagonal), x, 0)

    b = np.ones((1, 1)), [np.ones((size, 1)), np.ones((1, 1))]
    x = paper.tucker_gmres(op, b, lambda x: x, 0, 10, summation("lazy", 0))
    np.testing.assert_allclose(full(x).ravel(), np.reciprocal(diagonal))
    assert len(calls) == size
