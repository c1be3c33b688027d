"""The methods that follow NumPy, written once for tensors, sums and products."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from numbers import Integral, Number
from typing import Any, Generic, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ._support import Array, checks, indexing
from .expressions import contraction, entries, entrywise, norms
from .expressions.linear_maps import check_matrix
from .summation.terms import Sum, ones

# What methods return, for type checkers: a tensor of the `Same` class, or a `Mapped` one. The two
# differ only for a product, which a linear map may turn into a sum or a Tucker tensor.
Same = TypeVar("Same")
Mapped = TypeVar("Mapped")
Scalar = np.inexact[Any]


class ArrayLikeTucker(Generic[Same, Mapped]):
    """Operations that follow NumPy, and form no large dense tensor unless they return one.

    Those that return a tensor keep its kind: a `Tucker` gives a `Tucker`, and an unevaluated
    expression gives an expression. On products, their values are within 1e-11 of the size of the
    terms, or they give a `RoundoffWarning`.
    """

    __slots__ = ("_shape",)
    _shape: tuple[int, ...]
    __iter__ = None  # Otherwise list(x) would expand the tensor through __getitem__.

    def _expression(self) -> Sum:
        """Return it as plain data."""
        raise NotImplementedError

    def _adopt(self, expression: Sum) -> Any:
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
        """Return the entries that NumPy would, or raise `IndexError` if they are no block.

        Use `numpy.ix_` for lists of indices in several modes, and `entries` for single points.
        """
        return entries.dense_block(self._expression(), key)

    def entries(self, points: ArrayLike) -> Array:
        """Return the m entries whose indices are the rows of `points`, of shape (m, N).

        >>> from tuckerlab import Tucker
        >>> Tucker.outer([[1, 2], [10, 20, 30]]).entries([[0, 0], [1, -1]])
        array([10., 60.])
        """
        return entries.at_points(self._expression(), indexing.points_within(points, self._shape))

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
        slices = self._adopt(entrywise.take_slices(self._expression(), picks.ravel(), mode))
        return slices if picks.ndim else slices.sum(mode)

    def transpose(self, axes: Any = None, *more: int) -> Same:
        """Return the tensor whose mode k is mode ``axes[k]`` of this one; reversed by default."""
        modes = indexing.distinct_modes((axes, *more) if more else axes, self.ndim)
        if len(modes) != self.ndim:
            raise ValueError(f"axes must list all {self.ndim} modes, not only {tuple(modes)}")
        order = modes[::-1] if axes is None else modes
        return self._adopt(entrywise.transpose(self._expression(), order))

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
            return norms.add_entries(self._expression())
        real = np.finfo(self.dtype).dtype
        modes = indexing.distinct_modes(axis, self.ndim)
        return self._contract({mode: np.ones(self._shape[mode], real) for mode in modes})

    @overload
    def mean(self, axis: None = None) -> Scalar: ...
    @overload
    def mean(self, axis: int | Sequence[int]) -> Mapped | Any: ...
    def mean(self, axis: int | Sequence[int] | None = None) -> Any:
        """Average the entries along one or several modes; along all by default."""
        real = np.finfo(self.dtype).dtype
        sizes = {mode: self._shape[mode] for mode in indexing.distinct_modes(axis, self.ndim)}
        return self._contract({k: np.full(n, 1 / n, real) for k, n in sizes.items()})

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
        if is_one_array or (given and isinstance(given[0], Number | np.generic)):
            given = [vectors]
        if len(given) != len(chosen):
            advice = "give one for each" + (", or name the modes" if modes is None else "")
            raise ValueError(f"there are {len(given)} vectors for {len(chosen)} modes; {advice}")
        return self._contract(
            {k: indexing.vector_for(v, self._shape[k], k) for k, v in zip(chosen, given)}
        )

    def _contract(self, vectors: dict[int, Array]) -> Any:
        expression = self._expression()
        if len(vectors) < self.ndim:
            return self._adopt(contraction.contract_modes(expression, vectors))
        return norms.contract_all_modes(expression, vectors)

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
        is_list = _is_list_of_maps(matrix)
        if mode is None or np.iterable(mode):
            modes = indexing.distinct_modes(mode, self.ndim, "mode")
            given = list(matrix) if is_list else [matrix] * len(modes)
        elif isinstance(mode, Integral) and -self.ndim <= int(mode) < self.ndim:
            modes, given = [int(mode) % self.ndim], [matrix]
        else:
            raise ValueError(f"mode must be an integer from 0 to {self.ndim - 1}, not {mode!r}")
        if len(given) != len(modes):
            advice = "give one for each" + (", or name the modes" if mode is None else "")
            raise ValueError(f"there are {len(given)} matrices for {len(modes)} modes; {advice}")
        expression = self._expression()
        row = {
            k: check_matrix(own, expression, k)
            for k, own in zip(modes, given)
            if own is not None or not is_list
        }
        return self._adopt(contraction.apply_matrices(expression, [row]))

    def conj(self) -> Same:
        """Return the complex conjugate."""
        return self._adopt(entrywise.conjugate(self._expression()))

    @property
    def real(self) -> Mapped:
        """The real part. A complex factor doubles the rank of its mode."""
        return self._part(entrywise.real_and_imaginary(self._expression())[0])

    @property
    def imag(self) -> Mapped:
        """The imaginary part. A complex factor doubles the rank of its mode."""
        return self._part(entrywise.real_and_imaginary(self._expression())[1])

    def _part(self, part: Sum | None) -> Any:
        real = np.finfo(self.dtype).dtype
        if part is None:
            return self._adopt(Sum([ones(self._shape, real).scale(0)]))
        return self._adopt(entrywise.cast(part, real))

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
        if wanted.kind == "f" and self.dtype.kind == "c":
            message = "a real type discards the imaginary part; take x.real first to accept that"
            warnings.warn(message, np.exceptions.ComplexWarning, stacklevel=2)
            real_part: Any = self.real
            return real_part.astype(wanted)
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


def _is_list_of_maps(value: Any) -> bool:
    """Tell a list of matrices or functions from one matrix that is given as a list of rows."""
    if not isinstance(value, list | tuple):
        return len(getattr(value, "shape", ())) == 3
    return not value or any(own is None or callable(own) or np.ndim(own) > 1 for own in value)
