"""The route for forecasts and what-ifs."""

import asyncio
from datetime import datetime
from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Response
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from estimators.forecasting import Move
from plant_models.tables import Duration, Span
from service.live.analyses import NotRunning
from service.live.runner import Runner
from service.live.site import Site
from service.outputs.rest.common import Problem, TheRunner, TheSite, current_row, json_response
from service.outputs.rest.estimates import Value, values_of
from service.sensing.outlook import Outlook, checked_moves
from service.sensing.updates import Quality, Row
from service.times import as_datetime

router = APIRouter(prefix="/api/v1/sensors", tags=["estimates"])


class Change(BaseModel):
    """The input takes `value`, in the unit of its entry in the configuration, `after` such a time."""

    model_config = ConfigDict(extra="forbid")
    after: Duration = 0.0
    value: Annotated[float, Field(strict=True)]


def _from_now(given: object) -> object:
    return [{"value": given}] if isinstance(given, int | float) else given


class WhatIf(BaseModel):
    """A plain number is a change from now on. Inputs that are not named hold."""

    model_config = ConfigDict(
        extra="forbid",
        json_schema_extra={
            "examples": [{"horizon": "2 h", "inputs": {"F_cw": [{"after": "10 min", "value": 3.2}]}}]
        },
    )
    horizon: Span | None = None
    inputs: dict[str, Annotated[list[Change], BeforeValidator(_from_now)]] = {}


class ForecastRow(BaseModel):
    time: datetime
    values: dict[str, Value]


class BandForecast(BaseModel):
    """`probability` is that of being inside now. `chance` is that of the `event` within the horizon.

    `earliest` to `latest` is the 95 % range of its time, and `likely` the median. Each is null if it is
    beyond the horizon.
    """

    variable: str
    kind: Literal["limit", "target"]
    low: float | None
    high: float | None
    probability: float
    probability_at_end: float | None
    event: Literal["enter", "leave"]
    chance: float
    earliest: datetime | None
    likely: datetime | None
    latest: datetime | None
    text: str


class Sampling(BaseModel):
    """`outgrown_at` is when the 95 % interval gets wider than the limits, if within the horizon."""

    assay: str
    std: float
    std_with_sample: float
    outgrown_at: datetime | None
    text: str


class ForecastReport(BaseModel):
    """`time`, `quality` and `reasons` are those of the estimate that it starts from.

    `ends_early` says why the rows stop short of the horizon, if they do.
    """

    sensor: str
    time: datetime
    quality: Quality
    reasons: list[str]
    rows: list[ForecastRow]
    limits: list[BandForecast]
    sampling: list[Sampling]
    ends_early: str


async def outlook_for(
    site: Site, runner: Runner, asked: WhatIf, on_display: bool = False
) -> tuple[Row, Outlook]:
    """The latest estimate, and the forecast from it. With `on_display`, inputs are in the display's units."""
    plan = runner.plan
    horizon = asked.horizon or plan.horizon
    given = {name: [Move(each.after, each.value) for each in own] for name, own in asked.inputs.items()}
    moves = checked_moves(plan, horizon, given, on_display)
    row = current_row(site, runner)
    try:
        return row, await asyncio.wrap_future(site.analyses.forecast(runner, horizon, moves))
    except NotRunning:
        raise HTTPException(
            409, f"{plan.name} has no estimate of now to forecast from. {' '.join(row.reasons)}"
        ) from None


@router.post("/{name}/forecast", response_model=ForecastReport, responses={409: {"model": Problem}})
async def forecast(runner: TheRunner, site: TheSite, asked: WhatIf | None = None) -> Response:
    """What follows if the inputs hold, or follow a plan. It changes nothing, so the read token will do."""
    row, outlook = await outlook_for(site, runner, asked or WhatIf())
    now, *later = outlook.estimates

    def at(seconds: float | None) -> datetime | None:
        return None if seconds is None else as_datetime(round(now.time + seconds, 3))

    limits = [
        {
            **{key: getattr(each, key) for key in ("variable", "kind", "low", "high", "text")},
            **{key: getattr(each.crossing, key) for key in ("probability", "event", "chance")},
            **{key: at(getattr(each.crossing, key)) for key in ("earliest", "likely", "latest")},
            "probability_at_end": each.crossing.at_end,
        }
        for each in outlook.prospects
    ]
    content = {
        "sensor": runner.plan.name,
        "time": as_datetime(now.time),
        "quality": row.quality,
        "reasons": row.reasons,
        "rows": [
            {"time": as_datetime(each.time), "values": values_of(runner.quantities, each)} for each in later
        ],
        "limits": limits,
        "sampling": [
            {"assay": assay, "std": std, "std_with_sample": left, "outgrown_at": at(outgrown), "text": text}
            for assay, std, left, outgrown, text in outlook.sampling
        ],
        "ends_early": outlook.failure,
    }
    return json_response(content)
