"""The plain data that the methods take and give. Nothing here is checked."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._support import Array
from .._support.messages import warn_roundoff
from ..kernels.bases import left_singular
from ..kernels.multilinear import divide, equilibrate, ttm, unfold

_MODERATE = 1e-30  # a factor that is unlikely to take a core out of double precision's range


class Layout:
    """The sizes of a term, and what follows from them. Get one from `layout_of`."""

    __slots__ = ("ends", "entries", "is_lopsided", "ranks", "shape", "table", "widest")

    def __init__(self, shape: tuple[int, ...], ranks: tuple[int, ...]) -> None:
        self.shape, self.ranks = shape, ranks
        self.ends = list(itertools.accumulate(n * r for n, r in zip(shape, ranks, strict=True)))
        self.entries = math.prod(ranks) + self.ends[-1]
        self.widest = max(ranks)
        self.is_lopsided = self.widest**2 > math.prod(ranks)  # one rank exceeds the others' product
        self.table = np.array([[shape, ranks]], np.int64)  # as the compiled kernels read sizes


# A solver makes millions of terms of a few sizes.
layout_of = lru_cache(maxsize=4096)(Layout)


@lru_cache(maxsize=4096)
def product_layout(left: Layout, right: Layout) -> Layout:
    """Return the sizes of the elementwise product of two terms."""
    return layout_of(left.shape, tuple(map(operator.mul, left.ranks, right.ranks)))


class Term:
    """A core and its factors, C-contiguous and of one dtype. Terms compare by identity.

    `columns` holds the factors end to end, each column by column. One array for all modes is
    what lets a small sum reach the compiled kernel in a few microseconds.
    """

    __slots__ = ("_rows", "columns", "core", "flat", "layout")

    def __init__(self, core: Array, columns: Array, layout: Layout) -> None:
        # Numba needs writable arrays, and a user may have locked a core that this term shares.
        self.core = core if core.flags.writeable else core.copy()
        self.flat = self.core.ravel()  # a view, which stays writable if `core` is locked later
        self.columns = columns
        self.layout = layout
        self._rows: tuple[Array, ...] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return self.layout.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of the core."""
        return self.layout.ranks

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the core and the columns."""
        return self.core.dtype

    @property
    def rows(self) -> tuple[Array, ...]:
        """The transposed factors, r_k × n_k, as views of `columns`."""
        if self._rows is None:
            ends = self.layout.ends
            spans = zip([0, *ends], ends, self.layout.ranks)
            self._rows = tuple([self.columns[a:b].reshape(rank, -1) for a, b, rank in spans])
        return self._rows

    def astype(self, dtype: np.dtype[Any]) -> Term:
        """Return the term in another type, sharing the arrays that already have it."""
        core = self.flat.astype(dtype, copy=False).reshape(self.core.shape)
        return Term(core, self.columns.astype(dtype, copy=False), self.layout)

    def scaled(self, number: complex) -> Term:
        """Return a multiple, which shares the factors unless their type or range must change."""
        is_double = self.core.real.itemsize == 8
        if number == 0 or (is_double and _MODERATE < abs(number) < 1 / _MODERATE):
            core = self.core * number
            return Term(core, self.columns.astype(core.dtype, copy=False), self.layout)
        return _scale_carefully(self, number)


def _scale_carefully(term: Term, number: complex) -> Term:
    """Multiply in double precision. The factors share a scale that the core cannot hold."""
    dtype, peak = np.result_type(term.core, number), float(np.abs(term.core).max())
    precision, size = np.finfo(dtype), float(abs(number))
    core, columns = term.core.astype(np.result_type(dtype, np.float64)), term.columns
    if peak == 0 or float(precision.tiny) <= peak * size <= float(precision.max):
        core = core * number
    else:
        share = math.exp((math.log(peak) + math.log(size)) / (core.ndim + 1))
        core = divide(core, np.array(peak)) * (share * np.sign(number))
        columns = columns * np.float64(share)
    return Term(core.astype(dtype), columns.astype(dtype, copy=False), term.layout)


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


def drop_unused_ranks(term: Term) -> Term:
    """Return the same tensor with no rank above the product of the others.

    ST-HOSVD fixes each rank before it cuts the later modes, which can leave it with vectors that
    nothing multiplies. Orthonormal factors stay so.
    """
    if not term.layout.is_lopsided:
        return term
    mode, rows = term.layout.ranks.index(term.layout.widest), list(term.rows)
    used = left_singular(unfold(term.core, mode)[None])[0][0]
    rows[mode] = used.T @ rows[mode]
    return term_from_rows(ttm(term.core, used.conj().T, mode), rows)


def equilibrate_term(term: Term) -> tuple[Array, list[Array]]:
    """Return a term as a stack of one, in double precision and safe to multiply out."""
    work = np.result_type(term.core.dtype, np.float64)
    core, *rows = (np.asarray(array[None], work) for array in (term.core, *term.rows))
    return equilibrate(core, rows)[:2]


def widest_dtype(dtypes: set[np.dtype[Any]], weights: Array) -> np.dtype[Any]:
    """Return the type of a sum, whose weights can make it complex, but not more precise."""
    if weights.dtype.kind == "c":
        return np.result_type(*dtypes, np.complex64)
    return next(iter(dtypes)) if len(dtypes) == 1 else np.result_type(*dtypes)


class Sum(NamedTuple):
    """``Σ weights[i] · terms[i]``, for terms of one shape and weights in double precision."""

    terms: Sequence[Term]
    weights: Array
    result_dtype: np.dtype[Any] | None = None  # where the terms are wider than what they stand for

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return self.terms[0].layout.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the result: the terms' widest precision, complex if anything is."""
        if self.result_dtype is not None:
            return self.result_dtype
        return widest_dtype({term.core.dtype for term in self.terms}, self.weights)

    def merged(self) -> Sum:
        """Move the weights of a repeated term to its first place, so that x - x is exact."""
        if len(set(self.terms)) == len(self.terms):
            return self
        first: dict[Term, int] = {}
        weights = [0 * self.weights.item(0)] * len(self.terms)
        for place, (term, weight) in enumerate(zip(self.terms, self.weights.tolist())):
            weights[first.setdefault(term, place)] += weight
        return Sum(self.terms, np.array(weights), self.result_dtype)


class Result(NamedTuple):
    """A rounded sum, with the fields of `SumInfo`."""

    term: Term
    method: str
    error: float | None
    sketch_sizes: tuple[int, ...]
    timings: dict[str, float]
    unreliable: bool = False  # whether roundoff may have broken the promise


class TermNorms(NamedTuple):
    """Per sum, two totals of ``|w_i|·‖X_i‖``."""

    total: Array  # their sum, which bounds the roundoff
    spread: Array  # their root sum square, which gives its likely size


class Terms(Protocol):
    """What a two-pass method needs of its terms, whatever they are and wherever they lie.

    Every array has one leading entry for each of `count` sums.
    """

    count: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    rank_bounds: Array

    @property
    def term_norms(self) -> TermNorms: ...
    def sketch(self, seed: int, size: int) -> list[Array]: ...
    def project(self, bases: Sequence[Array]) -> Array: ...


def outer(vectors: Sequence[Array], dtype: np.dtype[Any]) -> Term:
    """Return the outer product of vectors, which it copies."""
    layout = layout_of(tuple(map(len, vectors)), (1,) * len(vectors))
    return Term(np.ones(layout.ranks, dtype), np.concatenate(vectors, dtype=dtype), layout)


def ones(shape: Sequence[int], dtype: np.dtype[Any]) -> Term:
    """Return the tensor whose entries are all 1."""
    return outer([np.ones(size, dtype) for size in shape], dtype)


def in_double(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type that the arithmetic for `dtype` is done in."""
    return np.promote_types(dtype, np.float64)


def scale_in_double(term: Term, weight: complex) -> Term:
    """Return a multiple of a term in double precision."""
    double = term.astype(in_double(term.dtype))
    return double if weight == 1 else double.scaled(weight)


def formed_entries(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """Return the entries of a core and its factors."""
    return math.prod(ranks) + sum(map(operator.mul, shape, ranks))


def warn_of_roundoff(results: Sequence[Result]) -> None:
    """Warn if a result is unreliable."""
    doubtful = [index for index, result in enumerate(results) if result.unreliable]
    if not doubtful:
        return
    which = "the sum"
    if len(results) > 1:
        which = f"sum {doubtful[0]} ({len(doubtful)} of {len(results)} sums are affected)"
    warn_roundoff(
        f"The tolerance cannot be assured for {which}: the roundoff of its terms, about "
        "eps * sum(|w_i| * norm(X_i)), is too large for it, as happens under cancellation. "
        "The result stops at that roundoff; info.error estimates its accuracy, or with products "
        "of products gives a worst case. Raise tol, or set atol, to accept this."
    )
