"""A sensor as it is run: its names are checked, and every number is in the model's units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from estimators import Setup, Spread
from estimators.hypotheses.detector import DetectorOptions
from estimators.hypotheses.settings import AlarmPolicy
from estimators.methods import Method
from plant_models import Model, Variable
from plant_models.units import Conversion
from service.config.display import Display
from service.config.labels import Labels
from service.config.sensors import SensorSettings

# Not an identifier, so that no model can have a variable of this name.
BATCH_SIGNAL, RUNNING_SIGNAL = "batch condition", "running condition"
_INTERVALS_PER_FALSE_ALARM = 1e7
_INTERVALS_AHEAD = 120


@dataclass(frozen=True)
class Screen:
    """The checks that a tag's value must pass, in the model's units and seconds."""

    low: float = -math.inf
    high: float = math.inf
    max_rate: float = math.inf
    frozen_after: float = math.inf


@dataclass(frozen=True)
class Limit:
    """The band of a published quantity, in the model's units. An open side is infinite."""

    low: float
    high: float
    hysteresis: Spread | None
    delay: float
    warn_within: float | None = None


@dataclass(frozen=True)
class Signal:
    """Something that is read from a tag or a column. `to_model` converts it from `unit`."""

    name: str
    tag: str | None
    headers: tuple[str, ...]
    unit: str = ""
    to_model: Conversion = Conversion()  # noqa: RUF009 - it is frozen
    screen: Screen = Screen()
    labels: Labels | None = None
    any_unit: bool = False


@dataclass(frozen=True, eq=False)
class SensorPlan:
    """`setup.channels` are the measurements, then the assays. `constants` are the inputs not read.

    `declared` is the model as it was loaded, and `exact` has those of its parameters that `model` lacks.
    `entry_units` are those of the configuration's entries, and `display` those that people see.
    """

    name: str
    settings: SensorSettings
    setup: Setup
    method: Method
    inputs: Mapping[str, Signal]
    constants: Mapping[str, float]
    measurements: Mapping[str, Signal]
    assays: Mapping[str, Signal]
    batch: Signal | None
    limits: Mapping[str, Limit]
    smallest_changes: Mapping[str, Spread]
    declared: Model
    entry_units: Display
    display: Display
    running: Signal | None = None
    grade: Signal | None = None
    grades: Mapping[str, Mapping[str, Limit]] = field(default_factory=dict)
    targets: Mapping[str, Limit] = field(default_factory=dict)
    exact: Mapping[str, Variable] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self.setup.model

    @property
    def detection(self) -> DetectorOptions:
        settings, alarms = self.settings, self.settings.alarms
        every = alarms.false_alarm_every or _INTERVALS_PER_FALSE_ALARM * settings.interval
        policy = AlarmPolicy(every, alarms.clear_after, self.smallest_changes) if alarms.enabled else None
        return DetectorOptions(settings.interval, settings.max_lab_delay, policy, settings.learn_noise)

    @property
    def online(self) -> list[Signal]:
        """The signals that are read for each frame."""
        return [*self.inputs.values(), *self.measurements.values(), *self.conditions.values()]

    @property
    def conditions(self) -> dict[str, Signal]:
        """By their keys in the configuration."""
        signals = {"batch": self.batch, "running": self.running, "grade": self.grade}
        return {key: signal for key, signal in signals.items() if signal}

    @property
    def horizon(self) -> float:
        return self.settings.forecast.horizon or min(
            _INTERVALS_AHEAD * self.settings.interval, self.settings.longest_horizon
        )

    @property
    def banded(self) -> list[str]:
        """The variables that have a limit in any grade, or a target."""
        return list(
            {name: 0 for table in (self.limits, *self.grades.values(), self.targets) for name in table}
        )

    @property
    def warnings(self) -> list[str]:
        values = (f"{n} = {self.constants[n]:g} {self.model.inputs[n].unit}".strip() for n in self.at_nominal)
        return [f"these inputs are not configured and stay nominal: {', '.join(values)}"] * bool(
            self.at_nominal
        )

    def limits_of(self, grade: str) -> Mapping[str, Limit]:
        return {**self.limits, **self.grades[grade]} if grade in self.grades else self.limits

    def assayed_as(self, assay: str) -> str:
        """The published variable that an assay measures: itself, or its mean for a composite sample."""
        return next(each.variable for each in self.setup.channels if each.lab and each.name == assay)

    @property
    def tags(self) -> list[str]:
        """Every tag that the sensor reads."""
        tags = [signal.tag for signal in (*self.online, *self.assays.values())]
        return [tag for tag in (*tags, *(entry.time_tag for entry in self.settings.lab.values())) if tag]

    @property
    def at_nominal(self) -> list[str]:
        """The inputs that the configuration does not mention."""
        return [name for name in self.model.inputs if name not in self.settings.inputs]
