"""Gives each result of a slow analyser to the frame of its own time, even if that frame is past."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

from estimators import Frame
from service.config.plan import SensorPlan
from service.live.irregularities import Irregularities
from service.live.stamps import ResultStamps
from service.sampling.signals import SILENT_FRAMES_ALLOWED
from service.sensing.entries import LateReading
from service.sources.source import Sample


class Placed(NamedTuple):
    """What to do with an analyser's value.

    time   when the sampler gets it
    spent  whether the sampler must make no reading of it, as it is a repeat, out of range or in `late`
    late   readings for frames that the sensor has already had
    """

    time: float
    spent: bool
    late: list[LateReading]


class Analyser:
    """A measurement with `hold = false`. `past` are the sensor's frames, the newest first."""

    def __init__(
        self, plan: SensorPlan, name: str, past: Iterable[Frame], exact: bool, notes: Irregularities
    ) -> None:
        self._name, self._signal, self._notes = name, plan.measurements[name], notes
        self._stamps = ResultStamps(name, False, plan.settings.max_lab_delay, exact, notes)
        channel = list(plan.measurements).index(name)
        recent = itertools.islice(past, 10 * SILENT_FRAMES_ALLOWED[False])
        readings = ((frame.time, float(frame.readings[channel])) for frame in recent)
        self._time, self._value = next(
            (one for one in readings if math.isfinite(one[1])), (-math.inf, math.nan)
        )

    @property
    def read_until(self) -> float:
        """The time of its last reading."""
        return self._time

    def reconnected(self, last_frame: float) -> None:
        self._stamps.reconnected()
        if self._time > last_frame:  # it was waiting for its frame, in a sampler that is gone
            self._time, self._value = last_frame, math.nan

    def recall(self, sample: Sample, last_frame: float) -> Placed:
        """A value from the history, which may have been used already."""
        return self._place(sample, last_frame) if sample.time > self._time else Placed(sample.time, True, [])

    def take(self, sample: Sample, last_frame: float, period: float) -> Placed:
        """A live value. `period` is how often the server scans the tag, in seconds."""
        verdicts = self._stamps.judge(sample, period)
        if len(verdicts) == 2:  # a retraction, and the same result at the time of its arrival
            wrong, right = (verdict.sample for verdict in verdicts)
            self._time = min(right.time, last_frame)
            moved = [
                LateReading(wrong.time, self._name, math.nan),
                LateReading(self._time, self._name, self._value),
            ]
            return Placed(sample.time, True, moved)
        return self._place(verdicts[0].sample if verdicts else sample, last_frame)

    def _place(self, sample: Sample, last_frame: float) -> Placed:
        value = self._signal.to_model(sample.value)
        if value == self._value or not self._signal.screen.low <= value <= self._signal.screen.high:
            return Placed(sample.time, True, [])
        self._time, self._value = sample.time, value
        if sample.time > last_frame:
            return Placed(sample.time, False, [])
        self._notes.count(self._name, "late")
        return Placed(sample.time, True, [LateReading(sample.time, self._name, value)])
