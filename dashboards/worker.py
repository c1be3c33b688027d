"""The process that runs the dashboard's tasks, one at a time.

It warms the library up once, and forks a child that does the work and keeps what tasks share. A
task can be ended at any point by killing that child, and a fresh one is ready in milliseconds.
Where fork is not safe, children are spawned, which takes seconds.
"""

from __future__ import annotations

import multiprocessing
import os
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Listener, wait
from time import monotonic
from typing import Any

import psutil

from tuckerlab._support.threads import on_one_blas_thread
from tuckerlab.kernels import compiled

from . import tasks

_BACKSTOP = 3 * tasks.MAX_BYTES  # for the terms, a method and its error check together


def _end_with_parent() -> None:
    """Nothing could stop a computation whose worker has been killed."""
    parent: Any = multiprocessing.parent_process()
    parent.join()
    os._exit(1)


def _work(pipe: Any, other_end: Any, is_complex: bool) -> None:
    """Run tasks until the pipe closes. None means that the child is free."""
    other_end.close()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    tasks.warm_up()
    compiled.load(is_complex)
    if sys.platform == "linux":  # for any allocation that the library does not foresee
        import resource

        limit = psutil.Process().memory_info().vms + _BACKSTOP
        with suppress(ValueError):  # a lower limit is already in force
            resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    with suppress(EOFError, OSError, KeyboardInterrupt):
        while True:
            pipe.send(None)
            _run(pipe, *pipe.recv())


def _run(pipe: Any, name: str, arguments: dict[str, Any]) -> None:
    try:  # the server and the browser need a core too
        on_one_blas_thread(lambda: getattr(tasks, name)(pipe.send, **arguments))
    except MemoryError as error:
        pipe.send({"status": tasks.shortage(error)})
    except Exception as error:
        pipe.send({"status": f"failed: {str(error) or type(error).__name__}"})


class _Child:
    """The process that computes, and the pipe to it."""

    def __init__(self, is_complex: bool) -> None:
        # Compile here, outside any budget: a child that is killed would lose the work.
        on_one_blas_thread(tasks.warm_up)
        compiled.load(is_complex)
        self.is_complex = is_complex
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self.pipe, own_end = context.Pipe()
        self._process = context.Process(target=_work, args=(own_end, self.pipe, is_complex))
        self._process.start()
        own_end.close()
        self.pipe.recv()

    def kill(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


def _relay(server: Any, child: _Child, ticket: int, task: Any, budget: float) -> bool:
    """Pass a task's rows on until it ends, outlasts `budget`, or the server says anything.

    Return whether the child is free again.
    """
    deadline = monotonic() + budget
    try:
        child.pipe.send(task)
        while ready := wait([server, child.pipe], max(0, deadline - monotonic())):
            if server in ready:
                return False
            if (row := child.pipe.recv()) is None:
                return True
            server.send((ticket, row))
            if "status" in row:  # what follows a result has a budget of its own
                deadline = monotonic() + budget
        status = f"over its {budget:g} s budget"
    except (EOFError, OSError):
        status = "failed: its process was ended"
    server.send((ticket, {"status": status}))
    return False


def main() -> None:
    """Print an address, and serve the one connection to it until that closes."""
    with suppress(EOFError, OSError, KeyboardInterrupt):
        _serve()


def _serve() -> None:
    with Listener(authkey=bytes.fromhex(os.environ.pop("TUCKERLAB_WORKER_KEY"))) as listener:
        print(listener.address, flush=True)
        server = listener.accept()
    child = _Child(is_complex=False)
    try:
        server.send((None, None))  # the answer to no task: we are ready
        while True:
            if (request := server.recv()) is None:  # the end of a task that is over already
                continue
            ticket, name, arguments, budget = request
            if arguments.get("problem") == "complex" and not child.is_complex:
                child.kill()
                child = _Child(is_complex=True)
            is_free = _relay(server, child, ticket, (name, arguments), budget)
            server.send((ticket, None))
            if not is_free:
                child.kill()
                child = _Child(child.is_complex)
    finally:
        child.kill()
