"""Notices, with no setting, a tag that used to move and has come to rest.

That is only a doubt, as a quantised signal can rest too. A tag's `frozen_after` replaces this guess.
"""

import math
from dataclasses import dataclass

from estimators import Frame
from estimators.checkpoint import storable
from service.config.plan import SensorPlan, Signal
from service.sensing.spells import SpellBook

# A habit is formed over about so many values, and broken by so many repeats.
_VALUES, _REPEATS = 20, 10
_LIVELY = 0.9
# Noise turns back at a half to two thirds of its values. A setpoint on a ramp, which may well end, does not.
_NOISY = 0.3
_STUCK = "{} used to move and no longer does, so it may be stuck."


@storable
@dataclass(slots=True)
class Habit:
    """A tag has repeated `value` since the time `moved`, having come to it by `step`.

    lively   the share of the values before then that differed from the last
    turning  the share of its moves that went the other way from the last
    """

    value: float
    moved: float
    step: float = 0.0
    repeats: int = 0
    lively: float = 0.0
    turning: float = 0.0

    def take(self, value: float, time: float) -> None:
        if not (step := value - self.value):
            self.repeats += 1
            return
        lively = self.lively * (1 - 1 / _VALUES) ** self.repeats
        self.lively = lively + (1 - lively) / _VALUES
        self.turning += ((step * self.step < 0) - self.turning) / _VALUES
        self.value, self.moved, self.step, self.repeats = value, time, step, 0


class HabitBook:
    def __init__(self, plan: SensorPlan, habits: dict[str, Habit], spells: SpellBook) -> None:
        def unscreened(signal: Signal) -> bool:
            return signal.screen.frozen_after == math.inf

        inputs = list(plan.model.inputs)
        self._inputs = {name: inputs.index(name) for name, each in plan.inputs.items() if unscreened(each)}
        self._readings = {
            each.name: i for i, each in enumerate(plan.measurements.values()) if unscreened(each)
        }
        # A valve that is shut or wide open has every reason to rest.
        self._stops = {name: (0.0, *plan.model.inputs[name].bounds) for name in self._inputs}
        self._habits, self._spells = habits, spells
        for name in habits.keys() - self._inputs.keys() - self._readings.keys():
            del habits[name]

    def observe(self, frame: Frame) -> None:
        habits, faulty = self._habits, dict(frame.faults)
        for columns, values in (
            (self._inputs, frame.inputs.tolist()),
            (self._readings, frame.readings.tolist()),
        ):
            for name, i in columns.items():
                if name in faulty or not math.isfinite(values[i]):
                    continue
                if habit := habits.get(name):
                    if habit.repeats >= _REPEATS and values[i] != habit.value:
                        self._end_rest(name, habit, frame.time)
                    habit.take(values[i], frame.time)
                else:
                    habits[name] = Habit(values[i], frame.time)
        if not frame.running:
            # The next batch may begin with any input at rest.
            for name in self._inputs:
                if habit := habits.pop(name, None):
                    self._end_rest(name, habit, frame.time)

    def doubts(self, time: float) -> list[str]:
        return [
            _STUCK.format(name)
            for name, habit in self._habits.items()
            if habit.repeats >= _REPEATS and time > habit.moved and self._should_move(name, habit)
        ]

    def _end_rest(self, name: str, habit: Habit, time: float) -> None:
        if habit.repeats >= _REPEATS and self._should_move(name, habit):
            self._spells.add(_STUCK.format(name), math.nextafter(habit.moved, math.inf), time)

    def _should_move(self, name: str, habit: Habit) -> bool:
        if name in self._inputs and (habit.turning < _NOISY or habit.value in self._stops[name]):
            return False
        return habit.lively > _LIVELY
