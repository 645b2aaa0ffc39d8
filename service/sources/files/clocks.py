"""Puts the times of one series on the common axis, or says why a row has no place on it."""

import math
from collections.abc import Sequence

import numpy as np

from service.config.files import FileFormat
from service.sources.files import zones
from service.sources.files.grids import Row
from service.sources.files.remarks import Remarks, quoted
from service.sources.files.stamps import is_clock_suffix, split_stamp, utc_offset_in
from service.sources.files.time_columns import TimeColumns
from service.sources.files.times import TimeReader
from service.sources.files.zones import Times

_EARLIEST, _LATEST = 86_400.0, 4.2e9  # a clock that was never set shows 1970


class Clock:
    """The times of one series. `labels`, its header and unit rows, may state an offset from UTC."""

    def __init__(
        self,
        reader: TimeReader,
        columns: TimeColumns,
        labels: Sequence[str],
        settings: FileFormat,
        remarks: Remarks,
    ) -> None:
        self.reader, self.columns = reader, columns
        self._settings, self._remarks = settings, remarks
        stated = next((offset for offset in map(utc_offset_in, labels) if offset is not None), None)
        self._zone, self._offset = settings.time_zone, 0
        # Windows calls Berlin's zone "UTC+01:00" in summer too, so there the setting knows better.
        if stated is not None and not (stated and self._zone and stated == zones.winter_offset(self._zone)):
            self._zone, self._offset = "UTC", stated
            if not reader.elapsed:
                remarks.say(
                    f"{quoted(labels[0])} is in UTC{f'{stated / 3600:+g}' if stated else ''}, as labelled"
                )
        self.zoned: bool | None = None  # known once a time has been read
        self._recent = np.empty(0)

    def cells(self, rows: Sequence[Row]) -> list[str]:
        if len(self.columns) == 1:
            at = self.columns[0]
            return [cells[at] for _, cells in rows]
        first, *others = self.columns
        return [_joined(cells[first], " ".join([cells[at].strip() for at in others])) for _, cells in rows]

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
                times[local], later[local] = zones.to_utc(times[local] - self._offset, self._zone)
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
            index, goes_back = change
            at = int(read[index - before])
            jump = f"the clock jumps an hour at {quoted(cells[at])}, as it does for daylight saving"
            if goes_back:
                raise self._remarks.error(
                    f'{jump}. Set `time_zone` in [files], like "Europe/Berlin".', lines[at]
                )
            self._remarks.say(f"{jump}; it is read as a gap unless `time_zone` is set in [files]")


def _joined(first: str, rest: str) -> str:
    parts = None if is_clock_suffix(rest) else split_stamp(first)
    if parts and not rest.strip():
        return f"{parts[0]} (no time of day)"  # unreadable on purpose: it must not pass for midnight
    return f"{parts[0] if parts else first.strip()} {rest}".strip()
