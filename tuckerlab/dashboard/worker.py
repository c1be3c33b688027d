"""The process that runs the dashboard's tasks, one at a time.

It imports the library once, then forks a child for each task. So a task starts in milliseconds,
and can be ended at any point by killing its child. Where fork is not safe, children are spawned,
which is slower.
"""

from __future__ import annotations

import multiprocessing
import os
import sys
from contextlib import suppress
from multiprocessing.connection import Listener, wait
from time import monotonic
from typing import Any

import psutil

from .._resources import TooLargeError, on_one_blas_thread
from ..experiments.measure import refusal
from ..kernels import compiled
from . import tasks


def _run(pipe: Any, name: str, arguments: dict[str, Any]) -> None:
    if sys.platform == "linux":  # a backstop for any allocation that the library does not foresee
        import resource

        limit = psutil.Process().memory_info().vms + 2 * tasks.MAX_BYTES
        with suppress(ValueError):  # a lower limit is already in force
            resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    try:  # the server and the browser need a core too
        on_one_blas_thread(lambda: getattr(tasks, name)(pipe.send, **arguments))
    except TooLargeError as error:
        pipe.send({"status": refusal(error)})
    except Exception as error:
        pipe.send({"status": f"failed: {error or type(error).__name__}"})


def _supervise(
    server: Any, ticket: int, name: str, arguments: dict[str, Any], budget: float
) -> None:
    """Relay a task's rows until it ends, outlasts `budget`, or the server says anything."""
    # Compile here and once, outside the budget: a child that is killed would lose the work.
    compiled.load(is_complex=arguments.get("problem") == "complex")
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    reader, writer = context.Pipe(duplex=False)
    child = context.Process(target=_run, args=(writer, name, arguments))
    child.start()
    writer.close()
    deadline = monotonic() + budget
    try:
        while server not in (ready := wait([server, reader], max(0, deadline - monotonic()))):
            if not ready:
                server.send((ticket, {"status": f"over its {budget:g} s budget"}))
                break
            try:
                server.send((ticket, reader.recv()))
            except EOFError:
                child.join()
                if child.exitcode:
                    server.send((ticket, {"status": "failed: its process was ended"}))
                break
    finally:
        child.kill()
        child.join()
        reader.close()
    server.send((ticket, None))


def main() -> None:
    """Print an address, and serve the one connection to it until that closes."""
    with Listener(authkey=bytes.fromhex(os.environ.pop("TUCKERLAB_WORKER_KEY"))) as listener:
        print(listener.address, flush=True)
        server = listener.accept()
    # Children inherit what these load and cache.
    small = {"d": 4, "order": 3, "n": 20, "rank": 2, "tol": 1e-6, "seed": 0}
    tasks.sums(lambda row: None, "adaptive", 5, problem="decaying", **small)
    tasks.cookie(lambda row: None, 2, 1, tol=0.1)
    with suppress(EOFError, OSError, KeyboardInterrupt):
        while True:
            if (request := server.recv()) is not None:
                _supervise(server, *request)


if __name__ == "__main__":
    main()
