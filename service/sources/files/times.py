"""Puts a time column on the common axis: dates in any zone, epoch and day numbers, or elapsed time."""

import functools
import math
import re
import statistics
from collections.abc import Sequence
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from service.sources.files import checks, names, spellings
from service.sources.files.context import Context, Row, quoted
from service.sources.files.spellings import DAY, day_start, is_clock, is_date, split_stamp, wall
from service.sources.files.tables import Table
from service.sources.files.time_columns import TimeColumns, title
from service.sources.files.units import factor_to, known_unit, split_suffix
from service.sources.files.values import Numbers

Times = NDArray[np.float64]
Flags = NDArray[np.bool_]

_QUARTER = 900  # clocks change on a quarter of an hour
_JANUARY_AND_JULY = 1_736_985_600, 1_752_537_600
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


class Dates:
    elapsed = False

    def __init__(self, order: str, example: str) -> None:
        self._order = order
        self.days: dict[str, int] = {}  # each date as written, in the file's order
        self.description = "dates"
        if DAY <= (seconds := self._one(example)[0]) <= _LAST_EPOCH and not re.match(r"\s*\d{4}-", example):
            self.description += f" ({quoted(example)} is {wall(seconds).day} {wall(seconds):%B %Y})"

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
            origin = wall(0).replace(tzinfo=UTC if zoned else None)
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


class ClockTimes:
    """Hours and minutes without a date, or else `minutes_first`. A drop of over half a day is midnight."""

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
            problem = "the rows are newest first and have no date, so it is unclear where a day ends"
            raise self._context.error(f"{problem}. Sort them oldest first, or add dates.", self._first_jump)
        return times, np.zeros(len(cells), dtype=bool)


class NumericTimes:
    """Plain numbers, in `unit`: a unit of elapsed time, "epoch" or "spreadsheet"."""

    def __init__(self, numbers: Numbers, unit: str) -> None:
        self._numbers, self._unit = numbers, unit
        self.elapsed = unit not in ("epoch", "spreadsheet")
        self.description = f"elapsed time in {unit}" if self.elapsed else f"{unit} times"

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> tuple[Times, Flags]:
        values = self._numbers.read(cells, lines)[0]
        values[np.abs(values) > 1e19] = math.nan
        if self._unit == "epoch":
            for _ in ("ms", "us", "ns"):
                values[values > _LAST_EPOCH] /= 1000
            values[values < _FIRST_EPOCH] = math.nan
        elif self._unit == "spreadsheet":
            # A day number with a few decimals cannot hold a whole second exactly.
            slack = [min(0.5, DAY / 10 ** len(x.replace(",", ".").partition(".")[2][:20])) for x in cells]
            values = (values - SPREADSHEET_1970) * DAY
            values = np.where(np.abs(values - values.round()) <= slack, values.round(), values.round(3))
        else:
            if (seconds := factor_to("s", self._unit) or 1) != 1:
                values = (values * seconds).round(3)
            values[np.abs(values) >= _FIRST_EPOCH] = math.nan
        return values, np.full(len(cells), self._unit == "epoch")


# `read` gives seconds (NaN where a cell is no time), and whether each is UTC or a wall clock's.
TimeReader = Dates | ClockTimes | NumericTimes


def time_reader(table: Table, at: int, all_times: Sequence[int], expect_elapsed: bool | None) -> TimeReader:
    """The reader of one of the columns `all_times`, which share their order of day and month."""
    if not table.filled[at] and at != all_times[0]:
        return time_reader(table, all_times[0], all_times, expect_elapsed)
    if dates := [cell for cell in table.filled[at] if is_date(cell)]:
        return Dates(table.context.settings.date_order or _date_order(table, all_times), dates[0])
    header, cells, context = table.headers[at], table.filled[at], table.context
    # "30 min" in a cell: the first one gives the column's unit, and the others must agree.
    typed = [parts[1] for cell in cells if (parts := re.fullmatch(r"[\d.,]+ ?([a-z]+)", cell.strip()))][:1]
    labels = [*typed, split_suffix(header)[1], *(row[at] for _, row in table.labels)]
    if sum(map(is_clock, cells)) > len(cells) / 2:
        return ClockTimes(any(map(_MINUTES_SECONDS.fullmatch, labels)), context)
    own = [unit for unit in map(known_unit, typed) if unit]
    numbers = Numbers(table, at, quoted(header), lambda text, _: known_unit(text) in own)
    if context.settings.row_interval and not any(map(spellings.is_number, cells)):
        return NumericTimes(numbers, "s")
    found = [(numbers.number(row[at], line), line, row[at]) for line, row in table.sample]
    _, line, cell = next((each for each in found if each[2].strip()), found[0])

    def doubt(problem: str) -> ValueError:
        return context.error(f"{quoted(cell)} in column {quoted(header)} {problem} in [file].", line)

    if not (values := sorted({value for value, _, _ in found if math.isfinite(value)})):
        forms = "like 2025-02-03 06:00:00 or as elapsed seconds"
        raise doubt(f"is not a time. Write times {forms}, or name the right column with `time_column`")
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
            raise doubt(f"may be elapsed seconds or a spreadsheet's day number. {either}")
    if unit is None and all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", f"{value:.10g}") for value in values):
        raise doubt('looks like a date. Write it like 2025-02-03 or, if it is seconds, set time_unit = "s"')
    bracketed = [split_suffix(header)[1], *(text for text in labels if text.strip().startswith(("(", "[")))]
    for label in [text for text in bracketed if unit is None and not _NO_UNIT.fullmatch(text)]:
        raise doubt(f"is in {quoted(label)}, which is no known unit of time. Set `time_unit`")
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
        day = (int(number[0]) // 10**6 - SPREADSHEET_1970) * DAY
        orders = [order for order in orders if day_start(next(iter(dates)), order) == day] or orders
    if len(orders) > 1:
        text, line = min(dates.items(), key=lambda each: symmetric(each[0]))
        choices = " or ".join(f'date_order = "{order}"' for order in orders)
        problem = f"the date {quoted(text)} is ambiguous, and no other tells day from month"
        raise table.context.error(f"{problem}. Set {choices} in [file].", line)
    return orders[0]


class Clock:
    """The times of one series, or else those of `reporting` its lab results."""

    def __init__(self, table: Table, columns: TimeColumns, reader: TimeReader, reporting: bool) -> None:
        self.reader, self.columns, self.context, self._reporting = reader, columns, table.context, reporting
        name = title(table, columns)
        role = "reporting time" if reporting else "sampling time" if self.context.lab else "time"
        self.context.say(f"{role} from {quoted(name)}: {reader.description}")
        labels = [name, *(cells[at] for _, cells in table.labels for at in columns)]
        stated = next((each for each in map(spellings.utc_offset_in, labels) if each is not None), None)
        self._zone, self._offset = self.context.settings.time_zone, 0
        # Windows calls Berlin's zone "UTC+01:00" in summer too, so there the setting knows better.
        winter = self._zone and min(_offsets(self._zone, day)[0] for day in _JANUARY_AND_JULY)
        if stated is not None and not (stated and stated == winter):
            self._zone, self._offset = "UTC", stated
            self.context.say(f"{quoted(name)} is in UTC{stated / 3600:+g}, as labelled".replace("+0,", ","))
        self.zoned: bool | None = None  # known once a time has been read
        self._recent = np.empty(0)
        self.interval = 0.0 if self.context.lab else self.context.settings.row_interval or 0.0
        self._stamp, self._under_stamp, self._latest = "0", 0, -math.inf

    def cells(self, rows: Sequence[Row]) -> list[str]:
        first, *others = self.columns
        if not others:
            return [cells[first] for _, cells in rows]
        return [_joined(cells[first], " ".join([cells[at].strip() for at in others])) for _, cells in rows]

    def read(self, rows: Sequence[Row], lines: Sequence[int]) -> tuple[Times, Times]:
        """Each row's time, or NaN. The two answers differ in the hour that daylight saving repeats."""
        cells, context = self.cells(rows), self.context
        shift = np.full(len(rows), context.settings.clock_offset)
        for at, cell in enumerate(cells if self.interval else ()):
            if cell.strip() not in ("", self._stamp):
                self._stamp, self._under_stamp = cell.strip(), 0
            cells[at], shift[at] = self._stamp, shift[at] + round(self._under_stamp * self.interval, 6)
            self._under_stamp += 1
        times, zoned = self.reader.read(cells, lines)
        later = times
        if not self.reader.elapsed:
            times[(times < DAY) | (times > _LAST_EPOCH)] = math.nan  # a clock that was never set shows 1970
            local = np.isfinite(times) & ~zoned
            if context.lab and context.settings.day_starts is not None and not self._reporting:
                times[local] += DAY * (times[local] % DAY < context.settings.day_starts)
            elif (context.lab or len(self.columns) > 1) and not self._reporting:
                checks.nights(times[local], np.array(lines)[local].tolist(), context)
            if self._zone:
                self.zoned, later = True, times.copy()
                times[local], later[local] = _to_utc(times[local] - self._offset, self._zone)
                for at in np.flatnonzero(times > later)[:1].tolist():
                    problem = f"{quoted(cells[at])} does not exist in {self._zone}: the clocks skip it"
                    fix = 'set a fixed `time_zone` in [file] ("Etc/GMT-1" is UTC+1)'
                    raise context.error(f"{problem}. If this clock never changes, {fix}.", lines[at])
            else:
                self._check_no_zone(times, zoned, cells, lines)
        if self.interval:
            for at in np.flatnonzero(np.diff(times + shift, prepend=self._latest) <= 0)[:1].tolist():
                problem = f"with rows {self.interval:g} s apart, those before {quoted(cells[at])} run past it"
                raise context.error(f"{problem}. Correct `row_interval` in [file], or the order.", lines[at])
            self._latest = times[-1] + shift[-1]
        return times + shift, later + shift

    def _check_no_zone(self, times: Times, zoned: Flags, cells: list[str], lines: Sequence[int]) -> None:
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
            stamp, at = wall(series[step + 1]), int(read[step + 1 - before])
            if stamp.weekday() == 6 and stamp.hour <= 4 and stamp.month in (3, 4, 9, 10, 11):
                jump = f"the clock jumps an hour at {quoted(cells[at])}, as it does for daylight saving"
                if (steps[step] - usual) * usual < 0:
                    raise self.context.error(f"{jump}. Set `time_zone` in [files].", lines[at])
                self.context.say(f"{jump}; it is read as a gap unless `time_zone` is set in [files]")


def _joined(first: str, rest: str) -> str:
    parts = None if spellings.is_clock_suffix(rest) else split_stamp(first)
    if parts and not rest.strip():
        return f"{parts[0]} (no time of day)"  # unreadable on purpose: it must not pass for midnight
    return f"{parts[0] if parts else first.strip()} {rest}".strip()


@functools.lru_cache(maxsize=65_536)
def _offsets(zone: str, local: float) -> tuple[float, float]:
    stamp = wall(local).replace(tzinfo=ZoneInfo(zone))
    return local - stamp.timestamp(), local - stamp.replace(fold=1).timestamp()


def _to_utc(local: Times, zone: str) -> tuple[Times, Times]:
    """By the offsets before and after a change. In an hour that is skipped, the first is the later."""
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
