"""The plain data behind the public classes: a term, a sum of terms, and a rounded result.

Nothing here is checked; `tuckerlab.conversion` does that for users' arrays.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._support import Array
from .._support.messages import RoundoffWarning, warn_caller
from ..kernels.bases import left_singular
from ..kernels.multilinear import divide, equilibrate, norms, ttm, unfold

ONE = np.ones(1)  # the weights of a sum that is a single term
_MODERATE = 1e-30  # A number between this and its inverse is unlikely to make a core overflow.


class Layout:
    """The sizes of a term, and what follows from them. Get one from `layout_of`."""

    def __init__(self, shape: tuple[int, ...], ranks: tuple[int, ...]) -> None:
        self.shape, self.ranks = shape, ranks
        # Where each mode's factor ends in `Term.columns`.
        self.ends = list(itertools.accumulate(n * r for n, r in zip(shape, ranks, strict=True)))
        self.entries = stored_entries(shape, ranks)
        self.widest = max(ranks)
        # Where one rank is far above the others, the Gram matrix of its factor is what counts.
        self.work_entries = max(self.entries, self.widest**2)
        # No unfolding has a rank above the product of the other modes' ranks.
        self.has_unused_ranks = self.widest**2 > math.prod(ranks)
        self.table = np.array([[shape, ranks]], np.int64)  # the sizes, for the compiled kernels


# A solver makes millions of terms of a few sizes, which can share their layouts.
layout_of = lru_cache(maxsize=4096)(Layout)


@lru_cache(maxsize=4096)
def product_layout(left: Layout, right: Layout) -> Layout:
    """Return the sizes of the elementwise product of two terms: their ranks multiply."""
    return layout_of(left.shape, tuple(map(operator.mul, left.ranks, right.ranks)))


class Term:
    """One Tucker tensor: a core and its factors, C-contiguous, writable and of one dtype.

    `columns` holds the factors end to end, each column by column. One array for all modes is
    what lets a small sum reach the compiled kernel in a few microseconds. Terms compare by
    identity. `error` is the relative error of the rounding that the term comes from, if any.
    """

    __slots__ = (
        "_rows",
        "columns",
        "core",
        "core_entries",
        "dtype",
        "error",
        "layout",
        "ranks",
        "shape",
    )

    def __init__(self, core: Array, columns: Array, layout: Layout) -> None:
        self.core, self.core_entries = core, core.ravel()
        self.columns = columns
        self.layout = layout
        self.error = 0.0
        self.shape, self.ranks, self.dtype = layout.shape, layout.ranks, core.dtype
        self._rows: tuple[Array, ...] | None = None

    @property
    def rows(self) -> tuple[Array, ...]:
        """The transposed factors, r_k × n_k, as views of `columns`."""
        if self._rows is None:
            ends = self.layout.ends
            spans = zip([0, *ends], ends, self.ranks)
            self._rows = tuple([self.columns[a:b].reshape(rank, -1) for a, b, rank in spans])
        return self._rows

    def astype(self, dtype: np.dtype[Any]) -> Term:
        """Return the term in another type, with no look at its range; see `cast_term`."""
        if dtype == self.dtype:
            return self
        return Term(self.core.astype(dtype), self.columns.astype(dtype), self.layout)

    def scale(self, number: complex) -> Term:
        """Return a multiple, which shares the factors unless their type or range must change."""
        is_double = self.dtype.char in "dD"
        if number == 0 or (is_double and _MODERATE < abs(number) < 1 / _MODERATE):
            core = self.core * number
            return Term(core, self.columns.astype(core.dtype, copy=False), self.layout)
        return _scale_within_range(self, number)


_PLAIN = frozenset([Term])


class Sum(NamedTuple):
    """``Σ weights[i] · terms[i]``, for terms of one shape and weights in double precision.

    The summation methods take *plain* sums, whose terms are all of type `Term`. In
    `tuckerlab.expressions` a term can also be a product, and such a sum is called an expression.
    """

    terms: Sequence[Any]
    weights: Array = ONE
    # Only a sum that came from multiplying products out has these: the type of the result, since
    # the new terms are in double precision, and a bound on what was lost by rounding operands.
    result_dtype: np.dtype[Any] | None = None
    error_bound: float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return self.terms[0].shape

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape that the block core would have: the terms' ranks added up."""
        if len(self.terms) == 1:
            return self.terms[0].ranks
        return tuple(map(sum, zip(*[term.ranks for term in self.terms], strict=True)))

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the result. Weights can make it complex, but not more precise."""
        if self.result_dtype is not None:
            return self.result_dtype
        if self.weights is ONE:
            return self.terms[0].dtype
        dtypes = {term.dtype for term in self.terms}
        if self.weights.dtype.kind == "c":
            return np.result_type(*dtypes, np.complex64)
        return dtypes.pop() if len(dtypes) == 1 else np.result_type(*dtypes)

    @property
    def is_plain(self) -> bool:
        """Whether no term is a product."""
        return _PLAIN.issuperset(map(type, self.terms))

    @property
    def is_one_term(self) -> bool:
        """Whether it is a multiple of one `Term`, which has nothing to cancel against."""
        return len(self.terms) == 1 and type(self.terms[0]) is Term

    @property
    def is_single(self) -> bool:
        """Whether it is one term, which its weight changes neither in value nor in type."""
        if self.weights is ONE:
            return True
        return len(self.terms) == 1 and self.weights[0] == 1 and self.terms[0].dtype == self.dtype

    def merge_repeats(self) -> Sum:
        """Move the weights of a repeated term to its first place, so that x - x is exact."""
        if len(set(self.terms)) == len(self.terms):
            return self
        first: dict[Term, int] = {}
        weights = [0 * self.weights.item(0)] * len(self.terms)
        for place, (term, weight) in enumerate(zip(self.terms, self.weights.tolist())):
            weights[first.setdefault(term, place)] += weight
        return self._replace(weights=np.array(weights))


class Terms(Protocol):
    """All that the adaptive method and truncation need of a sum: its sizes, and two passes.

    It stands for a batch of `count` sums, so every array has a leading axis of that length.
    """

    count: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]  # of the arithmetic, which is in double precision
    rank_bounds: Array  # (sums, N): the largest ranks that each sum can have

    @property
    def term_norms(self) -> Array:
        """``|w_i|·‖X_i‖`` as (sums, terms), or more where a term's own columns cancel."""

    def sketch(self, seed: int, size: int) -> list[Array]:
        """Return per mode the unfolding times a Khatri-Rao test matrix, as (sums, size, n_k)."""

    def project(self, bases: Sequence[Array]) -> Array:
        """Contract each mode with the conjugates of any rows, (sums, vectors, n_k).

        If the rows are orthonormal bases, this gives the sum's core in them.
        """


class Result(NamedTuple):
    """A rounded sum, with the fields of `SumInfo`."""

    term: Term
    method: str
    error: float | None
    sketch_sizes: tuple[int, ...]
    timings: dict[str, float]
    unreliable: bool = False  # whether roundoff may have pushed the error above the tolerance
    verified: bool | None = None
    bound: float = 0.0  # on the absolute error, as far as the method knows it


def warn_if_unreliable(results: Sequence[Result]) -> None:
    """Give one `RoundoffWarning` if any of the results is unreliable."""
    doubtful = [index for index, result in enumerate(results) if result.unreliable]
    if not doubtful:
        return
    which = "the sum"
    if len(results) > 1:
        which = f"sum {doubtful[0]} ({len(doubtful)} of {len(results)} sums are affected)"
    warn_caller(
        f"The tolerance cannot be assured for {which}: the roundoff of its terms, about "
        "eps * sum(|w_i| * norm(X_i)), is too large for it, as happens under cancellation. "
        "The result stops at that roundoff; info.error estimates its accuracy, or with products "
        "of products gives a worst case. Raise tol, or set atol, to accept this.",
        RoundoffWarning,
    )


# Making terms


def term_from_rows(core: Array, rows: Sequence[Array]) -> Term:
    """Make a term from a core, which it adopts, and from transposed factors, which it copies."""
    shape = tuple([matrix.shape[1] for matrix in rows])
    columns = np.concatenate(rows, axis=None, dtype=core.dtype)
    if not core.flags.carray:  # contiguous, aligned and writable
        core = core.copy()
    return Term(core, columns, layout_of(shape, core.shape))


def term_from_fibres(fibres: Array, mode: int, other_rows: Sequence[Array]) -> Term:
    """Make a term whose factor in `mode` holds all of its numbers, and whose core only sorts them.

    `fibres` has a column for each choice of one row from each of `other_rows`, in C order.
    """
    count = fibres.shape[1]
    core = np.eye(count, dtype=fibres.dtype).reshape(count, *map(len, other_rows))
    rows = [*other_rows[:mode], fibres.T, *other_rows[mode:]]
    return term_from_rows(np.moveaxis(core, 0, mode), rows)


def outer(vectors: Sequence[Array], dtype: np.dtype[Any]) -> Term:
    """Return the outer product of vectors, which it copies."""
    layout = layout_of(tuple(map(len, vectors)), (1,) * len(vectors))
    core = np.array(1, dtype, ndmin=len(vectors))
    return Term(core, np.concatenate(vectors, dtype=dtype), layout)


def ones(shape: Sequence[int], dtype: np.dtype[Any]) -> Term:
    """Return the tensor whose entries are all 1."""
    return outer([np.ones(size, dtype) for size in shape], dtype)


def drop_unused_ranks(term: Term) -> Term:
    """Return the same tensor with no rank above the product of the others.

    ST-HOSVD fixes each rank before it cuts the later modes, which can leave it with vectors that
    nothing multiplies. Orthonormal factors stay so.
    """
    if not term.layout.has_unused_ranks:
        return term
    mode, rows = term.ranks.index(term.layout.widest), list(term.rows)
    used = left_singular(unfold(term.core, mode)[None])[0][0]
    rows[mode] = used.T @ rows[mode]
    return term_from_rows(ttm(term.core, used.conj().T, mode), rows)


def stored_entries(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """Return the entries of a core and its factors."""
    return math.prod(ranks) + sum(map(operator.mul, shape, ranks))


# Keeping terms within range. A tensor of moderate size can have a huge core and tiny factors, or
# the reverse, so arithmetic on one of the two can overflow although the result would not.


def in_double(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type that the arithmetic for `dtype` is done in: float64 or complex128."""
    return np.promote_types(dtype, np.float64)


def equilibrate_term(term: Term) -> tuple[Array, list[Array]]:
    """Return a term's core and rows as stacks of one, in double precision and safe to multiply."""
    core, *rows = (np.asarray(a[None], in_double(term.dtype)) for a in (term.core, *term.rows))
    return equilibrate(core, rows)[:2]


# As a decorator, errstate takes half the time that it does in a with statement.
_call_strictly = np.errstate(over="raise", under="raise")(operator.call)


def multiply_within_range(multiply: Callable[..., Term], term: Term, by: Any, *more: Any) -> Term:
    """Return ``multiply(term, by, *more)``; if that leaves the range, rescale the term first."""
    try:
        return _call_strictly(multiply, term, by, *more)
    except FloatingPointError:
        with np.errstate(under="ignore"):
            product = multiply(_normalise_columns(term), by, *more)
            return cast_term(product, np.promote_types(term.dtype, by.dtype))


def cast_term(term: Term, dtype: np.dtype[Any]) -> Term:
    """Return the term in another type, rescaled first if that has a narrower range."""
    if term.dtype == dtype:
        return term
    precision = np.finfo(dtype)
    if precision.bits >= np.finfo(term.dtype).bits:
        return term.astype(dtype)
    least, most = float(precision.tiny / precision.eps), float(precision.max)
    peaks = np.concatenate(
        [np.abs(matrix).max(axis=1) for matrix in (*term.rows, term.core_entries[None])]
    )
    if ((peaks == 0) | ((least < peaks) & (peaks < most))).all():
        return term.astype(dtype)
    term = _normalise_columns(term)
    if (peak := np.abs(term.core).max()) and not float(precision.tiny) < peak < most:
        raise ValueError(f"the tensor's norm is beyond the range of {dtype}; rescale it")
    return term.astype(dtype)


def _normalise_columns(term: Term) -> Term:
    """Return the term in double precision, with unit columns and all of its scale in the core."""
    (core,), stacks = equilibrate_term(term)
    rows = []
    for mode, (matrix,) in enumerate(stacks):
        lengths = norms(matrix)
        rows.append(divide(matrix, np.where(lengths > 0, lengths, 1)[:, None]))
        core = ttm(core, np.diag(lengths), mode)
    return term_from_rows(core, rows)


def _scale_within_range(term: Term, number: complex) -> Term:
    """Multiply in double precision. If the core cannot hold the scale, the factors share it."""
    dtype, peak = np.result_type(term.core, number), float(np.abs(term.core).max())
    precision, size = np.finfo(dtype), float(abs(number))
    core, columns = term.core.astype(in_double(dtype)), term.columns
    if peak == 0 or float(precision.tiny) <= peak * size <= float(precision.max):
        core = core * number
    else:
        share = math.exp((math.log(peak) + math.log(size)) / (core.ndim + 1))
        core = divide(core, np.array(peak)) * (share * np.sign(number))
        columns = columns * np.float64(share)
    return Term(core.astype(dtype), columns.astype(dtype, copy=False), term.layout)
