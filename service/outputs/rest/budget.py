"""The route for the error budget."""

import asyncio
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query
from pydantic import BaseModel

from service.outputs.rest.common import RETRY_SOON, TheRunner, TheSite, current_row
from service.sensing.updates import Quality
from service.times import as_datetime

router = APIRouter(prefix="/api/v1/sensors", tags=["estimates"])

_PATIENCE_SECONDS = 2.0


class SourceOfError(BaseModel):
    """`kind` is input, measurement, constant, parameter, balance or noise. `label` is for people."""

    kind: str
    subject: str
    share: float
    label: str


class Budget(BaseModel):
    """The `shares` of the variable's variance add up to 1. The largest is first."""

    sensor: str
    time: datetime
    quality: Quality
    variable: str
    shares: list[SourceOfError]


@router.get("/{name}/budget")
async def budget(
    runner: TheRunner,
    site: TheSite,
    variable: Annotated[str, Query(description="By default the first assay, or else output or state.")] = "",
) -> Budget:
    """Where the uncertainty of the latest estimate comes from."""
    plan, names = runner.plan, [quantity.name for quantity in runner.quantities]
    variable = variable or next(iter([*plan.assays, *plan.model.outputs, *plan.model.states]))
    if variable not in names:
        raise HTTPException(422, f'there is no variable "{variable[:64]}". Choose from: {", ".join(names)}.')
    answer = runner.budget(variable)
    if not answer.done():
        await asyncio.wait([asyncio.wrap_future(answer)], timeout=_PATIENCE_SECONDS)
    row = current_row(site, runner)
    if not answer.done():
        raise HTTPException(503, f"{plan.name} is busy estimating. Try again.", RETRY_SOON)
    if (shares := answer.result()) is None:
        raise HTTPException(503, f"there is no error budget for {variable} at present.", RETRY_SOON)
    return Budget(
        sensor=plan.name,
        time=as_datetime(row.estimate.time),
        quality=row.quality,
        variable=variable,
        shares=[SourceOfError(kind=s.kind, subject=s.subject, share=s.share, label=s.label) for s in shares],
    )
