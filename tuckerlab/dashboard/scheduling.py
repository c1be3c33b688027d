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

from ..experiments.measure import Row


class Task(NamedTuple):
    """A function of `tasks`, its arguments, its seconds, and the columns to add to its rows."""

    name: str
    arguments: dict[str, Any]
    budget: float
    labels: Row


class WorkQueue:
    """Starts the worker when there is work, and ends it when the last tab has closed."""

    def __init__(self) -> None:
        self.turn = asyncio.Lock()
        self.tabs = 0
        self._tickets = itertools.count()
        self._worker: asyncio.Task[tuple[subprocess.Popen[str], Any]] | None = None

    async def run(self, task: Task, receive: Callable[[Row], None]) -> None:
        """Wait for a turn, and pass the task's rows on. Cancelling this kills the task."""
        async with self.turn:
            self._worker = self._worker or asyncio.create_task(asyncio.to_thread(_start_worker))
            ticket, connection = next(self._tickets), None
            try:
                _, connection = await asyncio.shield(self._worker)
                connection.send((ticket, task.name, task.arguments, task.budget))
                while True:
                    while not connection.poll():
                        await asyncio.sleep(0.004)
                    answers, row = connection.recv()
                    if answers == ticket:  # anything else is left over from a cancelled task
                        if row is None:
                            return
                        receive(task.labels | row)
            except asyncio.CancelledError:
                with suppress(OSError):
                    connection and connection.send(None)
                raise
            except (EOFError, OSError):
                await self._stop_worker()
                receive(task.labels | {"status": "failed: the worker stopped; run it again"})

    async def leave(self) -> None:
        """Note that a tab has closed."""
        self.tabs -= 1
        if not self.tabs:
            await self._stop_worker()

    async def _stop_worker(self) -> None:
        worker, self._worker = self._worker, None
        with suppress(OSError):
            if worker is not None:
                process, connection = await worker
                connection.close()  # on which the worker kills its child, and exits
                await asyncio.to_thread(process.wait)


def _start_worker() -> tuple[subprocess.Popen[str], Any]:
    key = secrets.token_bytes(32)
    process = subprocess.Popen(
        [sys.executable, "-m", f"{__package__}.worker"],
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
