"""Tucker tensors and their unevaluated sums."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._foreign import parts_of, rank_one_terms
from ._resources import format_bytes, require_memory
from .kernels.hosvd import st_hosvd
from .kernels.multilinear import EPS, Array, equilibrate, multi_ttm, norms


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
        Seconds by stage. The sums of one batch share its time equally.
    """

    method: str
    error: float | None
    sketch_sizes: tuple[int, ...]
    timings: dict[str, float]


class _Linear:
    """What a tensor and a sum of tensors have in common."""

    __slots__ = ()
    __array_ufunc__ = None  # a NumPy scalar on the left defers to __rmul__
    __iter__ = None  # __getitem__ alone would make list(x) expand the tensor

    def __add__(self, other: Any) -> TuckerSum:
        return TuckerSum([self, other]) if _is_tensor(other) else NotImplemented

    def __radd__(self, other: Any) -> Any:
        return self if isinstance(other, int) and other == 0 else self.__add__(other)  # for sum()

    def __sub__(self, other: Any) -> TuckerSum:
        return TuckerSum([self, other], [1, -1]) if _is_tensor(other) else NotImplemented

    def __rsub__(self, other: Any) -> TuckerSum:
        return TuckerSum([other, self], [1, -1]) if _is_tensor(other) else NotImplemented

    def __mul__(self, scalar: complex) -> Any:
        raise NotImplementedError

    def __rmul__(self, scalar: complex) -> Any:
        return self.__mul__(scalar)

    def __neg__(self) -> Any:
        return self * -1

    def __truediv__(self, scalar: complex) -> Any:
        return self * (1 / _scalar(scalar)) if isinstance(scalar, Number) else NotImplemented

    def round(self, tol: float = 1e-6, **options: Any) -> Tucker:
        """Return a Tucker z with orthonormal factors and ``‖self − z‖ ≤ tol·‖self‖``.

        `options` are those of `round_sum`. A single tensor is rounded deterministically
        (Algorithm 2) unless they name a method.
        """
        from .summation import round_sum

        if isinstance(self, Tucker):
            options.setdefault("method", "direct")
        return round_sum([self], tol=tol, **options)

    def norm(self) -> float:
        """Return the Frobenius norm, good to the roundoff of the terms, with no dense tensor."""
        from .summation.norm import norm_of_sum

        return norm_of_sum(TuckerSum([self]))

    def inner(self, other: Any) -> Any:
        """Return the sum of ``conj(self) * other`` over all entries, as `numpy.vdot` does."""
        left, right = TuckerSum([self]), TuckerSum([other])
        if left.shape != right.shape:
            raise ValueError(f"inner needs equal shapes, not {left.shape} and {right.shape}")
        total, others = 0.0, [_equilibrated(term) for term in right.terms]
        for a, (core, rows) in zip(left.weights, map(_equilibrated, left.terms), strict=True):
            for b, (other_core, other_rows) in zip(right.weights, others, strict=True):
                overlaps = [v @ u.conj().mT for u, v in zip(rows, other_rows, strict=True)]
                total += np.vdot(a * core, multi_ttm(b * other_core, overlaps))
        return total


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

    __slots__ = ("_core", "_rows", "_shape", "info")
    _core: Array
    _rows: tuple[Array, ...]  # the factors transposed, so that stacking them is a plain copy
    _shape: tuple[int, ...]
    info: SumInfo | None

    def __init__(self, core: ArrayLike, factors: Iterable[ArrayLike]) -> None:
        array = _checks.numeric_array(core, "the core")
        if not np.iterable(factors):
            raise TypeError("factors must be a list with one matrix per mode")
        matrices = [
            _checks.numeric_array(f, f"the factor of mode {k}") for k, f in enumerate(factors)
        ]
        if array.ndim != len(matrices) or not matrices:
            raise ValueError(
                f"the core has {array.ndim} modes and there are {len(matrices)} factors; "
                "give one factor per mode, and at least one mode"
            )
        for mode, (matrix, rank) in enumerate(zip(matrices, array.shape, strict=True)):
            if matrix.ndim != 2 or matrix.shape[1] != rank or matrix.size == 0:
                transposed = matrix.ndim == 2 and matrix.shape[0] == rank > 0
                raise ValueError(
                    f"the factor of mode {mode} has shape {matrix.shape}, but the core of shape "
                    f"{array.shape} needs a non-empty (n, {rank}) matrix"
                    + ("; it looks transposed" if transposed else "")
                )
        dtype = np.result_type(array, *matrices)
        self._core = np.array(array, dtype, order="C")
        self._rows = tuple(np.array(matrix.T, dtype, order="C") for matrix in matrices)
        self._shape = tuple(len(matrix) for matrix in matrices)
        self.info = None

    @classmethod
    def _wrap(cls, core: Array, rows: Iterable[Array], info: SumInfo | None = None) -> Tucker:
        """Adopt a core and transposed factors of one dtype, with no check and no copy."""
        self = cls.__new__(cls)
        self._core, self._rows, self.info = core, tuple(rows), info
        self._shape = tuple([matrix.shape[1] for matrix in self._rows])
        return self

    @classmethod
    def from_dense(
        cls, a: ArrayLike, tol: float | None = None, *, max_rank: int | Sequence[int] | None = None
    ) -> Tucker:
        """Compress an array by ST-HOSVD, so that ``‖a − x‖ ≤ tol·‖a‖`` unless `max_rank` binds.

        `tol` defaults to 1e-8, or 1e-6 in single precision. ``x.info.error`` is the error made.

        >>> Tucker.from_dense(np.add.outer(np.arange(5), np.arange(6))).ranks
        (2, 2)
        """
        array = _checks.numeric_array(a, "the array")
        if array.ndim == 0 or array.size == 0:
            raise ValueError(f"cannot compress an array of shape {array.shape}: it has no fibres")
        eps, work = float(np.finfo(array.dtype).eps), np.result_type(array, np.float64)
        default = 1e-8 if eps == EPS else 1e-6
        tol = _checks.tolerance(default if tol is None else tol, array.dtype)
        limits = _checks.rank_limits(max_rank, array.ndim)
        require_memory(
            array.size * work.itemsize, "Compressing this array", "Cut it into slabs.", copies=3
        )
        stack = np.ascontiguousarray(array, work)[None]
        norm = norms(stack)
        cut = st_hosvd(stack, None, max(tol - 2 * eps, 2 * EPS) * norm, limits)
        error = math.hypot(cut.discarded[0] / norm[0], eps) if norm[0] else 0.0
        rows = [matrix[0].astype(array.dtype) for matrix in cut.rows]
        return cls._wrap(cut.cores[0].astype(array.dtype), rows, SumInfo("direct", error, (), {}))

    @property
    def core(self) -> Array:
        """The core, of shape `ranks`."""
        return self._core

    @property
    def factors(self) -> tuple[Array, ...]:
        """One n_k × r_k matrix per mode."""
        return tuple(matrix.T for matrix in self._rows)

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return self._shape

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of the core."""
        return self._core.shape

    @property
    def ndim(self) -> int:
        """The order: the number of modes."""
        return self._core.ndim

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the core and of every factor."""
        return self._core.dtype

    @property
    def nbytes(self) -> int:
        """The bytes that the core and the factors hold."""
        return self._core.nbytes + sum(matrix.nbytes for matrix in self._rows)

    def to_dense(self) -> Array:
        """Return the full array; raises `TooLargeError` at once if it cannot fit."""
        require_memory(
            math.prod(self.shape) * np.result_type(self.dtype, np.float64).itemsize,
            f"A dense array of shape {self.shape}",
            "Take slices such as x[i, :, k], or use norm, inner and relative_error instead.",
            copies=1.5,
        )
        core, rows = _equilibrated(self)
        # Modes that shrink go first, so that no intermediate outgrows the core and the result.
        if any(r > n for r, n in zip(self.ranks, self.shape, strict=True)):
            core = multi_ttm(core, [m if m.shape[1] > m.shape[2] else None for m in rows])
        dense = multi_ttm(core, [m if m.shape[1] <= m.shape[2] else None for m in rows])
        return dense[0].astype(self.dtype, copy=False)

    def to_tensorly(self) -> Any:
        """Return a copy as TensorLy's ``TuckerTensor``, in its current backend."""
        import tensorly

        core, *factors = (tensorly.tensor(array.copy()) for array in (self._core, *self.factors))
        return tensorly.tucker_tensor.TuckerTensor((core, factors))

    def to_pyttb(self) -> Any:
        """Return a copy as pyttb's ``ttensor``."""
        import pyttb

        return pyttb.ttensor(pyttb.tensor(self._core), list(self.factors))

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
        factors[mode] = matrix @ factors[mode]
        return Tucker(self._core, factors)

    def __getitem__(self, key: Any) -> Any:
        """Return dense entries; lists of indices select independently in each mode."""
        key = key if isinstance(key, tuple) else (key,)
        dots = [i for i, index in enumerate(key) if index is Ellipsis]
        if len(dots) > 1 or len(key) - len(dots) > self.ndim or any(i is None for i in key):
            raise IndexError(f"give at most one index for each of the {self.ndim} modes")
        at = dots[0] if dots else len(key)
        key = (*key[:at], *[slice(None)] * (self.ndim - len(key) + len(dots)), *key[at + 1 :])
        picked = [factor[index] for factor, index in zip(self.factors, key, strict=True)]
        shape = [size for part in picked for size in part.shape[:-1]]
        if 0 in shape:
            return np.zeros(shape, self.dtype)
        rows = [part.reshape(-1, part.shape[-1]).T for part in picked]
        return Tucker._wrap(self._core, rows).to_dense().reshape(shape)[()]

    def __mul__(self, scalar: complex) -> Tucker:
        if not isinstance(scalar, Number):
            return NotImplemented
        core = self._core * _scalar(scalar)
        return Tucker._wrap(core, [matrix.astype(core.dtype, copy=False) for matrix in self._rows])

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
        Tensors of one shape: `Tucker`, ``(core, factors)`` pairs, or the Tucker and CP tensors of
        TensorLy and pyttb. A `TuckerSum` is flattened, and a CP tensor enters as rank-1 terms.
    weights : array_like, optional
        One real or complex number per term; ones by default.

    Examples
    --------
    >>> x = Tucker([[2.0]], [[[1.0], [2.0]], [[3.0], [4.0]]])
    >>> x + x - x
    TuckerSum(3 terms, shape=(2, 2), ranks=(3, 3), dtype=float64)
    """

    __slots__ = ("terms", "weights")
    terms: tuple[Tucker, ...]
    weights: Array

    def __init__(self, terms: Any, weights: Sequence[complex] | Array | None = None) -> None:
        if isinstance(terms, TuckerSum):
            terms, scales = terms.terms, terms.weights
            weights = scales * _checks.weight_vector(weights, len(terms))
        elif _is_tensor(terms):
            terms = [terms]
        elif isinstance(terms, str | np.ndarray) or not np.iterable(terms):
            raise TypeError(f"terms must be a list of Tucker tensors, not {type(terms).__name__}")
        parts: list[Any] = [
            t if isinstance(t, _Linear) else _as_term(t, i) for i, t in enumerate(terms)
        ]
        if not parts:
            raise ValueError("the list of terms is empty; a sum needs one term to know its shape")
        self.weights = _checks.weight_vector(weights, len(parts))
        _check_shapes([part.shape for part in parts])
        if any(isinstance(part, TuckerSum) for part in parts):
            self.weights = np.concatenate(
                [w * getattr(p, "weights", np.ones(1)) for w, p in zip(self.weights, parts)]
            )
            parts = [term for part in parts for term in getattr(part, "terms", [part])]
        self.terms = tuple(parts)

    @classmethod
    def _wrap(cls, terms: Iterable[Tucker], weights: Array) -> TuckerSum:
        """Adopt tensors of one shape and double-precision weights, with no check."""
        self = cls.__new__(cls)
        self.terms, self.weights = tuple(terms), weights
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return self.terms[0].shape

    @property
    def ndim(self) -> int:
        """The order: the number of modes."""
        return self.terms[0].ndim

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape that the block core would have: the terms' ranks added up."""
        return tuple(map(sum, zip(*[term._core.shape for term in self.terms], strict=True)))

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the result: the terms' widest precision, complex if anything is."""
        dtypes = {term._core.dtype for term in self.terms}
        if self.weights.dtype.kind == "c":
            dtypes.add(np.dtype(np.complex64))
        return dtypes.pop() if len(dtypes) == 1 else np.result_type(*dtypes)

    def _merged(self) -> TuckerSum:
        """Move the weights of a repeated object to its first place, so that x - x is exact."""
        if len(set(self.terms)) == len(self.terms):
            return self
        first: dict[Tucker, int] = {}
        weights = np.zeros_like(self.weights)
        np.add.at(weights, [first.setdefault(t, i) for i, t in enumerate(self.terms)], self.weights)
        return TuckerSum._wrap(self.terms, weights)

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
        if not isinstance(scalar, Number):
            return NotImplemented
        return TuckerSum._wrap(self.terms, self.weights * _scalar(scalar))

    def __repr__(self) -> str:
        return (
            f"TuckerSum({len(self.terms)} terms, shape={self.shape}, ranks={self.ranks}, "
            f"dtype={self.dtype})"
        )


def _scalar(value: Any) -> complex:
    """Return a finite Python number, which leaves single precision single."""
    number = complex(value) if np.iscomplexobj(value) else float(value)
    if not np.isfinite(number):
        raise ValueError(f"cannot scale a tensor by {value}")
    return number


def _equilibrated(x: Tucker) -> tuple[Array, list[Array]]:
    """Return x as a stack of one, in double precision and safe to multiply out."""
    work = np.result_type(x.dtype, np.float64)
    core, *rows = (np.asarray(array[None], work) for array in (x._core, *x._rows))
    return equilibrate(core, rows)[:2]


def _is_tensor(value: Any) -> bool:
    return isinstance(value, _Linear) or parts_of(value) is not None


def _as_term(value: Any, index: int) -> Tucker | TuckerSum:
    try:
        if (parts := parts_of(value)) is None:
            raise TypeError(
                "expected a Tucker, a (core, factors) pair, or a TensorLy or pyttb Tucker or CP "
                f"tensor, not {type(value).__name__}; compress a dense array with Tucker.from_dense"
            )
        if not parts.is_cp:
            return Tucker(parts.core, parts.factors)
        return TuckerSum(Tucker._wrap(*term) for term in rank_one_terms(parts.core, parts.factors))
    except (TypeError, ValueError) as error:
        error.args = (f"term {index}: {error}",)
        raise


def _check_shapes(shapes: list[tuple[int, ...]]) -> None:
    first = shapes[0]
    if shapes.count(first) == len(shapes):
        return
    index, shape = next((i, shape) for i, shape in enumerate(shapes) if shape != first)
    if len(shape) != len(first):
        raise ValueError(f"term {index} has {len(shape)} modes, but term 0 has {len(first)}")
    mode = next(k for k in range(len(first)) if shape[k] != first[k])
    raise ValueError(
        f"term {index} has size {shape[mode]} in mode {mode}, but term 0 has {first[mode]}; "
        f"all terms need one shape, not {shape} and {first}"
    )
