"""Which columns hold the times, and which of them go with a value. A doubtful choice warns or stops."""

import re
from collections.abc import Collection

from service.sources.files import names, spellings
from service.sources.files.context import listed, quoted
from service.sources.files.spellings import is_clock, is_number, is_value, split_stamp
from service.sources.files.tables import Table
from service.sources.files.units import factor_to, split_suffix

# The parts of one time: a single column, or a date and a time of day. AM/PM or a zone may follow.
TimeColumns = tuple[int, ...]

DATED = ("stamp", "day")
_TIME_WORD = re.compile(r"(?i)time|stamp|date|zeit|datum|^x_value|^t[ ._]\d$|^$")
# A column "Shift" may hold AM and PM too.
_SUFFIX_HEADER = re.compile(r"|am/?pm|meridiem|(time)?zone|tz|(utc)?offset")


def time_header(table: Table, time: TimeColumns) -> str:
    return " ".join(table.headers[at] for at in time)


def _cells(table: Table, time: TimeColumns) -> list[tuple[str, ...]]:
    return [tuple(row[at] for at in time) for _, row in table.sample if is_value(row[time[0]]) or time[1:]]


def find_times(table: Table, asked: set[int], taken: set[int | None]) -> list[TimeColumns]:
    """All that could be the time. `asked` columns have a variable's name, and `taken` ones another role."""
    headers, kinds = table.headers, table.kinds
    if stated := table.context.settings.time_column:
        at = table.named(stated, "time_column")
        kinds[at] = kinds[at].rstrip("?")  # the setting settles that doubt
        return [
            with_other_parts(table, each, taken) for each, name in enumerate(headers) if name == headers[at]
        ]
    free = [at for at in range(len(headers)) if at not in taken]
    if not (dated := [at for at in free if kinds[at] in DATED]):
        return [with_other_parts(table, at) for at in _undated(table, free, asked)]
    clocks = [at for at in free if kinds[at] == "clock" and at not in asked]
    times = [time for at in dated + clocks if (time := with_other_parts(table, at, taken))[0] in dated]
    # A date that seldom changes, like "last calibrated", is no rival. In a lab file, only a constant one.
    variety = {time: len(set(_cells(table, time))) for time in sorted(times)}
    least = min(max(variety.values()), 2) if table.context.lab else max(variety.values()) // 2 + 1
    times = [time for time, count in variety.items() if count >= least or _is_named(table, time)]
    # In "Date, Timestamp" the first says nothing that the second does not.
    for at in dated if len(times) > 1 else ():
        if kinds[at : at + 2] == ["day", "stamp"] and {(at,), (at + 1,)} <= {*times}:
            times = [time for time in times if time != (at,) or names.is_sampled(headers[at])]
    return times


def with_other_parts(table: Table, at: int, taken: Collection[int | None] = ()) -> TimeColumns:
    """The column `at`, with the others that complete its time."""
    headers, kinds = table.headers, table.kinds

    def joins(day: int, clock: int) -> bool:
        if (kinds[day], kinds[clock]) != ("day", "clock"):
            return False
        apart = names.is_sampled(headers[clock]) or (kinds.count("day") > 1 and abs(day - clock) > 1)
        if apart and names.is_reported(headers[day]) and not names.is_reported(headers[clock]):
            return False
        # A time of day that follows another date belongs to that one.
        return clock - 1 in (day, -1, *taken) or kinds[clock - 1] != "day"

    nearby = sorted(range(len(kinds)), key=lambda other: (abs(other - at), -other))
    pairs = (pair for other in nearby if other not in taken for pair in ((at, other), (other, at)))
    time: TimeColumns = next((pair for pair in pairs if joins(*pair)), (at,))
    after = time[-1] + 1
    if after < len(headers) and _SUFFIX_HEADER.fullmatch(names.squashed(headers[after])):
        clocks = (parts[1] if (parts := split_stamp(cell)) else cell for cell in table.filled[time[-1]])
        if any(map(is_clock, clocks)) and any(map(spellings.is_clock_suffix, table.filled[after])):
            return (*time, after)
    return time


def best_time(table: Table, times: list[TimeColumns]) -> TimeColumns:
    """Of several times that could serve the same values, the one whose header is most like a time's."""
    context = table.context

    def rank(time: TimeColumns) -> tuple[int, bool]:
        sampled = sum(names.is_sampled(table.headers[at]) for at in time)
        return sampled, _is_named(table, time) or "UTC" in time_header(table, time)

    best, *others = sorted(times, key=rank, reverse=True)
    differs = (time for time in others if _cells(table, time) != _cells(table, best))
    if rivals := [time for time in differs if rank(time)[0] == rank(best)[0]]:
        either = f"any of {listed(time_header(table, time) for time in [best, *rivals])} may be the"
        if context.lab and rank(rivals[0]) == rank(best):
            fix = "Set `time_column` and `reported_column` in [file]."
            raise context.error(f"{either} sampling time. {fix}", table.line)
        context.warn(f"{either} time; the first is used. Name the right one with `time_column` in [file].")
    _check_time_of_day(table, best)
    return best


def time_for_column(table: Table, at: int, times: list[TimeColumns], last_value: int) -> TimeColumns:
    """The time of a value in a wide file: that of its block, where blocks stand side by side."""
    groups: list[list[TimeColumns]] = []  # several in a row are rivals for one block
    for time in times:
        if groups and max(groups[-1][-1]) + 1 in time:
            groups[-1].append(time)
        else:
            groups.append([time])
    if last_value < max(times[-1]) and min(times[0]) > 0:  # each block ends with its time
        first, nearest = groups[-1], next(group for group in groups if max(group[-1]) > at)
    else:
        first, nearest = groups[0], groups[max(sum(group[0][-1] < at for group in groups) - 1, 0)]
    own, main = best_time(table, nearest), best_time(table, first)
    dated = own[0] != main[0] and table.kinds[own[0]] in DATED
    alike = time_header(table, own) == time_header(table, main) or _stem(table, own) == _stem(table, main)
    if alike or (dated and _TIME_WORD.search(time_header(table, own))):
        return own
    either = " or in ".join(quoted(time_header(table, time)) for time in (main, own))
    doubt = (
        f"{quoted(table.headers[at])} may have its times in {either}. "
        "If one serves all columns, name it with `time_column` in [file]. "
        "If each serves its own block, give them the same name."
    )
    if dated:
        raise table.context.error(doubt, table.line)
    table.context.warn(f"{doubt} The first is used.", kind=time_header(table, own))
    return main


def _stem(table: Table, time: TimeColumns) -> set[str]:
    """The words of its name, without those that only say which block it belongs to."""
    beside = " ".join(table.headers[max(time) + 1 : max(time) + 2])
    words, others = (
        {*re.findall(r"[^\W\d_]{2,}", text.casefold())} for text in (time_header(table, time), beside)
    )
    return words - others


def _is_named(table: Table, time: TimeColumns) -> bool:
    return all(names.is_time(table.headers[at]) or names.is_sampled(table.headers[at]) for at in time[:2])


def _undated(table: Table, free: list[int], asked: set[int]) -> list[int]:
    """The time columns of a table with no dates: by their header, else by their form, else the first."""
    headers, context = table.headers, table.context
    named = [at for at in free if names.is_time(headers[at])]
    named = [at for at in named if at not in asked] or [at for at in named if headers[at] == "t"]
    free = [at for at in free if at not in asked]
    clocks = [at for at in free if table.kinds[at] == "clock"]
    first = next((at for at, header in enumerate(headers) if header or table.filled[at]), 0)
    numbering = re.fullmatch(r"(?i)|#|.*\b(id|no|nr|index|row|sample|run|batch)\.?", headers[first])
    labels = [split_suffix(headers[first])[1], *(cells[first] for _, cells in table.labels)]
    if named or clocks:
        best = max(named or clocks, key=lambda at: (names.is_sampled(headers[at]), len(headers[at]) > 2))
    elif context.settings.row_interval and not context.lab:
        return [len(headers) - 1]
    elif (best := first) not in free or numbering or not _rises(table, first):
        return []
    elif not (_TIME_WORD.search(headers[first]) or any(factor_to("s", label) for label in labels)):
        fix = "Name the time with `time_column` in [file], or set `row_interval` there if it has none."
        context.warn(f"{quoted(headers[first])} is taken for the time, only as it is first and rises. {fix}")
    timed = [at for at in free if at > best + 1 and headers[at] and _TIME_WORD.search(headers[at])]
    rivals = [at for at in timed if _rises(table, at) or _stem(table, (at,)) == _stem(table, (best,))]
    twins = [at for at in named + clocks if headers[at] == headers[best]]
    return sorted({best, *twins, *([] if context.lab else rivals)})


def _rises(table: Table, at: int) -> bool:
    try:
        values = [float(cell.replace(",", ".")) for cell in table.filled[at] if is_number(cell)]
    except ValueError:
        return False
    return bool(values) and values == sorted(set(values))


def _check_time_of_day(table: Table, time: TimeColumns) -> None:
    """Dates alone are read as midnight, which is wrong if another column has the hour in a doubtful form."""
    day, name, headers, context = time[0], quoted(time_header(table, time)), table.headers, table.context
    day_numbers = "date" in headers[day].casefold() and all(len(cell) == 5 for cell in table.filled[day])
    if len(time) > 1 or context.settings.time_column or not (day_numbers or table.kinds[day] == "day"):
        return
    asked = names.match(context.wanted or (), dict(enumerate(headers))).values()
    midnight = f"If all rows are from midnight, set time_column = {name} in [file]."
    several_a_day = len(set(table.filled[day])) < len(table.sample)
    for at, header in enumerate(headers):
        named = names.is_time(header) and names.is_hour(header) and table.kinds[at] not in DATED
        fits = table.kinds[at] == "clock?" and not day_numbers
        if at != day and at not in asked and table.filled[at] and (named or (fits and several_a_day)):
            problem = f"{quoted(table.filled[at][0])} in column {quoted(header)} may be one"
            setting = f"If that is hours and minutes, set time_column = {quoted(header)} in [file]."
            fix = f"{f'{setting} Else write' if fits else 'Write'} both like 2025-02-03 and 06:00. {midnight}"
            raise context.error(f"{name} has no time of day, and {problem}. {fix}", table.line)
    if context.lab and table.sample:
        context.warn(f"the sampling dates have no time of day, so midnight is used. {midnight}")
