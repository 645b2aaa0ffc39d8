"""The HTTP listener."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Self

import uvicorn
from fastapi import FastAPI

from service.config.http import HttpSettings, split_address
from service.errors import UserError
from service.live.supervisor import Supervisor

# Beyond this, connections would take the file handles that the store and the links need.
_MOST_CONNECTIONS = 500


class _Uvicorn(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The command line handles signals, for all that is running."""
        yield


class HttpServer:
    """Takes its port at once, and answers while it is `running`."""

    def __init__(self, settings: HttpSettings, folder: Path = Path()) -> None:
        self._certificate, self._key = tls_files(settings, folder)
        host, port = split_address(settings.listen)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            self._socket = socket.create_server((host, port), family=family)
        except OSError as error:
            raise UserError(
                f"cannot listen on {settings.listen}: {(error.strerror or '').partition(' (')[0]}. "
                "Stop the program that has this port, or choose another in http.listen (demo: --port)."
            ) from error
        # asyncio leaves this unset on a socket that it did not make, which delays answers by 40 ms.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        scheme = "https" if self._certificate else "http"
        self.url = f"{scheme}://{settings.listen.rpartition(':')[0]}:{self._socket.getsockname()[1]}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    @contextlib.asynccontextmanager
    async def running(self, app: FastAPI, supervisor: Supervisor | None = None) -> AsyncIterator[None]:
        config = uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            timeout_graceful_shutdown=2,
            ws="none",
            proxy_headers=False,
            server_header=False,
            # So that no browser takes a user's text in an answer for a page or a script.
            headers=[("X-Content-Type-Options", "nosniff")],
            limit_concurrency=_MOST_CONNECTIONS,
            ssl_certfile=self._certificate,
            ssl_keyfile=self._key,
            ssl_ciphers="ECDHE+AESGCM:ECDHE+CHACHA20",
        )
        server = _Uvicorn(config)

        async def serve() -> None:
            for listener in getattr(server, "servers", ()):  # left by a run that failed
                listener.close()
            if not server.should_exit:
                await server.serve([self._socket.dup()])

        task = asyncio.create_task((supervisor or Supervisor()).keep("listener", "http", serve))
        try:
            yield
        finally:
            server.should_exit = True
            await task
            self._socket.close()


def tls_files(settings: HttpSettings, folder: Path) -> tuple[str | None, str | None]:
    """The paths of the certificate and its key, if any. Raises UserError if they cannot be loaded."""
    if not settings.certificate:
        return None, None
    certificate, key = folder / settings.certificate, folder / (settings.private_key or settings.certificate)
    try:
        # With no password given, OpenSSL would ask for one on the terminal.
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password=lambda: "")
    except OSError as error:
        mismatch = "they are not a PEM certificate and its own unencrypted key"
        reason = mismatch if isinstance(error, ssl.SSLError) else error.strerror
        raise UserError(
            f'http.certificate: "{certificate}" and the key in "{key}" cannot be used: '
            f"{reason}. Check both, and http.private_key."
        ) from error
    return str(certificate), str(key)
