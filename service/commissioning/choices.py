"""The settings that `tune` can move, as a user names them and as a configuration writes them."""

import math
from collections.abc import Sequence

from estimators import Setup, Spread
from estimators.tuning import Constant, Noise, noises_of
from estimators.tuning.knobs import Knob
from plant_models.errors import suggest
from plant_models.units import Conversion, conversion
from service.commissioning.rewriting import Key
from service.commissioning.text import number
from service.config.plan import SensorPlan
from service.errors import UserError

_DEFAULT_SHARE = 0.5  # the log-normal prior of a constant that has no `std` or `accuracy`


def _key(plan: SensorPlan, knob: Knob) -> Key:
    """Its table, variable and key within the sensor's table."""
    if isinstance(knob, Constant):
        entry = plan.settings.parameters.get(knob.name)
        return "parameters", knob.name, "initial" if entry and entry.initial is not None else "value"
    if knob.kind in ("measurement", "lab"):
        return "lab" if knob.kind == "lab" else "measurements", knob.name, "std"
    table = "states" if knob.name in plan.model.states else "parameters"
    return table, knob.name, "drift" if knob.kind == "drift" else "std"


def label(plan: SensorPlan, knob: Knob) -> str:
    return ".".join(_key(plan, knob))


def choose(
    plan: SensorPlan, fit: Sequence[str], keep: Sequence[str], fits_delays: bool = False
) -> tuple[list[Constant], list[Noise]]:
    """The constants and noises to fit, from the values of --fit and --keep."""
    constants, noises = {}, noises_of(plan.setup)
    for pattern in keep:
        labels = [label(plan, noise) for noise in noises_of(plan.setup)]
        if pattern != "all" and not any(f".{pattern}." in f".{each}." for each in labels):
            parts = dict.fromkeys(["all", *(part for each in labels for part in each.split(".")), *labels])
            raise UserError(f'--keep: no noise setting is called "{pattern}". {suggest(pattern, parts)}')
        noises = [n for n in noises if pattern != "all" and f".{pattern}." not in f".{label(plan, n)}."]
    for choice in (part.strip() for each in fit for part in each.split(",") if part.strip()):
        if choice.endswith(".std"):
            name, known = choice.removesuffix(".std"), [*plan.model.states, *plan.setup.estimated]
            if name not in known:
                raise UserError(f'--fit: "{name}" is no state or estimated parameter. {suggest(name, known)}')
            noises.append(Noise("start", name))
        else:
            name, _, prior = map(str.strip, choice.partition("="))
            constants[name] = _constant(plan, name, prior)
    if not (constants or noises or fits_delays):
        raise UserError("nothing is left to fit. Name a constant with --fit, or keep fewer settings.")
    return list(constants.values()), list(dict.fromkeys(noises))


def _constant(plan: SensorPlan, name: str, prior: str) -> Constant:
    model, known = plan.model, plan.setup.prior(name)
    if name in plan.exact:
        line = f"{name} = {{ value = {plan.exact[name].nominal:g} }}"
        raise UserError(f"--fit: {name} is exact until it is configured. Add {line} under parameters.")
    if name not in model.parameters:
        raise UserError(f'--fit: "{name}" is no parameter of {model.name}. {suggest(name, model.parameters)}')
    if isinstance(known.initial, str):
        raise UserError(
            f"--fit: {name} takes the first value of {known.initial}. Give it a number to fit it."
        )
    variable, value = model.parameters[name], Constant(name).given(plan.setup)
    if prior == "uniform":
        return Constant(name)
    if not prior:
        entry = plan.settings.parameters.get(name)
        if entry and entry.accuracy and (std := plan.setup.errors.accuracy[name].around(value)):
            return Constant(name, std)
        if known.std or variable.std:
            return Constant(name, known.std_of(variable, value))
        return Constant(name, _DEFAULT_SHARE, relative=True) if value else Constant(name, variable.scale)
    try:
        size = float(prior.removesuffix("%"))
    except ValueError:
        size = math.nan
    if not 1e-100 < size < 1e100 or (prior.endswith("%") and not value):
        share = f", a share such as {name}=20%" if value else ""
        raise UserError(
            f'--fit {name}: "{prior}" is not a prior for a value of {value:g}. Write a standard deviation '
            f"such as {name}={variable.scale / 5:.2g}{share}, or {name}=uniform."
        )
    to_model = _to_model(plan, Constant(name))
    if prior.endswith("%") and not to_model.offset:
        return Constant(name, size / 100, relative=True)
    return Constant(name, Spread(size, prior.endswith("%")).converted(to_model).around(value))


def unit(plan: SensorPlan, knob: Knob) -> str:
    """That of its entry, or else the model's."""
    table, name, _ = _key(plan, knob)
    entry = getattr(plan.settings, table).get(name)
    return str(entry.unit if entry and entry.unit is not None else plan.model.variables[name].unit)


def _to_model(plan: SensorPlan, knob: Knob) -> Conversion:
    return conversion(unit(plan, knob), plan.model.variables[knob.name].unit)


def _in_entry_unit(plan: SensorPlan, knob: Knob, value: float) -> float:
    """A value of the knob in its entry's unit. A percentage stays one."""
    to_model = _to_model(plan, knob)
    if isinstance(knob, Constant):
        return (value - to_model.offset) / to_model.factor
    return value if knob.spread(plan.setup).percent else value / abs(to_model.factor)


def formatted(plan: SensorPlan, knob: Knob, value: float) -> str:
    if isinstance(knob, Constant):
        return number(_in_entry_unit(plan, knob, value), 5)
    return number(_in_entry_unit(plan, knob, value)) + " %" * knob.spread(plan.setup).percent


def config_changes(plan: SensorPlan, knob: Knob, tuned: Setup) -> dict[Key, float | str]:
    """The keys of the sensor's table that give the knob its value in `tuned`, and a constant its accuracy."""
    key, value = _key(plan, knob), knob.value(tuned, 0)
    exact, to_model = _in_entry_unit(plan, knob, value), _to_model(plan, knob)
    changes: dict[Key, float | str] = {}
    if isinstance(knob, Constant):
        rounded, (low, high) = float(f"{exact:.6g}"), plan.model.parameters[knob.name].bounds
        changes[key] = rounded if low <= to_model(rounded) <= high else exact
        if knob.is_lasting(tuned):
            accuracy = tuned.errors.accuracy[knob.name].size / abs(to_model.factor)
            changes[*key[:2], "accuracy"] = float(f"{accuracy:.2g}")
        return changes
    changes[key] = f"{exact:.3g} %" if knob.spread(tuned).percent else float(f"{exact:.3g}")
    if key[0] in ("measurements", "lab") and (least := tuned.channels[knob.channel(tuned)].min_std):
        changes[*key[:2], "min_std"] = float(f"{least / abs(to_model.factor):.3g}")
    return changes


def require_std(plan: SensorPlan, noises: Sequence[Noise]) -> None:
    """Refuses a default percentage for an entry in a unit with another zero, where it cannot be written."""
    for noise in noises:
        spread = noise.spread(plan.setup)
        if spread.percent and spread.zero != _to_model(plan, noise).offset:
            raise UserError(
                f"sensors.{plan.name}.{label(plan, noise)} is not set. "
                f"Give a first guess in {unit(plan, noise)}."
            )
