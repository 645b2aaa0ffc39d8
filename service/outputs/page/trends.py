"""The route for a sensor's trends."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Response

from service.outputs.page import charts
from service.outputs.rest.common import TheRunner, TheSite, Time, between
from service.store.history import View
from service.thinning import Series, Thinner
from service.times import span

router = APIRouter(prefix="/page", include_in_schema=False)

_SLOTS = 500
_MOST_INTERVALS = 5_000_000
_MOST_MARKS = 1000


@router.get("/sensors/{name}/trend")
def trend(
    runner: TheRunner,
    site: TheSite,
    start: Time,
    end: Time,
    variable: Annotated[list[str] | None, Query(max_length=200)] = None,
) -> Response:
    """Both histories of each `variable` (default: all), thinned to about a thousand points."""
    name, interval = runner.plan.name, runner.plan.settings.interval
    first, last = between(start, end)
    if last - first > (most := _MOST_INTERVALS * interval):
        raise HTTPException(422, f"a trend of {name} spans at most {span(most)}. Choose a shorter time.")
    site.store.recorder.settle(name)
    wanted = [q for q in runner.quantities if variable is None or q.name in variable]

    def read(view: View) -> Series:
        thinner = Thinner((last - first) / _SLOTS, interval, len(wanted))
        return site.store.trends.read(name, view, first, last, wanted, thinner)

    alarms = [
        alarm for alarm in site.store.alarms.read(name, None, _MOST_MARKS, start=first) if alarm.onset <= last
    ]
    lab = site.store.lab.read(name, first, last, _MOST_MARKS)
    content = charts.history(wanted, read("published"), read("revised"), lab, alarms)
    return Response(charts.as_json(content), media_type="application/json")
