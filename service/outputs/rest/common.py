"""What the routes share."""

import asyncio
import math
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Annotated
from urllib.parse import unquote

from fastapi import Depends, Header, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import AfterValidator, BaseModel, BeforeValidator
from pydantic_core import to_json

from plant_models.errors import suggest
from service.live.runner import Runner
from service.live.site import Site
from service.sensing.updates import Row
from service.store import journal
from service.store.audit import Actor
from service.times import iso

PAGE_ROWS, MOST_PAGE_ROWS = 1000, 10_000
# How long an answer waits for the sensor to act on a request, which is already on disk by then.
_PATIENCE_SECONDS = 2.0
RETRY_SOON = {"Retry-After": "1"}
_EXAMPLE_TIME = '"2025-03-01T14:30:00Z" or "2025-03-01T15:30:00+01:00"'


class Problem(BaseModel):
    detail: str


def as_json(content: object) -> bytes:
    """NaN becomes null. It skips the response models: validating takes several times as long as writing."""
    return to_json(content, inf_nan_mode="null")


def json_response(content: object, headers: Mapping[str, str] | None = None) -> Response:
    return Response(as_json(content), headers=headers, media_type="application/json")


def current_row(site: Site, runner: Runner) -> Row:
    """Refuses with 503 before the first estimate."""
    if not (row := site.current(runner.plan.name)):
        raise HTTPException(503, site.why_no_estimate(runner.plan.name), RETRY_SOON)
    return row


def _parse_time(given: object) -> object:
    try:
        # A "+" that was not escaped in a query arrives as a space.
        if isinstance(given, str):
            return datetime.fromisoformat(given[:19] + given[19:].replace(" ", "+").upper())
    except ValueError:
        pass
    raise ValueError(f"{given!r:.60} is not a time. Write it like {_EXAMPLE_TIME}.")


def _check_time(time: datetime) -> datetime:
    if time.utcoffset() is None:
        raise ValueError(f'"{time.isoformat()}" has no time zone. Write it like {_EXAMPLE_TIME}.')
    if not 1900 < time.year < 9000:
        raise ValueError(f"the year {time.year} is out of range. Check the date.")
    return time


Time = Annotated[datetime, BeforeValidator(_parse_time), AfterValidator(_check_time)]
# A form or a URL template sends `start=` for a field that was left blank.
OptionalTime = Annotated[Time | None, BeforeValidator(lambda given: given or None)]


def between(start: datetime | None, end: datetime | None) -> tuple[float, float]:
    """In seconds. An end that is left out is infinite."""
    if start and end and start > end:
        raise HTTPException(422, "start is after end. Swap them.")
    return start.timestamp() if start else -math.inf, end.timestamp() if end else math.inf


async def _site(request: Request) -> Site:
    site: Site = request.app.state.site
    return site


TheSite = Annotated[Site, Depends(_site)]


def _no_such_sensor(name: str, site: Site) -> HTTPException:
    return HTTPException(404, f'there is no sensor "{name[:64]}". {suggest(name[:64], site.runners)}')


async def _runner(name: str, site: TheSite) -> Runner:
    if name not in site.runners:
        raise _no_such_sensor(name, site)
    return site.runners[name]


TheRunner = Annotated[Runner, Depends(_runner)]


def _sensor_filter(site: TheSite, sensor: str | None = None) -> str | None:
    """A mistyped name must not read as "no alarms". A sensor that was removed still has its records."""
    if sensor and sensor not in site.runners:
        store = site.store
        if not (store.alarms.read(sensor, limit=1) or store.audit.read(sensor, -math.inf, math.inf, None, 1)):
            raise _no_such_sensor(sensor, site)
    return sensor or None


SensorFilter = Annotated[str | None, Depends(_sensor_filter)]


async def _actor(
    request: Request,
    x_operator: Annotated[
        str, Header(max_length=300, description="A name for the audit trail, percent-encoded if not ASCII.")
    ] = "",
) -> Actor:
    return Actor(request.state.credential, request.client.host if request.client else "", unquote(x_operator))


TheActor = Annotated[Actor, Depends(_actor)]
Limit = Annotated[int, Query(ge=1, le=MOST_PAGE_ROWS)]


def _period(
    runner: TheRunner,
    site: TheSite,
    start: OptionalTime = None,
    end: OptionalTime = None,
    batch: Annotated[
        OptionalTime, Query(description="Only the batch that was running at this time, such as its start.")
    ] = None,
) -> tuple[float, float]:
    first, last = between(start, end)
    if batch is None:
        return first, last
    # Times are written to the microsecond.
    found = site.store.history.batches(runner.plan.name, end=batch.timestamp() + 1e-6, limit=1)
    if not found or found[0].end < batch.timestamp() - 1e-6:
        raise HTTPException(
            404, f"no batch was running at {iso(batch.timestamp())}. Take a start from /batches."
        )
    return max(first, found[0].start), min(last, found[0].end)


ThePeriod = Annotated[tuple[float, float], Depends(_period)]


async def deliver(runner: Runner, change: Callable[[], Sequence[journal.Request]]) -> int:
    """Store a change, and give the sensor a moment to act on it. Gives the number of its requests."""
    if handled := await run_in_threadpool(runner.enter, change):
        await asyncio.wait([asyncio.wrap_future(handled[-1])], timeout=_PATIENCE_SECONDS)
    return len(handled)
