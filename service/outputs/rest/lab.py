"""Routes for lab results."""

import time
from collections.abc import Sequence
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, HTTPException
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, ConfigDict, Field, JsonValue, field_validator

from plant_models.errors import suggest
from service.config.plan import SensorPlan
from service.live.runner import Runner
from service.live.site import Site
from service.outputs.rest.common import (
    PAGE_ROWS,
    Limit,
    Problem,
    TheActor,
    ThePeriod,
    TheRunner,
    TheSite,
    Time,
    deliver,
)
from service.sensing.entries import LabResult
from service.sensing.laboratory import lab_result
from service.sensing.updates import LabRecord, LabStatus
from service.store.audit import Actor
from service.times import as_datetime, iso

router = APIRouter(prefix="/api/v1/sensors/{name}/lab", tags=["laboratory"])

# The laboratory's clock need not agree with the plant's to the second.
_CLOCK_TOLERANCE_SECONDS = 300.0
_UNKNOWN_CLOCK_TOLERANCE_SECONDS = 86400.0
_MOST_WAITING = 2000
# How many of an assay's standard deviations a true result may lie beyond the model's bounds.
_NOISE_BEYOND_BOUNDS = 5.0
_EXAMPLE: JsonValue = {"id": "S-1042", "sampled_at": "2025-03-01T14:30:00Z", "values": {"Mn": 25400}}

Number = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=-1e30, lt=1e30)]


class LabEntry(BaseModel):
    """`values` are in the units that the configuration gives the assays: by default, the model's."""

    model_config = ConfigDict(extra="forbid", json_schema_extra={"examples": [_EXAMPLE]})

    id: str = Field(min_length=1, max_length=200)
    sampled_at: Time
    values: dict[str, Number] = Field(min_length=1, max_length=100)
    note: str = Field("", max_length=1000)

    @field_validator("id")
    @classmethod
    def _addressable(cls, name: str) -> str:
        if not name.isprintable() or {".", ".."} & set(name.split("/")):
            raise ValueError(
                f"{name!r:.60} cannot be part of an address. Use printable text, such as a number."
            )
        return name


class Assay(BaseModel):
    """In the model's unit. `estimate` is ours for the sampling time, made before the result was known."""

    value: float
    below_limit: bool
    unit: str
    estimate: float | None
    estimate_std: float | None


class LabReport(BaseModel):
    """`values` are as they were entered."""

    id: str
    status: LabStatus
    reason: str
    sampled_at: datetime
    reported_at: datetime
    batch: datetime | None
    note: str
    values: dict[str, float]
    assays: dict[str, Assay]


def report(runner: Runner, record: LabRecord) -> LabReport:
    result, units = record.result, {quantity.name: quantity.unit for quantity in runner.quantities}
    assays = {}
    for name, value in result.values.items():
        estimate, std = (record.expected or {}).get(name, (None, None))
        below, unit = name in result.below, units.get(name, "")
        assays[name] = Assay(value=value, below_limit=below, unit=unit, estimate=estimate, estimate_std=std)
    return LabReport(
        id=result.id,
        status=record.status,
        reason=record.reason,
        sampled_at=as_datetime(result.sampled_at),
        reported_at=as_datetime(result.reported_at),
        batch=None if record.batch is None else as_datetime(record.batch),
        note=result.note,
        values=dict(result.entered),
        assays=assays,
    )


async def _stored(site: Site, runner: Runner, result_id: str) -> LabReport:
    if not (record := await run_in_threadpool(site.store.lab.find, runner.plan.name, result_id)):
        raise HTTPException(404, f'{runner.plan.name} has no lab result "{result_id[:200]}". Check the id.')
    return report(runner, record)


def reporting_time(site: Site, runner: Runner, sampled_at: float, place: str) -> float:
    """Now, by the plant's clock. Refuses a sample from the future, naming `place` in the message."""
    now = site.now(runner.plan.name)
    if now is not None:
        latest = now + runner.plan.settings.interval + _CLOCK_TOLERANCE_SECONDS
    else:
        latest = max(runner.time, time.time()) + _UNKNOWN_CLOCK_TOLERANCE_SECONDS
    if sampled_at > latest:
        known = "" if now is None else f"; the plant's time is {iso(round(now))}"
        raise HTTPException(
            422, f"{place}: {iso(sampled_at)} is in the future{known}. Check the date and the time zone."
        )
    return max(sampled_at, site.best_time(runner.plan.name))


async def receive(site: Site, runner: Runner, results: Sequence[LabResult], by: Actor) -> int:
    """Store all or none. Gives how many are new."""
    if runner.confirmed > _MOST_WAITING:
        detail = f"{runner.plan.name} has yet to work through {runner.confirmed} results. Try again later."
        raise HTTPException(429, detail, headers={"Retry-After": "10"})
    return await deliver(runner, lambda: site.store.lab.receive(runner.plan.name, results, by))


def _refuse_impossible(plan: SensorPlan, result: LabResult) -> None:
    for assay in (each for each in plan.setup.channels if each.lab and each.name in result.values):
        variable, value = plan.model.variables[assay.name], result.values[assay.name]
        low, high = variable.bounds
        nearest = min(max(value, low), high)
        if abs(value - nearest) > _NOISE_BEYOND_BOUNDS * max(assay.std.around(nearest), assay.min_std):
            raise HTTPException(
                409,
                f"{assay.name} = {value:g} is outside the model's bounds, {low:g} to {high:g} {variable.unit}"
                ". Withdraw the result, and enter the right value under a new id.",
            )


@router.post("", responses={409: {"model": Problem}})
async def enter_result(entry: LabEntry, runner: TheRunner, site: TheSite, by: TheActor) -> LabReport:
    """Answers once the result is on disk. The same id and content again is harmless; other content is 409."""
    plan, sampled_at = runner.plan, entry.sampled_at.timestamp()
    for assay in entry.values:
        if assay not in plan.assays:
            hint = suggest(assay[:64], plan.assays)
            raise HTTPException(422, f'values: "{assay[:64]}" is not a lab assay of {plan.name}. {hint}')
    reported_at = reporting_time(site, runner, sampled_at, "sampled_at")
    result = lab_result(plan, entry.id, sampled_at, reported_at, entry.values, note=entry.note)
    await receive(site, runner, [result], by)
    return await _stored(site, runner, entry.id)


@router.get("")
def list_results(
    runner: TheRunner, site: TheSite, period: ThePeriod, limit: Limit = PAGE_ROWS
) -> list[LabReport]:
    """The last `limit` results sampled from `start` to `end`, oldest first."""
    return [report(runner, record) for record in site.store.lab.read(runner.plan.name, *period, limit)]


@router.post("/{id:path}/accept", responses={409: {"model": Problem}})
async def accept_result(id: str, runner: TheRunner, site: TheSite, by: TheActor) -> LabReport:
    """Apply a suspect result after all, unless it lies clearly beyond the model's bounds."""
    record = await run_in_threadpool(site.store.lab.find, runner.plan.name, id)
    if record and record.status == "suspect":
        _refuse_impossible(runner.plan, record.result)
    await deliver(runner, lambda: site.store.lab.accept(runner.plan.name, id, by))
    return await _stored(site, runner, id)


@router.delete("/{id:path}")
async def withdraw_result(id: str, runner: TheRunner, site: TheSite, by: TheActor) -> LabReport:
    """Estimate again without this result. It stays on record."""
    await deliver(runner, lambda: site.store.lab.withdraw(runner.plan.name, id, by))
    return await _stored(site, runner, id)
