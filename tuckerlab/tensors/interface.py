"""What a tensor, a sum and a product all offer: methods that check arguments and hand work on."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, Never, Self, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._support import Array, DType, checks, indexing

if TYPE_CHECKING:
    from .tree import Tensor, TuckerProduct, TuckerSum
    from .tucker import Tucker

# What methods return, for type checkers: a tensor of the `Same` class, one that is `Scaled` by a
# number, or one that is `Mapped` linearly. They differ only for a product.
Same = TypeVar("Same")
Scaled = TypeVar("Scaled")
Mapped = TypeVar("Mapped")
Scalar = np.inexact[Any]
Number = complex | np.number[Any]


class _UfuncHook:
    """A tensor's ``__array_ufunc__``: a function on its class, where NumPy looks, but None on it.

    That is where a masked array looks, and only None makes it leave ``a * x`` to the tensor.
    """

    def __get__(self, tensor: Any, owner: type) -> Any:
        return numpy_functions.call_ufunc if tensor is None else None


class AnyTucker(Generic[Same, Scaled, Mapped]):
    """Operations that follow NumPy, and form no large dense tensor unless they return one.

    Those that return a tensor keep its kind: a `Tucker` gives a `Tucker`, and a sum gives a sum.
    On products, their values are within 1e-11 of the size of the terms, or they give a
    `RoundoffWarning`.
    """

    __slots__ = ("__weakref__", "_dtype", "_shape")
    _dtype: DType
    _shape: tuple[int, ...]
    depth: int  # the levels of products in it
    length = 1  # the number of its terms
    __iter__ = None  # Otherwise list(x) would expand the tensor through __getitem__.
    __array_ufunc__ = _UfuncHook()
    __pandas_priority__ = 5000  # A pandas Series on the left then defers to __rmul__.

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return self._shape

    @property
    def ndim(self) -> int:
        """The order: the number of modes."""
        return len(self._shape)

    @property
    def dtype(self) -> DType:
        """The type of its entries. That of an expression is the widest among its terms."""
        return self._dtype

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
            known = ", ".join([*Options.__match_args__, "conserve"])
            raise TypeError(f"round has no option {min(options)}; it takes {known}")
        if method is None:
            method = "direct" if isinstance(self, tucker.Tucker) else "auto"
        checked = Options(tol, atol, max_rank, method, oversampling, rng, max_bytes)
        return rounding.round_checked([self], checked, conserve)[0]

    def norm(self) -> float:
        """Return the Frobenius norm, good to the roundoff of the terms, with no dense tensor."""
        return values.norm(self)

    def inner(self, other: Any) -> Scalar:
        """Return the sum of ``conj(self) * other`` over all entries, as `numpy.vdot` does.

        It is as accurate as for the dense arrays, also where both sides are small differences, or
        where one is large only in the other's tails. With products in either, it may give a
        `RoundoffWarning` instead.
        """
        if not isinstance(other, AnyTucker):
            other = conversion.as_tensor(other, "term 0")
        if self._shape != other._shape:
            raise ValueError(f"inner needs equal shapes, not {self._shape} and {other._shape}")
        return values.inner(self, other)

    def singular_values(self) -> list[Array]:
        """Return per mode the singular values of its unfolding, largest first.

        They are good to the roundoff of the terms, and those below it are zero. There are as many
        as `ranks` and `shape` allow.

        >>> from tuckerlab import Tucker
        >>> Tucker(np.diag([3, 4]), [np.eye(5, 2), 2 * np.eye(2)]).singular_values()
        [array([8., 6.]), array([8., 6.])]
        """
        return values.singular_values(self)

    # Operators. Adding the number 0 returns the tensor itself, so that Python's sum() adds no term.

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
        return _add(tree.weighted_sum([self], [-1.0], self._dtype), other, 1.0)

    @overload
    def __mul__(self, other: Tensor) -> TuckerProduct: ...
    @overload
    def __mul__(self, other: Number) -> Scaled: ...
    @overload
    def __mul__(self, other: ArrayLike) -> Same: ...
    def __mul__(self, other: Any) -> Any:
        """``x * y``: multiply elementwise by a tensor, a number, or an array along one mode."""
        if isinstance(other, AnyTucker):
            return tree.multiply(self, other)
        if (number := checks.scalar(other)) is not None:
            if isinstance(self, tucker.Tucker):
                return tucker.scale(self, number)
            dtype = np.promote_types(self._dtype, tree.WEAK[type(number)])
            return tree.weighted_sum([self], [number], dtype)
        if conversion.is_tensor_like(other):
            return self * conversion.as_tensor(other, "term 1")
        if indexing.is_array(other):
            return entrywise.scale_along(*entrywise.broadcast(self, other))
        return NotImplemented

    __rmul__ = __mul__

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
        if conversion.is_tensor_like(other):
            return self * division.reciprocal(conversion.as_tensor(other, "term 1"))
        if (number := checks.scalar(other)) is not None:
            return self * (1 / number)
        if indexing.is_array(other):
            return division.divide_along(*entrywise.broadcast(self, other))
        return NotImplemented

    def __rtruediv__(self, other: ArrayLike) -> Tucker:
        return division.reciprocal(self).__mul__(other)

    def __pow__(self, exponent: float) -> Mapped | TuckerProduct:
        """``x ** p``: the elementwise power, for a whole number p from 0 up."""
        if (number := checks.scalar(exponent)) is None:
            return NotImplemented
        if number.imag or number.real < 0 or number.real % 1:
            raise ValueError(
                f"the exponent must be a whole number from 0 up, not {exponent}; approximate any "
                f"other power with elementwise(lambda a: a**{exponent}, x)"
            )
        power: Any = self if number else tucker.ones(self._shape, self._dtype)
        for bit in f"{int(number.real):b}"[1:]:
            power = power * power * self if bit == "1" else power * power
        return entrywise.like(self, power)

    # Entries

    def to_dense(self) -> Array:
        """Return the full array; raises `TooLargeError` at once if it cannot fit."""
        return self[...]

    def __getitem__(self, key: Any) -> Any:
        """Return the entries that NumPy would, or raise `IndexError` if they are no block.

        Use `numpy.ix_` for lists of indices in several modes, and `entries` for single points.
        """
        return entries.block(self, key).astype(self._dtype, copy=False)[()]

    def entries(self, points: ArrayLike) -> Array:
        """Return the m entries whose indices are the rows of `points`, of shape (m, N).

        >>> from tuckerlab import Tucker
        >>> Tucker.outer([[1, 2], [10, 20, 30]]).entries([[0, 0], [1, -1]])
        array([10., 60.])
        """
        found = entries.at_points(self, indexing.points_within(points, self._shape))
        return found.astype(self._dtype, copy=False)

    # Operations that follow NumPy

    @overload
    def take(self, indices: int | np.integer[Any], axis: int) -> Mapped | Any: ...
    @overload
    def take(self, indices: ArrayLike | slice, axis: int) -> Same: ...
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
        slices = entrywise.take(self, picks.ravel(), mode)
        return slices if picks.ndim else slices.sum(mode)

    def transpose(self, axes: Any = None, *more: int) -> Same:
        """Return the tensor whose mode k is mode ``axes[k]`` of this one; reversed by default."""
        modes = indexing.distinct_modes((axes, *more) if more else axes, self.ndim)
        if len(modes) != self.ndim:
            raise ValueError(f"axes must list all {self.ndim} modes, not only {tuple(modes)}")
        return entrywise.transpose(self, modes[::-1] if axes is None else modes)

    @overload
    def sum(self, axis: None = None) -> Scalar: ...
    @overload
    def sum(self, axis: int | Sequence[int]) -> Mapped | Any: ...
    def sum(self, axis: int | Sequence[int] | None = None) -> Any:
        """Add the entries along one or several modes; along all, which gives a number, by default.

        >>> from tuckerlab import Tucker
        >>> x = Tucker.outer([[1, 2], [10, 20, 30]])
        >>> float(x.sum()), (x * x).sum(axis=1).to_dense()
        (180.0, array([1400., 5600.]))
        """
        if axis is None:
            return values.add_entries(self)
        modes = indexing.distinct_modes(axis, self.ndim)
        return contraction.contract(self, {k: np.ones(self._shape[k]) for k in modes}, self._dtype)

    @overload
    def mean(self, axis: None = None) -> Scalar: ...
    @overload
    def mean(self, axis: int | Sequence[int]) -> Mapped | Any: ...
    def mean(self, axis: int | Sequence[int] | None = None) -> Any:
        """Average the entries along one or several modes; along all by default."""
        sizes = {mode: self._shape[mode] for mode in indexing.distinct_modes(axis, self.ndim)}
        vectors = {mode: np.full(size, 1 / size) for mode, size in sizes.items()}
        return contraction.contract(self, vectors, self._dtype)

    @overload
    def ttv(self, vectors: Any, modes: None = None) -> Scalar: ...
    @overload
    def ttv(self, vectors: Any, modes: int | Sequence[int]) -> Mapped | Any: ...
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
        if is_one_array or (given and isinstance(given[0], numbers.Number | np.generic)):
            given = [vectors]
        indexing.require_one_each(given, "vectors", chosen, modes)
        checked = {k: indexing.vector_for(v, self._shape[k], k) for k, v in zip(chosen, given)}
        return contraction.contract(self, checked, np.result_type(self._dtype, *checked.values()))

    def ttm(self, matrix: Any, mode: int | Sequence[int] | None = None) -> Mapped:
        """Multiply the fibres along one mode, several, or all of them by a matrix. This is exact.

        Parameters
        ----------
        matrix
            An array, a sparse matrix, a `LinearOperator`, the result of SciPy's `splu` for the
            inverse of its matrix, or a linear function that maps each column of an (n, r) array to
            a column of an (m, r) one. It serves every mode; or give a list with one for each, in
            which None is the identity. A function that a trial shows not to be linear is refused.
        mode : int or sequence of int, optional
            All modes by default.

        Examples
        --------
        >>> from tuckerlab import Tucker
        >>> x = Tucker.outer([[1, 2], [10, 20, 30]])
        >>> x.ttm(lambda u: np.cumsum(u, axis=0)).to_dense()
        array([[ 10.,  30.,  60.],
               [ 30.,  90., 180.]])
        """
        given = matrices.by_mode(matrix, mode, self.ndim)
        row = {k: matrices.matrix_along(own, self, k) for k, own in given.items()}
        return contraction.apply_matrices(self, [row])

    def conj(self) -> Same:
        """Return the complex conjugate."""
        return entrywise.conjugate(self)

    @property
    def real(self) -> Mapped:
        """The real part. A complex factor doubles the rank of its mode."""
        return entrywise.real_and_imaginary(self)[0]

    @property
    def imag(self) -> Mapped:
        """The imaginary part. A complex factor doubles the rank of its mode."""
        return entrywise.real_and_imaginary(self)[1]

    def astype(self, dtype: DTypeLike) -> Same:
        """Return it in single or double precision, real or complex.

        An expression keeps its digits until it is evaluated, since its terms may cancel. As in
        NumPy, a cast from complex to real warns, and keeps the real part.
        """
        wanted = np.dtype(dtype)
        if wanted not in checks.PRECISION:
            raise TypeError(
                f"a tensor can be float32, float64, complex64 or complex128, not {wanted}"
            )
        if wanted.kind == "f" and self._dtype.kind == "c":
            message = "a real type discards the imaginary part; take x.real first to accept that"
            warnings.warn(message, np.exceptions.ComplexWarning, stacklevel=2)
            return entrywise.cast(self.real, wanted)
        return entrywise.cast(self, wanted)

    # A tensor never passes for an array or a number.

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return numpy_functions.call_function(function, args, kwargs, numpy_functions.FUNCTIONS)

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
        if isinstance(other, numbers.Number) or indexing.is_array(other):
            raise TypeError(
                "== and != do not compare the entries of a tensor; use (x - y).norm(), or "
                "x.to_dense() == y"
            )
        return True if self is other else NotImplemented

    __hash__ = object.__hash__


def _add(x: AnyTucker, other: Any, sign: float) -> Any:
    """Return ``x + sign * other``. A number or an array becomes a term of rank 1."""
    if isinstance(other, AnyTucker):
        return tree.add(x, other, sign)
    if (number := checks.scalar(other, "add {} to a tensor")) is not None:
        if number == 0 and isinstance(number, float):
            return x
        return tree.add(x, tree.TuckerSum([tucker.ones(x.shape, x.dtype)], [number]), sign)
    if conversion.is_tensor_like(other):
        return tree.add(x, conversion.as_tensor(other, "term 1"), sign)
    if not indexing.is_array(other):
        return NotImplemented
    x, vector, mode = entrywise.broadcast(x, other)
    return tree.add(x, tucker.scale(tucker.ones(x.shape, vector.dtype), vector, mode), sign)


# These build on the class above, whose methods call them in turn.
from ..evaluation import contraction, division, rounding, values  # noqa: E402
from ..summation.options import Method, Options  # noqa: E402
from . import conversion, entries, entrywise, matrices, numpy_functions, tree, tucker  # noqa: E402
