"""The route for the audit trail."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel

from service.outputs.rest.common import PAGE_ROWS, Limit, OptionalTime, SensorFilter, TheSite, between
from service.store.audit import Action
from service.times import as_datetime

router = APIRouter(prefix="/api/v1/audit", tags=["audit"])


class AuditReport(BaseModel):
    """`subject` is the id of the result or alarm. `operator` is the X-Operator header, unverified."""

    id: int
    time: datetime
    sensor: str
    action: Action
    subject: str
    detail: str
    credential: str
    address: str
    operator: str


@router.get("")
def audit_trail(
    site: TheSite,
    sensor: SensorFilter,
    start: OptionalTime = None,
    end: OptionalTime = None,
    after: Annotated[int | None, Query(ge=0, lt=2**53)] = None,
    limit: Limit = PAGE_ROWS,
) -> list[AuditReport]:
    """The last `limit` lines, oldest first. To read all, start with `after=0` and go on from the last id."""
    lines = site.store.audit.read(sensor, *between(start, end), after, limit)
    return [AuditReport.model_validate(line._asdict() | {"time": as_datetime(line.time)}) for line in lines]
