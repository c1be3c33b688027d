"""Tucker tensors and their unevaluated sums."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._chain import Link, Run, unroll
from ._foreign import foreign_terms, is_foreign
from ._matvec import applied
from ._parts import checked_term
from ._pickling import State, restore, state_of
from ._resources import format_bytes
from .kernels.multilinear import Array
from .summation.dense import compress, entries, expand
from .summation.dispatch import round_one
from .summation.inner import inner_of_sums, inner_of_terms
from .summation.norm import norm_of_sum
from .summation.options import Options
from .summation.roundoff import warn_of_roundoff
from .summation.terms import Result, Sum, Term, layout_of

_ONE = np.ones(1)  # the weights of a lone tensor


@dataclass(frozen=True, slots=True)
class SumInfo:
    """How a rounded sum was computed.

    Attributes
    ----------
    method : str
        The method that ran; never ``"auto"``.
    error : float or None
        Estimated relative error; None for ``"krp"``, ``"kron"`` and ``"eager"``.
    sketch_sizes : tuple of int
        Columns of each mode's test matrix; empty for a deterministic method.
    timings : dict
        Seconds by stage. Sums that share NumPy calls in a batch share their time equally.
    """

    method: str
    error: float | None
    sketch_sizes: tuple[int, ...]
    timings: dict[str, float]


class _Linear:
    """What a tensor and a sum of tensors have in common."""

    __slots__ = ("_shape",)
    _shape: tuple[int, ...]
    __array_ufunc__ = None  # a NumPy scalar on the left defers to __rmul__
    __iter__ = None  # __getitem__ alone would make list(x) expand the tensor

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return self._shape

    @property
    def ndim(self) -> int:
        """The order: the number of modes."""
        return len(self._shape)

    def __add__(self, other: Any) -> TuckerSum:
        return _linked(self, other, 1.0)

    def __radd__(self, other: Any) -> Any:
        return self if isinstance(other, int) and other == 0 else self.__add__(other)  # for sum()

    def __sub__(self, other: Any) -> TuckerSum:
        return _linked(self, other, -1.0)

    def __rsub__(self, other: Any) -> TuckerSum:
        return TuckerSum([other, self], [1, -1]) if _is_tensor(other) else NotImplemented

    def __mul__(self, scalar: complex) -> Any:
        raise NotImplementedError

    def __rmul__(self, scalar: complex) -> Any:
        return self.__mul__(scalar)

    def __neg__(self) -> Any:
        return self * -1

    def __truediv__(self, scalar: complex) -> Any:
        number = _checks.scalar(scalar)
        return NotImplemented if number is None else self * (1 / number)

    def round(self, tol: float = 1e-6, **options: Any) -> Tucker:
        """Return a Tucker z with orthonormal factors and ``‖self − z‖ ≤ tol·‖self‖``.

        `options` are those of `round_sum`. A single tensor is rounded deterministically
        (Algorithm 2) unless they name a method.
        """
        if isinstance(self, Tucker):
            options.setdefault("method", "direct")
        total = TuckerSum([self], options.pop("weights")) if "weights" in options else self
        return rounded(total, Options(tol=tol, **options))

    def norm(self) -> float:
        """Return the Frobenius norm, good to the roundoff of the terms, with no dense tensor."""
        return norm_of_sum(plain_sum(self))

    def inner(self, other: Any) -> Any:
        """Return the sum of ``conj(self) * other`` over all entries, as `numpy.vdot` does.

        It is good to the roundoff of the terms, about ``ε Σ|a_i|·‖X_i‖ Σ|b_j|·‖Y_j‖``.
        """
        if isinstance(self, Tucker) and isinstance(other, Tucker) and self._shape == other._shape:
            return inner_of_terms(self._term, other._term)
        left, right = plain_sum(self), plain_sum(TuckerSum([other]))
        if left.shape != right.shape:
            raise ValueError(f"inner needs equal shapes, not {left.shape} and {right.shape}")
        return inner_of_sums(left, right)


class Tucker(_Linear):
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

    def __init__(self, core: ArrayLike, factors: Iterable[ArrayLike]) -> None:
        self._hold(checked_term(core, factors), None)

    def _hold(self, term: Term, info: SumInfo | None) -> None:
        self._term, self._shape, self.info = term, term.layout.shape, info

    def __getstate__(self) -> State:
        return state_of(self, ["_term"], _core=self.core, _columns=self._term.columns)

    def __setstate__(self, state: State) -> None:
        fields = restore(self, state, ["_core", "_columns", "_rows"])
        if "_rows" in fields:  # from release 0.1.0, which kept an array per mode
            fields["_columns"] = np.concatenate(fields["_rows"], axis=None)
        core, columns = (
            np.require(fields[n], None, ["C", "A", "W"]) for n in ("_core", "_columns")
        )
        self._hold(Term(core, columns, layout_of(self._shape, core.shape)), self.info)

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
        result = compress(_checks.numeric_array(a, "the array"), tol, max_rank)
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

    def to_dense(self) -> Array:
        """Return the full array; raises `TooLargeError` at once if it cannot fit."""
        return expand(self._term)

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

    def ttm(self, matrix: Any, mode: int) -> Tucker:
        """Multiply the fibres along `mode` by an array, sparse matrix or LinearOperator."""
        if not isinstance(mode, Integral) or not -self.ndim <= int(mode) < self.ndim:
            raise ValueError(f"mode must be an integer from 0 to {self.ndim - 1}, not {mode!r}")
        matrix = matrix if hasattr(matrix, "shape") else np.asarray(matrix)
        if len(matrix.shape) != 2 or matrix.shape[1] != self.shape[mode]:
            raise ValueError(
                f"mode {mode} has size {self.shape[mode]}, so the matrix needs that many columns; "
                f"its shape is {matrix.shape}"
            )
        factors = list(self.factors)
        factors[mode] = applied(matrix, factors[mode])
        return Tucker(self._term.core, factors)

    def __getitem__(self, key: Any) -> Any:
        """Return dense entries; lists of indices select independently in each mode."""
        return entries(self._term, key)

    def __mul__(self, scalar: complex) -> Tucker:
        number = _checks.scalar(scalar)
        return NotImplemented if number is None else tensor_of(self._term.scaled(number))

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


class TuckerSum(_Linear):
    """``Σ weights[i] · terms[i]``: TuckerAxby (Algorithm 1) with its block core left unformed.

    Adding tensors makes one, and costs no arithmetic. `round` evaluates it.

    Parameters
    ----------
    terms : iterable
        Tensors of one shape: `Tucker`, ``(core, factors)`` pairs, CP ``(weights, factors)`` pairs,
        TensorLy's Tucker and CP tensors, or any tensor of pyttb. A `TuckerSum` is flattened, a CP
        tensor enters as rank-1 terms, and a dense or sparse one is compressed to roundoff.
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
    _terms: tuple[Tucker, ...]
    _weights: Array

    def __init__(self, terms: Any, weights: Sequence[complex] | Array | None = None) -> None:
        if isinstance(terms, TuckerSum):
            terms, scales = terms.terms, terms.weights
            weights = scales * _checks.weight_vector(weights, len(terms))
        is_flat = isinstance(terms, list | tuple) and set(map(type, terms)) == {Tucker}
        parts = terms if is_flat else _as_terms(terms, weights is not None)
        scales = _checks.weight_vector(weights, len(parts))
        _checks.same_shapes([part._shape for part in parts])
        if not is_flat and any(isinstance(part, TuckerSum) for part in parts):
            scales = np.concatenate(
                [w * getattr(p, "weights", _ONE) for w, p in zip(scales, parts)]
            )
            parts = [term for part in parts for term in getattr(part, "terms", [part])]
        self._hold(parts, scales)

    def _hold(self, terms: Sequence[Tucker], weights: Array) -> None:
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
    def terms(self) -> tuple[Tucker, ...]:
        """The tensors, in order."""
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
        self._hold(self.terms, _checks.weight_vector(weights, len(weights)))

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape that the block core would have: the terms' ranks added up."""
        return tuple(map(sum, zip(*[term.ranks for term in self.terms], strict=True)))

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the result: the terms' widest precision, complex if anything is."""
        return plain_sum(self).dtype

    def to_dense(self) -> Array:
        """Return the full array; raises `TooLargeError` at once if it cannot fit."""
        return np.asarray(self[...])

    def __getitem__(self, key: Any) -> Any:
        """Return dense entries, as `Tucker` does."""
        total: Any = np.zeros((), np.result_type(self.dtype, np.float64))
        for weight, term in zip(self.weights, self.terms, strict=True):
            part = np.asarray((term * weight)[key], total.dtype)  # each checks the memory left
            total = np.add(part, total, out=part)
        return np.asarray(total, self.dtype)[()]

    def __mul__(self, scalar: complex) -> TuckerSum:
        if (number := _checks.scalar(scalar)) is None:
            return NotImplemented
        total = TuckerSum.__new__(TuckerSum)
        total._hold(self.terms, self.weights * number)
        return total

    def __repr__(self) -> str:
        return (
            f"TuckerSum({len(self.terms)} terms, shape={self.shape}, ranks={self.ranks}, "
            f"dtype={self.dtype})"
        )


# The five functions below are the package's own way between tensors and plain data.


def tensor_of(term: Term, info: SumInfo | None = None) -> Tucker:
    """Adopt a term, with no check and no copy."""
    tensor = Tucker.__new__(Tucker)
    tensor._hold(term, info)
    return tensor


def total_of(terms: Sequence[Term]) -> Tucker | TuckerSum:
    """Adopt one term as a tensor, or several as their sum."""
    return tensor_of(terms[0]) if len(terms) == 1 else TuckerSum(map(tensor_of, terms))


def tensor_from(result: Result) -> Tucker:
    """Adopt a method's result."""
    return tensor_of(result.term, _info(result))


def plain_sum(x: Any) -> Sum:
    """Return a `Tucker` or a `TuckerSum` as the methods take it."""
    if isinstance(x, Tucker):
        return Sum((x._term,), _ONE)
    terms, weights = x.terms, x.weights
    if len(terms) != len(weights):  # each can be assigned, and the kernels do not check
        _checks.weight_vector(weights, len(terms))
    return Sum([tensor._term for tensor in terms], weights)


def rounded(x: Any, options: Options) -> Tucker:
    """Round a `Tucker` or a `TuckerSum`, and warn if roundoff is in the way."""
    result = round_one(plain_sum(x), options)
    if result.unreliable:
        warn_of_roundoff([result])
    return tensor_from(result)


def _info(result: Result) -> SumInfo:
    return SumInfo(result.method, result.error, result.sketch_sizes, result.timings)


def _linked(left: Any, right: Any, sign: float) -> Any:
    """Return ``left + sign * right`` in constant time."""
    if not isinstance(right, _Linear):
        if not _is_tensor(right):
            return NotImplemented
        right = _as_term(right, 1)
    total = TuckerSum.__new__(TuckerSum)
    total._shape = left._shape
    if total._shape != right._shape:
        _checks.same_shapes([left.shape, right.shape])
    total._chain = Link(_as_side(left), _as_side(right), sign)
    return total


def _as_side(x: Any) -> Any:
    if isinstance(x, Tucker):
        return x
    return x._chain or Run(x.terms, x.weights.tolist())


def _is_tensor(value: Any) -> bool:
    return isinstance(value, _Linear) or is_foreign(value)


def _as_terms(terms: Any, is_weighted: bool) -> list[Any]:
    if _is_tensor(terms):
        terms = [terms]
    elif isinstance(terms, str | np.ndarray | Mapping) or not np.iterable(terms):
        raise TypeError(f"terms must be a list of Tucker tensors, not {type(terms).__name__}")
    elif is_weighted:
        terms = _checks.in_order(terms, "terms that have weights")
    parts = [t if isinstance(t, _Linear) else _as_term(t, i) for i, t in enumerate(terms)]
    if not parts:
        raise ValueError("the list of terms is empty; a sum needs one term to know its shape")
    return parts


def _as_term(value: Any, index: int) -> Tucker | TuckerSum:
    try:
        return total_of(foreign_terms(value))
    except (TypeError, ValueError) as error:
        error.args = (f"term {index}: {error}",)
        raise
