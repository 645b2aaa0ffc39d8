"""Puts a series' times on the common axis, with their zone, daylight saving and the clock's settings."""

import functools
import math
from collections.abc import Sequence
from zoneinfo import ZoneInfo

import numpy as np

from service.sources.files import checks, spellings
from service.sources.files.context import Row, quoted
from service.sources.files.spellings import DAY, split_stamp, wall_clock
from service.sources.files.tables import Table
from service.sources.files.time_columns import TimeColumns, time_header
from service.sources.files.times import LAST_EPOCH, Flags, TimeReader, Times

_QUARTER = 900  # clocks change on a quarter of an hour
_JANUARY_AND_JULY = 1_736_985_600, 1_752_537_600


class TimeAxis:
    """The times of one series. With `reporting`, they are those at which its lab results were reported.

    `row_interval` is the setting of that name in seconds, or 0. `zoned` is None until a date has been read.
    """

    def __init__(self, table: Table, columns: TimeColumns, reader: TimeReader, reporting: bool) -> None:
        self.reader, self.columns, self.context, self._reporting = reader, columns, table.context, reporting
        name = time_header(table, columns)
        role = "reporting time" if reporting else "sampling time" if self.context.lab else "time"
        self.context.note(f"{role} from {quoted(name)}: {reader.description}")
        labels = [name, *(cells[at] for _, cells in table.labels for at in columns)]
        stated = next((each for each in map(spellings.utc_offset_in, labels) if each is not None), None)
        self._zone, self._offset = self.context.settings.time_zone, 0
        # Windows calls Berlin's zone "UTC+01:00" in summer too, so there the setting knows better.
        winter = self._zone and min(_offsets(self._zone, day)[0] for day in _JANUARY_AND_JULY)
        if stated is not None and not (stated and stated == winter):
            self._zone, self._offset = "UTC", stated
            self.context.note(f"{quoted(name)} is in UTC{stated / 3600:+g}, as labelled".replace("+0,", ","))
        self.zoned: bool | None = None
        self._recent = np.empty(0)
        self.row_interval = 0.0 if self.context.lab else self.context.settings.row_interval or 0.0
        self._stamp, self._rows_since_stamp, self._latest = "0", 0, -math.inf

    def cells(self, rows: Sequence[Row]) -> list[str]:
        """Each row's time as one text, also where it is spread over several columns."""
        first, *others = self.columns
        if not others:
            return [cells[first] for _, cells in rows]
        return [_joined(cells[first], " ".join([cells[at].strip() for at in others])) for _, cells in rows]

    def read(self, rows: Sequence[Row], lines: Sequence[int]) -> tuple[Times, Times]:
        """Each row's earliest and latest possible time, or NaN.

        The two differ only in the hour that daylight saving repeats.
        """
        cells, context = self.cells(rows), self.context
        shift = np.full(len(rows), context.settings.clock_offset)
        for at, cell in enumerate(cells if self.row_interval else ()):
            if cell.strip() not in ("", self._stamp):
                self._stamp, self._rows_since_stamp = cell.strip(), 0
            cells[at], shift[at] = (
                self._stamp,
                shift[at] + round(self._rows_since_stamp * self.row_interval, 6),
            )
            self._rows_since_stamp += 1
        times, zoned = self.reader.read(cells, lines)
        later = times
        if not self.reader.elapsed:
            times[(times < DAY) | (times > LAST_EPOCH)] = math.nan  # a clock that was never set shows 1970
            local = np.isfinite(times) & ~zoned
            if context.lab and context.settings.day_starts is not None and not self._reporting:
                times[local] += DAY * (times[local] % DAY < context.settings.day_starts)
            elif (context.lab or len(self.columns) > 1) and not self._reporting:
                checks.check_night_shifts(times[local], np.array(lines)[local].tolist(), context)
            if self._zone:
                self.zoned, later = True, times.copy()
                times[local], later[local] = _to_utc(times[local] - self._offset, self._zone)
                for at in np.flatnonzero(times > later)[:1].tolist():
                    problem = f"{quoted(cells[at])} does not exist in {self._zone}: the clocks skip it"
                    fix = 'set a fixed `time_zone` in [file] ("Etc/GMT-1" is UTC+1)'
                    raise context.error(f"{problem}. If this clock never changes, {fix}.", lines[at])
            else:
                self._check_no_zone(times, zoned, cells, lines)
        if self.row_interval:
            for at in np.flatnonzero(np.diff(times + shift, prepend=self._latest) <= 0)[:1].tolist():
                problem = (
                    f"with rows {self.row_interval:g} s apart, those before {quoted(cells[at])} run past it"
                )
                raise context.error(f"{problem}. Correct `row_interval` in [file], or the order.", lines[at])
            self._latest = times[-1] + shift[-1]
        return times + shift, later + shift

    def _check_no_zone(self, times: Times, zoned: Flags, cells: list[str], lines: Sequence[int]) -> None:
        """With no `time_zone`, all times or none must state one, and the clock must not be put back."""
        if not len(read := np.flatnonzero(np.isfinite(times))):
            return
        if self.zoned is None:
            self.zoned = bool(zoned[read[0]])
        for at in read[zoned[read] != self.zoned][:1].tolist():
            problem = f"{quoted(cells[at])} has {'no' if self.zoned else 'a'} time zone, unlike earlier times"
            raise self.context.error(f"{problem}. Set `time_zone` in [files] for those without.", lines[at])
        before, series = len(self._recent), np.concatenate([self._recent, times[read]])
        self._recent, steps = series[-1:], np.diff(series)
        if self.zoned or len(steps) < 3 or not 0 < abs(usual := float(np.median(steps))) <= 3600:
            return
        # An otherwise even series that jumps by an hour on a Sunday night.
        for step in np.flatnonzero(np.abs(np.abs(steps - usual) - 3600) <= min(abs(usual) / 2, 60)).tolist():
            stamp, at = wall_clock(series[step + 1]), int(read[step + 1 - before])
            if stamp.weekday() == 6 and stamp.hour <= 4 and stamp.month in (3, 4, 9, 10, 11):
                jump = f"the clock jumps an hour at {quoted(cells[at])}, as it does for daylight saving"
                if (steps[step] - usual) * usual < 0:
                    raise self.context.error(f"{jump}. Set `time_zone` in [files].", lines[at])
                self.context.note(f"{jump}; it is read as a gap unless `time_zone` is set in [files]")


def _joined(first: str, rest: str) -> str:
    parts = None if spellings.is_clock_suffix(rest) else split_stamp(first)
    if parts and not rest.strip():
        return f"{parts[0]} (no time of day)"  # unreadable on purpose: it must not pass for midnight
    return f"{parts[0] if parts else first.strip()} {rest}".strip()


@functools.lru_cache(maxsize=65_536)
def _offsets(zone: str, local: float) -> tuple[float, float]:
    stamp = wall_clock(local).replace(tzinfo=ZoneInfo(zone))
    return local - stamp.timestamp(), local - stamp.replace(fold=1).timestamp()


def _to_utc(local: Times, zone: str) -> tuple[Times, Times]:
    """UTC by the zone's offset before a clock change, and by the one after it.

    Away from a change the two are equal. In an hour that is skipped, the first is the later.
    """
    quarters, which = np.unique(local // _QUARTER * _QUARTER, return_inverse=True)
    offsets = np.array([_offsets(zone, quarter) for quarter in quarters.tolist()]).reshape(-1, 2)[which]
    return local - offsets[:, 0], local - offsets[:, 1]


def second_pass(local: Times) -> Flags | None:
    """Which of a repeated hour's rows come after the change. None if their order does not tell."""
    steps, rows = np.diff(local), np.arange(len(local))
    back, forward = np.flatnonzero(steps < 0), np.flatnonzero(steps > 0)
    if len(back) == 1 and len(forward) > 1:
        return rows > int(back[0])
    return rows <= int(forward[0]) if len(forward) == 1 and len(back) > 1 else None  # newest first
