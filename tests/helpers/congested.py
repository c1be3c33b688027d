"""Run the command line with a congested websocket: every update is queued, and writes are slow."""

import asyncio
from unittest import mock

from panel.io import document

from tuckerlab.cli import main

if __name__ == "__main__":
    finish_writing = document._run_write_futures

    async def finish_slowly(doc):
        await finish_writing(doc)
        await asyncio.sleep(0.2)

    dispatch = document._dispatch_msgs

    async def dispatch_late(doc):
        await asyncio.sleep(0.1)
        await dispatch(doc)

    document._run_write_futures, document._dispatch_msgs = finish_slowly, dispatch_late
    document.write_events = mock.Mock(side_effect=OSError)
    main()
