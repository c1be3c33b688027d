import tracemalloc

import numpy as np
import pytest
from numpy.polynomial import legendre
from reference import dense

from tuckerlab import Tucker
from tuckerlab.experiments import transport_convergence
from tuckerlab.experiments.transport_speed import dense_step
from tuckerlab.problems.transport import Transport, maxwellian, six_maxwellians

# L1 errors at 4 and 8 cells, from a Fourier analysis of the scheme.
L1_ERRORS = {0: (8.2460e-1, 4.9552e-1), 1: (1.6048e-1, 5.1641e-2), 2: (2.8578e-2, 3.9146e-3)}


def dense_rate(scheme, f):
    """The same DG scheme in a Legendre basis, on the full grid: f is (cell, node, ξx, ξy, ξz)."""
    k, speed = scheme.degree, scheme.xi[:, None, None]
    points, weights = legendre.leggauss(k + 1)
    values, n = legendre.legvander(points, k), np.arange(k + 1)
    slopes = legendre.legval(points, legendre.legder(np.eye(k + 1)))
    modes = np.einsum("nq,cq...->cn...", np.linalg.inv(values), f)
    right, left = modes.sum(axis=1), np.einsum("n,cn...->c...", (-1.0) ** n, modes)
    flux = speed * np.where(speed > 0, right, np.roll(left, -1, axis=0))
    rate = np.einsum("nq,cq...->cn...", slopes * weights, speed * f) - flux[:, None]
    rate += np.einsum("n,c...->cn...", (-1.0) ** n, np.roll(flux, 1, axis=0))
    return np.einsum("qn,cn...->cq...", values * (2 * n + 1) / scheme.dx, rate)


def on_grid(scheme, state):
    return np.array([dense(f) for f in state]).reshape(scheme.cells, -1, *state[0].shape)


@pytest.mark.parametrize("stepper", ["euler", "ssprk3"])
@pytest.mark.parametrize(
    ("degree", "cells", "method"),
    [
        (0, 5, "lazy"),
        (1, 1, "eager"),
        (1, 3, "kron"),
        (2, 2, "krp"),
        (2, 5, "adaptive"),
        (3, 4, "auto"),
    ],
)
def test_rank_six_condition_agrees_with_a_dense_solver_and_keeps_its_mass(
    degree, cells, method, stepper
):
    scheme, dt = Transport(degree, cells, 11, 4), 0.004
    start = scheme.initial(six_maxwellians)
    f = on_grid(scheme, start)
    for _ in range(6):
        k1 = dense_rate(scheme, f)
        if stepper == "ssprk3":  # in Butcher's form
            k2 = dense_rate(scheme, f + dt * k1)
            k1 = (k1 + k2 + 4 * dense_rate(scheme, f + dt * (k1 + k2) / 4)) / 6
        f = f + dt * k1
    end = scheme.solve(start, 6 * dt, dt, stepper=stepper, method=method, tol=1e-9, rng=0)
    assert np.linalg.norm(on_grid(scheme, end) - f) < 1e-7 * np.linalg.norm(f)
    assert np.linalg.norm(on_grid(scheme, start) - f) > 1e-5 * np.linalg.norm(f)
    assert scheme.mass(end) == pytest.approx(scheme.mass(start), rel=1e-8)


@pytest.mark.slow
def test_l1_errors_match_the_fourier_analysis():
    runs = transport_convergence(degrees=[0, 1, 2], cells=[4, 8], methods=["krp"])
    np.testing.assert_allclose(runs.l1_error, np.ravel(list(L1_ERRORS.values())), rtol=1e-4)
    orders = [np.log2(coarse / fine) for coarse, fine in L1_ERRORS.values()]
    np.testing.assert_allclose(runs.order[1::2], orders, rtol=1e-3)


@pytest.mark.slow
def test_workers_give_the_same_table_on_meshes_that_do_not_double():
    case = {"degrees": [1], "cells": [3, 5], "methods": ["auto", "lazy"], "final_time": 0.1}
    runs = transport_convergence(**case)
    assert runs.equals(transport_convergence(**case, workers=2))
    assert runs.order[2] == pytest.approx(
        np.log(runs.l1_error[0] / runs.l1_error[2]) / np.log(5 / 3)
    )


def test_the_benchmarks_dense_step_is_the_same_scheme():
    scheme = Transport(3, 4, 8)
    f = on_grid(scheme, scheme.initial(six_maxwellians))
    stored, expected = (
        np.moveaxis(a, 2, 0).reshape(8, 4, 4, 64) for a in (f, f + 0.01 * dense_rate(scheme, f))
    )
    np.testing.assert_allclose(dense_step(scheme, stored, 0.01, 0 * stored), expected, atol=1e-15)


def test_a_fine_grid_is_never_dense():
    scheme = Transport(1, 4, 1024, 12)
    tracemalloc.start()
    end = scheme.solve(scheme.initial(six_maxwellians), 0.01, 0.005, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert end[0].shape == (1024,) * 3 and peak < 1e8


@pytest.mark.parametrize(
    ("degree", "stepper", "courant"), [(0, "euler", 1.1), (1, "ssprk3", 0.45), (2, "euler", 0.15)]
)
def test_unstable_step_is_refused_with_one_that_works(degree, stepper, courant):
    scheme = Transport(degree, 8, 8)
    start, dt = scheme.initial(maxwellian), courant * scheme.dx / scheme.xi[-1]
    with pytest.raises(ValueError, match="unstable") as caught:
        scheme.steps(start, 30 * dt, dt, stepper=stepper)
    end = scheme.solve(start, 30 * dt, float(str(caught.value).split()[-1]), stepper=stepper)
    assert max(f.norm() for f in end) < 2 * max(f.norm() for f in start)


def test_own_initial_condition_is_checked():
    scheme = Transport(0, 3, 4)
    state = scheme.initial(lambda x, xi: maxwellian(x, xi) + maxwellian(x, xi - 1))
    assert state[0].ranks == (2, 2, 2)
    with pytest.raises(ValueError, match="node 0 has a tensor of shape"):
        scheme.initial(lambda x, xi: Tucker([1], [xi[:, None]]))
