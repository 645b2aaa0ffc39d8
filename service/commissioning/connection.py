"""Each configured tag as its server has it now."""

import asyncio
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

from plant_models.units import UnitError, conversion
from service.commissioning.text import number, printable, table
from service.config.labels import Labels
from service.config.loading import Configuration
from service.config.plan import SensorPlan, Signal
from service.config.plants import PlantSettings
from service.live.stamps import is_zone_offset, lag_allowed
from service.sampling.signals import beyond_bounds
from service.sources.files.units import known_unit
from service.sources.opcua import probe
from service.sources.opcua.health import NO_DATA
from service.sources.opcua.inspection import TagInfo
from service.sources.opcua.namespaces import Namespaces
from service.sources.source import Sample
from service.times import span

_CLOCKS_APART = 5.0
_CERTIFICATE_NOTICE = 60 * 86400


class TagUse(NamedTuple):
    """What a tag is to a sensor. `signal` is None for one that is written."""

    place: str
    tag: str
    unit: str
    plan: SensorPlan
    signal: Signal | None = None
    lab: bool = False
    timing: bool = False
    """Whether it holds the sampling time or the age of the assay `signal`."""


def check_plants(configuration: Configuration, problems: list[str]) -> Iterator[str]:
    """The lines of a report on each server. Nothing is written to a plant.

    As they are consumed, whatever would stop a sensor or make it wrong is added to `problems`.
    """
    uses: dict[str, list[TagUse]] = {}
    for plan in configuration.sensors.values():
        uses.setdefault(configuration.plant_of(plan), []).extend(_uses(plan))
    for name, used in uses.items():
        settings = configuration.settings.plants[name]
        known = Namespaces(name, settings.url, configuration.namespace_file, learning=False)
        for server in settings.servers:
            yield from _check_server(configuration, name, server, used, problems, known)


def _check_server(
    configuration: Configuration,
    name: str,
    settings: PlantSettings,
    used: list[TagUse],
    problems: list[str],
    known: Namespaces,
) -> Iterator[str]:
    named, before = {use.tag for use in used if use.signal and use.signal.labels}, len(problems)
    found = asyncio.run(probe(name, settings, {use.tag for use in used}, configuration.folder, known, named))
    yield from (
        "",
        f"Plant {name} at {settings.url}: {'connected' if found.connected else 'no connection'}",
    )
    if not found.connected:
        problems.append(printable(f"plants.{name}: {settings.url}: {found.reason}."))
        return
    rows = [["", "tag", "type", "unit", "value", ""]]
    for use in used:
        info = found.tags[use.tag]
        problem = _problem(use, info)
        remark = "PROBLEM" if problem else _remark(use, info)
        rows.append([use.place.removeprefix("sensors."), use.tag, info.type, info.unit, info.text, remark])
        problems += [printable(f'{use.place}: "{use.tag}": {problem}')] if problem else []
    yield from table(rows)
    for use in used:
        if (
            use.signal
            and use.tag in found.looks
            and (warning := _timestamp_warning(use, *found.looks[use.tag]))
        ):
            yield printable(f"Warning: {use.place}: {warning}")
    if fault := found.health.fault(settings.min_service_level):
        if settings.partner_url and found.health.level == NO_DATA:
            yield f"Warning: {fault}. That is in order for a standby."
            del problems[before:]
        else:
            problems.append(f"plants.{name}: {settings.url}: {fault}.")
    elif degradation := found.health.degradation(settings.min_service_level):
        yield f"Warning: the server reports {degradation}, so estimates will be uncertain."
    for use in used:
        period = found.periods.get(use.tag, 0.0)
        if use.signal and not (use.lab or settings.clock) and period > use.plan.settings.interval:
            yield f"Warning: {use.place}: it is sampled only every {span(period)}. Lengthen `interval`."
    if settings.clock and (fault := found.tags[settings.clock].fault):
        problems.append(printable(f'plants.{name}.clock: "{settings.clock}": {fault}.'))
    if not settings.clock and abs(offset := found.clock_offset or 0) > _CLOCKS_APART:
        yield f"Warning: the server's clock is {span(abs(offset))} {'ahead' if offset > 0 else 'behind'}."
    if found.certificate_expiry and (left := found.certificate_expiry - time.time()) < _CERTIFICATE_NOTICE:
        yield f"Warning: a certificate of this link expires in {span(left)}."


def _uses(plan: SensorPlan) -> Iterator[TagUse]:
    place = f"sensors.{plan.name}"
    for key, signals in ("inputs", plan.inputs), ("measurements", plan.measurements), ("lab", plan.assays):
        for name, signal in signals.items():
            if signal.tag:
                yield TagUse(f"{place}.{key}.{name}", signal.tag, signal.unit, plan, signal, key == "lab")
    for name, entry in plan.settings.lab.items():
        if entry.time_tag:
            key, unit = ("age_tag", entry.age_unit) if entry.age_tag else ("sampled_at_tag", "")
            yield TagUse(
                f"{place}.lab.{name}.{key}", entry.time_tag, unit, plan, plan.assays[name], True, True
            )
    for key, signal in plan.conditions.items():
        if signal.tag:
            yield TagUse(f"{place}.{key}", signal.tag, "", plan, signal)
    if write_back := plan.settings.write_back:
        units = {
            tag: plan.model.variables[name].unit if target.unit is None else target.unit
            for name, target in write_back.values.items()
            for tag in (target.tag, target.std_tag)
            if name in plan.model.variables
        }
        yield from (TagUse(f"{place}.write_back", tag, units.get(tag, ""), plan) for tag in write_back.tags)


def _problem(use: TagUse, info: TagInfo) -> str:
    """Why the tag cannot serve this use, or "" if it can."""
    if not info.exists:
        return f"{info.fault}. `polysense browse URL` lists the tags."
    if not (use.signal or info.writable):
        return "it cannot be written. Check the tag, and this user's rights."
    if use.signal and use.signal.labels:
        return _problem_with_labels(use.signal.labels, info)
    if use.signal and not use.lab and info.fault:
        return f"{info.fault}."
    variable = use.plan.model.variables.get(use.signal.name) if use.signal and not use.timing else None
    checked = use.timing or not (use.signal and use.signal.any_unit)
    if checked and (variable or use.unit) and (unit := known_unit(info.unit)):
        try:
            change = conversion(unit, use.unit)
        except UnitError:
            return f'the server gives it in "{info.unit}", which is no unit for "{use.unit}". Check the tag.'
        if not (math.isclose(change.factor, 1, rel_tol=1e-6) and abs(change.offset) < 1e-9):
            key = "age_unit" if use.timing else "unit"
            return (
                f'the server gives it in "{info.unit}", but "{use.unit}" is configured. Set {key} = "{unit}".'
            )
    if use.signal and variable and not use.lab and info.value is not None:
        value, (low, high) = use.signal.to_model(info.value), variable.bounds
        if _is_out_of_bounds(use, value):
            return (
                f"it reads {number(value, 5)} {variable.unit}, outside the model's bounds, "
                f"{low:g} to {high:g}. Check the tag and its unit."
            )
    return ""


def _problem_with_labels(labels: Labels, info: TagInfo) -> str:
    if info.states:
        states = {state.casefold() for state in info.states}
        unknown = ", ".join(sorted(name for name in {*labels.names} - states if not name.isdecimal()))
        return unknown and f"it has no state {unknown}. Its states are: {', '.join(info.states)}."
    if info.type in ("String", "LocalizedText") or labels.numbers:
        return ""
    return "its values have no names. Write their numbers in `equals`."


def _timestamp_warning(use: TagUse, before: Sample, after: Sample) -> str:
    """What the running sensor will make of a tag whose value and timestamp disagree."""
    settings = use.plan.settings
    measurement = settings.measurements.get(use.signal.name) if use.signal else None
    occasional = use.lab or (measurement is not None and not measurement.hold)
    lag, moved = (after.received or 0) - after.time, after.stamp != before.stamp
    local = is_zone_offset(after.ahead or lag)
    fix = (
        "Set `timezone` for the plant." if local else 'Set the controller\'s clock, or timestamps = "server".'
    )
    if use.timing:
        unusable = not use.unit and not (
            after.moment and after.moment < (after.received or 0) + _CLOCKS_APART
        )
        return (
            "it holds no past time. TagUse a DateTime, or ISO text with an offset or `timezone`." * unusable
        )
    if after.fault:
        return f"the result is not used: {after.fault}." if use.lab and after.withheld else ""
    if use.lab and use.signal and settings.lab[use.signal.name].sampled_at_tag:
        return ""
    if after.ahead:
        return f"its timestamp is {span(round(after.ahead))} in the future, so values count on arrival. {fix}"
    if after.dated and not moved and after.value != before.value and not before.fault:
        return f"its value changes while its timestamp stands still. {fix}"
    if occasional and moved and after.value == before.value:
        fix = " Name the time of sampling in `sampled_at_tag` or `age_tag`." if use.lab else ""
        return (
            f"it is stamped anew at each scan, so a changed value counts once, at the time of its entry.{fix}"
        )
    if not occasional and moved and lag > lag_allowed(settings.interval, 0.0):
        fix += " For an analyser, set hold = false." if measurement and not local else ""
        return f"its timestamps are {span(round(lag))} behind, and values count on arrival. {fix}"
    if occasional and lag > settings.max_lab_delay:
        return f"its value is stamped {span(round(lag))} ago, beyond max_lab_delay, and is not used."
    return ""


def _is_out_of_bounds(use: TagUse, value: float) -> bool:
    assert use.signal
    model, name = use.plan.model, use.signal.name
    if name in model.inputs:
        return beyond_bounds(value, model.inputs[name])
    low, high = model.variables[name].bounds
    return max(low - value, value - high) > 0.02 * min(high - low, max(abs(value), 1.0))


def _remark(use: TagUse, info: TagInfo) -> str:
    if use.lab and info.fault and not use.timing:
        return f"no result now: {info.fault}"
    if use.unit and not known_unit(info.unit):
        return f"{use.unit} is assumed"
    return "ok"
