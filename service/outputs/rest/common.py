"""What the routes share."""

import asyncio
import math
from datetime import datetime
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from pydantic import AfterValidator, BaseModel, BeforeValidator

from plant_models.errors import suggest
from service.live.runner import Runner
from service.live.site import Site
from service.store import journal

# How long an answer waits to tell what the sensor made of a request. The request is safe either way.
_PATIENCE_SECONDS = 2.0
_EXAMPLE_TIME = '"2025-03-01T14:30:00Z" or "2025-03-01T15:30:00+01:00"'


class Problem(BaseModel):
    detail: str


def _text(given: object) -> object:
    try:
        # A "+" that was not escaped in a query arrives as a space.
        if isinstance(given, str):
            return datetime.fromisoformat(given[:19] + given[19:].replace(" ", "+").upper())
    except ValueError:
        pass
    raise ValueError(f"{given!r:.60} is not a time. Write it like {_EXAMPLE_TIME}.")


def _aware(time: datetime) -> datetime:
    if time.utcoffset() is None:
        raise ValueError(f'"{time.isoformat()}" has no time zone. Write it like {_EXAMPLE_TIME}.')
    if not 1900 < time.year < 9000:
        raise ValueError(f"the year {time.year} is out of range. Check the date.")
    return time


Time = Annotated[datetime, BeforeValidator(_text), AfterValidator(_aware)]


def between(start: datetime | None, end: datetime | None) -> tuple[float, float]:
    if start and end and start > end:
        raise HTTPException(422, "start is after end. Swap them.")
    return start.timestamp() if start else -math.inf, end.timestamp() if end else math.inf


async def _site(request: Request) -> Site:
    site: Site = request.app.state.site
    return site


TheSite = Annotated[Site, Depends(_site)]


async def _runner(name: str, site: TheSite) -> Runner:
    if name not in site.runners:
        raise HTTPException(404, f'there is no sensor "{name[:64]}". {suggest(name[:64], site.runners)}')
    return site.runners[name]


TheRunner = Annotated[Runner, Depends(_runner)]


async def deliver(runner: Runner, request: journal.Request | None) -> None:
    if request:
        await asyncio.wait([asyncio.wrap_future(runner.submit(request))], timeout=_PATIENCE_SECONDS)
