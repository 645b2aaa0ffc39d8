"""The `[sensors.NAME.alarms]` table, and the keys that screen a tag."""

from typing import Self

from pydantic import model_validator

from plant_models.tables import Drift, Duration, Positive, Span, Table


class Band(Table):
    low: float | None = None
    """The lowest acceptable value."""
    high: float | None = None
    """The highest acceptable value."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError(f"low, {self.low:g}, is not below high, {self.high:g}. Swap or correct them.")
        return self


class Screened(Band):
    """A value that fails one of these checks, or lies far outside the model's bounds, is not used."""

    max_rate: Positive | None = None
    """The largest believable change in one minute."""
    frozen_after: Span | None = None
    """How long the value may stay exactly the same before it is rejected."""


class TargetSettings(Band):
    """The band that a state, output or estimated parameter should reach. It raises no alarm."""

    unit: str | None = None
    """The unit of this entry's numbers. Default: the model's."""

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.low is None and self.high is None:
            raise ValueError('a limit needs "low" or "high". Add one, or both.')
        return self


class LimitSettings(TargetSettings):
    """The band that a state, output or estimated parameter should stay in."""

    hysteresis: Drift | None = None
    """How far inside it must return. A percentage refers to the limit. Default: the estimate's `std`."""
    delay: Duration = 0.0
    """How long it must stay outside before the alarm is raised."""
    warn_within: Span | None = None
    """Raises `limit_ahead` when the forecast will probably leave the band within this time."""


class ForecastSettings(Table):
    """The forecast for the page, the metrics and OPC UA."""

    horizon: Span | None = None
    """How far it looks ahead; at most 100,000 intervals and 30 d. Default: 120 intervals."""
    controllers: dict[str, str] = {}
    """For each controlled state, the input that its controller moves, such as T = "F_cw"."""
    targets: dict[str, TargetSettings] = {}


class AlarmSettings(Table):
    """When to alarm. See also `smallest_change` of each parameter and measurement."""

    enabled: bool = True
    """False gives the plain estimator: no change detection, and no reading or lab result is held back."""
    changes: bool = True
    """False raises no alarm for a change, but still screens spikes and mistyped results."""
    false_alarm_every: Span | None = None
    """The least mean time between false alarms; at least 1000 intervals. Default: ten million intervals."""
    bad_after: Span | None = None
    """How long an input, or all measurements, may be missing until quality is bad. Default: 20 intervals."""
    clear_after: Span = 8 * 3600.0
    """How long `parameter_change` stays active if the parameter does not return. Then its value is normal."""
    limits: dict[str, LimitSettings] = {}
