"""The array operations, written once for tensors, sums and products."""

from __future__ import annotations

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral, Number
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ._support import Array, checks, indexing
from ._support.checks import require_few_terms
from ._support.indexing import is_array
from ._support.memory import format_bytes
from ._support.pickles import State, restore, state_of
from .conversion import check_outer, check_term, compress, foreign_terms, is_foreign
from .expressions import arithmetic, contraction, entries, entrywise, nodes, norms
from .expressions.expansion import round_expression
from .expressions.invariants import span_finder
from .expressions.nodes import ONE, Expression, Node, Pair, Product
from .expressions.numpy_functions import UfuncHook, call_function
from .summation import terms
from .summation.norms import inner_of_terms, norm_of_sum
from .summation.options import Options
from .summation.terms import Result, Sum, Term, layout_of, warn_of_roundoff

_OPTIONS = [field.name for field in dataclasses.fields(Options)]


class ArrayMethods:
    """Operations that follow NumPy, and form no large dense tensor unless they return one.

    Those that return a tensor keep its kind: a `Tucker` gives a `Tucker`, and an unevaluated
    expression gives an expression. On products, their values are within 1e-11 of the size of the
    terms, or they give a `RoundoffWarning`.
    """

    __slots__ = ("_shape",)
    _shape: tuple[int, ...]
    __iter__ = None  # __getitem__ alone would make list(x) expand the tensor

    def _expression(self) -> Expression:
        """Return it as plain data."""
        raise NotImplementedError

    def _adopt(self, expression: Expression) -> Any:
        """Return plain data as a tensor of the same kind."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return self._shape

    @property
    def ndim(self) -> int:
        """The order: the number of modes."""
        return len(self._shape)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape that its core would have: ranks add in a sum, and multiply in a product."""
        return self._expression().ranks

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of its entries: the terms' widest precision, complex if anything is."""
        return self._expression().dtype

    def to_dense(self) -> Array:
        """Return the full array; raises `TooLargeError` at once if it cannot fit."""
        return np.asarray(self[...])

    def __getitem__(self, key: Any) -> Any:
        """Return dense entries; lists of indices select independently in each mode."""
        return entries.block(self._expression(), key)

    def entries(self, points: ArrayLike) -> Array:
        """Return the m entries whose indices are the rows of `points`, of shape (m, N).

        >>> from tuckerlab import Tucker
        >>> Tucker.outer([[1, 2], [10, 20, 30]]).entries([[0, 0], [1, -1]])
        array([10., 60.])
        """
        indices = indexing.integers(points, "points")
        if indices.ndim != 2 or indices.shape[1] != self.ndim:
            raise ValueError(
                f"points has shape {indices.shape}, but needs (m, {self.ndim}): a row of indices "
                "for each entry"
            )
        for mode, size in enumerate(self._shape):
            indexing.require_within(indices[:, mode], size, mode)
        return entries.at_points(self._expression(), indices)

    def take(self, indices: ArrayLike | slice, axis: int) -> Any:
        """Return the slices at `indices` along `axis`, still compressed, as `numpy.take` would.

        A single index drops the mode, and gives a number if that was the only one.
        """
        mode = indexing.one_mode(axis, self.ndim)
        given = range(self._shape[mode])[indices] if isinstance(indices, slice) else indices
        picks = indexing.integers(given, "indices")
        if picks.ndim > 1 or not picks.size:
            raise ValueError(f"give one index, or a list of one or more, not shape {picks.shape}")
        indexing.require_within(picks, self._shape[mode], mode)
        slices = self._adopt(entrywise.take_slices(self._expression(), picks.ravel(), mode))
        return slices if picks.ndim else slices.sum(mode)

    def transpose(self, axes: Any = None, *more: int) -> Any:
        """Return the tensor whose mode k is mode ``axes[k]`` of this one; reversed by default."""
        modes = indexing.distinct_modes((axes, *more) if more else axes, self.ndim)
        if len(modes) != self.ndim:
            raise ValueError(f"axes must list all {self.ndim} modes, not only {tuple(modes)}")
        order = modes[::-1] if axes is None else modes
        return self._adopt(entrywise.transpose(self._expression(), order))

    def sum(self, axis: int | Sequence[int] | None = None) -> Any:
        """Add the entries along one or several modes; along all, which gives a number, by default.

        >>> from tuckerlab import Tucker
        >>> x = Tucker.outer([[1, 2], [10, 20, 30]])
        >>> float(x.sum()), (x * x).sum(axis=1).to_dense()
        (180.0, array([1400., 5600.]))
        """
        real = np.finfo(self.dtype).dtype
        modes = indexing.distinct_modes(axis, self.ndim)
        return self._contracted({mode: np.ones(self._shape[mode], real) for mode in modes})

    def mean(self, axis: int | Sequence[int] | None = None) -> Any:
        """Average the entries along one or several modes; along all by default."""
        real = np.finfo(self.dtype).dtype
        sizes = {mode: self._shape[mode] for mode in indexing.distinct_modes(axis, self.ndim)}
        return self._contracted({k: np.full(n, 1 / n, real) for k, n in sizes.items()})

    def ttv(self, vectors: Any, modes: int | Sequence[int] | None = None) -> Any:
        """Contract modes with vectors, with no conjugate. If no mode is left, return a number.

        Parameters
        ----------
        vectors : sequence of array_like, or one vector
            ``vectors[i]`` has an entry for each slice of ``modes[i]``.
        modes : int or sequence of int, optional
            All modes by default.

        Examples
        --------
        >>> from tuckerlab import Tucker
        >>> x = Tucker.outer([[1, 2], [10, 20, 30]])
        >>> float(x.ttv([[1, 1], [0, 0, 1]])), x.ttv([1, -1], 0).to_dense()
        (90.0, array([-10., -20., -30.]))
        """
        chosen = indexing.distinct_modes(modes, self.ndim, "mode")
        given = checks.in_order(vectors, "vectors")
        is_one_array = len(chosen) == 1 < len(given) and isinstance(vectors, np.ndarray)
        if is_one_array or (given and isinstance(given[0], Number | np.generic)):
            given = [vectors]
        if len(given) != len(chosen):
            advice = "give one for each" + ", or name the modes" * (modes is None)
            raise ValueError(f"there are {len(given)} vectors for {len(chosen)} modes; {advice}")
        return self._contracted(
            {k: indexing.vector_for(v, self._shape[k], k) for k, v in zip(chosen, given)}
        )

    def _contracted(self, vectors: dict[int, Array]) -> Any:
        expression = self._expression()
        if len(vectors) < self.ndim:
            return self._adopt(contraction.contract_modes(expression, vectors))
        return norms.contract_all_modes(expression, vectors)

    def ttm(self, matrix: Any, mode: int) -> Any:
        """Multiply the fibres along `mode` by an array, sparse matrix or LinearOperator."""
        if not isinstance(mode, Integral) or not -self.ndim <= int(mode) < self.ndim:
            raise ValueError(f"mode must be an integer from 0 to {self.ndim - 1}, not {mode!r}")
        matrix = matrix if hasattr(matrix, "shape") else np.asarray(matrix)
        if len(matrix.shape) != 2 or matrix.shape[1] != self._shape[mode]:
            raise ValueError(
                f"mode {mode} has size {self._shape[mode]}, so the matrix needs that many columns; "
                f"its shape is {matrix.shape}"
            )
        row = {int(mode) % self.ndim: matrix}
        return self._adopt(contraction.apply_matrices(self._expression(), [row]))

    def conj(self) -> Any:
        """Return the complex conjugate."""
        return self._adopt(entrywise.conjugate(self._expression()))

    @property
    def real(self) -> Any:
        """The real part. A complex factor doubles the rank of its mode."""
        return self._part(entrywise.real_and_imaginary(self._expression())[0])

    @property
    def imag(self) -> Any:
        """The imaginary part. A complex factor doubles the rank of its mode."""
        return self._part(entrywise.real_and_imaginary(self._expression())[1])

    def _part(self, part: Expression | None) -> Any:
        real = np.finfo(self.dtype).dtype
        if part is None:
            return self._adopt(Expression([terms.ones(self._shape, real).scaled(0)]))
        return self._adopt(entrywise.cast(part, real))

    def astype(self, dtype: DTypeLike) -> Any:
        """Return it in single or double precision, real or complex. Each term of a sum is cast.

        As in NumPy, a cast from complex to real warns, and keeps the real part.
        """
        wanted = np.dtype(dtype)
        if wanted not in checks.PRECISION:
            raise TypeError(
                f"a tensor can be float32, float64, complex64 or complex128, not {wanted}"
            )
        if wanted.kind == "f" and self.dtype.kind == "c":
            message = "a real type discards the imaginary part; take x.real first to accept that"
            warnings.warn(message, np.exceptions.ComplexWarning, stacklevel=2)
            return self.real.astype(wanted)
        return self._adopt(entrywise.cast(self._expression(), wanted))

    def norm(self) -> float:
        """Return the Frobenius norm, good to the roundoff of the terms, with no dense tensor."""
        return norms.norm(self._expression())

    def singular_values(self) -> list[Array]:
        """Return per mode the singular values of its unfolding, largest first.

        They are good to the roundoff of the terms, and those below it are zero. There are as many
        as `ranks` and `shape` allow.

        >>> from tuckerlab import Tucker
        >>> Tucker(np.diag([3, 4]), [np.eye(5, 2), 2 * np.eye(2)]).singular_values()
        [array([8., 6.]), array([8., 6.])]
        """
        return norms.singular_values(self._expression())


@dataclasses.dataclass(frozen=True, slots=True)
class SumInfo:
    """How a rounded sum was computed.

    Attributes
    ----------
    method : str
        The method that ran; never ``"auto"``.
    error : float or None
        Estimated relative error; None for ``"krp"``, ``"kron"`` and ``"eager"``.
    sketch_sizes : tuple of int
        Columns of each mode's test matrix; empty for a deterministic method. For ``"kron"``, a
        mode's sketch has the product of the other modes' columns.
    timings : dict
        Seconds by stage. Sums that share NumPy calls in a batch share their time equally.
    """

    method: str
    error: float | None
    sketch_sizes: tuple[int, ...]
    timings: dict[str, float]


class _Arithmetic(ArrayMethods):
    """The operators, and whatever else takes a second tensor."""

    __slots__ = ()
    __array_ufunc__ = UfuncHook()
    __pandas_priority__ = 5000  # a Series on the left defers to __rmul__

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return call_function(function, args, kwargs)

    def _adopt(self, expression: Expression) -> Any:
        return tensor_of(expression.terms[0]) if expression.is_lone else sum_of(expression)

    def __add__(self, other: Any) -> Any:
        return _add(self, other, 1.0)

    def __radd__(self, other: Any) -> Any:
        return _add(self, other, 1.0)

    def __sub__(self, other: Any) -> Any:
        return _add(self, other, -1.0)

    def __rsub__(self, other: Any) -> Any:
        if _is_tensor(other):
            return TuckerSum([other, self], [1, -1])
        return _add(TuckerSum([self], [-1]), other, 1.0)

    def _scaled(self, number: complex) -> Any:
        return TuckerSum([self], [number])

    def __mul__(self, other: Any) -> Any:
        if type(other) is not np.ndarray:  # an array is spared these questions
            if (number := checks.scalar(other)) is not None:
                return self._scaled(number)
            if _is_tensor(other):
                return _multiply(self, _as_term(other, 1))
        if is_array(other):
            return self._adopt(arithmetic.times_array(self._expression(), other))
        return NotImplemented

    def __rmul__(self, other: Any) -> Any:
        return self.__mul__(other)

    def __neg__(self) -> Any:
        return self * -1

    def __truediv__(self, other: Any) -> Any:
        if (number := checks.scalar(other)) is not None:
            return self * (1 / number)
        if _is_tensor(other):
            return self * _reciprocal(other)
        if is_array(other):
            return self._adopt(arithmetic.over_array(self._expression(), other))
        return NotImplemented

    def __rtruediv__(self, other: Any) -> Any:
        is_known = checks.scalar(other) is not None or _is_tensor(other) or is_array(other)
        return _reciprocal(self) * other if is_known else NotImplemented

    def __pow__(self, exponent: Any) -> Any:
        if (number := checks.scalar(exponent)) is None:
            return NotImplemented
        if number.imag or number.real < 0 or number.real % 1:
            raise ValueError(f"the exponent must be a whole number from 0 up, not {exponent}")
        return self._adopt(arithmetic.power(self._expression(), int(number.real)))

    def round(self, tol: float = 1e-6, **options: Any) -> Tucker:
        """Return a Tucker z with orthonormal factors and ``‖self − z‖ ≤ tol·‖self‖``.

        `options` are those of `round_sum`. A single tensor is rounded deterministically
        (Algorithm 2) unless they name a method.
        """
        if unknown := options.keys() - _OPTIONS - {"weights"}:
            raise TypeError(f"round has no option {min(unknown)}; it takes {', '.join(_OPTIONS)}")
        if isinstance(self, Tucker):
            options.setdefault("method", "direct")
        total = TuckerSum([self], options.pop("weights")) if "weights" in options else self
        conserve = check_conserve(options.pop("conserve")) if "conserve" in options else None
        return round_tensor(total, Options(tol=tol, conserve=conserve, **options))

    def inner(self, other: Any) -> Any:
        """Return the sum of ``conj(self) * other`` over all entries, as `numpy.vdot` does.

        It is good to the roundoff of the terms, also where one side is large only in the other's
        tails. With products in either, it may give a `RoundoffWarning` instead.
        """
        if isinstance(self, Tucker) and isinstance(other, Tucker) and self._shape == other._shape:
            return inner_of_terms(self._term, other._term)
        left, right = self._expression(), _as_term(other, 0)._expression()
        if left.shape != right.shape:
            raise ValueError(f"inner needs equal shapes, not {left.shape} and {right.shape}")
        return norms.inner(left, right)


class Tucker(_Arithmetic):
    """The tensor ``core ×_0 factors[0] ×_1 factors[1] ...``.

    Parameters
    ----------
    core : array_like, shape (r_0, ..., r_{N-1})
    factors : sequence of array_like
        ``factors[k]`` is n_k × r_k, and need not be orthonormal. The arrays are copied and
        brought to one dtype; integers become float64.

    Attributes
    ----------
    core : ndarray
    factors : tuple of ndarray
        The library never writes to them. Derived tensors may share them, so neither should you.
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
        self._term, self._shape, self.info = term, term.layout.shape, info

    def __getstate__(self) -> State:
        return state_of(self, ["_term"], _core=self.core, _columns=self._term.columns)

    def __setstate__(self, state: State) -> None:
        fields = restore(self, state, ["_core", "_columns", "_rows"])
        if "_rows" in fields:  # from release 0.1.0, which kept an array per mode
            fields["_columns"] = np.concatenate(fields["_rows"], axis=None)
        core, columns = checks.writable(fields["_core"]), checks.writable(fields["_columns"])
        self._hold(Term(core, columns, layout_of(self._shape, core.shape)), self.info)

    def _expression(self) -> Expression:
        return Expression((self._term,), ONE)

    def _scaled(self, number: complex) -> Tucker:
        return tensor_of(self._term.scaled(number))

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
        result = compress(checks.numeric_array(a, "the array"), tol, max_rank)
        tensor = cls.__new__(cls)
        tensor._hold(result.term, _info(result))
        return tensor

    @property
    def core(self) -> Array:
        """The core, of shape `ranks`."""
        return self._term.core

    @property
    def factors(self) -> tuple[Array, ...]:
        """One n_k × r_k matrix per mode."""
        return tuple([matrix.T for matrix in self._term.rows])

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
        return norm_of_sum(Sum((self._term,), ONE))  # the shortest way, for a solver's inner loop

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


# Python's own errors name a method's class, which should be one that users know.
for _name, _method in inspect.getmembers(Tucker, inspect.isfunction):
    if not _name.startswith("_"):
        _method.__module__, _method.__qualname__ = __name__, f"Tucker.{_name}"
        setattr(Tucker, _name, _method)  # where pickle and doctest now look for it


def _not_evaluated(x: Any) -> Any:
    raise AttributeError(
        f"a {type(x).__name__} is not evaluated, so it has no core and factors yet; "
        "take them from x.round(tol)"
    )


class TuckerProduct(_Arithmetic):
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
    core = factors = property(_not_evaluated)

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError("write a product as x * y")

    def _expression(self) -> Expression:
        return Expression((self._term,), ONE)

    def __getstate__(self) -> dict[str, Any]:
        return {"nodes": nodes.to_records(self._term)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._term = nodes.from_records(state["nodes"])
        self._shape = self._term.shape

    def __repr__(self) -> str:
        return f"TuckerProduct(shape={self.shape}, ranks={self.ranks}, dtype={self.dtype})"


class TuckerSum(_Arithmetic):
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

    # A sum made by + or - holds only a chain, until its terms or weights are asked for.
    __slots__ = ("_chain", "_terms", "_weights")
    _chain: Link | None
    _terms: tuple[Any, ...]
    _weights: Array
    core = factors = property(_not_evaluated)

    def __init__(self, terms: Any, weights: Sequence[complex] | Array | None = None) -> None:
        if isinstance(weights, _Arithmetic):
            raise TypeError("the second argument is weights; give the tensors as a list, [x, y]")
        if isinstance(terms, TuckerSum):
            terms, scales = terms.terms, terms.weights
            weights = scales * checks.weight_vector(weights, len(terms))
        is_flat = isinstance(terms, list | tuple) and set(map(type, terms)) == {Tucker}
        parts = terms if is_flat else _as_terms(terms, weights is not None)
        scales = checks.weight_vector(weights, len(parts))
        checks.require_same_shapes([part._shape for part in parts])
        if not is_flat and any(isinstance(part, TuckerSum) for part in parts):
            scales = np.concatenate([w * getattr(p, "weights", ONE) for w, p in zip(scales, parts)])
            parts = [term for part in parts for term in getattr(part, "terms", [part])]
        self._hold(parts, scales)

    def _hold(self, terms: Sequence[Any], weights: Array) -> None:
        self._terms, self._weights, self._shape = tuple(terms), weights, terms[0]._shape
        self._chain = None  # last, for the sake of other threads

    def _unroll(self) -> None:
        if (chain := self._chain) is not None:
            run = unroll(chain)
            self._hold(run.terms, np.array(run.weights))

    def __getstate__(self) -> State:
        hidden = ["_chain", "_shape", "_terms", "_weights"]
        return state_of(self, hidden, terms=self.terms, weights=self.weights)

    def __setstate__(self, state: State) -> None:
        fields = restore(self, state, ["terms", "weights"])
        self._hold(fields["terms"], fields["weights"])

    @property
    def terms(self) -> tuple[Any, ...]:
        """The tensors, in order: each a `Tucker`, or a `TuckerProduct` where there is one."""
        self._unroll()
        return self._terms

    @terms.setter
    def terms(self, terms: Sequence[Tucker]) -> None:
        self._hold(TuckerSum(terms).terms, self.weights)

    @property
    def weights(self) -> Array:
        """One number per term."""
        self._unroll()
        return self._weights

    @weights.setter
    def weights(self, weights: Array) -> None:
        self._hold(self.terms, checks.weight_vector(weights, len(weights)))

    def _expression(self) -> Expression:
        self._unroll()
        terms, weights = self._terms, self._weights
        if len(terms) != len(weights):  # each can be assigned, and the kernels do not check
            checks.weight_vector(weights, len(terms))
        # The weights can be changed in place, which a product must not follow.
        return Expression([tensor._term for tensor in terms], weights.copy())

    def _adopt(self, expression: Expression) -> TuckerSum:
        return sum_of(expression)

    def _scaled(self, number: complex) -> TuckerSum:
        total = TuckerSum.__new__(TuckerSum)
        total._hold(self.terms, self.weights * number)
        return total

    def __repr__(self) -> str:
        count = "1 term" if len(self.terms) == 1 else f"{len(self.terms)} terms"
        return f"TuckerSum({count}, shape={self.shape}, ranks={self.ranks}, dtype={self.dtype})"


# The functions up to `round_tensor` are the package's own way between tensors and plain data.


def tensor_of(node: Node, info: SumInfo | None = None) -> Any:
    """Adopt a term as a `Tucker`, or a product as a `TuckerProduct`, with no check and no copy."""
    if type(node) is Term:
        tensor = Tucker.__new__(Tucker)
        tensor._hold(node, info)
        return tensor
    product: Any = TuckerProduct.__new__(TuckerProduct)
    product._term, product._shape = node, node.shape
    return product


def sum_of(expression: Expression) -> TuckerSum:
    """Adopt an expression."""
    total = TuckerSum.__new__(TuckerSum)
    total._hold(list(map(tensor_of, expression.terms)), expression.weights.copy())
    return total


def total_of(terms: Sequence[Term]) -> Tucker | TuckerSum:
    """Adopt one term as a tensor, or several as their sum."""
    return tensor_of(terms[0]) if len(terms) == 1 else TuckerSum(map(tensor_of, terms))


def tensor_from(result: Result) -> Tucker:
    """Adopt a method's result."""
    return tensor_of(result.term, _info(result))


def expression_of(x: _Arithmetic) -> Expression:
    """Return a tensor, a sum or a product as plain data."""
    return x._expression()


def check_tensors(values: Any, name: str) -> list[Any]:
    """Return a list of tensors in any form as ours; an error names the one that is not."""
    tensors = checks.in_order(values, name)
    label = name + "[{}]"
    return [_as_term(x, index, label) for index, x in enumerate(tensors)]


def check_conserve(conserve: Any) -> Callable[..., Any] | None:
    """Check the argument `conserve`: a list of tensors, one tensor, or None."""
    if conserve is None:
        return None
    is_ours = type(conserve) is list and all(isinstance(x, _Arithmetic) for x in conserve)
    if not is_ours:
        conserve = check_tensors([conserve] if _is_tensor(conserve) else conserve, "conserve")
    return span_finder([x._expression() for x in conserve]) if conserve else None


def round_tensor(x: _Arithmetic, options: Options) -> Tucker:
    """Round a tensor, a sum or a product, and warn if roundoff is in the way."""
    result = round_expression(x._expression(), options)
    if result.unreliable:
        warn_of_roundoff([result])
    return tensor_from(result)


def _info(result: Result) -> SumInfo:
    return SumInfo(result.method, result.error, result.sketch_sizes, result.timings)


def _add(left: Any, right: Any, sign: float) -> Any:
    """Return ``left + sign * right``, in constant time if both are tensors."""
    if not isinstance(right, _Arithmetic):
        if not _is_tensor(right):
            return _add_numbers(left, right, sign)
        right = _as_term(right, 1)
    total = TuckerSum.__new__(TuckerSum)
    total._shape = left._shape
    if total._shape != right._shape:
        checks.require_same_shapes([left.shape, right.shape])
    total._chain = Link(_as_side(left), _as_side(right), sign)
    return total


def _add_numbers(x: Any, other: Any, sign: float) -> Any:
    """Add a constant, or an array that varies along one mode, as a term of rank 1."""
    if (number := checks.scalar(other, "add {} to a tensor")) is not None:
        if number == 0 and isinstance(number, float):  # as sum() starts
            return x
        ones = tensor_of(terms.ones(x.shape, np.finfo(x.dtype).dtype))
        return x + TuckerSum([ones], [sign * number])
    if not is_array(other):
        return NotImplemented
    both = arithmetic.beside_array(x._expression(), other)
    return TuckerSum(map(sum_of, both), [1, sign])


def _multiply(left: _Arithmetic, right: _Arithmetic) -> TuckerProduct:
    if left._shape != right._shape:
        raise ValueError(
            f"an elementwise product needs equal shapes, not {left.shape} and {right.shape}"
        )
    ours = left._expression()
    return tensor_of(Product(ours, ours if right is left else right._expression()))


def _reciprocal(divisor: Any) -> Tucker:
    return tensor_of(arithmetic.reciprocal(_as_term(divisor, 1)._expression()))


def _as_side(x: Any) -> Any:
    if not isinstance(x, TuckerSum):
        return x
    return x._chain or Run(x.terms, x.weights.tolist())


def _is_tensor(value: Any) -> bool:
    return isinstance(value, _Arithmetic) or is_foreign(value)


def _as_terms(terms: Any, is_weighted: bool) -> list[Any]:
    if _is_tensor(terms):
        terms = [terms]
    elif isinstance(terms, str | np.ndarray | Mapping) or not np.iterable(terms):
        advice = "; compress a dense array with Tucker.from_dense" * isinstance(terms, np.ndarray)
        raise TypeError(
            f"terms must be a list of Tucker tensors, not {type(terms).__name__}{advice}"
        )
    elif is_weighted:
        terms = checks.in_order(terms, "terms that have weights")
    parts = [_as_term(term, index) for index, term in enumerate(terms)]
    if not parts:
        raise ValueError("the list of terms is empty; a sum needs one term to know its shape")
    return parts


def _as_term(value: Any, index: int, label: str = "term {}") -> _Arithmetic:
    if isinstance(value, _Arithmetic):
        return value
    try:
        return total_of(foreign_terms(value))
    except (TypeError, ValueError) as error:
        error.args = (f"{label.format(index)}: {error}",)
        raise


class Run(NamedTuple):
    """Terms that are already in a row, with their weights."""

    terms: Sequence[Any]
    weights: Sequence[complex]


class Link:
    """``left + sign * right``. Each side is a `Link`, a `Run` or one term, and never changes."""

    __slots__ = ("count", "left", "right", "sign")

    def __init__(self, left: Any, right: Any, sign: float) -> None:
        self.left, self.right, self.sign = left, right, sign
        ours, theirs = _count(left), _count(right)
        require_few_terms(min(ours, theirs))
        self.count: int = ours + theirs


def _count(side: Any) -> int:
    if type(side) is Link:
        return side.count
    return len(side.terms) if type(side) is Run else 1


def unroll(chain: Link) -> Run:
    """Return a chain's terms from left to right, without recursion: chains are deep."""
    terms: list[Any] = []
    weights: list[complex] = []
    pending: list[tuple[Any, float]] = [(chain, 1.0)]
    while pending:  # from the right, so that the usual chain leaves nothing pending
        part, sign = pending.pop()
        if type(part) is Link:
            pending += (part.left, sign), (part.right, sign * part.sign)
        elif type(part) is Run:
            terms += reversed(part.terms)
            weights += [sign * weight for weight in reversed(part.weights)]
        else:
            terms.append(part)
            weights.append(sign)
    return Run(terms[::-1], weights[::-1])
