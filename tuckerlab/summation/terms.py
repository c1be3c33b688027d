"""What the methods take: a flat sum, and the two passes through which they see its terms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from .._support import Array, DType
from ..tensors.tree import terms_of
from ..tensors.tucker import Tucker

# The elementwise product of one or more `Tucker`s, or a single `Pair`.
Monomial = tuple[Any, ...]


@dataclass(slots=True)
class Flat:
    """``Σ weights[i] · monomials[i]``: what an expression is once it has been multiplied out."""

    monomials: list[Monomial]
    weights: Sequence[complex]
    dtype: DType  # of the expression; the leaves may be more precise
    error_bound: float = 0.0  # on what was lost by rounding operands

    @staticmethod
    def of(x: Any) -> Flat:
        """Return a tensor, or a sum that holds no product."""
        terms, weights = terms_of(x)
        return Flat(list(zip(terms)), weights, x.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return self.monomials[0][0].sizes.shape

    @property
    def is_plain(self) -> bool:
        """Whether each monomial is a single `Tucker`."""
        return all(map(is_term, self.monomials))

    def mapped(self, change: Callable[[Monomial], Monomial]) -> Flat:
        """Return it with each monomial changed."""
        return Flat(list(map(change, self.monomials)), self.weights, self.dtype, self.error_bound)

    def merged(self) -> Flat:
        """Add up the weights of equal monomials, so that x·y − y·x is exactly zero."""
        if len(set(map(frozenset, self.monomials))) == len(self.monomials):
            return self
        totals: dict[Any, Any] = {}
        for monomial, weight in zip(self.monomials, self.weights):
            totals.setdefault(tuple(sorted(map(id, monomial))), [monomial, 0.0])[1] += weight
        # Of a sum that is zero, one leaf has to stay, since it carries the shape.
        kept = [own for own in totals.values() if own[1]] or [[self.monomials[0][:1], 0.0]]
        monomials, weights = map(list, zip(*kept))
        return Flat(monomials, weights, self.dtype, self.error_bound)


def is_term(monomial: Monomial) -> bool:
    """Tell whether a monomial is a single `Tucker`, and no product."""
    return len(monomial) == 1 and isinstance(monomial[0], Tucker)


class Terms(Protocol):
    """All that the adaptive method and truncation need of a sum: its sizes, and two passes.

    It stands for a batch of `count` sums, so every array has a leading axis of that length.
    """

    count: int
    shape: tuple[int, ...]
    dtype: DType  # of the arithmetic, which is in double precision
    rank_bounds: Array  # (sums, N): the largest ranks that each sum can have

    @property
    def term_norms(self) -> Array:
        """``|w_i|·‖X_i‖`` as (sums, terms), or more where a term's own columns cancel."""

    def sketch(self, seed: int, size: int, rough: int = 0) -> list[Array]:
        """Return per mode the unfolding times a Khatri-Rao test matrix, as (sums, size, n_k).

        The matrix depends on `seed` alone. It is Gaussian, but for its first `rough` columns.
        """

    def project(self, bases: Sequence[Array]) -> Array:
        """Contract each mode with the conjugates of any rows, (sums, vectors, n_k).

        If the rows are orthonormal bases, this gives the sum's core in them.
        """
