"""From a wall clock to UTC, across the hours that daylight saving skips and repeats."""

import functools
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.float64]

_QUARTER = 900  # clocks change on a quarter of an hour
_YEAR_2025 = 1_735_689_600


def wall(seconds: float) -> datetime:
    """A clock's reading, without a zone."""
    return (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)).replace(tzinfo=None)


def winter_offset(zone: str) -> float:
    """The seconds ahead of UTC while there is no daylight saving."""
    return min(_offsets(zone, (_YEAR_2025 + day * 86_400) / _QUARTER)[0] for day in (15, 195))


@functools.lru_cache(maxsize=65_536)
def _offsets(zone: str, quarter: float) -> tuple[float, float]:
    local = quarter * _QUARTER
    stamp = wall(local).replace(tzinfo=ZoneInfo(zone))
    return local - stamp.timestamp(), local - stamp.replace(fold=1).timestamp()


def to_utc(local: Times, zone: str) -> tuple[Times, Times]:
    """Each time by the offsets before and after a change.

    The first is the earlier one in a repeated hour, and the later one in an hour that was skipped.
    """
    quarters, which = np.unique(local // _QUARTER, return_inverse=True)
    offsets = np.array([_offsets(zone, quarter) for quarter in quarters.tolist()]).reshape(-1, 2)[which]
    return local - offsets[:, 0], local - offsets[:, 1]


def second_pass(local: Times) -> NDArray[np.bool_] | None:
    """Which of a repeated hour's rows come after the change. None if their order does not tell."""
    steps = np.diff(local)
    rows = np.arange(len(local))
    back, forward = np.flatnonzero(steps < 0), np.flatnonzero(steps > 0)
    if len(back) == 1 and len(forward) > 1:
        return rows > int(back[0])
    if len(forward) == 1 and len(back) > 1:  # newest first
        return rows <= int(forward[0])
    return None


def suspected_change(local: Times) -> tuple[int, bool] | None:
    """Where an otherwise even series jumps by an hour on a Sunday night, and whether it jumps back."""
    steps = np.diff(local)
    if len(steps) < 3 or not 0 < abs(usual := float(np.median(steps))) <= 3600:
        return None
    for at in np.flatnonzero(np.abs(np.abs(steps - usual) - 3600) <= min(abs(usual) / 2, 60)).tolist():
        stamp = wall(local[at + 1])
        if stamp.weekday() == 6 and stamp.hour <= 4 and stamp.month in (3, 4, 9, 10, 11):
            return at + 1, bool((steps[at] - usual) * usual < 0)
    return None
