"""Reads a time column: dates, epoch and spreadsheet numbers, or elapsed time."""

import math
import re
import statistics
from collections.abc import Sequence
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from service.config.files import FileFormat
from service.sources.files.numbers import Numbers
from service.sources.files.remarks import Remarks, quoted
from service.sources.files.stamps import DAY, clock_seconds, day_start, is_clock, is_date, split_stamp
from service.sources.files.units import factor_to, known_unit, split_suffix
from service.sources.files.zones import Times, wall

Flags = NDArray[np.bool_]

_FIRST_EPOCH, _LAST_EPOCH = 6e8, 4.2e9  # 1989 to 2103. Smaller numbers are elapsed time.
SPREADSHEET_1970 = 25_569
_SPREADSHEET_DAYS = 32_000, 60_000  # 1987 to 2064
_UNIT_IN_HEADER = re.compile(
    r"(?i)(?:^|[\W_]|time(?:in)?(?![sd]$)|elapsed)((?:milli)?seconds?|m?secs?|m?s|minutes?|mins?|hours?|hrs?|h|days?|d)\W*$"
)
_MINUTES_SECONDS = re.compile(r"(?i)\W*((mm?|min):(ss?|sec)[.0s]*|min)\W*")
# Labels of a time column that claim no unit.
_NO_UNIT = re.compile(
    r"(?i)\W*(|t|time|(date)?time ?stamp|elapsed|rel\w*|local|utc|value|real|float|double|int\w*)\W*"
)
_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d[T ]\d\d:\d\d[-+:.\dZ]*\n)*")


class TimeReader:
    """`read` gives seconds (NaN where a cell is no time), and whether each is UTC or a wall clock's."""

    elapsed = False
    description: str

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> tuple[Times, Flags]:
        raise NotImplementedError


class Dates(TimeReader):
    def __init__(self, order: str, example: str) -> None:
        self._order = order
        self.description = "dates"
        if math.isfinite(seconds := self._one(example)[0]) and not re.match(r"\s*\d{4}-", example):
            self.description += f" ({quoted(example)} is {wall(seconds).day} {wall(seconds):%B %Y})"

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> tuple[Times, Flags]:
        if quick := self._iso(cells):
            return quick
        times, zoned = np.array([self._one(cell) for cell in cells]).reshape(-1, 2).T
        return times, zoned > 0

    @staticmethod
    def _iso(cells: Sequence[str]) -> tuple[Times, Flags] | None:
        if not _ISO.fullmatch("\n".join(cells) + "\n"):
            return None
        try:
            stamps = list(map(datetime.fromisoformat, cells))
            zoned = stamps[0].tzinfo is not None
            origin = datetime.fromisoformat("1970-01-01T00:00Z") if zoned else wall(0)
            return np.array([(stamp - origin).total_seconds() for stamp in stamps]), np.full(
                len(cells), zoned
            )
        except (ValueError, TypeError):  # no such date, or only some have an offset
            return None

    def _one(self, cell: str) -> tuple[float, bool]:
        if parts := split_stamp(cell):
            day, clock = day_start(parts[0], self._order), clock_seconds(parts[1])
            if day is not None and clock is not None:
                return day + clock[0], clock[1]
        return math.nan, False


class ClockTimes(TimeReader):
    """Hours and minutes without a date, or else `minutes_first`. A drop of over half a day is midnight."""

    elapsed = True

    def __init__(self, minutes_first: bool) -> None:
        self._minutes_first = minutes_first
        self._last, self._days = math.nan, 0
        form = "minutes:seconds" if minutes_first else "hours:minutes without a date"
        self.description = f"{form}, read as elapsed time"

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> tuple[Times, Flags]:
        times = np.full(len(cells), math.nan)
        for at, cell in enumerate(cells):
            if not (is_clock(cell) and (clock := clock_seconds(cell.strip(), 99_999))):
                continue
            seconds = clock[0]
            if self._minutes_first and cell.count(":") == 1:
                times[at] = seconds / 60
            else:
                if self._last < DAY and self._last - seconds > DAY / 2:
                    self._days += 1
                self._last, times[at] = seconds, seconds + self._days * DAY
        return times, np.zeros(len(cells), dtype=bool)


class NumericTimes(TimeReader):
    """Plain numbers, in `unit`: a unit of elapsed time, "epoch" or "spreadsheet"."""

    def __init__(self, numbers: Numbers, unit: str) -> None:
        self._numbers, self._unit = numbers, unit
        self.elapsed = unit not in ("epoch", "spreadsheet")
        self.description = f"elapsed time in {unit}" if self.elapsed else f"{unit} times"

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> tuple[Times, Flags]:
        values, blanks = self._numbers.read(cells, lines)
        values[blanks] = math.nan
        values[np.abs(values) > 1e19] = math.nan
        if self._unit == "epoch":
            for _ in ("ms", "us", "ns"):
                values[values > _LAST_EPOCH] /= 1000
            values[values < _FIRST_EPOCH] = math.nan
        elif self._unit == "spreadsheet":
            # A day number with a few decimals cannot hold a whole second exactly.
            slack = [
                min(0.5, DAY / 10 ** len(cell.replace(",", ".").partition(".")[2][:20])) for cell in cells
            ]
            values = (values - SPREADSHEET_1970) * DAY
            values = np.where(np.abs(values - values.round()) <= slack, values.round(), values.round(3))
        else:
            if (seconds := factor_to("s", self._unit) or 1) != 1:
                values = (values * seconds).round(3)
            values[np.abs(values) >= _FIRST_EPOCH] = math.nan
        return values, np.full(len(cells), self._unit == "epoch")


def numeric_times(
    header: str,
    labels: Sequence[str],
    sample: Sequence[tuple[int, str]],
    numbers: Numbers,
    settings: FileFormat,
    expect_elapsed: bool | None,
    remarks: Remarks,
) -> TimeReader:
    """The reader for a time column without dates. `labels` may hold its unit."""
    if sum(is_clock(cell) for _, cell in sample) > len(sample) / 2:
        return ClockTimes(any(map(_MINUTES_SECONDS.fullmatch, labels)))
    found = [(numbers.number(cell, line), line, cell) for line, cell in sample if not is_date(cell)]
    found = [each for each in found if math.isfinite(each[0])]
    if not found:
        line, cell = sample[0] if sample else (0, "")
        raise remarks.error(
            f"{quoted(cell)} in column {quoted(header)} is not a time. Write times like 2025-02-03 06:00:00 "
            "or as elapsed seconds, or name the right column with `time_column` in [files].",
            line,
        )
    values = sorted({value for value, _, _ in found})
    unit = settings.time_unit or _stated_unit(header, labels)
    seconds = factor_to("s", unit or "")
    if statistics.median(values) * min(seconds or 1, 1) >= _FIRST_EPOCH:
        return NumericTimes(numbers, "epoch")
    first_day, last_day = _SPREADSHEET_DAYS
    if seconds in (None, DAY) and not settings.time_unit and first_day < values[0] <= values[-1] < last_day:
        # 45691.25 may be 3 February 2025, or twelve hours and a bit.
        step = statistics.median(np.diff(values).tolist() or [math.inf])
        whole = all(value.is_integer() for value in values)
        if (
            "date" in header.casefold()
            or expect_elapsed is False
            or (step < 0.05 and _long_fractions(values))
        ):
            return NumericTimes(numbers, "spreadsheet")
        if not (whole or (expect_elapsed and step >= 1)):
            raise remarks.error(
                f"{quoted(found[0][2])} in column {quoted(header)} may be elapsed seconds or a spreadsheet's "
                'day number. Set time_unit = "s" or time_unit = "spreadsheet" in [files].',
                found[0][1],
            )
    if unit is None and all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", cell) for _, _, cell in found):
        raise remarks.error(
            f"{quoted(found[0][2])} in column {quoted(header)} looks like a date. Write it like 2025-02-03, "
            'or set time_unit = "s" in [files] if it is elapsed seconds.',
            found[0][1],
        )
    bracketed = [
        split_suffix(header)[1],
        *(label for label in labels if label.strip().startswith(("(", "["))),
    ]
    if unit is None and (unknown := [label for label in bracketed if not _NO_UNIT.fullmatch(label)]):
        raise remarks.error(
            f"the times in column {quoted(header)} are labelled {quoted(unknown[0])}, which is no known unit "
            'of time. Set time_unit = "s", "min" or "h" in [files].'
        )
    return NumericTimes(numbers, unit or "s")


def _stated_unit(header: str, labels: Sequence[str]) -> str | None:
    """From a label, or from the end of a header such as "time_h" or "ElapsedMinutes"."""
    name, suffix = split_suffix(header)
    ending = _UNIT_IN_HEADER.search(name)
    words = [*labels, suffix.lower(), ending[1].lower() if ending else ""]
    return next((known_unit(word) for word in words if factor_to("s", word)), None)


def _long_fractions(values: Sequence[float]) -> bool:
    return any(round(value, 4) != value for value in values)
