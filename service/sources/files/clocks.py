"""Puts the times of one series on the common axis, or says why a row has no place on it."""

import math
import re
from collections.abc import Sequence

import numpy as np

from service.config.files import FileFormat
from service.sources.files import zones
from service.sources.files.grids import Row
from service.sources.files.layout import TimeColumns
from service.sources.files.remarks import Remarks, quoted
from service.sources.files.stamps import split_stamp
from service.sources.files.times import TimeReader
from service.sources.files.zones import Times

_EARLIEST, _LATEST = 86_400.0, 4.2e9  # a clock that was never set shows 1970


class Clock:
    """The times of one column, or of a date and a time of day side by side."""

    def __init__(
        self, reader: TimeReader, columns: TimeColumns, header: str, settings: FileFormat, remarks: Remarks
    ) -> None:
        self.reader, self.columns = reader, columns
        self._settings, self._remarks = settings, remarks
        self._zone = "UTC" if re.search(r"(?i)(\b|_)(utc|gmt)\W*$", header) else settings.time_zone
        self.zoned: bool | None = None  # known once a time has been read
        self._recent = np.empty(0)

    def cells(self, rows: Sequence[Row]) -> list[str]:
        if len(self.columns) == 1:
            at = self.columns[0]
            return [cells[at] for _, cells in rows]
        day, clock = self.columns
        return [_joined(cells[day], cells[clock]) for _, cells in rows]

    def read(self, rows: Sequence[Row], lines: Sequence[int]) -> tuple[Times, Times]:
        """Each row's time, or NaN. The two answers differ in the hour that daylight saving repeats."""
        cells = self.cells(rows)
        times, zoned = self.reader.read(cells, lines)
        later = times
        if not self.reader.elapsed:
            times[(times < _EARLIEST) | (times > _LATEST)] = math.nan
            local = np.isfinite(times) & ~zoned
            if self._zone:
                self.zoned, later = True, times.copy()
                times[local], later[local] = zones.to_utc(times[local], self._zone)
                for at in np.flatnonzero(times > later)[:1].tolist():
                    raise self._remarks.error(
                        f"{quoted(cells[at])} does not exist in {self._zone}: the clocks skip it. "
                        "If this clock ignores daylight saving, set a fixed `time_zone` in [files] "
                        '("Etc/GMT-1" is UTC+1).',
                        lines[at],
                    )
            else:
                self._check_without_zone(times, zoned, cells, lines)
        return times + self._settings.clock_offset, later + self._settings.clock_offset

    def _check_without_zone(
        self, times: Times, zoned: np.ndarray, cells: Sequence[str], lines: Sequence[int]
    ) -> None:
        read = np.flatnonzero(np.isfinite(times))
        if not len(read):
            return
        if self.zoned is None:
            self.zoned = bool(zoned[read[0]])
        for at in read[zoned[read] != self.zoned][:1].tolist():
            raise self._remarks.error(
                f"{quoted(cells[at])} has {'no' if self.zoned else 'a'} time zone, unlike earlier times. "
                "Set `time_zone` in [files] for those without.",
                lines[at],
            )
        if self.zoned:
            return
        before, series = len(self._recent), np.concatenate([self._recent, times[read]])
        self._recent = series[-1:]
        if change := zones.suspected_change(series):
            at = int(read[change[0] - before])
            jump = f"the clock jumps an hour at {quoted(cells[at])}, as it does for daylight saving"
            if change[1]:
                raise self._remarks.error(
                    f'{jump}. Set `time_zone` in [files], like "Europe/Berlin".', lines[at]
                )
            self._remarks.say(f"{jump}; it is read as a gap unless `time_zone` is set in [files]")


def _joined(day: str, clock: str) -> str:
    parts = split_stamp(day)
    if parts and not clock.strip():
        return f"{parts[0]} (no time of day)"
    return f"{parts[0] if parts else day} {clock.strip()}".strip()
