"""What moves the plant: scheduled and controlled inputs, changing parameters, and state noise.

Each driver works in its entry's unit, and takes and gives the model's.
"""

import itertools
import math
from collections.abc import Iterator, Mapping

from simulator.noise import stream, unit_noise, wandering
from simulator.scenario import Scenario
from simulator.schedule import Schedule
from simulator.schema import Controller, Input, Noise, Parameter


def _within(bounds: tuple[float, float], value: float) -> float:
    return min(max(value, bounds[0]), bounds[1])


class ControlLoop:
    """A discrete PI controller. The integral stands still while the output is at a limit."""

    def __init__(self, scenario: Scenario, name: str, settings: Controller) -> None:
        self._settings = settings
        self._measured_scale = scenario.tags[settings.measurement].scale
        low, high = map(scenario.tags[name].scale.from_model, scenario.model.inputs[name].bounds)
        self._limits = (
            low if settings.low is None else settings.low,
            high if settings.high is None else settings.high,
        )
        self._integral_gain = settings.gain * scenario.file.interval / (settings.integral_time or math.inf)
        self._integral = 0.0

    def reset(self) -> None:
        self._integral = 0.0

    def output(self, base: float, readings: Mapping[str, float]) -> float:
        reading = self._measured_scale.from_model(readings[self._settings.measurement])
        error = self._settings.setpoint - reading if math.isfinite(reading) else 0.0
        integral = self._integral + self._integral_gain * error
        wanted = base + self._settings.gain * error + integral
        output = _within(self._limits, wanted)
        if output == wanted:
            self._integral = integral
        return output


class InputDriver:
    def __init__(self, scenario: Scenario, name: str, entry: Input) -> None:
        self._to_model = scenario.scale(name, entry).to_model
        self._bounds = scenario.model.inputs[name].bounds
        value = scenario.initial_value(name, entry)
        self._actual = Schedule(value, entry.changes)
        self._told = Schedule(value, [change for change in entry.changes if not change.hidden])
        self._loop = entry.controller and ControlLoop(scenario, name, entry.controller)
        self.initial = self._in_model(value)
        self.constant = not (entry.changes or entry.controller)

    def begin_batch(self) -> None:
        if self._loop:
            self._loop.reset()

    def uncontrolled(self, schedule_time: float) -> float:
        return self._in_model(self._actual(schedule_time))

    def told_and_actual(self, schedule_time: float, readings: Mapping[str, float]) -> tuple[float, float]:
        told, actual = self._told(schedule_time), self._actual(schedule_time)
        if self._loop:
            hidden = actual - told
            told = self._loop.output(told, readings)
            actual = told + hidden
        return self._in_model(told), self._in_model(actual)

    def _in_model(self, value: float) -> float:
        return _within(self._bounds, self._to_model(value))


class ParameterDriver:
    def __init__(self, scenario: Scenario, name: str, entry: Parameter, seed: int) -> None:
        self._to_model = scenario.scale(name, entry).to_model
        self._bounds = scenario.model.parameters[name].bounds
        value = scenario.initial_value(name, entry)
        self._schedule = Schedule(value, entry.changes)
        self._offsets: Iterator[float] = itertools.repeat(0.0)
        if entry.wander:
            random = stream(seed, f"parameters.{name}")
            self._offsets = wandering(entry.wander, value, scenario.file.interval, random)
        self.initial = _within(self._bounds, self._to_model(value))

    def next_value(self, schedule_time: float) -> float:
        return _within(self._bounds, self._to_model(self._schedule(schedule_time) + next(self._offsets)))


class StateNoise:
    def __init__(self, scenario: Scenario, name: str, noise: Noise, seed: int) -> None:
        self._scale = scenario.scale(name, scenario.file.states[name])
        self._bounds = scenario.model.states[name].bounds
        self._std = noise.std
        self._draws = unit_noise(noise, stream(seed, f"states.{name}"))

    def disturb(self, value: float) -> float:
        kick = self._std.around(self._scale.from_model(value)) * next(self._draws)
        return _within(self._bounds, value + kick * self._scale.to_model.factor)
