"""The route for the chain-length distribution."""

from datetime import datetime

from fastapi import APIRouter, HTTPException
from pydantic import BaseModel

from service.outputs.rest.common import RETRY_SOON, TheRunner, TheSite
from service.sensing.updates import Quality
from service.times import as_datetime

router = APIRouter(prefix="/api/v1/sensors", tags=["estimates"])


class Distribution(BaseModel):
    """`amounts` of dead chains at each of `lengths`, in `unit`. Longer chains are not listed.

    `chain_share` and `mass_share` are the parts of all the polymer that the list covers, or null with none.
    """

    sensor: str
    time: datetime
    quality: Quality
    unit: str
    lengths: list[int]
    amounts: list[float]
    chain_share: float | None
    mass_share: float | None


@router.get("/{name}/distribution")
async def distribution(runner: TheRunner, site: TheSite) -> Distribution:
    """For a model that declares one. Take Mn and Mw from the estimate: this list is cut short."""
    name, model = runner.plan.name, runner.plan.model
    if not model.distribution:
        raise HTTPException(404, f"the model {model.name} has no chain-length distribution.")
    row, track = site.current(name), runner.sensor.timeline.head
    if not (row and track and track.belief and track.chains):
        raise HTTPException(503, "there is no distribution yet.", RETRY_SOON)
    return Distribution(
        sensor=name,
        time=as_datetime(track.belief.time),
        quality=row.quality,
        unit=model.distribution.unit,
        lengths=list(track.chains.lengths),
        amounts=track.chains.amounts.tolist(),
        chain_share=track.chains.chain_share,
        mass_share=track.chains.mass_share,
    )
