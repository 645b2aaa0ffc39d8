"""Runs a server until Ctrl-C or SIGTERM, and lets it tidy up."""

import asyncio
import contextlib
import logging
import signal
from collections.abc import Coroutine
from typing import Any

log = logging.getLogger(__name__)

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


def run_until_stopped(server: Coroutine[Any, Any, None]) -> None:
    async def supervise() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.ensure_future(server)

        def stop(*_: object) -> None:
            # Under make, one Ctrl-C can arrive twice; tidying up has its own time limits.
            for number in _SIGNALS:
                signal.signal(number, signal.SIG_IGN)
            loop.call_soon_threadsafe(task.cancel)

        # Not loop.add_signal_handler, which Windows lacks.
        for number in _SIGNALS:
            signal.signal(number, stop)
        with contextlib.suppress(asyncio.CancelledError):
            await task
        log.info("Stopped.")

    asyncio.run(supervise())
