"""Keeps values that jump or stand still out of the estimate, and raises `sensor_fault` for any faulty tag.

Ranges need no memory, and are checked on each raw value by the sampler.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from estimators import Frame
from estimators.checkpoint import storable
from estimators.values import Fault
from service.config.plan import BATCH_SIGNAL, SensorPlan, Signal
from service.sensing.alarms import AlarmBook
from service.sensing.entries import LINK_DOWN
from service.sensing.updates import Update
from service.sensing.wording import Words
from service.times import span

# An alarm takes so many faulty frames in a row, and as many sound ones to clear.
_FRAMES = 3
# A measurement that moved in this share of its last readings is doubted once it repeats itself so often.
_LIVELY, _LIVELY_READINGS, _REPEATS = 0.9, 20, 10


@storable
@dataclass
class Believed:
    """A tag's last believable value, at `time`. It has not moved since `moved`."""

    value: float
    time: float
    moved: float
    frozen: bool = False


@storable
@dataclass
class Habit:
    """A measurement has repeated `value` since `moved`. Before that, `lively` was how often it moved."""

    value: float
    moved: float
    repeats: int = 0
    lively: float = 0.0


@storable
@dataclass
class Tags:
    """`faulty` and `sound` count frames in a row. `since` is when each fault began."""

    believed: dict[str, Believed] = field(default_factory=dict)
    faulty: dict[str, int] = field(default_factory=dict)
    sound: dict[str, int] = field(default_factory=dict)
    since: dict[str, float] = field(default_factory=dict)
    habits: dict[str, Habit] = field(default_factory=dict)


class Screener:
    """`froze` lists the measurements that the last frame showed to be frozen, as (fault, channel, since)."""

    def __init__(self, plan: SensorPlan, believed: dict[str, Believed]) -> None:
        self._believed = believed
        inputs = [(signal, list(plan.model.inputs).index(name), True) for name, signal in plan.inputs.items()]
        readings = [(signal, i, False) for i, signal in enumerate(plan.measurements.values())]
        self._screened = [
            each
            for each in inputs + readings
            if min(each[0].screen.max_rate, each[0].screen.frozen_after) < math.inf
        ]
        self.froze: list[tuple[Fault, int, float]] = []

    def screen(self, frame: Frame) -> Frame:
        if not self._screened:
            return frame
        inputs, readings, faults, self.froze = frame.inputs, frame.readings, frame.faults, []
        faulty = {fault.name for fault in faults}
        for signal, i, is_input in self._screened:
            value, last = float((inputs if is_input else readings)[i]), self._believed.get(signal.name)
            if not frame.running:
                self._believed.pop(signal.name, None)
            elif signal.name in faulty:
                if last and not last.frozen:
                    last.moved = frame.time
            elif last is None:
                if math.isfinite(value):
                    self._believed[signal.name] = Believed(value, frame.time, frame.time)
            else:
                was_frozen = last.frozen
                if not (reason := _objection(signal, last, value, frame.time)):
                    continue
                faults = (*faults, Fault(signal.name, reason))
                if is_input:
                    inputs = inputs.copy()
                    inputs[i] = last.value
                    continue
                readings = readings.copy()
                readings[i] = math.nan
                if last.frozen and not was_frozen:
                    self.froze.append((faults[-1], i, last.moved))
        return (
            frame
            if faults is frame.faults
            else frame._replace(inputs=inputs, readings=readings, faults=faults)
        )


def _objection(signal: Signal, last: Believed, value: float, time: float) -> str:
    if math.isfinite(value) and value != last.value:
        # The allowance grows with the time since the last good value, so a true jump is believed in the end.
        if abs(value - last.value) > signal.screen.max_rate * (time - last.time):
            last.moved, last.frozen = time, False
            return "it has jumped by more than max_rate allows"
        last.value, last.time, last.moved, last.frozen = value, time, time, False
    elif time - last.moved >= signal.screen.frozen_after:
        last.frozen = True
        return f"it has not moved for {span(signal.screen.frozen_after)} or more"
    elif math.isfinite(value):
        last.time = time
    return ""


def without(frames: Iterable[Frame], fault: Fault, channel: int) -> list[Frame]:
    """The frames with one channel's readings taken back."""
    cleaned = []
    for frame in frames:
        readings = frame.readings.copy()
        readings[channel] = math.nan
        cleaned.append(frame._replace(readings=readings, faults=(*frame.faults, fault)))
    return cleaned


class FaultBook:
    def __init__(self, plan: SensorPlan, memory: Tags, alarms: AlarmBook, words: Words) -> None:
        self._memory, self._alarms, self._words = memory, alarms, words
        self._measurements = list(plan.measurements)
        self._effects = dict.fromkeys(plan.inputs, "The estimates rest on the last value that could be used.")
        self._effects |= dict.fromkeys(plan.measurements, "The estimates go on without it.")
        self._effects[BATCH_SIGNAL] = "Batches can neither begin nor end."

    def doubts(self, time: float) -> list[str]:
        """Only a doubt, as a quantised signal can come to rest. `frozen_after` makes it a fault."""
        return [
            f"{name} used to move and no longer does, so it may be stuck."
            for name, habit in self._memory.habits.items()
            if habit.repeats >= _REPEATS and habit.lively > _LIVELY and time > habit.moved
        ]

    def _note_habits(self, frame: Frame) -> None:
        habits = self._memory.habits
        for name, value in zip(self._measurements, frame.readings.tolist(), strict=False):
            if not math.isfinite(value):
                continue
            if (habit := habits.get(name)) is None:
                habits[name] = Habit(value, frame.time)
            elif value == habit.value:
                habit.repeats += 1
            else:
                lively = habit.lively * (1 - 1 / _LIVELY_READINGS) ** habit.repeats
                habit.lively = lively + (1 - lively) / _LIVELY_READINGS
                habit.value, habit.moved, habit.repeats = value, frame.time, 0

    def observe(self, frame: Frame, update: Update) -> None:
        memory = self._memory
        self._note_habits(frame)
        if not (frame.faults or memory.since):
            return
        # Between batches an instrument may show anything.
        faults = {
            n: why for n, why in frame.faults if n in self._effects and (frame.running or n == BATCH_SIGNAL)
        }
        for name in dict.fromkeys([*memory.since, *faults]):
            if faults.get(name) == LINK_DOWN:
                continue  # That has an alarm of its own, and says nothing of the tag.
            if name in faults:
                self._fault(name, faults[name], frame.time, update)
                continue
            memory.faulty.pop(name, None)
            memory.sound[name] = memory.sound.get(name, 0) + 1
            if memory.sound[name] >= _FRAMES or ("sensor_fault", name) not in self._alarms.active:
                self._alarms.clear("sensor_fault", name, frame.time, update)
                del memory.since[name], memory.sound[name]

    def _fault(self, name: str, reason: str, time: float, update: Update) -> None:
        memory = self._memory
        believed = memory.believed.get(name)
        frozen = believed is not None and believed.frozen
        onset = memory.since.setdefault(name, believed.moved if believed and frozen else time)
        memory.sound.pop(name, None)
        memory.faulty[name] = memory.faulty.get(name, 0) + 1
        if (frozen or memory.faulty[name] >= _FRAMES) and ("sensor_fault", name) not in self._alarms.active:
            subject, when = self._words.subject(name, first=False), self._words.when(onset, time)
            message = f"The tag of {subject} failed {when}: {reason}. {self._effects[name]}"
            self._alarms.raise_("sensor_fault", name, time, message, update, onset)
