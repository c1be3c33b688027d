"""Hand small sums, inner products and products to the compiled kernels.

Each function returns None where the kernels do not apply, and the caller then uses NumPy.
"""

import cmath
import itertools
import math
import operator
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from .._support import Array, DType, checks, in_double
from .._support.threads import run_on_threads
from ..kernels import compiled
from ..kernels.compiled import NARROW
from ..kernels.hosvd import drop_unused_ranks
from ..kernels.multilinear import EPS
from ..tensors.tree import (
    Pair,
    Sizes,
    SumInfo,
    Tucker,
    adopt,
    from_rows,
    sizes_of,
    widen,
    with_info,
)
from .options import WORK_COPIES, Options
from .terms import Flat, Monomial

# Past these numbers of entries, sketches and BLAS win. benchmarks/switch.py checks them.
SMALL_ENTRIES = 2**17  # in all terms of a sum
SMALL_CORE = 2**18  # in a core that "auto" forms without trying a sketch
_MOST_CORE_ENTRIES = 2**20  # in a core where a sketch is no option: "direct", and norms
_MOST_NARROW_ENTRIES = 2**22  # in all terms, if no basis can have more than NARROW vectors
_MOST_COLUMNS = 2**12  # in a stacked factor of such a sum, which then stays in the cache
_MOST_INNER_WORK = 2**21  # in each term of an inner product, times the other term's rank

_LARGEST_SINGLE = float(np.finfo(np.float32).max)
_LEAST_SINGLE = 1e-30  # A norm nearer to underflow in single precision is left to NumPy to judge.
_INDEX = np.dtype(np.int64)
_NO_LIMITS = np.zeros(0, _INDEX)


def formed_sizes(monomial: Monomial) -> Sizes:
    """Return the sizes that a monomial has as one tensor: the ranks of its leaves multiply."""
    sizes = monomial[0].sizes
    for leaf in monomial[1:]:
        sizes = _product_sizes(sizes, leaf.sizes)
    return sizes


@lru_cache(maxsize=4096)
def _product_sizes(left: Sizes, right: Sizes) -> Sizes:
    return sizes_of(left.shape, tuple(map(operator.mul, left.ranks, right.ranks)))


def entries_if_small(flat: Flat) -> int:
    """Return the entries of a sum's formed monomials if it is small, else 0."""
    entries = in_cores = stacked_rank = 0
    for monomial in flat.monomials:
        if isinstance(monomial[0], Pair):
            return 0
        sizes = formed_sizes(monomial)
        entries += sizes.entries
        in_cores += sizes.in_core
        stacked_rank += sizes.widest
    if entries <= SMALL_ENTRIES:
        return entries
    is_narrow = min(stacked_rank, max(flat.shape)) <= NARROW and stacked_rank <= _MOST_COLUMNS
    return (
        entries if is_narrow and entries <= _MOST_NARROW_ENTRIES and in_cores <= SMALL_CORE else 0
    )


def round_small(flats: Sequence[Flat], options: Options) -> list[Tucker | None]:
    """Round each sum as ``"direct"`` does, on all cores. How they are grouped changes no bit."""
    if len(flats) == 1:
        return _round_together(flats, options) if entries_if_small(flats[0]) else [None]
    chunks: dict[Any, list[int]] = {}  # of one shape and dtype, and about a millisecond's work
    entries_by_kind: dict[Any, int] = {}
    for index, flat in enumerate(flats):
        if entries := entries_if_small(flat):
            earlier = entries_by_kind.get(kind := (flat.shape, flat.dtype), 0)
            chunks.setdefault((kind, earlier // SMALL_ENTRIES), []).append(index)
            entries_by_kind[kind] = earlier + entries
    results: dict[int, Tucker | None] = {}

    def round_chunk(indices: list[int]) -> None:
        results.update(zip(indices, _round_together([flats[at] for at in indices], options)))

    kernels = compiled.load(flats[0].dtype.kind == "c") if len(chunks) > 1 else None
    run_on_threads(round_chunk, list(chunks.values()), kernels.threads if kernels else 1)
    return list(map(results.get, range(len(flats))))


def small_norm(flat: Flat) -> float | None:
    """Return the norm of a sum."""
    if not entries_if_small(flat):
        return None
    tol, atol, storage, may_cut, norm_only = 0.0, 0.0, 0.0, False, True
    settings = _NO_LIMITS, tol, atol, storage, _MOST_CORE_ENTRIES, may_cut, norm_only
    outcomes = _call_kernel([flat], in_double(flat.dtype), settings)
    return None if outcomes is None or math.isnan(outcomes[0][3]) else outcomes[0][3]


def small_inner(left: Tucker, right: Tucker) -> Any:
    """Return the inner product of two tensors."""
    ours, theirs, work = left.sizes, right.sizes, left.dtype
    if ours.entries * theirs.widest + theirs.entries * ours.widest > _MOST_INNER_WORK:
        return None
    if work != right.dtype or work.char not in "dD":
        work = in_double(np.promote_types(work, right.dtype))
        left, right = widen(left, work), widen(right, work)
    if (kernels := compiled.load(work.kind == "c")) is None:
        return None
    product = kernels.inner(
        left.core.ravel(), left.columns, ours.table, right.core.ravel(), right.columns, theirs.table
    )
    return work.type(product) if product == product else None  # The kernel declines with NaN.


def small_product(monomial: Monomial, work: DType) -> Tucker | None:
    """Return the elementwise product of several tensors."""
    sizes = formed_sizes(monomial)
    if sizes.in_core > SMALL_CORE or (kernels := compiled.load(work.kind == "c")) is None:
        return None
    core, columns, _ = _pack(kernels, [monomial], work)
    is_declined = cmath.isnan(core.item(0))
    return None if is_declined else adopt(core.reshape(sizes.ranks), columns, sizes.shape)


def _round_together(flats: Sequence[Flat], options: Options) -> list[Tucker | None]:
    """Round sums of one shape and dtype in one call of the kernel."""
    shape, dtype = flats[0].shape, flats[0].dtype
    work, tol, max_rank = in_double(dtype), checks.tolerance(options.tol, dtype), _NO_LIMITS
    if limits := checks.rank_limits(options.max_rank, len(shape)):
        max_rank = np.array(list(map(min, limits, shape)), _INDEX)
    storage = checks.PRECISION[dtype] - EPS  # This is 0 unless the result is in single precision.
    may_cut, norm_only = options.method == "auto", False
    room = SMALL_CORE if may_cut else _MOST_CORE_ENTRIES
    if options.max_bytes is not None:
        room = int(min(room, options.max_bytes / (WORK_COPIES * work.itemsize)))
    settings = max_rank, tol, options.atol, storage, room, may_cut, norm_only
    if (outcomes := _call_kernel(flats, work, settings)) is None:
        return [None] * len(flats)

    results: list[Tucker | None] = []
    for core, columns, ranks, norm, error, bound, unreliable, bases, project, truncate in outcomes:
        if math.isnan(norm) or (storage and norm and not _LEAST_SINGLE < norm < _LARGEST_SINGLE):
            results.append(None)
            continue
        core = np.ndarray(tuple(memoryview(ranks).cast("q")), work, core)
        z = adopt(core, np.frombuffer(columns, work), shape)
        if storage or z.sizes.widest**2 > z.sizes.in_core:
            core, rows = drop_unused_ranks(core, z.rows)
            z = from_rows(core.astype(dtype), rows)
        timings = {"bases": bases, "project": project, "truncate": truncate}
        results.append(with_info(z, SumInfo("direct", error, (), timings, None, bound, unreliable)))
    return results


def _call_kernel(flats: Sequence[Flat], work: DType, settings: tuple[Any, ...]) -> Any:
    if (kernels := compiled.load(work.kind == "c")) is None:
        return None
    monomials: list[Monomial] = []
    weights: list[complex] = []
    ends = []
    for flat in flats:
        monomials += flat.monomials
        weights += flat.weights
        ends.append(len(weights))
    packed = _pack(kernels, monomials, work)
    return kernels.round_sums(*packed, np.array(weights, work), np.array(ends, _INDEX), *settings)


def _pack(kernels: Any, monomials: list[Monomial], work: DType) -> tuple[Array, Array, Array]:
    """Return all cores, all columns and all sizes, each end to end. Products are formed on the way."""
    cores, columns, tables = [], [], []
    for leaf in itertools.chain(*monomials):
        x = leaf if leaf.dtype == work else widen(leaf, work)
        cores.append(x.core)
        columns.append(x.columns)
        tables.append(x.sizes.table)
    order = len(x.shape)
    # Joining bytes takes a quarter of the time of np.concatenate.
    packed = _as_arrays(b"".join(cores), b"".join(columns), b"".join(tables), work, order)
    if len(cores) == len(monomials):
        return packed
    counts = np.array([*map(len, monomials)], _INDEX)
    return _as_arrays(*kernels.form_products(*packed, counts), work, order)


def _as_arrays(cores: Any, columns: Any, table: Any, work: DType, order: int) -> Any:
    sizes = np.frombuffer(table, _INDEX).reshape(-1, 2, order)
    return np.frombuffer(cores, work), np.frombuffer(columns, work), sizes
