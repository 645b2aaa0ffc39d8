"""What happens between scrapes: alarms that come and go, and the time that each step takes."""

import bisect
import itertools
import math
import time

from prometheus_client.utils import floatToGoString

from estimators import Frame
from service.live.runner import HandledEntry, Runner
from service.sensing.alarms import possible_alarms

_BOUNDS = 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, math.inf
_LABELS = tuple(map(floatToGoString, _BOUNDS))


class Durations:
    """A histogram."""

    def __init__(self) -> None:
        self._counts = [0] * len(_BOUNDS)
        self.sum = 0.0

    def add(self, seconds: float) -> None:
        self._counts[bisect.bisect_left(_BOUNDS, seconds)] += 1
        self.sum += seconds

    def buckets(self) -> list[tuple[str, int]]:
        return list(zip(_LABELS, itertools.accumulate(self._counts), strict=True))


class Tally:
    """Only its runner writes to it."""

    def __init__(self, runner: Runner, plant: str) -> None:
        # From zero, as Prometheus sees no increase in a counter that first appears at one.
        self.alarms = dict.fromkeys(possible_alarms(runner.plan, plant), 0)
        self.steps, self.revisions = Durations(), Durations()
        self.last_step = time.time()
        self.lab_changes = 0
        runner.observers.append(self._observe)

    def _observe(self, _: Runner, handled: HandledEntry) -> None:
        update = handled.update
        if isinstance(handled.entry, Frame):
            self.last_step = time.time()
        # A withdrawal that comes too late changes the store, and nothing in the sensor.
        if update.lab or not isinstance(handled.entry, Frame):
            self.lab_changes += 1
        if len(update.revised) > bool(update.published):
            self.revisions.add(handled.seconds)
        elif update.published:
            self.steps.add(handled.seconds)
        for alarm in (update.alarms[raised] for raised in update.raised):
            self.alarms[alarm.kind, alarm.subject] = self.alarms.get((alarm.kind, alarm.subject), 0) + 1
