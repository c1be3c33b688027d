"""A Tucker tensor, and the ways to make one. Nothing is checked here; `conversion` does that."""

from __future__ import annotations

import dataclasses
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array, DType, checks
from .._support.memory import format_bytes
from ..kernels.scaling import balanced, ldexp, split, strictly
from .interface import AnyTucker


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

    __slots__ = ("_core", "_rows", "columns", "info", "origin", "packed", "sizes")
    info: SumInfo | Any  # It may be None, but a type checker should not make users test for that.
    _core: Array
    _rows: tuple[Array, ...] | None
    columns: Array  # the factors end to end, each column by column
    origin: SumInfo | None  # the `info` of the rounding that it comes from, for division
    packed: tuple[Any, Array, Array]  # its part of a compiled kernel's stream
    sizes: Sizes
    depth = 0

    def __init__(self, core: ArrayLike, factors: Iterable[ArrayLike] = ()) -> None:
        adopt(*conversion.check_parts(core, factors), None, self)

    def __getstate__(self) -> pickles.State:
        fields = {"_core": self._core, "_columns": self.columns, "_shape": self._shape}
        return pickles.state_of(self, Tucker, info=self.info, origin=self.origin, **fields)

    def __setstate__(self, state: pickles.State) -> None:
        fields = pickles.fields_of(state)
        core, columns = (np.ascontiguousarray(fields.pop(name)) for name in ("_core", "_columns"))
        adopt(core, columns, sizes_of(fields["_shape"], core.shape), fields["info"], self)
        for name, value in fields.items():  # These are `info`, `origin`, and those of a subclass.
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


def adopt(core: Array, columns: Array, sizes: Sizes, origin: Any = None, x: Any = None) -> Tucker:
    """Make a tensor, or fill in x, from contiguous arrays of one dtype. It copies nothing."""
    x = object.__new__(Tucker) if x is None else x
    core.setflags(write=False)
    columns.setflags(write=False)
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


# Keeping a tensor within range, by the rule of `kernels.scaling`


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
        core = core.astype(columns.dtype, copy=False)
    elif x._dtype.char == "d" and type(by) is float:
        core = core * by
    else:  # The number may make it complex, or be beyond single precision.
        core = (core * np.array(by)).astype(np.result_type(core, by))
        columns = columns.astype(core.dtype, copy=False)
    return adopt(core, columns, x.sizes, x.origin)


def widen(x: Tucker, dtype: DType | None = None) -> Tucker:
    """Return a tensor in a type that holds its own; in double precision by default."""
    dtype = np.promote_types(x._dtype, dtype or np.float64)
    if dtype == x._dtype:
        return x
    return adopt(x._core.astype(dtype), x.columns.astype(dtype), x.sizes, x.origin)


# These build on the class above, whose constructors call them in turn.
from . import conversion, pickles  # noqa: E402
