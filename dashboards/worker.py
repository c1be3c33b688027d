"""Run the tasks of all browser tabs in another process, one at a time, so that no timings overlap.

Three processes take part:

- The *server* holds the `WorkQueue`. It starts the worker, and sends it one task after another.
- The *worker* runs `main`. It loads and compiles the library once, forks a child, and passes
  the child's rows of results on to the server.
- The *child* computes. To end a task at any point, the worker kills the child and forks another,
  which takes milliseconds. Where fork is not safe, it spawns one, which takes seconds.

The worker imports this module, so nothing here or in `tasks` may import Panel, which is slow.
"""

from __future__ import annotations

import asyncio
import itertools
import multiprocessing
import os
import secrets
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Client, Listener, wait
from time import monotonic
from typing import Any, NamedTuple

import psutil

from tuckerlab._support.threads import on_one_blas_thread
from tuckerlab.experiments.measure import Row
from tuckerlab.kernels import compiled

from . import tasks

_POLL_SECONDS = 0.003
# Ctrl-C reaches the worker too. During the imports, the system's default handler ends it with no
# traceback; afterwards `main` catches the KeyboardInterrupt.
_WORKER_SCRIPT = f"""
import signal
usual = signal.signal(signal.SIGINT, signal.SIG_DFL)
from {__package__}.worker import main
signal.signal(signal.SIGINT, usual)
main()
"""

# The child may grow by this much, for the terms, a method and its error check together.
_ADDRESS_SPACE_BYTES = 3 * tasks.MAX_BYTES


class Task(NamedTuple):
    """The name of a function in `tasks`, its arguments, and the seconds that it may take."""

    name: str
    arguments: dict[str, Any]
    budget: float


class WorkQueue:
    """Starts the worker when there is work, and ends it when the last tab has closed."""

    def __init__(self) -> None:
        self.tabs = 0
        self.is_warm = False  # whether the worker has begun to answer
        self._turn = asyncio.Lock()
        self._callers = 0
        self._tickets = itertools.count()
        self._worker: asyncio.Task[tuple[subprocess.Popen[str], Any]] | None = None

    @property
    def is_shared(self) -> bool:
        """Whether more than one tab has work."""
        return self._callers > 1

    async def run(self, task: Task, receive: Callable[[Row], None]) -> None:
        """Wait for a turn, and pass the task's rows on. Cancelling this kills the task."""
        self._callers += 1
        try:
            async with self._turn:
                await self._run(task, receive)
        finally:
            self._callers -= 1

    async def _run(self, task: Task, receive: Callable[[Row], None]) -> None:
        self._worker = self._worker or asyncio.create_task(asyncio.to_thread(_start_worker))
        ticket, connection = next(self._tickets), None
        try:
            _, connection = await asyncio.shield(self._worker)
            connection.send((ticket, task))
            while True:
                while not connection.poll():
                    await asyncio.sleep(_POLL_SECONDS)
                row_ticket, row = connection.recv()
                if not self.is_warm:
                    self.is_warm = True
                    receive({})  # An empty row lets the page drop its notice of loading.
                if row_ticket == ticket:  # Other rows are left over from a cancelled task.
                    if row is None:
                        return
                    receive(row)
        except asyncio.CancelledError:
            if connection is not None:
                with suppress(OSError):
                    connection.send(None)  # Any message makes the worker kill the task.
            raise
        except (EOFError, OSError):
            await self._stop_worker()
            receive({"status": "failed: the worker stopped; run it again"})

    async def leave(self) -> None:
        """Note that a tab has closed."""
        self.tabs -= 1
        if not self.tabs:
            await self._stop_worker()

    async def _stop_worker(self) -> None:
        worker, self._worker = self._worker, None
        was_warm, self.is_warm = self.is_warm, False
        with suppress(OSError):
            if worker is not None:
                process, connection = await worker
                connection.close()  # The worker then kills its child, and exits.
                # A worker that is still compiling would not notice until it had finished, and
                # would slow down the new worker of a reloaded page.
                if not was_warm:
                    process.terminate()
                await asyncio.to_thread(process.wait)


def _start_worker() -> tuple[subprocess.Popen[str], Any]:
    key = secrets.token_bytes(32)
    process = subprocess.Popen(
        # -P keeps the current folder off the path, or a user's signal.py would be imported.
        [sys.executable, "-P", "-c", _WORKER_SCRIPT],
        # Numba gets one thread, since the server and the browser need a core too.
        env=os.environ | {"TUCKERLAB_WORKER_KEY": key.hex(), "NUMBA_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        text=True,
    )
    assert process.stdout is not None
    with process.stdout:
        address = process.stdout.readline().strip()
    if not address:
        raise OSError(f"the worker exited with status {process.wait()}")
    return process, Client(address, authkey=key)


QUEUE = WorkQueue()


def _end_with_parent() -> None:
    """End the child if the worker dies, since nothing else could stop its computation."""
    parent: Any = multiprocessing.parent_process()
    parent.join()
    os._exit(1)


def _run_tasks(pipe: Any, other_end: Any, is_complex: bool) -> None:
    """Run tasks in the child until the pipe closes. Send None whenever the child is free."""
    other_end.close()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    tasks.warm_up()
    compiled.load(is_complex)
    if sys.platform == "linux":  # Catch allocations that the library does not check itself.
        import resource

        limit = psutil.Process().memory_info().vms + _ADDRESS_SPACE_BYTES
        with suppress(ValueError):  # a lower limit is already in force
            resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    with suppress(EOFError, OSError, KeyboardInterrupt):
        while True:
            pipe.send(None)
            _run_task(pipe, pipe.recv())


def _run_task(pipe: Any, task: Task) -> None:
    try:  # BLAS gets one thread, since the server and the browser need a core too.
        on_one_blas_thread(lambda: getattr(tasks, task.name)(pipe.send, **task.arguments))
    except MemoryError as error:
        pipe.send({"status": tasks.describe_shortage(error)})
    except Exception as error:
        pipe.send({"status": f"failed: {str(error) or type(error).__name__}"})


class _Child:
    """The process that computes, and the pipe to it."""

    def __init__(self, is_complex: bool) -> None:
        # Compile in the worker, where no time budget applies and killing the child loses nothing.
        on_one_blas_thread(tasks.warm_up)
        compiled.load(is_complex)
        self.is_complex = is_complex
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self.pipe, own_end = context.Pipe()
        self._process = context.Process(target=_run_tasks, args=(own_end, self.pipe, is_complex))
        self._process.start()
        own_end.close()
        self.pipe.recv()

    def kill(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


def _relay(server: Any, child: _Child, ticket: int, task: Task) -> bool:
    """Pass a task's rows on until it ends, outlasts its budget, or the server cancels it.

    Return whether the child is free again.
    """
    deadline = monotonic() + task.budget
    try:
        child.pipe.send(task)
        while ready := wait([server, child.pipe], max(0, deadline - monotonic())):
            if server in ready:
                return False
            if (row := child.pipe.recv()) is None:
                return True
            server.send((ticket, row))
            if "status" in row:  # The checks that follow a result get a budget of their own.
                deadline = monotonic() + task.budget
        status = f"over its {task.budget:g} s budget"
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
        server.send((None, None))  # This row belongs to no task, and says that we are ready.
        while True:
            if (request := server.recv()) is None:  # It cancels a task that is already over.
                continue
            ticket, task = request
            if task.arguments.get("problem") == "complex" and not child.is_complex:
                child.kill()
                child = _Child(is_complex=True)
            is_free = _relay(server, child, ticket, task)
            server.send((ticket, None))
            if not is_free:
                child.kill()
                child = _Child(child.is_complex)
    finally:
        child.kill()
