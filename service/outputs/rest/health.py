"""Routes that tell how the service itself is doing."""

from fastapi import APIRouter, HTTPException, Request
from pydantic import BaseModel

from service.outputs.rest.common import Problem, TheSite

probes = APIRouter(tags=["health"])
guarded = APIRouter(prefix="/api/v1", tags=["health"])


class Rights(BaseModel):
    credential: str
    may_write: bool


@probes.get("/healthz")
async def alive() -> dict[str, str]:
    return {"status": "alive"}


@probes.get("/readyz", responses={503: {"model": Problem}})
async def ready(site: TheSite) -> dict[str, str]:
    """200 once every sensor has an estimate."""
    if waiting := [name for name, runner in site.runners.items() if not runner.current]:
        raise HTTPException(503, f"no estimate yet from: {', '.join(waiting)}")
    return {"status": "ready"}


@guarded.get("/access")
async def rights(request: Request) -> Rights:
    """What this request's token, or lack of one, allows."""
    return Rights(credential=request.state.credential, may_write=request.state.may_write)
