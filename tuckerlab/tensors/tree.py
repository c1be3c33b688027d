"""The nodes of an expression: a Tucker tensor, a sum, and an elementwise product.

Nodes never change, compare by identity, and may occur several times in a tree. Each knows its
shape and dtype from the start. The *leaves* hold the arrays: a `Tucker`, or seldom a `Pair`. They
may be more precise than the nodes above them, since terms that cancel need their digits.
"""

import itertools
import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from .._support import Array, DType, checks
from ..kernels.multilinear import TINY
from ..kernels.scaling import split
from . import conversion, pickles
from .interface import AnyTucker
from .tucker import Tucker, from_rows, ones, sizes_of, widen

_HIGHEST_RANK = 10**18  # No higher rank is reported, since each squaring doubles its digits.
_DEEPEST = 64  # Products may be nested this deep; the work on them is recursive.
# What a number counts for: it can make a tensor complex, but not more precise.
WEAK: dict[type, DType] = {float: np.dtype(np.float32), complex: np.dtype(np.complex64)}

# Per mode, one or two matrices whose column-wise Kronecker product is the transposed factor.
Rows = Sequence[Sequence[Array]]


def _not_evaluated(x: Any) -> Any:
    """Raises `AttributeError`, since the tensor is not evaluated. Call `round` first."""
    raise AttributeError(
        f"a {type(x).__name__} is not evaluated, so it has no core and factors yet; "
        "take them from x.round(tol)"
    )


class TuckerSum(AnyTucker["TuckerSum", "TuckerSum", "TuckerSum"]):
    """``Σ weights[i] · terms[i]``: TuckerAxby (Algorithm 1) with its block core left unformed.

    Adding tensors makes one, and costs no arithmetic. `round` evaluates it.

    Parameters
    ----------
    terms : iterable
        Tensors of one shape: `Tucker`, products ``x * y``, ``(core, factors)`` pairs, CP
        ``(weights, factors)`` pairs, TensorLy's Tucker and CP tensors, or any tensor of pyttb. A
        `TuckerSum` is flattened, a CP tensor enters as rank-1 terms, and a dense or sparse one is
        compressed to roundoff.
    weights : array_like, optional
        One real or complex number per term; ones by default.

    Examples
    --------
    >>> x = Tucker([[2.0]], [[[1.0], [2.0]], [[3.0], [4.0]]])
    >>> x + x - x
    TuckerSum(3 terms, shape=(2, 2), ranks=(3, 3), dtype=float64)
    """

    # `_parts` holds the terms and their weights. After + or - it may hold the two sides and the
    # sign instead, until `terms_of` lists them: doing that at every + would make sum() quadratic.
    __slots__ = ("_parts", "_weights", "depth", "length")
    _parts: tuple[Any, ...]
    if not TYPE_CHECKING:
        core = factors = property(_not_evaluated)

    def __init__(self, terms: Any, weights: Sequence[complex] | Array | None = None) -> None:
        if isinstance(weights, AnyTucker):
            raise TypeError("the second argument is weights; give the tensors as a list, [x, y]")
        if isinstance(terms, TuckerSum) and weights is not None:  # They are for its own terms.
            terms = [weighted_sum([x], [w], terms.dtype) for x, w in zip(*terms_of(terms))]
        parts = conversion.check_terms(terms, weights is not None)
        numbers = checks.weight_list(weights, len(parts))
        checks.require_same_shapes([part._shape for part in parts])
        dtypes = {part._dtype for part in parts}
        self._hold(parts, numbers, reduce(np.promote_types, dtypes, WEAK[type(numbers[0])]))

    def _hold(self, parts: Sequence[Any], numbers: Sequence[complex], dtype: DType) -> None:
        """Hold weighted expressions, with the terms of each sum among them in its place."""
        terms, weights = [], []
        for part, number in zip(parts, numbers):
            if not isinstance(part, TuckerSum):
                terms.append(part)
                weights.append(number)
                continue
            for term, own in zip(*terms_of(part)):
                if (weight := exact_product(number, own)) is None:
                    term, weight = _with_weight(term, own), number
                terms.append(term)
                weights.append(weight)
        self._parts, self._shape, self._dtype = (tuple(terms), weights), parts[0]._shape, dtype
        self.length, self.depth = len(terms), max([term.depth for term in terms])
        self._weights: Array | None = None

    def __getstate__(self) -> pickles.State:
        fields = {"terms": self.terms, "weights": self.weights, "dtype": self._dtype}
        return pickles.state_of(self, TuckerSum, **fields)

    def __setstate__(self, state: pickles.State) -> None:
        fields = pickles.fields_of(state)
        TuckerSum.__init__(self, fields.pop("terms"), fields.pop("weights"))
        self._dtype = fields.pop("dtype", self._dtype)
        for name, value in fields.items():  # These are a subclass's.
            setattr(self, name, value)

    @property
    def terms(self) -> tuple[Tucker | Any, ...]:
        """The tensors, in order: each a `Tucker`, or a `TuckerProduct` where there is one."""
        return terms_of(self)[0]

    @property
    def weights(self) -> Array:
        """One number per term. They are read-only."""
        if self._weights is None:
            self._weights = np.array(terms_of(self)[1])
            self._weights.setflags(write=False)
        return self._weights

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape that its core would have: the ranks of its terms, added up."""
        return tuple(map(sum, zip(*[term.ranks for term in self.terms])))

    def __repr__(self) -> str:
        count = "1 term" if self.length == 1 else f"{self.length} terms"
        return f"TuckerSum({count}, shape={self.shape}, ranks={self.ranks}, dtype={self.dtype})"


class TuckerProduct(AnyTucker["TuckerProduct", "TuckerSum", "Tensor"]):
    """An elementwise product, unevaluated: what ``x * y`` gives, and a term like any other.

    Making one costs no arithmetic, and `round` does not form its core unless that is small. It
    has the methods of `TuckerSum`. It is made only by operators, not by calling the class.

    Examples
    --------
    >>> x = Tucker.from_dense(np.add.outer(np.arange(5), np.arange(6)))
    >>> x * x
    TuckerProduct(shape=(5, 6), ranks=(4, 4), dtype=float64)
    >>> (x * x - 2 * x + 1).round().ranks
    (3, 3)
    """

    # `operands` holds two expressions, or one `Pair`. `depth` counts the levels of products.
    __slots__ = ("_ranks", "depth", "operands")
    if not TYPE_CHECKING:
        core = factors = property(_not_evaluated)

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError("write a product as x * y")

    def _hold(self, operands: tuple[Any, ...], dtype: DType) -> None:
        self.operands, self._shape, self._dtype = operands, operands[0].shape, dtype
        self.depth = 1 + max(operands[0].depth, operands[-1].depth)
        self._ranks: tuple[int, ...] | None = None
        if self.depth > _DEEPEST:
            raise ValueError(
                f"products are nested over {_DEEPEST} deep; round the expression now and then"
            )

    def __getstate__(self) -> dict[str, Any]:
        return {"operands": self.operands, "dtype": self._dtype}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._hold(**pickles.product_fields(state))

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape that its core would have: the ranks of its operands, multiplied."""
        if self._ranks is None:
            by_mode = zip(*[operand.ranks for operand in self.operands])
            self._ranks = tuple([min(math.prod(own), _HIGHEST_RANK) for own in by_mode])
        return self._ranks

    def __repr__(self) -> str:
        return f"TuckerProduct(shape={self.shape}, ranks={self.ranks}, dtype={self.dtype})"


class Pair:
    """A leaf that is ``2**exponent`` times a Tucker tensor whose core is a Kronecker product.

    The product of two tensors is one, with their two `cores`, and with both of their `rows` in each
    mode. A matrix along a mode leaves a single matrix of rows there, and so a leaf that is no
    longer the product of any two tensors. The arrays are in double precision, and at most 1.
    """

    depth, origin = 0, None

    def __init__(self, cores: Sequence[Array], rows: Rows, exponent: int = 0) -> None:
        scaled = [list(map(split, arrays)) for arrays in (cores, *rows)]
        self.cores, *self.rows = ([array for array, _ in own] for own in scaled)
        self.exponent = exponent + sum(shift for own in scaled for _, shift in own)
        self.shape = tuple([matrices[0].shape[1] for matrices in rows])
        self.ranks = tuple(map(operator.mul, cores[0].shape, cores[1].shape))
        self.sizes = sizes_of(self.shape, self.ranks)
        self.dtype = np.result_type(float, *cores, *itertools.chain(*rows))

    def __reduce__(self) -> tuple[Any, ...]:
        return Pair, (self.cores, self.rows, self.exponent)

    def as_matrices(self, mode: int, vectors: Array) -> Array:
        """Return rows as long as a mode's rank in the shape that `kernels.kronecker` takes."""
        return vectors.reshape(len(vectors), *[core.shape[mode] for core in self.cores])


class _PyttbTensor(Protocol):
    """Any tensor of pyttb, described so that type checkers need not import that library."""

    @property
    def ndims(self) -> int: ...


Tensor = Tucker | TuckerSum | TuckerProduct
# What can stand for a tensor. The tuple is a (core, factors) or a (weights, factors) pair.
TensorLike = Tensor | tuple[Any, Any] | _PyttbTensor
Leaf = Tucker | Pair


def arrays_of(leaf: Leaf) -> tuple[list[Array], list[Sequence[Array]]]:
    """Return a leaf's one or two cores, and its `Rows`, so that both kinds can be treated alike."""
    if isinstance(leaf, Pair):
        return list(leaf.cores), list(leaf.rows)
    return [leaf.core], list(zip(leaf.rows))


def with_arrays(leaf: Leaf, cores: Sequence[Array], rows: Rows) -> Any:
    """Return a leaf with other arrays in place of its `arrays_of`."""
    if isinstance(leaf, Pair):
        return Pair(cores, rows, leaf.exponent)
    matrices = [matrix for (matrix,) in rows]
    core = cores[0].astype(np.result_type(*cores, *matrices), copy=False)
    return from_rows(core, matrices, leaf.origin)


def exact_product(a: complex, b: complex, c: complex = 1.0) -> complex | None:
    """Return the product of weights, or None if it would overflow or underflow on the way."""
    product = a * (partial := b * c)
    if TINY <= abs(product) < math.inf and abs(partial) >= TINY:
        return product
    return None if a and b and c else 0.0


def _with_weight(term: Any, weight: complex) -> Any:
    """Let a term take its weight in, to make room for one that would take it out of range."""
    return widen(term) * weight if isinstance(term, Tucker) else term * (ones(term.shape) * weight)


def weighted_sum(parts: Sequence[Any], numbers: Sequence[complex], dtype: DType) -> TuckerSum:
    """Return a weighted sum of any expressions of one shape, which has this `dtype`."""
    total = object.__new__(TuckerSum)
    total._hold(parts, numbers, dtype)
    return total


def add(left: Any, right: Any, sign: float) -> TuckerSum:
    """Return ``left + sign * right``, in constant time."""
    if left._shape != right._shape:
        checks.require_same_shapes([left._shape, right._shape])
    if right.length > 1:
        checks.require_few_terms(min(left.length, right.length))
    total = object.__new__(TuckerSum)
    is_listed = not (isinstance(left, TuckerSum) or isinstance(right, TuckerSum))
    total._parts = ((left, right), (1.0, sign)) if is_listed else (left, right, sign)
    total._weights = None
    total._shape, total._dtype = left._shape, np.promote_types(left._dtype, right._dtype)
    total.length, total.depth = left.length + right.length, max(left.depth, right.depth)
    return total


def multiply(*operands: Any, dtype: DType | None = None) -> TuckerProduct:
    """Return the product of two expressions, or a `Pair` as a node."""
    left, right = operands[0], operands[-1]
    if left.shape != right.shape:
        raise ValueError(
            f"an elementwise product needs equal shapes, not {left.shape} and {right.shape}"
        )
    product = object.__new__(TuckerProduct)
    product._hold(operands, dtype or np.promote_types(left.dtype, right.dtype))
    return product


def terms_of(x: Any) -> tuple[tuple[Any, ...], Sequence[complex]]:
    """Return the terms of an expression, none of which is a sum, and their weights."""
    if not isinstance(x, TuckerSum):
        return (x,), (1.0,)
    if len(parts := x._parts) == 2:
        return parts
    terms, weights, pending = [], [], [(x, 1.0)]
    while pending:  # A chain of + is too deep for recursion. This lists it from the right.
        node, sign = pending.pop()
        while isinstance(node, TuckerSum) and len(parts := node._parts) == 3:
            pending.append((parts[0], sign))
            node, sign = parts[1], sign * parts[2]
        if isinstance(node, TuckerSum):
            terms += parts[0][::-1]
            weights += [sign * weight for weight in parts[1][::-1]]
        else:
            terms.append(node)
            weights.append(sign)
    x._parts = parts = tuple(terms[::-1]), weights[::-1]
    return parts
