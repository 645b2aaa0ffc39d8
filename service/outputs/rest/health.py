"""Routes that tell how the service itself is doing."""

from typing import Literal

from fastapi import APIRouter, HTTPException
from pydantic import BaseModel

from service.outputs.rest.common import Problem, TheSite

probes = APIRouter(tags=["health"])
router = APIRouter(prefix="/api/v1", tags=["health"])


class StoreReport(BaseModel):
    """A `failing` store is tried again; a `damaged` one is left alone until the next start.

    `unwritten_bytes` wait in memory. `lost_entries` are frames and the like that could not wait any longer.
    """

    state: Literal["ok", "failing", "damaged"]
    reason: str
    size_bytes: int
    free_bytes: int
    unwritten_bytes: int
    lost_entries: int


@probes.get("/healthz")
async def alive(site: TheSite) -> dict[str, str]:
    """200 whatever the state of the store: a restart would not mend it, and would lose what waits for it."""
    return {"status": "alive", "store": site.store.health().state}


@probes.get("/readyz", responses={503: {"model": Problem}})
async def ready(site: TheSite) -> dict[str, str]:
    """200 once every sensor has an estimate."""
    if waiting := [name for name, runner in site.runners.items() if not runner.current]:
        raise HTTPException(503, f"no estimate yet from: {', '.join(waiting)}")
    return {"status": "ready"}


@router.get("/store")
async def store(site: TheSite) -> StoreReport:
    return StoreReport(**site.store.health()._asdict())
