"""The cookie problem: steady heat flow through a square with discs of uncertain conductivity.

The temperature solves ``(A_0 + Σ ξ_μ A_μ) u = b``. With N samples of each of P parameters, all
N^P solutions form one tensor of order P + 1, which `gmres` finds at once.
"""

from __future__ import annotations

import math
import operator
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import norm
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

from .. import KroneckerOperator, Solution, Tucker, gmres
from .._support.checks import in_order, non_negative, numeric_array, whole_number
from .._support.memory import require_memory
from . import Array
from .matrices import read_system

CENTRES = np.array([(-0.5, 0.5), (0.5, 0.5), (0.5, -0.5), (-0.5, -0.5)])
RADIUS = 0.25
# A solve holds at least this many factor columns, in its Krylov vectors and in their images.
_VECTORS_IN_A_SOLVE = 64
_LARGEST_ERROR = 0.01  # `field_at` refuses a field whose estimated relative error is above this.
_LINE_RATIO = 3  # If there are only two samples, they must lie within this factor.


@dataclass(frozen=True)
class Mesh:
    """Triangles on [−1, 1]²."""

    points: Array  # (nodes, 2)
    triangles: Array  # (triangles, 3)
    regions: Array  # per triangle: μ inside disc μ, counted from 1, and 0 outside
    interior: Array  # the nodes that are unknowns


@dataclass(frozen=True)
class CookieProblem:
    """The system ``(A_0 + Σ ξ_μ A_μ) u = b``. Make one with `assemble` or `load`.

    Examples
    --------
    >>> problem = CookieProblem.assemble(parameters=2, mesh_size=0.2)
    >>> r = problem.solve(samples=5, tol=1e-6, rng=0)
    >>> r.converged, np.allclose(r.x[:, 0, -1], problem.solve_at([1, 10]), atol=1e-5)
    (True, True)
    """

    matrices: Sequence[Any]
    b: Array
    mesh: Mesh | None = None

    @classmethod
    def assemble(cls, parameters: int = 3, mesh_size: float = 0.05) -> CookieProblem:
        """Discretise ``−div(σ grad u) = 1`` by linear elements, with u = 0 on the boundary."""
        import skfem
        from skfem.models.poisson import laplace, unit_load

        if whole_number(parameters, "parameters", 1) > len(CENTRES):
            raise ValueError(f"the square has {len(CENTRES)} discs, not {parameters}")
        mesh = fitted_mesh(parameters, mesh_size)
        grid, element = (
            skfem.MeshTri(mesh.points.T.copy(), mesh.triangles.T.copy()),
            skfem.ElementTriP1(),
        )
        parts = [None, *(np.flatnonzero(mesh.regions == mu + 1) for mu in range(parameters))]
        bases = [skfem.Basis(grid, element, elements=part) for part in parts]
        free = mesh.interior
        matrices = [
            scipy.sparse.csr_array(laplace.assemble(basis)[free][:, free]) for basis in bases
        ]
        return cls(matrices, unit_load.assemble(bases[0])[free], mesh)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        parameters: int | None = None,
        index_base: int | None = None,
    ) -> CookieProblem:
        """Read a system, and keep its first `parameters` (all by default).

        `path` is a folder with ``A0.txt``, ``A1.txt``, ... and ``b.txt``, as ``row column value``
        lines or Matrix Market, or a .mat file with a cell array ``A`` and a vector ``b``.
        `index_base` is needed only where text files do not show if they count from 0 or 1.
        """
        matrices, b = read_system(path, index_base)
        count = (
            len(matrices) - 1 if parameters is None else whole_number(parameters, "parameters", 1)
        )
        if count >= len(matrices):
            raise ValueError(f"{path} has matrices for {len(matrices) - 1} parameters, not {count}")
        return cls(matrices[: count + 1], b)

    @property
    def parameters(self) -> int:
        """The number P of parameters."""
        return len(self.matrices) - 1

    def matrix_at(self, xi: Sequence[float]) -> Any:
        """Return ``A_0 + Σ ξ_μ A_μ``."""
        xi = in_order(xi, "xi")
        if len(xi) != self.parameters:
            raise ValueError(f"give {self.parameters} parameter values, not {len(xi)}")
        return sum(map(operator.mul, xi, self.matrices[1:]), self.matrices[0]).tocsc()

    def solve_at(self, xi: Sequence[float]) -> Array:
        """Solve for one choice of parameters, by sparse LU."""
        return np.asarray(_factorise(self.matrix_at(xi), self.b.dtype).solve(self.b))

    def system(
        self, samples: int | Sequence[float]
    ) -> tuple[KroneckerOperator, Tucker, KroneckerOperator]:
        """Return the operator, right-hand side and preconditioner (an LU solve at ξ = 1)."""
        values, count = sample_points(samples), self.parameters
        diagonal = scipy.sparse.diags_array(values)
        rows = [
            [matrix, *(diagonal if k == mu else None for k in range(1, count + 1))]
            for mu, matrix in enumerate(self.matrices)
        ]
        reference = self.matrix_at([1] * count)
        inverse = _factorise(reference, reference.dtype)
        factors = [self.b[:, None], *[np.ones((len(values), 1))] * count]
        rhs = Tucker(np.ones((1,) * (count + 1)), factors)
        return KroneckerOperator(rows), rhs, KroneckerOperator([[inverse, *[None] * count]])

    def solve(self, samples: int | Sequence[float] = 32, **options: Any) -> Solution:
        """Solve for all combinations of `samples`; `options` go to `gmres`.

        The solution's ``x`` remembers the samples, for `field_at`.
        """
        op, rhs, preconditioner = self.system(samples)
        result = gmres(op, rhs, preconditioner=preconditioner, **options)
        return replace(result, x=_sampled(result.x, sample_points(samples)))


class SampledTucker(Tucker):
    """A solution with the `samples` that it was solved for, which rounding and scaling keep."""

    __slots__ = ("samples",)
    samples: Array

    def round(self, *args: Any, **options: Any) -> Tucker:
        return _sampled(super().round(*args, **options), self.samples)

    def __mul__(self, other: Any) -> Any:
        product = super().__mul__(other)
        return _sampled(product, self.samples) if isinstance(product, Tucker) else product

    __rmul__ = __mul__


def _sampled(x: Tucker, samples: Array) -> SampledTucker:
    tensor = SampledTucker(x.core, x.factors)
    tensor.info, tensor.samples = x.info, samples
    return tensor


def _factorise(matrix: Any, dtype: Any) -> Any:
    matrix = matrix.astype(np.result_type(matrix.dtype, dtype))
    try:  # these options suit a symmetric pattern, and still pivot
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    except RuntimeError:
        raise ValueError("the matrix is singular; check that A_0 has boundary conditions") from None


def sample_points(samples: int | Sequence[float]) -> Array:
    """Return the values of each parameter: those given, or that many spread evenly on [1, 10]."""
    if np.ndim(samples) == 0:
        count = whole_number(samples, "samples", 1)
        require_memory(8 * count, "A vector of samples", "Use fewer.", copies=_VECTORS_IN_A_SOLVE)
        return np.linspace(1, 10, count)
    values = numeric_array(samples, "samples")
    if values.ndim != 1 or not values.size or values.dtype.kind == "c":
        raise ValueError("samples must be a count, or one list of real values for all parameters")
    return values.astype(float)


def field_at(x: Tucker, xi: Sequence[float], samples: Sequence[float] | None = None) -> Array:
    """Evaluate a solution between its samples, by rational interpolation in each parameter.

    The result of `CookieProblem.solve` knows its `samples`. For any other tensor, such as one
    from a file, pass them.

    Raises
    ------
    ValueError
        If the samples are unknown, or too far apart around `xi`: interpolation would add an
        estimated error above 1% in norm, or there are only two, over a factor of 3 apart.
    """
    if samples is None and not isinstance(x, SampledTucker):
        raise ValueError("this tensor does not know its samples; pass those that were solved for")
    given = sample_points(x.samples if samples is None else samples)  # type: ignore[attr-defined]
    if set(x.shape[1:]) != {len(given)}:
        raise ValueError(f"there are {len(given)} samples, but the tensor has shape {x.shape}")
    values, order = np.unique(given, return_index=True)
    xi = in_order(xi, "xi")
    if len(xi) != x.ndim - 1 or not all(values[0] <= value <= values[-1] for value in xi):
        raise ValueError(f"give {x.ndim - 1} values from {values[0]:g} to {values[-1]:g}, not {xi}")

    def fields(rows: list[Array]) -> Array:
        return Tucker(x.core, [x.factors[0], *rows]).to_dense().reshape(x.shape[0], -1)

    factors = [factor[order] for factor in x.factors[1:]]
    # Start at the nearest samples, and move to xi one parameter at a time.
    rows = [factor[[abs(values - value).argmin()]] for factor, value in zip(factors, xi)]
    error = 0.0
    for mu, value in enumerate(xi):
        if value not in values:
            first = max(0, min(int(np.searchsorted(values, value)) - 2, len(values) - 4))
            near = slice(first, first + 4)  # two samples on each side, where there are
            known = fields([*rows[:mu], factors[mu][near], *rows[mu + 1 :]])
            weights, own_error = _interpolate(values[near], known, value)
            rows[mu], error = weights[None] @ factors[mu][near], error + own_error
    field = fields(rows).ravel()
    if not error <= _LARGEST_ERROR * norm(field):
        raise ValueError(
            f"the samples are too far apart to interpolate at {xi}; "
            "solve with more samples around these values, or use solve_at"
        )
    return field


def _interpolate(nodes: Array, fields: Array, value: float) -> tuple[Array, float]:
    """Return the weights that interpolate the columns of `fields` at `value`, and an error.

    A solution is rational in a parameter, with poles below the samples. So this takes a
    polynomial in 1 / (ξ − pole), for the pole that leaves its highest term the least to do.
    """
    # In these units the nodes span [0, 1]. The first pole is at −∞, for a polynomial in ξ.
    at, t = ((own - nodes[0]) / np.ptp(nodes) for own in (value, nodes))
    if len(t) == 2:  # These fix no pole. Take the line, and its miss if all decay were like 1 / ξ.
        decay = norm(np.maximum(abs(fields[:, 0]) - abs(fields[:, 1]), 0))
        is_close = nodes[1] <= _LINE_RATIO * nodes[0]
        miss = decay * at * (nodes[1] - value) / value if is_close else math.inf
        return np.array([1 - at, at]), miss
    slopes = np.append(0, np.geomspace(1e-3, 1e3 / t[1], 200))  # −1 / pole
    denominators = 1 + np.outer(slopes, t)
    barycentric = 1 / (t[:, None] - t + np.eye(len(t))).prod(axis=1)
    # Each row is a divided difference, which vanishes on polynomials of the next lower degree.
    differences = barycentric * denominators ** (len(t) - 2)
    misfits = [norm(fields @ row) / norm(row) for row in differences]
    best = np.argmin(misfits)
    lagrange = barycentric * (at - t).prod() / (at - t)
    weights = lagrange * (denominators[best] / (1 + slopes[best] * at)) ** (len(t) - 1)
    # The misfit acts as an error in the fields, which the weights can magnify.
    return weights, misfits[best] * float(abs(weights).sum())


def mean_and_deviation(x: Tucker) -> tuple[Array, Array]:
    """Return the mean and the standard deviation over the samples, which all count equally."""
    averaged = [np.broadcast_to(f.mean(axis=0), f.shape) for f in x.factors[1:]]
    mean = Tucker(x.core, [x.factors[0], *averaged])
    centred = (x - mean).round(0, method="direct")
    # The other factors are orthonormal, so the core holds each node's sum of squares.
    fibres = centred.core.reshape(centred.ranks[0], -1).T
    spread = np.linalg.qr(fibres, mode="r") @ centred.factors[0].T
    deviation = np.linalg.norm(spread, axis=0) / math.sqrt(math.prod(x.shape[1:]))
    return mean[(slice(None), *[0] * (x.ndim - 1))], deviation


def fitted_mesh(discs: int, size: float) -> Mesh:
    """Triangulate the square so that each disc's rim is a chain of edges of about `size`."""
    if not 0 < non_negative(size, "mesh_size") <= 0.25:
        raise ValueError(f"mesh_size must be positive and at most 0.25, not {size}")
    require_memory(int(2e4 / size**2), "This mesh", "Use a larger mesh_size.")
    across, up = round(2 / size), round(2 / (size * math.sqrt(3) / 2))
    x, y = np.meshgrid(np.linspace(-1, 1, across + 1), np.linspace(-1, 1, up + 1))
    x[1:-1:2] += 1 / across  # shifted rows make the triangles equilateral
    lattice = np.column_stack([x.ravel(), y.ravel()])
    to_rim = np.abs(np.linalg.norm(lattice[:, None] - CENTRES[:discs], axis=2) - RADIUS).min(axis=1)
    # No node lies within half an edge of a rim, so Delaunay's triangles contain the rim's edges.
    lattice = lattice[(to_rim > 0.6 * size) & (np.abs(lattice).max(axis=1) < 1 - 0.4 * size)]
    side = np.linspace(-1, 1, across + 1)[:-1] - 1j
    border = np.concatenate([side * 1j**turn for turn in range(4)])
    count = math.ceil(2 * math.pi * RADIUS / size)
    rims = CENTRES[:discs] @ [[1], [1j]] + RADIUS * np.exp(2j * np.pi * np.arange(count) / count)
    ring = np.concatenate([rims.ravel(), border])
    points = np.vstack([lattice, np.column_stack([ring.real, ring.imag])])
    triangles = Delaunay(points).simplices
    reach = np.linalg.norm(points[triangles, None] - CENTRES[:discs], axis=3).max(axis=1)
    regions = (reach < RADIUS * (1 + 1e-9)) @ np.arange(1, discs + 1)
    return Mesh(points, triangles, regions, np.arange(len(points) - len(border)))
