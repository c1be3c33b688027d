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
from ..kernels.hosvd import drop_unused_ranks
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


def round_small(flats: Sequence[Flat], options: Options) -> dict[int, Tucker]:
    """Round as ``"direct"`` does, on all cores. Returns by their places the sums that it took."""
    if len(flats) == 1:
        return _round_chunk(flats, [0], options) if entries_if_small(flats[0]) else {}
    chunks: dict[Any, list[int]] = {}  # of one shape and dtype, and about a millisecond's work
    entries_by_kind: dict[Any, int] = {}
    for place, flat in enumerate(flats):
        if entries := entries_if_small(flat):
            earlier = entries_by_kind.get(kind := (flat.shape, flat.dtype), 0)
            chunks.setdefault((kind, earlier // SMALL_ENTRIES), []).append(place)
            entries_by_kind[kind] = earlier + entries

    def work(places: list[int]) -> dict[int, Tucker]:
        return _round_chunk([flats[at] for at in places], places, options)

    kernels = compiled.load(flats[0].dtype.kind == "c") if len(chunks) > 1 else None
    parts = run_on_threads(work, list(chunks.values()), kernels.threads if kernels else 1)
    return {place: z for part in parts for place, z in part.items()}


def small_norm(flat: Flat) -> float | None:
    """Return the norm of a sum."""
    work = in_double(flat.dtype)
    if not entries_if_small(flat) or (kernels := compiled.load(work.kind == "c")) is None:
        return None
    tol, atol, storage, may_cut, norm_only = 0.0, 0.0, 0.0, False, True
    settings = _NO_LIMITS, tol, atol, storage, _MOST_CORE_ENTRIES, may_cut, norm_only
    ((_, _, _, norm, *_),) = kernels.round_sums(*_pack([flat], work), *settings)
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


def small_projection(flats: Sequence[Flat], rows: Array, sizes: Sizes) -> Array | None:
    """Return the sums' cores, end to end, in terms of rows that are laid out as in `sizes`."""
    if (kernels := compiled.load(rows.dtype.kind == "c")) is None:
        return None
    if not all([0 < entries_if_small(flat) <= SMALL_ENTRIES for flat in flats]):
        return None
    cores = np.zeros(len(flats) * sizes.in_core, rows.dtype)
    is_done = kernels.project(*_pack(flats, rows.dtype), sizes.rank_array, rows, cores)
    return cores if is_done else None


def small_product(monomial: Monomial, work: DType) -> Tucker | None:
    """Return the elementwise product of several tensors."""
    sizes = formed_sizes(monomial)
    if sizes.in_core > SMALL_CORE or (kernels := compiled.load(work.kind == "c")) is None:
        return None
    core, columns, is_safe = kernels.form_product(*_pack([Flat([monomial], [1.0], work)], work))
    return _adopt(core, columns, sizes, work) if is_safe else None


def _round_chunk(flats: Sequence[Flat], places: list[int], options: Options) -> dict[int, Tucker]:
    """Round sums of one shape and dtype in one call of the kernel."""
    shape, dtype = flats[0].shape, flats[0].dtype
    work, tol, max_rank = in_double(dtype), checks.tolerance(options.tol, dtype), _NO_LIMITS
    if limits := checks.rank_limits(options.max_rank, len(shape)):
        max_rank = np.array(list(map(min, limits, shape)), np.int64)
    storage = checks.PRECISION[dtype] - EPS  # This is 0 unless the result is in single precision.
    may_cut = options.method == "auto"
    room = SMALL_CORE if may_cut else _MOST_CORE_ENTRIES
    if options.max_bytes is not None:
        room = int(min(room, options.max_bytes / (WORK_COPIES * work.itemsize)))
    if (kernels := compiled.load(work.kind == "c")) is None:
        return {}
    settings = max_rank, tol, options.atol, storage, room, may_cut, False
    results = {}
    for place, outcome in zip(places, kernels.round_sums(*_pack(flats, work), *settings)):
        core, columns, ranks, norm, error, bound, noise, unreliable, *seconds = outcome
        if math.isnan(norm) or (storage and norm and not _LEAST_SINGLE < norm < _LARGEST_SINGLE):
            continue
        sizes = tucker.sizes_of(shape, tuple(memoryview(ranks).cast("q")))
        z = _adopt(core, columns, sizes, work) if sizes.in_core else tucker.zero(shape, work)
        if storage or sizes.widest**2 > sizes.in_core:
            core, rows = drop_unused_ranks(z.core, z.rows)
            z = tucker.from_rows(core.astype(dtype), rows)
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


def _adopt(core: Any, columns: Any, sizes: Sizes, work: DType) -> Tucker:
    """Make a tensor of the memory that a kernel has returned."""
    return tucker.adopt(np.ndarray(sizes.ranks, work, core), np.frombuffer(columns, work), sizes)
