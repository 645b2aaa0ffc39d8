"""Reads a time column's cells as seconds: dates, times of day, epoch and day numbers, or elapsed time."""

import math
import re
import statistics
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from service.sources.files import names, spellings
from service.sources.files.context import Context, quoted
from service.sources.files.spellings import DAY, day_start, is_clock, is_date, split_stamp, wall_clock
from service.sources.files.tables import Table
from service.sources.files.units import factor_to, known_unit, split_suffix
from service.sources.files.values import NumberReader

Times = NDArray[np.float64]
Flags = NDArray[np.bool_]

_FIRST_EPOCH, LAST_EPOCH = 6e8, 4.2e9  # 1989 to 2103. Smaller numbers are elapsed time.
_SPREADSHEET_1970 = 25_569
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


class DateTimes:
    """Dates, with or without a time of day. `order` is as `date_order`, and `example` is the first cell."""

    elapsed = False

    def __init__(self, order: str, example: str) -> None:
        self._order = order
        self.days: dict[str, int] = {}  # each date as written, in the file's order
        self.description = "dates"
        if DAY <= (seconds := self._one(example)[0]) <= LAST_EPOCH and not re.match(r"\s*\d{4}-", example):
            self.description += (
                f" ({quoted(example)} is {wall_clock(seconds).day} {wall_clock(seconds):%B %Y})"
            )

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> tuple[Times, Flags]:
        if quick := self._iso(cells):
            self.days |= {day: day_start(day, "") or 0 for day in dict.fromkeys(cell[:10] for cell in cells)}
            return quick
        times, zoned = np.array([self._one(cell) for cell in cells]).reshape(-1, 2).T
        return times, zoned > 0

    @staticmethod
    def _iso(cells: Sequence[str]) -> tuple[Times, Flags] | None:
        if not _ISO.fullmatch("\n".join(cells) + "\n"):
            return None
        try:
            found = list(map(datetime.fromisoformat, cells))
            zoned = found[0].tzinfo is not None
            origin = wall_clock(0).replace(tzinfo=UTC if zoned else None)
            return np.array([(each - origin).total_seconds() for each in found]), np.full(len(cells), zoned)
        except (ValueError, TypeError):  # no such date, or only some have an offset
            return None

    def _one(self, cell: str) -> tuple[float, bool]:
        if parts := split_stamp(cell):
            day, clock = day_start(parts[0], self._order), spellings.clock_seconds(parts[1])
            if day is not None and clock is not None:
                self.days[parts[0]] = day
                return day + clock[0], clock[1]
        return math.nan, False


class TimesOfDay:
    """Times such as 14:30 with no date, as elapsed time. With `minutes_first`, 14:30 is minutes and seconds.

    A step back of over half a day is taken for midnight.
    """

    elapsed = True

    def __init__(self, minutes_first: bool, context: Context) -> None:
        self._minutes_first, self._context = minutes_first, context
        self._last, self._days = math.nan, 0
        self._direction = 0  # the steps forward, less the steps back
        self._first_jump: int | None = None  # the line of the first step that may cross midnight
        form = "minutes:seconds" if minutes_first else "hours:minutes without a date"
        self.description = f"{form}, read as elapsed time"

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> tuple[Times, Flags]:
        times = np.full(len(cells), math.nan)
        for at, cell in enumerate(cells):
            if not (is_clock(cell) and (clock := spellings.clock_seconds(cell.strip(), 99_999))):
                continue
            seconds = clock[0]
            if self._minutes_first and cell.count(":") == 1:
                times[at] = seconds / 60
                continue
            if abs(seconds - self._last) > DAY / 2 and max(seconds, self._last) <= DAY:
                self._days += seconds < self._last < DAY
                self._first_jump = self._first_jump or lines[at]
            else:
                self._direction += (seconds > self._last) - (seconds < self._last)
            self._last, times[at] = seconds, seconds + self._days * DAY
        if self._first_jump and self._direction < 0:
            problem = "the times run backwards and have no date, so it is unclear where a day ends"
            raise self._context.error(f"{problem}. Sort them oldest first, or add dates.", self._first_jump)
        return times, np.zeros(len(cells), dtype=bool)


class NumericTimes:
    """Plain numbers, in `unit`: a unit of elapsed time, "epoch" or "spreadsheet"."""

    def __init__(self, numbers: NumberReader, unit: str) -> None:
        self._numbers, self._unit = numbers, unit
        self.elapsed = unit not in ("epoch", "spreadsheet")
        self.description = f"elapsed time in {unit}" if self.elapsed else f"{unit} times"

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> tuple[Times, Flags]:
        values = self._numbers.read(cells, lines)[0]
        values[np.abs(values) > 1e19] = math.nan
        if self._unit == "epoch":
            for _ in ("ms", "us", "ns"):
                values[values > LAST_EPOCH] /= 1000
            values[values < _FIRST_EPOCH] = math.nan
        elif self._unit == "spreadsheet":
            # A day number with a few decimals cannot hold a whole second exactly.
            slack = [min(0.5, DAY / 10 ** len(x.replace(",", ".").partition(".")[2][:20])) for x in cells]
            values = (values - _SPREADSHEET_1970) * DAY
            values = np.where(np.abs(values - values.round()) <= slack, values.round(), values.round(3))
        else:
            if (seconds := factor_to("s", self._unit) or 1) != 1:
                values = (values * seconds).round(3)
            values[np.abs(values) >= _FIRST_EPOCH] = math.nan
        return values, np.full(len(cells), self._unit == "epoch")


# `read` gives seconds (NaN where a cell is no time), and flags: true for UTC, false for a local time.
TimeReader = DateTimes | TimesOfDay | NumericTimes


def time_reader(table: Table, at: int, all_times: Sequence[int], expect_elapsed: bool | None) -> TimeReader:
    """The reader for the column `at`. It is one of `all_times`, which share their order of day and month.

    `expect_elapsed` says whether the times that these must line up with are elapsed time, if that is known.
    """
    if not table.filled[at] and at != all_times[0]:
        return time_reader(table, all_times[0], all_times, expect_elapsed)
    if dates := [cell for cell in table.filled[at] if is_date(cell)]:
        return DateTimes(table.context.settings.date_order or _date_order(table, all_times), dates[0])
    return _undated_reader(table, at, expect_elapsed)


def _undated_reader(table: Table, at: int, expect_elapsed: bool | None) -> TimesOfDay | NumericTimes:
    header, cells, context = table.headers[at], table.filled[at], table.context
    # "30 min" in a cell: the first one gives the column's unit, and the others must agree.
    typed = [parts[1] for cell in cells if (parts := re.fullmatch(r"[\d.,]+ ?([a-z]+)", cell.strip()))][:1]
    labels = [*typed, split_suffix(header)[1], *(row[at] for _, row in table.labels)]
    if sum(map(is_clock, cells)) > len(cells) / 2:
        return TimesOfDay(any(map(_MINUTES_SECONDS.fullmatch, labels)), context)
    own = [unit for unit in map(known_unit, typed) if unit]
    numbers = NumberReader(table, at, quoted(header), lambda text, _: known_unit(text) in own)
    if context.settings.row_interval and not any(map(spellings.is_number, cells)):
        return NumericTimes(numbers, "s")
    found = [(numbers.number(row[at], line), line, row[at]) for line, row in table.sample]
    _, line, cell = next((each for each in found if each[2].strip()), found[0])

    def error(problem: str) -> ValueError:
        return context.error(f"{quoted(cell)} in column {quoted(header)} {problem} in [file].", line)

    if not (values := sorted({value for value, _, _ in found if math.isfinite(value)})):
        forms = "like 2025-02-03 06:00:00 or as elapsed seconds"
        raise error(f"is not a time. Write times {forms}, or name the right column with `time_column`")
    ending = _UNIT_IN_HEADER.search(split_suffix(header)[0])  # as in "time_h" or "ElapsedMinutes"
    words = [*labels, split_suffix(header)[1].lower(), ending[1].lower() if ending else ""]
    unit: str | None = next((known_unit(word) for word in words if factor_to("s", word)), None)
    unit = context.settings.time_unit or unit
    seconds = factor_to("s", unit or "")
    if statistics.median(values) * min(seconds or 1, 1) >= _FIRST_EPOCH:
        return NumericTimes(numbers, "epoch")
    first, last = _SPREADSHEET_DAYS
    if seconds in (None, DAY) and not context.settings.time_unit and first < values[0] <= values[-1] < last:
        # 45691.25 may be 3 February 2025, or twelve hours and a bit.
        step = statistics.median(np.diff(values).tolist() or [math.inf])
        fine = step < 0.05 and any(round(value, 4) != value for value in values)
        if "date" in header.casefold() or expect_elapsed is False or fine:
            return NumericTimes(numbers, "spreadsheet")
        if not (all(value.is_integer() for value in values) or (expect_elapsed and step >= 1)):
            either = 'Set time_unit = "s" or time_unit = "spreadsheet"'
            raise error(f"may be elapsed seconds or a spreadsheet's day number. {either}")
    if unit is None and all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", f"{value:.10g}") for value in values):
        raise error('looks like a date. Write it like 2025-02-03 or, if it is seconds, set time_unit = "s"')
    bracketed = [split_suffix(header)[1], *(text for text in labels if text.strip().startswith(("(", "[")))]
    if unit is None and (unknown := [text for text in bracketed if not _NO_UNIT.fullmatch(text)]):
        raise error(f"is in {quoted(unknown[0])}, which is no known unit of time. Set `time_unit`")
    return NumericTimes(numbers, unit or "s")


def _date_order(table: Table, columns: Sequence[int]) -> str:
    """Reads on until a date settles it. Empty if the dates need none, as ISO dates do not."""
    dates: dict[str, int] = {}

    def collect(line: int, cells: list[str]) -> bool:
        known = len(dates)
        for at in columns:
            if at < len(cells) and (parts := split_stamp(cells[at])) and spellings.needs_order(parts[0]):
                dates.setdefault(parts[0], line)
        return len(dates) > known

    def symmetric(date: str) -> bool:
        return day_start(date, "day-first") == day_start(date, "month-first")

    for row in table.sample:
        collect(*row)
    if not dates and not any(re.match(r"\s*\d\d?\W", cell) for cell in table.filled[columns[0]]):
        return ""  # a later 03/02/2025 is then refused, not guessed at
    orders = spellings.possible_orders(dates)
    for row in table.rows():
        if len(orders) == 1 and (len(dates) > 2 and not all(map(symmetric, dates))):
            break
        if collect(*row):
            orders = spellings.possible_orders(dates)
    # WinCC repeats each time in "Time_ms", as a spreadsheet's day number times a million.
    first = dict(zip(map(names.squashed, table.headers), table.sample[0][1], strict=False))
    if dates and (number := re.match(r"\d{11}", first.get("timems", ""))):
        day = (int(number[0]) // 10**6 - _SPREADSHEET_1970) * DAY
        orders = [order for order in orders if day_start(next(iter(dates)), order) == day] or orders
    if len(orders) > 1:
        text, line = min(dates.items(), key=lambda each: symmetric(each[0]))
        choices = " or ".join(f'date_order = "{order}"' for order in orders)
        problem = f"the date {quoted(text)} is ambiguous, and no other tells day from month"
        raise table.context.error(f"{problem}. Set {choices} in [file].", line)
    return orders[0]
