"""The adaptive sum of terms that are not all in memory: in files, or on a Dask cluster.

The sketch and the projection are sums over terms. So each part of the input runs the usual
kernels on its own, with test matrices rebuilt from a seed, and the results are added up.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from time import perf_counter
from typing import Any

import numpy as np

from .._support import Array, in_double
from .._support.checks import in_order, require_same_shapes, weight_list
from ..evaluation.rounding import warn_if_unreliable
from ..evaluation.values import flat_value
from ..kernels.multilinear import frobenius
from ..summation.adaptive import adaptive_sum
from ..summation.options import Job, Options
from ..summation.products import form_products
from ..summation.stacked import StackedTerms
from ..tensors.conversion import as_tensor
from ..tensors.tree import TuckerSum
from ..tensors.tucker import Tucker, sizes_of
from .folders import list_files
from .tensors import load_term
from .weights import match_weights

Progress = Callable[[str, int, int], None]

_PART_BYTES = 2**26  # About this much of the terms is in memory at a time.
_COPIES = 4  # Packing and multiplying open terms takes this many times their memory.
_OBJECT_BYTES = 2**10  # A term's Python objects take about this much.
_FAN_IN = 4  # On Dask, this many partial results are added in one task.
# Every pass also takes one small sketch, always the same, which shows any change in the sum.
_PROBE_SEED, _PROBE_COLUMNS = 0x5EED, 2
_PROBE_ROUNDOFF = 1e-12  # Workers may add in another order, which changes the probe this much.
_CHANGED = "the terms changed between passes; persist the bag, or let the files rest"


def stream_sum(
    source: Any,
    weights: Sequence[complex] | Array | str | os.PathLike[str] | None = None,
    *,
    client: Any = None,
    tol: float = 1e-6,
    atol: float = 0.0,
    max_rank: int | Sequence[int] | None = None,
    oversampling: int = 5,
    rng: Any = None,
    max_bytes: float | None = None,
    variable: str | None = None,
    progress: Progress | None = None,
) -> Tucker:
    """Round a sum of files, or of a Dask bag, in a few passes over it.

    The result has the promise of ``round_sum(method="adaptive")``. Memory holds about 64 MiB of
    terms at a time, or one file if that is larger, however many files there are.

    Parameters
    ----------
    source : path-like, list of them, or dask.bag.Bag
        Files that `load` reads and folders of them, taken in natural order; or a bag of tensors
        or paths. A bag is computed once per pass, so persist it if that is slow or random.
    weights : array_like or path-like, optional
        One number per file, or per element of the bag. They are refused if the files' order could
        be meant otherwise, as where t10 comes before t2, or t0.2 before t0.15. A table for
        ``tuckerlab sum --weights``, or a Series of pandas, may name the files instead.
    client : distributed.Client, optional
        The cluster to run on, whose workers must see the same paths. By default, this process,
        or for a bag that is persisted on a cluster, that cluster.
    tol, atol, max_rank, oversampling, rng, max_bytes
        As in `round_sum`. Dense files are compressed to roundoff, so all of `tol` is left.
    variable : str, optional
        As in `load`.
    progress : callable, optional
        Called with the name of a pass, the parts done, and their number.

    Returns
    -------
    Tucker
        Its ``info.timings`` has one entry per stage, and "survey" for a first look at the terms.
    """
    start = perf_counter()
    options = Options(tol, atol, max_rank, "adaptive", oversampling, rng, max_bytes)
    Job(options, np.dtype(float), np.asarray(max_rank).size)  # This refuses bad options early.
    if hasattr(source, "to_delayed"):
        parts, client = source.to_delayed(), client or _client_holding(source)
    else:
        source = [source] if isinstance(source, str | os.PathLike) else source
        is_unordered = isinstance(source, set | frozenset) and weights is None
        inputs = list(source) if is_unordered else in_order(source, "the paths")
        if not inputs or not all(isinstance(path, str | os.PathLike) for path in inputs):
            raise TypeError("give paths or a Dask bag; for tensors in memory, use round_sum")
        files = list_files(inputs)
        parts, weights = _cut_into_parts(files, client), match_weights(weights, inputs, files)
    terms = _SplitTerms(parts, weights, variable, client, progress or (lambda *_: None))
    job = Job(options, terms.result_dtype, len(terms.shape))
    job.timings["survey"] = perf_counter() - start
    (z,) = adaptive_sum(terms, job)
    warn_if_unreliable([z.info.unreliable])
    return z


def _client_holding(bag: Any) -> Any:
    """Return the client of a bag whose data lie on a cluster, else None."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    if futures := distributed.futures_of(bag):
        return futures[0].client
    # A bag that was made from futures keeps only their keys, which lead out of its graph.
    graph = bag.__dask_graph__()
    needed = {key for task in graph.values() for key in getattr(task, "dependencies", ())}
    return distributed.get_client() if needed - set(graph) else None


def _cut_into_parts(files: list[Any], client: Any) -> list[list[Any]]:
    """Cut a list of files into parts of bounded size, and enough of them for all workers."""
    files = [file.absolute() if client else file for file in files]
    sizes = np.array([file.stat().st_size for file in files]) + 2**14  # Add Python's objects.
    threads = sum(client.nthreads().values()) if client else 0
    limit = min(_PART_BYTES, sizes.sum() / (4 * threads)) if threads else _PART_BYTES
    ends = [*np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // limit)) + 1, len(files)]
    return [files[start:end] for start, end in zip([0, *ends], ends)]


def _open(item: Any, variable: str | None) -> Any:
    return load_term(item, variable) if isinstance(item, str | os.PathLike) else item


def _survey(items: Sequence[Any], part: int, variable: str | None) -> list[tuple[Any, ...]]:
    """Return for each item its part, its name, its shape, its ranks and its dtype."""
    found = []
    for at, item in enumerate(items):
        name = item if isinstance(item, str | os.PathLike) else f"item {at} of partition {part}"
        x = as_tensor(_open(item, variable), name)
        found.append((part, name, x.shape, x.ranks, x.dtype))
    return found


@dataclass(frozen=True)
class _Share:
    """A part's share of the probe and the sketches or the core, and its terms' norms."""

    arrays: list[Array]
    term_norms: Array

    def __add__(self, other: _Share) -> _Share:
        arrays = list(map(add, self.arrays, other.arrays))
        return _Share(arrays, np.hstack([self.term_norms, other.term_norms]))


def _visit(items: Any, weights: Array, shape: Any, variable: str | None, request: Any) -> _Share:
    """Run one pass over one part. The request is the bases, or the arguments of `sketch`."""

    def share(group: list[TuckerSum]) -> _Share:
        terms = StackedTerms([form_products(flat_value(TuckerSum(group)))])
        group.clear()  # Otherwise it would still be held while the next one is opened.
        if (terms.shape, terms.dtype) != (shape, weights.dtype):
            raise ValueError(_CHANGED)
        arrays = [terms.project(request)] if isinstance(request, list) else terms.sketch(*request)
        return _Share([terms.sketch(_PROBE_SEED, _PROBE_COLUMNS)[0], *arrays], terms.term_norms)

    return reduce(add, map(share, _groups(list(items), weights, variable)))


def _groups(items: list[Any], weights: Array, variable: str | None) -> Iterator[list[Any]]:
    """Open and weight the items, a few at a time: a file's size says little about its tensor's."""
    if len(items) != len(weights):
        raise ValueError(_CHANGED)
    group, size = [], 0
    for at, item in enumerate(items):
        group.append(TuckerSum([_open(item, variable)], weights[[at]]))
        size += bytes_in_memory(group[-1])
        if _COPIES * size >= _PART_BYTES or at == len(items) - 1:
            yield group
            group, size = [], 0


def bytes_in_memory(x: Tucker | TuckerSum) -> int:
    """Return about what a tensor or a sum takes, with its Python objects."""
    terms = TuckerSum([x]).terms  # A product counts with the size that it has when formed.
    return sum(sizes_of(t.shape, t.ranks).entries * t.dtype.itemsize + _OBJECT_BYTES for t in terms)


class _SplitTerms:
    """The `Terms` of `adaptive_sum`, with every pass mapped over the parts and reduced."""

    count = 1

    def __init__(self, parts: Any, weights: Any, variable: Any, client: Any, progress: Any) -> None:
        self._client, self._progress, self._passes = client, progress, 0
        found = self._reduce("survey", _survey, [(p, i, variable) for i, p in enumerate(parts)])
        if not found:
            raise ValueError("the bag is empty; a sum needs one term to know its shape")
        owners, names, shapes, ranks, dtypes = zip(*found)
        require_same_shapes(list(shapes), names)
        scales = np.array(weight_list(weights, len(found)))
        self.shape, self.rank_bounds = shapes[0], np.minimum(np.sum(ranks, 0), shapes[0])[None]
        self.result_dtype = np.result_type(*set(dtypes), "c8" if np.iscomplexobj(scales) else "f4")
        self.dtype: np.dtype[Any] = in_double(self.result_dtype)
        # Complex weights make a part of real terms work in complex numbers, like the others.
        shares = np.split(scales.astype(self.dtype), np.cumsum(np.bincount(owners)))
        self._work = [(p, own, self.shape, variable) for p, own in zip(parts, shares) if len(own)]

    def sketch(self, seed: int, size: int, rough: int = 0) -> list[Array]:
        return self._pass("sketch", (seed, size, rough))

    def project(self, bases: Sequence[Array]) -> Array:
        return self._pass("project", list(bases))[0]

    def _pass(self, name: str, request: Any) -> list[Array]:
        self._passes += 1
        if self._client is not None:
            from dask import delayed

            # One node of the graph, which travels once per worker and survives a worker's death.
            request = delayed(request, traverse=False)
        calls = [(*work, request) for work in self._work]
        share = self._reduce(f"pass {self._passes}: {name}", _visit, calls)
        (probe, *arrays), self.term_norms = share.arrays, share.term_norms
        if self._passes == 1:
            self._probe = probe
        if frobenius(probe - self._probe) > _PROBE_ROUNDOFF * self.term_norms.sum():
            raise ValueError(_CHANGED)
        return arrays

    def _reduce(self, name: str, function: Callable[..., Any], calls: list[Any]) -> Any:
        """Call `function` for each part, and add the results up."""
        self._progress(name, 0, len(calls))
        if self._client is None and isinstance(calls[0][0], list):
            total = None
            for done, call in enumerate(calls, 1):
                total = function(*call) if total is None else total + function(*call)
                self._progress(name, done, len(calls))
            return total
        # A bag's partitions go in one graph, or the work that they share is done for each.
        total = _sum_as_graph(function, calls).compute(scheduler=self._client or "synchronous")
        self._progress(name, len(calls), len(calls))
        return total


def _sum_as_graph(function: Callable[..., Any], calls: list[Any]) -> Any:
    from dask import delayed

    add_up = delayed(partial(reduce, add))
    level = [delayed(function)(*call) for call in calls]
    while len(level) > 1:
        level = [add_up(level[at : at + _FAN_IN]) for at in range(0, len(level), _FAN_IN)]
    return level[0]
