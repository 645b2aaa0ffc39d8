"""Tells when a sensor's source has stopped, so that its inputs are no longer known.

One quiet input proves nothing: OPC UA reports only changes, and a historian leaves a steady column blank.
So any value or heartbeat vouches for all the inputs, and only the silence of the whole source counts.
"""

import statistics
from collections import deque

from service.config.sensors import SensorSettings
from service.sampling.signals import SILENT_FRAMES_ALLOWED
from service.times import span

_DAY = 86400.0
# Rows can be much further apart than frames. In a compressed export, one pause in a thousand is this many
# times the median.
_USUAL_PAUSES_ALLOWED = 10
_FEWEST_PAUSES, _PAUSES_KEPT = 3, 15
# The pause allowed until the source's usual one is known, and the longest that is ever allowed.
_ALLOWED_AT_FIRST, _ALLOWED_AT_MOST = _DAY, 7 * _DAY


class Silence:
    """Learns the source's usual pause between values, and allows a multiple of it."""

    SAVED = "_pauses", "_heard_at", "_last_frame"

    def __init__(self, settings: SensorSettings) -> None:
        holds = [True, *(entry.hold for entry in settings.measurements.values())]
        frames = max(SILENT_FRAMES_ALLOWED[hold] for hold in holds)
        self._least = min(max(frames * settings.interval, settings.alarms.bad_after or 0), _ALLOWED_AT_MOST)
        self._pauses: deque[float] = deque(maxlen=_PAUSES_KEPT)
        self._heard_at: float | None = None
        self._last_frame = 0.0
        self._longest_step = 1.5 * settings.interval

    def close(self, time: float, heard: bool) -> str:
        """Why the inputs of the frame at `time` are not known; empty if they are.

        `heard` says whether any value or heartbeat has come since the last frame.
        """
        leapt, self._last_frame = time - self._last_frame > self._longest_step, time
        if self._heard_at is None:
            self._heard_at = time
            return ""
        pause, fault = round(time - self._heard_at, 6), ""
        # A gap that is crossed in one step has no other frame to carry its fault.
        if pause > self._least and (leapt or not heard) and pause > (allowed := self._allowed()):
            fault = f"nothing has arrived for over {span(allowed)}"
        if heard:
            self._pauses.append(pause)
            self._heard_at = time
        return fault

    def _allowed(self) -> float:
        if len(self._pauses) < _FEWEST_PAUSES:
            return max(self._least, _ALLOWED_AT_FIRST)
        usual = statistics.median_low(self._pauses)
        return min(max(self._least, _USUAL_PAUSES_ALLOWED * usual), _ALLOWED_AT_MOST)
