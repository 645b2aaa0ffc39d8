"""Bounds on what one client can take: the size of a body, and long downloads."""

import asyncio
import contextlib
from collections.abc import Iterator, Mapping

from fastapi import HTTPException
from fastapi.responses import StreamingResponse
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.outputs.rest.problems import problem

MOST_BODY_BYTES = 65_536
MOST_UPLOAD_BYTES = 2_000_000
MOST_DOWNLOADS = 4
_STALL_SECONDS = 60.0


class Limits:
    """Refuses a body by its declared length, or else as soon as too much of it has come."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        most = MOST_UPLOAD_BYTES if scope["path"].endswith("/lab/upload") else MOST_BODY_BYTES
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

        async def marked(message: Message) -> None:
            if message["type"] == "http.response.start":
                # So that no browser takes a user's text in an answer for a page or a script.
                headers = [h for h in message.get("headers", ()) if h[0] != b"x-content-type-options"]
                message["headers"] = [*headers, (b"x-content-type-options", b"nosniff")]
            await send(message)

        await self._app(scope, counted, marked)


class Download(StreamingResponse):
    """CSV of any length. It holds one of the `places` until it ends, or its client stops reading."""

    def __init__(self, lines: Iterator[str], headers: Mapping[str, str], places: asyncio.Semaphore) -> None:
        super().__init__(lines, headers=headers, media_type="text/csv")
        self._places = places

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._places.locked():
            busy = f"{MOST_DOWNLOADS} downloads are running. Try again, or ask for pages with `limit`."
            return await problem(429, busy, {"Retry-After": "5"})(scope, receive, send)

        async def patiently(message: Message) -> None:
            async with asyncio.timeout(_STALL_SECONDS):
                await send(message)

        async with self._places:
            with contextlib.suppress(TimeoutError):
                await super().__call__(scope, receive, patiently)
