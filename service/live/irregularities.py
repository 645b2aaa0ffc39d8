"""Counts the tag values that are late, repeated, wrongly stamped or unusable, and keeps their flags."""

import logging
import math
from collections import Counter

from service.sensing.entries import SourceFlag

# By the name under which each is counted.
REMARKS = {
    "late": "a reading came after its frame, and counts at its own time",
    "restamped": "the same value came with a new timestamp, and is not used again",
    "corrected": "a new value came with the last one's time, and takes its place",
    "stamp_ahead": "its timestamp lies in the future, so the value counts on arrival",
    "stamp_behind": "its timestamp is far older than its arrival, and the value counts on arrival",
    "stamp_local": "its timestamp is behind by a time zone's offset, and the value counts on arrival",
    "stamp_still": "its value has changed but its timestamp has not",
    "too_old": "its timestamp is further back than max_lab_delay, so the value is not used",
    "awaited": "its time of sampling is newer than its value, so the result is awaited",
    "unusable": "its tag holds something that cannot be used",
}
_ORDINARY = ("late", "restamped", "corrected", "awaited")

log = logging.getLogger(__name__)


class Irregularities:
    """Of one sensor. `counts` is by variable and kind. The first of each is logged."""

    def __init__(self, sensor: str, quiet: bool = False) -> None:
        self.counts: Counter[tuple[str, str]] = Counter()
        self._sensor, self._quiet = sensor, quiet
        self._flags: dict[tuple[str, str], tuple[str, float]] = {}

    def count(self, name: str, kind: str, detail: str = "") -> None:
        self.counts[name, kind] += 1
        if self.counts[name, kind] == 1 and not self._quiet:
            level = logging.INFO if kind in _ORDINARY else logging.WARNING
            log.log(level, "%s, %s: %s%s.", self._sensor, name, REMARKS[kind], detail and f" ({detail})")

    def flag(self, code: str, name: str, detail: str, until: float = math.inf) -> None:
        """Sets a flag, up to the plant time `until` or until it is cleared."""
        self._flags[code, name] = detail, until

    def clear(self, code: str, name: str) -> None:
        self._flags.pop((code, name), None)

    def flags(self, now: float) -> tuple[SourceFlag, ...]:
        return tuple((*key, detail) for key, (detail, until) in self._flags.items() if now < until)
