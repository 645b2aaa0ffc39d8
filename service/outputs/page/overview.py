"""Routes for how things stand now: all sensors in brief, and one in full. Times are plain seconds."""

import asyncio
from collections.abc import Collection

from fastapi import APIRouter, Response

from service.config.plan import SensorPlan
from service.live.flags import flags_of
from service.live.record import on_the_same_results
from service.live.runner import Runner
from service.live.site import Site
from service.offline.scoring import LabScore
from service.outputs.page import charts
from service.outputs.page.charts import Json
from service.outputs.rest import record
from service.outputs.rest.common import TheRunner, TheSite, json_response
from service.outputs.rest.lab import LabReport, report
from service.outputs.status import between_batches, grade_of
from service.sensing.flags import FLAGS
from service.sensing.updates import Alarm
from service.store import StoreError

router = APIRouter(prefix="/page", include_in_schema=False)

_MOST_ACTIVE, _RECENTLY_CLEARED, _ALARMS_OF_A_SENSOR = 5000, 200, 30
_LAB_RESULTS = 50
_PARTS = "value", "std", "low", "high"


@router.get("/overview")
async def overview(site: TheSite) -> Response:
    alarms = await asyncio.to_thread(_standing_alarms, site)
    links = {name: feed.link for name, feed in site.feeds.items()}
    return _answer(
        sensors=[_sensor(site, runner, charts.key_names(runner.plan)) for runner in site.runners.values()],
        plants=[
            {"name": name, "connected": link.connected, "reason": link.reason, "now": link.now()}
            for name, link in links.items()
        ],
        alarms=[alarm._asdict() for alarm in alarms],
        store_fault=site.store.health().reason,
    )


@router.get("/sensors/{name}/status")
async def status(runner: TheRunner, site: TheSite) -> Response:
    plan = runner.plan
    alarms = await asyncio.to_thread(site.store.alarms.read, plan.name, None, _ALARMS_OF_A_SENSOR)
    lab, running_record = await asyncio.to_thread(_lab, site, runner)
    link = site.link(plan.name).status()
    signals = [
        *(("input", signal) for signal in plan.inputs.values()),
        *(("measurement", signal) for signal in plan.measurements.values()),
        *(("lab", signal) for signal in plan.assays.values()),
        *plan.conditions.items(),
    ]
    return _answer(
        **_sensor(site, runner, [quantity.name for quantity in runner.quantities]),
        variables=charts.variables(plan, runner.quantities, grade_of(runner)),
        assays=[{"name": signal.name, "unit": signal.unit} for signal in plan.assays.values()],
        inputs=_inputs(runner),
        horizon=plan.horizon,
        controllers=plan.settings.forecast.controllers,
        lab=lab,
        record=running_record,
        comparisons=await asyncio.to_thread(_comparisons, site, plan),
        widening=runner.sensor.widening(),
        noise_levels=[level._asdict() for level in runner.sensor.noise_levels()],
        has_distribution=bool(plan.model.distribution),
        at_nominal=plan.at_nominal,
        link={key: getattr(link, key) for key in ("connected", "reason", "reconnects", "dropped")},
        tags=[
            {"role": role, "name": s.name, "tag": s.tag, "unit": s.unit, "status": link.tags[s.tag]}
            for role, s in signals
            if s.tag and s.tag in link.tags
        ],
        alarms=[alarm._asdict() for alarm in alarms],
    )


def _standing_alarms(site: Site) -> list[Alarm]:
    """The active ones, and those that have cleared but are not yet acknowledged."""
    cleared = site.store.alarms.read(None, False, _RECENTLY_CLEARED)
    alarms = [*site.store.alarms.read(None, True, _MOST_ACTIVE), *cleared]
    return [a for a in alarms if a.sensor in site.runners and None in (a.cleared_at, a.acknowledged_at)]


def _lab(site: Site, runner: Runner) -> tuple[list[LabReport], record.RecordReport] | tuple[None, None]:
    """None if the store is damaged. The estimates go on, and must stay on show."""
    try:
        results = site.store.lab.read(runner.plan.name, limit=_LAB_RESULTS)
        reports, scores = [report(runner, each) for each in results], record.report(site, runner.plan.name)
    except StoreError:
        return None, None
    display = runner.plan.display
    for name, assay in (each for one in reports for each in one.assays.items()):
        shown = display[name]
        assay.value, assay.unit = shown(assay.value), display.unit(name, assay.unit)
        if assay.estimate is not None and assay.estimate_std is not None:
            assay.estimate, assay.estimate_std = shown(assay.estimate), shown.factor * assay.estimate_std
    for name, score in scores.assays.items():
        score.unit = display.unit(name, score.unit)
        for each in score, score.held:
            each.bias, each.rmse = (x and x * display[name].factor for x in (each.bias, each.rmse))
    return reports, scores


def _comparisons(site: Site, plan: SensorPlan) -> list[Json]:
    """With each of its shadows, or with the sensor that it shadows: by assay, its score and the other's."""
    leader = plan.settings.shadow_of
    others = [leader] if leader else [each.plan.name for each in site.shadows_of(plan.name)]

    def on_display(assay: str, score: LabScore) -> Json:
        factor = plan.display[assay].factor
        return score._replace(bias=score.bias * factor, rmse=score.rmse * factor)._asdict()

    def compared(other: str) -> Json:
        ours, theirs = site.records[plan.name].read(), site.records[other].read()
        scores = {assay: on_the_same_results(ours[assay], theirs[assay]) for assay in ours if assay in theirs}
        return {assay: [on_display(assay, each) for each in both or ()] for assay, both in scores.items()}

    try:
        return [{"sensor": other, "assays": compared(other)} for other in others if other in site.runners]
    except StoreError:
        return []


def _inputs(runner: Runner) -> list[Json]:
    plan, frame = runner.plan, runner.sensor.timeline.past.frames.last
    return [
        {
            "name": name,
            "kind": "input",
            "description": variable.description,
            "unit": plan.display.unit(name, variable.unit),
            "value": plan.display[name](frame.inputs.item(i)) if frame else None,
        }
        for i, (name, variable) in enumerate(plan.model.inputs.items())
    ]


def _sensor(site: Site, runner: Runner, names: Collection[str]) -> Json:
    plan, row = runner.plan, site.current(runner.plan.name)
    columns = {quantity.name: i for i, quantity in enumerate(runner.quantities)}
    estimate = row and plan.display.estimate(list(columns), row.estimate)
    numbers = list(zip(*(part.tolist() for part in estimate[1:]), strict=True)) if estimate else None
    return {
        "name": plan.name,
        "description": plan.settings.description or plan.model.description,
        "shadow_of": plan.settings.shadow_of,
        "model": plan.model.name,
        "estimator": plan.method.name,
        "interval": plan.settings.interval,
        "plant": site.link(plan.name).name,
        "now": site.now(plan.name),
        "time": row.estimate.time if row else None,
        "batch": row.batch if row else None,
        "between_batches": between_batches(site, runner),
        "has_batches": bool(plan.batch),
        "grade": grade_of(runner),
        "quality": row.quality if row else "bad",
        "reasons": row.reasons if row else [site.why_no_estimate(plan.name)],
        "advice": list(dict.fromkeys(FLAGS[flag.code].advice for flag in flags_of(row))),
        "values": [
            {
                "name": name,
                "unit": plan.display.unit(name, runner.quantities[columns[name]].unit),
                **dict(zip(_PARTS, numbers[columns[name]] if numbers else [None] * 4, strict=True)),
            }
            for name in names
        ],
    }


def _answer(**content: object) -> Response:
    return json_response(content, {"Cache-Control": "no-store"})
