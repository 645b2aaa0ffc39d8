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
from service.sources.files.units import known_unit
from service.sources.files.zones import Times, wall

Flags = NDArray[np.bool_]

_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY, "day": DAY, "days": DAY}
_FIRST_EPOCH, _LAST_EPOCH = 6e8, 4.2e9  # 1989 to 2103. Smaller numbers are elapsed time.
SPREADSHEET_1970 = 25_569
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


class Clocks(TimeReader):
    """Hours and minutes without a date. A jump of over half a day is a passing of midnight."""

    elapsed = True
    description = "hours:minutes without a date, read as elapsed time"

    def __init__(self) -> None:
        self._last, self._days = math.nan, 0

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> tuple[Times, Flags]:
        times = np.full(len(cells), math.nan)
        for at, cell in enumerate(cells):
            if is_clock(cell) and (clock := clock_seconds(cell.strip(), 99_999)):
                self._days += DAY / 2 < self._last - clock[0] < DAY and self._last < DAY
                self._last = clock[0]
                times[at] = clock[0] + self._days * DAY
        return times, np.zeros(len(cells), dtype=bool)


class Counts(TimeReader):
    """Plain numbers, in `unit`: a unit of elapsed time, "epoch" or "spreadsheet"."""

    def __init__(self, numbers: Numbers, unit: str) -> None:
        self._numbers, self._unit = numbers, unit
        self.elapsed = unit in _SECONDS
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
            if self._unit != "s":
                values = (values * _SECONDS[self._unit]).round(3)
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
        return Clocks()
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
    words = re.findall(r"[A-Za-z]+", header)
    units = [
        known_unit(label) for label in [*labels, *words[-1:]] if label.casefold() not in ("time", "t", "")
    ]
    unit = next((unit for unit in units if unit in _SECONDS), None)
    unit = settings.time_unit or unit
    if statistics.median(values) >= _FIRST_EPOCH and (unit != "ms" or values[0] >= _FIRST_EPOCH * 1000):
        return Counts(numbers, "epoch")
    if unit in (None, "d") and not settings.time_unit and values[0] > 32_000 and values[-1] < 60_000:
        # 45691.25 may be 3 February 2025, or twelve hours and a bit.
        step = statistics.median(np.diff(values).tolist() or [math.inf])
        whole = all(value.is_integer() for value in values)
        if (
            "date" in header.casefold()
            or expect_elapsed is False
            or (step < 0.05 and _long_fractions(values))
        ):
            return Counts(numbers, "spreadsheet")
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
    return Counts(numbers, unit or "s")


def _long_fractions(values: Sequence[float]) -> bool:
    return any(round(value, 4) != value for value in values)
