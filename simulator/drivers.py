"""What moves the plant: scheduled and controlled inputs, changing parameters, and state noise.

Each driver works in its entry's unit, and takes and gives the model's.
"""

import itertools
import math
from collections.abc import Iterator, Mapping

from plant_models.units import Conversion
from simulator.instruments import Lag, Meter
from simulator.noise import lasting_error, stream, unit_noise, wandering
from simulator.scenario import Scenario
from simulator.schedule import Schedule
from simulator.schema import Controller, Drawn, Input, Noise, Parameter

# A schedule time at which no change has been made, not even one at zero.
BEFORE_START = -1.0


def _within(bounds: tuple[float, float], value: float) -> float:
    return min(max(value, bounds[0]), bounds[1])


class ControlLoop:
    """A discrete PI controller. The integral stands still while the output is at a limit."""

    def __init__(self, scenario: Scenario, name: str, entry: Input, settings: Controller) -> None:
        self._settings = settings
        self._setpoint = Schedule(settings.setpoint, settings.setpoint_changes)
        self._measured_scale = scenario.tags[settings.measurement].scale
        low, high = map(scenario.scale(name, entry).from_model, scenario.model.inputs[name].bounds)
        self._limits = (
            low if settings.low is None else settings.low,
            high if settings.high is None else settings.high,
        )
        self._integral_gain = settings.gain * scenario.file.interval / (settings.integral_time or math.inf)
        self._integral = 0.0

    def reset(self) -> None:
        self._integral = 0.0

    def output(self, base: float, readings: Mapping[str, float], schedule_time: float) -> float:
        reading = self._measured_scale.from_model(readings[self._settings.measurement])
        error = self._setpoint(schedule_time) - reading if math.isfinite(reading) else 0.0
        integral = self._integral + self._integral_gain * error
        wanted = base + self._settings.gain * error + integral
        output = _within(self._limits, wanted)
        if output == wanted:
            self._integral = integral
        return output


class Draws:
    """Turns a written value into the true one of this seed and batch."""

    def __init__(self, entry: Drawn, seed: int, source: str) -> None:
        self._entry, self._seed, self._source = entry, seed, source
        self._of_seed = lasting_error(entry.spread, seed, f"{source}.spread")
        self._batch, self._of_batch = -1, Conversion()

    def __call__(self, value: float, batch: int) -> float:
        if batch != self._batch:
            source = f"{self._source}.batch {batch}"
            self._batch, self._of_batch = batch, lasting_error(self._entry.batch_spread, self._seed, source)
        return self._of_batch(self._of_seed(value))


class InputDriver:
    """`initial` is the true value before any change."""

    def __init__(self, scenario: Scenario, name: str, entry: Input, seed: int) -> None:
        self._to_model = scenario.scale(name, entry).to_model
        self._bounds = scenario.model.inputs[name].bounds
        value = scenario.initial_value(name, entry)
        self._actual = Schedule(value, entry.changes)
        self._told = Schedule(value, [change for change in entry.changes if not change.hidden])
        self._loop = entry.controller and ControlLoop(scenario, name, entry, entry.controller)
        self._draws = Draws(entry, seed, f"inputs.{name}")
        self._meter = Meter(entry, seed, f"inputs.{name}")
        self._lag = Lag(entry.lag, scenario.file.interval) if entry.lag else None
        self._assumed = None if entry.tagged else _assumed(scenario, name)
        self.initial = self._true(value, BEFORE_START, 0)

    def begin_batch(self) -> None:
        if self._loop:
            self._loop.reset()
        if self._lag:
            self._lag.reset()

    def uncontrolled(self, schedule_time: float, batch: int) -> float:
        return self._true(self._actual(schedule_time), schedule_time, batch)

    def told_and_actual(
        self, schedule_time: float, batch: int, readings: Mapping[str, float]
    ) -> tuple[float, float]:
        """What the input's tag shows, and what the plant gets. Call it once for each sample."""
        told, actual = self._told(schedule_time), self._actual(schedule_time)
        if self._loop:
            hidden = actual - told
            told = self._loop.output(told, readings, schedule_time)
            actual = told + hidden
        return self._shown(told), self._true(actual, schedule_time, batch)

    def _shown(self, value: float) -> float:
        if self._assumed is not None:
            return self._assumed
        value = self._lag.before_step(value) if self._lag else value
        return _within(self._bounds, self._to_model(value + self._meter.noise(value)))

    def _true(self, value: float, schedule_time: float, batch: int) -> float:
        value = self._draws(self._meter.truth_behind(value, schedule_time), batch)
        return _within(self._bounds, self._to_model(value))


def _assumed(scenario: Scenario, name: str) -> float:
    return scenario.sensor_model.inputs.get(name, scenario.model.inputs[name]).nominal


class ParameterDriver:
    """`initial` is the true value before any change."""

    def __init__(self, scenario: Scenario, name: str, entry: Parameter, seed: int) -> None:
        self._to_model = scenario.scale(name, entry).to_model
        self._bounds = scenario.model.parameters[name].bounds
        value = scenario.initial_value(name, entry)
        self._schedule = Schedule(value, entry.changes)
        self._trend, self._cycle = entry.trend, entry.cycle
        self._draws = Draws(entry, seed, f"parameters.{name}")
        self._offsets: Iterator[float] = itertools.repeat(0.0)
        if entry.wander:
            random = stream(seed, f"parameters.{name}")
            self._offsets = wandering(entry.wander, value, scenario.file.interval, random)
        self.initial = _within(self._bounds, self._to_model(self._draws(value, 0)))
        self.constant = not (
            entry.changes or entry.wander or entry.trend or entry.cycle or entry.batch_spread
        )

    def next_value(self, time: float, schedule_time: float, batch: int) -> float:
        value = self._schedule(schedule_time)
        if self._trend:
            # Capped, since a power overflows where a product would only be out of bounds.
            value *= math.exp(min(math.log(self._trend.times) * schedule_time / self._trend.per, 700))
        if self._cycle:
            value += self._cycle.amplitude.around(value) * math.sin(math.tau * time / self._cycle.period)
        return _within(self._bounds, self._to_model(self._draws(value + next(self._offsets), batch)))


class StateNoise:
    def __init__(self, scenario: Scenario, name: str, noise: Noise, seed: int) -> None:
        self._scale = scenario.scale(name, scenario.file.states[name])
        self._bounds = scenario.model.states[name].bounds
        self._std = noise.std
        self._draws = unit_noise(noise, stream(seed, f"states.{name}"))

    def disturb(self, value: float) -> float:
        kick = self._std.around(self._scale.from_model(value)) * next(self._draws)
        return _within(self._bounds, value + kick * self._scale.to_model.factor)
