"""The route for the mean of a lot or a batch."""

import math
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel

from service.live import looking_back
from service.outputs.rest.common import ThePeriod, TheRunner, TheSite, json_response
from service.outputs.rest.estimates import Value, values_of
from service.sensing.updates import Quality
from service.thinning import QUALITIES
from service.times import as_datetime

router = APIRouter(prefix="/api/v1/sensors", tags=["estimates"])


class AverageReport(BaseModel):
    """`start` and `end` are those of the `rows` that were found. `quality` is the worst among them.

    `smoothed` is false if the smoother no longer reaches all of them. The interval is then too wide.
    """

    sensor: str
    start: datetime
    end: datetime
    rows: int
    quality: Quality
    good_share: float
    smoothed: bool
    weight: str | None
    values: dict[str, Value]


@router.get("/{name}/average", response_model=AverageReport)
def average(
    runner: TheRunner,
    site: TheSite,
    period: ThePeriod,
    weight: Annotated[str, Query(description="An input or variable, such as the production rate.")] = "",
) -> Response:
    """The mean of each variable from `start` to `end`, or over a `batch`, with its 95 % interval."""
    if period[0] == -math.inf:
        raise HTTPException(422, "start: this is required, unless a batch is named. Add it.")
    if not (found := looking_back.average(site, runner, *period, weight)):
        raise HTTPException(404, f"{runner.plan.name} has no estimates in that time. Check the dates.")
    mean, rows, smoothed = found
    content = {
        "sensor": runner.plan.name,
        "start": as_datetime(mean.first),
        "end": as_datetime(mean.last),
        "rows": mean.rows,
        "quality": max((row.quality for row in rows), key=QUALITIES.index),
        "good_share": sum(row.quality == "good" for row in rows) / len(rows),
        "smoothed": smoothed,
        "weight": weight or None,
        "values": values_of(runner.quantities, mean.mean),
    }
    return json_response(content)
