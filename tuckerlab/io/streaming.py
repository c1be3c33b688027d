"""The adaptive sum of terms that are not all in memory: in files, or on a Dask cluster.

The sketch and the projection are sums over terms. So each part of the input runs the usual
kernels on its own, with test matrices rebuilt from a seed, and the results are added up.
"""

from __future__ import annotations

import itertools
import operator
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from .._support import Array
from .._support.checks import in_order, weight_vector
from ..expressions.values import without_products
from ..kernels.multilinear import frobenius
from ..summation.adaptive import adaptive_sum
from ..summation.options import Job, Options
from ..summation.stacked import StackedTerms
from ..summation.terms import in_double, stored_entries, warn_if_unreliable
from ..tucker import Tucker, TuckerSum, expression_of, tensor_from
from .limits import Limits
from .numpy_files import describe_npz, is_ours, open_archive
from .tensors import list_tensor_files, load_term, name_in_errors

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
    weights: Sequence[complex] | Array | None = None,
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
    weights : array_like, optional
        One number per file, or per element of the bag.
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
        Its ``info.timings`` has one entry per stage, and "survey" for the look at the headers.
    """
    start = perf_counter()
    options = Options(
        tol=tol,
        atol=atol,
        max_rank=max_rank,
        oversampling=oversampling,
        rng=rng,
        max_bytes=max_bytes,
    )
    # Making a job refuses bad options, before any pass.
    Job(options, np.dtype(float), np.asarray(max_rank).size)
    client = client or _client_holding(source)
    terms = _SplitTerms(
        _parts(source, client, weights is not None), weights, variable, client, progress
    )
    job = Job(options, terms.result_dtype, len(terms.shape))
    job.timings["survey"] = perf_counter() - start
    (result,) = adaptive_sum(terms, job)
    warn_if_unreliable([result])
    return tensor_from(result)


def _client_holding(source: Any) -> Any:
    """Return the client of a bag whose data lie on a cluster, else None."""
    if not hasattr(source, "to_delayed") or "distributed" not in sys.modules:
        return None
    distributed, graph = sys.modules["distributed"], source.__dask_graph__()
    if futures := distributed.futures_of(source):
        return futures[0].client
    # A bag that was made from futures keeps only their keys, which lead out of its graph.
    needed = {key for task in graph.values() for key in getattr(task, "dependencies", ())}
    return distributed.get_client() if needed - set(graph) else None


def _parts(source: Any, client: Any, is_weighted: bool) -> list[Any]:
    """Cut the input into lists of bounded size; for a bag, into its delayed partitions."""
    if hasattr(source, "to_delayed"):
        return list(source.to_delayed())
    if isinstance(source, set | frozenset) and not is_weighted:
        source = list(source)
    entries = [source] if isinstance(source, str | os.PathLike) else in_order(source, "the paths")
    if not entries or not all(isinstance(entry, str | os.PathLike) for entry in entries):
        raise TypeError("give paths or a Dask bag; for tensors in memory, use round_sum")
    paths = [path.absolute() if client else path for path in list_tensor_files(entries)]
    sizes = np.array([path.stat().st_size for path in paths]) + 2**14  # Add Python's objects.
    threads = sum(client.nthreads().values()) if client else 0
    limit = min(_PART_BYTES, sizes.sum() / (4 * threads)) if threads else _PART_BYTES
    ends = [*np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // limit)) + 1, len(paths)]
    return [paths[start:end] for start, end in zip([0, *ends], ends)]


@dataclass(frozen=True)
class _Survey:
    """What some items hold; adding two checks that they can be summed."""

    counts: list[int]  # items per part
    name: str = ""  # of the first item
    shape: tuple[int, ...] = ()
    ranks: Any = 0
    dtype: Any = np.float32

    def __add__(self, other: _Survey) -> _Survey:
        if self.shape and other.shape and self.shape != other.shape:
            raise ValueError(
                f"{other.name} has shape {other.shape}, but {self.name} has {self.shape}; "
                "all terms need one shape"
            )
        return replace(
            self if self.shape else other,
            counts=self.counts + other.counts,
            ranks=self.ranks + other.ranks,
            dtype=np.result_type(self.dtype, other.dtype),
        )


@dataclass(frozen=True)
class _Share:
    """A part's share of the sketches or the core, of the probe, and of the terms' norms."""

    arrays: list[Array]
    probe: Array
    term_norms: Array

    def __add__(self, other: _Share) -> _Share:
        arrays = list(map(operator.add, self.arrays, other.arrays))
        term_norms = np.hstack([self.term_norms, other.term_norms])
        return _Share(arrays, self.probe + other.probe, term_norms)


def _open(item: Any, variable: str | None) -> Any:
    return load_term(item, variable) if isinstance(item, str | os.PathLike) else item


def _survey(items: Sequence[Any], index: int, variable: str | None) -> _Survey:
    found = _Survey([len(items := list(items))])
    for position, item in enumerate(items):
        is_path = isinstance(item, str | os.PathLike)
        name = str(item) if is_path else f"element {position} of partition {index}"
        if not (is_path and (described := _describe(Path(name)))):
            opened = _open(item, variable)
            with name_in_errors(Path(name)):
                total = TuckerSum([opened])
            described = total.shape, np.array(total.ranks), total.dtype
        found += _Survey([], name, *described)
    return found


def _describe(path: Path) -> tuple[tuple[int, ...], Array, np.dtype[Any]] | None:
    """Return the shape, the ranks and the dtype of a file whose headers show them."""
    if path.suffix.lower() != ".npz":
        return None
    with name_in_errors(path), open_archive(path, Limits(path.stat().st_size)) as archive:
        return describe_npz(archive) if is_ours(archive) else None


class _Expected(NamedTuple):
    """What the survey found in a part."""

    weights: Array  # one per item, in the type of the work
    shape: tuple[int, ...]


def _visit(items: Sequence[Any], expected: _Expected, variable: str | None, request: Any) -> _Share:
    """Run one pass over one part. The request is the bases, or a seed and a size."""

    def share(group: list[TuckerSum]) -> _Share:
        terms = StackedTerms([without_products(expression_of(TuckerSum(group)))])
        group.clear()  # Otherwise it would still be held while the next one is opened.
        if terms.dtype != expected.weights.dtype:
            raise ValueError(_CHANGED)
        arrays = [terms.project(request)] if isinstance(request, list) else terms.sketch(*request)
        return _Share(arrays, terms.sketch(_PROBE_SEED, _PROBE_COLUMNS)[0], terms.term_norms)

    return reduce(operator.add, map(share, _groups(list(items), expected, variable)))


def _groups(items: list[Any], expected: _Expected, variable: str | None) -> Iterator[list[Any]]:
    """Open and weight the items, a few at a time: a file's size says little about its tensor's."""
    if len(items) != len(expected.weights):
        raise ValueError(_CHANGED)
    group, size = [], 0
    for at, item in enumerate(items):
        group.append(TuckerSum([_open(item, variable)], expected.weights[at : at + 1]))
        if group[-1].shape != expected.shape:
            raise ValueError(_CHANGED)
        size += bytes_in_memory(group[-1])
        if _COPIES * size >= _PART_BYTES or at == len(items) - 1:
            yield group
            group, size = [], 0


def bytes_in_memory(x: Tucker | TuckerSum) -> int:
    """Return about what a tensor or a sum takes, with its Python objects."""
    terms = TuckerSum([x]).terms  # A product counts with the size that it has when formed.
    return sum(stored_entries(t.shape, t.ranks) * t.dtype.itemsize + _OBJECT_BYTES for t in terms)


def _add(*values: Any) -> Any:
    return reduce(operator.add, values)


class _SplitTerms:
    """The `Terms` of `adaptive_sum`, with every pass mapped over the parts and reduced."""

    count = 1

    def __init__(
        self,
        parts: list[Any],
        weights: Any,
        variable: str | None,
        client: Any,
        progress: Progress | None,
    ) -> None:
        self._client, self._progress, self._passes = client, progress or (lambda *_: None), 0
        survey = self._reduce("survey", _survey, [(p, i, variable) for i, p in enumerate(parts)])
        if not survey.shape:
            raise ValueError("the bag is empty; a sum needs one term to know its shape")
        scales = weight_vector(weights, sum(survey.counts))
        self.shape, self.rank_bounds = survey.shape, np.minimum(survey.ranks, survey.shape)[None]
        self.result_dtype = np.result_type(survey.dtype, "c8" if scales.dtype.kind == "c" else "f4")
        self.dtype: np.dtype[Any] = in_double(self.result_dtype)
        # Complex weights make a part of real terms work in complex numbers, like the others.
        shares = np.split(scales.astype(self.dtype), np.cumsum(survey.counts)[:-1])
        self._work = [
            (part, _Expected(own, self.shape), variable)
            for part, own in zip(parts, shares)
            if len(own)
        ]
        self.term_norms = np.zeros((1, 1))  # Each pass finds them.
        self._probe: Array | None = None  # from the first pass

    def sketch(self, seed: int, size: int) -> list[Array]:
        return self._pass("sketch", (seed, size))

    def project(self, bases: Sequence[Array]) -> Array:
        return self._pass("project", list(bases))[0]

    def _pass(self, name: str, request: Any) -> list[Array]:
        self._passes += 1
        if self._client is not None:
            import dask

            # One node of the graph, which travels once per worker and survives a worker's death.
            request = dask.delayed(request, traverse=False)
        calls = [(*work, request) for work in self._work]
        share = self._reduce(f"pass {self._passes}: {name}", _visit, calls)
        if self._probe is None:
            self._probe = share.probe
        elif frobenius(share.probe - self._probe) > _PROBE_ROUNDOFF * share.term_norms.sum():
            raise ValueError(_CHANGED)
        self.term_norms = share.term_norms
        return list(share.arrays)

    def _reduce(self, name: str, function: Callable[..., Any], calls: list[Any]) -> Any:
        """Call `function` for each part, and add the results up."""
        self._progress(name, 0, len(calls))
        if self._client is not None:
            total = self._client.compute(_sum_as_graph(function, calls)).result()
            self._progress(name, len(calls), len(calls))
            return total
        counter = itertools.count(1)

        def counted(*arguments: Any) -> Any:
            result = function(*arguments)
            self._progress(name, next(counter), len(calls))
            return result

        if not isinstance(calls[0][0], list):
            # A bag's partitions go in one graph, or the work that they share is done for each.
            return _sum_as_graph(counted, calls).compute(scheduler="synchronous")
        # A loop, since `reduce` would hold its last two summands while the next is computed.
        total = counted(*calls[0])
        for call in calls[1:]:
            total = total + counted(*call)
        return total


def _sum_as_graph(function: Callable[..., Any], calls: list[Any]) -> Any:
    import dask

    level = [dask.delayed(function)(*call) for call in calls]
    while len(level) > 1:
        groups = (level[at : at + _FAN_IN] for at in range(0, len(level), _FAN_IN))
        level = [dask.delayed(_add)(*group) for group in groups]
    return level[0]
