"""Which columns hold the times, and which of them go with a value."""

import re
from collections.abc import Callable, Collection

from service.config.files import FileFormat
from service.sources.files import names
from service.sources.files.header import Table
from service.sources.files.numbers import is_number, plain
from service.sources.files.remarks import Remarks, listed, quoted
from service.sources.files.stamps import clock_seconds, is_clock, is_clock_suffix, is_date, split_stamp

# The parts of one time: a single column, or a date and a time of day. AM/PM or a zone may follow.
TimeColumns = tuple[int, ...]

_FARTHEST = 8  # columns between a date and its time of day
# A column "Shift" may hold AM and PM too.
_SUFFIX_HEADER = re.compile(r"|am/?pm|meridiem|(time)?zone|tz|(utc)?offset")


def find_times(
    table: Table, asked: set[int], taken: set[int | None], settings: FileFormat, remarks: Remarks
) -> list[TimeColumns]:
    """One time, or one for each block of a side-by-side file.

    `asked` are the columns that have a variable's name, and `taken` those that have another role.
    """
    if settings.time_column:
        return [whole_time(table, table.named(settings.time_column, "time_column", remarks), taken)]
    free = [at for at in range(len(table.headers)) if at not in taken]
    found = _dated(table, free) or _undated(table, free, asked)
    if not found:
        raise remarks.error(
            f"none of the columns {listed([header for header in table.headers if header])} holds times. "
            "Name the right one with `time_column` in [files].",
            table.line,
        )
    times = list(dict.fromkeys(whole_time(table, at, taken) for at in found))
    # In "Date, Timestamp" the first says nothing that the second does not.
    times = [time for time in times if not _day_before_stamp(table, time, times)]
    if len(times) == 1:
        _refuse_lost_time_of_day(table, times[0], [at for at in free if at not in asked], remarks)
    return times


def whole_time(table: Table, at: int, taken: Collection[int | None] = ()) -> TimeColumns:
    """The column `at`, with the others that complete its time."""
    headers = table.headers
    nearby = [other for step in range(1, _FARTHEST + 1) for other in (at + step, at - step)]

    def joins(day: int, clock: int) -> bool:
        if not (_has_days_only(table, day) and _has_times_of_day(table, clock)):
            return False
        if names.is_reported(headers[day]) and names.is_sampled(headers[clock]):
            return False
        # A time of day that follows another date belongs to that one.
        before = clock - 1
        return before in (day, -1, *taken) or not _has_days_only(table, before)

    pairs = (
        pair
        for other in nearby
        if 0 <= other < len(headers) and other not in taken
        if abs(other - at) == 1 or _names_a_time(headers[other])
        for pair in ((at, other), (other, at))
    )
    time: TimeColumns = next((pair for pair in pairs if joins(*pair)), (at,))
    return (*time, time[-1] + 1) if _has_suffix_after(table, time[-1]) else time


def only_time(table: Table, times: list[TimeColumns], lab: bool, remarks: Remarks) -> TimeColumns:
    """Where a row has but one time: in a long file, and in a lab file."""
    sampled = [time for time in times if names.is_sampled(table.headers[time[0]])]
    if lab and len(sampled or times) > 1:
        raise remarks.error(
            f"any of {listed([table.headers[time[0]] for time in sampled or times])} may be the "
            "sampling time. Set `time_column` and `reported_column` in [files].",
            table.line,
        )
    return (sampled or times)[0]


def time_of(at: int, times: list[TimeColumns], last_value: int) -> TimeColumns:
    """The time column of a value's block. Of several in a row, the first counts."""
    if len(times) > 1 and max(times[-1]) > last_value and at < min(times[-1]) and min(times[0]) > 0:
        return next(time for time in times if min(time) > at)  # each block ends with its time
    index = max(sum(min(time) < at for time in times) - 1, 0)
    while index and max(times[index - 1]) + 1 == min(times[index]):
        index -= 1
    return times[index]


def has_dates(table: Table, at: int) -> bool:
    return _mostly(is_date, table.sampled(at))


def _dated(table: Table, free: list[int]) -> list[int]:
    if not (dated := [at for at in free if has_dates(table, at)]):
        return []
    headers, first = table.headers, table.headers[dated[0]]
    # A column such as "last calibrated" is no time axis.
    axes = [
        at
        for at in dated
        if headers[at] in ("", first)
        or _names_a_time(headers[at])
        or re.search(r"(?i)(time|stamp)$", headers[at])
    ]
    if len(axes) > 1 and not (names.is_time(first) or re.search(r"(?i)time|stamp|date|^$", first)):
        return axes[1:]
    return axes


def _undated(table: Table, free: list[int], asked: set[int]) -> list[int]:
    """Times as numbers are found by their header, then by their form, then by their place."""
    headers = table.headers
    named = [at for at in free if names.is_time(headers[at])]
    if named := [at for at in named if at not in asked] or [at for at in named if headers[at] == "t"]:
        best = max(named, key=lambda at: (names.is_sampled(headers[at]), len(headers[at]) > 2))
        return [at for at in named if headers[at] == headers[best]]
    if clocks := [at for at in free if _mostly(is_clock, table.sampled(at))]:
        return clocks[:1]
    first = next((at for at in free if headers[at] or table.sampled(at)), None)
    return [first] if first is not None and first not in asked and _could_be_time(table, first) else []


def _could_be_time(table: Table, at: int) -> bool:
    """A first column of unknown name passes if it only rises, and does not just number the rows."""
    cells = [cell for cell in table.sampled(at) if is_number(cell)]
    if re.fullmatch(r"(?i)|#|.*\b(id|no|nr|index|row|sample|run|batch)\.?", table.headers[at]):
        return False
    try:
        values = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return bool(values) and values == sorted(set(values))


def _day_before_stamp(table: Table, time: TimeColumns, times: list[TimeColumns]) -> bool:
    day, stamp = time[0], time[0] + 1
    if len(time) > 1 or (stamp,) not in times or names.is_sampled(table.headers[day]):
        return False
    return _has_days_only(table, day) and not _has_days_only(table, stamp)


def _refuse_lost_time_of_day(table: Table, time: TimeColumns, free: list[int], remarks: Remarks) -> None:
    """Dates alone are read as midnight, which is wrong if another column has the hour in a form unknown."""
    day, headers = time[0], table.headers
    day_numbers = "date" in headers[day].casefold() and _mostly(str.isdecimal, table.sampled(day))
    if len(time) > 1 or not (day_numbers or _has_days_only(table, day)):
        return
    for at in free:
        if at != day and re.fullmatch(
            r"(sample|sampling)?time|hours?|(uhr)?zeit", names.squashed(headers[at])
        ):
            for cell in table.sampled(at)[:1]:
                raise remarks.error(
                    f"column {quoted(headers[day])} has no time of day, and {quoted(cell)} in column "
                    f"{quoted(headers[at])} cannot be joined to it. Write them like 2025-02-03 and 06:00, "
                    "or name the one column to use with `time_column` in [files].",
                    table.first_line,
                )


def _names_a_time(header: str) -> bool:
    return names.is_time(header) or names.is_sampled(header)


def _has_days_only(table: Table, at: int) -> bool:
    cells = table.sampled(at)
    clocks = (parts[1] for parts in map(split_stamp, cells) if parts)
    return not any(clock.strip("0:") for clock in clocks) and any(map(is_date, cells))


def _has_suffix_after(table: Table, at: int) -> bool:
    """Whether the next column has the AM/PM or the zone that this one's times of day lack."""
    after = at + 1
    if after == len(table.headers) or not _SUFFIX_HEADER.fullmatch(names.squashed(table.headers[after])):
        return False
    clocks = [parts[1] if (parts := split_stamp(cell)) else cell for cell in table.sampled(at)]
    return _mostly(is_clock, clocks) and _mostly(is_clock_suffix, table.sampled(after))


def _has_times_of_day(table: Table, at: int) -> bool:
    if re.search(r"(?i)(time|zeit)\W*$", table.headers[at]) and "date" not in table.headers[at].casefold():
        return _mostly(lambda cell: clock_seconds(plain(cell)) is not None, table.sampled(at))
    # Under another header, 13.02.25 is a date.
    return _mostly(
        lambda cell: not is_date(cell) and clock_seconds(plain(cell)) is not None, table.sampled(at)
    )


def _mostly(test: Callable[[str], bool], cells: list[str]) -> bool:
    first = cells[:30]
    return bool(first) and 2 * sum(map(test, first)) >= len(first)
