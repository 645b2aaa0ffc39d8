"""What a link has lately delivered, so that a sensor which joins it at a reload misses nothing."""

import math
from collections import deque
from collections.abc import Collection

from service.live.frame_builder import GapData
from service.sources.source import Sample

_MOST_SAMPLES = 100_000


class RecentSamples:
    """The samples and beats since the time last given to `forget`, and each tag's value at that time."""

    def __init__(self) -> None:
        self.samples: deque[Sample] = deque()
        self.beats: deque[float] = deque()
        self._before: dict[str, Sample] = {}
        self._since = -math.inf

    def forget(self, until: float) -> None:
        samples, self._since = self.samples, until
        # A stamp from a clock that is far ahead must not hold up all that came after it.
        while samples and (samples[0].time < until or len(samples) > _MOST_SAMPLES):
            oldest = samples.popleft()
            self._before[oldest.tag] = oldest
        while len(self.beats) > 1 and self.beats[0] < until:
            self.beats.popleft()

    def gap(self, lab_tags: Collection[str], on_tick: bool) -> GapData:
        """What is kept, in the form of a history that was read from the server."""
        known, end = [*self._before.values(), *self.samples], self.beats[-1]
        history, results = (
            [each for each in known if (each.tag in lab_tags) == lab] for lab in (False, True)
        )
        gap = GapData.of(history, results, [], end, end - max(self._since, self.beats[0]), on_tick)
        return gap._replace(alive=list(self.beats))
