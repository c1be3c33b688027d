"""Hand small sums, inner products and products to the compiled kernels.

Each function returns None where the kernels do not apply, and the caller then uses NumPy.
"""

import math
import operator
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from .._support import DType, checks, in_double
from .._support.threads import run_on_threads
from ..kernels import compiled
from ..kernels.hosvd import drop_unused_ranks
from ..kernels.multilinear import EPS
from ..tensors import tree
from ..tensors.tree import Sizes, SumInfo, Tucker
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
    return tree.sizes_of(left.shape, tuple(map(operator.mul, left.ranks, right.ranks)))


def sizes_if_small(flat: Flat) -> list[Sizes]:
    """Return the `formed_sizes` of a sum's monomials if it is small, and otherwise none."""
    sizes, entries = [], 0
    for monomial in flat.monomials:
        if not isinstance(monomial[0], Tucker):
            return []
        sizes.append(own := formed_sizes(monomial))
        entries += own.entries
    if entries <= SMALL_ENTRIES:
        return sizes
    height = sum([own.widest for own in sizes])
    is_narrow = min(height, max(flat.shape)) <= compiled.NARROW and height <= _MOST_COLUMNS
    fits = entries <= _MOST_NARROW_ENTRIES and sum([own.in_core for own in sizes]) <= SMALL_CORE
    return sizes if is_narrow and fits else []


def round_small(flats: Sequence[Flat], options: Options) -> dict[int, Tucker]:
    """Round as ``"direct"`` does, on all cores. Returns by their places the sums that were taken."""
    if len(flats) == 1:
        sizes = sizes_if_small(flats[0])
        return _round_chunk(flats[0], sizes, {0: len(sizes)}, options) if sizes else {}
    # Sums of one shape and dtype are joined into chunks, of about a millisecond's work each.
    chunks: dict[Any, Any] = {}
    entries_by_kind: dict[Any, int] = {}
    for place, flat in enumerate(flats):
        if sizes := sizes_if_small(flat):
            earlier = entries_by_kind.get(kind := (flat.shape, flat.dtype), 0)
            entries_by_kind[kind] = earlier + sum([own.entries for own in sizes])
            empty: Any = Flat([], [], flat.dtype), [], {}
            joined, all_sizes, ends = chunks.setdefault((kind, earlier // SMALL_ENTRIES), empty)
            joined.monomials.extend(flat.monomials)
            joined.weights.extend(flat.weights)
            all_sizes += sizes
            ends[place] = len(all_sizes)
    results: dict[int, Tucker] = {}
    kernels = compiled.load(flats[0].dtype.kind == "c") if len(chunks) > 1 else None
    run_on_threads(
        lambda chunk: results.update(_round_chunk(chunk[0], chunk[1], chunk[2], options)),
        list(chunks.values()),
        kernels.threads if kernels else 1,
    )
    return results


def small_norm(flat: Flat) -> float | None:
    """Return the norm of a sum."""
    sizes, work = sizes_if_small(flat), in_double(flat.dtype)
    if not sizes or (packed := _pack(flat.monomials, sizes, work)) is None:
        return None
    tol, atol, storage, may_cut, norm_only = 0.0, 0.0, 0.0, False, True
    settings = _NO_LIMITS, tol, atol, storage, _MOST_CORE_ENTRIES, may_cut, norm_only
    kernels, *terms = packed
    weights, ends = np.array(flat.weights, work), np.array([len(sizes)], _INDEX)
    ((_, _, _, norm, *_),) = kernels.round_sums(*terms, weights, ends, *settings)
    return None if math.isnan(norm) else norm


def small_inner(left: Tucker, right: Tucker) -> Any:
    """Return the inner product of two tensors."""
    ours, theirs = left.sizes, right.sizes
    core, columns, ranks, work = left.packed
    other_core, other_columns, other_ranks, dtype = right.packed
    if ours.entries * theirs.widest + theirs.entries * ours.widest > _MOST_INNER_WORK:
        return None
    if work != dtype or work.char not in "dD":
        work = in_double(np.promote_types(work, dtype))
        return small_inner(tree.widen(left, work), tree.widen(right, work))
    if (kernels := compiled.load(work.kind == "c")) is None:
        return None
    shape = ours.shape_array
    product = kernels.inner(shape, core, columns, ranks, other_core, other_columns, other_ranks)
    return work.type(product) if product == product else None  # The kernel declines with NaN.


def small_product(monomial: Monomial, work: DType) -> Tucker | None:
    """Return the elementwise product of several tensors."""
    sizes = formed_sizes(monomial)
    if sizes.in_core > SMALL_CORE or (packed := _pack([monomial], [sizes], work)) is None:
        return None
    return tree.adopt(packed[2].reshape(sizes.ranks), packed[3], sizes.shape)


def _round_chunk(
    joined: Flat, sizes: list[Sizes], ends: dict[int, int], options: Options
) -> dict[int, Tucker]:
    """Round in one call the sums that were `joined`; `ends` says by their places where each stops."""
    shape, dtype = sizes[0].shape, joined.dtype
    work, tol, max_rank = in_double(dtype), checks.tolerance(options.tol, dtype), _NO_LIMITS
    if limits := checks.rank_limits(options.max_rank, len(shape)):
        max_rank = np.array(list(map(min, limits, shape)), _INDEX)
    storage = checks.PRECISION[dtype] - EPS  # This is 0 unless the result is in single precision.
    may_cut = options.method == "auto"
    room = SMALL_CORE if may_cut else _MOST_CORE_ENTRIES
    if options.max_bytes is not None:
        room = int(min(room, options.max_bytes / (WORK_COPIES * work.itemsize)))
    if (packed := _pack(joined.monomials, sizes, work)) is None:
        return {}
    kernels, *terms = packed
    weights, stops = np.array(joined.weights, work), np.array([*ends.values()], _INDEX)
    outcomes = kernels.round_sums(
        *terms, weights, stops, max_rank, tol, options.atol, storage, room, may_cut, False
    )

    results = {}
    for place, outcome in zip(ends, outcomes):
        core, columns, ranks, norm, error, bound, unreliable, bases, project, truncate = outcome
        if math.isnan(norm) or (storage and norm and not _LEAST_SINGLE < norm < _LARGEST_SINGLE):
            continue
        if (ranks := tuple(memoryview(ranks).cast("q")))[0] == 0:
            z = tree.zero(shape, dtype)
        else:
            z = tree.adopt(np.ndarray(ranks, work, core), np.frombuffer(columns, work), shape)
        if storage or z.sizes.widest**2 > z.sizes.in_core:
            core, rows = drop_unused_ranks(z.core, z.rows)
            z = tree.from_rows(core.astype(dtype), rows)
        timings = {"bases": bases, "project": project, "truncate": truncate}
        info = SumInfo("direct", error, (), timings, None, bound, unreliable)
        results[place] = tree.with_info(z, info)
    return results


def _pack(monomials: list[Monomial], sizes: list[Sizes], work: DType) -> Any:
    """Return the kernels, the shape, and all cores, columns and ranks, each end to end.

    Products are formed on the way.
    """
    if (kernels := compiled.load(work.kind == "c")) is None:
        return None
    cores, columns, ranks, dtypes = zip(*[x.packed for own in monomials for x in own])
    if dtypes.count(work) < len(dtypes):
        return _pack([tuple([tree.widen(x, work) for x in own]) for own in monomials], sizes, work)
    # Joining bytes takes a quarter of the time of np.concatenate.
    shape, join = sizes[0].shape_array, b"".join
    table = np.ndarray((len(ranks), len(shape)), _INDEX, join(ranks))
    terms = np.frombuffer(join(cores), work), np.frombuffer(join(columns), work), table
    if len(ranks) == len(monomials):
        return kernels, shape, *terms
    counts, new_ranks, in_cores, in_columns = [], [], 0, 0
    for own, monomial in zip(sizes, monomials):
        counts.append(len(monomial))
        new_ranks.append(own.rank_array)
        in_cores, in_columns = in_cores + own.in_core, in_columns + own.ends[-1]
    table = np.ndarray((len(sizes), len(shape)), _INDEX, join(new_ranks))
    formed = np.empty(in_cores, work), np.empty(in_columns, work), table
    is_safe = kernels.form_products(shape, *terms, np.array(counts, _INDEX), *formed)
    return (kernels, shape, *formed) if is_safe else None
