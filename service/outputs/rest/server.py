"""The HTTP listener."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Iterator
from typing import Self

import uvicorn
from fastapi import FastAPI

from service.config.http import HttpSettings, split_address
from service.errors import UserError


class _Uvicorn(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The command line handles signals, for all that is running."""
        yield


class HttpServer:
    """Takes its port at once, and answers while it is `running`."""

    def __init__(self, settings: HttpSettings) -> None:
        host, port = split_address(settings.listen)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            self._socket = socket.create_server((host, port), family=family)
        except OSError as error:
            raise UserError(
                f"cannot listen on {settings.listen}: {(error.strerror or '').partition(' (')[0]}. "
                "Stop the program that has this port, or choose another in http.listen (demo: --port)."
            ) from error
        self.url = f"http://{settings.listen.rpartition(':')[0]}:{self._socket.getsockname()[1]}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    @contextlib.asynccontextmanager
    async def running(self, app: FastAPI) -> AsyncIterator[None]:
        config = uvicorn.Config(
            app, log_config=None, access_log=False, timeout_graceful_shutdown=2, ws="none"
        )
        server = _Uvicorn(config)
        task = asyncio.create_task(server.serve([self._socket]))
        try:
            yield
        finally:
            server.should_exit = True
            await task
