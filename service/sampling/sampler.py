"""Puts values, heartbeats and lab results in order of time, and cuts frames from them."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from estimators import Frame
from estimators.tracker import GAP
from estimators.values import Fault
from service.config.plan import SensorPlan
from service.sampling.signals import TOO_OLD, Grade, Input, Measurement, Switch
from service.sampling.silence import Silence
from service.sensing.entries import LabResult

# Epoch seconds in a float are good to a quarter of a microsecond.
_SAME_TIME = 2e-6
# In intervals. A longer gap, such as a shutdown or a mistyped year, is crossed in one step.
_LONGEST_SILENCE = 10_000
_BEAT: Mapping[str, float] = {}
_NO_BEAT = math.inf, -math.inf


class Sampler:
    """Frames fall at `start` and every interval after it. Values are in their configured units.

    `running` says whether a batch is taken to be running until its tag has a good value, and
    `grade` what is being made until then.
    """

    SAVED = "next_time", "_start", "_frames", "_heard", "_beaten", "_was_running"

    def __init__(
        self, plan: SensorPlan, start: float | None = None, running: bool = False, grade: str = ""
    ) -> None:
        settings = plan.settings
        self._interval = settings.interval
        instant = {name for name, entry in settings.inputs.items() if not entry.average}
        self._inputs = [
            Input(name, variable, plan.inputs.get(name), plan.constants.get(name), name not in instant)
            for name, variable in plan.model.inputs.items()
        ]
        self._measurements = [
            Measurement(signal, settings.measurements[name].hold, settings.interval)
            for name, signal in plan.measurements.items()
        ]
        switch, made = plan.batch or plan.running, plan.grade
        self._switch = Switch(switch.name, settings.switch, running) if switch and settings.switch else None
        self._grade = Grade(made.name, made.labels, plan.grades, grade) if made and made.labels else None
        self._all: list[Input | Measurement | Switch | Grade] = [*self._inputs, *self._measurements]
        self._all += [each for each in (self._switch, self._grade) if each]
        self._by_name = {signal.name: signal for signal in self._all}
        self._silence = Silence(settings) if plan.inputs else None
        self._no_assays = [math.nan] * len(plan.assays)
        self._waiting: list[tuple[float, int, Mapping[str, float] | LabResult, str, bool]] = []
        self._arrival = itertools.count()
        self._last_inputs: list[float] = []
        self._input_array = np.empty(0)
        self._heard = self._beaten = self._was_running = False
        self._start, self._frames = math.inf, 0
        self.next_time = math.inf
        self._last_beat = _NO_BEAT  # its time, and that of its frame
        if start is not None:
            self.begin(start)

    def begin(self, start: float) -> None:
        """Put the next frame at `start`. No frame comes before this is known."""
        self._start, self._frames, self.next_time = start, 0, start
        self._last_beat = _NO_BEAT

    def put(self, time: float, values: Mapping[str, float], fault: str = "", spent: bool = False) -> None:
        """NaN is a bad value, and `fault` says why. What comes too late for its frame counts in the next.

        A `spent` value is the tag's present one, but is no new reading: it has been used already.
        """
        heapq.heappush(self._waiting, (time, next(self._arrival), values, fault, spent))

    def pace(self, periods: Mapping[str, float]) -> None:
        """Sets the source's sampling period for each measurement, in seconds, where it is known."""
        for signal in self._measurements:
            signal.period = periods.get(signal.name, 0.0) / self._interval

    def beat(self, time: float) -> None:
        """The source vouches that values which have not changed still hold at this time."""
        # A second beat in one frame says nothing new, and a live source sends many.
        first, frame = self._last_beat
        if not (first <= time <= frame and self.next_time <= frame):
            self.put(time, _BEAT)
            if math.isfinite(time - self._start):
                self._last_beat = time, self.grid_time(time)

    def put_lab(self, result: LabResult) -> None:
        heapq.heappush(self._waiting, (result.reported_at, next(self._arrival), result, "", False))

    def entries(self, until: float) -> Iterator[Frame | LabResult]:
        """All that is due, given that every value up to `until` has been put."""
        waiting = self._waiting
        while self.next_time < math.inf:
            limit = min(self.next_time, until) + _SAME_TIME
            while waiting and waiting[0][0] <= limit:
                time, _, content, fault, spent = heapq.heappop(waiting)
                if isinstance(content, LabResult):
                    yield content
                elif content is _BEAT:
                    self._heard = self._beaten = True
                else:
                    self._heard = True
                    age = max(0.0, round(self.next_time - time, 6) / self._interval)
                    age = TOO_OLD if spent else min(age, TOO_OLD)
                    for name, value in content.items():
                        self._by_name[name].take(value, age, fault)
            if self.next_time > until + _SAME_TIME:
                return
            yield self._cut()
            silence = (min(until, waiting[0][0]) if waiting else until) - self.next_time
            if silence > _LONGEST_SILENCE * self._interval:
                self.begin(self.grid_time(self.next_time + silence))

    def state(self) -> dict[str, dict[str, Any]]:
        """The `SAVED` attributes of it and its parts. Call it once `entries` has taken all that was put.

        Users store this, so neither the attributes nor the parts' names may be renamed.
        """
        return {
            name: {key: list(x) if isinstance(x := getattr(part, key), deque) else x for key in part.SAVED}
            for name, part in self._parts().items()
        }

    def restore(self, state: Mapping[str, Mapping[str, Any]]) -> None:
        """Goes on from another's `state`, under this one's settings."""
        for name, part in self._parts().items():
            saved = state.get(name, {})
            for key in saved.keys() & part.SAVED:
                if isinstance(own := getattr(part, key), deque):
                    own.extend(saved[key])
                else:
                    setattr(part, key, saved[key])

    def _parts(self) -> "dict[str, Sampler | Silence | Input | Measurement | Switch | Grade]":
        return {
            "the sampler": self,
            **({"its silence": self._silence} if self._silence else {}),
            **self._by_name,
        }

    def remaining_lab(self) -> list[LabResult]:
        """The results that were reported after the last frame."""
        return [content for _, _, content, *_ in sorted(self._waiting) if isinstance(content, LabResult)]

    def grid_time(self, time: float) -> float:
        """The first instant of the grid at or after `time`."""
        steps = math.ceil((time - _SAME_TIME - self._start) / self._interval)
        return round(self._start + steps * self._interval, 6)

    def _cut(self) -> Frame:
        running = self._switch.close(self.next_time) if self._switch else True
        # A run starts from the values of its first instant, such as a recipe written with the switch.
        starting, self._was_running = running > self._was_running, running
        first = starting or self._frames == 0
        inputs = [signal.close(first) for signal in self._inputs]
        if inputs != self._last_inputs:
            # Frames share the array for as long as nothing moves: the timeline keeps hours of them.
            self._last_inputs, self._input_array = inputs, np.array(inputs, float)
        readings = [signal.close(self._beaten) for signal in self._measurements]
        faults = tuple([Fault(signal.name, signal.fault) for signal in self._all if signal.fault])
        silence = self._silence.close(self.next_time, self._heard) if self._silence else ""
        # One fault for all the inputs, as no tag is to blame. Those from before a run are of no account.
        if silence and running and not starting:
            faults += (Fault(GAP, silence),)
        all_readings, grade = np.array(readings + self._no_assays), self._grade.value if self._grade else ""
        frame = Frame(self.next_time, self._input_array, all_readings, faults, running, None, None, grade)
        self._frames += 1
        self._heard = self._beaten = False
        self.next_time = round(self._start + self._frames * self._interval, 6)
        return frame
