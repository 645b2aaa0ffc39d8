"""Notices, with no setting, a tag that used to move and has come to rest.

That only makes quality uncertain, as a quantised signal can rest too. `frozen_after` replaces this guess.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from estimators import Frame
from estimators.checkpoint import storable
from estimators.timeline import Timeline
from estimators.tracker import Track
from service.config.plan import SensorPlan, Signal
from service.sensing.flags import Reason

# A tag is judged over about so many values, and has come to rest after so many repeats.
_VALUES, _REPEATS = 20, 10
# It is judged only if more than this share of its values used to differ from the last.
_LIVELY = 0.9
# Noise turns back at a half to two thirds of its values. A setpoint on a ramp, which may well end, does not.
_NOISY = 0.3


@storable("Habit")
@dataclass(slots=True)
class FlatlineStats:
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


@storable("PastFlatline")
class PastFlatline(NamedTuple):
    """A flag that held from `since` to just before `until`, which is infinite for the rest of a batch.

    It is kept so that a re-run does not make the estimates of that time good.
    """

    code: str
    subject: str
    since: float
    until: float


class FlatlineDetector:
    def __init__(
        self,
        plan: SensorPlan,
        stats: dict[str, FlatlineStats],
        past: list[PastFlatline],
        timeline: Timeline[Track],
    ) -> None:
        def unscreened(signal: Signal) -> bool:
            return signal.screen.frozen_after == math.inf

        inputs = list(plan.model.inputs)
        self._inputs = {name: inputs.index(name) for name, each in plan.inputs.items() if unscreened(each)}
        self._readings = {
            each.name: i for i, each in enumerate(plan.measurements.values()) if unscreened(each)
        }
        # A valve that is shut or wide open has every reason to rest.
        self._stops = {name: (0.0, *plan.model.inputs[name].bounds) for name in self._inputs}
        self._stats, self._past, self._timeline, self._batches = stats, past, timeline, bool(plan.batch)
        for name in stats.keys() - self._inputs.keys() - self._readings.keys():
            del stats[name]

    def observe(self, frame: Frame) -> None:
        faulty, inputs, readings = dict(frame.faults), frame.inputs.tolist(), frame.readings.tolist()
        for name, i in self._inputs.items():
            if name not in faulty:
                self._take(name, inputs[i], frame.time, not frame.running or inputs[i] in self._stops[name])
        for name, i in self._readings.items():
            if name not in faulty and math.isfinite(readings[i]):
                self._take(name, readings[i], frame.time, may_rest=False)
        if self._past and not frame.running:
            after = math.nextafter(frame.time, math.inf)
            self._past[:] = [each._replace(until=min(each.until, after)) for each in self._past]

    def _take(self, name: str, value: float, time: float, may_rest: bool) -> None:
        """While a tag `may_rest`, it is not judged."""
        if not (tag := self._stats.get(name)):
            self._stats[name] = FlatlineStats(value, time)
            return
        if (may_rest or value != tag.value) and self._is_stuck(name, tag):
            self._past[:] = [each for each in self._past if each.until > self._timeline.final_until]
            self._past.append(PastFlatline("flatline", name, math.nextafter(tag.moved, math.inf), time))
            if self._batches and name in self._inputs:
                # A batch keeps the error that a wrong input has left in it.
                self._past.append(PastFlatline("was_flatline", name, time, math.inf))
        if may_rest:
            tag.value, tag.moved, tag.repeats = value, time, 0
        else:
            tag.take(value, time)

    def reasons(self, time: float) -> list[Reason]:
        return [
            Reason("flatline", name)
            for name, tag in self._stats.items()
            if tag.repeats and time > tag.moved and self._is_stuck(name, tag)
        ] + [Reason(*each[:2]) for each in self._past if each.since <= time < each.until]

    def _is_stuck(self, name: str, tag: FlatlineStats) -> bool:
        if tag.repeats < _REPEATS or tag.lively <= _LIVELY:
            return False
        return tag.turning >= _NOISY or name not in self._inputs
