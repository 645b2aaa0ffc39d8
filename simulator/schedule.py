"""The value of something that steps, ramps or decays."""

import math
from collections.abc import Iterable

from simulator.schema import Change


class Schedule:
    """Each change acts on the result of the earlier ones, so a step can scale a ramp that is under way."""

    def __init__(self, initial: float, changes: Iterable[Change]) -> None:
        self.initial = initial
        self._changes = sorted(changes, key=lambda change: change.at)

    def __call__(self, time: float) -> float:
        value = self.initial
        for change in self._changes:
            if time < change.at:
                break
            progress = _progress(change, time - change.at)
            value = (1 - progress) * value + progress * _target(change, value)
        return value

    def corners(self) -> list[float]:
        """The times at which a change begins or a ramp ends."""
        return [time for change in self._changes for time in (change.at, change.at + (change.over or 0))]


def _progress(change: Change, elapsed: float) -> float:
    if change.over:
        return min(1.0, elapsed / change.over)
    if change.time_constant:
        return -math.expm1(-elapsed / change.time_constant)
    return 1.0


def _target(change: Change, value: float) -> float:
    if change.to is not None:
        return change.to
    return value * change.times if change.times is not None else value + (change.by or 0)
