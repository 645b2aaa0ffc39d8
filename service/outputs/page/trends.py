"""The route for a sensor's trends."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from operator import attrgetter
from typing import Annotated, NamedTuple

import numpy as np
from fastapi import APIRouter, HTTPException, Query, Request, Response

from estimators import Frame
from estimators.smoothing import can_smooth
from estimators.system import Quantity
from estimators.values import Array
from service.config.plan import SensorPlan
from service.live.analyses import Busy
from service.live.looking_back import smoothed_estimates
from service.live.runner import Runner
from service.live.site import Site
from service.outputs.page import charts
from service.outputs.rest.common import TheRunner, TheSite, Time, between, json_response
from service.store.history import View
from service.thinning import HIGH, VALUE, Series, Thinner
from service.times import span

router = APIRouter(prefix="/page", include_in_schema=False)

_SLOTS = 500
_MOST_INTERVALS = 5_000_000
_MOST_MARKS = 1000
# The latest frames that are drawn smoothed, and how many more come before they are smoothed again.
_SMOOTHED_FRAMES, _FRAMES_BETWEEN_SMOOTHINGS = 1000, 50


class _Smoothing(NamedTuple):
    """Of the latest frames. `numbers` is indexed by time, then VALUE, LOW or HIGH, then quantity."""

    revisions: int
    made_at: float
    times: Array
    numbers: Array


@router.get("/sensors/{name}/trend")
def trend(
    runner: TheRunner,
    site: TheSite,
    request: Request,
    start: Time,
    end: Time,
    variable: Annotated[list[str] | None, Query(max_length=200)] = None,
) -> Response:
    """The histories of each `variable` (default: all but the inputs), thinned to about a thousand points."""
    plan, interval = runner.plan, runner.plan.settings.interval
    name, (first, last) = plan.name, between(start, end)
    if last - first > (most := _MOST_INTERVALS * interval):
        raise HTTPException(422, f"a trend of {name} spans at most {span(most)}. Choose a shorter time.")
    site.store.recorder.settle(name)
    wanted = [q for q in runner.quantities if variable is None or q.name in variable]
    inputs = [Quantity(each, "", "state") for each in plan.model.inputs if each in (variable or ())]

    def thinner(columns: Sequence[Quantity]) -> Thinner:
        return Thinner((last - first) / _SLOTS, interval, len(columns))

    def read(view: View) -> Series:
        return site.store.trends.read(name, view, first, last, wanted, thinner(wanted))

    revised = read("revised")
    if can_smooth(runner.sensor.tracker) and last > runner.time - _SMOOTHED_FRAMES * interval:
        with contextlib.suppress(Busy):
            _smooth(revised, _smoothing(site, runner, request.app.state.smoothings), runner, wanted)
    alarms = [
        alarm for alarm in site.store.alarms.read(name, None, _MOST_MARKS, start=first) if alarm.onset <= last
    ]
    lab = site.store.lab.read(name, first, last, _MOST_MARKS)
    content = charts.history(plan, wanted, read("published"), revised, lab, alarms)
    later = runner.recent().frames.after(first - interval) if inputs or plan.grades else ()
    frames = list(itertools.takewhile(lambda frame: frame.time <= last + interval, later))
    content["inputs"] = charts.lines(_inputs(plan, frames, inputs, thinner(inputs)), inputs, value=VALUE)
    content["bands"] = {q.name: _bands(plan, q.name, frames, first) for q in wanted}
    return json_response(content)


def _smoothing(site: Site, runner: Runner, kept: dict[Runner, _Smoothing]) -> _Smoothing:
    """Cached in `kept` for all viewers, until the past is revised or enough new frames have come."""
    revisions, now, interval = runner.revisions, runner.time, runner.plan.settings.interval
    made = kept.get(runner)
    if not made or made.revisions != revisions or now > made.made_at + _FRAMES_BETWEEN_SMOOTHINGS * interval:
        found = smoothed_estimates(site, runner, now - _SMOOTHED_FRAMES * interval, now)
        numbers = np.array([(each.value, each.low, each.high) for each in found.values()])
        made = kept[runner] = _Smoothing(revisions, now, np.array([*found]), numbers)
    return made


def _smooth(series: Series, smoothing: _Smoothing, runner: Runner, wanted: Sequence[Quantity]) -> None:
    """Overwrites each point of `series` that has a smoothed estimate for its time."""
    _, at, rows = np.intersect1d(series.time, smoothing.times, return_indices=True)
    if len(at):
        columns = [runner.quantities.index(each) for each in wanted]
        series.numbers[at, VALUE : HIGH + 1] = smoothing.numbers[rows][:, :, columns]


def _inputs(
    plan: SensorPlan, frames: Sequence[Frame], inputs: Sequence[Quantity], thinner: Thinner
) -> Series:
    if frames and inputs:
        columns = [list(plan.model.inputs).index(each.name) for each in inputs]
        values = np.array([frame.inputs for frame in frames])[:, None, columns].repeat(4, axis=1)
        thinner.add(Series(np.array([frame.time for frame in frames]), np.zeros(len(frames), int), values))
    return charts.on_display(plan, inputs, thinner.result())


def _bands(plan: SensorPlan, name: str, frames: Sequence[Frame], first: float) -> list[tuple[float, ...]]:
    """Each specification as (from, until, low, high). The last goes on, and so into the forecast."""
    changes = [next(alike) for _, alike in itertools.groupby(frames, attrgetter("grade"))]
    starts = [(frame.time, frame.grade) for frame in changes] if plan.grades else [(first, "")]
    shown = plan.display[name]
    return [
        (since, until, shown(limit.low), shown(limit.high))
        for (since, grade), (until, _) in itertools.pairwise([*starts, (math.inf, "")])
        if (limit := plan.limits_of(grade).get(name))
    ]
