"""Bounds on what one client can take: its rate of requests, the size of a body, and long downloads."""

import asyncio
import contextlib
import time
from collections import OrderedDict
from collections.abc import Iterator, Mapping

from fastapi import HTTPException
from fastapi.responses import StreamingResponse
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.outputs.rest.problems import problem

_MOST_BODY_BYTES = 65_536
_MOST_UPLOAD_BYTES = 2_000_000
MOST_DOWNLOADS = 4
_STALL_SECONDS = 60.0
_BURST_SECONDS = 10
_MOST_CLIENTS = 10_000
# A supervisor that saw these refused would restart a healthy service.
_PROBES = ("/healthz", "/readyz")


class RateLimit:
    """A token bucket for each client address: it holds ten seconds' worth, and a request takes one."""

    def __init__(self, app: ASGIApp, per_second: int) -> None:
        self._app, self._per_second = app, per_second
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()  # what was left, and when

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope["type"] == "http" and scope["path"] not in _PROBES:
            address, _ = scope.get("client") or ("", 0)
            if not self._take(address):
                detail = (
                    f"{address} has sent over {self._per_second} requests a second. "
                    "Slow down, or raise http.max_requests_per_second."
                )
                app = problem(429, detail, {"Retry-After": "1"})
        await app(scope, receive, send)

    def _take(self, address: str) -> bool:
        now, full = time.monotonic(), _BURST_SECONDS * self._per_second
        left, then = self._buckets.pop(address, (full, now))
        left = min(full, left + (now - then) * self._per_second)
        allowed = left >= 1
        self._buckets[address] = left - allowed, now
        if len(self._buckets) > _MOST_CLIENTS:
            self._buckets.popitem(last=False)
        return allowed


class BodyLimit:
    """Refuses a body by its declared length, or else as soon as too much of it has come."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        most = _MOST_UPLOAD_BYTES if scope["path"].endswith("/lab/upload") else _MOST_BODY_BYTES
        too_large, received = f"the body is over the limit of {most:,} bytes. Send it in parts.", 0
        if int(Headers(scope=scope).get("content-length", 0)) > most:
            return await problem(413, too_large)(scope, receive, send)

        async def counted() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > most:
                raise HTTPException(413, too_large)
            return message

        await self._app(scope, counted, send)


class Download(StreamingResponse):
    """CSV of any length. It holds one of the `slots` until it ends, or its client stops reading."""

    def __init__(self, lines: Iterator[str], headers: Mapping[str, str], slots: asyncio.Semaphore) -> None:
        super().__init__(lines, headers=headers, media_type="text/csv")
        self._slots = slots

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._slots.locked():
            busy = f"{MOST_DOWNLOADS} downloads are running. Try again, or ask for pages with `limit`."
            return await problem(429, busy, {"Retry-After": "5"})(scope, receive, send)

        async def send_in_time(message: Message) -> None:
            async with asyncio.timeout(_STALL_SECONDS):
                await send(message)

        async with self._slots:
            with contextlib.suppress(TimeoutError):
                await super().__call__(scope, receive, send_in_time)
