"""A sensor's forecast, what it means for the limits and targets, and when to draw a sample."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from estimators import Estimate, Frame
from estimators.estimator import Z_95
from estimators.forecasting import MOST_STEPS, Crossing, Move, Moves, crossing, forecast
from estimators.tracker import Track, Tracker
from plant_models.errors import suggest
from plant_models.units import Conversion
from service.config.plan import Limit, SensorPlan
from service.errors import UserError
from service.times import span

MOST_MOVES = 100

Kind = Literal["limit", "target"]


class Prospect(NamedTuple):
    """What the forecast says of one variable's band. `text` says it to an operator."""

    variable: str
    kind: Kind
    low: float
    high: float
    crossing: Crossing
    text: str


class SamplingAdvice(NamedTuple):
    """`std` is the estimate's now, and `with_sample` what the result of a sample drawn now would leave.

    outgrown  the seconds until its 95 % interval is wider than its limits; None if not within the forecast
    """

    assay: str
    std: float
    with_sample: float
    outgrown: float | None
    text: str


class Outlook(NamedTuple):
    """`estimates` begin with the present one. `failure` says why they end early, if they do."""

    estimates: list[Estimate]
    prospects: list[Prospect]
    sampling: list[SamplingAdvice]
    failure: str


def bands_of(plan: SensorPlan, grade: str) -> list[tuple[str, Kind, Limit]]:
    """The limits come first."""
    tables: dict[Kind, dict[str, Limit]] = {
        "limit": dict(plan.limits_of(grade)),
        "target": dict(plan.targets),
    }
    return [(name, kind, band) for kind, table in tables.items() for name, band in table.items()]


def checked_moves(plan: SensorPlan, horizon: float, moves: Moves, on_display: bool = False) -> Moves:
    """In the model's units, from the entries' units or those on display. Raises UserError."""
    longest = plan.settings.longest_horizon
    if not 0 < horizon <= longest:
        raise UserError(f"horizon: it must be above zero and at most {span(longest)}.")
    if sum(map(len, moves.values())) > MOST_MOVES:
        raise UserError(f"inputs: a plan has at most {MOST_MOVES} changes. Leave some out.")
    checked, inputs = {}, plan.model.inputs
    for name, own in moves.items():
        if name not in inputs:
            raise UserError(f'inputs: the model has no input "{name[:64]}". {suggest(name[:64], inputs)}')
        units = plan.display if on_display else plan.entry_units
        unit, to_given = units.unit(name, inputs[name].unit), units[name]
        to_model = Conversion(1 / to_given.factor, -to_given.offset / to_given.factor)
        low, high = inputs[name].bounds
        if signal := plan.inputs.get(name):
            low, high = max(low, signal.screen.low), min(high, signal.screen.high)
        for after, value in own:
            if not (math.isfinite(value) and to_given(low) <= value <= to_given(high)):
                raise UserError(
                    f"inputs.{name}: {value:g} is outside what the model holds for, "
                    f"{to_given(low):g} to {to_given(high):g} {unit}".rstrip()
                    + ". Check the value and its unit."
                )
            if not 0 <= after <= horizon:
                raise UserError(
                    f"inputs.{name}: a change after {span(after)} is beyond the horizon. Lengthen that."
                )
        checked[name] = [Move(after, to_model(value)) for after, value in own]
    return checked


def look_ahead(
    plan: SensorPlan,
    tracker: Tracker,
    track: Track,
    frame: Frame,
    horizon: float,
    moves: Moves | None = None,
    most_steps: int = MOST_STEPS,
) -> Outlook:
    """From a running `track` and its last `frame`. `moves` are in the model's units."""
    columns = {quantity.name: i for i, quantity in enumerate(tracker.published)}
    bands = bands_of(plan, frame.grade)
    watched = sorted({columns[name] for name, _, _ in bands})
    made = forecast(
        tracker, track, frame, horizon, moves or {}, watched, most_steps, plan.settings.forecast.controllers
    )
    reach = made.estimates[-1].time - frame.time
    prospects = [
        Prospect(name, kind, band.low, band.high, found, _in_words(found, kind, reach))
        for name, kind, band in bands
        if (found := crossing(made, columns[name], band.low, band.high))
    ]
    sampling = list(_sampling(plan, track, frame, made.estimates, columns))
    return Outlook(made.estimates, prospects, sampling, made.failure)


def _sampling(
    plan: SensorPlan, track: Track, frame: Frame, estimates: list[Estimate], columns: dict[str, int]
) -> Iterator[SamplingAdvice]:
    learned = track.detector and track.detector.noise
    for i, assay in enumerate(plan.setup.channels):
        stds = np.array([each.std[columns[assay.name]] for each in estimates])
        if not (assay.lab and (std := stds.item(0)) > 0):
            continue
        noise = max(assay.std.around(estimates[0].value.item(columns[assay.name])), assay.min_std)
        noise *= math.sqrt(learned.scales.readings[i]) if learned else 1
        left, limit = std * noise / math.hypot(std, noise), plan.limits_of(frame.grade).get(assay.name)
        wide = np.flatnonzero(2 * Z_95 * stds > limit.high - limit.low) if limit else np.empty(0, int)
        outgrown = estimates[wide[0]].time - frame.time if len(wide) else None
        text = f"A sample now would narrow the interval by {100 * (1 - left / std):.0f} %."
        if outgrown is not None:
            when = f"will be wider than the specification in {span(outgrown)}"
            text = f"The interval {when if outgrown else 'is wider than the specification'}. {text}"
        yield SamplingAdvice(assay.name, std, left, outgrown, text)


def _in_words(found: Crossing, kind: Kind, reach: float) -> str:
    inside, outside = (
        ("in specification", "out of specification") if kind == "limit" else ("on target", "off target")
    )
    state = inside if found.event == "enter" else outside
    if found.earliest is None or found.likely is None:
        stays = outside if found.event == "enter" else inside
        return f"Stays {stays} for {span(reach)} ({_chance(1 - found.chance)} likely)."
    if found.latest is None:
        chance = f"{_chance(found.chance)} likely within {span(reach)}"
        return f"{state.capitalize()} in about {span(_rounded(found.likely))} ({chance})."
    passes = ", but only for a while" * (found.event == "enter" and found.at_end < 0.5 < found.chance)
    return f"{state.capitalize()} {time_range(found.earliest, found.latest)}{passes}."


def time_range(first: float, last: float) -> str:
    """Rounded outwards, so that it claims no more than it knows."""
    unit, length = ("h", 3600) if last >= 3 * 3600 else ("min", 60) if last >= 180 else ("s", 1)
    low, high = math.floor(first / length), math.ceil(last / length)
    return f"in {low} to {high} {unit}" if low else f"within {high} {unit}"


def _rounded(seconds: float) -> float:
    length = 3600 if seconds >= 7200 else 60 if seconds >= 120 else 1
    return length * round(seconds / length)


def _chance(probability: float) -> str:
    return "over 99 %" if probability >= 0.995 else f"{100 * probability:.0f} %"
