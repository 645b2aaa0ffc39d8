"""The tables and keys of a scenario file. Numbers are in their entry's unit; durations become seconds."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from plant_models.tables import Duration, Positive, Span, Std, Table

TargetType = Literal["Float", "Double", "Int16", "UInt16", "Int32", "UInt32", "Boolean", "String"]
DEFAULT_HISTORY = 20_000


class Change(Table):
    """A step; or a ramp that takes `over`; or an exponential approach with a `time_constant`."""

    at: Duration
    """When it begins."""
    to: float | None = None
    """The new value."""
    by: float | None = None
    """What is added to the value."""
    times: float | None = None
    """What the value is multiplied by."""
    over: Span | None = None
    """The length of a ramp."""
    time_constant: Span | None = None
    """The time constant of an exponential approach."""
    every: Span | None = None
    """The time after which it is made again, for as long as the run lasts."""

    @model_validator(mode="after")
    def _one_size_and_shape(self) -> Self:
        if self._given("to", "by", "times") != 1:
            raise ValueError('give exactly one of "to", "by" and "times".')
        if self._given("over", "time_constant") > 1:
            raise ValueError('give "over" for a ramp or "time_constant" for an exponential, not both.')
        return self


class InputChange(Change):
    hidden: bool = False
    """The plant feels the change, but the input's tag does not show it."""


class Noise(Table):
    """Zero-mean noise."""

    std: Std
    """The standard deviation of the whole distribution, before any clipping or redrawing."""
    distribution: Literal["gaussian", "mixture", "gamma"] = "gaussian"
    """A mixture is Gaussian with Gaussian outliers; gamma noise is skewed upwards."""
    outlier_share: float = Field(default=0.1, gt=0, lt=1)
    """The probability of an outlier in a mixture."""
    outlier_scale: float = Field(default=5, gt=0, le=1e6)
    """How many times wider the outliers are."""
    shape: Positive = 2
    """The shape of the gamma distribution."""
    clip: Positive | None = None
    """A draw beyond this many standard deviations is moved to that limit."""
    redraw: float | None = Field(default=None, ge=1)
    """A draw beyond this many standard deviations is drawn again."""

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
    """The unit of this entry's numbers and of its tag. By default the model's."""


class Tagged(Entry):
    tag: str | None = Field(default=None, min_length=1)
    """The tag's identifier. By default R101.NAME.PV, or R101.LAB.NAME for an assay."""


class Metered(Tagged):
    """What an instrument does to the true value."""

    noise: NoiseOrStd | None = None
    """Added to each reading. A percentage is of the true value."""
    accuracy: Std | None = None
    """The standard deviation of an error drawn for each seed: a percentage is a gain, a number an offset."""
    bias: list[Change] = []
    """Changes of an offset that starts at zero."""
    gain: list[Change] = []
    """Changes of a factor that starts at one."""


class Online(Metered):
    lag: Span | None = None
    """The time constant with which the reading follows the true value."""


class Drawn(Entry):
    """A true value that differs from the written one. A percentage scales it, and a number is added."""

    spread: Std | None = None
    """The standard deviation of the true value from seed to seed."""
    batch_spread: Std | None = None
    """The standard deviation of the true value from batch to batch."""


class Controller(Table):
    """A PI controller that adds its output to the input's value."""

    measurement: str
    """The measurement that it controls."""
    setpoint: float
    """In the measurement's unit."""
    setpoint_changes: list[Change] = []
    """Steps, ramps and exponential approaches of the setpoint."""
    gain: float
    """The change of the input per unit of setpoint minus reading."""
    integral_time: Span | None = None
    """Without it the controller is proportional only."""
    low: float | None = None
    """The least value of the input. By default the model's bound."""
    high: float | None = None
    """The greatest value of the input. By default the model's bound."""


class Input(Online, Drawn):
    """It is set by its meter, so the meter's errors move the true value and the tag shows what was set."""

    tagged: bool = True
    """Without a tag the sensor is told nothing, and assumes the nominal value."""
    value: float | None = None
    """The value before any change. By default the nominal one."""
    changes: list[InputChange] = []
    """Steps, ramps and exponential approaches."""
    controller: Controller | None = None
    """Closes a loop from a measurement to this input."""

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        for key in "tag", "noise", "lag":
            if not self.tagged and getattr(self, key):
                raise ValueError(f'an input with tagged = false shows nothing. Remove "{key}".')
        return self


class Wander(Table):
    std: Std
    """The long-run standard deviation around the scheduled value."""
    time_constant: Span
    """How long an excursion lasts."""


class Trend(Table):
    times: Positive
    """What the value is multiplied by, gradually, in each `per`."""
    per: Span
    """The time that this takes."""


class Cycle(Table):
    amplitude: Std
    """The height of a sine wave that starts at zero, rising."""
    period: Span
    """The time from one peak to the next."""


class Parameter(Drawn):
    value: float | None = None
    """The value before any change. By default the nominal one."""
    changes: list[Change] = []
    """Steps, ramps and exponential approaches."""
    wander: Wander | None = None
    """A slow random variation."""
    trend: Trend | None = None
    """A steady loss or growth, such as fouling."""
    cycle: Cycle | None = None
    """A regular swing, such as that of day and night."""


class State(Entry):
    initial: float | None = None
    """The value at the start, and at the start of each batch."""
    noise: NoiseOrStd | None = None
    """Added after each interval."""


class Spike(Table):
    at: Duration
    """The one reading that is wrong."""
    by: float
    """What is added to it."""


class Assay(Metered):
    """A quantity that the laboratory reports."""


class Measurement(Online):
    spikes: list[Spike] = []
    """Single wrong readings."""


class Lab(Table):
    first: Duration = 0.0
    """When the first sample is drawn."""
    every: Span | None = None
    """The time between samples. By default the next is drawn when a result is reported."""
    delay: Annotated[
        list[Duration],
        Field(min_length=1),
        BeforeValidator(lambda given: given if isinstance(given, list) else [given]),
    ]
    """The time from sample to result, or a list to choose from at random."""
    time_error: Span | None = None
    """The most by which a sampling time is misstated. The error is normal, cut off at two deviations."""
    assays: dict[str, Assay] = Field(min_length=1)
    """The states and outputs that each sample is analysed for."""

    @model_validator(mode="after")
    def _time_passes(self) -> Self:
        if self.every is None and min(self.delay) == 0:
            raise ValueError(
                'with no "every", each result starts the next sample, so "delay" cannot be zero.'
            )
        return self


class Batch(Table):
    every: Span
    """The time from one charge to the next."""
    length: Span
    """How long a batch runs. The rest of the time the reactor is idle."""
    tag: str = Field(default="R101.BATCH.RUNNING", min_length=1)
    """The tag that reads 1 during a batch and 0 between batches."""

    @model_validator(mode="after")
    def _has_a_pause(self) -> Self:
        if self.length >= self.every:
            raise ValueError('"length" must be less than "every", or the tag never shows a batch ending.')
        return self


class Grade(Table):
    """The number of the product that is being made. It changes nothing in the plant."""

    tag: str = Field(default="R101.GRADE", min_length=1)
    """The tag that shows it."""
    value: float = 1
    """The first grade."""
    changes: list[Change] = []
    """When the next ones begin."""


class Fault(Table):
    kind: Literal["bad", "frozen", "dropout", "refuse_timestamps"]
    """A tag has a Bad status or stops changing; the server is down or refuses timestamped writes."""
    variable: str | None = None
    """The input or measurement that is bad or frozen."""
    at: Duration = 0.0
    """When it begins."""
    lasts: Span | None = None
    """How long it lasts. By default to the end."""

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        if self.kind in ("bad", "frozen") and self.variable is None:
            raise ValueError(f'a "{self.kind}" fault needs the "variable" whose tag it affects.')
        if self.kind not in ("bad", "frozen") and self.variable is not None:
            raise ValueError(f'a "{self.kind}" fault affects the whole server. Remove "variable".')
        if self.kind == "dropout" and not (self.at and self.lasts):
            raise ValueError('a dropout needs "lasts", and an "at" that is after the start.')
        return self

    def active(self, time: float) -> bool:
        return self.at <= time and (self.lasts is None or time < round(self.at + self.lasts, 6))


class Server(Table):
    history: int = Field(default=DEFAULT_HISTORY, ge=0, le=1_000_000)
    """How many values of each tag are kept for history reads. With 0 the server offers none."""
    targets: dict[str, TargetType] = {
        "R101.SOFT.Float": "Float",
        "R101.SOFT.Double": "Double",
        "R101.SOFT.Quality": "Int32",
        "R101.SOFT.Heartbeat": "UInt32",
    }
    """The tags that a client may write, and their types."""


class ScenarioFile(Table):
    description: str = ""
    """One line, shown in the list of scenarios."""
    based_on: str | None = None
    """A built-in scenario or a .toml file that supplies whatever this file leaves out."""
    model: str
    """The plant: a built-in model, or "my_reactor.py:model"."""
    interval: Span
    """The time between readings."""
    duration: Span
    """The length of the run, or of one cycle if it repeats."""
    repeat: bool = False
    """Changes and faults recur each `duration`, while the plant and its noise go on."""
    speed: Positive = 1.0
    """Plant seconds per second when it is served."""
    seed: int = Field(default=0, ge=0)
    """Seeds every noise."""
    start: Literal["nominal", "steady"] = "nominal"
    """Start at the model's nominal state, or at the steady state of the first inputs and parameters."""
    warm_up: Duration = 0.0
    """How long the plant has run under its controllers, with nothing changing, before time zero."""
    inputs: dict[str, Input] = {}
    """Inputs that are not listed stay nominal."""
    parameters: dict[str, Parameter] = {}
    """The plant's true parameters, of which the sensor is not told."""
    states: dict[str, State] = {}
    """Initial values and process noise."""
    measurements: dict[str, Measurement] = {}
    """The states and outputs that are read online."""
    lab: Lab | None = None
    """Samples that are analysed late."""
    batch: Batch | None = None
    """Recharges the reactor again and again."""
    grade: Grade | None = None
    """A tag that shows which product is being made."""
    faults: list[Fault] = []
    """Failures of tags and of the server."""
    server: Server = Server()
    """What the OPC UA server offers besides the plant's tags."""
    exact: bool = False
    """The plant is the model and its instruments are true, and the sensor is told so."""
    sensor: dict[str, Any] = {}
    """Keys of the service's sensor table, laid over what follows from the scenario."""

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        if not (self.measurements or self.lab):
            raise ValueError("nothing is measured. Add an entry under [measurements], or a [lab].")
        if self.warm_up and self.batch:
            raise ValueError('each batch starts from a fresh charge. Remove "warm_up".')
        return self
