"""The `[sensors.NAME]` table. Numbers in an entry are in that entry's unit."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from estimators.delays import LONGEST_DELAY
from plant_models.tables import Drift, Duration, Span, Std, Table
from service.config.alarms import AlarmSettings, ForecastSettings, LimitSettings, Screened
from service.config.labels import Labels, is_named
from service.config.plants import Tag, WriteBack, element_tag

# In intervals. It is short because each reading of a delayed analyser causes a re-run of that length.
_LONGEST_DELAY_IF_ALWAYS_READ = 100


def _initial(given: object) -> float | str:
    if isinstance(given, str) and given.isidentifier():
        return given
    if isinstance(given, int | float) and not isinstance(given, bool) and math.isfinite(given):
        return float(given)
    raise ValueError(
        f"found {given!r}. Write a number without quotes, or the name of a measurement or input."
    )


def _estimator(given: object) -> object:
    table = {"name": given} if isinstance(given, str) else given
    if not (isinstance(table, dict) and isinstance(table.get("name"), str)):
        raise ValueError(f'found {given!r}. Write a name, "ukf", or a table: {{ name = "ukf", alpha = 1 }}.')
    return table


Initial = Annotated[float | str, PlainValidator(_initial, json_schema_input_type=float | str)]


class WithUnit(Table):
    unit: str | None = None
    """The unit of this entry's numbers, tag and column. Default: the model's."""


class Wired(Table):
    tag: Tag | None = None
    """The OPC UA node that holds it."""
    index: int | None = Field(None, ge=0)
    """The element of an array tag, counted from 0."""
    column: str | None = None
    """Its header in data files. Default: the tag's identifier, else the variable's name."""

    @model_validator(mode="after")
    def _index_has_tag(self) -> Self:
        if self.index is not None and not self.tag:
            raise ValueError('"index" is an element of an array on the server. Add the array\'s "tag".')
        return self

    @property
    def source_tag(self) -> str | None:
        return self.tag and element_tag(self.tag, self.index)


class InputSettings(Screened, WithUnit, Wired):
    """An input of the model. One that is not listed stays at its nominal value."""

    value: float | None = None
    """A constant, in place of a tag or column."""
    accuracy: Drift | None = None
    """Its calibration error, as a gain in % or an offset. Default: 0.5 K for a temperature, else 2 %."""
    std: Drift | None = None
    """Its noise from one interval to the next."""
    delay: Duration = 0.0
    """The dead time from its tag to its effect; at most 2000 intervals."""
    average: bool = True
    """A frame takes the mean over the interval. False takes the value at the frame's time."""
    any_unit: bool = False
    """Ignore the unit that a file or server states."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.value is not None and self._given("tag", "column"):
            raise ValueError(
                'an input is a constant or is read, not both. Remove "value", or "tag" and "column".'
            )
        return self


class ReadingSettings(WithUnit, Wired):
    std: Std | None = None
    """Its noise. A percentage refers to the expected value. Default: the model's `std`, else about 2 %."""
    min_std: float = Field(0.0, ge=0)
    """The lower limit of a `std` that is a percentage."""
    any_unit: bool = False
    """Ignore the unit that a file or server states."""


class AssaySettings(ReadingSettings):
    """A state or output that the laboratory determines."""

    time_std: Annotated[Duration, BeforeValidator(lambda given: "0 s" if given == 0 else given)] | None = None
    """The error of a sampling time. Default: 2 min, at most 4 intervals; 0 without `learn_noise`."""
    composite: Span | None = None
    """The time over which a sample is collected, ending at its sampling time."""
    sampled_at_tag: Tag | None = None
    """A tag that holds the time of sampling: a DateTime, ISO 8601 text, or seconds since 1970."""
    age_tag: Tag | None = None
    """A tag that holds how long ago the sample was drawn."""
    age_unit: Literal["s", "min", "h"] = "s"
    """The unit of `age_tag`."""

    @model_validator(mode="after")
    def _one_time(self) -> Self:
        if self.sampled_at_tag and self.age_tag:
            raise ValueError('"sampled_at_tag" and "age_tag" both give the time of sampling. Keep one.')
        if self.time_tag and self.tag in (None, self.time_tag):
            raise ValueError('the time of sampling goes with a result in another tag. Name that in "tag".')
        return self

    @property
    def time_tag(self) -> str | None:
        return self.sampled_at_tag or self.age_tag

    @property
    def age_seconds(self) -> float:
        return {"s": 1.0, "min": 60.0, "h": 3600.0}[self.age_unit]


class MeasurementSettings(Screened, ReadingSettings):
    """A state or output that is measured online."""

    accuracy: Drift | None = None
    """Its calibration error, as a gain in % or an offset. Default: 0.5 K for a temperature, else 2 %."""
    hold: bool = True
    """An unchanged value counts as a new reading. Set false for an analyser slower than the interval."""
    delay: Duration = 0.0
    """The age of its sample when it is read; at most 100 intervals, or 2000 without `hold`."""
    smallest_change: Std | None = None
    """The smallest bias that raises an alarm. Default: twice its `std`."""


class StateSettings(WithUnit):
    """What is known of a state. The model supplies what is left out."""

    initial: Initial | None = None
    """Its value at the start, or the name of a measurement or input whose first value it takes."""
    std: Std | None = None
    """The uncertainty of the initial value."""
    drift: Drift | None = None
    """Its unexplained change in one hour. A percentage refers to the initial value.
    With 0, a state obeys its equation exactly."""


class ParameterSettings(StateSettings):
    """A parameter with a `std` is estimated. One with only a `value` is fixed."""

    value: Initial | None = None
    """The same as `initial`."""
    accuracy: Drift | None = None
    """The error of a fixed value. Default: the model's `std`; 0 without `learn_noise`."""
    carry: bool = False
    """Each batch starts from the value that the previous one learned."""
    smallest_change: Std | None = None
    """The smallest step that raises an alarm. Default: 2 % of its typical size, or 3 times its drift."""

    @property
    def start(self) -> float | str | None:
        """Whichever of `initial` and `value` is given."""
        return self.initial if self.value is None else self.value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self._given("initial", "value") > 1:
            raise ValueError('"initial" and "value" mean the same. Keep one.')
        if self.std is None and (self.drift or self.carry):
            raise ValueError('only an estimated parameter can drift or carry over. Add std = "5 %", say.')
        if self.std and self.accuracy:
            raise ValueError('"std" makes it an estimated parameter, and "accuracy" a fixed one. Keep one.')
        if self.std is None and self.smallest_change:
            raise ValueError('only an estimated parameter is watched for changes. Add std = "5 %", say.')
        return self


class BatchSettings(Wired):
    """A batch runs while this tag meets the condition. With no condition, the tag must not be zero."""

    equals: float | str | list[float | str] | None = None
    """The values that mean it is running. Text matches a String tag or an enumeration's name,
    in any letter case."""
    above: float | None = None
    """It runs while the value is above this."""
    below: float | None = None
    """It runs while the value is below this."""
    min_pause: Duration | None = None
    """How long the condition must be false before a run ends."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self._given("tag", "column"):
            raise ValueError('say what tells that it is running: add "tag" or "column".')
        if self._given("equals") and self._given("above", "below"):
            raise ValueError('give "equals", or "above" and "below", not both kinds.')
        if self.above is not None and self.below is not None and self.above >= self.below:
            raise ValueError(
                f"no value is above {self.above:g} and below {self.below:g}, so it would never run. "
                "Swap or correct them."
            )
        return self

    @property
    def choices(self) -> list[float | str]:
        return self.equals if isinstance(self.equals, list) else [] if self.equals is None else [self.equals]

    @property
    def labels(self) -> Labels | None:
        names = tuple(choice.strip().casefold() for choice in self.choices if isinstance(choice, str))
        return Labels(names, len(names) < len(self.choices)) if names else None

    def running(self, value: float) -> bool:
        if self.equals is not None:
            return is_named(value) or value in self.choices
        if self.above is None and self.below is None:
            return value != 0
        return (self.above is None or value > self.above) and (self.below is None or value < self.below)


class GradeSettings(Wired):
    """The tag that tells which product is being made."""

    @model_validator(mode="after")
    def _has_source(self) -> Self:
        if not self._given("tag", "column"):
            raise ValueError('say what tells the grade: add "tag" or "column".')
        return self


class SensorSettings(Table):
    """One soft sensor."""

    description: str = ""
    """A few words for the operator."""
    plant: str | None = None
    """Which of several `[plants]` holds its tags."""
    model: str
    """A built-in reactor such as "mma_cstr", or your own: "my_reactor.py:model"."""
    estimator: Annotated[
        dict[str, Any], BeforeValidator(_estimator, json_schema_input_type=str | dict[str, Any])
    ] = {"name": "ukf"}
    """A name, or a table with the name and its options."""
    interval: Span = 30.0
    """The time between estimates; from 10 ms to 24 h."""
    max_lab_delay: Span = 12 * 3600.0
    """How far back a lab result can still be applied; at most a million intervals."""
    learn_noise: bool = True
    """Learn the noise levels, and allow for errors in the model."""
    inputs: dict[str, InputSettings] = {}
    measurements: dict[str, MeasurementSettings] = {}
    lab: dict[str, AssaySettings] = {}
    states: dict[str, StateSettings] = {}
    parameters: dict[str, ParameterSettings] = {}
    alarms: AlarmSettings = AlarmSettings()
    batch: BatchSettings | None = None
    running: BatchSettings | None = None
    """For a continuous plant that sometimes stops."""
    grade: GradeSettings | None = None
    grades: dict[str, dict[str, LimitSettings]] = {}
    """For each grade, the limits that replace those of `alarms.limits`: A200.Mn = { low = 24000 }."""
    forecast: ForecastSettings = ForecastSettings()
    display: dict[str, str] = {}
    """The unit to show for a variable, such as X = "%". Default: its tag's, or the model's."""
    write_back: WriteBack | None = None
    shadow_of: str | None = None
    """The sensor that this one is a trial copy of. It has no alarms or write-back."""
    fresh_start: str = ""
    """Change this text to make the sensor forget what it has learned, at the next reload or start."""

    @property
    def longest_horizon(self) -> float:
        return min(100_000 * self.interval, 30 * 86400)

    @property
    def switch(self) -> BatchSettings | None:
        return self.batch or self.running

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.batch and self.running:
            raise ValueError('"batch" starts anew at each run, and "running" goes on after a stop. Keep one.')
        if self.grades and not self.grade:
            raise ValueError('"grades" needs to know which is being made. Add grade = { tag = "..." }.')
        if len({name.strip().casefold() for name in self.grades} - {""}) < len(self.grades):
            raise ValueError("each of the grades needs a name of its own, whatever the letter case.")
        if self.batch and any(entry.composite for entry in self.lab.values()):
            raise ValueError('a composite sample does not work with batches. Remove "composite".')
        limits = [each for table in (self.alarms.limits, *self.grades.values()) for each in table.values()]
        if (
            max(each or 0 for each in (self.forecast.horizon, *(x.warn_within for x in limits)))
            > self.longest_horizon
        ):
            raise ValueError(
                '"horizon" and "warn_within" are at most 100,000 intervals and 30 d. Shorten it.'
            )
        held = {name for name, entry in self.measurements.items() if entry.hold}
        delays = {name: entry.delay for name, entry in self.inputs.items()}
        for name, delay in (delays | {n: entry.delay for n, entry in self.measurements.items()}).items():
            if delay > (most := self.longest_delay(name)):
                fix = ", or set hold = false if it is not read that often" * (name in held)
                raise ValueError(
                    f"the delay of {name}, {delay:g} s, is over {most / self.interval:g} intervals. "
                    f"Lengthen the interval{fix}."
                )
        return self

    def longest_delay(self, name: str) -> float:
        always_read = name in self.measurements and self.measurements[name].hold
        return self.interval * (_LONGEST_DELAY_IF_ALWAYS_READ if always_read else LONGEST_DELAY)

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        if not 0.01 <= self.interval <= 86400:
            raise ValueError(f'an interval of {self.interval:g} s is out of range. Use "10 ms" to "24 h".')
        if self.max_lab_delay > 1e6 * self.interval:
            raise ValueError(
                f"max_lab_delay, {self.max_lab_delay:g} s, is over a million intervals, which are all kept "
                "in memory. Shorten it, or lengthen the interval."
            )
        if (every := self.alarms.false_alarm_every) and every < 1000 * self.interval:
            raise ValueError(
                f"alarms.false_alarm_every, {every:g} s, is under 1000 intervals, so that alarms would mean "
                'little. Write a longer time, such as "1 year".'
            )
        return self
