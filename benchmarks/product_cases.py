"""Operands for elementwise products: smooth ones to time, and hard ones to check."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from tuckerlab import Tucker
from tuckerlab.problems import Array
from tuckerlab.problems.synthetic import orthonormal_columns

# Per order, a mode size that keeps the dense check quick, and the largest rank of an operand.
_SIZES = {1: (300, 12), 2: (150, 14), 3: (56, 9), 4: (22, 5), 5: (12, 3), 6: (8, 3)}


def smooth(n: int, rank: int, rng: Any = None, order: int = 3, decay: float = 0.6) -> Tucker:
    """Return a tensor of the first Legendre polynomials, with a Gaussian core that decays."""
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, n), rank - 1)
    scales = reduce(np.multiply.outer, [decay ** np.arange(rank)] * order)
    core = np.random.default_rng(rng).standard_normal(scales.shape) * scales
    return Tucker(core, [np.linalg.qr(polynomials)[0]] * order)


def inverse_powers(n: int = 400, tol: float = 1e-8) -> list[Tucker]:
    """Return ``1 / (x + y + z)`` and its square root on the grid ``0.1 · (1, ..., n)``.

    The example is from Kressner and Periša, "Recompression of Hadamard products of tensors in
    Tucker format" (2017).
    """
    grid = 0.1 * np.arange(1, n + 1)
    total = reduce(np.add.outer, [grid] * 3)
    return [Tucker.from_dense(total**exponent, tol) for exponent in (-1, -0.5)]


def moments(n: int, width: float = 6.0) -> list[Any]:
    """Return the tensors that give mass, momentum and energy on a cube of n³ velocities."""
    speeds = np.meshgrid(*[np.linspace(-width, width, n)] * 3, indexing="ij", sparse=True)
    one = Tucker.outer([np.ones(n)] * 3)
    return [one, *[v * one for v in speeds], sum(v**2 * one for v in speeds)]


class HardProduct(NamedTuple):
    """A formula, which takes tensors and dense arrays alike, and its operands."""

    formula: Callable[..., Any]
    operands: Sequence[Tucker]


@dataclass(frozen=True)
class _Draw:
    """Makes random operands of one order, for a case that will be rounded to `tol`."""

    rng: np.random.Generator
    tol: float
    order: int

    @property
    def n(self) -> int:
        return _SIZES[self.order][0]

    def ranks(self) -> list[int]:
        most = _SIZES[self.order][1]
        return self.rng.integers(1 + most // 3, most + 1, self.order).tolist()

    def decaying(self) -> Tucker:
        """Return a tensor of norm 1 whose factors are unrelated, and whose core decays."""
        ranks, decay = self.ranks(), self.rng.uniform(0.05, 0.7)
        factors = [orthonormal_columns(self.rng, self.n, r) * decay ** np.arange(r) for r in ranks]
        x = Tucker(self.rng.standard_normal(ranks), factors)
        return x / x.norm()

    def smooth(self) -> Tucker:
        x = smooth(self.n, max(self.ranks()), self.rng, self.order, self.rng.uniform(0.1, 0.7))
        return x / x.norm()

    def bump(self, centre: float, width: float) -> Tucker:
        """Return a smooth tensor under a Gaussian window in every mode."""
        x, window = self.smooth(), np.exp(-(((np.linspace(-1, 1, self.n) - centre) / width) ** 2))
        return Tucker(x.core, [window[:, None] * factor for factor in x.factors])

    def apart(self) -> list[Tucker]:
        """Return two bumps whose product is tiny beside their norms."""
        width = np.sqrt(2 * 0.6**2 * self.order / (self.rng.uniform(5, 60) * np.log(10)))
        return [self.bump(centre, width) for centre in (-0.6, 0.6)]

    def cancellation(self) -> float:
        """Return how small a result may be beside its terms, for `tol` to stay above roundoff."""
        return max(1e-6, 1e-12 / self.tol) if self.tol > 1e-12 else 1.0


def _times(x: Any, y: Any) -> Any:
    return x * y


def _squares(draw: _Draw) -> HardProduct:
    """In (x + y)(x − y) − x², everything cancels except for the small y²."""
    small = np.sqrt(draw.cancellation()) * draw.decaying()
    return HardProduct(lambda x, y: (x + y) * (x - y) - x**2, [draw.decaying(), small])


def _cancelling(draw: _Draw) -> HardProduct:
    """A product minus itself, stored with other factors, plus a small product."""
    x, y, small = draw.decaying(), draw.smooth(), draw.cancellation() * draw.decaying()
    again = Tucker(x.core[::-1], [x.factors[0][:, ::-1], *x.factors[1:]])
    return HardProduct(lambda a, b, c, d: a * c + d * c - b * c, [x, again, y, small])


def _near_equal(draw: _Draw) -> HardProduct:
    """The square of a small difference, which multiplying out would lose."""
    x = draw.smooth()
    change = 1 + np.sqrt(draw.cancellation()) * draw.rng.standard_normal(x.ranks)
    return HardProduct(lambda a, b: (a - b) ** 2, [x, Tucker(x.core * change, x.factors)])


def _faint(draw: _Draw) -> HardProduct:
    """A rank-1 part just above the tolerance: the worst case for Khatri-Rao probes."""
    x, y = draw.smooth(), draw.smooth()
    faint = Tucker.outer(draw.rng.standard_normal((draw.order, draw.n)))
    faint *= draw.rng.uniform(1.1, 3) * draw.tol * (x * y).norm() / faint.norm()
    return HardProduct(lambda a, b, c: a * b + c, [x, y, faint])


def _hidden_scale(draw: _Draw) -> HardProduct:
    """Huge cores with tiny factors, so that the product of the cores alone would overflow."""
    x, y = (
        Tucker(own.core * 1e180, [own.factors[0] * 1e-180, *own.factors[1:]])
        for own in (draw.decaying(), draw.smooth())
    )
    return HardProduct(_times, [x, y])


def _long_sums(draw: _Draw) -> HardProduct:
    operands = [draw.smooth() for _ in range(36)]
    return HardProduct(lambda *terms: sum(terms[:18]) * sum(terms[18:]), operands)


def _complex(draw: _Draw) -> HardProduct:
    def turned(x: Tucker) -> Tucker:
        phases: Array = np.exp(2j * np.pi * draw.rng.random((draw.order, draw.n, 1)))
        core = x.core * np.exp(2j * np.pi * draw.rng.random(x.ranks))
        return Tucker(core, [phase * factor for phase, factor in zip(phases, x.factors)])

    operands = [turned(draw.decaying()), turned(draw.smooth())]
    return HardProduct(lambda x, y: x * y - 1j * y.conj() * y, operands)


FAMILIES: dict[str, Callable[[_Draw], HardProduct]] = {
    "unrelated factors": lambda draw: HardProduct(_times, [draw.decaying(), draw.decaying()]),
    "little overlap": lambda draw: HardProduct(_times, draw.apart()),
    "difference of squares": _squares,
    "cancelling products": _cancelling,
    "square of a difference": _near_equal,
    "faint component": _faint,
    "hidden scale": _hidden_scale,
    "long sums": _long_sums,
    "three factors": lambda draw: HardProduct(
        lambda x, y: x**3 - x * y * y, [draw.smooth(), draw.smooth()]
    ),
    "three, little overlap": lambda draw: HardProduct(
        lambda x, y, z: x * z * y, [*draw.apart(), draw.smooth()]
    ),
    "complex": _complex,
    "float32": lambda draw: HardProduct(
        _times, [draw.decaying().astype(np.float32), draw.smooth().astype(np.float32)]
    ),
}
ORDERS = tuple(_SIZES)


def hard_product(family: str, tol: float, order: int, rng: Any = None) -> HardProduct:
    """Return one case from a family in `FAMILIES`, of an order in `ORDERS`."""
    return FAMILIES[family](_Draw(np.random.default_rng(rng), tol, order))
