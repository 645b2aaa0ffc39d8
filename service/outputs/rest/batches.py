"""The route for the list of batches."""

from datetime import datetime

from fastapi import APIRouter
from pydantic import BaseModel

from service.outputs.rest.common import PAGE_ROWS, Limit, OptionalTime, TheRunner, TheSite, between
from service.times import as_datetime

router = APIRouter(prefix="/api/v1/sensors", tags=["estimates"])


class BatchReport(BaseModel):
    """`start` names the batch in `?batch=`. `end` is the time of its last estimate, or null while it runs."""

    start: datetime
    end: datetime | None


@router.get("/{name}/batches")
def list_batches(
    runner: TheRunner,
    site: TheSite,
    start: OptionalTime = None,
    end: OptionalTime = None,
    limit: Limit = PAGE_ROWS,
) -> list[BatchReport]:
    """The last `limit` batches that began from `start` to `end`, oldest first."""
    # Read before the store, which then holds at least this much.
    now, running = runner.time, runner.running
    return [
        BatchReport(
            start=as_datetime(batch.start),
            end=None if batch.end > now or (running and batch.end == now) else as_datetime(batch.end),
        )
        for batch in site.store.history.batches(runner.plan.name, *between(start, end), limit)
    ]
