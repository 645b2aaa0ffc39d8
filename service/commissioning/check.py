"""What can be said of a sensor with no data: how it is wired, whether it runs, and what it can know."""

from collections.abc import Iterator, Mapping

import numpy as np

from estimators import StepError
from estimators.observability import FRAMES, FRAMES_PER_LAB_RESULT, Observability, Trial
from estimators.values import Array
from plant_models import Variable
from plant_models.dynamics import Dynamics
from service.commissioning.error_sources import assumptions, budgets
from service.commissioning.text import amount, listed, number, table
from service.config.loading import Configuration
from service.config.plan import SensorPlan, Signal
from service.errors import UserError
from service.outputs.rest.access import Access
from service.outputs.rest.server import tls_files
from service.times import span

_INPUT_STEP = 0.01
# Shares of the uncertainty with no readings.
_HALVED, _WEAK, _NO_GAIN = 0.5, 0.8, 0.95


def check_sensor(plan: SensorPlan) -> Iterator[str]:
    """The lines of the sensor's report. Raises UserError if the model cannot be integrated."""
    model, interval = plan.model, plan.settings.interval
    yield f"Sensor {plan.name}: {plan.method.name} on {model.name}, every {span(interval)}"
    yield from _wiring(plan)
    yield from assumptions(plan)
    dynamics, steady = Dynamics(model), _steady_inputs(plan)
    try:
        at_rest = Trial(plan.setup, steady, interval, dynamics)
    except (StepError, np.linalg.LinAlgError) as error:
        raise UserError(
            f"sensors.{plan.name}: a trial of {span(FRAMES * interval)} from the initial values, with "
            f"nominal inputs, failed: {error}. Check the signs in the model, its time_unit "
            f'("{model.time_unit}") and the initial values; and give each state bounds.'
        ) from error
    yield from _trial(plan, at_rest)
    try:
        moving = (
            Trial(plan.setup, _moved_inputs(plan, steady), interval, dynamics) if plan.inputs else at_rest
        )
    except (StepError, np.linalg.LinAlgError):
        moving = at_rest
        yield "Warning: the trial failed once its inputs were moved. What follows is for steady inputs."
    with np.errstate(over="ignore", invalid="ignore"):
        try:
            yield from _observability(plan, at_rest, moving)
            yield from budgets(plan, steady)
        except np.linalg.LinAlgError:
            yield "Warning: small changes grow without limit in this trial, so it shows nothing more."


def check_http(configuration: Configuration) -> Iterator[str]:
    """Only warnings, since the certificate and the tokens may be on the service's machine alone."""
    for load in tls_files, Access:
        try:
            load(configuration.settings.http, configuration.folder)
        except UserError as error:
            yield f"Warning: `serve` would not start here. {error}"


def _wiring(plan: SensorPlan) -> Iterator[str]:
    model = plan.model

    def source(kind: str, signal: Signal) -> list[str]:
        own = model.variables[signal.name].unit
        unit = signal.unit if signal.unit == own else f"{signal.unit}, converted to {own or 'a plain number'}"
        if kind != "lab" and (delay := plan.setup.delays.get(signal.name)):
            unit = f"{unit}, delayed by {span(delay)}".removeprefix(", ")
        return [kind, signal.name, signal.tag or f'column "{signal.headers[0]}"', unit]

    def constant(name: str) -> str:
        return amount(plan.constants[name], model.inputs[name].unit)

    rows = [source("input", signal) for signal in plan.inputs.values()]
    rows += [["input", n, f"constant {constant(n)}", ""] for n in plan.constants if n not in plan.at_nominal]
    rows += [source("measurement", signal) for signal in plan.measurements.values()]
    rows += [source("lab", signal) for signal in plan.assays.values()]
    rows += [[key, "", x.tag or f'column "{x.headers[0]}"', ""] for key, x in plan.conditions.items()]
    yield from table(rows)
    if plan.exact:
        sizes = (f"{name} = {amount(each.nominal, each.unit)}" for name, each in plan.exact.items())
        yield f"Unless set under parameters, the model takes {', '.join(sizes)}."
    if plan.at_nominal:
        values = ", ".join(f"{name} = {constant(name)}" for name in plan.at_nominal)
        yield f"Warning: these inputs are not configured and stay nominal: {values}."
    if not plan.setup.channels:
        yield "Warning: with no measurement and no lab, this sensor is the model alone."
    if untagged := [signal.name for signal in plan.online if not signal.tag]:
        yield f"Files only so far: running live needs a tag for {listed(untagged)}."


def _steady_inputs(plan: SensorPlan) -> Array:
    values = [plan.constants.get(name, variable.nominal) for name, variable in plan.model.inputs.items()]
    return np.tile(np.array(values, float), (FRAMES + 1, 1))


def _moved_inputs(plan: SensorPlan, steady: Array) -> Array:
    """Each input that is read steps back and forth at a pace of its own."""
    inputs, frames = steady.copy(), np.arange(len(steady))
    for column, (name, variable) in enumerate(plan.model.inputs.items()):
        if name in plan.inputs:
            inputs[frames // (37 + 16 * column) % 2 == 1, column] = _other_value(variable)
    return inputs


def _other_value(variable: Variable) -> float:
    """A value near the nominal one, to stay at the operating point. From zero, a step of a typical size."""
    (low, high), nominal = variable.bounds, variable.nominal
    room = min(high - low, 100 * variable.scale)
    step = min(_INPUT_STEP * abs(nominal), _INPUT_STEP * room) if nominal else variable.typical or room / 10
    return nominal - step if nominal - step >= low else min(nominal + step, high)


def _trial(plan: SensorPlan, trial: Trial) -> Iterator[str]:
    model = plan.model
    columns = {name: trial.values[:, trial.names.index(name)] for name in (*model.states, *model.outputs)}
    rows = [[n, number(x[0], 5), number(x[-1], 5), model.variables[n].unit] for n, x in columns.items()]
    yield from ("", f"A trial of {span(FRAMES * plan.settings.interval)} with nominal inputs ran to its end:")
    yield from table([["", "start", "end", "unit"], *rows])
    for name, values in columns.items():
        low, high = model.variables[name].bounds
        if not np.isfinite(values[1:]).all():
            yield f"Warning: {name} is undefined in some of the trial. It has no estimate while it is."
        elif values[-1] != values[0] and not low < values[-1] < high and values[-1] != 0:
            yield f"Warning: {name} ran into its bounds, {low:g} to {high:g}. Check its equation and units."


def _observability(plan: SensorPlan, at_rest: Trial, moving: Trial) -> Iterator[str]:
    views = {"online readings": False} | ({"with the lab": True} if plan.assays else {})
    assessed = {lab: (_assessed(moving, lab), _assessed(at_rest, lab)) for lab in views.values()}
    if plan.assays and not plan.measurements:
        del views["online readings"]
    rows = [["", "unit", "± no readings", *(cell for title in views for cell in (title, "±"))]]
    for name, each in assessed[False][0].items():
        rows.append([name, plan.model.variables[name].unit, number(each.open_loop_std, 2)])
        for lab in views.values():
            moved, steady = assessed[lab]
            rows[-1] += [_verdict(plan, name, lab, moved[name], steady[name]), number(moved[name].std, 2)]
    every = span(FRAMES_PER_LAB_RESULT * plan.settings.interval)
    sampled = f", with a lab result every {every}" if plan.assays else ""
    yield from ("", f"What the readings determine, and the standard deviation left after the trial{sampled}:")
    yield from table(rows)
    yield "This table takes the instruments and the fixed parameters to be exact."
    yield from _advice(plan, assessed[False][0], assessed[bool(plan.assays)][0])
    if fit := [name for name in moving.fixed if moving.could_fit(name)]:
        yield f"Fixed parameters that `tune --fit` could find, each on its own: {listed(fit)}."
    if unfit := [name for name in moving.fixed if name not in fit]:
        yield f"Fixed parameters that such a run does not determine: {listed(unfit)}."


def _assessed(trial: Trial, lab: bool) -> dict[str, Observability]:
    """The trial's assessment, with two more cases counted as determined.

    One is a state that follows directly from a lab result. The other is for a sensor with only a lab: a wrong
    start can fade before the first result, so it is never seen, yet the results halve the uncertainty.
    """
    assessment = trial.assess(lab)
    corrected = {
        name for name, each in assessment.items() if each.fades and each.std < _HALVED * each.open_loop_std
    }
    fixed = trial.fixed_by_assays() if lab else set()
    if any(not channel.lab for channel in trial.setup.channels):
        corrected = set()
    return {
        name: each._replace(verdict="determined") if name in corrected | fixed else each
        for name, each in assessment.items()
    }


def _verdict(plan: SensorPlan, name: str, lab: bool, moved: Observability, steady: Observability) -> str:
    if moved.verdict == "undefined":
        return "undefined"
    if name in plan.measurements or (lab and name in plan.assays):
        return "measured" if name in plan.measurements else "assayed"
    if moved.verdict == "determined":
        if steady.verdict != "determined":
            return "only while inputs move"
        if moved.std > _NO_GAIN * moved.open_loop_std:
            return "in theory only"
        return "determined" if moved.std <= _WEAK * moved.open_loop_std else "determined, but weakly"
    if moved.verdict == "entangled" and moved.partners:
        return f"not apart from {', '.join(moved.partners[:3])}{' and more' * (len(moved.partners) > 3)}"
    return "not determined"


def _advice(
    plan: SensorPlan, online: Mapping[str, Observability], best: Mapping[str, Observability]
) -> Iterator[str]:
    hidden = [name for name, each in best.items() if each.verdict in ("entangled", "unseen")]
    helped = [
        name
        for name, alone in online.items()
        if (alone.verdict != "determined" or alone.std > _NO_GAIN * alone.open_loop_std)
        and best[name].std < _HALVED * alone.std
    ]
    if helped:
        yield f"It takes the lab to correct {listed(helped)}. Between results, the model carries on alone."
    if fading := [name for name in hidden if best[name].fades]:
        yield f"The readings cannot settle a wrong start of {listed(fading)}, but it fades by itself."
    if lasting := [n for n in hidden if n not in fading and n not in plan.model.parameters]:
        yield f"Warning: an error in {listed(lasting)} would last unnoticed. Add a measurement or an assay."
    idle = [name for name, each in best.items() if each.std > _NO_GAIN * each.open_loop_std]
    if parameters := [name for name in plan.setup.estimated if name in hidden or name in idle]:
        yield (
            f"Warning: the readings cannot determine {listed(parameters)}. Estimate fewer parameters "
            "(remove a `std`), or measure more."
        )
