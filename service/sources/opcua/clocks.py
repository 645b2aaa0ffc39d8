"""A plant's time, and how far its values are known to be complete. Any thread may ask."""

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
        self._latency = latency
        self._vouched: float | None = None
        self._mark = -math.inf
        self._lock = threading.Lock()

    def now(self) -> float:
        return time.time()

    def watermark(self) -> float:
        due, vouched = self.now() - self._latency, self._vouched
        # While connected, a pause on either side holds frames back until the queued values are in.
        with self._lock:
            self._mark = max(self._mark, due if vouched is None else min(due, vouched))
            return self._mark

    def vouch(self, until: float | None) -> None:
        """All values up to `until` have arrived. None: no more are to be expected."""
        self._vouched = until

    def compare(self, least: float, most: float) -> None:
        """The server's clock is ahead of ours by something between `least` and `most`."""
        if most - least > OFFSET_TOLERANCE:
            return
        if least - OFFSET_TOLERANCE / 2 <= 0 <= most + OFFSET_TOLERANCE:
            self.shift = 0.0
        elif not least - OFFSET_TOLERANCE <= self.shift <= most + OFFSET_TOLERANCE:
            self.shift = (least + most) / 2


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
        self.watermark()
