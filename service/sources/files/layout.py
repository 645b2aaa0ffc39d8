"""Which column is what. Wide, long and side-by-side files all come down to a list of series."""

import collections
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from service.sources.files import names
from service.sources.files.context import Context, Wanted, listed, quoted
from service.sources.files.quality import find_qualities, qualities_of
from service.sources.files.spellings import is_date, is_number, plain, starts_with_number
from service.sources.files.tables import Table
from service.sources.files.time_columns import (
    TimeColumns,
    best_time,
    find_times,
    time_for_column,
    time_header,
    with_other_parts,
)

MAX_TAGS = 50_000
WINCC_MARKER = "$RT_"  # WinCC logs its own starts and stops as tags

_WORDS_FOR_VALUES = {"true", "false", "on", "off", "nan"}


class Column(NamedTuple):
    """Where a variable's values are, and the columns that qualify them."""

    name: str
    header: str  # or the tag, in a long file
    at: int
    qualities: Sequence[int]
    qualifier: int | None  # holds the "<" of "< 0.05"


class Series(NamedTuple):
    """Columns that share their times. In a long file, only the rows with one of `tags` belong to it."""

    time: TimeColumns
    columns: list[Column]
    tags: tuple[str, ...] = ()


class Layout(NamedTuple):
    """A table with its columns' roles.

    kind       for the user: "wide", "long", "side by side" or "times only"
    available  the headers or tags that a variable could be read from
    reported   the columns of a lab result's reporting time, if any
    id         the column of a lab sample's id
    tag, unit  in a long file, the columns of each row's tag and unit
    """

    table: Table
    kind: str
    series: list[Series]
    available: list[str]
    reported: TimeColumns
    id: int | None
    tag: int | None = None
    unit: int | None = None

    @property
    def names(self) -> list[str]:
        return [column.name for each in self.series for column in each.columns]

    @property
    def fits(self) -> bool:
        """Whether it has rows, and columns that are wanted."""
        return bool(self.series and self.table.sample)


def find_layout(table: Table) -> Layout:
    headers, context, settings = table.headers, table.context, table.context.settings
    asked = set(names.match(context.wanted or (), dict(enumerate(headers))).values())

    def role(test: Callable[[str], bool], setting: str = "") -> int | None:
        """The column that `setting` names. Else, of those whose header passes, one with fitting cells."""
        if stated := getattr(settings, setting, None):
            return table.named(stated, setting)
        found = {at: table.filled[at] for at, name in enumerate(headers) if at not in asked and test(name)}
        hits = {at: len(names.match(context.wanted or (), dict(enumerate(found[at])))) for at in found}
        fits = is_number if test is names.is_value else bool
        return max(found, key=lambda at: (hits[at], any(map(fits, found[at]))), default=None)

    tag, value = role(names.is_tag, "tag_column"), role(names.is_value, "value_column")
    if (settings.tag_column or settings.value_column) and None in (tag, value):
        raise context.error("one value a row needs both `tag_column` and `value_column` in [file].")
    long = tag is not None and value is not None and (not asked or bool(settings.tag_column))
    times, reported = _times(table, asked, {tag, value} if long else set())
    no_variables = context.wanted is not None and not context.wanted
    if long or context.lab or no_variables:
        times = [best_time(table, times)]
    identifier = role(names.is_id) if context.lab else None
    qualities = find_qualities(table, asked, long)

    if no_variables:  # a sensor that reads nothing online needs a span
        return Layout(table, "times only", [Series(times[0], [])], [], reported, identifier)
    if long:
        assert tag is not None and value is not None
        numeric = (name for at, name in enumerate(headers) if any(map(is_number, table.filled[at])))
        rivals = [name for name in numeric if names.is_value(name)]
        if len(rivals) > 1 and not settings.value_column:
            fix = "Name the right one with `value_column` in [file]."
            context.warn(f"any of {listed(rivals)} may hold the values, and the first is used. {fix}")
        tags, qualifier = _tags(table, tag), role(names.is_qualifier)
        series = [
            Series(times[0], [Column(name, spellings[0], value, [*qualities], qualifier)], spellings)
            for name, spellings in _tags_by_variable(tags, context).items()
        ]
        return Layout(table, "long", series, tags, reported, identifier, tag, role(names.is_unit))

    free = _value_columns(table, {*itertools.chain(*times, qualities, reported), identifier})
    blocks: dict[TimeColumns, list[Column]] = {}
    for name, at in _chosen(free, context).items():
        own = qualities_of(at, table, qualities, times)
        column = Column(name, headers[at], at, own, _qualifier_of(at, headers))
        blocks.setdefault(time_for_column(table, at, times, max(free)), []).append(column)
    series = [Series(time, columns) for time, columns in blocks.items()]
    kind = "side by side" if len(blocks) > 1 else "wide"
    return Layout(table, kind, series, [*free.values()], reported, identifier)


def _times(table: Table, asked: set[int], taken: set[int | None]) -> tuple[list[TimeColumns], TimeColumns]:
    """Those that may be a row's time, and the time at which a lab result was reported."""
    headers, context, stated = table.headers, table.context, table.context.settings.reported_column
    late = [at for at in range(len(headers)) if context.lab and names.is_reported(headers[at])]
    # A result is analysed before it is reported.
    late.sort(key=lambda at: (not table.filled[at], "anal" in headers[at].casefold()))
    late = [table.named(stated, "reported_column"), *late] if stated and context.lab else late
    parts = [with_other_parts(table, at) for at in late]
    # A file's only date serves the sampling time too.
    shared = [at for at, kind in enumerate(table.kinds) if kind == "day" and at not in late]
    shared = shared if table.kinds.count("day") + table.kinds.count("stamp") == 1 else []
    if times := find_times(table, asked, taken | {at for time in parts for at in time if at not in shared}):
        return times, parts[0] if parts and parts[0] not in times else ()
    if parts and not stated:
        fix = "Add the sampling time, or take off the usual difference with `clock_offset` in [file]."
        context.warn(
            f"{quoted(time_header(table, parts[0]))} stands in for the earlier time of sampling. {fix}"
        )
        return parts[:1], ()
    problem = f"none of the columns {listed(filter(None, headers))} holds times"
    fix = "" if context.lab else ", or set `row_interval` there if the rows come at a fixed period"
    raise context.error(f"{problem}. Name the right one with `time_column` in [file]{fix}.", table.line)


def _value_columns(table: Table, taken: set[int | None]) -> dict[int, str]:
    """The header of each column that may hold a variable."""
    free = {at: header for at, header in enumerate(table.headers) if header and at not in taken}
    if table.context.wanted is None:
        for at in [at for at in free if table.filled[at] and not any(map(_has_reading, table.column(at)))]:
            table.context.note(f"column {quoted(free.pop(at))} is left out: it has no numbers")
        return free
    # An elapsed-time column "t" must not pass for a temperature "T".
    exact = {header for each in table.context.wanted for header in each.headers}
    clocks = {at for at, header in free.items() if names.is_time(header) and table.filled[at][:1] == ["0"]}
    return {at: header for at, header in free.items() if header in exact or at not in clocks}


def _has_reading(cell: str) -> bool:
    return (starts_with_number(cell) or plain(cell).lower() in _WORDS_FOR_VALUES) and not is_date(cell)


def _qualifier_of(at: int, headers: Sequence[str]) -> int | None:
    """The column that is named after this one, like "Mn flag", or else a plain "flag" just before it."""
    for other in range(max(at - 1, 0), min(at + 3, len(headers))):
        if names.owner(headers[other], names.QUALIFIER) in names.loose_spellings(headers[at]):
            return other
    return at - 1 if at and names.is_qualifier(headers[at - 1]) else None


def _chosen(headers: dict[int, str], context: Context) -> dict[str, int]:
    every = [Wanted(header, (header,), "") for header in headers.values()]
    return names.match(every if context.wanted is None else context.wanted, headers, context)


def _tags(table: Table, at: int) -> list[str]:
    seen: dict[str, None] = {}
    for cell in table.column(at):
        seen[cell] = None
        if len(seen) > MAX_TAGS:
            raise table.context.error(f"it is over the limit of {MAX_TAGS:,} tags. Check `tag_column`.")
    tags = dict.fromkeys(map(plain, seen))
    return [tag for tag in tags if tag not in ("", table.headers[at]) and not tag.startswith(WINCC_MARKER)]


def _tags_by_variable(tags: list[str], context: Context) -> dict[str, tuple[str, ...]]:
    """Each variable's tag, followed by the other ways in which typed rows spell it."""
    chosen = {name: tags[at] for name, at in _chosen(dict(enumerate(tags)), context).items()}
    unclaimed, claimed = collections.defaultdict(list), set(chosen.values())
    for tag in tags:
        if tag not in claimed:
            unclaimed[names.squashed(tag)].append(tag)
    spellings = {}
    for name, tag in chosen.items():
        others = unclaimed[names.squashed(tag)] if len(tag) > 1 else []
        if others:
            context.note(f"{listed(others)} taken as {quoted(tag)}")
        spellings[name] = (tag, *others)
    return spellings
