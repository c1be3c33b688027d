"""The array operations, written once for tensors, sums and products."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from numbers import Integral, Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from . import _checks, _indices
from .expressions import contracting, entries, measures, number_types, rank_one, rearranging
from .expressions.nodes import Expression
from .kernels.multilinear import Array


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
        indices = _indices.integers(points, "points")
        if indices.ndim != 2 or indices.shape[1] != self.ndim:
            raise ValueError(
                f"points has shape {indices.shape}, but needs (m, {self.ndim}): a row of indices "
                "for each entry"
            )
        for mode, size in enumerate(self._shape):
            _indices.require_within(indices[:, mode], size, mode)
        return entries.at_points(self._expression(), indices)

    def take(self, indices: ArrayLike | slice, axis: int) -> Any:
        """Return the slices at `indices` along `axis`, still compressed, as `numpy.take` would.

        A single index drops the mode, and gives a number if that was the only one.
        """
        mode = _indices.one_mode(axis, self.ndim)
        given = range(self._shape[mode])[indices] if isinstance(indices, slice) else indices
        picks = _indices.integers(given, "indices")
        if picks.ndim > 1 or not picks.size:
            raise ValueError(f"give one index, or a list of one or more, not shape {picks.shape}")
        _indices.require_within(picks, self._shape[mode], mode)
        slices = self._adopt(rearranging.taken(self._expression(), picks.ravel(), mode))
        return slices if picks.ndim else slices.sum(mode)

    def transpose(self, axes: Any = None, *more: int) -> Any:
        """Return the tensor whose mode k is mode ``axes[k]`` of this one; reversed by default."""
        modes = _indices.distinct_modes((axes, *more) if more else axes, self.ndim)
        if len(modes) != self.ndim:
            raise ValueError(f"axes must list all {self.ndim} modes, not only {tuple(modes)}")
        order = modes[::-1] if axes is None else modes
        return self._adopt(rearranging.transposed(self._expression(), order))

    def sum(self, axis: int | Sequence[int] | None = None) -> Any:
        """Add the entries along one or several modes; along all, which gives a number, by default.

        >>> from tuckerlab import Tucker
        >>> x = Tucker.outer([[1, 2], [10, 20, 30]])
        >>> float(x.sum()), (x * x).sum(axis=1).to_dense()
        (180.0, array([1400., 5600.]))
        """
        real = np.finfo(self.dtype).dtype
        modes = _indices.distinct_modes(axis, self.ndim)
        return self._contracted({mode: np.ones(self._shape[mode], real) for mode in modes})

    def mean(self, axis: int | Sequence[int] | None = None) -> Any:
        """Average the entries along one or several modes; along all by default."""
        real = np.finfo(self.dtype).dtype
        sizes = {mode: self._shape[mode] for mode in _indices.distinct_modes(axis, self.ndim)}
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
        chosen = _indices.distinct_modes(modes, self.ndim, "mode")
        given = _checks.in_order(vectors, "vectors")
        is_one_array = len(chosen) == 1 < len(given) and isinstance(vectors, np.ndarray)
        if is_one_array or (given and isinstance(given[0], Number | np.generic)):
            given = [vectors]
        if len(given) != len(chosen):
            advice = "give one for each" + ", or name the modes" * (modes is None)
            raise ValueError(f"there are {len(given)} vectors for {len(chosen)} modes; {advice}")
        return self._contracted(
            {k: _indices.vector_for(v, self._shape[k], k) for k, v in zip(chosen, given)}
        )

    def _contracted(self, vectors: dict[int, Array]) -> Any:
        expression = self._expression()
        if len(vectors) < self.ndim:
            return self._adopt(contracting.contracted(expression, vectors))
        return measures.contracted_fully(expression, vectors)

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
        return self._adopt(contracting.with_matrices_applied(self._expression(), [row]))

    def conj(self) -> Any:
        """Return the complex conjugate."""
        return self._adopt(number_types.conjugated(self._expression()))

    @property
    def real(self) -> Any:
        """The real part. A complex factor doubles the rank of its mode."""
        return self._part(number_types.real_and_imaginary(self._expression())[0])

    @property
    def imag(self) -> Any:
        """The imaginary part. A complex factor doubles the rank of its mode."""
        return self._part(number_types.real_and_imaginary(self._expression())[1])

    def _part(self, part: Expression | None) -> Any:
        real = np.finfo(self.dtype).dtype
        if part is None:
            return self._adopt(Expression([rank_one.ones(self._shape, real).scaled(0)]))
        return self._adopt(number_types.cast(part, real))

    def astype(self, dtype: DTypeLike) -> Any:
        """Return it in single or double precision, real or complex. Each term of a sum is cast.

        As in NumPy, a cast from complex to real warns, and keeps the real part.
        """
        wanted = np.dtype(dtype)
        if wanted not in _checks.PRECISION:
            raise TypeError(
                f"a tensor can be float32, float64, complex64 or complex128, not {wanted}"
            )
        if wanted.kind == "f" and self.dtype.kind == "c":
            message = "a real type discards the imaginary part; take x.real first to accept that"
            warnings.warn(message, np.exceptions.ComplexWarning, stacklevel=2)
            return self.real.astype(wanted)
        return self._adopt(number_types.cast(self._expression(), wanted))

    def norm(self) -> float:
        """Return the Frobenius norm, good to the roundoff of the terms, with no dense tensor."""
        return measures.norm(self._expression())

    def singular_values(self) -> list[Array]:
        """Return per mode the singular values of its unfolding, largest first.

        They are good to the roundoff of the terms, and those below it are zero. There are as many
        as `ranks` and `shape` allow.

        >>> from tuckerlab import Tucker
        >>> Tucker(np.diag([3, 4]), [np.eye(5, 2), 2 * np.eye(2)]).singular_values()
        [array([8., 6.]), array([8., 6.])]
        """
        return measures.singular_values(self._expression())
