"""Which column is what. Wide, long and side-by-side files all come down to a list of series."""

import collections
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from service.config.files import FileFormat
from service.sources.files import names
from service.sources.files.header import Table
from service.sources.files.names import Wanted
from service.sources.files.numbers import plain
from service.sources.files.quality import QualityColumns
from service.sources.files.remarks import Remarks, listed, quoted
from service.sources.files.stamps import is_date
from service.sources.files.time_columns import (
    TimeColumns,
    find_times,
    has_dates,
    only_time,
    time_of,
    whole_time,
)

MAX_TAGS = 50_000
WINCC_MARKER = "$RT_"  # WinCC logs its own starts and stops as tags

_READING = re.compile(r"(?i)[<\s]*[-+]?[.,]?\d|(true|false|on|off|nan)$")


@dataclass(frozen=True)
class Column:
    """Where a variable's values are, and the columns that qualify them."""

    name: str
    header: str  # or the tag, in a long file
    at: int
    qualities: Sequence[int]
    qualifier: int | None  # holds the "<" of "< 0.05"


@dataclass(frozen=True)
class Series:
    """Columns that share their times. In a long file, only the rows with one of `tags` belong to it."""

    time: TimeColumns
    columns: list[Column]
    tags: tuple[str, ...] = ()


@dataclass(frozen=True)
class Layout:
    """`available` are the names that a variable could have had. The last four are columns."""

    kind: str
    series: list[Series]
    available: list[str]
    reported: TimeColumns | None
    id: int | None
    tag: int | None = None
    unit: int | None = None


def find_layout(
    table: Table, wanted: Sequence[Wanted] | None, settings: FileFormat, lab: bool, remarks: Remarks
) -> Layout:
    """With no `wanted`, every column or tag is a variable."""
    headers = table.headers
    asked = set(names.match(wanted or (), dict(enumerate(headers))).values())

    def role(test: Callable[[str], bool], setting: str = "") -> int | None:
        """The column that `setting` names, or else the first whose header passes, preferring a filled one."""
        if stated := getattr(settings, setting, None):
            return table.named(stated, setting, remarks)
        found = [at for at, header in enumerate(headers) if at not in asked and test(header)]
        return max(found, key=lambda at: bool(table.sampled(at)), default=None)

    tag, value = role(names.is_tag, "tag_column"), role(names.is_value, "value_column")
    if (settings.tag_column or settings.value_column) and None in (tag, value):
        raise remarks.error("one value a row needs both `tag_column` and `value_column` in [files].")
    long = tag is not None and value is not None and (not asked or bool(settings.tag_column))
    reported_at = role(names.is_reported, "reported_column") if lab else None
    reported = None if reported_at is None else whole_time(table, reported_at)
    not_times = {*_reporting_only(table, reported), *([tag, value] if long else [])}
    times = find_times(table, asked, not_times, settings, remarks)
    if long or lab:
        times = [only_time(table, times, lab, remarks)]
    identifier = role(names.is_id) if lab else None
    qualities = QualityColumns(table, asked, long, settings, remarks)

    if wanted is not None and not wanted:  # a sensor that reads nothing online still needs a span of time
        return Layout("times only", [Series(times[0], [])], [], reported, identifier)
    if long:
        assert tag is not None and value is not None
        tags, qualifier = _tags(table, tag, remarks), role(names.is_qualifier)
        series = [
            Series(times[0], [Column(name, spellings[0], value, qualities.all, qualifier)], spellings)
            for name, spellings in _tags_by_variable(wanted, tags, remarks).items()
        ]
        return Layout("long", series, tags, reported, identifier, tag, role(names.is_unit))

    taken = {*(at for time in times for at in time), *qualities.all, *(reported or ()), identifier}
    free = _value_columns(table, wanted, taken, remarks)
    blocks: dict[TimeColumns, list[Column]] = {}
    for name, at in _chosen(wanted, free, remarks).items():
        column = Column(name, headers[at], at, qualities.of(at, times), _qualifier_of(at, headers))
        blocks.setdefault(time_of(at, times, max(free)), []).append(column)
    series = [Series(time, columns) for time, columns in blocks.items()]
    return Layout(
        "side by side" if len(times) > 1 else "wide", series, [*free.values()], reported, identifier
    )


def _reporting_only(table: Table, reported: TimeColumns | None) -> TimeColumns:
    """Without the date, if it is the file's only one and so serves the sampling time too."""
    if reported and len(reported) > 1 and sum(has_dates(table, at) for at in range(len(table.headers))) == 1:
        return reported[1:] if not names.is_reported(table.headers[reported[0]]) else reported
    return reported or ()


def _value_columns(
    table: Table, wanted: Sequence[Wanted] | None, taken: set[int | None], remarks: Remarks
) -> dict[int, str]:
    """The header of each column that may hold a variable."""
    free = {at: header for at, header in enumerate(table.headers) if header and at not in taken}
    if wanted is None:
        for at in [at for at in free if table.sampled(at) and not any(map(_has_reading, table.column(at)))]:
            remarks.say(f"column {quoted(free.pop(at))} is left out: it has no numbers")
        return free
    # An elapsed-time column "t" must not pass for a temperature "T".
    exact = {header for each in wanted for header in each.headers}
    return {
        at: header
        for at, header in free.items()
        if header in exact or not (names.is_time(header) and table.sampled(at)[:1] == ["0"])
    }


def _has_reading(cell: str) -> bool:
    return bool(_READING.match(plain(cell))) and not is_date(cell)


def _qualifier_of(at: int, headers: Sequence[str]) -> int | None:
    """The column that is named after this one, like "Mn flag", or else a plain "flag" just before it."""
    for other in range(max(at - 1, 0), min(at + 3, len(headers))):
        owner = names.owner_of_qualifier(headers[other])
        if owner and names.squashed(owner) in names.loose_spellings(headers[at]):
            return other
    return at - 1 if at and names.is_qualifier(headers[at - 1]) else None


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
    return [tag for tag in tags if tag not in ("", table.headers[at]) and not tag.startswith(WINCC_MARKER)]


def _tags_by_variable(
    wanted: Sequence[Wanted] | None, tags: list[str], remarks: Remarks
) -> dict[str, tuple[str, ...]]:
    """Each variable's tag, followed by the other ways in which typed rows spell it."""
    chosen = {name: tags[at] for name, at in _chosen(wanted, dict(enumerate(tags)), remarks).items()}
    unclaimed, claimed = collections.defaultdict(list), set(chosen.values())
    for tag in tags:
        if tag not in claimed:
            unclaimed[names.squashed(tag)].append(tag)
    spellings = {}
    for name, tag in chosen.items():
        others = unclaimed[names.squashed(tag)] if len(tag) > 1 else []
        if others:
            remarks.say(f"{listed(others)} taken as {quoted(tag)}")
        spellings[name] = (tag, *others)
    return spellings
