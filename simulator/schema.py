"""The tables and keys of a scenario file. Numbers are in their entry's unit; durations become seconds."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, model_validator

from plant_models.errors import suggest
from plant_models.units import seconds


@dataclass(frozen=True)
class Spread:
    """A standard deviation: absolute, or a percentage of the value that it applies to."""

    size: float
    percent: bool

    def around(self, value: float) -> float:
        return self.size / 100 * abs(value) if self.percent else self.size


def _spread(given: object) -> Spread:
    text = str(given).strip()
    percent = text.endswith("%")
    try:
        size = float(text.removesuffix("%"))
    except ValueError:
        size = math.nan
    if not 0 < size < math.inf or isinstance(given, str) != percent:
        raise ValueError(f'{given!r} is not a standard deviation. Write a positive number, or "2 %".')
    return Spread(size, percent)


Std = Annotated[Spread, PlainValidator(_spread)]
Duration = Annotated[float, BeforeValidator(lambda given: seconds(str(given)))]
Span = Annotated[Duration, Field(gt=0)]
Positive = Annotated[float, Field(gt=0)]


class Table(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            raise ValueError(
                f"expected a table, found {given!r}. Its keys are: {', '.join(cls.model_fields)}."
            )
        for key in given:
            if key not in cls.model_fields:
                raise ValueError(f'unknown key "{key}". {suggest(key, cls.model_fields)}')
        return given

    def _given(self, *keys: str) -> int:
        return len(self.model_fields_set.intersection(keys))


class Change(Table):
    """A step; or a ramp that takes `over`; or an exponential approach with a `time_constant`."""

    at: Duration
    to: float | None = None
    by: float | None = None
    times: float | None = None
    over: Span | None = None
    time_constant: Span | None = None

    @model_validator(mode="after")
    def _one_size_and_shape(self) -> Self:
        if self._given("to", "by", "times") != 1:
            raise ValueError('give exactly one of "to", "by" and "times".')
        if self._given("over", "time_constant") > 1:
            raise ValueError('give "over" for a ramp or "time_constant" for an exponential, not both.')
        return self


class InputChange(Change):
    hidden: bool = False


class Noise(Table):
    """Zero-mean noise. `std` is that of the whole distribution, before any clipping or redrawing."""

    std: Std
    distribution: Literal["gaussian", "mixture", "gamma"] = "gaussian"
    outlier_share: float = Field(0.1, gt=0, lt=1)
    outlier_scale: Positive = 5
    shape: Positive = 2
    clip: Positive | None = None
    redraw: float | None = Field(None, ge=1)

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        for key, owner in ("outlier_share", "mixture"), ("outlier_scale", "mixture"), ("shape", "gamma"):
            if self._given(key) and self.distribution != owner:
                raise ValueError(f'"{key}" needs distribution = "{owner}".')
        if self._given("clip", "redraw") > 1:
            raise ValueError('give "clip" or "redraw", not both.')
        return self


NoiseOrStd = Annotated[
    Noise, BeforeValidator(lambda given: given if isinstance(given, dict) else {"std": given})
]


class Entry(Table):
    unit: str | None = None


class Tagged(Entry):
    tag: str | None = Field(None, min_length=1)


class Controller(Table):
    measurement: str
    setpoint: float
    gain: float
    integral_time: Span | None = None
    low: float | None = None
    high: float | None = None


class Input(Tagged):
    value: float | None = None
    changes: list[InputChange] = []
    controller: Controller | None = None


class Wander(Table):
    std: Std
    time_constant: Span


class Parameter(Entry):
    value: float | None = None
    changes: list[Change] = []
    wander: Wander | None = None


class State(Entry):
    initial: float | None = None
    noise: NoiseOrStd | None = None


class Spike(Table):
    at: Duration
    by: float


class Assay(Tagged):
    noise: NoiseOrStd | None = None
    bias: list[Change] = []


class Measurement(Assay):
    spikes: list[Spike] = []


class Lab(Table):
    first: Duration = 0.0
    every: Span | None = None
    delay: Annotated[
        list[Duration],
        Field(min_length=1),
        BeforeValidator(lambda given: given if isinstance(given, list) else [given]),
    ]
    assays: dict[str, Assay] = Field(min_length=1)

    @model_validator(mode="after")
    def _time_passes(self) -> Self:
        if self.every is None and min(self.delay) == 0:
            raise ValueError(
                'with no "every", each result starts the next sample, so "delay" cannot be zero.'
            )
        return self


class ScenarioFile(Table):
    description: str = ""
    model: str
    interval: Span
    duration: Span
    repeat: bool = False
    speed: Positive = 1.0
    seed: int = Field(0, ge=0)
    start: Literal["nominal", "steady"] = "nominal"
    inputs: dict[str, Input] = {}
    parameters: dict[str, Parameter] = {}
    states: dict[str, State] = {}
    measurements: dict[str, Measurement] = Field(min_length=1)
    lab: Lab | None = None
    sensor: dict[str, Any] = {}
