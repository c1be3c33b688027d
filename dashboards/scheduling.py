"""The server's end of the worker: tasks of all tabs take turns, so no two timings overlap."""

from __future__ import annotations

import asyncio
import itertools
import os
import secrets
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Client
from typing import Any, NamedTuple

from tuckerlab.experiments.measure import Row

_POLL_SECONDS = 0.003
# Ctrl-C reaches the worker too. While it imports, that should end it with no traceback.
_WORKER = f"""
import signal
usual = signal.signal(signal.SIGINT, signal.SIG_DFL)
from {__package__}.worker import main
signal.signal(signal.SIGINT, usual)
main()
"""


class Task(NamedTuple):
    """A function of `tasks`, its arguments, and the seconds that it may take."""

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
            connection.send((ticket, task.name, task.arguments, task.budget))
            while True:
                while not connection.poll():
                    await asyncio.sleep(_POLL_SECONDS)
                answers, row = connection.recv()
                if not self.is_warm:
                    self.is_warm = True
                    receive({})  # no news of the task, but it has begun
                if answers == ticket:  # anything else is left over from a cancelled task
                    if row is None:
                        return
                    receive(row)
        except asyncio.CancelledError:
            with suppress(OSError):
                connection and connection.send(None)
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
                connection.close()  # on which the worker kills its child, and exits
                if not was_warm:  # it would compile on first, beside the worker of a reloaded page
                    process.terminate()
                await asyncio.to_thread(process.wait)


def _start_worker() -> tuple[subprocess.Popen[str], Any]:
    key = secrets.token_bytes(32)
    process = subprocess.Popen(
        [sys.executable, "-c", _WORKER],
        # One thread for batches too: the server and the browser need a core.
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
