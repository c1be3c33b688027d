"""``tuckerlab sum`` and ``tuckerlab info``."""

from __future__ import annotations

import json
import logging
import math
import sys
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from time import perf_counter
from typing import Any

from tqdm import tqdm

from .._support.checks import require_same_shapes, whole_number
from .._support.files import atomic_write, require_writable
from .._support.memory import TooLargeError, format_bytes, require_memory
from .._support.messages import RoundoffWarning, collect_warnings, say
from ..arrays.array import TuckerArray, largest_ranks
from ..evaluation.rounding import relative_error, round_sum
from ..io.folders import OUTPUT_MARK, list_files
from ..io.streaming import Progress, bytes_in_memory, stream_sum
from ..io.tensors import find_writer, load, load_term
from ..io.weights import match_weights
from ..tensors.tree import TuckerSum
from ..tensors.tucker import Tucker

# Terms are streamed if together they exceed this size, and also this many times the largest one.
_IN_MEMORY_BYTES, _FEW_TERMS = 2**27, 2
_QUIET_SECONDS = 5  # A shorter run writes no progress to a log.
_STREAMING_METHODS = ("auto", "adaptive")


def sum_files(args: Namespace) -> int:
    """Add up files, write the result, and print what was done."""
    start, files = perf_counter(), _list_inputs(args)
    with collect_warnings(RoundoffWarning) as notes:
        z, error = _sum(files, args)
    _check_output(args)  # Check again, since another run may have written it meanwhile.
    is_beside = any(args.out.parent.samefile(folder) for folder in {f.parent for f in files})
    with atomic_write(args.out) as stream:  # The mark keeps a sum of its folder from adding it.
        find_writer(args.out)(stream, z, OUTPUT_MARK if is_beside else "")
    if not notes and error and error > args.tol > 0 and error * z.norm() > args.atol:
        ways_out = ["drop --max-rank"] if args.max_rank else []
        ways_out += ["use --method auto"] if args.method != "auto" else []
        advice = ", or ".join(ways_out) or "use a larger one"
        notes = [f"the error, {error:.1e}, is above --tol; {advice}"]
    for note in notes:
        say(f"tuckerlab: warning: {note}", sys.stderr)
    facts = {"output": str(args.out), "files": len(files), "method": z.info and z.info.method}
    facts |= {**_describe(z), "error": error, "seconds": perf_counter() - start}
    _print_facts(facts, args.json)
    return 0


def _sum(files: list[Path], args: Namespace) -> tuple[Tucker, float | None]:
    """Return the sum, and its relative error if that can be had."""
    weights = match_weights(args.weights, args.inputs, files)
    options = {"tol": args.tol, "atol": args.atol, "max_rank": args.max_rank, "rng": args.seed}
    on_cluster = args.workers is not None or args.scheduler
    if on_cluster and args.method not in _STREAMING_METHODS:
        raise ValueError(f"--method {args.method} needs all terms in one place; use auto")
    terms = None if on_cluster else _load_all(files, args)
    if terms is None:
        with (
            _connect_to_cluster(args) if on_cluster else nullcontext() as client,
            _show_progress() as progress,
        ):
            options |= {"client": client, "variable": args.variable, "progress": progress}
            z = stream_sum(args.inputs, args.weights, **options)
        return z, z.info.error if z.info else None
    total = TuckerSum(terms, weights)
    z = round_sum(total, method=args.method, **options)
    error = z.info.error if z.info else None
    if error is None:
        with suppress(TooLargeError):  # The exact error can need more memory than the sum did.
            error = min(relative_error(total, z), sys.float_info.max)
    return z, error


def describe_file(args: Namespace) -> int:
    """Print what a file holds."""
    x = load(args.file, variable=args.variable)
    facts: dict[str, Any] = {"file": str(args.file)}
    if isinstance(x, TuckerArray):
        largest = largest_ranks(x)
        facts |= {"cells": len(x), "shape": x.shape[1:], "ranks": largest, "dtype": str(x.dtype)}
    else:
        facts |= {"terms": len(x.terms) if isinstance(x, TuckerSum) else 1, **_describe(x)}
    _print_facts(facts | ({} if isinstance(x, TuckerSum) else {"norm": x.norm()}), args.json)
    return 0


def _check_output(args: Namespace) -> None:
    find_writer(args.out)
    require_writable(args.out)
    if args.out.exists() and not args.force:
        raise FileExistsError(f"{args.out} exists; pass --force to replace it")


def _list_inputs(args: Namespace) -> list[Path]:
    """List the files to add, and refuse an output that would fail or count as one of them."""
    _check_output(args)
    files = list_files(args.inputs)
    if args.out.exists() and any(file.samefile(args.out) for file in files):
        raise ValueError(f"{args.out} is also among the inputs; write the sum somewhere else")
    folders = args.out.parent, args.out.resolve().parent
    if any(folder.samefile(path) for path in args.inputs for folder in folders):
        raise ValueError(
            f"{args.out} is in a folder of inputs, whose next sum would add it; write it elsewhere"
        )
    return files


def _load_all(files: list[Path], args: Namespace) -> list[Any] | None:
    """Return the files' tensors, or None as soon as they prove large enough to stream."""
    on_disk, can_stream = [file.stat().st_size for file in files], args.method in _STREAMING_METHODS
    if can_stream and _is_better_streamed(sum(on_disk), max(on_disk)):
        return None
    if not can_stream:
        what = f"Holding all terms for {args.method}"
        require_memory(sum(on_disk), what, "Use auto.", copies=1.5)
    terms: list[Any] = []
    held = largest = 0  # in bytes of memory, which can far exceed the size of a compressed file
    with _show_progress() as progress:
        for done, file in enumerate(files, 1):
            terms.append(load_term(file, args.variable))
            require_same_shapes([terms[0].shape, terms[-1].shape], [files[0], file])
            size = bytes_in_memory(terms[-1])
            held, largest = held + size, max(largest, size)
            if can_stream and _is_better_streamed(held, largest) and done < len(files):
                return None
            progress("reading", done, len(files))
    return terms


def _is_better_streamed(total: int, largest: int) -> bool:
    """Tell whether to stream. That still holds one whole file, so a few files gain nothing."""
    return total > max(_IN_MEMORY_BYTES, _FEW_TERMS * largest)


@contextmanager
def _show_progress() -> Iterator[Progress]:
    """Show a bar on a terminal. A log gets a line per pass, once the run has taken a while."""
    start = perf_counter()
    with tqdm(disable=None, leave=False, unit="") as bar:

        def update(name: str, done: int, total: int) -> None:
            if not bar.disable:
                if done <= 1:
                    bar.reset(total)
                    bar.set_description(name)
                bar.update(done - bar.n)
            elif done == total and perf_counter() - start > _QUIET_SECONDS:
                print(f"{name}: done", file=sys.stderr)

        yield update


@contextmanager
def _connect_to_cluster(args: Namespace) -> Iterator[Any]:
    """Yield a Dask client of the cluster at --scheduler, or of a new one on this machine."""
    try:
        from distributed import Client, KilledWorker, LocalCluster
    except ImportError:
        raise ValueError(
            'a cluster needs the dask extra: pip install ".[dask]" in the checkout'
        ) from None
    import dask

    with ExitStack() as stack:
        address = args.scheduler
        if address is None:
            stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
            address = stack.enter_context(
                LocalCluster(
                    n_workers=whole_number(args.workers, "--workers", 1),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                    worker_dashboard_address="127.0.0.1:0",
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = stack.enter_context(Client(address, timeout=10, set_as_default=False))
            if not client.nthreads():
                print("tuckerlab: waiting for the cluster to get a worker", file=sys.stderr)
            yield client
        except (KilledWorker, CancelledError, RuntimeError, ImportError) as error:
            raise OSError(
                "the cluster failed; check that its scheduler and workers have tuckerlab and "
                f"enough memory: {error}"
            ) from None


def _describe(x: Tucker | TuckerSum) -> dict[str, Any]:
    size = sum(term.nbytes for term in TuckerSum([x]).terms)
    compression = math.prod(x.shape) * x.dtype.itemsize / size
    return {
        "shape": x.shape,
        "ranks": x.ranks,
        "dtype": str(x.dtype),
        "bytes": size,
        "compression": compression,
    }


def _print_facts(facts: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(facts))
        return
    for name, value in facts.items():
        if name == "bytes":
            name, value = "size", format_bytes(value)
        elif value is None:
            value = "unknown"
        elif name == "compression":
            value = f"{value:.3g} times, against the dense tensor"
        elif isinstance(value, float):
            value = f"{value:.6g}" if name == "norm" else f"{value:.3g}"
        say(f"{name:12} {value}")
