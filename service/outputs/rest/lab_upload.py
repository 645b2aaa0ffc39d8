"""The route for a whole file of lab results."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, ValidationError

from service.live.runner import Runner
from service.live.site import Site
from service.offline.recorded import wanted_for
from service.outputs.rest.common import Problem, TheActor, TheRunner, TheSite
from service.outputs.rest.lab import LabEntry, receive, reporting_time
from service.sensing.entries import LabResult
from service.sensing.laboratory import lab_result
from service.sources.files import LabFile, LabRow, read_lab
from service.times import iso

router = APIRouter(prefix="/api/v1/sensors/{name}/lab", tags=["laboratory"])

_MOST_RESULTS = 2000
_FILE = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


class Upload(BaseModel):
    """`ids` lists all the results in the file. `notes` say how it was read, `warnings` what is in doubt."""

    new: int
    known: int
    ids: list[str]
    notes: list[str]
    warnings: list[str]


@router.post(
    "/upload",
    responses={status: {"model": Problem} for status in (409, 415)},
    openapi_extra={"requestBody": {"required": True, "content": _FILE}},
)
async def upload_results(
    request: Request,
    runner: TheRunner,
    site: TheSite,
    by: TheActor,
    filename: Annotated[str, Query(min_length=1, max_length=200)] = "upload",
) -> Upload:
    """The body is a lab file in any form. All of it is stored, or none; to send it again is harmless."""
    if request.headers.get("content-type", "").lower().startswith("multipart/"):
        raise HTTPException(415, "send the file itself as the body, not a form: curl --data-binary @FILE.")
    content = await request.body()
    async with request.app.state.uploading:
        results, file = await run_in_threadpool(_read, site, runner, filename, content)
    new = await receive(site, runner, results, by)
    ids = [result.id for result in results]
    return Upload(new=new, known=len(results) - new, ids=ids, notes=file.notes, warnings=file.warnings)


def _read(site: Site, runner: Runner, filename: str, content: bytes) -> tuple[list[LabResult], LabFile]:
    plan = runner.plan
    if not plan.assays:
        raise HTTPException(
            422, f"{plan.name} takes no lab results. List assays under [sensors.{plan.name}.lab]."
        )
    wanted = [wanted_for(signal, required=False) for signal in plan.assays.values()]
    file = read_lab((filename, content), wanted, site.configuration.settings.files, elapsed=False)
    if len(file.rows) > _MOST_RESULTS:
        raise HTTPException(
            413, f"the file has {len(file.rows)} results. Send at most {_MOST_RESULTS} at once."
        )
    rows = sorted(file.rows, key=lambda row: row.sampled_at)
    return [_result(site, runner, row) for row in rows], file


def _result(site: Site, runner: Runner, row: LabRow) -> LabResult:
    """Held to the same rules as a result that is posted alone."""
    place, values = f'sample "{row.id[:64]}"', row.values | row.below
    try:
        LabEntry.model_validate({"id": row.id, "sampled_at": iso(row.sampled_at), "values": values})
    except ValidationError as error:
        first = error.errors()[0]
        reason = first["msg"].removeprefix("Value error, ")
        raise HTTPException(422, f"{place}, {'.'.join(map(str, first['loc']))}: {reason}") from error
    except OverflowError as error:
        raise HTTPException(422, f"{place}: its sampling time is out of range. Check the date.") from error
    reported_at = reporting_time(site, runner, row.sampled_at, place)
    return lab_result(runner.plan, row.id, row.sampled_at, reported_at, values, row.below)
