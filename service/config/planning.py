"""Joins a sensor's settings to its model: checks the names, and converts every number to its units."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from estimators import Channel, Prior, Setup, Spread
from estimators.errors.defaults import SAMPLING_INTERVALS, SAMPLING_SECONDS, ordinary_accuracy
from estimators.methods import Method
from estimators.setup import Errors
from estimators.tracker import GRADE
from plant_models import Model
from plant_models.composites import mean_of, with_mean
from plant_models.errors import suggest
from plant_models.sizing import left_exact, sized
from plant_models.tables import SettingsError
from plant_models.units import Conversion, conversion
from service.config.alarms import Band, LimitSettings, Screened
from service.config.display import Display
from service.config.labels import Labels
from service.config.places import placed
from service.config.plan import BATCH_SIGNAL, RUNNING_SIGNAL, Limit, Screen, SensorPlan, Signal
from service.config.plants import tag_identifier
from service.config.sensors import (
    AssaySettings,
    BatchSettings,
    InputSettings,
    MeasurementSettings,
    ParameterSettings,
    ReadingSettings,
    SensorSettings,
    StateSettings,
    Wired,
    WithUnit,
)


def plan_sensor(name: str, settings: SensorSettings, model: Model) -> SensorPlan:
    """Raises SettingsError with a place that starts at `sensors.NAME`."""
    planner = _Planner(f"sensors.{name}", settings, model)
    planner.check_names("parameters", model.parameters, "a parameter")
    given = {n: planner.value_of(n, entry) for n, entry in settings.parameters.items()}
    declared, exact, model = model, left_exact(model, given), sized(model, given)
    observable = [*model.states, *model.outputs]
    planner.check_names("inputs", model.inputs, "an input")
    planner.check_names("measurements", observable, "a state or output")
    planner.check_names("lab", observable, "a state or output")
    planner.check_names("states", model.states, "a state")
    for n, assay in settings.lab.items():
        with placed(f"sensors.{name}.lab.{n}.composite"):
            model = with_mean(model, n, assay.composite) if assay.composite else model
    planner = _Planner(planner.place, settings, model)
    channels = [planner.channel(n, entry, lab=False) for n, entry in settings.measurements.items()]
    channels += [planner.channel(n, entry, lab=True) for n, entry in settings.lab.items()]
    priors = {n: planner.prior("states", n, e, e.initial, False) for n, e in settings.states.items()}
    for n, entry in settings.parameters.items():
        priors[n] = planner.prior("parameters", n, entry, entry.start, entry.carry)
    delays = {n: e.delay for t in (settings.inputs, settings.measurements) for n, e in t.items() if e.delay}
    setup = Setup(
        model, tuple(channels), priors, errors=planner.errors(), delays=delays, pauses=bool(settings.running)
    )
    with placed(f"sensors.{name}.estimator"):
        options = dict(settings.estimator)
        method = Method.named(options.pop("name"), options)
        adapted = method.adapt(setup)
    constants = {n: variable.nominal for n, variable in model.inputs.items() if n not in settings.inputs}
    for n, written in settings.inputs.items():
        if written.value is not None:
            constants[n] = planner.bounded(f"inputs.{n}.value", n, written, written.value)
    grades = Labels(tuple(grade.strip().casefold() for grade in settings.grades), numbers=True)
    for state, moved in settings.forecast.controllers.items():
        for given_name, known in (state, model.states), (moved, model.inputs):
            if given_name not in known:
                place = f"sensors.{name}.forecast.controllers"
                raise SettingsError(f'{place}: write STATE = "INPUT". {suggest(given_name, known)}')
    targets = {n: LimitSettings(**each.model_dump()) for n, each in settings.forecast.targets.items()}
    return SensorPlan(
        name,
        settings,
        setup,
        method,
        inputs={n: planner.signal(n, e) for n, e in settings.inputs.items() if n not in constants},
        constants=constants,
        measurements={n: planner.signal(n, e) for n, e in settings.measurements.items()},
        assays={n: planner.signal(n, e) for n, e in settings.lab.items()},
        batch=_condition(BATCH_SIGNAL, settings.batch),
        running=_condition(RUNNING_SIGNAL, settings.running),
        grade=_condition(GRADE, settings.grade, grades),
        limits=planner.limits("alarms.limits", settings.alarms.limits, adapted),
        grades={n: planner.limits(f"grades.{n}", each, adapted) for n, each in settings.grades.items()},
        targets=planner.limits("forecast.targets", targets, adapted),
        declared=declared,
        entry_units=planner.units({}, adapted),
        display=planner.units(settings.display, adapted),
        exact=exact,
        smallest_changes=planner.written("smallest_change", settings.parameters, settings.measurements),
    )


def _condition(name: str, entry: Wired | None, labels: Labels | None = None) -> Signal | None:
    labels = entry.labels if isinstance(entry, BatchSettings) else labels
    return Signal(name, entry.source_tag, _headers(entry), labels=labels, any_unit=True) if entry else None


def _band(entry: Band, convert: Conversion) -> tuple[float, float]:
    low = -math.inf if entry.low is None else convert(entry.low)
    return low, math.inf if entry.high is None else convert(entry.high)


def _headers(entry: Wired, *fallback: str) -> tuple[str, ...]:
    if entry.column:
        return (entry.column,)
    element = "" if entry.index is None else f"[{entry.index}]"
    return (tag_identifier(entry.tag) + element, *fallback) if entry.tag else fallback


@dataclass(frozen=True)
class _Planner:
    place: str
    settings: SensorSettings
    model: Model

    def check_names(self, table: str, known: Collection[str], kind: str) -> None:
        for name, entry in getattr(self.settings, table).items():
            if name not in known:
                raise SettingsError(
                    f'{self.place}.{table}: "{name}" is not {kind} of {self.model.name}. '
                    f"{suggest(name, known)}"
                )
            with placed(f"{self.place}.{table}.{name}.unit"):
                self.to_model(name, entry)

    def unit(self, name: str, entry: WithUnit) -> str:
        return self.model.variables[name].unit if entry.unit is None else entry.unit

    def to_model(self, name: str, entry: WithUnit) -> Conversion:
        return conversion(self.unit(name, entry), self.model.variables[name].unit)

    def signal(self, name: str, entry: InputSettings | ReadingSettings) -> Signal:
        convert, screen = self.to_model(name, entry), Screen()
        if isinstance(entry, Screened):
            rate = (entry.max_rate or math.inf) * abs(convert.factor) / 60
            low, high = _band(entry, convert)
            if isinstance(entry, MeasurementSettings):
                least, most = self._plausible_range(name, entry)
                low, high = least if entry.low is None else low, most if entry.high is None else high
            screen = Screen(low, high, rate, entry.frozen_after or math.inf)
            if screen.frozen_after < 2 * self.settings.interval:
                raise SettingsError(
                    f"{self.place}: frozen_after of {name}, {screen.frozen_after:g} s, is under two "
                    "intervals. Write a time in which a working instrument always moves."
                )
        return Signal(
            name,
            entry.source_tag,
            _headers(entry, name),
            self.unit(name, entry),
            convert,
            screen,
            any_unit=entry.any_unit,
        )

    def _plausible_range(self, name: str, entry: MeasurementSettings) -> tuple[float, float]:
        """The model's bounds, with ample room for noise and an offset."""
        (low, high), channel = self.model.variables[name].bounds, self.channel(name, entry, lab=False)
        span = high - low if math.isfinite(high - low) else Setup(self.model).scale_of(name) * 4
        largest = max((abs(bound) for bound in (low, high) if math.isfinite(bound)), default=0.0)
        room = span / 4 + 10 * max(channel.std.around(largest), channel.min_std)
        return low - room, high + room

    def value_of(self, name: str, entry: ParameterSettings) -> float | None:
        return self.to_model(name, entry)(entry.start) if isinstance(entry.start, float) else None

    def limits(self, table: str, entries: Mapping[str, LimitSettings], adapted: Setup) -> dict[str, Limit]:
        return {name: self._limit(f"{self.place}.{table}", name, x, adapted) for name, x in entries.items()}

    def _limit(self, place: str, name: str, entry: LimitSettings, adapted: Setup) -> Limit:
        model = adapted.model
        published = [*model.states, *model.outputs, *adapted.estimated]
        if name not in published:
            raise SettingsError(
                f'{place}: "{name}" is not a state, output or estimated parameter. {suggest(name, published)}'
            )
        unit = model.variables[name].unit
        with placed(f"{place}.{name}.unit"):
            convert = conversion(unit if entry.unit is None else entry.unit, unit)
        low, high = _band(entry, convert)
        hysteresis = entry.hysteresis and entry.hysteresis.converted(convert)
        if hysteresis and hysteresis.around(low) + hysteresis.around(high) >= high - low < math.inf:
            raise SettingsError(
                f"{place}.{name}.hysteresis: {entry.hysteresis and entry.hysteresis.written()} leaves "
                "nothing of the band, so the alarm would never clear. Make it smaller."
            )
        return Limit(low, high, hysteresis, entry.delay, entry.warn_within)

    def units(self, chosen: Mapping[str, str], adapted: Setup) -> Display:
        """The `chosen` units, and else those of the entries that read a variable."""
        settings, variables, shown = self.settings, adapted.model.variables, {}
        read = {**settings.lab, **settings.measurements, **settings.inputs}
        for name, unit in (
            {n: each.unit for n, each in read.items() if each.unit is not None} | dict(chosen)
        ).items():
            if name not in variables:
                raise SettingsError(
                    f'{self.place}.display: there is no variable "{name}". {suggest(name, variables)}'
                )
            with placed(f"{self.place}.display.{name}"):
                back = conversion(unit, variables[name].unit)
            shown[name] = unit, Conversion(1 / back.factor, -back.offset / back.factor)
        return Display(shown)

    def written(self, key: str, *tables: Mapping[str, WithUnit]) -> dict[str, Spread]:
        """The spreads that the tables' entries give for this key, by name."""
        return {
            name: spread.converted(self.to_model(name, entry))
            for table in tables
            for name, entry in table.items()
            if (spread := getattr(entry, key))
        }

    def errors(self) -> Errors:
        """Each instrument has the default errors unless configured. So has the model, with `learn_noise`."""
        settings, model, learning = self.settings, self.model, self.settings.learn_noise
        fixed = [
            name
            for name in model.parameters
            if not (name in settings.parameters and settings.parameters[name].std)
        ]
        ordinary = [*model.inputs, *settings.measurements, *(fixed if learning else ())]
        accuracy = {name: ordinary_accuracy(model, name) for name in ordinary}
        accuracy |= self.written("accuracy", settings.inputs, settings.measurements, settings.parameters)
        usual = min(SAMPLING_SECONDS, SAMPLING_INTERVALS * settings.interval) * learning
        time_std = {
            name: usual if each.time_std is None else each.time_std for name, each in settings.lab.items()
        }
        noise = {name: std for name, std in self.written("std", settings.inputs).items() if std.size}
        return Errors(accuracy, noise, time_std, model=learning)

    def bounded(self, place: str, name: str, entry: WithUnit, written: float) -> float:
        variable, value = self.model.variables[name], self.to_model(name, entry)(written)
        low, high = variable.bounds
        if not low - 1e-9 * abs(low) <= value <= high + 1e-9 * abs(high):
            raise SettingsError(
                f"{self.place}.{place}: {f'{written:g} {self.unit(name, entry)}'.strip()} is outside the "
                f"model's bounds, {f'{low:g} to {high:g} {variable.unit}'.strip()}. "
                "Check the value and its unit."
            )
        return value

    def channel(self, name: str, entry: ReadingSettings, lab: bool) -> Channel:
        convert, state = self.to_model(name, entry), self.model.states.get(name)
        default = Spread(state.std or state.reach / 50) if state else Spread(2, percent=True)
        std = entry.std.converted(convert) if entry.std else default
        reads = mean_of(name) if isinstance(entry, AssaySettings) and entry.composite else None
        return Channel(name, std, lab, entry.min_std * abs(convert.factor), reads)

    def prior(
        self, table: str, name: str, entry: StateSettings, initial: float | str | None, carry: bool
    ) -> Prior:
        place, convert = f"{table}.{name}", self.to_model(name, entry)
        if isinstance(initial, str):
            self._check_source(f"{self.place}.{place}", name, initial)
        elif initial is not None:
            initial = self.bounded(place, name, entry, initial)
        std, drift = (spread and spread.converted(convert) for spread in (entry.std, entry.drift))
        start = {**self.model.states, **self.model.parameters}[name].nominal if initial is None else initial
        for key, spread in ("std", std), ("drift", drift):
            if spread and spread.size and not isinstance(start, str) and spread.around(start) == 0:
                raise SettingsError(
                    f"{self.place}.{place}.{key}: {spread.written()} of an initial value of zero is nothing. "
                    "Write a number in place of the share."
                )
        return Prior(initial, std, drift, carry)

    def _check_source(self, place: str, name: str, source: str) -> None:
        known = [*self.settings.measurements, *self.model.inputs]
        if source not in known:
            raise SettingsError(
                f'{place}: "{source}" is not a measurement or input of this sensor. {suggest(source, known)}'
            )
        have, want = self.model.variables[source].unit, self.model.variables[name].unit
        with placed(place):
            if conversion(have, want) != Conversion():
                raise SettingsError(
                    f'the model has {source} in "{have}" but {name} in "{want}". Use one unit.'
                )
