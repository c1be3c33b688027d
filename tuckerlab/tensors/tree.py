"""The nodes of an expression: a Tucker tensor, a sum, and an elementwise product.

Nodes never change, compare by identity, and may occur several times in a tree. Each knows its
shape and dtype from the start. The *leaves* hold the arrays: a `Tucker`, or seldom a `Pair`. They
may be more precise than the nodes above them, since terms that cancel need their digits.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, reduce
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array, DType, checks, in_double
from .._support.memory import format_bytes
from ..kernels.multilinear import TINY
from ..kernels.scaling import balance, ldexp, split, strictly
from .interface import AnyTucker

_HIGHEST_RANK = 10**18  # No higher rank is reported, since each squaring doubles its digits.
_DEEPEST = 64  # Products may be nested this deep; the work on them is recursive.
_SINGLE = {float: np.dtype(np.float32), complex: np.dtype(np.complex64)}

# Per mode, one or two matrices whose column-wise Kronecker product is the transposed factor.
Rows = Sequence[Sequence[Array]]


@dataclasses.dataclass(slots=True)
class SumInfo:
    """How a rounded sum was computed.

    Attributes
    ----------
    method : str
        The method that ran; never ``"auto"``. It is ``"cross"`` for a sampled function.
    error : float or None
        Estimated relative error; None for ``"krp"``, ``"kron"`` and ``"eager"``.
    sketch_sizes : tuple of int
        Columns of each mode's test matrix; empty for a deterministic method. For ``"kron"``, a
        mode's sketch has the product of the other modes' columns.
    timings : dict
        Seconds by stage. Sums that share NumPy calls in a batch share their time equally.
    verified : bool or None
        For a sampled function, whether every entry was compared, so that `error` is exact and no
        feature was missed. None for any other result.
    """

    method: str
    error: float | None
    sketch_sizes: tuple[int, ...]
    timings: dict[str, float]
    verified: bool | None = None
    # For the library's own use: a bound on the absolute error, as far as the method knows one; the
    # roundoff of the terms; and whether that may have pushed the error above the tolerance.
    bound: float = dataclasses.field(default=0.0, repr=False)
    noise: float = dataclasses.field(default=0.0, repr=False)
    unreliable: bool = dataclasses.field(default=False, repr=False)

    def __getstate__(self) -> list[Any]:
        return [self.method, self.error, self.sketch_sizes, self.timings, self.verified]

    def __setstate__(self, fields: list[Any]) -> None:
        SumInfo.__init__(self, *fields)


class Sizes:
    """What follows from the shape and the ranks of a leaf. Get one from `sizes_of`."""

    def __init__(self, shape: tuple[int, ...], ranks: tuple[int, ...]) -> None:
        self.shape, self.ranks = shape, ranks
        self.widest, self.in_core = max(ranks), math.prod(ranks)
        # Where each mode's factor ends in `Tucker.columns`.
        self.ends = list(itertools.accumulate(map(operator.mul, shape, ranks)))
        # Where one rank is far above the others, the Gram matrix of its factor is what counts.
        self.entries = max(self.in_core + self.ends[-1], self.widest**2)
        # The compiled kernels take arrays. A stream has the ranks as numbers of its own type.
        self.shape_array, self.rank_array = np.array([shape, ranks])
        self.headers = {dtype: np.array(ranks, dtype).tobytes() for dtype in map(np.dtype, "dD")}


# A solver makes millions of tensors of a few sizes.
sizes_of = lru_cache(maxsize=4096)(Sizes)


class Tucker(AnyTucker["Tucker", "Tucker", "Tucker"]):
    """The tensor ``core ×_0 factors[0] ×_1 factors[1] ...``.

    Parameters
    ----------
    core : array_like, shape (r_0, ..., r_{N-1})
    factors : sequence of array_like
        ``factors[k]`` is n_k × r_k, and need not be orthonormal. The arrays are copied and
        brought to one dtype; integers become float64. A tensor never changes.

    Attributes
    ----------
    info : SumInfo or None
        Set on the result of a rounding.

    Examples
    --------
    >>> x = Tucker([[2.0]], [[[1.0], [2.0]], [[3.0], [4.0]]])
    >>> x.to_dense()
    array([[ 6.,  8.],
           [12., 16.]])
    >>> (x + 2 * x).round()
    Tucker(shape=(2, 2), ranks=(1, 1), dtype=float64)
    """

    # `columns` holds the factors end to end, each column by column, and `packed` is what the
    # compiled kernels take. `origin` is the `info` of the rounding that the tensor comes from, if any.
    __slots__ = ("_core", "_rows", "columns", "info", "origin", "packed", "sizes")
    info: SumInfo | Any  # None unless it was rounded, which type checkers need not be told
    _core: Array
    _rows: tuple[Array, ...] | None
    columns: Array
    origin: SumInfo | None
    packed: tuple[Any, Array, Array]
    sizes: Sizes
    depth = 0

    def __init__(self, core: ArrayLike, factors: Iterable[ArrayLike] = ()) -> None:
        adopt(*conversion.check_parts(core, factors), None, self)

    def __getstate__(self) -> pickles.State:
        fields = {"_core": self._core, "_columns": self.columns, "_shape": self._shape}
        return pickles.state_of(self, Tucker, info=self.info, **fields)

    def __setstate__(self, state: pickles.State) -> None:
        fields = pickles.fields_of(state)
        core, columns = (np.require(fields.pop(name), None, "CA") for name in ("_core", "_columns"))
        adopt(core, columns, sizes_of(fields["_shape"], core.shape), fields["info"], self)
        for name, value in fields.items():  # These are `info`, and those of a subclass.
            setattr(self, name, value)

    @staticmethod
    def outer(vectors: Iterable[ArrayLike]) -> Tucker:
        """Return the outer product of vectors, one per mode: a tensor of rank 1.

        >>> Tucker.outer([[1, 2], [3, 4]]).to_dense()
        array([[3., 4.],
               [6., 8.]])
        """
        return outer(conversion.check_vectors(vectors))

    @staticmethod
    def from_dense(
        a: ArrayLike, tol: float | None = None, *, max_rank: int | Sequence[int] | None = None
    ) -> Tucker:
        """Compress an array by ST-HOSVD, so that ``‖a − x‖ ≤ tol·‖a‖`` unless `max_rank` binds.

        `tol` defaults to 1e-8, or 1e-6 in single precision. ``x.info.error`` is the error made.
        Roundoff is discarded at any `tol`, and with 0 nothing else is.

        >>> Tucker.from_dense(np.add.outer(np.arange(5), np.arange(6))).ranks
        (2, 2)
        """
        return conversion.compress(checks.numeric_array(a, "the array"), tol, max_rank)

    @staticmethod
    def from_function(
        f: Callable[..., Any],
        grids: Iterable[ArrayLike],
        tol: float = 1e-6,
        *,
        max_rank: int | Sequence[int] | None = None,
        points: ArrayLike | None = None,
        verify: bool | None = None,
        rng: Any = None,
    ) -> Tucker:
        """Approximate the array ``f(grids[0][i], grids[1][j], ...)`` from samples of it.

        The relative error is at most `tol`, or there is a warning. If ``x.info.verified``, every
        entry was compared, so that is certain and ``x.info.error`` is exact. Otherwise both rest on
        samples, which can miss a narrow spike. A run stops at the noise of `f`, and its result is
        never worse than zero.

        Parameters
        ----------
        f : callable
            Gets an array of coordinates per mode, all of one shape as from a meshgrid, and returns
            a real or complex number per point. It must work point by point.
        grids : sequence of array_like
            A 1-D array per mode. If all have single precision, so has the result.
        tol : float
            The relative error in the Frobenius norm; 0 asks for all that is above the noise.
        max_rank : int or sequence of int, optional
            A limit on the ranks, which also bounds the work.
        points : array_like of int, shape (m, N), optional
            Indices at which to look, such as those of narrow peaks.
        verify : bool, optional
            Whether to compare every entry, in bounded memory, and go on until `tol` holds. The
            default does so up to 2²⁴ points, unless the samples show that evaluating them all would
            take over ten seconds.
        rng : int or numpy.random.Generator, optional
            The seed of the samples.

        Warns
        -----
        UserWarning
            If `tol` was not reached, also because of noise or `max_rank`; or if all samples of an
            unverified result were zero.

        Raises
        ------
        ValueError
            If `f` gives NaN or inf, at a point that the message names; or is not pointwise.
        TooLargeError
            If `f` does not compress, or ``verify=True`` meets over 2³² entries.

        Examples
        --------
        >>> t = np.linspace(0, 1, 4000)
        >>> Tucker.from_function(lambda x, y, z: np.sin(x + y + z), [t, t, t], rng=0)
        Tucker(shape=(4000, 4000, 4000), ranks=(2, 2, 2), dtype=float64)
        """
        from ..functions.sampling import sample_grids

        return sample_grids(f, grids, tol, max_rank, points, verify, rng)

    @property
    def core(self) -> Array:
        """The core, of shape `ranks`. It is read-only, as other tensors may share it."""
        return self._core

    @property
    def factors(self) -> tuple[Array, ...]:
        """One n_k × r_k matrix per mode. They are read-only, as other tensors may share them."""
        return tuple([matrix.T for matrix in self.rows])

    @property
    def rows(self) -> tuple[Array, ...]:
        """The transposed factors, which are contiguous. This is not public."""
        if self._rows is None:
            spans = zip([0, *self.sizes.ends], self.sizes.ends, self._shape)
            self._rows = tuple([self.columns[a:b].reshape(-1, size) for a, b, size in spans])
        return self._rows

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of the core."""
        return self._core.shape

    @property
    def nbytes(self) -> int:
        """The bytes that the core and the factors hold."""
        return self._core.nbytes + self.columns.nbytes

    def to_tensorly(self) -> Any:
        """Return a copy as TensorLy's ``TuckerTensor``, in its current backend."""
        import tensorly

        core, *factors = (tensorly.tensor(own.copy()) for own in (self._core, *self.factors))
        return tensorly.tucker_tensor.TuckerTensor((core, factors))

    def to_pyttb(self) -> Any:
        """Return a copy as pyttb's ``ttensor``."""
        import pyttb

        return pyttb.ttensor(pyttb.tensor(self._core), list(self.factors))

    def __repr__(self) -> str:
        return f"Tucker(shape={self.shape}, ranks={self.ranks}, dtype={self.dtype})"

    def _repr_html_(self) -> str:
        dense = format_bytes(math.prod(self.shape) * self.dtype.itemsize)
        fields = {"shape": self.shape, "ranks": self.ranks, "dtype": self.dtype}
        fields["storage"] = f"{format_bytes(self.nbytes)} ({dense} when dense)"
        if self.info is not None and self.info.error is not None:
            fields["estimated error"] = f"{self.info.error:.1e}"
        cells = "".join(f"<tr><th>{k}</th><td>{v}</td></tr>" for k, v in fields.items())
        return f"<table><caption>Tucker tensor</caption>{cells}</table>"


# Python's own errors name the class of a method, which should be one that users know.
for _name, _method in vars(AnyTucker).items():
    if callable(_method) and not _name.startswith("_"):
        _method.__module__, _method.__qualname__ = __name__, f"Tucker.{_name}"
        setattr(Tucker, _name, _method)  # Pickle and doctest now look for it there.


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

    # `_parts` holds the terms and their weights. After + or - it holds the two sides and the sign
    # instead, until `terms_of` lists them, since listing them at every + would make sum() quadratic.
    __slots__ = ("_parts", "_weights", "depth", "length")
    if not TYPE_CHECKING:
        core = factors = property(_not_evaluated)

    def __init__(self, terms: Any, weights: Sequence[complex] | Array | None = None) -> None:
        if isinstance(weights, AnyTucker):
            raise TypeError("the second argument is weights; give the tensors as a list, [x, y]")
        if isinstance(terms, TuckerSum) and weights is not None:
            parts = [
                weighted_sum([term], [weight], terms.dtype)
                for term, weight in zip(*terms_of(terms))
            ]
        else:
            parts = conversion.check_terms(terms, weights is not None)
        numbers = [1.0] * len(parts)
        if weights is not None:
            numbers = checks.weight_vector(weights, len(parts)).tolist()
        checks.require_same_shapes([part._shape for part in parts])
        dtype = result_type({part._dtype for part in parts}, numbers[0])
        self._hold(parts, numbers, dtype)

    def _hold(self, parts: Sequence[Any], numbers: Sequence[complex], dtype: DType) -> None:
        """Hold weighted expressions, with the terms of each sum among them in its place."""
        terms, weights, depth = [], [], 0
        for part, number in zip(parts, numbers):
            depth = part.depth if part.depth > depth else depth
            if not isinstance(part, TuckerSum):
                terms.append(part)
                weights.append(number)
                continue
            for term, own in zip(*terms_of(part)):
                weight = exact_product(number, own)
                terms.append(term if weight is not None else _times_both(term, number, own))
                weights.append(weight if weight is not None else 1.0)
        self._parts, self._shape, self._dtype = (tuple(terms), weights), parts[0]._shape, dtype
        self.length, self.depth = len(terms), depth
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

    def _hold(self, operands: Sequence[Any], dtype: DType) -> None:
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
        """Return rows of the length of a mode's rank in the shape that `kernels.kronecker` takes."""
        return vectors.reshape(len(vectors), *[core.shape[mode] for core in self.cores])


class _PyttbTensor(Protocol):
    """Any tensor of pyttb, described so that type checkers need not import that library."""

    @property
    def ndims(self) -> int: ...


Tensor = Tucker | TuckerSum | TuckerProduct
# What can stand for a tensor. The tuple is a (core, factors) or a (weights, factors) pair.
TensorLike = Tensor | tuple[Any, Any] | _PyttbTensor
Leaf = Tucker | Pair


# Making leaves. Nothing is checked here; `conversion` does that for users' arrays.


def adopt(core: Array, columns: Array, sizes: Sizes, origin: Any = None, x: Any = None) -> Tucker:
    """Make a tensor, or fill in x, from contiguous arrays of one dtype. It copies nothing."""
    x = object.__new__(Tucker) if x is None else x
    core.setflags(False)  # This makes it read-only, sooner than the keyword `write` does.
    columns.setflags(False)
    x._core, x.columns, x.sizes = core, columns, sizes
    x._shape, x._dtype, x.origin = sizes.shape, core.dtype, origin
    x.packed = sizes.headers.get(x._dtype), core, columns
    x._rows = x.info = None
    return x


def from_rows(core: Array, rows: Sequence[Array], origin: Any = None) -> Tucker:
    """Make a tensor from a core, which it adopts, and from transposed factors, which it copies."""
    sizes = sizes_of(tuple([matrix.shape[1] for matrix in rows]), core.shape)
    columns = np.concatenate(rows, axis=None, dtype=core.dtype)
    return adopt(np.ascontiguousarray(core), columns, sizes, origin)


def outer(vectors: Sequence[Array]) -> Tucker:
    """Return the outer product of vectors, which it copies."""
    columns = np.concatenate(vectors)
    core = np.array(1, columns.dtype, ndmin=len(vectors))
    return adopt(core, columns, sizes_of(tuple(map(len, vectors)), core.shape))


def ones(shape: tuple[int, ...], dtype: Any = float) -> Tucker:
    """Return the tensor whose entries are all 1."""
    return outer([np.ones(size, dtype) for size in shape])


def zero(shape: tuple[int, ...], dtype: DType) -> Tucker:
    """Return a zero that has orthonormal factors, like any other result of a rounding."""
    return from_rows(np.zeros((1,) * len(shape), dtype), [np.eye(1, size) for size in shape])


def with_info(x: Tucker, info: SumInfo) -> Tucker:
    """Mark a new tensor as the result of a rounding."""
    x.info = x.origin = info
    return x


def amend(x: Tucker, **fields: Any) -> Tucker:
    """Change fields in the `info` of a result that no user has seen yet."""
    for name, value in fields.items():
        setattr(x.info, name, value)
    return x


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


# Keeping a tensor within range, by the rule of `kernels.scaling`


def balanced(core: Array, rows: Sequence[Array]) -> tuple[Array, list[Array], int]:
    """Return a tensor's core and rows, moderate and in double precision, and their exponent."""
    core, *rows = (np.asarray(own, in_double(own.dtype))[None] for own in (core, *rows))
    cores, stacks, exponents, _ = balance(core, rows)
    return cores[0], [stack[0] for stack in stacks], int(exponents[0])


def assemble(
    core: Array, rows: Sequence[Array], exponent: int, dtype: DType, origin: Any = None
) -> Tucker:
    """Undo `balanced`. If a core of this type cannot hold the scale, the factors share it."""
    core, rows, more = balanced(core, rows)
    core, peak = split(core)
    exponent += more + peak
    precision = np.finfo(dtype)
    share = 0 if precision.minexp < exponent < precision.maxexp else exponent // (len(rows) + 1)
    with np.errstate(all="ignore"):
        core = ldexp(core, exponent - share * len(rows)).astype(dtype)
        x = from_rows(core, [ldexp(matrix, share) for matrix in rows], origin)
    if not (checks.is_finite(core) and checks.is_finite(x.columns)):
        raise ValueError(f"the tensor's norm is beyond the range of {dtype}; rescale it")
    return x


def scale(x: Tucker, by: Any, mode: int | None = None) -> Tucker:
    """Multiply a tensor by a Python number, or its slices along `mode` by a vector."""
    try:
        return strictly(_scale_or_raise, x, by, mode)
    except FloatingPointError:
        core, rows, exponent = balanced(x.core, x.rows)
        unit, more = split(by)
        if mode is None:
            core = core * unit
        else:
            rows[mode] = rows[mode] * unit
        return assemble(core, rows, exponent + more, np.result_type(x.core, by), x.origin)


def _scale_or_raise(x: Tucker, by: Any, mode: int | None) -> Tucker:
    core, columns = x._core, x.columns
    if mode is not None:
        columns, end = columns.astype(np.promote_types(x._dtype, by.dtype)), x.sizes.ends[mode]
        rows = columns[end - core.shape[mode] * len(by) : end].reshape(-1, len(by))
        rows *= by
        return adopt(core.astype(columns.dtype, copy=False), columns, x.sizes, x.origin)
    if x._dtype.char == "d" and type(by) is float:
        return adopt(core * by, columns, x.sizes, x.origin)
    dtype = np.result_type(core, by)  # The number itself may be beyond single precision.
    return adopt(
        (core * np.array(by)).astype(dtype), columns.astype(dtype, copy=False), x.sizes, x.origin
    )


def widen(x: Tucker, dtype: DType | None = None) -> Tucker:
    """Return a tensor in a type that holds its own; in double precision by default."""
    dtype = np.promote_types(x._dtype, dtype or np.float64)
    if dtype == x._dtype:
        return x
    return adopt(x._core.astype(dtype), x.columns.astype(dtype), x.sizes, x.origin)


def exact_product(a: complex, b: complex, c: complex = 1.0) -> complex | None:
    """Return the product of weights, or None if it would overflow or underflow on the way."""
    product = a * (partial := b * c)
    if TINY <= abs(product) < math.inf and abs(partial) >= TINY:
        return product
    return None if a and b and c else 0.0


def _times_both(term: Any, first: complex, second: complex) -> Any:
    """Let a term take two weights whose product is beyond the range of a number."""
    if isinstance(term, Tucker):
        return widen(term) * first * second
    return term * (ones(term.shape) * first * second)


# Making sums and products


def result_type(dtypes: Iterable[DType], weight: complex) -> DType:
    """Return the type of a sum. A weight can make it complex, but not more precise."""
    return reduce(np.promote_types, dtypes, _SINGLE[type(weight)])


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


# These build on the classes above, whose constructors call them in turn.
from . import conversion, pickles  # noqa: E402
