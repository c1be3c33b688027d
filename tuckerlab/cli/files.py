"""``tuckerlab sum`` and ``tuckerlab info``."""

from __future__ import annotations

import json
import logging
import math
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from time import perf_counter
from typing import Any

from tqdm import tqdm

from .._checks import whole_number
from .._resources import TooLargeError, format_bytes, require_memory
from ..io.streaming import Progress, stream_sum
from ..io.tensors import load, save, tensor_files, writer_for
from ..io.weights import read_weights
from ..rounding import relative_error, round_sum
from ..summation import RoundoffWarning
from ..tucker import Tucker, TuckerSum

_IN_MEMORY_BYTES, _FEW = 2**27, 2


def sum_files(args: Namespace) -> int:
    """Add up files, write the result, and print what was done."""
    start, files = perf_counter(), _inputs(args)
    with warnings.catch_warnings(record=True, action="always", category=RoundoffWarning) as caught:
        z, error = _sum(files, args)
    _check_output(args)  # again: another run may have finished meanwhile
    save(args.out, z)
    notes = [str(w.message) for w in caught if w.category is RoundoffWarning]
    if not notes and error and error > args.tol > 0 and error * z.norm() > args.atol:
        notes = [f"the error, {error:.1e}, is above --tol; drop --max-rank, or use --method auto"]
    for note in notes:
        print("tuckerlab: warning:", note, file=sys.stderr)
    facts = {"output": str(args.out), "files": len(files), "method": z.info and z.info.method}
    facts |= {**_facts(z), "error": error, "seconds": perf_counter() - start}
    _show(facts, args.json)
    return 0


def _sum(files: list[Path], args: Namespace) -> tuple[Tucker, float | None]:
    """Return the sum, and its relative error if that can be had."""
    weights = None if args.weights is None else read_weights(args.weights, files)
    options = {"tol": args.tol, "atol": args.atol, "max_rank": args.max_rank, "rng": args.seed}
    sizes = [file.stat().st_size for file in files]
    on_cluster = args.workers is not None or args.scheduler
    can_stream = args.method in ("auto", "adaptive")
    if on_cluster and not can_stream:
        raise ValueError(f"--method {args.method} needs all terms in one place; use auto")
    # Streaming holds a whole file anyway, so a few large files gain nothing from it.
    if on_cluster or (can_stream and sum(sizes) > max(_IN_MEMORY_BYTES, _FEW * max(sizes))):
        with _cluster(args) if on_cluster else nullcontext() as client, _progress() as progress:
            z = stream_sum(
                files, weights, client=client, variable=args.variable, progress=progress, **options
            )
        return z, z.info.error if z.info else None
    if not can_stream:
        require_memory(sum(sizes), f"Holding all terms for {args.method}", "Use auto.", copies=1.5)
    with _progress() as progress:
        total = TuckerSum(_load_all(files, args.variable, progress), weights)
    z = round_sum(total, method=args.method, **options)
    error = z.info.error if z.info else None
    if error is None:
        with suppress(TooLargeError):  # the check can need a larger core than the sum did
            error = min(relative_error(total, z), sys.float_info.max)
    return z, error


def info(args: Namespace) -> int:
    """Print what a file holds."""
    x = load(args.file, variable=args.variable)
    terms = len(x.terms) if isinstance(x, TuckerSum) else 1
    facts = {"file": str(args.file), "terms": terms, **_facts(x)}
    _show(facts | ({"norm": x.norm()} if isinstance(x, Tucker) else {}), args.json)
    return 0


def _check_output(args: Namespace) -> None:
    writer_for(args.out)
    if not args.out.parent.is_dir() or args.out.is_dir():
        raise ValueError(f"{args.out}: give a file name in a folder that exists")
    if args.out.exists() and not args.force:
        raise FileExistsError(f"{args.out} exists; pass --force to replace it")
    if not os.access(args.out.parent, os.W_OK):
        raise PermissionError(f"{args.out}: its folder cannot be written to; choose another")


def _inputs(args: Namespace) -> list[Path]:
    """List the files to add, and refuse an output that would fail or destroy one of them."""
    _check_output(args)
    files = tensor_files(args.inputs)
    if args.out.exists() and any(file.samefile(args.out) for file in files):
        raise ValueError(f"{args.out} is also among the inputs; write the sum somewhere else")
    return files


def _load_all(files: list[Path], variable: str | None, progress: Progress) -> list[Any]:
    terms: list[Any] = []
    for done, file in enumerate(files, 1):
        terms.append(load(file, variable=variable))
        if terms[-1].shape != terms[0].shape:
            raise ValueError(
                f"{file} has shape {terms[-1].shape}, but {files[0]} has {terms[0].shape}; "
                "all terms need one shape"
            )
        progress("reading", done, len(files))
    return terms


@contextmanager
def _progress() -> Iterator[Progress]:
    """Show a bar on a terminal. A log gets a line per pass, once the run has taken a while."""
    start = perf_counter()
    with tqdm(disable=None, leave=False, unit="") as bar:

        def update(name: str, done: int, total: int) -> None:
            if not bar.disable:
                if done <= 1:
                    bar.reset(total)
                    bar.set_description(name)
                bar.update(done - bar.n)
            elif done == total and perf_counter() - start > 5:
                print(f"{name}: done", file=sys.stderr)

        yield update


@contextmanager
def _cluster(args: Namespace) -> Iterator[Any]:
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


def _facts(x: Tucker | TuckerSum) -> dict[str, Any]:
    size = sum(term.nbytes for term in TuckerSum([x]).terms)
    compression = math.prod(x.shape) * x.dtype.itemsize / size
    return {
        "shape": x.shape,
        "ranks": x.ranks,
        "dtype": str(x.dtype),
        "bytes": size,
        "compression": compression,
    }


def _show(facts: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(facts))
        return
    for name, value in facts.items():
        if name == "bytes":
            name, value = "size", format_bytes(value)
        elif value is None:
            value = "unknown"
        elif isinstance(value, float):
            value = (
                f"{value:.{6 if name == 'norm' else 3}g}"
                + " times, against the dense tensor" * (name == "compression")
            )
        print(f"{name:12} {printable(str(value))}")


def printable(text: str) -> str:
    """Keep text to one line, with no control character that a terminal would act on."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
