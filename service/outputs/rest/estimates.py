"""Routes for the sensors and their estimates, now and in the past."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel

from estimators import Estimate
from estimators.system import Quantity
from service.live.flags import flags_of
from service.live.looking_back import smoothed_rows
from service.outputs.columns import csv_header, csv_line, rearranged
from service.outputs.rest.common import (
    MOST_PAGE_ROWS,
    PAGE_ROWS,
    ThePeriod,
    TheRunner,
    TheSite,
    as_json,
    current_row,
    json_response,
)
from service.outputs.rest.limits import Download
from service.sensing.hindsight import require_smoothing
from service.sensing.updates import Quality, Row
from service.store.history import Layout
from service.times import as_datetime, iso

router = APIRouter(prefix="/api/v1/sensors", tags=["estimates"])

View = Literal["published", "revised", "smoothed"]


class QualityFlag(BaseModel):
    """One for each of `reasons`, in their order. `code` is stable. `subject` is a variable, or empty."""

    code: str
    severity: Quality
    subject: str


class SensorSummary(BaseModel):
    name: str
    description: str
    model: str
    estimator: str
    interval_seconds: float
    quality: Quality
    reasons: list[str]
    flags: list[QualityFlag]
    time: datetime | None


class Value(BaseModel):
    """`low` and `high` bound the 95 % interval. The numbers are null where the quantity is undefined."""

    value: float | None
    std: float | None
    low: float | None
    high: float | None
    unit: str
    kind: Literal["state", "output", "parameter"]


class HistoryRow(BaseModel):
    time: datetime
    quality: Quality
    reasons: list[str]
    flags: list[QualityFlag]
    batch: datetime | None
    values: dict[str, Value]


class CurrentEstimate(HistoryRow):
    sensor: str


class HistoryPage(BaseModel):
    """`next` is the address of the following page, or null on the last.

    In the smoothed view, rows up to `smoothed_after` are out of the smoother's reach, and are as revised.
    """

    sensor: str
    view: View
    rows: list[HistoryRow]
    next: str | None
    smoothed_after: datetime | None = None


def values_of(quantities: Sequence[Quantity], estimate: Estimate) -> dict[str, object]:
    columns = (column.tolist() for column in estimate[1:])
    return {
        q.name: {"value": value, "std": std, "low": low, "high": high, "unit": q.unit, "kind": q.kind}
        for q, value, std, low, high in zip(quantities, *columns, strict=True)
    }


def _fields(quantities: Sequence[Quantity], row: Row) -> dict[str, object]:
    return {
        "time": as_datetime(row.estimate.time),
        "quality": row.quality,
        "reasons": row.reasons,
        "flags": [flag._asdict() for flag in flags_of(row)],
        "batch": None if row.batch is None else as_datetime(row.batch),
        "values": values_of(quantities, row.estimate),
    }


@router.get("")
async def list_sensors(site: TheSite) -> list[SensorSummary]:
    summaries = []
    for name, runner in site.runners.items():
        row, plan = site.current(name), runner.plan
        summary = SensorSummary(
            name=name,
            description=plan.settings.description,
            model=plan.model.name,
            estimator=plan.method.name,
            interval_seconds=plan.settings.interval,
            quality=row.quality if row else "bad",
            reasons=list(row.reasons) if row else [site.why_no_estimate(name)],
            flags=[QualityFlag(**flag._asdict()) for flag in flags_of(row)],
            time=as_datetime(row.estimate.time) if row else None,
        )
        summaries.append(summary)
    return summaries


@router.get("/{name}/estimate", response_model=CurrentEstimate)
async def current_estimate(runner: TheRunner, site: TheSite) -> Response:
    """The latest estimate, in the model's units, with every lab result received so far."""
    return json_response(
        {"sensor": runner.plan.name, **_fields(runner.quantities, current_row(site, runner))}
    )


@router.get(
    "/{name}/history",
    response_model=HistoryPage,
    responses={200: {"content": {"text/csv": {}}}},
)
def history(
    runner: TheRunner,
    site: TheSite,
    request: Request,
    period: ThePeriod,
    view: View = "published",
    format: Literal["json", "csv"] = "json",
    limit: Annotated[int | None, Query(ge=1, le=MOST_PAGE_ROWS)] = None,
) -> Response:
    """`published` is what was said at the time. In `revised` a lab result corrects what follows its sample.

    `smoothed` gives each time the later data too, as far back as `max_lab_delay`.

    Both ends are included. JSON comes in pages of `limit` rows, by default 1000. CSV comes whole unless
    `limit` is given. The `Link` header points to the next page.
    """
    name, (first, last) = runner.plan.name, period
    whole, size = format == "csv" and limit is None, limit or PAGE_ROWS
    reach = runner.sensor.timeline.final_until if view == "smoothed" else -math.inf
    if view == "smoothed":
        require_smoothing(runner.sensor.tracker)

    def read(start: float, count: int) -> list[tuple[Layout, Row]]:
        stored = site.store.history.read(name, "revised" if view == "smoothed" else view, start, last, count)
        return smoothed_rows(site, runner, stored) if view == "smoothed" else stored

    rows = read(first, size + 1)
    following = None
    if len(rows) > size and not whole:
        url = request.url.include_query_params(start=iso(rows.pop()[1].estimate.time))
        following = f"{url.path}?{url.query}"
    headers = {"Link": f'<{following}>; rel="next"'} if following else {}
    if format == "json":
        # Row by row, since one long call would hold the GIL throughout.
        listed = b",".join(as_json(_fields(*row)) for row in rows)
        smoothed = {"smoothed_after": as_datetime(reach)} if math.isfinite(reach) else {}
        rest = as_json({"sensor": name, "view": view, "next": following, **smoothed})
        return Response(
            b'%s,"rows":[%s]}' % (rest[:-1], listed), headers=headers, media_type="application/json"
        )

    def lines(page: list[tuple[Layout, Row]]) -> Iterator[str]:
        yield csv_header(runner.quantities)
        while page:
            aligned = (rearranged(row, layout, runner.quantities) for layout, row in page)
            yield "".join(csv_line(row, iso) for row in aligned)
            after = math.nextafter(page[-1][1].estimate.time, math.inf)
            page = read(after, size) if whole else []

    headers["Content-Disposition"] = f'attachment; filename="{name}-{view}.csv"'
    if whole and len(rows) > size:
        return Download(lines(rows), headers, request.app.state.downloads)
    return Response("".join(lines(rows)), headers=headers, media_type="text/csv")
