"""The public classes: a Tucker tensor, and unevaluated sums and products of tensors.

They check arguments, and leave the arithmetic to `summation` and `expressions`, which work on the
plain data inside them.
"""

from __future__ import annotations

import dataclasses
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, Never, Protocol, Self, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from ._support import Array, checks
from ._support.indexing import is_array
from ._support.memory import format_bytes
from ._support.migrations import State, restore, restore_with_defaults, state_of
from .array_methods import ArrayLikeTucker, Mapped, Same, Scalar
from .conversion import check_outer, check_term, compress, foreign_terms, is_foreign
from .expressions import arithmetic, norms
from .expressions.conservation import round_conserving
from .expressions.expansion import round_expression
from .expressions.invariants import Invariants
from .expressions.nodes import Node, Product, from_records, to_records, with_error_of
from .expressions.numpy_functions import UfuncHook, call_function
from .expressions.pairs import Pair
from .sampling import sample_grids
from .summation.dispatch import round_one
from .summation.norms import inner_of_terms, norm_of_sum
from .summation.options import Method, Options
from .summation.terms import ONE, Result, Sum, Term, layout_of, ones, warn_if_unreliable

Scaled = TypeVar("Scaled")  # the class of a tensor times a number
Number = complex | np.number[Any]
# (left, right, sign, number of terms) stands for left + sign * right, since copying the terms at
# every + would make sum() quadratic. Each side is a tensor, a chain, or a `Sum` of tensors.
Chain = tuple[Any, Any, float, int]


@dataclasses.dataclass(frozen=True, slots=True)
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


SumInfo.__setstate__ = restore_with_defaults  # type: ignore[attr-defined]


class AnyTucker(ArrayLikeTucker[Same, Mapped], Generic[Same, Scaled, Mapped]):
    """What the three classes share besides the array methods: operators, `round` and `inner`."""

    __slots__ = ()
    __array_ufunc__ = UfuncHook()
    __pandas_priority__ = 5000  # A pandas Series on the left then defers to __rmul__.

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return call_function(function, args, kwargs)

    if not TYPE_CHECKING:  # A type checker would take a tensor for something like an array.

        def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
            """Refuse to pass for an array, unless it is one of objects that is asked for."""
            if dtype is None or np.dtype(dtype) != object:
                raise TypeError(
                    "a Tucker tensor is not expanded into an array unasked; pass x.to_dense(). "
                    "For an array of tensors, give dtype=object"
                )
            element = np.empty((), object)
            element[()] = self
            return element

    def __bool__(self) -> bool:
        raise TypeError(
            "a tensor has no truth value; test x.norm(), x.to_dense().any() or x is None"
        )

    def __eq__(self, other: object) -> bool:
        """``x == y``: whether two tensors are the same object. Entries cannot be compared."""
        if isinstance(other, numbers.Number) or is_array(other):
            raise TypeError(
                "== and != do not compare the entries of a tensor; use (x - y).norm(), or "
                "x.to_dense() == y"
            )
        return True if self is other else NotImplemented

    __hash__ = object.__hash__

    def round(
        self,
        tol: float = 1e-6,
        *,
        atol: float = 0.0,
        max_rank: int | Sequence[int] | None = None,
        method: Method | None = None,
        oversampling: int = 5,
        rng: Any = None,
        max_bytes: float | None = None,
        conserve: Any = None,
        **options: Never,
    ) -> Tucker:
        """Return a Tucker z with orthonormal factors and ``‖self − z‖ ≤ max(tol·‖self‖, atol)``.

        The arguments are the options of `round_sum`; any further `options` are refused. The default
        `method` is ``"auto"``, but a single `Tucker` is rounded deterministically, by ``"direct"``.
        """
        if options:
            known = ", ".join(field.name for field in dataclasses.fields(Options))
            raise TypeError(f"round has no option {min(options)}; it takes {known}, conserve")
        if method is None:
            method = "direct" if isinstance(self, Tucker) else "auto"
        checked = Options(
            tol=tol,
            atol=atol,
            max_rank=max_rank,
            method=method,
            oversampling=oversampling,
            rng=rng,
            max_bytes=max_bytes,
        )
        return round_tensor(self, checked, check_conserve(conserve))

    def inner(self, other: Any) -> Scalar:
        """Return the sum of ``conj(self) * other`` over all entries, as `numpy.vdot` does.

        It is as accurate as for the dense arrays, also where both sides are small differences, or
        where one is large only in the other's tails. With products in either, it may give a
        `RoundoffWarning` instead.
        """
        if isinstance(self, Tucker) and isinstance(other, Tucker) and self._shape == other._shape:
            return inner_of_terms(self._term, other._term)
        left, right = self._expression(), as_tensor(other, 0)._expression()
        if left.shape != right.shape:
            raise ValueError(f"inner needs equal shapes, not {left.shape} and {right.shape}")
        return norms.inner(left, right)

    # Adding the number 0 returns the tensor itself, so that Python's sum() adds no term.
    @overload
    def __add__(self, other: Number) -> TuckerSum | Self: ...
    @overload
    def __add__(self, other: Tensor | Array | Sequence[Any]) -> TuckerSum: ...
    def __add__(self, other: Any) -> Any:
        """``x + y``: the unevaluated sum with a tensor, a number, or an array along one mode."""
        return _add(self, other, 1.0)

    __radd__ = __add__

    @overload
    def __sub__(self, other: Number) -> TuckerSum | Self: ...
    @overload
    def __sub__(self, other: Tensor | Array | Sequence[Any]) -> TuckerSum: ...
    def __sub__(self, other: Any) -> Any:
        """``x - y``: the unevaluated difference, for the same operands as ``x + y``."""
        return _add(self, other, -1.0)

    def __rsub__(self, other: Tensor | ArrayLike) -> TuckerSum:
        if _is_tensor(other):
            return TuckerSum([other, self], [1, -1])
        return _add(TuckerSum([self], [-1]), other, 1.0)

    @overload
    def __mul__(self, other: Tensor) -> TuckerProduct: ...
    @overload
    def __mul__(self, other: Number) -> Scaled: ...
    @overload
    def __mul__(self, other: ArrayLike) -> Same: ...
    def __mul__(self, other: Any) -> Any:
        """``x * y``: multiply elementwise by a tensor, a number, or an array along one mode."""
        if type(other) is not np.ndarray:
            if isinstance(other, AnyTucker):
                return _multiply(self, other)
            if (number := checks.scalar(other)) is not None:
                return self._scale(number)
            if is_foreign(other):
                return _multiply(self, as_tensor(other, 1))
        if is_array(other):
            return self._adopt(arithmetic.multiply_by_array(self._expression(), other))
        return NotImplemented

    @overload
    def __rmul__(self, other: Number) -> Scaled: ...
    @overload
    def __rmul__(self, other: ArrayLike) -> Same: ...
    def __rmul__(self, other: Any) -> Any:
        return self.__mul__(other)

    def __neg__(self) -> Scaled:
        """``-x``: the same as ``x * -1``."""
        return self * -1

    @overload
    def __truediv__(self, other: Tensor) -> TuckerProduct: ...
    @overload
    def __truediv__(self, other: Number) -> Scaled: ...
    @overload
    def __truediv__(self, other: ArrayLike) -> Same: ...
    def __truediv__(self, other: Any) -> Any:
        """``x / y``: the quotient by a number, an array along one mode, or a tensor of rank 1."""
        if (number := checks.scalar(other)) is not None:
            return self * (1 / number)
        if _is_tensor(other):
            return self * _reciprocal(other)
        if is_array(other):
            return self._adopt(arithmetic.divide_by_array(self._expression(), other))
        return NotImplemented

    def __rtruediv__(self, other: ArrayLike) -> Tucker:
        is_known = checks.scalar(other) is not None or _is_tensor(other) or is_array(other)
        return _reciprocal(self) * other if is_known else NotImplemented

    def __pow__(self, exponent: float) -> Mapped | TuckerProduct:
        """``x ** p``: the elementwise power, for a whole number p from 0 up."""
        if (number := checks.scalar(exponent)) is None:
            return NotImplemented
        if number.imag or number.real < 0 or number.real % 1:
            raise ValueError(
                f"the exponent must be a whole number from 0 up, not {exponent}; approximate any "
                f"other power with elementwise(lambda a: a**{exponent}, x)"
            )
        return self._adopt(arithmetic.power(self._expression(), int(number.real)))

    def _adopt(self, expression: Sum) -> Any:
        return tensor_of(expression.terms[0]) if expression.is_single else sum_of(expression)

    def _scale(self, number: complex) -> Any:
        total = TuckerSum.__new__(TuckerSum)
        total._hold([self], ONE * number)
        return total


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

    __slots__ = ("_term", "info")
    _term: Term
    info: SumInfo | None

    def __init__(self, core: ArrayLike, factors: Iterable[ArrayLike] = ()) -> None:
        self._hold(check_term(core, factors), None)

    def _hold(self, term: Term, info: SumInfo | None) -> None:
        self._term, self._shape, self.info = term, term.shape, info
        if info:  # A method without an estimate may be off by anything.
            term.error = 1.0 if info.error is None else info.error

    def __getstate__(self) -> State:
        return state_of(self, ["_term"], _core=self._term.core, _columns=self._term.columns)

    def __setstate__(self, state: State) -> None:
        fields = restore(self, state, ["_core", "_columns"])
        core, columns = checks.writable(fields["_core"]), checks.writable(fields["_columns"])
        self._hold(Term(core, columns, layout_of(self._shape, core.shape)), self.info)

    def _expression(self) -> Sum:
        return Sum((self._term,))

    def _scale(self, number: complex) -> Tucker:
        return tensor_of(with_error_of(self._term, self._term.scale(number)))

    @classmethod
    def outer(cls, vectors: Iterable[ArrayLike]) -> Tucker:
        """Return the outer product of vectors, one per mode: a tensor of rank 1.

        >>> Tucker.outer([[1, 2], [3, 4]]).to_dense()
        array([[3., 4.],
               [6., 8.]])
        """
        tensor = cls.__new__(cls)
        tensor._hold(check_outer(vectors), None)
        return tensor

    @classmethod
    def from_dense(
        cls, a: ArrayLike, tol: float | None = None, *, max_rank: int | Sequence[int] | None = None
    ) -> Tucker:
        """Compress an array by ST-HOSVD, so that ``‖a − x‖ ≤ tol·‖a‖`` unless `max_rank` binds.

        `tol` defaults to 1e-8, or 1e-6 in single precision. ``x.info.error`` is the error made.
        Roundoff is discarded at any `tol`, and with 0 nothing else is.

        >>> Tucker.from_dense(np.add.outer(np.arange(5), np.arange(6))).ranks
        (2, 2)
        """
        return cls._from_result(compress(checks.numeric_array(a, "the array"), tol, max_rank))

    @classmethod
    def from_function(
        cls,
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
        result = sample_grids(
            f, grids, tol=tol, max_rank=max_rank, points=points, verify=verify, rng=rng
        )
        return cls._from_result(result)

    @classmethod
    def _from_result(cls, result: Result) -> Tucker:
        tensor = cls.__new__(cls)
        tensor._hold(result.term, _info(result))
        return tensor

    @property
    def core(self) -> Array:
        """The core, of shape `ranks`. It is read-only, as other tensors may share it."""
        return _read_only(self._term.core)

    @property
    def factors(self) -> tuple[Array, ...]:
        """One n_k × r_k matrix per mode. They are read-only, as other tensors may share them."""
        return tuple([_read_only(matrix.T) for matrix in self._term.rows])

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of the core."""
        return self._term.core.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the core and of every factor."""
        return self._term.core.dtype

    @property
    def nbytes(self) -> int:
        """The bytes that the core and the factors hold."""
        return self._term.core.nbytes + self._term.columns.nbytes

    def norm(self) -> float:
        """Return the Frobenius norm, with no dense tensor."""
        return norm_of_sum(Sum((self._term,)))

    def to_tensorly(self) -> Any:
        """Return a copy as TensorLy's ``TuckerTensor``, in its current backend."""
        import tensorly

        core, *factors = (
            tensorly.tensor(array.copy()) for array in (self._term.core, *self.factors)
        )
        return tensorly.tucker_tensor.TuckerTensor((core, factors))

    def to_pyttb(self) -> Any:
        """Return a copy as pyttb's ``ttensor``."""
        import pyttb

        return pyttb.ttensor(pyttb.tensor(self._term.core), list(self.factors))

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
for _name, _method in inspect.getmembers(Tucker, inspect.isfunction):
    if not _name.startswith("_"):
        _method.__module__, _method.__qualname__ = __name__, f"Tucker.{_name}"
        setattr(Tucker, _name, _method)  # Pickle and doctest now look for it there.


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _not_evaluated(x: Any) -> Any:
    """Raises `AttributeError`, since the tensor is not evaluated. Call `round` first."""
    raise AttributeError(
        f"a {type(x).__name__} is not evaluated, so it has no core and factors yet; "
        "take them from x.round(tol)"
    )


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

    __slots__ = ("_term",)
    _term: Product | Pair
    if not TYPE_CHECKING:
        core = factors = property(_not_evaluated)

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError("write a product as x * y")

    def _expression(self) -> Sum:
        return Sum((self._term,))

    def __getstate__(self) -> dict[str, Any]:
        return {"nodes": to_records(self._term)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._term = from_records(state["nodes"])
        self._shape = self._term.shape

    def __repr__(self) -> str:
        return f"TuckerProduct(shape={self.shape}, ranks={self.ranks}, dtype={self.dtype})"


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

    # A sum made by + or - holds only a `Chain`, until its terms are asked for.
    __slots__ = ("_chain", "_terms", "_weights")
    _chain: Chain | None
    _terms: tuple[Any, ...]
    _weights: Array
    if not TYPE_CHECKING:
        core = factors = property(_not_evaluated)

    def __init__(self, terms: Any, weights: Sequence[complex] | Array | None = None) -> None:
        if isinstance(weights, AnyTucker):
            raise TypeError("the second argument is weights; give the tensors as a list, [x, y]")
        if isinstance(terms, TuckerSum):
            terms, scales = terms.terms, terms.weights
            weights = scales * checks.weight_vector(weights, len(terms))
        is_flat = isinstance(terms, list | tuple) and set(map(type, terms)) == {Tucker}
        parts = terms if is_flat else _as_tensors(terms, weights is not None)
        scales = checks.weight_vector(weights, len(parts))
        checks.require_same_shapes([part._shape for part in parts])
        if not is_flat and any(isinstance(part, TuckerSum) for part in parts):
            scales = np.concatenate([w * getattr(p, "weights", ONE) for w, p in zip(scales, parts)])
            parts = [term for part in parts for term in getattr(part, "terms", [part])]
        self._hold(parts, scales)

    def _hold(self, terms: Sequence[Any], weights: Array) -> None:
        self._terms, self._weights, self._shape = tuple(terms), weights, terms[0]._shape
        self._chain = None  # Set last, since another thread may read the terms as soon as it is.

    def _unroll(self) -> None:
        if (chain := self._chain) is not None:
            self._hold(*_unroll_chain(chain))

    def __getstate__(self) -> State:
        hidden = ["_chain", "_shape", "_terms", "_weights"]
        return state_of(self, hidden, terms=self.terms, weights=self.weights)

    def __setstate__(self, state: State) -> None:
        fields = restore(self, state, ["terms", "weights"])
        self._hold(fields["terms"], checks.writable(fields["weights"]))

    @property
    def terms(self) -> tuple[Tucker | Any, ...]:
        """The tensors, in order: each a `Tucker`, or a `TuckerProduct` where there is one."""
        self._unroll()
        return self._terms

    @property
    def weights(self) -> Array:
        """One number per term. They are read-only, as other sums may share them."""
        self._unroll()
        return _read_only(self._weights)

    def _expression(self) -> Sum:
        self._unroll()
        return Sum([tensor._term for tensor in self._terms], self._weights)

    def _adopt(self, expression: Sum) -> TuckerSum:
        return sum_of(expression)

    def _scale(self, number: complex) -> TuckerSum:
        total = TuckerSum.__new__(TuckerSum)
        total._hold(self.terms, self.weights * number)
        return total

    def __repr__(self) -> str:
        count = "1 term" if len(self.terms) == 1 else f"{len(self.terms)} terms"
        return f"TuckerSum({count}, shape={self.shape}, ranks={self.ranks}, dtype={self.dtype})"


class _PyttbTensor(Protocol):
    """Any tensor of pyttb, described so that type checkers need not import that library."""

    @property
    def ndims(self) -> int: ...


Tensor = Tucker | TuckerSum | TuckerProduct
# What can stand for a tensor. The tuple is a (core, factors) or a (weights, factors) pair.
TensorLike = Tensor | tuple[Any, Any] | _PyttbTensor


# From plain data to tensors, and back. The rest of the package uses these too.


def tensor_of(node: Node, info: SumInfo | None = None) -> Any:
    """Adopt a term as a `Tucker`, or a product as a `TuckerProduct`, with no check and no copy."""
    if type(node) is Term:
        tensor = Tucker.__new__(Tucker)
        tensor._hold(node, info)
        return tensor
    product: Any = TuckerProduct.__new__(TuckerProduct)
    product._term, product._shape = node, node.shape
    return product


def sum_of(expression: Sum) -> TuckerSum:
    """Adopt an expression."""
    total = TuckerSum.__new__(TuckerSum)
    total._hold(list(map(tensor_of, expression.terms)), expression.weights)
    return total


def total_of(terms: Sequence[Term]) -> Tucker | TuckerSum:
    """Adopt one term as a tensor, or several as their sum."""
    return tensor_of(terms[0]) if len(terms) == 1 else TuckerSum(map(tensor_of, terms))


def tensor_from(result: Result) -> Tucker:
    """Adopt a method's result."""
    return tensor_of(result.term, _info(result))


def expression_of(x: AnyTucker) -> Sum:
    """Return a tensor, a sum or a product as plain data."""
    return x._expression()


def check_tensors(values: Any, name: str) -> list[Any]:
    """Return a list of tensors in any form as ours; an error names the one that is not."""
    tensors = checks.in_order(values, name)
    label = name + "[{}]"
    return [as_tensor(x, index, label) for index, x in enumerate(tensors)]


def check_conserve(conserve: Any) -> Invariants | None:
    """Check the argument `conserve`: a list of tensors, one tensor, or None."""
    if conserve is None:
        return None
    is_ours = type(conserve) is list and all(isinstance(x, AnyTucker) for x in conserve)
    if not is_ours:
        conserve = check_tensors([conserve] if _is_tensor(conserve) else conserve, "conserve")
    return Invariants([x._expression() for x in conserve]) if conserve else None


def round_tensor(
    x: AnyTucker, options: Options, invariants: Invariants | None = None, warn: bool = True
) -> Tucker:
    """Round a tensor, a sum or a product, and `warn` if roundoff is in the way."""
    total = x._expression()
    if invariants:
        (result,) = round_conserving([total], options, invariants)
    else:
        result = round_one(total, options) if total.is_plain else round_expression(total, options)
    if result.unreliable and warn:
        warn_if_unreliable([result])
    return tensor_from(result)


def _info(result: Result) -> SumInfo:
    return SumInfo(
        result.method, result.error, result.sketch_sizes, result.timings, result.verified
    )


# The operators


def _add(left: Any, right: Any, sign: float) -> Any:
    """Return ``left + sign * right``, in constant time if both are tensors."""
    if not isinstance(right, AnyTucker):
        if not _is_tensor(right):
            return _add_numbers(left, right, sign)
        right = as_tensor(right, 1)
    total = TuckerSum.__new__(TuckerSum)
    total._shape = left._shape
    if total._shape != right._shape:
        checks.require_same_shapes([left.shape, right.shape])
    left, ours = _as_side(left) if isinstance(left, TuckerSum) else (left, 1)
    right, theirs = _as_side(right) if isinstance(right, TuckerSum) else (right, 1)
    if theirs > 1:
        checks.require_few_terms(min(ours, theirs))
    total._chain = left, right, sign, ours + theirs
    return total


def _as_side(total: TuckerSum) -> tuple[Any, int]:
    """Return a sum as a side of a `Chain`, and its length."""
    if chain := total._chain:
        return chain, chain[3]
    return Sum(total._terms, total._weights), len(total._terms)


def _unroll_chain(chain: Chain) -> tuple[list[Any], Array]:
    """Return the terms and weights from left to right, with no recursion: chains are deep."""
    terms: list[Any] = []
    weights: list[complex] = []
    pending: list[tuple[Any, float]] = [(chain, 1.0)]
    while pending:  # Going from the right, the usual chain leaves little pending.
        part, sign = pending.pop()
        while type(part) is tuple:
            left, part, right_sign, _ = part
            pending.append((left, sign))
            sign *= right_sign
        if type(part) is Sum:
            terms += reversed(part.terms)
            weights += [sign * weight for weight in reversed(part.weights.tolist())]
        else:
            terms.append(part)
            weights.append(sign)
    return terms[::-1], np.array(weights[::-1])


def _add_numbers(x: Any, other: Any, sign: float) -> Any:
    """Add a constant, or an array that varies along one mode, as a term of rank 1."""
    if (number := checks.scalar(other, "add {} to a tensor")) is not None:
        if number == 0 and isinstance(number, float):  # Python's sum() starts with this.
            return x
        return x + sum_of(Sum([ones(x.shape, np.finfo(x.dtype).dtype)], ONE * (sign * number)))
    if not is_array(other):
        return NotImplemented
    both = arithmetic.broadcast_to_tensor(x._expression(), other)
    return TuckerSum(map(sum_of, both), [1, sign])


def _multiply(left: AnyTucker, right: AnyTucker) -> TuckerProduct:
    if left._shape != right._shape:
        raise ValueError(
            f"an elementwise product needs equal shapes, not {left.shape} and {right.shape}"
        )
    ours = left._expression()
    return tensor_of(Product(ours, ours if right is left else right._expression()))


def _reciprocal(divisor: Any) -> Tucker:
    return tensor_of(arithmetic.reciprocal(as_tensor(divisor, 1)._expression()))


def _is_tensor(value: Any) -> bool:
    return isinstance(value, AnyTucker) or is_foreign(value)


def _as_tensors(terms: Any, is_weighted: bool) -> list[Any]:
    if _is_tensor(terms):
        terms = [terms]
    elif isinstance(terms, str | np.ndarray | Mapping) or not np.iterable(terms):
        advice = "; compress a dense array with Tucker.from_dense" * isinstance(terms, np.ndarray)
        raise TypeError(
            f"terms must be a list of Tucker tensors, not {type(terms).__name__}{advice}"
        )
    elif is_weighted:
        terms = checks.in_order(terms, "terms that have weights")
    parts = [as_tensor(term, index) for index, term in enumerate(terms)]
    if not parts:
        raise ValueError("the list of terms is empty; a sum needs one term to know its shape")
    return parts


def as_tensor(value: Any, index: Any, label: str = "term {}") -> AnyTucker:
    """Return a tensor in any form as ours; an error puts its `index` into the `label`."""
    if isinstance(value, AnyTucker):
        return value
    try:
        return total_of(foreign_terms(value))
    except (TypeError, ValueError) as error:
        error.args = (f"{label.format(index)}: {error}",)
        raise
