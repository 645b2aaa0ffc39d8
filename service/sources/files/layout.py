"""Which column is what. Wide, long and side-by-side files all come down to a list of series."""

import collections
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from service.config.files import FileFormat
from service.sources.files import names
from service.sources.files.header import Table
from service.sources.files.names import Wanted
from service.sources.files.numbers import is_number, plain
from service.sources.files.quality import looks_like_quality
from service.sources.files.remarks import Remarks, listed, quoted
from service.sources.files.stamps import is_clock, is_date, split_stamp

MAX_TAGS = 50_000
MARKER = "$RT_"  # WinCC logs its own starts and stops as tags

TimeColumns = tuple[int, ...]  # one column, or a date and a time of day


@dataclass(frozen=True)
class Column:
    name: str
    header: str  # or the tag, in a long file
    at: int
    quality: int | None


@dataclass(frozen=True)
class Series:
    """Columns that share their times. In a long file, only the rows with one of `tags` belong to it."""

    time: TimeColumns
    columns: list[Column]
    tags: tuple[str, ...] = ()


@dataclass(frozen=True)
class Layout:
    kind: str
    series: list[Series]
    available: list[str]
    tag: int | None
    unit: int | None
    reported: TimeColumns | None
    id: int | None


def find_layout(
    table: Table, wanted: Sequence[Wanted] | None, settings: FileFormat, lab: bool, remarks: Remarks
) -> Layout:
    headers = table.headers
    asked = set(names.match(wanted or (), dict(enumerate(headers))).values())

    def role(test: Callable[[str], bool], setting: str = "") -> int | None:
        if stated := getattr(settings, setting, None):
            return table.named(stated, setting, remarks)
        found = [at for at, header in enumerate(headers) if at not in asked and test(header)]
        return max(found, key=lambda at: bool(table.sampled(at)), default=None)

    tag, value = role(names.is_tag, "tag_column"), role(names.is_value, "value_column")
    if (settings.tag_column or settings.value_column) and None in (tag, value):
        raise remarks.error("one value a row needs both `tag_column` and `value_column` in [files].")
    long = tag is not None and value is not None and (not asked or bool(settings.tag_column))
    reported_at = role(names.is_reported, "reported_column") if lab else None
    reported = None if reported_at is None else _with_clock(table, reported_at)
    times = _time_columns(
        table, asked, {*(reported or ()), *([tag, value] if long else [])}, settings, remarks
    )
    if long or lab:
        times = [_only_time(table, times, lab, remarks)]
    identifier = role(names.is_id) if lab else None
    qualities = _quality_columns(table, asked, long, settings, remarks)

    if wanted is not None and not wanted:  # a sensor that reads nothing online still needs a span of time
        return Layout("times only", [Series(times[0], [])], [], None, None, reported, identifier)
    if long:
        assert tag is not None and value is not None
        tags = dict(enumerate(_tags(table, tag, remarks)))
        quality = next(iter(qualities), None)
        chosen = _chosen(wanted, tags, remarks)
        # Typed rows spell one tag in several ways.
        respelt = collections.defaultdict(list)
        for at in sorted(tags.keys() - chosen.values()):
            respelt[names.squashed(tags[at])].append(tags[at])
        series = []
        for name, at in chosen.items():
            others = respelt[names.squashed(tags[at])] if len(tags[at]) > 1 else []
            if others:
                remarks.say(f"{listed(others)} taken as {quoted(tags[at])}")
            series.append(Series(times[0], [Column(name, tags[at], value, quality)], (tags[at], *others)))
        return Layout("long", series, list(tags.values()), tag, role(names.is_unit), reported, identifier)

    taken = {*(at for time in times for at in time), *qualities, *(reported or ()), identifier}
    free = {at: header for at, header in enumerate(headers) if header and at not in taken}
    # An elapsed-time column "t" must not pass for a temperature "T".
    exact = {header for each in wanted or () for header in each.headers}
    free = {
        at: header
        for at, header in free.items()
        if wanted is None or header in exact or not (names.is_time(header) and table.sampled(at)[:1] == ["0"])
    }
    if wanted is None:
        for at in [at for at in free if table.sampled(at) and not any(map(_has_reading, table.column(at)))]:
            remarks.say(f"column {quoted(free.pop(at))} is left out: it has no numbers")
    blocks: dict[TimeColumns, list[Column]] = {}
    for name, at in _chosen(wanted, free, remarks).items():
        column = Column(name, headers[at], at, _quality_of(at, headers, qualities, len(times) > 1))
        blocks.setdefault(_time_of(at, times, max(free)), []).append(column)
    series = [Series(time, columns) for time, columns in blocks.items()]
    kind = "side by side" if len(times) > 1 else "wide"
    return Layout(kind, series, list(free.values()), None, None, reported, identifier)


def _has_reading(cell: str) -> bool:
    return bool(re.match(r"(?i)[<\s]*[-+]?[.,]?\d|(true|false|on|off|nan)$", plain(cell))) and not is_date(
        cell
    )


def _chosen(wanted: Sequence[Wanted] | None, headers: dict[int, str], remarks: Remarks) -> dict[str, int]:
    if wanted is None:
        wanted = [Wanted(header, (header,), "") for header in headers.values()]
    return names.match(wanted, headers, remarks)


def _tags(table: Table, at: int, remarks: Remarks) -> list[str]:
    seen: dict[str, None] = {}
    for cell in table.column(at):
        seen[cell] = None
        if len(seen) > MAX_TAGS:
            raise remarks.error(
                f"the file is over the limit of {MAX_TAGS:,} tags. Check `tag_column` in [files]."
            )
    tags = dict.fromkeys(map(plain, seen))
    return [tag for tag in tags if tag not in ("", table.headers[at]) and not tag.startswith(MARKER)]


def _mostly(test: Callable[[str], bool], cells: list[str]) -> bool:
    return sum(map(test, cells[:30])) * 2 >= len(cells[:30]) > 0


def _with_clock(table: Table, at: int) -> TimeColumns:
    """A date column together with the time of day beside it."""
    for other in (at + 1, at - 1):
        if 0 <= other < len(table.headers):
            for day, clock in ((at, other), (other, at)):
                dates = [parts for parts in map(split_stamp, table.sampled(day)) if parts]
                no_clock = dates and not any(parts[1].strip("0:") for parts in dates)
                if no_clock and _mostly(is_clock, table.sampled(clock)):
                    return day, clock
    return (at,)


def _time_columns(
    table: Table, asked: set[int], taken: set[int | None], settings: FileFormat, remarks: Remarks
) -> list[TimeColumns]:
    if settings.time_column:
        return [_with_clock(table, table.named(settings.time_column, "time_column", remarks))]
    headers = table.headers
    free = [at for at in range(len(headers)) if at not in taken]
    if dated := [at for at in free if _mostly(is_date, table.sampled(at))]:
        first = headers[dated[0]]
        # A column such as "last calibrated" is no time axis.
        axes = [
            at
            for at in dated
            if headers[at] in ("", first)
            or names.is_time(headers[at])
            or names.is_sampled(headers[at])
            or re.search(r"(?i)(time|stamp)$", headers[at])
        ]
        if len(axes) > 1 and not (names.is_time(first) or re.search(r"(?i)time|stamp|date|^$", first)):
            axes = axes[1:]
        return [_with_clock(table, at) for at in axes or dated]
    named = [at for at in free if names.is_time(headers[at])]
    if named := [at for at in named if at not in asked] or [at for at in named if headers[at] == "t"]:
        best = max(named, key=lambda at: (names.is_sampled(headers[at]), len(headers[at]) > 2))
        return [(at,) for at in named if headers[at] == headers[best]]
    if clocks := [at for at in free if _mostly(is_clock, table.sampled(at))]:
        return [(clocks[0],)]
    first_at = next((at for at in free if headers[at] or table.sampled(at)), None)
    if first_at is not None and first_at not in asked and _could_be_time(table, first_at):
        return [(first_at,)]
    raise remarks.error(
        f"none of the columns {listed([header for header in headers if header])} holds times. "
        "Name the right one with `time_column` in [files].",
        table.line,
    )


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


def _only_time(table: Table, times: list[TimeColumns], lab: bool, remarks: Remarks) -> TimeColumns:
    sampled = [time for time in times if names.is_sampled(table.headers[time[0]])]
    if lab and len(sampled or times) > 1:
        raise remarks.error(
            f"any of {listed([table.headers[time[0]] for time in sampled or times])} may be the "
            "sampling time. Set `time_column` and `reported_column` in [files].",
            table.line,
        )
    return (sampled or times)[0]


def _time_of(at: int, times: list[TimeColumns], last_value: int) -> TimeColumns:
    """The time column of a value's block. Of several in a row, the first counts."""
    if len(times) > 1 and max(times[-1]) > last_value and at < min(times[-1]) and min(times[0]) > 0:
        return next(time for time in times if min(time) > at)  # each block ends with its time
    index = max(sum(min(time) < at for time in times) - 1, 0)
    while index and max(times[index - 1]) + 1 == min(times[index]):
        index -= 1
    return times[index]


def _quality_columns(
    table: Table, asked: set[int], long: bool, settings: FileFormat, remarks: Remarks
) -> dict[int, str | None]:
    """Each quality column, and the name of the column that it speaks for, if it says."""
    if settings.quality_column is not None:
        stated = settings.quality_column
        return {table.named(stated, "quality_column", remarks): None} if stated else {}
    others = {spelling for header in table.headers for spelling in names.spellings(header)[2:]}
    found: dict[int, str | None] = {}
    for at, header in enumerate(table.headers):
        owner = names.owner_of_quality(header)
        owner = owner if owner and names.squashed(owner) in others else None
        if at in asked or not (owner or names.is_quality(header)):
            continue
        vague = re.search(r"(?i)(\bq|_q|status)$", header) and not long
        if not vague or looks_like_quality(table.sampled(at)):
            found[at] = owner
        else:
            remarks.say(f"column {quoted(header)} is not taken for a quality")
    return found


def _quality_of(at: int, headers: list[str], qualities: dict[int, str | None], blocks: bool) -> int | None:
    spellings = names.spellings(headers[at])[2:]
    for quality, owner in qualities.items():
        if owner and names.squashed(owner) in spellings:
            return quality
    unowned = [quality for quality, owner in qualities.items() if owner is None]
    if len(unowned) == 1 and not blocks:
        return unowned[0]
    return at + 1 if at + 1 in unowned else None
