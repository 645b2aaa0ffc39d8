"""A plant's time, and its watermark: the time up to which its values have arrived. Any thread may ask."""

import math
import threading
import time
from collections import deque

# Some servers tell the time in whole seconds; a smaller offset is left alone.
OFFSET_TOLERANCE = 1.0


class WallClock:
    """Plant time is our own. A server whose clock is off has its timestamps moved by `shift`."""

    def __init__(self, latency: float) -> None:
        self.shift = 0.0
        self.complete_until: float | None = None
        """All values up to this time have arrived. None while the link is down, and none are expected."""
        self._latency = latency
        self._mark = -math.inf
        self._lock = threading.Lock()

    def now(self) -> float:
        return time.time()

    def watermark(self) -> float:
        due, complete = self.now() - self._latency, self.complete_until
        # While connected, a pause on either side holds frames back until the queued values are in.
        with self._lock:
            self._mark = max(self._mark, due if complete is None else min(due, complete))
            return self._mark

    def compare(self, least: float, most: float) -> bool:
        """The server's clock is ahead of ours by `least` to `most` seconds. Gives whether `shift` changed."""
        before = self.shift
        if most - least > OFFSET_TOLERANCE:
            return False  # the round trip was too slow to tell
        if least - OFFSET_TOLERANCE / 2 <= 0 <= most + OFFSET_TOLERANCE:
            self.shift = 0.0
        elif not least - OFFSET_TOLERANCE <= self.shift <= most + OFFSET_TOLERANCE:
            self.shift = (least + most) / 2
        return self.shift != before


class TagClock:
    """Plant time is the value of a tag."""

    shift = 0.0

    def __init__(self, latency: float) -> None:
        self._latency = latency
        self._now: float | None = None
        self._recent: deque[tuple[float, float]] = deque()
        self._mark: float | None = None
        self._lock = threading.Lock()

    def now(self) -> float | None:
        return self._now

    def watermark(self) -> float | None:
        due = time.monotonic() - self._latency
        with self._lock:
            while self._recent and self._recent[0][0] <= due:
                tick = self._recent.popleft()[1]
                self._mark = tick if self._mark is None else max(self._mark, tick)
            return self._mark

    def tick(self, plant_time: float) -> None:
        self._now = plant_time
        self._recent.append((time.monotonic(), plant_time))
        self.watermark()  # which empties `_recent`, even if nobody else asks
