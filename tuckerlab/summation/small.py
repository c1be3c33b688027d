"""Hand small sums, inner products and products to the compiled kernels.

Each function returns None where the kernels do not apply, and the caller then uses NumPy.
"""

import math
import operator
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from .._support import Array, DType, checks, in_double
from .._support.threads import run_on_threads
from ..kernels import compiled
from ..kernels.multilinear import EPS
from ..tensors import tucker
from ..tensors.tucker import Sizes, SumInfo, Tucker
from .options import WORK_COPIES, Options
from .terms import Flat, Monomial

# Past these numbers of entries, sketches and BLAS win. benchmarks/switches.py checks them.
SMALL_ENTRIES = 2**17  # in all terms of a sum
SMALL_CORE = 2**18  # in a core that "auto" forms without trying a sketch
_MOST_CORE_ENTRIES = 2**20  # in a core where a sketch is no option: "direct", and norms
_MOST_NARROW_ENTRIES = 2**22  # in all terms, if no basis can have more than NARROW vectors
_MOST_COLUMNS = 2**12  # in a stacked factor of such a sum, which then stays in the cache
_MOST_INNER_WORK = 2**21  # in each term of an inner product, times the other term's rank

_LARGEST_SINGLE = float(np.finfo(np.float32).max)
_LEAST_SINGLE = 1e-30  # A norm nearer to underflow in single precision is left to NumPy to judge.
_NO_LIMITS = np.zeros(0, np.int64)
_NO_SPAN = {np.dtype(work): np.zeros(0, work) for work in "dD"}


def formed_sizes(monomial: Monomial) -> Sizes:
    """Return the sizes that a monomial has as one tensor: the ranks of its leaves multiply."""
    sizes = monomial[0].sizes
    for leaf in monomial[1:]:
        sizes = _product_sizes(sizes, leaf.sizes)
    return sizes


@lru_cache(maxsize=4096)
def _product_sizes(left: Sizes, right: Sizes) -> Sizes:
    return tucker.sizes_of(left.shape, tuple(map(operator.mul, left.ranks, right.ranks)))


def entries_if_small(flat: Flat) -> int:
    """Return the entries of a sum's formed monomials if it is small, else 0."""
    entries = in_cores = height = 0
    for monomial in flat.monomials:
        if not isinstance(monomial[0], Tucker):
            return 0
        sizes = formed_sizes(monomial)
        entries += sizes.entries
        in_cores += sizes.in_core
        height += sizes.widest
    if entries <= SMALL_ENTRIES:
        return entries
    is_narrow = min(height, max(flat.shape)) <= compiled.NARROW and height <= _MOST_COLUMNS
    fits = entries <= _MOST_NARROW_ENTRIES and in_cores <= SMALL_CORE
    return entries if is_narrow and fits else 0


def round_small(flats: Sequence[Flat], options: Options, span: Any = None) -> dict[int, Tucker]:
    """Round as ``"direct"`` does, on all cores. Returns by their places the sums that it took."""
    if len(flats) == 1:
        return _round_chunk(flats, [0], options, span) if entries_if_small(flats[0]) else {}
    chunks: dict[Any, list[int]] = {}  # of one shape and dtype, and about a millisecond's work
    entries_by_kind: dict[Any, int] = {}
    for place, flat in enumerate(flats):
        if entries := entries_if_small(flat):
            earlier = entries_by_kind.get(kind := (flat.shape, flat.dtype), 0)
            chunks.setdefault((kind, earlier // SMALL_ENTRIES), []).append(place)
            entries_by_kind[kind] = earlier + entries

    def work(places: list[int]) -> dict[int, Tucker]:
        return _round_chunk([flats[at] for at in places], places, options, span)

    kernels = compiled.load(flats[0].dtype.kind == "c") if len(chunks) > 1 else None
    parts = run_on_threads(work, list(chunks.values()), kernels.threads if kernels else 1)
    return {place: z for part in parts for place, z in part.items()}


def small_norm(flat: Flat) -> float | None:
    """Return the norm of a sum."""
    work = in_double(flat.dtype)
    if not entries_if_small(flat) or (kernels := compiled.load(work.kind == "c")) is None:
        return None
    ((_, _, norm, *_),) = kernels.round_sums(*_pack([flat], work), *norm_settings(work))
    return None if math.isnan(norm) else norm


def small_inner(left: Tucker, right: Tucker) -> Any:
    """Return the inner product of two tensors."""
    ours, theirs, work = left.sizes, right.sizes, left.dtype
    if ours.entries * theirs.widest + theirs.entries * ours.widest > _MOST_INNER_WORK:
        return None
    if work != right.dtype or work.char not in "dD":
        work = in_double(np.promote_types(work, right.dtype))
        left, right = tucker.widen(left, work), tucker.widen(right, work)
    if (kernels := compiled.load(work.kind == "c")) is None:
        return None
    product = kernels.inner(
        ours.shape_array, ours.rank_array, left.core.ravel(), left.columns,
        theirs.rank_array, right.core.ravel(), right.columns,
    )  # fmt: skip
    return work.type(product) if product == product else None  # The kernel declines with NaN.


def small_projection(flat: Flat, x: Tucker) -> Array | None:
    """Return a sum's flat core in terms of the factors of x, whose type must hold the sum's."""
    if (kernels := compiled.load(x.dtype.kind == "c")) is None:
        return None
    if not 0 < entries_if_small(flat) <= SMALL_ENTRIES:
        return None
    core = np.zeros(x.sizes.in_core, x.dtype)
    kernels.project(*_pack([flat], x.dtype), x.sizes.rank_array, x.columns, core)
    return core if core[0] == core[0] else None


def small_product(monomial: Monomial, work: DType) -> Tucker | None:
    """Return the elementwise product of several tensors."""
    sizes = formed_sizes(monomial)
    if sizes.in_core > SMALL_CORE or (kernels := compiled.load(work.kind == "c")) is None:
        return None
    formed = kernels.form_products(*_pack([Flat([monomial], [1.0], work)], work))
    core, columns, weight = (np.frombuffer(memory, work) for memory in formed)
    return tucker.adopt(core.reshape(sizes.ranks), columns, sizes) if weight[0] == 1 else None


def rounding_settings(
    options: Options, shape: tuple[int, ...], dtype: DType, span: Array | None
) -> tuple[Any, ...]:
    """Return the arguments after the plan, for the kernel that rounds. A `span` is to be kept."""
    work, tol, max_rank = in_double(dtype), checks.tolerance(options.tol, dtype), _NO_LIMITS
    if limits := checks.rank_limits(options.max_rank, len(shape)):
        max_rank = np.array(list(map(min, limits, shape)), np.int64)
    storage = checks.PRECISION[dtype] - EPS  # This is 0 unless the result is in single precision.
    may_cut, norm_only = options.method == "auto", False
    room = SMALL_CORE if may_cut else _MOST_CORE_ENTRIES
    if options.max_bytes is not None:
        room = int(min(room, options.max_bytes / (WORK_COPIES * work.itemsize)))
    span = _NO_SPAN[work] if span is None else span
    return span, max_rank, tol, options.atol, storage, room, may_cut, norm_only


def norm_settings(work: DType) -> tuple[Any, ...]:
    """Return the arguments with which the same kernel finds only norms."""
    tol, atol, storage, may_cut, norm_only = 0.0, 0.0, 0.0, False, True
    return _NO_SPAN[work], _NO_LIMITS, tol, atol, storage, _MOST_CORE_ENTRIES, may_cut, norm_only


def is_taken(norm: Any, dtype: DType) -> Any:
    """Tell by its norm whether the kernel has rounded a sum, or each of several, for this type."""
    if dtype.char in "dD":
        return norm == norm
    return (norm == 0) | ((norm > _LEAST_SINGLE) & (norm < _LARGEST_SINGLE))


def _round_chunk(
    flats: Sequence[Flat], places: list[int], options: Options, span: Array | None
) -> dict[int, Tucker]:
    """Round sums of one shape and dtype in one call of the kernel."""
    shape, dtype = flats[0].shape, flats[0].dtype
    work, settings = in_double(dtype), rounding_settings(options, shape, dtype, span)
    if (kernels := compiled.load(work.kind == "c")) is None:
        return {}
    results = {}
    for place, outcome in zip(places, kernels.round_sums(*_pack(flats, work), *settings)):
        memory, ranks, norm, error, bound, noise, unreliable, seconds = outcome
        if not is_taken(norm, dtype):
            continue
        sizes = tucker.sizes_of(shape, tuple(memoryview(ranks).cast("q")))
        leaf = np.frombuffer(memory, work)[len(shape) :].astype(dtype, copy=False)
        z = tucker.adopt(leaf[: sizes.in_core].reshape(sizes.ranks), leaf[sizes.in_core :], sizes)
        timings = {"bases": seconds[0], "project": seconds[1], "truncate": seconds[2]}
        info = SumInfo("direct", error, (), timings, None, bound, noise, unreliable)
        results[place] = tucker.with_info(z, info)
    return results


def _pack(flats: Sequence[Flat], work: DType) -> tuple[Array, Array, Array]:
    """Return the shape, the stream and the plan that `kernels.compiled.products` reads."""
    buffers: list[Any] = []
    plan: list[complex] = []
    for flat in flats:
        plan.append(len(flat.weights))
        for monomial, weight in zip(flat.monomials, flat.weights):
            plan += weight, len(monomial)
            for x in monomial:
                buffers += x.packed if x.dtype == work else tucker.widen(x, work).packed
    # Joining bytes takes a quarter of the time of np.concatenate.
    return x.sizes.shape_array, np.frombuffer(b"".join(buffers), work), np.array(plan, work)
