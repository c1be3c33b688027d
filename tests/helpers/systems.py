"""Linear systems for the solvers' tests, and their sparse matrices."""

import functools

import numpy as np
import scipy.sparse as sp
from reference import dense

from tuckerlab import Tucker


def assembled(rows, shape):
    def matrix(entry, n):
        return sp.eye_array(n) if entry is None else sp.csr_array(entry)

    return sum(functools.reduce(sp.kron, map(matrix, row, shape)) for row in rows).tocsc()


def true_residual(rows, b, x):
    residual = dense(b).ravel() - assembled(rows, b.shape) @ dense(x).ravel()
    return np.linalg.norm(residual) / np.linalg.norm(dense(b))


def laplacian(n, ends="fixed"):
    """Return minus the second difference on [-1, 1], with fixed, periodic or free ends."""
    matrix = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    if ends == "periodic":
        matrix[0, -1] = matrix[-1, 0] = -1
    elif ends == "free":
        matrix[0, 0] = matrix[-1, -1] = 1
    return sp.csr_array(matrix) * ((n + 1) / 2) ** 2


def kronecker_sum(matrices):
    order = len(matrices)
    return [[a if k == at else None for k in range(order)] for at, a in enumerate(matrices)]


def cube(n, wind):
    """Return the diffusion per mode, the rows and b of the Poisson or the recirculating problem."""
    x, diffusion = np.linspace(-1, 1, n + 2)[1:-1], [laplacian(n) / 2] * 3
    along = sp.diags_array(1 - x**2) @ (sp.eye_array(n, k=1) - sp.eye_array(n, k=-1)) * (n + 1) / 4
    across = sp.diags_array(2 * x)
    convection = [[along, across, None], [-across, along, None]] if wind else []
    return diffusion, kronecker_sum(diffusion) + convection, Tucker.outer([np.ones(n)] * 3)
